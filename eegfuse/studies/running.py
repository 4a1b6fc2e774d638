"""Training a study's cells, each into an ordinary run folder. Those that can, train together as lanes."""

import json
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, fields, replace
from functools import cached_property
from itertools import chain, count
from pathlib import Path
from typing import Any, NamedTuple

import jax

from eegfuse.analysis.scores import Scored, data_name
from eegfuse.data.recording import Corpus
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.evaluation.trial_cache import data_identity
from eegfuse.provenance import digest
from eegfuse.runs import claiming, pretraining, ranking, results, resuming, scoring, tuned
from eegfuse.runs.executor import Executor
from eegfuse.runs.folder import MEMBERS, Predictions, Run, as_json, file_name
from eegfuse.runs.planning import Plan, Planner
from eegfuse.runs.resuming import data_as_begun
from eegfuse.runs.sweep import sweep
from eegfuse.runs.sweep_folder import Begun
from eegfuse.runs.sweep_plan import plan_sweep, reason_of
from eegfuse.runs.train import carry_out
from eegfuse.runs.workspace import Workspace
from eegfuse.studies.file import Cell, Job, Study
from eegfuse.studies.keys import path_to
from eegfuse.studies.published import Outcome
from eegfuse.studies.searches import Search
from eegfuse.training.runtime import processes
from eegfuse_datasets import _for_runs

RUNS = "runs"  # the folder of a study's run folders

Loader = Callable[[Mapping[str, Any]], Corpus]  # of the arguments of `eegfuse_datasets.load`


class Task(NamedTuple):
    """What one run folder trains."""

    title: str
    experiment: Experiment
    corpus: Corpus
    source: pretraining.Origin | None  # of pretraining
    search: Search | None = None  # if the folder is a sweep's


class Work(NamedTuple):
    folders: dict[Cell, Path]  # cells that are the same experiment share one
    tasks: dict[Path, Task]


def work_of(study: Study, workdir: Path, load: Loader) -> Work:
    """Loads the data, and finds each cell's folder. It writes nothing."""
    loaded: dict[str, Corpus] = {}

    def load_once(source: Mapping[str, Any]) -> Corpus:
        if (key := json.dumps({name: source[name] for name in sorted(source)}, default=str)) not in loaded:
            loaded[key] = data_as_begun(load(source), Run(workdir / RUNS))
        return loaded[key]

    work = Work({}, {})
    for cell, job in study.jobs.items():
        where = path_to("data", cell.data)
        try:
            corpus = load_once(study.sources[cell.data])
            where = f"pretrain of {path_to('methods', cell.method)} on {where}"
            source = _for_runs.pretraining_source(
                job.experiment.pretrain, job.pretraining, corpus.source, load_once
            )
            task = Task(str(cell), job.experiment.completed_by(corpus), corpus, source, job.search)
            work.folders[cell] = path = _folder_of(job, task, workdir / RUNS)
        except InputError as error:
            raise InputError(f"{study.path}: {where}: {error}") from None
        if path not in work.tasks or work.tasks[path].experiment.seeds < task.experiment.seeds:
            work.tasks[path] = task
    _keep_what_is_begun(work)
    return work


def _folder_of(job: Job, task: Task, runs: Path) -> Path:
    """Named by what the file says of a cell, but for its labels, seeds and paths. Those may change freely."""
    experiment = task.experiment
    usual = {each.name: each.default for each in fields(Experiment) if each.default is not MISSING}
    flags = {key: value for key, value in vars(experiment).items() if key in usual and value != usual[key]}
    flags.pop("seeds", None)
    if isinstance(task.source, Run):
        del flags["pretrain"]  # a path, which may move
    # A built-in method's defaults are left out, so that a study resumes after an upgrade.
    settings = experiment.settings if isinstance(experiment.model, str) else experiment.method().settings()
    origin = pretraining.pretraining_identity(task.source)
    searched = task.search.identity if task.search else []
    code = digest(as_json([job.model, flags, settings, data_identity(task.corpus), origin, *searched]))[:8]
    size = "" if experiment.train_trials is None else f"-{experiment.train_trials}-trials"
    name = file_name(
        "tuned-" * bool(task.search)
        + f"{experiment.name}-{data_name(task.corpus.name, task.corpus.source)}{size}"
    )
    # Each version of a user's own code has a folder, so an edit trains anew and undoing it costs nothing.
    versions = [*sorted(runs.glob(f"*-{code}")), *sorted(runs.glob(f"*-{code}-edit-*"))]
    unused = (runs / f"{name}-{code}{f'-edit-{number}' * bool(number)}" for number in count(len(versions)))
    has_same_code = _search_has_same_code if task.search else _has_same_code
    same = (path for path in versions if has_same_code(path, experiment))
    return next(chain(same, (path for path in unused if not path.exists())))


def _has_same_code(path: Path, experiment: Experiment) -> bool:
    if members := experiment.members():
        return all(_has_same_code(path / MEMBERS / name, member) for name, member in members.items())
    if not isinstance(experiment.model, str) and claiming.is_begun(path):
        try:
            Run(path).require_same_model(resuming.as_begun(experiment, path).method(), Run(path).layout)
        except InputError:
            return False
    return True


def _search_has_same_code(path: Path, experiment: Experiment) -> bool:
    """Its first point tells."""
    return all(
        _has_same_code(path / point["folder"], replace(experiment, settings=point["settings"]))
        for point in Begun.of(path).points[:1]
    )


def _keep_what_is_begun(work: Work) -> None:
    """A folder keeps its seeds and its release's defaults. New points of its curve take those too."""
    kept: dict[tuple[str, str], Mapping[str, Any]] = {}
    begun = {path for path in work.tasks if Run(path).exists}
    for cell, path in sorted(work.folders.items(), key=lambda item: item[1] not in begun):
        experiment = work.tasks[path].experiment
        if path in begun:
            seeds = max(experiment.seeds, Run(path).settings["experiment"]["seeds"])
            experiment = resuming.as_begun(replace(experiment, seeds=seeds), path)
            kept.setdefault(cell[:2], experiment.kept)
        else:
            experiment = replace(experiment, kept=kept.get(cell[:2], experiment.kept))
        work.tasks[path] = work.tasks[path]._replace(experiment=experiment)


def planned(tasks: Mapping[Path, Task], workspace: Workspace) -> tuple[dict[Path, Plan], dict[Path, str]]:
    """Cuts the trials and traces the models. Returns each sound run's plan, and why the others fail."""
    planner, plans, failures = Planner(workspace), {}, {}
    for path, task in tasks.items():
        if task.search:
            continue
        try:
            plans[path] = planner.plan(task.experiment, task.corpus, path, task.source)
        except Exception as error:  # a user's own model can raise anything
            failures[path] = reason_of(error)
    return plans, failures


@processes.failing_together()
def train(tasks: Mapping[Path, Task], plans: Mapping[Path, Plan], workspace: Workspace) -> dict[Path, str]:
    """Trains or resumes the tasks that have a plan. Returns why some have failed; the others are finished."""
    errors = carry_out(list(plans.values()), Executor(workspace), goes_on=True)
    for path, plan in plans.items():
        try:
            if path not in errors and not scoring.has_scores(plan, workspace):
                scoring.scores(plan, workspace)  # raises, and says why the lanes failed
        except InputError as error:
            errors[path] = error
    failures = {path: reason_of(error) for path, error in errors.items()}
    for path, reason in failures.items():
        workspace.say(f"Failed: {tasks[path].title}: {reason}")
    return failures


def planned_searches(
    tasks: Mapping[Path, Task], workspace: Workspace
) -> tuple[dict[Path, int], dict[Path, str]]:
    """Each sound search's lanes, and why the others fail. Plans hold trials, so none is kept."""
    lanes, failures = {}, {}
    for path, (_, _, corpus, source, search) in tasks.items():
        try:
            if search:
                plans = plan_sweep(search.space, corpus, path, workspace, source, **search.options).plans
                lanes[path] = sum(len(plan.fits) for plan in plans)
        except Exception as error:
            failures[path] = reason_of(error)
    return lanes, failures


def tune(tasks: Mapping[Path, Task], workspace: Workspace) -> dict[Path, str]:
    """Runs or resumes the searches among the tasks. Returns why some have failed."""
    failures = {}
    for path, (title, _, corpus, source, search) in tasks.items():
        try:
            if search:
                sweep(search.space, corpus, path, workspace, source, **search.options)
        except Exception as error:
            if jax.process_count() > 1:  # they are no longer in step
                raise
            failures[path] = reason_of(error)
            workspace.say(f"Failed: {title}: {failures[path]}")
    return failures


@dataclass(frozen=True)
class _FirstSeeds(Run):
    """A run that is scored on fewer seeds than its folder holds."""

    seeds: int = 1

    @cached_property
    def results(self) -> dict[str, Any]:
        stored = Run(self.path).results
        failed = [lane for lane in stored["failed_lanes"] if lane["seed"] < self.seeds]
        outdated = results.left_out(len(stored["failed_lanes"]), len(self.lanes))
        caveats = [text for text in stored["caveats"] if text not in outdated]
        caveats += results.left_out(len(failed), sum(lane.seed < self.seeds for lane in self.lanes))
        scores = results.summary(self.predictions(), stored["subjects"])
        return stored | scores | {"seeds": self.seeds, "failed_lanes": failed, "caveats": caveats}

    def predictions(self) -> Predictions:
        rows = Run(self.path).predictions()
        return Predictions(*(column[rows.seeds < self.seeds] for column in rows))


def outcomes_of(study: Study, work: Work, failures: Mapping[Path, str]) -> dict[Cell, Outcome]:
    outcomes = {}
    for cell, job in study.jobs.items():
        run, seeds = Run(work.folders[cell]), job.experiment.seeds
        run = tuned.opened(run.path) if job.search and ranking.is_finished(run.path) else run
        if run.path in failures:
            outcomes[cell] = Outcome(None, {"FAILED": failures[run.path]})
        elif not run.is_complete or run.results["seeds"] < seeds:
            if not job.is_optional:
                outcomes[cell] = Outcome(None, {"NOT RUN": "It is not finished."})
        elif run.predictions().seeds.min() >= seeds:
            outcomes[cell] = Outcome(None, {"FAILED": "Every lane of its seeds failed."})
        else:
            run = run if run.results["seeds"] == seeds else _FirstSeeds(run.path, seeds=seeds)
            outcomes[cell] = Outcome(Scored(run, cell.method), {})
    return outcomes


def same_people(work: Work) -> list[list[str]]:
    """The names of the data, in groups that come from one dataset or share a recording."""
    groups: list[tuple[list[str], set[str]]] = []
    for name, corpus in {cell.data: work.tasks[path].corpus for cell, path in work.folders.items()}.items():
        place = corpus.source["data_dir"] if corpus.name == "recordings" else corpus.name
        names, signs = [name], {place, *corpus.signal_checksums.values()}
        for group in [group for group in groups if group[1] & signs]:
            groups.remove(group)
            names, signs = group[0] + names, group[1] | signs
        groups.append((names, signs))
    return [names for names, _ in groups]
