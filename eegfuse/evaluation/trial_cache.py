"""Preprocessed trials on disk, so that a command run again starts training at once."""

import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import IO, Any

import numpy as np

from eegfuse import provenance
from eegfuse.data.recording import Corpus
from eegfuse.data.trials import Trials
from eegfuse.errors import InputError
from eegfuse.evaluation import caches
from eegfuse.files import atomic_path
from eegfuse.provenance import digest
from eegfuse.signal.buffers import Signals, empty_signals
from eegfuse.signal.epoching import cut_trials
from eegfuse.signal.preprocessing import Preprocessing

_PLACES = ("data_dir", "download_url")
_SIMULATED = "simulated-"


@dataclass(frozen=True, eq=False, kw_only=True)
class CutCorpus(Corpus):
    """A corpus that supplies its trials itself, such as an array that is already cut.

    Whoever calls `cut` may overwrite the signal that it gives, unless that is read-only.
    """

    cut: Callable[[Preprocessing], Trials]


@dataclass(frozen=True, eq=False, kw_only=True)
class ArrayCorpus(CutCorpus):
    """A user's array. `untouched` gives its own values, unit and type, as scikit-learn would."""

    untouched: Callable[[Preprocessing], Trials]


def data_identity(corpus: Corpus) -> dict[str, Any]:
    """What decides a corpus's content. Where its files lie does not."""
    options = {name: value for name, value in corpus.source.items() if name not in _PLACES}
    return {
        "name": corpus.name,
        "classes": corpus.classes,
        "options": options,
        "checksums": dict(corpus.checksums),
    }


def cached_trials(corpus: Corpus, preprocessing: Preprocessing, cache_dir: Path | None) -> Trials:
    """The trials, from the cache if this very code has cut them from these very files before."""
    if isinstance(corpus, CutCorpus):
        return corpus.cut(preprocessing)
    if cache_dir is None or not corpus.source:
        return cut_trials(corpus, preprocessing)
    key = [provenance.fingerprint(), data_identity(corpus), corpus.notes, asdict(preprocessing)]
    path = cache_dir / "trials" / f"{_SIMULATED * corpus.simulated}{digest(key)[:32]}.npz"
    with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):  # absent or damaged
        return _load(path)
    trials = cut_trials(corpus, preprocessing)
    if trials.signal.nbytes < caches.limit_bytes():
        with suppress(InputError, OSError):  # a full or read-only cache only costs time
            # Simulated trials are for trying things out, so only the latest are worth their room.
            for earlier in path.parent.glob(f"{_SIMULATED}{'?' * 32}.npz"):
                earlier.unlink()
            with atomic_path(path, is_cache=True) as partial_path:
                np.savez(partial_path, **vars(trials))
        caches.trim(cache_dir)
    return trials


def _load(path: Path) -> Trials:
    with np.load(path, allow_pickle=False) as stored:
        values = {field.name: stored[field.name] for field in fields(Trials) if field.name != "signal"}
        with stored.zip.open("signal.npy") as member:
            values["signal"] = _read_signal(member)
    with suppress(OSError):
        path.touch()
    values |= {name: tuple(values[name].tolist()) for name in ("channels", "classes", "notes")}
    values["sfreq"] = float(values["sfreq"])
    return Trials(**values)


def _read_signal(file: IO[bytes]) -> Signals:
    """Reads into an array that JAX can use without a copy, which `np.load` cannot do."""
    np.lib.format.read_magic(file)
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(file)
    if is_fortran or dtype != np.float32:
        raise ValueError("not the signal of trials")
    signal = empty_signals(shape)
    for trial in signal:
        trial[:] = np.frombuffer(file.read(trial.nbytes), np.float32).reshape(trial.shape)
    return signal
