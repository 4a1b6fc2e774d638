"""Keeping notes for the user short: lists that end, and repeats said once."""

import re
from collections.abc import Iterable

_FIGURES_AND_FILES = re.compile(r"\S+(?=\.[a-z]{2,4}\b)|\b\d[\d,.]*(e[-+]\d+)?")


def listing(names: Iterable[str], most: int = 12) -> str:
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def alike(notes: Iterable[tuple[str, str]]) -> list[tuple[list[str], list[str]]]:
    """Groups pairs of a place and a note by what the note says, apart from figures and file names."""
    groups: dict[str, tuple[list[str], list[str]]] = {}
    for place, note in notes:
        places, texts = groups.setdefault(_FIGURES_AND_FILES.sub("", note), ([], []))
        places.append(place)
        texts.append(note)
    return list(groups.values())
