"""The benchmark compares like with like, and its code runs. Nothing here asserts a time."""

import json
from contextlib import closing

import jax
import numpy as np
import pytest

from benchmarks import command, run, scaling, steps, tables
from benchmarks.cases import CASES, CLASSES, Case
from benchmarks.peer_timing import Peer, Variant

TINY = Case("shallow", (2, 100), "braindecode")


@pytest.fixture(scope="module")
def peers():
    pytest.importorskip("torch")
    pytest.importorskip("braindecode")
    return pytest.importorskip("benchmarks.peers")


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_both_sides_have_as_many_parameters(peers, case):
    model = steps.method_of(case, epochs=1).model(steps.layout_of(case))
    ours = jax.eval_shape(model.init, jax.random.key(0), np.zeros((2, *case.shape), np.float32))["params"]
    theirs = peers.build(case.name, case.shape, CLASSES, dropout=0.0).parameters()
    theirs = [leaf for leaf in theirs if leaf.requires_grad]
    assert sum(leaf.size for leaf in jax.tree.leaves(ours)) == sum(leaf.numel() for leaf in theirs)


@pytest.mark.parametrize("name", ["cnn2", "eegnet_fusion"])
def test_folded_peers_compute_what_the_layered_ones_do(peers, name):
    import torch

    torch.manual_seed(0)
    layered, folded = (peers.build(name, (3, 96), CLASSES, 0.0, fold).eval() for fold in (False, True))
    folded.load_state_dict(layered.state_dict())
    signal = 100 * torch.randn(2, 3, 96)
    torch.testing.assert_close(folded(signal), layered(signal), rtol=0, atol=2e-3)
    assert (layered(signal)[0] - layered(signal)[1]).abs().max() > 0.02


def test_the_peer_gets_its_fastest_variant():
    class Scripted(Peer):
        def __init__(self):
            self._workers, self.tried, self.failures = [None, None], {}, []

        def step_seconds(self, case, variant):
            if variant.compiled and variant.folded:
                raise RuntimeError("no C++ compiler")
            return 10 - 2 * variant.channels_last + variant.threads - variant.compiled

    peer = Scripted()
    assert peer.best(TINY, folded=False, try_compile=True) == Variant(False, True, 1, True)
    assert peer.best(TINY, folded=True, try_compile=True) == Variant(True, True, 1, False)
    assert peer.failures == ["torch.compile failed on shallow: no C++ compiler"]


@pytest.mark.slow
def test_rows_are_measured_and_tabled(peers):
    with closing(Peer(cores=1)) as peer:
        (row,) = steps.measure(TINY, peer, repeats=1, try_compile=False, trials=16)
    assert row["times_faster"] == row["peer_seconds"] / row["seconds"]
    results = {
        "invocation": "python -m benchmarks.run",
        "machine": {"processor": "some CPU", "cores": 1, "versions": peer.versions},
        "steps": [row],
        "lanes": scaling.many_lanes(TINY, trials=16, epochs=1),
    }
    text = tables.markdown(json.loads(json.dumps(results, allow_nan=False)))
    assert "| `shallow`, 2 x 100 |" in text
    assert "90 lanes take" in text


@pytest.mark.slow
def test_leave_one_out_holds_the_trials_once():
    row = scaling.leave_one_out(TINY._replace(shape=(8, 600)), subjects=6, trials=32)
    assert row["lanes"] == 6
    assert row["data_bytes"] <= row["device_bytes"] < 2 * row["data_bytes"]


@pytest.mark.slow
def test_the_whole_command_reports_its_first_step(tmp_path):
    flags = ["--model=shallow", "--dataset=demo", "--subjects=1", "--channels=C3,C4", "--window=0,0.5"]
    timing = command.time_train(tmp_path, "run", [*flags, "--set=patience=0", "--epochs=1", "--noreport"])
    assert 0 < timing["first_step_seconds"] < timing["seconds"]
    assert (tmp_path / "run" / "results.json").is_file()


@pytest.mark.parametrize(
    ("flag", "message"),
    [("--rows=resnet", "choose all, none or from eegnet"), ("--repeats=0", "at least 1")],
)
def test_wrong_flags_are_explained(flag, message, capsys):
    with pytest.raises(SystemExit):
        run.main([flag])
    assert message in capsys.readouterr().err
