"""Tables as text, CSV and LaTeX. Every row keeps the conditions under which it was measured."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from eegfuse.files import write_csv, write_text
from eegfuse.wording import shared_sentences, without

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break or a rule, LaTeX would read these as the start of an option.
    "[": "{[}",
    "*": "{*}",
}


class Bold(str):
    """A cell that the page shows in bold."""


class Column(NamedTuple):
    name: str
    style: str = ""  # a format for numbers, such as ".1%", or "p" for p-values; empty for text


class Row(NamedTuple):
    cells: Sequence[Any]  # None and NaN stand for "not defined"
    conditions: str  # dataset, protocol and caveats


@dataclass(frozen=True)
class Table:
    name: str  # of its files
    title: str
    columns: Sequence[Column]
    rows: Sequence[Row]
    note: str = ""
    folded: bool = False  # the page shows it on a click

    def footnotes(self) -> dict[str, str]:
        """The rows' conditions with their marks. Conditions that all rows share need no mark."""
        distinct = list(dict.fromkeys(row.conditions for row in self.rows))
        return {text: f"({n})" if len(distinct) > 1 else "" for n, text in enumerate(distinct, 1)}

    def formatted(self) -> list[list[str]]:
        """The rows as text, each with its footnote's mark after the first cell."""
        marks, rows = self.footnotes(), []
        for cells, conditions in self.rows:
            first, *rest = (_text(cell, c.style) for cell, c in zip(cells, self.columns, strict=True))
            rows.append([f"{first} {marks[conditions]}".rstrip(), *rest])
        return rows

    def small_print(self) -> list[str]:
        """What holds for all rows, once; then the footnotes and the note."""
        shared = shared_sentences(self.footnotes())
        own = [
            f"{mark} {without(text, shared) or 'As above.'}"
            for text, mark in self.footnotes().items()
            if mark
        ]
        return [line for line in (" ".join(shared), *own, self.note) if line]

    def apart_from(self, said: Collection[str]) -> "Table":
        """Without these sentences among its conditions."""
        return replace(self, rows=[Row(cells, without(conditions, said)) for cells, conditions in self.rows])

    def as_text(self) -> str:
        rows = [[column.name for column in self.columns], *self.formatted()]
        widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
        lines = [
            "  ".join(
                cell.rjust(width) if column.style else cell.ljust(width)
                for cell, width, column in zip(row, widths, self.columns, strict=True)
            ).rstrip()
            for row in rows
        ]
        return "\n".join([self.title, *lines, *self.small_print()])

    def as_latex(self) -> str:
        """A float for the `booktabs` package."""
        header, *body = (
            " & ".join(map(escaped_latex, row)) + r" \\"
            for row in ([column.name for column in self.columns], *self.formatted())
        )
        alignment = "".join("r" if column.style else "l" for column in self.columns)
        caption = escaped_latex(" ".join([f"{self.title}.", *self.small_print()]))
        lines = [
            r"\begin{table}", r"\centering", rf"\caption{{{caption}}}", rf"\begin{{tabular}}{{{alignment}}}",
            r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", r"\end{table}",
        ]  # fmt: skip
        return "\n".join(lines) + "\n"

    def save(self, folder: Path) -> None:
        """The CSV holds unrounded numbers, with shares from 0 to 1."""
        rows = ([*("" if _undefined(cell) else cell for cell in cells), text] for cells, text in self.rows)
        write_csv(folder / f"{self.name}.csv", [*(c.name for c in self.columns), "conditions"], rows)
        write_text(folder / f"{self.name}.tex", self.as_latex())


def _undefined(cell: Any) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def _text(cell: Any, style: str) -> str:
    if _undefined(cell):
        return "n/a"
    if isinstance(cell, str):
        return cell
    if style == "p":
        return "<0.001" if cell < 0.001 else f"{cell:.3f}"
    return format(cell, style)


def escaped_latex(text: str) -> str:
    """On one line."""
    return "".join(_LATEX.get(character, character) for character in re.sub(r"[\s\x00-\x1f]+", " ", text))
