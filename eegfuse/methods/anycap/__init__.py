"""A pretrained decoder of the left and the right hand, for any cap with electrodes over both motor areas."""

from eegfuse.methods.anycap.method import AnyCap

__all__ = ["AnyCap"]
