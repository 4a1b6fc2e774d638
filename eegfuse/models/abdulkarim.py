"""The classifiers of Abdulkarim and Al-Faiz 2021, on one value for each channel of each stacked trial."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eegfuse.layers.dropout import Dropout
from eegfuse.layers.stems import glorot
from eegfuse.models.base import Model, Output, Rate

Stacked = Float[Array, "batch channels stack"]


def tree_sides(n_classes: int) -> Int[np.ndarray, "nodes classes"]:
    """For each node, -1 for the classes on its first side, 1 on its second, and 0 for those not below it."""

    def halve(first: int, stop: int) -> list[np.ndarray]:
        if stop - first < 2:
            return []
        middle, sides = (first + stop + 1) // 2, np.zeros(n_classes, int)
        sides[first:middle], sides[middle:stop] = -1, 1
        return [sides, *halve(first, middle), *halve(middle, stop)]

    return np.stack(halve(0, n_classes))


class _Node(nn.Module):
    hidden: int

    @nn.compact
    def __call__(self, x: Stacked, drop: Dropout) -> Float[Array, " batch"]:
        weights = self.param("spatial", glorot(x[0].size, self.hidden), (*x.shape[1:], self.hidden))
        bias = self.param("bias", nn.initializers.zeros, (self.hidden,))
        return nn.Dense(1, name="classifier")(drop(nn.sigmoid(jnp.tensordot(x, weights) + bias)))[:, 0]


class NetworkTree(Model):
    """The tree of Abdulkarim and Al-Faiz 2021, on RMS features of shape (batch, channels, stacked trials).

    | Layer, at each node of a binary tree over the classes | Size |
    |---|---|
    | dense layer, log-sigmoid | 150 |
    | output, log-sigmoid, as the feature `nodes` | 1 |

    A class's logit is half the smallest margin on the path to it. Only the leaf that rounding each output
    leads to has no negative margin, so the most probable class is the paper's decision.

    Args:
        n_classes: the number of classes.
        hidden: the units of each node.
    """

    n_classes: int
    hidden: int = 150

    @nn.compact
    def __call__(self, signal: Stacked, *, train: bool = False, dropout: Rate = 0.0) -> Output:
        mean = self.variable("fitted", "mean", jnp.zeros, signal.shape[1:2]).value
        gain = self.variable("fitted", "gain", jnp.ones, signal.shape[1:2]).value
        x = (signal - mean[:, None]) * gain[:, None]
        sides, drop = tree_sides(self.n_classes), Dropout(self, dropout, train)
        nodes = jnp.stack([_Node(self.hidden, name=f"node{n}")(x, drop) for n in range(len(sides))], axis=1)
        margins = jnp.where(sides == 0, jnp.inf, nodes[..., None] * sides)
        return Output(
            margins.min(axis=1) / 2, {"features": x.reshape(len(x), -1), "nodes": nn.sigmoid(nodes)}
        )


class Discriminant(Model):
    """A linear classifier whose weights are fitted in closed form."""

    n_classes: int

    @nn.compact
    def __call__(self, signal: Stacked, *, train: bool = False, dropout: Rate = 0.0) -> Output:
        x = signal.reshape(len(signal), -1)
        x -= self.variable("fitted", "mean", jnp.zeros, x.shape[1:]).value
        weights = self.variable("fitted", "weights", jnp.zeros, (x.shape[1], self.n_classes)).value
        bias = self.variable("fitted", "bias", jnp.zeros, (self.n_classes,)).value
        return Output(jnp.dot(x, weights, precision="highest") + bias, {"features": x})
