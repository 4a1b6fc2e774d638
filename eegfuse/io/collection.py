"""A user's own file or folder as a Corpus."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from eegfuse.data.events import Classes, as_classes, with_classes
from eegfuse.data.notes import listing
from eegfuse.data.recording import KEPT_DATA, Corpus, Recording
from eegfuse.errors import InputError
from eegfuse.files import sha256_of
from eegfuse.io.checks import with_marks
from eegfuse.io.classes import Entry, assign_classes
from eegfuse.io.copies import processed_copies
from eegfuse.io.earlier import reading_as_earlier
from eegfuse.io.naming import Place, chosen_sessions, task_in
from eegfuse.io.options import ReadOptions
from eegfuse.io.survey import folder_advice, placed, relative_name, subjects_among, survey
from eegfuse.io.unchecked import SHORTEST_TRIAL, USUAL_TRIAL, usual_shortest
from eegfuse.wording import counted


def open_recordings(
    path: Path | str,
    *,
    classes: Classes | None = None,
    sfreq: float | None = None,
    subjects: Sequence[str] | None = None,
    sessions: Sequence[str] | None = None,
    task: str | None = None,
    **options: Any,
) -> Corpus:
    """Opens a file, or every recording under a folder, for decoding.

    Every file is read once here, so that a bad one is reported before any training.

    Args:
        path: a recording or a folder. Subjects, sessions and runs are taken from the paths below it, or from
            a table's columns.
        classes: the events to decode, each with the name of its class; a list keeps the events' names. If the
            files have no such events, the names are looked for in their paths, and each file is of one class.
        sfreq: the sampling rate in Hz, where the files state none or a wrong one.
        subjects: such as `["1", "14"]`. By default, all.
        sessions: such as `["1", "post"]`. By default, all.
        task: the BIDS task to read, such as `imagery`; commas separate several. By default, all.
        **options (Any): the other keywords of `read_recording`, and `folders`, which says what the folders
            are from the top down, such as `["subjects", "runs"]`.

    Returns:
        A `Corpus` for `train` and `evaluate`. Its `read()` yields the recordings with only the chosen events,
        under their classes' names. Its `window` and `protocol` suit the data.

    Raises:
        InputError: if a file is damaged or ambiguous. Without `classes`, the message lists the events found.

    Example:
        ```python
        corpus = eegfuse.open_recordings("study/", classes={"769": "left", "770": "right"})
        n_trials = sum(len(recording.events) for recording in corpus.read())
        ```
    """
    root, settings = Path(path).expanduser(), ReadOptions(sfreq=sfreq, **options)
    chosen = None if classes is None else as_classes(classes)
    opened = partial(_opened, root, settings, chosen, _listed(subjects), _listed(sessions), task)
    corpus, cues = opened()

    @cache
    def earlier() -> Corpus | None:
        with suppress(InputError), reading_as_earlier():
            then, cues_then = opened()
            if (then.checksums, cues_then) != (corpus.checksums, cues):
                note = KEPT_DATA.format("the files have other labels, sessions or numbers of runs")
                return replace(then, notes=(note, *then.notes), version=1)
        return None

    return replace(corpus, earlier=earlier)


def _opened(
    root: Path,
    settings: ReadOptions,
    chosen: Mapping[str, str] | None,
    subjects: Sequence[str],
    sessions: Sequence[str],
    task: str | None,
) -> tuple[Corpus, list[tuple[Place, list[str]]]]:
    """The corpus, and each recording's place with the classes of its cues."""
    found = survey(root, settings, chosen or {}, subjects, sessions, task)
    notes = found.notes
    entries, wanted = assign_classes(found.entries, chosen, settings, root, notes)
    entries = _of_subjects(placed(entries, settings, root), subjects)
    if sessions:
        present = chosen_sessions([entry.place.session for entry in entries], sessions)
        entries = [entry for entry in entries if entry.place.session in present]
    used = [entry for entry in entries if entry.cues(wanted)]
    if not used:
        raise InputError("The chosen subjects and sessions have none of the events that --classes names.")
    paths = {entry.file.path for entry in used}
    if unused := dict.fromkeys(relative_name(e.file.path, root) for e in entries if e.file.path not in paths):
        notes.append(f"Skipped, as they have none of the chosen events: {listing(unused)}.")
    opened = {file: is_signal for entry in used for file, is_signal in entry.contents.files.items()}
    checksums = {relative_name(file, root): sha256_of(file) for file in opened}
    sidecars = frozenset(relative_name(file, root) for file, is_signal in opened.items() if not is_signal)

    copies = processed_copies(used, wanted, found.signal_of)
    used = [entry for entry in used if entry not in copies]
    window = _default_window(used, wanted, notes)
    unread = sidecars | {relative_name(entry.file.path, root) for entry in copies}
    notes += _folder_notes(used, {name: value for name, value in checksums.items() if name not in unread})

    def read() -> Iterator[Recording]:
        latest, signal = None, np.empty(0)
        for entry in used:
            recording = entry.contents.recording
            if entry.file.path != latest:  # the parts of one file often follow each other
                latest, signal = entry.file.path, found.signal_of(entry)
            title = relative_name(entry.file.path, root) if entry.pooled else ""
            recording = replace(recording, signal=_excerpt(signal, entry.spans), title=title)
            recording = with_marks(recording, entry.contents.marks)
            yield replace(with_classes(recording, wanted), **entry.place._asdict())

    names = tuple(dict.fromkeys(wanted.values()))
    protocol = _default_protocol(used, wanted)
    corpus = Corpus(
        "recordings",
        read,
        names,
        window,
        protocol,
        checksums=checksums,
        notes=tuple(notes),
        sidecars=sidecars,
        caveats=(*(() if task else _mixed_task_warnings(used)), *_copy_warnings(copies, root)),
    )
    return corpus, [(entry.place, list(entry.cues(wanted).values())) for entry in used]


def _listed(names: Sequence[str | int] | str | int | None) -> list[str]:
    """One name stands for a list of it."""
    return [] if names is None else list(map(str, [names] if isinstance(names, str | int) else names))


def _of_subjects(entries: list[Entry], subjects: Sequence[str] | None) -> list[Entry]:
    if not subjects:
        return entries
    wanted = subjects_among([entry.place.subject for entry in entries], subjects)
    return [entry for entry in entries if entry.place.subject in wanted]


def _mixed_task_warnings(entries: list[Entry]) -> tuple[str, ...]:
    """Warns of several tasks. If each file is of one class, the tasks may be the classes, so it does not."""
    tasks = sorted({task_in(entry.file.parts) for entry in entries} - {""})
    if len(tasks) < 2 or entries[0].pooled:
        return ()
    return (
        f"The trials mix the tasks {listing(tasks)}, so the score belongs to none of them. Choose one, as in "
        f"--task={tasks[-1]}.",
    )


def _copy_warnings(copies: Mapping[Entry, Entry], root: Path) -> Iterator[str]:
    if pairs := [" repeats ".join(relative_name(x.file.path, root) for x in pair) for pair in copies.items()]:
        yield (
            f"Copies were left out, as testing on one would leak: {listing(pairs, 3)}. To train on the "
            "copies instead, put them in a folder of their own."
        )


def _excerpt(signal: np.ndarray, spans: Sequence[tuple[int, int]]) -> np.ndarray:
    """The spans end to end, with a gap between them."""
    gap = np.full((len(signal), 1), np.nan, np.float32)
    pieces = [piece for start, stop in spans for piece in (gap, signal[:, start:stop])][1:]
    return np.hstack(pieces) if len(pieces) > 1 else pieces[0]


def _default_protocol(entries: list[Entry], classes: Mapping[str, str]) -> str:
    """The strictest test that every subject's data allows."""
    for protocol, depth in (("sessions", 2), ("runs", 3)):
        groups: dict[tuple[str, ...], set[str]] = {}
        for entry in entries:
            groups.setdefault(entry.place[:depth], set()).update(entry.cues(classes).values())
        # Single trials that are numbered as runs or sessions cannot be held out as such.
        is_single = (entries[0].pooled or entries[0].contents.owners) and min(map(len, groups.values())) < 2
        if min(Counter(group[0] for group in groups).values()) > 1 and not is_single:
            return protocol
    return "kfold"


def _default_window(
    entries: list[Entry], classes: Mapping[str, str], notes: list[str]
) -> tuple[float, float]:
    """What the files' own epochs span, or else 4 s from the cue, or less if the trials are shorter."""
    if windows := [entry.contents.window for entry in entries if entry.contents.window]:
        return (max(start for start, _ in windows), min(end for _, end in windows))
    lengths = []
    for entry in entries:
        cues = list(entry.cues(classes))
        for cue, following in zip(cues, [*cues[1:], None], strict=True):
            ends = (cue.length, following.sample - cue.sample if following else 0)
            seconds = [end / entry.contents.recording.sfreq for end in ends]
            lengths += [min(known)] if (known := [end for end in seconds if end >= SHORTEST_TRIAL]) else []
    if not lengths or (typical := float(np.median(lengths))) >= USUAL_TRIAL:
        return (0.0, USUAL_TRIAL)
    end = math.floor(100 * usual_shortest(lengths) + 1e-6) / 100
    notes.append(f"The trials last about {typical:.3g} s, so the default --window is 0,{end:g}.")
    return (0.0, end)


def _folder_notes(entries: list[Entry], checksums: Mapping[str, str]) -> list[str]:
    if len(entries) == 1:
        return []
    places = [entry.place for entry in entries]
    subjects = listing(dict.fromkeys(place.subject for place in places))
    found = counted(len(places), "file" if entries[0].pooled else "run")
    notes = [f"Found {found} in {len({place[:2] for place in places})} session(s) of subject(s) {subjects}."]
    notes += folder_advice(entries)
    first_with: dict[str, str] = {}
    twins = ((title, first_with.setdefault(checksum, title)) for title, checksum in checksums.items())
    if copies := [f"{title} is a copy of {twin}" for title, twin in twins if twin != title]:
        notes.append(f"{listing(copies, 3)}: testing on one after training on the other misleads.")
    return notes
