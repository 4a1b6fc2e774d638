"""Arrays and MNE Epochs as trials."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from eegfuse.data.channels import select_channels, standard_name
from eegfuse.data.notes import listing
from eegfuse.data.trials import Trials
from eegfuse.decoding.shapes import as_trial_array, from_one_hot, one_for_each_trial
from eegfuse.errors import InputError
from eegfuse.signal.buffers import Signals, empty_signals
from eegfuse.signal.cleaning import after_first, clean
from eegfuse.signal.cleaning_notes import CleaningNotes
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.signal.traits import Traits, empty_traits

LARGEST_IN_VOLTS = 1e-3  # of a typical standard deviation; no EEG in microvolts is this small


class Form(NamedTuple):
    """What the axes of an array of trials mean."""

    channels: tuple[str, ...]
    sfreq: float
    tmin: float  # the time of the first sample, in seconds from the cue
    n_samples: int

    @property
    def after_cue(self) -> tuple[float, float]:
        """The window from the cue, if the trials hold it, to their end."""
        # MNE counts both ends, so 0 to 4 s is one sample more than a round number.
        surplus = self.n_samples % max(1, round(self.sfreq / 2)) == 1
        end = self.tmin + (self.n_samples - surplus) / self.sfreq
        return (max(0.0, self.tmin) if end > 0 else self.tmin, end)


@dataclass(frozen=True, eq=False)
class Microvolts:
    """The EEG in a user's array. It is converted a trial at a time, and the array stays as it is."""

    array: np.ndarray
    rows: list[int]  # the array's EEG channels
    factor: float = 1.0
    bad_channels: tuple[str, ...] = ()  # as Epochs mark them

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, trial: int) -> Float[np.ndarray, "channels samples"]:
        return np.multiply(self.array[trial][self.rows], self.factor, dtype=np.float64)

    def __iter__(self) -> Iterator[Float[np.ndarray, "channels samples"]]:
        return (self[trial] for trial in range(len(self)))

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self), len(self.rows), self.array.shape[2]


def is_epochs(data: Any) -> bool:
    """Whether it is an `mne.Epochs`, told without importing MNE."""
    return hasattr(data, "event_id") and hasattr(data, "get_data")


def unpack(
    data: Any, sfreq: float | None, channels: Sequence[str] | None, tmin: float = 0.0, labels: Any = None
) -> tuple[Microvolts, Form]:
    """The trials in microvolts, and their form. Epochs state their own, so the other arguments go unused.

    The `labels` only improve the advice for an array whose axes are in another order.
    """
    if is_epochs(data):
        eeg = [index for index, kind in enumerate(data.get_channel_types()) if kind == "eeg"]
        if not eeg:
            raise InputError("These Epochs have no channel of the type eeg. Use set_channel_types.")
        channels, sfreq, tmin = [data.ch_names[index] for index in eeg], data.info["sfreq"], data.tmin
        marked = tuple(standard_name(name) for name in channels if name in data.info["bads"])
        whole = as_trial_array(data.get_data(copy=False, verbose="error"), data.ch_names)
        signal = Microvolts(whole, eeg, bad_channels=marked)
    else:
        whole = as_trial_array(data, channels, labels)
        signal = Microvolts(whole, list(range(whole.shape[1])))
    if broken := [str(number) for number, trial in enumerate(signal) if not np.isfinite(trial).all()]:
        raise InputError(f"Trial {listing(broken)} holds NaN or infinity. Leave such trials out.")
    if sfreq is None or not 0 < sfreq < np.inf:
        raise InputError(f"An array needs its sampling rate in Hz, as in sfreq=250; got {sfreq}.")
    numbered = [f"Channel {number + 1}" for number in range(signal.shape[1])]
    names = tuple(standard_name(str(name)) for name in (numbered if channels is None else channels))
    if len(set(names)) < len(names):
        raise InputError(f"The channels need different names, got {listing(names)}.")
    spreads = np.array([signal[row].std(axis=1) for row in range(0, len(signal), max(1, len(signal) // 16))])
    if spreads.any() and np.median(spreads[spreads > 0]) < LARGEST_IN_VOLTS:
        signal = replace(signal, factor=1e6)
    return signal, Form(names, float(sfreq), float(tmin), signal.shape[2])


def labels_of(data: Any, labels: Any) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels, and each trial's position among them. Epochs have their events' names."""
    if labels is None and is_epochs(data):
        names = {code: name for name, code in data.event_id.items()}
        labels = [names[code] for code in data.events[:, 2]]
    if labels is None:
        raise InputError("An array of trials needs labels, one for each trial.")
    labels = one_for_each_trial(from_one_hot(labels, len(data)), len(data), "labels")
    if labels.dtype.kind == "f" and (labels != labels.round()).any():
        raise InputError("The labels must name classes, but some are fractions or NaN.")
    classes, ids = np.unique(labels, return_inverse=True)
    if len(classes) < 2:
        raise InputError(f"Training needs at least two classes, but every label is {classes[0]}.")
    return classes, ids


def match_channels(available: Sequence[str], needed: Sequence[str]) -> list[int]:
    """Where a decoder's channels lie among a recording's."""

    def is_missing(name: str) -> bool:
        try:
            return not select_channels(available, [name])
        except InputError:
            return True

    if missing := [name for name in needed if is_missing(name)]:
        raise InputError(
            f"The decoder needs channel {listing(missing, 64)}, but the signal has only "
            f"{listing(available, 64)}. If those are other names for its electrodes, give --channel_names."
        )
    return select_channels(available, needed)


def preprocessed(signal: Microvolts, form: Form, preprocessing: Preprocessing) -> Signals:
    """The window of each trial, cleaned as those of one recording."""
    return cleaned(signal, form, preprocessing)[0]


class Cleaned(NamedTuple):
    windows: Signals
    notes: CleaningNotes
    traits: Traits | None  # None if nothing was measured


def cleaned(
    signal: Microvolts, form: Form, preprocessing: Preprocessing, owners: Sequence[np.ndarray] = ()
) -> Cleaned:
    """The window of each trial, and what cleaning found. `owners` are each one's subject, session and run."""
    windows, notes = _filtered(signal, form, preprocessing), CleaningNotes(preprocessing)
    channels = match_channels(form.channels, preprocessing.channels)
    first = max(0, round((preprocessing.window[0] - form.tmin) * form.sfreq))
    span = slice(first, first + max(2, round(preprocessing.n_samples * form.sfreq / preprocessing.sfreq)))
    if preprocessing.cleaning > 1:
        span = slice(first, first + preprocessing.unfiltered_span(0, form.sfreq).stop)
    recordings: dict[tuple[str, ...], list[int]] = {}
    for row in range(len(signal)):
        recordings.setdefault(tuple(column[row] for column in owners), []).append(row)
    traits, by_subject = empty_traits(*windows.shape[:2]), dict[tuple[str, ...], Preprocessing]()
    for owner, rows in recordings.items():
        raw, how = (signal[row][channels, span] for row in rows), by_subject.get(owner[:1], preprocessing)
        verdict = clean(windows, rows, raw, form.sfreq, signal.bad_channels, how)
        by_subject[owner[:1]] = after_first(how, verdict)
        place = "subject {}, session {}, run {}".format(*owner) if len(recordings) > 1 else "this array"
        notes.add(place, verdict, how.channels, {row: f"trial {row}" for row in rows}, signal.bad_channels)
        if verdict:
            traits[rows] = verdict.traits
    return Cleaned(windows, notes, traits if verdict else None)


def as_trials(
    signal: Microvolts,
    form: Form,
    wanted: Preprocessing,
    labels: np.ndarray,
    classes: tuple[str, ...],
    owners: Sequence[np.ndarray],
) -> Trials:
    """Trials to train on, numbered by position. `owners` are each one's subject, session and run."""
    channels = tuple(form.channels[row] for row in select_channels(form.channels, wanted.channels))
    settled = replace(wanted, channels=channels, sfreq=wanted.rate_for(form.sfreq))
    windows, notes, traits = cleaned(signal, form, settled, owners)
    resampled = f"Trials at {form.sfreq:g} Hz were resampled to {settled.sfreq:g} Hz."
    subjects, sessions, runs = owners
    said = (
        *notes.for_training(labels, subjects, classes),
        *(f"{resampled} {advice}" for advice in wanted.on_keeping(form.sfreq)),
    )
    return Trials(
        windows, labels, subjects, sessions, runs, np.arange(len(labels)), np.zeros(len(labels), bool),
        settled.sfreq, channels, classes, said, repaired=notes.repaired,
        traits=np.zeros(0) if traits is None else traits,
    )  # fmt: skip


def _filtered(signal: Microvolts, form: Form, preprocessing: Preprocessing) -> Signals:
    """Each trial is filtered as a stretch of its own."""
    rows = match_channels(form.channels, preprocessing.channels)
    (start, stop), length = preprocessing.window, preprocessing.n_samples
    end, slack = form.tmin + form.n_samples / form.sfreq, 0.5 / form.sfreq
    if start < form.tmin - slack or stop > end + slack or length < 2:
        raise InputError(
            f"The window is {start:g} to {stop:g} s from the cue, but the trials span {form.tmin:g} to "
            f"{end:g} s. Check their sfreq and tmin."
        )
    first = max(0, round((start - form.tmin) * preprocessing.sfreq))
    windows = empty_signals((len(signal), len(rows), length))
    for window, trial in zip(windows, signal, strict=True):
        # Rounding to the new rate can leave the window one sample past the end.
        window[:] = preprocessing.apply(trial[rows], form.sfreq).take(
            range(first, first + length), 1, mode="clip"
        )
    return windows
