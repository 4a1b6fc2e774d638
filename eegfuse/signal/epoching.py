"""From continuous recordings to trials."""

from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eegfuse.data.channels import select_channels
from eegfuse.data.notes import listing
from eegfuse.data.recording import Corpus, Event, Recording, unbroken_stretches
from eegfuse.data.trials import Trials
from eegfuse.errors import InputError
from eegfuse.signal.buffers import Signals, empty_signals, joined, returnable_signals
from eegfuse.signal.cleaning import FEWEST_TO_COMPARE, Verdict, after_first, clean, limit_outliers
from eegfuse.signal.cleaning_notes import CleaningNotes
from eegfuse.signal.cutting_notes import CuttingNotes
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.signal.threads import one_blas_thread
from eegfuse.signal.traits import Traits, with_electrodes

Window = Float[np.ndarray, "channels samples"]


class Cut(NamedTuple):
    """The trials of one recording."""

    windows: Signals
    kept: list[bool]  # which cues have a window: the others touch a gap or run off the recording
    verdict: Verdict | None


def cut_windows(
    recording: Recording, cues: Sequence[int], preprocessing: Preprocessing
) -> list[Window | None]:
    """The processed window at each cue, or None where it touches a gap or runs off the recording."""
    windows, kept, _ = cut_recording(recording, cues, preprocessing)
    remaining = iter(windows)
    return [next(remaining) if is_kept else None for is_kept in kept]


def cut_recording(recording: Recording, cues: Sequence[int], preprocessing: Preprocessing) -> Cut:
    """Processes a recording, cuts a window at each cue, and cleans those."""
    rows = select_channels(recording.channels, preprocessing.channels)
    preprocessing = replace(preprocessing, channels=tuple(recording.channels[row] for row in rows))
    signal = recording.signal if rows == list(range(len(recording.signal))) else recording.signal[rows]
    length, raw = preprocessing.n_samples, dict[int, Window]()
    raw_length = max(1, int(length * recording.sfreq / preprocessing.sfreq) - 1)
    windows = returnable_signals((len(cues), len(rows), length))
    middles = np.asarray(cues) + np.mean(preprocessing.window) * recording.sfreq
    order = np.argsort(middles)
    middles = middles[order]
    for start, stop in unbroken_stretches(signal):
        inside = order[slice(*np.searchsorted(middles, (start, stop)))]
        if len(inside) == 0 or stop - start < raw_length:
            continue
        processed = preprocessing.apply(signal[:, start:stop], recording.sfreq)
        for position in inside.tolist():
            first = preprocessing.first_sample(cues[position] - start, recording.sfreq)
            if 0 <= first <= processed.shape[1] - length:
                windows[position] = processed[:, first : first + length]
                if preprocessing.cleaning > 1:
                    raw[position] = signal[:, start:][
                        :, preprocessing.unfiltered_span(first, recording.sfreq)
                    ]
                else:
                    first = min(
                        start + round(first * recording.sfreq / preprocessing.sfreq), stop - raw_length
                    )
                    raw[position] = signal[:, first : first + raw_length]
    for row, position in enumerate(sorted(raw)):
        if row != position:
            windows[row] = windows[position]
    unfiltered = (raw[position] for position in sorted(raw))
    with one_blas_thread():
        verdict = clean(
            windows, range(len(raw)), unfiltered, recording.sfreq, recording.bad_channels, preprocessing
        )
    return Cut(windows[: len(raw)], [position in raw for position in range(len(cues))], verdict)


def cues_of(recording: Recording, classes: Collection[str], window: tuple[float, float]) -> list[Event]:
    """The events at which trials are cut. In a recording of one class, they follow each other to its end."""
    cues = [event for event in recording.events if event.name in classes]
    if not (recording.one_class and cues):
        return cues
    before, after = (round(max(seconds, 0) * recording.sfreq) for seconds in (-window[0], window[1]))
    first = cues[0].sample + before
    last = max(first, recording.signal.shape[1] - after)
    return [cues[0]._replace(sample=sample) for sample in range(first, last + 1, max(1, before + after))]


def cut_trials(corpus: Corpus, preprocessing: Preprocessing) -> Trials:
    """All trials of a corpus.

    The first recording decides the channels, and the rate unless one is set. If the channels are named by a
    set such as `all`, those that any later recording lacks are left out.
    """
    wanted = preprocessing.channels
    parts: list[Signals] = []
    channels_of_parts: list[tuple[str, ...]] = []
    rows: list[tuple[int, str, str, str, int, bool, int]] = []
    alone: list[int] = []  # the rows of recordings with too few trials to tell an outlier
    notes_so_far = CuttingNotes(CleaningNotes(preprocessing))
    cues_seen: Counter[str] = Counter()
    traits: list[Traits] = []
    loud_channels: dict[str, tuple[str, ...] | None] = {}  # by subject
    for recording in corpus.read():
        if not rows:
            preprocessing = _with_channels_and_rate(replace(preprocessing, channels=wanted), recording)
        where = (recording.subject, recording.session, recording.run)
        place = recording.title or "Subject {}, session {}, run {}".format(*where)
        mid_sentence = recording.title or "subject {}, session {}, run {}".format(*where)
        cues = cues_of(recording, corpus.classes, preprocessing.window)
        try:
            shared = _shared_channels(preprocessing.channels, recording, wanted)
            loud = loud_channels.get(recording.subject, preprocessing.loud_channels)
            how = replace(preprocessing, channels=shared, loud_channels=loud)
            cut = cut_recording(recording, [cue.sample for cue in cues], how)
        except InputError as error:
            raise InputError(f"{place}: {error}") from error
        if len(cut.windows):
            notes_so_far.add_electrodes(mid_sentence, preprocessing.channels, shared, recording, wanted)
            preprocessing = replace(preprocessing, channels=shared)
            parts.append(cut.windows)
            channels_of_parts.append(shared)
            loud_channels[recording.subject] = after_first(how, cut.verdict).loud_channels
            traits += [cut.verdict.traits] if cut.verdict else []
        if len(cut.windows) < FEWEST_TO_COMPARE:
            alone += range(len(rows), len(rows) + len(cut.windows))
        first_rows: dict[int | str, int] = {}  # of each trial that was cut into several windows
        names = {}
        for cue, is_kept in zip(cues, cut.kept, strict=True):
            if is_kept:
                whole = "" if recording.one_class else recording.origins.get(cue.sample)
                origin = len(rows) if whole is None else first_rows.setdefault(whole, len(rows))
                number, seconds = cues_seen[recording.subject], cue.sample / recording.sfreq
                names[len(rows)] = f"trial {number}, at {seconds:.1f} s in {mid_sentence}"
                rows.append((corpus.classes.index(cue.name), *where, number, cue.flagged, origin))
            cues_seen[recording.subject] += 1
        notes_so_far.add(recording, place, cues, cut.kept, replace(preprocessing, channels=shared))
        notes_so_far.cleaning.add(mid_sentence, cut.verdict, shared, names, recording.bad_channels)
        del recording, cut  # or two would be in memory while the next one loads
    if not parts:
        start, stop = preprocessing.window
        raise InputError(
            f"None of the {cues_seen.total()} cues has unbroken signal from {start:g} to {stop:g} s. "
            + (notes_so_far.on_gaps(start) or "Check --classes, or choose another --window.")
        )
    labels, subjects, sessions, runs, numbers, flagged, origins = map(np.array, zip(*rows, strict=True))
    channels = preprocessing.channels
    kept_rows = [list(map(names_of_part.index, channels)) for names_of_part in channels_of_parts]
    signal = joined(parts, len(channels), kept_rows.__getitem__)
    all_traits = np.concatenate(list(map(with_electrodes, traits, kept_rows)) or [np.zeros(0)])
    for session in {rows[row][1:3] for row in alone} if preprocessing.robust else ():
        together = [row for row in alone if rows[row][1:3] == session]
        all_traits["usual_powers"][together] = limit_outliers(signal, together, preprocessing)
    on_cleaning = notes_so_far.cleaning.for_training(labels, subjects, corpus.classes)
    notes = (*corpus.notes, *notes_so_far.summary(preprocessing, on_cleaning))
    return Trials(
        signal, labels, subjects, sessions, runs, numbers, flagged,
        preprocessing.sfreq, channels, corpus.classes, notes, origins, notes_so_far.cleaning.repaired,
        traits=all_traits,
    )  # fmt: skip


def split_into_windows(trials: Trials, length: int) -> Trials:
    """Makes each piece of `length` samples a trial: piece p of trial t gets the number t * pieces + p."""
    n_trials, n_channels, n_samples = trials.signal.shape
    if not 0 < length <= n_samples:
        raise InputError(f"Windows of {length} samples cannot be cut from trials of {n_samples}.")
    pieces = n_samples // length
    signal = trials.signal[..., : pieces * length].reshape(n_trials, n_channels, pieces, length)
    repeated = replace(trials, signal=trials.signal[..., :0]).take(np.repeat(np.arange(n_trials), pieces))
    windows = empty_signals((n_trials, pieces, n_channels, length))
    windows[:] = signal.swapaxes(1, 2)
    return replace(
        repeated,
        signal=windows.reshape(-1, n_channels, length),
        numbers=repeated.numbers * pieces + np.tile(np.arange(pieces), n_trials),
    )


def _with_channels_and_rate(preprocessing: Preprocessing, first: Recording) -> Preprocessing:
    channels = tuple(first.channels[i] for i in select_channels(first.channels, preprocessing.channels))
    settled = replace(preprocessing, channels=channels, sfreq=preprocessing.rate_for(first.sfreq))
    if settled.n_samples < 2:
        raise InputError(f"The window holds {settled.n_samples} samples. Choose a longer --window.")
    return settled


def _shared_channels(so_far: tuple[str, ...], recording: Recording, wanted: Sequence[str]) -> tuple[str, ...]:
    """Those of the earlier recordings that this one has too. It must have any that was asked for by name."""
    if set(so_far) <= set(recording.channels):
        return so_far
    select_channels(recording.channels, wanted)
    shared = []
    for name in so_far:
        with suppress(InputError):
            select_channels(recording.channels, [name])
            shared.append(name)
    if not shared:
        raise InputError(
            f"It has {listing(recording.channels)}, and the recordings before it share {listing(so_far)}. "
            "If those are other names for the same electrodes, give --channel_names."
        )
    return tuple(shared)
