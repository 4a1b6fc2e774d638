"""The one way from experiments to their scores, in run folders or in memory: plan, execute, score."""

import time
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import jax

from eegfuse.data.recording import Corpus
from eegfuse.errors import InputError
from eegfuse.evaluation import caches
from eegfuse.evaluation.experiment import Experiment
from eegfuse.methods.own import OWN
from eegfuse.runs import claiming, folder, pretraining, profiles, results, resuming, scoring
from eegfuse.runs.executor import Executor
from eegfuse.runs.fits import Fit
from eegfuse.runs.folder import Run
from eegfuse.runs.planning import Plan, Planner
from eegfuse.runs.workspace import Workspace
from eegfuse.training.runtime import compiling, processes

_SHARED_FOLDER_SECONDS = 60  # a network file system may take this long to show a new file

Chosen = Collection[tuple[Path, str]]  # run folders, each with one of its folds


@processes.failing_together()
def train(
    experiment: Experiment,
    corpus: Corpus,
    workdir: Path | None,
    workspace: Workspace,
    source: pretraining.Origin | None = None,
) -> Run:
    """Trains or resumes one experiment. `source` is what `experiment.pretrain` names."""
    experiment, corpus, source, workdir = resuming.run_as_begun(experiment, corpus, source, workdir)
    experiment = resuming.as_begun(experiment, workdir) if experiment.kept else experiment
    plan = Planner(workspace).plan(experiment, corpus, workdir, source)
    workspace.say(f"Run folder: {workdir}")
    carry_out([plan], Executor(workspace))
    if not scoring.has_scores(plan, workspace):
        scoring.scores(plan, workspace)  # raises, and says why the lanes failed
    return Run(workdir, experiment.model if experiment.name.startswith(OWN) else None)


def carry_out(
    plans: Sequence[Plan],
    executor: Executor,
    until: float = 1.0,
    only: Chosen | None = None,
    *,
    goes_on: bool = False,
) -> dict[Path, Exception]:
    """Trains or resumes the plans' fits, and writes the results of each run as soon as it is finished.

    Args:
        plans: the runs.
        executor: decides which of their fits run together.
        until: the share of their epochs at which the lanes pause.
        only: the folders and folds to train, if not all.
        goes_on: whether a run that raises an error is left out, rather than ending the others.

    Returns:
        The error of each run that was left out.
    """
    errors: dict[Path, Exception] = {}
    queue = [list(plans)]
    while queue:
        sitting = _Sitting(queue.pop(0), executor, until, only)
        try:
            sitting.run()
        except Exception as error:  # a user's own model can raise anything
            if not (goes_on and sitting.at_work) or jax.process_count() > 1:  # they are no longer in step
                raise
            if len(sitting.at_work) == 1:
                errors[sitting.at_work[0].path] = error
            suspects = [[plan] for plan in sitting.at_work if plan.path not in errors]
            queue[:0] = [*suspects, [plan for plan in sitting.unfinished if plan not in sitting.at_work]]
    if executor.workspace.cache_dir:
        caches.trim(executor.workspace.cache_dir)
    return errors


class _Sitting:
    """Holds each run's folder from its first batch to its last, so that few are locked at a time."""

    def __init__(self, plans: Sequence[Plan], executor: Executor, until: float, only: Chosen | None) -> None:
        self._executor, self._workspace, self._until, self._only = executor, executor.workspace, until, only
        self._locks: dict[Plan, ExitStack] = {}
        self._began: dict[Plan, dict[str, float]] = {}  # the clock, for runs that count only their own time
        self._is_one_of_many = len(plans) > 1
        self.unfinished = dict.fromkeys(plans)
        self.at_work: list[Plan] = []  # those that an error would now be due to

    def run(self) -> None:
        fits = [fit for plan in self.unfinished for fit in self._chosen(plan)]
        with processes.in_step():  # all must see the folders as they are before any trains
            batches = self._executor.batches(fits, self._until)
            if self._only is None and any(map(self._workspace.is_begun, fits)):
                count = sum(self._workspace.is_finished(fit, self._until) for fit in fits)
                self._workspace.say(f"Resuming: {count} of {len(fits)} lanes are finished.")
        wholes = {part.path: plan for plan in self.unfinished for part in plan.with_members()}
        written = [sorted({path.parents[1] for path in batch.folders}) for batch in batches]  # run folders
        last_batch = {path: number for number, paths in enumerate(written) for path in paths}
        last_of_whole = {wholes[path]: number for number, paths in enumerate(written) for path in paths}
        try:
            for plan in [plan for plan in self.unfinished if plan not in last_of_whole]:
                self._claim(plan)
                self._finish(plan)
            for number, (batch, paths) in enumerate(zip(batches, written, strict=True)):
                plans = list(dict.fromkeys(wholes[path] for path in paths))
                for plan in plans:
                    self._claim(plan)
                self.at_work = plans
                self._executor.run(batch, batches[number + 1 :])
                for plan in plans:
                    if last_of_whole[plan] == number:
                        self._finish(plan)
                    elif ended := [x for x in plan.members.values() if last_batch.get(x.path) == number]:
                        self._write_results(plan, ended)
        finally:
            compiling.drop_guesses()
            for locks in self._locks.values():
                locks.close()

    def _chosen(self, plan: Plan, whole: Plan | None = None) -> list[Fit]:
        """`whole` is the fusion that the plan is a member of."""
        path = (whole or plan).path
        return [fit for fit in plan.fits if self._only is None or (path, fit.lane.fold) in self._only]

    def _claim(self, whole: Plan) -> None:
        workspace, self.at_work = self._workspace, [whole]
        if whole in self._locks or not workspace.on_disk:
            return
        self._locks[whole] = locks = ExitStack()
        self._began[whole] = dict(workspace.clock.seconds) if self._is_one_of_many else {}
        with processes.in_step():
            for plan in whole.with_members() if workspace.writes else ():
                locks.enter_context(folder.locked(plan.path))
                is_done = all(workspace.is_finished(fit, self._until) for fit in self._chosen(plan, whole))
                _claim(plan, trains=not is_done)
                if Run(plan.path).made_by_other_code:
                    workspace.say("Note: other code has trained lanes in this folder.", once=True)
        with processes.in_step():
            for plan in () if workspace.writes else whole.with_members():
                _require_shared(plan)

    def _write_results(self, whole: Plan, parts: Sequence[Plan]) -> None:
        workspace, self.at_work = self._workspace, [whole]
        with processes.in_step():
            for plan in parts if workspace.writes and self._until == 1 else ():
                if not Run(plan.path).is_complete and scoring.has_scores(plan, workspace):
                    results.write(plan.path, scoring.scores(plan, workspace, self._began[whole]))

    def _finish(self, whole: Plan) -> None:
        self._write_results(whole, [*whole.members.values(), whole])
        self._locks.pop(whole, ExitStack()).close()
        del self.unfinished[whole]


def _check(plan: Plan) -> None:
    """Again, since another command may have taken the folder after the plan was made."""
    claiming.check_usable(
        plan.path, plan.identity, plan.experiment, plan.corpus, may_gain_seeds=plan.may_gain_seeds
    )


def _claim(plan: Plan, *, trains: bool) -> None:
    _check(plan)
    experiment, data, run = plan.experiment, plan.trials.outline, Run(plan.path)
    describe = partial(claiming.description, experiment, plan.corpus, data, plan.member_names)
    described = describe(plan.lanes)
    seeds = run.settings["experiment"]["seeds"] if run.exists else experiment.seeds
    earlier = describe([x for x in plan.lanes if x.seed < seeds]) if seeds < experiment.seeds else described
    claiming.claim(
        plan.path, plan.identity | described, experiment.method(), data, plan.folds,
        trains=trains, of_stored_seeds=earlier,
    )  # fmt: skip
    if trains and not plan.members:
        profiles.write(plan.path, data.trials, plan.folds)


def _require_shared(plan: Plan) -> None:
    """Refuses to add lanes to a folder that process 0 cannot see, or has claimed for other settings."""
    deadline = time.monotonic() + _SHARED_FOLDER_SECONDS
    processes.wait_until(lambda: Run(plan.path).exists or time.monotonic() > deadline)
    if not Run(plan.path).exists:
        raise InputError(
            f"Process 0 has no run in {plan.path}. Give all processes the same flags, with a --workdir on a "
            "file system that they share."
        )
    _check(plan)
