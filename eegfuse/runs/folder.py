"""The run folder: its name, its lock, and reading it."""

import csv
import json
import re
import sys
import warnings
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegfuse import locks
from eegfuse.data.recording import Corpus
from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.evaluation.protocols import GIVEN, GivenFolds
from eegfuse.evaluation.trial_cache import data_identity
from eegfuse.files import read_json, restore_cell
from eegfuse.methods.ensemble import restored_fusion
from eegfuse.methods.fused import Fusion, Member
from eegfuse.methods.own import OWN, resolve
from eegfuse.methods.registry import restore, with_settings
from eegfuse.methods.stored_network import StoredNetwork
from eegfuse.models.base import Variables
from eegfuse.provenance import digest, fingerprint, versions
from eegfuse.runs import checkpoints
from eegfuse.signal.covariance import Whitener
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.training import digests, python_code
from eegfuse.training.lanes import Lane, LaneResult
from eegfuse.training.method import Method

FORMAT_VERSION = 1

SETTINGS, RESULTS, PREDICTIONS = "settings.json", "results.json", "predictions.csv"
FOLDS, NETWORK, MEMBERS = "folds.json", "network.stablehlo", "members"

_LOCK = ".lock"
_OTHER_NETWORK = (
    "another network than this one, or with another loss, optimiser, augmentation or constant array"
)
_OTHER_ESTIMATOR = "another estimator than this one, or its code read another value or constant array"
_NOT_FLAGS = ("settings", "kept", "pretrain", "branches_from", "given_folds")  # recorded otherwise
# Added since release 0.1.
_LATER_FLAGS = ("test_sessions", "only_folds", "train_trials", "inner_folds", "left_out")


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
    folds: np.ndarray  # their names; empty text in a run of release 0.1 or 0.2


def lane_folder_name(lane: Lane) -> str:
    """Safe on every file system, whatever the subjects are called."""
    readable = re.sub("[^a-z0-9]+", "-", lane.fold.lower())[:40].strip("-")
    return f"{readable}-seed-{lane.seed}-{lane.identity[1]:08x}"


def as_json(value: Any) -> Any:
    """As JSON would store it. A class or a function, such as one's own module, stands as its name."""

    def text(other: Any) -> str:
        return getattr(other, "__qualname__", type(other).__name__) if callable(other) else str(other)

    return json.loads(json.dumps(value, default=text))


def identity_of(experiment: Experiment, corpus: Corpus, pretraining: Any = None) -> dict[str, Any]:
    """What must be equal for a command to resume a folder, as JSON would store it."""
    flags = {name: value for name, value in vars(experiment).items() if name not in _NOT_FLAGS}
    return as_json(
        {
            "experiment": flags | {"model": experiment.name},
            "method": experiment.method().settings(),
            "data": data_identity(corpus),
            "pretraining": pretraining,
        }
    )


def naming_identity(experiment: Experiment, corpus: Corpus, pretraining: Any = None) -> dict[str, Any]:
    """The identity without the later flags and settings that do nothing, so that folders keep their names."""
    identity = identity_of(experiment, corpus, pretraining)
    idle = {"experiment": dict.fromkeys(_LATER_FLAGS), "method": as_json(experiment.method().completed({}))}
    return identity | {
        part: {key: value for key, value in identity[part].items() if (key, value) not in values.items()}
        for part, values in idle.items()
    }


def default_workdir(experiment: Experiment, corpus: Corpus, pretraining: Any = None) -> Path:
    code = digest(naming_identity(experiment, corpus, pretraining))[:6]
    return Path("runs") / file_name(f"{experiment.name}-{corpus.name}-{experiment.protocol}-{code}")


def own_code(method: Method, layout: Layout, trial_shape: tuple[int, ...]) -> dict[str, str]:
    """What a run records of a user's method: its programs, and its Python that runs on the host."""
    on_host = python_code.digests_of_methods(type(method), ("transform", "calibrate", "fitted"))
    return on_host | method.computes(layout, trial_shape)


def file_name(text: str) -> str:
    """`text` in characters and at a length that every file system takes."""
    name = re.sub(r"[^\w.=,+-]+", "-", text)
    name = name.encode(sys.getfilesystemencoding(), "replace").decode(sys.getfilesystemencoding())
    name = name.replace("?", "_")  # the letters that an ASCII locale lacks
    return name if len(name) <= 100 else f"{name[:90]}-{digest(name)[:8]}"


def locked(path: Path) -> AbstractContextManager[None]:
    """Makes a folder, and keeps other processes out of it."""
    return locks.holding(path / _LOCK, path, "--workdir", wait=False)


@dataclass(frozen=True)
class Run:
    """A run folder, opened for reading. `model` is the source of a run's own model, as `resolve` takes it."""

    path: Path
    model: Any = None

    @property
    def exists(self) -> bool:
        return (self.path / SETTINGS).is_file()

    @property
    def has_results(self) -> bool:
        return (self.path / RESULTS).is_file()

    @property
    def is_complete(self) -> bool:
        return self.has_results and (self.path / PREDICTIONS).is_file()

    @property
    def made_by(self) -> list[dict[str, Any]]:
        """The `code`, `versions` and `backend` of each sitting that has trained lanes."""
        if "made_by" in self.settings:
            return self.settings["made_by"]
        known = self.results if self.has_results else {"versions": {"eegfuse": "0.1.0"}, "backend": None}
        return [{"code": None, "versions": known["versions"], "backend": known["backend"]}]

    @property
    def made_by_other_code(self) -> bool:
        return any(each["code"] != fingerprint() for each in self.made_by)

    @cached_property
    def settings(self) -> dict[str, Any]:
        if not self.exists:
            raise InputError(f"{self.path} is not a run folder: it has no {SETTINGS}.")
        return read_versioned(self.path / SETTINGS)

    @cached_property
    def results(self) -> dict[str, Any]:
        if self.settings and not self.has_results:
            raise InputError(f"The run in {self.path} has not finished. Repeat its command to resume it.")
        return read_versioned(self.path / RESULTS)

    @property
    def experiment(self) -> Experiment:
        method, stored = self.method, self.settings["experiment"] | {"pretrain": self.settings["pretrain"]}
        stored |= {"model": method} if self.is_own or self.members else {"settings": method.settings()}
        if stored["protocol"] == GIVEN:
            pairs = ((each["train"] + each["selection"], each["test"]) for each in self.folds.values())
            stored["given_folds"] = GivenFolds(pairs)
        return Experiment.from_json(stored)

    @cached_property
    def method(self) -> Method:
        """One's own comes from `model`, or else from the stored program. No stored name is imported."""
        name, stored = self.settings["experiment"]["model"], self.settings["method"]
        if not self.is_own and self.model not in (None, name):
            raise InputError(f"{self.path} holds {name}, which needs no source: leave --model out.")
        if self.members:
            members = tuple(
                Member(key, None if run.is_own else run.settings["experiment"]["model"], run.method)
                for key, run in self.members.items()
            )
            return restored_fusion(members, stored, name.removeprefix(OWN))
        if not self.is_own:
            return restore(name, stored)
        if self.model is None:
            program = (self.path / NETWORK).read_bytes() if (self.path / NETWORK).is_file() else None
            return StoredNetwork.of(name.removeprefix(OWN), program, stored)
        if isinstance(given := resolve(self.model), str):
            raise InputError(f"{self.path} holds your own model {name.removeprefix(OWN)}, not {given}.")
        then = given.as_stored(stored)
        types, now = given.setting_types(), given.settings()
        settable = {key: x for key, x in then.items() if key in types and not callable(now.get(key))}
        method = with_settings(given, settable, name)
        self.require_same_model(method, self.layout)
        return method

    @cached_property
    def members(self) -> dict[str, "Run"]:
        """By name, the runs of a fusion's members. Any other run has none."""
        names = self.settings.get("members") or []
        if not all(re.fullmatch(r"\w+", name) for name in names):  # they name folders
            raise InputError(f"{self.path / SETTINGS} is damaged: its members are {names}.")
        if not (names and self.is_own and self.model is not None):
            return {name: Run(self.path / MEMBERS / name) for name in names}
        given = resolve(self.model)
        if not isinstance(given, Fusion) or [member.name for member in given.members] != names:
            raise InputError(f"{self.path} holds the fusion {'+'.join(names)}. Name all of it as its model.")
        return {
            name: Run(self.path / MEMBERS / name, None if model else x) for name, model, x in given.members
        }

    def require_same_model(self, method: Method, layout: Layout) -> None:
        """Refuses a model of one's own that is not the one trained here, and warns if it cannot tell."""
        shape, last = method.input_shape(layout), self.made_by[-1]
        if then := self.settings.get("computes"):
            now = own_code(method, layout, shape)
            differs, doubt = digests.compared(then, now, same_libraries=last["code"] == fingerprint())
        elif self.settings.get("network") and all(
            last["versions"][x] == versions()[x] for x in ("jax", "flax")
        ):
            differs = self.settings["network"] != digests.as_in_release_0_2(method.model(layout), shape)
            doubt = "release 0.2 recorded only its network"
        else:
            differs, doubt = False, "" if method.is_built_in else "the run has no record of it to compare"
        if differs:
            other = _OTHER_ESTIMATOR if method.on_host else _OTHER_NETWORK
            raise InputError(
                f"{self.path} was trained with {other}. Use it as it was, or choose another --workdir."
            )
        if doubt:
            warnings.warn(
                f"Cannot tell whether your code has changed since it trained {self.path}: {doubt}. "
                "If it has, choose another --workdir.",
                RuntimeWarning,
                stacklevel=1,  # so that Python shows it once, however often a folder is checked
            )

    @property
    def is_own(self) -> bool:
        return self.settings["experiment"]["model"].startswith(OWN)

    @property
    def folds(self) -> dict[str, dict[str, list[int]]]:
        """By name, the positions of each fold's `train`, `selection` and `test` trials."""
        return read_versioned(self.path / FOLDS)["folds"]

    @property
    def preprocessing(self) -> Preprocessing:
        return Preprocessing.from_json(self.settings["preprocessing"])

    @property
    def layout(self) -> Layout:
        return Layout.from_json(self.settings["layout"])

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
        path = self.path / PREDICTIONS
        try:
            with path.open(encoding="utf-8-sig", newline="") as file:
                rows = [[restore_cell(cell) for cell in row] for row in csv.reader(file) if row][1:]
            subjects, trials, seeds, labels, predictions, *columns = zip(*rows, strict=True)
            folds = columns.pop() if len(columns) > len(ids) else [""] * len(rows)
            return Predictions(
                np.array(subjects), np.array(trials, int), np.array(seeds, int),
                np.array([ids[name] for name in labels]), np.array([ids[name] for name in predictions]),
                np.array(columns, float).T, np.array(folds),
            )  # fmt: skip
        except (OSError, ValueError, KeyError) as error:
            raise InputError(
                f"Cannot read {path}: {error}. Repeat the run's command to write it again."
            ) from error


def read_versioned(path: Path, version: int = FORMAT_VERSION) -> dict[str, Any]:
    stored = read_json(path)
    found = stored.get("format_version") if isinstance(stored, dict) else None
    if found != version:
        raise InputError(
            f"{path} has format version {found}; this eegfuse reads {version}. "
            "If a newer eegfuse wrote it, upgrade."
        )
    return stored
