"""Doing without an electrode that cleaning has zeroed in a trial.

An interpolated electrode leaves the trial without variance in one direction. The logarithm of its covariance
then has a large negative value there, which the readouts take for evidence. So the electrode is predicted
from the others, as they varied together in training, and the direction that only it saw is given their mean.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eegfuse.methods.stacked.matrices import TINY
from eegfuse.models.base import Signal

Absent = Bool[Array, "batch channels"]


class Completion(NamedTuple):
    predicted: Float[
        Array, "batch channels channels"
    ]  # keeps the electrodes that are there, predicts the rest
    unseen: Float[
        Array, "batch channels channels"
    ]  # projects onto the whitened directions that are then empty


def absent_electrodes(signal: Signal, never_held: Bool[Array, " channels"] | bool = False) -> Absent:
    """Those that are zero throughout a trial, or were in training. In a trial that has none left, none is."""
    absent = jnp.all(signal == 0, axis=2) | never_held
    return absent & ~absent.all(axis=1, keepdims=True)


def completion(whitener: Float[Array, "channels channels"], absent: Absent) -> Completion:
    """The prediction that leaves the least whitened power, found an electrode at a time.

    Sound trials take no step of the loop, and get the identity.
    """
    whitener, identity = jax.lax.stop_gradient(whitener), jnp.eye(len(whitener))
    ranks = jnp.cumsum(absent, axis=1) * absent

    def without_next(step: Array, done: Completion) -> Completion:
        source = jnp.sum(done.predicted * (ranks == step + 1)[:, None], axis=2, keepdims=True)
        direction = whitener @ source
        scaled = direction.mT / (direction.mT @ direction + TINY)
        taken = source @ (scaled @ whitener @ done.predicted)
        return Completion(done.predicted - taken, done.unseen + direction @ scaled)

    start = Completion(*(jnp.tile(matrix, (len(absent), 1, 1)) for matrix in (identity, 0 * identity)))
    return jax.lax.fori_loop(0, ranks.max(), without_next, start)
