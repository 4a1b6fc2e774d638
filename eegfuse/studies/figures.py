"""A study's figures: a column wide, without a caption, and readable in grey."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from eegfuse.analysis.drawing import COLUMN_WIDTH, GREY, canvas, colour, printable, rendered
from eegfuse.analysis.page import Picture
from eegfuse.analysis.scores import Scored
from eegfuse.studies.comparing import Combined, Test
from eegfuse.studies.grids import Scoreboard, sd_of, warning_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FORMATS = ("svg", "pdf", "png")
_MARKERS = "osD^vP<X>*h"
_LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_AXES = {
    "train_trials": "Training trials per subject",
    "channels": "Electrodes",
    "window": "End of the window (s)",
}
_NAMED_AXES = {"channels": "Electrodes", "window": "Window (s)"}
_LETTERS_ACROSS = 44  # of a legend
_MOST_PAIRS = 6
# A word for each caveat, by how it begins.
_CAVEATS = {"aligned": "Aligned:", "tuned": "Tuned:", "capped": "Every stage was capped"}


class Point(NamedTuple):
    x: float
    value: str  # as the flag spells it
    run: Scored | None


def standard_error(run: Scored) -> float:
    return sd_of(run) / len(run.subjects) ** 0.5


def _axis_label(quantity: str, runs: Sequence[Scored]) -> str:
    """With the runs' caveats in a word each, since a paper's figure has no caption to carry them."""
    words = []
    for word, beginning in _CAVEATS.items():
        holds = [any(text.startswith(beginning) for text in run.run.results["caveats"]) for run in runs]
        words += [word if all(holds) else f"some {word}"] * any(holds)
    return quantity + warning_of(runs) + f"\n{', '.join(words)}" * bool(words)


def curve(
    kind: str, data: str, points: Mapping[str, Sequence[Point]], order: Sequence[str], name: str
) -> Picture:
    """`points` are by method. A method's place in `order` decides its look, so all figures agree."""
    runs = [point.run for own in points.values() for point in own if point.run]
    places = {x.value: x.x for own in points.values() for x in own if np.isfinite(x.x)}
    # Two sets of three electrodes, say, have no order on an axis of numbers.
    is_numeric = len(set(places.values())) == len(places)
    places = places if is_numeric else {value: float(at) for at, value in enumerate(places)}
    n_columns = max(1, min(3, _LETTERS_ACROSS // (8 + max(map(len, points)))))
    with canvas(COLUMN_WIDTH, 2.2 + 0.17 * -(-len(points) // n_columns)) as figure:
        axes, handles = figure.subplots(), []
        for method, own in points.items():
            shown = sorted((x for x in own if x.value in places), key=lambda point: places[point.value])
            at = [places[point.value] for point in shown]
            mean = np.array([100 * x.run.accuracy if x.run else np.nan for x in shown])
            error = np.array([100 * standard_error(x.run) if x.run else np.nan for x in shown])
            look = _look(order.index(method))
            axes.fill_between(at, mean - error, mean + error, color=look["color"], alpha=0.14, linewidth=0)
            handles += axes.plot(at, mean, linewidth=1.2, markersize=4, **look)
        chance = 100 * float(np.mean([run.run.results["chance"] for run in runs]))
        axes.axhline(chance, color=GREY, linewidth=0.6, zorder=0)
        axes.annotate("chance", (1, chance), (0, 2), ("axes fraction", "data"), "offset points",
                      ha="right", color=GREY, fontsize=7)  # fmt: skip
        _set_places(axes, places, is_numeric=is_numeric)
        axes.set(
            xlabel=(_AXES if is_numeric else _NAMED_AXES)[kind], ylabel=_axis_label("Accuracy (%)", runs)
        )
        labels = [_wrapped(method, _LETTERS_ACROSS - 6) for method in points]
        figure.legend(
            handles, labels, loc="outside upper center", ncols=n_columns, handlelength=2.8, columnspacing=1
        )
        note = "Lines are means over subjects, and bands reach one standard error to each side."
        return _picture(figure, name, f"{data}: accuracy by {kind}", note)


def _set_places(axes: "Axes", places: Mapping[str, float], *, is_numeric: bool) -> None:
    ticks = sorted(places.values())
    if not is_numeric:
        axes.set_xticks(
            ticks, [_wrapped(value.replace(",", ", "), 16) for value in places], rotation=30, ha="right"
        )
        return
    positive = [tick for tick in ticks if tick > 0]
    if ticks[0] >= 0 and positive and positive[-1] >= 8 * positive[0]:
        axes.set_xscale("symlog", base=2, linthresh=positive[0], linscale=0.5)
        axes.set_xlim(ticks[0] - 0.15 * positive[0], 1.15 * ticks[-1])
        axes.minorticks_off()
    # A label that would touch the one before it is left out.
    along = axes.transData.transform([(tick, 0) for tick in ticks])[:, 0]
    labels, last = [], -np.inf
    for tick, place in zip(ticks, along, strict=True):
        has_room = place - last >= 0.08 * np.ptp(along)
        labels.append(f"{tick:g}" * bool(has_room))
        last = place if has_room else last
    axes.set_xticks(ticks, labels)


def subjects(board: Scoreboard, data: str, order: Sequence[str], name: str) -> Picture:
    runs = board.runs_on(data)
    with canvas(COLUMN_WIDTH, 0.75 + 0.28 * len(runs)) as figure:
        axes = figure.subplots()
        for row, (method, run) in enumerate(runs.items()):
            scores = [100 * own["accuracy"] for own in run.subjects.values()]
            heights = row + np.linspace(-0.2, 0.2, len(scores) + 2)[1:-1]
            axes.plot(scores, heights, "o", color=colour(order.index(method)), markersize=3, alpha=0.7, mew=0)
            axes.vlines(100 * run.accuracy, row - 0.35, row + 0.35, "black", linewidth=1.4)
        chance = np.mean([run.run.results["chance"] for run in runs.values()])
        axes.axvline(100 * float(chance), color=GREY, linewidth=0.6, linestyle="--", zorder=0)
        axes.set_yticks(range(len(runs)), [_wrapped(method, 26) for method in runs])
        axes.set(xlabel=_axis_label("Accuracy (%)", list(runs.values())), ylim=(len(runs) - 0.5, -0.5))
        note = "A dot is a subject, a bar is the mean, and the dashed line is chance."
        return _picture(figure, name, f"{data}: accuracy of each subject", note)


def differences(board: Scoreboard, combined: Sequence[Combined], data: Sequence[str], name: str) -> Picture:
    """A forest plot."""
    headers = dict(zip(board.data, board.headers, strict=True))
    panels: list[tuple[Combined, list[Test]]] = [
        (
            pair,
            [
                x
                for x in board.tests
                if (x.method, x.against) == (pair.method, pair.against) and x.data in data
            ],
        )
        for pair in combined[:_MOST_PAIRS]
    ]
    heights = [len(tests) + 1 for _, tests in panels]
    with canvas(COLUMN_WIDTH, 0.45 + 0.35 * len(panels) + 0.26 * sum(heights)) as figure:
        column = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
        for axes, (pair, tests) in zip(column, panels, strict=True):
            low, mean, high = (
                100 * np.array([(x.difference_low, x.difference, x.difference_high) for x in tests]).T
            )
            axes.hlines(range(len(tests)), low, high, colour(0), linewidth=1)
            axes.plot(mean, range(len(tests)), "s", color=colour(0), markersize=3.5)
            axes.plot(100 * pair.difference, len(tests), "D", color="black", markersize=4.5)
            axes.axvline(0, color=GREY, linewidth=0.6, zorder=0)
            names = [_wrapped(headers[test.data], 22) for test in tests]
            axes.set_yticks(range(len(tests) + 1), [*names, "All"])
            axes.set_ylim(len(tests) + 0.6, -0.6)
            axes.set_title(_wrapped(f"{pair.method} \u2212 {pair.against}", 44), loc="right")
        runs = [run for shown in data for run in board.runs_on(shown).values()]
        column[-1].set_xlabel(_axis_label("Difference (points)", runs))
        note = "Lines are 95% intervals over subjects, and a diamond is the weighted mean of the datasets."
        note += f" These are the first {_MOST_PAIRS} pairs." * (len(combined) > _MOST_PAIRS)
        return _picture(figure, name, "Differences in accuracy", note)


def _wrapped(name: str, letters: int) -> str:
    return textwrap.fill(printable(name), letters, max_lines=3, placeholder="\u2026")


def _look(number: int) -> dict[str, Any]:
    return {
        "color": colour(number),
        "marker": _MARKERS[number % len(_MARKERS)],
        "linestyle": _LINES[number % len(_LINES)],
        "markerfacecolor": "white" if number % 2 else colour(number),
    }


def _picture(figure: "Figure", name: str, title: str, note: str) -> Picture:
    for axes in figure.axes:
        axes.tick_params(labelsize=8)
    return Picture(name, title, rendered(figure, "", _FORMATS, dpi=300), note, is_narrow=True)
