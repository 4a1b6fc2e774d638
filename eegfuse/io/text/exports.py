"""Text exports, and any other columns with a row for each sample."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from eegfuse.data.recording import Event
from eegfuse.errors import InputError
from eegfuse.io import timing
from eegfuse.io.columns import Column, Role, counter_step, find_column, pick_eeg, titles
from eegfuse.io.markers import cell_names, column_events
from eegfuse.io.options import MICROVOLTS_IN, ReadOptions, choose_sfreq
from eegfuse.io.text import devices
from eegfuse.io.text.parsing import UNDECODED, NotARecording
from eegfuse.io.text.table import Table, read_table
from eegfuse.io.unchecked import UncheckedRecording

_FEWEST_ROWS = 20  # a shorter table that makes no sense is somebody's notes


def read_text_export(path: Path, options: ReadOptions) -> UncheckedRecording:
    table = read_table(path, options)
    try:
        return _from_table(table, options)
    except InputError as error:
        if len(table.lines) < _FEWEST_ROWS:
            raise NotARecording(str(error)) from None
        raise


def _from_table(table: Table, options: ReadOptions) -> UncheckedRecording:
    notes = table.notes
    columns = devices.name_columns(table.preamble, table.columns, notes)
    eeg = pick_eeg(columns, options, notes)
    _check_cells(table, columns, eeg)
    rows = _whole_rows(table, max(map(columns.index, eeg)))
    kept = [column.take(rows) for column in columns] if not rows.all() else columns
    eeg = [kept[columns.index(column)] for column in eeg]
    stated = devices.stated_sfreq(table.preamble, columns)
    draft = from_columns(kept, eeg, choose_sfreq(stated, options, notes), options, notes)
    for column in kept:
        if column.key in ("subject", "subjectid", "participant") and len(set(cell_names(column)) - {""}) > 1:
            notes.append(
                f"{column.name} names several subjects, but a file counts as one: save one for each."
            )
    set_units(draft, devices.stated_units(table.preamble, eeg))
    check_decoded([*draft.channels, *(event.name for event in draft.events)])
    return draft


def check_decoded(names: Sequence[str]) -> None:
    if any(UNDECODED in name for name in names):
        raise InputError(
            "Its labels or channel names are not in UTF-8: name the encoding with --encoding, "
            "such as cp1251, cp932, cp949 or gbk."
        )


def set_units(draft: UncheckedRecording, units: Sequence[str | None]) -> None:
    """Brings channels with different stated units to that of the first."""
    draft.unit = next(filter(None, units), None)
    for channel, unit in zip(draft.signal, units, strict=True):
        if unit and draft.unit and unit != draft.unit:
            channel *= MICROVOLTS_IN[unit] / MICROVOLTS_IN[draft.unit]


def from_columns(
    columns: Sequence[Column],
    eeg: Sequence[Column],
    sfreq: float | None,
    options: ReadOptions,
    notes: list[str],
) -> UncheckedRecording:
    is_sample = _sample_rows(columns, eeg)
    if is_sample.sum() < 2:
        raise InputError("It holds no samples, or only one.")
    stamped = [column.take(is_sample) for column in columns if column.role is Role.TIME]
    clocks = (timing.seconds_of(column, sfreq) for column in sorted(stamped, key=lambda c: c.is_text))
    seconds = next((clock for clock in clocks if clock is not None), None)
    if stamped and seconds is None and sfreq:
        notes.append(f"The time stamps do not fit {sfreq:g} Hz and were ignored: check the rate.")
    sfreq = sfreq or timing.infer_sfreq(seconds, notes)
    counters = (column.numbers[is_sample] for column in columns if column.role is Role.COUNTER)
    counter = next(filter(counter_step, counters), None)
    timeline = timing.lay_out(int(is_sample.sum()), sfreq, seconds, counter, notes)
    names = [column.name or f"Channel {number}" for number, column in enumerate(eeg, 1)]
    draft = timeline.draft([column.numbers[is_sample] for column in eeg], sfreq, names, notes)

    ids, dates = find_column(columns, "Event Id"), find_column(columns, "Event Date")
    if ids and dates and is_sample.all() and not options.label_column:
        draft.events = devices.openvibe_events(
            list(cell_names(ids)), list(cell_names(dates)), timeline, sfreq
        )
        return draft
    # An event on a row of its own belongs to the next sample.
    row_samples = np.r_[timeline.positions, draft.signal.shape[1]][np.cumsum(is_sample) - is_sample]
    breaks = np.flatnonzero(is_sample)[timeline.restarts].tolist()
    events = column_events(columns, eeg, sfreq, options, notes, breaks)
    draft.events = [Event(int(row_samples[event.sample]), event.name) for event in events]
    if timeline.restarts and seconds is not None:
        _treat_as_epochs(draft, timeline, seconds)
    return draft


def _treat_as_epochs(draft: UncheckedRecording, timeline: timing.Timeline, seconds: np.ndarray) -> None:
    """If every stretch spans the same times, as in MNE's table of epochs, its cue is at time zero."""
    starts = [0, *timeline.restarts]
    stretches = np.split(seconds, timeline.restarts)
    first = stretches[0]
    if any(len(other) != len(first) or not np.allclose(other, first) for other in stretches):
        return
    if not first[0] <= 0 < first[-1]:
        return
    zero, opening = int(np.abs(first).argmin()), set(timeline.positions[starts].tolist())
    draft.events = [e._replace(sample=e.sample + zero) if e.sample in opening else e for e in draft.events]
    draft.window = (0.0, (len(first) - zero) / draft.sfreq)


def _sample_rows(columns: Sequence[Column], eeg: Sequence[Column]) -> np.ndarray:
    """False for rows that hold a marker and no EEG, which Mind Monitor puts between the samples."""
    has_eeg = np.any([~np.isnan(column.numbers) for column in eeg], axis=0)
    is_sample = np.ones(len(has_eeg), bool)
    for column in columns:
        if column.role is Role.MARKER and column.texts is not None and (column.texts != "").mean() < 0.5:
            is_sample &= has_eeg | (column.texts == "")
    return is_sample


def _check_cells(table: Table, columns: Sequence[Column], eeg: Sequence[Column]) -> None:
    for column, title in zip(eeg, titles(eeg, columns), strict=True):
        if column.texts is not None and (rows := np.flatnonzero(column.texts != "")).size:
            raise InputError(
                f"Line {table.lines[rows[0]]} has {column.texts[rows[0]][:40]!r} in {title}, which is not a "
                "number. Correct it, or empty the cell to mark a lost sample."
            )
    named = [bool(column.name) for column in table.columns]
    nameless = table.columns[len(named) - named[::-1].index(True) :] if any(named) else []
    if sum(np.isfinite(c.numbers).any() for c in nameless) > 1 and "openbci" not in table.preamble.lower():
        raise InputError(
            f"Its rows have {len(named)} cells but its header names {len(named) - len(nameless)}. "
            "If commas mark both decimals and columns, export it again with semicolons."
        )


def _whole_rows(table: Table, last_eeg: int) -> np.ndarray:
    """False for a last row that was cut off; a short row elsewhere may have its values in wrong columns."""
    short = table.widths <= last_eeg
    if short[:-1].any():
        row = int(short.argmax())
        raise InputError(
            f"Line {table.lines[row]} has {table.widths[row]} cells where the table has "
            f"{len(table.columns)}. Complete or delete it."
        )
    short[-1] |= len(short) > 2 and table.widths[-1] < table.widths[:-1].min()
    if short[-1]:
        table.notes.append(f"The last row, line {table.lines[-1]}, is cut short and was left out.")
    return ~short
