"""The Python API and the scikit-learn estimator, on simulated trials."""

import inspect
import pickle
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import mne
import numpy as np
import pytest
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import eegfuse
from eegfuse import EEGFuseClassifier, InputError
from eegfuse.api.preparation import EvaluationOptions, Options
from eegfuse.api.traced_lane import lane_of
from eegfuse.evaluation.experiment import Experiment, prepare_data
from eegfuse.runs.folder import Run
from eegfuse.training.lanes import Lane, lane_inputs
from tests import toys
from tests.commands import succeed
from tests.decoding_tools import (
    CHANNELS,
    CLASSES,
    SFREQ,
    SMALL_EEGNET,
    corpus_of,
    raw_of,
    simulated,
    trials_of,
)

X, Y = trials_of(simulated(0))
NEW_X, NEW_Y = trials_of(simulated(1))
LDA = {"model": "lda", "sfreq": SFREQ, "channels": CHANNELS}


class Power(nn.Module):
    n_classes: int

    @nn.compact
    def __call__(self, signal, train):
        power = nn.BatchNorm(use_running_average=not train, momentum=0.8)(jnp.log(signal.var(axis=2)))
        return nn.Dense(self.n_classes)(nn.Dropout(0.1, deterministic=not train)(power))


OWN = eegfuse.FlaxMethod(module=Power, learning_rate=0.05, batch_size=16, epochs=20)


@pytest.fixture(scope="module")
def lda():
    return eegfuse.train(X, Y, **LDA)


def epochs_of(recording):
    return mne.Epochs(raw_of(recording), tmin=-0.5, tmax=2, baseline=None, verbose="error")


@pytest.mark.slow
def test_importing_is_lazy_and_never_brings_tfds_or_flags():
    code = (
        "import sys, eegfuse, eegfuse.errors; assert not {'jax', 'numpy'} & set(sys.modules);"
        "[getattr(eegfuse, name) for name in eegfuse.__all__];"
        "assert not {'tensorflow_datasets', 'eegfuse_datasets', 'launch', 'mne_lsl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_manual_names_all_of_the_public_api():
    page = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in eegfuse.__all__ if f"`{name}" not in page] == []
    assert not hasattr(eegfuse, "nothing")


def test_arrays_in_volts_or_microvolts_give_the_same_decoder(lda):
    assert (lda.predict(NEW_X) == NEW_Y).all()
    assert (lda.channels, lda.sfreq, lda.window, lda.classes) == (CHANNELS, SFREQ, (0, 2), CLASSES)
    in_volts = eegfuse.train(X.astype(float) * 1e-6, Y, **LDA)
    np.testing.assert_allclose(in_volts.inputs(NEW_X.astype(float) * 1e-6), lda.inputs(NEW_X), rtol=1e-4)
    assert (in_volts.predict(NEW_X) == NEW_Y).all()


def test_labels_come_back_as_they_were_given():
    codes = np.where(Y == "left", 770, 769)
    assert (eegfuse.train(X, codes, **LDA).predict(X) == codes).all()


def test_epochs_bring_their_own_labels_rate_and_channels():
    decoder = eegfuse.train(epochs_of(simulated(0)), model="lda", picks=["c4", "C3"])
    assert (decoder.channels, decoder.window, decoder.classes) == (("C4", "C3"), (0, 2), CLASSES)
    other = simulated(1, sfreq=200)
    epochs = epochs_of(other).load_data().reorder_channels(["Pz", "C3", "C4"])
    assert decoder.predict(epochs).tolist() == [event.name for event in other.events]


def test_an_array_of_another_rate_and_order_is_converted(lda):
    trials, labels = trials_of(simulated(2, sfreq=250))
    assert (lda.predict(trials[:, ::-1], sfreq=250, channels=CHANNELS[::-1]) == labels).all()


def test_evaluation_holds_out_every_trial_once_and_finds_nothing_in_noise():
    result = eegfuse.evaluate(X, Y, folds=4, seeds=2, **LDA)
    assert (result.accuracy, result.chance, result.protocol) == (1, 0.5, "kfold")
    assert result.trials.tolist() == 2 * list(range(len(X)))
    assert (result.labels == np.tile(Y, 2)).all()
    # 30 features would fit these 32 trials perfectly if a test trial reached the training.
    noise = np.random.default_rng(0).normal(0, 10, (32, 30, 256))
    assert eegfuse.evaluate(noise, Y, model="lda", sfreq=SFREQ, folds=4).accuracy < 0.75


def test_evaluation_across_subjects_and_of_recordings():
    flipped = np.where(NEW_Y == "left", "right", "left")
    both = np.concatenate([X, NEW_X]), np.concatenate([Y, flipped])
    result = eegfuse.evaluate(*both, subjects=["ann"] * 32 + ["bob"] * 32, protocol="cross_subject", **LDA)
    assert result.subjects == {"ann": 0, "bob": 0}
    result = eegfuse.evaluate(corpus_of(simulated(0)), model="lda")
    assert (result.protocol, result.accuracy) == ("holdout", 1)
    assert "SIMULATED" in result.notes[0]


def test_an_aligned_decoder_undoes_a_new_session_s_gains():
    decoder = eegfuse.train(X, Y, align=True, **LDA)
    louder = 7 * NEW_X
    np.testing.assert_allclose(decoder.inputs(louder), decoder.inputs(NEW_X), rtol=1e-3)
    with pytest.raises(InputError, match="at least 5"):
        decoder.predict(louder[:1])
    np.testing.assert_allclose(
        decoder.aligned_to(louder).inputs(louder[:1]), decoder.inputs(louder)[:1], 1e-5
    )


@pytest.mark.parametrize(
    ("data", "labels", "options", "message"),
    [
        (X.swapaxes(1, 2), Y, {}, r"\(trials, 4 channels, samples\), got \(32, 256, 4\).*swapaxes"),
        (X.swapaxes(1, 2), Y, {"channels": None}, r"\(trials, channels, samples\).*swapaxes"),
        (X[0], Y, {}, "Expected trials of shape"),
        ([X[0], X[1, :, :9]], Y[:2], {}, "equal in length"),
        (np.where(np.arange(32)[:, None, None] == 3, np.nan, X), Y, {}, "Trial 3 holds NaN"),
        (X, Y[1:], {}, r"labels of shape \(32,\)"),
        (X, None, {}, "needs labels"),
        (X, ["a"] * 32, {}, "two classes"),
        (X, np.linspace(0, 1, 32), {}, "fractions"),
        (X, Y, {"sfreq": None}, "sampling rate"),
        (X, Y, {"channels": ["C3", "c3", "C4", "Pz"]}, "different names"),
        (X, Y, {"window": (0, 3)}, "trials span 0 to 2 s"),
        (X, Y, {"band": 8}, "two numbers"),
        (X, Y, {"dropout": 0.1}, "settings="),
        (X, Y, {"settings": {"ridg": 1}}, "Did you mean ridge"),
        (X, Y, {"model": 5}, "FlaxMethod"),
        (X, Y, {"seed": -1}, "seed must be"),
        (corpus_of(), Y, {}, "state their own labels"),
    ],
)
def test_bad_training_input_is_named(data, labels, options, message):
    with pytest.raises(InputError, match=message):
        eegfuse.train(data, labels, **LDA | options)


def test_bad_trials_to_predict_are_named(lda):
    with pytest.raises(InputError, match="256 samples at 128 Hz, got 500"):
        lda.predict(trials_of(simulated(sfreq=250))[0])
    with pytest.raises(InputError, match="needs channel Pz,"):
        lda.predict(X[:, :3], channels=CHANNELS[:3])
    with pytest.raises(InputError, match="without alignment"):
        lda.aligned_to(X)


@pytest.mark.slow
def test_one_s_own_module_trains_pickles_and_exports(tmp_path):
    decoder = eegfuse.train(X, Y, model=OWN, sfreq=SFREQ)
    assert (decoder.predict(NEW_X) == NEW_Y).all()
    expected = decoder.predict_proba(NEW_X)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(decoder)).predict_proba(NEW_X), expected)
    decoder.save_stablehlo(tmp_path / "own.stablehlo")
    network = jax.export.deserialize(bytearray((tmp_path / "own.stablehlo").read_bytes()))
    np.testing.assert_allclose(network.call(decoder.inputs(NEW_X)), expected, atol=1e-5)
    decoder.save(tmp_path / "own.npz")
    np.testing.assert_allclose(eegfuse.load(tmp_path / "own.npz").predict_proba(NEW_X), expected, atol=1e-5)
    with pytest.raises(InputError, match=r"logits of shape \(batch, 2\)"):
        eegfuse.train(X, Y, model=eegfuse.FlaxMethod(module=lambda n: Power(n + 1)), sfreq=SFREQ)


@pytest.mark.slow
def test_the_pure_functions_train_under_vmap():
    pure = eegfuse.pure(OWN, channels=CHANNELS, sfreq=SFREQ, seconds=2, classes=CLASSES)
    inputs, labels = pure.prepare(X), (Y == "right").astype(int)

    def trained(rate):
        start = pure.calibrate(pure.init(jax.random.key(0), inputs), inputs, labels)
        end = pure.fit(start, jax.random.key(1), inputs, labels, learning_rate=rate)
        moved = jax.tree.map(lambda a, b: jnp.abs(a - b).sum(), start["params"], end["params"])
        return sum(jax.tree.leaves(moved)), end["fitted"]["gain"], pure.apply(end, pure.prepare(NEW_X))

    moved, gains, probabilities = jax.jit(jax.vmap(trained))(np.array([0.0, 0.05]))
    assert moved[0] == 0 < moved[1]
    np.testing.assert_allclose(gains[0], 1 / np.sqrt(np.square(inputs).mean(axis=(0, 2))), rtol=1e-4)
    assert (np.array(CLASSES)[np.argmax(probabilities[1], axis=1)] == NEW_Y).all()


def test_help_names_every_option():
    for function, options in [
        (eegfuse.train, Options),
        (eegfuse.evaluate, EvaluationOptions),
        (eegfuse.sweep, EvaluationOptions),
        (eegfuse.pure, None),
        (EEGFuseClassifier, None),
    ]:
        names = [*inspect.signature(function).parameters, *getattr(options, "__annotations__", ())]
        assert [
            name for name in names if not re.search(rf"`{name}`|{name}( \(.*\))?:", function.__doc__)
        ] == []
        assert "Example:" in function.__doc__


@pytest.mark.slow
@pytest.mark.usefixtures("toy_methods")
def test_the_command_evaluate_and_pure_give_the_same_predictions(tmp_path):
    """The method stops early on a validation split, and trains in two stages."""
    flags = toys.write_recordings(tmp_path / "data")
    succeed("train", "--model=staged", "--seeds=2", "--noreport", f"--workdir={tmp_path / 'run'}", *flags)
    expected = Run(tmp_path / "run").predictions()
    corpus = eegfuse.open_recordings(tmp_path / "data", classes={"1": "left", "2": "right"})
    result = eegfuse.evaluate(corpus, model="staged", seeds=2, window=(0, 1))
    np.testing.assert_allclose(result.probabilities, expected.probabilities, atol=1e-6)
    assert result.table.to_dict("index") == Run(tmp_path / "run").results["subjects"]

    trials, *_, inputs, _ = prepare_data(Experiment("staged", window=(0, 1)), corpus)
    train, test = ((trials.subjects == "2") & (trials.sessions == name) for name in ("1", "2"))
    f = eegfuse.pure("staged", channels=toys.CHANNELS, sfreq=toys.SFREQ, seconds=1, classes=toys.CLASSES)
    first, second = f.keys("subject 2", 1)
    start = f.calibrate(f.init(first, inputs), inputs[train], trials.labels[train])
    traced = jax.jit(jax.vmap(lambda key, y: f.apply(f.fit(start, key, inputs[train], y), inputs[test])))
    own = expected.probabilities[(expected.subjects == "2") & (expected.seeds == 1)]
    np.testing.assert_allclose(traced(second[None], trials.labels[train][None])[0], own, atol=1e-4)


def test_pure_gives_a_lane_the_engine_s_own_groups_and_validation_trials():
    f = eegfuse.pure("ccnn", channels=CHANNELS, sfreq=SFREQ, seconds=2, classes=CLASSES)
    labels, rows = np.repeat([0, 1], 16), np.arange(32)
    lane = Lane("a fold", 3, rows, labels, rows % 3, rows[:0], subjects=10 * (rows % 3))
    chex.assert_trees_all_equal(
        lane_of(f.method, 2, f.keys("a fold", 3)[1], labels, rows >= 0, 10 * (rows % 3)),
        lane_inputs(lane, f.method),
    )
    plain = eegfuse.pure(OWN, channels=CHANNELS, sfreq=SFREQ, seconds=2, classes=CLASSES)
    with pytest.raises(InputError, match="switch it on"):
        plain.fit({}, f.keys()[1], X, labels, mixup=0.2)


@pytest.mark.slow
def test_evaluate_pretrains_the_same_in_memory_and_in_a_folder_that_knows_the_module(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    both = np.concatenate([X, NEW_X]), np.concatenate([Y, NEW_Y])
    options = {
        "model": OWN,
        "sfreq": SFREQ,
        "subjects": np.tile([1, 2], 32),
        "folds": 2,
        "pretrain": "others",
    }
    in_memory = eegfuse.evaluate(*both, **options)
    assert not any(tmp_path.iterdir())
    assert (in_memory.labels == both[1][in_memory.trials]).all()
    assert not np.allclose(
        in_memory.probabilities, eegfuse.evaluate(*both, **options | {"pretrain": None}).probabilities
    )
    on_disk = eegfuse.evaluate(*both, workdir="run", **options)
    np.testing.assert_allclose(on_disk.probabilities, in_memory.probabilities, atol=1e-6)
    before = toys.contents(tmp_path)
    assert eegfuse.evaluate(*both, workdir="run", **options).accuracy == on_disk.accuracy
    with pytest.raises(InputError, match="data files differ"):
        eegfuse.evaluate(2 * both[0], both[1], workdir="run", **options)
    assert eegfuse.load("run", 1).predict(NEW_X).shape == NEW_Y.shape
    monkeypatch.setattr(jnp, "log", jnp.log1p)  # as if the module had been edited
    with pytest.raises(InputError, match="another network"):
        eegfuse.evaluate(*both, workdir="run", **options)
    assert toys.contents(tmp_path) == before


@pytest.mark.slow
def test_one_s_own_module_is_swept_without_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("eegfuse.runs.halving.can_be_told_apart", lambda hits: True)  # so few trials cannot
    space = {"learning_rate": "1e-7..0.1", "weight_decay": [0.0, 1e-3]}
    search = eegfuse.sweep(X, Y, model=OWN, sfreq=SFREQ, folds=2, space=space, points=9, halving=True)
    assert search.accuracy == search.table["accuracy"].mean() > 0.9
    assert all(settings["learning_rate"] > 1e-3 for settings in search.winners.values())
    assert (len(search.points), search.points["folds_won"].sum(), search.points["trained"].mean()) == (
        9,
        2,
        0.5,
    )
    assert not any(tmp_path.iterdir())


def test_the_estimator_clones_pickles_and_takes_text_labels():
    settings = {"ridge": 0.1}
    estimator = EEGFuseClassifier(**LDA, settings=settings)
    assert is_classifier(estimator)
    with pytest.raises(NotFittedError):
        estimator.predict(X)
    estimator.fit(X, Y.astype(object))
    assert estimator.classes_.tolist() == list(CLASSES)
    assert estimator.score(NEW_X, NEW_Y) == 1
    restored = pickle.loads(pickle.dumps(estimator))
    np.testing.assert_array_equal(restored.predict_proba(NEW_X), estimator.predict_proba(NEW_X))
    assert clone(estimator).get_params() == estimator.get_params()
    assert not hasattr(clone(estimator), "decoder_")
    assert estimator.set_params(settings__stack=2).settings == {"ridge": 0.1, "stack": 2}
    assert settings == {"ridge": 0.1}


def test_the_estimator_cross_validates_on_epochs():
    epochs = epochs_of(simulated(0)).load_data()
    assert cross_val_score(EEGFuseClassifier("lda"), epochs, Y, cv=2, error_score="raise").tolist() == [1, 1]


@pytest.mark.slow
def test_a_grid_search_in_a_pipeline_compiles_once():
    events = []

    def listen(event, seconds, **_):
        events.append(event)

    estimator = EEGFuseClassifier("eegnet", sfreq=SFREQ, channels=CHANNELS, settings=SMALL_EEGNET)
    pipeline = make_pipeline(FunctionTransformer(np.negative), estimator)
    grid = {"eegfuseclassifier__settings__learning_rate": [1e-9, 0.01]}
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        clone(pipeline).set_params(eegfuseclassifier__random_state=None).fit(X, Y).predict(X)
        assert any("compile" in event for event in events)
        events.clear()
        search = GridSearchCV(pipeline, grid, cv=3, scoring="neg_log_loss", error_score="raise").fit(X, Y)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert events == []
    assert search.best_estimator_[-1].decoder_.method.learning_rate == 0.01
    assert (search.predict(NEW_X) == NEW_Y).mean() > 0.9


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("return_epochs", [False, True])
def test_the_estimator_runs_in_a_moabb_evaluation(tmp_path, monkeypatch, return_epochs):
    for name in ("HOME", "_MNE_FAKE_HOME_DIR", "MNE_DATA", "MOABB_RESULTS"):
        monkeypatch.setenv(name, str(tmp_path))
    pytest.importorskip("moabb")
    from moabb.datasets.fake import FakeDataset
    from moabb.evaluations import CrossSessionEvaluation
    from moabb.paradigms import LeftRightImagery

    names = ("left_hand", "right_hand")

    class PlantedDataset(FakeDataset):
        def _get_single_subject_data(self, subject):
            days = {str(day): simulated(day, names=names) for day in range(2)}
            early = {
                day: [e._replace(sample=e.sample - SFREQ) for e in each.events] for day, each in days.items()
            }
            return {day: {"0": raw_of(replace(each, events=early[day]))} for day, each in days.items()}

    dataset = PlantedDataset(names, n_sessions=2, n_runs=1, n_subjects=1, channels=CHANNELS)
    dataset.interval = [1, 3]  # as in 2a, the event marks the start of the trial and not the cue
    paradigm = LeftRightImagery(tmax=2, resample=SFREQ)
    evaluation = CrossSessionEvaluation(
        paradigm, [dataset], overwrite=True, hdf5_path=str(tmp_path), return_epochs=return_epochs
    )
    estimator = EEGFuseClassifier("fbcsp", sfreq=SFREQ, channels=CHANNELS, window=(0.25, 1.75))
    results = evaluation.process({"eegfuse": make_pipeline(estimator)})
    assert len(results) == 2
    assert (results["score"] > 0.95).all()
