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
    if not run.settings["source"]:
        raise InputError(f"{run.path} was trained from Python, so it does not record how to load its data.")
    return same_data(run.settings["source"], run.settings["data"], _DATA_DIR.value, "data_dir")


def same_data(
    source: Mapping[str, Any], identity: Mapping[str, Any], moved_to: str | None, flag: str
) -> Corpus:
    """Loads `source`, and refuses it unless its files are those that `identity` recorded."""
    if moved_to is not None:
        source = {**source, "data_dir": _sources.absolute(moved_to), "download_url": None}
    elif "data_dir" in source and not Path(source["data_dir"]).exists():
        raise InputError(
            f"The run's data is no longer in {source['data_dir']}. Say where it is with --{flag}."
        )
    corpus = _sources.load(source)
    then, now = identity["checksums"], corpus.checksums
    changed = [name for name in then if then[name] not in now.values()]
    changed += [name for name, digest in corpus.signal_checksums.items() if digest not in then.values()]
    if changed:
        raise InputError(
            f"This is not the data that the run was trained on: {changed[0]} is missing, new or changed. "
            f"Point --{flag} at the original files."
        )
    return corpus
