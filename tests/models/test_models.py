"""The convolutional models: sizes, lowerings against the layer-by-layer twin, crops, limits and export."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import jaxtyping
import numpy as np
import pytest
from absl.testing import parameterized

from eegfuse.errors import InputError
from eegfuse.layers._fast.lowering import LOWERINGS
from eegfuse.layers.dropout import linked_rate
from eegfuse.models import EEGConformer, EEGTCNet, FBCNet, TCFormer
from eegfuse.models.amin import CROP_STRIDE, AminCNN
from eegfuse.models.atcnet import ATCNet
from eegfuse.models.convnets import DeepConvNet, ShallowConvNet
from eegfuse.models.eegnet import EEGNet, EEGNetFusion
from tests.layers.test_layers import assert_close, noise, quick_jit

SMALL_AMIN = {"hidden": 6, "filters": (4, 3, 3, 5, 4), "kernel": 2}
SMALL = {
    "eegnet": (EEGNet(3, filters=2, separable_filters=3, kernel=16, separable_kernel=4, pools=(2, 3)), 101),
    "eegnet_fusion": (EEGNetFusion(3, (2, 1), (5, 24), (3, 2), (3, 4), pools=(2, 2)), 40),
    "cnn2": (AminCNN(3, 2, 7, crop=60, **SMALL_AMIN), 60),
    "shallow": (ShallowConvNet(3, filters=4, kernel=5, pool=9, pool_stride=6), 50),
    "deep": (DeepConvNet(3, filters=(3, 4), kernel=4), 50),
    "atcnet": (ATCNet(3, filters=2, kernels=(8, 4), pools=(2, 3), windows=2, tcn_blocks=1), 40),
}


def random_variables(model, signal):
    """Far from the initial values, with negative gains too, so that no term can hide."""
    shapes = jax.eval_shape(model.init, jax.random.key(0), signal)
    random = np.random.default_rng(0)

    def draw(path, leaf):
        values = random.standard_normal(leaf.shape, dtype=np.float32)
        if path[-1].key == "var":
            return 0.5 + np.abs(values)
        return values * 0.5 if leaf.ndim == 1 else values * float(np.prod(leaf.shape[:-1])) ** -0.5

    return jax.tree.map_with_path(draw, shapes)


def step(model, variables, signal, dropout=0.0):
    """Everything that a training step and a prediction compute."""

    def loss(params, signal):
        rngs, state = {"dropout": jax.random.key(0)}, {**variables, "params": params}
        output, stats = model.apply(
            state, signal, train=True, dropout=dropout, rngs=rngs, mutable="batch_stats"
        )
        return (output.logits * noise(*output.logits.shape)).sum(), (output.logits, stats)

    gradients, (logits, stats) = jax.grad(loss, (0, 1), has_aux=True)(variables["params"], signal)
    return {"gradients": gradients, "logits": logits, **stats, "prediction": model.apply(variables, signal)}


def small_program(name, **fields):
    return quick_jit(functools.partial(step, SMALL[name][0].clone(**fields)))


@functools.cache
def small_step(name, **fields):
    model, samples = SMALL[name]
    signal = noise(5, 3, samples) + 0.3
    return small_program(name, **fields)(random_variables(model, signal), signal, 0.2)


# Where models share their layers, the first of them covers the lowerings that "auto" does not pick.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "lowering"),
    [(name, "auto") for name in SMALL]
    + [("eegnet", "matmul"), ("eegnet", "native"), ("eegnet_fusion", "fft"), ("deep", "fft")],
)
def test_fast_models_equal_their_plain_twins(name, lowering):
    assert_close(small_step(name, lowering=lowering), small_step(name, lowering="plain"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "lowering"),
    [(name, "auto") for name in SMALL] + [("eegnet", "matmul"), ("eegnet", "native"), ("cnn2", "fft")],
)
def test_bfloat16_is_close_and_keeps_state_in_float32(name, lowering):
    half, full = small_step(name, dtype="bfloat16", lowering=lowering), small_step(name, lowering="auto")
    assert {leaf.dtype.name for leaf in jax.tree.leaves(half)} == {"float32"}
    assert not np.array_equal(half["logits"], full["logits"])
    for part in ("prediction", "batch_stats"):
        assert_close(half[part], full[part], tolerance=0.05)


class TestPrediction(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    @parameterized.parameters(*SMALL)
    def test_it_equals_the_plain_twins(self, name):
        model, samples = SMALL[name]
        signal = noise(5, 3, samples) + 0.3
        output = self.variant(model.apply)(random_variables(model, signal), signal)
        assert_close(output, small_step(name, lowering="plain")["prediction"])


@pytest.mark.slow
def test_atcnets_attention_learns_at_every_dropout_rate():
    model, samples = SMALL["atcnet"]
    signal, run = noise(5, 3, samples) + 0.3, small_program("atcnet", lowering="auto")
    for rate in (0.6, 0.7):
        found = run(random_variables(model, signal), signal, rate)
        assert np.abs(found["gradients"][0]["attention"]["output"]["kernel"]).max() > 0
    rates = [linked_rate(rate, (0.3, 0.5)) for rate in (0.0, 0.15, 0.3, 0.65, 0.99)]
    np.testing.assert_allclose(rates, [0, 0.25, 0.5, 0.75, 0.992857], atol=1e-6)


@pytest.mark.parametrize("name", ["eegnet", "atcnet"])
def test_spectra_stand_in_for_the_signal(name):
    model, samples = SMALL[name]
    model, signal = model.clone(lowering="fft"), noise(5, 3, samples) + 0.3
    predict = quick_jit(lambda variables, x: model.apply(variables, model.first_transform(samples)(x)))
    output = predict(random_variables(model, signal), signal)
    assert_close(output, small_step(name, lowering="plain")["prediction"])


@pytest.mark.slow
def test_vmapped_lanes_equal_a_lane_alone():
    model, samples = SMALL["cnn2"]
    signal = noise(5, 3, samples) + 0.3
    run = quick_jit(jax.vmap(functools.partial(step, model, random_variables(model, signal))))
    lanes = run(np.stack([signal[::-1], signal]), np.array([0.5, 0.2]))
    assert_close(jax.tree.map(lambda leaf: np.asarray(leaf)[1], lanes), small_step("cnn2", lowering="auto"))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "lowering"), [*zip(SMALL, [*LOWERINGS[1:], "fft", "matmul"], strict=True)])
def test_vmapped_steps_lower_for_accelerators(name, lowering):
    model, samples = SMALL[name]
    model, signals = model.clone(lowering=lowering, dtype="bfloat16"), noise(2, 4, 3, samples)
    lanes = jax.jit(jax.vmap(functools.partial(step, model, random_variables(model, signals[0]))))
    exported = jax.export.export(lanes, platforms=["cuda", "tpu"])(signals, np.array([0.1, 0.5]))
    assert not re.search("callback|custom_call", exported.mlir_module())


@pytest.mark.parametrize(
    ("model", "shape", "count"),
    [
        (EEGNet(4), (22, 1000), 3_444),
        (EEGNetFusion(2), (64, 80), 22_386),
        (ShallowConvNet(4), (22, 1000), 46_084),
        (DeepConvNet(4), (22, 1000), 282_879),
        (ATCNet(4), (22, 1125), 113_732),
    ],
)
def test_published_parameter_counts(model, shape, count):
    shapes = jax.eval_shape(model.init, jax.random.key(0), np.zeros((2, *shape)))
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes["params"])) == count


@pytest.mark.parametrize(
    ("model", "minimum"),
    [
        (EEGNet(2), 32),
        (EEGNetFusion(2), 32),
        (ShallowConvNet(2), 99),
        (DeepConvNet(2), 441),
        (ATCNet(2), 280),
        (AminCNN(2, 5, 10, crop=441), 441),
    ],
)
def test_the_stated_minimum_length_is_the_true_one(model, minimum):
    def shapes(samples):
        return jax.eval_shape(model.init_with_output, jax.random.key(0), np.zeros((2, 5, samples)))[0]

    output = shapes(minimum)
    assert output.logits.shape == (2, 2)
    assert output.features["features"].size > 0
    with pytest.raises(InputError, match=f"needs at least {minimum} samples, got {minimum - 1}"):
        shapes(minimum - 1)


@pytest.mark.parametrize(
    ("model", "shape", "message"),
    [
        (AminCNN(2, 4, 10, crop=320), (2, 3, 640), "needs at least 441 samples, got 320"),
        (AminCNN(2, 1, 30), (2, 3, 320), "needs at least 500 samples, got 320"),
        (AminCNN(2, 6, 10), (2, 3, 500), "blocks must be from 1 to 5"),
        (EEGNet(2), (3, 640), r"expects \(batch, channels, samples\)"),
        (EEGNetFusion(2, filters=(8, 16)), (2, 3, 640), "one value a branch"),
        (EEGTCNet(2), (2, 3, 63), "needs at least 64 samples"),
        (EEGConformer(2, heads=3), (2, 3, 640), "filters must be a multiple of heads"),
        (TCFormer(2, key_heads=3), (2, 3, 640), "heads must be a multiple of key_heads"),
        (FBCNet(2, sfreq=64.0), (2, 3, 640), "need a rate above 82 Hz, got 64"),
        (FBCNet(2, band_edges=(8, 4)), (2, 3, 640), "rising frequencies"),
    ],
)
def test_impossible_settings_are_explained(model, shape, message):
    jaxtyping.config.update("jaxtyping_disable", True)  # as for a user
    with pytest.raises(InputError, match=message):
        jax.eval_shape(model.init, jax.random.key(0), np.zeros(shape))


@pytest.mark.parametrize(
    ("model", "stride"),
    [
        *((AminCNN(3, blocks, 5, crop=290, **SMALL_AMIN), CROP_STRIDE) for blocks in (1, 3, 5)),
        (SMALL["shallow"][0].clone(crop=50), 30),
        (SMALL["deep"][0].clone(crop=50), 9),
    ],
    ids=["cnn1", "cnn3", "cnn5", "shallow", "deep"],
)
def test_shared_crops_equal_crops_cut_out_first(model, stride):
    signal = noise(2, 3, model.crop + 2 * stride + 5)
    variables, apply = random_variables(model, signal), quick_jit(model.apply)
    crops = [apply(variables, signal[..., n * stride :][..., : model.crop]) for n in range(3)]
    shared, by_crop = apply(variables, signal), jax.nn.softmax(np.stack([crop.logits for crop in crops], 1))
    assert_close(jax.nn.softmax(shared.features["views"]), by_crop)
    assert_close(jax.nn.softmax(shared.logits), by_crop.mean(axis=1))


@pytest.mark.parametrize(
    ("name", "path", "limit"),
    [
        ("eegnet", "branch/stem/spatial", 1.0),
        ("eegnet", "classifier/kernel", 0.25),
        ("eegnet_fusion", "branch2/stem/spatial", 1.0),
        ("atcnet", "classifier/kernel", 0.25),
    ],
)
def test_project_shrinks_only_weights_over_their_limit(name, path, limit):
    model, samples = SMALL[name]
    params = random_variables(model, noise(2, 3, samples))["params"]
    large, small = (jax.tree.map(functools.partial(np.multiply, scale), params) for scale in (100, 0.01))
    project = quick_jit(model.project)
    weights = functools.reduce(dict.get, path.split("/"), project(large))
    np.testing.assert_allclose(jnp.linalg.norm(weights, axis=-2), limit, rtol=1e-5)
    assert_close(project(small), small, tolerance=1e-8)
