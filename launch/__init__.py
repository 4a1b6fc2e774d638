"""The commands: `eegfuse NAME`, or `python -m launch.NAME`.

A command parses flags, calls the library and prints. It imports the library inside its functions, so that
--help and a mistyped flag are answered before JAX loads.
"""

import gc

# Importing and tracing make many objects that stay, which the default would search again and again.
gc.set_threshold(20_000)
