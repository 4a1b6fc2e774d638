"""Bad electrodes, bursts and robust statistics, on simulated signal."""

import weakref
from dataclasses import replace

import mne
import numpy as np
import pytest

from eegfuse.data.recording import Event, Recording
from eegfuse.errors import InputError
from eegfuse.models.wrappers import channel_scales
from eegfuse.signal import bursts, cleaning, csp, quality
from eegfuse.signal.alignment import RunningWhitener, whitener, whiteners
from eegfuse.signal.covariance import covariances
from eegfuse.signal.directions import held_projection
from eegfuse.signal.epoching import cut_trials
from eegfuse.signal.preprocessing import Preprocessing
from tests import spoiling
from tests.spoiling import CHANNELS, SFREQ, WINDOW, as_array, corpus_of, recorded

PLAIN = Preprocessing(CHANNELS, SFREQ, WINDOW, bands=((0.5, 40),))
CLEANING = replace(PLAIN, robust=True, repair=True)
SOUND = recorded(np.random.default_rng(0))


def cut(*recordings, how=CLEANING):
    return cut_trials(corpus_of(recordings), how)


def error(values, truth):
    return np.linalg.norm(values - truth) / np.linalg.norm(truth)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.mark.parametrize("causal", [False, True])
def test_sound_signal_is_left_exactly_as_it_is(causal):
    cleaned, plain = (cut(SOUND, how=replace(how, causal=causal)) for how in (CLEANING, PLAIN))
    np.testing.assert_array_equal(cleaned.signal, plain.signal)
    assert cleaned.notes == () and not cleaned.repaired.any()


@pytest.mark.parametrize(
    ("kind", "word"),
    [("noisy", "noisy"), ("wandering", "noisy"), ("flat", "flat"), ("faint", "flat"), ("railed", "railed")],
)
def test_a_bad_electrode_is_named_and_made_from_the_others(kind, word, rng):
    trials, truth = cut(spoiling.with_bad_electrode(SOUND, rng, kind, "Cz")), cut(SOUND).signal
    assert f"Cz is {word} in subject 1" in trials.notes[0] and "--norepair" in trials.notes[0]
    assert len(trials.notes) == 1 and trials.repaired.all()
    np.testing.assert_array_equal(np.delete(trials.signal, 4, 1), np.delete(truth, 4, 1))
    assert error(trials.signal[:, 4], truth[:, 4]) < 0.5


def test_an_electrode_that_goes_bad_midway_is_kept_until_then(rng):
    trials = cut(spoiling.with_bad_electrode(SOUND, rng, "noisy", "P3", SOUND.events[25].sample))
    assert trials.repaired.tolist() == [False] * 25 + [True] * 15
    assert "P3 is noisy in 15 of the 40 trials" in trials.notes[0]


@pytest.mark.parametrize("scaled", [False, True])
def test_a_loud_class_on_one_channel_is_not_noise(scaled, rng):
    """As in the data that people simulate to try a library."""
    signal, time = rng.standard_normal((6, 8000)), np.arange(4000) / SFREQ
    signal[0, :4000] = (
        4 * signal[0, :4000] if scaled else signal[0, :4000] + 8 * np.sin(2 * np.pi * 10.3 * time)
    )
    events = tuple(Event(200 * number, "left" if number < 20 else "right") for number in range(40))
    trials = cut(Recording(signal, SFREQ, CHANNELS[:6], events), how=replace(CLEANING, channels=("all",)))
    assert not trials.repaired.any()


def test_a_marked_electrode_is_repaired_or_else_named():
    marked = replace(SOUND, bad_channels=("Pz",))
    repaired, kept = cut(marked), cut(marked, how=PLAIN)
    assert "Pz is marked as bad" in repaired.notes[0] and repaired.repaired.all()
    assert "used as recorded" in kept.notes[0] and "--repair" in kept.notes[0]
    np.testing.assert_array_equal(kept.signal, cut(SOUND, how=PLAIN).signal)


def test_on_a_dense_cap_the_repair_is_mne_s_and_without_positions_it_is_the_mean(rng):
    names = tuple(row + column for row in ("F", "FC", "C", "CP", "P") for column in "531z246")
    window, bad = rng.standard_normal((len(names), 50)), np.isin(names, ["C1", "CP4"])
    raw = mne.io.RawArray(window.copy(), mne.create_info(list(names), 100, "eeg"), verbose="error")
    places = {name: cleaning.known_positions()[name] for name in names}
    raw.set_montage(mne.channels.make_dig_montage(places, coord_frame="head")).info["bads"] = ["C1", "CP4"]
    expected = raw.interpolate_bads(origin=(0, 0, 0), verbose="error").get_data()
    np.testing.assert_allclose(cleaning.repaired(window, names, bad), expected, atol=1e-5)
    unnamed = cleaning.repaired(window, tuple(map(str, range(len(names)))), bad)
    np.testing.assert_allclose(unnamed[bad], [window[~bad].mean(axis=0)] * 2, atol=1e-6)


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("standardise", [False, True])
@pytest.mark.parametrize("kind", ["rail", "burst"])
def test_a_spoilt_trial_is_named_and_does_not_ring_into_the_others(kind, standardise, causal, rng):
    spoilt = spoiling.with_bad_trial(SOUND, rng, kind, 20)

    def harm(how):
        how = replace(how, causal=causal, standardise=standardise)
        found, truth = cut(spoilt, how=how), cut(SOUND, how=how)
        return max(error(found.signal[row], truth.signal[row]) for row in range(40) if row != 20), found

    (with_cleaning, trials), (without, _) = harm(CLEANING), harm(PLAIN)
    assert with_cleaning < 0.5 < without
    assert "1 spoilt trial" in trials.notes[0] and "trial 20, at 47.5 s" in trials.notes[0]


def test_bursts_are_limited_alike_in_any_chunks_and_a_steep_drift_is_none(rng):
    signal = spoiling.with_bad_trial(SOUND, rng, "rail", 10).signal
    whole, limiter = bursts.BurstLimiter(9, SFREQ, 8)(signal), bursts.BurstLimiter(9, SFREQ, 8)
    chunks = np.split(signal, np.unique(rng.integers(1, signal.shape[1], 300)), axis=1)
    np.testing.assert_array_equal(np.hstack(list(map(limiter, chunks))), whole)
    assert np.abs(whole).max() < 100
    drifting = SOUND.signal + 20 * np.arange(SOUND.signal.shape[1])
    np.testing.assert_array_equal(bursts.without_bursts(drifting, SFREQ, 8), drifting)


def test_trials_in_files_of_their_own_are_compared_within_their_session():
    trials, labels = as_array(SOUND)
    trials[7] *= 1000
    files = [Recording(x, SFREQ, CHANNELS, (Event(0, y),)) for x, y in zip(trials, labels, strict=True)]
    assert cut(*files).signal[7].std() < 15


@pytest.mark.parametrize("spoilt", [0, 1, 17])
def test_one_pop_does_not_move_the_whitening_of_the_other_trials(spoilt):
    trials = as_array(SOUND)[0]
    dirty = trials.copy()
    dirty[spoilt, 3, 50:70] += 1000
    others = np.delete(trials, spoilt, 0)
    assert (
        error(whitener(dirty, robust=True), whitener(others))
        < 0.01
        < error(whitener(dirty), whitener(others))
    )
    found = np.delete([matrix for matrix, _ in whiteners(dirty, True, True)], spoilt, 0)
    expected = [matrix for matrix, _ in whiteners(others, True, False)]
    assert max(map(error, found, expected)) < 0.05


def test_whitening_by_the_past_is_the_plain_mean_through_a_long_run_of_one_class(rng):
    trials = as_array(recorded(rng, ["left", "right"] * 5 + ["left"] * 40 + ["right"] * 10))[0]
    running = RunningWhitener(robust=True)
    for count, trial in enumerate(trials, 1):
        matrix, gain = running(trial)
        assert gain == 1 and error(matrix, whitener(trials[:count])) < 1e-5


def test_overlapping_windows_are_whitened_by_all_signal_so_far_but_for_a_pop():
    signal = SOUND.signal[:, :4000]
    popped = signal.copy()
    popped[3, 420:440] += 3000

    def last_matrix(values, robust):
        running = RunningWhitener(robust)
        return [
            running(values[:, end - 200 : end], 50 if end > 200 else 200) for end in range(200, 4001, 50)
        ][-1][0]

    expected = whitener([signal])
    assert max(error(last_matrix(signal, robust), expected) for robust in (False, True)) < 1e-5
    assert error(last_matrix(popped, True), expected) < 0.02 < error(last_matrix(popped, False), expected)


def test_scales_and_csp_ignore_a_railed_trial():
    trials, names = as_array(SOUND)
    dirty, labels = trials.copy(), (names == "left").astype(int)
    dirty[5, :, 100:] = 187_500

    def fitted(signal, labels, robust):
        filters = csp.one_against_rest(covariances(signal), labels, 2, 1, robust)
        return channel_scales(signal, robust)["fitted"]["gain"], np.abs(filters)

    expected = fitted(np.delete(trials, 5, 0), np.delete(labels, 5), False)
    assert max(map(error, fitted(dirty, labels, True), expected)) < 0.01
    assert min(map(error, fitted(dirty, labels, False), expected)) > 0.1


def test_what_a_reference_took_away_is_found_despite_a_pop(rng):
    averaged = spoiling.with_bad_trial(spoiling.without(SOUND, np.ones(9)), rng, "pop", 3)
    np.testing.assert_allclose(held_projection(as_array(averaged)[0], 40), np.eye(9) - 1 / 9, atol=1e-3)
    np.testing.assert_array_equal(held_projection(as_array(SOUND)[0], 40), np.eye(9))


def test_recordings_that_lack_different_electrodes_give_the_shared_ones():
    def lacking(name, session):
        rows = [row for row, own in enumerate(CHANNELS) if own != name][:: 1 if session == "1" else -1]
        return replace(
            SOUND, signal=SOUND.signal[rows], channels=tuple(CHANNELS[r] for r in rows), session=session
        )

    days = lacking("FC3", "1"), lacking("Pz", "2")
    trials = cut(*days, how=replace(CLEANING, channels=("all",)))
    assert trials.channels == ("FCz", "FC4", "C3", "Cz", "C4", "P3", "P4")
    assert all(
        words in trials.notes[0] for words in ("Pz is missing in subject 1, session 2", "FC3 is missing")
    )
    np.testing.assert_array_equal(trials.signal[:40], trials.signal[40:])
    with pytest.raises(InputError, match="session 2, run 1: The recording has no channel Pz"):
        cut(*days, how=replace(CLEANING, channels=("C3", "Pz")))


def test_trials_lost_to_gaps_are_explained_with_a_window_that_works():
    signal = SOUND.signal.copy()
    for cue in SOUND.events:
        signal[:, cue.sample + 135 : cue.sample + 160] = np.nan
    with pytest.raises(InputError, match=r"40 gaps where samples were lost\. --window=0,1\.3 fits"):
        cut(replace(SOUND, signal=signal))
    assert len(cut(replace(SOUND, signal=signal), how=replace(CLEANING, window=(0, 1.3)))) == 40


def test_windows_are_measured_a_few_at_a_time_and_in_order(monkeypatch):
    monkeypatch.setattr(quality, "_VALUES_AT_ONCE", 600)
    monkeypatch.setattr(quality, "usable_cores", lambda: 2)
    signal, made, alive = np.random.default_rng(0).normal(size=(200, 3, 200)), [], []

    def copies():
        for window in signal:
            made.append(weakref.ref(copy := window.copy()))
            alive.append(sum(reference() is not None for reference in made))
            yield copy

    powers = quality.measured(copies(), SFREQ).power
    assert max(alive) <= 16
    np.testing.assert_allclose(powers, [quality.measured([x], SFREQ).power[0] for x in signal], rtol=1e-5)
