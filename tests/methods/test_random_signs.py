"""The step of Roots et al. that leaks under shuffled windows, and the shuffle that exposes it."""

import numpy as np

from eegfuse.data.recording import Corpus
from eegfuse.data.trials import Trials
from eegfuse.evaluation.experiment import Experiment, data_for, folds_of, labels_of
from eegfuse.runs import results

CHANNELS = tuple(f"E{number}" for number in range(16))
SIGNAL = np.random.default_rng(0).normal(5, 10, (40, 16, 640)).astype(np.float32)
ONES = np.full(40, "1")
TRIALS = Trials(
    SIGNAL, np.arange(40) % 2, ONES, ONES, ONES, np.arange(40), ONES == "", 160.0, CHANNELS, ("left", "right")
)


def experiment(protocol="pooled_windows", signs=True, **flags):
    return Experiment("eegnet_fusion", {"crop": 80, "random_signs": signs}, protocol, **flags)


def prepared(chosen):
    return data_for(chosen, TRIALS, chosen.method().preprocessing(CHANNELS, (0, 4)))


def test_the_windows_of_a_trial_share_its_own_pattern_of_signs():
    windows = prepared(experiment()).inputs.reshape(40, 8, 16, 80).swapaxes(1, 2).reshape(SIGNAL.shape)
    standardised = (SIGNAL - SIGNAL.mean(axis=2, keepdims=True)) / SIGNAL.std(axis=2, keepdims=True)
    signs = np.sign((windows * standardised).sum(axis=2, keepdims=True))
    np.testing.assert_allclose(windows, signs * standardised, atol=1e-5)
    assert len(np.unique(signs, axis=0)) == 40
    np.testing.assert_array_equal(prepared(experiment("kfold")).inputs, windows)
    np.testing.assert_array_equal(prepared(experiment("kfold", signs=False)).inputs, SIGNAL)


def test_the_signs_are_marked_as_leaking_under_shuffled_windows():
    corpus, cases = (
        Corpus("toy", list, TRIALS.classes),
        (experiment(), experiment("kfold"), experiment(signs=False)),
    )
    assert [results.SIGNS_LEAK in results.caveats(case, corpus) for case in cases] == [True, False, False]


def test_shuffled_labels_stay_with_whole_trials():
    shuffled = experiment(shuffle_labels=True)
    windows = prepared(shuffled).trials
    labels = labels_of(shuffled, windows, folds_of(shuffled, windows), 0).reshape(40, 8)
    assert (labels == labels[:, :1]).all() and labels.mean() == 0.5
    assert 0.2 < np.mean(labels[:, 0] != TRIALS.labels) < 0.8
