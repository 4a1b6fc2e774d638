"""The trials that a lane may draw, and the view of them that a loss or an augmentation gets."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float, Int, PRNGKeyArray

from eegfuse.layers._fast.ranks import stable_order


class Piece(NamedTuple):
    """Where one branch's input lies in a trial that holds several, side by side."""

    start: int
    stop: int

    def of(self, trials: Any) -> Any:
        return trials[..., self.start : self.stop]


class Unlabelled(NamedTuple):
    """The test trials of a lane whose method has asked for them: the first `count` of `rows`."""

    rows: Int[Array, " capacity"]
    count: Int[Array, ""]  # type: ignore[assignment]


class TrainingTrials(struct.PyTreeNode):
    """Some rows of the shared trials, as an array that has no others. Only what is indexed is copied."""

    _shared: Any
    _rows: Any
    _piece: Piece | None = struct.field(pytree_node=False)

    @property
    def shape(self) -> tuple[int, ...]:
        _, channels, samples = self._shared.shape
        return len(self._rows), channels, self._piece.stop - self._piece.start if self._piece else samples

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        positions, *within = index if isinstance(index, tuple) else (index,)
        if positions is None or positions is Ellipsis or isinstance(positions, slice):
            return self.__jax_array__()[index]
        rows = self._rows[positions]
        if self._piece:
            return self._piece.of(self._shared[rows])[*[slice(None)] * rows.ndim, *within]
        return self._shared[(rows, *within) if within else rows]

    def __jax_array__(self) -> Any:
        return self[jnp.arange(len(self))]


class Pool(NamedTuple):
    """The trials that a lane may draw: the first `count` positions of the index arrays."""

    source: Float[Array, "rows channels samples"] | TrainingTrials
    rows: Int[Array, " positions"]
    labels: Int[Array, " positions"]
    groups: Int[Array, " positions"]
    count: Int[Array, ""]  # type: ignore[assignment]
    subjects: Int[Array, " positions"] | None = None
    unlabelled: Unlabelled | None = None

    def closed(self, piece: Piece | None = None) -> "Pool":
        """The same pool with no way to any other trial. `source` holds every lane's test trials too."""
        positions = jnp.arange(len(self.rows))
        rows, labels, groups, subjects = jax.tree.map(
            lambda column: jnp.asarray(column)[positions % self.count],
            (self.rows, self.labels, self.groups, self.subjects),
        )
        return Pool(TrainingTrials(self.source, rows, piece), positions, labels, groups, self.count, subjects)

    def sorted_by(self, keys: Int[Array, " positions"]) -> tuple[Array, Array]:
        """Keys and positions in the keys' order, padding last."""
        positions = jnp.arange(len(keys))
        keys = jnp.where(positions < self.count, keys, jnp.iinfo(keys.dtype).max)
        order = stable_order(keys)
        return keys[order], order

    def shuffled(self, key: PRNGKeyArray) -> Int[Array, " positions"]:
        # A position's random number does not depend on the array's length, so neither does the order.
        with jax.threefry_partitionable(True):
            return self.sorted_by(random_below(key, jnp.full(self.rows.shape, 2**30)))[1]

    def class_weights(self, n_classes: int, first: Array | int = 0) -> Float[Array, " classes"]:
        """What gives each class an equal say among the positions from `first`; 1 if they are equal."""
        positions = jnp.arange(len(self.labels))
        counted = (positions >= first) & (positions < self.count)
        counts = (jax.nn.one_hot(self.labels, n_classes) * counted[:, None]).sum(axis=0)
        return counts.sum() / ((counts > 0).sum() * jnp.maximum(counts, 1))


def random_below(key: PRNGKeyArray, limits: Array) -> Array:
    """A random integer under each limit, with one draw of bits where `randint` compiles two."""
    return (jax.random.bits(key, limits.shape) >> 1).astype(jnp.int32) % limits
