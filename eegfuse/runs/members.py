"""A fusion's result, from those of its members. Each member is a run of its own, in a folder inside."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from eegfuse.data.trials import Trials
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.methods import fused
from eegfuse.runs.fits import Fit, Fusing
from eegfuse.training.lanes import LaneResult

Source = TypeVar("Source")

NOT_PRETRAINED = "{} has nothing to pretrain, so it was trained without that."
HELD_OUT = "-held-out"  # ends the folder of a member that leaves out the trials which weigh it


def holding_out(member: Experiment) -> Experiment:
    """The member without a fifth of its training trials, which it predicts last."""
    return replace(member, selection=member.selection + 1)


def fused_result(fusing: Fusing, outcome: Callable[[Fit], LaneResult]) -> LaneResult:
    members = {name: outcome(fit) for name, fit in fusing.members.items()}
    held_out = {name + HELD_OUT: outcome(fit) for name, fit in fusing.held_out.items()}
    failures = [f"in {name}, {part.failure}" for name, part in (members | held_out).items() if part.failure]
    weights, labels = dict(fusing.weights), fusing.held_out_labels
    if held_out and not failures:
        probabilities = [part.probabilities[-len(labels) :] for part in held_out.values()]
        before = np.array([weights[name] for name in fusing.held_out])
        after = before.sum() * fused.fitted_weights(probabilities, labels, before / before.sum())
        weights |= zip(fusing.held_out, after, strict=True)
    branches = {name: member.probabilities for name, member in members.items()}
    return LaneResult(
        fused.as_variables(np.array(list(weights.values()))),
        fused.fuse(list(branches.values()), fused.as_variables(np.array([weights[x] for x in branches]))),
        {f"{name} {stage}": x for name, member in members.items() for stage, x in member.histories.items()},
        failures[0] if failures else None,
        sum(part.seconds for part in (members | held_out).values()),
        sum(member.prediction_seconds for member in members.values()),
        branches,
    )


def member_of(members: Mapping[str, Source], name: str, origin: object) -> Source:
    """The member that a fusion's member of the same name starts from."""
    if name not in members:
        raise InputError(f"{origin} holds no fusion with the member {name}. Pretrain with the same --model.")
    return members[name]


def require_same_trials(trials: Mapping[str, Trials]) -> None:
    """Of the members, by name."""
    (first_name, first), *others = trials.items()
    for name, other in others:
        if not all(
            np.array_equal(getattr(first, x), getattr(other, x)) for x in ("subjects", "numbers", "labels")
        ):
            raise InputError(
                f"{first_name} and {name} cut different trials ({len(first)} and {len(other)}), so they "
                "cannot be fused. A window that only just fits a recording does that: shorten --window."
            )
