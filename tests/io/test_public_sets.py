"""The big public sets, downloaded by hand. All files are simulated."""

import numpy as np
import pytest

from eegfuse import InputError, open_recordings, read_recording
from eegfuse_datasets import load
from tests.io import public_sets as sets
from tests.io.writers import cues, table

CODES = {"1": "1", "2": "2"}


def places(corpus):
    return [(run.subject, run.session, run.run, len(run.events)) for run in corpus.read()]


def flagged(recording):
    return [index for index, event in enumerate(recording.events) if event.flagged]


def test_bnci_has_no_eog_and_counts_from_the_cue(tmp_path):
    for session in "ET":
        sets.write_bnci(tmp_path / f"B03{session}.mat", 6, 250)
    corpus = open_recordings(tmp_path, classes=CODES)
    assert places(corpus) == [("3", session, run, 4) for session in "TE" for run in "12"]
    first = next(corpus.read())
    assert (first.channels, cues(first)[0], flagged(first)) == (("C3", "Cz", "C4"), (250 + 749, "1"), [1])
    assert places(open_recordings(tmp_path, classes=CODES, sessions=["e"])) == places(corpus)[2:]
    with pytest.raises(InputError, match="no session 3; --sessions can name T, E"):
        open_recordings(tmp_path, classes=CODES, sessions=["3"])


def test_bnci_2015_004_has_a_file_for_each_person_and_a_cell_for_each_session(tmp_path):
    for person in "AC":
        sets.write_bnci(tmp_path / f"{person}.mat", 30, 256)
    corpus = open_recordings(tmp_path, classes=CODES)
    assert places(corpus) == [(person, session, "1", 4) for person in "AC" for session in "12"]
    assert corpus.protocol == "sessions"


def test_an_unknown_set_in_bncis_layout_gets_a_note(tmp_path):
    recording = read_recording(sets.write_bnci(tmp_path / "a.mat", 7, 100))
    assert (len(recording.channels), cues(recording)[0][1]) == (7, "1")
    assert "of no known set" in " ".join(recording.notes)


def test_cho_has_both_hands_and_no_emg(tmp_path):
    corpus = open_recordings(sets.write_cho(tmp_path / "s07.mat"), classes={"left": "l", "right": "r"})
    (recording,) = corpus.read()
    assert (recording.subject, len(recording.channels), corpus.window) == ("7", 64, (0, 3))
    assert (cues(recording), flagged(recording)) == ([(199 + 701 * n, "lllrrr"[n]) for n in range(6)], [1, 5])


def test_openbmi_has_two_runs(tmp_path):
    path = sets.write_openbmi(tmp_path / "sess02_subj05_EEG_MI.mat")
    corpus = open_recordings(path, classes=CODES)
    assert (places(corpus), corpus.protocol) == ([("5", "2", "1", 4), ("5", "2", "2", 4)], "runs")
    assert cues(next(corpus.read())) == [(99, "1"), (699, "2"), (1299, "2"), (1899, "1")]
    test = read_recording(path, array="EEG_MI_test.x", label_column="y_class")
    assert [name for _, name in cues(test)] == ["left", "left", "right", "right"]


def test_stieger_has_runs_artifacts_and_noisy_electrodes(tmp_path):
    path = sets.write_stieger(tmp_path / "S4_Session_2.mat", noisy=[3])
    corpus = open_recordings(path, classes=CODES)
    assert (places(corpus), corpus.window) == ([("4", "2", "1", 3), ("4", "2", "2", 3)], (0, 3))
    recording = read_recording(path)
    assert (cues(recording)[:2], flagged(recording)) == ([(200, "1"), (1021, "2")], [5])
    assert recording.bad_channels == ("Cz",)
    assert [name for _, name in cues(read_recording(path, label_column="result"))] == list("10110")


def test_stiegers_short_trials_are_kept_with_a_note(tmp_path):
    usual = read_recording(sets.write_stieger(tmp_path / "a.mat"))
    short = read_recording(sets.write_stieger(tmp_path / "b.mat", lengths=[550, 700, 820, 830, 840, 850]))
    assert len(short.events) == 6 and "feedback" not in " ".join(usual.notes)
    assert "2 of its 6 trials have under 3 s of feedback" in " ".join(short.notes)
    assert "end 2.5 to 4 s after time zero" in " ".join(short.notes)


def test_kayas_names_give_subjects_days_and_tasks(tmp_path):
    for name in (
        "CLA-SubjectA-160108-3St-LRHand",
        "CLASubjectB1510193StLRHand",
        "5F-SubjectB-160309-5St-SGLHand",
    ):
        sets.write_kaya(tmp_path / f"{name}.mat")
    corpus = open_recordings(tmp_path, classes=CODES)
    assert places(corpus) == [("A", "160108", "1", 4), ("B", "151019", "1", 4), ("B", "160309", "1", 4)]
    assert "tasks 5F, CLA," in corpus.caveats[0]
    assert len(places(open_recordings(tmp_path, classes=CODES, task="CLA", subjects=["B"]))) == 1


def test_other_files_may_name_subjects_by_letter(tmp_path):
    for name in ("SubjectA_1", "SubjectA_2", "subject_b"):
        table(tmp_path / f"{name}.csv", label=np.repeat([1, 2], 1000))
    assert [place[0] for place in places(open_recordings(tmp_path, classes=CODES))] == ["A", "A", "B"]


@pytest.fixture
def moabb(monkeypatch, tmp_path):
    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")  # or it asks a mirror first
    return pytest.importorskip("moabb")


def trials_of(corpus, shift=0):
    """The channels, the labels, and half a second of each trial without its mean."""
    pairs = [(run, event) for run in corpus.read() for event in run.events]
    signal = np.array([run.signal[:, event.sample + shift :][:, :50] for run, event in pairs])
    return pairs[0][0].channels, [event.name for _, event in pairs], signal - signal.mean(2, keepdims=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n_columns", "rate", "files"),
    [
        ("BNCI2014_001", 25, 250, "A01T A01E"),
        ("BNCI2014_004", 6, 250, "B01T B01E"),
        ("BNCI2014_002", 15, 512, "S01T S01E"),
        ("BNCI2015_001", 13, 512, "S01A S01B"),
        ("BNCI2015_004", 30, 256, "A"),
    ],
)
def test_bnci_agrees_with_moabb(moabb, monkeypatch, tmp_path, name, n_columns, rate, files):
    for file in files.split():
        sets.write_bnci(tmp_path / f"{file}.mat", n_columns, rate)
    monkeypatch.setattr("moabb.datasets.download.data_dl", lambda url, *_: str(tmp_path / url.split("/")[-1]))
    theirs = load(f"moabb:{name}", subjects=["1"])
    ours = open_recordings(tmp_path, classes=dict(zip("12", theirs.classes, strict=True)))
    (channels, labels, signal), expected = trials_of(ours), trials_of(theirs)
    assert channels == expected[0] or name == "BNCI2014_002"  # whose names MOABB only assumes
    assert labels == expected[1]
    np.testing.assert_allclose(signal, expected[2], atol=1e-4)


HANDS = {"1": "left_hand", "2": "right_hand"}
SWAPPED = {"2": "left_hand", "1": "right_hand"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "write", "file", "classes", "arguments"),
    [
        ("Cho2017", sets.write_cho, "s01.mat", {"left": "left_hand", "right": "right_hand"}, {}),
        ("Kaya2018", sets.write_kaya, "CLA-SubjectA-160108-3St-LRHand.mat", HANDS, {}),
        ("Stieger2021", sets.write_stieger, "S1_Session_1.mat", SWAPPED, {"sessions": [1]}),
        ("Lee2019_MI", sets.write_openbmi, "sess01_subj01.mat", SWAPPED, {"sessions": [1], "test_run": True}),
    ],
)
def test_the_other_sets_agree_with_moabb(moabb, monkeypatch, tmp_path, name, write, file, classes, arguments):
    path = str(write(tmp_path / file))
    monkeypatch.setattr(
        getattr(moabb.datasets, name), "data_path", lambda *_: path if "Cho" in name else [path]
    )
    theirs = load(f"moabb:{name}", subjects=["1"], dataset_options=arguments)
    # MOABB takes OpenBMI's onsets, which count from 1, to count from 0.
    expected = trials_of(theirs, shift=-(name == "Lee2019_MI"))
    channels, labels, signal = trials_of(open_recordings(path, classes=classes))
    n_trials = len(labels) - (name == "Stieger2021")  # it drops the artifact, which we flag
    assert (channels, labels[:n_trials]) == expected[:2]
    np.testing.assert_allclose(signal[:n_trials], expected[2], atol=1e-4)
