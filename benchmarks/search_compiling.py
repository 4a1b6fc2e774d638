"""The CPU time of compiling a search over EEGNet's recipe, band and sizes for an A100, at 2a's shape.

    python -m benchmarks.search_compiling --points=1
    python -m benchmarks.search_compiling --points=50

It needs the CUDA compiler, but no GPU. The refit, which is one more program for any search, is left out.
"""

import argparse
import os

import jax
import numpy as np

from eegfuse.data.trials import Layout
from eegfuse.evaluation.experiment import Experiment
from eegfuse.runs.points import points
from eegfuse.training.lanes import Lane
from eegfuse.training.runtime import sharing
from eegfuse.training.runtime.engine import programs_of
from eegfuse.training.runtime.memory import DEVICE_SHARE, GIB
from eegfuse.training.runtime.placement import Execution, place
from eegfuse.training.runtime.targets import TARGETS

SPACE = {
    "learning_rate": "1e-3..3e-2", "dropout": "0.1..0.5", "highpass": "0.5..8", "lowpass": "20..45",
    "filters": "4..12", "kernel": "32..96", "epochs": "4..8",
}  # fmt: skip
LAYOUT = Layout(tuple(f"E{number}" for number in range(22)), 250.0, 1000, ("a", "b", "c", "d"))
SUBJECTS, TRIALS, TRAINED, PREDICTED = 9, 576, 232, 344  # of one subject, with a fifth for validation
_SETS_AT_ONCE = 13  # of filtered trials, which is a quarter of the card's budget


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=50)
    parser.add_argument("--compiling", default="auto", choices=("auto", "quick", "full"))
    options, target = parser.parse_args(), TARGETS["a100"]
    methods = [point.method() for point in points(Experiment("eegnet"), ["eegnet"], SPACE, options.points)]
    execution = Execution(memory_gb=DEVICE_SHARE * target.memory_bytes / GIB, compiling=options.compiling)
    rows = np.arange(TRAINED)
    lane = Lane("subject", 0, rows, rows % LAYOUT.n_classes, rows * 0, np.arange(PREDICTED))
    jax.devices()  # which loads the plugins
    devices, began = target.devices(1), sum(os.times()[:4])
    assert len(set(map(sharing.family, methods))) == 1
    for group in sharing.worth_sharing(dict.fromkeys(methods, SUBJECTS * TRAINED), LAYOUT, "gpu"):
        n_sets = min(len(group), _SETS_AT_ONCE)
        inputs = np.broadcast_to(np.float32(0), (n_sets * SUBJECTS * TRIALS, 22, LAYOUT.n_samples))
        programs = programs_of(group[0], LAYOUT, inputs, [lane], "gpu", relatives=group)
        arrangement, _ = place(programs, n_sets * SUBJECTS, execution, devices)
        print(
            f"A program for {len(group)} points: {arrangement.width} lanes at once, compiled "
            f"{'quickly' if arrangement.quick else 'fully'}, {programs.peak_bytes(arrangement) / GIB:.1f} GB"
        )
    print(f"{sum(os.times()[:4]) - began:.1f} CPU seconds")


if __name__ == "__main__":
    main()
