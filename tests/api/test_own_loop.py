"""`trials`, and `pure`'s parts for a loop of one's own. All data is simulated."""

from functools import partial

import chex
import jax
import numpy as np
import pytest

import eegfuse
from eegfuse import InputError
from eegfuse.decoding import arrays
from eegfuse.evaluation.experiment import Experiment, prepare_data
from tests.layers.test_layers import quick_jit
from tests.toys import CHANNELS, CLASSES, SFREQ, Staged, Tiny, corpus_of, recordings_of

CORPUS = corpus_of(recordings_of((12, 8)))
DATA = eegfuse.trials(CORPUS)
INPUTS, LABELS, KEY = DATA.X[:24], DATA.y[:24], jax.random.key(3)


def functions(method):
    f = eegfuse.pure(method, channels=CHANNELS, sfreq=SFREQ, seconds=1, classes=CLASSES)
    return f, f.calibrate(quick_jit(f.init)(KEY, INPUTS), INPUTS, LABELS)


def test_trials_are_the_arrays_that_a_method_trains_on():
    assert (DATA.X.shape, DATA.channels, DATA.sfreq, DATA.classes) == ((40, 3, 100), CHANNELS, SFREQ, CLASSES)
    assert DATA.subjects.tolist() == ["1"] * 24 + ["2"] * 16
    assert DATA.sessions[[11, 12]].tolist() == ["1", "2"]
    assert [CLASSES[y] for y in DATA.y] == [cue.name for each in CORPUS.read() for cue in each.events]
    theirs = prepare_data(Experiment("shallow", align=True), CORPUS).inputs
    np.testing.assert_array_equal(eegfuse.trials(CORPUS, model="shallow", align=True).X, theirs)
    high = eegfuse.trials(CORPUS, band=(42, 48), picks=["C4"], window=(0.5, 1))
    assert (high.X.shape, high.tmin) == ((40, 1, 50), 0.5)
    assert 2.5 < high.X.std() < 4.5, "6 of 50 Hz of the noise, and no usual low-pass on top"
    with pytest.raises(InputError, match="takes recordings"):
        eegfuse.trials(DATA.X)


@pytest.mark.parametrize(
    ("labels", "word"),
    [
        (["a", "b", None, "a"], "None"),
        (["a", "b", np.nan, "a"], "NaN"),
        (np.array([0, 1, np.nan, 1]), "NaN"),
        (np.array([0, 1, None, 1]), "None"),
        (np.ma.masked_equal([0, 1, 9, 1], 9), "None"),
    ],
)
def test_a_missing_label_is_refused_by_name(labels, word):
    with pytest.raises(InputError, match=f"labels of trial 2 .*{word}"):
        arrays.labels_of(INPUTS[:4], labels)


@pytest.mark.slow
def test_a_scan_over_step_equals_fit_through_early_stopping_and_a_frozen_stage():
    f, variables = functions(Staged(epochs=8, patience=1))

    @quick_jit
    def by_steps(variables):
        histories = {}
        for stage in f.stages:
            state = f.start(variables, KEY, INPUTS, LABELS, stage=stage, learning_rate=0.1)
            state, _ = jax.lax.scan(lambda state, _: f.step(state, INPUTS), state, length=f.steps(24, stage))
            variables, histories[stage] = state.variables, state.history
        return variables, histories

    expected = quick_jit(partial(f.fit, history=True, learning_rate=0.1))(variables, KEY, INPUTS, LABELS)
    assert np.isnan(expected[1]["body"][-1]).all(), "it stops early"
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-5), by_steps(variables), expected)
    with pytest.raises(InputError, match="stage takes one of body, head"):
        f.start(variables, KEY, INPUTS, LABELS)


@pytest.mark.slow
def test_masked_trials_are_never_read_and_a_traced_label_out_of_range_gives_nan():
    f, start = functions(Tiny(epochs=4, patience=1, recombine=0.5))
    mask = np.arange(24) % 4 != 1
    padded, labels = np.where(mask[:, None, None], INPUTS, np.nan), np.where(mask, LABELS, -1)
    start, alone = (
        f.calibrate(start, padded, labels, mask=mask),
        f.calibrate(start, INPUTS[mask], LABELS[mask]),
    )
    fits = quick_jit(jax.vmap(lambda labels, mask: f.fit(start, KEY, padded, labels, mask=mask)))
    both = fits(np.stack([labels, labels + 1]), np.stack([mask, mask]))
    expected = quick_jit(f.fit)(alone, KEY, INPUTS[mask], LABELS[mask])
    chex.assert_trees_all_close(jax.tree.map(lambda leaf: leaf[0], both), expected, atol=1e-4)  # vmap rounds
    assert np.isnan(f.apply(jax.tree.map(lambda leaf: leaf[1], both), INPUTS)).all()


def test_a_fit_on_the_host_refuses_a_traced_mask_and_does_not_read_all_trials():
    f = eegfuse.pure(Tiny(), channels=CHANNELS, sfreq=SFREQ, seconds=1, classes=CLASSES)
    start = {"fitted": {"gain": np.ones(3, np.float32)}}
    with pytest.raises(InputError, match="mask cannot be traced"):
        jax.vmap(lambda mask: f.calibrate(start, INPUTS, LABELS, mask=mask))(np.eye(2, 24) == 0)


@pytest.mark.parametrize("wrong", [2, -1, 0.5, np.nan])
def test_a_known_label_out_of_range_is_refused(wrong):
    f = eegfuse.pure(Tiny(), channels=CHANNELS, sfreq=SFREQ, seconds=1, classes=CLASSES)
    for function in (f.fit, f.start, f.loss):
        with pytest.raises(InputError, match="from 0 to 1, but trial 5 has"):
            function({}, KEY, INPUTS, np.where(np.arange(24) == 5, wrong, LABELS))


def test_loss_is_the_cross_entropy_in_training_and_has_its_gradient():
    f, variables = functions(Tiny(dropout=0))

    def plain(variables):
        output, changed = f.method.model(f.layout).apply(variables, INPUTS, train=True, mutable="batch_stats")
        return -jax.nn.log_softmax(output.logits)[np.arange(24), LABELS].mean(), variables | changed

    ours = partial(f.loss, key=KEY, inputs=INPUTS, labels=LABELS)
    results = [quick_jit(jax.value_and_grad(loss, has_aux=True))(variables) for loss in (ours, plain)]
    chex.assert_trees_all_close(*results, atol=1e-5)
