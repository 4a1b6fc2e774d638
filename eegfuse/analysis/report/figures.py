"""The figures of a report."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from eegfuse.analysis.drawing import COLOURS, GREY, WIDTH, canvas, colour, rendered, short
from eegfuse.analysis.page import Picture
from eegfuse.analysis.scores import Scored, joint_conditions
from eegfuse.evaluation import metrics, statistics

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 28
_MOST_CURVES = 30


def accuracy_by_subject(runs: Sequence[Scored], name: str, formats: Sequence[str]) -> Picture:
    """For runs with the same test trials."""
    note = "Bars are 95% intervals over a subject's trials."
    if len(runs) > len(COLOURS):
        runs, note = runs[: len(COLOURS)], f"{note} These are the first {len(COLOURS)} of {len(runs)} runs."
    subjects = runs[0].subjects
    places = np.arange(len(subjects))
    with canvas(WIDTH, 2.6 + 0.17 * (len(runs) // 2)) as figure:
        axes = figure.subplots()
        handles = []
        for number, run in enumerate(runs):
            accuracies = np.array([run.subjects[subject]["accuracy"] for subject in subjects])
            counts = [scores["n_trials"] for scores in subjects.values()]
            bounds = np.array(list(map(statistics.accuracy_interval, accuracies, counts))).T
            at = places + 0.7 * ((number + 0.5) / len(runs) - 0.5)
            axes.vlines(at, *100 * bounds, color=colour(number), linewidth=1, alpha=0.6)
            handles += axes.plot(at, 100 * accuracies, "o", color=colour(number), markersize=4, clip_on=False)
        thresholds = [statistics.chance_threshold(s["n_trials"], s["chance"]) for s in subjects.values()]
        line = axes.hlines(100 * np.array(thresholds), places - 0.5, places + 0.5, GREY, "dashed", lw=1)
        step = -(-len(subjects) // _MOST_TICKS)
        _name_columns(axes, places[::step], list(subjects)[::step], 70)
        axes.set(xlabel="subject", ylabel="accuracy (%)", ylim=(0, 100), xlim=(-0.6, len(subjects) - 0.4))
        labels = [*(short(run.label, 60) for run in runs), "chance threshold (p = 0.05)"]
        figure.legend([*handles, line], labels, loc="outside upper left", ncols=2)
        contents = rendered(figure, joint_conditions(runs), formats)
    return Picture(name, "Accuracy by subject", contents, note)


def confusion_and_roc(run: Scored, name: str, formats: Sequence[str]) -> Picture:
    predictions, classes = run.predictions, run.classes
    with canvas(WIDTH, max(3.0, 0.35 * len(classes))) as figure:
        left, right = figure.subplots(1, 2)
        shares = metrics.confusion(predictions.labels, predictions.predictions, len(classes))
        _cells(left, shares, list(map(short, classes)), classes, (0, 1))
        left.set(xlabel="predicted", ylabel="true", title="Share of each true class (%)")
        handles, labels = [], []
        for number, curve in enumerate(metrics.roc_curves(predictions.labels, predictions.probabilities)):
            if curve is not None:
                handles += right.plot(*curve, color=colour(number), linewidth=1.2)
                labels.append(f"{short(classes[number])} ({run.by_class.auc[number]:.2f})")
        right.plot([0, 1], [0, 1], "--", color=GREY, linewidth=0.8)
        right.set(xlabel="false positive rate", ylabel="true positive rate", title="ROC curves (AUC)")
        if handles:
            right.legend(handles, labels, loc="lower right")
        contents = rendered(figure, f"{run.label}: {run.conditions}", formats)
    return Picture(name, "Confusion matrix and ROC curves", contents, "All subjects and seeds are pooled.")


def learning_curves(run: Scored, name: str, formats: Sequence[str]) -> Picture | None:
    """None for a method that is fitted in closed form."""
    lanes = run.run.lanes
    stages: dict[str, list[np.ndarray]] = {}
    for lane in lanes[:: -(-len(lanes) // _MOST_CURVES)]:
        for stage, history in run.run.outcome(lane).histories.items():
            if history.size:
                stages.setdefault(stage, []).append(history)
    if not stages:
        return None
    n_columns = min(3, len(stages))
    n_rows = -(-len(stages) // n_columns)
    with canvas(WIDTH, 0.4 + 1.9 * n_rows) as figure:
        legend = {}
        for place, (stage, histories) in enumerate(stages.items(), 1):
            axes = figure.add_subplot(n_rows, n_columns, place, xlabel="epoch", ylabel="loss")
            axes.set_title(stage if len(stages) > 1 else "")
            axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]
            for column, kind in enumerate(("training", "validation")):
                for losses in (history[:, column] for history in histories):
                    if (epochs := np.flatnonzero(np.isfinite(losses))).size:
                        marker = "o" if len(epochs) == 1 else ""
                        (legend[kind],) = axes.plot(
                            epochs + 1, losses[epochs], color=colour(column), lw=0.8, alpha=0.6, marker=marker
                        )
        figure.legend(list(legend.values()), list(legend), loc="outside upper left", ncols=2)
        contents = rendered(figure, f"{run.label}: {run.conditions}", formats)
    note = (
        f"A line for each fold and seed, {_MOST_CURVES} at most. Validation trials come from the training "
        "side; test trials are not scored during training."
    )
    return Picture(name, "Learning curves", contents, note)


def heat_map(runs: Sequence[Scored], name: str, formats: Sequence[str]) -> Picture | None:
    """The last setting that varies runs across; the models and the other settings run down.

    None unless the runs form a grid that is more than half full.
    """
    across = next((key for run in runs for key in reversed(run.varied)), None)
    if across is None:
        return None
    places = [
        (
            " ".join([run.model, *(f"{key}={value}" for key, value in run.varied.items() if key != across)]),
            run.varied.get(across, "n/a"),
        )
        for run in runs
    ]
    rows, columns = (sorted(set(names), key=_by_value) for names in zip(*places, strict=True))
    if len(set(places)) < len(runs) or 2 * len(runs) <= len(rows) * len(columns) > 4:
        return None
    panels = {"Validation accuracy (%)": "validation_accuracy", "Test accuracy (%)": "accuracy"}
    panels = {title: key for title, key in panels.items() if all(key in run.run.results for run in runs)}
    values = np.full((len(panels), len(rows), len(columns)), np.nan)
    for run, (row, column) in zip(runs, places, strict=True):
        values[:, rows.index(row), columns.index(column)] = [run.run.results[key] for key in panels.values()]
    with canvas(WIDTH, 1.2 + 0.32 * len(rows)) as figure:
        all_axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
        for axes, title, panel in zip(all_axes, panels, values, strict=True):
            limits = (np.nanmin(values) - 0.02, np.nanmax(values) + 0.02)
            _cells(axes, panel, [short(row, 48) for row in rows], columns, limits)
            axes.set(title=title, xlabel=across)
        contents = rendered(figure, joint_conditions(runs), formats)
    note = "A setting that is chosen by its test accuracy makes that accuracy too high."
    return Picture(name, "Accuracy by setting", contents, note)


def audit_bars(
    scores: Mapping[str, Sequence[float]], chance: float, conditions: str, name: str, formats: Sequence[str]
) -> Picture:
    """`scores` holds each control's accuracy and the ends of its range."""
    values, low, high = 100 * np.array(list(scores.values())).T
    with canvas(WIDTH, 0.8 + 0.33 * len(scores)) as figure:
        axes = figure.subplots()
        places = np.arange(len(scores))
        axes.barh(places, values, 0.62, color=[colour(0)] + [colour(5)] * (len(scores) - 1))
        axes.hlines(places, low, high, "black", linewidth=1)
        for place, value in zip(places, values, strict=True):
            axes.text(1.2, float(place), f"{value:.1f}%", va="center", color="black" if place else "white")
        axes.axvline(100 * chance, color=colour(1), linestyle="--", linewidth=1)
        axes.text(100 * chance, 1, "chance", color=colour(1), transform=axes.get_xaxis_transform(),
                  ha="center", va="bottom")  # fmt: skip
        axes.set_yticks(places, list(scores))
        axes.set(xlabel="accuracy (%)", xlim=(0, 100), ylim=(len(scores) - 0.5, -0.5))
        contents = rendered(figure, conditions, formats)
    note = "Lines are 95% intervals over subjects; for shuffled labels, the range of the permutations."
    return Picture(name, "The same method on other inputs", contents, note)


def _cells(
    axes: "Axes",
    shares: Float[np.ndarray, "rows columns"],
    rows: Sequence[str],
    columns: Sequence[str],
    limits: tuple[float, float],
) -> None:
    axes.pcolormesh(shares, cmap="Blues", vmin=limits[0], vmax=limits[1], edgecolors="white", linewidth=1)
    for (row, column), share in np.ndenumerate(shares):
        if np.isfinite(share):
            ink = "white" if share > 0.4 * limits[0] + 0.6 * limits[1] else "black"
            text = f"{100 * share:.{1 if len(columns) < 7 else 0}f}"
            axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", color=ink)
    axes.set_yticks(np.arange(len(rows)) + 0.5, rows)
    _name_columns(axes, np.arange(len(columns)) + 0.5, columns, 30)
    axes.set_ylim(len(rows), 0)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def _name_columns(axes: "Axes", places: np.ndarray, names: Sequence[str], room: int) -> None:
    """Slants the names if they need more than `room` letters side by side."""
    names = [short(name) for name in names]
    slanted = max(map(len, names)) * len(names) > room
    axes.set_xticks(places, names, rotation=35 if slanted else 0, ha="right" if slanted else "center")


def _by_value(text: str) -> list[float | str]:
    """Sorts the numbers within a text by size: 3 before 15, and 1e-05 before 0.001."""
    parts = re.split(r"(\d+(?:\.\d+)?(?:e[-+]\d+)?)", text)
    return [float(part) if place % 2 else part for place, part in enumerate(parts)]
