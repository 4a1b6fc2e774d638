"""Files that accompany a recording: lists of events, and BIDS's table of channels."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from eegfuse.data.recording import Event
from eegfuse.errors import InputError
from eegfuse.io import timing
from eegfuse.io.columns import Column, Role, find_column, require_column, titles
from eegfuse.io.markers import cell_names
from eegfuse.io.options import ReadOptions
from eegfuse.io.text.exports import check_decoded
from eegfuse.io.text.parsing import NotARecording, read_text
from eegfuse.io.text.table import read_table
from eegfuse.io.unchecked import UncheckedRecording, listing

_EVENTS_FILE = re.compile(
    r"(?:(?P<stem>.*)[-_. ])?(?:events?|eve|markers?|intervalmarker|annotations|stimulations|triggers)"
    r"\.(?:csv|tsv|txt|fif)|(?P<mne_stem>.*)\.eve",
    re.IGNORECASE,
)
# In order of preference.
_ONSET_COLUMNS = (r"onset.*", r"latency", r"samples?(index|number)?", r"(start|event)?time.*|start.*|pos.*")
_NAME_COLUMNS = (
    r"trialtype|label|class|condition",
    r"(marker)?value|description|identifier|(event|marker)(id|code|name|type)?|code|name",
    r"type",
)


def is_events_file(path: Path) -> bool:
    return _EVENTS_FILE.fullmatch(path.name) is not None


def _stem(path: Path) -> str:
    stem = Path(path.name.lower().removesuffix(".gz")).stem
    return re.sub(r"[-_.](eeg|raw|data|signal|md)$", "", stem)


def events_file_of(path: Path) -> Path | None:
    """NAME_events.tsv or the like beside the recording, or a bare events.csv if there is no other."""
    siblings = sorted(other for other in path.parent.iterdir() if not other.name.startswith("."))
    alone = not any(
        other.suffix == path.suffix and other.name != path.name and not is_events_file(other)
        for other in siblings
    )
    for other in siblings:
        if (found := _EVENTS_FILE.fullmatch(other.name)) and other.name != path.name:
            stem = (found["stem"] or found["mne_stem"] or "").lower()
            if stem in (_stem(path), path.stem.lower(), path.name.lower().split(".md.")[0]) or (
                alone and not stem
            ):
                return other
    return None


def offers_labels(path: Path, options: ReadOptions) -> bool:
    """False if the user named a label column that this events file lacks, and so means the recording's."""
    if not options.label_column:
        return True
    try:
        return find_column(read_table(path, options).columns, options.label_column) is not None
    except NotARecording:
        return False


def bids_channel_types(path: Path) -> dict[str, str]:
    table = path.with_name(re.sub(r"_eeg\.\w+$", "_channels.tsv", path.name))
    if table == path or not table.is_file():
        return {}
    rows = csv.DictReader(read_text(table, None, []).splitlines(), delimiter="\t")
    return {row["name"]: row["type"].lower() for row in rows if row.get("name") and row.get("type")}


def read_events(path: Path, draft: UncheckedRecording, options: ReadOptions) -> list[Event]:
    """The events listed in a file, as samples of the recording."""
    if path.suffix.lower() == ".fif":
        import mne

        listed = mne.read_events(path, verbose="error").tolist()
        return [Event(sample - draft.first_sample, str(code)) for sample, _, code in listed]
    try:
        table = read_table(path, options)
    except NotARecording:
        return []
    onsets, labels = _onsets_and_labels(table.columns, options)
    names = cell_names(labels)
    check_decoded(list(names))
    times = (
        timing.times_of_day(onsets.texts) if onsets.is_text and onsets.texts is not None else onsets.numbers
    )
    if (unplaced := np.flatnonzero(~np.isfinite(times) & (names != ""))).size:
        raise InputError(f"Line {table.lines[unplaced[0]]} has no onset for the event {names[unplaced[0]]}.")
    times, names = times[names != ""], names[names != ""]
    if not len(names):
        return []
    draft.notes += table.notes
    like_mne = not onsets.name and len(table.columns) == 3
    samples = _samples(times, onsets, draft, draft.first_sample if like_mne else 0)
    return [Event(sample, name) for sample, name in zip(samples, names, strict=True)]


def _first_named(columns: Sequence[Column], patterns: Sequence[str]) -> Column | None:
    return next((c for pattern in patterns for c in columns if re.fullmatch(pattern, c.key)), None)


def _onsets_and_labels(columns: Sequence[Column], options: ReadOptions) -> tuple[Column, Column]:
    filled = [column for column in columns if (cell_names(column) != "").any()]
    named = any(column.name for column in columns)
    onsets = _first_named(filled, _ONSET_COLUMNS) if named else filled[0]
    onsets = onsets or next((column for column in filled if column.name and column.role is Role.TIME), None)
    rest = [column for column in filled if column is not onsets and column.key != "duration"]
    if onsets is None or not rest:
        raise InputError(
            f"It needs a column of onsets (onset, time or sample) and one of labels; it has "
            f"{listing(titles(columns, columns))}."
        )
    if options.label_column:
        return onsets, require_column(columns, options.label_column, "--label_column")
    labels = _first_named(rest, _NAME_COLUMNS)
    labels = labels or next((column for column in rest if column.role in (Role.LABEL, Role.MARKER)), None)
    if labels is None and named and len(rest) > 1:
        raise InputError(f"Choose its labels with --label_column: {listing(titles(rest, columns))}.")
    return onsets, labels or rest[-1]


def _samples(times: np.ndarray, onsets: Column, draft: UncheckedRecording, first_sample: int) -> list[int]:
    """Onsets may be samples, time since the start, or stamps of the recording's own clock."""
    duration, clock = draft.signal.shape[1] / draft.sfreq, draft.clock
    tick, middle = timing.stated_tick(onsets), float(np.median(times))
    counted = "sample" in onsets.key or onsets.key.startswith("pos")
    if clock is not None and not counted and (clock[0] > duration or onsets.role is Role.TIME):
        for unit in [tick] if tick else [1.0, 1e-3]:
            if clock[0] <= middle * unit <= clock[-1]:
                draft.notes.append("The onsets were matched to the recording's time stamps.")
                return timing.samples_at(times * unit, clock, draft.sfreq)
    if not counted and tick is None and middle > duration and onsets.key != "onset":
        counted = (not onsets.name or onsets.key == "latency") and bool((times == times.round()).all())
        if not counted:
            raise InputError(
                f"Its onsets reach {times.max():g}, but the recording lasts {duration:g} s. If they are not "
                "seconds, call their column `sample` or `time (ms)`."
            )
    draft.notes.append(f"The onsets were read as {'samples' if counted else 'time'} since the start.")
    if counted:
        return [draft.sample_of(round(sample) - first_sample) for sample in times.tolist()]
    seconds = times * (tick or 1.0)
    if clock is not None:
        return timing.samples_at(seconds + clock[0], clock, draft.sfreq)
    return [round(sample) for sample in (seconds * draft.sfreq).tolist()]
