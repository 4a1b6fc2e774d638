"""Augmentation of a batch on the device."""

import re
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from eegfuse.data.channels import mirrored
from eegfuse.errors import InputError
from eegfuse.models.base import Signal

Targets = Float[Array, "batch classes"]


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


@dataclass(frozen=True)
class Augmentation:
    recombine: float = 0.0  # share of a batch that the sampler builds from other trials' segments
    segments: int = 8
    mirror: Mirror | None = None  # applied to half of a batch
    shift: int = 0  # the largest time shift, in samples
    channel_dropout: float = 0.0
    mixup: float = 0.0  # both parameters of the Beta distribution

    def __call__(self, key: PRNGKeyArray, inputs: Signal, targets: Targets) -> tuple[Signal, Targets]:
        mirror_key, shift_key, dropout_key, mixup_key = jax.random.split(key, 4)
        if self.mirror:
            inputs, targets = _mirror(mirror_key, inputs, targets, self.mirror)
        if self.shift:
            inputs = _shift(shift_key, inputs, self.shift)
        if self.channel_dropout:
            inputs *= jax.random.bernoulli(dropout_key, 1 - self.channel_dropout, (*inputs.shape[:2], 1))
        if self.mixup:
            inputs, targets = _mixup(mixup_key, inputs, targets, self.mixup)
        return inputs, targets


def _mirror(key: PRNGKeyArray, inputs: Signal, targets: Targets, mirror: Mirror) -> tuple[Signal, Targets]:
    flipped = jax.random.bernoulli(key, 0.5, (len(inputs), 1))
    channels = jnp.where(flipped, jnp.array(mirror.channels), jnp.arange(len(mirror.channels)))
    inputs = jax.vmap(lambda trial, order: trial.at[order].get(mode="promise_in_bounds"))(inputs, channels)
    return inputs, jnp.where(flipped, targets[:, jnp.array(mirror.classes)], targets)


def _shift(key: PRNGKeyArray, inputs: Signal, largest: int) -> Signal:
    padded = jnp.pad(inputs, ((0, 0), (0, 0), (largest, largest)))
    starts = jax.random.randint(key, (len(inputs),), 0, 2 * largest + 1)
    return jax.vmap(lambda trial, at: jax.lax.dynamic_slice_in_dim(trial, at, inputs.shape[2], 1))(
        padded, starts
    )


def _mixup(key: PRNGKeyArray, inputs: Signal, targets: Targets, alpha: float) -> tuple[Signal, Targets]:
    """Zhang 2018. The batch is in random order already, so each trial mixes with its neighbour."""
    share = jax.random.beta(key, alpha, alpha, (len(inputs), 1))
    inputs = share[..., None] * inputs + (1 - share[..., None]) * jnp.roll(inputs, 1, axis=0)
    return inputs, share * targets + (1 - share) * jnp.roll(targets, 1, axis=0)
