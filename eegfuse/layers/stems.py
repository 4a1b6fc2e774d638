"""First layers: a temporal convolution of every electrode, then a spatial one across them."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegfuse.layers._fast.filter_moments import filtered_moments
from eegfuse.layers._fast.lowering import fusion_barrier, map_in_cache, resolve
from eegfuse.layers._fast.spectra import Spectra, Transform, filter_spectra, packed_moments, unpack_affine
from eegfuse.layers._fast.unpooled import Unpooled
from eegfuse.layers.blocks import Offset, elu, norm_elu_average_pool
from eegfuse.layers.convolution import Padding, convolve_batch_last, convolve_before_pooling, pad_widths
from eegfuse.layers.dense import mix
from eegfuse.layers.depthwise import Filters, convolve_each, frames, toeplitz
from eegfuse.layers.normalisation import BatchNorm, Moments
from eegfuse.layers.padded import last_outputs, surplus_in, true_taps
from eegfuse.layers.pooling import average_pool

Signal = Float[Array, "batch channels samples"]

_BLOCK = 32  # samples that one banded matrix filters


def glorot(fan_in: int, fan_out: int) -> nn.initializers.Initializer:
    """Glorot's uniform initialiser for a kernel whose stored shape does not show its fans."""
    limit = (6 / (fan_in + fan_out)) ** 0.5

    def initialise(key: Array, shape: Any, dtype: Any = None, out_sharding: Any = None) -> Array:
        return jax.random.uniform(key, shape, jnp.float32, -limit, limit)

    return initialise


def _filter_electrodes(
    signal: Signal, filters: Filters, padding: Padding
) -> Float[Array, "batch channels time maps"]:
    """The temporal convolution as the papers describe it, which only the plain twins compute."""
    rows = signal.reshape(1, -1, signal.shape[-1]).swapaxes(1, 2)
    filtered = convolve_batch_last(rows, filters[:, None], padding, "plain").T
    return filtered.reshape(*signal.shape[:2], *filtered.shape[1:])


class SplitConv(nn.Module):
    """Schirrmeister's first layer. The two convolutions are one linear map, so they run as one.

    It returns the maps, ready for pooling by `pool`, and each map's bias. The bias has not been added: the
    next batch norm takes it as its `offset`.
    """

    filters: int
    taps: int
    use_bias: bool = False
    lowering: str = "auto"
    pool: int = 1

    @nn.compact
    def __call__(self, signal: Signal) -> tuple[Unpooled, Offset]:
        channels, n = signal.shape[1], self.filters
        temporal = self.param("temporal", glorot(self.taps, self.taps * n), (self.taps, n))
        spatial = self.param("spatial", glorot(channels * n, channels * n), (channels, n, n))
        bias = self.param("bias", nn.initializers.zeros, (n,)) if self.use_bias else jnp.zeros(n)
        if self.lowering == "plain":
            filtered = _filter_electrodes(signal, temporal, "valid") + bias
            return jnp.einsum("bctf,cfg->gtb", filtered, spatial).astype(signal.dtype), 0.0
        kernel = jnp.einsum("kf,cfg->kcg", temporal, spatial)
        batch_last = fusion_barrier(signal).transpose(1, 2, 0)
        maps = convolve_before_pooling(batch_last, kernel, "valid", self.lowering, self.pool)
        return maps, bias @ spatial.sum(0) if self.use_bias else 0.0


class DepthwiseStem(nn.Module):
    """EEGNet's first block: temporal filters, batch norm, spatial filters, batch norm, ELU, pooling.

    The first batch norm is an affine map for each filter, so the electrodes can be mixed first and only the
    mixtures filtered. Stems on one signal that state the same `longest_taps` share its Fourier transform.
    With `electrode_elu` an ELU follows the first batch norm, and every electrode has to be filtered.
    """

    filters: int
    depth: int
    taps: int
    pool: int
    padding: Padding = "same"
    epsilon: float = 1e-3
    lowering: str = "auto"
    longest_taps: int = 0
    electrode_elu: bool = False

    @nn.compact
    def __call__(self, signal: Signal | Spectra, train: bool) -> Float[Array, "maps batch time"]:
        channels, maps, temporal = signal.shape[1], self.filters * self.depth, self._temporal()
        spatial = self.param("spatial", glorot(channels, channels * maps), (channels, maps))
        if isinstance(signal, Spectra):
            return self._from_spectra(signal, temporal, spatial, train)
        fast = self._filter_first if self.electrode_elu else self._mix_first
        block = self._layer_by_layer if self.lowering == "plain" else fast
        return block(signal, temporal, spatial, train)

    @nn.nowrap
    def _temporal(self) -> Filters:
        shape = (self.taps, self.filters)
        return true_taps(self, self.param("temporal", glorot(self.taps, self.taps * self.filters), shape))

    @nn.nowrap
    def _norm(self, name: str, last: Callable[[], Array] | None = None) -> BatchNorm:
        """`last` gives the maps at their last sample, which a padded stem may have to leave out."""
        return BatchNorm(self.epsilon, surplus_in(self, last) if last else None, name=name)

    @nn.nowrap
    def _layer_by_layer(self, signal: Signal, temporal: Filters, spatial: Array, train: bool) -> Array:
        filtered = _filter_electrodes(signal, temporal, self.padding)
        filtered = self._norm("temporal_norm", lambda: filtered[:, :, -1])(filtered, train)
        filtered = nn.elu(filtered) if self.electrode_elu else filtered
        x = jnp.einsum("bctf,cfd->fdbt", filtered, spatial.reshape(len(spatial), self.filters, self.depth))
        x = jax.lax.collapse(x, 0, 2).astype(signal.dtype)
        norm = self._norm("mixed_norm", lambda: x[..., -1].T)
        return norm_elu_average_pool(norm, x, self.pool, 2, train, "plain")

    @nn.nowrap
    def _filter_first(self, signal: Signal, temporal: Filters, spatial: Array, train: bool) -> Array:
        widths, (_, channels, samples) = pad_widths(self.padding, self.taps), signal.shape
        length = samples + sum(widths) - self.taps + 1
        moments = filtered_moments(signal.astype(jnp.float32), temporal, widths) if train else None
        gain, shift = self._norm("temporal_norm").affine(self.filters, moments)
        bands = toeplitz(temporal * gain, 0, _BLOCK, frames(signal, 0, length, _BLOCK, self.taps).shape[-1])
        bands, weights = (
            fusion_barrier(bands.mT),
            fusion_barrier(spatial.T.reshape(self.filters, self.depth, channels)),
        )

        def mixed(trial: Array) -> Array:
            blocks = fusion_barrier(frames(trial, widths[0], length, _BLOCK, self.taps))
            filtered = blocks.reshape(-1, blocks.shape[-1]) @ bands.astype(trial.dtype)
            x = elu(filtered + shift[:, None, None]).reshape(self.filters, channels, -1)
            return (weights @ x).astype(trial.dtype)

        x = jax.lax.collapse(map_in_cache(mixed, signal), 1, 3).swapaxes(0, 1)[..., :length]
        return norm_elu_average_pool(
            self._norm("mixed_norm"), fusion_barrier(x), self.pool, 2, train, self.lowering
        )

    @nn.nowrap
    def _filters_with_norm(
        self, temporal: Filters, spatial: Array, moments: Moments | None, ends: Signal
    ) -> tuple[Float[Array, "taps mixtures"], Float[Array, " mixtures"], BatchNorm]:
        """Each mixture's filter and bias, with the first batch norm in them, and the second batch norm."""
        norm = self._norm("temporal_norm", lambda: last_outputs(ends, temporal))
        gain, shift = norm.affine(self.filters, moments)
        filters = jnp.repeat(temporal * gain, self.depth, axis=1)
        second = self._norm("mixed_norm", lambda: (last_outputs(ends, filters) * spatial).sum(1))
        return filters, jnp.repeat(shift, self.depth) * spatial.sum(0), second

    @nn.nowrap
    def _mix_first(self, signal: Signal, temporal: Filters, spatial: Array, train: bool) -> Array:
        widths, longest = pad_widths(self.padding, self.taps), max(self.taps, self.longest_taps)
        transform = Transform.where_faster(signal.shape[-1], longest, self.pool, self.lowering)
        if transform and train:
            return self._from_spectra(transform(signal), temporal, spatial, train).astype(signal.dtype)
        lowering = "fft" if transform else resolve(self.lowering)
        moments = filtered_moments(signal.astype(jnp.float32), temporal, widths) if train else None
        filters, offset, norm = self._filters_with_norm(temporal, spatial, moments, signal)
        x = convolve_each(mix(spatial, signal.swapaxes(0, 1)), filters, widths, lowering)
        return norm_elu_average_pool(norm, x, self.pool, 2, train, lowering, offset)

    @nn.nowrap
    def _from_spectra(self, spectra: Spectra, temporal: Filters, spatial: Array, train: bool) -> Array:
        widths = pad_widths(self.padding, self.taps)
        length = spectra.shape[-1] + sum(widths) - self.taps + 1
        moments = spectra.moments(temporal, widths) if train else None
        filters, offset, norm = self._filters_with_norm(temporal, spatial, moments, spectra.ends)
        real, imaginary = (
            fusion_barrier(mix(spatial, fusion_barrier(part.swapaxes(0, 1))))
            for part in (spectra.real, spectra.imaginary)
        )
        # The transform's surplus samples are carried along: cutting them off costs more.
        x = filter_spectra(real, imaginary, filters, widths[0])
        moments = packed_moments(x, length) if train else None
        gain, shift = norm.affine(len(x), moments, offset)
        pooled = [average_pool(elu(half), self.pool, 2) for half in unpack_affine(x, gain, shift)]
        return jnp.concatenate(pooled, 2)[..., : length // self.pool]


class MultiKernelStem(DepthwiseStem):
    """A stem with "same" padding whose `filters` are shared out among several lengths, of `taps` at most."""

    kernels: tuple[int, ...] = ()

    @nn.nowrap
    def _temporal(self) -> Filters:
        count, padded = self.filters // len(self.kernels), []
        for number, taps in enumerate(self.kernels, 1):
            filters = self.param(f"temporal{number}", glorot(taps, taps * count), (taps, count))
            before = (self.taps - 1) // 2 - (taps - 1) // 2
            padded.append(jnp.pad(filters, ((before, self.taps - taps - before), (0, 0))))
        return jnp.concatenate(padded, axis=1)
