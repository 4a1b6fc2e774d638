"""What the layers choose on an accelerator, computed on the CPU, against the plain twins."""

import chex
import jax
import numpy as np
import pytest

from eegfuse.layers._fast.filter_moments import filtered_moments
from eegfuse.layers._fast.lowering import traced_for
from eegfuse.layers._fast.ranks import stable_order
from eegfuse.layers._fast.spectra import Transform
from eegfuse.layers._fast.unpooled import Phases, joined
from eegfuse.layers.convolution import convolve_before_pooling
from eegfuse.layers.depthwise import convolve_each
from eegfuse.layers.windows import cut_windows
from tests.layers.test_layers import assert_close, noise, quick_jit, with_gradients
from tests.models.test_models import small_step


@pytest.mark.slow
@pytest.mark.parametrize("name", ["eegnet", "cnn2", "deep", "atcnet"])
def test_models_equal_their_plain_twins(name):
    with traced_for("tpu"):
        on_tpu = small_step.__wrapped__(name, lowering="auto")
    assert_close(on_tpu, small_step(name, lowering="plain"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("time", "taps", "padding"), [(250, 16, (8, 8)), (300, 64, "same"), (400, 140, "valid")]
)
def test_long_depthwise_convolutions_and_their_moments(time, taps, padding):
    def both(lowering):
        def run(x, filters):
            return convolve_each(x, filters, padding, lowering), filtered_moments(x, filters, (3, 5))[:2]

        return with_gradients(run, noise(2, 3, time) + 0.5, noise(taps, 2))

    with traced_for("tpu"):
        on_tpu = both("auto")
    assert_close(on_tpu, both("plain"))


@pytest.mark.parametrize("time", [12, 13, 14])
def test_phases_hold_every_sample_once(time):
    x, kernel = noise(2, time, 3), noise(4, 2, 5)
    with traced_for("tpu"):
        phases = quick_jit(lambda: convolve_before_pooling(x, kernel, "valid", "auto", 3))()
    expected = np.einsum("itbk,kio->otb", np.lib.stride_tricks.sliding_window_view(x, 4, axis=1), kernel)
    assert isinstance(phases, Phases)
    moments = (expected.mean((1, 2)), expected.var((1, 2)))
    assert_close(quick_jit(lambda own: (joined(own), own.moments()[:2]))(phases), (expected, moments))


@pytest.mark.parametrize("target", ["cpu", "tpu"])
@pytest.mark.parametrize(("samples", "size"), [(7, 1), (40, 39), (600, 150), (512, 256)])
def test_windows_are_the_samples_themselves(target, samples, size):
    source, rows = noise(5, 2, samples), np.array([4, 0, 0, 2, 3, 1])
    starts = np.minimum([0, 1, 127, 128, 300, samples], samples - size)
    with traced_for(target):
        windows = quick_jit(lambda *arguments: cut_windows(*arguments, size))(source, rows, starts)
    expected = [source[row, :, start : start + size] for row, start in zip(rows, starts, strict=True)]
    np.testing.assert_array_equal(windows, expected)


@pytest.mark.parametrize("target", ["gpu", "tpu"])
@pytest.mark.parametrize("spectra", [False, True])
def test_the_variance_from_lag_products_never_uses_reduced_precision(target, spectra):
    def variance(filters, rows):
        if spectra:
            return Transform(200, 16, 4)(rows).moments(filters, (8, 7)).variance.sum()
        return filtered_moments(rows, filters, (8, 7)).variance.sum()

    with traced_for(target):
        text = jax.jit(jax.value_and_grad(variance)).lower(noise(16, 2), noise(2, 3, 200)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.parametrize("highest", [3, 2**30])  # with and without ties
def test_a_gpu_counts_its_way_to_the_order_of_a_stable_sort(highest):
    keys = np.random.default_rng(0).integers(highest, size=(5, 97), dtype=np.int32)
    with traced_for("gpu"):
        counted = quick_jit(jax.vmap(stable_order))
        assert "sort" not in counted.lower(keys).as_text()
        chex.assert_trees_all_equal(counted(keys), np.argsort(keys, kind="stable"))
