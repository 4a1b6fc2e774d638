"""Bad electrodes and spoilt stretches in arrays, in `predict` and live. The signal is simulated."""

import warnings
from dataclasses import replace

import mne
import numpy as np
import pytest

import eegfuse
from eegfuse.errors import InputError
from eegfuse.live.prediction import at_events, on_sliding_window
from tests import spoiling
from tests.spoiling import CHANNELS, SFREQ, as_array, corpus_of, two_days

FIRST, SECOND = two_days(np.random.default_rng(0))
START, LOOSE_AT = FIRST.events[0].sample, 4000  # from the first cue on, every other window is a trial
LOOSE = spoiling.with_bad_electrode(SECOND, np.random.default_rng(1), "noisy", "FC3", LOOSE_AT)
NOISY = spoiling.with_bad_electrode(SECOND, np.random.default_rng(1), "noisy", "FC3")


@pytest.fixture(scope="module")
def decoder():
    return eegfuse.train(corpus_of([FIRST]), model="fbcsp", settings={"causal": True})


def slid(decoder, signal, pieces=1, **options):
    said = []
    sliding = eegfuse.SlidingDecoder(decoder, CHANNELS, SFREQ, step=1.15, warn=said.append, **options)
    decisions = [
        each for chunk in np.array_split(signal[:, START:], pieces, axis=1) for each in sliding.push(chunk)
    ]
    return decisions, said


def share_right(decisions):
    """Of the decisions whose window is a trial."""
    by_end = {START + round(decision.time * SFREQ): decision.prediction for decision in decisions}
    ends = {cue.sample + spoiling.LENGTH: cue.name for cue in SECOND.events}
    return np.mean([by_end[end] == name for end, name in ends.items() if end in by_end])


def test_arrays_are_repaired_in_training_and_prediction_with_a_word_on_it(decoder):
    trials, labels = as_array(NOISY)
    with pytest.warns(UserWarning, match="FC3 is noisy in this array"):
        assert np.mean(decoder.predict(trials) == labels) >= 0.95
    trained = eegfuse.train(trials, labels, model="fbcsp", sfreq=SFREQ, channels=CHANNELS)
    assert "FC3 is noisy" in trained.notes[0]


def test_sound_arrays_get_no_warning_and_each_the_same_prediction_alone(decoder):
    trials = as_array(SECOND)[0]
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(decoder.predict_proba(trials)[:1], decoder.predict_proba(trials[:1]))


def test_the_bads_of_epochs_are_honoured(decoder):
    def predicted(trials):
        epochs = mne.EpochsArray(
            1e-6 * trials, mne.create_info(list(CHANNELS), SFREQ, "eeg"), verbose="error"
        )
        epochs.info["bads"] = ["Cz"]
        with pytest.warns(UserWarning, match="Cz is marked as bad"):
            return decoder.predict_proba(epochs)

    trials = as_array(SECOND)[0]
    changed = trials.copy()
    changed[:, 4] = trials[::-1, 4]
    np.testing.assert_array_equal(predicted(trials), predicted(changed))


@pytest.mark.slow
def test_predict_names_a_bad_electrode_and_another_reference(decoder):
    assert any("FC3 is noisy in the recording" in note for note in at_events(decoder, NOISY).notes)
    (note,) = on_sliding_window(decoder, LOOSE, 1.0, 1).notes
    assert note.startswith("FC3 is noisy at 4")
    (note,) = at_events(decoder, spoiling.without(SECOND, np.ones(9))).notes
    assert "rank 8 of 9 with the average reference" in note


@pytest.mark.slow
def test_live_an_electrode_that_comes_loose_is_warned_of_once_and_only_the_past_counts(decoder):
    (sound, quiet), (loose, said) = slid(decoder, SECOND.signal), slid(decoder, LOOSE.signal, pieces=977)
    assert (
        quiet == []
        and len(said) == 1
        and said[0].startswith(("FC3 is noisy at 38.", "FC3 is noisy at 39.", "FC3 is noisy at 40."))
    )
    before = sum(decision.time <= (LOOSE_AT - START) / SFREQ for decision in sound)
    np.testing.assert_array_equal(*([each.probabilities for each in run[:before]] for run in (sound, loose)))
    whole = slid(decoder, LOOSE.signal)[0]
    np.testing.assert_array_equal(*([each.probabilities for each in run] for run in (whole, loose)))
    assert share_right(loose) >= 0.95


def test_live_takes_known_bad_electrodes_unless_the_decoder_repairs_none(decoder):
    assert slid(decoder, SECOND.signal[:, :400], bad_channels=["pz"])[1][0].startswith("Pz is marked as bad")
    plain = replace(decoder, preprocessing=replace(decoder.preprocessing, repair=False))
    assert slid(plain, NOISY.signal[:, :600])[1] == []
    with pytest.raises(InputError, match="takes no bad_channels"):
        slid(plain, SECOND.signal, bad_channels=["Pz"])
