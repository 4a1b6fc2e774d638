"""The command or the Python call that repeats a run, as text for its results and its report."""

import os
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from eegfuse.data.recording import Corpus

# They change no result. With its folder named, a command would only show what is stored there.
_OF_THIS_SITTING = (
    "workdir", "cache_dir", "coordinator", "num_processes", "process_id",
    "download_url",  # which may also hold a password
)  # fmt: skip
_FOR_EACH_TRIAL = ("subjects", "sessions", "runs")
_LONGEST_OBJECT = 400  # characters


def command_line(name: str, arguments: Sequence[str]) -> str:
    """`eegfuse NAME` with its arguments as they were typed."""
    words, remaining = ["eegfuse", name], iter(arguments)
    for word in remaining:
        flag, has_value, _ = word.lstrip("-").partition("=")
        if not (word.startswith("-") and flag in _OF_THIS_SITTING):
            words.append(word)
        elif not has_value:
            next(remaining, None)
    return shlex.join(words)


def python_call(function: str, data: Any, labels: Any, keywords: Mapping[str, Any]) -> str:
    """`eegfuse.FUNCTION(...)`. What cannot be spelt out, such as an array, stands as a variable."""
    unspelt = "recordings" if isinstance(data, Corpus) else "epochs" if hasattr(data, "events") else "X"
    spelt = _spelt(data) if isinstance(data, Corpus | str | os.PathLike) else None
    parts = [spelt or unspelt, *["y"] * (labels is not None)]
    for name, value in keywords.items():
        if name not in _OF_THIS_SITTING and value is not None:
            parts.append(f"{name}={(name not in _FOR_EACH_TRIAL and _spelt(value)) or name}")
    return f"eegfuse.{function}({', '.join(parts)})"


def _spelt(value: Any) -> str | None:
    """Python that gives the value again, or None."""
    if isinstance(value, np.ndarray | np.generic):
        return _spelt(value.tolist()) if value.size <= _LONGEST_OBJECT else None
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if value is None or isinstance(value, str | int | float | range):
        return repr(value)
    if isinstance(value, list | tuple):
        items = [_spelt(item) for item in value]
        if not all(items):
            return None
        text = ", ".join(map(str, items))
        return f"[{text}]" if isinstance(value, list) else f"({text}{',' * (len(items) == 1)})"
    if isinstance(value, Mapping):
        pairs = [(_spelt(key), _spelt(item)) for key, item in value.items()]
        return f"{{{', '.join(f'{key}: {item}' for key, item in pairs)}}}" if all(map(all, pairs)) else None
    if isinstance(value, Corpus):
        source = {name: x for name, x in value.source.items() if name not in ("name", *_OF_THIS_SITTING)}
        keywords = "".join(f", {name}={_spelt(x) or name}" for name, x in source.items())
        return f"eegfuse_datasets.load({value.source['name']!r}{keywords})" if value.source else None
    if hasattr(value, "get_params") or hasattr(value, "get_n_splits"):  # scikit-learn prints its own code
        text = " ".join(repr(value).split())
        return text if len(text) <= _LONGEST_OBJECT and "<" not in text and "..." not in text else None
    return None
