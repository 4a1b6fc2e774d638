"""Taking one chunk of lanes through a method's stages, in rounds short enough to report and to resume."""

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, Protocol

import jax
import numpy as np

from eegfuse.models.base import Variables
from eegfuse.training import fit
from eegfuse.training.lanes import Lane, LaneResult, padded
from eegfuse.training.runtime.programs import Arrangement, Programs
from eegfuse.training.stopping import DONE, FAILED

_ROUND_SECONDS = 1.0
_TRAINING_TRIALS_SCORED = 256


@dataclass
class Snapshot:
    """A lane part of the way through training."""

    variables: Variables  # as they were when `stage` began
    stage: int = 0
    epoch: int = 0
    state: list[np.ndarray] | None = None  # the leaves of the stage's state, once it has begun
    histories: dict[str, np.ndarray] = field(default_factory=dict)
    failure: str | None = None
    seconds: float = 0.0


class Store(Protocol):
    """Where lanes are kept. Threads call it at the same time, each for lanes of its own."""

    def is_finished(self, lane: Lane) -> bool: ...
    def saved_stage(self, lane: Lane) -> int: ...
    def load_snapshot(self, lane: Lane) -> Snapshot | None: ...
    def save_snapshot(self, lane: Lane, snapshot: Snapshot) -> None: ...
    def save_result(self, lane: Lane, result: LaneResult) -> None: ...


class Stopped(Exception):
    """The chunk was asked to stop, and has saved its state."""


@dataclass
class Context:
    """What all chunks of a run share."""

    programs: Programs
    arrangement: Arrangement
    signal: fit.DeviceTrials
    store: Store
    report: Callable[[Lane, float], None]  # the share of a lane's work that is done
    checkpoint_seconds: float
    stop: threading.Event = field(default_factory=threading.Event)


class Chunk:
    """Lanes at the same stage. Copies of the first fill the arrangement's width, and take no steps."""

    def __init__(
        self,
        context: Context,
        lanes: Sequence[Lane],
        inputs: Sequence[fit.LaneInputs],
        snapshots: list[Snapshot],
    ) -> None:
        self.context, self.lanes, self.snapshots = context, lanes, snapshots
        self.inputs = self._stacked(inputs)
        self._saved_at = time.monotonic()

    def run(self) -> None:
        self._report(self.snapshots[0].stage, [snapshot.epoch for snapshot in self.snapshots])
        for number in range(self.snapshots[0].stage, len(self.context.programs.stages)):
            self._run_stage(number)
        self._finish()

    def _run_stage(self, number: int) -> None:
        context, stage = self.context, self.context.programs.stages[number]
        advance = context.programs.compiled("advance", number, context.arrangement)
        own: tuple[Any, ...] = (self.inputs,)
        shared: tuple[Any, ...] = (context.signal,)
        if stage.frozen:
            freeze = context.programs.compiled("freeze", number, context.arrangement)
            own, shared = (self.inputs, self._timed(freeze, (self._variables(), self.inputs), shared)), ()
        state = self._stacked([self._opening_state(number, snapshot) for snapshot in self.snapshots])
        active = np.zeros(context.arrangement.width, bool)
        active[: len(self.lanes)] = [snapshot.failure is None for snapshot in self.snapshots]
        epochs = 1
        while active.any():
            began = time.monotonic()
            allowed = jax.device_put(np.int32(epochs) * active, context.arrangement.by_lane)
            state = self._timed(advance, state, (allowed, *own), shared)
            epochs = int(np.clip(epochs * _ROUND_SECONDS / (time.monotonic() - began + 1e-6), 1, 4 * epochs))
            progress = jax.tree.map(np.array, state.progress)
            active &= progress.phase < DONE
            self._report(number, np.where(active, progress.epoch, stage.stop.epochs).tolist())
            self._checkpoint_if_due(state)
        self._close_stage(number, state)

    def _opening_state(self, number: int, snapshot: Snapshot) -> fit.StageState:
        programs = self.context.programs
        leaves, snapshot.state = snapshot.state, None
        if leaves is None:
            return programs.start[number](snapshot.variables)
        like = programs.states[number]
        if len(leaves) < len(jax.tree.leaves(like)):  # eegfuse 0.1 kept no best state of the optimiser
            state = jax.tree.unflatten(jax.tree.structure(like._replace(best_optimiser=None)), leaves)
            return state._replace(best_optimiser=state.optimiser)
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    def _close_stage(self, number: int, state: fit.StageState) -> None:
        stage = self.context.programs.stages[number]
        kept = state._replace(optimiser=None, best=None, best_optimiser=None)
        for snapshot, own in zip(self.snapshots, self._unstacked(kept), strict=True):
            snapshot.stage = number + 1
            if snapshot.failure is None:
                snapshot.variables = stage.returned(snapshot.variables, own.variables)
                snapshot.histories[stage.name] = own.history[: own.progress.epoch]
                if own.progress.phase == FAILED:
                    snapshot.failure = (
                        f"the loss turned NaN in epoch {own.progress.epoch} of stage {stage.name}"
                    )

    def _checkpoint_if_due(self, state: fit.StageState) -> None:
        stopping = self.context.stop.is_set()
        if stopping or time.monotonic() - self._saved_at >= self.context.checkpoint_seconds:
            for lane, snapshot, own in zip(self.lanes, self.snapshots, self._unstacked(state), strict=True):
                snapshot.epoch, snapshot.state = int(own.progress.epoch), jax.tree.leaves(own)
                self.context.store.save_snapshot(lane, snapshot)
                snapshot.state = None
            self._saved_at = time.monotonic()
        if stopping:
            raise Stopped

    def _finish(self) -> None:
        context, variables = self.context, self._variables()
        context.programs.compiled("predict", 0, context.arrangement)  # so that compiling is not timed
        began = time.monotonic()
        tests = self._predicted(variables, [lane.test for lane in self.lanes])
        seconds = (time.monotonic() - began) / max(1, sum(len(lane.test) for lane in self.lanes))
        samples = [
            np.random.default_rng(0).permutation(len(lane.train))[:_TRAINING_TRIALS_SCORED]
            for lane in self.lanes
        ]
        fits = self._predicted(
            variables, [lane.train[at] for lane, at in zip(self.lanes, samples, strict=True)]
        )
        for lane, snapshot, test, at, fitted in zip(
            self.lanes, self.snapshots, tests, samples, fits, strict=True
        ):
            if snapshot.failure is None and not np.isfinite(test.probabilities).all():
                snapshot.failure = "its predictions are NaN"
            result = LaneResult(
                snapshot.variables, test.probabilities, snapshot.histories, snapshot.failure,
                snapshot.seconds, seconds, test.branches,
                train_accuracy=float(np.mean(fitted.probabilities.argmax(axis=1) == lane.labels[at])),
                train_chance=float(np.bincount(lane.labels[at]).max() / len(at)),
            )  # fmt: skip
            context.store.save_result(lane, result)
            context.report(lane, 1.0)

    def _predicted(self, variables: Variables, rows: Sequence[np.ndarray]) -> list[Any]:
        """Each lane's `fit.Predicted` for its `rows`, in as many calls as the program's length makes it."""
        context, length = self.context, self.context.programs.sizes.test
        predict, pieces = context.programs.compiled("predict", 0, context.arrangement), []
        for first in range(0, max(1, *map(len, rows)), length):
            own = [each[first : first + length] for each in rows]
            indices = self._stacked([(padded(each, length), np.int32(len(each))) for each in own])
            pieces.append(jax.device_get(predict((variables, *indices), (context.signal,))))
        whole = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *pieces)
        return [jax.tree.map(itemgetter((at, slice(len(each)))), whole) for at, each in enumerate(rows)]

    def _report(self, number: int, epochs: Sequence[int]) -> None:
        """Reports each lane as that many epochs into stage `number`."""
        stages = self.context.programs.stages
        costs = [0.1 if stage.frozen else 1 for stage in stages]  # of an epoch
        totals = [cost * stage.stop.epochs for cost, stage in zip(costs, stages, strict=True)]
        for lane, epoch in zip(self.lanes, epochs, strict=False):
            share = (sum(totals[:number]) + epoch * costs[number]) / sum(totals) if stages else 0
            self.context.report(lane, 0.99 * share)

    def _timed(self, program: Any, *arguments: Any) -> Any:
        began = time.monotonic()
        result = jax.block_until_ready(program(*arguments))
        for snapshot in self.snapshots:
            snapshot.seconds += (time.monotonic() - began) / len(self.snapshots)
        return result

    def _variables(self) -> Variables:
        return self._stacked([snapshot.variables for snapshot in self.snapshots])

    def _stacked(self, trees: Sequence[Any]) -> Any:
        arrangement = self.context.arrangement
        filled = [*trees, *[trees[0]] * (arrangement.width - len(trees))]
        return jax.tree.map(lambda *leaves: jax.device_put(np.stack(leaves), arrangement.by_lane), *filled)

    def _unstacked(self, tree: Any) -> Any:
        on_host = jax.device_get(tree)
        for position in range(len(self.lanes)):
            yield jax.tree.map(lambda leaf, at=position: np.array(leaf[at]), on_host)
