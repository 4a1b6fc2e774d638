"""The commands: `eegfuse NAME`, or `python -m launch.NAME`.

A command parses flags, calls the library and prints. It imports the library inside its functions, so that
--help and a mistyped flag are answered before JAX loads.
"""

import gc
import io
import sys

from eegfuse.files import NEVER_FAILING

# Importing and tracing make many long-lived objects, which the default threshold would scan again and again.
gc.set_threshold(20_000)
# One thread traces programs while others filter data. Those wait this long for the GIL after each call.
sys.setswitchinterval(5e-4)
# A terminal may lack the letters of a title or a file's name.
if isinstance(sys.stdout, io.TextIOWrapper):
    sys.stdout.reconfigure(errors=NEVER_FAILING)
