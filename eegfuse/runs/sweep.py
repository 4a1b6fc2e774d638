"""Sweeps. Validation trials choose a winner in each fold, which is then refitted and tested once."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegfuse.data.recording import Corpus
from eegfuse.evaluation.experiment import Experiment
from eegfuse.provenance import digest
from eegfuse.runs import folder, pretraining, ranking, results, scoring
from eegfuse.runs.executor import Executor
from eegfuse.runs.folder import Predictions
from eegfuse.runs.halving import Contest
from eegfuse.runs.planning import Plan
from eegfuse.runs.points import Space
from eegfuse.runs.sweep_plan import SweepPlan, plan_sweep, reason_of
from eegfuse.runs.train import carry_out
from eegfuse.runs.workspace import Workspace
from eegfuse.training.runtime import processes

_AS_IN_A_RUN = ("dataset", "protocol", "classes", "seeds", "simulated", "notes", "checksums")


class Swept(NamedTuple):
    path: Path
    record: dict[str, Any]  # as in sweep.json


@processes.failing_together()
def sweep(
    space: Space | Sequence[Experiment],
    corpus: Corpus,
    workdir: Path | None,
    workspace: Workspace,
    source: pretraining.Origin | None = None,
    *,
    halving: bool = False,
    inner_folds: int | None = None,
    refit: bool = True,
) -> Swept:
    """Trains or resumes the points, each in a run folder of its own, and then each fold's winner.

    Without `refit`, the record holds the validation scores alone, and is not written.
    """
    planned = plan_sweep(space, corpus, workdir, workspace, source, halving=halving, inner_folds=inner_folds)
    executor = Executor(workspace)
    with ExitStack() as lock:
        with processes.in_step():
            if workspace.writes:
                lock.enter_context(folder.locked(planned.path))
                workspace.say(f"Sweep folder: {planned.path}")
                planned.begun.write(planned.path, planned.points)
        for label, reason in planned.dropped.items():
            workspace.say(f"Dropped {label}: {reason}")
        contest = Contest(planned.plans, executor, planned.shares)
        contest.run(waits_for_evidence=not planned.begun.is_earlier)
        winners = {fold: contest.best_first(fold)[0] for fold in contest.scores}
        if all(contest.scores[fold][path][-1].standing().failed for fold, path in winners.items()):
            raise results.all_failed("Every lane of every point failed", contest.failed_lanes)
        record = _ranked(planned, contest, winners)
        if not refit:
            return Swept(
                planned.path, record | {"points": [x | {"accuracy": None} for x in record["points"]]}
            )
        refits = {x.path: _refit_of(x, winners, planned) for x in planned.plans if x.path in winners.values()}
        for winner in record["winners"]:
            winner["folder"] = f"refit/{refits[winners[winner['fold']]].path.name}"
        in_order = [refits[path] for path in dict.fromkeys(winners.values())]
        record = _refitted(in_order, executor, contest.made_by) | record
        if workspace.writes:
            ranking.write(planned.path, record)
    return Swept(planned.path, record)


def _ranked(planned: SweepPlan, contest: Contest, winners: Mapping[str, Path]) -> dict[str, Any]:
    """The part of the record that validation trials decide."""
    names = {plan.path: ranking.identity(plan.path, plan.experiment) for plan in planned.plans}
    points = [
        {
            **named,
            **contest.entries[path],
            "folds": {fold: [score._asdict() for score in x[path]] for fold, x in contest.scores.items()},
            "folds_won": list(winners.values()).count(path),
        }
        for path, named in names.items()
        if path not in contest.errors
    ]
    reasons = {names[path]["label"]: reason for path, reason in contest.reasons.items()}
    reasons |= {names[path]["label"]: reason_of(error) for path, error in contest.errors.items()}
    return {
        "rounds": list(planned.shares),
        "winners": [
            {
                "fold": fold,
                **names[path],
                "validation_accuracy": contest.scores[fold][path][-1].validation_accuracy,
            }
            for fold, path in winners.items()
        ],
        "points": ranking.best_first(points, ranking.overall_standing),
        "dropped": ranking.dropped({**planned.dropped, **reasons}),
    }


def _refit_of(point: Plan, winners: Mapping[str, Path], planned: SweepPlan) -> Plan:
    """The point, on all training trials of the folds that it has won."""
    folds = tuple(fold for fold, winner in winners.items() if winner == point.path)
    changes: dict[str, Any] = {"selection": False, "inner_folds": None, "left_out": point.experiment.left_out}
    refit = replace(planned.points[point.path], only_folds=folds, **changes)
    path = planned.path / "refit" / f"{point.path.name}-{digest(folds)[:6]}"
    return planned.planner.plan(refit, point.corpus, path, planned.source)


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
        raise results.all_failed("Every winner failed when it was refitted", lanes)
    columns = zip(*(part.predictions for part in parts), strict=True)
    first, failed = parts[0].results, results.failures(lanes)
    return {
        "format_version": ranking.FORMAT_VERSION,
        **{key: first[key] for key in _AS_IN_A_RUN},
        "leaks": any(part.results["leaks"] for part in parts),
        "command": workspace.command,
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
