"""What sets each method apart, beyond the contract: its paper's steps, its limits and its settings."""

import itertools
import json
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
from scipy.stats import gaussian_kde
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.layers.planar import convolve_planes, halve_by_max
from eegfuse.methods.abdulkarim import node_error
from eegfuse.methods.echtioui import ELECTRODE_SETS
from eegfuse.methods.hwaidi import PAIRS
from eegfuse.methods.registry import METHODS, create
from eegfuse.models.abdulkarim import NetworkTree, tree_sides
from eegfuse.models.base import Output
from eegfuse.models.echtioui import CNNCNNFusion
from eegfuse.models.hwaidi import ViewCNN
from eegfuse.training import fit
from eegfuse.training.lanes import Lane, lane_inputs
from eegfuse.training.pool import Pool
from eegfuse.training.sampling import Batch
from eegfuse.training.stage import merged, part_of, probabilities
from tests.layers.test_layers import assert_close, noise, quick_jit, with_gradients
from tests.models.test_models import random_variables, step

FEATURE_METHODS = ("cnn_lstm_fusion", "cnn_cnn_fusion", "dae_cnn", "rms_tree", "lda", "fbcsp")
MOTOR = (*itertools.chain(*PAIRS), "Cz")


def layout_of(channels=MOTOR[:4], sfreq=128.0, samples=256, classes=3):
    return Layout(tuple(channels), sfreq, samples, tuple(map(str, range(classes))))


def traced(method, layout):
    """The shapes of the output and the variables, without computing or compiling the model."""
    inputs = method.transform(noise(2, len(layout.channels), layout.n_samples), layout)
    return jax.eval_shape(method.model(layout).init_with_output, jax.random.key(0), inputs)


def closed_form(method, layout, signal, labels):
    inputs = method.transform(signal, layout)
    variables = jax.tree.map(np.float32, method.calibrate(inputs, labels, layout))
    return inputs, variables, quick_jit(method.model(layout).apply)(variables, inputs)


@pytest.mark.parametrize(("size", "stride", "padding"), [((2, 4), 1, "valid"), ((2, 2), 2, "same")])
def test_planar_convolution_equals_the_native_one(size, stride, padding):
    fast, plain = (
        with_gradients(
            lambda x, kernel, how=how: convolve_planes(x, kernel, stride, padding, how),
            noise(3, 7, 6, 2),
            noise(*size, 3, 4),
        )
        for how in ("matmul", "plain")
    )
    assert_close(fast, plain)


@pytest.mark.parametrize(("size", "length"), [(2, 7), (4, 7), (4, 2)])
def test_halving_equals_the_native_pooling(size, length):
    fast, plain = (
        with_gradients(lambda x, how=how: halve_by_max(x, size, 1, how), noise(3, length, 4) - 2)
        for how in ("auto", "plain")
    )
    assert_close(fast, plain)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (CNNCNNFusion(3, 2, 2, filters=(3, 4), activation="selu", lstm=2, hidden=(4,)), (5, 3, 2 * 9)),
        (ViewCNN(3, electrodes=9, hidden=4), (4, 9 * 40, 2)),
    ],
    ids=["cnn_lstm_fusion", "dae_cnn"],
)
def test_fast_models_equal_their_plain_twins(model, shape):
    signal = noise(*shape)
    variables = random_variables(model, signal)
    fast, plain = (
        quick_jit(lambda *arguments, how=how: step(model.clone(lowering=how), *arguments))(variables, signal)
        for how in ("auto", "plain")
    )
    assert_close(fast, plain, tolerance=5e-4)


def test_rms_features_follow_the_papers_equations():
    signal = noise(2, 14, 640) + np.linspace(0, 3, 640, dtype=np.float32)
    means = np.stack([signal[..., at : at + 128].mean(-1) for at in range(0, 513, 4)], axis=-1)
    assert means.shape[-1] == 129
    expected = sum(np.sqrt(np.square(means[..., at : at + 64]).mean(-1)) for at in (0, 64)) / 2
    inputs = create("rms_tree", {"stack": 5}).transform(signal, layout_of(samples=640))
    assert inputs[0].size == 70
    np.testing.assert_allclose(inputs, np.stack([expected] * 5, axis=-1), rtol=1e-5)


def test_a_stack_holds_several_training_trials_of_one_class():
    sampler = create("rms_tree", {"stack": 5}).stages(layout_of())[0].sampler
    numbers = np.arange(30)
    pool = Pool(np.tile(numbers[:, None, None], (1, 1, 5)), numbers, numbers % 3, numbers * 0, np.int32(21))
    stacks = np.asarray(quick_jit(sampler.draw)(jax.random.key(0), pool, numbers[:21], {}).inputs[:, 0])
    assert (stacks % 3 == numbers[:21, None] % 3).all() and stacks.max() < 21
    assert np.mean([len(set(stack)) for stack in stacks]) > 3


@pytest.mark.parametrize("n_classes", [2, 4, 7])
def test_the_tree_decides_by_rounding_each_output_in_turn(n_classes):
    model, signal = NetworkTree(n_classes, hidden=4), 3 * noise(300, 6, 1)
    output = quick_jit(model.apply)(random_variables(model, signal), signal)
    sides = tree_sides(n_classes)
    for nodes, logits in zip(*map(np.asarray, (output.features["nodes"], output.logits)), strict=True):
        remaining = np.ones(n_classes, bool)
        while remaining.sum() > 1:
            (node,) = np.flatnonzero(((sides != 0) == remaining).all(axis=1))
            remaining = sides[node] == (1 if nodes[node] > 0.5 else -1)
        assert remaining[logits.argmax()]


def test_a_node_is_scored_on_the_trials_below_it():
    assert tree_sides(4).tolist() == [[-1, -1, 1, 1], [-1, 1, 0, 0], [0, 0, -1, 1]]  # the paper's Table 1
    output = Output(None, {"nodes": np.tile([[0.5], [0.5], [0.1], [0.7]], (1, 3))})
    assert node_error(2, output, Batch(None, np.eye(4))).mean() == pytest.approx((0.1**2 + 0.3**2) / 2)


def test_lda_equals_scikit_learns_with_equal_priors():
    labels, layout = np.arange(90) % 3, layout_of()
    signal = noise(90, 4, 256) + 0.05 * labels[:, None, None] * noise(4, 1)
    inputs, _, output = closed_form(create("lda", {"ridge": 1e-9}), layout, signal, labels)
    peer = LinearDiscriminantAnalysis("lsqr").fit(inputs[..., 0], labels)
    np.testing.assert_allclose(probabilities(output), peer.predict_proba(inputs[..., 0]), atol=1e-3)


def test_fbcsp_selects_the_informative_band_and_is_naive_bayes_on_it():
    labels, layout = np.arange(60) % 2, layout_of(classes=2)
    signal = noise(60, 4, 256)
    signal[labels == 0, 1] += 0.6 * np.sin(2 * np.pi * 22 * np.arange(256) / 128)
    _, variables, output = closed_form(create("fbcsp", {"selected": 1}), layout, signal, labels)
    chosen = np.flatnonzero(variables["fitted"]["log_ratios"].any(axis=1))
    assert chosen.tolist() == [16, 17]  # the first pair of 20-24 Hz
    log_odds = sum(
        gaussian_kde(row[labels == 0], "silverman").logpdf(row)
        - gaussian_kde(row[labels == 1], "silverman").logpdf(row)
        for row in np.asarray(output.features["features"]).T[chosen]
    )
    np.testing.assert_allclose(probabilities(output)[:, 0], 1 / (1 + np.exp(-log_odds)), atol=5e-3)


@pytest.mark.parametrize("name", ["lda", "fbcsp"])
def test_a_class_without_training_trials_is_never_predicted(name):
    output = closed_form(create(name), layout_of(), noise(2, 4, 256), np.array([0, 2]))[2]
    np.testing.assert_allclose(probabilities(output), [[1, 0, 0], [0, 0, 1]], atol=1e-3)


@pytest.mark.parametrize("name", FEATURE_METHODS)
def test_a_recording_that_is_flat_throughout_fits_finite_values(name):
    method, layout = create(name), layout_of()
    inputs = method.transform(np.zeros((6, 4, 256), np.float32), layout)
    with np.errstate(divide="raise", invalid="raise"):
        fitted = jax.tree.leaves(method.calibrate(inputs, np.arange(6) % 3, layout))
    assert fitted and all(np.isfinite(leaf).all() for leaf in fitted)


def test_dae_cnn_keeps_beta_and_gamma_against_the_common_average():
    layout = layout_of(MOTOR, samples=512)
    model = create("dae_cnn", {"recipe": "paper"}).model(layout)
    assert [tuple(MOTOR[index] for index in group) for group in model.groups] == list(PAIRS)
    slow, fast, common = (np.sin(2 * np.pi * hertz * np.arange(512) / 128) for hertz in (4, 30, 40))
    weights = np.arange(-9, 10)[:, None] / 9
    cleaned = model.fixed_steps((weights * (slow + fast) + common)[None])
    np.testing.assert_allclose(cleaned[0, :, 32:-32], (weights[:18] * fast)[:, 32:-32], atol=0.05)


@pytest.mark.parametrize(
    ("settings", "stages", "views"),
    [
        ({"vae": False}, ["dae", "cnn"], 2),
        ({"dae": False, "electrodes": "all"}, ["vae", "cnn"], 1),
        (dict.fromkeys(("vae", "dwt", "car", "dae"), False), ["cnn"], 2),
    ],
)
def test_each_step_of_dae_cnn_can_be_switched_off(settings, stages, views):
    method, layout = create("dae_cnn", settings), layout_of(samples=100)
    output, variables = traced(method, layout)
    assert [stage.name for stage in method.stages(layout)] == stages
    assert set(variables["params"]) == set(stages)
    assert output.features["views"].shape == (2, views, 3)
    signal = noise(2, 4, 100)
    assert np.array_equal(method.model(layout).fixed_steps(signal), signal) == ("dwt" in settings)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["vae", "dae"])
def test_each_autoencoders_stage_teaches_it_to_reconstruct(name):
    layout, signal = layout_of(("C3", "C4"), samples=64), noise(32, 2, 64).cumsum(axis=2) / 5
    method = create(
        "dae_cnn",
        {"vae": name == "vae", "dae": name == "dae", "dwt": False, "car": False, "autoencoder_epochs": 60},
    )
    stage = method.stages(layout)[0]
    rows = np.arange(32)
    lane = lane_inputs(Lane("fold", 0, rows, rows % 3, rows * 0, rows[:0]), method)
    start = quick_jit(method.model(layout).init)(jax.random.key(0), signal)
    trained, _ = quick_jit(partial(fit.fit, method.model(layout), [stage]))(start, lane, signal)
    reconstruction = quick_jit(stage.model.apply)(part_of(trained, (name,)), signal).features[
        "reconstruction"
    ]
    assert np.square(reconstruction - signal).mean() < 0.15 * np.square(signal).mean()


@pytest.mark.slow
def test_a_loud_patch_cannot_make_the_vaes_variance_explode():
    vae, signal = create("dae_cnn").model(layout_of()).vae, noise(4, 1, 32)
    variables = quick_jit(vae.init)(jax.random.key(0), signal)

    def error(bias):
        changed = merged(variables, {"params": {"log_variance": {"bias": np.ones(32) * bias}}})
        return (
            vae.apply(changed, signal, train=True, rngs={"dropout": jax.random.key(1)})
            .features["error"]
            .mean()
        )

    value, slope = quick_jit(jax.value_and_grad(error))(100.0)
    assert value < 1e6 and slope > 0


def test_shifted_trials_pass_the_autoencoders_anew_and_train_the_cnn_alone():
    stage, paper = (
        create("dae_cnn", {"recipe": name}).stages(layout_of())[-1] for name in ("default", "paper")
    )
    assert stage.sampler.augments and (stage.frozen, stage.trainable) == (None, ("cnn",))
    assert paper.frozen and not paper.sampler.augments


def test_the_autoencoders_keep_their_rate_whatever_the_cnns():
    for rate in (1e-5, 1e-3):
        stages = create("dae_cnn", {"learning_rate": rate}).static().stages(layout_of())
        assert [stage.optimiser.rate_factor * rate for stage in stages] == pytest.approx([3e-3, 3e-3, rate])


@pytest.mark.parametrize("name", FEATURE_METHODS)
@pytest.mark.parametrize(
    "layout",
    [layout_of(("C3", "C4"), 60.0, 133, 2), layout_of(MOTOR, 500.0, 1001, 5)],
    ids=["small", "large"],
)
def test_methods_adapt_to_other_shapes(name, layout):
    method = create(name)
    output, variables = traced(method, layout)
    assert output.logits.shape[-1] == layout.n_classes
    inputs = method.transform(noise(10, len(layout.channels), layout.n_samples), layout)
    fitted = method.calibrate(inputs, np.arange(10) % layout.n_classes, layout)
    expected = {path: leaf.shape for path, leaf in jax.tree.leaves_with_path(variables)}
    assert all(leaf.shape == expected[path] for path, leaf in jax.tree.leaves_with_path(fitted))


@pytest.mark.parametrize(
    ("name", "settings", "minimum"),
    [
        ("cnn_cnn_fusion", {}, 16),
        ("dae_cnn", {"recipe": "paper"}, 32),
        ("dae_cnn", {"recipe": "paper", "vae": False, "dae": False}, 28),
        ("dae_cnn", {}, 56),
        ("rms_tree", {}, 132),
        ("mcnn", {"branches": "1"}, 500),
    ],
)
def test_the_stated_minimum_length_is_the_true_one(name, settings, minimum):
    method = create(name, settings)
    assert traced(method, layout_of(samples=minimum))[0].logits.size > 0
    with pytest.raises(InputError, match=f"needs at least {minimum} samples, got {minimum - 1}"):
        traced(method, layout_of(samples=minimum - 1))


@pytest.mark.parametrize(
    ("name", "settings", "layout", "message"),
    [
        ("dae_cnn", {}, layout_of(("C3", "Cz")), "electrode pairs FC1/FC2.*electrodes=all"),
        ("dae_cnn", {"electrodes": "all"}, layout_of(("C3",)), "at least 2 channels"),
        ("dae_cnn", {"wavelet": "morl"}, layout_of(), "no wavelet 'morl'"),
        ("fbcsp", {}, layout_of(("C3",)), "at least 2 channels"),
        ("fbcsp", {}, layout_of(sfreq=20.0), "rate above 20 Hz"),
        ("fbcsp", {"band_edges": "8,4"}, layout_of(), "rising frequencies"),
        ("cnn_cnn_fusion", {"level": 1}, layout_of(sfreq=250.0), "no wavelet packet of level 1"),
        ("cnn_cnn_fusion", {"activation": "gelu"}, layout_of(), "one of relu, elu, selu, tanh"),
        ("mcnn", {}, layout_of(sfreq=20.0), "CNN-2 needs a rate above 26 Hz"),
        ("rms_tree", {"momentum": 1}, layout_of(), "momentum must be below 1"),
        ("lda", {"mirror": True}, layout_of(), "trains on features"),
        ("lda", {"stak": 5}, layout_of(), "Did you mean stack"),
        ("lda", {"stack": "2.5"}, layout_of(), "a whole number"),
        ("svm", {}, layout_of(), "no model 'svm'"),
    ],
)
def test_what_cannot_work_is_explained(name, settings, layout, message):
    with pytest.raises(InputError, match=message):
        traced(create(name, settings), layout)


def test_the_electrode_sets_choose_channels():
    for size, names in ELECTRODE_SETS.items():
        method = create("cnn_lstm_fusion", {"electrodes": int(size)})
        assert method.preprocessing(("all",), (0, 4)).channels == names
        assert len(set(names)) == int(size)
        with pytest.raises(InputError, match="both choose electrodes"):
            method.preprocessing(("motor",), (0, 4))


@pytest.mark.parametrize("name", METHODS)
def test_settings_survive_json(name):
    assert create(name, json.loads(json.dumps(METHODS[name].settings()))) == METHODS[name]


@pytest.mark.slow
def test_the_registry_loads_no_slow_library():
    script = "import sys, eegfuse.methods.registry; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not {"scipy.signal", "sklearn", "pywt", "mne"} & set(loaded.split())


@pytest.mark.parametrize("name", METHODS)
def test_a_cap_reaches_every_count_of_epochs_and_nothing_else(name):
    before, after = METHODS[name].settings(), METHODS[name].capped(1).settings()
    counts = {key for key, value in before.items() if key.endswith("epochs") and type(value) is int}
    assert after == before | dict.fromkeys(counts, 1)
