"""Where runs are kept, and how they report."""

import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from eegfuse.models.base import Variables
from eegfuse.runs.checkpoints import FolderStore
from eegfuse.training.lanes import Lane, LaneResult, padded_length
from eegfuse.training.method import Inputs
from eegfuse.training.runtime import processes
from eegfuse.training.runtime.clock import Clock
from eegfuse.training.runtime.engine import MemoryStore
from eegfuse.training.runtime.placement import Execution

_SMALL_BYTES = 2**27  # of trials that may be copied just to round their number up


class Kept(Protocol):
    """A fit, as far as storing it goes."""

    @property
    def lane(self) -> Lane: ...
    @property
    def folder(self) -> Path: ...


@dataclass(frozen=True)
class Workspace:
    """How runs are carried out, as opposed to what they compute."""

    execution: Execution = field(default_factory=Execution)
    cache_dir: Path | None = None  # for preprocessed trials; None keeps none
    verbose: bool = False  # notes and a progress bar on standard error
    tensorboard: bool = False
    memory: dict[Any, Any] | None = None  # holds the lanes in place of the run folders, which are not made
    command: str | None = None  # that repeats the work, as `repeating` spells it
    rounds_up: bool = False  # add blank trials, so that calls a few trials apart share their programs
    clock: Clock = field(default_factory=Clock, repr=False, compare=False)
    _said: set[str] = field(default_factory=set, repr=False, compare=False)

    @property
    def on_disk(self) -> bool:
        """Whether runs have folders."""
        return self.memory is None

    @property
    def own_lanes(self) -> slice:
        """This process's share of the lanes. Processes cannot share what is kept in memory."""
        return processes.own_lanes() if self.on_disk else slice(None)

    @property
    def writes(self) -> bool:
        """Whether this process is the one that writes a run's own files."""
        return self.on_disk and processes.is_leader()

    def shape_for(self, inputs: Inputs, n_sets: int = 1) -> tuple[int, ...]:
        """Of the engine's array for so many sets of such trials."""
        count = n_sets * len(inputs)
        if self.rounds_up and inputs.nbytes < _SMALL_BYTES:
            count = padded_length(count)
        return count, *inputs.shape[1:]

    def store(self, folders: Mapping[Lane, Path], until: float = 1.0) -> FolderStore | MemoryStore:
        return FolderStore(folders, until) if self.on_disk else MemoryStore(folders, until, self.memory)

    def is_finished(self, fit: Kept, until: float = 1.0) -> bool:
        """Whether it has ended, or has paused at the share `until` of its epochs."""
        return self.store({fit.lane: fit.folder}, until).is_finished(fit.lane)

    def is_begun(self, fit: Kept) -> bool:
        return self.store({fit.lane: fit.folder}).is_begun(fit.lane)

    def outcome(self, fit: Kept, until: float = 1.0) -> LaneResult:
        """Perhaps without its variables."""
        return self.store({fit.lane: fit.folder}, until).outcome(fit.lane)

    def variables(self, fit: Kept) -> Variables:
        return self.store({fit.lane: fit.folder}).variables(fit.lane)

    def say(self, text: str, *, once: bool = False) -> None:
        if self.verbose and processes.is_leader() and not (once and text in self._said):
            self._said.add(text)
            print(text, file=sys.stderr, flush=True)

    def warn(self, text: str) -> None:
        """On standard error if it is verbose, and else as Python's warning."""
        if self.verbose:
            self.say(f"Warning: {text}", once=True)
        elif text not in self._said:
            self._said.add(text)
            warnings.warn(text, stacklevel=2)
