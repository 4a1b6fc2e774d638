"""Attention with very small heads, for a CPU, whose matrix products are slow when one side is that short.

It takes one head, with the trials on the last axis. Each sum is written out term by term, which XLA turns
into one vectorised loop.
"""

import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eegfuse.layers._fast.lowering import fusion_barrier, worth_keeping

Vectors = Float[Array, "time size batch"]
Pairs = Float[Array, "time time batch"]  # queries by keys
Kept = Bool[Array, "time time batch"]

LARGEST_HEAD, MOST_TOKENS = 8, 100  # beyond these, the sums take too long to compile


def _terms(x: Array, axis: int) -> list[Array]:
    return [jax.lax.index_in_dim(x, place, axis) for place in range(x.shape[axis])]


def _sum(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


def _dots(by_query: Vectors, by_key: Vectors) -> Pairs:
    return _sum(map(jnp.multiply, _terms(by_query, 1), _terms(by_key.swapaxes(0, 1), 0)))


def _weighted(
    pairs: Pairs, vectors: Vectors, axis: int, weight: Callable[[Array], Array] = jnp.positive
) -> Vectors:
    """The sum of `vectors` over the queries (axis 0) or the keys (axis 1)."""
    weights = (weight(term).reshape(len(pairs), 1, -1) for term in _terms(pairs, axis))
    return fusion_barrier(_sum(map(jnp.multiply, weights, _terms(vectors, 0))))


def _if_kept(signed: Array) -> Array:
    return jnp.maximum(signed, 0)


def _forward(query: Vectors, key: Vectors, value: Vectors, kept: Kept) -> tuple[Vectors, tuple[Array, ...]]:
    scores = fusion_barrier(_dots(query, key))
    largest = worth_keeping(fusion_barrier(functools.reduce(jnp.maximum, _terms(scores, 1))))
    # One array holds the mask too.
    signed = fusion_barrier(jnp.exp(scores - largest) * jnp.where(kept, 1.0, -1.0))
    share = worth_keeping(fusion_barrier(1 / _sum(map(jnp.abs, _terms(signed, 1)))))
    attended = worth_keeping(_weighted(signed, value, 1, _if_kept) * share)
    return attended, (query, key, value, signed, share, attended)


def _backward(saved: tuple[Array, ...], gradient: Vectors) -> tuple[Vectors, Vectors, Vectors, None]:
    query, key, value, signed, share, attended = saved
    gradient = fusion_barrier(gradient * share)
    through_sum = fusion_barrier(_sum(_terms(gradient * attended, 1)))
    to_scores = fusion_barrier(_if_kept(signed) * _dots(gradient, value) - jnp.abs(signed) * through_sum)
    return (
        _weighted(to_scores, key, 1),
        _weighted(to_scores, query, 0),
        _weighted(signed, gradient, 0, _if_kept),
        None,
    )


@jax.custom_vjp
def attend_by_terms(query: Vectors, key: Vectors, value: Vectors, kept: Kept) -> Vectors:
    """The values, weighted by the softmax of the dot products. Weights that are not `kept` count as zero."""
    return _forward(query, key, value, kept)[0]


attend_by_terms.defvjp(_forward, _backward)
