"""An idea of one's own in one file: an attention network with its loss, optimiser and augmentation.

Any command takes it by name, as in

    eegfuse sweep --model=examples/attention.py:method --dataset=demo --set centre_weight=0,0.1

Run as a script, it trains on two simulated subjects.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

import eegfuse
import eegfuse_datasets
from eegfuse.models import Output


class Attention(nn.Module):
    """Attends over the log power of learnt spatial filters in short stretches of time."""

    n_classes: int
    sources: int = 16  # a module's arguments are settings: --set sources=32
    stretches: int = 8
    heads: int = 2
    dropout: float = 0.1

    @nn.compact
    def __call__(self, signal: Float[Array, "batch channels samples"], train: bool) -> tuple[Array, dict]:
        spatial = self.param("spatial", nn.initializers.lecun_normal(), (signal.shape[1], self.sources))
        kept = signal.shape[2] // self.stretches * self.stretches
        sources = (spatial.T @ signal[..., :kept]).reshape(len(signal), self.sources, self.stretches, -1)
        x = nn.BatchNorm(use_running_average=not train, momentum=0.9)(jnp.log(sources.var(axis=3) + 1e-6).mT)
        x += nn.MultiHeadAttention(self.heads)(x)
        features = nn.Dropout(self.dropout, deterministic=not train)(x.mean(axis=1))
        centres = self.param("centres", nn.initializers.zeros, (self.n_classes, self.sources))
        logits = nn.Dense(self.n_classes, name="classifier")(features)
        return logits, {"features": features, "centres": centres}


def centre_loss(output: Output, batch: eegfuse.Batch, centre_weight: float = eegfuse.traced(0.01)) -> Array:
    """Draws each trial's features towards its class's centre (Wen et al. 2016)."""
    distances = jnp.square(output.features["features"] - output.features["centres"][batch.labels]).sum(axis=1)
    return eegfuse.cross_entropy(output, batch) + centre_weight * distances / 2


def clipped_adamw(learning_rate: float, weight_decay: float = 0.01) -> optax.GradientTransformation:
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(learning_rate, weight_decay=weight_decay))


def vary_gains(key: Array, batch: eegfuse.Batch, gain_spread: float = eegfuse.traced(0.05)) -> eegfuse.Batch:
    """As if each electrode's contact changed from trial to trial."""
    gains = jnp.exp(gain_spread * jax.random.normal(key, (*batch.inputs.shape[:2], 1)))
    return batch.replace(inputs=gains * batch.inputs)


method = eegfuse.FlaxMethod(
    module=Attention,
    loss=centre_loss,
    optimiser=clipped_adamw,
    augment=[vary_gains],
    name="attention",
    highpass=8,
    lowpass=30,
    learning_rate=0.01,
    batch_size=32,
    epochs=30,
)

if __name__ == "__main__":
    result = eegfuse.evaluate(eegfuse_datasets.load("demo", subjects=["1", "3"]), model=method)
    print(result.table, *result.notes, sep="\n")
