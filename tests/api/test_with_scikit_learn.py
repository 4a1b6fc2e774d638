"""Estimators in our fusions, and our classifier in scikit-learn's ensembles. All data is simulated."""

import warnings

import numpy as np
import pytest
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.ensemble import RandomForestClassifier, VotingClassifier
from sklearn.linear_model import Perceptron
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC

import eegfuse
from eegfuse import EEGFuseClassifier, InputError
from tests.api.test_estimators import X, Y, pipeline
from tests.test_stored_models import SETUP, trials
from tests.toys import Tiny

MIRRORING = {"model": Tiny(), "settings": {"mirror": "auto"}, **SETUP}


class AlwaysFirst(ClassifierMixin, BaseEstimator):
    def fit(self, X, y):
        self.classes_ = np.unique(y)
        return self

    def predict(self, X):
        return np.zeros(len(X), int)


def on_noise(last):
    return make_pipeline(FunctionTransformer(lambda x: x[:, 1, :2] / x.std()), last)


def test_the_same_forest_twice_grows_other_trees_unless_its_seed_is_given():
    def members(**keywords):
        forest = on_noise(RandomForestClassifier(3, **keywords))
        decoder = eegfuse.train(X, Y, model=[forest, forest], **SETUP)
        return [member.predict_proba(X) for member in decoder.members]

    assert not np.array_equal(*members())
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_array_equal(*members(random_state=3))


@pytest.mark.parametrize("last", [SVC(), Perceptron(), AlwaysFirst()], ids=lambda last: type(last).__name__)
def test_an_estimator_without_probabilities_does_not_outvote_a_better_member(last):
    signal, labels = trials(0, 40)
    good, guessing, fused = (
        eegfuse.evaluate(signal, labels, model=model, folds=2, **SETUP)
        for model in (pipeline(), on_noise(last), [pipeline(), on_noise(last)])
    )
    assert guessing.accuracy < 0.7 < 0.95 < good.accuracy
    assert fused.accuracy > 0.85


@pytest.mark.parametrize("shape", ["ovr", "ovo"])
def test_scores_of_three_classes_keep_the_estimators_predictions(shape):
    labels, model = np.arange(len(X)) % 3, pipeline(SVC(decision_function_shape=shape))
    result = eegfuse.evaluate(X, labels, model=model, folds=2, **SETUP)
    expected = cross_val_predict(model, X, labels, cv=result.splits.values())
    np.testing.assert_array_equal(result.predictions, expected[result.trials])
    np.testing.assert_allclose(result.probabilities.sum(axis=1), 1, atol=1e-6)
    assert result.probabilities.max() < 1


@pytest.mark.slow
def test_named_classes_bring_mirroring_back_where_the_labels_are_numbered():
    def voted(**keywords):
        voting = VotingClassifier([("ours", EEGFuseClassifier(**MIRRORING, **keywords))], voting="soft")
        return voting.fit(X, Y).predict_proba(X)

    with pytest.warns(UserWarning, match="left and right are not mirrored"):
        unmirrored = voted()
    with warnings.catch_warnings(action="error", category=UserWarning):
        named = EEGFuseClassifier(**MIRRORING).fit(X, Y)
        np.testing.assert_allclose(voted(classes=["left", "right"]), named.predict_proba(X), atol=1e-7)
        coded = EEGFuseClassifier(**MIRRORING, classes={7: "right", 9: "left"}).fit(
            X, np.where(Y == "left", 9, 7)
        )
    assert np.abs(unmirrored - named.predict_proba(X)).max() > 1e-3
    assert coded.classes_.tolist() == [7, 9]
    np.testing.assert_array_equal(coded.predict_proba(X), named.predict_proba(X)[:, ::-1])
    np.testing.assert_array_equal(coded.predict(X) == 9, named.predict(X) == "left")


@pytest.mark.parametrize("classes", ["left", ["left", "left"], {"left": "a"}, ["a", "b", "c"]])
def test_classes_that_do_not_name_each_label_are_refused(classes):
    with pytest.raises(InputError, match="another name to each of the labels left, right"):
        EEGFuseClassifier(**MIRRORING, classes=classes).fit(X, Y)


@pytest.mark.slow
def test_a_cap_on_epochs_that_no_stage_reaches_is_said_to_do_nothing():
    with pytest.warns(UserWarning, match="epochs=13 does nothing.*more than 12.*settings__epochs"):
        EEGFuseClassifier(**MIRRORING, epochs=13).fit(X, Y)
    with warnings.catch_warnings(action="error", category=UserWarning):
        EEGFuseClassifier(**MIRRORING, epochs=12).fit(X, Y)
