"""Drawing batches on the device.

Batches are always full: the last one of an epoch wraps round to the first trials of the permutation. So
padding is never drawn, and layers need no masks.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from eegfuse.layers.windows import cut_windows
from eegfuse.models.base import Rate
from eegfuse.training.augmentation import Augmentation, Strengths

Positions = Int[Array, " batch"]


class Batch(NamedTuple):
    inputs: Float[Array, "batch channels samples"]
    targets: Float[Array, "batch classes"]
    partners: Float[Array, "batch channels samples"] | None = None  # for cross-encoding


class Pool(NamedTuple):
    """The trials that a lane may draw: the first `count` positions of the three index arrays."""

    source: Float[Array, "rows channels samples"]
    rows: Int[Array, " positions"]
    labels: Int[Array, " positions"]
    groups: Int[Array, " positions"]
    count: Int[Array, ""]  # type: ignore[assignment]

    def sorted_by(self, keys: Int[Array, " positions"]) -> tuple[Array, Array]:
        """Keys and positions in the keys' order, padding last."""
        positions = jnp.arange(len(keys))
        keys = jnp.where(positions < self.count, keys, jnp.iinfo(keys.dtype).max)
        return jax.lax.sort_key_val(keys, positions)

    def shuffled(self, key: PRNGKeyArray) -> Int[Array, " positions"]:
        # A position's random number does not depend on the array's length, so neither does the order.
        with jax.threefry_partitionable(True):
            return self.sorted_by(_below(key, jnp.full(self.rows.shape, 2**30)))[1]


@dataclass(frozen=True)
class Sampler:
    n_classes: int
    batch_size: int
    crop: int | None = None  # samples; None trains on whole trials
    crop_stride: int = 1
    margin: int = 0  # samples on each side of a crop for the model's filters; zeros beyond the trial
    views: int = 1  # how many overlapping crops the model takes from each one drawn
    draws: int = 1  # how often an epoch draws each trial
    least_steps: int = 0  # in an epoch, however few the trials
    partners: bool = False
    augmentation: Augmentation = field(default_factory=Augmentation)

    def steps(self, count: Array) -> Array:
        return jnp.maximum(self.least_steps, (count * self.draws + self.batch_size - 1) // self.batch_size)

    def leaves_whole(self, samples: int) -> bool:
        """Whether a batch is trials just as they are stored."""
        return not (self.augmentation.changes_inputs or self.margin) and (self.crop or samples) >= samples

    def draw(self, key: PRNGKeyArray, pool: Pool, positions: Positions, strengths: Strengths) -> Batch:
        crop_key, donor_key, augment_key, partner_key = jax.random.split(key, 4)
        if self.augmentation.recombine:
            share = jnp.maximum(strengths.recombine, self.augmentation.least_recombined)
            whole = self._recombined(donor_key, pool, positions, share)
            inputs = self._crops(crop_key, whole, jnp.arange(len(positions)))
        else:
            inputs = self._crops(crop_key, pool.source, pool.rows[positions])
        targets = jax.nn.one_hot(pool.labels[positions], self.n_classes)
        batch = Batch(*self.augmentation(augment_key, inputs, targets, strengths))
        if self.partners:
            rows = pool.rows[draw_partners(partner_key, pool, positions)]
            return batch._replace(partners=self._crops(crop_key, pool.source, rows))
        return batch

    def _crops(self, key: PRNGKeyArray, source: Array, rows: Positions) -> Array:
        n_samples = source.shape[2]
        crop = min(self.crop or n_samples, n_samples)
        if self.margin:
            source = jnp.pad(source[rows], ((0, 0), (0, 0), (self.margin, self.margin)))
            rows = jnp.arange(len(rows))
        if crop == n_samples:
            return jax.tree.map(lambda part: part.at[rows].get(mode="promise_in_bounds"), source)
        n_starts = (n_samples - crop) // self.crop_stride + 1
        starts = self.crop_stride * _below(key, jnp.full(rows.shape, n_starts))
        return cut_windows(source, rows, starts, crop + 2 * self.margin)

    def _recombined(self, key: PRNGKeyArray, pool: Pool, positions: Positions, share: Rate) -> Array:
        """Segment and recombine (Lotte 2015): each time segment comes from a random trial of the class."""
        choice_key, donor_key = jax.random.split(key)
        n_segments, n_samples = self.augmentation.segments, pool.source.shape[2]
        labels, order = pool.sorted_by(pool.labels)
        first, last = _span(labels, pool.labels[positions], pool.labels[positions])
        donors = order[first + _below(donor_key, jnp.tile(last - first, (n_segments, 1)))]
        chosen = jax.random.bernoulli(choice_key, share, positions.shape)
        rows = pool.rows[jnp.where(chosen, donors, positions)]
        edges = [n_samples * segment // n_segments for segment in range(n_segments + 1)]
        return jnp.concatenate(
            [pool.source[rows[i], :, edges[i] : edges[i + 1]] for i in range(n_segments)], 2
        )


def draw_partners(key: PRNGKeyArray, pool: Pool, positions: Positions) -> Positions:
    """For each trial, one of its class from another group, or another of its own group if there is none."""
    width = len(pool.rows)
    own_keys = pool.labels * width + pool.groups
    keys, order = pool.sorted_by(own_keys)
    class_start = pool.labels[positions] * width
    first, last = _span(keys, class_start, class_start + width - 1)
    skip_from, skip_to = _span(keys, own_keys[positions], own_keys[positions])
    alone = skip_to - skip_from == last - first
    own_rank = jnp.argsort(order)[positions]
    skip_from = jnp.where(alone, own_rank, skip_from)
    skipped = jnp.where(alone, jnp.minimum(1, last - first - 1), skip_to - skip_from)
    rank = first + _below(key, last - first - skipped)
    return order[jnp.where(rank >= skip_from, rank + skipped, rank)]


def _span(sorted_keys: Array, lowest: Array, highest: Array) -> tuple[Array, Array]:
    return (sorted_keys < lowest[:, None]).sum(axis=1), (sorted_keys <= highest[:, None]).sum(axis=1)


def _below(key: PRNGKeyArray, limits: Array) -> Array:
    """A random integer under each limit, with one draw of bits where `randint` compiles two."""
    return (jax.random.bits(key, limits.shape) >> 1).astype(jnp.int32) % limits
