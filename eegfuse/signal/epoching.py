"""From continuous recordings to trials."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from eegfuse.data.channels import select_channels
from eegfuse.data.recording import Corpus, Recording
from eegfuse.data.trials import Trials
from eegfuse.errors import InputError
from eegfuse.signal.preprocessing import Preprocessing

Window = Float[np.ndarray, "channels samples"]


def unbroken_stretches(signal: Window) -> Iterator[tuple[int, int]]:
    """Start and stop of each stretch in which every channel has a value."""
    present = np.isfinite(signal).all(axis=0)
    edges = np.flatnonzero(np.diff(present, prepend=False, append=False)).tolist()
    return zip(edges[::2], edges[1::2], strict=True)


def cut_windows(
    recording: Recording, cues: Sequence[int], preprocessing: Preprocessing
) -> list[Window | None]:
    """The processed window at each cue, or None where it touches a gap or runs off the recording."""
    signal = recording.signal[select_channels(recording.channels, preprocessing.channels)]
    windows: list[Window | None] = [None] * len(cues)
    length = preprocessing.n_samples
    middles = np.asarray(cues) + np.mean(preprocessing.window) * recording.sfreq
    for start, stop in unbroken_stretches(signal):
        inside = np.flatnonzero((start <= middles) & (middles < stop))
        if len(inside) == 0:
            continue
        processed = preprocessing.apply(signal[:, start:stop], recording.sfreq)
        for position in inside.tolist():
            first = preprocessing.first_sample(cues[position] - start, recording.sfreq)
            if 0 <= first <= processed.shape[1] - length:
                windows[position] = processed[:, first : first + length].copy()
    return windows


def cut_trials(corpus: Corpus, preprocessing: Preprocessing) -> Trials:
    """All trials of a corpus. The first recording settles the channels and, if it is open, the rate."""
    windows: list[Window] = []
    rows: list[tuple[int, str, str, str, int, bool]] = []
    notes = list(corpus.notes)
    cues_seen: Counter[str] = Counter()
    for recording in corpus.read():
        if not rows:
            preprocessing = _settled(preprocessing, recording)
        place = f"Subject {recording.subject}, session {recording.session}, run {recording.run}"
        events = [event for event in recording.events if event.name in corpus.classes]
        try:
            cut = cut_windows(recording, [event.sample for event in events], preprocessing)
        except InputError as error:
            raise InputError(f"{place}: {error}") from error
        for event, window in zip(events, cut, strict=True):
            if window is not None:
                windows.append(window)
                origin = (recording.subject, recording.session, recording.run, cues_seen[recording.subject])
                rows.append((corpus.classes.index(event.name), *origin, event.flagged))
            cues_seen[recording.subject] += 1
        notes += _notes_on(recording, place, cut, preprocessing)
        del recording  # or two would be in memory while the next one loads
    if not windows:
        start, stop = preprocessing.window
        raise InputError(
            f"None of the {cues_seen.total()} cues has unbroken signal from {start:g} to {stop:g} s. "
            "Check --classes, or choose another --window."
        )
    labels, subjects, sessions, runs, numbers, flagged = map(np.array, zip(*rows, strict=True))
    return Trials(
        _stack_and_release(windows), labels, subjects, sessions, runs, numbers, flagged,
        preprocessing.sfreq, preprocessing.channels, corpus.classes, tuple(dict.fromkeys(notes)),
    )  # fmt: skip


def split_into_windows(trials: Trials, length: int) -> Trials:
    """Makes each piece of `length` samples a trial: piece p of trial t gets the number t * pieces + p."""
    n_trials, n_channels, n_samples = trials.signal.shape
    if not 0 < length <= n_samples:
        raise InputError(f"Windows of {length} samples cannot be cut from trials of {n_samples}.")
    pieces = n_samples // length
    signal = trials.signal[..., : pieces * length].reshape(n_trials, n_channels, pieces, length)
    repeated = replace(trials, signal=trials.signal[..., :0]).take(np.repeat(np.arange(n_trials), pieces))
    return replace(
        repeated,
        signal=signal.swapaxes(1, 2).reshape(-1, n_channels, length),
        numbers=repeated.numbers * pieces + np.tile(np.arange(pieces), n_trials),
    )


def _settled(preprocessing: Preprocessing, first: Recording) -> Preprocessing:
    channels = tuple(first.channels[i] for i in select_channels(first.channels, preprocessing.channels))
    settled = replace(preprocessing, channels=channels, sfreq=float(preprocessing.sfreq or first.sfreq))
    if settled.n_samples < 2:
        raise InputError(f"The window holds {settled.n_samples} samples. Choose a longer --window.")
    return settled


def _notes_on(
    recording: Recording, place: str, cut: list[Window | None], preprocessing: Preprocessing
) -> list[str]:
    notes = [f"{place}: {note}" for note in recording.notes]
    if dropped := sum(window is None for window in cut):
        notes.append(f"{place}: dropped {dropped} of {len(cut)} trials that touch a gap or run off the end.")
    if recording.sfreq != preprocessing.sfreq:
        notes.append(f"Recordings at {recording.sfreq:g} Hz were resampled to {preprocessing.sfreq:g} Hz.")
    return notes


def _stack_and_release(windows: list[Window]) -> Float[np.ndarray, "trials channels samples"]:
    stacked = np.empty((len(windows), *windows[0].shape), np.float32)
    while windows:
        last = len(windows) - 1
        stacked[last] = windows.pop()
    return stacked
