"""`eegfuse.models` with plain Flax, JAX and optax."""

import jax
import numpy as np
import optax
import pytest

from eegfuse import models

NETWORKS = [name for name in models.__all__ if name not in ("Model", "Output")]


@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_needs_only_its_classes_and_trains_under_vmap(name):
    model = getattr(models, name)(n_classes=4)
    signal = np.zeros((2, 3, 22, 1 if name == "NetworkTree" else 1000), np.float32)

    def step(key, signal):
        variables = model.init(key, signal)

        def loss(params):
            output, _ = model.apply(
                variables | {"params": params},
                signal,
                train=True,
                rngs={"dropout": key},
                mutable=["batch_stats"],
            )
            return optax.softmax_cross_entropy_with_integer_labels(output.logits, np.arange(3)).mean()

        params = optax.apply_updates(variables["params"], jax.grad(loss)(variables["params"]))
        return model.apply(variables | {"params": model.project(params)}, signal).logits

    assert jax.eval_shape(jax.vmap(step), jax.random.split(jax.random.key(0)), signal).shape == (2, 3, 4)
    assert "|---|" in type(model).__doc__
