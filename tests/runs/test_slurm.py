"""Two processes that are given Slurm's variables, on loopback, share a sweep."""

import json
import socket

import pytest

from eegfuse.evaluation.experiment import Experiment
from eegfuse.io.collection import open_recordings
from eegfuse.runs import halving
from eegfuse.runs.points import points
from eegfuse.runs.sweep import sweep
from eegfuse.runs.train import Workspace
from tests.commands import Command
from tests.toys import write_recordings

RANGES = {"learning_rate": "1e-4..1e-1", "dropout": "0..0.7"}


def always_halving(patch=setattr):
    """So few validation trials tell no points apart, and then none would be dropped."""
    patch(halving, "can_be_told_apart", lambda hits: True)


@pytest.mark.slow
def test_halving_under_slurm_ends_as_in_one_process(toy_methods, tmp_path, monkeypatch):
    always_halving(monkeypatch.setattr)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    job = {"SLURM_JOB_ID": "7", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2"}
    job |= {"JAX_COORDINATOR_PORT": str(port), "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}"}
    job |= {"no_proxy": "127.0.0.1", "no_grpc_proxy": "127.0.0.1"}
    flags = [
        *write_recordings(tmp_path / "data"),
        "--subjects=1,2",
        *(f"--set={k}={v}" for k, v in RANGES.items()),
    ]
    flags += [
        "--model=tiny",
        "--points=4",
        "--halving",
        "--coordinator=auto",
        "--noreport",
        f"--workdir={tmp_path / 'two'}",
    ]
    tasks = [
        Command("sweep", *flags, before=always_halving, SLURM_PROCID=rank, SLURM_LOCALID=rank, **job)
        for rank in "01"
    ]
    leader, follower = (task.wait() for task in tasks)
    assert (leader.code, follower.code, follower.out) == (0, 0, ""), leader.err + follower.err
    assert all(f"tiny, {count} lanes" in each.err for each in (leader, follower) for count in (4, 2))

    corpus = open_recordings(tmp_path / "data", classes={"1": "left", "2": "right"}, subjects=["1", "2"])
    grid = points(Experiment("tiny", window=(0, 1)), ["tiny"], RANGES, 4)
    alone = sweep(grid, corpus, None, Workspace(memory={}), halving=True).record
    shared = json.loads((tmp_path / "two" / "sweep.json").read_text())
    assert [shared[key] for key in ("points", "subjects")] == [alone[key] for key in ("points", "subjects")]
    assert f"its own winner: {alone['accuracy']:.1%}" in leader.out
