"""A repeated command resumes its folder, also when a default has changed since."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from eegfuse.evaluation.experiment import Experiment
from eegfuse.methods.registry import METHODS
from eegfuse.runs import folder, resuming
from eegfuse.runs.sweep import sweep
from eegfuse.runs.train import Workspace, train
from tests.toys import Tiny, corpus_of, recordings_of

CORPUS = corpus_of(recordings_of((24, 24)))
NAMED = Experiment("tiny", {"dropout": "0.2"})


@pytest.fixture(autouse=True)
def in_an_empty_folder(toy_methods, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def unfinish(path):
    (path / "results.json").unlink()
    shutil.rmtree(next((path / "checkpoints").iterdir()))


@pytest.mark.slow
@pytest.mark.parametrize("workdir", [None, Path("mine")])
def test_a_run_keeps_the_defaults_that_it_was_begun_with(workdir, monkeypatch, capsys):
    first = train(NAMED, CORPUS, workdir, Workspace())
    expected = first.predictions().probabilities
    unfinish(first.path)
    monkeypatch.setitem(METHODS, "tiny", Tiny(learning_rate=1e-5))
    again = train(NAMED, CORPUS, workdir, Workspace(verbose=True))
    assert again.path == first.path
    assert again.predictions().probabilities == pytest.approx(expected)
    assert "begun with: learning_rate=0.03" in capsys.readouterr().err


def test_a_call_that_leaves_a_setting_out_takes_it_from_the_folder_with_a_warning():
    train(NAMED, CORPUS, Path("mine"), Workspace())
    with pytest.warns(UserWarning, match="begun with: dropout=0.2"):
        train(Experiment("tiny"), CORPUS, Path("mine"), Workspace())


def test_another_command_does_not_take_over_an_unfinished_run():
    first = train(NAMED, CORPUS, None, Workspace())
    unfinish(first.path)
    other = train(Experiment("tiny"), CORPUS, None, Workspace())
    assert other.path != first.path
    assert other.settings["method"]["dropout"] == 0.1


@pytest.mark.slow
def test_a_sweeps_later_points_keep_the_defaults_of_its_first(monkeypatch):
    points = [replace(NAMED, settings={"dropout": rate}) for rate in (0.1, 0.2)]
    path, record = sweep(points, CORPUS, None, Workspace())
    (path / "ranking.csv").unlink()
    for name in ("refit", "tiny-dropout=0.2"):
        shutil.rmtree(path / name)
    monkeypatch.setitem(METHODS, "tiny", Tiny(learning_rate=1e-5))
    again = sweep(points, CORPUS, None, Workspace())
    assert (again.path, again.record["points"]) == (path, record["points"])


@pytest.mark.parametrize("release", ["v1", "v2"])
def test_a_releases_unfinished_run_is_found_under_its_default_name(release):
    defaults = json.loads((Path(__file__).parents[1] / "stored" / release / "defaults.json").read_text())
    for name, settings in defaults.items():
        command = Experiment(name, {"notch": "50"}).completed_by(CORPUS)
        stored = settings | {"notch": 50.0}
        today = folder.as_json(METHODS[name].settings())
        then = replace(
            command, kept={k: v for k, v in METHODS[name].completed(stored).items() if v != today[k]}
        )
        path = folder.default_workdir(then, CORPUS)
        path.mkdir(parents=True)
        identity = folder.identity_of(then, CORPUS) | {"format_version": 1, "method": stored}
        (path / "settings.json").write_text(json.dumps(identity))
        assert resuming.default_workdir(command, CORPUS, None) == path, name
        assert resuming.default_workdir(replace(command, settings={}), CORPUS, None) != path
