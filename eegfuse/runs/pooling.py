"""Pooled training: one model on the training sides of all subjects, from which their lanes start."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from eegfuse.data.trials import Trials
from eegfuse.training.lanes import Lane


def pools(lanes: Iterable[Lane], trials: Trials) -> list[list[Lane]]:
    """Gathers the lanes of one seed into few groups, each of which may share a model.

    Of the subjects that a lane tests, its group holds only that lane's own training trials. So nine subjects'
    sessions make one group, five folds within each make five, and a fold that tests new people stays alone.
    """
    groups: list[list[Lane]] = []
    trained: list[np.ndarray] = []  # for each group, which trials it trains on
    barred: list[np.ndarray] = []  # and which it must not
    for lane in lanes:
        own = np.isin(np.arange(len(trials)), lane.train)
        unseen = np.isin(trials.subjects, trials.subjects[lane.test]) & ~own
        clashes = [
            (theirs & unseen).any() or (own & bars).any()
            for theirs, bars in zip(trained, barred, strict=True)
        ]
        if all(clashes):
            groups, trained, barred = [*groups, [lane]], [*trained, own], [*barred, unseen]
        else:
            number = clashes.index(False)
            groups[number].append(lane)
            trained[number], barred[number] = trained[number] | own, barred[number] | unseen
    return groups


def pooled_lane(name: str, group: Sequence[Lane], trials: Trials, without: Sequence[str] = ()) -> Lane | None:
    """The lane that trains on all that the group's lanes do, with their labels. None if that is nothing."""
    rows, firsts = np.unique(np.concatenate([lane.train for lane in group]), return_index=True)
    labels = np.concatenate([lane.labels for lane in group])[firsts]
    kept = ~np.isin(trials.subjects[rows], list(without))
    if not kept.any():
        return None
    lane = Lane.of(trials, name, group[0].seed, rows[kept], rows[kept][:1])
    return replace(lane, labels=labels[kept])
