"""The fused CNNs of Echtioui et al. 2021, on CSP-filtered wavelet packets."""

import math
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegfuse.layers._fast.lowering import compute_type
from eegfuse.layers.blocks import elu, normalise
from eegfuse.layers.convolution import Conv
from eegfuse.layers.dropout import Dropout
from eegfuse.layers.normalisation import BatchNorm
from eegfuse.layers.planar import halve_by_max
from eegfuse.models.base import Model, Output, Rate

Packets = Float[Array, "batch channels packets*coefficients"]

ACTIVATIONS: dict[str, Any] = {"relu": nn.relu, "elu": elu, "selu": nn.selu, "tanh": jnp.tanh}
_MEAN_MAGNITUDE = math.sqrt(2 / math.pi)  # of a normal variable with unit variance


class _Branch(nn.Module):
    """Blocks of convolution, optional batch norm, activation and pooling by two."""

    filters: tuple[int, ...]
    kernel: int
    normalised: bool
    activation: str
    lowering: str

    @nn.compact
    def __call__(self, x: Float[Array, "maps time batch"], train: bool) -> Float[Array, "batch _ _"]:
        for block, filters in enumerate(self.filters, 1):
            x = Conv(
                filters, self.kernel, "same", not self.normalised, self.lowering, True, name=f"conv{block}"
            )(x)
            if self.normalised:
                x = normalise(BatchNorm(name=f"norm{block}"), x, train, self.lowering)
            # No activation ever falls, so pooling first gives the same with half the work.
            x = ACTIVATIONS[self.activation](halve_by_max(x, 2, 1, self.lowering))
        return x.T.astype(jnp.float32)


class PacketFusion(Model):
    """Two CNNs side by side on the magnitudes of the CSP components of each packet.

    With `lstm` units the second CNN has no batch norms and ends in an LSTM. `hidden` are the dense layers
    between the joined CNNs and the class layer.
    """

    n_classes: int
    packets: int
    components: int  # of each packet
    filters: tuple[int, ...] = (16, 32, 32, 64, 64)  # the second CNN leaves the last block out
    kernel: int = 3
    activation: str = "relu"
    lstm: int = 0
    hidden: tuple[int, ...] = ()
    lowering: str = "auto"
    dtype: str = "float32"

    @nn.compact
    def __call__(self, signal: Packets, *, train: bool = False, dropout: Rate = 0.0) -> Output:
        drop, maps = Dropout(self, dropout, train), self._magnitudes(signal)
        shared = (self.activation, self.lowering)
        first = _Branch(self.filters, self.kernel, True, *shared, name="cnn1")(maps, train)
        second = _Branch(self.filters[:-1], self.kernel, not self.lstm, *shared, name="cnn2")(maps, train)
        if self.lstm:
            second = jnp.asarray(nn.RNN(nn.OptimizedLSTMCell(self.lstm, name="lstm"))(second))
        x = jnp.concatenate([first.reshape(len(signal), -1), second.reshape(len(signal), -1)], axis=1)
        for number, units in enumerate(self.hidden, 1):
            x = ACTIVATIONS[self.activation](nn.Dense(units, name=f"hidden{number}")(drop(x)))
        return Output(nn.Dense(self.n_classes, name="classifier")(drop(x)), {"features": x})

    @nn.nowrap
    def _magnitudes(self, signal: Packets) -> Float[Array, "packets*components coefficients batch"]:
        """A coefficient's sign is the rhythm's phase, which the cue does not fix."""
        batch, channels, _ = signal.shape
        filters = self.variable(
            "fitted", "filters", jnp.zeros, (self.packets, self.components, channels)
        ).value
        by_packet = signal.reshape(batch, channels, self.packets, -1)
        components = jnp.einsum("pfc,bcpt->pftb", filters, by_packet, precision="highest")
        maps = components.reshape(-1, *components.shape[2:])
        return (jnp.abs(maps) - _MEAN_MAGNITUDE).astype(compute_type(self.dtype))
