"""A rough guess at how long a paper's experiments take, before anything is loaded."""

import os
from collections.abc import Sequence

from eegfuse.analysis.reproduce.claims import Job

# Guesses at the milliseconds that one CPU core needs for one trial in one epoch.
_COSTS = {"eegnet": 0.3, "mcnn": 30.0, "ccnn": 30.0, "cnn_lstm_fusion": 1.0, "cnn_cnn_fusion": 1.0}
_COSTS |= {f"cnn{blocks}": 10.0 for blocks in range(1, 6)} | {"rms_tree": 0.03, "lda": 0.0, "fbcsp": 0.0}
_COSTS |= {"dae_cnn": 10.0}
_ALL_ELECTRODES = 30  # how much more dae_cnn costs on all electrodes than on pairs
_USUAL_COST = 3.0
_START_SECONDS = 20  # preprocessing and compiling
# How often a trial is trained on, over all folds. The other protocols have `folds - 1`.
_USES = {"sessions": 0.85, "sessions_both": 1.0, "holdout": 0.4, "pooled_windows": 0.8}


def rough_time(jobs: Sequence[Job]) -> str:
    """For this machine's cores, if no fit stops early."""
    cores = os.cpu_count() or 1
    seconds = sum(_START_SECONDS + _core_seconds(job) / cores for job in jobs)
    units = (("days", 86_400), ("hours", 3600), ("minutes", 60))
    unit, size = next((pair for pair in units if seconds >= 2 * pair[1]), units[-1])
    return f"very roughly {max(2, float(f'{seconds / size:.1g}')):,.0f} {unit} on {cores} CPU cores"


def _core_seconds(job: Job) -> float:
    experiment, n_subjects = job.experiment, len(job.dataset.subjects)
    folds = experiment.folds or (5 if experiment.protocol == "kfold" else n_subjects)
    trials = n_subjects * job.dataset.trials * _USES.get(str(experiment.protocol), folds - 1)
    if job.pretraining:
        trials += len(job.pretraining.subjects) * job.pretraining.trials
    cost = _COSTS.get(experiment.model, _USUAL_COST) / 1000
    if experiment.model == "dae_cnn" and experiment.settings.get("electrodes") == "all":
        cost *= _ALL_ELECTRODES
    return experiment.seeds * trials * experiment.method().epochs * cost
