"""What the metadata of MNE's Epochs says about whose trials they are, as `open_recordings` reads it."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from eegfuse.decoding.arrays import is_epochs
from eegfuse.decoding.shapes import one_for_each_trial
from eegfuse.io.columns import Role
from eegfuse.io.formats.arrays import as_column
from eegfuse.io.markers import cells_as_events, with_origins
from eegfuse.io.naming import plain_name, subject_name
from eegfuse.io.unchecked import Mark

Names = Shaped[np.ndarray, " trials"]


class Metadata(NamedTuple):
    owners: dict[str, Names]  # those of `subjects`, `sessions` and `runs` that differ between the epochs
    origins: Int[np.ndarray, " trials"] | None  # if several epochs were cut from one trial, the first of them
    notes: list[str]


def metadata_of(data: Any, class_ids: Int[np.ndarray, " trials"], given: Mapping[str, Any]) -> Metadata:
    """It is empty for an array. `given` may have `subjects`, `sessions` and `runs` too."""
    table = data.metadata if is_epochs(data) else None
    if table is None:
        return Metadata({}, None, [])
    columns = [as_column(str(name), cells.to_numpy(object)) for name, cells in table.items()]
    candidates = {
        "subjects": (subject_name, [column for column in columns if column.role is Role.SUBJECT]),
        "sessions": (plain_name, [column for column in columns if column.role is Role.SESSION]),
        "runs": (plain_name, [column for column in columns if re.fullmatch(r"runs?(ids?)?", column.key)]),
    }
    owners = {}
    for keyword, (spelling, found) in candidates.items():
        names = [spelling(name) for name in _filled(cells_as_events(found[0]).tolist())] if found else []
        if len(set(names)) > 1:
            owners[keyword] = np.array(names)
    for keyword in (keyword for keyword in candidates if given.get(keyword) is not None):
        stated = one_for_each_trial(given[keyword], len(class_ids), keyword).astype(str)
        # Trial numbers may start again in each of them.
        columns.append(as_column(keyword, np.unique(stated, return_inverse=True)[1] + 1))
    notes: list[str] = []
    marks = with_origins([Mark(row, str(label)) for row, label in enumerate(class_ids)], columns, notes)
    first_rows: dict[str, int] = {}
    origins = [
        first_rows.setdefault(mark.origin, mark.sample) if mark.origin else mark.sample for mark in marks
    ]
    return Metadata(owners, np.array(origins) if first_rows else None, notes)


def _filled(cells: list[str]) -> list[str]:
    """An empty cell repeats the one above."""
    filled = [next(filter(None, cells), "")]
    for cell in cells:
        filled.append(cell or filled[-1])
    return filled[1:]
