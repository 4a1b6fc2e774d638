"""Which members `ensemble` trains, and their weights. Toy methods stand in, on simulated data."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import eegfuse
from eegfuse.analysis.explain.maps import maps_of
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.methods import ensemble
from eegfuse.methods.anycap import AnyCap
from eegfuse.methods.fused import Member
from eegfuse.methods.registry import METHODS, create
from eegfuse.runs import pretrained_notes, results
from eegfuse.runs.folder import Run
from eegfuse.runs.planning import Planner
from eegfuse.runs.train import Workspace, train
from tests.toys import Tiny, corpus_of, recordings_of

FIXED = {"eegfuse": 1 / 2, "eegnet": 1 / 6, "shallow": 1 / 6, "fbcnet": 1 / 6}
FEW, MANY = 16, 200
RECORDINGS = recordings_of((FEW, MANY))
CORPUS, SMALL = corpus_of(RECORDINGS), corpus_of(RECORDINGS[:2])


@pytest.fixture(scope="module", autouse=True)
def toy_ensemble(toy_methods):
    members = (Member(name, "tiny", Tiny(random_stream=number)) for number, name in enumerate(FIXED))
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(METHODS, "ensemble", replace(ensemble.ENSEMBLE, members=tuple(members)))
        yield


@pytest.fixture(scope="module")
def mixed(toy_ensemble, tmp_path_factory):
    return train(Experiment("ensemble"), CORPUS, tmp_path_factory.mktemp("mixed"), Workspace())


def planned(corpus, source=None, **flags):
    return Planner(Workspace(memory={})).plan(Experiment("ensemble", **flags), corpus, Path("run"), source)


def weights_of(plan):
    """For each lane, those of the members that it trains."""
    return [{name: fit.fusing.weights[name] for name in fit.fusing.members} for fit in plan.fits]


def test_the_networks_gain_weight_with_the_trials():
    shares = map(ensemble.shares_for, range(0, 5000, 7))
    weights = [by_member.get("eegnet", 0) / by_member["eegfuse"] for by_member in shares]
    assert weights == sorted(weights)
    assert weights[0] == 0 < 1 / 3 < weights[-1]


def test_few_trials_train_no_network_and_a_setting_for_one_is_not_lost_in_silence():
    with pytest.warns(UserWarning, match=r"eegnet\.dropout does nothing in ensemble"):
        plan = planned(SMALL, settings={"eegnet.dropout": 0.3})
    assert list(plan.members) == ["eegfuse"]
    assert "weights=fixed trains them" in plan.notes[0]


@pytest.mark.slow
def test_each_fold_has_its_own_members_whatever_its_neighbours(mixed):
    assert [len(run.lanes) for run in mixed.members.values()] == [2, 1, 1, 1]
    assert results.SOME_FOLDS not in mixed.results["caveats"]
    rows, by_member = mixed.predictions(), {name: x.predictions() for name, x in mixed.members.items()}
    alone = eegfuse.evaluate(SMALL, model="ensemble")
    np.testing.assert_allclose(rows.probabilities[:FEW], alone.probabilities, atol=1e-5)
    expected = sum(FIXED[name] * part.probabilities[-MANY:] for name, part in by_member.items())
    np.testing.assert_allclose(rows.probabilities[FEW:], expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("subject", "names"), [(1, ["eegfuse"]), (2, list(FIXED))])
def test_a_folds_decoder_holds_its_members_and_hands_them_on(mixed, subject, names, tmp_path):
    decoder, trials = eegfuse.load(mixed.path, subject), np.random.default_rng(0).normal(0, 10, (4, 3, 100))
    decoder.save(tmp_path / "decoder.npz")
    again = eegfuse.load(tmp_path / "decoder.npz")
    assert list(again.named_members) == names
    np.testing.assert_array_equal(again.predict_proba(trials), decoder.predict_proba(trials))
    assert list(eegfuse.train(SMALL, model="ensemble", pretrain=again).named_members) == names


@pytest.mark.slow
def test_a_run_to_start_from_hands_on_its_weights_and_an_old_one_the_fixed_ones(tmp_path):
    others = corpus_of(recordings_of((FEW,), seed=1), name="others")
    for weights, expected in (("auto", {"eegfuse": 1}), ("fixed", FIXED)):
        train(Experiment("ensemble", {"weights": weights}), others, tmp_path / weights, Workspace())
        plan = planned(CORPUS, Run(tmp_path / weights), pretrain=weights)
        assert weights_of(plan) == [pytest.approx(expected)] * 2


def test_the_trials_of_pretraining_count():
    assert list(weights_of(planned(CORPUS, CORPUS, pretrain="others"))[0]) == list(FIXED)


def test_shares_or_other_weights_keep_the_four_members():
    for settings in ({"weights": "fixed"}, {"shares": "3,1,1,1"}, {"weights": "held_out"}):
        assert weights_of(planned(SMALL, settings=settings, align=True)) == [pytest.approx(FIXED)]
    with pytest.raises(InputError, match="chooses the shares itself"):
        create("ensemble", {"weights": "auto", "shares": "1,1,1,1"})
    with pytest.raises(InputError, match="one of fixed, held_out, got"):
        create("lda+fbcsp", {"weights": "auto"})


def test_anycap_joins_only_aligned_trials_of_the_two_hands_from_people_new_to_it(monkeypatch):
    assert "anycap" not in planned(SMALL).members
    assert weights_of(planned(SMALL, align="past")) == [{"eegfuse": 0.5, "anycap": 0.5}]
    classes = ("left", "feet")
    plan = planned(corpus_of(recordings_of((FEW,), classes=classes), classes=classes), align=True)
    assert list(plan.members) == ["eegfuse"]
    assert "anycap was left out. anycap tells the left hand from the right" in plan.notes[0]
    monkeypatch.setattr(AnyCap, "has_seen", lambda *_: ["2"])
    plan = planned(CORPUS, align=True)
    assert ["anycap" in lane for lane in weights_of(plan)] == [True, False]
    assert not pretrained_notes.seen_subjects(plan), "no leak, since anycap was left out for that subject"
    assert "for subject 2" in plan.notes[0]
    plan = planned(CORPUS, align=True, protocol="cross_subject", test_subjects=("1",))
    assert "anycap" in plan.members and not plan.notes


def test_without_a_trial_to_learn_from_it_is_anycap_where_that_may_join(monkeypatch):
    with pytest.warns(UserWarning, match="highpass does nothing in ensemble"):
        plan = planned(SMALL, align="past", train_trials=0, settings={"causal": True, "highpass": 4})
    assert weights_of(plan) == [{"anycap": 1}]
    assert plan.members["anycap"].experiment.method() == AnyCap(causal=True)
    for settings, align in (({}, False), ({"align": "false"}, False), ({"weights": "fixed"}, True)):
        with pytest.raises(InputError, match=r"nothing to learn from|joins with --align"):
            planned(SMALL, align=align, train_trials=0, settings=settings)
    monkeypatch.setattr(AnyCap, "has_seen", lambda *_: ["1"])
    with pytest.raises(InputError, match="have seen subject 1"):
        planned(SMALL, align=True, train_trials=0)


@pytest.mark.slow
def test_a_run_without_training_trials_scores_exports_and_repeats_as_anycap(tmp_path):
    run = train(Experiment("ensemble", align=True, train_trials=0), SMALL, tmp_path / "run", Workspace())
    alone = train(Experiment("anycap", train_trials=0), SMALL, tmp_path / "alone", Workspace())
    again = train(run.experiment, SMALL, tmp_path / "again", Workspace())
    for other in (alone, again):
        np.testing.assert_array_equal(other.predictions().probabilities, run.predictions().probabilities)
    eegfuse.load(run.path).save(tmp_path / "decoder.npz")
    trials = np.random.default_rng(0).normal(0, 10, (6, 3, 100))
    ours, theirs = (eegfuse.load(path) for path in (tmp_path / "decoder.npz", alone.path))
    np.testing.assert_array_equal(
        ours.predict_proba(trials, sfreq=100), theirs.predict_proba(trials, sfreq=100)
    )


@pytest.mark.slow
def test_held_out_trials_take_the_weight_from_anycap_where_it_is_wrong(monkeypatch, tmp_path):
    # The toy's louder electrode is the opposite of a motor rhythm's, and here anycap may not adapt.
    monkeypatch.setattr(AnyCap, "fitted", lambda self, variables, *_: variables)
    run = train(Experiment("ensemble", align=True), CORPUS, tmp_path, Workspace())
    few, many = (
        dict(zip(run.members, run.variables(x)["fitted"]["weights"], strict=True)) for x in run.lanes
    )
    assert few["anycap"] == few["eegfuse"] == 0.5
    assert many["anycap"] < many["eegfuse"] / 3
    assert sum(many.values()) == pytest.approx(1)
    assert list(eegfuse.load(tmp_path, 1).named_members) == ["eegfuse", "anycap"]


@pytest.mark.slow
def test_a_run_without_networks_is_explained_and_trained_again_as_an_audit_does(tmp_path):
    run = train(Experiment("ensemble"), SMALL, tmp_path / "run", Workspace())
    again = train(run.experiment, SMALL, tmp_path / "again", Workspace())
    np.testing.assert_array_equal(again.predictions().probabilities, run.predictions().probabilities)
    maps = eegfuse.explain(run.path, SMALL, perturbations=32).by_branch
    np.testing.assert_allclose(maps["model"], maps["eegfuse"])


@pytest.mark.slow
def test_members_of_other_electrodes_and_of_only_some_folds_are_explained(monkeypatch, tmp_path):
    monkeypatch.setattr(AnyCap, "has_seen", lambda *_: ["2"])
    wide = corpus_of(recordings_of((FEW, FEW), channels=("C4", "Oz", "Cz", "C3")))
    run = train(Experiment("ensemble", align=True), wide, tmp_path, Workspace())
    new, seen = (maps_of(run, wide, 32, [subject]) for subject in "12")
    anycap = maps_of(run.members["anycap"], wide, 32).by_branch["model"]
    assert new.channels == ["C4", "Oz", "Cz", "C3"] and not new.by_branch["anycap"][..., 1].any()
    np.testing.assert_array_equal(new.by_branch["anycap"][..., [3, 2, 0]], anycap)
    np.testing.assert_allclose(
        new.by_branch["model"], (new.by_branch["eegfuse"] + new.by_branch["anycap"]) / 2
    )
    np.testing.assert_allclose(seen.by_branch["model"], seen.by_branch["eegfuse"])
