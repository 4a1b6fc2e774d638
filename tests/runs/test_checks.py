"""The warnings under a run's table, each on simulated data that earns it and on data that does not."""

import shlex
from dataclasses import replace

import numpy as np
import pytest
import scipy.signal

import eegfuse
from eegfuse.evaluation.protocols import Fold
from eegfuse.evaluation.repeats import repeats
from tests import spoiling
from tests.commands import succeed
from tests.spoiling import CHANNELS, SFREQ, as_array, corpus_of, recorded, two_days, without

SIMULATED = "SIMULATED data: these figures say nothing about real EEG."
DAYS = two_days(np.random.default_rng(0))


def caveats(days, classes=spoiling.CLASSES, model="fbcsp", **options):
    results = eegfuse.evaluate(corpus_of(days, classes), model=model, **options).results
    return [text for text in results["caveats"] if text != SIMULATED]


def halves(count):
    return [Fold("one", np.arange(count), np.arange(count, 2 * count))]


def with_gaze(recording):
    signal = recording.signal.copy()
    for cue in recording.events:
        side = 25 if cue.name == "left" else -25
        signal[:3, cue.sample + 30 : cue.sample + 130] += side * np.array([[1], [0], [-1]])
    return replace(recording, signal=signal)


@pytest.mark.slow
def test_sound_data_has_no_warning():
    assert caveats(DAYS) == caveats(DAYS, model="eegfuse") == []


@pytest.mark.parametrize(("shift", "n_channels"), [(0, 1), (37, 1), (100, 3), (0, 9), (37, 9), (100, 9)])
def test_copies_are_found_at_any_shift_after_filtering_rescaling_and_resampling(shift, n_channels):
    signal = DAYS[0].signal[:n_channels]
    copy = -3 * scipy.signal.sosfiltfilt(
        scipy.signal.butter(4, (4, 35), "band", fs=SFREQ, output="sos"), signal
    )
    starts = 400 * np.arange(22)
    windows = [x[:, at : at + 200] for x, first in ((signal, 0), (copy, shift)) for at in starts + first]
    found = repeats(scipy.signal.resample_poly(windows, 4, 5, axis=2).astype(np.float32), 80, halves(22))
    assert len(found) >= 15 and all(test - 22 == train for test, train in found.items())


@pytest.mark.slow
@pytest.mark.parametrize("n_channels", [1, 9])
def test_a_like_rhythm_a_like_pop_or_silence_is_no_copy(n_channels):
    rng = np.random.default_rng(0)
    trials = rng.standard_normal((600, n_channels, 200)).astype(np.float32)
    trials[::3] += 10 * np.sin(2 * np.pi * 11 * np.arange(200) / SFREQ)
    trials[1::30, :, 90:110] += 200
    trials[2::30] = 0
    assert repeats(trials, SFREQ, halves(300)) == {}


def test_overlapping_windows_are_a_leak_unless_their_trials_are_known():
    rng = np.random.default_rng(1)
    noise = recorded(rng, 20, left=1)
    pieces = [cue._replace(sample=cue.sample + shift) for cue in noise.events[::2] for shift in (0, 60, 120)]
    shuffled = replace(noise, events=tuple(pieces[row] for row in rng.permutation(30)))
    origins = {cue.sample: number // 3 for number, cue in enumerate(pieces)}

    def leaks(recording):
        return [text for text in caveats([recording], protocol="kfold", folds=3) if text.startswith("LEAK")]

    assert "of the 30 test trials repeat or overlap" in leaks(shuffled)[0]
    assert leaks(replace(shuffled, origins=origins)) == []


def save(path, recording):
    onsets, labels = zip(*((cue.sample, cue.name) for cue in recording.events), strict=True)
    np.savez(path, data=recording.signal, onsets=onsets, labels=labels, sfreq=SFREQ, ch_names=CHANNELS)


def test_a_processed_copy_beside_its_original_is_left_out_but_another_run_is_not(tmp_path):
    sections = scipy.signal.butter(4, (8, 30), "band", fs=SFREQ, output="sos")
    save(tmp_path / "s1.npz", DAYS[0])
    save(
        tmp_path / "s1_clean.npz", replace(DAYS[0], signal=scipy.signal.sosfiltfilt(sections, DAYS[0].signal))
    )
    save(tmp_path / "s1_again.npz", replace(DAYS[0], signal=DAYS[1].signal))
    corpus = eegfuse.open_recordings(tmp_path, classes={"left": "left", "right": "right"})
    (caveat,) = corpus.caveats
    assert len(list(corpus.read())) == 2 and "leak: s1_clean.npz repeats s1.npz. " in caveat


def test_a_class_that_a_fold_never_trains_on_is_named():
    later = recorded(np.random.default_rng(1), ["left", "right", "feet"] * 10, session="2")
    (caveat,) = caveats([DAYS[0], later], ("left", "right", "feet"))
    assert "the class feet in fold 'subject 1'" in caveat


def test_a_signal_that_is_no_electrode_is_named():
    (caveat,) = caveats([replace(day, channels=(*CHANNELS[:-1], "targetPosX")) for day in DAYS])
    assert "targetPosX" in caveat


@pytest.mark.parametrize("align", [False, True])
def test_another_rank_or_reference_is_named_but_a_shared_one_or_a_repair_is_not(align):
    def warned(days):
        return [text for text in caveats(days, align=align) if not text.startswith("Aligned")]

    averaged = [without(day, np.ones(9)) for day in DAYS]
    (caveat,) = warned([averaged[0], DAYS[1]])
    assert "session 2, run 1 has rank 9 of 9" in caveat and "rank 8 of 9 with the average reference" in caveat
    (caveat,) = warned([without(day, pattern) for day, pattern in zip(DAYS, spoiling.SPREAD, strict=False)])
    assert "rank 8 of 9, but the training trials lack other components" in caveat
    flat = spoiling.with_bad_electrode(DAYS[1], np.random.default_rng(0), "flat", "Pz")
    assert warned(averaged) == warned([DAYS[0], flat]) == []


def test_a_session_that_opens_with_one_class_is_named_when_aligned_by_the_past():
    later = recorded(np.random.default_rng(1), ["left"] * 20 + ["right"] * 20, session="2")
    assert "one class in subject 1, session 2" in caveats([DAYS[0], later], align="past")[-1]
    assert len(caveats(DAYS, align="past")) == 1


@pytest.mark.slow
def test_a_network_that_may_read_gaze_is_told_how_to_leave_it_out():
    trials, labels = as_array(with_gaze(recorded(np.random.default_rng(2), 80, left=1)))
    options = {"sfreq": SFREQ, "channels": CHANNELS, "model": "eegnet", "epochs": 25, "folds": 2}
    caveat = eegfuse.evaluate(trials, labels, **options).results["caveats"][-1]
    assert "may rest on gaze" in caveat and 'picks="motor", band=(8, 30)' in caveat


@pytest.mark.slow
def test_the_command_for_the_motor_only_figure_runs_and_finds_no_gaze(tmp_path):
    (data := tmp_path / "my data").mkdir()
    for day in two_days(np.random.default_rng(2), left=1):
        save(data / f"day{day.session}.npz", with_gaze(day))
    flags = ["--model=eegfuse", "--dataset=recordings", f"--data_dir={data}", "--classes=left:L,right:R"]
    printed = succeed("train", *flags, "--window=0,2", "--noreport", f"--workdir={tmp_path / 'all'}").out
    (line,) = (line for line in printed.splitlines() if line.startswith("Slow waves alone score about"))
    _, command, *flags = shlex.split(line.partition("run: ")[2])
    assert {"--channels=motor", "--band=8,30"} < set(flags)
    assert "Slow waves" not in succeed(command, *flags, "--noreport", f"--workdir={tmp_path / 'motor'}").out
