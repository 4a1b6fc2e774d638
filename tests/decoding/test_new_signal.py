"""New signal is compared with what a decoder learnt from, wherever it arrives."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import butter, resample_poly, sosfilt

import eegfuse
import eegfuse_datasets
from eegfuse.evaluation.experiment import Experiment, prepare_data
from eegfuse.live.prediction import at_events, on_sliding_window
from eegfuse.signal.profile import Profile
from tests.decoding_tools import launch, read_rows, write_fif
from tests.spoiling import CHANNELS, SFREQ, as_array, corpus_of, two_days

FIRST, SECOND = two_days(np.random.default_rng(0))
# Without repair, which would find a bad electrode first.
SETTINGS = {"causal": True, "repair": False, "resample": SFREQ}


def times(factor, row=slice(None)):
    signal = SECOND.signal.copy()
    signal[row] *= factor
    return replace(SECOND, signal=signal)


def at_twice_the_stated_rate():
    return replace(SECOND, signal=resample_poly(SECOND.signal, 2, 1, axis=1))


UNLIKE = {
    "gain": (times(24), r"about 2[2-6] times as large .*--scale=0\.0[34]"),
    "millivolts": (times(1e-3), "about 1,000 times as small .* --units"),
    "nanovolts": (times(1e3), "about 1,000 times as large .* --units"),
    "silence": (times(0), "is flat. Check the amplifier"),
    "dead": (times(0, 2), "is flat: FC4"),
    "loud": (times(12, 2), "1[123] times as large as in training, beside the others: FC4"),
    "rate": (at_twice_the_stated_rate(), "--sfreq=200"),
    "filter": (
        replace(SECOND, signal=sosfilt(butter(6, 20, "high", fs=SFREQ, output="sos"), SECOND.signal)),
        "another spectrum",
    ),
}


@pytest.fixture(scope="module")
def decoder():
    return eegfuse.train(corpus_of([FIRST]), model="lda", settings=SETTINGS)


def warnings_at_each_entrance(decoder, recording):
    with warnings.catch_warnings(record=True, action="always") as caught:
        decoder.predict(as_array(recording)[0], sfreq=SFREQ)
    live = []
    sliding = eegfuse.SlidingDecoder(decoder, CHANNELS, SFREQ, step=2, warn=live.append)
    for chunk in np.array_split(recording.signal[:, :3000], 7, axis=1):
        sliding.push(chunk)
    run = eegfuse.evaluate(corpus_of([FIRST, recording]), model="lda", settings=SETTINGS)
    said = [str(warning.message) for warning in caught], live, at_events(decoder, recording).notes
    return [*said, on_sliding_window(decoder, recording, 2, 1).notes, run.results["caveats"]]


@pytest.mark.parametrize("kind", UNLIKE)
def test_what_is_unlike_training_is_named_once_with_its_flag(decoder, kind):
    recording, words = UNLIKE[kind]
    for said in warnings_at_each_entrance(decoder, recording):
        assert len([text for text in said if re.search(words, text)]) == 1, said


def test_ordinary_change_gets_no_warning(decoder):
    *of_decoder, of_run = warnings_at_each_entrance(decoder, times(2))
    assert of_decoder == [[]] * 4 and not any("recording" in text for text in of_run)


def test_live_signal_in_volts_is_read_as_such_however_it_is_cut(decoder):
    def decided(signal, pieces):
        said = []
        sliding = eegfuse.SlidingDecoder(decoder, CHANNELS, SFREQ, warn=said.append)
        decisions = [x for chunk in np.array_split(signal, pieces, axis=1) for x in sliding.push(chunk)]
        return [x.time for x in decisions], [x.probabilities for x in decisions], said

    signal = np.hstack([np.full((9, 70), np.nan), SECOND.signal[:, :1500]])
    expected = decided(signal, 1)
    for pieces in (1, 400):
        ends, probabilities, (warning,) = decided(1e-6 * signal, pieces)
        assert ends == expected[0] and "--units=V" in warning
        np.testing.assert_allclose(probabilities, expected[1], atol=1e-4)


def test_a_run_and_its_export_remember_and_the_advice_mends_the_predictions(tmp_path, capsys):
    eegfuse.evaluate(corpus_of([FIRST, SECOND]), model="lda", workdir=tmp_path / "run")
    eegfuse.load(tmp_path / "run").save(tmp_path / "decoder.npz")
    files = [write_fif(tmp_path / f"{gain}_raw.fif", times(gain)) for gain in (1, 32)]

    def predicted(source, file, *flags):
        launch("predict", tmp_path / source, file, f"--out={tmp_path / 'out.csv'}", *flags)
        return read_rows(tmp_path / "out.csv"), "as in training" in capsys.readouterr().err

    rows, has_note = predicted("run", files[0])
    assert not has_note and predicted("run", files[1])[1] and predicted("decoder.npz", files[1])[1]
    assert predicted("run", files[1], "--scale=0.03125") == (rows, False)
    (tmp_path / "run" / "signal.npz").write_bytes(b"PK\x03\x04")
    with pytest.raises(eegfuse.InputError, match=r"signal\.npz is damaged"):
        eegfuse.load(tmp_path / "run")
    (tmp_path / "run" / "signal.npz").unlink()  # as in a run of release 0.3
    assert predicted("run", files[0]) == (rows, False) and not predicted("run", files[1])[1]


def test_a_decoder_that_is_aligned_to_a_session_takes_that_for_usual():
    aligned = eegfuse.train(corpus_of([FIRST]), model="lda", settings=SETTINGS, align=True)
    trials = as_array(times(24))[0]
    with pytest.warns(UserWarning, match="times as large"):
        fixed = aligned.aligned_to(trials, sfreq=SFREQ)
    with warnings.catch_warnings(action="error"):
        fixed.predict(trials[:1], sfreq=SFREQ)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["2b", "physionet"])
def test_real_sessions_and_runs_are_like_each_other(name, real_data):
    if name == "2b":
        corpus = eegfuse.open_recordings(
            real_data / "bciiv2b-epochs", classes={x: x for x in ("left", "right")}
        )
    else:
        corpus = eegfuse_datasets.load("physionet", data_dir=real_data / "eegmmidb", subjects=list("14569"))
    trials, how, *_ = prepare_data(Experiment("lda", {"highpass": 0, "lowpass": 0}), corpus)
    places = np.array(list(map(trials.place, range(len(trials)))))
    for trained in np.unique(places):
        profile = Profile.of_trials(trials, np.flatnonzero(places == trained))
        for tested in np.unique(places[trials.subjects == trials.subjects[places == trained][0]]):
            assert profile.differences(trials.traits[places == tested], how) == {}, (trained, tested)
    for person in trials.subject_names:
        others = Profile.of_trials(trials, np.flatnonzero(trials.subjects != person))
        assert "rate" not in others.differences(trials.traits[trials.subjects == person], how)
