"""Time and memory as lanes multiply, on simulated noise. Call each function in a fresh process."""

import resource
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.cases import CASES, CLASSES, SUBJECTS, TRIALS, Case
from benchmarks.steps import layout_of, method_of, noise, subject_lanes
from eegfuse.data.trials import Trials
from eegfuse.evaluation.protocols import split
from eegfuse.training.lanes import Lane
from eegfuse.training.runtime.engine import MemoryStore, train_into
from eegfuse.training.runtime.placement import Execution

_MOTOR_PHYSIONET = Case("eegnet", (21, 640), "")


def _peak_bytes() -> int:
    if sys.platform == "linux":  # where getrusage would include the parent's peak
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _train(case: Case, epochs: int, signal: np.ndarray, lanes: list[Lane]) -> dict[str, Any]:
    held, earlier = [0], {id(array): array for array in jax.live_arrays()}

    def watch(lane: Lane, share: float) -> None:
        held.append(sum(array.nbytes for array in jax.live_arrays() if id(array) not in earlier))

    began, store = time.perf_counter(), MemoryStore()
    train_into(store, method_of(case, epochs), layout_of(case), signal, lanes, Execution(), report=watch)
    seconds = time.perf_counter() - began
    if failures := [result.failure for result in store.results.values() if result.failure]:
        raise RuntimeError(f"a lane failed, so the time means nothing: {failures[0]}")
    return {
        "lanes": len(store.results),
        "epochs": epochs,
        "seconds": seconds,
        "data_bytes": signal.nbytes,
        "device_bytes": max(held),
        "peak_process_bytes": _peak_bytes(),
    }


def many_lanes(case: Case = CASES["eegnet"], trials: int = TRIALS, epochs: int = 3) -> list[dict[str, Any]]:
    """Nine lanes, then ninety, after compilation. Nine are timed before and after, to cancel drift."""
    signal = noise(SUBJECTS * trials, case.shape)
    _, few, many, again = (_train(case, epochs, signal, subject_lanes(n, trials)) for n in (1, 9, 90, 9))
    return [few | {"seconds": (few["seconds"] + again["seconds"]) / 2}, many]


def leave_one_out(case: Case = _MOTOR_PHYSIONET, subjects: int = 103, trials: int = 45) -> dict[str, Any]:
    """One epoch of every fold, compilation included."""
    layout, numbers = layout_of(case), np.arange(subjects * trials)
    owners, same = (numbers // trials).astype(str), np.full(len(numbers), "1")
    data = Trials(
        noise(len(numbers), case.shape), numbers % CLASSES, owners, same, same, numbers % trials,
        np.zeros(len(numbers), bool), layout.sfreq, layout.channels, layout.classes,
    )  # fmt: skip
    lanes = [Lane.of(data, fold.name, 0, fold.train, fold.test) for fold in split(data, "cross_subject")]
    return _train(case, 1, data.signal, lanes)
