"""Values as flags spell them, for the commands and for study files."""

import math
import re
from collections.abc import Sequence

from eegfuse.errors import InputError

_LONGEST_RANGE = 10_000


def subjects(text: str | None, flag: str = "subjects") -> tuple[str, ...] | None:
    """`1-3,07,anna` as ("1", "2", "3", "7", "anna")."""
    if text is None:
        return None
    names: list[str] = []
    for item in map(str.strip, text.split(",")):
        numbers = re.fullmatch(r"(\d{1,9})(?:\s*-\s*(\d{1,9}))?", item)
        first, last = (int(numbers[1]), int(numbers[2] or numbers[1])) if numbers else (0, 0)
        if not item or not 0 <= last - first < _LONGEST_RANGE:
            raise InputError(
                f"--{flag} takes names, numbers and rising ranges, such as 1-9,12, not {item!r}."
            )
        names += map(str, range(first, last + 1)) if numbers else [item]
        if len(names) > 10 * _LONGEST_RANGE:
            raise InputError(f"--{flag} takes at most {10 * _LONGEST_RANGE:,} names.")
    return tuple(dict.fromkeys(names))


def pair(text: str | None, flag: str, example: str) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"--{flag} takes two rising numbers, such as --{flag}={example}, not {text!r}.")
    return low, high


def assignments(items: Sequence[str], flag: str, example: str = "dropout=0.25") -> dict[str, str]:
    result = {}
    for item in items:
        key, equals, value = map(str.strip, item.partition("="))
        if not (key and equals):
            raise InputError(f"--{flag} takes key=value, such as --{flag} {example}, not {item!r}.")
        result[key] = value
    return result
