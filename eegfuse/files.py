"""Writing files so that a reader finds either the old content or all of the new."""

import codecs
import csv
import hashlib
import io
import json
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any

from eegfuse.errors import InputError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")

NEVER_FAILING = "eegfuse.never_failing"  # for `errors=`, where text is written


def _bytes_or_escapes(error: Any) -> tuple[str | bytes, int]:
    """A file's name gets its own bytes back. Any other letter that the encoding lacks is written as \\xe9."""
    try:
        return codecs.lookup_error("surrogateescape")(error)
    except UnicodeError:
        return codecs.backslashreplace_errors(error)


codecs.register_error(NEVER_FAILING, _bytes_or_escapes)


def default_cache_dir() -> Path:
    """Where downloads, built datasets and compiled programs go unless `--cache_dir` says otherwise."""
    if chosen := os.environ.get("EEGFUSE_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "eegfuse"


def sha256_of(file: Path | IO[bytes]) -> str:
    with file.open("rb") if isinstance(file, Path) else nullcontext(file) as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()  # type: ignore[call-overload]


@contextmanager
def atomic_path(path: Path, *, is_cache: bool = False) -> Iterator[Path]:
    """Yields a temporary path with the same suffix, which replaces `path` if the block succeeds.

    It waits for the disk, unless the file `is_cache`: its reader must then check it, and make it again.
    """
    partial = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        if not is_cache:
            with partial.open("rb+") as written:
                os.fsync(written.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        if partial.exists():
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", errors=NEVER_FAILING, newline="")


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=1, allow_nan=False) + "\n")


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}") from error


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Writes a table whose text no spreadsheet takes for a formula; `restore_cell` undoes the guard."""
    text = io.StringIO()
    writer = csv.writer(text)
    for row in (header, *rows):
        writer.writerow([guard_cell(cell) for cell in row])
    write_text(path, text.getvalue())


def guard_cell(cell: Any) -> Any:
    return "'" + cell if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def restore_cell(cell: str) -> str:
    return cell.removeprefix("'")
