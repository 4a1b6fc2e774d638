"""What the readers of the known layouts share."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from eegfuse.data.events import event_name
from eegfuse.data.notes import listing
from eegfuse.errors import InputError
from eegfuse.io.columns import Column, Role, pick_eeg
from eegfuse.io.formats.variables import Variables, cells_of, variable_key
from eegfuse.io.options import ReadOptions, check_size, choose_sfreq
from eegfuse.io.text.parsing import NoRate
from eegfuse.io.unchecked import (
    UncheckedRecording,
)
from eegfuse.io.usage import mark_obeyed

Structs = dict[str, Variables]  # by the name that --array knows them by


@dataclass(frozen=True)
class LayoutReader:
    """The steps that the layouts share, each of which obeys its flags."""

    path: Path
    options: ReadOptions
    variables: Variables  # all that the file has
    notes: list[str] = field(default_factory=list)

    def rate(self, stated: Any) -> float:
        sfreq = choose_sfreq(None if stated is None else float(stated), self.options, self.notes)
        if sfreq is None:
            raise NoRate("It does not state its sampling rate: give it with --sfreq.")
        return sfreq

    def eeg(
        self, signal: np.ndarray, names: Sequence[str], others: str = "(?!)"
    ) -> tuple[list[int], list[str]]:
        """The rows of `signal` that are EEG, and their names. Names that match `others` are not EEG."""
        if len(names) != len(signal):
            raise InputError(f"It names {len(names)} channels, but its signal has {len(signal):,}.")
        check_size(*signal.shape)
        roles = (Role.OTHER if re.fullmatch(others, name) else None for name in names)
        columns = [
            Column(name, row, None, role) for name, row, role in zip(names, signal, roles, strict=True)
        ]
        eeg = pick_eeg(columns, self.options, self.notes, typed=True)
        return [columns.index(column) for column in eeg], [column.name for column in eeg]

    def continuous(
        self, signal: np.ndarray, names: Sequence[str], rate: Any, others: str = "(?!)"
    ) -> UncheckedRecording:
        rows, channels = self.eeg(signal, names, others)
        return UncheckedRecording(signal[rows].astype(np.float32), self.rate(rate), channels)

    def labels(self, fields: Variables, usual: str, count: int) -> list[str]:
        """The field that --label_column names, or else the `usual` one, which has `count` values."""
        wanted = self.options.label_column or usual
        fitting = [name for name, value in fields.items() if is_list_of(count, value)]
        for name in fitting:
            if variable_key(name) == variable_key(wanted):
                mark_obeyed("label_column")
                return [event_name(cell) if np.size(cell) else "" for cell in cells_of(fields[name])]
        choices = f"--label_column can name {listing(fitting)}" if fitting else "leave --label_column out"
        raise InputError(f"It has no {count:,} labels called {wanted!r}: {choices}.")


def is_list_of(count: int, value: Any) -> bool:
    if isinstance(value, list):
        return len(value) == count and all(np.size(cell) <= 1 for cell in value)
    return not isinstance(value, dict) and np.ndim(value) <= 1 and np.size(value) == count


def names_in(value: Any) -> list[str]:
    return [str(name).strip() for name in cells_of(value)]


def zero_based(value: Any) -> list[int]:
    """MATLAB's indices, counted from 0."""
    return [int(number) - 1 for number in np.ravel(value)]


def flag_events(unchecked: UncheckedRecording, flags: Iterable[Any]) -> None:
    marked = zip(unchecked.events, flags, strict=False)
    for index, (event, flag) in enumerate(marked):
        unchecked.events[index] = event._replace(flagged=bool(np.size(flag)) and flag == 1)
