"""Taking one chunk of lanes through a method's stages, in rounds short enough to report and to resume."""

import copy
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import compress
from operator import itemgetter
from typing import Any, Protocol

import jax
import numpy as np

from eegfuse.models.base import Variables
from eegfuse.training import fit
from eegfuse.training.lanes import Lane, LaneResult, padded, scored_sample, training_scores
from eegfuse.training.runtime.programs import Programs
from eegfuse.training.runtime.stacks import Stack
from eegfuse.training.runtime.supply import Supply
from eegfuse.training.stage import Stage, merged
from eegfuse.training.stopping import DONE, FAILED

Curves = Callable[[Lane, str, np.ndarray], None]  # is told a stage's name and its history so far

_ROUND_SECONDS = 1.0
_COMPILING_SECONDS = 60.0  # finished lanes may waste about what a narrower program takes to compile


@dataclass
class Snapshot:
    """A lane part of the way through training."""

    variables: Variables  # as they were when `stage` began; a chunk takes them to the device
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

    supply: Supply
    signal: fit.DeviceTrials
    store: Store
    resumed: Callable[[Lane], Snapshot | None]  # a lane's last snapshot, in the programs' shapes
    report: Callable[[Lane, float], None]  # the share of a lane's work that is done
    checkpoint_seconds: float
    until: float = 1.0  # the share of the last stage's epochs after which lanes pause
    curves: Curves | None = None
    twins: Mapping[Lane, Sequence[Lane]] = field(default_factory=dict)  # lanes that get a lane's result too
    epochs: Mapping[Lane, Sequence[int]] = field(default_factory=dict)  # of each stage, if not the programs'
    saving: list[float] = field(default_factory=list)  # the seconds of each wait for the store
    stop: threading.Event = field(default_factory=threading.Event)

    @property
    def programs(self) -> Programs:
        return self.supply.programs


class Chunk:
    """Lanes at the same stage. Copies of the first fill the arrangement's width, and take no steps.

    Their variables stay on the device from the first stage to the predictions. They come and go one lane at
    a time, so `snapshots` should make each only when it is asked for.
    """

    def __init__(
        self,
        context: Context,
        lanes: Sequence[Lane],
        inputs: Sequence[fit.LaneInputs],
        snapshots: Iterable[Snapshot],
    ) -> None:
        self.context, self.arrangement, self.lanes = context, context.supply.arrangement, lanes
        self._inputs, self.inputs = inputs, self._stacked(inputs)
        self._saving: Future[None] | None = None
        self._unsaved_seconds = 0.0  # of training; what is compiled meanwhile would not be lost
        self._features: tuple[Any, jax.Array] | None = (
            None  # the last stage's, if the next trains on them too
        )
        self.snapshots: list[Snapshot] = []
        self.variables = Stack.of_lanes(map(self._admitted, snapshots), self.arrangement).on_device()

    def run(self) -> None:
        context = self.context
        if context.programs.solver:
            solve = self._program("solve")
            self._report(0, [0] * len(self.lanes))
            self.variables = self._timed(solve, (self.variables, self.inputs), (context.signal,))
        paused: list[Lane] = []
        for number in range(self.snapshots[0].stage, context.programs.trained.stop):
            state = self._trained(number, self._opening_state(number))
            paused = list(compress(self.lanes, self._sound() & (np.array(state.progress.phase) < DONE)))
            self._close_stage(number, state)
            stage, *later = context.programs.stages[number:]
            if not later or (later[0].frozen, later[0].scope) != (stage.frozen, stage.scope):
                self._features = None
            del state
        self._finish(paused)

    def _admitted(self, snapshot: Snapshot) -> Variables:
        """Takes its variables out. Several lanes' states do not wait on the host, but are read again."""
        self.context.supply.require_room()
        self._stop_if_nothing_is_lost()
        _drop_sown_losses(snapshot, self.context.programs)
        state = [] if snapshot.state and len(self.lanes) > 1 else snapshot.state
        self.snapshots.append(replace(snapshot, variables={}, state=state))
        return snapshot.variables

    def _program(self, name: str, number: int = 0) -> Any:
        return self.context.supply.program((name, number), self.arrangement, self._stop_if_nothing_is_lost)

    def _stop_if_nothing_is_lost(self) -> None:
        if self.context.stop.is_set() and not self._unsaved_seconds:
            raise Stopped

    def _trained(self, number: int, state: fit.StageState) -> fit.StageState:
        """The state once every lane has ended the stage, or `Context.until` has paused it."""
        try:
            state, active = self._train(number, state)
            if (self._sound() & (np.array(state.progress.phase) < DONE)).any():
                self._save(state)
        finally:
            self._wait_for_saving()
        if not active.any():
            return state
        places, states = np.flatnonzero(active).tolist(), Stack(state, self.arrangement)
        narrow = self._narrowed(places)
        ended = Stack(narrow._trained(number, states.some(places, narrow.arrangement)), narrow.arrangement)
        for narrow_place, place in enumerate(places):
            states[place] = ended[narrow_place]
        return states.on_device()

    def _train(self, number: int, state: fit.StageState) -> tuple[fit.StageState, np.ndarray]:
        """Trains in rounds. The lanes still active after it should go on in a narrower chunk."""
        context, stages = self.context, self.context.programs.stages
        stage, advance = stages[number], self._program("advance", number)
        own: tuple[Any, ...] = (self.inputs, self._frozen(number)) if stage.frozen else (self.inputs,)
        shared = () if stage.frozen else (context.signal,)
        planned = self._planned()[:, number]
        last = np.maximum(1, np.ceil(planned * (context.until if stage is stages[-1] else 1)))
        progress, active = jax.tree.map(np.array, state.progress), self._sound()
        active &= (progress.phase < DONE) & (progress.epoch < last)
        epochs, wasted = 1, 0.0
        self._report(number, progress.epoch.tolist())
        context.supply.begin()
        while active.any() and not (wasted > _COMPILING_SECONDS and self._can_narrow(active)):
            began = time.monotonic()
            allowed = np.minimum(epochs, last - progress.epoch).astype(np.int32) * active
            limits = jax.device_put((allowed, planned), self.arrangement.by_lane)
            state = self._timed(advance, state, (limits, *own), shared)
            seconds = time.monotonic() - began + 1e-6
            epochs = int(np.clip(epochs * _ROUND_SECONDS / seconds, 1, 4 * epochs))
            wasted += seconds * (1 - active.mean())
            progress = jax.tree.map(np.array, state.progress)
            active &= (progress.phase < DONE) & (progress.epoch < last)
            self._report(number, np.where(active, progress.epoch, planned).tolist())
            if context.curves:
                for lane, history, epoch in zip(
                    self.lanes, np.array(state.history), progress.epoch, strict=False
                ):
                    context.curves(lane, stage.name, history[:epoch])
            self._checkpoint_if_due(state)
        return state, active

    def _frozen(self, number: int) -> jax.Array:
        """What the stage's frozen parts make of each of its trials."""
        stage, signal = self.context.programs.stages[number], (self.context.signal,)
        if callable(stage.frozen):
            return self._timed(self._program("freeze", number), (self.variables, self.inputs), signal)
        if self._features is None or self._features[0] != (stage.frozen, stage.trials):
            self._features = (stage.frozen, stage.trials), self._named_features(stage)
        return self._features[1]

    def _named_features(self, stage: Stage) -> jax.Array:
        signal, spans = (self.context.signal,), [(lane.rows, *fit.span(stage, lane)) for lane in self._inputs]
        indices = self._stacked(
            [(np.roll(rows, -first), np.int32(stop - first)) for rows, first, stop in spans]
        )
        return self._timed(self._program("predict"), (self.variables, *indices), signal).features[
            stage.frozen
        ]

    def _planned(self) -> np.ndarray:
        """The epochs of each stage, for each of the arrangement's places."""
        context = self.context
        usual = [stage.stop.epochs for stage in context.programs.stages]
        rows = [context.epochs.get(lane, usual) for lane in self.lanes]
        return np.array(rows + rows[:1] * (self.arrangement.width - len(rows)), np.int32)

    def _sound(self) -> np.ndarray:
        """Which of the arrangement's places hold a lane that has not failed."""
        sound = np.zeros(self.arrangement.width, bool)
        sound[: len(self.lanes)] = [snapshot.failure is None for snapshot in self.snapshots]
        return sound

    def _can_narrow(self, active: np.ndarray) -> bool:
        """Only under `vmap` does a finished lane cost as much as a running one.

        A third of the lanes fit beside the waiting states of all, in the memory that the budget leaves free.
        """
        arrangement = self.arrangement
        return arrangement.mode == "vmap" and 3 * arrangement.holding(active.sum()).width <= arrangement.width

    def _narrowed(self, places: Sequence[int]) -> "Chunk":
        narrow = copy.copy(self)
        narrow.arrangement = self.arrangement.holding(len(places))
        narrow._features = None
        narrow.lanes = [self.lanes[place] for place in places]
        narrow.snapshots = [self.snapshots[place] for place in places]
        narrow._inputs = [self._inputs[place] for place in places]
        narrow.inputs = narrow._stacked(narrow._inputs)
        narrow.variables = Stack(self.variables, self.arrangement).some(places, narrow.arrangement)
        return narrow

    def _opening_state(self, number: int) -> fit.StageState:
        """Fresh, except for the lanes that bring one along from a checkpoint."""
        state = self._program("start", number)(self.variables, self.inputs)
        if all(snapshot.state is None for snapshot in self.snapshots):
            return state
        states = Stack(state, self.arrangement)
        for place, (lane, snapshot) in enumerate(zip(self.lanes, self.snapshots, strict=True)):
            if snapshot.state is not None:
                states[place] = state_of(
                    snapshot.state or self._saved_state(lane), self.context.programs.states[number]
                )
                snapshot.state = None
        return states.on_device()

    def _saved_state(self, lane: Lane) -> list[np.ndarray]:
        snapshot = self.context.resumed(lane)
        assert snapshot
        _drop_sown_losses(snapshot, self.context.programs)
        return snapshot.state or []

    def _close_stage(self, number: int, state: fit.StageState) -> None:
        stage = self.context.programs.stages[number]
        learnt = self._program("leave", number)(state.variables) if stage.leave else state.variables
        self.variables = merged(self.variables, learnt, stage.scope)
        ended = jax.device_get((state.progress, state.history))
        for place, snapshot in enumerate(self.snapshots):
            progress, history = jax.tree.map(itemgetter(place), ended)
            snapshot.stage = number + 1
            if snapshot.failure is None:
                snapshot.histories[stage.name] = history[: progress.epoch].copy()
                if progress.phase == FAILED:
                    snapshot.failure = f"the loss turned NaN in epoch {progress.epoch} of stage {stage.name}"

    def _checkpoint_if_due(self, state: fit.StageState) -> None:
        stopping = self.context.stop.is_set()
        if stopping or self._unsaved_seconds >= self.context.checkpoint_seconds:
            self._save(state)
        if stopping:
            raise Stopped
        self.context.supply.require_room()

    def _save(self, state: fit.StageState) -> None:
        """Fetches and writes the lanes in turn. Training goes on while another thread writes the last."""
        self._wait_for_saving()
        stack, writer = Stack((self.variables, state), self.arrangement), ThreadPoolExecutor(1)
        fetched: list[Snapshot] = []  # the writer takes each out, so that it is freed once it is written

        def write(lane: Lane) -> None:
            self.context.store.save_snapshot(lane, fetched.pop())

        for place, lane in enumerate(self.lanes):
            self._wait_for_saving()
            fetched.append(_snapshot_of(self.snapshots[place], *stack[place]))
            self._saving = writer.submit(write, lane)
        writer.shutdown(wait=False)
        self._unsaved_seconds = 0.0

    def _wait_for_saving(self) -> None:
        if self._saving:
            with self._counted_as_saving():
                self._saving.result()

    @contextmanager
    def _counted_as_saving(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        self.context.saving.append(time.monotonic() - began)

    def _finish(self, paused: Sequence[Lane]) -> None:
        context, predict = self.context, self._program("predict")
        began = time.monotonic()
        tests = self._predicted(predict, [lane.test for lane in self.lanes])
        seconds = (time.monotonic() - began) / max(1, sum(len(lane.test) for lane in self.lanes))
        fits = self._predicted(predict, [lane.train[scored_sample(lane)] for lane in self.lanes])
        variables = Stack(self.variables, self.arrangement)
        for place, (lane, snapshot, test, fitted) in enumerate(
            zip(self.lanes, self.snapshots, tests, fits, strict=True)
        ):
            if snapshot.failure is None and not np.isfinite(test.probabilities).all():
                snapshot.failure = "its predictions are NaN"
            result = LaneResult(
                variables[place], test.probabilities, snapshot.histories, snapshot.failure,
                snapshot.seconds, seconds, test.branches, *training_scores(lane, fitted.probabilities),
            )  # fmt: skip
            store: Any = context.store  # only a store that is given `until` needs `save_pause`
            with self._counted_as_saving():
                (store.save_pause if lane in paused else store.save_result)(lane, result)
            context.report(lane, 1.0)
            for twin in context.twins.get(lane, ()):
                store.save_result(twin, result._replace(seconds=0.0))
                context.report(twin, 1.0)
            del result  # ahead of the next lane's variables

    def _predicted(self, predict: Any, rows: Sequence[np.ndarray]) -> list[Any]:
        """Each lane's `fit.Predicted` for its `rows`, in as many calls as the program's length makes it."""
        context, length = self.context, self.context.programs.predicted_length
        pieces = []
        for first in range(0, max(1, *map(len, rows)), length):
            own = [each[first : first + length] for each in rows]
            indices = self._stacked([(padded(each, length), np.int32(len(each))) for each in own])
            predicted = predict((self.variables, *indices), (context.signal,))
            pieces.append(jax.device_get(predicted._replace(features={})))
        whole = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *pieces)
        return [jax.tree.map(itemgetter((at, slice(len(each)))), whole) for at, each in enumerate(rows)]

    def _report(self, number: int, epochs: Sequence[int]) -> None:
        """Reports each lane as that many epochs into stage `number`."""
        stages = self.context.programs.stages
        costs = [0.1 if stage.frozen else 1 for stage in stages]  # of an epoch
        for lane, epoch, totals in zip(self.lanes, epochs, (self._planned() * costs).tolist(), strict=False):
            share = (sum(totals[:number]) + epoch * costs[number]) / sum(totals) if stages else 0
            self.context.report(lane, 0.99 * share)

    def _timed(self, program: Any, *arguments: Any) -> Any:
        began = time.monotonic()
        result = jax.block_until_ready(program(*arguments))
        seconds = time.monotonic() - began + 1e-9
        self._unsaved_seconds += seconds
        for snapshot in self.snapshots:
            snapshot.seconds += seconds / len(self.snapshots)
        return result

    def _stacked(self, trees: Sequence[Any]) -> Any:
        """For indices and settings, which are small."""
        arrangement = self.arrangement
        filled = [*trees, *[trees[0]] * (arrangement.width - len(trees))]
        return jax.tree.map(lambda *leaves: jax.device_put(np.stack(leaves), arrangement.by_lane), *filled)


def _snapshot_of(running: Snapshot, variables: Variables, state: fit.StageState) -> Snapshot:
    return replace(
        running,
        variables=variables,
        epoch=int(state.progress.epoch),
        state=jax.tree.leaves(state),
        histories=dict(running.histories),
    )


def state_of(leaves: list[np.ndarray], like: fit.StageState) -> fit.StageState:
    """A checkpoint's leaves as a state."""
    if len(leaves) < len(jax.tree.leaves(like)):  # eegfuse 0.1 kept no best state of the optimiser
        state = jax.tree.unflatten(jax.tree.structure(like._replace(best_optimiser=None)), leaves)
        state = state._replace(best_optimiser=state.optimiser)
    else:
        state = jax.tree.unflatten(jax.tree.structure(like), leaves)
    # The room for its history depends on the release, and on the longest lane beside it.
    history = np.full(like.history.shape, np.nan, np.float32)
    history[: state.progress.epoch] = state.history[: state.progress.epoch]
    return state._replace(history=history)


def _drop_sown_losses(snapshot: Snapshot, programs: Programs) -> None:
    """Until release 0.2, what a module sowed as it was initialised stayed among its variables."""
    if "losses" not in snapshot.variables:
        return
    if snapshot.state:
        like, own = programs.states[snapshot.stage], snapshot.variables
        then = state_of(snapshot.state, like._replace(variables=own, best=like.best and own))
        for variables in filter(None, (then.variables, then.best)):
            del variables["losses"]
        snapshot.state = jax.tree.leaves(then)
    snapshot.variables = {name: tree for name, tree in snapshot.variables.items() if name != "losses"}
