"""A user's own file or folder as a Corpus."""

import hashlib
import shlex
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from eegfuse.data.events import match_events, natural_order, with_classes
from eegfuse.data.recording import Corpus, Recording
from eegfuse.errors import InputError
from eegfuse.io.discovery import FoundFile, find_sources, subject_name
from eegfuse.io.options import ReadOptions
from eegfuse.io.reading import read_contents
from eegfuse.io.text.parsing import NotARecording
from eegfuse.io.unchecked import listing

_KEPT_BYTES = 2**28  # recordings stay in memory up to this total; the others are read again when needed
_DATA_BESIDE = {".vhdr": (".eeg", ".dat", ".vmrk"), ".set": (".fdt",), ".lay": (".dat",)}


@dataclass(frozen=True, eq=False)
class _Entry:
    source: FoundFile
    events: dict[str, int]
    window: tuple[float, float] | None
    events_file: Path | None
    recording: Recording | None


def open_recordings(
    path: Path,
    *,
    classes: Mapping[str, str] | None = None,
    sfreq: float | None = None,
    subjects: Sequence[str] | None = None,
    **options: Any,
) -> Corpus:
    """Opens a file, or every recording under a folder, for decoding.

    `classes` maps event names to class names; the recordings keep only those events, under the class names.
    `options` are the other fields of `ReadOptions`.
    """
    root, settings = Path(path).expanduser(), ReadOptions(sfreq=sfreq, **options)
    notes: list[str] = []
    sources = _chosen(find_sources(root, notes), subjects)
    if settings.events_file:
        sources = [s for s in sources if s.path.resolve() != Path(settings.events_file).resolve()]
        if len(sources) > 1:
            raise InputError(
                "--events_file fits one recording. In a folder, put NAME_events.csv beside each."
            )
    entries = _survey(sources, settings, notes)
    if not entries:
        raise InputError(
            f"There are no recordings in {root}. It should hold EDF, BDF, GDF, FIF, BrainVision, EEGLAB, "
            f"XDF, .npz, .mat or text files. {' '.join(notes[:3])}".strip()
        )
    wanted = _checked_classes(classes, entries, root)
    used = [entry for entry in entries if any(match_events(name, wanted) for name in entry.events)]
    if unused := [_title(entry.source.path, root) for entry in entries if entry not in used]:
        notes.append(f"Skipped, as they have none of the chosen events: {listing(unused)}.")
    checksums = {_title(file, root): _sha256(file) for entry in used for file in _files(entry)}
    notes += _layout_notes(used, checksums, root)

    def read() -> Iterator[Recording]:
        for entry in used:
            file, subject, session, run = entry.source
            recording = with_classes(entry.recording or read_contents(file, settings).recording, wanted)
            yield replace(recording, subject=subject, session=session, run=run)

    names = tuple(dict.fromkeys(wanted.values()))
    protocol = _protocol([entry.source for entry in used])
    return Corpus("recordings", read, names, _window(used), protocol, checksums=checksums, notes=tuple(notes))


def classes_example(counts: Mapping[str, int]) -> str:
    """A --classes flag with two of these events that look like a pair of cues."""
    for left, right in (("769", "770"), ("T1", "T2")):
        if left in counts and right in counts:
            return f"--classes={left}:left,{right}:right"
    sided = [name for name in counts if "left" in name.lower() or "right" in name.lower()]
    alike = [name for name, n in counts.items() if n > 1 and list(counts.values()).count(n) > 1]
    names = next((names for names in (sided, alike) if len(names) > 1), list(counts))[:2]
    entries = [f"{name}:class{number}" if ":" in name else name for number, name in enumerate(names, 1)]
    return "--classes=" + shlex.quote(",".join(f'"{entry}"' if "," in entry else entry for entry in entries))


def _chosen(sources: list[FoundFile], subjects: Sequence[str] | None) -> list[FoundFile]:
    if not subjects or not sources:
        return sources
    present = list(dict.fromkeys(source.subject for source in sources))
    wanted = [name if name in present else subject_name(name) for name in map(str, subjects)]
    if missing := [name for name in wanted if name not in present]:
        raise InputError(
            f"There is no subject {listing(missing)}; --subjects can name {listing(present, 40)}."
        )
    return [source for source in sources if source.subject in wanted]


def _survey(sources: list[FoundFile], options: ReadOptions, notes: list[str]) -> list[_Entry]:
    """Reads every file once, so that a bad one is reported before any training."""
    entries, room = [], _KEPT_BYTES
    for source in sources:
        try:
            contents = read_contents(source.path, options)
        except NotARecording as error:
            if len(sources) == 1:
                raise
            notes.append(f"A file was skipped. {error}")
            continue
        room -= contents.recording.signal.nbytes
        kept = contents.recording if room >= 0 else None
        entries.append(_Entry(source, contents.event_counts(), contents.window, contents.events_file, kept))
    return entries


def _checked_classes(classes: Mapping[str, str] | None, entries: list[_Entry], root: Path) -> dict[str, str]:
    total = sum((Counter(entry.events) for entry in entries), Counter[str]())
    counts = {name: total[name] for name in sorted(total, key=natural_order)}
    if not counts:
        raise InputError(
            f"There are no events in {root}, so there is nothing to decode. If its labels are in a column, "
            "name it with --label_column; if they are in another file, give --events_file."
        )
    found = listing((f"{name} x {count}" for name, count in counts.items()), 40)
    if not classes:
        raise InputError(
            f"Choose the events to decode with --classes, as in {classes_example(counts)}. "
            f"The events in {root} are: {found}."
        )
    matched = {match_events(name, classes) for name in counts}
    if missing := [name for name in classes if name not in matched]:
        raise InputError(f"--classes names {listing(missing)}, but the events in {root} are: {found}.")
    if len(set(classes.values())) < 2:
        raise InputError(f"--classes needs at least two classes. The events in {root} are: {found}.")
    return dict(classes)


def _protocol(sources: list[FoundFile]) -> str:
    """The strictest test that every subject's data allows."""
    sessions = Counter(subject for subject, _ in {(source.subject, source.session) for source in sources})
    if min(sessions.values()) > 1:
        return "sessions"
    return "runs" if min(Counter(source.subject for source in sources).values()) > 1 else "kfold"


def _window(entries: list[_Entry]) -> tuple[float, float]:
    windows = [entry.window for entry in entries if entry.window]
    if not windows:
        return (0.0, 4.0)
    return (max(start for start, _ in windows), min(end for _, end in windows))


def _files(entry: _Entry) -> list[Path]:
    path = entry.source.path
    if path.is_dir():
        return sorted(file for file in path.rglob("*") if file.is_file())
    beside = [path.with_suffix(suffix) for suffix in _DATA_BESIDE.get(path.suffix.lower(), ())]
    return [file for file in (path, *beside, entry.events_file) if file and file.is_file()]


def _title(path: Path, root: Path) -> str:
    return path.relative_to(root).as_posix() if root in path.parents else path.name


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _layout_notes(entries: list[_Entry], checksums: Mapping[str, str], root: Path) -> list[str]:
    if len(entries) == 1:
        return []
    sources = [entry.source for entry in entries]
    subjects = list(dict.fromkeys(source.subject for source in sources))
    n_sessions = len({(source.subject, source.session) for source in sources})
    notes = [f"Found {len(sources)} runs in {n_sessions} session(s) of subject(s) {listing(subjects)}."]
    first_with: dict[str, str] = {}
    for title in (_title(s.path, root) for s in sources if s.path.suffix.lower() not in _DATA_BESIDE):
        if title in checksums and (twin := first_with.setdefault(checksums[title], title)) != title:
            notes.append(f"{title} is a copy of {twin}: testing on one after training on the other misleads.")
    return notes
