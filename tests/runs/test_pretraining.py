"""Pretraining on the other subjects, on another dataset and from a saved run."""

from dataclasses import replace

import chex
import jax
import numpy as np
import pytest

from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.methods.registry import create
from eegfuse.runs import checkpoints
from eegfuse.runs.train import Workspace, train
from eegfuse.training.transfer import transfer
from tests.toys import CHANNELS, corpus_of, recordings_of

pytestmark = pytest.mark.usefixtures("toy_methods")

RECORDINGS = recordings_of((16, 16, 16))
CORPUS = corpus_of(RECORDINGS, checksums={"a.edf": "1", "b.edf": "2"})
THREE_CLASSES = ("left", "right", "feet")
OTHER = corpus_of(
    recordings_of((16, 16), channels=("C4", "Oz", "Cz", "C3"), classes=THREE_CLASSES, seed=1),
    "other",
    THREE_CLASSES,
)
TINY = Experiment("tiny")
# With this rate a lane ends with the very weights that it started from.
UNMOVED = replace(TINY, settings={"learning_rate": 1e-30})


def run(folder, experiment, source=None, corpus=CORPUS):
    return train(
        replace(experiment, pretrain="source" if source else None), corpus, folder, Workspace(), source
    )


def pretrained(run):
    return {path.name: checkpoints.load_variables(path) for path in (run.path / "pretraining").iterdir()}


@pytest.fixture(scope="module")
def across(toy_methods, tmp_path_factory):
    return run(tmp_path_factory.mktemp("across"), replace(TINY, protocol="cross_subject"))


@pytest.fixture(scope="module")
def on_others(toy_methods, tmp_path_factory):
    return run(tmp_path_factory.mktemp("others"), TINY, CORPUS)


@pytest.mark.slow
def test_others_never_includes_the_lanes_own_subject(on_others, tmp_path):
    changed = [
        replace(each, signal=each.signal[::-1]) if each.subject == "1" else each for each in RECORDINGS
    ]
    before, after = pretrained(on_others), pretrained(run(tmp_path, TINY, corpus_of(changed)))
    same = {
        name[:9]: np.array_equal(*(v[name]["params"]["spatial"] for v in (before, after))) for name in before
    }
    assert same == {"without-1": True, "without-2": False, "without-3": False}


def test_each_lane_starts_from_the_weights_pretrained_without_it(tmp_path, monkeypatch):
    monkeypatch.setattr("tests.toys.Tiny.for_fine_tuning", lambda self: replace(self, learning_rate=1e-30))
    result = run(tmp_path, TINY, CORPUS)
    sources = {name[8]: variables for name, variables in pretrained(result).items()}
    for lane in result.lanes:
        chex.assert_trees_all_equal(
            result.variables(lane)["params"], sources[lane.test_subjects[0]]["params"]
        )
    assert result.results["accuracy"] > 0.8


def test_others_needs_another_subject(tmp_path):
    alone = corpus_of(RECORDINGS[:2])
    with pytest.raises(InputError, match="none to pretrain on"):
        run(tmp_path, TINY, alone, alone)


@pytest.mark.slow
def test_another_dataset_is_pretrained_on_once_with_channels_matched_by_name(tmp_path, monkeypatch):
    monkeypatch.setattr("tests.toys.Tiny.for_fine_tuning", lambda self: replace(self, learning_rate=1e-30))
    result = run(tmp_path / "a", TINY, OTHER)
    (source,) = pretrained(result).values()
    ours = result.variables(result.lanes[0])["params"]
    np.testing.assert_array_equal(ours["spatial"], source["params"]["spatial"])
    assert (source["params"]["classifier"]["bias"].shape, ours["classifier"]["bias"].shape) == ((3,), (2,))

    in_order = [replace(each, signal=each.signal[[3, 2, 0]], channels=CHANNELS) for each in OTHER.read()]
    again = run(tmp_path / "b", TINY, corpus_of(in_order, "other", THREE_CLASSES))
    chex.assert_trees_all_equal(pretrained(again), pretrained(result))


@pytest.mark.slow
def test_a_saved_run_gives_each_lane_the_model_that_never_saw_its_subject(across, tmp_path):
    result = run(tmp_path, UNMOVED, across)
    for ours, theirs in zip(result.lanes, across.lanes, strict=True):
        assert ours.test_subjects == theirs.test_subjects
        chex.assert_trees_all_equal(result.variables(ours)["params"], across.variables(theirs)["params"])


@pytest.mark.slow
def test_sources_that_may_hold_a_test_subject_are_refused(across, on_others, tmp_path):
    via_other = run(tmp_path / "via", replace(TINY, protocol="cross_subject"), across, OTHER)
    cases = [
        (
            replace(TINY, protocol="cross_subject", test_subjects=("1", "2")),
            across,
            "trained on a test subject",
        ),
        (TINY, replace(OTHER, checksums={"copy.edf": "2"}), "files in common"),
        (TINY, replace(CORPUS, checksums={"anna/a.edf": "1"}), "files in common"),
        (TINY, on_others, "pretrained itself"),
        (TINY, via_other, "pretrained itself"),
    ]
    for experiment, source, message in cases:
        with pytest.raises(InputError, match=message):
            run(tmp_path / "refused", experiment, source)
    assert not (tmp_path / "refused").exists()


def test_sources_that_do_not_fit_are_refused_before_the_folder_is_made(across, tmp_path):
    elsewhere = corpus_of([replace(each, channels=("O1", "Oz", "O2")) for each in RECORDINGS], "elsewhere")
    cases = [
        (replace(TINY, settings={"filters": 5}), across, r"does not fit: .* needs \(5,\) and it has \(4,\)"),
        (replace(TINY, settings={"resample": 50}), across, "at 100 Hz, which cannot start tiny at 50 Hz"),
        (Experiment("staged"), across, "holds tiny"),
        (TINY, elsewhere, "no channel name in common"),
    ]
    for experiment, source, message in cases:
        with pytest.raises(InputError, match=message):
            run(tmp_path / "refused", experiment, source)
    assert not (tmp_path / "refused").exists()


@pytest.mark.parametrize("name", ["mcnn", "eegnet", "eegnet_fusion", "shallow", "deep", "atcnet"])
def test_transfer_between_real_models_of_other_channels_and_classes(name):
    method = create(name, {"hidden": 8} if name == "mcnn" else {})
    source_layout = Layout(("C4", "Oz", "Pz", "C3", "Fz"), 250.0, 1125, THREE_CLASSES)
    layout = Layout(CHANNELS, 250.0, 1125, ("left", "right"))

    def filled(layout, fill):
        trial = np.zeros((1, len(layout.channels), layout.n_samples), np.float32)
        shapes = jax.eval_shape(method.model(layout).init, jax.random.key(0), trial)
        return jax.tree.map(lambda leaf: fill(leaf.shape), shapes)

    source = filled(source_layout, lambda shape: 1.0 + np.indices(shape)[0])
    moved = transfer(source, source_layout, filled(layout, lambda shape: -np.ones(shape)), layout)
    kinds = set()
    for path, leaf in jax.tree.leaves_with_path(moved):
        names, firsts = [part.key for part in path], leaf.reshape(len(leaf), -1)[:, 0].tolist()
        if names[0] == "fitted" or "classifier" in names:
            kinds.add("fresh")
            assert set(firsts) == {-1}
        elif names[-1].startswith("spatial"):
            kinds.add("by name")
            assert firsts == [4, 0, 1]  # C3, Cz (which the source lacks), C4
        else:
            assert firsts == list(range(1, len(leaf) + 1))
    assert kinds == {"fresh", "by name"}
