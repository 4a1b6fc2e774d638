"""Every format that MNE reads, continuous or epoched."""

import re
import warnings
from pathlib import Path
from typing import Any

import mne
import numpy as np

from eegfuse.data.events import event_name, merge_events
from eegfuse.data.recording import Event
from eegfuse.errors import InputError
from eegfuse.io.columns import Column, Role, pick_eeg, role_of
from eegfuse.io.formats import headers
from eegfuse.io.markers import column_events
from eegfuse.io.options import MICROVOLTS_IN, ReadOptions, check_size, choose_sfreq, truncation_note
from eegfuse.io.sidecars import bids_channel_types
from eegfuse.io.unchecked import UncheckedRecording, from_epochs, listing

_CHECKS = {
    ".edf": headers.check_edf,
    ".bdf": headers.check_edf,
    ".gdf": headers.check_gdf,
    ".vhdr": headers.check_brainvision,
}
_CUT = re.compile(r"((bad|edge) )?boundary|new segment/.*", re.IGNORECASE)
_GDF_REJECTED = "1023"
# MNE's other warnings concern file names, filter settings and positions, which are not used.
_WORTH_REPEATING = re.compile("omitted|not unique|number of records|not found", re.IGNORECASE)


def read_with_mne(path: Path, options: ReadOptions) -> UncheckedRecording:
    check = _CHECKS.get(path.suffix.lower())
    notes = check(path, options) if check else []
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        source = _open(path)
        messages = [" ".join(str(warning.message).split()) for warning in caught]
        if any("Invalid tag" in message for message in messages):
            notes.append(truncation_note("it ends inside a block", options))
        notes += [f"MNE: {message}" for message in messages if _WORTH_REPEATING.search(message)]
        sfreq = choose_sfreq(source.info["sfreq"], options, notes) or source.info["sfreq"]
        if source.info["bads"]:
            notes.append(f"Marked as bad in the file, and kept: {listing(source.info['bads'])}.")
        read = _read_epochs if isinstance(source, mne.BaseEpochs) else _read_raw
        return read(source, path, sfreq, options, notes)


def _open(path: Path) -> Any:
    name = path.name.lower()
    if name.endswith((".fif", ".fif.gz")):
        try:
            return mne.io.read_raw_fif(path)
        except ValueError as error:
            if "No raw data" not in str(error):
                raise
            return mne.read_epochs(path, preload=False)
    if name.endswith(".set"):
        try:
            return mne.io.read_raw_eeglab(path)
        except TypeError as error:
            if "trials" not in str(error):
                raise
            return mne.read_epochs_eeglab(path)
    if name.endswith((".edf", ".bdf")):
        try:
            return mne.io.read_raw(path)
        except Exception as error:  # MNE raises a bare Exception for annotations that are not UTF-8
            if "latin1" not in str(error):
                raise
            return mne.io.read_raw(path, encoding="latin1")
    return mne.io.read_raw(path)


def _read_raw(
    raw: Any, path: Path, sfreq: float, options: ReadOptions, notes: list[str]
) -> UncheckedRecording:
    check_size(len(raw.ch_names), raw.n_times)
    if raw.n_times < 2:
        raise InputError("It holds a header but no samples.")
    data = raw.get_data()
    for channel, unit in zip(
        data, headers.gdf1_units(path) if path.suffix.lower() == ".gdf" else [], strict=False
    ):
        channel *= MICROVOLTS_IN[unit or "V"] / MICROVOLTS_IN["V"]
    columns, eeg = _split(raw, data, path, options, notes)
    if any(column.key in ("sti014", "sti101") for column in columns):  # the sum of the other stim channels
        columns = [c for c in columns if c.key in ("sti014", "sti101") or not re.fullmatch(r"sti\d+", c.key)]
    signal = np.array([column.numbers for column in eeg], np.float32)
    coded = column_events(columns, eeg, sfreq, options, notes)
    annotated = [] if options.label_column else _annotations(raw, signal, notes)
    events = _flagged(merge_events([("annotations", annotated), ("stim", coded)], notes), raw)
    names = [column.name for column in eeg]
    return UncheckedRecording(signal, sfreq, names, events, notes, unit="V", first_sample=raw.first_samp)


def _split(
    source: Any, data: np.ndarray, path: Path, options: ReadOptions, notes: list[str]
) -> tuple[list[Column], list[Column]]:
    """All signals, and those that are EEG. Many formats have no types, and MNE then calls everything EEG."""
    bids_types = bids_channel_types(path)
    types = dict(zip(source.ch_names, source.get_channel_types(), strict=True)) | bids_types
    columns = [
        _column(name, types[name], values, path) for name, values in zip(source.ch_names, data, strict=True)
    ]
    typed = [column for column, name in zip(columns, source.ch_names, strict=True) if types[name] == "eeg"]
    if options.eeg_channels or not typed:
        return columns, pick_eeg(columns, options, notes)
    if others := [column.name for column in columns if column not in typed]:
        notes.append(f"Not EEG by the file's own channel types: {listing(others)}.")
    has_types = bool(bids_types) or path.suffix.lower() not in (".edf", ".bdf", ".gdf")
    return columns, pick_eeg(typed, options, notes, typed=has_types)


def _column(name: str, kind: str, values: np.ndarray, path: Path) -> Column:
    is_code = role_of(name) in (Role.MARKER, Role.LABEL) or name.lower() == "markerindex"
    if kind not in ("stim", "trig") and not is_code:
        return Column(name, values)
    if 0 < np.nanmax(np.abs(values)) < 0.1:  # codes stored as microvolts, which MNE turned into volts
        values = values * 1e6
    values = np.rint(values)
    if path.suffix.lower() == ".bdf" and name.lower() == "status":  # the upper bits are the amplifier's own
        values = (values.astype(np.int64) & 0xFFFF).astype(float)
    return Column(name, values, stated_role=Role.MARKER if kind in ("stim", "trig") else None)


def _spans(raw: Any) -> list[tuple[int, int, str]]:
    marks = raw.annotations
    starts = np.rint((marks.onset - raw.first_time) * raw.info["sfreq"]).astype(int)
    stops = starts + np.rint(np.nan_to_num(marks.duration) * raw.info["sfreq"]).astype(int)
    return list(zip(starts.tolist(), stops.tolist(), map(event_name, marks.description), strict=True))


def _annotations(raw: Any, signal: np.ndarray, notes: list[str]) -> list[Event]:
    """The annotations as events. Where they mark a cut or unrecorded time, the signal becomes a gap."""
    spans = _spans(raw)
    for start, stop, name in spans:
        if name.upper() == "BAD_ACQ_SKIP":
            signal[:, start:stop] = np.nan
    if cuts := {start - 1 for start, _, name in spans if _CUT.fullmatch(name) and 1 < start < raw.n_times}:
        signal[:, sorted(cuts)] = np.nan
        notes.append(f"The recording was cut or joined in {len(cuts)} places, which count as gaps.")
    return [Event(start, name) for start, _, name in spans if name]


def _flagged(events: list[Event], raw: Any) -> list[Event]:
    rejected = np.zeros(raw.n_times + 1, bool)
    for start, stop, name in _spans(raw):
        if name == _GDF_REJECTED or name.lower().startswith("bad"):
            rejected[max(start, 0) : stop] = True
    return [event._replace(flagged=bool(rejected[min(event.sample, raw.n_times)])) for event in events]


def _read_epochs(
    epochs: Any, path: Path, sfreq: float, options: ReadOptions, notes: list[str]
) -> UncheckedRecording:
    check_size(len(epochs.ch_names), len(epochs.events) * len(epochs.times))
    if not len(epochs.events):
        raise InputError("It holds no samples: all of its epochs were dropped.")
    data = epochs.get_data()
    columns, eeg = _split(epochs, np.hstack(list(data)), path, options, notes)
    names = {code: event_name(name) for name, code in epochs.event_id.items()}
    labels = [names[code] for code in epochs.events[:, 2]]
    if options.label_column:
        if epochs.metadata is None or options.label_column not in epochs.metadata:
            raise InputError(
                f"Its epochs have no metadata column {options.label_column!r} for --label_column."
            )
        labels = [event_name(value) for value in epochs.metadata[options.label_column].tolist()]
    chosen = data[:, [columns.index(column) for column in eeg]]
    draft = from_epochs(chosen, sfreq, [column.name for column in eeg], labels, float(epochs.tmin))
    draft.unit, draft.notes = "V", notes + draft.notes
    return draft
