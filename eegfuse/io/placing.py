"""Placing the labels of a second file in a recording: at their onsets, or by counting if they have none."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from eegfuse.data.events import match_events
from eegfuse.data.notes import listing
from eegfuse.errors import InputError
from eegfuse.io import timing
from eegfuse.io.columns import Column, Role
from eegfuse.io.formats.arrays import as_column
from eegfuse.io.markers import held_events
from eegfuse.io.unchecked import HIDDEN_CUE, SHORTEST_TRIAL, Mark, UncheckedRecording, trial_length

_GRAZ_CUES = ("769", "770", "771", "772", HIDDEN_CUE)


def at_onsets(
    onsets: Column,
    labels: np.ndarray,
    durations: np.ndarray,
    unchecked: UncheckedRecording,
    kind: str | None,
    first_sample: int,
) -> list[Mark]:
    """`kind` is that of --onsets, and `first_sample` the number from which the file counts samples."""
    times, sfreq, clock = onsets.numbers, unchecked.sfreq, unchecked.clock
    tick = None if kind else timing.stated_tick(onsets)
    if not kind and (stamps := _as_stamps(onsets, tick, unchecked)) is not None and clock is not None:
        unchecked.notes.append("The onsets were matched to the recording's time stamps.")
        samples = timing.samples_at(stamps, clock, sfreq)
    else:
        kind = kind or _kind_of(onsets, tick, unchecked)
        meaning = "values of the recording's counter" if kind == "counter" else f"{kind} since the start"
        unchecked.notes.append(f"The onsets were read as {meaning} (--onsets changes that).")
        if kind != "seconds":
            counts = _rising_counter(unchecked)
            if kind == "counter" and counts is None:
                raise InputError(
                    "--onsets=counter needs a recording whose sample counter never starts again."
                )
            rows = (
                times - first_sample
                if counts is None or kind == "samples"
                else timing.samples_at(times, counts, 1)
            )
            samples, tick = [unchecked.sample_of(round(row)) for row in rows], 1 / sfreq
        elif clock is not None:
            samples = timing.samples_at(times * (tick or 1) + clock[0], clock, sfreq)
        else:
            samples = [round(sample) for sample in (times * (tick or 1) * sfreq).tolist()]
    # Durations are in the unit of the onsets, but BIDS's are always seconds.
    seconds = durations * (1 if onsets.key == "onset" and kind != "seconds" else tick or 1)
    lengths = (trial_length(duration, sfreq) for duration in seconds.tolist())
    return [Mark(*event) for event in zip(samples, labels, lengths, strict=True)]


def _is_counted(onsets: Column) -> bool:
    return "sample" in onsets.key or onsets.key.startswith("pos")


def _as_stamps(onsets: Column, tick: float | None, unchecked: UncheckedRecording) -> np.ndarray | None:
    """The onsets in seconds, if they lie on the recording's own clock."""
    clock = unchecked.clock
    if (
        clock is None
        or _is_counted(onsets)
        or not (clock[0] > unchecked.duration or onsets.role is Role.TIME)
    ):
        return None
    readings = (onsets.numbers * unit for unit in ([tick] if tick else [1.0, 1e-3]))
    return next((seconds for seconds in readings if clock[0] <= np.median(seconds) <= clock[-1]), None)


def _kind_of(onsets: Column, tick: float | None, unchecked: UncheckedRecording) -> str:
    times = onsets.numbers
    if not _is_counted(onsets):
        if tick or np.median(times) <= unchecked.duration or onsets.key == "onset":
            return "seconds"
        if onsets.key not in ("", "latency") or (times % 1).any():
            raise InputError(
                f"Its onsets reach {times.max():g}, but the recording lasts {unchecked.duration:g} s. "
                "If they are not seconds, give --onsets=samples, or call their column `time (ms)`."
            )
    counts, counter = _rising_counter(unchecked), unchecked.counter
    if counts is None or counter is None or not 1 < counts[0] <= times.min() <= times.max() <= counts[-1]:
        return "samples"
    # A column called `sample` counts from 0, unless the recording calls its counter so too.
    from_zero = "sample" in onsets.key and "sample" not in counter.key and times.max() < len(counts)
    return "samples" if from_zero else "counter"


def _rising_counter(unchecked: UncheckedRecording) -> np.ndarray | None:
    counter = unchecked.counter
    return counter.numbers if counter and (np.diff(counter.numbers) > 0).all() else None


def cues_among(events: Sequence[Mark], names: Sequence[str]) -> list[Mark]:
    chosen = {name for name in {event.name for event in events} if match_events(name, names)}
    return sorted(event for event in events if event.name in chosen)


def by_counting(
    labels: Sequence[str], unchecked: UncheckedRecording, cues: Sequence[str] | None
) -> list[Mark]:
    """Gives the labels, in order, to whatever the recording has just as many of, or to the `cues` named."""
    n_labels, events = len(labels), unchecked.events
    counts = Counter(event.name for event in events)
    if cues or sum(counts[code] for code in _GRAZ_CUES) == n_labels:
        choices = [cues_among(events, cues or _GRAZ_CUES)]
    elif len(events) == n_labels:
        choices = [sorted(events)]
    else:
        choices = [cues_among(events, [name]) for name, count in counts.items() if count == n_labels]
    if len(choices) == 1 and len(chosen := choices[0]) == n_labels:
        names = listing(sorted({cue.name for cue in chosen}))
        unchecked.notes.append(f"The labels were given in order to the events called {names}.")
        return [cue._replace(name=label) for cue, label in zip(chosen, labels, strict=True)]
    if not choices and (trials := _on_stretches(labels, unchecked)):
        return trials
    found = listing(f"{name} x {count}" for name, count in counts.items())
    has = f"the events {found}" if counts else f"{unchecked.n_stored:,} samples and no events"
    raise InputError(
        f"It has {n_labels} labels without onsets, but the recording has {has}. Add a column `onset` in "
        f"seconds{', or name the events that the labels belong to with --cues' * bool(counts)}."
    )


def _on_stretches(labels: Sequence[str], unchecked: UncheckedRecording) -> list[Mark]:
    """A label for each numbered trial, for each sample, or for each of as many equal parts."""
    starts, (length, rest) = unchecked.trial_starts, divmod(unchecked.n_stored, len(labels))
    if len(starts) == len(labels):
        unchecked.notes.append("The labels were given in order to the trials that the recording numbers.")
        lengths = np.diff(starts, append=unchecked.signal.shape[1]).tolist()
        return [Mark(*trial) for trial in zip(starts, labels, lengths, strict=True)]
    if (length, rest) == (1, 0):
        rows = (
            starts if unchecked.positions is None else np.searchsorted(unchecked.positions, starts).tolist()
        )
        return unchecked.placed(held_events(as_column("label", np.array(labels)), unchecked.sfreq, rows))
    if unchecked.events or starts or rest or length < SHORTEST_TRIAL * unchecked.sfreq:
        return []
    unchecked.notes.append(f"It was taken for {len(labels)} trials of {length:,} samples, back to back.")
    return unchecked.placed(Mark(index * length, label, length) for index, label in enumerate(labels))
