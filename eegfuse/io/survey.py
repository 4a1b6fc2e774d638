"""Reading every file of a folder once: which are recordings, whose they are, and what is skipped."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from eegfuse.data.events import match_events
from eegfuse.data.notes import Topic, alike, is_about, listing
from eegfuse.errors import InputError
from eegfuse.io.classes import Entry
from eegfuse.io.discovery import GENERAL_SUFFIXES, FoundFile, find_files, order_files
from eegfuse.io.earlier import reads_as_earlier
from eegfuse.io.events_file import EventsFile
from eegfuse.io.formats.variables import ARRAY_SUFFIXES
from eegfuse.io.naming import (
    Place,
    chosen_sessions,
    class_in,
    plain_name,
    stated_folders,
    subject_name,
    task_in,
)
from eegfuse.io.options import ReadOptions
from eegfuse.io.owners import split_by_owner
from eegfuse.io.reading import TEXT_SUFFIXES, Contents, open_events_file, read_file
from eegfuse.io.text.parsing import NoRate, NotARecording
from eegfuse.io.usage import refuse_ignored_flags

_KEPT_BYTES = 2**28  # recordings stay in memory up to this total; the others are read again when needed
# People save their features, results and logs in these, often beside their recordings.
_ANY_CONTENT = (*ARRAY_SUFFIXES, *TEXT_SUFFIXES, *GENERAL_SUFFIXES)
_TRIAL_RATE = 250.0  # Hz; any will do to see the events of a file that states none
_FEWEST_SAMPLES_A_CUE = 8  # a table of features has a row for each


@dataclass(eq=False)
class Survey:
    """What a folder holds, before its classes are assigned."""

    options: ReadOptions
    classes: Mapping[str, str]  # empty if none are chosen yet
    is_tolerant: bool  # whether a file that cannot be read joins `unreadable`, or stops the reading
    entries: list[Entry] = field(default_factory=list)
    skipped: dict[Path, str] = field(default_factory=dict)  # with the reasons
    unreadable: dict[Path, InputError] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    events_file: EventsFile | None = None

    def signal_of(self, entry: Entry) -> np.ndarray:
        if (signal := entry.contents.recording.signal).size:
            return signal
        return self.read(entry.file, entry.contents.options).recording.signal

    def read(self, file: FoundFile, options: ReadOptions) -> Contents:
        return read_file(file.path, self.events_file or file.sidecar, options)

    def has_trials(self, file: FoundFile, contents: Contents | None) -> bool:
        """Whether its path or its events name a chosen class. While none is chosen, any event counts."""
        marks = contents.marks if contents else []
        names = {name for mark in marks for name in (mark.name, mark.alias) if name}
        chosen = {name for name in names if not self.classes or match_events(name, self.classes)}
        if contents and (n_cues := sum(mark.name in chosen or mark.alias in chosen for mark in marks)):
            return contents.n_samples >= _FEWEST_SAMPLES_A_CUE * n_cues
        return any(class_in(part, self.classes) for part in file.parts)


def survey(
    root: Path,
    options: ReadOptions,
    classes: Mapping[str, str],
    subjects: Sequence[str] = (),
    sessions: Sequence[str] = (),
    task: str | None = None,
    *,
    is_tolerant: bool = False,
) -> Survey:
    """Reads the file `root`, or the recordings under it. If `is_tolerant`, a bad one does not stop it."""
    found = Survey(options, classes, is_tolerant)
    files = _files_of_task(find_files(root, found.skipped, options.folders), task)
    all_purpose = [file for file in files if file.path.name.lower().endswith(GENERAL_SUFFIXES)]
    usual = [file for file in files if not file.path.name.lower().endswith(GENERAL_SUFFIXES)]
    doubtful: dict[Path, InputError] = {}
    for group in (usual, all_purpose):
        files, found.events_file = _split_off_events_file(group, options)
        to_read = _files_to_read(files, root, subjects, sessions, classes)
        doubtful |= _read_all(found, to_read, alone=len(to_read) == 1 and not (usual and all_purpose))
        if found.entries:
            break
    if group is usual:
        reason = "HDF5 and Parquet files are read from a folder only if it holds no other recordings."
        found.skipped |= {file.path: reason for file in all_purpose}
    _skip_working_files(found, doubtful)
    found.notes += [
        f"Skipped {listing(names, 3)}{' (reason of the first)' * (len(set(reasons)) > 1)}. {reasons[0]}"
        for names, reasons in alike((relative_name(path, root), why) for path, why in found.skipped.items())
    ]
    if not (found.entries or found.unreadable):
        raise InputError(
            f"There are no recordings in {root}. It should hold EDF, BDF, GDF, FIF, BrainVision, EEGLAB, "
            f"BCI2000, XDF, .npz, .mat, HDF5, Parquet or text files. {' '.join(found.notes[:3])}".strip()
        )
    _reread_at_own_rates(found)
    if reads_as_earlier():  # a skipped file took a run's number
        return found
    paths = [str(entry.file.path) for entry in found.entries]
    order = order_files([entry.file.place for entry in found.entries], paths, root)  # without the skipped
    found.entries = [replace(found.entries[index], place=place) for index, place in order]
    return found


def placed(entries: list[Entry], options: ReadOptions, root: Path) -> list[Entry]:
    """An entry for each run. Refuses a flag that has had no effect on any."""
    obeyed = {flag for entry in entries for flag in entry.contents.flags}
    if any(stated_folders(entry.file.parts, options.folders or ()) for entry in entries):
        obeyed.add("folders")
    refuse_ignored_flags(options, obeyed, root)
    return split_by_owner(entries, root)


def folder_advice(entries: Sequence[Entry]) -> list[str]:
    """Bare numbers are taken for subjects, which is only a guess."""
    guessed = {
        folder: None
        for entry in entries
        for folder in entry.file.parts[:-1]
        if re.fullmatch(r"[\d_.-]+", folder) and plain_name(folder) == entry.place.subject
    }
    if len(guessed) < 2 or entries[0].contents.options.folders:
        return []
    return [
        f"The folders {listing(guessed, 3)} were taken for subjects. If they are one person's, give "
        "--folders=sessions or --folders=runs."
    ]


def relative_name(path: Path, root: Path) -> str:
    path, root = path.absolute(), root.absolute()
    return path.relative_to(root).as_posix() if root in path.parents else path.name


def subjects_among(present: Sequence[str], subjects: Sequence[str]) -> list[str]:
    wanted = [name if name in present else subject_name(name) for name in map(str, subjects)]
    if missing := [name for name in wanted if name not in present]:
        choices = listing(dict.fromkeys(present), 40)
        raise InputError(f"There is no subject {listing(missing)}; --subjects can name {choices}.")
    return wanted


def _files_of_task(files: list[FoundFile], task: str | None) -> list[FoundFile]:
    if task is None:
        return files
    present = {name.casefold(): name for file in files if (name := task_in(file.parts))}
    wanted = [plain_name(name.strip().removeprefix("task-")).casefold() for name in task.split(",")]
    if not present:
        raise InputError("This data does not take --task: no file has task-NAME in its name, as in BIDS.")
    if missing := [name for name in wanted if name not in present]:
        raise InputError(f"There is no task {listing(missing)}; --task can name {listing(present.values())}.")
    return [file for file in files if task_in(file.parts).casefold() in wanted]


def _split_off_events_file(
    files: list[FoundFile], options: ReadOptions
) -> tuple[list[FoundFile], EventsFile | None]:
    """The recordings without the file that --events_file names, and that file, opened."""
    if not options.events_file:
        return files, None
    path = Path(options.events_file).expanduser()
    files = [file for file in files if file.path.resolve() != path.resolve()]
    given = open_events_file(options) if len(files) < 2 or path.exists() else None
    if len(files) > 1 and not (given and given.names_recordings):
        raise InputError(
            "--events_file fits one recording, unless it has a column `file` or `subject`. In a folder, put "
            "NAME_events.csv or NAME_labels.csv beside each."
        )
    return files, given


def _files_to_read(
    files: list[FoundFile],
    root: Path,
    subjects: Sequence[str] | None,
    sessions: Sequence[str] | None,
    classes: Mapping[str, str],
) -> list[tuple[FoundFile, Place]]:
    """The files in order. Other subjects and sessions are left out here if the paths tell whose they are."""
    order = order_files([file.place for file in files], [str(file.path) for file in files], root)
    ordered = [(files[index], place) for index, place in order]
    if any(class_in(folder, classes) for folder in {folder for file in files for folder in file.parts[:-1]}):
        return ordered
    if subjects and len(set(present := [place.subject for _, place in ordered])) > 1:
        wanted = subjects_among(present, subjects)
        ordered = [(file, place) for file, place in ordered if place.subject in wanted]
    if sessions and len(set(present := [place.session for _, place in ordered])) > 1:
        wanted = chosen_sessions(present, sessions)
        ordered = [(file, place) for file, place in ordered if place.session in wanted]
    return ordered


def _read_all(found: Survey, files: list[tuple[FoundFile, Place]], *, alone: bool) -> dict[Path, InputError]:
    """Adds the files to `found`. Returns those that cannot be read, but may be no recordings at all."""
    doubtful, bytes_left = {}, _KEPT_BYTES
    has_eeg_formats = not all(_may_hold_anything(file.path) for file, _ in files)
    for file, place in files:
        try:
            contents = found.read(file, found.options)
        except InputError as error:
            if alone and not found.is_tolerant:
                raise
            if isinstance(error, NotARecording):
                found.skipped[file.path] = str(error)
            elif _may_be_working_file(found, file, error, has_eeg_formats=has_eeg_formats):
                doubtful[file.path] = error
            else:
                _fail(found, file.path, error)
            continue
        bytes_left -= contents.recording.signal.nbytes
        found.entries.append(_entry(file, place, contents, keeps_signal=bytes_left >= 0))
    return doubtful


def _entry(file: FoundFile, place: Place, contents: Contents, *, keeps_signal: bool) -> Entry:
    spans = [(0, contents.recording.signal.shape[1])]
    if not keeps_signal:
        contents = replace(contents, recording=replace(contents.recording, signal=np.empty((0, 0))))
    return Entry(file, place, contents, spans)


def _fail(found: Survey, path: Path, error: InputError) -> None:
    if not found.is_tolerant:
        raise error
    found.unreadable[path] = error


def _may_hold_anything(path: Path) -> bool:
    return path.name.lower().endswith(_ANY_CONTENT)


def _may_be_working_file(found: Survey, file: FoundFile, error: InputError, *, has_eeg_formats: bool) -> bool:
    """It lacks a rate and the chosen events, or is an undamaged table among files of EEG formats."""
    if not _may_hold_anything(file.path):
        return False
    contents = None
    if isinstance(error, NoRate):
        with suppress(InputError):
            contents = found.read(file, replace(found.options, sfreq=_TRIAL_RATE))
    elif not has_eeg_formats or error.__cause__ or "truncated" in str(error):
        return False
    return not found.has_trials(file, contents)


def _skip_working_files(found: Survey, doubtful: Mapping[Path, InputError]) -> None:
    """Leaves out the tables of features and the like, once the recordings show their own formats.

    A recording without the chosen events stays, so that runs have the same numbers for any classes.
    """
    formats = {e.file.path.suffix.lower() for e in found.entries if found.has_trials(e.file, e.contents)}
    for path, error in doubtful.items():
        if formats and (isinstance(error, NoRate) or path.suffix.lower() not in formats):
            reason = "It states no sampling rate, and has none of the chosen events."
            found.skipped[path] = reason if isinstance(error, NoRate) else str(error)
        else:
            _fail(found, path, error)
    for entry in found.entries if formats and not reads_as_earlier() else ():
        path, contents = entry.file.path, entry.contents
        is_unlike = path.suffix.lower() not in formats or contents.n_samples < contents.recording.sfreq
        if _may_hold_anything(path) and is_unlike and not found.has_trials(entry.file, contents):
            found.skipped[path] = "It has none of the chosen events, and is unlike the recordings."
    found.entries = [entry for entry in found.entries if entry.file.path not in found.skipped]


def _reread_at_own_rates(found: Survey) -> None:
    """If only some files state another rate than --sfreq, the flag was meant for the others."""
    differing = [
        index
        for index, entry in enumerate(found.entries)
        if any(is_about(note, Topic.RATE_OVERRIDDEN) for note in entry.contents.notes)
    ]
    if len(differing) in (0, len(found.entries)):
        return
    found.notes.append(
        f"--sfreq was used for the files that state no other rate; {len(differing)} keep their own."
    )
    for index in differing:
        entry = found.entries[index]
        contents = found.read(entry.file, replace(found.options, sfreq=None))
        keeps_signal = bool(entry.contents.recording.signal.size)
        found.entries[index] = _entry(entry.file, entry.place, contents, keeps_signal=keeps_signal)
