"""Preprocessed trials on disk, so that a command run again starts training at once."""

import hashlib
import json
import zipfile
from contextlib import suppress
from dataclasses import asdict, fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from eegfuse.data.recording import Corpus
from eegfuse.data.trials import Trials
from eegfuse.errors import InputError
from eegfuse.files import atomic_path
from eegfuse.signal.epoching import cut_trials
from eegfuse.signal.preprocessing import Preprocessing

_FORMAT_VERSION = 1
_LIMIT_BYTES = 8 * 2**30
_PLACES = ("data_dir", "download_url")


def data_identity(corpus: Corpus) -> dict[str, Any]:
    """What decides a corpus's content. Where its files lie does not."""
    options = {name: value for name, value in corpus.source.items() if name not in _PLACES}
    return {
        "name": corpus.name,
        "classes": corpus.classes,
        "options": options,
        "checksums": dict(corpus.checksums),
    }


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()


def cached_trials(corpus: Corpus, preprocessing: Preprocessing, cache_dir: Path | None) -> Trials:
    if cache_dir is None or not corpus.source:
        return cut_trials(corpus, preprocessing)
    key = [_FORMAT_VERSION, version("eegfuse"), data_identity(corpus), corpus.notes, asdict(preprocessing)]
    path = cache_dir / "trials" / f"{digest(key)[:32]}.npz"
    with suppress(
        OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile
    ):  # absent or damaged: cut again
        return _load(path)
    trials = cut_trials(corpus, preprocessing)
    with suppress(InputError, OSError):  # a full or read-only cache only costs time
        with atomic_path(path) as partial:
            np.savez(partial, **vars(trials))
        _forget_oldest(path.parent)
    return trials


def _load(path: Path) -> Trials:
    with np.load(path, allow_pickle=False) as stored:
        values: dict[str, Any] = {field.name: stored[field.name] for field in fields(Trials)}
    path.touch()
    values |= {name: tuple(values[name].tolist()) for name in ("channels", "classes", "notes")}
    values["sfreq"] = float(values["sfreq"])
    return Trials(**values)


def _forget_oldest(folder: Path) -> None:
    total = 0
    for path in sorted(folder.glob("*.npz"), key=lambda path: path.stat().st_mtime, reverse=True):
        total += path.stat().st_size
        if total > _LIMIT_BYTES:
            path.unlink()
