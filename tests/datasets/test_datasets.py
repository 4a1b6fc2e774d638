"""Each benchmark's quirks, on simulated files in its exact layout, and the demo."""

import shutil
from itertools import islice

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from eegfuse.errors import InputError
from eegfuse_datasets import load
from tests import standins

CLASSES_2A = ("left_hand", "right_hand", "feet", "tongue")


def recordings(name, folder, **options):
    return list(load(name, data_dir=folder, **options).read())


def assert_same(ours, theirs, atol=0.0):
    assert len(ours) == len(theirs) > 0
    for one, other in zip(ours, theirs, strict=True):
        assert {**vars(one), "signal": None} == {**vars(other), "signal": None}
        np.testing.assert_allclose(one.signal, other.signal, atol=atol, rtol=0)


@pytest.fixture(scope="module")
def mat(tmp_path_factory):
    return standins.write_bciiv2a(tmp_path_factory.mktemp("mat"), [1, 4], small=True)


@pytest.fixture(scope="module")
def gdf(tmp_path_factory):
    return standins.write_bciiv2a(tmp_path_factory.mktemp("gdf"), [1, 4], small=True, form="gdf")


@pytest.mark.parametrize(("subject", "cells"), [(1, 9), (4, 7)])
def test_2a_runs_cues_labels_flags_and_channels(mat, subject, cells):
    assert loadmat(mat / f"A0{subject}T.mat")["data"].shape == (1, cells)
    corpus = load("bciiv2a", data_dir=mat, subjects=[str(subject)])
    assert (corpus.classes, corpus.protocol, corpus.simulated) == (CLASSES_2A, "sessions", False)
    runs = list(corpus.read())
    assert [(run.session, run.run) for run in runs] == [(day, run) for day in "TE" for run in "123456"]
    written = [run for day in "TE" for run in standins.runs_2a(subject, day, small=True)[-6:]]
    for run, truth in zip(runs, written, strict=True):
        assert run.signal.dtype == np.float32
        np.testing.assert_array_equal(run.signal, truth.digits[:, :22].T * standins.GDF_STEP)
        assert [event.sample for event in run.events] == list(truth.starts + 500)
        assert [event.name for event in run.events] == [CLASSES_2A[label - 1] for label in truth.labels]
        assert [event.flagged for event in run.events] == list(truth.artifacts)
    assert any(event.flagged for run in runs for event in run.events)
    assert [runs[0].channels[place] for place in (0, 7, 9, 11, 19)] == ["Fz", "C3", "Cz", "C4", "Pz"]


def test_2a_class_signal_lies_after_the_cue_only(mat):
    def accuracy(offset):
        return np.mean(
            [
                run.signal[:, event.sample + offset :][:, :500].var(axis=1).argmax()
                in standins.PLANTED_2A[CLASSES_2A.index(event.name)]
                for run in recordings("bciiv2a", mat)
                for event in run.events
            ]
        )

    assert accuracy(0) == 1
    assert accuracy(-500) < 0.4


def test_2a_lost_samples_are_reported(tmp_path):
    runs = standins.runs_2a(1, "T", small=True)
    digits = runs[-1].digits.astype(float)
    digits[10:15, 3], digits[20, 0] = np.nan, np.inf
    standins.write_2a_mat(tmp_path / "A01T.mat", [runs[-1]._replace(digits=digits)], compress=True)
    (run,) = recordings("bciiv2a", tmp_path)
    assert np.isnan(run.signal).sum() == 6
    assert "6 samples are lost" in run.notes[0]


def test_2a_gdf_has_the_quirks_of_the_original(gdf):
    import mne

    raw = mne.io.read_raw_gdf(gdf / "A04E.gdf", verbose="error")
    assert raw.ch_names[:3] == ["EEG-Fz", "EEG-0", "EEG-1"]
    assert np.isclose(raw.get_data(), -1600e-6).all(axis=0).sum() == 8 * 100
    assert {"783", "1023", "276"} <= set(raw.annotations.description)
    assert "276" not in mne.io.read_raw_gdf(gdf / "A04T.gdf", verbose="error").annotations.description


@pytest.mark.parametrize("layout", ["loose", "zipped", "labels beside the signals"])
def test_the_two_forms_of_2a_give_the_same_trials(mat, gdf, tmp_path, layout):
    folder = shutil.copytree(gdf, tmp_path / "copy")
    labels = list(folder.glob("true_labels/*"))
    if layout == "zipped":
        standins.zip_files(folder / "BCICIV_2a_gdf.zip", list(folder.glob("*.gdf")))
        standins.zip_files(folder / "true_labels.zip", labels)
    elif layout != "loose":
        for path in labels:
            path.rename(folder / path.name)
    ours = recordings("bciiv2a", folder, cache_dir=tmp_path / "cache", subjects=["4"])
    assert_same(ours, recordings("bciiv2a", mat, subjects=["4"]), atol=1e-5)


def test_2a_label_files_are_not_taken_for_recordings(mat, gdf, tmp_path):
    shutil.copytree(gdf / "true_labels", tmp_path / "a")
    with pytest.raises(InputError, match="has no subject"):
        load("bciiv2a", data_dir=tmp_path)
    shutil.copytree(mat, tmp_path / "b")
    assert_same(recordings("bciiv2a", tmp_path), recordings("bciiv2a", mat))


def test_2a_hidden_labels_must_be_there_and_fit(gdf, tmp_path):
    shutil.copy(gdf / "A01E.gdf", tmp_path)
    with pytest.raises(InputError, match=r"A01E\.gdf hides its labels.*true_labels\.zip"):
        load("bciiv2a", data_dir=tmp_path)
    savemat(tmp_path / "A01E.mat", {"classlabel": np.ones((23, 1))})
    with pytest.raises(InputError, match="24 cues but 23 labels"):
        load("bciiv2a", data_dir=tmp_path)


@pytest.mark.slow
def test_2a_full_size_gdf_with_the_official_labels(real_data, tmp_path):
    labels = shutil.copy(real_data / "bciiv2a-true-labels" / "A01E.mat", tmp_path)
    standins.write_2a_gdf(tmp_path / "A01E.gdf", standins.runs_2a(1, "E"), hidden=True)
    corpus = load("bciiv2a", data_dir=tmp_path, cache_dir=tmp_path / "cache")
    names = [event.name for run in corpus.read() for event in run.events]
    assert names == [CLASSES_2A[label - 1] for label in loadmat(labels)["classlabel"].ravel()]
    assert [names.count(name) for name in CLASSES_2A] == [72] * 4
    assert "true_labels" not in " ".join(corpus.notes)


@pytest.fixture(scope="module")
def hgd(tmp_path_factory):
    """One subject, whose first five trials in each file probe the 800 uV rule."""
    folder, sessions = tmp_path_factory.mktemp("hgd"), {}
    for name, count in (("train", 7), ("test", 5)):
        digits, cues = sessions[name] = standins.hgd_session(14, name, count)
        spikes = [("EEG Fp1", 0, 801), ("EEG C3", 1999, -801), ("EEG C3", 900, 799), ("EOG EOGv", 900, 2000)]
        for (cue, _), (label, offset, microvolts) in zip(cues, spikes, strict=False):
            digits[standins.HGD_LABELS.index(label), cue + offset] = microvolts * 10
        digits[0, [cues[4][0] - 1, cues[4][0] + 2000]] = 9000
        standins.write_hgd_edf(folder / name / "14.edf", sessions[name])
    return folder, sessions


@pytest.mark.parametrize(("task", "count"), [(None, 44), ("all128", 128)])
def test_hgd_channels_rejection_and_unequal_counts(hgd, task, count):
    folder, sessions = hgd
    corpus = load("hgd", data_dir=folder, task=task)
    assert corpus.classes == ("right_hand", "left_hand", "rest", "feet")
    assert "Subject 14 is kept, but about half of the sensors" in corpus.notes[-1]
    for run, (name, (digits, cues)) in zip(corpus.read(), sessions.items(), strict=True):
        assert (run.session, run.sfreq, len(run.channels)) == (name, 500, count)
        assert ("Cz" in run.channels) == (count == 128)
        rows = [standins.HGD_LABELS.index(f"EEG {channel}") for channel in run.channels]
        np.testing.assert_allclose(run.signal, digits[rows] / 10, atol=1e-4)
        assert [event[:2] for event in run.events] == cues[2:]
        assert f"2 of {len(cues)} trials reach 800 uV" in run.notes[0]


def test_hgd_older_mat_form_gives_the_same_trials(hgd, tmp_path):
    folder, sessions = hgd
    for name, session in sessions.items():
        standins.write_hgd_mat(tmp_path / name / "14.mat", session)
    assert_same(recordings("hgd", tmp_path), recordings("hgd", folder), atol=1e-4)


@pytest.fixture(scope="module")
def physionet(tmp_path_factory):
    folder = tmp_path_factory.mktemp("physionet")
    return folder, {run: standins.write_physionet_run(folder, 2, run, n_trials=3) for run in range(1, 15)}


@pytest.mark.parametrize(
    ("task", "one_fist", "both"),
    [
        (None, [4, 8, 12], []),
        ("executed_left_right", [3, 7, 11], []),
        ("imagined_four", [4, 8, 12], [6, 10, 14]),
        ("executed_four", [3, 7, 11], [5, 9, 13]),
    ],
)
def test_physionet_tasks_choose_runs_and_name_their_cues(physionet, task, one_fist, both):
    folder, written = physionet
    corpus = load("physionet", data_dir=folder, task=task)
    assert corpus.classes == ("left_hand", "right_hand", "hands", "feet")[: 4 if both else 2]
    assert corpus.protocol == "cross_subject"
    runs = {int(run.run): run for run in corpus.read()}
    assert list(runs) == sorted(one_fist + both)
    for number, run in runs.items():
        names = {"T1": "hands", "T2": "feet"} if number in both else {"T1": "left_hand", "T2": "right_hand"}
        assert [event[:2] for event in run.events] == [(at, names[text]) for at, text in written[number].cues]
        np.testing.assert_allclose(run.signal, written[number].digits, atol=1e-4)  # without the closing zeros
    assert {"FCz", "Fp1", "AF7", "POz", "Iz"} < set(runs[one_fist[0]].channels)


def test_physionet_odd_subjects_are_kept_and_named(tmp_path):
    slow = {"sfreq": 128, "trial": 5.125}
    oddities = {
        38: {},
        88: {**slow, "rest": 1.375},
        89: {"rest": -1.0, "trial": 6.0},  # overlapping annotations
        92: slow,
        100: {**slow, "rest": 5.125, "seconds": 30},  # the last annotation runs past the end
        104: {"seconds": 22},  # so does the last trial
        106: {"seconds": 17},
    }
    for subject, options in oddities.items():
        standins.write_physionet_run(tmp_path, subject, 4, n_trials=3, **options)
    standins.write_physionet_run(tmp_path, 89, 1, n_trials=1)  # a baseline that carries a T1
    corpus = load("physionet", data_dir=tmp_path)
    runs = {int(run.subject): run for run in corpus.read()}
    assert [int(note.split()[1]) for note in corpus.notes if "is kept" in note] == list(oddities)
    assert [run.sfreq for run in runs.values()] == [160, 128, 160, 128, 128, 160, 160]
    assert [len(run.events) for run in runs.values()] == [3, 3, 3, 3, 3, 3, 2]
    assert [event.sample for event in runs[88].events] == [176, 1008, 1840]
    assert [subject for subject, run in runs.items() if run.notes] == [104]


def test_real_physionet_files(real_data):
    corpus = load("physionet", data_dir=real_data / "eegmmidb")
    names = [event.name for run in corpus.read() for event in run.events]
    assert (len(names), names.count("left_hand"), corpus.notes) == (630, 319, ())


def test_own_recordings_are_opened_with_the_options_given(physionet):
    path = physionet[0] / "S002/S002R04.edf"
    corpus = load("recordings", data_dir=path, classes={"T1": "left", "T2": "right"}, eeg_channels=["1", "2"])
    assert corpus.classes == ("left", "right")
    assert [run.channels for run in corpus.read()] == [("FC5", "FC3")]


def test_classes_select_rename_and_merge(mat):
    corpus = load("bciiv2a", data_dir=mat, classes={"feet": "tongue", "769": "hand", "right_hand": "hand"})
    assert corpus.classes == ("tongue", "hand")
    assert sorted(event.name for event in next(corpus.read()).events) == ["hand", "hand", "tongue"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("bci", {}, "one of: bciiv2a, hgd"),
        ("demo", {"task": "all128", "data_dir": "."}, "does not take --data_dir or --task"),
        ("demo", {"subjects": ["9", "10"]}, "subjects 1-9, but --subjects asks for 10"),
        ("demo", {"subjects": []}, "asks for none"),
        ("demo", {"classes": {"feet": "a", "rest": "b"}}, "--classes names rest"),
        ("demo", {"classes": {"feet": "a", "tongue": "a"}}, "at least two"),
        ("hgd", {"data_dir": ".", "sfreq": 250}, "does not take --sfreq"),
        ("hgd", {"data_dir": ".", "label_column": "y"}, "does not take --label_column"),
        ("hgd", {"data_dir": ".", "task": "imagined_four"}, "motor44, all128"),
        ("hgd", {"data_dir": ".", "download_url": "http://127.0.0.1"}, "Nothing is downloaded"),
        ("hgd", {"data_dir": "no such folder"}, "does not exist"),
        ("hgd", {"download_url": "/a/folder"}, "use --data_dir"),
        ("recordings", {}, "needs --data_dir"),
        ("recordings", {"data_dir": ".", "task": "all128"}, "does not take --task"),
    ],
)
def test_options_that_do_not_apply_are_refused(name, options, message):
    with pytest.raises(InputError, match=message):
        load(name, **options)


@pytest.fixture(scope="module")
def demo():
    return recordings("demo", None, subjects=["3"])


def test_demo_has_the_shape_of_2a_and_says_it_is_simulated(demo, mat):
    corpus = load("demo")
    assert corpus.simulated
    assert "simulated" in corpus.notes[0]
    assert [(run.session, run.run) for run in demo] == [(day, run) for day in "TE" for run in "123456"]
    assert (demo[0].channels, demo[0].sfreq) == (next(load("bciiv2a", data_dir=mat).read()).channels, 250)
    for run in demo:
        assert sorted(event.name for event in run.events) == sorted(CLASSES_2A * 12)
        assert run.events[-1].sample + 1250 < run.signal.shape[1]


def test_demo_is_seeded_by_subject(demo):
    runs = recordings("demo", None, subjects=["3", "2"])
    assert_same(runs[12:], demo)
    assert runs[0].events != demo[0].events
    assert abs(np.corrcoef(runs[0].signal[7], demo[0].signal[7])[0, 1]) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("subject", "least", "most"), [("2", 0.48, 0.62), ("3", 0.83, 0.94)])
def test_demo_subjects_differ_and_the_earlier_demo_is_as_it_was(subject, least, most):
    def accuracy(corpus):
        """Of naming the class whose own electrode is the quietest."""
        runs = list(islice(corpus.read(), 6))
        rows = [runs[0].channels.index(name) for name in ("C4", "C3", "Pz", "FCz")]
        cues = [(run.signal[rows], event) for run in runs for event in run.events]
        powers = np.log([signal[:, event.sample :][:, :1000].var(axis=1) for signal, event in cues])
        quietest = (powers - powers.mean(axis=0)).argmin(axis=1)
        return np.mean(quietest == [corpus.classes.index(event.name) for _, event in cues])

    corpus = load("demo", subjects=[subject])
    assert least < accuracy(corpus) < most
    assert accuracy(corpus.earlier()) > 0.98


def test_demo_rhythms_drop_opposite_the_hand_and_only_after_the_cue(demo):
    def power(name, channel, start, band):
        row = demo[0].channels.index(channel)
        cues = [(run, event.sample + start) for run in demo for event in run.events if event.name == name]
        spectrum = np.abs(np.fft.rfft([run.signal[row, at : at + 250] for run, at in cues])) ** 2
        return spectrum[:, slice(*band)].mean()

    for band in ((8, 14), (18, 27)):
        for channel, opposite, same in (("C3", "right_hand", "left_hand"), ("C4", "left_hand", "right_hand")):
            assert power(opposite, channel, 250, band) < 0.5 * power(same, channel, 250, band)
            assert power(opposite, channel, -250, band) == pytest.approx(
                power(same, channel, -250, band), 0.3
            )
    assert power("feet", "POz", 0, (1, 4)) > 5 * power("feet", "POz", 0, (40, 60))
