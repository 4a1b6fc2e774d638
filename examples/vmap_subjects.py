"""Nine subjects under your own vmap.

The models are plain Flax modules. Here one function trains one subject's EEGNet with Optax, and `jax.vmap`
turns it into a program that trains all nine. The data is the simulated demo.
"""

from itertools import islice

import jax
import numpy as np
import optax
from scipy.signal import resample_poly

import eegfuse_datasets
from eegfuse.models import EEGNet

STEPS, BATCH = 60, 16

trials, classes = [], []
for subject in range(1, 10):
    corpus = eegfuse_datasets.load("demo", subjects=[str(subject)])
    for run in islice(corpus.read(), 2):  # one run to train on, and one to test on
        for cue in run.events:
            trials.append(run.signal[:, cue.sample + 125 : cue.sample + 625])  # 0.5 to 2.5 s
            classes.append(corpus.classes.index(cue.name))
# Subjects, runs, trials, channels and samples: at 62.5 Hz, and in tens of microvolts.
X = resample_poly(np.stack(trials), 1, 4, axis=-1).reshape(9, 2, 48, 22, 125) / 10
y = np.reshape(classes, (9, 2, 48))

model = EEGNet(n_classes=4, kernel=16, pools=(4, 31))
optimiser = optax.adam(0.01)


def train_and_test(key: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    """Trains on a subject's first run, and returns the accuracy on the second."""

    def loss(params: dict, statistics: dict, key: jax.Array) -> tuple[jax.Array, dict]:
        batch_key, dropout_key = jax.random.split(key)
        rows = jax.random.randint(batch_key, (BATCH,), 0, X.shape[1])
        output, statistics = model.apply(
            {"params": params, **statistics},
            X[0, rows],
            train=True,
            rngs={"dropout": dropout_key},
            mutable=["batch_stats"],
        )
        return optax.softmax_cross_entropy_with_integer_labels(output.logits, y[0, rows]).mean(), statistics

    def step(state: tuple, key: jax.Array) -> tuple[tuple, None]:
        params, statistics, moments = state
        gradients, statistics = jax.grad(loss, has_aux=True)(params, statistics, key)
        updates, moments = optimiser.update(gradients, moments)
        return (optax.apply_updates(params, updates), statistics, moments), None

    init_key, steps_key = jax.random.split(key)
    variables = model.init(init_key, X[0, :1])
    start = (
        variables["params"],
        {"batch_stats": variables["batch_stats"]},
        optimiser.init(variables["params"]),
    )
    (params, statistics, _), _ = jax.lax.scan(step, start, jax.random.split(steps_key, STEPS))
    logits = model.apply({"params": params, **statistics}, X[1]).logits
    return (logits.argmax(axis=-1) == y[1]).mean()


accuracies = jax.jit(jax.vmap(train_and_test))(jax.random.split(jax.random.key(0), 9), X, y)
print("Simulated data, where chance is 25%:", ", ".join(f"{each:.0%}" for each in accuracies))
