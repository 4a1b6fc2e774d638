"""The record of which files a reading used, from which the data's identity is made."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

# For each file, whether it holds signal.
_OPENED: ContextVar[dict[Path, bool]] = ContextVar("opened")


@contextmanager
def recording_opened_files() -> Iterator[dict[Path, bool]]:
    token = _OPENED.set({})
    try:
        yield _OPENED.get()
    finally:
        _OPENED.reset(token)


def opening(path: Path, *, signal: bool = False) -> Path:
    """Readers pass each path through here before they, or a library, open it."""
    files = _OPENED.get({})
    if path.is_file():
        known = next((other for other in files if other.samefile(path)), path.absolute())
        files[known] = signal or files.get(known, False)
    return path
