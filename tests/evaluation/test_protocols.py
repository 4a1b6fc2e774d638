"""Seeded property tests of the protocols, on datasets of random size and shape."""

from dataclasses import replace

import numpy as np
import pytest

from eegfuse.data.trials import Trials
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment, labels_of
from eegfuse.evaluation.protocols import PROTOCOLS, Fold, split, with_selection
from eegfuse.runs.folder import lane_folder_name
from eegfuse.training.lanes import Lane

NAMES = ("10", "2", "anna", "Anna", "1-2", "é/..", "7")


def random_trials(seed, sessions=None, runs=None):
    """Subjects differ in their numbers of sessions, runs and trials, and no name is in sorted order."""
    rng = np.random.default_rng(seed)
    n_classes, rows = rng.integers(2, 5), []
    for subject in rng.permutation(NAMES)[: rng.integers(2, 8)]:
        for session in ("T", "E", "A")[: sessions or rng.integers(2, 4)]:
            for run in ("9", "10", "1")[: runs or rng.integers(1, 4)]:
                labels = rng.permutation(np.arange(rng.integers(12, 20)) % n_classes)
                rows += [(label, subject, session, run) for label in labels]
    columns, n = map(np.array, zip(*rows, strict=True)), len(rows)
    classes = tuple("abcd"[:n_classes])
    return Trials(np.zeros((n, 1, 1)), *columns, np.arange(n), np.zeros(n, bool), 1.0, ("Cz",), classes)


DATASETS = [random_trials(seed) for seed in range(15)]


def all_folds(protocol, **options):
    return [(trials, fold) for trials in DATASETS for fold in split(trials, protocol, **options)]


def own_rows(trials, fold):
    (subject,) = set(trials.subjects[fold.test])
    return np.flatnonzero(trials.subjects == subject)


def used(fold):
    return sorted([*fold.train, *fold.test])


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_sides_share_no_trial_and_no_trial_is_tested_twice(protocol):
    for trials in DATASETS:
        folds = split(trials, protocol)
        assert all(len(fold.test) and not set(fold.train) & set(fold.test) for fold in folds)
        tested = np.concatenate([fold.test for fold in folds]).tolist()
        assert len(set(tested)) == len(tested)
        if protocol in ("sessions_both", "runs", "kfold", "cross_subject", "pooled_trials"):
            assert len(tested) == len(trials)
        assert [fold.test.tolist() for fold in split(trials, protocol)] == [f.test.tolist() for f in folds]
        folders = {lane_folder_name(Lane.of(trials, f.name, 0, f.train, f.test)) for f in folds}
        assert len(folders) == len(folds)


def test_sessions_tests_on_the_one_recorded_last():
    for trials, fold in all_folds("sessions"):
        own = own_rows(trials, fold)
        assert used(fold) == own.tolist()
        assert fold.test.tolist() == own[trials.sessions[own] == trials.sessions[own[-1]]].tolist()


@pytest.mark.parametrize("protocol", ["sessions_both", "runs"])
def test_one_whole_session_or_run_is_left_out(protocol):
    for trials, fold in all_folds(protocol):
        groups = trials.sessions + trials.runs if protocol == "runs" else trials.sessions
        (left_out,) = set(groups[fold.test])
        assert left_out not in groups[fold.train]
        assert used(fold) == own_rows(trials, fold).tolist()


def test_kfold_takes_a_consecutive_share_of_each_class():
    for trials, fold in all_folds("kfold", folds=3):
        own = own_rows(trials, fold)
        assert used(fold) == own.tolist()
        for label in np.unique(trials.labels):
            tested = np.isin(own[trials.labels[own] == label], fold.test)
            assert abs(tested.sum() - len(tested) / 3) < 1
            assert np.ptp(np.flatnonzero(tested)) == tested.sum() - 1


def test_pooled_trials_tests_each_fold_on_an_even_share_of_every_subject_and_class():
    assert len(split(DATASETS[0], "pooled_trials")) == 10
    for trials, fold in all_folds("pooled_trials", folds=4):
        assert used(fold) == list(range(len(trials)))
        assert abs(len(fold.test) - len(trials) / 4) < 1
        for subject, label in set(zip(trials.subjects, trials.labels, strict=True)):
            tested = np.isin(
                np.flatnonzero((trials.subjects == subject) & (trials.labels == label)), fold.test
            )
            assert abs(tested.sum() - len(tested) / 4) < 1
            assert np.ptp(np.flatnonzero(tested)) == tested.sum() - 1


def test_named_sessions_are_tested_and_the_others_train():
    trials = random_trials(0, sessions=3)
    numbered = replace(
        trials, sessions=np.array([{"T": "01", "E": "02", "A": "10"}[s] for s in trials.sessions])
    )
    folds = split(numbered, "sessions", test_sessions=("1", "10"))
    assert len(folds) == len(trials.subject_names)
    for fold in folds:
        assert used(fold) == own_rows(trials, fold).tolist()
        assert (set(trials.sessions[fold.train]), set(trials.sessions[fold.test])) == ({"E"}, {"T", "A"})


def test_holdout_tests_on_the_last_fifth_of_the_first_session():
    for trials, fold in all_folds("holdout"):
        own = own_rows(trials, fold)
        assert used(fold) == own[trials.sessions[own] == "T"].tolist()
        for label in np.unique(trials.labels):
            train, test = (rows[trials.labels[rows] == label] for rows in (fold.train, fold.test))
            assert train.max() < test.min()
            assert len(test) == round((len(train) + len(test)) / 5)


def test_cross_subject_holds_out_blocks_of_consecutive_subjects():
    for trials in DATASETS:
        names = trials.subject_names
        for n_folds in range(2, len(names) + 1):
            folds = split(trials, "cross_subject", n_folds)
            blocks = [trials.take(fold.test).subject_names for fold in folds]
            assert [name for block in blocks for name in block] == names
            assert len(blocks) == n_folds
            assert np.ptp([len(block) for block in blocks]) <= 1
            assert all(used(fold) == list(range(len(trials))) for fold in folds)
        (fold,) = split(trials, "cross_subject", test_subjects=names[1:])
        assert set(trials.subjects[fold.train]) == {names[0]}


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_selection_trials_come_from_the_training_side(protocol):
    for trials, fold in all_folds(protocol):
        chosen = with_selection(fold, trials)
        assert chosen.test is fold.test
        assert sorted([*chosen.train, *chosen.selection]) == fold.train.tolist()
        assert 0 < len(chosen.selection) < len(fold.train)
        if protocol == "cross_subject" and len(trials.subject_names) > 3:
            assert not set(trials.subjects[chosen.selection]) & set(trials.subjects[chosen.train])


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_shuffled_labels_keep_the_class_counts_of_every_test_set(protocol):
    trials, experiment = DATASETS[0], Experiment("eegnet", shuffle_labels=True)
    folds = split(trials, protocol)
    first, second = (labels_of(experiment, trials, folds, seed) for seed in (0, 1))
    assert min(np.mean(first != trials.labels), np.mean(first != second)) > 0.3
    for fold in folds:
        assert sorted(first[fold.test]) == sorted(trials.labels[fold.test])


@pytest.mark.parametrize("protocol", sorted(set(PROTOCOLS) - {"pooled_windows"}))
def test_the_windows_of_one_file_stay_on_one_side(protocol):
    for seed, files in enumerate(DATASETS[:4]):
        trials = files.take(
            np.repeat(np.arange(len(files)), np.random.default_rng(seed).integers(1, 5, len(files)))
        )
        for fold in (with_selection(fold, trials) for fold in split(trials, protocol)):
            sides = [set(trials.origins[rows]) for rows in (fold.train, fold.selection, fold.test)]
            assert all(sides)
            assert sum(map(len, sides)) == len(set.union(*sides))
            assert len(fold.test) == np.isin(trials.origins, list(sides[2])).sum()


ONE_RUN = random_trials(0, sessions=1, runs=1)
ONE_CLASS_FIRST = DATASETS[0].take(np.flatnonzero((DATASETS[0].sessions != "T") | (DATASETS[0].labels == 0)))


@pytest.mark.parametrize(
    ("trials", "arguments", "message"),
    [
        (ONE_RUN, ("random",), "no protocol 'random'"),
        (ONE_RUN, ("sessions",), "has one session.*--protocol=runs or kfold"),
        (ONE_RUN, ("runs",), "has one run.*--protocol=kfold"),
        (ONE_RUN, ("runs", 3), "--folds applies to"),
        (ONE_RUN, ("kfold", 1), "from 2 to the size of the rarest class"),
        (ONE_RUN, ("kfold", 11), "from 2 to the size of the rarest class"),
        (ONE_RUN, ("kfold", None, ["2"]), "--test_subjects applies to"),
        (ONE_RUN, ("cross_subject", 0), "--folds must be from 2"),
        (ONE_RUN, ("cross_subject", 8), "--folds must be from 2"),
        (ONE_RUN, ("cross_subject", 1), "none to train on"),
        (ONE_RUN, ("cross_subject", None, ["bob"]), "names bob; the data has"),
        (ONE_RUN.take(np.arange(10)), ("cross_subject",), "none to train on"),
        (ONE_RUN, ("pooled_trials", 1), "from 2 to the size of the rarest class"),
        (ONE_RUN, ("kfold", None, None, ["T"]), "--test_sessions applies to"),
        (ONE_RUN, ("sessions", None, None, ["5"]), "names 5; the data has T"),
        (ONE_RUN, ("sessions", None, None, ["T"]), "no session to train on"),
        (
            ONE_RUN.take(np.repeat(np.unique(ONE_RUN.labels, return_index=True)[1], 9)),
            ("kfold",),
            "several files",
        ),
        (ONE_CLASS_FIRST, ("holdout",), "fewer than two classes"),
    ],
)
def test_a_split_that_cannot_be_made_is_refused(trials, arguments, message):
    with pytest.raises(InputError, match=message):
        split(trials, *arguments)


def test_a_fold_refuses_overlap_and_selection_leaves_something_to_train_on():
    with pytest.raises(InputError, match="two sides"):
        Fold("leaky", np.arange(5), np.arange(4, 8))
    one_of_each = np.unique(ONE_RUN.labels, return_index=True)[1]
    with pytest.raises(InputError, match="too few training trials"):
        with_selection(Fold("few", one_of_each, np.array([len(ONE_RUN) - 1])), ONE_RUN)
