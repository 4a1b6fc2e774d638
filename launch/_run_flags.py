"""Flags that find a finished run's data again."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from absl import flags

from eegfuse.errors import InputError
from launch import _sources

if TYPE_CHECKING:
    from eegfuse.data.recording import Corpus
    from eegfuse.runs.folder import Run

_DATA_DIR = flags.DEFINE_string("data_dir", None, "Where the run's data is now, if it has moved.")


def finished_run(arguments: list[str], command: str) -> Run:
    from eegfuse.runs.folder import Run

    if len(arguments) != 1:
        raise InputError(f"Name one run folder: eegfuse {command} RUN")
    path = Path(arguments[0]).expanduser()
    if (path / "ranking.csv").exists():
        raise InputError(f"{path} is a sweep. Name one of the run folders in it.")
    run = Run(path)
    run.results  # noqa: B018  (refuses a folder that is not a finished run)
    return run


def corpus_of(run: Run) -> Corpus:
    from eegfuse_datasets import _for_runs

    return _for_runs.corpus_of(run, _sources.absolute(_DATA_DIR.value), _sources.load)


def same_data(
    source: Mapping[str, Any], identity: Mapping[str, Any], moved_to: str | None, flag: str
) -> Corpus:
    from eegfuse_datasets import _for_runs

    return _for_runs.same_data(source, identity, _sources.absolute(moved_to), flag, _sources.load)
