"""Epochs whose metadata says whose trials they are, and arrays in other shapes, as `evaluate` takes them."""

import mne
import numpy as np
import pandas as pd
import pytest

from eegfuse import InputError
from eegfuse.api.preparation import EvaluationOptions, job_of
from eegfuse.signal.preprocessing import Preprocessing

X, Y = np.random.default_rng(0).normal(0, 1e-5, (24, 3, 128)), np.arange(24) // 2 % 2
PEOPLE = {"Subject": np.repeat(["sub-01", "sub-02"], 12), "session": np.tile(np.repeat([1.0, 2.0], 6), 2)}


def prepared(columns, **options):
    info = mne.create_info(["C3", "Cz", "C4"], 128, "eeg")
    epochs = mne.EpochsArray(X, info, metadata=pd.DataFrame(columns), verbose="error")
    corpus = job_of(epochs, Y, {"model": "fbcsp", **options}, EvaluationOptions).corpus
    return corpus.protocol, corpus.cut(Preprocessing(("all",), window=(0, 1)))


def test_the_metadata_gives_subjects_sessions_and_the_protocol():
    protocol, trials = prepared(PEOPLE)
    assert (protocol, trials.subjects.tolist()) == ("sessions", ["1"] * 12 + ["2"] * 12)
    assert trials.sessions.tolist() == (["1"] * 6 + ["2"] * 6) * 2


def test_keywords_overrule_the_metadata():
    protocol, trials = prepared(PEOPLE, sessions=[7] * 24)
    assert (protocol, set(trials.sessions), trials.subject_names) == ("kfold", {"7"}, ["1", "2"])


def test_the_windows_of_one_trial_stay_together():
    protocol, trials = prepared({"trial": np.arange(24) // 2, "reaction": np.linspace(0, 1, 24)})
    assert (protocol, trials.origins.tolist()) == ("kfold", (np.arange(24) // 2 * 2).tolist())


def test_the_labels_tell_which_axis_holds_the_trials():
    with pytest.raises(InputError, match=r"transpose\(2, 0, 1\)"):
        job_of(np.zeros((64, 128, 24)), Y, {"sfreq": 128}, EvaluationOptions)


@pytest.mark.parametrize("keyword", ["subjects", "sessions", "runs"])
def test_trial_numbers_may_start_again_in_what_a_keyword_names(keyword):
    _, trials = prepared({"trial": np.arange(24) % 12}, **{keyword: np.repeat(["a", "b"], 12)})
    assert trials.origins.tolist() == list(range(24))
    assert not [note for note in trials.notes if "windows" in note]
