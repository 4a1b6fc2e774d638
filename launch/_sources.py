"""Loading a dataset from arguments that a run folder can store."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import eegfuse_datasets
from eegfuse.data.recording import Corpus
from launch import _command


def absolute(path: str | None) -> str | None:
    return None if path is None else str(Path(path).expanduser().absolute())


def load(source: Mapping[str, Any]) -> Corpus:
    return eegfuse_datasets.load(**source, cache_dir=_command.cache_dir())
