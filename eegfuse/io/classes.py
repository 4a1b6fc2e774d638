"""Which class each cue has: by the recordings' events, or else by their paths."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from eegfuse.data.events import match_events
from eegfuse.data.notes import Topic, is_about, listing
from eegfuse.errors import InputError
from eegfuse.io.discovery import FoundFile, order_files, places_of
from eegfuse.io.events_file import cues_among
from eegfuse.io.naming import Place, class_in, is_numbered
from eegfuse.io.options import ReadOptions
from eegfuse.io.reading import Contents, event_counts
from eegfuse.io.suggestion import classes_example
from eegfuse.io.unchecked import NO_LABELS, USUAL_TRIAL, Mark


@dataclass(frozen=True, eq=False)
class Entry:
    """A file, or the part of it that is one subject's session."""

    file: FoundFile
    place: Place
    contents: Contents  # without the signal, if memory is short
    spans: Sequence[tuple[int, int]]  # of the file's signal
    pooled: bool = False  # it is of one class, and shares its run with other files

    def cues(self, classes: Mapping[str, str]) -> dict[Mark, str]:
        """The chosen events, in order, with their classes."""
        marks = self.contents.marks
        matched = {name: match_events(name, classes) for name in {mark.name for mark in marks}}
        return {mark: classes[event] for mark in marks if (event := matched[mark.name]) is not None}


def assign_classes(
    entries: list[Entry],
    classes: Mapping[str, str] | None,
    options: ReadOptions,
    root: Path,
    notes: list[str],
) -> tuple[list[Entry], dict[str, str]]:
    """Finds the `classes` among the events, or else in the paths. Returns the entries and the classes.

    A folder that is named after a class no longer counts as a subject or a session.
    """
    wanted = dict(classes or {})
    entries = [_under_wanted_names(entry, wanted) for entry in entries]
    counts = event_counts(mark for entry in entries for mark in entry.contents.marks)
    missing = set(wanted) - {match_events(name, wanted) for name in counts}
    named = _classes_in_paths(
        entries, wanted if missing else {*wanted, *wanted.values()}, names=bool(missing)
    )
    if len(set(wanted.values())) > 1 and not missing:
        single = all(len(entry.cues(wanted)) <= 1 for entry in entries)
        own = [{*entry.cues(wanted).values()} for entry in entries]
        in_folders = all(has <= {wanted.get(name, name)} for has, (name, _) in zip(own, named, strict=True))
        if not in_folders:
            named = [("", list(entry.file.parts)) for entry in entries]
        # A table that labels a file for each trial leaves no runs to hold out.
        if in_folders or (single and options.events_file):
            entries = _placed_without_classes(entries, named, root, notes, pooled=single)
        return entries, wanted
    if len(set(wanted.values())) < 2 or set(wanted) - {name for name, _ in named}:
        raise _no_classes_error(entries, counts, wanted, missing, root)
    n_files = Counter(name for name, _ in named)
    notes.append(f"The classes come from the paths: {listing(f'{n} x {n_files[n]}' for n in wanted)} files.")
    labelled = [_with_class(entry, name, options) for entry, (name, _) in zip(entries, named, strict=True)]
    return _placed_without_classes(labelled, named, root, notes, pooled=True), wanted


def _under_wanted_names(entry: Entry, classes: Mapping[str, str]) -> Entry:
    """An event takes its other name, if only that one is chosen."""
    marks = entry.contents.marks
    names = {(mark.name, mark.alias) for mark in marks if mark.alias}
    if not (
        renamed := {
            pair for pair in names if match_events(pair[1], classes) and not match_events(pair[0], classes)
        }
    ):
        return entry
    marks = [mark._replace(name=mark.alias) if (mark.name, mark.alias) in renamed else mark for mark in marks]
    return replace(entry, contents=replace(entry.contents, marks=marks))


def _no_classes_error(
    entries: list[Entry], counts: dict[str, int], wanted: dict[str, str], missing: Collection[str], root: Path
) -> InputError:
    causes = (Topic.EVENTS_OUTSIDE, Topic.NO_LABELS, Topic.UNUSED_EVENTS_FILE)
    hint = next((note for entry in entries for note in entry.contents.notes if is_about(note, *causes)), "")
    events_are_outside = is_about(hint, Topic.EVENTS_OUTSIDE)
    if len(entries) > 1:
        hint += " If each file is of one class, give --classes the words for them in the files' paths."
    found = listing((f"{name} x {count}" for name, count in counts.items()), 40)
    if not counts:
        problem = f"There are no events in {root}, so there is nothing to decode."
        if not events_are_outside:
            problem += (
                " If its labels are in a column, give --label_column; if in another file, --events_file."
            )
    elif not wanted:
        problem = f"Choose the events to decode with --classes, as in {classes_example(counts)}. "
        problem += f"The events in {root} are: {found}."
    elif missing:
        problem = f"--classes names {listing(sorted(missing))}, but the events in {root} are: {found}."
    else:
        problem = f"--classes needs at least two classes. The events in {root} are: {found}."
    return InputError(f"{problem} {hint.strip()}".strip())


def _classes_in_paths(
    entries: list[Entry], classes: Collection[str], *, names: bool
) -> list[tuple[str, list[str]]]:
    """Each file's class ("" for none), and the parts of its path with that class removed.

    Folders are always searched for a class, and the files' own names only with `names`.
    """
    folders = {folder for entry in entries for folder in entry.file.parts[:-1]}
    in_folder = {folder: match for folder in folders if (match := class_in(folder, classes))}
    # Beside a folder `left`, `left_foot` is another class.
    exact = {name for name, rest in in_folder.values() if not rest}
    in_folder = {folder: (n, rest) for folder, (n, rest) in in_folder.items() if not rest or n not in exact}
    # The rest of a folder's name stays if it tells people apart, as in ann_left, ann_right and bo_left.
    rests = Counter(rest for _, rest in set(in_folder.values()))
    kept = {rest for rest, n in rests.items() if is_numbered(rest) or (n > 1 and len(rests) > 1)}
    named = []
    for entry in entries:
        *parts, stem = entry.file.parts
        found = [in_folder[part][0] for part in parts if part in in_folder]
        parts = [
            part if part not in in_folder else in_folder[part][1] * (in_folder[part][1] in kept)
            for part in parts
        ]
        if names and (match := class_in(stem, classes)):
            found, stem = [*found, match[0]], match[1]
        if names and len(set(found)) > 1:
            raise InputError(
                f"The path of {entry.file.path} names the classes {listing(found)}: keep one of them."
            )
        named.append((found[-1] if found else "", [*parts, stem]))
    return named


def _with_class(entry: Entry, name: str, options: ReadOptions) -> Entry:
    """Gives a class to a file's epochs, to the events that --cues names, or else to the whole of it."""
    contents = entry.contents
    whole, length = not (options.cues or contents.window), sum(stop - start for start, stop in entry.spans)
    cues = cues_among(contents.marks, options.cues) if options.cues else contents.marks
    if whole:
        cues = [Mark(0, name, length)]
    notes = tuple(note for note in contents.recording.notes if note != NO_LABELS)
    (start, stop), sfreq = contents.unbroken, contents.recording.sfreq
    # A file with room for one trial would lose it to a gap near either end.
    if whole and length / 2 <= stop - start < length < 2 * USUAL_TRIAL * sfreq:
        cues = [Mark(start, name, stop - start)]
        notes += (f"Its trial is its longest unbroken stretch, {start / sfreq:.2f} to {stop / sfreq:.2f} s.",)
    recording = replace(contents.recording, one_class=whole, notes=notes)
    marks = [cue._replace(name=name) for cue in cues if name]
    return replace(
        entry, contents=replace(contents, recording=recording, marks=marks, flags=contents.flags | {"cues"})
    )


def _placed_without_classes(
    entries: list[Entry], named: list[tuple[str, list[str]]], root: Path, notes: list[str], *, pooled: bool
) -> list[Entry]:
    """Places the files by their paths without the classes, and orders them by their clocks or names."""
    places = places_of([parts for _, parts in named], entries[0].contents.options.folders)
    names = [parts[-1] for _, parts in named]
    if all(entry.contents.started for entry in entries):
        names = [f"{entry.contents.started:.3f}" for entry in entries]
    elif len(set(zip(places, names, strict=True))) < len(names):
        names = [str(entry.file.path) for entry in entries]
        notes.append("Neither names nor clocks tell the order of recording, so the files go class by class.")
    order = order_files(places, names, root, pooled=pooled)
    files = [entry.file._replace(place=place) for entry, place in zip(entries, places, strict=True)]
    return [replace(entries[index], file=files[index], place=place, pooled=pooled) for index, place in order]
