"""One device, four simulated devices and two processes on loopback give the same results."""

import os
import signal
import socket
import threading
import time
from functools import partial

import chex
import jax
import numpy as np
import pytest

import eegfuse_datasets
from eegfuse.runs.folder import Run
from tests.commands import Command, at_round, succeed
from tests.toys import write_recordings

FOUR_DEVICES = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=4"


@pytest.fixture(scope="module")
def flags(tmp_path_factory):
    """Six lanes, which four devices cannot share evenly."""
    data = write_recordings(tmp_path_factory.mktemp("toy") / "files")
    return [*data, "--model=staged", "--protocol=sessions_both", "--noreport"]


@pytest.fixture(scope="module")
def one_device(flags, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("one")
    succeed("train", *flags, f"--workdir={workdir}")
    return Run(workdir)


def assert_same(workdir, expected, tolerance=0.0):
    run = Run(workdir)
    ours, theirs = run.predictions(), expected.predictions()
    np.testing.assert_equal(ours[:5], theirs[:5])
    np.testing.assert_allclose(ours.probabilities, theirs.probabilities, atol=tolerance, rtol=0)
    for lane in expected.lanes:
        chex.assert_trees_all_close(run.variables(lane), expected.variables(lane), atol=tolerance, rtol=0)


def require_two_lanes_on_each_of_four_devices(chunk):
    shards = chunk.inputs.rows.addressable_shards
    assert [len(shard.data) for shard in shards] == [2] * 4
    assert len({shard.device for shard in shards}) == 4


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["vmap", "map"])
def test_four_devices(flags, one_device, tmp_path, mode):
    check = partial(at_round, 0, require_two_lanes_on_each_of_four_devices)
    succeed("train", *flags, f"--lanes={mode}", f"--workdir={tmp_path}", before=check, XLA_FLAGS=FOUR_DEVICES)
    assert_same(tmp_path, one_device, 5e-3)  # Adam amplifies rounding where a gradient nearly cancels


def pair(flags, workdir, before=(None, None), second_flags=(), command="train"):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = [*flags, f"--workdir={workdir}", f"--coordinator=127.0.0.1:{port}", "--num_processes=2"]
    direct = {"no_proxy": "127.0.0.1", "no_grpc_proxy": "127.0.0.1"}
    return [
        Command(command, *shared, *own, f"--process_id={number}", before=before[number], **direct)
        for number, own in enumerate([(), second_flags])
    ]


@pytest.mark.slow
def test_two_processes(flags, one_device, tmp_path):
    before = [require_the_backend_before_loading] * 2
    leader, follower = (each.wait() for each in pair(flags, tmp_path, before))
    assert (leader.code, follower.code) == (0, 0), leader.err + follower.err
    assert "staged, 3 lanes" in leader.err
    assert "staged, 3 lanes" in follower.err
    assert "mean" in leader.out
    assert follower.out == ""
    assert_same(tmp_path, one_device)


def die_once_the_other_has_saved(workdir, chunk):
    while not list(workdir.glob("checkpoints/*session-2*/stage-*")):
        time.sleep(0.05)
    os.kill(os.getpid(), signal.SIGKILL)


def hang(chunk):
    threading.Event().wait()


@pytest.mark.slow
def test_two_processes_resume_after_one_was_killed(flags, one_device, tmp_path):
    flags = [*flags, "--checkpoint_seconds=0"]
    dying = partial(at_round, 1, partial(die_once_the_other_has_saved, tmp_path))
    killed, survivor = (each.wait() for each in pair(flags, tmp_path, (dying, partial(at_round, 1, hang))))
    assert killed.code == -signal.SIGKILL
    assert survivor.code not in (0, -signal.SIGKILL)  # it ends by itself
    assert all(list(tmp_path.glob(f"checkpoints/*session-{own}*/stage-00-*")) for own in (1, 2))

    leader, follower = (each.wait() for each in pair(flags, tmp_path))
    assert (leader.code, follower.code) == (0, 0), leader.err + follower.err
    assert "Resuming" in leader.err
    assert_same(tmp_path, one_device)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("--set=dropout=0.3", "dropout was 0.1, now 0.3"),
        ("--channels=Pz", "Pz"),
        ("--memory_gb=1e-9", "fits"),
    ],
)
def test_a_mistake_in_one_process_stops_both_with_its_message(flags, tmp_path, mistake, message):
    leader, follower = (each.wait() for each in pair(flags, tmp_path, second_flags=[mistake]))
    assert (leader.code, follower.code) == (1, 1), leader.err + follower.err
    assert message in follower.err.splitlines()[-1]
    assert leader.err.splitlines()[-1] == follower.err.splitlines()[-1].replace(
        ":", ": Process 1 stopped:", 1
    )
    assert not list(tmp_path.glob("checkpoints/*session-2*"))


@pytest.mark.slow
def test_two_processes_share_a_sweep(flags, tmp_path):
    """Each pretrains one grid point, and goes on from the weights of both."""
    flags = [*flags, "--subjects=1", "--set=dropout=0.1,0.2", "--pretrain=others"]
    leader, follower = (each.wait() for each in pair(flags, tmp_path / "two", command="sweep"))
    assert (leader.code, follower.code) == (0, 0), leader.err + follower.err
    succeed("sweep", *flags, f"--workdir={tmp_path / 'one'}")
    for point in ("staged-dropout=0.1", "staged-dropout=0.2"):
        assert_same(tmp_path / "two" / point, Run(tmp_path / "one" / point))
    assert (tmp_path / "two" / "ranking.csv").read_text() == (tmp_path / "one" / "ranking.csv").read_text()


def require_the_backend_before_loading():
    """The backends meet as they start. After loading, one might be too late for the others."""
    load = eegfuse_datasets.load

    def checked(*arguments, **options):
        assert jax._src.xla_bridge.backends_are_initialized()
        return load(*arguments, **options)

    eegfuse_datasets.load = checked
