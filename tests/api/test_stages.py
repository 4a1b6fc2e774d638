"""Stages, frozen parts and what a batch offers a loss. All data is simulated."""

import runpy
from functools import partial
from pathlib import Path

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import eegfuse
from eegfuse import FlaxMethod, InputError, Stage, models
from eegfuse.data.trials import Layout
from eegfuse.training import fit
from eegfuse.training.lanes import Lane, lane_inputs
from eegfuse.training.runtime.engine import train_lanes
from tests.api.test_own_methods import LABELS, NNXPower, X, Y, functions_of, own
from tests.layers.test_layers import quick_jit
from tests.test_stored_models import SETUP, STORED

LAYOUT = Layout(("C3", "Cz", "C4"), 128.0, 64, ("left", "right"))
SMALL_EEGNET = partial(models.EEGNet, filters=2, separable_filters=2, kernel=8)


class Normed(nn.Module):
    n_classes: int

    @nn.compact
    def __call__(self, signal, train):
        norm = nn.BatchNorm(use_running_average=not train, momentum=0.5, name="norm")
        features = nn.Dense(3, name="hidden")(norm(jnp.log(signal.var(2))))
        return nn.Dense(self.n_classes, name="classifier")(features), {"features": features}


class Echo(nn.Module):
    """Hands each trial's first sample to the loss."""

    n_classes: int

    @nn.compact
    def __call__(self, signal):
        table = self.param("table", nn.initializers.zeros, (8, self.n_classes))
        return table[: len(signal)].sum(0) * signal[:, 0, :1], {"first": signal[:, 0, 0], "table": table}


def module_of(variables):
    return {name: tree["network"]["module"] for name, tree in variables.items() if "network" in tree}


@pytest.mark.slow
def test_a_stage_changes_only_what_it_trains_and_a_later_one_unfreezes_the_rest():
    probe = Stage("probe", trains="class*")
    f, inputs, start = functions_of(
        own(Normed, epochs=3, stages=[probe, Stage(epochs=2, learning_rate=1e-6)])
    )
    end, history = quick_jit(partial(f.fit, history=True))(start, f.keys()[1], inputs, LABELS)
    f, *_ = functions_of(own(Normed, epochs=3, stages=[probe]))
    start, probed, end = map(module_of, (start, quick_jit(f.fit)(start, f.keys()[1], inputs, LABELS), end))
    assert {name: len(rows) for name, rows in history.items()} == {"probe": 3, "stage2": 2}
    assert np.abs(probed["params"].pop("classifier")["bias"]).min() > 1e-3
    del start["params"]["classifier"]
    chex.assert_trees_all_equal(probed, start)
    assert 0 < np.abs(end["params"]["hidden"]["bias"]).max() < 1e-4
    assert np.abs(end["batch_stats"]["norm"]["var"] - 1).min() > 0.1


@pytest.mark.parametrize(
    ("module", "last"), [(Normed, "classifier"), (SMALL_EEGNET, "classifier"), (NNXPower, "layers")]
)
def test_a_frozen_batch_norm_normalises_in_training_as_it_will_in_predicting(module, last):
    def loss(output, batch):
        return output.logits[:, 0]

    signal = 3 * np.random.default_rng(0).standard_normal((256, 3, 64), np.float32)
    batch = eegfuse.Batch(signal, np.eye(2, dtype=np.float32)[np.arange(256) % 2], settings={"dropout": 0.0})
    method = FlaxMethod(module=module, loss=loss, stages=[Stage(trains=last), Stage()])
    frozen, free = method.stages(LAYOUT)

    @quick_jit
    def losses(key):
        variables = method.initial(LAYOUT, key, (3, 64), method.traced_settings())
        trained = [fit.training_loss(stage, variables, batch, key)[0] for stage in (frozen, free)]
        return *trained, free.model.apply(variables, signal).logits[:, 0].mean()

    in_frozen, in_free, predicting = map(float, losses(jax.random.key(0)))
    # The NNX module's dropout stays on.
    assert in_frozen == pytest.approx(predicting, rel=0.1 if module is NNXPower else 1e-4)
    assert in_free != pytest.approx(predicting, rel=0.3)


@pytest.mark.slow
def test_a_stage_has_its_own_loss_and_optimiser_whose_arguments_are_settings():
    def constant(output, batch, level: float = eegfuse.traced(7.0)):
        return level + 0 * output.logits[:, 0]

    stages = [
        Stage("first", loss=constant, epochs=4),
        Stage("still", optimiser=lambda rate: optax.set_to_zero()),
    ]
    method = own(Normed, stages=stages, level=3, first_epochs=5, batch_size=32).capped(2)
    f, inputs, start = functions_of(method)
    end, history = quick_jit(partial(f.fit, history=True))(start, f.keys()[1], inputs, LABELS)
    np.testing.assert_allclose(history["first"][:, 0], [3, 3])
    assert history["still"][0, 0] < 2
    chex.assert_trees_all_equal(end["params"], start["params"])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [Stage(trains="clasifier")], "no parameter has that name.*norm, hidden, classifier"),
        (lambda: [Stage("a"), Stage("a")], "name a is taken"),
        (lambda: [Stage(epochs=0)], "epochs must be a whole number"),
        (lambda: [Stage(trains=[])], "trains takes the names"),
        (lambda: [Stage(optimiser=optax.adam(0.1))], "function of the learning rate"),
        (lambda: [{"epochs": 3}], "list of eegfuse.Stage"),
    ],
)
def test_stages_that_cannot_work_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        eegfuse.train(X, Y, model=own(Normed, stages=make()), **SETUP)


def numbered_trials():
    """Each trial is filled with its number. A lane trains on the first 8 and tests on the last 4 of 16."""
    rows = np.arange(16)
    lane = Lane("fold", 0, rows[:8], rows[:8] % 2, 0 * rows[:8], rows[12:])
    return np.broadcast_to(np.float32(rows)[:, None, None], (16, 3, 64)), lane


def epoch_means(value, **keywords):
    """Of what `value` reads from each batch of 4."""

    def loss(output, batch):
        return value(output, batch) + 0 * output.logits[:, 0]

    method, (signal, lane) = (
        FlaxMethod(module=Echo, loss=loss, batch_size=4, epochs=3, **keywords),
        numbered_trials(),
    )
    variables = method.initial(LAYOUT, jax.random.key(0), (3, 64), {})
    train = quick_jit(partial(fit.fit, method.model(LAYOUT), method.stages(LAYOUT)))
    return np.asarray(train(variables, lane_inputs(lane, method), signal)[1]["train"][:, 0])


def test_progress_runs_from_0_to_1():
    np.testing.assert_allclose(epoch_means(lambda output, batch: batch.progress), [0.1, 0.5, 0.9], rtol=1e-6)


def test_a_batch_offers_training_trials_only():
    def highest(output, batch):
        assert batch.unlabelled is None and batch.pool.unlabelled is None
        source = batch.pool.source
        own_trials = source[batch.pool.rows[batch.positions], 0, 0] == batch.inputs[:, 0, 0]
        return jnp.maximum(source[jnp.arange(-40, 40)].max(), source[..., 0].max()) * own_trials

    np.testing.assert_array_equal(epoch_means(highest), 7)


def test_a_method_that_asks_gets_its_own_test_trials_and_the_models_output_for_them():
    def sound(output, batch):
        numbers, theirs = batch.unlabelled[:, 0, 0], batch.unlabelled_output.features
        chex.assert_shape([output.features["table"], theirs["table"]], (8, 2))
        matched = (theirs["first"] == numbers) & (output.features["first"] == batch.inputs[:, 0, 0])
        return jnp.where(matched & (numbers >= 12), numbers, jnp.nan)

    means = epoch_means(sound, unlabelled=True)
    assert (means > 12).all() and (means < 15).all()


@pytest.mark.slow
def test_unlabelled_trials_reach_a_loss_that_validates_in_the_engine():
    def loss(output, batch):
        return 0 * output.logits[:, 0] + jnp.sign(batch.unlabelled_output.features["first"])

    signal, lane = numbered_trials()
    method = FlaxMethod(
        module=Echo, loss=loss, unlabelled=True, batch_size=4, epochs=2, patience=1, robust=False
    )
    (result,) = train_lanes(method, LAYOUT, signal - 10, [lane])
    np.testing.assert_array_equal(result.histories["train"][:, :2], 1)


@pytest.mark.slow
def test_the_loss_of_dann_brings_a_new_subjects_features_to_the_known_ones():
    dann = runpy.run_path(str(Path(__file__).parents[2] / "examples/dann.py"))["dann"]
    settings = {"sources": 4, "epochs": 200}
    f = eegfuse.pure(
        dann, channels=LAYOUT.channels, sfreq=100, seconds=1, classes=["l", "r"], settings=settings
    )
    inputs, labels = np.random.default_rng(0).standard_normal((128, 3, 100), np.float32), np.arange(128) % 2
    is_new = np.arange(128) >= 64
    inputs[labels == 1, 0] *= 2
    inputs[is_new, 1] *= 2

    def gap(weight, key):
        variables = f.fit(f.init(key, inputs), key, inputs, labels, unlabelled=is_new, domain_weight=weight)
        features = f.method.model(f.layout).apply(variables, inputs).features["features"]
        return jnp.linalg.norm(features[is_new].mean(0) - features[~is_new].mean(0))

    # Adversarial training fails for some seeds, hence the median.
    weights, keys = np.float32([0] * 5 + [1] * 5), jax.random.split(jax.random.key(1), 10)
    without, adapted = np.median(jax.jit(jax.vmap(gap))(weights, keys).reshape(2, 5), axis=1)
    assert adapted < without / 2


@pytest.mark.slow
@pytest.mark.parametrize("given", ["class", "whole model"])
def test_what_load_model_returns_predicts_the_same_before_training(given):
    decoder = eegfuse.load(STORED / "v2/run")
    model, variables = loaded = eegfuse.load_model(decoder)
    sizes = {k: v for k, v in decoder.method.settings().items() if k in vars(model.network)}
    if given == "class":
        method = FlaxMethod(module=type(model.network), variables=loaded, **sizes)
    else:
        method = FlaxMethod(module=lambda n_classes: model, variables=variables)
    form = {"channels": decoder.channels, "sfreq": decoder.sfreq, "classes": decoder.classes}
    f = eegfuse.pure(method, seconds=decoder.window[1] - decoder.window[0], **form)
    louder = np.random.default_rng(0).normal(0, 40, (4, len(decoder.channels), decoder.form.n_samples))
    inputs = decoder.inputs(louder)
    start = f.calibrate(quick_jit(f.init)(f.keys()[0], inputs), inputs, np.arange(4) % 2)
    np.testing.assert_allclose(quick_jit(f.apply)(start, inputs), decoder.predict_proba(louder), atol=1e-5)
