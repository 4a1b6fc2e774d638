"""EEGNet untuned, with `--search=standard`, and tuned over the same space by Optuna and braindecode.

    python -m benchmarks.search --dataset=physionet --data_dir=DATA --channels=motor --band=8,30 --align

Each side runs once, in its own process and from an empty cache, and is timed from its start to its table.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

_BATCH = 32  # as in --model=eegnet


def timed(*arguments: Any) -> tuple[dict[str, float], str]:
    """The seconds that `python -m ARGUMENTS` takes, and what it prints."""

    def cpu_seconds() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    cpu, wall = cpu_seconds(), time.monotonic()
    done = subprocess.run(
        [sys.executable, "-m", *map(str, arguments)], capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise SystemExit(done.stderr)
    return {"cpu_seconds": cpu_seconds() - cpu, "wall_seconds": time.monotonic() - wall}, done.stdout


def ours(command: str, workdir: Path, flags: list[str]) -> dict[str, float]:
    places = [f"--workdir={workdir}", f"--cache_dir={workdir}-cache"]
    seconds, _ = timed(f"launch.{command}", "--model=eegnet", "--noreport", *places, *flags)
    lanes = workdir.glob("**/checkpoints/*/*/lane.json")
    epochs = sum(
        record.get("epoch") or len(record["histories"]["train"])
        for record in (json.loads(path.read_text()) for path in lanes)
    )
    scores = json.loads((workdir / ("sweep.json" if command == "sweep" else "results.json")).read_text())
    return seconds | {"epochs": epochs, "accuracy": scores["accuracy"]}


def save_folds(untuned: Path, out: Path) -> None:
    """The very trials and folds of our search, so that the peer's time has no reading or cleaning."""
    from dataclasses import replace

    import eegfuse_datasets
    from eegfuse.evaluation.experiment import folds_of, prepare_data
    from eegfuse.runs.folder import Run

    run = Run(untuned)
    experiment = replace(run.experiment, settings={"highpass": 0, "lowpass": 0}, selection=True)
    corpus = eegfuse_datasets.load(**run.settings["source"], cache_dir=Path(f"{untuned}-cache"))
    trials = prepare_data(experiment, corpus).trials
    folds = folds_of(experiment, trials)
    sides = np.zeros((len(folds), len(trials)), int)  # 1 trains, 2 validates and 3 tests
    for row, fold in zip(sides, folds, strict=True):
        row[fold.train], row[fold.selection], row[fold.test] = 1, 2, 3
    fields: Any = {name: getattr(trials, name) for name in ("signal", "labels", "subjects", "sfreq")}
    np.savez(out, sides=sides, **fields)


class Peer:
    """braindecode's EEGNet with our recipe. A fit may take only `timed_steps`, and count the rest."""

    def __init__(self, folds: Path, timed_steps: int | None) -> None:
        with np.load(folds) as stored:
            self.data = dict(stored)
        self.timed_steps, self.epochs = timed_steps, 0
        self.skipped = {"cpu_seconds": 0.0, "wall_seconds": 0.0}

    def hits(self, train: np.ndarray, test: np.ndarray, point: dict[str, Any]) -> np.ndarray:
        import torch
        from braindecode.models import EEGNet
        from scipy.signal import butter, sosfiltfilt

        device = "cuda" if torch.cuda.is_available() else "cpu"
        labels, sfreq = self.data["labels"], float(self.data["sfreq"])
        sections = butter(4, (point["highpass"], point["lowpass"]), "bandpass", fs=sfreq, output="sos")
        signal = sosfiltfilt(sections, self.data["signal"]).astype(np.float32)
        signal /= np.sqrt(np.mean(signal[train] ** 2, axis=(0, 2), keepdims=True))
        inputs, targets = (
            torch.tensor(signal[train], device=device),
            torch.tensor(labels[train], device=device),
        )
        model = EEGNet(
            signal.shape[1], int(labels.max()) + 1, signal.shape[2], F1=point["filters"], F2=16,
            kernel_length=point["kernel"], drop_prob=point["dropout"], final_layer_with_constraint=True,
        ).to(device, memory_format=torch.channels_last)  # fmt: skip
        optimiser = torch.optim.AdamW(
            model.parameters(), point["learning_rate"], weight_decay=point["weight_decay"]
        )
        batches = [rows for _ in range(point["epochs"]) for rows in torch.randperm(len(inputs)).split(_BATCH)]
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, len(batches))
        reach = round(point["shift"] * sfreq)

        def clocks() -> np.ndarray:
            if device == "cuda":
                torch.cuda.synchronize()
            return np.array([time.process_time(), time.monotonic()])

        def take(steps: list[Any]) -> None:
            for rows in steps:
                optimiser.zero_grad()
                shifted = inputs[rows].roll(int(torch.randint(-reach, reach + 1, ())), -1)
                torch.nn.functional.cross_entropy(model(shifted), targets[rows]).backward()
                optimiser.step()
                schedule.step()

        take(batches[:2])  # which prepare the convolutions, and so are left out of the estimate
        taken, began = batches[2:][: self.timed_steps], clocks()
        take(taken)
        for clock, seconds in zip(self.skipped, clocks() - began, strict=True):
            self.skipped[clock] += seconds * (len(batches) - 2 - len(taken)) / len(taken)
        self.epochs += point["epochs"]
        with torch.no_grad():
            named = [
                model.eval()(x).argmax(1) for x in torch.tensor(signal[test], device=device).split(_BATCH)
            ]
        return torch.cat(named).cpu().numpy() == labels[test]

    def search(self, points: int, space: dict[str, list[Any]]) -> dict[str, Any]:
        """A study a fold, with Optuna's default sampler; then each winner's refit."""
        import optuna
        import torch

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        torch.manual_seed(0)
        kinds = (optuna.distributions.FloatDistribution, optuna.distributions.IntDistribution)
        ranges: Any = {
            name: kinds[whole](low, high, log=log) for name, (low, high, log, whole) in space.items()
        }
        subjects, correct = self.data["subjects"], np.full(len(self.data["labels"]), np.nan)
        for sides in self.data["sides"]:
            study = optuna.create_study(direction="maximize", sampler=optuna.samplers.TPESampler(seed=0))
            for _ in range(points):
                trial = study.ask(ranges)
                study.tell(trial, float(self.hits(sides == 1, sides == 2, trial.params).mean()))
            correct[sides == 3] = self.hits(np.isin(sides, (1, 2)), sides == 3, study.best_params)
        tested = np.unique(subjects[~np.isnan(correct)])
        accuracy = float(np.mean([np.nanmean(correct[subjects == name]) for name in tested]))
        return {"epochs": self.epochs, "accuracy": None if self.timed_steps else accuracy} | self.skipped


def standard_ranges() -> dict[str, Any]:
    from eegfuse.evaluation.experiment import Experiment
    from eegfuse.runs.choices import options_of
    from eegfuse.runs.standard_spaces import standard_space

    return {
        name: options_of(Experiment("eegnet"), name, text)[:4]
        for name, text in standard_space("eegnet").items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="Other flags go to `eegfuse train` and `eegfuse sweep`.",
        allow_abbrev=False,
    )
    parser.add_argument("--points", type=int, default=27)
    parser.add_argument("--sides", default="untuned,full,peer", help="any of untuned, full, halving and peer")
    parser.add_argument(
        "--peer_steps", type=int, help="estimate the peer's time from so many steps of each fit"
    )
    parser.add_argument("--peer_on", nargs=2, help=argparse.SUPPRESS)
    options, flags = parser.parse_known_args()
    if options.peer_on:
        folds, space = options.peer_on
        print(json.dumps(Peer(Path(folds), options.peer_steps).search(options.points, json.loads(space))))
        return
    sides = options.sides.split(",")
    if not set(sides) <= {"untuned", "full", "halving", "peer"} or (
        "peer" in sides and "untuned" not in sides
    ):
        parser.error("--sides takes untuned, full, halving and peer; the peer needs the trials of untuned")

    def show(name: str, row: dict[str, Any]) -> None:
        cells = "{cpu_seconds:,.0f} | {wall_seconds:,.0f} | {epochs:,}".format_map(row)
        print(
            f"| {name} | {cells} | {'' if row['accuracy'] is None else format(row['accuracy'], '.1%')} |",
            flush=True,
        )

    print("| EEGNet | CPU, s | Wall, s | Epochs trained | Accuracy |\n| --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as scratch:
        folder, points = Path(scratch), f"--points={options.points}"
        if "untuned" in sides:
            show("untuned", ours("train", folder / "untuned", flags))
        if "full" in sides:
            show("`--search=standard`", ours("sweep", folder / "full", [*flags, "--search=standard", points]))
        if "halving" in sides:
            halving = [*flags, "--search=standard", points, "--halving"]
            show("with `--halving`", ours("sweep", folder / "halving", halving))
        if "peer" in sides:
            save_folds(folder / "untuned", folder / "folds.npz")
            steps = [f"--peer_steps={options.peer_steps}"] * bool(options.peer_steps)
            job = ["--peer_on", folder / "folds.npz", json.dumps(standard_ranges()), points, *steps]
            seconds, out = timed("benchmarks.search", *job)
            row = json.loads(out.splitlines()[-1])
            row |= {clock: seconds[clock] + row[clock] for clock in seconds}
            show("Optuna over braindecode" + ", estimated" * bool(steps), row)


if __name__ == "__main__":
    main()
