"""A table of methods by datasets, as text, as Markdown and as LaTeX that fits a column."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eegfuse.analysis.scores import Scored
from eegfuse.analysis.tables import Bold, Column, Row, Table, escaped_latex
from eegfuse.evaluation.statistics import LEVEL
from eegfuse.studies.comparing import Test
from eegfuse.studies.file import Grid
from eegfuse.studies.published import Outcome, Place

# Each mark as text, and in LaTeX.
_TESTED, _SOME_FAILED, _OTHER_TRIALS, _SAW_TEST_SIGNAL = "*", "!", "#", "+"
_MARKS = {_TESTED: "*", _SOME_FAILED: "!", _OTHER_TRIALS: r"\#", _SAW_TEST_SIGNAL: "+"}
# In points, at \footnotesize. The narrowest common column is that of LaTeX's own `twocolumn`.
_COLUMN, _LETTER, _ENTRY, _LONGEST_NAME, _GAP = 228, 4.6, 44, 76, 6


class Entry(NamedTuple):
    mean: str  # or why there is none
    sd: str = ""
    marks: str = ""
    is_best: bool = False

    def __str__(self) -> str:
        return self.mean + f" \u00b1 {self.sd}" * bool(self.sd) + self.marks


def sd_of(run: Scored) -> float:
    """Over subjects; NaN for one."""
    accuracies = [own["accuracy"] for own in run.subjects.values()]
    return float(np.std(accuracies, ddof=1)) if len(accuracies) > 1 else math.nan


def warning_of(runs: Sequence[Scored], *, of_data_only: bool = False) -> str:
    """What must stand beside the name of these runs' data, wherever their scores go."""
    words = [word for word in ("simulated", "leaks") if any(run.run.results[word] for run in runs)]
    if not of_data_only and any(seen := [run.saw_test_signal for run in runs]):
        words.append("saw test signal" if all(seen) else "some saw test signal")
    return f" ({', '.join(words)})" if words else ""


@dataclass(frozen=True)
class Scoreboard:
    """A grid with its results. Rows and columns without any cell are left out."""

    grid: Grid
    outcomes: Mapping[Place, Outcome]
    tests: Sequence[Test]

    @cached_property
    def methods(self) -> list[str]:
        return [x for x in self.grid.methods if any((x, data) in self.outcomes for data in self.grid.data)]

    @cached_property
    def data(self) -> list[str]:
        return [x for x in self.grid.data if any((method, x) in self.outcomes for method in self.methods)]

    def runs_on(self, data: str) -> dict[str, Scored]:
        found = {method: self.outcomes.get((method, data)) for method in self.methods}
        return {method: outcome.run for method, outcome in found.items() if outcome and outcome.run}

    @cached_property
    def entries(self) -> dict[Place, Entry]:
        entries = {(method, data): Entry("") for method in self.methods for data in self.data}
        entries |= {
            place: Entry(min(own.marks).lower())
            for place, own in self.outcomes.items()
            if place in entries and not own.run
        }
        for data in self.data:
            if not (runs := self.runs_on(data)):
                continue
            best = max(runs, key=lambda method: runs[method].accuracy)
            judge = self.grid.reference or best
            found = [{x.method, x.against} for x in self.tests if x.data == data and x.p_holm < LEVEL]
            for method, run in runs.items():
                marks = {
                    _TESTED: {method, judge} in found,
                    _SOME_FAILED: run.run.results["failed_lanes"],
                    _OTHER_TRIALS: run.test_set != runs.get(judge, runs[best]).test_set,
                    _SAW_TEST_SIGNAL: run.saw_test_signal,
                }
                mean, sd = f"{100 * run.accuracy:.1f}", sd_of(run)
                entries[method, data] = Entry(
                    mean,
                    "" if math.isnan(sd) else f"{100 * sd:.1f}",
                    "".join(mark for mark, holds in marks.items() if holds),
                    len(runs) > 1 and mean == f"{100 * runs[best].accuracy:.1f}",
                )
        return entries

    @property
    def headers(self) -> list[str]:
        return [data + warning_of(list(self.runs_on(data).values()), of_data_only=True) for data in self.data]

    def explanation(self, *, with_bold: bool) -> str:
        """The caption, after the title."""
        marks = "".join(entry.marks for entry in self.entries.values())
        judge = self.grid.reference or "the best"
        level = f"p = {LEVEL} (Wilcoxon's test over subjects, with Holm's correction within the column)"
        sentences = {
            "Accuracy in per cent: mean \u00b1 standard deviation over subjects.": True,
            "The best of a column is in bold.": with_bold and any(x.is_best for x in self.entries.values()),
            f"{_TESTED} marks a difference from {judge} at {level}.": _TESTED in marks,
            f"No difference from {judge} reaches {level}.": self.tests and _TESTED not in marks,
            f"{_SOME_FAILED} marks a score that leaves failed fits out.": _SOME_FAILED in marks,
            f"{_OTHER_TRIALS} marks other test trials than those of {judge}.": _OTHER_TRIALS in marks,
            f"{_SAW_TEST_SIGNAL} marks a method that saw the test signal, without labels.": _SAW_TEST_SIGNAL
            in marks,
        }
        return " ".join(text for text, holds in sentences.items() if holds)

    def limits(self) -> list[str]:
        """Where no difference, however large, could be marked."""
        lines = []
        for data in self.data:
            own = [test for test in self.tests if test.data == data]
            if own and len(own) * 2 / 2 ** (subjects := max(test.subjects for test in own)) >= LEVEL:
                remedy = " A `reference` needs fewer tests." * (not self.grid.reference and subjects > 5)
                lines.append(
                    f"{data} has too few subjects for any corrected test to reach p = {LEVEL}.{remedy}"
                )
        return lines

    def conditions(self) -> list[str]:
        """For each dataset, how its scores were made and what qualifies them."""
        lines = []
        for data in self.data:
            runs, by_text = self.runs_on(data), dict[str, list[str]]()
            for method, run in runs.items():
                for text in (run.setup, *run.run.results["caveats"]):
                    by_text.setdefault(text, []).append(method)
            lines += [
                f"{data}: {text}" if len(methods) == len(runs) else f"{', '.join(methods)} on {data}: {text}"
                for text, methods in by_text.items()
            ]
        return lines

    def as_table(self, *, with_bold: bool) -> Table:
        rows = [
            Row([method, *((Bold if x.is_best else str)(x) for x in self._row(method, self.data))], "")
            for method in self.methods
        ]
        columns = [Column("method"), *(Column(header, "s") for header in self.headers)]
        return Table(
            self.grid.name,
            self.grid.title or "Accuracy",
            columns,
            rows,
            self.explanation(with_bold=with_bold),
        )

    def as_markdown(self) -> str:
        def escaped(text: str) -> str:
            return (
                re.sub(r"([\\`*_\[\]|])", r"\\\1", " ".join(text.split()))
                .replace("&", "&amp;")
                .replace("<", "&lt;")
            )

        rows = [["Method", *map(escaped, self.headers)], ["---", *["---:"] * len(self.data)]]
        for method in self.methods:
            texts = [
                ("**{}**" if x.is_best else "{}").format(x._replace(marks="")) + escaped(x.marks)
                for x in self._row(method, self.data)
            ]
            rows.append([escaped(method), *texts])
        lines = [f"| {' | '.join(row)} |" for row in rows]
        return "\n".join([*lines, "", escaped(self.explanation(with_bold=True)), ""])

    def as_latex(self) -> str:
        """A float for the `booktabs` package. Datasets that do not fit side by side go below."""
        first = min(_LONGEST_NAME, _LETTER * max(map(len, ["Method", *self.methods])))
        n_blocks = math.ceil(len(self.data) / ((_COLUMN - first) // (_ENTRY + _GAP)))
        across = math.ceil(len(self.data) / n_blocks)
        first = min(_LETTER * max(map(len, ["Method", *self.methods])), _COLUMN - across * (_ENTRY + _GAP))
        room, lines = (_COLUMN - first) / across - _GAP, []
        for at in range(0, len(self.data), across):
            data, headers = self.data[at : at + across], self.headers[at : at + across]
            rows = [["Method", *(_fitted(header, room, "b", "centering") for header in headers)]]
            rows += [
                [_fitted(method, first, "t", "raggedright"), *map(_latex_entry, self._row(method, data))]
                for method in self.methods
                if any((method, name) in self.outcomes for name in data)
            ]
            header, *body = (" & ".join(row) + r" \\" for row in rows)
            lines += [r"\midrule" if at else r"\toprule", header, r"\midrule", *body]
        caption = f"{self.grid.title}. " * bool(self.grid.title) + self.explanation(with_bold=True)
        return "\n".join(
            [
                *(f"% {' '.join(line.split())}" for line in self.conditions()),
                r"\begin{table}", r"\centering",
                r"\caption{" + escaped_latex(caption).replace("\u00b1", r"$\pm$") + "}",
                r"\smallskip\footnotesize", rf"\setlength{{\tabcolsep}}{{{_GAP / 2:g}pt}}",
                rf"\begin{{tabular}}{{@{{}}l{'c' * across}@{{}}}}", *lines,
                r"\bottomrule", r"\end{tabular}", r"\end{table}", "",
            ]
        )  # fmt: skip

    def _row(self, method: str, data: Sequence[str]) -> list[Entry]:
        return [self.entries[method, name] for name in data]


def _fitted(name: str, width: float, place: str, alignment: str) -> str:
    """A name that may be too wide is wrapped."""
    text = escaped_latex(name)
    if _LETTER * len(name) <= width + 0.01:
        return text
    text = re.sub(r"(\\_|[+/,])", r"\1\\allowbreak{}", text)
    return rf"\parbox[{place}]{{{width:.0f}pt}}{{\{alignment}\strut\hspace{{0pt}}{text}\strut}}"


def _latex_entry(entry: Entry) -> str:
    mean = rf"\textbf{{{entry.mean}}}" if entry.is_best else entry.mean
    marks = "".join(_MARKS[mark] for mark in entry.marks)
    sd = r"\phantom{0}" * (len(entry.sd) < 4) + entry.sd
    return mean + rf"\,$\pm$\,{sd}" * bool(entry.sd) + rf"\rlap{{$^{{{marks}}}$}}" * bool(marks)
