"""Events from a stim channel, a marker column or a label on every row."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int, Shaped

from eegfuse.data.events import event_name, loose, merge_events
from eegfuse.data.recording import Event
from eegfuse.io.columns import Column, Role, find_column, require_column, titles
from eegfuse.io.options import ReadOptions

_LONGEST_PULSE = 0.25  # seconds; a value held for longer labels a period


def cell_names(column: Column) -> Shaped[np.ndarray, " rows"]:
    """Each cell as an event name, empty where there is none."""
    values, inverse = np.unique(column.numbers, return_inverse=True)
    names = np.array([event_name(float(value)) for value in values], object)[inverse]
    if column.texts is not None:
        rows = np.flatnonzero(column.texts != "")
        spelling = {text: event_name(text) for text in set(column.texts[rows])}
        names[rows] = [spelling[text] for text in column.texts[rows]]
    return names


def column_events(
    columns: Sequence[Column],
    eeg: Sequence[Column],
    sfreq: float,
    options: ReadOptions,
    notes: list[str],
    breaks: Sequence[int] = (),
) -> list[Event]:
    """The events in the columns that are not EEG, by row. A new trial starts at each of `breaks`."""
    others = [column for column in columns if column not in eeg]
    starts = [*breaks, *(row for c in others if c.role is Role.TRIAL for row in _changes(cell_names(c)))]
    if options.label_column:
        return _onsets(require_column(columns, options.label_column, "--label_column"), sfreq, starts)
    emotiv = _emotiv_events(others)
    named = [c for c in others if c.role in (Role.MARKER, Role.LABEL)]
    if emotiv is not None:
        named = [c for c in named if c.key not in ("markertype", "markervalueint")]
    unnamed = [c for c in others if c.role is Role.UNKNOWN and (c.is_text or c.is_stepped)]
    sources = [("EmotivPRO's markers", emotiv)] if emotiv else []
    for column, title in zip(named or unnamed, titles(named or unnamed, columns), strict=True):
        events = _onsets(column, sfreq, starts)
        if len(events) > max(2, len(column.numbers) / 5):
            if named:
                notes.append(f"{title} changes too often to hold events (--label_column insists).")
        elif len(events) > (0 if named else 1):
            sources.append((title, events))
    if sources:
        notes.append(f"Events come from {', '.join(title for title, _ in sources)}.")
    return merge_events(sources, notes)


def _changes(names: Shaped[np.ndarray, " rows"]) -> Int[np.ndarray, " runs"]:
    return np.flatnonzero(np.r_[True, names[1:] != names[:-1]])


def _onsets(column: Column, sfreq: float, trial_starts: Sequence[int]) -> list[Event]:
    """An event wherever the value changes, or a new trial goes on under the same label."""
    names = cell_names(column)
    if (names != "").mean() > 0.5 and column.is_text:
        names = _one_spelling(names)
    starts = _changes(names)
    lengths = np.diff(np.r_[starts, len(names)])
    idle = _idle_value(column, names[starts], lengths / sfreq)
    if column.key != "eventid":  # OpenViBE's epochs are buffers, not trials
        starts = np.union1d(starts, np.array(trial_starts, int))
    return [Event(int(row), names[row]) for row in starts if names[row] not in ("", idle)]


def _idle_value(column: Column, values: np.ndarray, seconds: np.ndarray) -> str:
    """The number that the column holds when nothing happens, if there is one."""
    busy = seconds[(values != "0") & (values != "")]
    if seconds[values == ""].sum() > seconds.sum() / 2:
        return ""  # blanks do that job, so a zero was put there on purpose
    if "0" in values:
        pulses = busy.size > 0 and np.median(busy) < _LONGEST_PULSE
        return "0" if column.role is Role.MARKER or pulses else ""
    longest = values[seconds.argmax()]
    rest = seconds[values != longest]
    if column.role is Role.MARKER and not column.is_text and (rest < _LONGEST_PULSE).all():
        return str(longest)  # a trigger port that idles high
    return ""


def _one_spelling(names: Shaped[np.ndarray, " rows"]) -> Shaped[np.ndarray, " rows"]:
    """Gives "left" and "Left." the commoner spelling, so that a slip does not split a trial in two."""
    counts = Counter(names)
    commonest = {loose(name): name for name, _ in reversed(counts.most_common())}
    spelling = {name: commonest[loose(name)] if len(name) > 1 else name for name in counts}
    return np.array([spelling[name] for name in names], object)


def _emotiv_events(columns: Sequence[Column]) -> list[Event] | None:
    """EmotivPRO numbers its markers, negates the number where an interval ends, and may omit the value."""
    index, value = find_column(columns, "MarkerIndex"), find_column(columns, "MarkerValueInt")
    if index is None:
        return None
    numbers = np.nan_to_num(index.numbers)
    names = cell_names(value) if value else np.full(len(numbers), "", object)
    rows = np.flatnonzero((numbers != 0) | ((names != "") & (names != "0")))
    return [Event(int(row), (names[row] or "marker") + (" end" if numbers[row] < 0 else "")) for row in rows]
