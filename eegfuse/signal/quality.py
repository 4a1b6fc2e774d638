"""Finding flat, railed and noisy electrodes in unfiltered windows, without labels.

An electrode is judged against the others at the same time, so the rules hold for any amplifier and unit. A
noisy one is loud over most of the spectrum and unlike every other: a rhythm is narrow, and a blink is shared.
"""

from collections.abc import Iterable, Sequence
from enum import IntEnum
from functools import lru_cache
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from eegfuse.cores import usable_cores
from eegfuse.signal.threads import on_all_cores

Window = Float[np.ndarray, "channels samples"]
ByElectrode = Float[np.ndarray, "trials channels"]
# The evidence in each window that an electrode is flat, railed and noisy. 1 is a fault if it lasts.
Signs = Float[np.ndarray, "trials 3 channels"]
Faults = Int[np.ndarray, "trials channels"]
Spectra = Float[np.ndarray, "trials bins"]

BINS_IN_AN_OCTAVE = 4
BIN_EDGES = 2 * 2 ** (np.arange(6 * BINS_IN_AN_OCTAVE + 1) / BINS_IN_AN_OCTAVE)  # Hz, of a rough spectrum

NEIGHBOURS = 9  # the windows whose median says whether a sign lasts
FEWEST_NEIGHBOURS = 3
_SUDDEN = 2.4  # evidence this strong is a fault in a single window

_FEW_ELECTRODES = 3  # two others are a poor measure of what is usual, and a poor source to interpolate from

_BAND_EDGES = (1.0, 7.0, 12.0, 18.0, 26.0, 40.0, np.inf)  # Hz: slow waves, four bands of rhythms, and hum
_QUIET = 0.08  # of the median electrode's amplitude
_SILENT, _AUDIBLE = 0.2, 2.0  # microvolts; they tell which side is dead where most electrodes are
_AT_THE_RAIL = 0.1  # the share of samples that stay at the window's highest or lowest value
# How many times the median electrode's amplitude is noisy: for an uncorrelated electrode among correlated
# ones, for an uncorrelated one among uncorrelated ones, and for any electrode.
_LOUD_RHYTHMS = (2.5, 5.0, 10.0)
_LOUD_SLOW_WAVES = 6.0
_LOUD_HUM = 15.0
# The correlation with the most similar electrode. A muscle reaches several, and so often passes 0.45.
_UNLIKE, _ALIKE = 0.45, 0.3
_VALUES_AT_ONCE = 2**18


class Fault(IntEnum):
    NONE = 0
    FLAT = 1
    RAILED = 2
    NOISY = 3
    MARKED = 4

    @property
    def word(self) -> str:
        return "marked as bad" if self is Fault.MARKED else self.name.lower()


class Measures(NamedTuple):
    signs: Signs
    power: ByElectrode  # about the window's trend
    sizes: ByElectrode  # the amplitude at 7-40 Hz, in microvolts
    spectra: Spectra  # the median electrode's power a hertz, between `BIN_EDGES`; NaN beyond the rate's reach


def measured(windows: Iterable[Window], sfreq: float) -> Measures:
    """The windows are equal in length, and are read a few at a time."""
    parts, windows = list[Measures](), iter(windows)
    batches = ([first, *islice(windows, _VALUES_AT_ONCE // first.size)] for first in windows)
    while some := list(islice(batches, 2 * usable_cores())):
        parts += on_all_cores(lambda batch: _measure_batch(np.stack(batch), sfreq), some)
    return Measures(*map(np.concatenate, zip(*parts, strict=True)))


def lasting_faults(signs: Signs, past_only: bool) -> Faults:
    """For each window of a recording, in order, the faults that most of the windows around it show.

    With `past_only` those are the windows up to it, however few.
    """
    n_trials = len(signs)
    faults = np.zeros((n_trials, signs.shape[2]), int)
    if signs.max() < 1 or (n_trials < FEWEST_NEIGHBOURS and not past_only):
        return faults
    for trial in range(n_trials):
        end = trial + 1 if past_only else min(n_trials, max(NEIGHBOURS, trial + 1 + NEIGHBOURS // 2))
        faults[trial] = lasting_fault(signs[max(0, end - NEIGHBOURS) : end])
    if not past_only:  # an electrode near the limit must not come and go
        for column in np.flatnonzero((faults > 0).mean(axis=0) > 0.5):
            if np.quantile(signs[..., column].max(axis=1), 0.1) > 0.5:
                faults[:, column] = np.bincount(faults[:, column])[1:].argmax() + 1
    return faults


def lasting_fault(signs: Sequence[np.ndarray] | Signs) -> Int[np.ndarray, " channels"]:
    """Each electrode's fault in most of these windows."""
    return _first_fault(np.median(signs, axis=0) >= 1)


def sudden_faults(signs: Signs) -> Faults:
    """The faults that are clear from a single window."""
    return _first_fault(signs >= _SUDDEN)


def faults_alone(signs: Signs) -> Faults:
    """The faults that each window shows, however faintly. Among a few electrodes, noise must be clear."""
    least = np.array([1, 1, _SUDDEN if signs.shape[-1] <= _FEW_ELECTRODES else 1])
    return _first_fault(signs >= least[:, None])


def without_noise_of(signs: Signs, loud: Bool[np.ndarray, " channels"]) -> Signs:
    """With no sign that these electrodes are noisy."""
    return signs * ~np.outer(np.arange(3) == Fault.NOISY - 1, loud)


def _first_fault(holds: Bool[np.ndarray, "*trials 3 channels"]) -> np.ndarray:
    return np.where(holds.any(axis=-2), holds.argmax(axis=-2) + 1, 0)


@np.errstate(over="ignore", invalid="ignore")  # a lane that such values spoil is reported as failed
def _measure_batch(windows: Float[np.ndarray, "trials channels samples"], sfreq: float) -> Measures:
    from scipy import fft  # on use, so that a run whose trials are cached starts without it

    n_samples = windows.shape[2]
    highest, lowest = windows.max(axis=2, keepdims=True), windows.min(axis=2, keepdims=True)
    constant = (highest == lowest)[..., 0]
    repeats = windows[..., 1:] == windows[..., :-1]
    railed = np.zeros(constant.shape)
    if np.count_nonzero(repeats) >= _AT_THE_RAIL * n_samples:
        railed = (repeats & ((windows == highest) | (windows == lowest))[..., 1:]).mean(axis=2)

    waves = np.subtract(windows, windows.mean(axis=2, keepdims=True)).astype(np.float32, copy=False)
    ramp = np.linspace(-1, 1, n_samples, dtype=np.float32)
    waves -= (waves @ (ramp / (ramp @ ramp)))[..., None] * ramp
    power = np.where(constant, 0, np.einsum("tcs,tcs->tc", waves, waves) / n_samples)
    taper = np.sin(np.pi / 2 * np.minimum(1, 5 * (1 - np.abs(ramp)))) ** 2
    waves *= taper
    spectra = fft.rfft(waves, overwrite_x=True)
    edges = np.searchsorted(fft.rfftfreq(n_samples, 1 / sfreq), _BAND_EDGES)
    parts = [spectra[..., low:high].view(np.float32) for low, high in pairwise(edges)]
    bands = np.array([np.einsum("tcf,tcf->tc", part, part) for part in parts], np.float64)

    dead = constant | ((power < _SILENT**2) & (power.max(axis=1, keepdims=True) > _AUDIBLE**2))
    usual, rhythms = _median_of_working(bands, dead), bands[1:-1].sum(axis=0)
    usual_rhythms = _median_of_working(rhythms, dead)
    # One of two electrodes cannot be told from the other.
    comparable = ((~dead).sum(axis=1, keepdims=True) > 2) & (usual_rhythms > 0) & ~dead
    quiet = comparable * _QUIET * np.sqrt(usual_rhythms / (rhythms + 1e-30))
    loud = np.sqrt(bands / (np.maximum(usual, 1e-4 * usual_rhythms) + 1e-30))
    broad = np.sort(loud[1:-1], axis=0)[1]  # in three of the four bands
    slow, hum = (np.sqrt(bands[at] / (np.maximum(usual[at], usual_rhythms) + 1e-30)) for at in (0, -1))

    noisy = np.maximum(broad / _LOUD_RHYTHMS[2], hum / _LOUD_HUM)
    for amplitude, limits, band in (
        (broad, _LOUD_RHYTHMS[:2], slice(edges[1], edges[-2])),
        (slow, (_LOUD_SLOW_WAVES, np.inf), slice(*edges[:2])),
    ):
        for trial in np.flatnonzero((amplitude > 0.7 * limits[0]).any(axis=1) & comparable.any(axis=1)):
            likeness = _highest_correlation(spectra[trial, :, band])
            others = likeness[~dead[trial] & (amplitude[trial] < 0.7 * limits[0])]
            limit = limits[0] if len(others) and np.median(others) > _ALIKE else limits[1]
            noisy[trial] = np.maximum(noisy[trial], (likeness < _UNLIKE) * amplitude[trial] / limit)
    signs = [np.where(dead, _SUDDEN, quiet), railed / _AT_THE_RAIL, comparable * noisy]
    to_power = 2 / (n_samples * (taper @ taper) + 1e-30)
    densities = np.square(spectra.view(np.float32)) @ _binning(n_samples, sfreq) * to_power
    rough = _median_of_working(densities.transpose(2, 0, 1), dead)[..., 0].T
    return Measures(np.stack(signs, axis=1), power, np.sqrt(rhythms * to_power) * ~constant, rough)


@lru_cache(maxsize=8)
def _binning(n_samples: int, sfreq: float) -> Float[np.ndarray, "parts bins"]:
    """From the squared real and imaginary parts of a spectrum to each bin's mean over a hertz."""
    spacing = sfreq / n_samples
    frequencies = spacing * np.arange(n_samples // 2 + 1).repeat(2)[:, None]
    overlaps = np.diff(np.clip(BIN_EDGES, frequencies - spacing / 2, frequencies + spacing / 2))
    weights = overlaps / spacing / np.diff(BIN_EDGES)
    return np.where(BIN_EDGES[1:] <= sfreq / 2, weights, np.nan).astype(np.float32)


def _median_of_working(values: Float[np.ndarray, "*bands trials channels"], dead: np.ndarray) -> np.ndarray:
    ordered = np.sort(np.where(dead, 0, values), axis=-1)
    middle = np.minimum(dead.sum(axis=1) + np.maximum((~dead).sum(axis=1) - 1, 0) // 2, dead.shape[1] - 1)
    return ordered[..., np.arange(len(dead)), middle][..., None]


def _highest_correlation(
    spectra: Complex[np.ndarray, "channels frequencies"],
) -> Float[np.ndarray, " channels"]:
    """Each electrode's correlation with the one that is most like it."""
    rows = spectra.view(np.float32).astype(np.float64)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-30
    return (np.abs(rows @ rows.T) * (1 - np.eye(len(rows)))).max(axis=1)
