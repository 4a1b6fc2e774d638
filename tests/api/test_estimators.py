"""scikit-learn's estimators on our folds, and its splitters as protocols. All data is simulated."""

import json
import threading

import numpy as np
import pytest
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, ShuffleSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import LinearSVC

import eegfuse
from eegfuse import InputError
from eegfuse.runs.folder import Run
from tests.test_stored_models import SETUP, trials

X, Y = trials(0, 40)
X = 1e-6 * (X + np.random.default_rng(1).normal(0, 13, X.shape))  # volts, and hard enough to make errors
SUBJECTS = np.repeat(["a", "b"], 20)
WEIGHTS = np.ones(3)


def log_power(trials):
    return WEIGHTS * np.log(trials.var(axis=2) / trials.var(axis=(1, 2))[:, None])


def pipeline(last=None):
    return make_pipeline(FunctionTransformer(log_power), last or LogisticRegression(C=100))


@pytest.mark.slow
def test_a_pyriemann_pipeline_gives_the_predictions_of_scikit_learns_own_loop():
    pyriemann = pytest.importorskip("pyriemann")
    model = make_pipeline(
        pyriemann.estimation.Covariances("oas"),
        pyriemann.tangentspace.TangentSpace(),
        LogisticRegression(C=100),
    )
    result = eegfuse.evaluate(X, Y, model=model, subjects=SUBJECTS, folds=4, **SETUP)
    loop = {
        method: cross_val_predict(model, X, Y, cv=result.splits.values(), method=method)
        for method in ("predict", "predict_proba")
    }
    np.testing.assert_array_equal(result.predictions, loop["predict"][result.trials])
    np.testing.assert_array_equal(
        result.probabilities, loop["predict_proba"][result.trials].astype(np.float32)
    )
    assert 0.5 < result.accuracy < 1
    assert all(
        trial in result.splits[fold][1] for trial, fold in zip(result.trials, result.folds, strict=True)
    )


def test_an_estimator_without_probabilities_is_scored_by_its_predictions():
    result = eegfuse.evaluate(X, Y, model=pipeline(LinearSVC()), **SETUP)
    expected = cross_val_predict(pipeline(LinearSVC()), X, Y, cv=result.splits.values())
    np.testing.assert_array_equal(result.predictions, expected[result.trials])


def test_lanes_are_fitted_side_by_side_each_with_its_seed(monkeypatch):
    meeting, seeds = threading.Barrier(2, timeout=60), []

    class Waiting(ClassifierMixin, BaseEstimator):
        def __init__(self, random_state=None):
            self.random_state = random_state

        def fit(self, X, y):
            meeting.wait()
            seeds.append(self.random_state)

        def predict(self, X):
            return np.zeros(len(X), int)

    monkeypatch.setattr("eegfuse.training.runtime.estimators.usable_cores", lambda: 2)
    eegfuse.evaluate(X, Y, model=Waiting(), protocol="holdout", seeds=2, **SETUP)
    assert sorted(seeds) == [0, 1]


def test_a_folder_resumes_and_holds_no_fitted_state(tmp_path, monkeypatch):
    def evaluate():
        return eegfuse.evaluate(X, Y, model=pipeline(), band=(8, 30), align=True, workdir=tmp_path, **SETUP)

    first = evaluate()
    assert {path.name for path in (tmp_path / "checkpoints").rglob("*") if path.is_file()} == {"lane.json"}
    (tmp_path / "results.json").unlink()
    with monkeypatch.context() as patch:
        patch.setattr(LogisticRegression, "fit", None)
        np.testing.assert_array_equal(evaluate().predictions, first.predictions)
    with pytest.raises(InputError, match="fitted state is not stored"):
        eegfuse.load(tmp_path)
    monkeypatch.setitem(globals(), "WEIGHTS", np.zeros(3))
    with pytest.raises(InputError, match="constant array"):
        evaluate()


def test_its_parameters_are_settings_and_ours_for_networks_do_nothing():
    search = eegfuse.sweep(
        X, Y, model=pipeline(), space={"logisticregression__C": [1e-9, 100]}, folds=2, **SETUP
    )
    losses = {
        point["settings"]["logisticregression__C"]: point["folds"]["subject 1 fold 1"][0]["validation_loss"]
        for point in search.results["points"]
    }
    assert losses[1e-9] == pytest.approx(np.log(2), abs=0.01) != losses[100]
    with pytest.warns(UserWarning, match="dropout does nothing"):
        eegfuse.evaluate(X, Y, model=pipeline(), settings={"dropout": 0.1}, **SETUP)
    with pytest.raises(InputError, match="nothing to pretrain"):
        eegfuse.evaluate(X, Y, model=pipeline(), subjects=SUBJECTS, pretrain="others", **SETUP)


def test_train_gives_a_decoder_in_memory(tmp_path):
    decoder = eegfuse.train(X, Y, model=pipeline(), **SETUP)
    np.testing.assert_array_equal(decoder.predict(X), clone(pipeline()).fit(X, Y).predict(X))
    with pytest.raises(InputError, match="would need a pickle"):
        decoder.save(tmp_path / "decoder.npz")
    assert not any(tmp_path.iterdir())


def test_an_estimators_error_is_the_reason_that_its_lanes_failed():
    with pytest.raises(InputError, match=r"Every lane failed.*raised ValueError.*dim"):
        eegfuse.evaluate(X, Y, model=LogisticRegression(), **SETUP)


def test_a_splitter_gets_the_subjects_as_groups_and_the_folder_keeps_its_folds(tmp_path):
    result = eegfuse.evaluate(
        X, Y, model="lda", subjects=SUBJECTS, protocol=GroupKFold(2), workdir=tmp_path, **SETUP
    )
    assert sorted(set(SUBJECTS[test]) for _, test in result.splits.values()) in (
        [{"a"}, {"b"}],
        [{"b"}, {"a"}],
    )
    stored = json.loads((tmp_path / "folds.json").read_text())["folds"]
    assert {name: each["test"] for name, each in stored.items()} == {
        k: v[1].tolist() for k, v in result.splits.items()
    }
    assert Run(tmp_path).predictions().folds.tolist() == result.folds.tolist()
    with pytest.raises(InputError, match="other folds"):
        eegfuse.evaluate(
            X, Y, model="lda", subjects=SUBJECTS, protocol=ShuffleSplit(2), workdir=tmp_path, **SETUP
        )


@pytest.mark.slow
def test_given_pairs_are_the_folds_whatever_they_are():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        pairs = [
            np.split(rng.permutation(40)[: rng.integers(25, 41)], [20]) for _ in range(rng.integers(1, 4))
        ]
        result = eegfuse.evaluate(X, Y, model=pipeline(), protocol=iter(pairs), **SETUP)
        for (train, test), name in zip(pairs, result.splits, strict=True):
            own = result.folds == name
            assert sorted(result.trials[own]) == sorted(test)
            expected = pipeline().fit(X[train], Y[train]).predict(X[result.trials[own]])
            np.testing.assert_array_equal(result.predictions[own], expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"protocol": [(range(20), range(19, 40))]}, "same trial on two sides"),
        ({"protocol": [(range(20), [40])]}, "indices from 0 to 39"),
        ({"protocol": [(range(20), [-1])]}, "indices from 0 to 39"),
        ({"protocol": [([0, 2], [1])]}, "fewer than two classes"),
        ({"protocol": []}, "no folds"),
        ({"protocol": 5}, "scikit-learn splitter"),
        ({"protocol": GroupKFold(2)}, "splitter cannot divide"),
        ({"protocol": ShuffleSplit(2), "folds": 3}, "leave folds out"),
    ],
)
def test_bad_folds_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        eegfuse.evaluate(X, Y, model=pipeline(), **options, **SETUP)
