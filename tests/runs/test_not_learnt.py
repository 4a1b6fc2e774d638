"""Which lanes are named as no better than guessing on their own training trials."""

from types import SimpleNamespace

import numpy as np
import pytest

from eegfuse.evaluation.protocols import Fold
from eegfuse.runs import results
from eegfuse.training.lanes import LaneResult, scored_sample, training_scores


@pytest.mark.parametrize(
    ("counts", "right", "is_named"),
    [
        ((5, 5), (4, 3), False),  # luck could do as well, but nothing points to a failure
        ((10, 10), (7, 6), False),
        ((5, 5), (5, 0), True),
        ((100, 100), (55, 52), True),
        ((100, 100), (60, 58), False),
        ((180, 20), (145, 16), False),  # as with class_weight: under the 90% of the commonest class
        ((180, 20), (180, 0), True),
    ],
)
def test_a_lane_is_named_only_near_chance_in_balanced_accuracy(counts, right, is_named):
    labels, rows = np.repeat([0, 1], counts), np.arange(sum(counts))
    is_right = np.concatenate([np.arange(count) < hits for count, hits in zip(counts, right, strict=True)])
    lane, probabilities = SimpleNamespace(train=rows, labels=labels), np.eye(2)[labels ^ ~is_right]
    scores = training_scores(lane, probabilities[scored_sample(lane)])
    result = LaneResult({}, probabilities[:0], {}, None, 0, 0, {}, *scores)
    finished = results.Finished(Fold("one", rows, rows[:0]), 0, labels, result)
    assert bool(results.guessing([finished])) == is_named
