"""Trials as spectra, so that filtering them takes one product and one inverse transform.

Real and imaginary parts are held apart, since matrix products and sums are much faster on real arrays.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from eegfuse.layers._fast.filter_moments import moments_from_lags
from eegfuse.layers._fast.lowering import resolve
from eegfuse.layers._fast.packed_fft import Packed, batch_sums, pack
from eegfuse.layers.depthwise import Filters, fft_size
from eegfuse.layers.normalisation import Moments

Part = Float[Array, "maps batch half"]
Gains = Complex[Array, "maps 1 half"]


@dataclass(frozen=True)
class Transform:
    """Suits filters of up to `taps` taps that keep a trial's length, and then pooling by `pool`."""

    samples: int
    taps: int
    pool: int

    @classmethod
    def where_faster(cls, samples: int, taps: int, pool: int, lowering: str) -> Self | None:
        return cls(samples, taps, pool) if samples > 2 * taps and resolve(lowering, "fft") == "fft" else None

    def __call__(self, signal: Float[Array, "trials channels samples"]) -> "Spectra":
        signal, edge = signal.astype(jnp.float32), self.taps // 2
        half = self.pool * fft_size(-(-(self.samples + self.taps - 1) // (2 * self.pool)), 1)
        spectra = jnp.fft.fft(pack(signal, half))
        cosines = jnp.cos(_phases(half, jnp.arange(self.taps))) / half
        lags = jnp.matmul(spectra.real**2 + spectra.imag**2, cosines.T, precision="highest")
        ends = jnp.concatenate([signal[..., :edge], signal[..., self.samples - edge :]], axis=-1)
        return Spectra(spectra.real, spectra.imag, ends, signal.sum(-1, keepdims=True), lags, self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spectra:
    """Transformed trials, which can be indexed and scaled by channel as their waveforms can."""

    real: Float[Array, "trials channels half"]
    imaginary: Float[Array, "trials channels half"]
    ends: Float[Array, "trials channels _"]  # the first samples, then the last
    sums: Float[Array, "trials channels 1"]
    lags: Float[Array, "trials channels taps"]  # the sums of x[t] * x[t + lag]
    transform: Transform = field(metadata={"static": True})
    ndim = 3

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.real.shape[:2], self.transform.samples)

    def __len__(self) -> int:
        return len(self.real)

    def __getitem__(self, trials: Array) -> Self:
        return jax.tree.map(lambda part: part.at[trials].get(mode="promise_in_bounds"), self)

    def __mul__(self, gain: Float[Array, "channels 1"]) -> Self:
        scaled = jax.tree.map(lambda part: part * gain, self)
        return replace(scaled, lags=scaled.lags * gain)

    def astype(self, dtype: Any) -> Self:
        return jax.tree.map(lambda part: part.astype(dtype), self)

    def moments(self, filters: Filters, widths: tuple[int, int]) -> Moments:
        """Of all channels through each filter."""
        lags = self.lags.sum((0, 1))
        return moments_from_lags(self.sums.sum(), lags, self.ends, self.transform.samples, filters, widths)


def filter_spectra(real: Part, imaginary: Part, filters: Filters, before: int) -> Packed:
    """Each map, preceded by `before` zeros, through its own filter and back in the time domain."""
    half = real.shape[-1]
    delay = np.exp(1j * _phases(half, np.array([before]))).astype(np.complex64)
    gains = jnp.fft.fft(pack(filters.T, half)).conj() * delay
    return jnp.fft.ifft(_product(real, imaginary, gains[:, None]))


def _phases(half: int, delays: Any) -> Any:
    """The angle that each delay, in samples, gives each frequency. Whole turns are taken off exactly."""
    return (delays[:, None] * (1 - 4 * np.arange(half)) % (4 * half)) * (0.5 * np.pi / half)


@jax.custom_vjp
def _product(real: Part, imaginary: Part, gains: Gains) -> Complex[Array, "maps batch half"]:
    """Autodiff would copy out four real arrays and sum four products of them for the gains' gradient."""
    return jax.lax.complex(real, imaginary) * gains


def _backward(saved: tuple[Part, Part, Gains], gradient: Array) -> tuple[Part, Part, Gains]:
    real, imaginary, gains = saved
    to_gains = batch_sums(lambda part, x, y: part * jax.lax.complex(x, y), gradient, real, imaginary)
    to_spectra = gradient * gains
    return to_spectra.real, -to_spectra.imag, jax.lax.complex(*to_gains)[:, None]


_product.defvjp(lambda *arguments: (_product(*arguments), arguments), _backward)
