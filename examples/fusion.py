"""A fusion of one's own: EEGNet and a band-power network, under a head that attends over the two.

Each branch is trained once, however many heads are tried:

    eegfuse sweep --model=examples/fusion.py:fusion --dataset=demo --set head.heads=1,4 --workdir=runs/heads
    eegfuse export runs/heads --subject=1 --out=fusion.npz

Run as a script, it trains on two simulated subjects.
"""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import eegfuse
import eegfuse_datasets


class BandPower(nn.Module):
    """The log power of learnt spatial filters. A branch returns its features beside its logits."""

    n_classes: int
    sources: int = 16

    @nn.compact
    def __call__(self, signal: Float[Array, "batch channels samples"], train: bool) -> tuple[Array, dict]:
        spatial = self.param("spatial", nn.initializers.lecun_normal(), (signal.shape[1], self.sources))
        power = jnp.log((spatial.T @ signal).var(axis=2) + 1e-6)
        features = nn.BatchNorm(use_running_average=not train, momentum=0.9)(power)
        return nn.Dense(self.n_classes, name="classifier")(features), {"features": features}


class AttentionHead(nn.Module):
    """Makes a token of each branch's features, and lets the tokens attend to each other."""

    n_classes: int
    widths: tuple[int, ...]  # the fusion fills in how many features each branch has
    units: int = 32
    heads: int = 2
    dropout: float = 0.25

    @nn.compact
    def __call__(self, features: Float[Array, "batch features"], train: bool) -> Array:
        features = nn.Dropout(self.dropout, deterministic=not train)(features)
        by_branch = jnp.split(features, np.cumsum(self.widths[:-1], dtype=int), axis=1)
        tokens = nn.LayerNorm()(jnp.stack([nn.Dense(self.units)(part) for part in by_branch], axis=1))
        tokens += nn.MultiHeadAttention(self.heads)(tokens)
        return nn.Dense(self.n_classes, name="classifier")(tokens.mean(axis=1))


# This branch has its own band and recipe, and EEGNet keeps its own.
band_power = eegfuse.FlaxMethod(
    module=BandPower, name="power", highpass=8, lowpass=30, learning_rate=0.02, batch_size=32, epochs=40
)
fusion = eegfuse.FeatureFusion(branches=["eegnet", band_power], head=AttentionHead, name="fusion")

if __name__ == "__main__":
    recordings = eegfuse_datasets.load("demo", subjects=["1", "3"])
    result = eegfuse.evaluate(recordings, model=fusion, picks=["C3", "Cz", "C4"])
    print(result.table, *result.notes, sep="\n")
