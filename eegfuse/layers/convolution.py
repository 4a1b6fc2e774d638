"""One-dimensional convolutions between maps (cross-correlations, as in every framework), with stride one."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegfuse.layers._fast.lowering import platform, resolve, saving_arithmetic
from eegfuse.layers._fast.overlap_save import Kernel, cheapest_step, convolve_tiles
from eegfuse.layers._fast.unpooled import Phases, Unpooled, joined

Padding = str | tuple[int, int]
Inputs = Float[Array, "inputs samples batch"]


def pad_widths(padding: Padding, taps: int) -> tuple[int, int]:
    """Zeros before and after the signal for "valid", "same", "causal" or a pair of counts."""
    named = {"valid": (0, 0), "same": ((taps - 1) // 2, taps // 2), "causal": (taps - 1, 0)}
    return named[padding.lower()] if isinstance(padding, str) else padding


def convolve_batch_last(
    x: Inputs, kernel: Kernel, padding: Padding = "valid", lowering: str = "auto"
) -> Float[Array, "outputs time batch"]:
    """A convolution in the type of `x`. With the batch last, every shift in time moves whole vectors."""
    return joined(convolve_before_pooling(x, kernel, padding, lowering, 1))


def convolve_before_pooling(
    x: Inputs, kernel: Kernel, padding: Padding, lowering: str, pool: int
) -> Unpooled:
    """As `convolve_batch_last`, but leaves the result in the layout that is fastest to pool by `pool`."""
    x = jnp.pad(x, ((0, 0), pad_widths(padding, len(kernel)), (0, 0)))
    step, cost = cheapest_step(x.shape, kernel.shape, pool)
    cheapest = "fft" if cost < 1 else "matmul"
    lowering = resolve(lowering, cheapest, "native", cheapest if saving_arithmetic.value else "matmul")
    if lowering == "fft":
        return convolve_tiles(x, kernel, step)
    kernel = kernel.astype(x.dtype)
    if lowering == "matmul":
        length = x.shape[1] - len(kernel) + 1
        shifted = jnp.concatenate([x[:, tap : tap + length] for tap in range(len(kernel))])
        y = kernel.reshape(len(shifted), -1).T @ shifted.reshape(len(shifted), -1)
        return y.reshape(-1, length, x.shape[2])
    if lowering == "native" and platform() == "tpu" and 1 < pool <= x.shape[1] - len(kernel) + 1:
        return Phases(tuple(_native(x, kernel, first, pool) for first in range(pool)))
    return _native(x, kernel, 0, 1)


def _native(x: Inputs, kernel: Kernel, first: int, stride: int) -> Float[Array, "outputs time batch"]:
    layout = ("CWN", "WIO", "CWN")
    return jax.lax.conv_general_dilated(x, kernel, (stride,), [(-first, 0)], dimension_numbers=layout)


def convolve(
    x: Float[Array, "batch time inputs"], kernel: Kernel, padding: Padding = "valid", lowering: str = "auto"
) -> Float[Array, "batch new_time outputs"]:
    """As `convolve_batch_last`, with the batch first and the maps last."""
    return convolve_batch_last(x.T, kernel, padding, lowering).T


class Conv(nn.Module):
    """A convolution of (batch, time, maps), or of (maps, time, batch) if `batch_last`."""

    features: int
    taps: int
    padding: Padding = "valid"
    use_bias: bool = False
    lowering: str = "auto"
    batch_last: bool = False

    @nn.compact
    def __call__(self, x: Float[Array, "_ time _"]) -> Float[Array, "_ new_time _"]:
        x = x if self.batch_last else x.T
        kernel = self.param("kernel", nn.initializers.glorot_uniform(), (self.taps, len(x), self.features))
        y = convolve_batch_last(x, kernel, self.padding, self.lowering)
        if self.use_bias:
            y += self.param("bias", nn.initializers.zeros, (self.features,))[:, None, None].astype(y.dtype)
        return y if self.batch_last else y.T


class ConvBeforePooling(nn.Module):
    """A "valid" `Conv` with the batch last and no bias, for `norm_elu_max_pool` to pool by `pool`."""

    features: int
    taps: int
    pool: int
    lowering: str = "auto"

    @nn.compact
    def __call__(self, x: Inputs) -> Unpooled:
        kernel = self.param("kernel", nn.initializers.glorot_uniform(), (self.taps, len(x), self.features))
        return convolve_before_pooling(x, kernel, "valid", self.lowering, self.pool)
