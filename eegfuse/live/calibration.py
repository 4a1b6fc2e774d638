"""Cued calibration (Abdulkarim and Al-Faiz 2021), saved as it is recorded."""

import csv
import math
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

import numpy as np

from eegfuse.data.events import natural_order, with_classes
from eegfuse.data.notes import listing
from eegfuse.data.recording import Corpus, Event, Recording
from eegfuse.decoding.arrays import match_channels
from eegfuse.errors import InputError
from eegfuse.files import guard_cell, restore_cell
from eegfuse.io.reading import read_recording
from eegfuse.live.journal import Journal
from eegfuse.live.lsl import Say, Stream
from eegfuse.live.replay import Replay

FORMAT_VERSION = 1

_TITLE = "eegfuse calibration, format version "
_MARGIN_SECONDS = 0.1  # around a trial, which rounding to another rate may reach into
_BROKEN_IN_A_ROW, _FEWEST_BROKEN_IN_ALL = 4, 10  # trials, after which a calibration gives up


@dataclass(frozen=True)
class Plan:
    classes: Mapping[str, str]  # event to class; the events matter only in a replay
    trials: int = 5  # of each class
    window: tuple[float, float] = (0.0, 5.0)
    rest: float = 3.0  # seconds before each cue

    def __post_init__(self) -> None:
        if len(self.names) < 2:
            raise InputError("Calibration needs at least two classes, as in --classes=left,right.")
        if unsafe := [name for name in self.names if guard_cell(name) != name]:
            raise InputError(f"A spreadsheet would take the class {unsafe[0]} for a formula: rename it.")
        if self.trials < 2:
            raise InputError(f"--trials must be at least 2 for each class, got {self.trials}.")
        if not max(0.0, -self.window[0]) + _MARGIN_SECONDS <= self.rest < math.inf:
            raise InputError(
                f"--rest must be at least {_MARGIN_SECONDS:g} s longer than any part of --window that lies "
                f"before the cue, got {self.rest:g}."
            )

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.classes.values()))

    def span(self, cue: int, sfreq: float) -> tuple[int, int]:
        """The samples that must be unbroken for a trial to count."""
        start, stop = min(0.0, self.window[0]), max(0.0, self.window[1]) + _MARGIN_SECONDS
        return cue + math.floor(start * sfreq), cue + math.ceil(stop * sfreq)

    def whole_trials(self, recording: Recording) -> list[Event]:
        present = np.isfinite(recording.signal).all(axis=0)
        spans = ((event, *self.span(event.sample, recording.sfreq)) for event in recording.events)
        return [
            event
            for event, start, stop in spans
            if event.name in self.names and start >= 0 and stop <= len(present) and present[start:stop].all()
        ]


def calibrate(source: Stream, plan: Plan, folder: Path, say: Say) -> Corpus:
    """Records the trials that `folder` still lacks into a new file there, and returns all that it holds."""
    earlier = _saved(folder)
    for recording in earlier:
        match_channels(source.channels, recording.channels)
    done = Counter(event.name for recording in earlier for event in plan.whole_trials(recording))
    if done:
        say(f"{folder} already holds {done.total()} trials, which are used. A new --workdir starts afresh.")
    if missing := Counter(dict.fromkeys(plan.names, plan.trials)) - done:
        cues = _replayed_cues(source.recording, plan, done) if isinstance(source, Replay) else None
        path = next(path for number in count(1) if not (path := folder / f"run-{number}.csv").exists())
        say(f"Calibration: {missing.total()} trials, saved as they come to {path}")
        with closing(_Recorder(source, path)) as recorder:
            if cues is None:
                _give_cues(recorder, plan, missing, say)
            else:
                _follow_cues(recorder, plan, cues, say)
    recordings = _saved(folder)
    return Corpus("calibration", lambda: iter(recordings), plan.names, plan.window)


class _Recorder:
    def __init__(self, source: Stream, path: Path) -> None:
        comments = [f"{_TITLE}{FORMAT_VERSION}", f"Sampling rate: {source.sfreq!r} Hz", "Units: uV"]
        self.source, self.journal = source, Journal(path, [*source.channels, "marker"], comments)
        self.position, self.last_gap = 0, -1
        self.marks: dict[int, str] = {}  # by sample, which must not have been written yet

    def record_until(self, sample: int) -> None:
        while self.position < sample:
            chunk = self.source.read()
            if (gaps := np.flatnonzero(~np.isfinite(chunk).all(axis=0))).size:
                self.last_gap = self.position + int(gaps[-1])
            rows = enumerate(chunk.T, self.position)
            self.journal.add([*row, self.marks.get(position, "")] for position, row in rows)
            self.position += chunk.shape[1]

    def close(self) -> None:
        self.journal.close()


def _give_cues(recorder: _Recorder, plan: Plan, missing: Counter[str], say: Say) -> None:
    """Rounds of one trial a class in random order, so that a slow drift cannot stand in for the class."""
    rng, sfreq = np.random.default_rng(), recorder.source.sfreq
    rounds = ([name for name in missing if missing[name] > turn] for turn in range(max(missing.values())))
    waiting = deque(names[index] for names in rounds for index in rng.permutation(len(names)))
    recorder.source.skip_backlog()
    n_broken = n_in_a_row = 0
    while waiting:
        say("Rest")
        recorder.record_until(recorder.position + math.ceil(plan.rest * sfreq))
        say(f"Trial {missing.total() - len(waiting) + 1} of {missing.total()}:  >>> {waiting[0]} <<<")
        recorder.marks[recorder.position] = name = waiting.popleft()
        start, stop = plan.span(recorder.position, sfreq)
        recorder.record_until(stop)
        recorder.journal.sync()
        if recorder.last_gap < start:
            n_in_a_row = 0
            continue
        n_broken, n_in_a_row = n_broken + 1, n_in_a_row + 1
        if n_in_a_row >= _BROKEN_IN_A_ROW or n_broken >= max(_FEWEST_BROKEN_IN_ALL, missing.total()):
            raise InputError(
                f"The calibration stops: the signal broke off in {n_broken} trials, because the stream "
                f"{recorder.source.name} keeps losing samples or sending NaN. Check the headset's battery "
                "and radio link, and its rate (--sfreq), or shorten --window. The whole trials are saved, "
                "and the same --workdir goes on from them."
            )
        say("The signal broke off in that trial, so it will come again.")
        waiting.append(name)


def _replayed_cues(recording: Recording, plan: Plan, done: Counter[str]) -> list[Event]:
    """The recording's first trials of each class, but for those that an earlier calibration took."""
    seen, cues = Counter[str](), []
    for event in plan.whole_trials(with_classes(recording, plan.classes)):
        seen[event.name] += 1
        if done[event.name] < seen[event.name] <= plan.trials:
            cues.append(event)
    if short := [name for name in plan.names if seen[name] < plan.trials]:
        events = sorted({event.name for event in recording.events}, key=natural_order)
        raise InputError(
            f"The recording has {seen[short[0]]} whole trials of {short[0]}, and --trials asks for "
            f"{plan.trials}. Its events, for --classes, are: {listing(events, 40) or 'none'}."
        )
    return cues


def _follow_cues(recorder: _Recorder, plan: Plan, cues: Sequence[Event], say: Say) -> None:
    recorder.marks = {cue.sample: cue.name for cue in cues}
    for number, cue in enumerate(cues, 1):
        recorder.record_until(cue.sample)
        say(f"Trial {number} of {len(cues)}:  >>> {cue.name} <<<")
    recorder.record_until(plan.span(cues[-1].sample, recorder.source.sfreq)[1])


def _saved(folder: Path) -> list[Recording]:
    paths = sorted(folder.glob("run-*.csv"), key=lambda path: natural_order(path.name))
    return [replace(recording, run=path.stem) for path in paths if (recording := _read(path))]


def _read(path: Path) -> Recording | None:
    """None for a calibration that was stopped before its first cue."""
    with path.open(encoding="utf-8", errors="replace", newline="") as file:
        title = file.readline().strip()
        if title and title != f"# {_TITLE}{FORMAT_VERSION}":
            raise InputError(
                f"{path} is not a calibration of format version {FORMAT_VERSION}. Choose another --workdir; "
                "if a newer eegfuse wrote it, upgrade."
            )
        rows = csv.reader(line for line in file if not line.startswith("# "))
        header = next(rows, [])
        if not any(len(row) == len(header) and row[-1] for row in rows):
            return None
    names = [restore_cell(name) for name in header[:-1]]
    return read_recording(path, eeg_channels=header[:-1], channel_names=names, label_column="marker")
