"""Training on stored spectra is training on the waveforms."""

import chex
import jax
import numpy as np
import pytest

from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.layers._fast.lowering import traced_for
from eegfuse.methods.registry import create
from eegfuse.training.lanes import Lane
from eegfuse.training.runtime import device_trials, engine
from eegfuse.training.runtime.placement import Execution
from eegfuse.training.runtime.programs import programs_for
from tests.layers.test_layers import assert_close, noise

LAYOUT = Layout(("C3", "Cz", "C4"), 64.0, 70, ("left", "right"))
INPUTS = noise(23, 3, 70) * np.float32([[1], [20], [300]]) + 0.5
LANE = Lane("all", 0, np.arange(16), np.arange(16) % 2, np.zeros(16, int), np.arange(16, 23))
SMALL = {"filters": 2, "separable_filters": 2, "kernel": 8, "batch_size": 8, "epochs": 2}


def source_of(**settings):
    return engine.programs_of(create("eegnet", SMALL | settings), LAYOUT, INPUTS, [LANE]).source


@pytest.mark.slow
def test_a_lane_on_spectra_equals_a_lane_on_waveforms(monkeypatch):
    def train():
        programs_for.cache_clear()
        (result,) = engine.train_lanes(create("eegnet", SMALL | {"patience": 1}), LAYOUT, INPUTS, [LANE])
        return result.probabilities, jax.tree.map(np.nan_to_num, result.histories)

    assert source_of(patience=1).transform
    on_spectra = train()
    waveforms = device_trials.SharedTrials(None, jax.ShapeDtypeStruct(INPUTS.shape, np.float32))
    monkeypatch.setattr(device_trials.SharedTrials, "of", lambda *arguments: waveforms)
    on_waveforms = train()
    programs_for.cache_clear()
    chex.assert_trees_all_close(on_spectra, on_waveforms, atol=1e-3)


def test_pieces_add_up_to_the_whole(monkeypatch):
    monkeypatch.setattr(device_trials, "_PIECE_BYTES", 5 * INPUTS[0].nbytes)
    shared, device = source_of(), jax.sharding.make_single_device_sharding(jax.devices()[0])
    assert_close(shared.put(INPUTS, device), jax.jit(shared.transform)(INPUTS))


@pytest.mark.parametrize(
    "settings",
    [{"shift": 0.1}, {"mixup": 0.2}, {"recombine": 0.5}, {"dtype": "bfloat16"}, {"lowering": "matmul"}],
    ids=str,
)
def test_waveforms_are_kept_where_training_needs_them(settings):
    assert source_of(**settings).transform is None


@pytest.mark.slow
def test_trials_that_do_not_fit_are_refused_before_they_are_moved(monkeypatch):
    moved = []
    monkeypatch.setattr(device_trials.SharedTrials, "put", lambda *arguments: moved.append(arguments))
    tight = Execution(memory_gb=INPUTS.nbytes / 2**30)  # room for the waveforms, but not for their spectra
    with pytest.raises(InputError, match="Not even one lane fits"):
        engine.train_lanes(create("eegnet", SMALL), LAYOUT, INPUTS, [LANE], tight)
    assert not moved


def test_a_gpu_times_no_kernels_for_the_spectra_while_other_programs_compile(monkeypatch):
    options, shared = [], source_of()
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda _, given=None: options.append(given))
    monkeypatch.setattr(device_trials, "_fillers", device_trials._fillers.__wrapped__)
    monkeypatch.setattr(device_trials, "in_background", lambda function: function())
    with traced_for("gpu"):
        shared.begin_compiling(INPUTS.shape, jax.sharding.make_single_device_sharding(jax.devices()[0]))
    assert [given["xla_gpu_autotune_level"] for given in options] == [0, 0]
