"""Carrying out any list of fits: the only caller of the engine."""

import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eegfuse.hardware.tuning import tuned
from eegfuse.models.base import Variables
from eegfuse.runs.batches import Batch, Scheduler
from eegfuse.runs.checkpoints import load_outcome, load_variables
from eegfuse.runs.curves import Curves
from eegfuse.runs.fits import Fit
from eegfuse.runs.members import fused_result
from eegfuse.runs.progress import progress_bar, slow_type_warnings
from eegfuse.runs.shared_stages import continued
from eegfuse.runs.workspace import Workspace
from eegfuse.signal.buffers import empty_signals
from eegfuse.training.fit import predict
from eegfuse.training.lanes import Lane, LaneResult, padded, padded_length
from eegfuse.training.method import Inputs
from eegfuse.training.runtime import compiling, processes
from eegfuse.training.runtime.chunk import Snapshot
from eegfuse.training.runtime.engine import programs_of, train_into
from eegfuse.training.runtime.placement import first_arrangement
from eegfuse.training.runtime.programs import Arrangement, Programs
from eegfuse.wording import counted


class Executor:
    """Runs fits, in whatever batches suit the device."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.batches = Scheduler(workspace).batches

    def execute(self, fits: Iterable[Fit]) -> None:
        for batch in self.batches(fits):
            self.run(batch)

    def run(self, batch: Batch, following: Sequence[Batch] = ()) -> None:
        """Trains a batch. The next of the `following` ones compiles meanwhile."""
        workspace, model = self.workspace, batch.fits[0]
        if model.fusing:
            self._each_alone(batch, partial(self._fused, batch.until))
        elif not len(model.lane.train):
            compiled = jax.jit(partial(predict, model.method.model(model.trials.layout)))
            self._each_alone(batch, partial(self._tested_as_it_is, batch, compiled))
        else:
            self._train(batch, following)
        equal = [fit for fits in batch.waiting.values() for fit in fits]
        processes.wait_until(lambda: all(workspace.is_finished(fit, batch.until) for fit in equal))

    def _train(self, batch: Batch, following: Sequence[Batch]) -> None:
        workspace, model = self.workspace, batch.fits[0]
        layout, fits = model.trials.layout, self._by_lane(batch)
        store = _BatchStore(workspace, batch, fits)
        lanes, own_lanes = list(fits), workspace.own_lanes
        for lane in lanes[own_lanes]:
            if not store.is_finished(lane) and (failed := self._failed_start(batch, fits[lane])):
                store.save_result(lane, failed)
        method, execution = tuned(workspace.cache_dir, model.method, layout, workspace.execution)
        for warning in slow_type_warnings(method):
            workspace.warn(warning)
        if execution != workspace.execution:
            found = f"lowering={method.lowering}, --lanes={execution.lanes}"
            workspace.say(f"As `eegfuse benchmark` found: {found}", once=True)
        waiting = [lane for lane in lanes[own_lanes] if not store.is_finished(lane)]
        curves = Curves({lane: fit.folder for lane, fit in fits.items()}) if workspace.tensorboard else None
        has_begun = threading.Lock()

        def starting(lane: Lane, fresh: Variables) -> Variables:
            fit = fits[lane]
            if not fit.start or fit.start.leading:
                return fresh
            variables = self._first_variables(batch, fit)
            if fit.method.follows_pooling:
                return variables
            return fit.method.inherit(variables, fit.start.layout, fresh, layout)

        title = f"{model.title}, {counted(len(waiting), 'lane')}"
        with progress_bar(title, waiting, workspace.verbose) as (show, say):

            def report(lane: Lane, share: float) -> None:
                show(lane, share)
                processes.raise_if_another_failed()
                if following and has_begun.acquire(blocking=False):
                    self._begin_compiling(following[0])

            train_into(
                store, method, layout, self._inputs(batch), lanes, execution, starting, report, own_lanes,
                until=batch.until, curves=curves, say=say, clock=workspace.clock,
                methods={lane: fit.method for lane, fit in fits.items()}, relatives=batch.methods,
                room_for=self._room_for(batch),
                trained=slice(model.first_stage, model.n_stages),
                continued=lambda lane, fresh: self._continued(batch, fits[lane], fresh),
            )  # fmt: skip

    def _begin_compiling(self, batch: Batch) -> None:
        with suppress(Exception):  # it will be raised in the batch's own turn
            if found := self.programs(batch):
                programs, arrangement = found
                if not compiling.times_kernels(quick=arrangement.quick):  # training would disturb that
                    compiling.as_a_guess(programs, programs.begin_compiling(arrangement).values())

    def programs(self, batch: Batch) -> tuple[Programs, Arrangement] | None:
        """Not yet compiled, with the arrangement that is tried first. None unless the batch takes steps."""
        workspace, model = self.workspace, batch.fits[0]
        layout, lanes = model.trials.layout, [fit.lane for fit in batch.fits]
        if not (len(model.lane.train) and model.method.stages(layout) and lanes[workspace.own_lanes]):
            return None
        method, execution = tuned(workspace.cache_dir, model.method, layout, workspace.execution)
        inputs = np.broadcast_to(np.float32(0), self._shape(batch))
        trained = slice(model.first_stage, model.n_stages)
        programs = programs_of(method, layout, inputs, lanes, relatives=batch.methods, trained=trained)
        return programs, first_arrangement(programs, self._room_for(batch), execution)

    def _room_for(self, batch: Batch) -> int:
        return len(range(batch.n_lanes)[self.workspace.own_lanes])

    def _shape(self, batch: Batch) -> tuple[int, ...]:
        model = batch.fits[0]
        inputs = model.trials.outline.inputs
        return inputs.shape if model.method.on_host else self.workspace.shape_for(inputs, batch.n_sets)

    def _inputs(self, batch: Batch) -> Inputs:
        """Its sets of trials, one after another. Where no lane will read, there are zeros."""
        shape, size = self._shape(batch), len(batch.fits[0].trials.outline.inputs)
        if shape[0] == size:
            return batch.fits[0].trials.load().inputs
        inputs, read = empty_signals(shape), {fit.trials for fit in batch.waiting}
        inputs[:] = 0
        for position, trials in enumerate(batch.trial_sets):
            if trials in read:
                inputs[position * size : (position + 1) * size] = trials.load().inputs
        return inputs

    @staticmethod
    def _by_lane(batch: Batch) -> dict[Lane, Fit]:
        """Each fit by a lane that points into `_inputs`."""
        firsts = {trials: at * len(trials.outline.inputs) for at, trials in enumerate(batch.trial_sets)}
        return {
            replace(fit.lane, train=fit.lane.train + first, test=fit.lane.test + first): fit
            for fit in batch.fits
            for first in [firsts[fit.trials]]
        }

    def _first_variables(self, batch: Batch, fit: Fit) -> Variables:
        assert fit.start
        source = fit.start.source
        if isinstance(source, Fit):
            return self.workspace.variables(batch.stand_ins[source.key])
        return load_variables(source) if isinstance(source, Path) else source

    def _continued(self, batch: Batch, fit: Fit, fresh: Snapshot) -> Snapshot:
        """The lane after the stages that its start has trained. Shared ones count towards its time."""
        if not (fit.start and (leading := fit.start.leading)):
            return fresh
        source: Any = fit.start.source
        earlier = self.workspace.outcome(batch.stand_ins[source.key]) if fit.earlier else load_outcome(source)
        names = [stage.name for stage in fit.method.stages(fit.trials.layout)[: leading.stages]]
        return Snapshot(
            continued(fresh.variables, self._first_variables(batch, fit), leading),
            leading.stages,
            # A run that followed a pool or a pretraining may have had other stages, or none.
            histories={name: earlier.histories[name] for name in names if name in earlier.histories},
            seconds=earlier.seconds if fit.earlier else 0.0,
        )

    def _failed_start(self, batch: Batch, fit: Fit) -> LaneResult | None:
        """The result of a fit whose pretraining or shared stages have failed."""
        earlier = fit.earlier and self.workspace.outcome(batch.stand_ins[fit.earlier.key])
        if not (earlier and earlier.failure):
            return None
        unknown = np.full((len(fit.lane.test), fit.trials.layout.n_classes), np.nan, np.float32)
        if fit.first_stage:
            return LaneResult({}, unknown, earlier.histories, earlier.failure, 0.0, 0.0)
        histories = {f"pretraining {stage}": history for stage, history in earlier.histories.items()}
        return LaneResult({}, unknown, histories, f"in pretraining, {earlier.failure}", 0.0, 0.0)

    def _each_alone(self, batch: Batch, result_of: Callable[[Fit], LaneResult]) -> None:
        """For fits that need no training."""
        fits = self._by_lane(batch)
        store = _BatchStore(self.workspace, batch, fits)
        for lane in list(fits)[self.workspace.own_lanes]:
            if not store.is_finished(lane):
                is_paused = batch.until < 1 and fits[lane].fusing
                (store.save_pause if is_paused else store.save_result)(lane, result_of(fits[lane]))

    def _fused(self, until: float, fit: Fit) -> LaneResult:
        assert fit.fusing
        return fused_result(fit.fusing, lambda part: self.workspace.outcome(part, until))

    def _tested_as_it_is(self, batch: Batch, compiled: Callable[..., Any], fit: Fit) -> LaneResult:
        if failed := self._failed_start(batch, fit):
            return failed
        variables, count = self._first_variables(batch, fit), len(fit.lane.test)
        trials = fit.trials.load().inputs[padded(fit.lane.test, padded_length(count))]
        began = time.monotonic()
        predicted = compiled(variables, np.arange(len(trials)), np.int32(count), trials)
        probabilities, branches, _ = jax.tree.map(lambda rows: np.array(rows)[:count], predicted)
        failure = None if np.isfinite(probabilities).all() else "its predictions are NaN"
        seconds = (time.monotonic() - began) / count
        return LaneResult(variables, probabilities, {}, failure, 0.0, seconds, branches)


class _BatchStore:
    """The engine's store. It reads a lane from its own folder, and writes it to every equal fit's."""

    def __init__(self, workspace: Workspace, batch: Batch, fits: Mapping[Lane, Fit]) -> None:
        self._stores = {
            lane: [
                workspace.store({lane: equal.folder}, batch.until) for equal in batch.waiting.get(fit, [fit])
            ]
            for lane, fit in fits.items()
        }

    def is_finished(self, lane: Lane) -> bool:
        return self._stores[lane][0].is_finished(lane)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def call(lane: Lane, *arguments: Any, **keywords: Any) -> Any:
            first, *others = self._stores[lane]
            for store in others if name.startswith("save_") else ():
                getattr(store, name)(lane, *arguments, **keywords)
            return getattr(first, name)(lane, *arguments, **keywords)

        return call
