"""Runs on a subject's first trials, and runs that gain seeds."""

from dataclasses import replace

import chex
import numpy as np
import pytest

import eegfuse
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.runs import checkpoints
from eegfuse.runs.executor import Executor
from eegfuse.runs.folder import Run
from eegfuse.runs.planning import Planner
from eegfuse.runs.train import Workspace, carry_out, train
from tests.toys import contents, corpus_of, recordings_of

pytestmark = pytest.mark.usefixtures("toy_methods")

RECORDINGS = recordings_of((16, 16, 16))
CORPUS = corpus_of(RECORDINGS)
PRETRAINED = Experiment("tiny", pretrain="others")


@pytest.fixture(scope="module")
def sizes(toy_methods, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sizes")
    experiments = {folder / str(size): replace(PRETRAINED, train_trials=size) for size in (0, 8, 16, None)}
    planner = Planner(Workspace())
    plans = [planner.plan(experiment, CORPUS, path, CORPUS) for path, experiment in experiments.items()]
    carry_out(plans, Executor(planner.workspace))
    return {each.train_trials: Run(path) for path, each in experiments.items()}


@pytest.mark.slow
def test_a_size_takes_the_first_trials_and_keeps_the_test_trials(sizes):
    for name, whole in sizes[None].folds.items():
        for size in (0, 8, 16):
            assert sizes[size].folds[name] == whole | {"train": whole["train"][:size]}
    np.testing.assert_array_equal(*(sizes[size].predictions().probabilities for size in (16, None)))
    assert "Only each subject's first 8 training trials were used." in sizes[8].results["caveats"]


def test_sizes_share_their_pretraining_and_end_as_they_would_alone(sizes):
    assert [(run.path / "pretraining").exists() for run in sizes.values()] == [True, False, False, False]
    alone = eegfuse.evaluate(CORPUS, model="tiny", pretrain="others", train_trials=8)
    np.testing.assert_allclose(alone.probabilities, sizes[8].predictions().probabilities, atol=1e-6)


def test_no_trials_tests_the_model_that_never_saw_the_subject(sizes):
    run = sizes[0]
    for lane in run.lanes:
        (source,) = (run.path / "pretraining").glob(f"without-{lane.test_subjects[0]}-*")
        chex.assert_trees_all_equal(run.variables(lane), checkpoints.load_variables(source))
    assert run.results["accuracy"] > 0.8
    assert eegfuse.load(run.path, subject="2").classes == ("left", "right")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"train_trials": 17}, "more than the 16 training trials of subject 1"),
        ({"train_trials": 1}, "one class only"),
        ({"train_trials": 0}, "Add --pretrain"),
        (
            {"train_trials": 0, "pretrain": corpus_of(recordings_of((8,), channels=("C3", "C4")), "two")},
            "need the same channels",
        ),
    ],
)
def test_a_size_that_cannot_be_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        eegfuse.evaluate(CORPUS, model="tiny", **options)


def test_more_seeds_train_only_the_new_ones(tmp_path):
    first = train(Experiment("tiny"), CORPUS, tmp_path, Workspace())
    before = contents(tmp_path / "checkpoints")
    assert first.results["seeds"] == 1
    grown = train(Experiment("tiny", seeds=2), CORPUS, tmp_path, Workspace())
    assert before.items() < contents(tmp_path / "checkpoints").items()
    at_once = eegfuse.evaluate(CORPUS, model="tiny", seeds=2)
    assert (grown.results["seeds"], len(grown.lanes)) == (2, 6)
    np.testing.assert_allclose(grown.predictions().probabilities, at_once.probabilities, atol=1e-6)
