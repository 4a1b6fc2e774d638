"""Labelled trials of equal length."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

_PER_TRIAL = (
    "signal",
    "labels",
    "subjects",
    "sessions",
    "runs",
    "numbers",
    "flagged",
    "origins",
    "repaired",
    "traits",
)


@dataclass(frozen=True, eq=False)
class Trials:
    """All trials of a dataset in one array; protocols refer to them by position."""

    signal: Float[np.ndarray, "trials channels samples"]
    labels: Int[np.ndarray, " trials"]  # positions in `classes`
    subjects: Shaped[np.ndarray, " trials"]  # strings, as are sessions and runs
    sessions: Shaped[np.ndarray, " trials"]
    runs: Shaped[np.ndarray, " trials"]
    numbers: Int[np.ndarray, " trials"]  # counts a subject's cues from 0, dropped ones included
    flagged: Bool[np.ndarray, " trials"]
    sfreq: float
    channels: tuple[str, ...]
    classes: tuple[str, ...]
    notes: tuple[str, ...] = ()
    # Windows cut from one file of one class share a number, and must stay on one side of a split.
    # By default each trial has a number of its own.
    origins: Int[np.ndarray, " trials"] = field(default_factory=lambda: np.zeros(0, int))
    # Whether an electrode of the trial was interpolated. By default none was.
    repaired: Bool[np.ndarray, " trials"] = field(default_factory=lambda: np.zeros(0, bool))
    # Records of its size and spectrum before any filter: see `signal.traits`. By default it has none.
    traits: Shaped[np.ndarray, " trials"] = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        if len(self.origins) != len(self.labels):
            object.__setattr__(self, "origins", np.arange(len(self.labels)))
        if len(self.repaired) != len(self.labels):
            object.__setattr__(self, "repaired", np.zeros(len(self.labels), bool))
        if len(self.traits) != len(self.labels):
            object.__setattr__(self, "traits", np.zeros(len(self.labels)))

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def subject_names(self) -> list[str]:
        """The subjects in order of appearance."""
        return list(dict.fromkeys(self.subjects.tolist()))

    def place(self, row: int) -> str:
        """A trial's recording, in words."""
        return f"subject {self.subjects[row]}, session {self.sessions[row]}, run {self.runs[row]}"

    def take(self, index: Int[np.ndarray, " chosen"]) -> "Trials":
        return replace(self, **{name: getattr(self, name)[index] for name in _PER_TRIAL})


@dataclass(frozen=True, eq=False, kw_only=True)
class AlignedTrials(Trials):
    """Whitened trials. They keep each recording's original signal space, which whitening hides."""

    held: dict[str, Float[np.ndarray, "channels channels"]]  # a projection for each `place`


@dataclass(frozen=True)
class Layout:
    """The shape and meaning of a preprocessed trial."""

    channels: tuple[str, ...]
    sfreq: float
    n_samples: int
    classes: tuple[str, ...]

    @classmethod
    def of(cls, trials: Trials) -> "Layout":
        return cls(trials.channels, trials.sfreq, trials.signal.shape[2], trials.classes)

    @property
    def n_classes(self) -> int:
        return len(self.classes)

    @property
    def n_columns(self) -> int:
        """Of the array that holds a trial."""
        return self.n_samples

    def of_branch(self, number: int) -> tuple["Layout", tuple[int, int] | None]:
        """The layout of one branch's trials, and their first and end column unless that is all."""
        return self, None

    @staticmethod
    def from_json(fields: Mapping[str, Any]) -> "Layout":
        first = tuple(fields["channels"]), fields["sfreq"], fields["n_samples"], tuple(fields["classes"])
        if "branches" in fields:
            return BranchedLayout(*first, tuple(map(tuple, fields["branches"])))
        return Layout(*first)


@dataclass(frozen=True)
class BranchedLayout(Layout):
    """A trial as several branches preprocess it, side by side. `sfreq` and `n_samples` are the first's."""

    branches: tuple[tuple[float, int, int], ...]  # each one's rate, first column and end column

    @property
    def n_columns(self) -> int:
        return max(stop for _, _, stop in self.branches)

    def of_branch(self, number: int) -> tuple[Layout, tuple[int, int] | None]:
        sfreq, start, stop = self.branches[number]
        return Layout(self.channels, sfreq, stop - start, self.classes), (start, stop)
