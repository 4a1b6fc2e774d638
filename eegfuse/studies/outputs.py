"""Which files in a folder are a study's own. It overwrites no others, not even another study's."""

import os
from collections.abc import Sequence
from itertools import chain, count
from pathlib import Path
from typing import Any

from eegfuse.analysis.report.writing import STUDY
from eegfuse.files import write_json
from eegfuse.runs.folder import file_name, read_versioned

_FORMAT_VERSION = 1


def files_of(folder: Path) -> list[str]:
    """The names of the files that a study has written there."""
    return list(map(str, _record(folder).get("files", ())))


def record_files(folder: Path, names: Sequence[str], study_file: Path | None = None) -> None:
    """Without a `study_file`, the folder keeps the one that it has."""
    owner = _path_from(folder, study_file) if study_file else _record(folder).get("study_file")
    record = {"format_version": _FORMAT_VERSION, "study_file": owner, "files": list(dict.fromkeys(names))}
    write_json(folder / STUDY, record)


def folder_for(study_file: Path, workdir: Path) -> Path:
    """`workdir`, or a folder within it if it holds the tables of another study file."""
    name = f"tables-{file_name(study_file.stem)}"
    candidates = chain([workdir, workdir / name], (workdir / f"{name}-{number}" for number in count(2)))
    return next(folder for folder in candidates if _may_write(study_file, folder))


def _may_write(study_file: Path, folder: Path) -> bool:
    if not (recorded := _record(folder).get("study_file")):
        return True
    # As bytes, since this locale may not be the one that recorded the name.
    owner = (folder / os.fsdecode(str(recorded).encode("utf-8", "surrogateescape"))).resolve()
    has_moved = owner.name == study_file.resolve().name and not owner.exists()
    return has_moved or owner == study_file.resolve()


def _record(folder: Path) -> dict[str, Any]:
    return read_versioned(folder / STUDY, _FORMAT_VERSION) if (folder / STUDY).is_file() else {}


def _path_from(folder: Path, file: Path) -> str:
    """Relative, so that it holds in a copy of the whole project."""
    try:
        return Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return str(file.resolve())
