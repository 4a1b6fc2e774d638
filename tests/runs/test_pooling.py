"""Pooled training: who is in a pool, and what its lanes start from."""

from dataclasses import replace
from itertools import product

import chex
import numpy as np
import pytest
from sklearn.dummy import DummyClassifier

import eegfuse
from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment, folds_of, lanes_of, prepare_data
from eegfuse.evaluation.protocols import GIVEN, PROTOCOLS, GivenFolds
from eegfuse.methods.registry import create
from eegfuse.runs import checkpoints
from eegfuse.runs.planning import Planner
from eegfuse.runs.pooling import pooled_lane, pools
from eegfuse.runs.train import Workspace, train
from tests.toys import CHANNELS, CLASSES, SFREQ, corpus_of, recording, recordings_of

pytestmark = pytest.mark.usefixtures("toy_methods")

CORPUS = corpus_of(recordings_of((16, 16, 16)))
WITH_RUNS = corpus_of(
    [
        replace(recording(subject, 2 * session + run, 10), session=str(session), run=str(run))
        for subject in (1, 2, 3)
        for session in (1, 2)
        for run in (1, 2)
    ]
)
POOLED = Experiment("tiny", pretrain="pooled")
N_POOLS = {"sessions": 1, "holdout": 1, "runs": 4, "kfold": 2, "cross_subject": 3, "pooled_trials": 2}


def experiment_of(protocol, **fields):
    folds = 2 if protocol in ("kfold", "pooled_trials") else None
    return replace(POOLED, protocol=protocol, folds=folds, **fields)


@pytest.mark.parametrize(
    ("protocol", "selection", "model"),
    [
        *product(PROTOCOLS, [False, True], ["tiny"]),
        *((protocol, True, "eegfuse") for protocol in PROTOCOLS if not protocol.startswith("pooled")),
    ],
)
def test_no_trial_that_a_lane_scores_is_in_its_pool(protocol, selection, model, tmp_path):
    experiment = experiment_of(protocol, model=model, selection=selection)
    plan = Planner(Workspace()).plan(experiment, WITH_RUNS, tmp_path, WITH_RUNS)
    subjects = plan.trials.outline.trials.subjects
    for fit in plan.fits:
        lane, pool = fit.lane, fit.earlier.lane
        assert not set(pool.train) & set(lane.test)
        of_its_subjects = set(pool.train[np.isin(subjects[pool.train], subjects[lane.test])])
        assert of_its_subjects <= (set(lane.train) if model == "tiny" else set())
        assert model != "tiny" or set(lane.train) <= set(pool.train)
    if model == "tiny" and protocol in N_POOLS:
        assert len({fit.earlier for fit in plan.fits}) == N_POOLS[protocol]


@pytest.mark.parametrize("seed", range(20))
def test_any_given_folds_keep_their_subjects_other_trials_out(seed):
    rng, trials = np.random.default_rng(seed), prepare_data(POOLED.completed_by(CORPUS), CORPUS).trials
    pairs = []
    for _ in range(6):
        rows = rng.permutation(
            np.flatnonzero(np.isin(trials.subjects, rng.choice(["1", "2", "3"], 1 + seed % 2)))
        )
        pairs.append((rows[:20], rows[20:26]))
    experiment = replace(POOLED, protocol=GIVEN, given_folds=GivenFolds(pairs))
    lanes = list(lanes_of(experiment, experiment.method(), trials, folds_of(experiment, trials)))
    groups = pools(lanes, trials)
    assert sorted(lane.fold for group in groups for lane in group) == sorted(lane.fold for lane in lanes)
    for group in groups:
        rows = pooled_lane("pool", group, trials).train
        for lane in group:
            assert set(rows[np.isin(trials.subjects[rows], trials.subjects[lane.test])]) <= set(lane.train)


@pytest.fixture(scope="module")
def untuned(toy_methods, tmp_path_factory):
    experiment = replace(POOLED, settings={"fine_tuning": 0})
    return train(experiment, CORPUS, tmp_path_factory.mktemp("untuned"), Workspace(), CORPUS)


def pool_of(run):
    (folder,) = (run.path / "pretraining").iterdir()
    return checkpoints.load_variables(folder)


@pytest.mark.slow
def test_without_fine_tuning_every_lane_is_the_one_pooled_model(untuned):
    for lane in untuned.lanes:
        chex.assert_trees_all_equal(untuned.variables(lane), pool_of(untuned))
    assert untuned.results["accuracy"] > 0.8
    assert any(text.startswith("Pooled: ") for text in untuned.results["caveats"])


@pytest.mark.slow
def test_other_test_sessions_leave_every_model_as_it_was_and_fine_tuning_moves_it(untuned, tmp_path):
    changed = corpus_of(
        [replace(x, signal=x.signal[::-1]) if x.session == "2" else x for x in recordings_of((16, 16, 16))]
    )
    tuned = train(replace(POOLED, settings={"fine_tuning": 0.25}), changed, tmp_path, Workspace(), changed)
    chex.assert_trees_all_equal(pool_of(tuned), pool_of(untuned))
    for lane in tuned.lanes:
        assert len(tuned.outcome(lane).histories["train"]) == 3
        own = tuned.variables(lane)
        chex.assert_trees_all_equal(own["fitted"], pool_of(tuned)["fitted"])
        assert not np.array_equal(own["params"]["spatial"], pool_of(tuned)["params"]["spatial"])


def test_a_pool_has_the_shuffled_labels_and_all_folds_whichever_are_trained(tmp_path):
    experiment = replace(POOLED, shuffle_labels=True)
    whole = Planner(Workspace()).plan(experiment, CORPUS, tmp_path, CORPUS)
    (pool,), lanes = {fit.earlier.lane for fit in whole.fits}, whole.lanes
    np.testing.assert_array_equal(pool.labels, np.concatenate([lane.labels for lane in lanes]))
    assert (pool.labels != whole.trials.outline.trials.labels[pool.train]).any()
    only_one = replace(experiment, only_folds=(lanes[0].fold,))
    (one,) = Planner(Workspace()).plan(only_one, CORPUS, tmp_path, CORPUS).fits
    np.testing.assert_array_equal(one.earlier.lane.train, pool.train)


@pytest.mark.parametrize(
    ("name", "stages"),
    [("mcnn", ["joint", "fusion"]), ("ccnn", ["joint", "cross_encoding", "fusion"]), ("cnn4", ["untied"])],
)
def test_amins_networks_go_on_without_tying_or_weighing_again(name, stages):
    method = create(name, {"fine_tuning": 0.1}).after_pooling()
    assert [x.name for x in method.stages_to_train(Layout(CHANNELS, 250.0, 1000, CLASSES))] == stages


def test_what_cannot_be_pooled_is_refused(tmp_path):
    with pytest.raises(InputError, match="nothing to pretrain"):
        eegfuse.evaluate(CORPUS, model=DummyClassifier(), pretrain="pooled")
    with pytest.raises(InputError, match="needs other subjects"):
        eegfuse.evaluate(CORPUS, model="eegfuse", pretrain="pooled", protocol="pooled_trials", folds=2)
    with pytest.raises(InputError, match="nothing to pool"):
        eegfuse.evaluate(CORPUS, model="tiny", pretrain="pooled", train_trials=0)
    with pytest.raises(InputError, match="together"):
        eegfuse.train(np.ones((4, 3, 100)), [0, 1, 0, 1], sfreq=SFREQ, model="tiny", pretrain="pooled")
    with pytest.warns(UserWarning, match="fine_tuning does nothing"):
        Planner(Workspace()).plan(Experiment("tiny", {"fine_tuning": 0.7}), CORPUS, tmp_path)
