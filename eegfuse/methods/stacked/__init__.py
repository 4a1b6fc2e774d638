"""`eegfuse`, our own decoder: readouts of rhythms and slow waves, weighed by cross-validation."""

from eegfuse.methods.stacked.method import EEGFuse

__all__ = ["EEGFuse"]
