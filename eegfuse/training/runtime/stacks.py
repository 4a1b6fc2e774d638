"""Moving single lanes between the host and the arrays that hold all lanes of a chunk.

The host may have far less memory than its devices, so it never holds such arrays whole.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from eegfuse.training.runtime.compiling import quick_jit
from eegfuse.training.runtime.programs import Arrangement

_WHOLE_SHARE = 0.5  # of one lane's bytes: what the small arrays of all a device's lanes may take together


class Stack:
    """A tree of arrays with a lane axis, whose lanes are read and replaced one at a time.

    The smallest arrays travel whole, since cutting an array on a device needs a kernel for each shape.
    """

    def __init__(self, tree: Any, arrangement: Arrangement) -> None:
        self._arrangement = arrangement
        self._structure: Any
        leaves, self._structure = jax.tree.flatten(tree)
        small = _small_leaves([leaf.size * leaf.dtype.itemsize for leaf in leaves], self._per_device)
        self._large = {number: leaf for number, leaf in enumerate(leaves) if number not in small}
        self._small = jax.device_get({number: leaves[number] for number in small})

    @classmethod
    def of_lanes(cls, lanes: Iterator[Any], arrangement: Arrangement) -> Self:
        """Of the host's trees, which it asks for one at a time. Copies of the first fill the other places."""
        stack = cls._filled_with(next(lanes), arrangement)
        for place in range(1, arrangement.width):
            with suppress(StopIteration):
                stack[place] = next(lanes)
        return stack

    @classmethod
    def _filled_with(cls, lane: Any, arrangement: Arrangement) -> Self:
        views = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (arrangement.width, *np.shape(leaf))), lane)
        stack = cls(views, arrangement)
        if stack._large:
            shapes = tuple((number, leaf.shape, leaf.dtype) for number, leaf in stack._large.items())
            stack._large = _programs(arrangement).empty(shapes)
            stack._put(np.ones(arrangement.width, bool), jax.tree.leaves(lane))
        return stack

    def some(self, places: Iterable[int], arrangement: Arrangement) -> Any:
        """Those lanes alone, on the devices of a narrower arrangement."""
        return self.of_lanes(map(self.__getitem__, places), arrangement).on_device()

    def __getitem__(self, place: int) -> Any:
        """One lane's tree on the host, which later training does not change."""
        leaves = {number: np.array(leaf[place]) for number, leaf in self._small.items()}
        if self._large:
            device, offset = divmod(place, self._per_device)
            row = _programs(self._arrangement).take(self._large, np.int32(offset))
            shards = jax.device_get({number: _shard(leaf, device) for number, leaf in row.items()})
            leaves |= {number: shard.reshape(shard.shape[1:]) for number, shard in shards.items()}
        return jax.tree.unflatten(self._structure, [leaves[number] for number in sorted(leaves)])

    def __setitem__(self, place: int, lane: Any) -> None:
        """It uses up the tree that the stack was made of."""
        leaves = self._structure.flatten_up_to(lane)
        for number, whole in self._small.items():
            self._small[number] = whole = whole if whole.flags.writeable else whole.copy()
            whole[place] = leaves[number]
        if self._large:
            self._put(np.arange(self._arrangement.width) == place, leaves)

    def on_device(self) -> Any:
        # Copies, since a CPU's device shares the host's memory, and training overwrites its state.
        small = {number: leaf.copy() for number, leaf in self._small.items()}
        leaves = self._large | jax.device_put(small, self._arrangement.by_lane)
        return jax.tree.unflatten(self._structure, [leaves[number] for number in sorted(leaves)])

    @property
    def _per_device(self) -> int:
        return self._arrangement.width // len(self._arrangement.devices)

    def _put(self, places: np.ndarray, leaves: list[Any]) -> None:
        lane = {number: np.asarray(leaves[number], whole.dtype) for number, whole in self._large.items()}
        # It waits, or the host would hold every lane that is still on its way.
        self._large = jax.block_until_ready(_programs(self._arrangement).put(self._large, places, lane))


def _small_leaves(sizes: list[int], per_device: int) -> set[int]:
    """The numbers of the arrays that travel whole."""
    order = np.argsort(sizes, kind="stable")
    most = sum(sizes) * (1 if per_device == 1 else _WHOLE_SHARE / per_device)
    return set(order[np.cumsum(np.take(sizes, order)) <= most].tolist())


def _shard(row: jax.Array, device: int) -> jax.Array:
    return next(shard.data for shard in row.addressable_shards if (shard.index[0].start or 0) == device)


class _Programs(NamedTuple):
    empty: Any
    take: Any  # one lane on each device
    put: Any  # a lane in some places


@cache
def _programs(arrangement: Arrangement) -> _Programs:
    def empty(shapes: Any) -> Any:
        return {number: jax.lax.empty(shape, dtype) for number, shape, dtype in shapes}

    def take(whole: Any, offset: jax.Array) -> Any:
        return jax.tree.map(lambda x: x.reshape(len(arrangement.devices), -1, *x.shape[1:])[:, offset], whole)

    def put(whole: Any, places: jax.Array, lane: Any) -> Any:
        return jax.tree.map(
            lambda x, new: jnp.where(places.reshape(-1, *[1] * new.ndim), new, x), whole, lane
        )

    return _Programs(
        quick_jit(empty, static_argnums=0, out_shardings=arrangement.by_lane),
        quick_jit(take, out_shardings=arrangement.by_lane),
        quick_jit(put, donate_argnums=0, out_shardings=arrangement.by_lane),
    )
