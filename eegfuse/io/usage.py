"""Tracks which files a reader opened and which flags it obeyed.

The files are checksummed to identify the data. A flag that no reader obeyed is refused.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, fields
from pathlib import Path

from eegfuse.errors import InputError
from eegfuse.io.options import ReadOptions

_APPLIES_TO = {
    "label_column": "a column, signal, variable or event field that holds labels",
    "encoding": "text, EDF, BDF and BrainVision files",
    "decimal": "text files",
    "stream": "XDF files",
    "array": ".npz, .mat and HDF5 files",
    "axes": "tables and arrays",
    "onsets": "an events file with onsets",
    "cues": "labels that come without onsets, from another file or from the path",
    "folders": "the folders within a folder of recordings",
}


@dataclass
class Usage:
    files: dict[Path, bool] = field(default_factory=dict)  # and whether each holds signal
    flags: set[str] = field(default_factory=set)


_USAGE: ContextVar[Usage] = ContextVar("usage")


@contextmanager
def tracking_usage() -> Iterator[Usage]:
    token = _USAGE.set(Usage())
    try:
        yield _USAGE.get()
    finally:
        _USAGE.reset(token)


def track_file(path: Path, *, signal: bool = False) -> Path:
    """Readers pass each path through here before they, or a library, open it."""
    files = _USAGE.get(Usage()).files
    if path.is_file():
        known = next((other for other in files if other.samefile(path)), path.absolute())
        files[known] = signal or files.get(known, False)
    return path


def forget_file(path: Path) -> None:
    """For a file that was opened but changes nothing, and so is no part of the data."""
    _USAGE.get(Usage()).files.pop(path.absolute(), None)


def mark_obeyed(*flags: str) -> None:
    """Readers call this where a flag takes effect. Any other flag that was given is refused."""
    _USAGE.get(Usage()).flags.update(flags)


def refuse_ignored_flags(options: ReadOptions, obeyed: Collection[str], source: object) -> None:
    for flag in fields(options):
        if getattr(options, flag.name) and flag.name not in obeyed:
            scope = _APPLIES_TO.get(flag.name, "files")
            raise InputError(f"--{flag.name} has no effect on {source}: it applies to {scope}. Leave it out.")
