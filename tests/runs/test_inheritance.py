"""What a lane inherits is matched to its trials, and checked like them."""

import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import eegfuse
from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment, prepare_data
from eegfuse.runs.folder import Run
from eegfuse.runs.inheritance import renamed, with_filters_of
from eegfuse.runs.planning import Planner
from eegfuse.runs.pretraining import NOT_COMPARED
from eegfuse.runs.workspace import Workspace
from eegfuse.training.lanes import Lane
from tests.toys import CHANNELS, SFREQ, Tiny, corpus_of, recording, recordings_of

pytestmark = pytest.mark.usefixtures("toy_methods")

RECORDINGS = recordings_of((16, 16, 16))
CORPUS = corpus_of(RECORDINGS)
UNMOVED = {"learning_rate": 1e-30}


def arrays(subject, names=("left", "right")):
    source = recording(subject, 1, 40)
    trials = np.stack([source.signal[:, event.sample : event.sample + 100] for event in source.events])
    return trials, [names[event.name == "right"] for event in source.events]


@pytest.fixture(scope="module")
def decoder(toy_methods):
    return eegfuse.train(*arrays(1), model="tiny", sfreq=SFREQ, channels=CHANNELS)


def going_on(decoder, names=("left", "right"), **options):
    trials, labels = arrays(2, names)
    result = eegfuse.train(
        trials, labels, model="tiny", sfreq=SFREQ, pretrain=decoder, settings=UNMOVED, **options
    )
    return result, np.mean(result.predict(trials) == labels)


@pytest.mark.slow
def test_unnamed_electrodes_are_matched_by_position_with_a_warning(decoder):
    with pytest.warns(UserWarning, match="matched by position"):
        result, accuracy = going_on(decoder)
    np.testing.assert_array_equal(*(x.variables["params"]["spatial"] for x in (result, decoder)))
    assert accuracy > 0.8


@pytest.mark.slow
def test_other_electrodes_altogether_start_afresh_and_not_from_zero(decoder):
    with pytest.warns(UserWarning, match="none of these electrodes"):
        result, _ = going_on(decoder, channels=("O1", "Oz", "O2"))
    assert result.variables["params"]["spatial"].all()


@pytest.mark.slow
@pytest.mark.parametrize("names", [("left_hand", "right_hand"), ("left fist", "Right fist")])
def test_classes_keep_their_layer_under_other_names_and_in_another_order(names, decoder):
    with pytest.warns(UserWarning, match=f"takes left for {names[0]}"):
        assert going_on(decoder, names, channels=CHANNELS)[1] > 0.8


def test_only_classes_that_mean_the_same_are_matched():
    source = Layout(CHANNELS, SFREQ, 100, ("left_foot", "right_hand", "both_feet", "both_fists"))
    target = replace(source, classes=("left", "right", "foot", "tongue"))
    assert renamed(source, target).classes == ("left_foot", "right", "foot", "both_fists")


@pytest.mark.slow
def test_a_model_is_tested_as_it_is_in_the_band_that_it_learnt(tmp_path):
    options = {"model": "tiny", "protocol": "cross_subject"}
    source = eegfuse.evaluate(
        CORPUS, band=(20, 30), settings={"notch": 25}, workdir=tmp_path / "a", **options
    )
    options |= {"pretrain": tmp_path / "a", "train_trials": 0}
    for _ in range(2):
        tested = eegfuse.evaluate(CORPUS, workdir=tmp_path / "b", **options)
        np.testing.assert_allclose(tested.probabilities, source.probabilities, atol=2e-6)
    assert Run(tmp_path / "b").preprocessing == Run(tmp_path / "a").preprocessing
    for _ in range(2):  # a filter of its own beside the inherited band
        eegfuse.evaluate(CORPUS, workdir=tmp_path / "c", settings={"lowpass": 28}, **options)
    assert Run(tmp_path / "c").preprocessing.bands == ((20, 30), (0.5, 28))
    other = eegfuse.evaluate(CORPUS, band=(2, 8), **options)
    assert any("20-30 Hz there and 2-8 Hz here" in note for note in other.notes)


def stored(method, band=None):
    settings = {"method": method.settings(), "experiment": {"band": band}}
    return SimpleNamespace(settings=settings, exists=True)


def test_branches_inherit_their_filters_and_a_method_keeps_those_that_it_was_given():
    def inherited(source, model, run=None, **settings):
        experiment = Experiment(model, settings, pretrain="run", train_trials=0)
        return with_filters_of(stored(source), experiment, run).method()

    fusion = eegfuse.FeatureFusion(["tiny"])
    source = fusion.changed({"tiny.notch": 25.0, "tiny.lowpass": 20.0})
    branch = inherited(source, fusion, lowpass=30).members[0].method
    assert (branch.notch, branch.lowpass) == (25, 30)
    assert inherited(Tiny(notch=25.0), Tiny(lowpass=20.0)) == Tiny(notch=25.0, lowpass=20.0)
    assert inherited(Tiny(notch=25.0), "tiny", run=stored(Tiny())) == Tiny()  # as release 0.3 began it


@pytest.mark.slow
def test_two_peoples_arrays_without_subjects_are_told_the_keyword(tmp_path):
    options = {"model": "tiny", "sfreq": SFREQ, "channels": CHANNELS, "folds": 2}
    eegfuse.evaluate(*arrays(1), workdir=tmp_path, **options)
    for pretrain in (tmp_path, "others"):
        with pytest.raises(InputError, match="subjects="):
            eegfuse.evaluate(*arrays(2), pretrain=pretrain, **options)
    assert eegfuse.evaluate(*arrays(2), pretrain=tmp_path, subjects=["2"] * 40, **options).accuracy > 0.7


@pytest.mark.slow
@pytest.mark.parametrize("pretrain", ["pooled", "others", "elsewhere"])
def test_test_trials_that_come_through_pretraining_are_a_leak(pretrain):
    def leaks(extra):
        copy = [replace(extra, subject="4", session="1"), recording(4, 2, 16)]
        corpus = CORPUS if pretrain == "elsewhere" else corpus_of(RECORDINGS + copy)
        source = corpus_of(copy, "elsewhere") if pretrain == "elsewhere" else pretrain
        notes = eegfuse.evaluate(corpus, model="tiny", pretrain=source, epochs=1).notes
        return [note for note in notes if note.startswith("LEAK")]

    (note,) = leaks(RECORDINGS[1])
    assert "subject 1, session 2" in note and "subject 4, session 1" in note
    assert not leaks(recording(4, 1, 16))


@pytest.mark.slow
def test_a_saved_run_is_checked_for_copies_if_it_has_this_data_and_else_the_score_says_so(tmp_path):
    def notes(corpus, source):
        return eegfuse.evaluate(corpus, model="tiny", pretrain=tmp_path / source, epochs=1).notes

    for name, extra in {"copied": RECORDINGS[1], "sound": recording(4, 1, 16)}.items():
        added = [replace(extra, subject="4", session="1"), recording(4, 2, 16)]
        corpus = corpus_of(RECORDINGS + added, name, checksums={"all": name})
        eegfuse.evaluate(corpus, model="tiny", protocol="cross_subject", epochs=1, workdir=tmp_path / name)
        found = notes(corpus, name)
        assert any(note.startswith("LEAK") for note in found) == (name == "copied")
        assert NOT_COMPARED not in found
    assert NOT_COMPARED in notes(corpus, "copied")


def test_a_repeated_member_is_warned_of_its_random_stream_only_if_the_user_set_it(tmp_path):
    def plan(**settings):
        Planner(Workspace(memory={})).plan(Experiment("fbcsp+fbcsp", settings), CORPUS, tmp_path)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plan()
    with pytest.warns(UserWarning, match="random_stream does nothing"):
        plan(**{"fbcsp_2.random_stream": 4})


@pytest.mark.slow
def test_a_pool_that_diverges_fails_its_own_point_only():
    search = eegfuse.sweep(CORPUS, model="tiny", pretrain="pooled", space={"learning_rate": [1e38, 0.03]})
    assert list(search.winners.values()) == [{"learning_rate": 0.03}] * 3


def test_sessions_keep_their_ages_in_shuffled_rows():
    trials = prepare_data(Experiment("tiny").completed_by(CORPUS), CORPUS).trials
    rows = np.flatnonzero(trials.subjects == "2")[::-1]
    np.testing.assert_array_equal(Lane.of(trials, "a", 0, rows, rows[:0]).ages, trials.sessions[rows] == "1")


@pytest.mark.slow
def test_a_fusion_with_a_member_that_is_not_pretrained_can_be_repeated_and_gain_a_seed(tmp_path):
    options = {"model": ["tiny", "fbcsp"], "pretrain": "pooled", "settings": {"weights": "held_out"}}
    first, again, more = (eegfuse.evaluate(CORPUS, workdir=tmp_path, seeds=n, **options) for n in (1, 1, 2))
    np.testing.assert_array_equal(first.probabilities, again.probabilities)
    np.testing.assert_array_equal(first.probabilities, more.probabilities[more.seeds == 0])
    assert set(more.seeds) == {0, 1}


def test_a_run_of_release_0_3_is_tested_behind_its_own_cleaning():
    stored = Run(Path(__file__).parents[1] / "stored" / "v3" / "run")

    def cleaning(**settings):
        experiment = Experiment("eegnet", settings, pretrain=str(stored.path), train_trials=0)
        return with_filters_of(stored, experiment, None).method().cleaning

    assert [cleaning(), cleaning(cleaning=2), cleaning(robust=False, repair=False)] == [1, 2, 2]
