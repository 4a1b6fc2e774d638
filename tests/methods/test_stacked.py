"""The `eegfuse` decoder, on simulated trials unless a test asks for real ones."""

from dataclasses import replace
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
import scipy.special
from sklearn.linear_model import ridge_regression

import eegfuse
import eegfuse_datasets
from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.methods.registry import create
from eegfuse.methods.stacked import descriptors, matrices, readouts, solver, stacking, summaries
from eegfuse.runs.train import Workspace, train
from eegfuse.training.lanes import Lane, lane_inputs
from eegfuse.training.runtime.compiling import quick_jit
from eegfuse.training.runtime.engine import train_lanes
from tests import test_stored_models as released

LAYOUT = Layout(("C3", "Cz", "C4", "F7", "F8"), 80.0, 160, ("left", "right"))
METHOD = create("eegfuse")
MU = "8.82-11.1Hz"
ROOM = 208  # every fit is padded to this many trials, so that all share one program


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


solve = quick_jit(METHOD.solver(LAYOUT))
predict = quick_jit(METHOD.model(LAYOUT).apply)


def fit(signal, labels, start=None, *, ages=None, seed=0):
    rows = np.arange(len(labels))
    lane = Lane("all", seed, rows, labels, 0 * rows if ages is None else ages, rows[:1], ages=ages)
    others = np.full((ROOM - len(rows), *signal.shape[1:]), np.nan, np.float32)  # never to be read
    return jax.device_get(
        solve(start or fresh(), lane_inputs(lane, METHOD, ROOM), np.vstack([signal, others]))
    )


def accuracy(logits, labels):
    return np.mean(np.argmax(logits, axis=1) == labels)


def held_out_accuracy(variables, unseen):
    return accuracy(predict(variables, unseen[0]).logits, unseen[1])


def band_pass(signal, band):
    return np.array(descriptors.band_pass(signal, descriptors.band_gains(band, signal.shape[-1], 80)))


def by_eigenvalues(matrix, function):
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * function(values)) @ vectors.T


@pytest.mark.parametrize(("burst", "n_channels"), [(0, 32), (1000, 5)])
def test_log_covariances_equal_scipy(burst, n_channels):
    signal = np.random.default_rng(0).standard_normal((2, n_channels, 160), np.float32)
    signal[1, 0, 60] += burst  # all power in one place is the worst case for the iteration's bound
    taper = scipy.signal.windows.hann(82)[1:-1]
    window = signal[1, :, 20:100] * taper / np.linalg.norm(taper)
    expected = scipy.linalg.logm(window @ window.T + 0.1 * np.mean(signal[1] ** 2) * np.eye(n_channels))
    found = jax.jit(descriptors.log_covariances, static_argnums=1)(signal, 4)[1, 1]
    np.testing.assert_allclose(matrices.unpacked(found), expected, atol=2e-4)
    assert found @ found == pytest.approx(np.sum(expected**2), rel=1e-4)


@pytest.mark.parametrize(
    ("by_products", "function"),
    [
        (partial(matrices.logarithm, spread=1e3), jnp.log),
        (partial(matrices.power, exponent=-0.5), jax.lax.rsqrt),
        (partial(matrices.power, exponent=1.5), lambda values: values**1.5),
    ],
)
def test_matrix_functions_and_their_gradients_equal_those_by_eigenvalues(by_products, function):
    root, direction = np.random.default_rng(0).standard_normal((2, 5, 12), np.float32)

    def with_gradient(twin):
        def summary(x):
            result = twin(x @ x.T / 12)
            return jnp.sum(result * direction[:, :5]), result

        return jax.jit(jax.grad(summary, has_aux=True))(root)

    plain = with_gradient(partial(by_eigenvalues, function=function))
    chex.assert_trees_all_close(with_gradient(by_products), plain, atol=3e-4)


def test_sharpening_and_the_ridge_equal_their_plain_forms():
    random = np.random.default_rng(0)
    contrasts = random.standard_normal((3, 4, 9), np.float32)
    left, values, right = np.linalg.svd(contrasts, full_matrices=False)
    sharpened = jax.jit(readouts.Denoiser(None, 0, 1.0).sharpened)(contrasts)
    np.testing.assert_allclose(sharpened, (left * (values**2 / values.max())[:, None]) @ right, atol=1e-3)

    features, targets, weights = (random.random(shape, np.float32) for shape in ((30, 50), (30, 2), 30))
    penalty = 2 * np.average(np.sum(features**2, axis=1), weights=weights)
    expected = ridge_regression(features, targets, penalty, sample_weight=weights)
    np.testing.assert_allclose(jax.jit(readouts._ridge)(features, targets, weights, 2.0), expected, atol=1e-4)


def test_the_stack_finds_the_optimum_that_scipy_does():
    random = np.random.default_rng(0)
    classes, weights = np.eye(3)[np.arange(300) % 3], random.random(300)
    scores = random.normal(size=(300, 4, 3)) + np.array([2, 0.5, 0, -1])[:, None] * classes[:, None]

    def negative_log_posterior(point):
        logs = scipy.special.log_softmax(0.05 * np.exp(point[:4]) @ scores + point[4:], axis=1)
        return (
            np.sum(point[:4] ** 2) / 2
            + np.sum((point[4:] / 0.3) ** 2) / 2
            - weights @ (logs * classes).sum(1)
        )

    own, biases = jax.jit(stacking.stack)(scores, classes, weights, np.full(4, 0.05))
    best = scipy.optimize.minimize(negative_log_posterior, np.zeros(7)).x
    np.testing.assert_allclose([*np.log(own / 0.05), *biases], best, atol=5e-3)


def test_the_band_pass_keeps_its_band_and_drops_a_drift():
    time = np.arange(320, dtype=np.float32) / 80
    inside, outside = (np.cos(2 * np.pi * hertz * time) for hertz in (10, 25))
    filtered = band_pass(inside + outside + 50 * time, (7, 14))
    np.testing.assert_allclose(filtered[20:-20], inside[20:-20], atol=0.05)


@pytest.mark.slow
def test_the_released_settings_fit_what_the_release_fitted():
    path = released.STORED / "v1" / "models" / "eegfuse.npz"
    refitted = eegfuse.train(*released.trials(0, 24), model=eegfuse.load(path).method, **released.SETUP)
    unseen = released.trials(1, 20)[0]
    np.testing.assert_allclose(
        refitted.predict_proba(unseen), eegfuse.load(path).predict_proba(unseen), atol=5e-3
    )


@pytest.mark.slow
def test_a_fit_does_not_depend_on_the_seed():
    trials = simulated(0, 30, rhythm=0.3)
    chex.assert_trees_all_equal(fit(*trials, seed=0), fit(*trials, seed=1))


@pytest.mark.parametrize(
    ("planted", "useful"), [("rhythm", {"7-14Hz"}), ("gaze", {"slow", "onset", "1-7Hz"})]
)
def test_the_branches_that_hold_the_signal_decide(planted, useful):
    unseen, truth = simulated(2, 200, **{planted: 0.6})
    output = predict(fit(*simulated(1, 80, **{planted: 0.6})), unseen)
    sizes = {name.removesuffix("_logits"): np.std(logits) for name, logits in output.features.items()}
    assert set(sizes) == {"1-7Hz", "7-14Hz", "14-30Hz", "slow", "onset"}
    assert accuracy(output.logits, truth) > 0.9
    assert max(sizes[name] for name in useful) > 4 * max(sizes[name] for name in sizes.keys() - useful)


def with_bursts(seed, hertz, *, phase_locked=False, samples=slice(None)):
    """At C3, each class has a rhythm of its own frequency."""
    signal, labels = simulated(seed, 200)
    phases = np.random.default_rng(seed).random((200, 1)) * (not phase_locked)
    waves = np.sin(2 * np.pi * (np.array(hertz)[labels, None] * np.arange(160) / 80 + phases))
    signal[:, 0, samples] += waves[:, samples]
    return signal, labels


@pytest.mark.parametrize(
    ("branch", "planted"),
    [
        ("14-30Hz", partial(with_bursts, hertz=(16, 20))),  # both in one band, unless it is split
        ("1-7Hz", partial(with_bursts, hertz=(4, 36))),
        ("onset", partial(with_bursts, hertz=(3, -3), phase_locked=True, samples=slice(40))),
    ],
)
def test_a_branch_reads_what_it_was_added_for(branch, planted):
    unseen, truth = planted(1)
    output = predict(fit(*planted(0)), unseen)
    assert accuracy(output.features[f"{branch}_logits"], truth) > 0.9


def test_bands_are_split_only_where_channels_are_few():
    counts = {
        n: len(METHOD.model(replace(LAYOUT, channels=tuple(map(str, range(n))))).bands)
        for n in (7, 8, 15, 16)
    }
    assert counts == {7: 7, 8: 5, 15: 5, 16: 3}
    assert create("eegfuse", {"slow_rate": 0, "split_below": 0}).model(LAYOUT).bands == ((7, 14), (14, 30))


def test_the_latest_session_outweighs_a_longer_but_older_one():
    signal, labels = simulated(3, 200, rhythm=0.6)
    ages = np.repeat([2, 0], [130, 70])
    reversed_at_first = np.where(ages, 1 - labels, labels)
    unseen = simulated(4, 200, rhythm=0.6)
    assert held_out_accuracy(fit(signal, reversed_at_first, ages=ages), unseen) > 0.7
    assert held_out_accuracy(fit(signal, reversed_at_first), unseen) < 0.5


def test_gaze_that_a_band_pass_has_weakened_is_not_recovered():
    def leaked(seed):
        noise, labels = simulated(seed, 200)
        gaze = simulated(seed, 200, gaze=1.0)[0] - noise
        return band_pass(noise, (8, 30)) + 1e-3 * gaze, labels

    assert held_out_accuracy(fit(*leaked(3)), leaked(4)) < 0.6


def test_noise_gives_modest_probabilities():
    unseen, _ = simulated(6, 200)
    logits = predict(fit(*simulated(5, 40)), unseen).logits
    assert np.mean(jax.nn.softmax(logits).max(axis=1)) < 0.62


def test_mirroring_makes_contrasts_mirror_images():
    left, right = fit(*simulated(7, 40, rhythm=0.5))["fitted"][MU]["contrasts"]
    order = [2, 1, 0, 4, 3]
    np.testing.assert_allclose(left[order][:, order], right, atol=1e-6)
    assert replace(METHOD, mirror=False).solver(LAYOUT).denoiser.mirror is None


@pytest.mark.slow
def test_inherited_contrasts_follow_names_and_help_a_short_calibration():
    signal, labels = simulated(8, 200, rhythm=0.25)
    # This order leaves each electrode's partner in the same place, so the compiled fit serves.
    shuffled = replace(LAYOUT, channels=("F8", "Cz", "F7", "C4", "C3"), classes=("right", "left"))
    start = METHOD.inherit(fit(signal[:, [4, 1, 3, 2, 0]], 1 - labels), shuffled, fresh(), LAYOUT)
    direct = fit(signal, labels)
    for part, atol in (("contrasts", 1e-4), ("weights", 1e-3)):  # weights come from solves that stop at 1e-4
        chex.assert_trees_all_close(*(tree["fitted"][MU][part] for tree in (start, direct)), atol=atol)
    unseen = simulated(9, 200, rhythm=0.25)
    alone, helped = (
        np.mean([held_out_accuracy(fit(*simulated(n, 6, rhythm=0.25), prior), unseen) for n in range(5)])
        for prior in (None, start)
    )
    assert helped > alone + 0.03


@pytest.mark.slow
def test_a_short_calibration_stays_near_the_pretrained_readouts():
    source, unseen = fit(*simulated(8, 200, rhythm=0.25)), simulated(9, 200, rhythm=0.25)
    starts = [
        create("eegfuse", {"keep_readouts": keeps}).inherit(source, LAYOUT, fresh(), LAYOUT)
        for keeps in (False, True)
    ]
    dropped, kept = (
        np.mean([held_out_accuracy(fit(*simulated(n, 6, rhythm=0.25), start), unseen) for n in range(5)])
        for start in starts
    )
    assert kept > dropped + 0.03
    enough = simulated(0, 30, rhythm=0.25)
    chex.assert_trees_all_close(*(fit(*enough, start) for start in starts), atol=1e-6)
    other_cap = replace(LAYOUT, channels=("C3", "Cz", "C4", "P7", "P8"))
    assert not METHOD.inherit(source, other_cap, fresh(), LAYOUT)["fitted"][MU]["weights"].any()


def test_bands_inherit_from_a_source_that_was_split_otherwise():
    source, whole = fit(*simulated(0, 12)), replace(METHOD, split_below=0)
    start = whole.inherit(source, LAYOUT, fresh(method=whole), LAYOUT)
    parts = [source["fitted"][name]["contrasts"] for name in ("7-8.82Hz", MU, "11.1-14Hz")]
    np.testing.assert_allclose(start["fitted"]["7-14Hz"]["contrasts"], np.mean(parts, axis=0), atol=1e-6)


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
    chex.assert_tree_all_finite(predict(fit(size * signal, labels), size * simulated(1, 200)[0]))


@pytest.mark.parametrize("seed", range(20))
def test_held_out_masks_cover_each_trial_once_and_keep_groups_whole(seed):
    random, real = np.random.default_rng(seed), np.arange(48) < 40
    labels, groups = random.integers(3, size=48), random.integers(1 + seed % 10, size=48)
    masks = np.array(jax.jit(stacking.held_out_masks)(np.eye(3)[labels], np.eye(10)[groups], real))
    assert (masks.sum(axis=0) == real).all()
    folds, groups = masks.argmax(axis=0)[real], groups[real]
    if len(set(groups)) >= 3:
        assert all(len(set(folds[groups == group])) == 1 for group in set(groups))
    else:
        assert all((np.diff(folds[labels[real] == label]) >= 0).all() for label in range(3))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bands": "8,13,30"}, "rising pairs"),
        ({"bands": "", "slow_rate": 0}, "needs bands"),
        ({"mixup": 1}, "mirror"),
        ({"slow_band": "7"}, "two rising edges"),
        ({"forget": 1}, "below 1"),
        ({"sampled_trials": 8}, "at least 32"),
    ],
)
def test_wrong_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        create("eegfuse", settings)


SAMPLING = create(
    "eegfuse",
    {"sampled_trials": 32, "bands": "8,12", "split_below": 0, "slow_band": "", "class_weight": "balanced"},
)
SUMMARISER = SAMPLING.summariser(LAYOUT, 33)


def summary_of(signal, labels, groups, ages=None):
    rows = np.arange(len(labels))
    return SUMMARISER.on(signal)(
        lane_inputs(Lane("all", 0, rows, labels, groups, rows[:1], ages=ages), SAMPLING)
    )


@pytest.mark.slow
def test_a_summary_has_the_contrasts_that_a_fit_takes_from_all_trials():
    signal, labels = simulated(0, 96, rhythm=0.3, gaze=0.3)
    labels[:60:3] = 1  # so that balancing matters
    groups, ages = np.arange(96) // 24, 1 - np.arange(96) // 48
    summary = summary_of(signal, labels, groups, ages)

    @quick_jit
    def features_of(own):
        trials = solver._Trials(SAMPLING.solver(LAYOUT), own, jnp.arange(32), 24, np.ones((32, 1)))
        band = trials.band_features(SAMPLING.model(LAYOUT).gains(160)[0])
        return {name: x[:24] for name, (x, _) in (trials.wave_features(band[1]) | {"8-12Hz": band}).items()}

    features = jax.tree.map(lambda *x: np.vstack(x), *(features_of(own) for own in np.split(signal, 4)))
    weights = 0.5**ages / np.bincount(labels, 0.5**ages)[labels]
    for row, kept in enumerate([groups >= 0, *(groups != fold for fold in range(6))]):
        plain = readouts.TrainingSet.of(jnp.array(weights * kept), np.eye(2)[labels], np.eye(4)[groups])
        found = jax.tree.map(lambda x, row=row: x[row], summary.contrasts)
        chex.assert_trees_all_close(found, jax.tree.map(plain.contrasts, features), atol=1e-4)
        assert summary.sizes[row] == kept.sum()
    assert (summary.held_out.argmax(axis=0) == groups[summary.sample.rows]).all()
    assert np.abs(np.bincount(groups[summary.sample.rows]) - 8).max() <= 1


@pytest.mark.parametrize("by_class", [False, True])
def test_a_summary_keeps_the_classes_apart_in_one_long_run_or_in_a_run_for_each_class(by_class):
    signal, labels = simulated(1, 800, rhythm=0.3)
    order = np.argsort(labels, kind="stable")
    found = summary_of(signal[order], labels[order], by_class * np.arange(800) // 200).contrasts["8-12Hz"]
    usual = summary_of(signal, labels, np.arange(800) // 100).contrasts["8-12Hz"]
    assert np.linalg.norm(found[0] - usual[0]) < 0.1 * np.linalg.norm(usual[0])


@pytest.mark.slow
def test_leaving_one_subject_out_sums_each_subject_once_and_learns_from_every_trial(monkeypatch):
    signal, labels = simulated(2, 1200, gaze=0.08)
    subjects, summed, sums = np.arange(1200) // 200, [], summaries.Summariser._sums
    monkeypatch.setattr(summaries.Summariser, "_sums", lambda *own: summed.extend(own[-1].rows) or sums(*own))

    def lane(name, chosen, tested):
        rows = np.flatnonzero(chosen)
        return Lane(name, 0, rows, labels[rows], subjects[rows], np.flatnonzero(tested))

    large = [lane(str(each), subjects != each, subjects == each) for each in range(6)]
    few = np.arange(1200) % 200 < 6
    small = [lane(f"{each} few", few & (subjects != each), subjects == each) for each in range(6)]
    results = train_lanes(SAMPLING, LAYOUT, signal, large + small)
    assert sorted(summed) == list(range(1200))
    of_all, of_few = (
        accuracy(np.vstack([each.probabilities for each in own]), labels)
        for own in (results[:6], results[6:])
    )
    assert of_all > of_few + 0.03

    signal[subjects == 0] = np.nan
    blinded = train_lanes(SAMPLING, LAYOUT, signal, large + small)
    chex.assert_trees_all_equal(blinded[0].variables, results[0].variables)


@pytest.mark.slow
def test_real_motor_rhythms_are_decoded_after_pretraining(real_data, tmp_path):
    def load(*subjects):
        return eegfuse_datasets.load("physionet", data_dir=real_data / "eegmmidb", subjects=subjects)

    experiment = Experiment("eegfuse", protocol="runs", channels=("motor",), band=(8, 30), pretrain="others")
    run = train(experiment, load("7"), tmp_path, Workspace(), load("1", "2", "4", "7"))
    assert run.results["accuracy"] > 0.85
