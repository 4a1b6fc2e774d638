"""Arrays saved from NumPy or MATLAB, continuous or epoched, found by their names and shapes."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegfuse.data.events import event_name
from eegfuse.data.notes import listing
from eegfuse.errors import InputError
from eegfuse.io import devices
from eegfuse.io.columns import Column, Role, find_column, pick_eeg
from eegfuse.io.formats.layouts import read_known_layout
from eegfuse.io.formats.variables import flattened, is_matlab, load_variables, variable_key
from eegfuse.io.markers import events_at_changes, owner_changes, with_origins
from eegfuse.io.options import ReadOptions, check_size, choose_sfreq, unit_named
from eegfuse.io.rows import from_columns
from eegfuse.io.text.parsing import NoRate, NotARecording
from eegfuse.io.timing import infer_sfreq
from eegfuse.io.unchecked import NO_LABELS, UNLABELLED_EPOCH, Mark, UncheckedRecording, from_epochs, join
from eegfuse.io.usage import mark_obeyed

Arrays = dict[str, np.ndarray]

# Matched against a `variable_key`.
_RATE = r"sfreq|fs|srate|sr|fsample|rate|freq|frequency|sampl(e|ing)(rate|freq|frequency)(hz)?|sampfreq"
_CHANNELS = r"(ch|chan|channel|electrode)s?(names?|labels?)?|clab|labels?|names"
_CHANNEL_COUNT = r"(n|nb|nr|num|number)(of)?(ch|chans?|channels?|electrodes)|channel(s?count|num)"
_LABELS = (
    r"(train|test|true)?(y|labels?|classlabels?|targets?|class|markers?|stims?|triggers?|events?|types?|typ)"
    r"(train|test|true|ids?|codes?)?"
)
_ONSETS = r"(event|trial|cue|marker)?(onsets?|pos|positions?|latency|latencies|samples|starts?)|trials?"
_FEWEST_SAMPLES = 100  # that an epoch is likely to have
_TIMES = r"times?|t|timestamps?"
_OWNERS = {"subject": r"(subject|subj|participant|patient)s?(ids?)?", "session": r"sessions?(ids?)?"}
_ORIGINS = {"run": r"(run|block)s?(ids?)?", "trial": r"trials?(ids?|index|idx|numbers?|num|nr|no)?"}


class _Signal(NamedTuple):
    data: np.ndarray  # [trials,] channels, samples
    names: list[str]
    labels: Any
    sfreq: float | None
    owners: list[Column]  # of subjects, sessions, runs and trials, with a cell for each epoch or sample
    find: Callable[..., Any]  # looks up another variable by a pattern of names and a test


def read_arrays(path: Path, options: ReadOptions, n_labels: int) -> UncheckedRecording:
    """Reads the EEG array. `n_labels` counts a second file's labels, which tells the axis of the trials."""
    notes: list[str] = []
    variables = load_variables(path, notes)
    if known := read_known_layout(variables, path, options, notes):
        return replace(known, notes=notes + known.notes)
    mark_obeyed("array", "axes")
    arrays = dict(flattened(variables))
    try:
        names = _signal_names(arrays, options)
        parts = [_read_signal(name, arrays, is_matlab(path), options, n_labels) for name in names]
    except NotARecording:
        raise
    except InputError as error:
        if options.sfreq or any(re.fullmatch(_RATE, variable_key(name)) for name in arrays):
            raise
        raise NoRate(str(error)) from None
    if len(parts) > 1 and not any(part.events for part in parts):
        _label_cells(
            parts, _nearest_variable(arrays, "", _label_pattern(options), lambda a: a.shape == (len(parts),))
        )
    unchecked = join(parts) if len(parts) > 1 else parts[0]
    unchecked.notes += notes
    if options.label_column and {event.name for event in unchecked.events} <= {UNLABELLED_EPOCH}:
        raise _no_labels_error(options.label_column, arrays)
    mark_obeyed("label_column")
    device = devices.by_names(map(variable_key, arrays), len(unchecked.channels))
    if device and device.microvolts_per_step and (np.nan_to_num(unchecked.signal[:, :1000]) % 1 == 0).all():
        unchecked.unit, unchecked.gain = "uV", device.microvolts_per_step
        unchecked.notes.append(f"The values are steps of {unchecked.gain:g} uV, as in {device.name}.")
    unchecked.notes += [device.remark] if device and device.remark else []
    return unchecked


def _label_pattern(options: ReadOptions) -> str:
    return re.escape(variable_key(options.label_column)) if options.label_column else _LABELS


def _label_cells(cells: list[UncheckedRecording], labels: np.ndarray | None) -> None:
    """Makes each cell a trial, if there is a label for each."""
    for cell, label in zip(cells, [] if labels is None else _label_names(labels), strict=False):
        cell.events = [Mark(0, label, cell.signal.shape[1])]


def _no_labels_error(wanted: str, arrays: Arrays) -> InputError:
    shapes = {name: f"{name} {array.shape}" for name, array in arrays.items()}
    if named := [shape for name, shape in shapes.items() if variable_key(name) == variable_key(wanted)]:
        return InputError(
            f"--label_column names {listing(named, 3)}, which has no label for each epoch, sample or onset."
        )
    return InputError(
        f"It has no labels called {wanted!r} for --label_column. It has {listing(shapes.values())}."
    )


def read_label_arrays(path: Path, options: ReadOptions) -> list[Column]:
    """A file of labels as the columns of a table: the labels, and whatever has a value for each."""
    notes: list[str] = []
    arrays = {name: array for name, array in flattened(load_variables(path, notes)) if array.ndim in (1, 2)}
    found = [name for name in arrays if re.fullmatch(_label_pattern(options), variable_key(name))] or list(
        arrays
    )
    if len(found) != 1:
        choices = (
            f"Choose its labels with --label_column: {listing(found)}." if found else "It has no labels."
        )
        raise InputError(" ".join([choices, *notes]))
    labels = arrays.pop(found[0])
    if _is_event_table(labels) and not _is_one_hot(labels):
        return [as_column("", labels[:, 0]), as_column("", _codes(labels))]
    columns = [as_column(found[0] if path.suffix.lower() != ".npy" else path.stem, labels, Role.LABEL)]
    for name, array in arrays.items():
        if array.shape == (len(labels),):
            is_onset = (
                re.fullmatch(_ONSETS, variable_key(name))
                and array.dtype.kind != "U"
                and np.ptp(array) > len(array)
            )
            columns.append(as_column("latency" if is_onset else variable_key(name), array))
    return columns


def as_column(name: str, values: np.ndarray, role: Role | None = None) -> Column:
    if values.ndim == 1 and values.dtype.kind not in "UO":
        return Column(name, values.astype(float), stated_role=role)
    return Column(name, np.full(len(values), np.nan), np.array(_label_names(values), object), role)


def _signal_names(arrays: Arrays, options: ReadOptions) -> list[str]:
    """The EEG array, or the same field of several cells, which are then runs."""
    groups: dict[str, list[str]] = {}
    for name, array in arrays.items():
        if array.ndim in (2, 3) and array.dtype.kind in "iuf" and max(array.shape) >= 16:
            groups.setdefault(re.sub(r"\[\d+\]", "", name), []).append(name)
    sizes = {group: sum(arrays[name].size for name in names) for group, names in groups.items()}
    if not sizes:
        raise NotARecording(f"It holds no array of channels by samples; it has {listing(arrays) or 'none'}.")
    if options.array in arrays and any(options.array in names for names in groups.values()):
        return [options.array]
    large = [group for group in sizes if sizes[group] > max(sizes.values()) / 10]
    large = [group for group in large if not re.fullmatch(_LABELS, variable_key(group))] or large
    chosen = options.array or (large[0] if len(large) == 1 else None)
    if chosen not in groups:
        choices = listing(f"{group} {arrays[names[0]].shape}" for group, names in groups.items())
        raise InputError(f"Choose the array that holds the EEG with --array: {choices}.")
    return groups[chosen]


def _nearest_variable(arrays: Arrays, signal: str, pattern: str, fits: Callable[[np.ndarray], bool]) -> Any:
    """An array whose name matches and that `fits`, preferably from the signal's own struct; else None."""

    def apart(name: str) -> bool:  # in another cell, or of the other half of a train-test split
        marks = (re.findall(r"\[\d+\]|train|test", text.lower()) for text in (name, signal))
        return any(own != other for own, other in zip(*marks, strict=False))

    found = [name for name in arrays if re.fullmatch(pattern, variable_key(name)) and not apart(name)]
    found = [name for name in found if name != signal and fits(arrays[name])]
    found.sort(key=lambda name: name.rpartition(".")[0] != signal.rpartition(".")[0])
    return arrays[found[0]] if found else None


def _read_signal(
    name: str, arrays: Arrays, matlab: bool, options: ReadOptions, n_labels: int
) -> UncheckedRecording:
    data, unused, notes = arrays[name], dict(arrays), list[str]()

    def find(pattern: str, fits: Callable[[np.ndarray], bool]) -> Any:
        return _nearest_variable(unused, name, pattern, fits)

    rate = find(_RATE, lambda array: array.size == 1 and array.dtype.kind in "iuf")
    sfreq = choose_sfreq(None if rate is None else float(rate), options, notes)
    names = find(_CHANNELS, lambda array: _may_name_channels(array, data.shape))
    unused = {key: array for key, array in unused.items() if array is not names}
    label_names = _label_pattern(options)
    count = find(_CHANNEL_COUNT, lambda array: array.size == 1 and array.item() in data.shape)
    n_channels = len(names) if names is not None else 0 if count is None else int(count)
    others = list(data.shape)  # the sizes that labels can count
    if options.axes and len(options.axes) == data.ndim:
        del others[list(options.axes).index("channels")]
    elif n_channels:
        others.remove(n_channels)
    labels = find(label_names, lambda array: _label_count(_upright(array)) in others)
    labels = labels if labels is None else _upright(labels)
    n_labels = n_labels if labels is None else len(labels)
    axes = options.axes or _guess_axes(data.shape, n_channels, n_labels, matlab)
    if len(axes) != data.ndim:
        raise InputError(f"--axes names {len(axes)} axes, but {name} has the shape {data.shape}.")
    sizes = ", ".join(f"{size:,} {axis}" for size, axis in zip(data.shape, axes, strict=True))
    notes.append(f"{name} was read as {sizes} (--axes changes that).")
    data = data.transpose([axes.index(axis) for axis in ("trials", "channels", "samples") if axis in axes])
    check_size(data.shape[-2], data.size / data.shape[-2])
    names = names.tolist() if names is not None and len(names) == data.shape[-2] else [""] * data.shape[-2]
    # Epochs lie on the first axis, and a continuous recording's samples on the last.
    n_rows = data.shape[0 if data.ndim == 3 else 1]
    kinds = _OWNERS | (_ORIGINS if data.ndim == 3 else {})
    whose = ((kind, find(pattern, lambda array: array.shape == (n_rows,))) for kind, pattern in kinds.items())
    owners = [as_column(kind, values) for kind, values in whose if values is not None]
    found = _Signal(data, names, labels, sfreq, owners, find)
    if data.ndim == 3:
        unchecked = _epoched(found, options, notes)
    else:
        unchecked = _continuous(found, options, notes)
        unchecked.events = unchecked.events or _listed_events(find, label_names, unchecked, matlab)
        if not (unchecked.events or options.label_column):
            unchecked.events = _triggers(find, unchecked)
    unit = find("units?", lambda array: array.size == 1)
    unchecked.unit = None if unit is None else unit_named(str(unit))
    return unchecked


def _may_name_channels(array: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Channel names differ from each other; class labels repeat."""
    return (
        array.dtype.kind == "U" and array.ndim == 1 and len(array) in shape and len(set(array)) == len(array)
    )


def _label_count(array: np.ndarray) -> int:
    return len(array) if array.ndim in (1, 2) else -1


def _upright(labels: np.ndarray) -> np.ndarray:
    """One-hot labels with a row for each class, turned to have one for each trial."""
    is_wide = labels.ndim == 2 and labels.dtype.kind != "U" and len(labels) < labels.shape[1]
    return labels.T if is_wide and _is_one_hot(labels.T) else labels


def _guess_axes(shape: tuple[int, ...], n_channels: int, n_labels: int, matlab: bool) -> list[str]:
    """Labels count the trials, and samples outnumber channels. A count of 0 is unknown."""
    free = list(range(len(shape)))
    axes = ["samples"] * len(shape)
    if len(shape) == 3:
        usual = [2, 0, 1] if matlab else free
        if shape.count(n_channels) == 1:
            usual = [axis for axis in usual if shape[axis] != n_channels]
        fitting = [axis for axis in usual if shape[axis] == n_labels]
        like_mne = not matlab and shape[1] == min(shape) and shape[2] >= _FEWEST_SAMPLES
        fitting = fitting or ([0] if like_mne and 0 in usual else usual)
        trials = next((axis for axis in fitting if shape[axis] < max(shape)), fitting[0])
        axes[trials] = "trials"
        free = [axis for axis in free if axis != trials]
    named = [axis for axis in free if shape[axis] == n_channels]
    axes[min(named or free, key=lambda axis: shape[axis])] = "channels"
    return axes


def _is_one_hot(labels: np.ndarray) -> bool:
    return bool(np.isin(labels, (0, 1)).all() and (labels.sum(axis=1) == 1).all())


def _is_event_table(array: np.ndarray) -> bool:
    return array.ndim == 2 and array.shape[1] in (2, 3) and array.dtype.kind in "iuf"


def _codes(table: np.ndarray) -> np.ndarray:
    """MNE's events are onset, previous code and code; OpenViBE's are onset, code and duration."""
    if table.shape[1] != 3 or table.dtype.kind == "U":
        return table[:, -1]
    middle, last = table[:, 1], table[:, 2]
    ends_in_duration = (last % 1 != 0).any() or (last == 0).sum() > (middle == 0).sum()
    return middle if ends_in_duration and (middle % 1 == 0).all() else last


def _label_names(labels: np.ndarray) -> list[str]:
    if labels.ndim == 2:
        labels = labels.argmax(axis=1) if _is_one_hot(labels) else _codes(labels)
    return [event_name(label) for label in labels.tolist()]


def _epoched(found: _Signal, options: ReadOptions, notes: list[str]) -> UncheckedRecording:
    data, names, labels, sfreq, owners, find = found
    columns = [Column(name, data[:, index].ravel().astype(float)) for index, name in enumerate(names)]
    columns, device = devices.by_layout(columns, notes)
    eeg = pick_eeg(columns, options, notes, typed=True)
    sfreq = sfreq or infer_sfreq(None, device or devices.by_names(names, len(eeg)), notes)
    if labels is None or len(labels) != len(data):
        notes.append(NO_LABELS)
        labels = np.full(len(data), UNLABELLED_EPOCH)
    start = find("tmin|xmin", lambda array: array.size == 1 and array.dtype.kind in "iuf")
    times = find(_TIMES, lambda array: array.shape == data.shape[-1:] and array.dtype.kind in "iuf")
    if start is None and times is not None and times[-1] > times[0]:  # in seconds or milliseconds
        start = times[0] / (times[-1] - times[0]) * (len(times) - 1) / sfreq
    indices = [columns.index(column) for column in eeg]
    channels = [columns[index].name or f"Channel {index + 1}" for index in indices]
    labelled = _label_names(labels)
    unchecked = from_epochs(
        data[:, indices], sfreq, channels, labelled, float(start or 0), owner_changes(owners)
    )
    unchecked.notes = notes + unchecked.notes
    unchecked.events = with_origins(unchecked.events, owners, unchecked.notes)
    return unchecked


def _continuous(found: _Signal, options: ReadOptions, notes: list[str]) -> UncheckedRecording:
    data, names, labels, sfreq, owners, find = found
    columns = [Column(name, values.astype(float)) for name, values in zip(names, data, strict=True)]
    columns, device = devices.by_layout(columns, notes)
    eeg = pick_eeg(columns, options, notes, typed=any(names))
    is_listed = False  # whether --label_column names a variable that needs onsets
    if labels is not None and len(labels) == data.shape[1]:
        columns.insert(0, as_column("label", labels))
        options = replace(options, label_column="label")
    elif options.label_column and not find_column(columns, options.label_column):
        is_listed, options = True, replace(options, label_column=None)
    times = find(_TIMES, lambda array: array.shape == data.shape[1:] and array.dtype.kind in "iuf")
    if times is not None:
        columns.append(Column("time", times.astype(float)))
    unchecked = from_columns(columns + owners, eeg, sfreq, device, options, notes)
    return replace(unchecked, events=[]) if is_listed else unchecked


def _triggers(find: Callable[..., Any], unchecked: UncheckedRecording) -> list[Mark]:
    """The events in g.tec's `trig`, which is zero between trials."""
    codes = find("trig|trg", lambda array: array.shape == (unchecked.n_stored,))
    return (
        []
        if codes is None
        else unchecked.moved_past_gaps(events_at_changes(as_column("trig", codes), unchecked.sfreq))
    )


def _listed_events(
    find: Callable[..., Any], label_names: str, unchecked: UncheckedRecording, matlab: bool
) -> list[Mark]:
    """Events given as a table like MNE's, or as onsets with labels. MATLAB counts samples from 1."""
    onsets = find(_ONSETS, lambda array: array.ndim == 1 and array.dtype.kind in "iuf")
    labels = None if onsets is None else find(label_names, lambda array: _label_count(array) == len(onsets))
    if labels is None:
        if (table := find(label_names, _is_event_table)) is None:
            return []
        onsets, labels = table[:, 0], _codes(table)
    if not np.isfinite(onsets).all():
        raise InputError("Some of its events have no onset.")
    # OpenViBE's last event may lie just past the end.
    if onsets.max() <= 1.1 * unchecked.duration:
        unchecked.notes.append("The onsets of the events were read as seconds.")
        samples = [round(seconds * unchecked.sfreq) for seconds in onsets.tolist()]
    else:
        samples = [unchecked.sample_of(round(row) - matlab) for row in onsets.tolist()]
    return [Mark(sample, name) for sample, name in zip(samples, _label_names(labels), strict=True)]
