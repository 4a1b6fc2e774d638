"""The one table of known layouts of MATLAB and HDF5 files: FieldTrip's, g.tec's and the big public sets'."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegfuse.data.notes import listing
from eegfuse.errors import InputError
from eegfuse.io import devices
from eegfuse.io.formats import public_sets
from eegfuse.io.formats.layout_reader import (
    LayoutReader,
    Structs,
    flag_events,
    is_list_of,
    names_in,
)
from eegfuse.io.formats.variables import Variables, is_matlab, variable_key
from eegfuse.io.options import ReadOptions
from eegfuse.io.unchecked import (
    NO_LABELS,
    UNLABELLED_EPOCH,
    Mark,
    UncheckedRecording,
    from_epochs,
)
from eegfuse.io.usage import mark_obeyed


def _fieldtrip(structs: Structs, reader: LayoutReader) -> UncheckedRecording | None:
    """Epochs as cells, or stacked as in a timelock struct that kept its trials."""
    if len(structs) > 1:
        raise InputError(f"It holds several FieldTrip structs: choose one with --array: {listing(structs)}.")
    (data,) = structs.values()
    if isinstance(data["trial"], list):
        epochs, times = [np.atleast_2d(epoch) for epoch in data["trial"]], data["time"]
    elif np.ndim(data["trial"]) == 3 and "trialinfo" in data:
        epochs, times = list(data["trial"]), [data["time"]] * len(data["trial"])
    else:
        return None
    if len(set(names := names_in(data["label"]))) != len(epochs[0]) or np.ndim(times[0]) != 1:
        return None
    own_rate = float(data.get("fsample") or f"{(len(times[0]) - 1) / np.ptp(times[0]):.6g}")
    sfreq, (rows, channels) = reader.rate(own_rate), reader.eeg(epochs[0], names)
    info = data.get("trialinfo")
    fields = {name: value for name, value in (reader.variables | data).items() if name != "label"}
    if isinstance(info, dict):
        fields |= info
    elif isinstance(info, np.ndarray) and info.ndim == 2:
        fields |= {"trialinfo": info[:, 0]} | {f"trialinfo{n}": cells for n, cells in enumerate(info.T, 1)}
        reader.notes.append(
            f"trialinfo has {info.shape[1]} columns; --label_column=trialinfo2 takes the second, and so on."
        )
    if reader.options.label_column or is_list_of(len(epochs), fields.get("trialinfo")):
        labels = reader.labels(fields, "trialinfo", len(epochs))
    else:
        labels = [UNLABELLED_EPOCH] * len(epochs)
        reader.notes.append(NO_LABELS)
        if "trialinfo" in data and not isinstance(info, dict):
            reader.notes.append("trialinfo cannot be read if it is a table: convert it with table2array.")
    starts = [time[0] * own_rate / sfreq for time in times]
    return from_epochs([epoch[rows] for epoch in epochs], sfreq, channels, labels, starts)


def _g_recorder(structs: Structs, reader: LayoutReader) -> UncheckedRecording:
    data = next(iter(structs.values()))
    signal, settings = data["RawData.Samples"].T, str(data["RawData.AcquisitionTaskDescription"].item())
    rate = re.search(r"<SamplingFrequency>([\d.]+)<", settings)
    names = re.findall(r"<ChannelName>([^<]+)<", settings)
    numbered = devices.numbered_channels(len(signal))
    unchecked = reader.continuous(signal, names if len(names) == len(signal) else numbered, rate and rate[1])
    triggers = {key: np.ravel(data.get(f"AsynchronData.{key}", [])) for key in ("Time", "TypeID", "Value")}
    if len(samples := triggers["Time"].astype(int).tolist()):
        events = map(Mark, samples, reader.labels(triggers, "TypeID", len(samples)))
        rises = triggers["Value"] if triggers["Value"].any() else np.ones(len(samples))
        unchecked.events = [event for event, rise in zip(events, rises, strict=True) if rise]
    return unchecked


def _g_bsanalyze(structs: Structs, reader: LayoutReader) -> UncheckedRecording | None:
    """Trials by samples by channels. Each row of `attribute` marks the trials that have one property."""
    data = {name.lower(): value for name, value in next(iter(structs.values())).items()}
    epochs = np.asarray(data["data"])
    if epochs.ndim == 2 and data.get("numberchannels") == 1:
        epochs = epochs[..., None]
    properties = names_in(data["attributename"])
    if epochs.ndim != 3 or np.size(data["attribute"]) != len(properties) * len(epochs):
        return None
    epochs, table = epochs.swapaxes(1, 2), np.reshape(data["attribute"], (len(properties), -1)) != 0
    names = [name for name in names_in(data.get("channelname", [])) if name[:1].isalpha()]
    names = names if len(names) == epochs.shape[1] else list(devices.numbered_channels(epochs.shape[1]))
    sfreq, (rows, channels) = reader.rate(data["samplingfrequency"]), reader.eeg(epochs[0], names)
    start = -float(np.sum(data.get("pretrigger", 0))) / sfreq
    unchecked = from_epochs(epochs[:, rows], sfreq, channels, [UNLABELLED_EPOCH] * len(epochs), start)
    is_fault = np.isin(np.char.upper(properties), ("ARTIFACT", "REMOVE"))
    flag_events(unchecked, table[is_fault].any(axis=0))
    if variable_key(reader.options.label_column or "attribute") != "attribute":
        labels = [[label] for label in reader.labels(data, "attribute", len(epochs))]
    else:
        mark_obeyed("label_column")
        labels = [[properties[row] for row in np.flatnonzero(column & ~is_fault)] for column in table.T]
    if any(labels):
        cues = zip(unchecked.events, labels, strict=True)
        unchecked.events = [cue._replace(name=name) for cue, names in cues for name in names or [""]]
    else:
        reader.notes.append(NO_LABELS)
    reader.notes.append("It is laid out as g.BSanalyze's files are. Time zero is the trigger.")
    return unchecked


class _Layout(NamedTuple):
    fields: str  # that together identify it; the first holds the signal
    axes: tuple[str, ...]
    read: Callable[
        [Structs, LayoutReader], UncheckedRecording | None
    ]  # None if it is not this layout after all
    matlab: bool = True


_BY_CHANNEL, _BY_SAMPLE = ("channels", "samples"), ("samples", "channels")
_LAYOUTS = (
    _Layout("trial time label", _BY_CHANNEL, _fieldtrip),
    _Layout("X trial y fs classes", _BY_SAMPLE, public_sets.bnci),
    _Layout("imagery_left imagery_right imagery_event srate", _BY_CHANNEL, public_sets.cho),
    _Layout("x t y_dec fs chan class", _BY_SAMPLE, public_sets.openbmi),
    _Layout("data time SRATE TrialData chaninfo", _BY_CHANNEL, public_sets.stieger),
    _Layout("data marker sampFreq chnames", _BY_SAMPLE, public_sets.kaya),
    _Layout("data samplingfrequency attribute attributename", ("trials", *_BY_SAMPLE), _g_bsanalyze),
    _Layout("Data SamplingFrequency Attribute AttributeName", ("trials", *_BY_SAMPLE), _g_bsanalyze),
    _Layout("RawData.Samples RawData.AcquisitionTaskDescription", _BY_SAMPLE, _g_recorder, matlab=False),
)


def read_known_layout(
    variables: Variables, path: Path, options: ReadOptions, notes: list[str]
) -> UncheckedRecording | None:
    """None if the layout is not known, or if --array or --axes asks for another reading of the file."""
    for layout in (layout for layout in _LAYOUTS if layout.matlab == is_matlab(path)):
        fields = layout.fields.split()
        structs = {name: struct for name, struct in _structs(variables) if struct.keys() >= {*fields}}
        if options.array:
            structs = {
                name: one for name, one in structs.items() if options.array in _array_names(name, fields[0])
            }
        if not structs or tuple(options.axes or layout.axes) != layout.axes:
            continue
        reader = LayoutReader(path, options, variables)
        unchecked = layout.read(structs, reader)
        notes += dict.fromkeys(reader.notes)
        if unchecked:
            mark_obeyed("array", "axes")
            return unchecked
    return None


def _structs(variables: Variables) -> Iterable[tuple[str, Variables]]:
    """The file itself, its structs, and those in its cells and arrays of structs."""
    yield "", variables
    for name, value in variables.items():
        # An array of structs is loaded as one struct, each of whose fields is a list.
        if isinstance(value, dict) and "fs" in value and all(isinstance(v, list) for v in value.values()):
            value = [dict(zip(value, row, strict=False)) for row in zip(*value.values(), strict=False)]
        if isinstance(value, dict):
            yield name, value
        elif isinstance(value, list):
            yield from ((f"{name}[{i}]", item) for i, item in enumerate(value) if isinstance(item, dict))


def _array_names(struct: str, signal: str) -> set[str]:
    """What --array may call a struct's signal: data[2].X, data.X for that of every cell, or the struct."""
    structs = {struct, re.sub(r"\[\d+\]", "", struct)}
    return structs | {f"{name}.{signal}".lstrip(".") for name in structs}
