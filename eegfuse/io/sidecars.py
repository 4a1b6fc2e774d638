"""Finding the files that accompany a recording: its events or labels, and BIDS's table of channels."""

import csv
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

from eegfuse.data.events import loose_spelling
from eegfuse.io.earlier import reads_as_earlier
from eegfuse.io.formats.variables import flattened, load_variables
from eegfuse.io.naming import subject_in
from eegfuse.io.text.parsing import read_text
from eegfuse.io.usage import track_file, tracking_usage

_EVENTS_FILE = re.compile(
    r"(?:(?P<stem>.*)[-_. ])?(?:events?|eve|markers?|intervalmarker|annotations|stimulations|triggers)"
    r"\.(?:csv|tsv|txt|fif)|(?P<mne_stem>.*)\.eve|(?:(?P<neuracle_stem>.*)[-_. ])?evt\.bdf",
    re.IGNORECASE,
)
_LABELS_SUFFIXES = (".npy", ".npz", ".mat", ".csv", ".tsv", ".txt")
_LABELS_WORD = re.compile(r"(?<![a-z])(y|(true_?|class_?)?labels?|targets?)(?![a-z])")
_SIGNAL_WORD = re.compile(r"(?<![a-z])(x|data|eeg|epochs|trials|signals?)(?![a-z])")
_HOLDS_NO_SIGNAL = (".json", ".md", ".py", ".vmrk", ".eeg", ".fdt")
_LABELS_FOLDER = re.compile(r"(true|class)?[-_ ]?labels([-_ ].*)?", re.IGNORECASE)
_LARGEST_LIST_BYTES = 2**16


def is_events_file(path: Path) -> bool:
    return _EVENTS_FILE.fullmatch(path.name) is not None


def sidecars_in(folder: Path, only: Path | None = None) -> dict[str, Path]:
    """The file of events or labels of each file in a folder that has one, by that file's name.

    It is NAME_events.tsv or the like, a bare events.csv beside a single recording, or a file named as the
    recording but for a word: y_train.npy for X_train.npy, NAME_labels.mat for NAME.edf. Failing
    those, it is a file of the recording's very name: one of labels alone, or one in a folder of labels.
    With `only`, such files are opened for that recording alone.
    """
    paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    events: dict[str, Path] = {}
    labels: dict[tuple[str, ...], Path] = {}
    others = []
    for path in paths:
        if found := _EVENTS_FILE.fullmatch(path.name):
            events.setdefault("".join(filter(None, found.groups())).lower(), path)
        elif path.suffix.lower() in _LABELS_SUFFIXES and _LABELS_WORD.search(_stem(path)):
            labels.setdefault(_words(_SIGNAL_WORD.sub("", _LABELS_WORD.sub("", _stem(path)))), path)
        others += [] if found else [path]
    n_alike, sidecars = Counter(path.suffix for path in others), {}
    namesakes = _namesakes(folder, [path for path in others if not only or _stem(path) == _stem(only)], paths)
    for path in others:
        stem = _stem(path)
        stems = [
            re.sub(r"[-_.](eeg|raw|data|signal|md)$", "", stem),
            stem,
            path.name.lower().split(".md.")[0],
        ]
        sidecar = next((events[s] for s in stems + [""] * (n_alike[path.suffix] == 1) if s in events), None)
        if not _LABELS_WORD.search(stem) and path.suffix.lower() not in _HOLDS_NO_SIGNAL:
            sidecar = sidecar or labels.get(_words(_SIGNAL_WORD.sub("", stem)))
            if not sidecar and (namesake := namesakes.get(stem)) != path:
                sidecar = namesake
        if sidecar:
            sidecars[path.name] = sidecar
    return sidecars


def _namesakes(folder: Path, paths: list[Path], everything: list[Path]) -> dict[str, Path]:
    """The files of labels that are named as a recording among `paths` is, by that name."""
    if reads_as_earlier():
        return {}
    recordings = Counter(_stem(path) for path in paths if path.suffix.lower() not in _HOLDS_NO_SIGNAL)
    found = {_stem(path): path for path in paths if recordings[_stem(path)] > 1 and _lists_labels(path)}
    of_labels = [path for path in everything if _LABELS_FOLDER.fullmatch(path.name)]
    # A folder next to this one may serve others too, so it counts only where names tell people apart.
    if any(subject_in([stem]) for stem in recordings) and not _LABELS_FOLDER.fullmatch(folder.name):
        of_labels += [folder.resolve().parent / name for name in ("true_labels", "labels")]
    for other in of_labels:
        with suppress(OSError):  # it is absent, or a file
            listed = (path for path in sorted(other.iterdir()) if path.suffix.lower() in _LABELS_SUFFIXES)
            found = {_stem(path): path for path in listed if _stem(path) in recordings} | found
    return found


def _lists_labels(path: Path) -> bool:
    """Whether it holds nothing but a label for each trial, and so is no second format of a recording."""
    with suppress(Exception), tracking_usage():  # whoever reads it for its signal will say what is wrong
        if path.suffix.lower() not in _LABELS_SUFFIXES or path.stat().st_size > _LARGEST_LIST_BYTES:
            return False
        if path.suffix.lower() in (".csv", ".tsv", ".txt"):
            lines = [line for line in path.read_bytes().splitlines() if re.search(rb"\w", line)]
            return 1 < len(set(lines)) <= min(32, len(lines) / 2) and max(map(len, lines)) < 40
        arrays = dict(flattened(load_variables(path, [])))
        is_named = path.suffix.lower() == ".npy" or any(_LABELS_WORD.search(name.lower()) for name in arrays)
        return is_named and all(array.ndim < 2 for array in arrays.values())
    return False


def _stem(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).stem


def _words(stem: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W_]+", stem))


def bids_channels(path: Path, column: str) -> dict[str, str]:
    """A column of the recording's `_channels.tsv`, such as `type` or `status`, by channel."""
    table = path.with_name(re.sub(r"_eeg\.\w+$", "_channels.tsv", path.name))
    return _by_channel(table, column) if table != path and table.is_file() else {}


def bids_bad_channels(path: Path) -> set[str]:
    """By its own table, or else by one for several recordings, as sub-1_channels.tsv is for sub-1_run-2."""
    *entities, kind = _stem(path).split("_")
    if kind != "eeg":
        return set()
    tables = [t for t in path.parent.glob("*_channels.tsv") if {*_stem(t).split("_")[:-1]} <= {*entities}]
    if not tables:
        return set()
    table = max(tables, key=lambda table: len(table.name))
    with tracking_usage():  # a table that changes nothing is no part of the data
        bads = {name for name, status in _by_channel(table, "status").items() if status == "bad"}
    if bads:
        track_file(table)
    return bads


def _by_channel(table: Path, column: str) -> dict[str, str]:
    """As a spreadsheet may have saved it again: with another separator, or with rows above the header."""
    lines = read_text(table, None, []).splitlines()
    for separator in "\t;,":
        rows = csv.reader(lines, delimiter=separator)
        header = next((row for row in rows if {"name", column} <= {*map(loose_spelling, row)}), None)
        if header:
            named = (dict(zip(map(loose_spelling, header), row, strict=False)) for row in rows)
            return {
                row["name"].strip(): loose_spelling(row[column])
                for row in named
                if row.get("name") and row.get(column)
            }
    return {}
