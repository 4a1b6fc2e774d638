"""A result never depends on what is trained beside it, nor on where its training was stopped."""

import json
from dataclasses import replace
from itertools import count
from pathlib import Path

import flax.linen as nn
import numpy as np
import pytest

import eegfuse
import eegfuse_datasets
from eegfuse.data.trials import Layout
from eegfuse.evaluation.experiment import Experiment
from eegfuse.methods.own import resolve
from eegfuse.methods.registry import create
from eegfuse.runs import checkpoints, executor, ranking
from eegfuse.runs.folder import Run, file_name
from eegfuse.runs.planning import Planner
from eegfuse.runs.sweep import sweep
from eegfuse.runs.train import Workspace, train
from eegfuse.training.runtime.placement import Execution
from tests.toys import Tiny, write_recordings

pytestmark = pytest.mark.usefixtures("toy_methods")

MINE = """
import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from sklearn.ensemble import RandomForestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import eegfuse


class Powers(nn.Module):
    n_classes: int

    @nn.compact
    def __call__(self, x, train=False):
        return nn.Dense(self.n_classes, name="classifier")(jnp.log(x.var(axis=2)))


network = eegfuse.FlaxMethod(module=Powers, epochs=4, batch_size=8, learning_rate=0.03)
forest = make_pipeline(FunctionTransformer(lambda x: x.var(axis=2)), RandomForestClassifier(3))
"""
# For each kind of method, settings with two values that must give different predictions.
SETTINGS = {
    "tiny": {"learning_rate": (1e-6, 0.02), "dropout": (0.0, 0.4), "random_stream": (0, 1), "epochs": (3, 5)},
    "mine.py:network": {"learning_rate": (1e-3, 0.05), "highpass": (1.0, 12.0), "random_stream": (0, 1)},
    "eegfuse": {"lowpass": (25.0, 40.0), "prior_trials": (1.0, 50.0)},
    "mine.py:forest": {"lowpass": (0.0, 12.0), "random_stream": (0, 1), "window_end": (0.6, 1.0)},
    "tiny+fbcsp": {"tiny.learning_rate": (1e-6, 0.02), "highpass": (1.0, 12.0)},
}
PRETRAININGS = ("pooled", None, "others", "run")
N_JOBS = 12


class Branch(nn.Module):
    n_classes: int

    @nn.compact
    def __call__(self, signal, train=False):
        return nn.Dense(self.n_classes, name="classifier")(signal.var(axis=2)), {"features": signal[..., 0]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("neighbours")
    write_recordings(folder / "eeg")
    (folder / "mine.py").write_text(MINE)
    return folder


@pytest.fixture(scope="module")
def corpus(folder):
    return eegfuse_datasets.load("recordings", data_dir=folder / "eeg", classes={"1": "left", "2": "right"})


def drawn(number):
    """A model, its pretraining, further flags, and the settings of two neighbours."""
    rng = np.random.default_rng(number)
    model = list(SETTINGS)[number % len(SETTINGS)]
    pretrain = None if "forest" in model else PRETRAININGS[number % len(PRETRAININGS)]
    flags = {"seeds": int(rng.integers(1, 3)), "align": bool(rng.integers(2))}
    flags |= {"train_trials": 12} if rng.integers(2) else {}
    names = list(SETTINGS[model])
    varied = {names[number // len(SETTINGS) % len(names)], rng.choice(names).item()}
    return model, pretrain, flags, [{x: SETTINGS[model][x][side] for x in sorted(varied)} for side in (0, 1)]


def assert_same(run, alone):
    np.testing.assert_allclose(run.predictions().probabilities, alone.predictions().probabilities, atol=2e-6)


def stopped_and_resumed(action, after, monkeypatch):
    """Stops it ahead of a write to a lane's folder, and repeats it."""
    writes, write = count(), checkpoints._replace_all

    def dying(*arguments):
        if next(writes) == after:
            raise KeyboardInterrupt
        write(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoints, "_replace_all", dying)
        action(Workspace(Execution(checkpoint_seconds=0)))
    return action(Workspace())


@pytest.mark.slow
@pytest.mark.parametrize(
    "number", [0, *(pytest.param(number, marks=pytest.mark.slow) for number in range(1, N_JOBS))]
)
def test_an_experiment_predicts_the_same_in_any_company(number, folder, corpus, tmp_path, monkeypatch):
    monkeypatch.chdir(folder)
    model, pretrain, flags, points = drawn(number)
    base, source = Experiment(resolve(model), window=(0.0, 1.0)), pretrain and corpus
    if pretrain == "run":
        source = train(replace(base, protocol="cross_subject"), corpus, tmp_path / "source", Workspace())
        pretrain = str(source.path)
    experiments = [replace(base, settings=point, pretrain=pretrain, **flags) for point in points]

    def alone(name, experiment):
        return train(experiment, corpus, tmp_path / name, Workspace(), source)

    def swept(name, chosen, workspace):
        sweep(chosen, corpus, tmp_path / name, workspace, source)
        return [Run(tmp_path / name / file_name(ranking.label(experiment))) for experiment in experiments]

    plain = [alone(f"plain{at}", experiment) for at, experiment in enumerate(experiments)]
    held = [
        alone(f"held{at}", replace(experiment, selection=True)) for at, experiment in enumerate(experiments)
    ]
    assert not np.allclose(*(run.predictions().probabilities for run in plain), atol=1e-5)

    forwards = swept("forwards", experiments, Workspace())
    backwards = stopped_and_resumed(
        lambda workspace: swept("backwards", experiments[::-1], workspace), 2 + number % 4, monkeypatch
    )
    for run, expected in zip([*forwards, *backwards], held * 2, strict=True):
        assert_same(run, expected)

    lines = ["[data.toy]", 'dataset = "recordings"', 'data_dir = "eeg"', 'classes = "1:left,2:right"']
    lines += ["window = [0, 1]"]
    for at, point in enumerate(points):
        keys = {"model": model, **flags, **({"pretrain": pretrain} if pretrain else {})}
        keys |= {f'set."{name}"': value for name, value in point.items()}
        lines += [f"[methods.point{at}]", *(f"{key} = {json.dumps(value)}" for key, value in keys.items())]
    (folder / "study.toml").write_text("\n".join(lines))
    found = eegfuse.study(folder / "study.toml", tmp_path / "study")
    for path, expected in zip(found._folders.values(), plain, strict=True):
        assert_same(Run(path), expected)


def test_the_jobs_cover_every_kind_of_method_and_of_pretraining():
    jobs = [drawn(number) for number in range(N_JOBS)]
    assert {model for model, *_ in jobs} == set(SETTINGS)
    assert {pretrain for _, pretrain, *_ in jobs} == set(PRETRAININGS)
    assert (
        {flags["align"] for _, _, flags, _ in jobs} == {"train_trials" in x[2] for x in jobs} == {True, False}
    )
    assert jobs[0][1] == "pooled" and "learning_rate" in jobs[0][3][0]


@pytest.mark.slow
def test_other_filters_are_lanes_of_one_call_and_equal_fits_are_trained_once(folder, corpus, monkeypatch):
    calls, train_into = [], executor.train_into

    def spy(store, method, layout, inputs, lanes, *rest, **options):
        calls.append((len(inputs), len(lanes)))
        train_into(store, method, layout, inputs, lanes, *rest, **options)

    monkeypatch.setattr(executor, "train_into", spy)
    network = resolve(f"{folder}/mine.py:network")
    eegfuse.sweep(corpus, model=network, window=(0, 1), space={"highpass": [1.0, 12.0]})
    assert calls[0] == (2 * 144, 2 * 3)
    calls.clear()
    eegfuse.sweep(corpus, model="tiny", window=(0, 1), pretrain="pooled", space={"fine_tuning": [0.2, 0.5]})
    assert [lanes for _, lanes in calls[:3]] == [1, 3, 3]


@pytest.mark.parametrize("repair", [False, True])
def test_the_decoder_is_fitted_as_the_model_that_will_predict(repair):
    layout, method = Layout(("C3", "Cz", "C4"), 80.0, 160, ("left", "right")), create("eegfuse")
    method = method.changed({"repair": repair})
    assert method.static().model(layout) == method.model(layout)


def test_repeated_members_keep_apart_whatever_random_stream_is_set():
    def streams(model, **settings):
        return [x.random_stream for x in Experiment(resolve(model), settings).method().member_methods()]

    assert streams("tiny+tiny") == streams("tiny+tiny", random_stream=0) == [0, 1]
    assert streams("tiny+tiny", random_stream="5") == [5, 6]
    assert streams("tiny+tiny", **{"random_stream": 5, "tiny_2.random_stream": 9}) == [5, 9]
    assert streams([Tiny(random_stream=number) for number in (1, 2, 3)]) == [1, 2, 3]


@pytest.mark.slow
def test_fusions_of_one_name_start_from_their_own_given_variables(corpus):
    def fusion(bias):
        layer = {"kernel": np.zeros((3, 2), np.float32), "bias": np.array([bias, 0], np.float32)}
        given = {"variables": {"params": {"classifier": layer}}, "learning_rate": 1e-30, "epochs": 1}
        branch = eegfuse.FlaxMethod(module=Branch, **given)
        return Experiment(eegfuse.FeatureFusion([branch], **{"head.epochs": 1}), window=(0.0, 1.0))

    workspace = Workspace(memory={})
    planner = Planner(workspace)
    fits = [next(iter(planner.plan(fusion(bias), corpus, Path(str(bias))).fits)) for bias in (3, -3)]
    executor.Executor(workspace).execute(fits)
    named = [workspace.outcome(fit).branches["Branch"].argmax(axis=1) for fit in fits]
    assert [set(classes) for classes in named] == [{0}, {1}]
