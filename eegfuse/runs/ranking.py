"""A sweep's record: sweep.json, ranking.csv and the printed tables."""

import csv
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.evaluation.protocols import SAW_TEST_SIGNAL
from eegfuse.files import restore_cell, write_csv, write_json
from eegfuse.runs import results
from eegfuse.runs.folder import Run, as_json, file_name, read_versioned

FORMAT_VERSION = 1

_RECORD, _RANKING = "sweep.json", "ranking.csv"

Point = TypeVar("Point")


def label(experiment: Experiment) -> str:
    return " ".join(
        [experiment.name, *(f"{key}={value}" for key, value in sorted(experiment.settings.items()))]
    )


def folder_name(experiment: Experiment) -> str:
    return file_name(label(experiment))


def dropped(reasons: Mapping[str, str | None]) -> list[dict[str, Any]]:
    """As the record lists them, from the reasons by label."""
    return [{"label": label, "reason": reason} for label, reason in reasons.items()]


def identity(path: Path, experiment: Experiment) -> dict[str, Any]:
    """How the record names a point. Its settings are the values that the method has, never their text."""
    values = experiment.method().settings() | experiment.data_settings()
    settings = {key: values.get(key, given) for key, given in sorted(experiment.settings.items())}
    return {
        "label": label(experiment),
        "model": experiment.name,
        "settings": as_json(settings),
        "folder": path.name,
    }


class Standing(NamedTuple):
    """What a point is ranked by, in one fold or over all of them."""

    failed: bool
    share: float = 0.0  # of its epochs that halving let it train
    validation_accuracy: float = 0.0
    validation_loss: float = 0.0


def best_first(points: Iterable[Point], standing_of: Callable[[Point], Standing]) -> list[Point]:
    """Failures come last. The others go by their share, then accuracy, then loss. Ties keep their order."""

    def key(point: Point) -> tuple[bool, float, float, float]:
        failed, share, accuracy, loss = standing_of(point)
        return failed, -share, -accuracy, loss

    return sorted(points, key=key)


def overall_standing(point: Mapping[str, Any]) -> Standing:
    """The standing of one of the record's points, over all folds."""
    return Standing(bool(point["failed_lanes"]), share_trained(point), point["validation_accuracy"] or 0)


def share_trained(point: Mapping[str, Any]) -> float:
    """The share of its epochs that a point was given, as a mean over folds."""
    return sum(scores[-1]["share"] for scores in point["folds"].values() if scores) / len(point["folds"])


def is_halved(record: Mapping[str, Any]) -> bool:
    return len(record["rounds"]) > 1


def write(workdir: Path, record: Mapping[str, Any]) -> None:
    rows = []
    for rank, point in enumerate(record["points"], 1):
        caveats = point["caveats"] or record["caveats"]
        if point["validation_accuracy"] is None:
            caveats = ["Every lane failed."]
        elif is_halved(record):
            caveats = [*caveats, _first_round(record)]
        scores = [point["validation_accuracy"], point["accuracy"], record["dataset"], record["protocol"]]
        rows.append([rank, point["label"], point["folder"], *scores, " ".join(caveats), point["folds_won"]])
    header = [
        "rank",
        "settings",
        "folder",
        "validation_accuracy",
        "accuracy",
        "dataset",
        "protocol",
        "caveats",
    ]
    write_json(workdir / _RECORD, record)
    write_csv(workdir / _RANKING, [*header, "folds_won"], rows)


def is_finished(workdir: Path) -> bool:
    return (workdir / _RANKING).is_file()


def read(workdir: Path) -> dict[str, Any] | None:
    """None unless the folder is a finished sweep with a record; release 0.1 wrote none."""
    return read_versioned(workdir / _RECORD, FORMAT_VERSION) if (workdir / _RECORD).is_file() else None


def runs_in(path: Path) -> list[Run]:
    """The run in a folder; a sweep's runs from the best down; or, after halving, its refitted winners."""
    if not is_finished(path):
        if not (path / "settings.json").exists() and any(path.glob("*/settings.json")):
            raise InputError(f"{path} is not a run or a finished sweep. Name the runs in it: {path / '*'}")
        return [Run(path)]
    try:
        with (path / _RANKING).open(encoding="utf-8-sig", newline="") as file:
            names = [restore_cell(row["folder"] or "") for row in csv.DictReader(file)]
    except (OSError, ValueError, KeyError, csv.Error):
        names = []
    if not names:
        raise InputError(f"Cannot read {path / _RANKING}. Repeat the sweep's command to write it again.")
    if (record := read(path)) and is_halved(record):
        names = list(dict.fromkeys(winner["folder"] for winner in record["winners"]))
    runs = [Run(path / name) for name in names]
    # A point in which every lane failed has no results.
    return [run for run in runs if run.has_results or not run.exists] or runs


def table(record: Mapping[str, Any]) -> str:
    """The ranking, and then the scores of the refitted winners. No point's test score is shown."""
    halved, points = is_halved(record), record["points"]
    lines = [
        f"Sweep on {record['dataset']}, protocol {record['protocol']}, ranked by "
        + ("how long each point survived" if halved else "validation accuracy"),
        f"rank  validation{'  epochs' * halved}  folds won  model and settings",
    ]
    for rank, point in enumerate(points, 1):
        accuracy, failed = point["validation_accuracy"], point["failed_lanes"]
        remark = "  (every lane FAILED)" if accuracy is None else f"  ({failed} lanes FAILED)" * bool(failed)
        remark += "  (SAW TEST SIGNAL)" * (SAW_TEST_SIGNAL in point["caveats"])
        cells = [
            f"{rank:4}",
            f"{'-':>10}" if accuracy is None else f"{accuracy:10.1%}",
            *[f"{share_trained(point):6.0%}"] * halved,
            f"{point['folds_won']:9}",
            point["label"] + remark,
        ]
        lines.append("  ".join(cells))
    lines += [*[_first_round(record)] * halved, *dropped_lines(record)]
    lines += ["", "Each fold's own winner, refitted on all its training trials and tested once:"]
    lines += [f"{winner['fold']}: {winner['label']}" for winner in record["winners"]]
    lines += results.subject_lines(record)
    lines.append(
        f"Test accuracy when each fold picks its own winner: {record['accuracy']:.1%}. Report this one."
    )
    of_points = [text for point in points for text in point["caveats"]]
    of_points = [text for text in of_points if text not in (results.HELD_OUT, results.INNER_FOLDS)]
    return "\n".join([*lines, *dict.fromkeys([*results.remarks(record), *of_points])])


def dropped_lines(record: Mapping[str, Any]) -> list[str]:
    """Why points could not be trained, or gave no score."""
    return [f"DROPPED: {point['label']}: {point['reason']}" for point in record.get("dropped", ())]


def _first_round(record: Mapping[str, Any]) -> str:
    return f"Validation accuracy is after {record['rounds'][0]:.0%} of the epochs, which every point had."
