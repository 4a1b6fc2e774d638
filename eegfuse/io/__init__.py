"""Reading users' own files and folders."""
