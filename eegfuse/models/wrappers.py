"""Models that prepare the input of another."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from eegfuse.layers._fast.spectra import Transform
from eegfuse.layers.limits import require_samples
from eegfuse.models.base import Model, Output, Rate, Signal, Variables


class Scaled(Model):
    """Divides each channel by its size in the training trials, which `channel_scales` measures.

    With `window`, a longer trial is cut into windows of that length, and each is a view with its own logits.
    """

    network: Model
    window: int | None = None

    @nn.compact
    def __call__(self, signal: Signal, *, train: bool = False, dropout: Rate = 0.0) -> Output:
        batch, channels, samples = signal.shape
        signal = signal * self.variable("fitted", "gain", jnp.ones, (channels,)).value[:, None]
        if self.window is None or self.window == samples:
            return self.network(signal, train=train, dropout=dropout)
        require_samples(type(self.network).__name__, signal, self.window)
        views = samples // self.window
        windows = (
            signal[..., : views * self.window].reshape(batch, channels, views, self.window).swapaxes(1, 2)
        )
        output = self.network(windows.reshape(-1, channels, self.window), train=train, dropout=dropout)
        return Output.of_views(
            *jax.tree.map(lambda rows: rows.reshape(batch, views, *rows.shape[1:]), output)
        )

    @nn.nowrap
    def project(self, params: Variables) -> Variables:
        return params | {"network": self.network.project(params["network"])}

    @nn.nowrap
    def first_transform(self, samples: int) -> Transform | None:
        return self.network.first_transform(samples) if self.window in (None, samples) else None


def channel_scales(signal: Float[np.ndarray, "trials channels samples"]) -> Variables:
    """The fitted variables of `Scaled`. A flat channel is silenced."""
    size = np.sqrt(np.einsum("tcs,tcs->tc", signal, signal).mean(axis=0) / signal.shape[2])
    alive = size > 1e-6 * size.max()
    return {"fitted": {"gain": alive / np.where(alive, size, 1)}}
