"""`study`: from a study file to its tables and figures."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from eegfuse.studies.findings import Findings

FilePath = str | PathLike[str]


def study(
    file: FilePath,
    workdir: FilePath | None = None,
    *,
    methods: Sequence[str] | str | None = None,
    data: Sequence[str] | str | None = None,
    data_root: FilePath | None = None,
    train: bool = True,
    cache_dir: FilePath | None = None,
    verbose: bool = False,
) -> Findings:
    """Runs a study file as `eegfuse study` does, and writes its tables, figures and report.

    The same call resumes, and trains only what is new in the file. A Python file that the study names as a
    model is run, so treat a stranger's study as you would their script.

    Args:
        file: the TOML file.
        workdir: the folder for all its runs and files; by default `runs/` and the file's name.
        methods: the names of the methods to run, if not all.
        data: the names of the data to run them on, if not all.
        data_root: where the file's relative paths to data start; by default in its own folder.
        train: with False, nothing is trained, and the tables show the cells that are finished.
        cache_dir: where downloads go, and where preprocessed trials are kept between calls.
        verbose: show notes and progress bars.

    Returns:
        The tables. A cell that has failed leaves a gap in them, and gives a warning.

    Raises:
        InputError: for a mistake in the file or its data, before anything is trained.

    Example:
        ```python
        found = eegfuse.study("thesis.toml", workdir="runs/thesis")
        print(found.table[["method", "data", "accuracy", "sd"]], found.curves)
        ```
    """
    # Imported late, so that the package's names can be used without the datasets.
    from eegfuse.runs.repeating import python_call
    from eegfuse.runs.workspace import Workspace
    from eegfuse.studies.file import read_study
    from eegfuse.studies.work import default_workdir, run
    from eegfuse.training.runtime import processes

    chosen = ([each] if isinstance(each, str) else each for each in (methods, data))
    read = read_study(Path(file).expanduser(), _path(data_root)).narrowed(*chosen)
    call = python_call("study", file, None, {"methods": methods, "data": data, "data_root": data_root})
    workspace = Workspace(cache_dir=_path(cache_dir), verbose=verbose, command=call)
    found = run(read, _path(workdir) or default_workdir(read), workspace, train=train)
    if processes.is_leader():
        found.write()
    for name, reason in found.failures.items():
        warnings.warn(f"{name} has failed: {reason}", RuntimeWarning, stacklevel=2)
    return found


def _path(value: FilePath | None) -> Path | None:
    return None if value is None else Path(value).expanduser()
