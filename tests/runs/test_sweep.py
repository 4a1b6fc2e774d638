"""Grids, their ranking, and the choice that `launch.benchmark` remembers."""

import csv
import shutil
from dataclasses import replace

import numpy as np
import pytest

from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.methods.registry import METHODS
from eegfuse.runs import sweep, tuning
from eegfuse.runs import train as training
from eegfuse.runs.train import Workspace, train
from eegfuse.training.runtime.placement import Execution
from tests.toys import CHANNELS, CLASSES, contents, corpus_of, recordings_of

pytestmark = pytest.mark.usefixtures("toy_methods")

BASE = Experiment("tiny")
RECORDINGS = recordings_of()
CORPUS = corpus_of(RECORDINGS)


def swept(folder, corpus=CORPUS, seeds=1, **choices):
    return sweep.sweep(sweep.grid(replace(BASE, seeds=seeds), ["tiny"], choices), corpus, folder, Workspace())


def labels(entries):
    return [entry.label for entry in entries]


@pytest.fixture
def trained(monkeypatch):
    """The method, execution and number of unfinished lanes of each call to the engine."""
    calls, train_into = [], training.train_into

    def spy(store, method, layout, inputs, lanes, execution, *rest):
        calls.append((method, execution, sum(not store.is_finished(lane) for lane in lanes)))
        train_into(store, method, layout, inputs, lanes, execution, *rest)

    monkeypatch.setattr(training, "train_into", spy)
    return calls


def test_a_grid_gives_each_model_the_settings_that_it_has_once():
    choices = {"dropout": "0.1, 0.10,0.2", "branches": "1,2/3"}
    points = sweep.grid(BASE, ["eegnet", "mcnn"], choices)
    assert [(p.model, p.method().dropout, getattr(p.method(), "branches", None)) for p in points] == [
        *[("eegnet", rate, None) for rate in (0.1, 0.2)],
        *[("mcnn", rate, branches) for rate in (0.1, 0.2) for branches in ((1, 2), (3,))],
    ]
    with pytest.raises(InputError, match="Did you mean dropout"):
        sweep.grid(BASE, ["eegnet"], {"dropuot": "0.1"})


def test_traced_settings_share_a_program_and_a_sweep_resumes(tmp_path, trained):
    choices = {"learning_rate": "0.03,0.01", "dropout": "0,0.2", "filters": "4,2"}
    entries = swept(tmp_path / "sweep", **choices)
    assert [(method.filters, lanes) for method, _, lanes in trained] == [(4, 12), (2, 12)]
    assert len({entry.run.predictions().probabilities.tobytes() for entry in entries}) == 8

    point = next(e.run for e in entries if e.label == "tiny dropout=0.2 filters=4 learning_rate=0.01")
    alone = train(point.experiment, CORPUS, tmp_path / "alone", Workspace())
    np.testing.assert_array_equal(alone.predictions().probabilities, point.predictions().probabilities)

    ranking = (tmp_path / "sweep" / "ranking.csv").read_bytes()
    shutil.rmtree(point.path / "checkpoints" / point.lanes[0].folder)
    trained.clear()
    swept(tmp_path / "sweep", **choices)
    assert [lanes for *_, lanes in trained] == [1, 0]
    assert (tmp_path / "sweep" / "ranking.csv").read_bytes() == ranking


def test_the_winner_is_picked_by_validation_even_when_the_test_score_disagrees(tmp_path):
    """Left and right change places in the test session, so the better a model learns the worse it scores."""
    corpus = corpus_of([replace(r, signal=r.signal[::-1]) if r.session == "2" else r for r in RECORDINGS])
    winner, loser = entries = swept(tmp_path, corpus, seeds=4, learning_rate="1e-30,0.03")
    assert winner.label == "tiny learning_rate=0.03"
    assert winner.run.results["accuracy"] < loser.run.results["accuracy"] - 0.1
    assert f"Winner: {winner.label}" in sweep.ranking(entries)
    assert sweep.nested_accuracy(entries) < loser.run.results["accuracy"] - 0.1
    with (tmp_path / "ranking.csv").open() as file:
        assert [row["settings"] for row in csv.DictReader(file)] == labels(entries)


def test_a_point_that_diverges_comes_last_and_spares_the_rest(tmp_path):
    entries = swept(tmp_path / "some", learning_rate="1e38,0.03")
    assert labels(entries) == ["tiny learning_rate=0.03", "tiny learning_rate=1e38"]
    assert "learning_rate=1e38  (every lane FAILED)" in sweep.ranking(entries)
    with pytest.raises(InputError, match="every grid point failed"):
        swept(tmp_path / "all", learning_rate="1e38")


def test_the_ranking_gives_the_caveats_of_every_point_once(tmp_path):
    points = [
        *sweep.grid(BASE, ["tiny"], {}),
        *sweep.grid(replace(BASE, epochs=12), ["tiny"], {"dropout": "0.1"}),
    ]
    first, second = entries = sweep.sweep(points, CORPUS, tmp_path, Workspace())
    assert len(first.run.results["caveats"]) < len(second.run.results["caveats"])
    assert [sweep.ranking(entries).count(text) for text in ("capped at 12", "SIMULATED")] == [1, 1]


def test_a_sweep_and_a_single_run_keep_out_of_each_others_folders(tmp_path):
    (entry,) = swept(tmp_path, dropout="0.1")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="holds a single run"):
        swept(entry.run.path, dropout="0.1")
    with pytest.raises(InputError, match="not a run folder"):
        train(BASE, CORPUS, tmp_path, Workspace())
    with pytest.raises(InputError, match="other settings"):
        swept(tmp_path, corpus_of(RECORDINGS, "another"), dropout="0.1,0.2")
    assert contents(tmp_path) == before


def test_the_remembered_choice_replaces_auto_only_and_for_that_model_and_shape_only(tmp_path):
    method, layout = METHODS["eegnet"], Layout(CHANNELS, 100.0, 200, CLASSES)
    tuning.remember(tmp_path, method, layout, tuning.Timing("native", "vmap", 1.0))

    def choice(method, layout=layout, lanes="auto"):
        method, execution = tuning.tuned(tmp_path, method, layout, Execution(lanes))
        return method.lowering, execution.lanes

    assert choice(replace(method, learning_rate=0.5, epochs=3)) == ("native", "vmap")
    assert choice(replace(method, lowering="fft")) == ("fft", "vmap")
    assert choice(method, lanes="map") == ("native", "map")
    assert choice(replace(method, filters=4)) == ("auto", "auto")
    assert choice(method, replace(layout, n_samples=300)) == ("auto", "auto")
    (record,) = (tmp_path / "tuning").iterdir()
    record.write_text("{")
    assert choice(method) == ("auto", "auto")


@pytest.mark.parametrize("name", list(METHODS))
def test_a_models_key_holds_no_address_that_another_process_would_not_share(name):
    layout = Layout(("FC3", "FC4", "C3", "Cz", "C4", "CP3", "CP4"), 250.0, 1125, CLASSES)
    assert " at 0x" not in repr(METHODS[name].model(layout))
