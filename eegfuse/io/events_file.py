"""A second file with a recording's events, and where its labels go in the recording.

Labels with onsets are placed at them. Labels alone go, in order, to whatever the recording has as many of.
"""

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from eegfuse.data.events import match_events
from eegfuse.data.notes import listing
from eegfuse.errors import InputError
from eegfuse.io import naming, timing
from eegfuse.io.columns import Column, Role, column_titles, require_column
from eegfuse.io.formats.arrays import as_column, read_label_arrays
from eegfuse.io.formats.variables import ARRAY_SUFFIXES
from eegfuse.io.markers import cells_as_events, events_at_changes
from eegfuse.io.options import ReadOptions
from eegfuse.io.text.parquet import PARQUET_SUFFIXES, read_parquet
from eegfuse.io.text.parsing import NotARecording, decode
from eegfuse.io.text.table import read_table, read_words
from eegfuse.io.unchecked import HIDDEN_CUE, SHORTEST_TRIAL, Mark, UncheckedRecording, trial_length
from eegfuse.io.usage import track_file

# In order of preference.
_ONSET_COLUMNS = (r"onset.*", r"latency", r"samples?(index|number)?", r"(start|event)?time.*|start.*|pos.*")
_NAME_COLUMNS = (
    r"trialtype|label|class|condition",
    r"(marker)?value|description|identifier|(event|marker)(id|code|name|type)?|code|name",
    r"type",
)
_FILE_COLUMN = re.compile(r"(eeg|data|recording)?(file|filename|filepath|path)|recording")
_NUMBERING_ROLES = (Role.TRIAL, Role.SUBJECT, Role.SESSION)

GRAZ_CUES = ("769", "770", "771", "772", HIDDEN_CUE)


class EventsFile:
    """The columns of a file of events or labels. It is read once, though it may label many recordings."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path, self._options = path, options
        self.flags: set[str] = set()  # those that it obeys
        self.notes: list[str] = []
        if path.suffix.lower() == ".fif":
            import mne

            listed = mne.read_events(track_file(path), verbose="error").astype(float)
            self.columns = [Column("sample", listed[:, 0]), Column("code", listed[:, 2])]
        elif path.suffix.lower() in (".edf", ".bdf"):
            self.columns, self.flags = _annotations(path, options, self.notes), {"encoding"}
        elif path.suffix.lower() in PARQUET_SUFFIXES:
            self.columns = read_parquet(path).columns
        elif path.suffix.lower() in ARRAY_SUFFIXES:
            self.columns = read_label_arrays(path, options)
        else:
            try:
                table = read_table(path, options)
            except NotARecording:
                table = read_words(path, options)
            self.columns, self.notes, self.flags = table.columns, table.notes, {"encoding", "decimal"}
            if len(table.lines) == 1 and len(self.columns) > 3 and not self._is_named:  # labels in a row
                self.columns = [as_column("", np.concatenate([cells_as_events(c) for c in self.columns]))]
        self._cells = {
            column: cells for column in self.columns if ((cells := cells_as_events(column)) != "").any()
        }
        self.n_rows = len(self.columns[0].numbers) if self.columns else 0
        self._onsets = self._find_onsets(list(self._cells)) if self._cells else None
        self.flags |= {"events_file", "label_column", "onsets" if self._onsets else "cues"}

    @property
    def names_recordings(self) -> bool:
        """Whether its rows say which recording they are about."""
        return bool(self._places.keys() & {"file", "subject", "session"})

    def events(self, unchecked: UncheckedRecording, recording: Path) -> list[Mark]:
        """Its events, as samples of what was read from `recording`."""
        track_file(self.path)
        if not (self._cells or self._onsets):
            return []
        labels = self._cells.get(self._labels(), np.zeros(0, object))
        rows = np.arange(len(labels))
        if self._options.events_file and self.names_recordings:  # one beside a recording is about all of it
            rows = rows[self._rows_about(recording)[rows]]
        if self._onsets is None:
            numbers = next(
                (c.numbers[rows] for c in self._cells if c.role is Role.TRIAL and not c.is_text), None
            )
            return (
                _place_in_order(_in_trial_order(labels[rows], numbers), unchecked, self._options.cues)
                if len(rows)
                else []
            )
        rows = rows[labels[rows] != ""]
        onsets = self._onsets.take(rows)
        if (unplaced := rows[~np.isfinite(onsets.numbers)]).size:
            raise InputError(f"Its event {labels[unplaced[0]]}, in row {unplaced[0] + 1}, has no onset.")
        durations = next((c.numbers[rows] for c in self._cells if c.key == "duration"), np.zeros(len(rows)))
        suffix = self.path.suffix.lower()
        like_mne = suffix == ".fif" or (not self._is_named and len(self.columns) == 3)
        first = unchecked.first_sample if like_mne else int(suffix == ".mat")
        return (
            _place_at_onsets(onsets, labels[rows], durations, unchecked, self._options.onsets, first)
            if len(rows)
            else []
        )

    @property
    def _is_named(self) -> bool:
        return any(column.name for column in self.columns)

    def _find_onsets(self, filled: Sequence[Column]) -> Column | None:
        found: Column | None = filled[0]
        if self._is_named:
            clock = next((column for column in filled if column.name and column.role is Role.TIME), None)
            found = _first_named(filled, _ONSET_COLUMNS) or clock
        else:
            first = filled[0].numbers
            numbers_rows = len(first) > 3 and first[0] in (0, 1) and (np.diff(first) == 1).all()
            is_words = filled[0].is_text and filled[0].role is not Role.TIME
            if len(filled) == 1 or is_words or (numbers_rows and not self._options.onsets):
                return None
        if found:
            del self._cells[found]
        if found and found.is_text and found.texts is not None:
            return replace(found, name="time (s)", numbers=timing.times_of_day(found.texts), texts=None)
        return found

    def _labels(self) -> Column:
        if self._options.label_column:
            return require_column(self.columns, self._options.label_column, "--label_column")
        # Without onsets, a column of trials says which trial a label is for.
        rest = [
            c for c in self._cells if c.key != "duration" and (self._onsets or c.role not in _NUMBERING_ROLES)
        ]
        if not rest:
            raise InputError(
                f"It needs a column of labels; it has {listing(column_titles(self.columns, self.columns))}."
            )
        labels = _first_named(rest, _NAME_COLUMNS)
        labels = labels or next((column for column in rest if column.role in (Role.LABEL, Role.MARKER)), None)
        if labels is None and any(column.name for column in rest) and len(rest) > 1:
            raise InputError(
                f"Choose its labels with --label_column: {listing(column_titles(rest, self.columns))}."
            )
        return labels or rest[-1]

    @cached_property
    def _places(self) -> dict[str, np.ndarray]:
        """The columns that say where a row belongs, spelt as in paths."""
        places = {}
        for column, cells in self._cells.items():
            if _FILE_COLUMN.fullmatch(column.key):
                places["file"] = [cell.replace("\\", "/").removeprefix("./") for cell in cells]
            elif column.role is Role.SUBJECT:
                places["subject"] = list(map(naming.subject_name, cells))
            elif column.role is Role.SESSION or column.key in ("run", "task"):
                places["session" if column.role is Role.SESSION else column.key] = list(
                    map(naming.plain_name, cells)
                )
        return {kind: np.array(names) for kind, names in places.items()}

    def _rows_about(self, recording: Path) -> np.ndarray:
        """In a table for a whole study, the rows whose file, subject, session and run match the path."""
        paths = [os.path.abspath(path) for path in (recording, self.path)]  # noqa: PTH100  (keeps links)
        parts = naming.parts_of(Path(paths[0]), Path(os.path.commonpath(paths)))
        place = naming.place_of(parts, kinds=self._options.folders)
        tails = [
            "/".join(parts[start:]) + end for start in range(len(parts)) for end in (recording.suffix, "")
        ]
        spellings = {"file": tails, "session": [place.session, *parts[-2:-1]], "task": parts}
        rows = np.ones(self.n_rows, bool)
        for kind, cells in self._places.items():
            own = spellings.get(kind) or [getattr(place, kind)]
            matches = (
                cells == spelling for name in own if name for spelling in (name, naming.plain_name(name))
            )
            # A file or subject that the table lacks has no rows; for the rest, the path may just not say.
            is_file = kind == "file" and Path(cells[0]).suffix in ("", recording.suffix)
            is_subject = kind == "subject" and (
                place.subject.isdecimal() or (place.subject and (cells != cells[0]).any())
            )
            rows &= next((match for match in matches if match.any()), not (is_file or is_subject))
        if not rows.any():
            raise NotARecording(f"It has no row for {'/'.join(parts)}.")
        return rows


def _annotations(path: Path, options: ReadOptions, notes: list[str]) -> list[Column]:
    """Those of an EDF or BDF file, such as Neuracle's evt.bdf."""
    import mne

    marks = mne.read_annotations(track_file(path), encoding="latin1")  # keeps every byte
    texts = [decode(str(text).encode("latin-1"), options.encoding, notes) for text in marks.description]
    notes[:] = dict.fromkeys(notes)
    described = as_column("description", np.array(texts, str))
    return [Column("onset", marks.onset), Column("duration", marks.duration), described]


def _first_named(columns: Sequence[Column], patterns: Sequence[str]) -> Column | None:
    return next((c for pattern in patterns for c in columns if re.fullmatch(pattern, c.key)), None)


def _in_trial_order(labels: np.ndarray, numbers: np.ndarray | None) -> list[str]:
    """The labels in the order of their trials, with an empty one for each trial that is left out."""
    if numbers is None or (len(numbers) > 2 * len(set(numbers)) and (np.diff(numbers) >= 0).all()):
        return list(labels)  # no numbers, or a row for each sample
    if not np.isfinite(numbers).all():
        raise InputError(f"Its label {labels[~np.isfinite(numbers)][0]} has no trial number.")
    if len(set(numbers)) < len(numbers):
        raise InputError(
            "Its trial numbers repeat, so it lists several recordings. Give it a column `file` with their "
            "names, or keep only this one's rows."
        )
    if np.ptp(numbers) + 1 == len(numbers) or np.ptp(numbers) > 100 * len(numbers):
        return list(labels[np.argsort(numbers)])
    by_number = dict(zip(numbers.astype(int).tolist(), labels, strict=True))
    return [by_number.get(number, "") for number in range(min(1, *by_number), max(by_number) + 1)]


def _place_at_onsets(
    onsets: Column,
    labels: np.ndarray,
    durations: np.ndarray,
    unchecked: UncheckedRecording,
    kind: str | None,
    first_sample: int,
) -> list[Mark]:
    """`kind` is that of --onsets, and `first_sample` the number from which the file counts samples."""
    times, sfreq, clock = onsets.numbers, unchecked.sfreq, unchecked.clock
    tick = None if kind else timing.stated_time_unit(onsets)
    if (
        not kind
        and (stamps := _on_recording_clock(onsets, tick, unchecked)) is not None
        and clock is not None
    ):
        unchecked.notes.append("The onsets were matched to the recording's time stamps.")
        samples = timing.samples_at(stamps, clock, sfreq)
    else:
        kind = kind or _guess_onset_kind(onsets, tick, unchecked)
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


def _counts_samples(onsets: Column) -> bool:
    return "sample" in onsets.key or onsets.key.startswith("pos")


def _on_recording_clock(
    onsets: Column, tick: float | None, unchecked: UncheckedRecording
) -> np.ndarray | None:
    """The onsets in seconds, if they lie on the recording's own clock."""
    clock = unchecked.clock
    if (
        clock is None
        or _counts_samples(onsets)
        or not (clock[0] > unchecked.duration or onsets.role is Role.TIME)
    ):
        return None
    readings = (onsets.numbers * unit for unit in ([tick] if tick else [1.0, 1e-3]))
    return next((seconds for seconds in readings if clock[0] <= np.median(seconds) <= clock[-1]), None)


def _guess_onset_kind(onsets: Column, tick: float | None, unchecked: UncheckedRecording) -> str:
    times = onsets.numbers
    if not _counts_samples(onsets):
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


def _place_in_order(
    labels: Sequence[str], unchecked: UncheckedRecording, cues: Sequence[str] | None
) -> list[Mark]:
    """Gives the labels, in order, to whatever the recording has just as many of, or to the `cues` named."""
    n_labels, events = len(labels), unchecked.events
    counts = Counter(event.name for event in events)
    if cues or sum(counts[code] for code in GRAZ_CUES) == n_labels:
        choices = [cues_among(events, cues or GRAZ_CUES)]
    elif len(events) == n_labels:
        choices = [sorted(events)]
    else:
        choices = [cues_among(events, [name]) for name, count in counts.items() if count == n_labels]
    if len(choices) == 1 and len(chosen := choices[0]) == n_labels:
        names = listing(sorted({cue.name for cue in chosen}))
        unchecked.notes.append(f"The labels were given in order to the events called {names}.")
        return [cue._replace(name=label) for cue, label in zip(chosen, labels, strict=True)]
    if not choices and (trials := _place_without_events(labels, unchecked)):
        return trials
    found = listing(f"{name} x {count}" for name, count in counts.items())
    has = f"the events {found}" if counts else f"{unchecked.n_stored:,} samples and no events"
    raise InputError(
        f"It has {n_labels} labels without onsets, but the recording has {has}. Add a column `onset` in "
        f"seconds{', or name the events that the labels belong to with --cues' * bool(counts)}."
    )


def _place_without_events(labels: Sequence[str], unchecked: UncheckedRecording) -> list[Mark]:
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
        return unchecked.moved_past_gaps(
            events_at_changes(as_column("label", np.array(labels)), unchecked.sfreq, rows)
        )
    if unchecked.events or starts or rest or length < SHORTEST_TRIAL * unchecked.sfreq:
        return []
    unchecked.notes.append(f"It was taken for {len(labels)} trials of {length:,} samples, back to back.")
    return unchecked.moved_past_gaps(
        Mark(index * length, label, length) for index, label in enumerate(labels)
    )
