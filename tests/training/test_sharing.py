"""Lanes that differ in epochs and sizes share a program, and give what they give alone."""

from dataclasses import dataclass

import chex
import jax
import numpy as np
import pytest

from eegfuse.data.trials import Layout
from eegfuse.methods import baselines
from eegfuse.methods.registry import METHODS, create
from eegfuse.models.padded_eegnet import Nested
from eegfuse.training import fit
from eegfuse.training.lanes import Lane
from eegfuse.training.runtime import engine, sharing
from eegfuse.training.runtime.placement import Execution

LAYOUT = Layout(("C3", "Cz", "C4"), 64.0, 48, ("left", "right"))
INPUTS = np.random.default_rng(0).standard_normal((32, 3, 48), np.float32)
ROWS = np.arange(32)
QUICK = Execution(compiling="quick")


def eegnet(filters, separable_filters, kernel, separable_kernel, **others):
    sizes = zip(baselines.EEGNet.padded_settings, (filters, separable_filters, kernel, separable_kernel))  # noqa: B905
    return create("eegnet", {"pools": (2, 4), "batch_size": 8, **dict(sizes), **others})


def fusion(*sizes):
    return create("eegnet_fusion", dict(zip(METHODS["eegnet_fusion"].padded_settings, sizes, strict=True)))


def lane():
    return Lane("fold", 0, ROWS[:24], ROWS[:24] % 2, ROWS[:24] * 0, ROWS[24:])


@pytest.mark.slow
@pytest.mark.parametrize(
    "pair",
    [
        (eegnet(2, 3, 7, 3), eegnet(3, 4, 10, 6)),
        (eegnet(2, 3, 7, 3, lowering="matmul"), eegnet(3, 4, 10, 6, lowering="matmul")),
        (eegnet(2, 3, 7, 4, lowering="plain"), eegnet(3, 2, 6, 5, lowering="plain")),
        (fusion((1, 2), (2, 3), (5, 8), (4, 3)), fusion((2, 1), (3, 4), (8, 11), (5, 6))),
    ],
    ids=["spectra", "matmul", "plain", "fusion"],
)
def test_a_padded_network_has_the_same_first_weights_outputs_and_gradients(pair):
    small, large = pair[0].model(LAYOUT), sharing.envelope(pair[0], pair).model(LAYOUT)
    nested, key = Nested(small.network, large.network), jax.random.key(1)

    def run(model):
        def loss(params, variables):
            output, changed = model.apply(
                variables | {"params": params}, INPUTS[:4], train=True, dropout=0.3,
                rngs={"dropout": key}, mutable=["batch_stats"],
            )  # fmt: skip
            return (output.logits**2).sum(), (output.logits, changed)

        return quickly(lambda variables: jax.grad(loss, has_aux=True)(variables["params"], variables))

    def quickly(function):
        options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
        return lambda argument: jax.device_get(jax.jit(function, compiler_options=options)(argument))

    first, drawn = quickly(lambda key: [fit.initialise(model, key, (3, 48)) for model in (small, large)])(key)
    chex.assert_trees_all_close(nested.first_variables(drawn), first, atol=1e-6)
    rng = np.random.default_rng(0)
    moved = jax.tree.map(lambda leaf: leaf + rng.uniform(0, 0.3, leaf.shape).astype(np.float32), first)
    found = run(large)(nested.padded(moved, drawn) | nested.masks())
    chex.assert_trees_all_close(nested.trimmed(found), run(small)(moved), atol=2e-4, rtol=1e-3)
    # The padding gets no gradient at all.
    chex.assert_trees_all_equal(nested.padded(nested.trimmed(found[0]), found[0]), found[0])


@pytest.mark.slow
def test_lanes_of_other_sizes_and_epochs_pause_resume_and_end_as_they_do_alone():
    small = eegnet(2, 3, 7, 3, epochs=4, patience=2)
    methods = {lane(): small, lane(): eegnet(3, 4, 10, 6, epochs=8, patience=2)}
    short, long = methods

    def trained(lanes, until, memory, execution=QUICK):
        store = engine.MemoryStore(until=until, memory=memory)
        engine.train_into(store, small, LAYOUT, INPUTS, lanes, execution, until=until, methods=methods)
        return [store.outcome(lane) for lane in lanes]

    side_by_side, memory = Execution("vmap", compiling="quick"), {}
    paused = trained([short, long], 0.5, memory, side_by_side)
    assert [len(result.histories["train"]) for result in paused] == [2, 4]
    (alone,) = trained([short], 1, {})
    (went_on_alone,) = trained([short], 1, {short: dict(memory[short])})
    together, longer = trained([short, long], 1, memory, side_by_side)
    assert len(longer.histories["train"]) > len(together.histories["train"])
    for result in (together, went_on_alone):
        chex.assert_trees_all_equal_shapes(result.variables, alone.variables)
        chex.assert_trees_all_close(
            result.variables["params"]["network"]["classifier"],
            alone.variables["params"]["network"]["classifier"],
            atol=1e-4,
        )
        chex.assert_trees_all_close(result[1:3], alone[1:3], atol=1e-3)


@pytest.mark.parametrize("name", [name for name, method in METHODS.items() if name != "ensemble"])
def test_epochs_never_divide_a_family(name):
    method = METHODS[name]
    longer = method.changed({setting: 2 * getattr(method, setting) for setting in method.epoch_settings})
    assert sharing.family(longer) == sharing.family(method)
    assert sharing.family(method.changed({"batch_size": 7})) != sharing.family(method)


def test_code_that_may_read_its_epochs_or_sizes_keeps_a_program_of_its_own():
    @dataclass(frozen=True)
    class Annealed(baselines.EEGNet):
        def stages(self, layout):
            return super().stages(layout)

    assert sharing.family(Annealed(epochs=3)) != sharing.family(Annealed(epochs=4))
    assert sharing.family(Annealed(kernel=3)) != sharing.family(Annealed(kernel=4))


def test_a_cpu_pads_only_short_fits_and_nothing_pads_across_pooled_lengths():
    layout, pair = (
        Layout(("C3",), 250.0, 1000, ("a", "b")),
        [create("eegnet", {"filters": n}) for n in (16, 4)],
    )
    assert sharing.worth_sharing(dict.fromkeys(pair, 100), layout, "cpu") == [pair]
    assert sharing.worth_sharing(dict.fromkeys(pair, 10_000), layout, "cpu") == [pair[:1], pair[1:]]
    assert sharing.worth_sharing(dict.fromkeys(pair, 10_000), layout, "gpu") == [pair]
    odd = {create("eegnet", {"kernel": kernel}): 100 for kernel in (63, 64)}
    assert len(sharing.worth_sharing(odd, layout, "gpu")) == 1
    assert len(sharing.worth_sharing(odd, Layout(("C3",), 250.0, 999, ("a", "b")), "gpu")) == 2
