"""A user's module, loss, optimiser and augmentations are a method like ours. All data is simulated."""

import json
import pickle
import shutil
from functools import partial

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import eegfuse
from eegfuse import FlaxMethod, InputError, augment, models
from eegfuse.training import fit
from tests.test_stored_models import SETUP, STORED, trials
from tests.toys import corpus_of, recordings_of

X, Y = trials(0, 32)
LABELS = (Y == "right").astype(int)
BRIEF = {"epochs": 6, "batch_size": 8, "learning_rate": 0.05}
MIXING = np.eye(3, dtype=np.float32)


class Power(nn.Module):
    n_classes: int
    hidden: int = 4
    temperature: float = eegfuse.traced(1.0)
    penalty: float = 0.0
    unused: int = 1

    @nn.compact
    def __call__(self, signal, train):
        features = nn.Dense(self.hidden, name="hidden")(
            5 * (jax.jit(lambda x: MIXING @ x)(signal).var(2) - 1)
        )
        self.sow("losses", "size", self.penalty * jnp.square(features).mean())
        return nn.Dense(self.n_classes, name="out")(features) / self.temperature, {"features": features}


class Dropping(nn.Module):
    n_classes: int
    dropout: float = 0.1

    @nn.compact
    def __call__(self, signal, train):
        return nn.Dense(self.n_classes)(nn.Dropout(self.dropout, deterministic=not train)(signal.std(2)))


class NNXPower(nnx.Module):
    def __init__(self, n_classes, n_channels, *, rngs, penalty=0.0):
        self.norm, self.drop = nnx.BatchNorm(n_channels, momentum=0.5, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)
        self.layers, self.penalty = nnx.List([nnx.Linear(n_channels, n_classes, rngs=rngs)]), penalty

    def __call__(self, signal):
        logits = self.layers[0](self.drop(self.norm(jnp.log(signal.var(2)))))
        self.sow(nnx.Intermediate, "losses", self.penalty * jnp.square(logits).mean())
        return logits


def own(module=Power, **keywords):
    return FlaxMethod(module=module, **BRIEF | keywords)


def functions_of(method):
    f = eegfuse.pure(method, seconds=3, classes=["left", "right"], **SETUP)
    inputs = f.prepare(X)
    return f, inputs, f.calibrate(f.init(f.keys()[0], inputs), inputs, LABELS)


def fitted(method, groups=None):
    """The module's parameters before and after training, and its training loss in each epoch."""
    f, inputs, start = functions_of(method)
    end, history = jax.jit(partial(f.fit, history=True))(start, f.keys()[1], inputs, LABELS, groups)
    return *(each["params"]["network"]["module"] for each in (start, end)), np.asarray(history["train"][:, 0])


def moved(before, after):
    return np.abs(after["out"]["bias"] - before["out"]["bias"])


@pytest.mark.parametrize(
    "optimiser", [optax.lion, optax.inject_hyperparams(optax.sign_sgd)], ids=["lion", "injected"]
)
def test_the_optimiser_takes_each_step_at_the_schedules_rate(optimiser):
    method = FlaxMethod(
        module=Power, optimiser=optimiser, schedule=lambda step: 0.125 * (step == 2), epochs=1, batch_size=8
    )
    np.testing.assert_allclose(moved(*fitted(method)[:2]), 0.125, rtol=1e-6)


@pytest.mark.slow
def test_weight_decay_reaches_an_optimiser_that_has_it_and_keeps_its_default():
    def shrinking(rate, weight_decay=0.5):
        return optax.chain(optax.set_to_zero(), optax.add_decayed_weights(weight_decay), optax.scale(-rate))

    for given, factor in (({}, 0.975), ({"weight_decay": 2.0}, 0.9)):
        before, after, _ = fitted(
            own(optimiser=shrinking, schedule="constant", epochs=1, batch_size=32, **given)
        )
        np.testing.assert_allclose(after["out"]["kernel"], factor * before["out"]["kernel"], rtol=1e-5)


@pytest.mark.slow
def test_a_loss_sees_features_labels_and_subjects():
    def loss(output, batch, scale=1.0):
        chex.assert_shape(output.features["features"], (8, 4))
        return scale * (batch.labels + 10.0 * batch.subjects) + 0 * output.logits[:, 0]

    *_, losses = fitted(own(loss=loss, scale=2), np.repeat([0, 3], 16))
    np.testing.assert_allclose(losses, 2 * (0.5 + 15))


@pytest.mark.slow
def test_the_engine_numbers_subjects_as_the_data_has_them(tmp_path):
    def loss(output, batch):
        return 1.0 * batch.subjects + 0 * output.logits[:, 0]

    subjects = np.repeat(["b", "a"], 16)
    eegfuse.evaluate(
        X, Y, model=own(loss=loss), subjects=subjects, protocol="holdout", workdir=tmp_path, **SETUP
    )
    records = sorted(tmp_path.glob("checkpoints/*/final/lane.json"))
    assert [json.loads(path.read_text())["histories"]["train"][0][0] for path in records] == [1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("module", [Power, NNXPower])
def test_sown_losses_are_added(module):
    still = {"optimiser": lambda rate: optax.set_to_zero(), "epochs": 1}
    none, some, more = (fitted(own(module, penalty=penalty, **still))[2][0] for penalty in (0.0, 1.0, 3.0))
    assert some > none
    assert more - none == pytest.approx(3 * (some - none), rel=1e-3)


@pytest.mark.slow
def test_augmentations_run_in_order_and_their_arguments_are_settings():
    def swap(key, batch):
        return batch.replace(targets=batch.targets[:, ::-1])

    def all_first(key, batch, share: float = eegfuse.traced(1.0)):
        return batch.replace(targets=share * jnp.eye(2)[0] + (1 - share) * batch.targets)

    def predicted(**keywords):
        return eegfuse.train(X, Y, model=own(epochs=20, **keywords), **SETUP).predict(X)

    assert set(predicted(augment=[all_first, swap])) == {"right"}
    assert np.mean(predicted(augment=[all_first, swap], share=0) == Y) < 0.2


@pytest.mark.slow
def test_our_augmentations_are_functions_that_a_user_can_list():
    listed = [augment.recombine, augment.mirror, augment.shift, augment.channel_dropout, augment.mixup]
    method = own(augment=listed, shift_seconds=0.02, dropped_share=0.01, epochs=20)
    assert np.mean(eegfuse.train(X, Y, model=method, **SETUP).predict(X) == Y) > 0.8
    assert {"shift_seconds", "mixup_alpha", "recombined_share"} <= method.traced_settings().keys()


@pytest.mark.slow
def test_a_sweep_reaches_a_modules_arguments_and_traced_ones_share_a_program(monkeypatch):
    traces, advance = [], fit.advance
    monkeypatch.setattr(fit, "advance", lambda *arguments: traces.append(1) or advance(*arguments))
    space = {"temperature": [0.25, 1e4], "learning_rate": [0.05, 0.06]}
    search = eegfuse.sweep(X, Y, model=own(epochs=7), space=space, protocol="holdout", **SETUP)
    assert len(traces) == 1
    losses = {
        point["settings"]["temperature"]: point["folds"]["subject 1"][0]["validation_loss"]
        for point in search.results["points"]
    }
    assert losses[1e4] == pytest.approx(np.log(2), abs=1e-3)
    assert losses[0.25] < 0.5
    decoder = eegfuse.train(X, Y, model=Power, settings=BRIEF | {"hidden": "7"}, **SETUP)
    assert decoder.variables["params"]["network"]["module"]["hidden"]["bias"].shape == (7,)


@pytest.mark.slow
def test_pure_varies_a_modules_traced_argument_under_vmap_without_a_callback_or_a_second_trace():
    f, inputs, start = functions_of(own(patience=2))

    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(n=1)
    def lane(key, labels, temperature):
        return f.apply(f.fit(start, key, inputs, labels, temperature=temperature), inputs)

    chex.clear_trace_counter()
    arguments = jax.random.split(jax.random.key(0)), np.stack([LABELS] * 2)
    assert "callback" not in lane.lower(*arguments, np.ones(2, np.float32)).as_text()
    sharp, flat = lane(*arguments, np.float32([0.5, 1e4]))
    lane(*arguments, np.float32([1, 2]))
    assert np.abs(flat - 0.5).max() < 1e-3 < 0.2 < np.abs(sharp - 0.5).max()


class PureVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_fit_and_apply_give_the_lane_that_train_fits(self):
        f, inputs, start = functions_of(own())
        trained = self.variant(f.fit)(start, f.keys()[1], inputs, LABELS)
        expected = eegfuse.train(X, Y, model=own(), **SETUP).predict_proba(X)
        np.testing.assert_allclose(self.variant(f.apply)(trained, inputs), expected, atol=1e-4)


@pytest.mark.slow
def test_a_modules_own_dropout_is_the_setting_and_keeps_its_default():
    assert (own(Dropping).dropout, own(models.EEGNet).dropout) == (0.1, 0.25)
    still = partial(own, Dropping, optimiser=lambda rate: optax.set_to_zero(), epochs=2)
    assert np.ptp(fitted(still(dropout=0))[2]) < 1e-6 < 1e-3 < np.ptp(fitted(still(dropout=0.5))[2])


def test_training_starts_from_given_variables():
    given = {"params": {"out": {"bias": np.float32([5, -5])}}}
    method = own(variables=given, learning_rate=1e-9)
    after = eegfuse.train(X, Y, model=method, **SETUP).variables["params"]["network"]["module"]
    np.testing.assert_allclose(after["out"]["bias"], [5, -5], atol=1e-6)
    assert after["out"]["kernel"].any()
    with pytest.raises(InputError, match=r"params/out/bias has the shape \(2,\)"):
        eegfuse.train(X, Y, model=own(variables={"params": {"out": {"bias": np.ones(3)}}}), **SETUP)


@pytest.mark.slow
def test_an_nnx_module_learns_keeps_its_statistics_and_is_exported(tmp_path):
    start = NNXPower(2, 3, rngs=nnx.Rngs(5))
    _, _, variables = functions_of(own(NNXPower, variables=start))
    kernel = variables["params"]["network"]["module"]["layers"]["0"]["kernel"]
    np.testing.assert_array_equal(kernel, start.layers[0].kernel[...])
    decoder = eegfuse.train(X, Y, model=own(NNXPower), **SETUP)
    assert np.mean(decoder.predict(X) == Y) > 0.9
    assert decoder.variables["batch_stats"]["network"]["module"]["norm"]["var"].max() < 0.5
    decoder.save(tmp_path / "nnx.npz")
    np.testing.assert_allclose(
        eegfuse.load(tmp_path / "nnx.npz").predict_proba(X), decoder.predict_proba(X), atol=1e-5
    )


@pytest.mark.slow
def test_one_of_our_models_is_a_module_with_its_limits():
    method = own(models.EEGNet, filters=2, separable_filters=2, kernel=8, learning_rate=0.5, epochs=2)
    kernel = eegfuse.train(X, Y, model=method, **SETUP).variables["params"]["network"]["module"][
        "classifier"
    ]["kernel"]
    np.testing.assert_allclose(np.linalg.norm(kernel, axis=0), 0.25, rtol=1e-4)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"dropout": 0.1}, "dropout does nothing.*no argument called dropout"),
        ({"unused": 2}, "unused does nothing.*same at its default"),
        ({"optimiser": optax.adam, "weight_decay": 0.1}, "weight_decay does nothing"),
        ({"schedule": optax.constant_schedule(0.1)}, "learning_rate does nothing"),
        ({"segments": 4}, "segments does nothing.*recombine is 0"),
        ({"dtype": "bfloat16"}, "dtype does nothing"),
        ({"lowering": "plain"}, "lowering does nothing"),
    ],
)
def test_a_setting_that_does_nothing_gives_a_warning(keywords, message):
    with pytest.warns(UserWarning, match=message):
        eegfuse.pure(own(**keywords), seconds=3, classes=["left", "right"], **SETUP)


def test_a_module_without_dropout_still_trains_with_that_setting():
    with pytest.warns(UserWarning, match="dropout does nothing"):
        decoder = eegfuse.train(X, Y, model=own(dropout=0.3), **SETUP)
    assert np.mean(decoder.predict(X) == Y) > 0.8


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"schedule": "Cosine"}, "schedule must be one of constant, cosine"),
        ({"hiden": 3}, "Did you mean hidden"),
        ({"hidden": 2.5}, "hidden must be of the type int"),
        ({"optimiser": optax.adam(0.1)}, "function of the learning rate"),
        ({"loss": lambda output, batch: output.logits}, "one number for each trial"),
        ({"augment": [lambda key, batch: batch.inputs]}, "must return a batch"),
    ],
)
def test_what_cannot_work_is_refused(keywords, message, tmp_path):
    with pytest.raises(InputError, match=message):
        eegfuse.evaluate(X, Y, model=own(**keywords), workdir=tmp_path / "run", **SETUP)
    assert not (tmp_path / "run").exists()


def test_a_sweep_over_a_setting_that_does_nothing_is_refused_and_a_built_in_method_warns():
    with pytest.raises(InputError, match="dropout does nothing"):
        eegfuse.sweep(X, Y, model=own(), space={"dropout": [0.1, 0.5]}, **SETUP)
    with pytest.warns(UserWarning, match="mixup does nothing in lda"):
        eegfuse.train(X, Y, model="lda", settings={"mixup": 0.2}, **SETUP)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("own")
    return path, eegfuse.evaluate(
        X, Y, model=own(temperature=2, epochs=30), protocol="holdout", workdir=path, **SETUP
    )


def clipped(limit):
    return lambda rate: optax.chain(optax.clip(limit), optax.adam(rate))


@pytest.mark.slow
def test_a_folder_is_refused_once_a_constant_array_has_changed_and_memory_trains_anew(folder, monkeypatch):
    path, result = folder
    again = partial(eegfuse.evaluate, X, Y, model=own(temperature=2, epochs=30), protocol="holdout", **SETUP)
    assert again(workdir=path).accuracy == result.accuracy > 0.8
    monkeypatch.setitem(globals(), "MIXING", np.float32([[0, 1, 0]] * 3))
    with pytest.raises(InputError, match="another network"):
        again(workdir=path)
    with pytest.raises(InputError, match="another network"):
        eegfuse.load(path, model=own())
    assert np.abs(again().probabilities - result.probabilities).max() > 0.3


@pytest.mark.parametrize(
    ("part", "make"),
    [
        ("loss", lambda x: lambda output, batch: x * eegfuse.cross_entropy(output, batch)),
        ("optimiser", clipped),
        ("schedule", lambda x: optax.linear_schedule(x, 0, 100)),
        ("augment", lambda x: [lambda key, batch: batch.replace(inputs=batch.inputs + x)]),
    ],
)
def test_the_identity_covers_every_part(part, make):
    layout = functions_of(own())[0].layout
    first, same, other = (own(**{part: make(x)}).computes(layout, (3, 384)) for x in (2.0, 2.0, 3.0))
    assert first == same != other


def test_a_run_predicts_from_its_stored_program_as_from_its_source(folder, tmp_path):
    path, result = folder
    stored, rebuilt = eegfuse.load(path), eegfuse.load(path, model=Power)
    stored.save(tmp_path / "own.npz")
    for decoder in (stored, rebuilt, eegfuse.load(tmp_path / "own.npz"), pickle.loads(pickle.dumps(stored))):
        np.testing.assert_allclose(decoder.predict_proba(X[result.trials]), result.probabilities, atol=1e-3)
    assert b"test_own_methods" not in (path / "network.stablehlo").read_bytes()


def test_a_stored_name_is_never_imported(folder, tmp_path):
    path = shutil.copytree(folder[0], tmp_path / "run")
    (tmp_path / "trap.py").write_text("raise SystemExit('imported')")
    settings = json.loads((path / "settings.json").read_text())
    (path / "network.stablehlo").unlink()
    for name in (f"{tmp_path}/trap.py:Net", f"own:{tmp_path}/trap.py:Net"):
        settings["experiment"]["model"] = name
        (path / "settings.json").write_text(json.dumps(settings))
        with pytest.raises(InputError, match=r"FILE\.py:NAME"):
            eegfuse.load(path)


@pytest.mark.slow
def test_a_network_with_a_callback_trains_but_is_not_stored_as_a_program(tmp_path):
    class Talking(nn.Module):
        n_classes: int

        @nn.compact
        def __call__(self, signal):
            like = jax.ShapeDtypeStruct(signal.shape[:2], signal.dtype)
            return nn.Dense(self.n_classes)(jax.pure_callback(lambda x: np.std(x, 2), like, signal))

    eegfuse.evaluate(X, Y, model=own(Talking), protocol="holdout", workdir=tmp_path, **SETUP)
    with pytest.raises(InputError, match="not stored as a program"):
        eegfuse.load(tmp_path)
    assert eegfuse.load(tmp_path, model=own(Talking)).predict(X).shape == (32,)


@pytest.mark.slow
def test_train_starts_from_recordings_a_run_or_a_decoder(folder):
    path, _ = folder
    first, barely = eegfuse.load(path), own(temperature=2, learning_rate=1e-9)
    for source in (path, first):
        again = eegfuse.train(X, Y, model=barely, pretrain=source, **SETUP)
        chex.assert_trees_all_close(again.variables["params"], first.variables["params"], atol=1e-6)
    own_trials, setup = np.random.default_rng(0).normal(0, 10, (8, 3, 100)), SETUP | {"sfreq": 100}
    others, tiny = corpus_of(recordings_of((60,))), own(epochs=2, batch_size=8)
    with_others, alone = (
        eegfuse.train(own_trials, Y[:8], model=tiny, pretrain=source, **setup) for source in (others, None)
    )
    expected = eegfuse.train(
        own_trials, Y[:8], model=tiny, pretrain=eegfuse.train(others, model=tiny), **setup
    )
    chex.assert_trees_all_close(with_others.variables, expected.variables, atol=1e-5)
    assert np.abs(with_others.predict_proba(own_trials) - alone.predict_proba(own_trials)).max() > 0.05
    with pytest.raises(InputError, match="none are the others"):
        eegfuse.train(X, Y, model=barely, pretrain="others", **SETUP)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["v1/decoder.npz", "v1/models/deep.npz", "v1/models/mcnn.npz", "v2/run"])
def test_load_model_gives_a_public_module_that_predicts_as_the_decoder(name):
    decoder = eegfuse.load(STORED / name)
    model, variables = eegfuse.load_model(STORED / name)
    assert type(model).__name__ in models.__all__
    assert "folded" not in variables
    signal = np.random.default_rng(0).normal(0, 10, (2, len(decoder.channels), decoder.form.n_samples))
    logits = jax.jit(model.apply)(variables, decoder.inputs(signal)).logits
    np.testing.assert_allclose(jax.nn.softmax(logits), decoder.predict_proba(signal), atol=1e-5)


@pytest.mark.slow
def test_balanced_weights_move_a_network_towards_the_rare_class():
    noise, rare = np.random.default_rng(0).normal(0, 10, (64, 3, 128)), np.arange(64) % 8 == 0
    shares = [
        eegfuse.train(noise, rare, model=own(class_weight=weight, epochs=20), **SETUP)
        .predict_proba(noise)[:, 1]
        .mean()
        for weight in ("none", "balanced")
    ]
    assert shares[0] < 0.2 < 0.35 < shares[1]
