"""From the command to the first step: memory, compiling, and what the user is told."""

import json
import threading
from dataclasses import replace
from unittest.mock import Mock

import chex
import jax
import numpy as np
import pytest

import eegfuse
import eegfuse_datasets
from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.layers._fast.lowering import lacks_tensor_cores, saving_arithmetic, traced_for
from eegfuse.layers.convolution import convolve_batch_last
from eegfuse.methods.registry import create
from eegfuse.runs import ahead, progress
from eegfuse.runs.planning import Planner
from eegfuse.runs.train import Workspace, train
from eegfuse.signal.buffers import empty_signals
from eegfuse.training.lanes import Lane
from eegfuse.training.runtime import chunk, compiling, device_trials, engine, memory
from eegfuse.training.runtime.clock import PHASES, Clock
from eegfuse.training.runtime.placement import Execution, first_arrangement
from eegfuse.training.runtime.programs import Programs
from eegfuse_datasets import _for_runs
from tests.commands import launch
from tests.toys import Staged, Tiny, corpus_of, recordings_of

LAYOUT = Layout(("C3", "Cz", "C4"), 250.0, 1000, ("left", "right"))
LANE = Lane("all", 0, np.arange(288), np.arange(288) % 2, np.zeros(288, int), np.arange(288))
INPUTS = np.broadcast_to(np.float32(0), (288, 3, 1000))


@pytest.mark.parametrize(
    ("own", "limits"),
    [
        ("0::/slurm/job_7/step_0/task_0", {"slurm/job_7/memory.max": 2**31, "slurm/memory.max": 2**32}),
        ("3:cpu:/other\n9:memory:/slurm/job_7/step_0", {"memory/slurm/job_7/memory.limit_in_bytes": 2**31}),
        ("0::/not/mounted", {"memory.max": 2**31, "not/memory.max": "max"}),
    ],
)
def test_the_limit_is_the_least_of_all_control_groups_above_the_process(own, limits, tmp_path, monkeypatch):
    for name, content in (limits | {"own": own, "other/memory.max": 1}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.host_bytes() == 2**31


def with_a_small_laptop():
    memory.host_bytes = lambda: 3 * 2**30


def test_a_benchmark_that_cannot_fit_is_refused_before_any_download(tmp_path):
    flags = "--model=eegnet", "--dataset=hgd", "--download_url=http://127.0.0.1:9", f"--cache_dir={tmp_path}"
    assert "this process may use 3 GB" in launch("train", *flags, before=with_a_small_laptop).err
    assert not (tmp_path / "downloads").exists()


def test_reading_stops_ahead_of_the_recording_that_would_not_fit(toy_methods, tmp_path):
    read, recordings = [], recordings_of()
    corpus = replace(corpus_of(recordings), read=lambda: (read.append(x) or x for x in recordings))
    room = Execution(memory_gb=45 * 3 * 100 * 4 / 2**30)  # a recording has 30 such trials
    with pytest.raises(InputError, match="Raise --memory_gb"):
        train(Experiment("tiny"), corpus, tmp_path, Workspace(room))
    assert len(read) == 2


def test_a_cpu_shares_the_hosts_waveforms_and_keeps_spectra_of_small_sets_only():
    waveforms, device = empty_signals((4, 3, 1000)), jax.local_devices()[0]
    shared = device_trials.SharedTrials(None, None)
    sharding = first_arrangement(engine.programs_of(Tiny(), LAYOUT, INPUTS, [LANE]), 1, Execution()).shared
    assert (
        device.platform != "cpu"
        or shared.put(waveforms, sharding).unsafe_buffer_pointer() == waveforms.ctypes.data
    )
    method = create("eegnet")
    parts = method, method.model(LAYOUT), method.stages(LAYOUT)
    assert device_trials.SharedTrials.of(*parts, (5184, 22, 1000)).transform
    assert not device_trials.SharedTrials.of(*parts, (14_000, 44, 1000)).transform


@pytest.mark.parametrize(("settings", "rate"), [({}, 250), ({"resample": 0}, 500), ({"resample": 400}, 400)])
def test_fast_recordings_are_resampled_for_kernels_that_are_meant_for_250_hz(settings, rate):
    for model in ("eegnet", "atcnet"):
        setup = {"channels": LAYOUT.channels, "seconds": 4, "classes": LAYOUT.classes, "settings": settings}
        assert eegfuse.pure(model, sfreq=500, **setup).layout.sfreq == rate
    assert eegfuse.pure("eegnet", sfreq=256, **setup | {"settings": {}}).layout.sfreq == 256


def test_mcnn_compiles_one_forward_pass_and_quickly_for_nine_lanes_but_not_for_ninety():
    programs = engine.programs_of(create("mcnn"), LAYOUT, INPUTS, [LANE])
    assert [name for name, _ in programs.names() if name in ("freeze", "predict")] == ["predict"]
    tpu = (Mock(platform="tpu", memory_stats=dict),)
    assert [first_arrangement(programs, count, Execution(), tpu).quick for count in (9, 90)] == [True, False]
    assert not first_arrangement(programs, 9, Execution(compiling="full"), tpu).quick


def test_a_card_without_tensor_cores_can_convolve_with_less_arithmetic():
    def products(saves):
        shapes = (jax.ShapeDtypeStruct(shape, "float32") for shape in ((22, 905, 16), (25, 22, 50)))
        with traced_for("gpu"), saving_arithmetic(saves):
            return jax.jit(convolve_batch_last).lower(*shapes).cost_analysis()["flops"]

    cards = [Mock(platform="gpu", compute_capability=number) for number in ("7.5", "8.0", "12.0")]
    assert list(map(lacks_tensor_cores, cards)) == [True, False, False]
    assert products(True) < 0.5 * products(False)


@pytest.mark.slow
def test_a_run_says_at_its_start_that_bfloat16_will_not_pay_on_a_cpu(toy_methods, tmp_path):
    with pytest.warns(UserWarning, match="bfloat16 will not speed training up on a CPU"):
        train(Experiment("tiny", {"dtype": "bfloat16"}), corpus_of(recordings_of()), tmp_path, Workspace())
    assert not progress.slow_type_warnings(Tiny())
    fusion = eegfuse.FeatureFusion(branches=["eegnet", "shallow"])
    assert progress.slow_type_warnings(fusion.changed({"shallow.dtype": "bfloat16"}))


@pytest.mark.slow
def test_quick_and_full_compiling_train_alike():
    inputs = np.random.default_rng(0).standard_normal((288, 3, 100), np.float32)
    layout = replace(LAYOUT, n_samples=100)
    quick, full = (
        engine.train_lanes(Tiny(epochs=2), layout, inputs, [LANE], Execution(compiling=how))[0][:2]
        for how in ("quick", "full")
    )
    chex.assert_trees_all_close(quick, full, atol=2e-4)


def test_a_quick_option_that_a_compiler_lacks_is_left_out(monkeypatch):
    monkeypatch.setitem(
        compiling._QUICK, "cpu", {"xla_no_such_option": 1, "xla_backend_optimization_level": 1}
    )
    lowered = Mock(wraps=jax.jit(lambda x: 2 * x).lower(1.0))
    with traced_for("cpu"):
        assert compiling.compile_lowered(lowered, quick=True)(2.0) == 4
    assert lowered.compile.call_args.args[0]["xla_backend_optimization_level"] == 1


@pytest.mark.slow
def test_no_weights_reach_the_host_between_stages(monkeypatch):
    fetched, stack = [], chunk.Stack

    def watched(tree, arrangement):
        fetched.append(sorted(tree["params"]))
        return stack(tree, arrangement)

    monkeypatch.setattr(chunk, "Stack", Mock(side_effect=watched, of_lanes=stack.of_lanes))
    inputs = np.random.default_rng(0).standard_normal((288, 3, 100), np.float32)
    engine.train_lanes(Staged(epochs=2, patience=0), replace(LAYOUT, n_samples=100), inputs, [LANE])
    assert fetched == [["body", "head"]]  # the result


def test_the_programs_begun_before_loading_are_those_that_the_run_needs(monkeypatch, tmp_path):
    begun = []
    monkeypatch.setattr(Programs, "begin_compiling", lambda *arguments: begun.append(arguments) or {})
    source = {"name": "demo", "subjects": ["2"], "classes": {"769": "left", "770": "right"}}
    experiment = Experiment("eegnet", channels=("C3", "C4"), window=(0, 2), seeds=3)
    ahead.anticipate(experiment, _for_runs.outline(source), Execution(), None)
    plan = Planner(Workspace()).plan(experiment, eegfuse_datasets.load(**source), tmp_path)
    programs = engine.programs_of(
        experiment.method(), plan.trials.layout, plan.trials.outline.inputs, list(plan.lanes)
    )
    assert begun == [(programs, first_arrangement(programs, 3, Execution()), 0)]


def test_the_progress_line_names_the_program_that_is_compiling(monkeypatch):
    programs, said, heard = engine.programs_of(Tiny(filters=3), LAYOUT, INPUTS, [LANE]), [], threading.Event()
    monkeypatch.setattr(programs, "_compile", lambda name, arrangement: heard.wait(60))
    programs.compile(
        first_arrangement(programs, 1, Execution()), lambda text: (said.append(text), heard.set())
    )
    assert said[0] == "compiling program 1 of 4 (train)"


def test_a_phase_leaves_out_the_time_of_those_inside_it(monkeypatch):
    monkeypatch.setattr("eegfuse.training.runtime.clock.time", Mock(monotonic=iter([0, 1, 4, 10]).__next__))
    clock = Clock()
    with clock.phase("preprocessing"), clock.phase("loading"):
        pass
    assert (clock.seconds["loading"], clock.seconds["preprocessing"]) == (3, 7)


@pytest.mark.slow
def test_a_run_names_its_device_an_idle_card_and_its_seconds(toy_methods, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "nvidia_cards", lambda: 1)
    train(Experiment("tiny"), corpus_of(recordings_of()), tmp_path, Workspace(verbose=True))
    said = capsys.readouterr().err
    assert "Device: CPU" in said and "NVIDIA card, but JAX is not using it" in said
    seconds = json.loads((tmp_path / "results.json").read_text())["seconds"]
    assert tuple(seconds) == PHASES
    assert min(seconds[phase] for phase in PHASES[1:]) > 0
