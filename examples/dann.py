"""DANN (Ganin et al. 2016) for new subjects: features that do not tell their trials from the training ones.

It asks for the test subjects' trials without their labels, so every table marks its results:

    eegfuse train --model=examples/dann.py:dann --dataset=physionet --subjects=1-14 --folds=7

Run as a script, it tests on each of three simulated subjects in turn.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

import eegfuse
import eegfuse_datasets
from eegfuse.models import Output


class Adversarial(nn.Module):
    """Log power of learnt spatial filters, a class layer, and a critic that guesses where a trial is from."""

    n_classes: int
    sources: int = 16

    @nn.compact
    def __call__(self, signal: Float[Array, "batch channels samples"], train: bool) -> tuple[Array, dict]:
        spatial = self.param("spatial", nn.initializers.lecun_normal(), (signal.shape[1], self.sources))
        power = jnp.log((spatial.T @ signal).var(axis=2) + 1e-6)
        features = nn.BatchNorm(use_running_average=not train, momentum=0.9)(power)
        # The same values with the opposite gradient: the critic learns, and the features learn to fool it.
        reversed_features = 2 * jax.lax.stop_gradient(features) - features
        is_new = nn.Dense(1)(nn.relu(nn.Dense(32)(reversed_features)))[:, 0]
        return nn.Dense(self.n_classes, name="classifier")(features), {"features": features, "is_new": is_new}


def dann_loss(output: Output, batch: eegfuse.Batch, domain_weight: float = eegfuse.traced(1.0)) -> Array:
    """The critic's loss is ramped up, since its first gradients are noise."""
    known, new = output.features["is_new"], batch.unlabelled_output.features["is_new"]
    critic = optax.sigmoid_binary_cross_entropy(known, 0) + optax.sigmoid_binary_cross_entropy(new, 1)
    return eegfuse.cross_entropy(output, batch) + domain_weight * jnp.tanh(5 * batch.progress) * critic / 2


dann = eegfuse.FlaxMethod(
    module=Adversarial,
    loss=dann_loss,
    optimiser=lambda rate: optax.adam(rate, b1=0.5),  # with more momentum, the two chase each other
    unlabelled=True,
    name="dann",
    highpass=8,
    lowpass=30,
    learning_rate=0.01,
    batch_size=32,
    epochs=20,
)

if __name__ == "__main__":
    recordings = eegfuse_datasets.load("demo", subjects=["1", "2", "3"], sessions=["T"])
    result = eegfuse.evaluate(recordings, model=dann, protocol="cross_subject", picks=["C3", "Cz", "C4"])
    print(result.table, *result.notes, sep="\n")
