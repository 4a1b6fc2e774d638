"""Running lanes: compiled programs, chunks, devices and processes."""
