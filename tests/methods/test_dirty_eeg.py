"""What spoilt recordings cost each method."""

from dataclasses import replace

import numpy as np
import pytest

import eegfuse
from eegfuse.live.prediction import at_events
from tests import spoiling
from tests.spoiling import BAD_ELECTRODES, BAD_TRIALS, SPARE, SPREAD, corpus_of, recorded, two_days, without

FAULTS = (*BAD_TRIALS, *BAD_ELECTRODES)
SETTINGS = {"eegfuse": {}, "fbcsp": {}, "eegnet": {"epochs": 200}}


def accuracies(variants, model, **options):
    """Of training on the first day and predicting the second. All fits have one seed and one program."""
    options["settings"] = SETTINGS[model] | options.get("settings", {})
    decoders, scores = {}, {}
    for name, (first, second) in variants.items():
        if first not in decoders:
            decoders[first] = eegfuse.train(corpus_of([first]), model=model, **options)
        rows = at_events(decoders[first], second).rows
        scores[name] = np.mean([label == predicted for _, _, label, predicted, *_ in rows])
    return scores


def spoilt_at_random(seed):
    """Faults at drawn places and of drawn sizes: each kind in the test, and every other kind in training."""
    rng = np.random.default_rng(seed)
    days = two_days(rng, left=0.25)
    variants = {"sound": days}
    for day, kinds in enumerate([FAULTS[seed % 2 :: 2], FAULTS]):
        for kind in kinds:
            changed = list(days)
            if kind in BAD_TRIALS:
                place = rng.choice([0, 1, rng.integers(40)])
                changed[day] = spoiling.with_bad_trial(days[day], rng, kind, place)
            else:
                place, start = rng.choice(SPARE), rng.choice([0, rng.integers(8000)])
                changed[day] = spoiling.with_bad_electrode(days[day], rng, kind, place, start)
            variants[f"{kind} at {place} on day {day + 1}"] = changed
    return variants


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "align"), [(0, False), (1, True), (2, "past")])
@pytest.mark.parametrize("model", SETTINGS)
def test_one_spoilt_trial_or_spare_electrode_moves_accuracy_by_three_points_at_most(model, seed, align):
    scores = accuracies(spoilt_at_random(seed), model, align=align)
    assert scores["sound"] >= 0.95
    assert {name: score for name, score in scores.items() if abs(score - scores["sound"]) > 0.03} == {}


@pytest.mark.slow
def test_the_same_faults_do_harm_with_the_cleaning_off():
    scores = accuracies(spoilt_at_random(0), "fbcsp", settings={"recipe": "paper"})
    assert scores["sound"] >= 0.95 and min(scores.values()) < 0.8


@pytest.mark.slow
@pytest.mark.parametrize("model", SETTINGS)
def test_directions_that_training_never_held_are_ignored(model):
    rng = np.random.default_rng(3)
    first, second = two_days(rng, left=0.25)
    average, blink = np.ones(9), SPREAD[:, :3].sum(axis=1)
    shared = 60 * rng.standard_normal(second.signal.shape[1])  # as from a poor reference
    variants = {
        "average reference, then none": [
            without(first, average),
            replace(second, signal=second.signal + shared),
        ],
        "ICA, then none": [without(first, average, blink), second],
    }
    for draw in range(3):
        variants[f"ICA {draw}"] = [
            without(day, average, blink + rng.normal(0, 0.15, 9)) for day in (first, second)
        ]
    assert min(accuracies(variants, model).values()) >= 0.95


def test_alignment_by_the_past_holds_through_a_long_run_of_one_class():
    rng = np.random.default_rng(4)
    later = recorded(rng, ["left", "right"] * 4 + ["left"] * 26 + ["right"] * 6, session="2")
    assert accuracies({"1": [recorded(rng), later]}, "eegfuse", align="past")["1"] >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("model", ["fbcsp", "eegfuse"])
def test_balanced_classes_find_more_of_a_rare_one(model):
    rng = np.random.default_rng(5)
    labels = np.tile(["left", "rest", "rest", "rest", "rest"], 8)
    days = [recorded(rng, labels, 0.8, subject=str(who), session=day) for who in range(12) for day in "12"]
    corpus, found = corpus_of(days, ("left", "rest")), {}
    for weight in ("none", "balanced"):
        done = eegfuse.evaluate(corpus, model=model, settings={"class_weight": weight})
        found[weight] = [np.mean(done.predictions[done.labels == name] == name) for name in corpus.classes]
    assert min(found["balanced"]) > 0.5 and found["balanced"][0] > found["none"][0] + 0.1
