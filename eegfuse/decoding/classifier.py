"""Where pickles from eegfuse 0.1 look for the classifier."""

from eegfuse import EEGFuseClassifier

__all__ = ["EEGFuseClassifier"]
