"""Where pickles from eegfuse 0.1 look for `FlaxMethod`."""

from eegfuse import FlaxMethod

__all__ = ["FlaxMethod"]
