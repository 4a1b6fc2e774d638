"""Command-line entry points: `python -m launch.NAME`."""

import gc

# Importing and tracing make many objects that stay, which the default would search again and again.
gc.set_threshold(20_000)
