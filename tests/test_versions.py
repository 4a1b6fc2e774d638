"""What we ask of our dependencies' versions. `.ci/versions` runs tests at both ends of their ranges."""

import tomllib
import warnings
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement

from eegfuse.evaluation import metrics

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
REQUIRED = {each.name: each.specifier for each in map(Requirement, PROJECT["dependencies"])}


def test_every_dependency_has_a_lower_bound():
    assert [name for name, bounds in REQUIRED.items() if not any(b.operator == ">=" for b in bounds)] == []


@pytest.mark.parametrize(
    ("name", "release"),
    [
        ("mne", "1.11.0"),
        ("optax", "0.2.4"),
        ("orbax-checkpoint", "0.11.24"),
        ("protobuf", "5.29.6"),
        ("scipy", "1.15.2"),
    ],
)
def test_releases_that_are_known_to_fail_are_ruled_out(name, release):
    assert release not in REQUIRED[name]


@pytest.mark.parametrize("category", [DeprecationWarning, FutureWarning])
@pytest.mark.parametrize("module", ["eegfuse.runs.train", "eegfuse_datasets", "launch.train"])
def test_our_own_use_of_something_deprecated_is_an_error(category, module):
    with pytest.raises(category):
        warnings.warn_explicit("going away", category, "file.py", 1, module)


def test_scores_by_class_survive_scikit_learn_s_change_of_default(monkeypatch):
    from sklearn.metrics import precision_recall_fscore_support

    def as_in_1_12(*arguments, average="binary", **options):
        return precision_recall_fscore_support(*arguments, average=average, **options)

    monkeypatch.setattr("sklearn.metrics.precision_recall_fscore_support", as_in_1_12)
    scores = metrics.class_scores(np.array([0, 1, 1]), np.array([0, 0, 1]), np.eye(2)[[0, 0, 1]])
    np.testing.assert_array_equal(scores.recall, [1, 0.5])
