"""Maps cut into tiles of time, as the tiled convolution leaves them.

Batch norm and pooling work in this layout too, so only the pooled maps have to be put back in order.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegfuse.layers._fast.lowering import stored
from eegfuse.layers._fast.phases import Phases
from eegfuse.layers.normalisation import Moments

Values = Float[Array, "step maps tiles batch"]
ByMap = Float[Array, " maps"]


class Tiles(NamedTuple):
    """Maps of `length` samples, in tiles of `step`. The last tile may have samples to spare."""

    values: Values
    length: int

    def moments(self) -> Moments:
        count = self.length * self.values.shape[-1]
        return Moments(*_mean_and_variance(self.values.astype(jnp.float32), self.length), count)


Unpooled = Float[Array, "maps time batch"] | Tiles | Phases  # a convolution's result, as it suits the backend


def joined(maps: Unpooled) -> Float[Array, "maps time batch"]:
    if isinstance(maps, Phases):
        return maps.joined()
    if not isinstance(maps, Tiles):
        return maps
    by_map = stored(maps.values.transpose(1, 2, 0, 3))
    return stored(by_map.reshape(len(by_map), -1, by_map.shape[-1])[:, : maps.length])


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _mean_and_variance(values: Values, length: int) -> tuple[ByMap, ByMap]:
    """Sums everything and takes the spare samples off, which is faster than masking them."""
    step, maps, tiles, batch = values.shape
    flat, spare = values.reshape(step, maps, -1), values[length - (tiles - 1) * step :, :, -1]

    def mean_of(term: Callable[[Array], Array]) -> ByMap:
        return (term(flat).sum((0, 2)) - term(spare).sum((0, 2))) / (length * batch)

    mean = mean_of(lambda x: x)
    return mean, jnp.maximum(mean_of(lambda x: jnp.square(x - mean[:, None])), 0)


def _forward(values: Values, length: int) -> tuple[tuple[ByMap, ByMap], tuple[Values, ByMap]]:
    mean, variance = _mean_and_variance(values, length)
    return (mean, variance), (values, mean)


def _backward(length: int, saved: tuple[Values, ByMap], gradients: tuple[ByMap, ByMap]) -> tuple[Values]:
    values, mean = saved
    step, _, tiles, batch = values.shape
    shares = (np.arange(step)[:, None, None] + step * np.arange(tiles) < length) / np.float32(length * batch)
    terms = 2 * gradients[1], gradients[0] - 2 * gradients[1] * mean
    slope, intercept = (stored(term[:, None] * shares)[..., None] for term in terms)
    return (values * slope + intercept,)


_mean_and_variance.defvjp(_forward, _backward)
