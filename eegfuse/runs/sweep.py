"""Sweeps. Validation trials choose a winner in each fold, which is then refitted and tested once."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegfuse.data.recording import Corpus
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.files import read_json, write_json
from eegfuse.provenance import digest
from eegfuse.runs import folder, pretraining, ranking, results, resuming, scoring
from eegfuse.runs.executor import Executor
from eegfuse.runs.folder import Predictions, Run
from eegfuse.runs.planning import Plan, Planner
from eegfuse.runs.train import carry_out
from eegfuse.runs.workspace import Workspace
from eegfuse.training.runtime import processes
from eegfuse.wording import counted

_KEPT = 3  # one in so many points goes on to the next round
_GROWTH = 4  # and has then had this many times the epochs
_MOST_ROUNDS = 4
_PLAN = "halving.json"
_AS_IN_A_RUN = ("dataset", "protocol", "classes", "seeds", "simulated", "leaks", "notes", "checksums")


class Swept(NamedTuple):
    path: Path
    record: dict[str, Any]  # as in sweep.json


class _Score(NamedTuple):
    """Of one point in one fold, after a share of its epochs."""

    share: float
    validation_accuracy: float | None  # None if a lane has failed
    validation_loss: float | None

    def standing(self) -> ranking.Standing:
        if self.validation_accuracy is None or self.validation_loss is None:
            return ranking.Standing(failed=True)
        return ranking.Standing(False, self.share, self.validation_accuracy, self.validation_loss)


def rounds(n_points: int) -> list[float]:
    """The share of their epochs that the points have had at the end of each round of halving."""
    count = next((n for n in range(2, _MOST_ROUNDS) if n_points <= _KEPT**n), _MOST_ROUNDS)
    return [float(_GROWTH) ** (n + 1 - count) for n in range(count)]


@processes.failing_together()
def sweep(
    experiments: Sequence[Experiment],
    corpus: Corpus,
    workdir: Path | None,
    workspace: Workspace,
    source: pretraining.Origin | None = None,
    *,
    halving: bool = False,
) -> Swept:
    """Trains or resumes the experiments, each in a run folder of its own, and then each fold's winner."""
    experiments = [replace(each.completed_by(corpus), selection=True) for each in experiments]
    origin = pretraining.pretraining_identity(source)
    workdir = workdir or _default_workdir(experiments, corpus, origin, halving)
    points = _points(experiments, workdir, resumes=workspace.memory is None)
    if len(points) < len(experiments):
        raise InputError("The experiments of a sweep must differ from each other in model or settings.")
    shares = rounds(len(points)) if halving else [1.0]
    halving_record = {"format_version": 1, "rounds": shares, "points": [path.name for path in points]}
    if workspace.on_disk:
        _check_folder(workdir, halving_record if halving else None)
    # Whatever can be refused is, before the folder is made.
    planner, executor = Planner(workspace, _varied(experiments)), Executor(workspace)
    plans = [planner.plan(experiment, corpus, path, source) for path, experiment in points.items()]
    with ExitStack() as lock:
        with processes.in_step():
            if workspace.writes:
                lock.enter_context(folder.locked(workdir))
                workspace.say(f"Sweep folder: {workdir}")
                if halving:
                    write_json(workdir / _PLAN, halving_record)
        scores, entries, made_by = _search(plans, shares, executor)
        winners = {fold: _best_in_fold(by_point)[0] for fold, by_point in scores.items()}
        if all(by_point[winners[fold]][-1].validation_accuracy is None for fold, by_point in scores.items()):
            raise InputError("Every lane of every point failed. Try a lower learning_rate.")
        refits = {
            path: _refit_of(points[path], path, winners, planner, corpus, source)
            for path in dict.fromkeys(winners.values())
        }
        record = _refitted(list(refits.values()), executor, made_by)
        record |= {
            "rounds": shares,
            "winners": [
                {
                    "fold": fold,
                    **ranking.identity(path, points[path]),
                    "folder": f"refit/{refits[path].path.name}",
                }
                | {"validation_accuracy": scores[fold][path][-1].validation_accuracy}
                for fold, path in winners.items()
            ],
            "points": ranking.best_first(
                [
                    ranking.identity(path, each)
                    | entries[path]
                    | {"folds": {f: [s._asdict() for s in own.get(path, [])] for f, own in scores.items()}}
                    | {"folds_won": list(winners.values()).count(path)}
                    for path, each in points.items()
                ],
                ranking.overall_standing,
            ),
        }
        if workspace.writes:
            ranking.write(workdir, record)
    return Swept(workdir, record)


def _points(experiments: Sequence[Experiment], workdir: Path, *, resumes: bool) -> dict[Path, Experiment]:
    """Each point by its folder. One that is not begun keeps the settings of its begun neighbours."""
    points = {workdir / folder.file_name(ranking.label(each)): each for each in experiments}
    begun = {
        path: resuming.as_begun(each, path) for path, each in points.items() if resumes and Run(path).exists
    }
    kept = {each.name: each.kept for each in begun.values()}
    return {path: replace(each, kept=kept.get(each.name, {})) for path, each in points.items()} | begun


def _default_workdir(experiments: Sequence[Experiment], corpus: Corpus, origin: Any, halving: bool) -> Path:
    """The folder named after today's settings, unless this command left another one unfinished."""

    def named_after(points: Iterable[Experiment]) -> Path:
        code = digest([folder.naming_identity(each, corpus, origin) for each in points])[:6]
        return Path("runs") / folder.file_name(f"sweep-{corpus.name}-{code}{'-halving' * halving}")

    usual = named_after(experiments)
    for path in () if usual.exists() else sorted(usual.parent.glob("sweep-*")):
        with suppress(InputError):  # a damaged folder of another sweep is no reason to stop
            begun = _points(experiments, path, resumes=True)
            if not ranking.is_finished(path) and named_after(begun.values()) == path:
                return path
    return usual


def _check_folder(workdir: Path, plan: dict[str, Any] | None) -> None:
    if Run(workdir).exists:
        raise InputError(f"{workdir} holds a single run. Give the sweep a --workdir of its own.")
    # Which points survive a round depends on all the others, so halving cannot add to another search.
    begun = any(workdir.glob("*/checkpoints"))
    if plan and begun and not ((workdir / _PLAN).is_file() and read_json(workdir / _PLAN) == plan):
        raise InputError(
            f"{workdir} holds a sweep with other points, or without --halving. Repeat its command to resume "
            "it, or choose another --workdir."
        )


def _varied(experiments: Sequence[Experiment]) -> set[str]:
    """The settings in which the points differ, also without the name of a fusion's member."""
    names = {name for experiment in experiments for name in experiment.settings}
    varied = {name for name in names if len({repr(x.settings.get(name)) for x in experiments}) > 1}
    return varied | {name.rpartition(".")[2] for name in varied}


def _search(
    plans: Sequence[Plan], shares: Sequence[float], executor: Executor
) -> tuple[dict[str, dict[Path, list[_Score]]], dict[Path, dict[str, Any]], list[dict[str, Any]]]:
    """Each fold's scores by point and round; each point's means in the first round; and the code used."""
    scores: dict[str, dict[Path, list[_Score]]] = {}
    entries: dict[Path, dict[str, Any]] = {}
    made_by: list[dict[str, Any]] = []

    def advance(share: float, alive: set[tuple[Path, str]] | None) -> None:
        """Trains these points in these folds, or all, and scores them."""
        workspace, paths = executor.workspace, {path for path, _ in alive or ()}
        chosen = [plan for plan in plans if alive is None or plan.path in paths]
        carry_out(chosen, executor, share, alive)
        for plan in chosen:
            lanes = scoring.finished(plan, workspace, share)
            lanes = [lane for lane in lanes if alive is None or (plan.path, lane.fold.name) in alive]
            failed = {lane.fold.name for lane in lanes if lane.result.failure}
            by_fold = results.fold_scores([lane for lane in lanes if not lane.result.failure])
            for fold in dict.fromkeys(lane.fold.name for lane in lanes):
                values = (None if fold in failed else by_fold[fold][key] for key in _Score._fields[1:])
                scores.setdefault(fold, {}).setdefault(plan.path, []).append(_Score(share, *values))
            if alive is None:
                is_tested = len(shares) == 1 and by_fold
                tested = scoring.scores(plan, workspace).results if is_tested else {}
                entries[plan.path] = _entry(lanes, by_fold, tested)
            made_by.extend(code for code in scoring.made_by(plan, workspace) if code not in made_by)

    n_points = len(plans)
    for share in shares:
        if len(shares) > 1:
            executor.workspace.say(
                f"Halving: {counted(n_points, 'point')} a fold, to {share:.0%} of their epochs"
            )
        if not scores:
            advance(share, None)
        # A point that diverges gives its place to the next best.
        while share > shares[0] and (alive := _short_of(share, n_points, scores)):
            advance(share, alive)
        n_points = math.ceil(n_points / _KEPT)
    return scores, entries, made_by


def _short_of(
    share: float, n_points: int, scores: Mapping[str, Mapping[Path, Sequence[_Score]]]
) -> set[tuple[Path, str]]:
    """Among each fold's best sound points, those that have not had this share of their epochs."""
    return {
        (path, fold)
        for fold, by_point in scores.items()
        for path in _best_in_fold(by_point)[:n_points]
        if by_point[path][-1].share < share and by_point[path][-1].validation_accuracy is not None
    }


def _entry(
    lanes: Sequence[results.Finished], by_fold: Mapping[str, Mapping[str, float]], tested: Mapping[str, Any]
) -> dict[str, Any]:
    validation = [scores["validation_accuracy"] for scores in by_fold.values()]
    return {
        "validation_accuracy": float(np.mean(validation)) if validation else None,
        "accuracy": tested.get("accuracy"),
        "failed_lanes": sum(bool(lane.result.failure) for lane in lanes),
        "caveats": tested.get("caveats", []),
    }


def _best_in_fold(by_point: Mapping[Path, Sequence[_Score]]) -> list[Path]:
    """A fold's points, ranked by its own validation trials alone. Names settle ties."""
    by_name = sorted(by_point, key=lambda path: path.name)
    return ranking.best_first(by_name, lambda path: by_point[path][-1].standing())


def _refit_of(
    point: Experiment,
    path: Path,
    winners: Mapping[str, Path],
    planner: Planner,
    corpus: Corpus,
    source: pretraining.Origin | None,
) -> Plan:
    """The point in `path`, on all training trials of the folds that it has won."""
    folds = tuple(fold for fold, winner in winners.items() if winner == path)
    refit = replace(point, selection=False, only_folds=folds)
    return planner.plan(refit, corpus, path.parent / "refit" / f"{path.name}-{digest(folds)[:6]}", source)


def _refitted(plans: Sequence[Plan], executor: Executor, made_by: list[dict[str, Any]]) -> dict[str, Any]:
    """Trains the winners again, and returns their joint results."""
    workspace = executor.workspace
    workspace.say("Refitting each fold's winner on all its training trials")
    carry_out(plans, executor)
    parts = [scoring.scores(plan, workspace) for plan in plans if scoring.has_scores(plan, workspace)]
    lanes = [lane for plan in plans for lane in scoring.finished(plan, workspace)]
    subjects = [name for plan in plans for name in plan.trials.outline.trials.subject_names]
    made_by = made_by + [code for plan in plans for code in scoring.made_by(plan, workspace)]
    if not parts:
        raise InputError("Every winner failed when it was refitted. Try a lower learning_rate.")
    columns = zip(*(part.predictions for part in parts), strict=True)
    first, failed = parts[0].results, results.failures(lanes)
    return {
        "format_version": ranking.FORMAT_VERSION,
        **{key: first[key] for key in _AS_IN_A_RUN},
        **results.summary(Predictions(*map(np.concatenate, columns)), dict.fromkeys(subjects)),
        "caveats": [
            *scoring.caveats(plans, workspace, as_one=True),
            *results.left_out(len(failed), len(lanes)),
            *results.mixed_code(results.origin(made_by)),
        ],
        "failed_lanes": failed,
        "guessing_lanes": [lane for part in parts for lane in part.results.get("guessing_lanes", ())],
        **results.origin(made_by),
    }
