"""Taking one chunk of lanes through a method's stages, in rounds short enough to report and to resume."""

import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import compress
from operator import itemgetter
from typing import Any, Protocol

import jax
import numpy as np

from eegfuse.models.base import Variables
from eegfuse.training import fit
from eegfuse.training.lanes import Lane, LaneResult, padded
from eegfuse.training.runtime.programs import Arrangement, Programs
from eegfuse.training.stopping import DONE, FAILED

Curves = Callable[[Lane, str, np.ndarray], None]  # is told a stage's name and its history so far

_ROUND_SECONDS = 1.0
_COMPILING_SECONDS = 60.0  # finished lanes may waste about what a narrower program takes to compile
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
    until: float = 1.0  # the share of the last stage's epochs after which lanes pause
    curves: Curves | None = None
    twins: Mapping[Lane, Sequence[Lane]] = field(default_factory=dict)  # lanes that get a lane's result too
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
        self._inputs, self.inputs = inputs, self._stacked(inputs)
        self._saving: Future[None] | None = None
        self._saved_at = time.monotonic()

    def run(self) -> None:
        context = self.context
        self._report(self.snapshots[0].stage, [snapshot.epoch for snapshot in self.snapshots])
        if context.programs.solver:
            self._solve()
        paused: list[Lane] = []
        for number in range(self.snapshots[0].stage, len(context.programs.stages)):
            paused = self._run_stage(number)
        self._finish(paused)

    def _solve(self) -> None:
        solve = self.context.programs.compiled("solve", 0, self.context.arrangement)
        solved = self._timed(solve, (self._variables(), self.inputs), (self.context.signal,))
        for snapshot, own in zip(self.snapshots, self._unstacked(solved), strict=True):
            snapshot.variables = own

    def _run_stage(self, number: int) -> list[Lane]:
        """Returns the lanes that `Context.until` has paused."""
        try:
            state, active = self._train(number)
            unfinished = self._sound() & (np.array(state.progress.phase) < DONE)
            if unfinished.any():
                self._save(state)
        finally:
            self._wait_for_saving()
        self._close_stage(number, state, active)
        del state
        paused = list(compress(self.lanes, unfinished & ~active))
        return paused + (self._narrowed(active)._run_stage(number) if active.any() else [])

    def _train(self, number: int) -> tuple[fit.StageState, np.ndarray]:
        """Trains in rounds. The lanes still active after it should go on in a narrower chunk."""
        context, stages = self.context, self.context.programs.stages
        stage, advance = stages[number], context.programs.compiled("advance", number, context.arrangement)
        own: tuple[Any, ...] = (self.inputs,)
        shared: tuple[Any, ...] = (context.signal,)
        if stage.frozen:
            freeze = context.programs.compiled("freeze", number, context.arrangement)
            own, shared = (self.inputs, self._timed(freeze, (self._variables(), self.inputs), shared)), ()
        state = self._stacked([self._opening_state(number, snapshot) for snapshot in self.snapshots])
        last = max(1, math.ceil(stage.stop.epochs * (context.until if stage is stages[-1] else 1)))
        progress, active = jax.tree.map(np.array, state.progress), self._sound()
        active &= (progress.phase < DONE) & (progress.epoch < last)
        epochs, wasted = 1, 0.0
        while active.any() and not (wasted > _COMPILING_SECONDS and self._can_narrow(active)):
            began = time.monotonic()
            allowed = np.minimum(epochs, last - progress.epoch).astype(np.int32) * active
            state = self._timed(
                advance, state, (jax.device_put(allowed, context.arrangement.by_lane), *own), shared
            )
            seconds = time.monotonic() - began + 1e-6
            epochs = int(np.clip(epochs * _ROUND_SECONDS / seconds, 1, 4 * epochs))
            wasted += seconds * (1 - active.mean())
            progress = jax.tree.map(np.array, state.progress)
            active &= (progress.phase < DONE) & (progress.epoch < last)
            self._report(number, np.where(active, progress.epoch, stage.stop.epochs).tolist())
            if context.curves:
                for lane, history, epoch in zip(
                    self.lanes, np.array(state.history), progress.epoch, strict=False
                ):
                    context.curves(lane, stage.name, history[:epoch])
            self._checkpoint_if_due(state)
        return state, active

    def _sound(self) -> np.ndarray:
        """Which of the arrangement's places hold a lane that has not failed."""
        sound = np.zeros(self.context.arrangement.width, bool)
        sound[: len(self.lanes)] = [snapshot.failure is None for snapshot in self.snapshots]
        return sound

    def _can_narrow(self, active: np.ndarray) -> bool:
        """Only under `vmap` does a finished lane cost as much as a running one."""
        arrangement = self.context.arrangement
        return arrangement.mode == "vmap" and 2 * arrangement.holding(active.sum()).width <= arrangement.width

    def _narrowed(self, active: np.ndarray) -> "Chunk":
        context = replace(self.context, arrangement=self.context.arrangement.holding(active.sum()))
        parts: Any = (list(compress(each, active)) for each in (self.lanes, self._inputs, self.snapshots))
        return Chunk(context, *parts)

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

    def _close_stage(self, number: int, state: fit.StageState, going_on: np.ndarray) -> None:
        stage = self.context.programs.stages[number]
        kept = state if going_on.any() else state._replace(optimiser=None, best=None, best_optimiser=None)
        for snapshot, own, goes_on in zip(self.snapshots, self._unstacked(kept), going_on, strict=False):
            if goes_on:
                snapshot.state = jax.tree.leaves(own)
                continue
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
            self._save(state)
        if stopping:
            raise Stopped

    def _save(self, state: fit.StageState) -> None:
        """Copies the lanes to the host. Another thread writes them while training goes on."""
        self._wait_for_saving()
        copies = [
            replace(
                each,
                epoch=int(own.progress.epoch),
                state=jax.tree.leaves(own),
                histories=dict(each.histories),
            )
            for each, own in zip(self.snapshots, self._unstacked(state), strict=True)
        ]

        def write() -> None:
            for lane in self.lanes:
                self.context.store.save_snapshot(lane, copies.pop(0))

        writer = ThreadPoolExecutor(1)
        self._saving, self._saved_at = writer.submit(write), time.monotonic()
        writer.shutdown(wait=False)

    def _wait_for_saving(self) -> None:
        if self._saving:
            self._saving.result()

    def _finish(self, paused: Sequence[Lane]) -> None:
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
            store: Any = context.store  # only a store that is given `until` needs `save_pause`
            (store.save_pause if lane in paused else store.save_result)(lane, result)
            context.report(lane, 1.0)
            for twin in context.twins.get(lane, ()):
                store.save_result(twin, result._replace(seconds=0.0))
                context.report(twin, 1.0)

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
