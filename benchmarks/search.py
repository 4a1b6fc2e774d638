"""One search of EEGNet's learning rate and dropout: in full, with halving, and by Optuna over braindecode.

    python -m benchmarks.search --dataset=physionet --data_dir=DATA --channels=motor --test_subjects=11-14

Each side runs once, as a process of its own, and is timed from its start to its table.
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

RATES, DROPOUTS = (1e-4, 3e-2), (0.0, 0.7)
_SFREQ = 128  # EEGNet's published rate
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


def ours(workdir: Path, points: int, flags: list[str]) -> dict[str, float]:
    ranges = ["--set=learning_rate={}..{}".format(*RATES), "--set=dropout={}..{}".format(*DROPOUTS)]
    seconds, _ = timed("launch.sweep", *ranges, f"--points={points}", f"--workdir={workdir}", *flags)
    lanes = workdir.glob("**/checkpoints/*/*/lane.json")
    epochs = sum(
        record.get("epoch") or len(record["histories"]["train"])
        for record in (json.loads(path.read_text()) for path in lanes)
    )
    return seconds | {
        "epochs": epochs,
        "accuracy": json.loads((workdir / "sweep.json").read_text())["accuracy"],
    }


def save_folds(point: Path, cache: Path, out: Path) -> None:
    """The very trials and folds of one of our points, so that the peer's time has no reading or filtering."""
    import eegfuse_datasets
    from eegfuse.evaluation.experiment import folds_of, prepare_data
    from eegfuse.runs.folder import Run

    run = Run(point)
    corpus = eegfuse_datasets.load(**run.settings["source"], cache_dir=cache)
    trials = prepare_data(run.experiment, corpus).trials
    sides = np.zeros((len(run.lanes), len(trials)), int)  # 1 trains, 2 validates and 3 tests
    for row, fold in zip(sides, folds_of(run.experiment, trials), strict=True):
        row[fold.train], row[fold.selection], row[fold.test] = 1, 2, 3
    np.savez(out, signal=trials.signal, labels=trials.labels, subjects=trials.subjects, sides=sides)


def peer(folds: Path, points: int, epochs: int) -> dict[str, float]:
    """A study a fold, with Optuna's default sampler and its successive halving; then each winner's refit."""
    import optuna
    import torch

    from benchmarks.peers import build

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    torch.manual_seed(0)
    with np.load(folds) as stored:
        signal, labels, subjects, all_sides = (
            stored[key] for key in ("signal", "labels", "subjects", "sides")
        )
    first_round, trained = max(1, epochs // 16), []

    def hits(
        train: np.ndarray, test: np.ndarray, rate: float, dropout: float, trial: Any = None
    ) -> np.ndarray:
        scaled = torch.tensor(signal / np.sqrt(np.mean(signal[train] ** 2, axis=(0, 2), keepdims=True)))
        inputs, targets = scaled[train], torch.tensor(labels[train])
        model = build("eegnet", signal.shape[1:], labels.max() + 1, dropout)
        model = model.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        optimiser = torch.optim.Adam(model.parameters(), rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs * -(-len(inputs) // _BATCH))

        def right() -> np.ndarray:
            with torch.no_grad():
                return model.eval()(scaled[test]).argmax(1).numpy() == labels[test]

        for epoch in range(1, epochs + 1):
            model.train()
            for rows in torch.randperm(len(inputs)).split(_BATCH):
                optimiser.zero_grad()
                torch.nn.functional.cross_entropy(model(inputs[rows]), targets[rows]).backward()
                optimiser.step()
                schedule.step()
            trained.append(epoch)
            if trial and epoch in (first_round, 4 * first_round):  # the pruner looks at no other epoch
                trial.report(right().mean(), epoch)
                if trial.should_prune():
                    raise optuna.TrialPruned
        return right()

    correct = np.full(len(labels), np.nan)
    for sides in all_sides:

        def objective(trial: Any, sides: np.ndarray = sides) -> float:
            rate, dropout = (
                trial.suggest_float("rate", *RATES, log=True),
                trial.suggest_float("dropout", *DROPOUTS),
            )
            return float(hits(sides == 1, sides == 2, rate, dropout, trial).mean())

        study = optuna.create_study(
            direction="maximize",
            sampler=optuna.samplers.TPESampler(seed=0),
            pruner=optuna.pruners.SuccessiveHalvingPruner(first_round, reduction_factor=4),
        )
        study.optimize(objective, points)
        correct[sides == 3] = hits(np.isin(sides, (1, 2)), sides == 3, **study.best_params)
    tested = np.unique(subjects[~np.isnan(correct)])
    accuracy = np.mean([np.nanmean(correct[subjects == name]) for name in tested])
    return {"epochs": len(trained), "accuracy": float(accuracy)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="Other flags go to `eegfuse sweep`.", allow_abbrev=False
    )
    parser.add_argument("--points", type=int, default=27)
    parser.add_argument("--epochs", type=int, default=32)
    parser.add_argument("--nopeer", action="store_true", help="leave Optuna out")
    parser.add_argument("--peer_on", type=Path, help=argparse.SUPPRESS)
    options, flags = parser.parse_known_args()
    if options.peer_on:
        print(json.dumps(peer(options.peer_on, options.points, options.epochs)))
        return

    def show(name: str, row: dict[str, float]) -> None:
        cells = "{cpu_seconds:.0f} | {wall_seconds:.0f} | {epochs:,} | {accuracy:.1%}".format_map(row)
        print(f"| {name} | {cells} |", flush=True)

    print("| Search | CPU, s | Wall, s | Epochs trained | Accuracy |\n| --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        flags += ["--model=eegnet", f"--set=resample={_SFREQ}", f"--set=epochs={options.epochs}"]
        flags += ["--noreport", f"--cache_dir={folder / 'cache'}"]
        show("one point, with an empty cache", ours(folder / "cold", 1, flags))
        show("`--halving`", ours(folder / "halving", options.points, [*flags, "--halving"]))
        show("full", ours(folder / "full", options.points, flags))
        if not options.nopeer:
            save_folds(next((folder / "cold").glob("eegnet-*")), folder / "cache", folder / "folds.npz")
            sizes = [f"--points={options.points}", f"--epochs={options.epochs}"]
            seconds, out = timed("benchmarks.search", f"--peer_on={folder / 'folds.npz'}", *sizes)
            show("Optuna with pruning, over braindecode", seconds | json.loads(out.splitlines()[-1]))


if __name__ == "__main__":
    main()
