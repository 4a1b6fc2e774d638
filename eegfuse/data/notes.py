"""Notes for the user: topics that code can go by, short lists, and repeats said once."""

import re
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import Self

_FIGURES_AND_FILES = re.compile(r"\S+(?=\.[a-z]{2,4}\b)|\b\d[\d,.]*(e[-+]\d+)?")


class Topic(Enum):
    """What a reader's note is about, where a later step depends on that."""

    EVENT_SOURCE = auto()  # the columns that the recording's own events came from
    NO_LABELS = auto()
    EVENTS_OUTSIDE = auto()
    UNUSED_EVENTS_FILE = auto()
    RATE_OVERRIDDEN = auto()


class Note(str):
    """A note with a topic. Code goes by the topic, so that the words can change freely."""

    topic: Topic

    def __new__(cls, text: str, topic: Topic) -> Self:
        note = super().__new__(cls, text)
        note.topic = topic
        return note


def is_about(note: str, *topics: Topic) -> bool:
    return isinstance(note, Note) and note.topic in topics


def listing(names: Iterable[str], most: int = 12, between: str = ", ") -> str:
    """The first `most` names, and a count of the others."""
    names = list(names)
    return between.join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def among(places: Sequence[str]) -> str:
    """The one recording by its name, or the number of several."""
    return places[0] if len(places) == 1 else f"{len(places)} recordings (the first is {places[0]})"


def kind_of(note: str) -> str:
    """Equal for notes that differ only in figures and file names."""
    return _FIGURES_AND_FILES.sub("", note)


def alike(notes: Iterable[tuple[str, str]]) -> list[tuple[list[str], list[str]]]:
    """Groups (place, note) pairs whose notes are of one kind, as (places, notes)."""
    groups: dict[str, tuple[list[str], list[str]]] = {}
    for place, note in notes:
        places, texts = groups.setdefault(kind_of(note), ([], []))
        places.append(place)
        texts.append(note)
    return list(groups.values())
