"""One's own Flax module as a method."""

from collections.abc import Callable
from dataclasses import dataclass

import flax.linen as nn

from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.methods.waveform import WaveformMethod
from eegfuse.models.base import Model, Output, Rate, Signal


@dataclass(frozen=True, kw_only=True)
class FlaxMethod(WaveformMethod):
    """Your own Flax linen module inside the usual filters, channel scaling, augmentation and recipe.

    The other keywords are the settings that all methods share, such as `learning_rate`, `weight_decay`,
    `batch_size`, `epochs`, `highpass`, `lowpass` and `resample`. `dropout` does not reach the module.

    Args:
        module: builds the module as `module(n_classes)`. That is called as `module(signal, train=...)` on
            (batch, channels, samples) and returns logits. It may use the random stream `dropout` and the
            collection `batch_stats`.

    Example:
        ```python
        mine = eegfuse.FlaxMethod(module=MyNetwork, learning_rate=3e-3, epochs=50)
        eegfuse.evaluate(X, y, model=mine, sfreq=250).accuracy
        ```
    """

    module: Callable[[int], nn.Module]

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.module, nn.Module) or not callable(self.module):
            raise InputError("module takes a module's class, or another function of the number of classes.")

    def network(self, layout: Layout) -> Model:
        return _Adapter(self.module(layout.n_classes), layout.n_classes)


class _Adapter(Model):
    module: nn.Module
    n_classes: int

    def __call__(self, signal: Signal, *, train: bool = False, dropout: Rate = 0.0) -> Output:
        logits = self.module(signal, train=train)
        shape = getattr(logits, "shape", type(logits).__name__)
        if shape != (len(signal), self.n_classes):
            raise InputError(
                f"{type(self.module).__name__} must return logits of shape (batch, {self.n_classes}); for a "
                f"batch of {len(signal)} it returned {shape}."
            )
        return Output(logits, {})
