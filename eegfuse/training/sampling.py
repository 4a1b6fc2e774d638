"""Drawing batches on the device.

Batches are always full: the last one of an epoch wraps round to the first trials of the permutation. So
padding is never drawn, and layers need no masks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float, Int, PRNGKeyArray

from eegfuse.data.trials import Layout
from eegfuse.layers.windows import cut_windows
from eegfuse.models.base import Output, Rate
from eegfuse.training.pool import Piece, Pool, random_below
from eegfuse.training.settings import TracedSettings

Positions = Int[Array, " batch"]


class Batch(struct.PyTreeNode):
    """The trials of one step, as a loss or an augmentation sees them. `replace` makes a changed copy.

    Attributes:
        inputs: the filtered trials, in microvolts unless aligned. The channel scaling comes later.
        targets: one-hot labels, which mixup and label smoothing soften.
        subjects: for each trial, its subject's number among those in the data, from 0.
        weights: what each trial's loss is multiplied by under `class_weight=balanced`, or else None.
        layout: the `channels`, `sfreq`, `n_samples` and `classes` of the trials.
        progress: from 0 at a stage's first step to 1 at its last. It is 1 when a loss validates.
        unlabelled: as many of the lane's test trials, if the method has `unlabelled=True`, or else None.
        unlabelled_output: for a loss, the model's `Output` for those. Both kinds of trial pass through the
            model as one batch.
    """

    inputs: Float[Array, "batch channels samples"]
    targets: Float[Array, "batch classes"]
    subjects: Int[Array, " batch"] | None = None
    weights: Float[Array, " batch"] | None = None
    layout: Layout | None = struct.field(pytree_node=False, default=None)
    partners: Float[Array, "batch channels samples"] | None = None  # for cross-encoding
    settings: TracedSettings = struct.field(default_factory=dict)
    pool: Pool | None = None  # the training trials that the batch was drawn from, and where
    positions: Positions | None = None
    progress: Rate = 1.0
    unlabelled: Float[Array, "batch channels samples"] | None = None
    unlabelled_output: Output | None = None

    @property
    def labels(self) -> Int[Array, " batch"]:
        """Each trial's class as a number: the largest of its `targets`."""
        return self.targets.argmax(axis=1)


Augment = Callable[[PRNGKeyArray, Batch], Batch]


@dataclass(frozen=True)
class Sampler:
    layout: Layout
    batch_size: int
    crop: int | None = None  # samples; None trains on whole trials
    crop_stride: int = 1
    margin: int = 0  # samples on each side of a crop for the model's filters; zeros beyond the trial
    views: int = 1  # how many overlapping crops the model takes from each one drawn
    draws: int = 1  # how often an epoch draws each trial
    least_steps: int = 0  # in an epoch, however few the trials
    partners: bool = False
    balanced: bool = False  # whether a batch has `weights`
    unlabelled: bool = False  # whether a batch has test trials too
    piece: Piece | None = None  # of each trial; None for all of it
    before_crop: Augment | None = None
    # None holds a place, so that switching one off leaves the others' random numbers as they are.
    augment: tuple[Augment | None, ...] = ()

    @property
    def augments(self) -> bool:
        return bool(self.before_crop or any(self.augment))

    def steps(self, count: Any) -> Any:
        """In an epoch of so many trials, which may be traced."""
        needed = (count * self.draws + self.batch_size - 1) // self.batch_size
        return (jnp.maximum if isinstance(count, Array) else max)(self.least_steps, needed)

    def leaves_whole(self, samples: int) -> bool:
        """Whether a batch is trials just as they are stored."""
        return (
            not (self.augments or self.margin or self.piece or self.unlabelled)
            and (self.crop or samples) >= samples
        )

    def batch(self, inputs: Any, pool: Pool, positions: Positions, settings: TracedSettings) -> Batch:
        """The `inputs` of these positions, with all that is known of them."""
        labels, n_classes = pool.labels[positions], self.layout.n_classes
        return Batch(
            inputs,
            jax.nn.one_hot(labels, n_classes),
            None if pool.subjects is None else pool.subjects[positions],
            pool.class_weights(n_classes)[labels] if self.balanced else None,
            self.layout,
            settings=settings,
            pool=pool.closed(self.piece),
            positions=positions,
        )

    def whole(self, pool: Pool, positions: Positions, settings: TracedSettings) -> Batch:
        """The trials at these positions as they are stored, for validation."""
        batch = self.batch(self._trials(pool.source, pool.rows[positions]), pool, positions, settings)
        if not self.unlabelled:
            return batch
        assert pool.unlabelled
        rows = pool.unlabelled.rows[positions % pool.unlabelled.count]
        return batch.replace(unlabelled=self._trials(pool.source, rows))

    def draw(
        self,
        key: PRNGKeyArray,
        pool: Pool,
        positions: Positions,
        settings: TracedSettings,
        progress: Rate = 0.0,
    ) -> Batch:
        crop_key, whole_key, augment_key, partner_key = jax.random.split(key, 4)
        rows = pool.rows[positions]
        if self.before_crop:
            trials = self._trials(pool.source, rows)
            batch = self.before_crop(whole_key, self.batch(trials, pool, positions, settings))
            batch = batch.replace(inputs=self._crops(crop_key, batch.inputs, jnp.arange(len(rows))))
        else:
            batch = self.batch(self._drawn(crop_key, pool.source, rows), pool, positions, settings)
        batch = batch.replace(progress=progress)
        if self.unlabelled:
            assert pool.unlabelled
            chosen = random_below(
                jax.random.fold_in(partner_key, 1), jnp.full(rows.shape, pool.unlabelled.count)
            )
            batch = batch.replace(unlabelled=self._drawn(crop_key, pool.source, pool.unlabelled.rows[chosen]))
        if any(self.augment):
            for augment, own in zip(
                self.augment, jax.random.split(augment_key, len(self.augment)), strict=True
            ):
                batch = augment(own, batch) if augment else batch
        smoothing = settings.get("label_smoothing", 0.0) * (1 / self.layout.n_classes - batch.targets)
        batch = batch.replace(targets=batch.targets + smoothing)
        if self.partners:
            rows = pool.rows[draw_partners(partner_key, pool, positions)]
            return batch.replace(partners=self._drawn(crop_key, pool.source, rows))
        return batch

    def _trials(self, source: Any, rows: Positions) -> Any:
        return self.piece.of(source[rows]) if self.piece else source[rows]

    def _drawn(self, key: PRNGKeyArray, source: Any, rows: Positions) -> Any:
        if self.piece:
            return self._crops(key, self._trials(source, rows), jnp.arange(len(rows)))
        return self._crops(key, source, rows)

    def _crops(self, key: PRNGKeyArray, source: Array, rows: Positions) -> Array:
        n_samples = source.shape[2]
        crop = min(self.crop or n_samples, n_samples)
        if self.margin:
            source = jnp.pad(source[rows], ((0, 0), (0, 0), (self.margin, self.margin)))
            rows = jnp.arange(len(rows))
        if crop == n_samples:
            return jax.tree.map(lambda part: part.at[rows].get(mode="promise_in_bounds"), source)
        n_starts = (n_samples - crop) // self.crop_stride + 1
        starts = self.crop_stride * random_below(key, jnp.full(rows.shape, n_starts))
        return cut_windows(source, rows, starts, crop + 2 * self.margin)


def draw_partners(key: PRNGKeyArray, pool: Pool, positions: Positions) -> Positions:
    """For each trial, one of its class from another group, or another of its own group if there is none."""
    width = len(pool.rows)
    own_keys = pool.labels * width + pool.groups
    keys, order = pool.sorted_by(own_keys)
    class_start = pool.labels[positions] * width
    first, last = span_of(keys, class_start, class_start + width - 1)
    skip_from, skip_to = span_of(keys, own_keys[positions], own_keys[positions])
    alone = skip_to - skip_from == last - first
    own_rank = (order == positions[:, None]).argmax(axis=1)
    skip_from = jnp.where(alone, own_rank, skip_from)
    skipped = jnp.where(alone, jnp.minimum(1, last - first - 1), skip_to - skip_from)
    rank = first + random_below(key, last - first - skipped)
    return order[jnp.where(rank >= skip_from, rank + skipped, rank)]


def span_of(sorted_keys: Array, lowest: Array, highest: Array) -> tuple[Array, Array]:
    return (sorted_keys < lowest[:, None]).sum(axis=1), (sorted_keys <= highest[:, None]).sum(axis=1)
