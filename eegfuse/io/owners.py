"""Dividing a file among the subjects, sessions and runs that it names itself."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from eegfuse.io.classes import Entry
from eegfuse.io.discovery import order_files
from eegfuse.io.naming import Place, plain_name, subject_name
from eegfuse.io.reading import Contents


def split_by_owner(entries: list[Entry], root: Path) -> list[Entry]:
    """Gives each subject, session and run that the files name an entry of its own."""
    owners = [owner for entry in entries for owner in entry.contents.owners]
    by_subject, by_session = (len({owner[field] for owner in owners}) > 1 for field in (1, 2))
    if not (by_subject or by_session or any(owner.run for owner in owners)):
        return entries
    parts = []
    for entry in entries:
        own, place = entry.contents.owners, entry.file.place
        # A column that is constant in a file gives way to the file's path.
        varies = [len({owner[field] for owner in own}) > 1 for field in (1, 2)]
        spans: dict[tuple[Place, str], list[tuple[int, int]]] = {}
        edges = [0, *(owner.sample for owner in own[1:]), entry.spans[0][1]]
        for index, owner in enumerate(own):
            subject = subject_name(owner.subject) if by_subject and (varies[0] or not place.subject) else ""
            session = plain_name(owner.session) if by_session and (varies[1] or not place.session) else ""
            named = Place(subject or place.subject, session or place.session, place.run)
            spans.setdefault((named, owner.run), []).append((edges[index], edges[index + 1]))
        for (named, _), chosen in (spans or {(place, ""): list(entry.spans)}).items():
            contents = _with_excerpt_marks(entry.contents, chosen)
            parts.append(replace(entry, place=named, contents=contents, spans=chosen))
    order = order_files(
        [part.place for part in parts], list(map(str, range(len(parts)))), root, pooled=parts[0].pooled
    )
    return [replace(parts[index], place=place) for index, place in order]


def _with_excerpt_marks(contents: Contents, spans: Sequence[tuple[int, int]]) -> Contents:
    """Keeps the marks inside the spans, and moves them to where `_excerpt` puts their samples."""
    samples, marks, offset = [mark.sample for mark in contents.marks], [], 0
    for start, stop in spans:
        inside = contents.marks[bisect_left(samples, start) : bisect_left(samples, stop)]
        marks += [mark._replace(sample=mark.sample - start + offset) for mark in inside]
        offset += stop - start + 1
    return replace(contents, marks=marks)
