"""A lane on the host, and its padded form on the device."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from eegfuse.data.trials import Trials
from eegfuse.models.base import Variables
from eegfuse.training.fit import EVALUATION_BATCH, LaneInputs
from eegfuse.training.method import TRACED_SETTINGS, Method

Rows = Int[np.ndarray, " trials"]


@dataclass(frozen=True, eq=False)
class Lane:
    """One independent fit. Its random numbers come from `fold` and `seed` alone."""

    fold: str
    seed: int
    train: Rows
    labels: Rows  # of the training trials; the engine is given no others
    groups: Rows
    test: Rows  # the trials to predict
    settings: dict[str, float] = field(default_factory=dict)  # traced settings that differ from the method's
    # For each training trial of a single subject, how many of the training sessions came later.
    ages: Rows | None = None

    @classmethod
    def of(cls, trials: Trials, fold: str, seed: int, train: Rows, test: Rows) -> "Lane":
        subjects = trials.subjects[train]
        several = len(set(subjects)) > 1
        names = subjects if several else trials.sessions[train] + "/" + trials.runs[train]
        latest_first = list(dict.fromkeys(trials.sessions[train]))[::-1]
        ages = None if several else np.array([latest_first.index(name) for name in trials.sessions[train]])
        groups = np.unique(names, return_inverse=True)[1]
        return cls(fold, seed, train, trials.labels[train], groups, test, ages=ages)

    @property
    def identity(self) -> tuple[int, int]:
        return self.seed, zlib.crc32(self.fold.encode())


class LaneResult(NamedTuple):
    variables: Variables
    probabilities: Float[np.ndarray, "test classes"]
    histories: dict[str, Float[np.ndarray, "epochs 3"]]  # by stage
    failure: str | None  # why the lane has no usable model
    seconds: float  # its share of the training time
    prediction_seconds: float
    branches: Mapping[str, Float[np.ndarray, "test classes"]] = {}  # each branch's own probabilities
    # On at most 256 of its training trials, and what naming their commonest class would score.
    train_accuracy: float | None = None
    train_chance: float | None = None


def padded_length(count: int) -> int:
    return max(1, -(-count // EVALUATION_BATCH)) * EVALUATION_BATCH


def padded(values: Rows, length: int) -> Rows:
    return np.resize(values, length).astype(np.int32)


def stratified_share(labels: Rows, fraction: float, rng: np.random.Generator | None = None) -> np.ndarray:
    """A mask over about `fraction` of each class: drawn by `rng`, or else its last trials.

    Every class keeps a trial.
    """
    chosen = np.zeros(len(labels), bool)
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        members = rng.permutation(members) if rng else members[::-1]
        chosen[members[: min(len(members) - 1, max(1, round(fraction * len(members))))]] = True
    return chosen


def lane_inputs(lane: Lane, method: Method, length: int | None = None) -> LaneInputs:
    """Sets the validation trials for early stopping aside, and pads the index arrays to `length`."""
    length = length or padded_length(len(lane.train))
    validation = stratified_share(
        lane.labels, method.validation_fraction, np.random.default_rng(lane.identity)
    )
    order = np.argsort(validation, kind="stable")
    arrays = {
        "rows": padded(lane.train[order], length),
        "labels": padded(lane.labels[order], length),
        "groups": padded(lane.groups[order], length),
        "ages": padded(np.zeros_like(order) if lane.ages is None else lane.ages[order], length),
        "n_train": np.int32((~validation).sum()),
        "n_all": np.int32(len(order)),
        "seed": np.array(lane.identity, np.uint32),
    } | {name: np.float32(lane.settings.get(name, getattr(method, name))) for name in TRACED_SETTINGS}
    return LaneInputs(**arrays)  # type: ignore[arg-type]
