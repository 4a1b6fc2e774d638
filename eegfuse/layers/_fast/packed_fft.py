"""Real signals packed into complex ones of half the length, and batch norm on them.

The second half of a signal becomes the imaginary part of the first. Turned through a quarter circle along the
way, that sequence convolves as the real one does (Crandall and Fagin 1994), and a complex transform is faster
than a real one of twice its length. Unpacking happens inside the loops that need the samples.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from eegfuse.layers._fast.lowering import stored
from eegfuse.layers.normalisation import Moments

Packed = Complex[Array, "maps batch half"]
Halves = tuple[Float[Array, "maps batch half"], Float[Array, "maps batch half"]]
ByMap = Float[Array, " maps"]


def pack(rows: Float[Array, "*rows time"], half: int) -> Complex[Array, "*rows half"]:
    """Pads with zeros to twice `half` samples."""
    padded = jnp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, 2 * half - rows.shape[-1])])
    return jax.lax.complex(*jnp.split(padded, 2, axis=-1)) * _turns(half)


def unpack(packed: Packed, length: int | None = None) -> Halves:
    """The two halves in time, zero from sample `length` on."""
    half = packed.shape[-1]
    straight = packed * _turns(half).conj()

    def kept(values: Array, first: int) -> Array:
        if length is None or first + half <= length:
            return values
        return jnp.where(first + np.arange(half) < length, values, 0)

    return kept(straight.real, 0), kept(straight.imag, half)


def _turns(half: int) -> Complex[np.ndarray, " half"]:
    return np.exp(0.5j * np.pi / half * np.arange(half)).astype(np.complex64)


def batch_sums(term: Callable[..., Array], *arrays: Array) -> tuple[Float[Array, "maps half"], ...]:
    """The real and the imaginary part of `term(*arrays)`, summed over the batch.

    Adding slices shrinks the terms within their own loop; a sum over an axis would store them whole first.
    """
    parts = math.gcd(arrays[0].shape[1], 8)
    terms = map(term, *(jnp.split(array, parts, axis=1) for array in arrays))
    fewer = stored(functools.reduce(jnp.add, terms))
    return fewer.real.sum(1), fewer.imag.sum(1)


def packed_moments(packed: Packed, length: int) -> Moments:
    """Of each map's first `length` samples."""
    return Moments(*_mean_and_variance(packed, length), packed.shape[1] * length)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _mean_and_variance(packed: Packed, length: int) -> tuple[ByMap, ByMap]:
    def both_powers(part: Packed) -> Packed:
        first, second = unpack(part, length)
        return jax.lax.complex(first + second, first * first + second * second)

    mean, square = (sums.sum(1) / (packed.shape[1] * length) for sums in batch_sums(both_powers, packed))
    return mean, jnp.maximum(square - mean**2, 0)


def _moments_forward(packed: Packed, length: int) -> tuple[tuple[ByMap, ByMap], tuple[Packed, ByMap]]:
    mean, variance = _mean_and_variance(packed, length)
    return (mean, variance), (packed, mean)


def _moments_backward(
    length: int, saved: tuple[Packed, ByMap], gradients: tuple[ByMap, ByMap]
) -> tuple[Packed]:
    packed, mean = saved
    count = packed.shape[1] * length
    slope = gradients[1] * (2 / count)
    pull_back = jax.linear_transpose(lambda part: unpack(part, length), packed)
    return pull_back(unpack_affine(packed, slope, gradients[0] / count - slope * mean))


_mean_and_variance.defvjp(_moments_forward, _moments_backward)


@jax.custom_vjp
def unpack_affine(packed: Packed, gain: ByMap, shift: ByMap) -> Halves:
    first, second = (half * gain[:, None, None] + shift[:, None, None] for half in unpack(packed))
    return first, second


def _affine_backward(saved: tuple[Packed, ByMap], gradients: Halves) -> tuple[Packed, ByMap, ByMap]:
    """One pass gives the gradients of both the gain and the shift."""

    def both_terms(part: Packed, to_first: Array, to_second: Array) -> Packed:
        first, second = unpack(part)
        return jax.lax.complex(first * to_first + second * to_second, to_first + to_second)

    packed, gain = saved
    to_halves = tuple(map(stored, gradients))
    to_gain, to_shift = (sums.sum(1) for sums in batch_sums(both_terms, packed, *to_halves))
    (to_packed,) = jax.linear_transpose(unpack, packed)(tuple(to * gain[:, None, None] for to in to_halves))
    return to_packed, to_gain, to_shift


unpack_affine.defvjp(
    lambda packed, gain, shift: (unpack_affine(packed, gain, shift), (packed, gain)), _affine_backward
)
