"""An EEGNet, or an EEGNet Fusion, inside a larger one that computes the same.

Its kernels lie centred among zeros, and the other maps have zeros for their weights, scales and biases. Those
maps then get no gradient. They come last, so that dropout draws the same mask for the true ones.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from eegfuse.layers.padded import PADDING
from eegfuse.models.base import Model, Variables
from eegfuse.models.eegnet import EEGNet, EEGNetFusion

# Glorot's fans of each random weight, from its shape.
_FANS = {
    **dict.fromkeys(("temporal", "spatial", "depthwise"), lambda rows, columns: rows + rows * columns),
    **dict.fromkeys(("pointwise", "kernel"), lambda rows, columns: rows + columns),
}


class Branch(NamedTuple):
    filters: int
    separable_filters: int
    kernel: int
    separable_kernel: int


def branches_of(network: Model) -> dict[str, Branch]:
    """By their names among the variables."""
    if isinstance(network, EEGNet):
        return {"branch": Branch(*(getattr(network, size) for size in Branch._fields))}
    assert isinstance(network, EEGNetFusion)
    sizes = zip(
        network.filters, network.separable_filters, network.kernels, network.separable_kernels, strict=False
    )
    return {f"branch{number}": Branch(*branch) for number, branch in enumerate(sizes, 1)}


def pooled_lengths(network: Model, samples: int) -> tuple[int, ...]:
    """Networks fit into one only if these are equal. An even kernel can add one to them."""
    if not isinstance(network, EEGNet):
        return ()
    first = (samples + 1 - network.kernel % 2) // network.pools[0]
    return first, (first + 1 - network.separable_kernel % 2) // network.pools[1]


@dataclass(frozen=True)
class Nested:
    """A `network` in an `envelope`. A tree is variables, or anything that holds such, like Adam's state."""

    network: Model
    envelope: Model

    def masks(self) -> Variables:
        """The collection that tells the envelope's layers which taps are true."""

        def layer(taps: int, room: int) -> Variables:
            mask = np.zeros(room, np.float32)
            mask[self._centred(taps, room)] = 1
            has_surplus = isinstance(self.network, EEGNet) and room % 2 == 0
            return {"taps": mask} | ({"surplus": np.float32(taps % 2)} if has_surplus else {})

        branches = {
            name: layer(true.separable_kernel, room.separable_kernel)
            | {"stem": layer(true.kernel, room.kernel)}
            for name, (true, room) in self._branches.items()
        }
        return {PADDING: {"network": branches}}

    def trimmed(self, tree: Any) -> Any:
        return jax.tree.map_with_path(lambda path, leaf: np.array(leaf[self._place(path, leaf.shape)]), tree)

    def padded(self, tree: Any, shapes: Any) -> Any:
        def pad(path: Any, leaf: np.ndarray, like: Any) -> np.ndarray:
            if (place := self._place(path, like.shape)) is Ellipsis:
                return leaf
            whole = np.zeros(like.shape, like.dtype)
            whole[place] = leaf
            return whole

        return jax.tree.map_with_path(pad, tree, shapes)

    def first_variables(self, drawn: Variables) -> Variables:
        """The network's own first variables, from the envelope's with the same key.

        Drawing them anew would compile a program for each size. But a random number depends only on its key
        and its place in the flat array, so a smaller array is the beginning of a larger one.
        """

        def redrawn(path: Any, true: np.ndarray, whole: np.ndarray) -> np.ndarray:
            if (fans := _FANS.get(path[-1].key)) is None:
                return true
            scale = np.float32(math.sqrt(fans(*whole.shape) / fans(*true.shape)))
            return whole.ravel()[: true.size].reshape(true.shape) * scale

        return jax.tree.map_with_path(redrawn, self.trimmed(drawn), drawn)

    @cached_property
    def _branches(self) -> dict[str, tuple[Branch, Branch]]:
        rooms = branches_of(self.envelope)
        return {name: (true, rooms[name]) for name, true in branches_of(self.network).items()}

    def _centred(self, taps: int, room: int) -> slice:
        lag = 0 if isinstance(self.network, EEGNet) else 1  # "same" padding has its odd zero at the end
        first = (room - lag) // 2 - (taps - lag) // 2
        return slice(first, first + taps)

    def _place(self, path: Any, shape: tuple[int, ...]) -> Any:
        """Where the network's part lies in one of the envelope's arrays."""
        names = [step.key for step in path if isinstance(step, jax.tree_util.DictKey)]
        if names[-2:] == ["classifier", "kernel"]:
            return self._features(shape[0])
        if not (branch := next((name for name in names if name in self._branches), None)):
            return ...
        true, room = self._branches[branch]
        maps, separable = slice(true.filters * self.network.depth), slice(true.separable_filters)
        places = {
            "temporal": (self._centred(true.kernel, room.kernel), slice(true.filters)),
            "temporal_norm": slice(true.filters),
            "spatial": (slice(None), maps),
            "mixed_norm": maps,
            "depthwise": (self._centred(true.separable_kernel, room.separable_kernel), maps),
            "pointwise": (maps, separable),
            "separable_norm": separable,
        }
        return next(places[name] for name in names if name in places)

    def _features(self, count: int) -> np.ndarray:
        """The true ones among the envelope's features, which go by branch, then time, then map."""
        times = count // sum(room.separable_filters for _, room in self._branches.values())
        return np.flatnonzero(
            np.concatenate(
                [
                    np.tile(np.arange(room.separable_filters) < true.separable_filters, times)
                    for true, room in self._branches.values()
                ]
            )
        )
