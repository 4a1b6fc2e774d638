"""What the decoder sees of a trial: its bands' covariances over time, and its slow waves."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegfuse.layers._fast.lowering import platform
from eegfuse.methods.stacked.matrices import logarithm, packed
from eegfuse.models.base import Signal

Band = tuple[float, float]
Gains = Float[Array, " frequencies"] | Float[np.ndarray, " frequencies"]

_SKIRT = 16  # the power response falls as that of a Butterworth filter of order 8
_SHRINKAGE = 0.1  # of the trial's mean variance; a second of signal does not fill a covariance's rank
_MANY_CHANNELS = 32  # from here a CPU's cache holds the matrices of one trial, but not of a batch


def band_gains(band: Band, n_samples: int, sfreq: float) -> Float[np.ndarray, " frequencies"]:
    frequencies = np.fft.rfftfreq(2 * n_samples, 1 / sfreq)
    low, high = (1 / (1 + (frequencies / edge) ** _SKIRT) for edge in band)
    return np.sqrt((1 - low) * high).astype(np.float32)


def band_pass(signal: Signal, gains: Gains) -> Signal:
    """Filters a trial joined to its reversal, so that a drift makes no step at the ends."""
    spectra = jnp.fft.rfft(jnp.concatenate([signal, signal[..., ::-1]], axis=-1))
    return jnp.fft.irfft(spectra * gains)[..., : signal.shape[-1]]


def log_covariances(
    signal: Signal, n_windows: int, unseen: Float[Array, "batch channels channels"] | None = None
) -> Float[Array, "batch windows pairs"]:
    """The matrix logarithm of the covariance in each of `n_windows` tapered, half-overlapping windows.

    `unseen` projects onto directions that are empty for want of an electrode. They get the others' mean.
    """
    _, n_channels, n_samples = signal.shape
    hop = n_samples // n_windows
    starts = np.arange(n_windows) * n_samples // n_windows
    positions = starts[:, None] - hop // 2 + np.arange(2 * hop)
    tapers = np.hanning(2 * hop + 2)[1:-1] * ((positions >= 0) & (positions < n_samples))
    tapers = (tapers / np.linalg.norm(tapers, axis=1, keepdims=True)).astype(np.float32)
    padded = jnp.pad(signal, ((0, 0), (0, 0), (hop // 2, hop)))
    windows = jnp.stack([padded[..., start : start + 2 * hop] for start in starts], 1) * tapers[:, None]
    variance = jnp.mean(signal**2, axis=(1, 2))[:, None, None, None]
    least = _SHRINKAGE * variance + 1e-12
    spread = n_channels * (1 + n_samples * float(tapers.max()) ** 2 / _SHRINKAGE)
    covariances, logs = windows @ windows.mT + least * jnp.eye(n_channels), partial(logarithm, spread=spread)
    one_by_one = platform() == "cpu" and n_channels >= _MANY_CHANNELS
    features = packed(jax.lax.map(logs, covariances) if one_by_one else logs(covariances))
    if unseen is None:
        return features
    diagonal, empty = packed(jnp.eye(n_channels)), packed(unseen)[:, None]
    above_least = features @ diagonal - n_channels * jnp.log(least[..., 0, 0])
    return features + empty * (above_least / (n_channels - empty @ diagonal))[..., None]


def slow_waves(signal: Signal, step: int) -> Float[Array, "batch channels steps"]:
    """Means of `step` samples, about the trial's own mean."""
    n_trials, n_channels, n_samples = signal.shape
    waves = signal[..., : n_samples // step * step].reshape(n_trials, n_channels, -1, step).mean(axis=3)
    return waves - waves.mean(axis=2, keepdims=True)


def sums_and_differences(partners: tuple[int, ...]) -> Float[np.ndarray, "channels channels"]:
    """Replaces each pair of electrodes by their sum and difference. The matrix is its own inverse.

    Blinks cancel in the differences, so limiting the amplitude there does not cost the rest of the trial.
    """
    own = np.arange(len(partners))
    matrix = np.eye(len(own))[list(partners)] + np.diag(np.sign(own - partners))
    return (matrix / np.linalg.norm(matrix, axis=1, keepdims=True)).astype(np.float32)
