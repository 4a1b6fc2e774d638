"""Loading a dataset from arguments that a run folder can store."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import eegfuse_datasets
from eegfuse.data.recording import Corpus
from launch import _command


def absolute(path: str | None) -> str | None:
    return None if path is None else str(Path(path).expanduser().absolute())


def load(source: Mapping[str, Any]) -> Corpus:
    """The corpus for these arguments of `eegfuse_datasets.load`, which it remembers as its `source`."""
    given = {name: value for name, value in source.items() if value is not None}
    folder: dict[str, Any] = {"data_dir": Path(given["data_dir"])} if "data_dir" in given else {}
    return replace(eegfuse_datasets.load(**given | folder, cache_dir=_command.cache_dir()), source=given)
