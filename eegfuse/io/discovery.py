"""Finding the recordings in a folder, and putting them in order."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from eegfuse.data.events import natural_order
from eegfuse.io.formats.bci2000 import is_bci2000
from eegfuse.io.formats.variables import ARRAY_SUFFIXES, HDF5_SUFFIXES
from eegfuse.io.naming import Place, parts_of, place_of, subject_in, subject_of_file
from eegfuse.io.reading import MNE_SUFFIXES, TEXT_SUFFIXES, errors_naming, main_file
from eegfuse.io.sidecars import is_events_file, sidecars_in
from eegfuse.io.text.parquet import PARQUET_SUFFIXES

# Models, features and results are saved in these too.
GENERAL_SUFFIXES = (*HDF5_SUFFIXES, *PARQUET_SUFFIXES)
_USUAL_ARRAYS = (suffix for suffix in ARRAY_SUFFIXES if suffix not in GENERAL_SUFFIXES)
# The preferred format first.
_SUFFIXES = (*MNE_SUFFIXES, ".xdf", ".dat", *_USUAL_ARRAYS, *TEXT_SUFFIXES, *GENERAL_SUFFIXES)
_NOT_SEARCHED = {"derivatives", "sourcedata", "code", "stimuli", "phenotype", "__macosx"}
_NOT_A_RECORDING = re.compile(
    r"(readme|licen[cs]e|changes|requirements|participants|sha\d+sums).*"
    r"|.*[-_](channels|electrodes|scans|sessions|beh|physio|ica|ave|cov|fwd|inv|trans|proj)\.\w+"
)
_HELD_OUT = {"e", "test", "testing", "evaluation", "post"}


class FoundFile(NamedTuple):
    path: Path
    sidecar: Path | None  # its events or labels
    parts: Sequence[str]  # of its path, from the folder that was searched
    place: Place  # what the parts say about its subject, session and run


def find_files(root: Path, skipped: dict[Path, str], folders: Sequence[str] | None) -> list[FoundFile]:
    """The recordings at or under `root`. Adds each second copy to `skipped`. `folders` is that flag."""
    with errors_naming(root):
        if root.is_dir() and not root.name.lower().endswith(MNE_SUFFIXES):
            sidecars = dict(_walk(root))
            of_labels = {path.resolve() for path in sidecars.values() if path}  # some lie in other folders
            sidecars = {
                path: sidecar for path, sidecar in sidecars.items() if path.resolve() not in of_labels
            }
        else:
            path, root = main_file(root), root.parent
            sidecars = {path: sidecars_in(root, path).get(path.name)}
    paths = _one_format_each(list(sidecars), skipped) if len(sidecars) > 1 else list(sidecars)
    parts = [parts_of(path, root) for path in paths]
    named = zip(paths, parts, places_of(parts, folders), strict=True)
    return [FoundFile(path, sidecars[path], own, place) for path, own, place in named]


def places_of(paths: Sequence[Sequence[str]], kinds: Sequence[str] | None) -> list[Place]:
    """The place of each file, given the parts of all their paths."""
    named: dict[tuple[str, ...], set[str]] = {}
    for *folders, name in paths:
        named.setdefault(tuple(folders), set()).add(subject_of_file(name))
    return [
        place_of(parts, names_differ=len(named[tuple(parts[:-1])] - {""}) > 1, kinds=kinds) for parts in paths
    ]


def order_files(
    places: Sequence[Place], names: Sequence[str], root: Path, *, pooled: bool = False
) -> list[tuple[int, Place]]:
    """Each file's index and its completed place, by subject and then in recording order.

    `names` order the files within a run. A session keeps the run numbers in its paths if each file has its
    own. Otherwise its files are numbered as runs, or put into one run if they are `pooled` single trials.
    """
    only = subject_in([(root if root.is_dir() else root.parent).resolve().name]) or "1"
    places = [Place(subject or only, session or "1", run) for subject, session, run in places]

    def key(index: int) -> tuple[object, ...]:
        subject, session, run = places[index]
        later = map(natural_order, (session, run, names[index]))
        return natural_order(subject), session.lower() in _HELD_OUT, *later

    counts, numbers = Counter(places), Counter[tuple[str, ...]]()
    unclear = {place[:2] for place in places if not place.run or (counts[place] > 1 and not pooled)}
    ordered = []
    for index in sorted(range(len(places)), key=key):
        session = places[index][:2]
        numbers[session] += 1
        number = "1" if pooled else str(numbers[session])
        ordered.append((index, places[index]._replace(run=number) if session in unclear else places[index]))
    return ordered


def _walk(root: Path) -> Iterator[tuple[Path, Path | None]]:
    """Each recording, with its sidecar."""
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
        sidecars, names = sidecars_in(Path(folder)), set(files)
        for name in sorted(files + bundles):
            path, lower = Path(folder, name), name.lower()
            if not lower.endswith(_SUFFIXES) or name[0] in ".~" or _is_companion_file(path, names):
                continue
            if not lower.endswith(".dat") or is_bci2000(path):
                yield path, sidecars.get(name)


def _is_companion_file(path: Path, names: set[str]) -> bool:
    # MNE saves a large recording as NAME.fif, NAME-1.fif and so on, and reads them all from the first.
    first_part = re.sub(r"(raw|eeg|epo)-\d+\.fif$", r"\1.fif", re.sub(r"_split-\d+", "_split-01", path.name))
    if first_part != path.name and first_part in names:
        return True
    return is_events_file(path) or _NOT_A_RECORDING.fullmatch(path.name.lower()) is not None


def _one_format_each(paths: list[Path], skipped: dict[Path, str]) -> list[Path]:
    """Keeps one file of a recording that was exported twice. With both, a model could be tested on a copy."""
    gui_folders = {path.parent for path in paths if path.name.startswith("OpenBCI-RAW")}
    chosen: dict[tuple[Path, str], Path] = {}
    for path in sorted(
        paths, key=lambda path: [path.name.lower().endswith(s) for s in _SUFFIXES].index(True)
    ):
        if path.name.startswith("BrainFlow-RAW") and path.parent in gui_folders:
            skipped[path] = "It is the OpenBCI GUI's second copy of a recording."
        elif (kept := chosen.setdefault((path.parent, parts_of(path, path.parent)[0]), path)) != path:
            skipped[path] = f"It is another format of {kept.name}."
    return list(chosen.values())
