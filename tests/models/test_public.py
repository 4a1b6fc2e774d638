"""`eegfuse.models` with plain Flax, JAX and optax."""

import chex
import jax
import numpy as np
import optax
import pytest

from eegfuse import models

NETWORKS = [name for name in models.__all__ if name not in ("Model", "Output", "Scaled")]


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_needs_only_its_classes_and_trains_under_vmap_in_one_trace(name):
    model = getattr(models, name)(n_classes=4)
    signal = np.zeros((2, 3, 22, 1 if name == "NetworkTree" else 1000), np.float32)
    keys = jax.random.split(jax.random.key(0))
    chex.clear_trace_counter()

    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(n=1)  # a second would mean that a step changes the types of the variables
    def step(variables, key, signal, dropout):
        def loss(params):
            output, statistics = model.apply(
                variables | {"params": params},
                signal,
                train=True,
                dropout=dropout,
                rngs={"dropout": key},
                mutable=["batch_stats"],
            )
            losses = optax.softmax_cross_entropy_with_integer_labels(output.logits, np.arange(3))
            return losses.mean(), statistics

        gradients, statistics = jax.grad(loss, has_aux=True)(variables["params"])
        params = model.project(optax.apply_updates(variables["params"], gradients))
        variables = variables | statistics | {"params": params}
        return variables, model.apply(variables, signal).logits

    variables = jax.eval_shape(jax.vmap(model.init), keys, signal)
    for rates in ([0.0, 0.1], [0.25, 0.5]):
        variables, logits = step.eval_shape(variables, keys, signal, np.float32(rates))
    assert logits.shape == (2, 3, 4)
    assert "|---|" in type(model).__doc__
