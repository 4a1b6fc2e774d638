"""Whether a leak explains the 97.7% of Hwaidi and Chen 2022: the figures of docs/results.md.

  python -m benchmarks.hwaidi --data_dir=DATA/eegmmidb

The paper makes nine samples of each trial, one from each pair of electrodes. Here each is a trial of its own,
so that a split can either keep the nine together or scatter them. Both get the paper's recipe.
"""

import argparse

import numpy as np
from sklearn.model_selection import GroupShuffleSplit, ShuffleSplit

import eegfuse
import eegfuse_datasets
from eegfuse.methods.hwaidi import PAIRS

_FOLDS = 2  # each tests a tenth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data_dir", required=True)
    parser.add_argument("--subjects", type=int, default=10, help="how many, from the first")
    parser.add_argument("--epochs", type=int, help="a cap on every stage")
    options = parser.parse_args()
    subjects = [str(number + 1) for number in range(options.subjects)]
    corpus = eegfuse_datasets.load(
        "physionet", data_dir=options.data_dir, task="imagined_four", subjects=subjects
    )
    trials = eegfuse.trials(corpus, settings={"lowpass": 0})
    referenced = trials.X - trials.X.mean(axis=1, keepdims=True)
    rows = [[trials.channels.index(name) for name in pair] for pair in PAIRS]
    samples = referenced[:, rows].reshape(-1, 2, referenced.shape[2])
    labels, origins = np.repeat(trials.y, len(PAIRS)), np.repeat(np.arange(len(trials.y)), len(PAIRS))
    splitters = {"together": GroupShuffleSplit, "scattered": ShuffleSplit}
    splits = [
        split
        for kind in splitters.values()
        for split in kind(_FOLDS, test_size=0.1, random_state=0).split(samples, labels, origins)
    ]
    for name, recipe in {"the paper's recipe": {"recipe": "paper"}, "our recipe": {}}.items():
        settings = recipe | {"electrodes": "all", "car": False}
        result = eegfuse.evaluate(
            samples, labels, model="dae_cnn", settings=settings, sfreq=trials.sfreq, protocol=splits,
            epochs=options.epochs,
        )  # fmt: skip
        right = [np.mean((result.labels == result.predictions)[result.folds == x]) for x in result.splits]
        for split, accuracy in zip(splitters, np.reshape(right, (-1, _FOLDS)).mean(axis=1), strict=True):
            print(f"{name}, a trial's pairs {split}: {accuracy:.1%}", flush=True)


if __name__ == "__main__":
    main()
