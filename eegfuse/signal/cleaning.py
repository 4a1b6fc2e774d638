"""Cleaning the trials of one recording, without labels: bad electrodes, and outlying trials.

`Preprocessing.cleaning` is 1 in what release 0.3 stored. There the trials around a trial decide its faults,
and the louder an outlier was, the quieter it comes out.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from eegfuse.data.channels import standard_name
from eegfuse.signal import quality
from eegfuse.signal.buffers import Signals
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.signal.quality import ByElectrode, Fault, Faults, Measures, Window
from eegfuse.signal.traits import Traits, traits_of

FEWEST_TO_COMPARE = 5  # trials
OUTLYING_POWER = 25.0  # times an electrode's power in the median trial
_GROWTH = 0.25  # of the limit, which an outlier's amplitude gains each time that it is e times as large
# An electrode comes and goes if it is noisy in so many stretches and such a share of the trials, and then so
# many times as large as otherwise.
_FEWEST_STRETCHES, _LEAST_SHARE, _LEAST_CONTRAST = 3, 0.1, 2.0


class Verdict(NamedTuple):
    """What is wrong with each electrode in each trial of a recording."""

    lasting: Faults
    sudden: Faults  # in that trial, but not in those around it
    loudness: ByElectrode  # times its amplitude in the median trial; 0 where the fault lasts
    traits: Traits

    @property
    def spoilt(self) -> Bool[np.ndarray, " trials"]:
        return (self.sudden > 0).any(axis=1) | (self.loudness**2 > OUTLYING_POWER).any(axis=1)

    def cause(self, trial: int, channels: Sequence[str]) -> str:
        """Why a trial is spoilt, in a few words."""
        loudest, faulty = self.loudness[trial].argmax(), np.flatnonzero(self.sudden[trial])
        if self.loudness[trial, loudest] ** 2 > OUTLYING_POWER:
            return f"{channels[loudest]} is {self.loudness[trial, loudest]:,.0f} times as large as usual"
        names = f"{len(faulty)} electrodes are" if len(faulty) > 1 else f"{channels[faulty[0]]} is"
        return f"{names} {Fault(int(self.sudden[trial, faulty[0]])).word}"

    def bad_electrodes(self, channels: Sequence[str]) -> dict[str, tuple[Fault, int]]:
        """For each electrode with a lasting fault: its commonest fault, and in how many trials it has one."""
        return {
            name: (Fault(int(np.bincount(faults)[1:].argmax()) + 1), int(np.count_nonzero(faults)))
            for name, faults in zip(channels, self.lasting.T, strict=True)
            if faults.any()
        }


def judge(raw: Iterable[Window], sfreq: float, marked: Sequence[bool], past_only: bool = False) -> Verdict:
    """Judges a recording's unfiltered windows together. `marked` says which electrodes its file calls bad."""
    measures = quality.measured(raw, sfreq)
    lasting = np.where(marked, Fault.MARKED, quality.lasting_faults(measures.signs, past_only))
    return _verdict(measures, sfreq, lasting, quality.sudden_faults(measures.signs) * (lasting == 0))


def _judged_one_by_one(
    raw: Iterable[Window], sfreq: float, marked: Sequence[bool], preprocessing: Preprocessing
) -> Verdict:
    """Each window has the faults that it shows itself. The others only tell whether to call them lasting."""
    measures = quality.measured(raw, sfreq)
    if preprocessing.loud_channels is None:
        loud = _coming_and_going(measures) & preprocessing.repair
    else:
        loud = np.isin(preprocessing.channels, preprocessing.loud_channels)
    signs = quality.without_noise_of(measures.signs, loud)
    faults = np.where(marked, Fault.MARKED, quality.faults_alone(signs))
    is_few = len(signs) < quality.FEWEST_NEIGHBOURS
    lasts = np.logical_or(
        marked, quality.sudden_faults(signs) if is_few else quality.lasting_faults(signs, False)
    )
    verdict = _verdict(measures, sfreq, faults * lasts, faults * ~lasts)
    verdict.traits["loud"] = loud
    return verdict


def _verdict(measures: Measures, sfreq: float, lasting: Faults, sudden: Faults) -> Verdict:
    loudness = np.sqrt(_relative_power(measures.power, _usual_power(measures.power)))
    return Verdict(lasting, sudden, loudness * (lasting == 0), traits_of(measures, sfreq))


def _coming_and_going(measures: Measures) -> Bool[np.ndarray, " channels"]:
    """The electrodes that are noisy again and again, but not in between. A clench may be a class."""
    noisy = quality.faults_alone(measures.signs) == Fault.NOISY
    n_stretches = (noisy & np.diff(noisy, axis=0, prepend=False)).sum(axis=0)
    found = (n_stretches >= _FEWEST_STRETCHES) & (noisy.mean(axis=0) >= _LEAST_SHARE)
    for column in np.flatnonzero(found):
        sizes, is_noisy = measures.sizes[:, column], noisy[:, column]
        found[column] = np.median(sizes[is_noisy]) > _LEAST_CONTRAST * np.quantile(sizes[~is_noisy], 0.25)
    return found


def clean(
    signal: Signals,
    rows: Sequence[int],
    raw: Iterable[Window],
    sfreq: float,
    marked: Collection[str],
    preprocessing: Preprocessing,
) -> Verdict | None:
    """Cleans one recording's trials in place, as far as `preprocessing` asks for it.

    Args:
        signal: processed trials.
        rows: those of the recording, in order.
        raw: the same windows before any filter.
        sfreq: the rate of `raw`.
        marked: the electrodes that the recording calls bad.
        preprocessing: with the channels of `signal`.

    Returns:
        What was found, or None if nothing was looked for.
    """
    is_current = preprocessing.cleaning > 1
    if not (len(rows) and (is_current or preprocessing.repair or preprocessing.robust)):
        return None
    marked = set(map(standard_name, marked))
    is_marked = [standard_name(name) in marked for name in preprocessing.channels]
    if is_current:
        verdict = _judged_one_by_one(raw, sfreq, is_marked, preprocessing)
    else:
        verdict = judge(raw, sfreq, is_marked, preprocessing.causal)
    if preprocessing.repair:
        bad = verdict.lasting + verdict.sudden > 0
        for trial in np.flatnonzero(bad.any(axis=1)).tolist():
            signal[rows[trial]] = mended(signal[rows[trial]], bad[trial], preprocessing)
        verdict.traits["sizes"][bad] = np.nan
    verdict.traits["usual_powers"] = limit_outliers(signal, rows, preprocessing)
    if not (preprocessing.repair or preprocessing.robust):  # it was only measured
        return Verdict(0 * verdict.lasting, 0 * verdict.sudden, 0 * verdict.loudness, verdict.traits)
    return verdict


def after_first(preprocessing: Preprocessing, verdict: Verdict | None) -> Preprocessing:
    """For a person's later recordings. Only what came and went in the first is kept when loud."""
    if verdict is None or preprocessing.loud_channels is not None:
        return preprocessing
    loud = compress(preprocessing.channels, verdict.traits["loud"][0])
    return replace(preprocessing, loud_channels=tuple(loud))


def mended(window: Window, bad: Bool[np.ndarray, " channels"], preprocessing: Preprocessing) -> Window:
    """The window with its bad electrodes interpolated, or zeroed for a model that can do without them."""
    if preprocessing.leave_out and not bad.all():
        return np.where(bad[:, None], 0, window)
    return repaired(window, preprocessing.channels, bad)


def repaired(window: Window, channels: tuple[str, ...], bad: Bool[np.ndarray, " channels"]) -> Window:
    """The window with its bad electrodes interpolated from the good ones; unchanged if none is good."""
    if bad.all() or not bad.any():
        return window
    result = window.copy()
    result[bad] = _interpolation(channels, tuple(bad.tolist())) @ window[~bad]
    return result


def limit_outliers(
    signal: Signals, rows: Sequence[int], preprocessing: Preprocessing
) -> Float[np.ndarray, " channels"]:
    """Turns down an electrode that is far too loud in a trial, and returns the usual powers that it went by.

    One such trial would otherwise decide a batch norm, or a step of the optimiser.
    """
    if not (preprocessing.robust and preprocessing.limit_trials):
        return np.zeros(signal.shape[1])
    powers = np.array([_variances(signal[row]) for row in rows])
    usual = (
        _usual_power(powers) if preprocessing.usual_powers is None else np.array(preprocessing.usual_powers)
    )
    relative = _relative_power(powers, usual)
    for trial, channel in zip(*np.nonzero(relative > OUTLYING_POWER), strict=True):
        excess = relative[trial, channel]
        if preprocessing.cleaning > 1:
            signal[rows[trial], channel] *= limiting_gain(excess / OUTLYING_POWER)
        else:
            signal[rows[trial], channel] *= np.sqrt(max(OUTLYING_POWER**2 / excess, 1) / excess)
    return usual


def limiting_gain(excess: float) -> float:
    """For signal with `excess` times the power allowed. What was louder stays so, as it may be a class."""
    return (1 + _GROWTH * np.log(excess) / 2) / np.sqrt(excess)


@lru_cache(maxsize=1)
def known_positions() -> dict[str, np.ndarray]:
    """The electrodes of the 10-05 system on a sphere about the origin, in metres."""
    from mne.channels import get_builtin_montages, make_standard_montage

    name = next(name for name in ("spherical_1005", "standard_1005") if name in get_builtin_montages())
    known = make_standard_montage(name).get_positions()["ch_pos"]
    known |= {old: known[new] for old, new in {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}.items()}
    centre = np.mean([known[rim] for rim in ("Fpz", "Oz", "T7", "T8")], axis=0)
    return {name: 0.095 * (at - centre) / np.linalg.norm(at - centre) for name, at in known.items()}


def has_position(channel: str) -> bool:
    return standard_name(channel) in known_positions()


def _variances(window: Window) -> Float[np.ndarray, " channels"]:
    centred = window - window.mean(axis=1, keepdims=True)
    return np.einsum("cs,cs->c", centred, centred) / window.shape[1]


def _usual_power(power: ByElectrode) -> Float[np.ndarray, " channels"]:
    """Each electrode's median over the trials; 0 if there are too few trials."""
    return np.median(power, axis=0) * (len(power) >= FEWEST_TO_COMPARE)


def _relative_power(power: ByElectrode, usual: Float[np.ndarray, " channels"]) -> ByElectrode:
    return power / np.where(usual > 0, usual, np.inf)


@lru_cache(maxsize=256)
def _interpolation(channels: tuple[str, ...], is_bad: tuple[bool, ...]) -> Float[np.ndarray, "bad good"]:
    """MNE's spherical splines, where the good electrodes lie close enough around a bad one.

    On a sparse cap or at its rim a spline overshoots, and a mean by nearness is closer to the truth.
    An electrode without a position gets the plain mean. That keeps what all electrodes share, which a spatial
    filter expects to cancel. Silence would not.
    """
    bad, placed = np.array(is_bad), np.array([has_position(name) for name in channels])
    matrix = np.tile(~bad / np.count_nonzero(~bad), (len(channels), 1))
    if (placed & bad).any() and np.count_nonzero(placed & ~bad) > 1:
        rows = np.flatnonzero(placed)
        places = np.array([known_positions()[standard_name(channels[row])] for row in rows])
        splines = _splines(places, bad[rows])
        nearness = ~bad[rows] / (np.square(places[:, None] - places).sum(axis=2) + 1e-6)
        amplifies = np.square(splines).sum(axis=1, keepdims=True) > 1
        matrix[rows] = 0
        matrix[np.ix_(rows, rows)] = np.where(
            amplifies, nearness / nearness.sum(axis=1, keepdims=True), splines
        )
    return matrix[bad][:, ~bad].astype(np.float32)


def _splines(
    places: Float[np.ndarray, "channels 3"], bad: np.ndarray
) -> Float[np.ndarray, "channels channels"]:
    """The matrix that MNE's interpolation applies, found by giving it an impulse on each electrode."""
    import mne

    names = [str(row) for row in range(len(places))]
    with mne.use_log_level("error"):
        impulses = mne.io.RawArray(np.eye(len(names)), mne.create_info(names, 1.0, "eeg"))
        impulses.set_montage(
            mne.channels.make_dig_montage(dict(zip(names, places, strict=True)), coord_frame="head")
        )
        impulses.info["bads"] = list(compress(names, bad))
        return impulses.interpolate_bads(origin=(0.0, 0.0, 0.0)).get_data()
