"""From a plan and its outcomes to scores, with all that qualifies them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from eegfuse.data.notes import kind_of
from eegfuse.evaluation.experiment import labels_of
from eegfuse.evaluation.protocols import Fold
from eegfuse.evaluation.repeats import repeats
from eegfuse.runs import checks, claiming, pretrained_notes, results
from eegfuse.runs.folder import Run
from eegfuse.runs.planning import Plan
from eegfuse.runs.results import Finished, Scores
from eegfuse.runs.trial_sets import TrialSet
from eegfuse.runs.workspace import Workspace
from eegfuse.wording import counted, sentences

_COMPARED_CHANNELS = 6  # more than the search for repeats reads


def finished(plan: Plan, workspace: Workspace, until: float = 1.0) -> list[Finished]:
    """The lanes that have come as far as `until`, as they were then."""
    experiment, trials = plan.experiment, plan.trials.outline.trials
    labels = [labels_of(experiment, trials, plan.folds, seed) for seed in range(experiment.seeds)]
    return [
        Finished(fold, fit.lane.seed, labels[fit.lane.seed], workspace.outcome(fit, until))
        for fit, fold in plan.fits.items()
        if workspace.is_finished(fit, until)
    ]


def has_scores(plan: Plan, workspace: Workspace) -> bool:
    """Whether all of its lanes have ended, and not all have failed."""
    has_ended = all(workspace.is_finished(fit) for fit in plan.fits)
    return has_ended and any(not workspace.outcome(fit).failure for fit in plan.fits)


def scores(plan: Plan, workspace: Workspace, began: Mapping[str, float] = {}) -> Scores:
    """Those of a finished folder stand as they are, whatever today's code would make of its lanes.

    `began` is the clock's reading from which the run's `seconds` count.
    """
    if workspace.on_disk and (run := Run(plan.path)).is_complete:
        return Scores(run.results, run.predictions())
    experiment, trials = plan.experiment, plan.trials.outline.trials
    lanes, remarks = finished(plan, workspace), caveats([plan], workspace)
    scored = results.score(experiment, plan.corpus, trials, lanes, made_by(plan, workspace), remarks)
    seconds = {
        phase: round(taken - began.get(phase, 0), 3) for phase, taken in workspace.clock.seconds.items()
    }
    scored.results["leaks"] |= bool(pretrained_notes.seen_subjects(plan))
    for member in plan.members.values():  # anycap aligns even where its fusion does not
        scored.results["aligned"] = scored.results["aligned"] or member.experiment.align
    return scored._replace(results=scored.results | {"seconds": seconds, "command": workspace.command})


def made_by(plan: Plan, workspace: Workspace) -> list[dict[str, Any]]:
    return Run(plan.path).made_by if workspace.on_disk else [claiming.this_code()]


def caveats(plans: Sequence[Plan], workspace: Workspace, *, as_one: bool = False) -> list[str]:
    """What qualifies the score of these plans' lanes, with the findings of the cheap checks.

    With `as_one` they hold different folds of one result, as a sweep's winners do.
    """
    texts: list[str] = []
    reported: dict[TrialSet, list[Plan]] = {}
    members: dict[str, list[Plan]] = {}
    for plan in plans:
        experiment = replace(plan.experiment, only_folds=None) if as_one else plan.experiment
        for name in plan.member_names:
            members.setdefault(name, []).append(plan.members[name])
        if plan.members:
            texts += plan.notes
            continue
        sound = _sound([plan], workspace)
        has_stages = any(lane.result.histories for lane in sound)
        texts += [*results.caveats(experiment, plan.corpus, has_stages), *plan.notes, *plan.corpus.caveats]
        texts += pretrained_notes.caveats(plan)
        if sound and not (experiment.selection or experiment.shuffle_labels or experiment.only_folds):
            reported.setdefault(plan.trials, []).append(plan)
    for trials, alike in reported.items():
        experiment = replace(alike[0].experiment, only_folds=None)  # it only words the advice
        texts += checks.warnings_of(
            experiment, alike[0].corpus, trials.load().trials, _sound(alike, workspace)
        )
        texts += _inherited_repeats(alike)
    # A member may train in only some of the folds, while its fusion has them all.
    is_whole = not any(plan.experiment.only_folds for plan in plans)
    texts += [
        x for x in _of_members(members, workspace, as_one) if not (is_whole and x == results.SOME_FOLDS)
    ]
    return list(dict.fromkeys(texts))


def _of_members(members: Mapping[str, Sequence[Plan]], workspace: Workspace, as_one: bool) -> Iterator[str]:
    """Their caveats. One that several have with other figures stands once, with a count."""
    by_kind: dict[str, dict[str, list[str]]] = {}
    guessing = {}
    for name, parts in members.items():
        for text in caveats(parts, workspace, as_one=as_one):
            by_kind.setdefault(kind_of(sentences(text)[0]), {}).setdefault(name, []).append(text)
        if lanes := results.guessing(_sound(parts, workspace)):
            guessing[name] = lanes
    for by_member in by_kind.values():
        first, *others = by_member.values()
        count = f" Notes like this hold for {len(by_member)} members: {', '.join(by_member)}."
        yield from first[:-1]
        yield first[-1] + count * any(other != first for other in others)
    if len(guessing) == 1:
        ((name, lanes),) = guessing.items()
        yield from (
            f"{name}: {x}" for x in results.lane_remarks({"failed_lanes": [], "guessing_lanes": lanes})
        )
    elif guessing:
        counts = ", ".join(f"{name} in {counted(len(lanes), 'fit')}" for name, lanes in guessing.items())
        yield f"NOT LEARNT: some members are no better than guessing on their own training trials: {counts}."


def _sound(plans: Sequence[Plan], workspace: Workspace) -> list[Finished]:
    return [lane for plan in plans for lane in finished(plan, workspace) if not lane.result.failure]


def _inherited_repeats(plans: Sequence[Plan]) -> Iterator[str]:
    """Test trials that repeat one which their lane was pretrained on. The plans share their trials."""
    by_source: dict[TrialSet, dict[str, tuple[Fold, np.ndarray]]] = {}
    for fit, fold in (item for plan in plans for item in plan.fits.items()):
        if fit.start and fit.start.seen_subjects:
            rows = np.flatnonzero(np.isin(fit.trials.outline.trials.subjects, fit.start.seen_subjects))
            by_source.setdefault(fit.trials, {})[fold.name] = fold, rows
        elif earlier := fit.earlier:
            by_source.setdefault(earlier.trials, {})[fold.name] = fold, earlier.lane.train
    for source, pairs in by_source.items():
        ours, theirs = plans[0].trials.load().trials, source.load().trials
        if source is plans[0].trials:
            signal, first = ours.signal, 0
            folds = [
                Fold(x.name, np.setdiff1d(rows, [*x.train, *x.test]), x.test) for x, rows in pairs.values()
            ]
        else:
            names = theirs.channels[:: -(-len(theirs.channels) // _COMPARED_CHANNELS)]
            parts = [trials.signal[:, [trials.channels.index(x) for x in names]] for trials in (ours, theirs)]
            signal, first = np.concatenate(parts), len(ours)
            folds = [Fold(fold.name, first + rows, fold.test) for fold, rows in pairs.values()]
        if any(len(fold.train) for fold in folds) and (found := repeats(signal, ours.sfreq, folds)):
            test, seen = min(found.items())
            n_test = len(np.unique(np.concatenate([fold.test for fold in folds])))
            yield (
                f"LEAK: at least {len(found)} of the {n_test} test trials repeat or overlap a trial of the "
                f"pretraining, so the score may be far too high. For example, trial {ours.numbers[test]} of "
                f"{ours.place(test)} shares its signal with trial {theirs.numbers[seen - first]} of "
                f"{theirs.place(seen - first)}. Remove the copies of a recording."
            )
