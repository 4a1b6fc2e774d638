"""The run folder: claiming it for an experiment, and reading it afterwards."""

import csv
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np

from eegfuse.data.recording import Corpus
from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Data, Experiment
from eegfuse.evaluation.trial_cache import data_identity, digest
from eegfuse.files import atomic_path, read_json, restore_cell, write_json
from eegfuse.methods.registry import restore
from eegfuse.models.base import Variables
from eegfuse.runs import checkpoints
from eegfuse.signal.alignment import Whitener
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.training.lanes import Lane, LaneResult
from eegfuse.training.method import Method

FORMAT_VERSION = 1

_SETTINGS = "settings.json"
_LOCK = ".lock"


class LaneRecord(NamedTuple):
    folder: str
    fold: str
    seed: int
    train_subjects: list[str]
    test_subjects: list[str]


class Predictions(NamedTuple):
    """The rows of predictions.csv by column. Labels and predictions are class ids."""

    subjects: np.ndarray
    trials: np.ndarray
    seeds: np.ndarray
    labels: np.ndarray
    predictions: np.ndarray
    probabilities: np.ndarray


def lane_folder_name(lane: Lane) -> str:
    """Safe on every file system, whatever the subjects are called."""
    readable = re.sub("[^a-z0-9]+", "-", lane.fold.lower())[:40].strip("-")
    return f"{readable}-seed-{lane.seed}-{lane.identity[1]:08x}"


def identity_of(experiment: Experiment, corpus: Corpus, pretraining: Any = None) -> dict[str, Any]:
    """What must be equal for a command to resume a folder, as JSON would store it."""
    flags = {
        name: value for name, value in asdict(experiment).items() if name not in ("settings", "pretrain")
    }
    identity = {
        "experiment": flags,
        "method": asdict(experiment.method()),
        "data": data_identity(corpus),
        "pretraining": pretraining,
    }
    return json.loads(json.dumps(identity, default=str))


def default_workdir(experiment: Experiment, corpus: Corpus, pretraining: Any = None) -> Path:
    code = digest(identity_of(experiment, corpus, pretraining))[:6]
    return Path("runs") / f"{experiment.model}-{corpus.name}-{experiment.protocol}-{code}"


def check_usable(path: Path, identity: dict[str, Any]) -> None:
    """Refuses a folder that holds anything but this same experiment. Changes nothing."""
    try:  # one listing, as another process may be writing the settings now
        names = [item.name for item in path.iterdir()] if path.is_dir() else []
    except OSError as error:
        raise InputError(f"Cannot use {path}: {error.strerror}. Choose another --workdir.") from error
    if _SETTINGS in names:
        stored = Run(path).settings
        if changes := [
            change for part in identity for change in _changes(part, stored[part], identity[part])
        ]:
            raise InputError(
                f"{path} holds a run with other settings ({'; '.join(changes[:4])}). "
                "Repeat its command to resume it, or choose another --workdir."
            )
    elif path.is_file() or any(not name.startswith(".") for name in names):
        raise InputError(f"{path} exists and is not a run folder. Choose a new or empty --workdir.")


def _changes(name: str, old: Any, new: Any) -> list[str]:
    if old == new:
        return []
    if name == "checksums":
        files = [file for file in old | new if old.get(file) != new.get(file)]
        return [f"{len(files)} data files differ, {files[0]} among them"]
    if isinstance(old, dict) and isinstance(new, dict):
        # A setting that a later release has added is not a change.
        keys = old if name in ("experiment", "method") else old | new
        return [change for key in keys for change in _changes(key, old.get(key), new.get(key))]
    return [f"{name} was {str(old)[:60]}, now {str(new)[:60]}"]


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keeps other processes out of a folder. The system frees the lock when its holder dies."""
    lock = filelock.FileLock(path / _LOCK)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"Another process is using {path}. Wait for it, or choose another --workdir."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot use {path}: {error.strerror}. Choose another --workdir.") from error
    try:
        yield
    finally:
        lock.release()


def write_settings(
    path: Path,
    identity: dict[str, Any],
    experiment: Experiment,
    corpus: Corpus,
    data: Data,
    lanes: list[Lane],
) -> None:
    subjects = data.trials.subjects
    records = [
        LaneRecord(
            lane_folder_name(lane), lane.fold, lane.seed,
            *(list(dict.fromkeys(subjects[rows].tolist())) for rows in (lane.train, lane.test)),
        )._asdict()
        for lane in lanes
    ]  # fmt: skip
    settings = {
        "format_version": FORMAT_VERSION,
        **identity,
        "pretrain": experiment.pretrain,
        "source": json.loads(json.dumps(dict(corpus.source), default=str)),
        "simulated": corpus.simulated,
        "preprocessing": asdict(data.preprocessing),
        "layout": asdict(data.layout),
        "lanes": records,
    }
    write_json(path / _SETTINGS, settings)
    if data.whiteners:
        with atomic_path(path / "alignment.npz") as partial:
            np.savez(partial, owners=list(data.whiteners), matrices=list(data.whiteners.values()))


@dataclass(frozen=True)
class Run:
    """A run folder, opened for reading."""

    path: Path

    @property
    def exists(self) -> bool:
        return (self.path / _SETTINGS).is_file()

    @property
    def has_results(self) -> bool:
        return (self.path / "results.json").is_file()

    @cached_property
    def settings(self) -> dict[str, Any]:
        if not self.exists:
            raise InputError(f"{self.path} is not a run folder: it has no {_SETTINGS}.")
        return self._versioned(_SETTINGS)

    @cached_property
    def results(self) -> dict[str, Any]:
        if self.settings and not self.has_results:
            raise InputError(f"The run in {self.path} has not finished. Repeat its command to resume it.")
        return self._versioned("results.json")

    @property
    def experiment(self) -> Experiment:
        stored = {"settings": asdict(self.method), "pretrain": self.settings["pretrain"]}
        return Experiment.from_json(self.settings["experiment"] | stored)

    @property
    def method(self) -> Method:
        return restore(self.settings["experiment"]["model"], self.settings["method"])

    @property
    def preprocessing(self) -> Preprocessing:
        return Preprocessing.from_json(self.settings["preprocessing"])

    @property
    def layout(self) -> Layout:
        stored = self.settings["layout"]
        return Layout(
            tuple(stored["channels"]), stored["sfreq"], stored["n_samples"], tuple(stored["classes"])
        )

    @property
    def lanes(self) -> list[LaneRecord]:
        return [LaneRecord(**record) for record in self.settings["lanes"]]

    def variables(self, lane: LaneRecord) -> Variables:
        return checkpoints.load_variables(self.path / "checkpoints" / lane.folder)

    def outcome(self, lane: LaneRecord) -> LaneResult:
        """The lane's learning curves, times and failure, without its variables."""
        return checkpoints.load_outcome(self.path / "checkpoints" / lane.folder)

    def whiteners(self) -> dict[tuple[str, str], Whitener]:
        """By subject and session; empty unless the run was aligned."""
        if not self.experiment.align:
            return {}
        with np.load(self.path / "alignment.npz", allow_pickle=False) as stored:
            return dict(zip(map(tuple, stored["owners"].tolist()), stored["matrices"], strict=True))

    def predictions(self) -> Predictions:
        ids = {name: number for number, name in enumerate(self.results["classes"])}
        path = self.path / "predictions.csv"
        try:
            with path.open(encoding="utf-8-sig", newline="") as file:
                rows = [[restore_cell(cell) for cell in row] for row in csv.reader(file) if row][1:]
            subjects, trials, seeds, labels, predictions, *columns = zip(*rows, strict=True)
            return Predictions(
                np.array(subjects), np.array(trials, int), np.array(seeds, int),
                np.array([ids[name] for name in labels]), np.array([ids[name] for name in predictions]),
                np.array(columns, float).T,
            )  # fmt: skip
        except (OSError, ValueError, KeyError) as error:
            raise InputError(
                f"Cannot read {path}: {error}. Repeat the run's command to write it again."
            ) from error

    def _versioned(self, name: str) -> dict[str, Any]:
        stored = read_json(self.path / name)
        found = stored.get("format_version") if isinstance(stored, dict) else None
        if found != FORMAT_VERSION:
            raise InputError(
                f"{self.path / name} has format version {found}; this eegfuse reads {FORMAT_VERSION}. "
                "If a newer eegfuse wrote it, upgrade."
            )
        return stored
