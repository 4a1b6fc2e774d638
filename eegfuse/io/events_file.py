"""A second file with a recording's events: onsets and labels, or labels alone."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from eegfuse.data.events import event_name, match_events
from eegfuse.data.notes import listing
from eegfuse.errors import InputError
from eegfuse.io import naming, timing
from eegfuse.io.columns import Column, Role, find_column, require_column, titles
from eegfuse.io.formats.arrays import read_label_arrays
from eegfuse.io.markers import cell_names, held_events
from eegfuse.io.opened import opening
from eegfuse.io.options import ReadOptions
from eegfuse.io.text.parsing import NotARecording
from eegfuse.io.text.table import read_table, read_words
from eegfuse.io.unchecked import SHORTEST_TRIAL, Mark, UncheckedRecording, trial_length

ARRAY_SUFFIXES = (".npz", ".npy", ".mat")
# In order of preference.
_ONSET_COLUMNS = (r"onset.*", r"latency", r"samples?(index|number)?", r"(start|event)?time.*|start.*|pos.*")
_NAME_COLUMNS = (
    r"trialtype|label|class|condition",
    r"(marker)?value|description|identifier|(event|marker)(id|code|name|type)?|code|name",
    r"type",
)
_FILE_COLUMN = (r"(eeg|data|recording)?(file|filename|filepath|path)|recording",)
_GRAZ_CUES = {"769", "770", "771", "772", "783"}  # the last hides its class


class EventsFile:
    """The columns of such a file, and the flags that reading it has used."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path, self._options = path, options
        self.flags: set[str] = set()
        self.notes: list[str] = []
        if path.suffix.lower() == ".fif":
            import mne

            listed = mne.read_events(opening(path), verbose="error").astype(float)
            self.columns = [Column("", values) for values in listed.T]
        elif path.suffix.lower() in ARRAY_SUFFIXES:
            self.columns = read_label_arrays(path, options)
        else:
            try:
                table = read_table(path, options)
            except NotARecording:
                table = read_words(path, options)
            self.columns, self.notes, self.flags = table.columns, table.notes, {"encoding", "decimal"}
            if len(table.lines) == 1 and len(self.columns) > 3 and not any(c.name for c in self.columns):
                cells = np.concatenate([cell_names(column) for column in self.columns])  # labels in a row
                self.columns = [Column("", np.full(len(cells), np.nan), cells)]

    def has(self, column: str) -> bool:
        return find_column(self.columns, column) is not None

    def names_recordings(self) -> bool:
        """Whether its rows say which recording they are about."""
        placing = any(column.role in (Role.SUBJECT, Role.SESSION) for column in self.columns)
        return placing or _first_named(self.columns, _FILE_COLUMN) is not None

    def events(self, unchecked: UncheckedRecording, recording: Path) -> list[Mark]:
        """Its events, as samples of the recording that was read from `recording`."""
        filled = [column for column in self.columns if (cell_names(column) != "").any()]
        if not filled:
            return []
        onsets = self._onsets(filled)
        labels = self._labels(
            [column for column in filled if column is not onsets and column.key != "duration"]
        )
        # An events file that was found beside a recording is about all of it.
        chosen = self._rows_about(recording, filled) if self._options.events_file else slice(None)
        names = cell_names(labels)[chosen]
        if onsets is None:
            self.flags.add("cues")
            numbers = next(
                (c.numbers[chosen] for c in filled if c.role is Role.TRIAL and not c.is_text), None
            )
            return _labelled(_by_number(names, numbers), unchecked, self._options)
        self.flags.add("onsets")
        times = (
            timing.times_of_day(onsets.texts)
            if onsets.is_text and onsets.texts is not None
            else onsets.numbers
        )
        durations = next((c.numbers for c in filled if c.key == "duration"), np.zeros(len(times)))
        times, durations = times[chosen], durations[chosen]
        if (unplaced := np.flatnonzero(~np.isfinite(times) & (names != ""))).size:
            raise InputError(f"Its event {names[unplaced[0]]}, in row {unplaced[0] + 1}, has no onset.")
        times, durations, names = times[names != ""], durations[names != ""], names[names != ""]
        if not len(names):
            return []
        samples, counted = self._samples(times, onsets, unchecked)
        if counted and onsets.key != "onset":
            durations = durations / unchecked.sfreq
        lengths = (trial_length(duration, unchecked.sfreq) for duration in durations.tolist())
        return [Mark(*event) for event in zip(samples, names, lengths, strict=True)]

    def _onsets(self, filled: Sequence[Column]) -> Column | None:
        if any(column.name for column in self.columns):
            clock = next((column for column in filled if column.name and column.role is Role.TIME), None)
            return _first_named(filled, _ONSET_COLUMNS) or clock
        if len(filled) == 1 or (filled[0].is_text and filled[0].role is not Role.TIME):
            return None
        first = filled[0].numbers
        numbers_rows = len(first) > 3 and first[0] in (0, 1) and (np.diff(first) == 1).all()
        return None if numbers_rows and not self._options.onsets else filled[0]

    def _labels(self, rest: Sequence[Column]) -> Column:
        if self._options.label_column:
            return require_column(self.columns, self._options.label_column, "--label_column")
        if not rest:
            raise InputError(
                f"It needs a column of labels; it has {listing(titles(self.columns, self.columns))}."
            )
        labels = _first_named(rest, _NAME_COLUMNS)
        labels = labels or next((column for column in rest if column.role in (Role.LABEL, Role.MARKER)), None)
        if labels is None and any(column.name for column in rest) and len(rest) > 1:
            raise InputError(f"Choose its labels with --label_column: {listing(titles(rest, self.columns))}.")
        return labels or rest[-1]

    def _rows_about(self, recording: Path, columns: Sequence[Column]) -> np.ndarray:
        """Of a table for a whole study, the rows whose file, subject, session and task match the path."""
        recording = Path(os.path.abspath(recording))  # noqa: PTH100  (links keep their names)
        shared = os.path.commonpath([recording, os.path.abspath(self.path)])  # noqa: PTH100
        parts = naming.parts_of(recording, Path(shared))
        place, rows = naming.place_of(parts), np.ones(len(columns[0].numbers), bool)
        tails = {
            "/".join(parts[start:]) + end for start in range(len(parts)) for end in ("", recording.suffix)
        }
        for column in columns:
            cells = cell_names(column)
            if _first_named([column], _FILE_COLUMN) and Path(cells[0]).suffix in ("", recording.suffix):
                rows &= [cell.replace("\\", "/").removeprefix("./") in tails for cell in cells]
            elif column.role is Role.SUBJECT and (place.subject.isdecimal() or len(set(cells)) > 1):
                rows &= [naming.subject_name(cell) == place.subject or not place.subject for cell in cells]
            elif column.role is Role.SESSION or (column.key in ("run", "task") and self.names_recordings()):
                plain = np.array([naming.plain_name(cell) for cell in cells])
                own = {"run": [place.run], "task": parts}.get(column.key, [place.session, *parts[-2:-1]])
                matches = (plain == naming.plain_name(name) for name in own if name)
                rows &= next((match for match in matches if match.any()), True)
        if not rows.any():
            raise NotARecording(f"It has no row for {'/'.join(parts)}.")
        return rows

    def _samples(
        self, times: np.ndarray, onsets: Column, unchecked: UncheckedRecording
    ) -> tuple[list[int], bool]:
        """Onsets may be samples, a counter's values, time since the start, or the recording's time stamps.

        Also returns whether they are counted, not timed.
        """
        kind, clock, counter, notes = (
            self._options.onsets,
            unchecked.clock,
            unchecked.counter,
            unchecked.notes,
        )
        tick, middle = timing.stated_tick(onsets), float(np.median(times))
        counted = "sample" in onsets.key or onsets.key.startswith("pos") or self.path.suffix.lower() == ".fif"
        if not kind and not counted and clock is not None:
            is_stamped = clock[0] > unchecked.duration or onsets.role is Role.TIME
            for unit in [tick] if tick else [1.0, 1e-3]:
                if is_stamped and clock[0] <= middle * unit <= clock[-1]:
                    notes.append("The onsets were matched to the recording's time stamps.")
                    return timing.samples_at(times * unit, clock, unchecked.sfreq), False
        if (
            not kind
            and not counted
            and tick is None
            and middle > unchecked.duration
            and onsets.key != "onset"
        ):
            counted = (not onsets.name or onsets.key == "latency") and bool((times == times.round()).all())
            if not counted:
                raise InputError(
                    f"Its onsets reach {times.max():g}, but the recording lasts {unchecked.duration:g} s. "
                    "If they are not seconds, give --onsets=samples, or call their column `time (ms)`."
                )
        rises = counter is not None and bool((np.diff(counter.numbers) > 0).all())
        if counted and counter is not None and rises and counter.numbers[0] > 1:
            is_among = counter.numbers[0] <= times.min() and times.max() <= counter.numbers[-1]
            # A column called `sample` counts from 0, unless the recording calls its counter so too.
            from_zero = (
                "sample" in onsets.key and "sample" not in counter.key and times.max() < len(counter.numbers)
            )
            kind = kind or ("counter" if is_among and not from_zero else None)
        kind = kind or ("samples" if counted else "seconds")
        if kind == "counter":
            if counter is None or not rises:
                raise InputError(
                    "--onsets=counter needs a recording with a sample counter that never starts again."
                )
            notes.append("The onsets were matched to the recording's counter (--onsets changes that).")
            stored = timing.samples_at(times, counter.numbers, 1.0)
            return list(map(unchecked.sample_of, stored)), True
        notes.append(f"The onsets were read as {kind} since the start (--onsets changes that).")
        if kind == "samples":
            like_mne = not onsets.name and len(self.columns) == 3
            first = unchecked.first_sample if like_mne else int(self.path.suffix.lower() == ".mat")
            return [unchecked.sample_of(round(sample) - first) for sample in times.tolist()], True
        seconds = times * (1.0 if self._options.onsets else tick or 1.0)
        if clock is not None:
            return timing.samples_at(seconds + clock[0], clock, unchecked.sfreq), False
        return [round(sample) for sample in (seconds * unchecked.sfreq).tolist()], False


def cues_among(events: Sequence[Mark], names: Sequence[str]) -> list[Mark]:
    """The events that --cues names."""
    return sorted(event for event in events if match_events(event.name, names))


def _first_named(columns: Sequence[Column], patterns: Sequence[str]) -> Column | None:
    return next((c for pattern in patterns for c in columns if re.fullmatch(pattern, c.key)), None)


def _by_number(labels: np.ndarray, numbers: np.ndarray | None) -> list[str]:
    """The labels in the order of their trials, with an empty one for each trial that is left out."""
    if numbers is None:
        return list(labels)
    if len(set(numbers.tolist())) < len(numbers):
        if (np.diff(numbers) >= 0).all():  # a row for each sample
            return list(labels)
        raise InputError(
            "Its trial numbers repeat, so it lists several recordings. Give it a column `file` with their "
            "names, or keep only this one's rows."
        )
    if np.ptp(numbers) + 1 == len(numbers) or not np.ptp(numbers) < 100 * len(numbers):
        return list(labels[np.argsort(numbers)])
    by_number = dict(zip(numbers.astype(int).tolist(), labels, strict=True))
    return [by_number.get(number, "") for number in range(min(1, *by_number), max(by_number) + 1)]


def _labelled(labels: list[str], unchecked: UncheckedRecording, options: ReadOptions) -> list[Mark]:
    """Gives labels without onsets to whatever the recording has just as many of."""
    n_labels, events, notes = len(labels), sorted(unchecked.events), unchecked.notes
    counts = Counter(event.name for event in events)
    if options.cues:
        choices = [cues_among(events, options.cues)]
    elif sum(counts[code] for code in _GRAZ_CUES) == n_labels:
        choices = [cues_among(events, list(_GRAZ_CUES))]
    elif len(events) == n_labels:
        choices = [events]
    else:
        choices = [cues_among(events, [name]) for name, count in counts.items() if count == n_labels]
    if len(choices) == 1 and len(cues := choices[0]) == n_labels:
        notes.append(
            f"The labels were given in order to the events {listing(sorted({c.name for c in cues}))}."
        )
        return [cue._replace(name=label) for cue, label in zip(cues, labels, strict=True)]
    if not choices:
        starts, (length, rest) = unchecked.trial_starts, divmod(unchecked.n_stored, n_labels)
        if len(starts) == n_labels:
            notes.append("The labels were given in order to the trials that the recording numbers.")
            lengths = np.diff(starts, append=unchecked.signal.shape[1]).tolist()
            return [Mark(*trial) for trial in zip(starts, labels, lengths, strict=True)]
        if n_labels == unchecked.n_stored:
            column = Column(
                "label", np.full(n_labels, np.nan), np.array(list(map(event_name, labels)), object)
            )
            breaks = np.searchsorted(
                np.arange(n_labels) if unchecked.positions is None else unchecked.positions, starts
            )
            return unchecked.placed(held_events(column, unchecked.sfreq, breaks.tolist()))
        if not (events or starts or rest) and length >= SHORTEST_TRIAL * unchecked.sfreq:
            notes.append(
                f"The recording was taken for {n_labels} trials of {length:,} samples, back to back."
            )
            return unchecked.placed(Mark(index * length, label, length) for index, label in enumerate(labels))
    found = listing(f"{name} x {count}" for name, count in counts.items())
    has = f"the events {found}" if counts else f"{unchecked.n_stored:,} samples and no events"
    raise InputError(
        f"It has {n_labels} labels without onsets, but the recording has {has}. Add a column `onset` in "
        f"seconds{', or name the events that the labels belong to with --cues' * bool(counts)}."
    )
