"""A lane on the host, and its padded form on the device."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from eegfuse.data.trials import Trials
from eegfuse.models.base import Variables
from eegfuse.training.fit import EVALUATION_BATCH, LaneInputs
from eegfuse.training.method import Method
from eegfuse.training.pool import Unlabelled
from eegfuse.training.validation import stratified_share

Rows = Int[np.ndarray, " trials"]

TRAINING_TRIALS_SCORED = 256  # at most
UNLABELLED_TRIALS = 4096  # at most; of more, an even selection is offered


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
    subjects: Rows | None = None  # of the training trials, as positions in `Trials.subject_names`

    @classmethod
    def of(cls, trials: Trials, fold: str, seed: int, train: Rows, test: Rows) -> "Lane":
        subjects = trials.subjects[train]
        several = len(set(subjects)) > 1
        names = subjects if several else trials.sessions[train] + "/" + trials.runs[train]
        # In the order of recording, whatever that of `train`.
        recorded = trials.sessions[np.isin(trials.subjects, subjects[:1])].tolist()
        latest_first = [name for name in dict.fromkeys(recorded) if name in trials.sessions[train]][::-1]
        ages = None if several else np.array([latest_first.index(name) for name in trials.sessions[train]])
        groups = np.unique(names, return_inverse=True)[1]
        numbers = {name: number for number, name in enumerate(trials.subject_names)}
        numbered = np.array([numbers[name] for name in subjects.tolist()], int)
        return cls(fold, seed, train, trials.labels[train], groups, test, ages=ages, subjects=numbered)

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
    # On at most 256 of its training trials, and what guessing would score. Every class counts alike, since
    # with `class_weight` a sound fit may score less than naming the commonest class does.
    train_accuracy: float | None = None
    train_chance: float | None = None


def scored_sample(lane: Lane) -> Rows:
    """The positions of the training trials on which a lane is scored."""
    return np.random.default_rng(0).permutation(len(lane.train))[:TRAINING_TRIALS_SCORED]


def training_scores(lane: Lane, probabilities: Float[np.ndarray, "trials classes"]) -> tuple[float, float]:
    """`train_accuracy` and `train_chance`, given the probabilities of the `scored_sample`."""
    labels = lane.labels[scored_sample(lane)]
    recalls = [np.mean(probabilities[labels == label].argmax(axis=1) == label) for label in np.unique(labels)]
    return float(np.mean(recalls)), 1 / len(recalls)


def padded_length(count: int) -> int:
    return max(1, -(-count // EVALUATION_BATCH)) * EVALUATION_BATCH


def padded(values: Rows, length: int) -> Rows:
    return np.resize(values, length).astype(np.int32)


def lane_inputs(lane: Lane, method: Method, length: int | None = None) -> LaneInputs:
    """Sets the validation trials for early stopping aside, and pads the index arrays to `length`."""
    length = length or padded_length(len(lane.train))
    validation = stratified_share(
        lane.labels, method.validation_fraction, np.random.default_rng(lane.identity)
    )
    order = np.argsort(validation, kind="stable")

    def column(values: Rows | None) -> Rows:
        return padded(np.zeros_like(order) if values is None else values[order], length)

    settings = {name: lane.settings.get(name, value) for name, value in method.traced_settings().items()}
    fields: Any = (
        *map(column, (lane.train, lane.labels, lane.groups)),
        np.int32((~validation).sum()),
        np.int32(len(order)),
        np.array(lane.identity, np.uint32) ^ np.array([0, method.random_stream], np.uint32),
        {name: np.float32(value) for name, value in settings.items()},
        *map(column, (lane.ages, lane.subjects)),
    )
    return LaneInputs(*fields)._replace(unlabelled=_unlabelled(lane) if method.sees_test_signal else None)


def _unlabelled(lane: Lane) -> Any:
    """A fit that tests nothing, such as a pretraining, gets its own training trials."""
    rows = np.setdiff1d(lane.test, lane.train)
    rows = rows if len(rows) else lane.train
    rows = rows[:: -(-len(rows) // UNLABELLED_TRIALS)]
    fields: Any = padded(rows, UNLABELLED_TRIALS), np.int32(len(rows))
    return Unlabelled(*fields)
