"""Training many lanes: the host's side of the engine."""

import gc
import hashlib
import threading
import time
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import filterfalse, groupby
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.models.base import Variables
from eegfuse.training.lanes import Lane, LaneResult, lane_inputs, padded_length
from eegfuse.training.method import Inputs, Method
from eegfuse.training.runtime import sharing
from eegfuse.training.runtime.chunk import Chunk, Context, Curves, Snapshot, Store
from eegfuse.training.runtime.clock import Clock
from eegfuse.training.runtime.compiling import drop_guesses, wait_for
from eegfuse.training.runtime.estimators import fit_into
from eegfuse.training.runtime.placement import Execution, placements
from eegfuse.training.runtime.programs import HISTORY_ROWS, Programs, Sizes, programs_for
from eegfuse.training.runtime.supply import TooLarge

Pretrained = Callable[[Lane, Variables], Variables]

_CALIBRATION_BYTES = 2**30


class MemoryStore:
    """Keeps lanes as a run folder would, and writes nothing.

    Stores that are given the same `memory` share the lanes to which `names` gives the same name.
    """

    def __init__(
        self,
        names: Mapping[Lane, Hashable] | None = None,
        until: float = 1.0,
        memory: dict[Any, Any] | None = None,
    ) -> None:
        self._names, self._until, self._memory = names or {}, until, {} if memory is None else memory

    @property
    def results(self) -> dict[Any, LaneResult]:
        """Of the lanes that have ended, by name. A lane without one stands for itself."""
        return {name: kept["final"] for name, kept in self._memory.items() if "final" in kept}

    def is_finished(self, lane: Lane) -> bool:
        return "final" in self._kept(lane) or self._until in self._kept(lane)

    def is_begun(self, lane: Lane) -> bool:
        return bool(self._kept(lane))

    def outcome(self, lane: Lane) -> LaneResult:
        return self._kept(lane).get(self._until) or self._kept(lane)["final"]

    def variables(self, lane: Lane) -> Variables:
        return self._kept(lane)["final"].variables

    def saved_stage(self, lane: Lane) -> int:
        return snapshot.stage if (snapshot := self._kept(lane).get("snapshot")) else 0

    def load_snapshot(self, lane: Lane) -> Snapshot | None:
        snapshot = self._kept(lane).get("snapshot")
        return snapshot and replace(snapshot)

    def save_snapshot(self, lane: Lane, snapshot: Snapshot) -> None:
        if self._until < 1:  # only a pause reads it, since memory does not outlive the process
            self._kept(lane)["snapshot"] = replace(snapshot)  # a copy, as the engine changes its own

    def save_pause(self, lane: Lane, result: LaneResult) -> None:
        self._kept(lane)[self._until] = result._replace(variables={})

    def save_result(self, lane: Lane, result: LaneResult) -> None:
        self._kept(lane).update(final=result, snapshot=None)

    def _kept(self, lane: Lane) -> dict[Any, Any]:
        return self._memory.setdefault(self._names.get(lane, lane), {})


def programs_of(
    method: Method,
    layout: Layout,
    inputs: Inputs,
    lanes: Sequence[Lane],
    target: str | None = None,
    relatives: Collection[Method] = (),
    trained: slice = slice(None),
) -> Programs:
    """The programs for these lanes, not yet compiled. Raises if the method does not suit the data.

    They have room for the epochs and sizes of the `relatives`, which are of `method`'s `sharing.family`.
    """
    relatives = relatives or [method]
    epochs = tuple(map(max, zip(*sharing.epochs_of(relatives, layout).values(), strict=True)))
    history = -(-max(epochs, default=1) // HISTORY_ROWS) * HISTORY_ROWS
    longest_train = max(len(lane.train) for lane in lanes)
    longest_test = max(len(lane.test) for lane in lanes)
    lengths = padded_length(longest_train), padded_length(longest_test)
    sizes = Sizes(inputs.shape, *lengths, history, sharing.is_padded(relatives))
    shared = sharing.for_any_epochs(sharing.envelope(method, relatives))
    computes = str(method.computes(layout, inputs.shape[1:]))
    programs = programs_for(shared, layout, sizes, target, computes).for_epochs(epochs, trained)
    if not method.is_built_in:  # raises if its given variables do not fit
        method.with_given(programs.variables)
    if any(stage.stop.patience for stage in programs.stages):
        for lane in lanes:
            if len(lane.labels) == len(set(lane.labels.tolist())):
                raise InputError(
                    f"Fold {lane.fold} has one training trial a class, so none is left for early stopping. "
                    "Add trials, or --set patience=0."
                )
    return programs


def train_lanes(
    method: Method,
    layout: Layout,
    inputs: Inputs,
    lanes: Sequence[Lane],
    execution: Execution = Execution(),  # noqa: B008, RUF100
    pretrained: Pretrained | None = None,
) -> list[LaneResult]:
    """Trains every lane on `inputs`, the output of `method.transform`, and keeps the results in memory."""
    store = MemoryStore()
    train_into(store, method, layout, inputs, lanes, execution, pretrained)
    return [store.outcome(lane) for lane in lanes]


def train_into(
    store: Store,
    method: Method,
    layout: Layout,
    inputs: Inputs,
    lanes: Sequence[Lane],
    execution: Execution,
    pretrained: Pretrained | None = None,
    report: Callable[[Lane, float], None] = lambda lane, share: None,
    own: slice = slice(None),
    *,
    until: float = 1.0,
    curves: Curves | None = None,
    say: Callable[[str], None] = lambda text: None,
    clock: Clock | None = None,
    methods: Mapping[Lane, Method] = {},
    relatives: Collection[Method] = (),
    room_for: int = 0,
    trained: slice = slice(None),
    continued: Callable[[Lane, Snapshot], Snapshot] = lambda lane, snapshot: snapshot,
) -> None:
    """Trains the lanes in `lanes[own]` that `store` does not hold yet, each from its last snapshot.

    A lane that has not ended after the share `until` of the last stage's epochs is paused: its snapshot is
    saved, and `store.save_pause` gets its result so far. `curves` is called after every round of training,
    and `say` with the program that is compiling. `methods` gives lanes their own epochs and sizes. The
    programs have room for further `relatives`, and `room_for` more lanes, so that other calls can share them.

    Only the stages in `trained` are run. If it skips some, `continued` takes a fresh lane past them.
    """
    clock = clock or Clock()
    waiting = [lane for lane in lanes[own] if not store.is_finished(lane)]
    if not waiting:
        return
    if method.on_host:
        with clock.phase("training"):
            fit_into(store, method, layout.n_classes, inputs, waiting, execution.memory_gb, report)
        return
    with clock.phase("compiling"):
        relatives = {*relatives, *(methods.get(lane, method) for lane in lanes)}
        programs = programs_of(method, layout, inputs, lanes, relatives=relatives, trained=trained)
    drop_guesses(keep=programs)
    method_of = {lane: methods.get(lane, method) for lane in waiting}
    by_method = sharing.epochs_of(set(method_of.values()), layout)
    epochs = {lane: by_method[method_of[lane]] for lane in waiting}
    padding = sharing.PaddedStore(store, programs, layout, method_of) if programs.sizes.padded else None
    store = padding or store

    def starting_variables(lane: Lane) -> Variables:
        drawn = programs.initialise(lane_inputs(lane, method, programs.sizes.train))
        variables = method_of[lane].with_given(drawn)
        variables = padding.nested(lane).first_variables(variables) if padding else variables
        return pretrained(lane, variables) if pretrained else variables

    # Sized for all lanes, so that a resumed run uses the very same program.
    n_lanes, twins = max(len(lanes[own]), room_for), {}
    if not programs.stages:
        twins = _equal_fits(waiting, starting_variables)
        n_lanes, waiting = len(twins), list(twins)
    # Calibrating copies a lane's trials, which across subjects is nearly all of them: not once a core.
    copy_bytes = inputs[0].nbytes * (1 if method.calibrates_trial_by_trial else programs.sizes.train)
    calibrating = threading.Semaphore(max(1, _CALIBRATION_BYTES // copy_bytes))

    def first_snapshot(lane: Lane) -> Snapshot:
        variables = starting_variables(lane)
        if programs.solver or method.follows_pooling or "fitted" not in variables:
            return Snapshot(variables)
        with calibrating:
            began = time.monotonic()
            trials: Any = (
                _Chosen(inputs, lane.train) if method.calibrates_trial_by_trial else inputs[lane.train]
            )
            fitted = method_of[lane].fitted(variables, trials, lane.labels, lane.groups, layout)
        variables = jax.tree.map(_like, variables, fitted)
        return Snapshot(variables, seconds=time.monotonic() - began)

    summarise = programs.summariser.on(inputs) if programs.summariser else None

    def in_programs_shapes(lane: Lane, snapshot: Snapshot) -> Snapshot:
        return padding.padded(lane, snapshot) if padding else snapshot

    def resumed(lane: Lane) -> Snapshot | None:
        return (snapshot := store.load_snapshot(lane)) and in_programs_shapes(lane, snapshot)

    def run(context: Context, chunk: Sequence[Lane]) -> None:
        def opening(lane: Lane) -> Snapshot:
            if snapshot := resumed(lane):
                return snapshot
            context.supply.program(("initialise", 0), context.supply.arrangement)
            return in_programs_shapes(lane, continued(lane, first_snapshot(lane)))

        if context.stop.is_set():
            return
        began, all_inputs = time.monotonic(), [lane_inputs(x, method, programs.sizes.train) for x in chunk]
        if summarise:
            all_inputs = [plain._replace(summary=summarise(plain)) for plain in all_inputs]
        seconds = time.monotonic() - began
        running = Chunk(context, chunk, all_inputs, map(opening, chunk))
        for snapshot in running.snapshots:
            snapshot.seconds += seconds / len(chunk)
        running.run()

    signal = None
    with clock.phase("compiling"):
        for supply, n_workers in placements(programs, n_lanes, execution, say):
            waiting = sorted(filterfalse(store.is_finished, waiting), key=store.saved_stage, reverse=True)
            supply.begin(store.saved_stage(waiting[0]) if waiting else None)
            with closing(supply), suppress(TooLarge):
                if signal is None:
                    signal = programs.source.put(inputs, supply.arrangement.shared)
                context = Context(
                    supply, signal, store, resumed, report, execution.checkpoint_seconds, until, curves,
                    twins, epochs,
                )  # fmt: skip
                _in_chunks(run, context, waiting, n_workers, clock)
                return
            gc.collect()  # the error's frames form a cycle, which would keep the chunk on the device


def _in_chunks(
    run: Callable[[Context, Sequence[Lane]], None],
    context: Context,
    lanes: Sequence[Lane],
    n_workers: int,
    clock: Clock,
) -> None:
    """Runs so many chunks side by side. The lanes must be in the order of their saved stages."""
    by_stage = [list(group) for _, group in groupby(lanes, context.store.saved_stage)]
    width = context.supply.arrangement.width
    chunks = [group[at : at + width] for group in by_stage for at in range(0, len(group), width)]
    # Where lanes fill the cores, BLAS's own threads only spin against each other.
    blas = threadpool_limits(1 if n_workers > 1 else None, "blas")
    with clock.phase("training"), blas, ThreadPoolExecutor(n_workers) as pool:
        try:
            wait_for([pool.submit(run, context, chunk) for chunk in chunks])
        finally:
            context.stop.set()  # after Ctrl-C or an error, the others save their state and end
    for phase, waits in (("saving", context.saving), ("compiling", context.supply.waits)):
        clock.move(sum(waits) / max(1, min(n_workers, len(chunks))), "training", phase)


@dataclass(frozen=True, eq=False)
class _Chosen:
    """Some trials of an array, to iterate over without a copy."""

    inputs: Inputs
    rows: np.ndarray

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self.inputs[row] for row in self.rows)

    def __len__(self) -> int:
        return len(self.rows)


def _equal_fits(lanes: Sequence[Lane], starting: Callable[[Lane], Variables]) -> dict[Lane, list[Lane]]:
    """One lane for each distinct fit in closed form, with the lanes that would only repeat it."""
    groups: dict[bytes, list[Lane]] = {}
    for lane in lanes:
        digest = hashlib.sha256(repr((len(lane.train), sorted(lane.settings.items()))).encode())
        for array in jax.tree.leaves((lane.train, lane.labels, lane.groups, lane.test, starting(lane))):
            digest.update(np.asarray(array).tobytes())
        groups.setdefault(digest.digest(), []).append(lane)
    return {first: others for first, *others in groups.values()}


def _like(initial: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    return np.asarray(fitted, initial.dtype).reshape(initial.shape)
