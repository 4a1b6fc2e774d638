"""The signature that every model has."""

from typing import Any, NamedTuple

import flax.linen as nn
from jaxtyping import Array, Float

from eegfuse.layers._fast.spectra import Transform

Signal = Float[Array, "batch channels samples"]
Rate = Float[Array, ""] | float
Variables = dict[str, Any]


class Output(NamedTuple):
    """Logits and named features.

    A model that sees a trial in several views (crops, electrode pairs) returns logits for each. The loss
    and the predicted probabilities are then means over the views.
    """

    logits: Float[Array, "batch *views classes"]
    features: dict[str, Array]


class Model(nn.Module):
    """A network called as `apply(variables, signal, train=..., dropout=...)`.

    `dropout` is an argument because it may be traced, a different rate for each lane. The class layer is
    called `classifier`, and a parameter whose name starts with `spatial` has the EEG channels on its first
    axis: pretraining relies on both.
    """

    def __call__(self, signal: Signal, *, train: bool = False, dropout: Rate = 0.0) -> Output:
        raise NotImplementedError

    @nn.nowrap
    def project(self, params: Variables) -> Variables:
        """Applies the model's max-norm limits; the engine calls it after every update."""
        return params

    @nn.nowrap
    def first_transform(self, samples: int) -> Transform | None:
        """A transform whose `Spectra` the model takes in place of waveforms, sparing it that work."""
        return None
