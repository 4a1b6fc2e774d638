"""What cleaning promises whatever the signal: it keeps order, classes, and each trial's own prediction."""

import warnings
from dataclasses import replace
from functools import cache

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import pytest

import eegfuse
from eegfuse.data.recording import Event, Recording
from eegfuse.live.prediction import at_events
from eegfuse.methods.stacked.absent import completion
from eegfuse.signal.alignment import align
from eegfuse.signal.covariance import inverse_root
from eegfuse.signal.epoching import cut_trials
from eegfuse.signal.preprocessing import Preprocessing
from tests import spoiling
from tests.spoiling import CHANNELS, LENGTH, SFREQ, WINDOW, as_array, corpus_of, recorded

CLEANING = Preprocessing(CHANNELS, SFREQ, WINDOW, bands=((0.5, 40),), robust=True, repair=True, cleaning=2)
GAINS = (1, 2, 4, 7, 12, 20, 30, 60, 300, 10_000)
REST_OR_CLENCH = ("rest", "clench")


class Power(nn.Module):
    n_classes: int

    @nn.compact
    def __call__(self, signal, train=False):
        return nn.Dense(self.n_classes)(jnp.log(signal.var(axis=2) + 1e-3))


MODELS = {
    "eegfuse": "eegfuse",
    "fbcsp": "fbcsp",
    "network": eegfuse.FlaxMethod(module=Power, learning_rate=0.1),
}


def louder(recording, trials, gain, rows=slice(None)):
    signal = recording.signal.copy()
    for trial in trials:
        signal[rows, recording.events[trial].sample :][..., :LENGTH] *= gain
    return replace(recording, signal=signal)


def as_epochs(recording):
    """With a gap after each trial."""
    trials, labels = as_array(recording)
    signal = np.pad(trials, ((0, 0), (0, 0), (0, 1)), constant_values=np.nan)
    events = tuple(Event(number * (LENGTH + 1), str(name)) for number, name in enumerate(labels))
    return Recording(np.hstack(signal), SFREQ, CHANNELS, events, session=recording.session)


def clenching(seed, rows=slice(None), **where):
    """A quarter of the trials have broadband noise of 30 times their amplitude."""
    rng = np.random.default_rng(seed)
    labels = rng.permuted(np.tile(["rest", "rest", "rest", "clench"], (10, 1)), axis=1).ravel()
    recording = recorded(rng, labels, **where)
    for cue in (cue for cue in recording.events if cue.name == "clench"):
        part = recording.signal[rows, cue.sample : cue.sample + LENGTH]
        part += 30 * part.std() * rng.standard_normal(part.shape)
    return recording


def sizes_by_gain(seed, how, epoched=False, aligned=False):
    rng = np.random.default_rng(seed)
    sound, trial, sizes = recorded(rng, 20), rng.integers(8, 20), []
    for gain in GAINS:
        recording = louder(sound, [trial], gain)
        trials = cut_trials(corpus_of([as_epochs(recording) if epoched else recording]), how)
        if aligned:
            trials = align(trials, aligned == "past", robust=True, cleaned_by=how)[0]
        sizes.append(trials.signal[trial].std())
    return np.array(sizes)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {}),
        ({}, {"epoched": True}),
        ({"causal": True}, {}),
        ({"sfreq": 80.0, "limit_trials": False}, {}),
        ({"sfreq": 80.0, "limit_trials": False, "causal": True}, {}),
        ({"standardise": True}, {}),
        ({"limit_trials": False}, {"epoched": True, "aligned": True}),
        ({"limit_trials": False}, {"epoched": True, "aligned": "past"}),
    ],
)
def test_a_louder_trial_never_comes_out_quieter(changes, options, seed):
    assert (np.diff(sizes_by_gain(seed, replace(CLEANING, **changes), **options)) > 0).all()


def test_the_cleaning_of_stored_decoders_is_as_it_was():
    assert (np.diff(sizes_by_gain(0, replace(CLEANING, cleaning=1), epoched=True)) < 0).any()


@pytest.mark.parametrize("sfreq", [SFREQ, 80.0, 128.0])
def test_a_burst_stays_in_its_place_in_any_chunks(sfreq):
    rng, how = np.random.default_rng(0), replace(CLEANING, sfreq=sfreq, causal=True)
    signal = louder(recorded(rng, 10), [5], 100).signal
    whole, stream = how.apply(signal, SFREQ), how.stream(SFREQ)
    chunks = np.split(signal, np.unique(rng.integers(1, signal.shape[1], 200)), axis=1)
    np.testing.assert_allclose(np.hstack(list(map(stream, chunks))), whole, rtol=1e-6, atol=1e-6)
    plain = replace(how, robust=False).apply(signal, SFREQ)
    within = slice(round(13.5 * sfreq), round(15 * sfreq))
    np.testing.assert_allclose(whole[:, within], plain[:, within], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [slice(None), slice(0, 1)], ids=["everywhere", "on one electrode"])
@pytest.mark.parametrize("model", MODELS)
def test_a_loud_class_is_learnt_and_named(model, rows):
    first, second = clenching(0, rows), clenching(1, rows)
    decoder = trained(model, rows.stop)
    assert any("follow a class: 10 of the 10 trials of clench" in note for note in decoder.notes)
    trials, labels = as_array(second)
    with warnings.catch_warnings(action="error"):
        assert np.mean(decoder.predict(trials) == labels) >= 0.95
        assert set(decoder.predict(trials[labels == "clench"])) == {"clench"}
    assert np.mean([row[2] == row[3] for row in at_events(decoder, first).rows]) >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("model", [*MODELS, "lda"])
def test_classes_that_differ_in_loudness_alone_are_told_apart(model):
    rng, labels = np.random.default_rng(3), np.tile(["rest", "rest", "rest", "clench"], 10)
    days = [louder(recorded(rng, labels), range(3, 40, 4), 30) for _ in range(2)]
    decoder = eegfuse.train(
        corpus_of(days[:1], REST_OR_CLENCH), model=MODELS.get(model, model), settings={"causal": True}
    )
    assert [row[3] for row in at_events(decoder, days[1]).rows] == labels.tolist()


@cache
def trained(model, n_loud):
    corpus = corpus_of([clenching(0, slice(n_loud))], REST_OR_CLENCH)
    decoder = eegfuse.train(corpus, model=MODELS[model], settings={"causal": True})
    return replace(decoder, form=decoder.form._replace(sfreq=SFREQ, n_samples=LENGTH))


@pytest.mark.parametrize("seed", range(4))
def test_spoilt_trials_that_fall_by_chance_are_not_said_to_follow_a_class(seed):
    rng = np.random.default_rng(seed)
    notes = cut_trials(corpus_of([louder(recorded(rng), rng.choice(40, 10, False), 30)]), CLEANING).notes
    assert "10 spoilt trials" in notes[0] and not any("follow a class" in note for note in notes)


def test_an_electrode_that_comes_and_goes_only_after_the_first_recording_is_repaired():
    days = [
        recorded(np.random.default_rng(0), ["rest"] * 40, session="1"),
        clenching(1, slice(1), session="2"),
    ]
    trials = cut_trials(corpus_of(days, REST_OR_CLENCH), CLEANING)
    np.testing.assert_array_equal(trials.repaired, trials.labels == 1)
    assert "--norepair keeps loud electrodes" in trials.notes[-1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("model", MODELS)
def test_a_trial_has_the_same_prediction_alone_in_any_batch_and_live(model):
    rng, decoder = np.random.default_rng(2), trained(model, None)
    recording = louder(louder(clenching(2), [3], 15, 4), [7], 40)
    recording = spoiling.with_bad_trial(recording, rng, "pop", 11)
    for kind, name, trial in (("noisy", "P3", 14), ("flat", "Cz", 24), ("wandering", "FC4", 30)):
        recording = spoiling.with_bad_electrode(recording, rng, kind, name, recording.events[trial].sample)
    trials = as_array(recording)[0]
    alone = np.concatenate([decoder.predict_proba(trial[None]) for trial in trials])
    for batch in (np.arange(40), rng.permutation(40), *(rng.choice(40, size) for size in (2, 5, 12))):
        np.testing.assert_array_equal(decoder.predict_proba(trials[batch]), alone[batch])
    for trial, expected in zip(trials[3::4], alone[3::4], strict=True):
        (decision,) = eegfuse.SlidingDecoder(decoder, CHANNELS, SFREQ).push(trial)
        np.testing.assert_array_equal(decision.probabilities, expected)

    # In continuous signal the filters have a past, the same in a file and live. Cues are 2.3 s apart.
    live = eegfuse.SlidingDecoder(decoder, CHANNELS, SFREQ, step=2.3)
    start = recording.events[0].sample
    events = tuple(cue._replace(sample=cue.sample - start) for cue in recording.events)
    from_file = at_events(decoder, replace(recording, signal=recording.signal[:, start:], events=events)).rows
    decisions = [x for chunk in np.array_split(recording.signal[:, start:], 50, 1) for x in live.push(chunk)]
    np.testing.assert_allclose([x.probabilities for x in decisions], [x[4:] for x in from_file], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("names", [["C3"], ["FC4"], ["Cz", "C4"]])
def test_eegfuse_does_better_without_a_loose_electrode_than_with_it_interpolated(names):
    """Its evidence stays near that of the sound recording."""
    rng = np.random.default_rng(4)
    first, second = spoiling.two_days(rng, left=0.6)
    decoder, loose = eegfuse.train(corpus_of([first]), settings={"causal": True}), second
    for name in names:
        loose = spoiling.with_bad_electrode(loose, rng, "flat", name)
    interpolating = replace(decoder, preprocessing=replace(decoder.preprocessing, leave_out=False))
    sound, without, interpolated = (
        np.array([row[4] for row in at_events(model, recording).rows])
        for model, recording in ((decoder, second), (decoder, loose), (interpolating, loose))
    )
    assert np.abs(without - sound).mean() < np.abs(interpolated - sound).mean()


def test_absent_electrodes_are_predicted_by_regression():
    rng = np.random.default_rng(5)
    covariance = np.cov(rng.standard_normal((6, 6)) @ rng.standard_normal((6, 100)))
    whitener = inverse_root(covariance).astype(np.float32)
    absent = np.array([[0, 0, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0], [1, 0, 0, 1, 1, 0]], bool)
    for bad, predicted, unseen in zip(absent, *completion(whitener, absent), strict=True):
        expected = np.diag(1.0 * ~bad)
        expected[np.ix_(bad, ~bad)] = covariance[bad][:, ~bad] @ np.linalg.inv(covariance[~bad][:, ~bad])
        np.testing.assert_allclose(predicted, expected, atol=1e-4)
        np.testing.assert_allclose(unseen, whitener[:, bad] @ np.linalg.pinv(whitener[:, bad]), atol=1e-4)
