"""A kept trace stands in for tracing only while it is the same program."""

from unittest.mock import Mock

import chex
import jax
import numpy as np
import pytest

from eegfuse.methods.registry import create
from eegfuse.training import fit
from eegfuse.training.runtime import engine, traces
from eegfuse.training.runtime.programs import programs_for
from tests.toys import Tiny
from tests.training.test_device_trials import INPUTS, LANE, LAYOUT, SMALL

VALUES = np.arange(3, dtype=np.float32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(traces, "_folder", tmp_path / "traced")
    yield tmp_path / "traced"
    programs_for.cache_clear()


def gain_applied(gain, identity="scaling", values=VALUES):
    """The gain of the program that runs, which is an earlier one if its trace is cached."""
    return float(traces.cached_trace(lambda x: gain * x, (values,), identity)(values)[1])


def train(method):
    programs_for.cache_clear()
    (result,) = engine.train_lanes(method, LAYOUT, INPUTS, [LANE])
    return result.probabilities


@pytest.mark.slow
def test_a_second_run_traces_nothing_and_equals_a_run_without_traces(monkeypatch):
    method = create("eegnet", SMALL)
    first = train(method)
    with monkeypatch.context() as patch:
        for name in ("advance", "predict"):
            patch.setattr(fit, name, Mock(side_effect=RuntimeError("traced")))
        chex.assert_trees_all_equal(train(method), first)
        with pytest.raises(RuntimeError, match="traced"):  # another setting is another program
            train(create("eegnet", SMALL | {"batch_size": 4}))
    traces.keep_in(None)
    chex.assert_trees_all_close(train(method), first, atol=1e-6)


@pytest.mark.slow
def test_a_method_from_outside_the_package_is_always_traced(folder):
    assert np.isfinite(train(Tiny())).all()
    assert not folder.exists()


def test_identity_shapes_and_jaxs_settings_tell_traces_apart():
    assert [gain_applied(2), gain_applied(3), gain_applied(4, "another")] == [2, 2, 4]
    assert gain_applied(5, values=VALUES[:2]) == 5
    with jax.default_matmul_precision("highest"):
        assert gain_applied(6) == 6


def test_other_code_voids_the_trace(monkeypatch):
    assert gain_applied(2) == 2
    monkeypatch.setattr("eegfuse.provenance.fingerprint", lambda: "edited")
    assert [gain_applied(3), gain_applied(4)] == [3, 3]


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped"])
def test_a_damaged_trace_is_replaced(folder, damage):
    gain_applied(2)
    (path,) = folder.iterdir()
    content = bytearray(path.read_bytes())
    content[-8] ^= damage == "flipped"  # in the checksum: a flip elsewhere can unpack to the same trace
    path.write_bytes(content[: {"empty": 0, "cut": -40}.get(damage)])
    assert [gain_applied(3), gain_applied(4)] == [3, 3]


def test_a_cache_that_cannot_be_written_only_costs_time(folder):
    folder.write_text("a file in the folder's place")
    assert [gain_applied(2), gain_applied(3)] == [2, 3]
