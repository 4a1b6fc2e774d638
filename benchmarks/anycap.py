"""Trains the weights of `anycap` on PhysioNet's imagined left and right fist.

  python -m benchmarks.anycap --out=eegfuse/methods/anycap/physionet-1.npz

That makes the weights that ship, from subjects 1-14 and 24-59, which it downloads unless --data_dir has them.
For weights of other people, give --subjects, and test them with --set weights_file=FILE.
"""

import argparse
from pathlib import Path

import eegfuse_datasets
from eegfuse.evaluation.trial_cache import cached_trials
from eegfuse.files import default_cache_dir
from eegfuse.methods.anycap import AnyCap, recipe
from eegfuse.methods.anycap.network import N_MEMBERS
from eegfuse.methods.anycap.weights import Weights
from eegfuse_datasets._physionet import PHYSIONET

_RUNS = 14  # of each person


def subjects_in(text: str) -> list[str]:
    """`1-3,7` is 1, 2, 3 and 7."""
    spans = (part.split("-") for part in text.split(","))
    return [str(number) for span in spans for number in range(int(span[0]), int(span[-1]) + 1)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--data_dir", type=Path)
    parser.add_argument("--subjects", type=subjects_in, default="1-14,24-59")
    given = parser.parse_args()
    corpus = eegfuse_datasets.load("physionet", data_dir=given.data_dir, subjects=given.subjects)
    trials = cached_trials(corpus, AnyCap().preprocessing(("all",), corpus.window), default_cache_dir())
    arrays = recipe.train(trials, report=lambda count: print(f"Member {count} of {N_MEMBERS}", flush=True))
    # A person's other runs are of the same head, so their files count as seen too.
    checksums = PHYSIONET.checksums()
    people = {
        person: [checksums[f"S{person:0>3}/S{person:0>3}R{run:02}.edf"] for run in range(1, _RUNS + 1)]
        for person in trials.subject_names
    }
    Weights(arrays, people).save(given.out)
    print(f"Wrote {given.out}, from {len(trials)} trials of {len(people)} people")


if __name__ == "__main__":
    main()
