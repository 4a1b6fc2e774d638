"""What a study has found, and the files that say it."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eegfuse.analysis.page import Block, Picture, Remark, Section, write_page
from eegfuse.analysis.scores import Scored
from eegfuse.analysis.tables import Column, Row, Table
from eegfuse.data.notes import listing
from eegfuse.errors import InputError
from eegfuse.files import write_csv, write_text
from eegfuse.runs import results
from eegfuse.runs.folder import file_name
from eegfuse.studies import comparing, figures, published
from eegfuse.studies.comparing import Combined, Test
from eegfuse.studies.figures import Point
from eegfuse.studies.file import Cell, Study
from eegfuse.studies.grids import Scoreboard, sd_of, warning_of
from eegfuse.studies.outputs import files_of, folder_for, record_files
from eegfuse.studies.published import Outcome

if TYPE_CHECKING:
    import pandas as pd

_SCORES = (
    "accuracy", "sd", "se", "accuracy_low", "accuracy_high", "balanced_accuracy", "kappa", "chance",
    "subjects", "trials", "seeds", "protocol", "status", "run", "conditions",
)  # fmt: skip
_BY_SUBJECT = ("accuracy", "balanced_accuracy", "kappa", "chance", "n_trials")
_TESTS_NOTE = (
    "Differences are in points, with 95% intervals over subjects. The effect size is their mean over their "
    "standard deviation. p is Wilcoxon's two-sided test over subjects, and Holm's correction covers the "
    "tests on one dataset. McNemar's test, over trials and uncorrected, speaks for these subjects only."
)
_ACROSS_NOTE = (
    "A dataset weighs by the root of its number of subjects, and Stouffer's method joins the datasets' "
    "tests. Columns of the same people count as one dataset. Holm's correction covers these rows."
)

Rows = tuple[Sequence[str], list[Sequence[Any]]]  # with their header


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """What `study` returns. Printed, it reads as the command's output. Scores are shares from 0 to 1."""

    _study: Study
    _workdir: Path
    _outcomes: Mapping[Cell, Outcome]
    _folders: Mapping[Cell, Path]
    _same_people: Sequence[Sequence[str]]

    @property
    def table(self) -> pd.DataFrame:
        """table.csv: a row for each method on each dataset."""
        return self._frame("table")

    @property
    def curves(self) -> pd.DataFrame:
        """curves.csv: a row for each point of each curve."""
        return self._frame("curves")

    @property
    def subjects(self) -> pd.DataFrame:
        """subjects.csv: a row for each subject of each cell and point."""
        return self._frame("subjects")

    @property
    def tests(self) -> pd.DataFrame:
        """tests.csv: a row for each paired test on one dataset."""
        return self._frame("tests")

    @property
    def across(self) -> pd.DataFrame:
        """across.csv: a row for each pair of methods, across the datasets."""
        return self._frame("across")

    @property
    def failures(self) -> dict[str, str]:
        """Why a cell has failed, by its name."""
        return {
            str(cell): own.marks["FAILED"] for cell, own in self._outcomes.items() if "FAILED" in own.marks
        }

    @property
    def report(self) -> Path:
        """The HTML page."""
        return self._folder / "report.html"

    def __repr__(self) -> str:
        parts = []
        for board in self._boards:
            lines = [board.as_table(with_bold=False).as_text(), *board.limits(), *board.conditions()]
            parts += ["\n".join(lines), *(table.as_text() for table in self._across_table(board))]
        parts += [table.as_text() for table in (*map(self._curve_table, self._points), *self._published)]
        if self._folder != self._workdir:
            parts.append(f"{self._workdir} holds another study file's tables, so these go in {self._folder}.")
        return "\n\n".join(filter(None, [*parts, "\n".join(self._warnings())]))

    def write(self) -> None:
        """Writes the files, and removes those that an earlier form of the study has left."""
        texts, pictures = dict[str, str](), self._pictures()
        for board, name in zip(
            self._boards, _file_names("table", [x.grid.name for x in self._boards]), strict=True
        ):
            texts |= {f"{name}.tex": board.as_latex(), f"{name}.md": board.as_markdown()}
        names = [self.report.name, *texts, *(f"{name}.csv" for name in self._sheets)]
        names += [f"{x.name}.{suffix}" for own in pictures.values() for x in own for suffix in x.formats]
        names += [f"{table.name}.{suffix}" for table in self._published for suffix in ("csv", "tex")]
        earlier = files_of(self._folder)
        if foreign := [name for name in names if name not in earlier and (self._folder / name).exists()]:
            raise InputError(
                f"{self._folder / foreign[0]} is not the study's own. Move it, and repeat the command."
            )
        record_files(self._folder, [*earlier, *names], self._study.path)
        for name, (header, rows) in self._sheets.items():
            cells = ([None if isinstance(x, float) and math.isnan(x) else x for x in row] for row in rows)
            write_csv(self._folder / f"{name}.csv", header, cells)
        for name, text in texts.items():
            write_text(self._folder / name, text)
        for picture in (picture for own in pictures.values() for picture in own):
            picture.save(self._folder)
        for table in self._published:
            table.save(self._folder)
        write_page(self._study.title, self._sections(pictures), self.report, with_files=False)
        for path in self._folder.iterdir():
            if path.name in earlier and path.name not in names and path.is_file():
                path.unlink()
        record_files(self._folder, names)

    @cached_property
    def _folder(self) -> Path:
        """Of the tables and figures."""
        return folder_for(self._study.path, self._workdir)

    @cached_property
    def _entries(self) -> dict[published.Place, Outcome]:
        return {(cell.method, cell.data): own for cell, own in self._outcomes.items() if not cell.curve}

    @cached_property
    def _runs(self) -> dict[published.Place, Scored]:
        return {place: outcome.run for place, outcome in self._entries.items() if outcome.run}

    @cached_property
    def _boards(self) -> list[Scoreboard]:
        boards = (Scoreboard(x, self._entries, comparing.tests_of(x, self._runs)) for x in self._study.grids)
        return [board for board in boards if board.methods]

    @cached_property
    def _published(self) -> list[Table]:
        return published.side_by_side(self._study.published, self._entries, self._study.protocols)

    def _joined(self, board: Scoreboard) -> list[list[str]]:
        """The data that count across datasets, grouped by their people.

        One person has no spread to scale an effect by. Simulated or leaking scores never mix with sound ones.
        """
        runs = {data: list(board.runs_on(data).values()) for data in board.data}
        several = [data for data, own in runs.items() if any(len(run.subjects) > 1 for run in own)]
        counted = [data for data in several if not warning_of(runs[data], of_data_only=True)] or several
        return [[data for data in group if data in counted] for group in self._same_people]

    def _across(self, board: Scoreboard) -> list[Combined]:
        return comparing.across_datasets(board.grid, self._runs, self._joined(board))

    def _warning(self, data: Iterable[str]) -> str:
        names = set(data)
        return warning_of([own.run for cell, own in self._outcomes.items() if own.run and cell.data in names])

    @cached_property
    def _points(self) -> dict[tuple[str, str], dict[str, list[Point]]]:
        """By curve and data, then by method."""
        points: dict[tuple[str, str], dict[str, list[Point]]] = {}
        for cell, (run, _) in self._outcomes.items():
            if cell.curve:
                own = points.setdefault((cell.curve, cell.data), {}).setdefault(cell.method, [])
                own.append(Point(self._x(cell), cell.value_text, run))
        return points

    def _x(self, cell: Cell) -> float:
        if cell.curve != "channels":
            return cell.value[1] if cell.curve == "window" else cell.value
        # A set such as `motor` has as many electrodes as the data has of it.
        alike = (own.run for other, own in self._outcomes.items() if other[1:] == cell[1:] and own.run)
        return max((len(run.run.layout.channels) for run in alike), default=math.nan)

    @cached_property
    def _sheets(self) -> dict[str, Rows]:
        cells = self._outcomes
        return {
            "table": (
                ("method", "data", *_SCORES),
                [[*x[:2], *self._scores(x)] for x in cells if not x.curve],
            ),
            "curves": (
                ("curve", "x", "method", "data", *_SCORES, "value"),
                [
                    [x.curve, self._x(x), x.method, x.data, *self._scores(x), x.value_text]
                    for x in cells
                    if x.curve
                ],
            ),
            "subjects": (
                ("method", "data", "curve", "value", "subject", *_BY_SUBJECT, "warning"),
                [
                    [
                        *cell[:3],
                        cell.value_text,
                        name,
                        *map(own.get, _BY_SUBJECT),
                        warning_of([run]).strip(" ()"),
                    ]
                    for cell, (run, _) in cells.items()
                    if run
                    for name, own in run.subjects.items()
                ],
            ),
            "tests": (
                (*Test._fields, "warning"),
                [[*x, self._warning([x.data]).strip(" ()")] for board in self._boards for x in board.tests],
            ),
            "across": (
                (*Combined._fields, "warning"),
                [
                    [*row, self._warning(chain(*self._joined(board))).strip(" ()")]
                    for board in self._boards
                    for row in self._across(board)
                ],
            ),
        }

    def _scores(self, cell: Cell) -> list[Any]:
        run, marks = self._outcomes[cell]
        folder = Path(os.path.relpath(self._folders[cell], self._folder)).as_posix()
        if run is None:
            ((status, reason),) = marks.items()
            return [*[math.nan] * (len(_SCORES) - 4), "", status.lower(), folder, reason]
        own = run.run.results
        return [
            run.accuracy, sd_of(run), figures.standard_error(run), *run.interval, own["balanced_accuracy"],
            own["kappa"], own["chance"], len(run.subjects), sum(run.trial_counts), own["seeds"], run.protocol,
            "some fits failed" if own["failed_lanes"] else "ok", folder, run.conditions,
        ]  # fmt: skip

    def _frame(self, name: str) -> pd.DataFrame:
        import pandas as pd

        header, rows = self._sheets[name]
        return pd.DataFrame(rows, columns=list(header))

    def _warnings(self) -> list[str]:
        runs = {cell: outcome.run.run.results for cell, outcome in self._outcomes.items() if outcome.run}
        lines = [f"FAILED: {name}: {reason}" for name, reason in self.failures.items()]
        for cell, own in runs.items():
            lines += [f"{cell}: {line}" for line in results.lane_remarks(own | {"guessing_lanes": []})]
        counts = [f"{cell} ({len(x)})" for cell, own in runs.items() if (x := own.get("guessing_lanes"))]
        if counts:
            lines.append(
                "NOT LEARNT: some fits are no better than guessing on their own training trials, in "
                f"{listing(counts, 6, '; ')}."
            )
        return [*lines, *dict.fromkeys(line for own in runs.values() for line in results.other_code(own))]

    def _curve_table(self, key: tuple[str, str]) -> Table:
        points = self._points[key]
        values = list(
            dict.fromkeys(
                x.value for x in sorted((x for own in points.values() for x in own), key=lambda x: x.x)
            )
        )
        rows = []
        for method, own in points.items():
            texts = {x.value: f"{100 * x.run.accuracy:.1f}" if x.run else "n/a" for x in own}
            name = method + " (saw test signal)" * any(x.run.saw_test_signal for x in own if x.run)
            rows.append(Row([name, *(texts.get(value, "") for value in values)], ""))
        warning = warning_of([x.run for own in points.values() for x in own if x.run], of_data_only=True)
        title = f"{key[1]}{warning}: accuracy in per cent by {key[0]}"
        return Table("", title, [Column("method"), *(Column(value, "s") for value in values)], rows)

    def _tests_table(self, board: Scoreboard) -> Iterator[Table]:
        columns = [*map(Column, ("data", "method", "against")), Column("subjects", ",")]
        columns += [Column(name, "+.1f") for name in ("difference", "95% from", "95% to")]
        columns += [Column("effect size", "+.2f"), *(Column(x, "p") for x in ("p", "p, Holm", "McNemar p"))]
        rows = [
            Row(
                [
                    x.data + self._warning([x.data]),
                    *x[2:5],
                    *(100 * each for each in x[5:8]),
                    x.effect_size,
                    x.p,
                    x.p_holm,
                    x.p_mcnemar,
                ],
                "",
            )
            for x in board.tests
        ]
        if rows:
            yield Table("", "Paired tests", columns, rows, _TESTS_NOTE, folded=len(rows) > 20)

    def _across_table(self, board: Scoreboard) -> Iterator[Table]:
        columns = [Column("method"), Column("against"), Column("datasets", ","), Column("subjects", ",")]
        columns += [
            Column("difference", "+.1f"),
            Column("effect size", "+.2f"),
            Column("p", "p"),
            Column("p, Holm", "p"),
        ]
        if rows := [Row([*x[1:5], 100 * x.difference, *x[6:]], "") for x in self._across(board)]:
            title = "Across datasets" + self._warning(chain(*self._joined(board)))
            yield Table("", title, columns, rows, _ACROSS_NOTE)

    def _pictures(self) -> dict[Any, list[Picture]]:
        """By the name of a table, or by a key of `_points`."""
        order = list(dict.fromkeys(method for grid in self._study.grids for method in grid.methods))
        drawn = [
            key for key, own in self._points.items() if any(x.run for each in own.values() for x in each)
        ]
        pictures: dict[Any, list[Picture]] = {
            key: [figures.curve(*key, self._points[key], order, name)]
            for key, name in zip(drawn, _file_names("curve", ["-".join(key) for key in drawn]), strict=True)
        }
        columns = [(board, data) for board in self._boards for data in board.data if board.runs_on(data)]
        names = _file_names("subjects", [f"{board.grid.name}-{data}" for board, data in columns])
        for (board, data), name in zip(columns, names, strict=True):
            pictures.setdefault(board.grid.name, []).append(figures.subjects(board, data, order, name))
        for board, name in zip(
            self._boards, _file_names("across", [x.grid.name for x in self._boards]), strict=True
        ):
            if combined := self._across(board):
                pictures[board.grid.name].insert(
                    0, figures.differences(board, combined, [*chain(*self._joined(board))], name)
                )
        return pictures

    def _sections(self, pictures: Mapping[Any, Sequence[Picture]]) -> list[Section]:
        sections = []
        for board in self._boards:
            blocks: list[Block] = [board.as_table(with_bold=True)]
            blocks += [Remark(line, "small") for line in (*board.limits(), *board.conditions())]
            blocks += [
                *self._tests_table(board),
                *self._across_table(board),
                *pictures.get(board.grid.name, ()),
            ]
            sections.append(Section(board.grid.title or "Results", blocks))
        curves: list[Block] = []
        for key in self._points:
            curves += [*pictures.get(key, ()), self._curve_table(key)]
        rows = []
        for cell, (run, _) in self._outcomes.items():
            status, folder, remark = self._scores(cell)[-3:]
            rows.append(Row([str(cell), status if run else f"{status}: {remark}", folder], ""))
        runs = Table(
            "",
            "Run folders",
            [*map(Column, ("cell", "status", "folder"))],
            rows,
            "For one run's details: eegfuse report FOLDER",
        )
        sections = [
            Section("About", [Remark(self._study.note)] * bool(self._study.note)),
            Section("Warnings", [Remark(line, "warning") for line in self._warnings()]),
            Section("Beside the published figures", self._published),
            *sections,
            Section("Curves", curves),
            Section("Runs", [runs], folded=True),
            Section("The study file", [Remark(self._study.text, "code")], folded=True),
        ]
        return [section for section in sections if section.blocks]


def _file_names(kind: str, titles: Sequence[str]) -> list[str]:
    """They differ even where a file system ignores case."""
    names: list[str] = []
    for title in titles:
        name = file_name(re.sub(r"\W+", "-", f"{kind} {title}".lower()).strip("-"))
        while name in names:
            name += f"-{len(names) + 1}"
        names.append(name)
    return names
