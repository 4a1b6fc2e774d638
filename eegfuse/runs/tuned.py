"""A finished sweep, opened as the run that it amounts to: each fold with its own refitted winner."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.models.base import Variables
from eegfuse.runs import ranking, results
from eegfuse.runs.folder import LaneRecord, Predictions, Run
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.training.lanes import LaneResult
from eegfuse.training.method import Method
from eegfuse.wording import counted

TUNED = "tuned"  # stands for a setting that the folds do not agree on


@dataclass(frozen=True)
class Joined(Run):
    """Runs that hold different folds of one protocol, as one. `path` is where analyses keep their files.

    Its experiment, method, preprocessing and layout are those of the first part.
    """

    parts: tuple[Run, ...] = ()

    @property
    def exists(self) -> bool:
        return True

    @property
    def has_results(self) -> bool:
        return True

    @property
    def is_complete(self) -> bool:
        return all(part.is_complete for part in self.parts)

    @cached_property
    def settings(self) -> dict[str, Any]:
        settings = dict(self.parts[0].settings)
        methods = [part.settings["method"] for part in self.parts]
        settings["method"] = {
            name: value if all(method.get(name, value) == value for method in methods) else TUNED
            for name, value in settings["method"].items()
        }
        flags = [part.settings["experiment"] for part in self.parts]
        marks = {"window": TUNED, "channels": [TUNED], "align": TUNED}
        searched = {name: marks[name] for name in marks if any(x[name] != flags[0][name] for x in flags)}
        settings["experiment"] = flags[0] | searched | {"only_folds": None}
        return settings | {"lanes": [lane for part in self.parts for lane in part.settings["lanes"]]}

    @cached_property
    def results(self) -> dict[str, Any]:
        stored = [part.results for part in self.parts]

        def gathered(key: str) -> list[Any]:
            return [item for scores in stored for item in scores.get(key, ())]

        subjects = dict.fromkeys(name for lane in self.lanes for name in lane.test_subjects)
        return {
            **stored[0],
            **results.summary(self.predictions(), subjects),
            "branches": {},
            "leaks": any(scores["leaks"] for scores in stored),
            "aligned": next((scores["aligned"] for scores in stored if scores["aligned"]), False),
            "caveats": [text for text in dict.fromkeys(gathered("caveats")) if text != results.SOME_FOLDS],
            **{key: gathered(key) for key in ("failed_lanes", "guessing_lanes")},
            "training_seconds": sum(scores["training_seconds"] for scores in stored),
        }

    @property
    def experiment(self) -> Experiment:
        return replace(self.parts[0].experiment, only_folds=None)

    @cached_property
    def method(self) -> Method:
        return self.parts[0].method

    @property
    def preprocessing(self) -> Preprocessing:
        return self.parts[0].preprocessing

    @property
    def layout(self) -> Layout:
        return self.parts[0].layout

    @property
    def folds(self) -> dict[str, dict[str, list[int]]]:
        return self.parts[0].folds

    def part_with(self, lane: LaneRecord) -> Run:
        return next(part for part in self.parts if lane in part.lanes)

    def variables(self, lane: LaneRecord) -> Variables:
        return self.part_with(lane).variables(lane)

    def outcome(self, lane: LaneRecord) -> LaneResult:
        return self.part_with(lane).outcome(lane)

    def predictions(self) -> Predictions:
        columns = zip(*(part.predictions() for part in self.parts), strict=True)
        return Predictions(*map(np.concatenate, columns))


@dataclass(frozen=True)
class Tuned(Joined):
    """A sweep's folder."""

    @cached_property
    def record(self) -> dict[str, Any]:
        return ranking.read(self.path) or {}

    @cached_property
    def results(self) -> dict[str, Any]:
        joined = Joined(self.path, parts=self.parts).results
        points = counted(len(self.record["points"]), "point")
        chosen = f"Tuned: each fold chose among {points} by its validation trials, and refitted the winner."
        return joined | {
            **{key: value for key, value in self.record.items() if key in joined},
            "leaks": joined["leaks"],  # earlier records have only the first winner's
            "model": "tuned " + " or ".join(sorted({point["model"] for point in self.record["points"]})),
            "caveats": [chosen, *self.record["caveats"]],
        }

    @property
    def lanes(self) -> list[LaneRecord]:
        """In the order of the folds, as a run has them."""
        folds = [winner["fold"] for winner in self.record["winners"]]
        return sorted(super().lanes, key=lambda lane: (lane.seed, folds.index(lane.fold)))


def opened(path: Path, model: Any = None) -> Run:
    """The run in a folder. A finished sweep stands for its winners. `model` is as for `Run`."""
    if not ranking.is_finished(path):
        if not Run(path).exists and any(path.glob("*/settings.json")):
            raise InputError(f"{path} is not a run or a finished sweep. Name the runs in it: {path / '*'}")
        return Run(path, model)
    if (record := ranking.read(path)) is None:
        raise InputError(
            f"{path} is a sweep of release 0.1, which refitted no winners. Repeat its command, or name one "
            "of the run folders in it."
        )
    names = dict.fromkeys(Path(winner["folder"]).name for winner in record["winners"])
    winners = [Run(path / "refit" / name) for name in names]
    # A winner whose every lane failed has no results. The record says so.
    sound = [run for run in winners if run.has_results or not run.exists] or winners
    needs_source = model is not None and any(run.is_own for run in sound)
    parts = (replace(run, model=model) if not needs_source or run.is_own else run for run in sound)
    return Tuned(path, model, tuple(parts))


def parts_of(run: Run) -> tuple[Run, ...]:
    return run.parts if isinstance(run, Joined) else (run,)
