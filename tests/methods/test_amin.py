"""Amin's recipe: what each of its stages and losses is for, on simulated trials."""

from dataclasses import replace
from functools import partial

import chex
import jax
import numpy as np
import pytest
from scipy.signal import firwin

from eegfuse.data.recording import Corpus, Event, Recording
from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment, prepare_data
from eegfuse.methods.registry import create
from eegfuse.models.amin import band_taps
from eegfuse.training import fit
from eegfuse.training.lanes import Lane, lane_inputs
from eegfuse.training.runtime.engine import train_lanes
from eegfuse.training.stage import merged, part_of
from tests.layers.test_layers import assert_close, noise, quick_jit
from tests.models.test_models import random_variables

LAYOUT = Layout(("C3", "C4"), 250.0, 1000, ("left", "right"))
SHORT = replace(LAYOUT, sfreq=64.0, n_samples=128)
SMALL = {"branches": "1,2", "crop": 47, "first_kernels": "9,9", "filters": "4,4", "hidden": 16, "joined": 8}


def lane_of(labels, n_train):
    rows = np.arange(len(labels))
    return Lane("fold", 0, rows[:n_train], labels[:n_train], rows[:n_train] % 2, rows[n_train:])


def stage_called(name, method, layout=SHORT):
    return next(stage for stage in method.stages(layout) if stage.name == name)


def fresh(method):
    return quick_jit(method.model(SHORT).init)(jax.random.key(0), noise(1, 2, SHORT.n_samples))


def after(stages, method, variables, lane, source):
    return quick_jit(partial(fit.fit, method.model(SHORT), stages))(
        variables, lane_inputs(lane, method), source
    )[0]


def on_features(stage):
    """The stage, fed its source as if the frozen parts had made it."""
    return replace(stage, frozen=lambda variables, features: features)


def test_the_cnns_have_the_papers_bands_alone_and_fused():
    paper = [(7, 13), (13, 31), (7, 31), (0, 40)]
    alone = [create(f"cnn{n}", {"recipe": "paper"}).preprocessing(("all",), (0, 4)) for n in (1, 2, 3, 4)]
    assert [each.bands[-1] for each in alone] == paper
    assert [branch.band or (0, 40) for branch in create("mcnn").model(LAYOUT).branches.values()] == paper
    branches = create("mcnn", {"branch_bands": False}).model(LAYOUT).branches.values()
    assert not any(branch.band for branch in branches)
    np.testing.assert_allclose(
        band_taps(7, 13, 250), firwin(125, (7, 13), pass_zero=False, scale=False, fs=250), atol=1e-7
    )


@pytest.mark.parametrize(
    ("seconds", "forced", "expected"), [(60, False, True), (4, False, False), (4, True, True)]
)
def test_moving_standardisation_is_left_out_on_epochs(seconds, forced, expected):
    signal = noise(2, 60 * 64)
    signal[:, seconds * 64 + 1 :: seconds * 64 + 1] = np.nan
    cues = tuple(Event(at, LAYOUT.classes[at % 2]) for at in (1, 258))
    corpus = Corpus(
        "noise", lambda: iter([Recording(signal, 64.0, LAYOUT.channels, cues)]), LAYOUT.classes, (0, 3)
    )
    data = prepare_data(Experiment("cnn4", {"standardise_epochs": forced}), corpus)
    assert data.preprocessing.standardise == expected


def test_a_fused_branch_hears_its_band_only():
    branch = create("mcnn", {"filters": "2", "hidden": 4, "scale_channels": False}).branch(1, LAYOUT)
    rhythms = np.sin(2 * np.pi * np.array([0, 1, 25, 10])[:, None, None] * np.arange(500) / 250)
    signal = (rhythms * np.hanning(500)).astype(np.float32)
    features = quick_jit(branch.apply)(random_variables(branch, signal), signal).features["features"][:, 0]
    slow, beta, alpha = np.abs(features[1:] - features[0]).max(axis=1)
    assert max(slow, beta) < 0.02 * alpha


def test_a_training_crop_is_filtered_as_the_whole_trial_is():
    stage, trials = stage_called("cnn1", create("mcnn", SMALL)), noise(3, 2, 128)
    margin, variables = stage.sampler.margin, random_variables(stage.model, trials)
    drawn = np.pad(trials, ((0, 0), (0, 0), (margin, margin)))[..., 30 : 30 + 47 + 2 * margin]
    taps = band_taps(7, 13, SHORT.sfreq)
    filtered = np.apply_along_axis(np.convolve, 2, trials, taps, "same")[..., 30 : 30 + 47]

    def in_training(model, signal):
        apply = partial(model.apply, train=True, dropout=0.0, mutable="batch_stats")
        return quick_jit(apply)(variables, signal)[0].features["features"]

    assert_close(
        in_training(stage.model, drawn), in_training(stage.model.clone(band=None, margin=0), filtered)
    )


@pytest.mark.slow
def test_untying_the_dense_layer_keeps_the_output_and_restores_the_papers_shape():
    branch, signal = create("cnn2", {"filters": "3,3", "hidden": 4}).model(LAYOUT), noise(2, 2, 600)
    tied = branch.tie(random_variables(branch, signal))
    untied = branch.untie(tied)
    assert untied["params"]["dense"]["kernel"].shape == (49 * 3, 4)
    assert_close(
        quick_jit(branch.apply)(untied, signal), quick_jit(branch.clone(tied=True).apply)(tied, signal)
    )


@pytest.mark.parametrize(
    ("name", "settings", "expected"),
    [
        ("cnn1", {}, "cnn1 untied"),
        ("cnn4", {}, "cnn4"),
        ("mcnn", {}, "cnn1 cnn2 cnn3 cnn4 weighing joint fusion"),
        ("ccnn", {"recipe": "paper", "branches": "1,4"}, "cnn1 cnn4 joint cross_encoding fusion"),
        ("cnn1", {"recipe": "paper"}, "cnn1"),
    ],
)
def test_the_stages_of_each_recipe(name, settings, expected):
    assert [stage.name for stage in create(name, settings).stages(LAYOUT)] == expected.split()


@pytest.mark.parametrize(("name", "stride"), [("cnn4", 81), ("deep", 81), ("shallow", 75)])
@pytest.mark.parametrize(("samples", "crops"), [(1000, 6), (750, 3), (500, 1)])
def test_a_step_takes_as_many_crops_as_leave_room_for_every_offset(name, stride, samples, crops):
    (stage,) = create(name, {"recipe": "paper"}).stages(replace(LAYOUT, n_samples=samples))
    assert (stage.sampler.views, stage.sampler.crop) == (crops, 500 + (crops - 1) * stride)


@pytest.mark.parametrize(
    ("settings", "changes", "mirrors"),
    [
        ({}, {}, True),
        ({"mirror": "AUTO"}, {"channels": ("C3", "Cz")}, False),
        ({}, {"classes": ("feet", "tongue")}, False),
        ({"mirror": "false"}, {}, False),
        ({"recipe": "paper"}, {}, False),
    ],
)
def test_trials_are_mirrored_where_electrodes_and_classes_come_in_pairs(settings, changes, mirrors):
    (stage,) = create("cnn4", settings).stages(replace(LAYOUT, **changes))
    assert stage.sampler.augments == mirrors


def test_branches_train_on_mirrored_trials_alone_but_not_together():
    stages = create("mcnn").stages(LAYOUT)
    assert [s.name for s in stages if s.sampler.augments] == ["cnn1", "cnn2", "cnn3", "cnn4"]


def test_a_joining_layer_that_nothing_would_fit_is_refused():
    with pytest.raises(InputError, match="joining layer is fitted by"):
        create("mcnn", {"weigh_branches": False, "joint_epochs": 0})


@pytest.mark.slow
def test_weighing_sees_through_a_branch_that_memorises():
    method, labels = create("mcnn", SMALL), np.arange(400) % 2
    assert {stage_called(name, method).trials for name in ("cnn1", "cnn2")} == {"training"}
    lane, rng, sign = lane_of(labels, 400), np.random.default_rng(0), 2.0 * labels - 1
    own = lane_inputs(lane, method)
    memorising, honest = 4 * rng.standard_normal(400), 2 * (sign + rng.standard_normal(400))
    fitted = own.rows[: own.n_train]
    memorising[fitted] = 4 * sign[fitted]
    logits = (np.stack([-memorising, memorising, -honest, honest], 1)[..., None] / 2).astype(np.float32)
    stage, variables = on_features(stage_called("weighing", method)), fresh(method)
    features = noise(5, 2, 16)

    def weights(stage):
        """Of each branch's class layer, within the joining layer."""
        joining = part_of(after([stage], method, variables, lane, logits), ("joining",))
        output = (
            method.model(SHORT).bind({}).joining.clone(parent=None).apply(joining, features.reshape(5, 32, 1))
        )
        layers = [variables["params"][f"branches_cnn{n}"]["classifier"]["kernel"] for n in (1, 2)]
        parts = np.stack([(features[:, n] @ layer).ravel() for n, layer in enumerate(layers)], axis=1)
        found, residual, *_ = np.linalg.lstsq(parts, np.ravel(output.features["views"]))
        assert residual < 1e-10
        return found

    misled, weighed = weights(replace(stage, trials="all")), weights(stage)
    assert misled[0] > 0.5 * misled[1]
    assert weighed[0] < 0.25 * weighed[1]


def rhythms(count, layout, size):
    """Noise of uneven gain, with a 10 Hz rhythm of any phase that is larger on the class's channel."""
    rng, labels = np.random.default_rng(0), np.arange(count) % 2
    time = np.arange(layout.n_samples) / layout.sfreq
    amplitude = (1 + size * np.eye(2)[labels]) * rng.lognormal(0, 0.15, (count, 2))
    waves = amplitude[..., None] * np.sin(2 * np.pi * (10 * time + rng.random((count, 2, 1))))
    return (10 * (waves + rng.standard_normal(waves.shape))).astype(np.float32), labels


@pytest.mark.slow
@pytest.mark.parametrize("weigh", [True, False])
def test_the_joint_stage_trains_the_branches_through_their_own_losses_or_the_joining_layer(weigh):
    """With a joining layer of zeros that stays so, only the branches' own losses can teach them."""
    settings = {"weigh_branches": weigh, "branch_loss": float(weigh), "joint_epochs": 8, "later_rate": 4}
    method, (signal, labels) = create("mcnn", SMALL | {"branches": "1"} | settings), rhythms(96, SHORT, 2)
    start = fresh(method)
    start = merged(
        start,
        jax.tree.map(np.zeros_like, {"params": {"linear": start["params"]["joining"]["linear"]}}),
        ("joining",),
    )
    stage = stage_called("joint", method)
    trained = after([stage], method, start, lane_of(labels, 64), signal)
    output = quick_jit(stage.model.apply)(trained, signal[64:])
    logits = output.branch_logits["cnn1"] if weigh else output.logits
    assert np.mean(logits.argmax(axis=1) == labels[64:]) > 0.9
    assert np.any(trained["params"]["joining"]["linear"]["kernel"]) != weigh


@pytest.mark.slow
def test_the_untied_stage_frees_the_dense_layer_and_goes_on_learning():
    sizes = {key: SMALL[key] for key in ("crop", "first_kernels", "filters", "hidden")}
    method = create("cnn1", sizes | {"untied_epochs": 8})  # it starts from random weights here
    (signal, labels), branch = rhythms(64, SHORT, 2), method.model(SHORT)
    tied = branch.untie(branch.tie(fresh(method)))
    trained = after([stage_called("untied", method)], method, tied, lane_of(labels, 64), signal)
    kernel = trained["params"]["dense"]["kernel"].reshape(branch.dense_times, -1)
    assert np.ptp(kernel, axis=0).mean() > 1e-4
    assert np.mean(quick_jit(branch.apply)(trained, signal).logits.argmax(axis=1) == labels) > 0.8


@pytest.mark.slow
def test_cross_encoding_reconstructs_the_class_and_not_the_trial():
    method, labels = create("ccnn", SMALL | {"code": 6, "learning_rate": 0.02}), np.arange(400) % 2
    means = np.float32(np.eye(2)[labels].repeat(4, axis=1)[..., None] * 2)
    features = means + noise(400, 8, 1)
    stage = on_features(stage_called("cross_encoding", method))
    head = part_of(after([stage], method, fresh(method), lane_of(labels, 320), features), ("head",))
    reconstruction = stage.model.apply(head, features[320:]).features["reconstruction"]
    assert np.square(reconstruction - means[320:]).mean() < 0.2  # the trial itself is 1 away, and zeros 2


@pytest.mark.slow
def test_the_default_recipe_learns_a_weak_rhythm_from_a_hundred_trials():
    """Only the widths are smaller than the defaults."""
    layout = replace(SHORT, n_samples=256)
    sizes = {"branches": "1,2", "crop": 128, "filters": "6,6", "hidden": 32}
    signal, labels = rhythms(500, layout, 0.25)
    (result,) = train_lanes(create("mcnn", sizes), layout, signal, [lane_of(labels, 100)])
    accuracy = {
        name: np.mean(p.argmax(1) == labels[100:])
        for name, p in {**result.branches, "mcnn": result.probabilities}.items()
    }
    assert accuracy["cnn2"] < 0.6 < 0.78 < accuracy["cnn1"], "only CNN-1 hears 10 Hz"
    assert accuracy["mcnn"] > accuracy["cnn1"] - 0.03
    chex.assert_shape(result.variables["params"]["branches_cnn1"]["dense"]["kernel"], (33 * 6, 32))
