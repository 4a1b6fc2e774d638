"""Dropout with masks that cost a few integer operations an element."""

import math
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, UInt32

from eegfuse.layers._fast.lowering import fusion_barrier

Rate = Float[Array, ""] | float

_GOLDEN_RATIO = 0x9E3779B9


class Dropout:
    """Dropout for one forward pass: `drop = Dropout(self, rate, train)`, then `drop(x)` wherever needed.

    The rate may be traced. One key is drawn from the module's "dropout" stream, and each call hashes it
    with its own number and each element's position. Threefry would cost more than the convolutions on a CPU.
    """

    def __init__(self, module: nn.Module, rate: Rate, train: bool) -> None:
        self._rate = rate
        self._calls = 0
        self._key = None
        if train and not module.is_initializing() and (isinstance(rate, jax.Array) or rate > 0):
            self._key = jax.random.key_data(module.make_rng("dropout"))

    def __call__(self, x: Array, *, shared_axes: tuple[int, ...] = (), rate: Rate | None = None) -> Array:
        """Drops at the pass's rate, or at `rate`. Elements along `shared_axes` are dropped together."""
        if self._key is None:
            return x
        shared = {axis % x.ndim for axis in shared_axes}
        kept, keep = self.mask(
            tuple(1 if axis in shared else size for axis, size in enumerate(x.shape)), rate
        )
        return fusion_barrier(x * fusion_barrier(jnp.where(kept, 1 / keep, 0).astype(x.dtype)))

    def mask(self, shape: tuple[int, ...], rate: Rate | None = None) -> tuple[Bool[Array, "..."], Rate]:
        """Which elements to keep and the chance of that, for a layer that applies its dropout itself."""
        kept_at, keep = self.mask_by_position(rate)
        strides = (math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        terms = [jax.lax.broadcasted_iota(jnp.uint32, shape, axis) * n for axis, n in enumerate(strides)]
        return kept_at(*terms), keep

    def mask_by_position(self, rate: Rate | None = None) -> tuple[Callable[..., Array], Rate]:
        """As `mask`, to be computed piece by piece. The function takes terms that add up to flat indices."""
        if (key := self._key) is None:
            return lambda *terms: jnp.ones(jnp.broadcast_shapes(*map(jnp.shape, terms)), bool), 1.0
        call = self._calls = self._calls + 1
        keep = 1.0 - jnp.asarray(self._rate if rate is None else rate, jnp.float32)

        def kept_at(*terms: Array) -> Array:
            return (_bits(key, call, terms) >> 8).astype(jnp.int32) < (keep * 2**24).astype(jnp.int32)

        return kept_at, keep


def linked_rate(dropout: Rate, published: tuple[float, float]) -> Rate:
    """A model's second rate, which follows `dropout` and is `published[1]` when that is `published[0]`.

    It lies on straight lines from 0 through that point to 1, so that something is always kept.
    """
    rate, (first, second) = jnp.asarray(dropout, jnp.float32), published
    return jnp.where(rate <= first, rate * (second / first), 1 - (1 - rate) * ((1 - second) / (1 - first)))


def _bits(key: UInt32[Array, " words"], call: int, terms: tuple[Any, ...]) -> UInt32[Array, "..."]:
    """MurmurHash3's finaliser over a counter, with one key word mixed in before each multiplication."""
    salt = jnp.uint32(call * _GOLDEN_RATIO % 2**32)
    bits = sum(terms, key[0] + salt)
    bits = (bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13) ^ (key[-1] - salt)) * jnp.uint32(0xC2B2AE35)
    return (bits ^ (bits >> 16)) * jnp.uint32(_GOLDEN_RATIO)
