"""One writer at a time for each file or folder in the cache."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from eegfuse import locks


@contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Waits for other processes to finish with `path`."""
    with locks.holding(path.with_name(f".{path.name}.lock"), path, "--cache_dir", wait=True):
        try:
            yield
        except OSError as error:
            raise locks.cannot_write(path, error, "--cache_dir") from error
