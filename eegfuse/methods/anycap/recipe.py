"""How the pretrained weights are made from people's labelled trials on all 21 electrodes of `MOTOR`.

Each trial of a batch is seen through a cap drawn at random, under a reference drawn at random, and is
whitened as a session on that cap would be.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from eegfuse.data.channels import MOTOR
from eegfuse.data.trials import Trials
from eegfuse.methods.anycap import network
from eegfuse.methods.anycap.caps import N_COLUMNS, right_hand
from eegfuse.methods.anycap.network import N_FILTERS, N_HUMPS, N_MEMBERS, Member
from eegfuse.signal.covariance import Covariance, covariances, excesses, inverse_root, weighted_mean

STEPS = 1000
_BATCH = 64
_LEARNING_RATE, _WEIGHT_DECAY, _DROPOUT = 0.02, 0.01, 0.2
_INATTENTION = 0.2  # the share of trials whose label the loss takes to say nothing
_CAPS = 100  # for each person

_C3, _CZ, _C4 = map(MOTOR.index, ("C3", "Cz", "C4"))


class _Examples(NamedTuple):
    spectra: network.Spectra
    signs: Float[Array, " trials"]  # 1 for the right hand, -1 for the left
    people: Int[Array, " trials"]
    whiteners: Float[Array, "people caps slots slots"]
    present: Float[Array, "people caps slots"]


def train(
    trials: Trials,
    n_members: int = N_MEMBERS,
    steps: int = STEPS,
    report: Callable[[int], None] | None = None,
) -> dict[str, np.ndarray]:
    """The arrays of `Weights`. The trials are filtered but not aligned, and each person has one session."""
    assert trials.channels == MOTOR
    examples, emphasis = _examples(trials), network.emphasis_of(trials.signal.shape[2], trials.sfreq)
    schedule = optax.warmup_cosine_decay_schedule(0, _LEARNING_RATE, steps // 20, steps)
    optimiser = optax.adamw(schedule, weight_decay=_WEIGHT_DECAY)

    @jax.jit
    def trained(key: PRNGKeyArray, examples: _Examples) -> Member:
        def step(state: Any, step_key: PRNGKeyArray) -> tuple[Any, None]:
            member, moments = state
            gradient = jax.grad(_loss)(member, step_key, examples, emphasis)
            updates, moments = optimiser.update(gradient, moments, member)
            return (optax.apply_updates(member, updates), moments), None

        first_key, steps_key = jax.random.split(key)
        member = _initial(first_key)
        return jax.lax.scan(step, (member, optimiser.init(member)), jax.random.split(steps_key, steps))[0][0]

    members = []
    for number in range(n_members):
        members.append(jax.device_get(trained(jax.random.key(number), examples)))
        if report:
            report(number + 1)
    arrays = jax.tree.map(lambda *rows: np.stack(rows), *members)
    # The loss's odds are those of an attentive trial. Any trial's are lower.
    return arrays | {
        name: (1 - _INATTENTION) * arrays[name] for name in ("linear", "sparse_linear", "output")
    }


def _loss(member: Member, key: PRNGKeyArray, examples: _Examples, emphasis: np.ndarray) -> Float[Array, ""]:
    rows_key, caps_key, dropout_key = jax.random.split(key, 3)
    rows = jax.random.randint(rows_key, (_BATCH,), 0, len(examples.signs))
    caps = examples.people[rows], jax.random.randint(caps_key, (_BATCH,), 0, _CAPS)
    present = examples.present[caps]
    filters = network.spatial_filters(member, present) @ examples.whiteners[caps][:, None]
    powers = network.log_powers(member, filters, examples.spectra[rows], emphasis)
    kept = jax.random.bernoulli(dropout_key, 1 - _DROPOUT, (_BATCH, N_FILTERS)) / (1 - _DROPOUT)
    correct = jax.nn.sigmoid(examples.signs[rows] * network.evidence(member, powers, present, kept))
    return -jnp.log(_INATTENTION / 2 + (1 - _INATTENTION) * correct).mean()


def _initial(key: PRNGKeyArray) -> Member:
    """Each filter starts as a patch over the left motor area, around a frequency of its own."""
    member = {name: jnp.zeros(shape[1:]) for name, shape in network.shapes_of(1, N_FILTERS).items()}
    keys = jax.random.split(key, 4)
    places = np.stack(np.divmod(np.arange(len(MOTOR)), N_COLUMNS), axis=1)
    centres = 2 * jax.random.uniform(keys[0], (N_FILTERS, 1, 2))
    patches = jnp.exp(-jnp.sum((places - centres) ** 2, axis=2))
    peaks = (N_HUMPS - 1) * jax.random.uniform(keys[1], (N_FILTERS, 1))
    return member | {
        "spatial": patches + 0.1 * jax.random.normal(keys[2], patches.shape),
        "spectral": -0.15 * (np.arange(N_HUMPS) - peaks) ** 2,
        "hidden": jax.random.normal(keys[3], member["hidden"].shape) / np.sqrt(len(member["hidden"])),
    }


def _examples(trials: Trials) -> _Examples:
    random, people = np.random.default_rng(0), np.unique(trials.subjects, return_inverse=True)[1]
    gains, caps = np.ones(len(trials), np.float32), []
    for person in range(people.max() + 1):
        by_trial = covariances(trials.signal[people == person])
        excess = excesses(by_trial)
        gains[people == person], mean = 1 / excess, weighted_mean(by_trial, excess**-2)
        caps += [_random_cap(random, mean) for _ in range(_CAPS)]
    whiteners, present = (np.array(column, np.float32) for column in zip(*caps, strict=True))
    return _Examples(
        network.spectra_of(jnp.asarray(trials.signal * gains[:, None, None]), trials.sfreq),
        jnp.where(trials.labels == right_hand(trials.classes), 1.0, -1.0),
        jnp.asarray(people),
        jnp.asarray(whiteners.reshape(-1, _CAPS, len(MOTOR), len(MOTOR))),
        jnp.asarray(present.reshape(-1, _CAPS, len(MOTOR))),
    )


def _random_cap(random: np.random.Generator, covariance: Covariance) -> tuple[np.ndarray, np.ndarray]:
    """The matrix from all electrodes to the cap's whitened ones, and which those are."""
    kind = random.choice(["whole", "three", "bipolar", "other"], p=[0.2, 0.1, 0.1, 0.6])
    present = np.full(len(MOTOR), kind == "whole") | (
        _random_electrodes(random) if kind == "other" else False
    )
    if kind in ("three", "bipolar"):
        present[[_C3, _C4, _CZ]] = True, True, random.random() < 0.8
    slots, electrodes = np.flatnonzero(present), np.eye(len(MOTOR))
    montage, reference = electrodes[slots], random.choice(["ear", "average", "midline"], p=[0.6, 0.2, 0.2])
    if kind == "bipolar":
        montage = electrodes[slots - N_COLUMNS] - electrodes[slots + N_COLUMNS]
    elif reference == "average" and len(slots) > 4:
        montage -= montage.mean(axis=0)
    elif reference == "midline":
        montage -= random.uniform(0.5, 1) * electrodes[_CZ + N_COLUMNS * random.integers(-1, 2)]
    whitener = np.zeros_like(electrodes)
    whitener[slots] = inverse_root(montage @ covariance @ montage.T, 1e-6) @ montage
    return whitener, present


def _random_electrodes(random: np.random.Generator) -> Bool[np.ndarray, " slots"]:
    """In pairs, though one cap in five has lost some."""
    while True:
        grid = (random.random((3, 4)) < random.uniform(0.15, 0.9))[:, [0, 1, 2, 3, 2, 1, 0]]
        grid[1, [1, 5]] |= random.random() < 0.6
        if random.random() < 0.2:
            grid &= random.random(grid.shape) < 0.85
        if grid[:, :3].any() and grid[:, 4:].any():
            return grid.ravel()
