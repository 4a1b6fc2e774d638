"""Text as people's computers save it: encodings, and numbers in any locale."""

import codecs
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from eegfuse.errors import InputError
from eegfuse.io.options import MAX_TEXT_BYTES
from eegfuse.io.usage import track_file

UNDECODED = "\ufffd"
NOTHING = ("none", "null")  # a missing number, but also a name for a class

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ENOUGH_VOTES = 10
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")
_MISSING = {"", "nan", "na", "n/a", "-", "?", "#n/a", "<na>", *NOTHING}
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)
_CLOCK = re.compile(r"\s*([-\d./]+[ T])?\d{1,2}:\d\d:\d\d([.,:]\d+)?( ?[AP]M|Z|[-+]\d\d:?\d\d)?\s*")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, '\u2019]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. '\u2019]\d{3})+(,\d*)?"),
}


class NotARecording(InputError):
    """A file that holds something else, such as notes; a folder may contain those."""


class NoRate(InputError):
    """A file that states no usable sampling rate. In a folder it may be a table of features or results."""


def read_text(path: Path, encoding: str | None, notes: list[str]) -> str:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"It is larger than the limit for text, {MAX_TEXT_BYTES >> 30} GiB: split it.")
    data = track_file(path).read_bytes()
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if marked and encoding and not _codec(encoding).startswith(marked):
        raise InputError(f"It is marked as {marked} text, so --encoding={encoding} is wrong: leave it out.")
    # Programs that append to a file marked as UTF-8 may do so in another encoding.
    text = decode(data, (marked if marked != "utf-8" else None) or encoding or _unmarked_utf16(data), notes)
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:4096])) > 16:
        raise NotARecording("It is not text. If it is a recording, give it its format's usual extension.")
    for filler in "\0\x1a":
        text = text.replace(filler, "") if filler in text else text  # looking is much quicker than replacing
    return text.lstrip("\ufeff")


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """Letters of an unknown code page become `UNDECODED`; digits are the same in all."""
    try:
        return data.decode(_codec(encoding or "utf-8"))
    except UnicodeError as error:
        if not encoding:
            return _decode_strays(data, notes)
        raise InputError(f"It is not {encoding} text ({error}): name its encoding with --encoding.") from None


def _codec(encoding: str) -> str:
    try:
        "a".encode(encoding)
    except LookupError:
        raise InputError(f"--encoding={encoding} is not an encoding; try utf-8, cp1252 or gbk.") from None
    return codecs.lookup(encoding).name


def _unmarked_utf16(data: bytes) -> str | None:
    """UTF-16 without a byte-order mark shows in a zero beside every digit."""
    head = data[:2000]
    for start, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > 0.4 * len(head) > 4 * head[1 - start :: 2].count(0):
            return name
    return None


def _decode_strays(data: bytes, notes: list[str]) -> str:
    text = data.decode("utf-8", "surrogateescape")
    if not all(map(_is_western, _STRAY_BYTES.finditer(text))):
        return data.decode("ascii", "replace")
    notes.append("Letters that are not UTF-8 were read as Western European (--encoding changes that).")
    return _STRAY_BYTES.sub(
        lambda stray: stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"), text
    )


def _is_western(stray: re.Match[str]) -> bool:
    """Accents come singly among ASCII letters; other scripts fill whole words."""
    around = stray.string[max(0, stray.start() - 1) : stray.end() + 1]
    return len(stray[0]) <= 2 and re.search("[A-Za-z\udca0\udcb0]", around) is not None


def parse_number(cell: str, decimal: str) -> float | None:
    """The number in a cell whose decimal mark is "." or ","; NaN for a missing value, None for text."""
    if ":" in cell:  # a time of day, of which there are too many to try each
        return None
    cell = unicodedata.normalize("NFKC", cell).strip().replace("\u2212", "-")
    if cell.lower() in _MISSING:
        return np.nan
    if cell[0] == "(" and cell[-1] == ")":
        cell = "-" + cell[1:-1]
    elif cell[-1] == "-":
        cell = "-" + cell[:-1]
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(rf"[^-\d{decimal}]", "", cell)
    cell = cell.replace(decimal, ".")
    return float(cell) if _PLAIN.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    if _PLAIN.fullmatch(cell):
        return True
    readings = (parse_number(cell, decimal) for decimal in ".,")
    return any(value is not None and value == value for value in readings)


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a time, as data does and a heading does not."""
    return is_number(cell) or _CLOCK.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    return all(parse_number(cell, decimal) is None for decimal in ".,")


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that the cells require, if any does: 1,234 and 1.234 alone prove nothing."""
    votes = 0
    for cell in cells:
        if abs(votes) == _ENOUGH_VOTES:
            break
        if "." not in cell and "," not in cell:
            continue
        point, comma = parse_number(cell, "."), parse_number(cell, ",")
        if point is None or comma is None:
            votes += (comma is None) - (point is None)
        elif "." in cell and point == comma:
            votes += 1
    return None if not votes else "." if votes > 0 else ","


def parse_cells(cells: Sequence[str], decimal: str) -> tuple[np.ndarray, np.ndarray | None]:
    """The numbers in a column, and its other cells if it has any."""
    if decimal == "." or "." not in "".join(cells):
        try:
            return np.array([float(cell.replace(decimal, ".") or "nan") for cell in cells]), None
        except ValueError:
            pass
    return parse_cells_plainly(cells, decimal)


def parse_cells_plainly(cells: Sequence[str], decimal: str) -> tuple[np.ndarray, np.ndarray | None]:
    values = {cell: parse_number(cell, decimal) for cell in set(cells)}
    numbers = np.array([values[cell] for cell in cells], float)
    silent = {
        cell for cell, value in values.items() if value is not None and cell.strip().lower() not in NOTHING
    }
    texts = ["" if cell in silent else cell.strip() for cell in cells]
    return numbers, np.array(texts, object) if any(texts) else None
