"""Sorting by counting. A GPU's sorting kernel is the largest in a step, and every stage would compile one."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from eegfuse.layers._fast.lowering import platform

_MOST_TO_COUNT = 2048  # the work grows with the square


def stable_order(keys: Int[Array, " n"]) -> Int[Array, " n"]:
    """Equals `argsort(keys, stable=True)`."""
    if platform() != "gpu" or len(keys) > _MOST_TO_COUNT:
        return jnp.argsort(keys, stable=True)
    places = jnp.arange(len(keys))
    is_before = (keys < keys[:, None]) | ((keys == keys[:, None]) & (places < places[:, None]))
    return ((is_before.sum(axis=1) == places[:, None]) * places).sum(axis=1)
