"""The section of a sweep's report that shows the search and its winners."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from eegfuse.analysis.drawing import GREY, WIDTH, canvas, colour, rendered, short
from eegfuse.analysis.page import Block, Picture, Remark
from eegfuse.analysis.scores import Scored, setting_text
from eegfuse.analysis.tables import Column, Row, Table
from eegfuse.runs import ranking
from eegfuse.runs.choices import is_logarithmic
from eegfuse.runs.tuned import Tuned

Record = Mapping[str, Any]


def blocks(run: Scored, prefix: str, formats: Sequence[str]) -> list[Block]:
    """None unless the run is a sweep."""
    if not isinstance(run.run, Tuned):
        return []
    record = run.run.record
    conditions = " ".join([run.setup, *record["caveats"]])
    headline = (
        f"Each fold's own winner, refitted on all its training trials and tested once, scores "
        f"{record['accuracy']:.1%} (chance {record['chance']:.1%}). Report this figure."
    )
    winners = [Row([w["fold"], w["label"], w["validation_accuracy"]], conditions) for w in record["winners"]]
    by_fold = [Column("fold"), Column("winner"), Column("validation", ".1%")]
    picture = score_by_setting(record, f"{prefix}score-by-setting", conditions, formats) if formats else None
    return [
        Remark(headline),
        *(Remark(text, "warning") for text in ranking.dropped_lines(record)),
        *([picture] if picture else []),
        Table(f"{prefix}winners", "Winners", by_fold, winners, folded=len(winners) > 30),
    ]


def score_by_setting(record: Record, name: str, conditions: str, formats: Sequence[str]) -> Picture | None:
    """A panel for each setting that varies; None if none does."""
    points = [point for point in record["points"] if point["validation_accuracy"] is not None]
    settings = [{"model": point["model"], **point["settings"]} for point in points]
    varied = [
        key
        for key in dict.fromkeys(key for own in settings for key in own)
        if len({setting_text(own[key]) for own in settings if key in own}) > 1
    ]
    if not varied:
        return None
    n_columns = min(3, len(varied))
    n_rows = -(-len(varied) // n_columns)
    with canvas(WIDTH, 0.4 + 2.1 * n_rows) as figure:
        for place, key in enumerate(varied, 1):
            axes = figure.add_subplot(n_rows, n_columns, place, xlabel=key, ylabel="validation accuracy (%)")
            having = [(own[key], point) for own, point in zip(settings, points, strict=True) if key in own]
            values: list[Any] = [value for value, _ in having]
            if not all(type(value) in (int, float) for value in values):
                values = [short(setting_text(value), 12) for value in values]
                axes.margins(x=0.25)
            elif is_logarithmic(key, min(values), max(values)):
                axes.set_xscale("log")
                axes.set_xticks(np.geomspace(min(values), max(values), 3), minor=False)
                axes.xaxis.set_major_formatter("{x:.2g}")
                axes.minorticks_off()  # under two decades, their labels would overlap
            scores = [100 * point["validation_accuracy"] for _, point in having]
            axes.scatter(
                values, scores, 18, [colour(1) if point["folds_won"] else GREY for _, point in having]
            )
        contents = rendered(figure, conditions, formats)
    note = "A dot is a point's mean over folds; orange ones won a fold."
    if ranking.is_halved(record):
        note += f" Scores are after {record['rounds'][0]:.0%} of the epochs, which every point had."
    return Picture(name, "Validation accuracy by setting", contents, note)


def nested_accuracy(runs: Sequence[Scored]) -> float:
    """The mean test accuracy when each fold picks among `runs` by validation score, without a refit."""
    by_fold: dict[str, list[dict[str, float]]] = {}
    for run in sorted(runs, key=lambda run: run.label):  # ties must not follow the overall rank
        for name, scores in run.run.results["folds"].items():
            by_fold.setdefault(name, []).append(scores)
    winners = [max(scores, key=lambda score: score["validation_accuracy"]) for scores in by_fold.values()]
    return float(np.mean([winner["accuracy"] for winner in winners]))
