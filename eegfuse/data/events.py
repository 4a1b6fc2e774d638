"""Event names, and which events are classes."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import replace

from eegfuse.data.recording import Event, Recording
from eegfuse.errors import InputError

Classes = Mapping[str, str] | Iterable[str | int] | str

_WHOLE_NUMBER = re.compile(r"(-?\d+)\.0*")
_TERMINAL_CODE = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]+")


def event_name(value: object) -> str:
    """One spelling for a marker, whether it was stored as 1, 1.0 or "1.000"; empty for none."""
    if isinstance(value, float):
        return "" if value != value else f"{value:.15g}"
    text = _CONTROL.sub(" ", _TERMINAL_CODE.sub("", unicodedata.normalize("NFC", str(value)))).strip()
    whole = _WHOLE_NUMBER.fullmatch(text)
    return whole[1] if whole else text


def loose_spelling(name: str) -> str:
    """A name without its case, extra spaces and final period, for comparing spellings."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).removesuffix(".")


def parse_classes(text: str) -> dict[str, str]:
    """Reads `769:left,770:right` or `Left,Right` as a mapping from event name to class name.

    Several events may share a class. The last colon of an entry starts the class name, and an entry with
    a comma in it goes in double quotes.
    """
    classes: dict[str, str] = {}
    for entry in next(csv.reader([_CONTROL.sub(" ", text)], skipinitialspace=True), []):
        event, colon, label = entry.rpartition(":")
        event, label = event_name(event if colon else label), event_name(label)
        if not event or not label:
            raise InputError(f"--classes has an incomplete entry {entry!r}: write 769:left,770:right.")
        if classes.setdefault(event, label) != label:
            raise InputError(f"--classes gives the event {event} two classes: {classes[event]} and {label}.")
    if not classes:
        raise InputError("--classes is empty: write --classes=769:left,770:right or --classes=Left,Right.")
    return classes


def as_classes(classes: Classes) -> dict[str, str]:
    """The keyword `classes` as a mapping. A list keeps the events' names, and text is read as the flag's."""
    if isinstance(classes, str):
        return parse_classes(classes)
    if hasattr(classes, "keys"):
        return dict(classes)  # type: ignore[arg-type]
    items = list(classes) if isinstance(classes, Iterable) else [classes]
    return dict(item if isinstance(item, tuple | list) else (event_name(item),) * 2 for item in items)


def match_events(name: str, wanted: Iterable[str]) -> str | None:
    """The entry of `wanted` with the event's exact name, or else one that is spelt nearly the same."""
    alike = [entry for entry in wanted if loose_spelling(event_name(entry)) == loose_spelling(name)]
    return name if name in alike else next(iter(alike), None)


def with_classes(recording: Recording, classes: Mapping[str, str]) -> Recording:
    """Keeps the events that `classes` lists, under the names of their classes."""
    entries = {name: match_events(name, classes) for name in {event.name for event in recording.events}}
    cues: dict[tuple[int, str], Event] = {}  # two codes for one cue make one trial
    for event in recording.events:
        if (entry := entries[event.name]) is not None:
            cues[event.sample, classes[entry]] = event._replace(name=classes[entry])
    return replace(recording, events=tuple(cues.values()))


def natural_order(name: str) -> list[tuple[int, str]]:
    """A sort key that puts run2 before run10."""
    parts = re.findall(r"[0-9]{1,18}|[^0-9]+", name.casefold())
    return [(int(part), "") if part[0] in "0123456789" else (10**18, part) for part in parts]
