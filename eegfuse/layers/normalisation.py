"""Batch norm, as an affine map that neighbouring layers can absorb."""

import functools
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegfuse.layers._fast.lowering import platform

MOMENTUM = 0.1  # the weight of the newest batch, as in PyTorch


class Moments(NamedTuple):
    """A batch's mean and biased variance for each feature, over `count` values."""

    mean: Float[Array, " features"]
    variance: Float[Array, " features"]
    count: int | Array  # type: ignore[assignment]


class Surplus(NamedTuple):
    """Values that a layer has computed only because it is padded. They do not count where `weight` is 1."""

    values: Float[Array, "count features"]
    weight: Float[Array, ""]

    def taken_from(self, batch: Moments) -> Moments:
        count, deviations = batch.count - self.weight * len(self.values), self.values - batch.mean
        shift = -self.weight * deviations.sum(0) / count
        squares = batch.count * batch.variance - self.weight * jnp.square(deviations).sum(0)
        return Moments(batch.mean + shift, jnp.maximum(squares / count - shift**2, 0), count)


def moments_of(x: Float[Array, "..."], axis: int = -1) -> Moments:
    """The moments of each feature along `axis`, which is the first or the last."""
    x = x.astype(jnp.float32)
    if platform() == "tpu":  # both sums then come out of the product that makes `x`
        others = [other for other in range(x.ndim) if other != axis % x.ndim]
        mean = x.mean(others)
        return Moments(mean, jnp.maximum(jnp.square(x).mean(others) - mean**2, 0), x.size // len(mean))
    flat, over = (x.reshape(len(x), -1), 1) if axis == 0 else (x.reshape(-1, x.shape[-1]), 0)
    return Moments(*_mean_and_variance(flat, over), flat.shape[over])


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _mean_and_variance(x: Float[Array, "_ _"], axis: int) -> tuple[Array, Array]:
    """The custom gradient is one multiply-add. Autodiff would store the deviations and sum them again."""
    mean = x.mean(axis, keepdims=True)
    return mean.ravel(), jnp.square(x - mean).mean(axis)


def _forward(x: Array, axis: int) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    mean, variance = _mean_and_variance(x, axis)
    return (mean, variance), (x, mean)


def _backward(axis: int, saved: tuple[Array, Array], gradients: tuple[Array, Array]) -> tuple[Array]:
    x, mean = saved
    slope = gradients[1] * (2 / x.shape[axis])
    intercept = gradients[0] / x.shape[axis] - slope * mean
    return (x * jnp.expand_dims(slope, axis) + jnp.expand_dims(intercept, axis),)


_mean_and_variance.defvjp(_forward, _backward)


class BatchNorm(nn.Module):
    """Batch norm over the last axis, with parameters `scale`, `bias` and statistics `mean`, `var`."""

    epsilon: float = 1e-5
    surplus: Surplus | None = None

    def __call__(self, x: Float[Array, "... features"], train: bool) -> Float[Array, "... features"]:
        gain, shift = self.affine(x.shape[-1], moments_of(x) if train else None)
        return (x * gain + shift).astype(x.dtype)

    @nn.compact
    def affine(
        self, features: int, batch: Moments | None, offset: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """The gain and shift that normalise by the moments in `batch`, or by the running ones if it is None.

        `offset` is a bias that belongs ahead of this layer and has not been added to the batch.
        """
        scale = self.param("scale", nn.initializers.ones, (features,))
        bias = self.param("bias", nn.initializers.zeros, (features,))
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, (features,))
        running_variance = self.variable("batch_stats", "var", jnp.ones, (features,))
        if batch is not None and self.surplus is not None:
            batch = self.surplus.taken_from(batch)
        mean, variance = (running_mean.value - offset, running_variance.value) if batch is None else batch[:2]
        if batch is not None and not self.is_initializing():
            unbiased = variance * (batch.count / (batch.count - (batch.count > 1)))
            running_mean.value += MOMENTUM * (mean + offset - running_mean.value)
            running_variance.value += MOMENTUM * (unbiased - running_variance.value)
        gain = scale * jax.lax.rsqrt(variance + self.epsilon)
        return gain, bias - gain * mean
