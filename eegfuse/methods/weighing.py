"""Weighing a fusion's branches on trials that none of them has been fitted to.

On its own training trials a branch that memorises looks like the best. So the branches first leave a share of
the trials out, those decide a weight for each, and the joining layer starts as the weighted sum of the
branches' class layers.
"""

from collections.abc import Sequence

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegfuse.models.base import Model, Output, Rate, Variables
from eegfuse.models.fusion import CropFeatures
from eegfuse.training.sampling import Batch
from eegfuse.training.stage import cross_entropy

_EVENNESS = 0.01  # the pull towards equal weights, since a few dozen trials rank the branches poorly


class Weighing(Model):
    """The weighted sum of the logits of the branches at `scopes`, which lie side by side in its input."""

    scopes: Sequence[str]
    joined: int

    @nn.compact
    def __call__(self, signal: CropFeatures, *, train: bool = False, dropout: Rate = 0.0) -> Output:
        log_weights = self.param("log_weights", nn.initializers.zeros, (len(self.scopes),))
        by_branch = signal.reshape(len(signal), len(self.scopes), -1, signal.shape[2])
        views = jnp.einsum("tbkc,b->tck", by_branch, jnp.exp(log_weights) / len(self.scopes))
        return Output.of_views(views, {"unevenness": jnp.square(log_weights - log_weights.mean()).sum()})

    @nn.nowrap
    def enter(self, fusion: Variables) -> Variables:
        layers = {scope: fusion["params"][scope]["classifier"] for scope in self.scopes}
        return {"params": {"log_weights": jnp.zeros(len(self.scopes))}, "class_layers": layers}

    @nn.nowrap
    def leave(self, trained: Variables) -> Variables:
        """A joining layer whose units repeat the weighted logits, and a class layer that reads them back."""
        weights = jnp.exp(trained["params"]["log_weights"]) / len(self.scopes)
        layers = [trained["class_layers"][scope] for scope in self.scopes]
        n_classes = len(layers[0]["bias"])
        repeats = np.arange(self.joined) % n_classes == np.arange(n_classes)[:, None]
        spread = (repeats / np.sqrt(repeats.sum(axis=1, keepdims=True))).astype(np.float32)
        kernels, biases = (
            [w * layer[name] for w, layer in zip(weights, layers, strict=True)] for name in ("kernel", "bias")
        )
        linear = {"kernel": jnp.concatenate(kernels) @ spread, "bias": sum(biases) @ spread}
        return {
            "params": {"linear": linear, "classifier": {"kernel": spread.T, "bias": jnp.zeros(n_classes)}}
        }


def weighing_loss(output: Output, batch: Batch) -> Float[Array, " batch"]:
    return cross_entropy(output, batch) + _EVENNESS * output.features["unevenness"]
