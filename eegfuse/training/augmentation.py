"""Augmentations: pure functions of a key and a batch. `eegfuse.augment` is their public home."""

import re
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from eegfuse.data.channels import mirrored
from eegfuse.errors import InputError
from eegfuse.layers.windows import cut_windows
from eegfuse.training.pool import random_below
from eegfuse.training.sampling import Batch, span_of
from eegfuse.training.settings import traced


@dataclass(frozen=True)
class Mirror:
    """The order of channels and of classes once left and right have changed places."""

    channels: tuple[int, ...]
    classes: tuple[int, ...]

    @classmethod
    def of(cls, channels: tuple[str, ...], classes: tuple[str, ...]) -> "Mirror":
        names = [name.lower() for name in classes]
        opposite = {"left": "right", "right": "left"}
        swapped = [re.sub("left|right", lambda side: opposite[side[0]], name) for name in names]
        if swapped == names or set(swapped) != set(names):
            raise InputError(
                f"Mirroring needs classes named in left/right pairs, got {', '.join(classes)}. "
                "Name them with --classes, or --set mirror=false."
            )
        return cls(tuple(mirrored(channels)), tuple(names.index(name) for name in swapped))

    @classmethod
    def if_paired(cls, channels: tuple[str, ...], classes: tuple[str, ...]) -> "Mirror | None":
        try:
            return cls.of(channels, classes)
        except InputError:
            return None


def mirror(key: PRNGKeyArray, batch: Batch) -> Batch:
    """Swaps left and right, in the electrodes and in the class, for a random half of the trials.

    Args:
        key: a JAX random key.
        batch: trials whose electrodes and classes are named in left/right pairs.

    Returns:
        The augmented batch.
    """
    assert batch.layout
    order = Mirror.of(batch.layout.channels, batch.layout.classes)
    flipped = jax.random.bernoulli(key, 0.5, (len(batch.inputs), 1))
    channels = jnp.where(flipped, jnp.array(order.channels), jnp.arange(len(order.channels)))
    return batch.replace(
        inputs=jax.vmap(lambda trial, own: trial.at[own].get(mode="promise_in_bounds"))(
            batch.inputs, channels
        ),
        targets=jnp.where(flipped, batch.targets[:, jnp.array(order.classes)], batch.targets),
    )


def shift(key: PRNGKeyArray, batch: Batch, shift_seconds: float = traced(0.2)) -> Batch:
    """Moves each trial in time by a random amount, and fills the gap with zeros.

    Args:
        key: a JAX random key.
        batch: the trials.
        shift_seconds: the largest shift, in either direction.

    Returns:
        The augmented batch.
    """
    assert batch.layout
    count, _, samples = batch.inputs.shape
    largest = jnp.round(shift_seconds * batch.layout.sfreq).astype(jnp.int32)
    padded = jnp.pad(batch.inputs, ((0, 0), (0, 0), (samples, samples)))
    starts = samples - largest + jax.random.randint(key, (count,), 0, 2 * largest + 1)
    return batch.replace(inputs=cut_windows(padded, jnp.arange(count), starts.clip(0, 2 * samples), samples))


def channel_dropout(key: PRNGKeyArray, batch: Batch, dropped_share: float = traced(0.1)) -> Batch:
    """Sets random channels of each trial to zero.

    Args:
        key: a JAX random key.
        batch: the trials.
        dropped_share: the probability that a channel is dropped.

    Returns:
        The augmented batch.
    """
    kept = jax.random.bernoulli(key, 1 - dropped_share, (*batch.inputs.shape[:2], 1))
    return batch.replace(inputs=batch.inputs * kept)


def mixup(key: PRNGKeyArray, batch: Batch, mixup_alpha: float = traced(0.2)) -> Batch:
    """Blends each trial and its targets with its neighbour in the batch (Zhang et al. 2018).

    Args:
        key: a JAX random key.
        batch: the trials, in random order.
        mixup_alpha: both parameters of the Beta distribution from which a trial's own share is drawn.

    Returns:
        The augmented batch.
    """
    inputs, targets = batch.inputs, batch.targets
    share = jnp.where(mixup_alpha > 0, jax.random.beta(key, mixup_alpha, mixup_alpha, (len(inputs), 1)), 1)
    return batch.replace(
        inputs=share[..., None] * inputs + (1 - share[..., None]) * jnp.roll(inputs, 1, axis=0),
        targets=share * targets + (1 - share) * jnp.roll(targets, 1, axis=0),
    )


def recombine(
    key: PRNGKeyArray, batch: Batch, recombined_share: float = traced(0.5), pieces: int = 8
) -> Batch:
    """Builds trials anew, each piece of time from a random training trial of the class (Lotte 2015).

    The pieces come from the trials as they are stored, so put it ahead of other augmentations.

    Args:
        key: a JAX random key.
        batch: whole trials, drawn by the engine.
        recombined_share: the probability that a trial is replaced.
        pieces: how many pieces make a trial.

    Returns:
        The augmented batch.
    """
    pool = batch.pool
    assert pool and batch.positions is not None
    choice_key, donor_key = jax.random.split(key)
    own, (labels, order) = pool.labels[batch.positions], pool.sorted_by(pool.labels)
    first, last = span_of(labels, own, own)
    rows = pool.rows[order[first + random_below(donor_key, jnp.tile(last - first, (pieces, 1)))]]
    edges = [pool.source.shape[2] * piece // pieces for piece in range(pieces + 1)]
    built = jnp.concatenate([pool.source[rows[i], :, edges[i] : edges[i + 1]] for i in range(pieces)], 2)
    chosen = jax.random.bernoulli(choice_key, recombined_share, own.shape)[:, None]
    return batch.replace(
        inputs=jnp.where(chosen[..., None], built, batch.inputs),
        targets=jnp.where(chosen, jax.nn.one_hot(own, batch.targets.shape[1]), batch.targets),
    )
