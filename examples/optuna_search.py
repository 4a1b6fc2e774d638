"""Optuna chooses the points, and eegfuse trains each batch of them as lanes of one program.

Optuna is told validation scores alone, and the test trials are scored once, at the end. Use one fold for each
study: in a mean over folds, one fold's validation trials can be another's test trials. The signal is
simulated.
"""

import math
from functools import partial

import optuna

import eegfuse
import eegfuse_datasets

BATCHES, BATCH = 3, 4
DISTRIBUTIONS = {
    "learning_rate": optuna.distributions.FloatDistribution(1e-4, 1e-1, log=True),
    "dropout": optuna.distributions.FloatDistribution(0.0, 0.5),
    "epochs": optuna.distributions.IntDistribution(5, 20),
}

classes = {"left_hand": "left", "right_hand": "right"}
recordings = eegfuse_datasets.load("demo", subjects=["1"], classes=classes)
sweep = partial(
    eegfuse.sweep,
    recordings,
    model="eegnet",
    settings={"resample": 64, "lowpass": 30, "kernel": 16, "filters": 4},
    picks=["C3", "Cz", "C4"],
    workdir="runs/optuna",  # it keeps each point's lanes, so the last call trains only the winner
)

# With `constant_liar`, the trials of one batch spread out.
sampler = optuna.samplers.TPESampler(seed=0, n_startup_trials=BATCH, constant_liar=True)
study = optuna.create_study(direction="maximize", sampler=sampler)
for _ in range(BATCHES):
    trials = [study.ask(DISTRIBUTIONS) for _ in range(BATCH)]
    scores = sweep(points=[trial.params for trial in trials], refit=False).validation_accuracies
    for trial, score in zip(trials, scores, strict=True):
        if math.isnan(score):
            study.tell(trial, state=optuna.trial.TrialState.FAIL)
        else:
            study.tell(trial, score)

search = sweep(points=[trial.params for trial in study.trials])
print(f"Simulated data: {search.winners} scores {search.accuracy:.0%}, where chance is {search.chance:.0%}.")
