"""Maps split by each sample's place in its pooling window, as strided convolutions leave them.

Max pooling is then a choice between whole arrays, and a TPU folds its gradient into the convolutions' own.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from eegfuse.layers.normalisation import Moments

Maps = Float[Array, "maps _ batch"]


class Phases(NamedTuple):
    """Of n parts, part p holds the samples p, p + n, p + 2n and so on."""

    parts: tuple[Maps, ...]

    def moments(self) -> Moments:
        wide = [part.astype(jnp.float32) for part in self.parts]
        count = sum(part[0].size for part in wide)
        mean = sum(part.sum((1, 2)) for part in wide) / jnp.float32(count)
        square = sum(jnp.square(part).sum((1, 2)) for part in wide) / count
        return Moments(mean, jnp.maximum(square - mean**2, 0), count)

    def largest(self, gain: Float[Array, "maps 1 1"]) -> Maps:
        """The maximum of `gain` times each whole window. A tie's gradient goes to the earliest sample."""
        scaled = (part[:, : self.parts[-1].shape[1]] * gain for part in self.parts)
        return functools.reduce(lambda best, other: jnp.where(best >= other, best, other), scaled)

    def joined(self) -> Maps:
        count = self.parts[0].shape[1]
        padded = [jnp.pad(part, ((0, 0), (0, count - part.shape[1]), (0, 0))) for part in self.parts]
        windows = jnp.stack(padded, 2)
        return windows.reshape(len(windows), -1, windows.shape[-1])[:, : sum(p.shape[1] for p in self.parts)]
