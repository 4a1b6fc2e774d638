"""Splitting a text file into named columns, whatever its separator and whatever stands above the data."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from eegfuse.errors import InputError
from eegfuse.io.columns import Column, Role, role_of
from eegfuse.io.options import MAX_CHANNELS, ReadOptions, unit_named
from eegfuse.io.text import parsing

_HEAD = 200  # the layout is judged from this many rows
_CHUNK = 5000  # rows held as strings at a time
_COMMENT = ("%", "#", "//", "```")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average)\W*", re.IGNORECASE)
_SPACED_COMMA = ", "  # the OpenBCI GUI separates so even where the decimal mark is a comma


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True, eq=False)
class Table:
    columns: list[Column]
    lines: Int[np.ndarray, " rows"]  # where each row is in the file
    widths: Int[np.ndarray, " rows"]  # how many cells it has there
    preamble: str  # what stands above the data, a cell or a line to a line
    notes: list[str]


def read_table(path: Path, options: ReadOptions) -> Table:
    notes: list[str] = []
    lines = (
        parsing.read_text(path, options.encoding, notes).replace("\r\n", "\n").replace("\r", "\n").split("\n")
    )
    rows = _rows(lines, _separator(lines))
    head = list(islice(rows, _HEAD))
    above, names, first = _split_head(head)
    sample = [row.cells for row in head[first:] if not _is_comment(row)]
    width = max(len(names), Counter(map(len, sample)).most_common(1)[0][0])
    header = [name.strip() for name in names]
    data = (row for row in chain(head[first:], rows) if _is_data(row, above, header))
    decimals = _decimal_marks(sample, width, options)
    parts = [_parse(chunk, decimals) for chunk in _chunks(_without_footer(data, notes))]
    if not parts:
        raise parsing.NotARecording("It holds no samples: there are no rows of numbers.")
    header += [""] * (width - len(header))
    columns = [_joined(name, [part[2][index] for part in parts]) for index, name in enumerate(header)]
    preamble = "\n".join(" ".join(cell.strip() for cell in row.cells) for row in above)
    line_numbers, widths = (np.concatenate([part[index] for part in parts]) for index in (0, 1))
    return Table(columns, line_numbers, widths, preamble, notes)


def _rows(lines: Iterable[str], separator: str) -> Iterator[Row]:
    """The rows that are not blank."""
    if separator == _SPACED_COMMA:
        lines, separator = (line.replace(_SPACED_COMMA, ";") for line in lines), ";"
    elif separator == " ":
        lines = (" ".join(line.split()) for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for fields in reader:
            if len(fields) > MAX_CHANNELS:
                raise InputError(
                    f"Line {line} has {len(fields):,} columns; the limit is {MAX_CHANNELS:,}. "
                    "A table needs a row for each sample and a column for each channel."
                )
            if reader.line_num > line + 3:
                raise InputError(f"Line {line} opens a quotation mark that is not closed.")
            if any(field.strip() for field in fields):
                yield Row(line, fields)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {line} is not a table row ({error}); is a quotation mark open?") from None


def _separator(lines: Sequence[str]) -> str:
    """The separator that yields the most numbers."""
    filled = (line for line in lines if re.search(r"\d", line) and not line.startswith(_COMMENT))
    sample = [line[:2000] for line in islice(filled, _HEAD)][-15:]

    def score(separator: str) -> tuple[int, int]:
        split = [row.cells for line in sample for row in _rows([line], separator) if len(row.cells) > 1]
        fields = list(chain.from_iterable(split))
        return sum(map(parsing.is_value, fields)), -sum(map(parsing.is_text, fields))

    if sample and all(re.search(r"\d, -?\d+,\d+, ", line) for line in sample[-3:]):
        return _SPACED_COMMA
    scores = {separator: score(separator) for separator in "\t;|,"}
    best = max(scores, key=lambda separator: scores[separator])
    return best if scores[best][0] >= len(sample) / 3 else " "


def _is_comment(row: Row) -> bool:
    first = row.cells[0].strip()
    return first.startswith(_COMMENT) and not re.fullmatch(r"#[A-Z/0]+[!?]|#N/A", first)


def _split_head(head: list[Row]) -> tuple[list[Row], list[str], int]:
    """The rows above the data, the column names if there are any, and where the data begins."""
    numeric = [
        {index for index, cell in enumerate(row.cells) if parsing.is_value(cell) and not _is_comment(row)}
        for row in head
    ]
    latest = [found for found in numeric if found][-50:]
    votes = Counter(chain.from_iterable(latest))
    steady = {index for index, count in votes.items() if count > len(latest) / 2}
    if not steady:
        raise parsing.NotARecording("It holds no samples: there are no rows of numbers.")
    first = next((i for i, found in enumerate(numeric) if len(found & steady) > len(steady) / 2), 0)
    width = Counter(len(row.cells) for row in head[first:]).most_common(1)[0][0]
    candidates = {i: names for i in range(first) if (names := _as_names(head[i], steady, width))}
    if not candidates:
        if _is_numbering(head[first].cells):
            return head[:first], head[first].cells, first + 1
        return head[:first], [], first
    chosen = max(candidates, key=lambda i: (_familiar(candidates[i]), len(set(candidates[i])), i))
    names = candidates.pop(chosen)
    if len(names) == width - 1 and _has_row_names(head[first:], names):
        names = ["index", *names]
    for below in (candidates[i] for i in candidates if i > chosen):
        units = [f" ({cell.strip(' ()[]')})" if unit_named(cell) else "" for cell in below] + [""] * len(
            names
        )
        names = [name + unit for name, unit in zip(names, units, strict=False)]
    first = next(i for i in range(chosen + 1, first + 1) if i == first or not _is_caption(head[i]))
    return head[:first], names, first


def _is_caption(row: Row) -> bool:
    return not any(parsing.is_value(cell) or cell.strip().lower() == "nan" for cell in row.cells)


def _is_numbering(fields: list[str]) -> bool:
    """Whether a row reads 0, 1, 2 and so on, which is how pandas heads columns without names."""
    numbers = [field.strip() for field in fields if parsing.is_number(field)]
    return len(numbers) > 2 and any(numbers == [str(n + i) for i in range(len(numbers))] for n in (0, 1))


def _as_names(row: Row, steady: set[int], width: int) -> list[str] | None:
    names = list(row.cells)
    if names[0].lower().startswith("title:"):  # Emotiv's line of metadata
        return None
    if _is_comment(row):  # as numpy.savetxt writes a header
        names = [names[0].lstrip("%#/ "), *names[1:]] if names[0].strip("%#/ ") else names[1:]
        if len(names) != width or not _familiar(names):
            return None
    worded = sum(parsing.is_text(names[index]) for index in steady if index < len(names))
    return names if worded >= len(steady) / 2 and not any(map(parsing.is_value, names[:1])) else None


def _familiar(names: list[str]) -> int:
    return len({name for name in names if len(name) < 40 and role_of(name) not in (Role.UNKNOWN, Role.OTHER)})


def _has_row_names(rows: list[Row], names: list[str]) -> bool:
    """R numbers the rows and leaves that column out of the header."""
    counted = all(row.cells[0] == str(number) for number, row in enumerate(rows, 1))
    return counted and role_of(names[0]) is not Role.COUNTER


def _is_data(row: Row, above: list[Row], header: list[str]) -> bool:
    """False for comments, and for the header again where two exports were pasted together."""
    if _is_comment(row):
        return False
    return not header or all(row.cells != earlier.cells for earlier in above[-3:])


def _without_footer(rows: Iterator[Row], notes: list[str]) -> Iterator[Row]:
    last = list(islice(rows, 5))
    for row in rows:
        last.append(row)
        yield last.pop(0)
    while last and (
        any(map(_SUMMARY.fullmatch, last[-1].cells)) or not re.search(r"\d", "".join(last[-1].cells))
    ):
        notes.append(f"Line {last.pop().line} is not a sample and was left out.")
    yield from last


def _decimal_marks(sample: list[list[str]], width: int, options: ReadOptions) -> list[str]:
    """Each column's decimal mark: its own if its cells prove it, else that of the other columns."""
    if options.decimal:
        return ["." if options.decimal == "point" else ","] * width
    columns = [{row[index] for row in sample if index < len(row)} for index in range(width)]
    proven = [parsing.decimal_mark(column) for column in columns]
    if any(proven):
        usual = "," if proven.count(",") >= proven.count(".") else "."
        return [mark or usual for mark in proven]
    for cell in sorted(chain.from_iterable(columns)):
        if "," in cell and parsing.is_number(cell):
            raise InputError(
                f"The comma in {cell.strip()} may mark decimals or thousands: say which with "
                "--decimal=comma or --decimal=point."
            )
    return ["."] * width


def _chunks(rows: Iterator[Row]) -> Iterator[list[Row]]:
    while chunk := list(islice(rows, _CHUNK)):
        yield chunk


def _parse(rows: list[Row], decimals: list[str]) -> tuple[np.ndarray, np.ndarray, list[Column]]:
    width = len(decimals)
    widths = np.array([len(row.cells) for row in rows])
    for row in rows:
        if len(row.cells) > width and any(cell.strip() for cell in row.cells[width:]):
            raise InputError(f"Line {row.line} has {len(row.cells)} cells where the table has {width}.")
    columns = zip(*(row.cells + [""] * (width - len(row.cells)) for row in rows), strict=False)
    parsed = [Column("", *parsing.parse_cells(*pair)) for pair in zip(columns, decimals, strict=False)]
    return np.array([row.line for row in rows]), widths, parsed


def _joined(name: str, parts: list[Column]) -> Column:
    numbers = np.concatenate([part.numbers for part in parts])
    if all(part.texts is None for part in parts):
        return Column(name, numbers)
    texts = [np.full(len(part.numbers), "", object) if part.texts is None else part.texts for part in parts]
    return Column(name, numbers, np.concatenate(texts))
