"""CSV files that are written as things happen, so that a crash loses nothing."""

import csv
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from eegfuse.errors import InputError
from eegfuse.files import guard_cell


class Journal:
    """A new file to add rows to. Each batch of rows reaches the operating system at once."""

    def __init__(self, path: Path, header: Sequence[str], comments: Sequence[str] = ()) -> None:
        self.path = path
        with self._reporting():
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("x", encoding="utf-8", newline="")
            self._file.writelines(f"# {comment}\r\n" for comment in comments)
        self._writer = csv.writer(self._file)
        self.add([header])

    def add(self, rows: Iterable[Sequence[Any]]) -> None:
        with self._reporting():
            self._writer.writerows(map(guard_cell, row) for row in rows)
            self._file.flush()

    def sync(self) -> None:
        """Makes what was added survive a power cut too."""
        with self._reporting():
            os.fsync(self._file.fileno())

    def close(self) -> None:
        with suppress(OSError):  # all is flushed, so this could only repeat an error that was reported
            self._file.close()

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"Cannot write {self.path}: {error.strerror or error}.") from error
