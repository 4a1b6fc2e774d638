"""A fit: all that decides one trained model, and where it is kept."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from eegfuse.data.trials import Layout
from eegfuse.models.base import Variables
from eegfuse.runs.trial_sets import TrialSet
from eegfuse.training.lanes import Lane
from eegfuse.training.method import Method
from eegfuse.training.stage import Leading


class Start(NamedTuple):
    """The model that a fit goes on from."""

    source: "Fit | Path | Variables"  # a fit to wait for, a finished lane's folder, or the variables
    layout: Layout  # of its trials, with the names that its electrodes and classes have in the new ones
    # The stages that it has trained, which the fit then skips. None for a pretraining, which all follow.
    leading: Leading | None = None
    seen_subjects: tuple[str, ...] = ()  # of the new trials, those that a saved run's lane was trained on


class Fusing(NamedTuple):
    """The fits whose probabilities a fusion's fit averages."""

    members: Mapping[str, "Fit"]
    # Before any evidence, for all members of its run. Those that this lane does not train have 0.
    weights: Mapping[str, float]
    # To divide their weight by evidence: members again, without the training trials that they predict last.
    held_out: Mapping[str, "Fit"]
    held_out_labels: Int[np.ndarray, " trials"]


@dataclass(frozen=True, eq=False)
class Fit:
    """Its result follows from these fields alone. A lane without training trials only tests its start."""

    title: str  # for the progress bar
    method: Method
    trials: TrialSet
    lane: Lane
    folder: Path
    computes: str = ""  # a digest of the user's own code and arrays in the method
    start: Start | None = None
    fusing: Fusing | None = None
    n_stages: int | None = None  # if it trains only the first, for the fits that share them

    @property
    def earlier(self) -> "Fit | None":
        """The fit that it starts from, if that is trained along with it."""
        return self.start.source if self.start and isinstance(self.start.source, Fit) else None

    @property
    def first_stage(self) -> int:
        return self.start.leading.stages if self.start and self.start.leading else 0

    @property
    def parts(self) -> tuple["Fit", ...]:
        """The fits that it fuses."""
        return (*self.fusing.members.values(), *self.fusing.held_out.values()) if self.fusing else ()

    @cached_property
    def depth(self) -> int:
        """The length of the longest chain of fits that it waits for."""
        return max((1 + fit.depth for fit in (self.earlier, *self.parts) if fit), default=0)

    @cached_property
    def key(self) -> Hashable:
        """Equal for fits that must give the same result."""
        if self.fusing:
            return self.folder
        lane, source = self.lane, self.start and self.start.source
        rows = tuple(column.astype(int).tobytes() for column in (lane.train, lane.labels, lane.test))
        begins = (
            source.key if isinstance(source, Fit) else id(source) if isinstance(source, Mapping) else source
        )
        method = self.method.static(), repr(self.method.settings()), self.computes
        return method, self.trials, lane.fold, lane.seed, rows, begins, self.n_stages
