"""Training a sweep's points in rounds, after each of which every fold keeps its better ones."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from eegfuse.evaluation.protocols import Fold
from eegfuse.evaluation.statistics import LEVEL
from eegfuse.runs import ranking, results, scoring
from eegfuse.runs.executor import Executor
from eegfuse.runs.planning import Plan
from eegfuse.runs.results import Finished
from eegfuse.runs.train import carry_out
from eegfuse.wording import counted

_KEPT = 3  # one in so many points goes on to the next round
_GROWTH = 4  # and has then had this many times the epochs
_MOST_ROUNDS = 4


class Score(NamedTuple):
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


def can_be_told_apart(hits: Float[np.ndarray, "points trials"]) -> bool:
    """Whether the points differ by more than luck: an analysis of variance, paired by trial."""
    from scipy.special import fdtrc

    between = hits.mean(axis=1, keepdims=True) - hits.mean()
    rest = hits - hits.mean(axis=0) - between
    n_points, n_trials = hits.shape
    if n_trials < 2 or np.allclose(between, 0):
        return False
    ratio = n_trials * (n_trials - 1) * np.sum(between**2) / max(np.sum(rest**2), 1e-12)
    return bool(fdtrc(n_points - 1, (n_points - 1) * (n_trials - 1), ratio) < LEVEL)


class Contest:
    """The points of a sweep, with the scores that they have had so far."""

    def __init__(self, plans: Sequence[Plan], executor: Executor, shares: Sequence[float]) -> None:
        self._plans, self._executor, self._shares = plans, executor, shares
        self._hits: dict[tuple[str, Path], np.ndarray] = {}  # of the latest round
        self.scores: dict[str, dict[Path, list[Score]]] = {}  # by fold, point and round
        self.entries: dict[Path, dict[str, Any]] = {}  # each point's means in the first round
        self.failed_lanes: list[Finished] = []
        self.reasons: dict[Path, str | None] = {}  # why a point has no score at all
        self.errors: dict[Path, Exception] = {}  # of the points that could not begin, which are left out
        self.made_by: list[dict[str, Any]] = []

    def run(self, *, waits_for_evidence: bool = True) -> None:
        """Without `waits_for_evidence`, a round drops points even if their scores cannot be told apart."""
        first, *later = self._shares
        if later:
            self._say(f"{counted(len(self._plans), 'point')} a fold, to {first:.0%} of their epochs")
        self._advance(first, None)
        places = dict.fromkeys(self.scores, len(self._plans))
        for share in later:
            decided = [
                fold for fold in places if not waits_for_evidence or self._is_decided(fold, places[fold])
            ]
            places |= {fold: math.ceil(places[fold] / _KEPT) for fold in decided}
            undecided = counted(len(places) - len(decided), "fold")
            self._say(
                f"{counted(sum(places.values()), 'point')} in all folds, to {share:.0%} of their epochs"
                + f"; none is dropped in {undecided} whose scores are too alike"
                * (len(decided) < len(places))
            )
            # A point that diverges gives its place to the next best.
            while alive := self._short_of(share, places):
                self._advance(share, alive)

    def best_first(self, fold: str) -> list[Path]:
        """A fold's points, ranked by its own validation trials alone. Names settle ties."""
        by_point = self.scores[fold]
        by_name = sorted(by_point, key=lambda path: path.name)
        return ranking.best_first(by_name, lambda path: by_point[path][-1].standing())

    def _say(self, text: str) -> None:
        self._executor.workspace.say(f"Halving: {text}")

    def _leading(self, fold: str, count: int) -> list[Path]:
        """Without those that have failed."""
        by_point = self.scores[fold]
        return [path for path in self.best_first(fold)[:count] if not by_point[path][-1].standing().failed]

    def _is_decided(self, fold: str, count: int) -> bool:
        hits = [self._hits[fold, path] for path in self._leading(fold, count)]
        are_paired = len({len(row) for row in hits}) == 1  # under pooled_windows, each cuts its own pieces
        return len(hits) < 2 or not are_paired or can_be_told_apart(np.array(hits))

    def _short_of(self, share: float, places: Mapping[str, int]) -> set[tuple[Path, str]]:
        """Among each fold's best points, those that have not had this share of their epochs."""
        return {
            (path, fold)
            for fold, count in places.items()
            for path in self._leading(fold, count)
            if self.scores[fold][path][-1].share < share
        }

    def _advance(self, share: float, alive: set[tuple[Path, str]] | None) -> None:
        """Trains these points in these folds, or all, and scores them."""
        workspace, paths = self._executor.workspace, {path for path, _ in alive or ()}
        chosen = [plan for plan in self._plans if alive is None or plan.path in paths]
        only = alive and {
            (x.path, fold.name) for x in chosen for fold in x.folds if (x.path, _outer(fold)) in alive
        }
        self._leave_out(carry_out(chosen, self._executor, share, only, goes_on=alive is None))
        for plan in (plan for plan in chosen if plan.path not in self.errors):
            by_fold: dict[str, list[Finished]] = {}
            for lane in scoring.finished(plan, workspace, share):
                if only is None or (plan.path, lane.fold.name) in only:
                    by_fold.setdefault(_outer(lane.fold), []).append(lane)
            for fold, lanes in by_fold.items():
                score = Score(share, None, None)
                self.failed_lanes += (failed := [lane for lane in lanes if lane.result.failure])
                if not failed:
                    score, self._hits[fold, plan.path] = Score(share, *_validation(lanes)), _hits(lanes)
                self.scores.setdefault(fold, {}).setdefault(plan.path, []).append(score)
            if alive is None:
                self._enter(plan, [lane for lanes in by_fold.values() for lane in lanes])
            self.made_by.extend(code for code in scoring.made_by(plan, workspace) if code not in self.made_by)

    def _leave_out(self, errors: Mapping[Path, Exception]) -> None:
        """Once a point has begun, an error is rather the disk's, which must not decide the winners."""
        workspace = self._executor.workspace
        for plan in (plan for plan in self._plans if plan.path in errors):
            error = errors[plan.path]
            is_begun = any(map(workspace.is_begun, plan.fits))
            if is_begun or isinstance(error.__cause__ or error, OSError) or len(errors) == len(self._plans):
                raise error
        self.errors |= errors
        self._plans = [plan for plan in self._plans if plan.path not in errors]

    def _enter(self, plan: Plan, lanes: Sequence[Finished]) -> None:
        sound = [lane for lane in lanes if not lane.result.failure]
        is_tested = len(self._shares) == 1 and sound
        tested = scoring.scores(plan, self._executor.workspace).results if is_tested else {}
        self.entries[plan.path] = {
            "validation_accuracy": _validation(sound)[0] if sound else None,
            "accuracy": tested.get("accuracy"),
            "failed_lanes": len(lanes) - len(sound),
            "caveats": tested.get("caveats", []),
        }
        if not sound:
            self.reasons[plan.path] = lanes[0].result.failure


def _outer(fold: Fold) -> str:
    return fold.outer or fold.name


def _validation(lanes: Sequence[Finished]) -> list[float]:
    """The accuracy and the loss, as means over the lanes' folds."""
    by_fold = results.fold_scores(lanes).values()
    return [float(np.mean([scores[key] for scores in by_fold])) for key in Score._fields[1:]]


def _hits(lanes: Sequence[Finished]) -> np.ndarray:
    """For each validation trial, the share of seeds that got it right."""
    by_fold: dict[str, list[np.ndarray]] = {}
    for fold, _, labels, result in lanes:
        named = result.probabilities[len(fold.test) :].argmax(axis=1)
        by_fold.setdefault(fold.name, []).append(named == labels[fold.selection])
    return np.concatenate([np.mean(seeds, axis=0) for seeds in by_fold.values()])
