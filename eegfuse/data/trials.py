"""Labelled trials of equal length."""

from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped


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

    def __post_init__(self) -> None:
        if len(self.origins) != len(self.labels):
            object.__setattr__(self, "origins", np.arange(len(self.labels)))

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def subject_names(self) -> list[str]:
        """The subjects in order of appearance."""
        return list(dict.fromkeys(self.subjects.tolist()))

    def take(self, index: Int[np.ndarray, " chosen"]) -> "Trials":
        per_trial = ("signal", "labels", "subjects", "sessions", "runs", "numbers", "flagged", "origins")
        return replace(self, **{name: getattr(self, name)[index] for name in per_trial})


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
