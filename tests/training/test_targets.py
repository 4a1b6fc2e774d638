"""Compiling for chips that are not here, and checking one that is."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace
from unittest.mock import Mock

import jax
import pytest

from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment, folds_of, lanes_of, prepare_data
from eegfuse.files import write_json
from eegfuse.hardware import device_check
from eegfuse.layers._fast.lowering import traced_for
from eegfuse.training.runtime import compiling, costs, processes
from eegfuse.training.runtime.placement import Execution
from eegfuse.training.runtime.targets import TARGETS
from launch import _check_parts, _short_check
from tests import toys
from tests.commands import launch, succeed

OFFLINE = ["unshare", "--map-root-user", "--net"]  # libtpu is never loaded where it could reach a network


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return toys.write_recordings(tmp_path_factory.mktemp("toy") / "files")


@pytest.mark.slow
@pytest.mark.parametrize("target", TARGETS)
def test_a_small_model_compiles(target, files, tmp_path):
    if not (compilers := os.environ.get("EEGFUSE_TEST_COMPILERS")):
        pytest.skip("needs the compilers: point EEGFUSE_TEST_COMPILERS at them (docs/accelerators.md)")
    chips = 2 if target in ("tpu-v4", "t4") else 1
    flags = ["--model=shallow", "--set=filters=2", "--set=kernel=3", "--set=batch_size=8", "--set=patience=0"]
    flags += [f"--target={target}", f"--chips={chips}", f"--json={tmp_path / 'found.json'}", "--set=epochs=5"]
    ended = subprocess.run(
        [*OFFLINE, sys.executable, "-m", "launch.benchmark", *files, *flags],
        env=os.environ | {"PYTHONPATH": compilers, "XLA_FLAGS": "", "TPU_SKIP_MDS_QUERY": "1"},
        capture_output=True, text=True, check=False,
    )  # fmt: skip
    assert ended.returncode == 0, ended.stderr
    assert "compiler's estimates" in ended.stdout
    found = json.loads((tmp_path / "found.json").read_text())
    (stage,) = found["stages"]
    assert (found["compiling"], found["compile_seconds"] > 0) == ("quick", True)
    assert (found["lanes"], found["lanes_per_chunk"], stage["examples_per_step"]) == (3, 2 + chips, 8)
    assert 144 * 3 * 250 * 4 < stage["memory_bytes"] <= found["memory_bytes"] < 2**27  # the trials, and more
    if target.startswith("tpu"):
        assert stage["steps_per_epoch"] == 4
        assert found["seconds"] * TARGETS[target].hertz > 5 * 4 * stage["step_cycles"] > 10**5
    else:
        assert 10 < stage["step_kernels"] < 200


@pytest.mark.parametrize(("target", "extra"), [("tpu-v5e", "tpu-compiler"), ("t4", "cuda-compiler")])
def test_a_missing_compiler_is_named(target, extra, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(InputError, match=f"pip install.*{extra}"):
        TARGETS[target].devices(1)


def test_libtpu_is_told_not_to_ask_about_its_host_before_it_loads(monkeypatch):
    monkeypatch.setattr(os, "environ", {"TPU_SKIP_MDS_QUERY": "0"})
    monkeypatch.setattr("importlib.util.find_spec", lambda name: True)
    monkeypatch.setattr(
        "jax.experimental.topologies.get_topology_desc",
        lambda *arguments, **options: Mock(devices=[os.environ["TPU_SKIP_MDS_QUERY"]]),
    )
    assert TARGETS["tpu-v5e"].devices(1) == ("1",)


@pytest.fixture
def named_loops():
    """Undoes conftest.py's short locations, and keeps a program that was cached with them from being used."""
    options = ("jax_include_full_tracebacks_in_locations", "jax_compilation_cache_include_metadata_in_key")
    with ExitStack() as restoring:
        for name in options:
            restoring.callback(jax.config.update, name, getattr(jax.config, name))
            jax.config.update(name, True)
        yield


def test_operations_are_counted_through_fixed_loops_and_sorted_into_named_ones(named_loops):
    def lane(x, steps):
        def step(_, x):
            return jax.lax.scan(lambda x, _: (x @ x, None), x, length=5)[0]

        with jax.named_scope("steps"):
            return jax.lax.fori_loop(0, steps, step, x @ x.T)

    lanes = jax.jit(lambda xs, steps: jax.lax.map(lambda x: lane(x, steps), xs))
    text = lanes.lower(jax.ShapeDtypeStruct((3, 40, 40), "float32"), 7).compile().as_text()
    priced = text.replace('dot_general"', 'dot_general" "estimated_cycles":"11"')
    products = [each[:4] for each in costs.operations(priced) if each.source.endswith("dot_general")]
    assert sorted(products) == [("", 3, 11, 6400), ("steps", 15, 11, 6400)]
    assert {each.cycles for each in costs.operations(priced.replace('"11"', f'"{2**63 - 1}"'))} == {None}


@pytest.mark.slow
def test_the_check_prints_a_row_for_the_cpu(files):
    *_, row = succeed("benchmark", "--check", "--model=tiny", *files).out.splitlines()
    name, *errors, seconds, verdict = (cell.strip() for cell in row.strip("|").split("|"))
    assert (name, verdict) == ("tiny", "agrees")
    assert max(map(float, errors)) < 1e-5 < float(seconds)


@pytest.mark.slow
@pytest.mark.parametrize("wrong", ["logits", "gradients"])
def test_the_check_finds_a_device_that_computes_something_else(toy_methods, monkeypatch, wrong):
    def faulty(module, x, train):
        x = original(module, x, train)
        if traced_for.value == "cpu" or train != (wrong == "gradients"):
            return x
        return 1.2 * x

    original, data = (
        toys.BatchNorm.__call__,
        prepare_data(Experiment("tiny"), toys.corpus_of(toys.recordings_of())),
    )
    experiment = Experiment("tiny", protocol="sessions")
    method = experiment.method()
    lanes = list(lanes_of(experiment, method, data.trials, folds_of(experiment, data.trials)))
    device_check.timed_training(method.capped(2), data.layout, data.inputs, lanes, Execution())  # compiles
    monkeypatch.setattr(toys.BatchNorm, "__call__", faulty)
    found = device_check.check(method, data.layout, data.inputs, lanes, Execution())
    assert found.failure == "it differs from the CPU"
    assert [name for name in ("logits", "gradients") if getattr(found, name) > 0.02] == [wrong]


@pytest.mark.slow
def test_the_short_check_reports_each_part_and_ends_one_that_overruns(capfd):
    parts = {
        "crashes": "print('| first row |'); raise SystemExit(3)",
        "hangs": "import time; print('| second row |', flush=True); time.sleep(600)",
        "passes": "",
    }
    commands = {title: [sys.executable, "-S", "-c", code] for title, code in parts.items()}
    assert not _short_check.run_parts(commands, 6)
    report = capfd.readouterr().out
    assert report.index("## crashes") < report.index("first row") < report.index("second row")
    assert "| crashes | FAILED (exit code 3) |" in report and "| hangs | cut short |" in report
    assert "| passes | passed |" in report
    assert _short_check.run_parts(commands, 0)
    assert capfd.readouterr().out.count("not begun") == 3


@pytest.mark.parametrize(
    "trouble", [{}, {"points": [{"failed_lanes": 1}]}, {"dropped": [{}]}, {"failed_lanes": [{}]}], ids=str
)
def test_the_checks_sweep_passes_only_if_every_lane_of_every_point_ends(trouble, tmp_path, monkeypatch):
    record = {"points": [{"failed_lanes": 0}], "dropped": [], "failed_lanes": []} | trouble
    write_json(tmp_path / "sweep" / "sweep.json", record)
    monkeypatch.setattr(_check_parts, "_command", Mock())
    assert _check_parts.sweep(tmp_path) == (not trouble)


@pytest.mark.parametrize("flags", [["--long"], ["--check", "--minutes=1", "--subjects=1"]])
def test_a_flag_that_the_check_would_ignore_is_refused(flags):
    assert "--minutes" in launch("benchmark", *flags).err


@pytest.mark.slow
def test_variants_of_one_training_agree_and_another_training_does_not(toy_methods):
    experiment = Experiment("tiny", protocol="sessions", epochs=2)
    data, method = prepare_data(experiment, toys.corpus_of(toys.recordings_of())), experiment.method()
    lanes = list(lanes_of(experiment, method, data.trials, folds_of(experiment, data.trials)))
    lanes = [replace(lane, settings={}) for lane in lanes]  # so that they take each method's
    hasty = method.changed({"learning_rate": 0.5})
    ways = [(method, Execution("map")), (method, Execution("vmap")), (hasty, Execution("map"))]
    found = device_check.variants(ways, data.layout, data.inputs, lanes)
    assert [variant.agrees for variant in found] == [True, True, False]


def test_an_option_that_xla_has_dropped_does_not_cost_the_others():
    kept = {"xla_backend_optimization_level": 1}
    assert compiling._where_known(xla_cpu_no_such_option=False, **kept) == kept


def test_a_product_that_cuda_cannot_tile_goes_to_cublas_and_other_failures_are_raised():
    def failing_once(message):
        return Mock(compile=Mock(side_effect=[jax.errors.JaxRuntimeError(message), "program"]))

    with traced_for("gpu"):
        lowered = failing_once("INTERNAL: Couldn't find output tile sizes that satisfy hlo")
        assert compiling.compile_lowered(lowered) == "program"
        lowered.compile.assert_called_with({"xla_gpu_enable_triton_gemm": False})
        with pytest.raises(jax.errors.JaxRuntimeError, match="RESOURCE_EXHAUSTED"):
            compiling.compile_lowered(failing_once("RESOURCE_EXHAUSTED"))


@pytest.mark.parametrize(
    ("others", "gpus", "expected"),
    [("here", 4, ["1,3"]), ("there", 4, []), ("here", 0, []), ("here", 1, None)],
)
def test_processes_on_one_host_divide_its_gpus(monkeypatch, others, gpus, expected):
    notes, given = {"eegfuse/host/0": f"{others} None"}, []
    store = Mock(key_value_set=notes.__setitem__, key_value_dir_get=lambda prefix: notes.items())
    monkeypatch.setattr(processes, "_store", lambda: store)
    monkeypatch.setattr(processes, "_usable_gpus", lambda visible: gpus)
    monkeypatch.setattr("socket.gethostname", lambda: "here")
    monkeypatch.setattr(jax.config, "update", lambda name, value: given.append(value))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    if expected is None:
        with pytest.raises(InputError, match="2 processes share this host's 1 GPU"):
            processes.share_gpus(1, 2)
    else:
        processes.share_gpus(1, 2)
        assert given == expected
