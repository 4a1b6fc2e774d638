"""Augmentation of a batch on the device."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from eegfuse.data.channels import mirrored
from eegfuse.errors import InputError
from eegfuse.layers.windows import cut_windows
from eegfuse.models.base import Rate, Signal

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

    @classmethod
    def if_paired(cls, channels: tuple[str, ...], classes: tuple[str, ...]) -> "Mirror | None":
        try:
            return cls.of(channels, classes)
        except InputError:
            return None


class Strengths(NamedTuple):
    """How strongly a lane augments. They may be traced; `Augmentation` says which are compiled in."""

    recombine: Rate = 0.0  # share of a batch that the sampler builds from other trials' segments
    shift: Rate = 0.0  # the largest time shift, in seconds
    channel_dropout: Rate = 0.0
    mixup: Rate = 0.0  # both parameters of the Beta distribution
    label_smoothing: Rate = 0.0


@dataclass(frozen=True)
class Augmentation:
    recombine: bool = False
    least_recombined: float = 0.0  # share of a batch, whatever the lane's strength
    segments: int = 8
    mirror: Mirror | None = None  # applied to half of a batch
    shift: bool = False
    sfreq: float = 1.0
    channel_dropout: bool = False
    mixup: bool = False

    @property
    def changes_inputs(self) -> bool:
        return bool(self.recombine or self.mirror or self.shift or self.channel_dropout or self.mixup)

    def __call__(
        self, key: PRNGKeyArray, inputs: Signal, targets: Targets, strengths: Strengths
    ) -> tuple[Signal, Targets]:
        mirror_key, shift_key, dropout_key, mixup_key = jax.random.split(key, 4)
        if self.mirror:
            inputs, targets = _mirror(mirror_key, inputs, targets, self.mirror)
        if self.shift:
            inputs = _shift(shift_key, inputs, jnp.round(strengths.shift * self.sfreq).astype(jnp.int32))
        if self.channel_dropout:
            inputs *= jax.random.bernoulli(dropout_key, 1 - strengths.channel_dropout, (*inputs.shape[:2], 1))
        if self.mixup:
            inputs, targets = _mixup(mixup_key, inputs, targets, strengths.mixup)
        return inputs, targets + strengths.label_smoothing * (1 / targets.shape[1] - targets)


def _mirror(key: PRNGKeyArray, inputs: Signal, targets: Targets, mirror: Mirror) -> tuple[Signal, Targets]:
    flipped = jax.random.bernoulli(key, 0.5, (len(inputs), 1))
    channels = jnp.where(flipped, jnp.array(mirror.channels), jnp.arange(len(mirror.channels)))
    inputs = jax.vmap(lambda trial, order: trial.at[order].get(mode="promise_in_bounds"))(inputs, channels)
    return inputs, jnp.where(flipped, targets[:, jnp.array(mirror.classes)], targets)


def _shift(key: PRNGKeyArray, inputs: Signal, largest: Array) -> Signal:
    samples = inputs.shape[2]
    padded = jnp.pad(inputs, ((0, 0), (0, 0), (samples, samples)))
    starts = samples - largest + jax.random.randint(key, (len(inputs),), 0, 2 * largest + 1)
    return cut_windows(padded, jnp.arange(len(inputs)), starts.clip(0, 2 * samples), samples)


def _mixup(key: PRNGKeyArray, inputs: Signal, targets: Targets, alpha: Rate) -> tuple[Signal, Targets]:
    """Zhang 2018. The batch is in random order already, so each trial mixes with its neighbour."""
    share = jnp.where(alpha > 0, jax.random.beta(key, alpha, alpha, (len(inputs), 1)), 1)
    inputs = share[..., None] * inputs + (1 - share[..., None]) * jnp.roll(inputs, 1, axis=0)
    return inputs, share * targets + (1 - share) * jnp.roll(targets, 1, axis=0)
