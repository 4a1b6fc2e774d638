"""Your own Flax model in a sweep.

`FlaxMethod` puts eegfuse's filters and training recipe around a linen module. `eegfuse.sweep` ranks settings
on trials set aside from each training fold, and tests only each fold's winner. The data is simulated.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp

import eegfuse
import eegfuse_datasets


class BandPower(nn.Module):
    """Learns spatial filters, and classifies the logarithm of their power."""

    n_classes: int

    @nn.compact
    def __call__(self, signal: jax.Array, train: bool) -> jax.Array:
        sources = nn.Dense(8, use_bias=False)(signal.swapaxes(1, 2))  # batch, samples, sources
        return nn.Dense(self.n_classes)(jnp.log(sources.var(axis=1)))


method = eegfuse.FlaxMethod(module=BandPower, highpass=8, lowpass=30, batch_size=32, epochs=10)
corpus = eegfuse_datasets.load("demo", subjects=["1"])
# The learning rate is traced, so these points share one compiled program.
search = eegfuse.sweep(corpus, model=method, window=(0.5, 2.5), space={"learning_rate": [1e-5, 1e-3, 3e-2]})

print(search.points)
print(f"Simulated data: the winner, {search.winners}, scores {search.accuracy:.0%}, where chance is 25%.")
