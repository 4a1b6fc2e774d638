"""Run folders, and what training may know of test data."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import chex
import numpy as np
import pytest
from sklearn.metrics import cohen_kappa_score

import eegfuse
from eegfuse import provenance
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.runs import checkpoints, results
from eegfuse.runs.folder import Run, default_workdir
from eegfuse.runs.train import Workspace, train
from eegfuse.training.runtime.placement import Execution
from tests.toys import CLASSES, contents, corpus_of, recordings_of

pytestmark = pytest.mark.usefixtures("toy_methods")

STAGED = Experiment("staged", seeds=2)
RECORDINGS = recordings_of()
CORPUS = corpus_of(RECORDINGS, checksums={"a.edf": "1"})


@pytest.fixture(scope="module")
def finished(toy_methods, tmp_path_factory):
    return train(STAGED, CORPUS, tmp_path_factory.mktemp("run"), Workspace())


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished.path, tmp_path / "copy")


def with_test_session(change):
    return corpus_of([change(each) if each.session == "2" else each for each in RECORDINGS])


@pytest.mark.slow
def test_the_results_follow_from_the_predictions(finished):
    rows, stored = finished.predictions(), finished.results
    assert len(rows.labels) == 2 * (30 + 24 + 18)
    assert rows.labels[:30].tolist() == [CLASSES.index(event.name) for event in RECORDINGS[1].events]
    assert rows.trials[:30].tolist() == list(range(30, 60))
    np.testing.assert_allclose(rows.probabilities.sum(axis=1), 1, atol=1e-5)
    for name, scores in stored["subjects"].items():
        seeds = [(rows.subjects == name) & (rows.seeds == seed) for seed in (0, 1)]
        kappa = np.mean([cohen_kappa_score(rows.labels[own], rows.predictions[own]) for own in seeds])
        accuracy = np.mean((rows.labels == rows.predictions)[rows.subjects == name])
        expected = {"accuracy": accuracy, "kappa": kappa, "chance": 0.5, "n_trials": seeds[0].sum()}
        assert scores == pytest.approx(expected | {"balanced_accuracy": accuracy})
    assert stored["accuracy"] == pytest.approx(np.mean([s["accuracy"] for s in stored["subjects"].values()]))
    assert stored["accuracy"] > 0.8
    assert "SIMULATED" in results.table(stored)


def test_changing_test_labels_changes_no_prediction(finished, tmp_path):
    def all_left(recording):
        return replace(recording, events=tuple(event._replace(name="left") for event in recording.events))

    other = train(STAGED, with_test_session(all_left), tmp_path, Workspace()).predictions()
    assert not other.labels.any()
    np.testing.assert_array_equal(other.probabilities, finished.predictions().probabilities)


@pytest.mark.slow
def test_changing_test_signals_changes_no_weight(finished, tmp_path):
    corpus = with_test_session(lambda recording: replace(recording, signal=50 * recording.signal[::-1]))
    other = train(STAGED, corpus, tmp_path, Workspace())
    for lane in finished.lanes:
        chex.assert_trees_all_equal(other.variables(lane), finished.variables(lane))
    assert other.results["accuracy"] < 0.6


def test_shuffled_labels_are_scored_as_shuffled_and_are_not_learnt(finished, tmp_path):
    run = train(replace(STAGED, shuffle_labels=True), CORPUS, tmp_path, Workspace())
    assert 0.3 < np.mean(run.predictions().labels == finished.predictions().labels) < 0.7
    assert 0.35 < run.results["accuracy"] < 0.65
    assert "The labels were shuffled." in run.results["caveats"]


@pytest.mark.parametrize(
    ("experiment", "corpus", "message"),
    [
        (replace(STAGED, settings={"dropout": "0.2"}), CORPUS, "dropout was 0.1, now 0.2"),
        (replace(STAGED, model="tiny"), CORPUS, "model was staged, now tiny"),
        (replace(STAGED, seeds=1), CORPUS, "seeds was 2, now 1"),
        (replace(STAGED, band=(8, 30)), CORPUS, "band was None"),
        (STAGED, replace(CORPUS, checksums={"a.edf": "2"}), "a.edf among them"),
    ],
)
def test_other_settings_in_a_used_folder_are_refused_and_harm_nothing(copy, experiment, corpus, message):
    before = contents(copy)
    with pytest.raises(InputError, match=f"holds a run with other settings.*{message}"):
        train(experiment, corpus, copy, Workspace())
    assert contents(copy) == before


def test_a_folder_of_other_things_and_a_file_are_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    for workdir in (tmp_path, tmp_path / "thesis.tex", tmp_path / "thesis.tex" / "run"):
        with pytest.raises(InputError, match="--workdir"):
            train(STAGED, CORPUS, workdir, Workspace())
    assert contents(tmp_path) == {"thesis.tex": b"mine"}


def test_a_refused_experiment_leaves_no_folder(tmp_path):
    with pytest.raises(InputError, match="--folds"):
        train(replace(STAGED, folds=3), CORPUS, tmp_path / "run", Workspace())
    assert not any(tmp_path.iterdir())


def test_a_finished_run_trains_nothing_again_however_it_is_run(copy):
    before = contents(copy)
    (copy / "predictions.csv").unlink()
    spelt_out = replace(STAGED, settings={"dropout": "0.10"}, protocol="sessions")
    train(spelt_out, CORPUS, copy, Workspace(Execution("vmap")))
    assert contents(copy) == before


def test_a_damaged_checkpoint_is_named_and_its_lane_can_be_trained_anew(finished, copy):
    run = Run(copy)
    lane = copy / "checkpoints" / run.lanes[1].folder
    shutil.rmtree(lane / "final" / "arrays")
    with pytest.raises(InputError, match=f"damaged.*Remove {lane} "):
        run.variables(run.lanes[1])
    shutil.rmtree(lane)
    train(STAGED, CORPUS, copy, Workspace())
    assert (copy / "predictions.csv").read_bytes() == (finished.path / "predictions.csv").read_bytes()


@pytest.mark.slow
def test_a_full_disk_is_explained_and_the_run_resumes(finished, tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch, pytest.raises(InputError, match="Cannot write the checkpoint"):
        patch.setattr(checkpoints._checkpointer(), "save", full)
        train(STAGED, CORPUS, tmp_path, Workspace())
    with pytest.raises(InputError, match="has not finished"):
        Run(tmp_path).predictions()
    train(STAGED, CORPUS, tmp_path, Workspace())
    assert (tmp_path / "predictions.csv").read_bytes() == (finished.path / "predictions.csv").read_bytes()


def test_a_newer_format_is_refused(copy):
    settings = json.loads((copy / "settings.json").read_text())
    (copy / "settings.json").write_text(json.dumps(settings | {"format_version": 99}))
    with pytest.raises(InputError, match="format version 99"):
        train(STAGED, CORPUS, copy, Workspace())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_failed_lane_is_named_and_left_out_of_the_figures(finished, tmp_path):
    overflowing = replace(RECORDINGS[0], signal=1e300 * RECORDINGS[0].signal)
    run = train(STAGED, corpus_of([overflowing, *RECORDINGS[1:]]), tmp_path / "one", Workspace())
    assert run.results["subjects"] == {name: finished.results["subjects"][name] for name in ("2", "3")}
    assert "FAILED: subject 1, seed 1: the loss turned NaN" in results.table(run.results)
    assert "2 of 6 lanes failed" in results.table(run.results)
    with pytest.raises(InputError, match="Every lane failed"):
        train(replace(STAGED, settings={"learning_rate": 1e38}), CORPUS, tmp_path / "all", Workspace())


@pytest.mark.slow
def test_cached_trials_spare_reading_and_a_damaged_cache_is_rebuilt(finished, tmp_path, monkeypatch):
    reads = []
    corpus = replace(CORPUS, read=lambda: reads.append(1) or iter(RECORDINGS), source={"name": "toy"})

    def reads_after(name, experiment=STAGED):
        run = train(replace(experiment, seeds=1), corpus, tmp_path / name, Workspace(cache_dir=tmp_path))
        same = np.array_equal(run.predictions().probabilities, finished.predictions().probabilities[:72])
        return len(reads), same

    assert [reads_after("first"), reads_after("second")] == [(1, True), (1, True)]
    (cached,) = (tmp_path / "trials").iterdir()
    cached.write_bytes(cached.read_bytes()[:1000])
    assert reads_after("third") == (2, True)
    monkeypatch.setattr(provenance, "_SOURCE", "edited")
    assert reads_after("edited") == (3, True)
    monkeypatch.setitem(provenance.versions(), "scipy", "99")
    assert reads_after("upgraded") == (4, True)
    assert reads_after("fourth", replace(STAGED, band=(8, 30))) == (5, False)
    assert len(list((tmp_path / "trials").iterdir())) == 1  # of simulated trials, only the latest stay


def edited(path, change):
    stored = json.loads(path.read_text())
    change(stored)
    path.write_text(json.dumps(stored))


def as_release_0_1(folder):
    """Takes from a run folder what that release did not write."""

    def strip(settings):
        del settings["made_by"], settings["split"], settings["computes"]
        del settings["experiment"]["test_sessions"], settings["method"]["label_smoothing"]

    edited(folder / "settings.json", strip)
    edited(
        folder / "results.json",
        lambda r: r.update(backend="tpu", versions={"eegfuse": "0.1.0"}) or r.pop("code"),
    )


def test_a_finished_run_of_other_code_says_so_and_keeps_its_backend_and_versions(finished, copy):
    assert "OTHER CODE" not in results.table(finished.results)
    as_release_0_1(copy)
    before = contents(copy)
    (copy / "predictions.csv").unlink()
    run = train(STAGED, CORPUS, copy, Workspace())
    assert contents(copy) == before
    assert (
        f"OTHER CODE made these stored results (eegfuse 0.1.0, now {eegfuse.__version__})"
        in results.table(run.results)
    )


def test_a_run_that_other_code_finishes_says_so_for_good(copy, monkeypatch):
    shutil.rmtree(copy / "checkpoints" / Run(copy).lanes[0].folder)
    monkeypatch.setitem(provenance.versions(), "optax", "99")
    stored = train(STAGED, CORPUS, copy, Workspace()).results
    assert stored["versions"]["optax"].endswith(", 99")
    assert [text for text in stored["caveats"] if text.startswith("MIXED CODE") and ", 99" in text]


def test_a_run_is_not_finished_on_trials_that_other_code_cuts_differently(copy):
    shutil.rmtree(copy / "checkpoints" / Run(copy).lanes[0].folder)
    before = contents(copy)
    shifted = [replace(each, events=each.events[1:]) for each in RECORDINGS]
    with pytest.raises(InputError, match="cut or split the trials differently"):
        train(STAGED, replace(CORPUS, read=lambda: iter(shifted)), copy, Workspace())
    assert contents(copy) == before


def test_a_setting_that_a_stored_run_lacks_counts_as_what_its_release_did(copy):
    as_release_0_1(copy)
    with pytest.raises(InputError, match=r"label_smoothing was 0.0, now 0.1"):
        train(replace(STAGED, settings={"label_smoothing": 0.1}), CORPUS, copy, Workspace())
    with pytest.raises(InputError, match="test_sessions was None"):
        train(replace(STAGED, test_sessions=("1",)), CORPUS, copy, Workspace())
    with_sidecar = replace(CORPUS, checksums={"a.edf": "1", "a.tsv": "7"}, sidecars=frozenset({"a.tsv"}))
    assert train(STAGED, with_sidecar, copy, Workspace()).results["backend"] == "tpu"
    edited(copy / "settings.json", lambda settings: settings["method"].pop("filters"))
    with pytest.raises(InputError, match="filters was None, now 4"):
        train(STAGED, CORPUS, copy, Workspace())


def test_later_flags_and_settings_change_the_default_folder_only_when_used():
    stored = Run(Path(__file__).parents[1] / "stored" / "v1" / "run")
    corpus = replace(
        CORPUS, **{key: stored.settings["data"][key] for key in ("name", "classes", "checksums")}
    )
    then = provenance.digest(
        {part: stored.settings[part] for part in ("experiment", "method", "data", "pretraining")}
    )
    assert default_workdir(stored.experiment, corpus).name.endswith(then[:6])
    assert not default_workdir(replace(stored.experiment, test_sessions=("1",)), corpus).name.endswith(
        then[:6]
    )


def test_branches_are_scored_and_lanes_that_guess_are_named(finished, copy):
    assert (finished.results["branches"], finished.results["guessing_lanes"]) == ({}, [])
    for number, lane in enumerate(finished.lanes):

        def change(record, guesses=number == 1):
            rows = np.array(record["probabilities"])
            record["branches"] = {"same": rows.tolist(), "contrary": (1 - rows).tolist()}
            record["train_accuracy"] = 0.58 if guesses else record["train_accuracy"]

        edited(copy / "checkpoints" / lane.folder / "final" / "lane.json", change)
    (copy / "results.json").unlink()
    stored, accuracy = train(STAGED, CORPUS, copy, Workspace()).results, finished.results["accuracy"]
    assert stored["branches"] == pytest.approx({"same": accuracy, "contrary": 1 - accuracy})
    assert f"Each branch alone: same {accuracy:.1%}" in results.table(stored)
    assert results.table(stored).endswith("own training trials: subject 2, seed 0 (58%).")
