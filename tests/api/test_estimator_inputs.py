"""An estimator gets the same trials wherever it is used, and a study notices edits to its code."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import eegfuse
from eegfuse.api.preparation import EvaluationOptions, job_of
from eegfuse.runs.executor import Executor
from eegfuse.runs.planning import Planner
from eegfuse.runs.workspace import Workspace
from eegfuse.studies import work
from eegfuse.studies.file import read_study
from eegfuse.training.runtime.estimators import FITTED
from tests.toys import CHANNELS, write_recordings

LABELS = np.arange(60) % 2
# In volts and with an offset. The classes differ at 20 Hz.
TRIALS = 1e-5 * (3 + np.random.default_rng(0).standard_normal((60, 3, 101)))
TRIALS[LABELS == 1, 0] += 1e-5 * np.sin(2 * np.pi * 20 * np.arange(101) / 100) * np.hanning(101) * 2
FORM = {"sfreq": 100, "channels": CHANNELS}


def log_power(trials):
    return np.log(np.square(trials - trials.mean(axis=2, keepdims=True)).mean(axis=2))


def test_a_sweep_filters_each_point_as_it_asks():
    model = make_pipeline(FunctionTransformer(log_power), LinearDiscriminantAnalysis())
    search = eegfuse.sweep(TRIALS, LABELS, model=model, space={"lowpass": [6, 30]}, **FORM)
    scores = search.points.set_index("lowpass")["validation_accuracy"]
    assert scores[6] < 0.75 and scores[30] > 0.9


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("function", [eegfuse.evaluate, eegfuse.train])
def test_it_gets_the_arrays_own_trials_alone_and_as_a_member(function, fused):
    def checked(trials):
        assert all((trial == TRIALS).all(axis=(1, 2)).any() for trial in trials)
        return log_power(trials)

    model = make_pipeline(FunctionTransformer(checked), LinearDiscriminantAnalysis())
    result = function(TRIALS, LABELS, model=[model, "fbcsp"] if fused else model, **FORM)
    predicted = result.predictions if function is eegfuse.evaluate else result.predict(TRIALS)
    assert np.mean(predicted == LABELS) > 0.9


def test_its_decoder_brings_other_signal_to_the_unit_that_it_learnt():
    model = make_pipeline(FunctionTransformer(log_power), LinearDiscriminantAnalysis())
    decoder = eegfuse.train(TRIALS, LABELS, model=model, **FORM)
    expected = model.fit(TRIALS, LABELS).predict_proba(TRIALS)
    np.testing.assert_allclose(decoder.predict_proba(TRIALS), expected)
    np.testing.assert_allclose(decoder.predict_proba(1e6 * TRIALS), expected, atol=1e-9)
    assert np.mean(decoder.decode(1e6 * TRIALS[..., :100]).argmax(axis=1) == LABELS) > 0.9


@pytest.mark.slow
def test_a_study_trains_edited_code_anew_and_keeps_the_earlier_folder(tmp_path):
    write_recordings(tmp_path / "eeg")
    file, out = tmp_path / "study.toml", tmp_path / "out"
    file.write_text(
        '[data.toy]\ndataset = "recordings"\ndata_dir = "eeg"\nclasses = "1:left,2:right"\nwindow = [0, 1]\n'
        '[methods.mine]\nmodel = "mine.py:model"\n[methods.fbcsp]\n'
    )

    def edit(electrodes):
        (tmp_path / "mine.py").write_text(
            "from sklearn.naive_bayes import GaussianNB\nfrom sklearn.pipeline import make_pipeline\n"
            "from sklearn.preprocessing import FunctionTransformer\n"
            f"model = make_pipeline(FunctionTransformer(lambda x: x.var(2)[:, {electrodes}]), GaussianNB())\n"
        )

    def accuracy(**options):
        return eegfuse.study(file, out, **options).table.set_index("method")["accuracy"].get("mine", np.nan)

    edit([0, 2])
    before = accuracy()
    edit([1])
    assert "with 3 lanes to train" in work.planned(read_study(file), out, Workspace())[0]
    assert np.isnan(accuracy(train=False))
    assert accuracy() < 0.85 * before
    edit([0, 2])
    assert accuracy(train=False) == before


@pytest.mark.slow
def test_the_setting_window_end_cuts_an_array_as_the_window_does():
    lengths = set()

    def measured(trials):
        lengths.add(trials.shape[2])
        return log_power(trials)

    model = make_pipeline(FunctionTransformer(measured), LinearDiscriminantAnalysis())
    eegfuse.sweep(TRIALS, LABELS, model=model, space={"window_end": [0.4, 0.8]}, **FORM)
    assert lengths == {40, 80}


def test_one_feature_and_all_features_are_two_fits_though_1_equals_1_point_0():
    model = make_pipeline(FunctionTransformer(log_power), RandomForestClassifier(3))
    job = job_of(TRIALS, LABELS, {"model": model, "folds": 2, **FORM}, EvaluationOptions)
    name, planner = "randomforestclassifier__max_features", Planner(job.workspace)
    fits = [
        next(iter(planner.plan(replace(job.experiment, settings={name: x}), job.corpus, Path(str(x))).fits))
        for x in (1, 1.0)
    ]
    Executor(job.workspace).execute(fits)
    forests = [job.workspace.variables(fit)[FITTED].estimator[-1] for fit in fits]
    assert [forest.estimators_[0].max_features_ for forest in forests] == [1, 3]
