"""The shapes in which other libraries hold trials and labels: which are taken, and how to mend the rest."""

from collections.abc import Sequence
from itertools import permutations
from typing import Any

import numpy as np
from jaxtyping import Real, Shaped

from eegfuse.data.notes import listing
from eegfuse.errors import InputError

_OURS = (0, 1, 2)


def as_trial_array(
    data: Any, channels: Sequence[str] | None, labels: Any = None
) -> Real[np.ndarray, "trials channels samples"]:
    """`data` without the image axis of Keras or PyTorch. The `labels` only tell which axis has the trials."""
    count = "channels" if channels is None else f"{len(channels)} channels"
    expected = f"Expected trials of shape (trials, {count}, samples)"
    try:
        given = np.asarray(data)
        given = given if given.dtype.kind in "fiu" else np.asarray(data, float)
    except (TypeError, ValueError):
        raise InputError(
            f"{expected}, of numbers and equal in length, got a {type(data).__name__}."
        ) from None
    spare = [axis for axis in (3, 1, 2) if given.ndim == 4 and given.shape[axis] == 1]
    signal = given.squeeze(spare[0]) if spare else given
    if signal.ndim != 3 or not signal.size:
        hint = " For one trial, pass trials[None]." * (signal.ndim == 2 and bool(signal.size))
        raise InputError(f"{expected}, got {given.shape}.{hint}")
    n_channels = None if channels is None else len(channels)
    n_labels = None if labels is None else _count_of(labels, len(signal))
    _, rows, columns = signal.shape
    channels_fit = rows <= columns if n_channels is None else rows == n_channels
    if channels_fit and n_labels in (None, len(signal)):
        return signal
    order = _likeliest_order(signal.shape, n_channels, n_labels)
    if channels_fit and order in (None, _OURS):
        return signal  # the labels are at fault
    order = order or _likeliest_order(signal.shape, n_channels, None)
    trials = f"trials.squeeze({spare[0]})" if spare else "trials"
    hint = ""
    if order == (0, 2, 1):
        hint = f" If time comes before channels, pass {trials}.swapaxes(1, 2)."
    elif order:
        axes = ", ".join(("trials", "channels", "samples")[order.index(axis)] for axis in _OURS)
        hint = f" If its axes are {axes}, pass {trials}.transpose{order}."
    raise InputError(f"{expected}, got {given.shape}.{hint}")


def one_for_each_trial(values: Any, n_trials: int, name: str) -> Shaped[np.ndarray, " trials"]:
    """Also from a row or a column, as MATLAB stores them."""
    # Among text, NumPy would make a word of NaN.
    cells = np.asarray(values.tolist() if np.ma.isMaskedArray(values) else values, object)
    values = np.asarray(values)
    if values.shape not in ((n_trials,), (n_trials, 1), (1, n_trials)):
        raise InputError(f"Expected {name} of shape ({n_trials},), one for each trial, got {values.shape}.")
    if missing := {str(row): word for row, cell in enumerate(cells.flat) if (word := _missing(cell))}:
        raise InputError(
            f"The {name} of trial {listing(missing)} are missing ({next(iter(missing.values()))}). "
            "Fill them in, or leave those trials out."
        )
    if values.dtype == object:  # `loadmat` wraps each cell in an array
        return np.array([np.asarray(cell).item() if np.size(cell) == 1 else cell for cell in values.flat])
    return values.ravel()


def from_one_hot(labels: Any, n_trials: int) -> Any:
    """The position of each trial's 1, if the labels are one-hot along either axis. Else they stay."""
    table = np.asarray(labels)
    if table.ndim != 2 or 1 in table.shape or n_trials not in table.shape:
        return labels
    table = table if len(table) == n_trials else table.T
    if table.dtype.kind not in "biuf" or not np.isin(table, (0, 1)).all() or (table.sum(axis=1) != 1).any():
        raise InputError(
            f"Expected labels of shape ({n_trials},), one for each trial, got {np.shape(labels)}, which are "
            "not one-hot. Pass the column that holds the classes, such as events[:, 2] of MNE's events."
        )
    return table.argmax(axis=1)


def _missing(cell: Any) -> str | None:
    """What stands in a cell in place of a value."""
    if isinstance(cell, np.ndarray):  # as `loadmat` wraps it
        return _missing(cell.item()) if cell.size == 1 else None if cell.size else "empty"
    if isinstance(cell, float | np.floating):
        return "NaN" if np.isnan(cell) else None
    return str(cell) if cell is None or type(cell).__name__ in ("NAType", "NaTType") else None


def _count_of(labels: Any, n_trials: int) -> int:
    shape = np.shape(labels)
    return n_trials if n_trials in shape else max(shape, default=0)


def _likeliest_order(
    shape: tuple[int, ...], n_channels: int | None, n_labels: int | None
) -> tuple[int, ...] | None:
    """The axes of trials, channels and samples that fit the counts. The samples are likeliest the most."""
    fitting = [
        order
        for order in permutations(_OURS)
        if n_labels in (None, shape[order[0]])
        and (shape[order[1]] <= shape[order[2]] if n_channels is None else shape[order[1]] == n_channels)
    ]
    return min(fitting, key=lambda order: (-shape[order[2]], shape[order[1]]), default=None)
