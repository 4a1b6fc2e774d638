"""The parts of the short check: `python -m launch._check_parts PART FOLDER [FLAG ...]`.

Each prints Markdown, and returns whether it passed. A CPU gets smaller jobs than an accelerator.
"""

import io
import runpy
import sys
import textwrap
from collections.abc import Mapping
from contextlib import redirect_stdout, suppress
from dataclasses import replace
from pathlib import Path

import jax
from absl import flags

import eegfuse_datasets
from eegfuse.evaluation.experiment import Data, Experiment, folds_of, lanes_of, prepare_data
from eegfuse.files import read_json
from eegfuse.hardware import device_check
from eegfuse.training.lanes import Lane
from eegfuse.training.method import Method
from eegfuse.training.runtime.memory import GIB
from eegfuse.training.runtime.placement import Execution
from launch import _execution_flags

_LEAST_GAIN = 0.1  # over chance, for a run that has learnt
_SWEEP_LINES = 12


def agreement(folder: Path) -> bool:
    print(device_check.machine())
    if _on_cpu():
        print("\nJAX has found no accelerator, so this compares the CPU with itself.")
    print("\n| Model | Logits differ by | Gradients differ by | Result |\n|---|---|---|---|", flush=True)
    passed = True
    for model in ("eegnet", "cnn4"):
        method, data, lanes = _job(Experiment(model, protocol="sessions"), 1, folder)
        errors = device_check.untrained_differences(method, data.layout, data.inputs, lanes[0])
        passed &= _row(model, *(f"{error:.1e}" for error in errors), agrees=device_check.agrees(errors))
    return passed


def mcnn(folder: Path) -> bool:
    recipe = [] if _on_cpu() else ["--set=epochs=16"]  # the whole recipe, without the demo's cap
    _command("train", folder, "--model=mcnn", *recipe)
    results = read_json(folder / "train" / "results.json")
    print("\nSeconds: " + ", ".join(f"{phase} {taken:.0f}" for phase, taken in results["seconds"].items()))
    return not results["failed_lanes"] and results["accuracy"] > results["chance"] + _LEAST_GAIN


def lane_modes(folder: Path) -> bool:
    method, data, lanes = _short_job("eegnet", folder)
    ways = {f"eegnet, {mode}": (method, replace(_execution(), lanes=mode)) for mode in ("map", "vmap")}
    _variants_heading(len(lanes), method)
    return _variant_rows(ways, data, lanes)


def lowerings(folder: Path) -> bool:
    names = ["matmul", "fft"] + ["native"] * (not _on_cpu())  # a CPU would need minutes for that one
    passed = True
    for model in ("cnn2", "eegnet"):
        method, data, lanes = _short_job(model, folder)
        if model == "cnn2":
            _variants_heading(len(lanes), method)
        ways = {
            f"{model}, {lowering}": (method.changed({"lowering": lowering}), _execution())
            for lowering in names
        }
        passed &= _variant_rows(ways, data, lanes)
    return passed


def sweep(folder: Path) -> bool:
    size = ["--channels=C3,Cz,C4", "--window=0,1", "--epochs=1"] if _on_cpu() else ["--epochs=10"]
    ranges = ["--set=learning_rate=1e-4..3e-2", "--set=dropout=0..0.7", "--points=50"]
    _command("sweep", folder, "--model=eegnet", *ranges, *size, most_lines=_SWEEP_LINES)
    record = read_json(folder / "sweep" / "sweep.json")  # its own `failed_lanes` are only the winners' refits
    return not (record["dropped"] or any(each["failed_lanes"] for each in (record, *record["points"])))


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _execution() -> Execution:
    return _execution_flags.workspace().execution


def _job(experiment: Experiment, n_subjects: int, folder: Path) -> tuple[Method, Data, list[Lane]]:
    corpus = eegfuse_datasets.load("demo", subjects=[str(number + 1) for number in range(n_subjects)])
    experiment = experiment.completed_by(corpus)
    method, data = experiment.method(), prepare_data(experiment, corpus, folder / "cache")
    return method, data, list(lanes_of(experiment, method, data.trials, folds_of(experiment, data.trials)))


def _short_job(model: str, folder: Path) -> tuple[Method, Data, list[Lane]]:
    """One epoch of one stage. One subject's seeds are the lanes, which spares filtering the others."""
    settings = {"epochs": "1", "epoch_steps": "10" if _on_cpu() else "50"}
    settings |= {"untied_epochs": "0"} if model == "cnn2" else {}
    experiment = Experiment(
        model,
        settings,
        protocol="sessions",
        seeds=2 if _on_cpu() else 9,
        train_trials=48 if _on_cpu() else None,
    )
    return _job(experiment, 1, folder)


def _variants_heading(n_lanes: int, method: Method) -> None:
    print(f"{n_lanes} lanes, {method.epoch_steps} steps each.\n")
    print("| Variant | Seconds | Loss differs by | Result |\n|---|---|---|---|", flush=True)


def _variant_rows(ways: Mapping[str, tuple[Method, Execution]], data: Data, lanes: list[Lane]) -> bool:
    passed = True
    for name, found in zip(
        ways, device_check.variants(ways.values(), data.layout, data.inputs, lanes), strict=True
    ):
        passed &= _row(name, f"{found.seconds:.3g}", f"{found.difference:.1e}", agrees=found.agrees)
    return passed


def _row(*cells: str, agrees: bool) -> bool:
    print(f"| {' | '.join(cells)} | {'agrees' if agrees else 'DIFFERS'} |", flush=True)
    return agrees


def _command(name: str, folder: Path, *own_flags: str, most_lines: int | None = None) -> None:
    """Runs it in this process, and shows it with its table."""
    shown = ["--dataset=demo", *own_flags, "--noreport"]
    print(f"`eegfuse {name} {' '.join(shown)}`\n", flush=True)
    sys.argv = [name, *shown, f"--workdir={folder / name}", f"--cache_dir={folder / 'cache'}", *sys.argv[3:]]
    with redirect_stdout(io.StringIO()) as table:
        try:
            runpy.run_module(f"launch.{name}", run_name="__main__", alter_sys=True)
        except SystemExit as ending:
            if ending.code:
                raise
    print(textwrap.indent("\n".join(table.getvalue().splitlines()[:most_lines]), "    "), flush=True)


def _peak_memory() -> str:
    peaks = {"device": (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")}
    with suppress(ImportError):  # Windows
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        peaks["host"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return ", ".join(f"{where} {peak / GIB:.1f} GB" for where, peak in peaks.items() if peak)


def main(part: str, folder: Path, passed_on: list[str]) -> None:
    flags.FLAGS([part, f"--cache_dir={folder / 'cache'}", *passed_on])
    jax.config.update("jax_compilation_cache_dir", None)  # the user's own would not be empty
    _execution_flags.workspace()
    passed = globals()[part](folder)
    print(f"\nPeak memory: {_peak_memory() or 'unknown'}.", flush=True)
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), sys.argv[3:])
