"""Finding the recordings in a folder, and each one's subject, session and run in its path."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from eegfuse.data.events import natural_order
from eegfuse.io.reading import ARRAY_SUFFIXES, MNE_SUFFIXES, TEXT_SUFFIXES
from eegfuse.io.sidecars import is_events_file

_SUFFIXES = (*MNE_SUFFIXES, ".xdf", *ARRAY_SUFFIXES, *TEXT_SUFFIXES)  # the preferred format first
_NOT_SEARCHED = {"derivatives", "sourcedata", "code", "stimuli", "phenotype", "__macosx"}
_NOT_A_RECORDING = re.compile(
    r"(readme|licen[cs]e|changes|requirements|participants|sha\d+sums).*"
    r"|.*[-_](channels|electrodes|scans|sessions|beh|physio|ica|ave|cov|fwd|inv|trans|proj)\.\w+"
)
_PLAIN_FOLDERS = {"data", "dataset", "raw", "eeg", "recordings", "files", "csv", "edf"}
_START, _END = r"(?<![a-z])", r"(?![a-z0-9])"
_SUBJECT = (
    rf"{_START}sub-([a-z0-9]+)",
    rf"{_START}(?:subject|subj|sub|participant|patient|user)[-_ ]?(\d+)",
    r"(?:^|[-_ ])[sp](\d{1,4})(?![\d.])",
    r"^[ab](\d\d)(?:\d\d)?[te]$",  # the Graz competitions' A01T and B0101T
)
_SESSION = (
    rf"{_START}ses-([a-z0-9]+)",
    rf"{_START}(?:session|sess|ses|day)[-_ ]?(\d{{1,3}}){_END}",
    rf"{_START}(train|training|calibration|test|testing|evaluation)(?![a-z])",
    r"^[ab]\d\d(\d\d)?[te]$",
    r"^a\d\d([te])$",
)
_RUN = (rf"{_START}run[-_ ]?(\d+)", rf"(?<=[\d_-])r(\d+){_END}")
_HELD_OUT = {"e", "test", "testing", "evaluation", "post"}


class FoundFile(NamedTuple):
    path: Path
    subject: str
    session: str
    run: str


def plain_name(name: str) -> str:
    """Drops a number's leading zeros."""
    return str(int(name)) if name.isdecimal() else name


def subject_name(text: str) -> str:
    """What sub-01, S001 and 01 are all called."""
    return _search(_SUBJECT, [text]) or plain_name(text)


def find_sources(root: Path, notes: list[str]) -> list[FoundFile]:
    """The recordings at or under `root`, by subject and then in recording order."""
    is_folder = root.is_dir() and not root.name.lower().endswith(MNE_SUFFIXES)
    paths = _one_format_each(list(_walk(root)), notes) if is_folder else [root]
    sources = [_identify(path, root if is_folder else root.parent) for path in paths]
    sources.sort(
        key=lambda source: (
            natural_order(source.subject),
            source.session.lower() in _HELD_OUT,
            natural_order(source.session),
            natural_order(source.run),
            natural_order(str(source.path)),
        )
    )
    return _with_distinct_runs(sources)


def _walk(root: Path) -> Iterator[Path]:
    seen = set()
    for folder, subfolders, files in os.walk(root, followlinks=True):
        if (real := Path(folder).resolve()) in seen:  # a link back up
            subfolders.clear()
            continue
        seen.add(real)
        bundles = [name for name in subfolders if name.lower().endswith((".mff", ".mefd"))]
        subfolders[:] = sorted(
            name
            for name in subfolders
            if name[0] != "." and name.lower() not in _NOT_SEARCHED and name not in bundles
        )
        for name in sorted(files + bundles):
            path, lower = Path(folder, name), name.lower()
            if lower.endswith(_SUFFIXES) and name[0] not in ".~" and not _accompanies(path, files):
                yield path


def _accompanies(path: Path, names: list[str]) -> bool:
    # MNE saves a large recording as NAME.fif, NAME-1.fif and so on, and reads them all from the first.
    first_part = re.sub(r"(raw|eeg|epo)-\d+\.fif$", r"\1.fif", re.sub(r"_split-\d+", "_split-01", path.name))
    if first_part != path.name and first_part in names:
        return True
    return is_events_file(path) or _NOT_A_RECORDING.fullmatch(path.name.lower()) is not None


def _stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def _one_format_each(paths: list[Path], notes: list[str]) -> list[Path]:
    """A recording that was exported twice would be tested on what it was trained on."""
    gui_folders = {path.parent for path in paths if path.name.startswith("OpenBCI-RAW")}
    chosen: dict[tuple[Path, str], Path] = {}
    for path in sorted(
        paths, key=lambda path: [path.name.lower().endswith(s) for s in _SUFFIXES].index(True)
    ):
        if path.name.startswith("BrainFlow-RAW") and path.parent in gui_folders:
            notes.append(f"{path.name} was skipped: it is the OpenBCI GUI's second copy of a recording.")
        elif (kept := chosen.setdefault((path.parent, _stem(path)), path)) != path:
            notes.append(f"{path.name} was skipped as another format of {kept.name}.")
    return list(chosen.values())


def _search(patterns: tuple[str, ...], parts: list[str]) -> str | None:
    for pattern in patterns:
        for part in parts:
            if (found := re.search(pattern, part, re.IGNORECASE)) and found[1]:
                return plain_name(found[1])
    return None


def _identify(path: Path, root: Path) -> FoundFile:
    """Names such as sub-01 or run2 count wherever they are; otherwise folders are subjects, then sessions."""
    folders = [name for name in path.relative_to(root).parts[:-1] if name.lower() not in _PLAIN_FOLDERS]
    parts = [*folders, _stem(path)]
    unclaimed = [name for name in folders if not _search(_SUBJECT + _SESSION + _RUN, [name])]
    subject = _search(_SUBJECT[:2], parts) or _search(_SUBJECT[2:], folders)
    if subject:  # what lies above a subject's own folder or file groups subjects
        depth = next(index for index, part in enumerate(parts) if _search(_SUBJECT, [part]))
        unclaimed = [name for name in unclaimed if name in folders[depth:]]
    elif not (unclaimed and len(_subjects_in(path.parent)) < 2) and (
        subject := _search(_SUBJECT, parts[-1:])
    ):
        unclaimed = []
    elif unclaimed and not unclaimed[0].startswith("OpenBCISession"):
        subject = plain_name(unclaimed.pop(0))
    session = _search(_SESSION, parts) or (plain_name(unclaimed[0]) if unclaimed else "1")
    subject = subject or _search(_SUBJECT, [root.resolve().name]) or "1"
    return FoundFile(path, subject, session, _search(_RUN, parts[::-1]) or "")


def _subjects_in(folder: Path) -> set[str | None]:
    return {_search(_SUBJECT, [_stem(path)]) for path in folder.iterdir()} - {None}


def _with_distinct_runs(sources: list[FoundFile]) -> list[FoundFile]:
    """Numbers a session's files in order, unless their names number them all, and all differently."""
    counts = Counter(source[1:] for source in sources)
    unclear = {source[1:3] for source in sources if not source.run or counts[source[1:]] > 1}
    numbers: Counter[tuple[str, ...]] = Counter()
    named = []
    for source in sources:
        session = (source.subject, source.session)
        numbers[session] += 1
        named.append(source._replace(run=str(numbers[session])) if session in unclear else source)
    return named
