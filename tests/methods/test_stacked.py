"""The `eegfuse` decoder, on simulated trials unless a test asks for real ones."""

from dataclasses import replace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import eegfuse_datasets
from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.layers.logarithm import logarithm
from eegfuse.methods.registry import create
from eegfuse.runs.train import Workspace, train
from eegfuse.signal import descriptors, stacking

LAYOUT = Layout(("C3", "Cz", "C4", "F7", "F8"), 80.0, 160, ("left", "right"))
METHOD = create("eegfuse")


def simulated(seed, n_trials, *, rhythm=0.0, gaze=0.0):
    """Noise, with a weaker 10 Hz rhythm opposite the hand and a slow wave beside the eyes."""
    random, labels = np.random.default_rng(seed), np.arange(n_trials) % 2
    time = np.arange(LAYOUT.n_samples) / LAYOUT.sfreq
    signal = random.normal(size=(n_trials, len(LAYOUT.channels), len(time)))
    for channel, label in ((0, 1), (2, 0)):
        size = np.where(labels == label, 1 - rhythm, 1)[:, None]
        signal[:, channel] += size * np.sin(2 * np.pi * (10 * time + random.random((n_trials, 1))))
    signal[:, 3:] += gaze * (2 * labels - 1)[:, None, None] * np.outer([1, -1], np.sin(np.pi * time))
    return signal.astype(np.float32), labels


def fresh(layout=LAYOUT, method=METHOD):
    example = jnp.zeros((1, len(layout.channels), layout.n_samples))
    shapes = jax.eval_shape(method.model(layout).init, jax.random.key(0), example)
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, np.float32), shapes)


def fit(signal, labels, start=None, method=METHOD, layout=LAYOUT):
    return method.fitted(start or fresh(layout, method), signal, labels, np.zeros_like(labels), layout)


predict = jax.jit(METHOD.model(LAYOUT).apply)


def accuracy(logits, labels):
    return np.mean(np.argmax(logits, axis=1) == labels)


def test_log_covariances_equal_scipy():
    signal, _ = simulated(0, 2)
    taper = scipy.signal.windows.hann(82)[1:-1]
    window = signal[1, :, 20:100] * taper / np.linalg.norm(taper)
    expected = scipy.linalg.logm(window @ window.T + 0.1 * np.mean(signal[1] ** 2) * np.eye(5))
    on_host = descriptors.log_covariances(signal, 4)
    np.testing.assert_allclose(descriptors.unpacked(on_host[1, 1]), expected, atol=1e-5)
    assert on_host[1, 1] @ on_host[1, 1] == pytest.approx(np.sum(expected**2), rel=1e-4)


@pytest.mark.parametrize("burst", [0, 1000])
def test_the_logarithm_by_products_equals_that_by_eigenvalues(burst):
    signal, _ = simulated(0, 1)
    signal[0, 0, 60] += burst  # all power in one place is the worst case for the iteration's bound
    direction = np.random.default_rng(0).normal(size=(1, 4, 15))

    def with_gradient(*method):
        def summary(x):
            logs = descriptors.log_covariances(x, 4, *method)
            return jnp.sum(logs * direction), logs

        return jax.jit(jax.grad(summary, has_aux=True))(signal)

    gradient, logs = with_gradient(logarithm)
    chex.assert_trees_all_close(logs, descriptors.log_covariances(signal, 4), atol=2e-4)
    if not burst:  # the twin's gradient needs distinct eigenvalues
        chex.assert_trees_all_close(gradient, with_gradient()[0], atol=1e-4)


def test_the_band_pass_keeps_its_band_and_drops_a_drift():
    time = np.arange(320, dtype=np.float32) / 80
    inside, outside = (np.cos(2 * np.pi * hertz * time) for hertz in (10, 25))
    filtered = descriptors.band_pass(inside + outside + 50 * time, (7, 14), 80)
    np.testing.assert_allclose(filtered[20:-20], inside[20:-20], atol=0.05)


@pytest.mark.parametrize("source", ["rhythm", "gaze"])
def test_the_branch_that_holds_the_signal_decides(source):
    signal, labels = simulated(1, 80, **{source: 0.6})
    unseen, truth = simulated(2, 200, **{source: 0.6})
    output = predict(fit(signal, labels), unseen)
    sizes = {name: np.std(logits) for name, logits in output.features.items()}
    useful = sizes.pop("slow_logits" if source == "gaze" else "7-14Hz_logits")
    assert accuracy(output.logits, truth) > 0.9
    assert useful > 5 * max(sizes.values())


def test_gaze_that_a_band_pass_has_weakened_is_not_recovered():
    def leaked(seed):
        noise, labels = simulated(seed, 200)
        gaze = simulated(seed, 200, gaze=1.0)[0] - noise
        return descriptors.band_pass(noise, (8, 30), LAYOUT.sfreq) + 1e-3 * gaze, labels

    unseen, truth = leaked(4)
    assert accuracy(predict(fit(*leaked(3)), unseen).logits, truth) < 0.6


def test_noise_gives_modest_probabilities():
    unseen, _ = simulated(6, 200)
    logits = predict(fit(*simulated(5, 40)), unseen).logits
    assert np.mean(jax.nn.softmax(logits).max(axis=1)) < 0.62


def test_mirroring_makes_contrasts_mirror_images():
    signal, labels = simulated(7, 40, rhythm=0.5)
    order = [2, 1, 0, 4, 3]
    for mirror in (True, False):
        left, right = fit(signal, labels, method=replace(METHOD, mirror=mirror))["fitted"]["7-14Hz"][
            "contrasts"
        ]
        assert np.allclose(left[order][:, order], right, atol=1e-6) == mirror


def test_inherited_contrasts_follow_names_and_help_a_short_calibration():
    signal, labels = simulated(8, 600, rhythm=0.2)
    shuffled = replace(LAYOUT, channels=("F8", "C4", "C3", "Cz", "F7"), classes=("right", "left"))
    source = fit(signal[:, [4, 2, 0, 1, 3]], 1 - labels, layout=shuffled)
    start = METHOD.inherit(source, shuffled, fresh(), LAYOUT)
    chex.assert_trees_all_close(
        *(tree["fitted"]["7-14Hz"]["contrasts"] for tree in (start, fit(signal, labels))), atol=1e-4
    )
    unseen, truth = simulated(9, 200, rhythm=0.2)
    alone, helped = (
        np.mean(
            [
                accuracy(predict(fit(*simulated(n, 6, rhythm=0.2), prior), unseen).logits, truth)
                for n in range(5)
            ]
        )
        for prior in (None, start)
    )
    assert helped > alone + 0.03


def test_inheriting_needs_shared_classes_and_settings():
    source = fit(*simulated(0, 12))
    with pytest.raises(InputError, match="two of up, left"):
        METHOD.inherit(source, LAYOUT, fresh(), replace(LAYOUT, classes=("up", "left")))
    longer = replace(LAYOUT, n_samples=320)
    with pytest.raises(InputError, match="same settings and window"):
        METHOD.inherit(source, LAYOUT, fresh(longer), longer)


@pytest.mark.parametrize("n_trials", [2, 3, 12])
@pytest.mark.parametrize("size", [0.0, 1e-6, 1e5])
def test_few_trials_and_flat_signal_give_finite_weights(n_trials, size):
    signal, labels = simulated(0, n_trials)
    signal[:, 1] = 0
    chex.assert_tree_all_finite(predict(fit(size * signal, labels), size * signal[:2]))


@pytest.mark.parametrize("seed", range(20))
def test_held_out_masks_cover_each_trial_once_and_keep_groups_whole(seed):
    random = np.random.default_rng(seed)
    labels, groups = random.integers(3, size=40), random.integers(1 + seed % 10, size=40)
    masks = np.array(stacking.held_out_masks(labels, groups))
    assert (masks.sum(axis=0) == 1).all()
    if len(set(groups)) >= 3:
        assert all(len(set(masks.argmax(axis=0)[groups == group])) == 1 for group in set(groups))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bands": "8,13,30"}, "rising pairs"),
        ({"bands": "", "slow_rate": 0}, "needs bands"),
        ({"mixup": 1}, "mirror"),
    ],
)
def test_wrong_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        create("eegfuse", settings)


def test_real_motor_rhythms_are_decoded_after_pretraining(real_data, tmp_path):
    def load(*subjects):
        return eegfuse_datasets.load("physionet", data_dir=real_data / "eegmmidb", subjects=subjects)

    experiment = Experiment("eegfuse", protocol="runs", channels=("motor",), band=(8, 30), pretrain="others")
    run = train(experiment, load("7"), tmp_path, Workspace(), load("1", "2", "4", "7"))
    assert run.results["accuracy"] > 0.85
