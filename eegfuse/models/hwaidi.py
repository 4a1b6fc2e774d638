"""DAE-CNN (Hwaidi and Chen 2022): a denoising VAE, fixed filters, a deep autoencoder and a CNN."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegfuse.layers._fast.lowering import compute_type
from eegfuse.layers.blocks import elu, normalise
from eegfuse.layers.dropout import Dropout
from eegfuse.layers.normalisation import BatchNorm
from eegfuse.layers.planar import PlanarConv, halve_by_max
from eegfuse.models.base import Model, Output, Rate, Signal
from eegfuse.signal.wavelets import detail_projection

# Views are the last axis, like a signal's samples, so that the sampler can draw one of them.
Views = Float[Array, "batch values views"]  # the values of one electrode after another

# Table 1: maps, kernel (time, electrodes), stride, padding, batch norm, pooling window.
_CONVOLUTIONS = (
    (32, (2, 4), 1, "valid", False, None),
    (32, (2, 2), 1, "valid", True, (2, 4)),
    (32, (2, 2), 1, "valid", False, (2, 2)),
    (64, (2, 2), 2, "same", True, (2, 4)),
    (128, (2, 2), 1, "valid", True, (2, 2)),
)
_FIRST_LOG_VARIANCE = -4.0  # a code that starts as noisy as its prior takes long to carry any signal
_HIGH_LOG_VARIANCE = 2.0  # a sound code is no noisier than its prior, whose log variance is 0


def _restrained(log_variance: Array) -> Array:
    """Lets a high variance grow linearly. Otherwise one loud patch makes it explode, and training with it."""
    excess = nn.relu(log_variance - _HIGH_LOG_VARIANCE)
    return jnp.minimum(log_variance, _HIGH_LOG_VARIANCE) + jnp.log1p(excess)


class PatchAutoencoder(Model):
    """A dense autoencoder of `patch` samples of one scaled channel, shared by all patches and channels.

    With `noise`, the standard deviation of what it may leave out, it is a VAE and `error` is the negative
    evidence lower bound. Otherwise `error` is the mean squared error. It has no classes, so no logits.
    """

    patch: int
    hidden: int
    code: int
    noise: float = 0.0

    @nn.compact
    def __call__(self, signal: Signal, *, train: bool = False, dropout: Rate = 0.0) -> Output:
        batch, channels, samples = signal.shape
        gain = self.variable("fitted", "gain", jnp.ones, (channels,)).value[:, None]
        x = jnp.pad(signal * gain, ((0, 0), (0, 0), (0, -samples % self.patch))).reshape(-1, self.patch)
        hidden = elu(nn.Dense(self.hidden, name="encoder")(x))
        code = drawn = nn.Dense(self.code, name="code")(hidden)
        if self.noise:
            log_variance = nn.Dense(self.code, kernel_init=nn.initializers.zeros, name="log_variance")(hidden)
            log_variance = _restrained(log_variance + _FIRST_LOG_VARIANCE)
            if train:
                drawn += jnp.exp(log_variance / 2) * jax.random.normal(self.make_rng("dropout"), code.shape)
        y = nn.Dense(self.patch, name="output")(elu(nn.Dense(self.hidden, name="decoder")(drawn)))
        error = jnp.square(y - x).mean(axis=1)
        if self.noise:
            divergence = (jnp.square(code) + jnp.exp(log_variance) - log_variance - 1).sum(axis=1) / 2
            error = error / (2 * self.noise**2) + divergence / self.patch
        size = jnp.where(gain > 0, 1 / gain, 0)
        features = {
            "code": code.reshape(batch, channels, -1),
            "reconstruction": y.reshape(batch, channels, -1)[..., :samples] * size,
            "error": error.reshape(batch, -1).mean(axis=1),
        }
        return Output(jnp.zeros((batch, 0)), features)


class ViewCNN(Model):
    """Table 1's CNN on each view, which is a picture of time by `electrodes`."""

    n_classes: int
    electrodes: int
    hidden: int = 200
    lowering: str = "auto"
    dtype: str = "float32"

    @nn.compact
    def __call__(self, signal: Views, *, train: bool = False, dropout: Rate = 0.0) -> Output:
        batch, _, views = signal.shape
        x = signal.reshape(batch, self.electrodes, -1, views).transpose(2, 1, 0, 3)
        x = x.reshape(1, *x.shape[:2], batch * views).astype(compute_type(self.dtype))
        for number, (maps, kernel, stride, padding, normalised, pool) in enumerate(_CONVOLUTIONS, 1):
            x = PlanarConv(
                maps, kernel, stride, padding, not normalised, self.lowering, name=f"conv{number}"
            )(x)
            if normalised:
                norm = BatchNorm(name=f"norm{number}")
                x = normalise(norm, jax.lax.collapse(x, 1, 3), train, self.lowering).reshape(x.shape)
            for axis, size in enumerate(pool or (), 1):
                x = halve_by_max(x, size, axis, self.lowering)
            x = nn.relu(x)
        x = nn.relu(nn.Dense(self.hidden, dtype=x.dtype, name="dense")(x.reshape(-1, batch * views).T))
        features = x.reshape(batch, views, -1).astype(jnp.float32)
        logits = nn.Dense(self.n_classes, name="classifier")(Dropout(self, dropout, train)(features))
        return Output.of_views(logits, {"features": features})


class DAECNN(Model):
    """DAE-CNN (Hwaidi and Chen 2022), for signal at 128 Hz.

    | Layer | Size |
    |---|---|
    | denoising VAE | patches of 32 samples |
    | common average, and the DWT's details | from 16 Hz |
    | deep autoencoder's code | 30 a patch |
    | convolution | 32 maps of 2 x 4 |
    | convolution, batch norm, max pooling | 32 maps of 2 x 2; by 2 x 4 |
    | convolution, max pooling | 32 maps of 2 x 2; by 2 x 2 |
    | convolution of stride 2, batch norm, max pooling | 64 maps of 2 x 2; by 2 x 4 |
    | convolution, batch norm, max pooling | 128 maps of 2 x 2; by 2 x 2 |
    | dense layer, dropout | 200 |
    | class layer | |

    Each convolution and the dense layer end in ReLU. The paper trains the two autoencoders first, each on its
    own error. A step that is None, 0 or False is left out.

    Args:
        n_classes: the number of classes.
        groups: the channels of each view, such as left-right pairs; None is one view of all channels.
        vae: the denoising autoencoder.
        wavelet: the DWT's wavelet.
        levels: how many of its details are kept.
        common_average: whether to subtract the mean of all channels.
        dae: the autoencoder whose code the CNN reads.
        hidden: the dense layer's units.
        lowering: how convolutions are computed.
        dtype: the type of the activations.
    """

    n_classes: int
    groups: tuple[tuple[int, ...], ...] | None = None
    vae: PatchAutoencoder | None = PatchAutoencoder(32, 64, 32, noise=0.1)
    wavelet: str = "db4"
    levels: int = 2
    common_average: bool = True
    dae: PatchAutoencoder | None = PatchAutoencoder(32, 64, 30)
    hidden: int = 200
    lowering: str = "auto"
    dtype: str = "float32"

    @nn.compact
    def __call__(self, signal: Signal, *, train: bool = False, dropout: Rate = 0.0) -> Output:
        views = self.views(signal)
        return self.cnn(signal.shape[1], name="cnn")(views, train=train, dropout=dropout)

    @nn.nowrap
    def cnn(self, channels: int, name: str | None = None) -> ViewCNN:
        electrodes = len(self.groups[0]) if self.groups else channels
        return ViewCNN(self.n_classes, electrodes, self.hidden, self.lowering, self.dtype, name=name)

    def views(self, signal: Signal) -> Views:
        x = self.cleaned(signal)
        if self.dae:
            x = self.dae(x).features["code"]
        return x.reshape(len(x), len(self.groups) if self.groups else 1, -1).swapaxes(1, 2)

    @nn.compact
    def cleaned(self, signal: Signal) -> Float[Array, "batch electrodes samples"]:
        """The views' channels, denoised, filtered and brought to unit size."""
        if self.vae:
            signal = self.vae(signal).features["reconstruction"]
        x = self.fixed_steps(signal)
        return x * self.variable("fitted", "gain", jnp.ones, x.shape[1:2]).value[:, None]

    @nn.nowrap
    def fixed_steps(self, signal: Any) -> Any:
        """The reference and the DWT, for NumPy and JAX arrays. They commute, so few channels are filtered."""
        x = signal[:, np.ravel(self.groups)] if self.groups else signal
        if self.common_average:
            x = x - signal.mean(axis=1, keepdims=True)
        if self.levels:
            projection = detail_projection(x.shape[2], self.wavelet, self.levels)
            x = (x.reshape(-1, x.shape[2]) @ projection).reshape(x.shape)
        return x
