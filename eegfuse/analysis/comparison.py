"""Tests between runs. Only runs with the very same test trials are paired."""

import math
from collections.abc import Hashable, Sequence
from itertools import combinations

from eegfuse.analysis.scores import Scored, joint_conditions
from eegfuse.analysis.tables import Column, Row, Table
from eegfuse.evaluation import statistics

# Beyond this many runs, all pairs would bury the table and cost every test its power.
_MOST_FOR_ALL_PAIRS = 5


def paired_groups(runs: Sequence[Scored]) -> list[list[Scored]]:
    groups: dict[Hashable, list[Scored]] = {}
    for run in runs:
        groups.setdefault(run.test_set, []).append(run)
    return list(groups.values())


def wilcoxon(run: Scored, other: Scored, alternative: str = "two-sided") -> float:
    """The p-value over subjects; NaN for runs that cannot be paired, as for `mcnemar`."""
    if run.test_set != other.test_set:
        return math.nan
    first, second = ([each.subjects[name]["accuracy"] for name in run.subjects] for each in (run, other))
    return statistics.wilcoxon(first, second, alternative)


def mcnemar(run: Scored, other: Scored) -> float:
    if run.test_set != other.test_set:
        return math.nan
    return statistics.mcnemar(list(run.hits.values()), list(other.hits.values()))


def comparison_table(groups: Sequence[Sequence[Scored]]) -> Table | None:
    pairs = [pair for group in groups for pair in _pairs(group)]
    if not pairs:
        return None
    over_subjects, over_trials = [wilcoxon(*pair) for pair in pairs], [mcnemar(*pair) for pair in pairs]
    p_values = (over_subjects, statistics.holm(over_subjects), over_trials, statistics.holm(over_trials))
    rows = [
        Row(
            [a.label, b.label, 100 * (a.accuracy - b.accuracy), *map(float, own)],
            joint_conditions([a, b]).replace("\n", " "),
        )
        for (a, b), *own in zip(pairs, *p_values, strict=True)
    ]
    columns = [Column("run"), Column("against"), Column("difference (points)", "+.1f")]
    columns += [Column(f"{test} p{kind}", "p") for test in ("Wilcoxon", "McNemar") for kind in ("", ", Holm")]
    note = (
        "Both tests are two-sided, and Holm's correction covers this table's rows. Wilcoxon's test, over "
        "subjects, speaks for new subjects; it needs six to reach 0.05. McNemar's, over trials, speaks for "
        "these subjects and these trained models only."
    )
    return Table("comparison", "Paired tests", columns, rows, note)


def _pairs(group: Sequence[Scored]) -> list[tuple[Scored, Scored]]:
    if len(group) <= _MOST_FOR_ALL_PAIRS:
        return list(combinations(group, 2))
    return [(group[0], other) for other in group[1:]]
