import chex
import jax
import numpy as np
import pytest

from eegfuse import explain
from eegfuse.analysis.explain import perturbation, topomaps
from eegfuse.analysis.explain.maps import Maps
from eegfuse.analysis.explain.perturbation import WHOLE
from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import prepare_data
from eegfuse.methods.registry import create
from eegfuse.models import AminCNN
from tests.planted import CHANNELS, TINY_EEGNET, planted, trained


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return trained(planted("C3"), tmp_path_factory.mktemp("run"), "eegnet", settings=TINY_EEGNET, epochs=15)


@pytest.mark.slow
def test_a_source_planted_at_c3_is_the_peak_of_its_map_and_joins_the_report(run):
    maps = explain(run, planted("C3"), perturbations=512)
    band, channel, value = maps.peak(WHOLE, 0)
    assert (band, channel) == ("7-13 Hz", "C3")
    assert value > 0.3  # more rhythm means the class that has it
    assert maps.peak(WHOLE, 1) == (band, channel, pytest.approx(-value, abs=1e-3))
    assert Maps.of(run).peak(WHOLE, 0) == (band, channel, pytest.approx(value, abs=1e-4))
    assert "data:image/png" in (run.path / "report.html").read_text(encoding="utf-8")
    assert (run.path / "report-files" / "maps-model.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_the_peak_follows_the_source_through_a_transform_on_the_host(tmp_path):
    corpus = planted("P4")
    run = trained(corpus, tmp_path)
    maps = explain(run, corpus, perturbations=256, only_subjects=[2])
    assert maps.peak(WHOLE, 0)[:2] == ("7-13 Hz", "P4")
    assert maps.n_perturbations == 256
    with pytest.raises(InputError, match="not 9"):
        explain(run, corpus, only_subjects="9")


@pytest.mark.slow
def test_training_draws_the_receptive_fields_to_the_source_and_the_control_shows_how_far(tmp_path):
    corpus, sizes = planted("C3"), {"resample": 0, "filters": 4, "kernel": 9, "pool": 32, "pool_stride": 8}
    recipe = {"batch_size": 16, "learning_rate": 0.01, "patience": 0, "dropout": 0.1}
    run = trained(corpus, tmp_path, "shallow", settings=sizes | recipe, epochs=15, test_subjects=("1",))
    maps = explain(run, corpus, perturbations=32)
    fitted, control = Maps.of(run).fields[WHOLE][:, 0]
    source = maps.bands.index("7-13 Hz"), CHANNELS.index("C3")
    assert fitted.max(axis=0).argmax() == (fitted - control).max(axis=0).argmax() == source[1]
    assert fitted[source] > control[source] + 0.1
    assert "Whole model: receptive fields" in [picture.title for picture in maps.pictures(run, "")]


def test_a_units_receptive_field_is_the_samples_that_reach_it():
    model, signal = AminCNN(2, 2, 5, crop=80, filters=(8, 8), hidden=2, kernel=4), np.ones((1, 2, 80), "f")
    signal = signal * np.random.default_rng(0).standard_normal((200, 1, 80), np.float32)
    variables = jax.jit(model.init)(jax.random.key(0), signal)

    def second_block(signal):
        return model.apply(variables, signal, mutable="intermediates")[1]["intermediates"]["blocks"][1]

    _, field, stride = jax.jit(second_block)(signal)
    reached = np.abs(jax.jit(jax.grad(lambda x: second_block(x)[0][:, 2].sum()))(signal)).sum(axis=(0, 1)) > 0
    assert np.flatnonzero(reached).tolist() == list(range(2 * stride, 2 * stride + field))


@pytest.mark.slow
def test_batches_on_the_device_agree_with_a_plain_loop(run):
    data = prepare_data(run.experiment, planted("C3"))
    signal, labels, variables = data.trials.signal[:7], data.trials.labels[:7], run.variables(run.lanes[0])
    noise = perturbation.draw_noise(np.random.default_rng(0), 40, len(CHANNELS))
    apply = jax.jit(lambda trial: run.method.model(run.layout).apply(variables, trial[None]).logits[0])
    frequencies, usual = np.fft.rfftfreq(256, 1 / 128), np.abs(np.fft.rfft(signal)).mean(axis=0)
    changes = []
    for number, own in enumerate(noise):
        spectrum = np.fft.rfft(signal[number % 7])
        amplitude = np.abs(spectrum)
        for band, (low, high) in enumerate(perturbation.BANDS[:4]):
            amplitude += 0.25 * own[:, band, None] * usual * ((low <= frequencies) & (frequencies < high))
        changed = np.fft.irfft(amplitude.clip(0) * np.exp(1j * np.angle(spectrum)))
        change = np.asarray(apply(changed) - apply(signal[number % 7]))
        change = change - change.mean()
        changes.append([*change, change[labels[number % 7]]])
    causes = [*noise.transpose(2, 1, 0), noise[..., 1:3].sum(axis=2).T, noise.sum(axis=2).T]
    expected = [[[np.corrcoef(c, e)[0, 1] for c in band] for band in causes] for e in np.transpose(changes)]
    found = perturbation.Perturber(run.method, run.layout).correlations(variables, signal, labels, noise)
    chex.assert_trees_all_close(found[WHOLE], np.array(expected), atol=1e-3)


def logits_by_branch(name, settings):
    model = create(name, settings).model(Layout(CHANNELS[:3], 128.0, 160, ("a", "b", "c")))
    signal = np.random.default_rng(0).standard_normal((2, 3, 160), np.float32)
    return jax.jit(lambda key: perturbation.logits_by_branch(model, model.init(key, signal), signal))


@pytest.mark.slow
def test_branches_under_one_class_layer_add_up_to_the_model():
    sizes = {"filters": "2,3", "kernels": "8,16", "separable_filters": "2,4", "separable_kernels": "4,4"}
    logits = logits_by_branch("eegnet_fusion", sizes)(jax.random.key(0))
    assert set(logits) == {WHOLE, "branch1", "branch2"}
    chex.assert_trees_all_close(logits["branch1"] + logits["branch2"], logits[WHOLE], atol=1e-5)


def test_each_fused_cnn_gets_its_own_output():
    function = logits_by_branch("mcnn", {"branches": "1,2", "crop": 79, "first_kernels": "5,5", "hidden": 4})
    shapes = jax.eval_shape(function, jax.random.key(0))
    assert {name: own.shape for name, own in shapes.items()} == dict.fromkeys((WHOLE, "cnn1", "cnn2"), (2, 3))


def test_electrodes_are_drawn_on_their_side_of_the_head():
    places = topomaps.scalp_places(["C3", "T4", "Fpz", "Cz", "channel 5"])
    assert list(places) == ["C3", "T4", "Fpz", "Cz"]
    directions = np.array(list(places.values())) / 0.095
    np.testing.assert_allclose(directions, [[-0.5, 0], [1, 0], [0, 1], [0, 0]], atol=0.16)


def test_channels_without_a_position_get_a_grid():
    values = np.arange(6.0).reshape(1, 2, 3)
    drawn = topomaps.draw_maps(values, ["$a"], ["low", "high"], ["C3", "C4", "aux"], "made up", ["svg"])
    assert b"<!-- aux -->" in drawn["svg"]
