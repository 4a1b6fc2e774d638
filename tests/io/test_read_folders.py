import hashlib
from collections import Counter

import mne
import numpy as np
import pytest

from eegfuse.data.events import parse_classes
from eegfuse.errors import InputError
from eegfuse.io import survey
from eegfuse.io.collection import open_recordings

CLASSES = {"1": "left", "2": "right"}


def write(root, *names, labels=("1", "2", "3")):
    """Simulated tables, each with a signal of its own."""
    for name in names:
        values = np.random.default_rng(list(name.encode())).normal(0, 20, 30 * len(labels))
        rows = [f"{value:.2f},{label}" for value, label in zip(values, np.repeat(labels, 30), strict=True)]
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("\n".join(["# sampling rate: 100", "C3,label", *rows]))
    return root


@pytest.mark.parametrize(
    ("layout", "protocol"),
    [
        ({"one.csv": "1/1/1"}, "kfold"),
        ({"take2.csv": "1/1/1", "take10.csv": "1/1/2"}, "runs"),
        ({"S002/S002R04.csv": "2/1/4", "S002/S002R12.csv": "2/1/12", "S010/S010R04.csv": "10/1/4"}, "kfold"),
        ({"A01T.csv": "1/T/1", "A01E.csv": "1/E/1"}, "sessions"),
        ({"subject2_run1.csv": "2/1/1", "subject10_run1.csv": "10/1/1"}, "kfold"),
        ({"p1_train.csv": "1/train/1", "p1_test.csv": "1/test/1"}, "sessions"),
        ({"data/ann/a.csv": "ann/1/1", "data/ann/b.csv": "ann/1/2", "data/bo/a.csv": "bo/1/1"}, "kfold"),
        (
            {"ann/2024-01-09/a.csv": "ann/2024-01-09/1", "ann/2024-02-01/a.csv": "ann/2024-02-01/1"},
            "sessions",
        ),
        ({"day1/a.csv": "1/1/1", "day2/a.csv": "1/2/1"}, "sessions"),
        ({"study/s1.csv": "1/1/1", "study/s2.csv": "2/1/1"}, "kfold"),
        ({"ann/s1.csv": "ann/1/1", "bo/s1.csv": "bo/1/1"}, "kfold"),
        (
            {
                "sub-01/ses-pre/eeg/sub-01_ses-pre_task-mi_run-02_eeg.csv": "1/pre/2",
                "sub-01/ses-post/eeg/sub-01_ses-post_task-mi_run-01_eeg.csv": "1/post/1",
                "sub-ab/eeg/sub-ab_task-a_run-1_eeg.csv": "ab/1/1",
                "sub-ab/eeg/sub-ab_task-b_run-1_eeg.csv": "ab/1/2",
            },
            "runs",
        ),
    ],
)
def test_subjects_sessions_and_runs_come_from_the_paths(tmp_path, layout, protocol):
    corpus = open_recordings(write(tmp_path, *layout), classes=CLASSES)
    assert [f"{r.subject}/{r.session}/{r.run}" for r in corpus.read()] == list(layout.values())
    assert list(corpus.checksums) == list(layout)
    assert corpus.protocol == protocol


def test_the_corpus_has_only_the_chosen_events_under_their_class_names(tmp_path):
    write(tmp_path, "a.csv", labels=("Left", "right", "rest", "LH", "7"))
    corpus = open_recordings(tmp_path / "a.csv", classes=parse_classes("7.0:right, left, LH:left"))
    (recording,) = corpus.read()
    assert (corpus.name, corpus.classes, corpus.window) == ("recordings", ("right", "left"), (0, 0.3))
    assert [event[:2] for event in recording.events] == [(0, "left"), (90, "left"), (120, "right")]
    assert corpus.checksums == {"a.csv": hashlib.sha256((tmp_path / "a.csv").read_bytes()).hexdigest()}


def test_other_files_in_the_folder_are_passed_over(tmp_path):
    write(tmp_path, "a.csv", "a.txt", ".hidden.csv", "derivatives/b.csv", "participants.tsv")
    write(tmp_path, "baseline.csv", labels=("rest",))
    (tmp_path / "notes.txt").write_text("The cap slipped in run 2.")
    corpus = open_recordings(tmp_path, classes=CLASSES)
    assert list(corpus.checksums) == ["a.csv"]
    for name in ("a.txt", "baseline.csv", "notes.txt"):
        assert name in " ".join(corpus.notes)


def test_a_copied_file_is_pointed_out(tmp_path):
    (tmp_path / "b.csv").write_bytes((write(tmp_path, "a.csv") / "a.csv").read_bytes())
    assert any(
        "b.csv is a copy of a.csv" in note for note in open_recordings(tmp_path, classes=CLASSES).notes
    )


def test_recordings_that_do_not_fit_in_memory_are_read_again(tmp_path, monkeypatch):
    kept = list(open_recordings(write(tmp_path, "a.csv", "b.csv"), classes=CLASSES).read())
    monkeypatch.setattr(survey, "_KEPT_BYTES", 0)
    for one, other in zip(kept, open_recordings(tmp_path, classes=CLASSES).read(), strict=True):
        np.testing.assert_array_equal(one.signal, other.signal)
        assert (one.events, one.run) == (other.events, other.run)


def test_only_the_chosen_subjects_are_read(tmp_path):
    (write(tmp_path, "sub-01/a.csv", "sub-02/a.csv") / "sub-01/broken.edf").write_text("x")
    assert [r.subject for r in open_recordings(tmp_path, classes=CLASSES, subjects=["02"]).read()] == ["2"]
    with pytest.raises(InputError, match=r"broken\.edf"):
        open_recordings(tmp_path, classes=CLASSES)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "--classes=1,2.* 1 x 2, 2 x 2, 3 x 2"),
        ({"classes": {"1": "a", "9": "b"}}, "names 9, but .* 1 x 2"),
        ({"classes": {"1": "a", "2": "a"}}, "two classes"),
        ({"classes": CLASSES, "subjects": ["5"]}, "no subject 5"),
        ({"classes": CLASSES, "sfreq": float("nan")}, "--sfreq"),
        ({"classes": CLASSES, "events_file": "cues.csv"}, "one recording"),
    ],
)
def test_mistakes_name_the_remedy(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        open_recordings(write(tmp_path, "a.csv", "b.csv"), **arguments)


@pytest.mark.parametrize(("name", "message"), [("", "no recordings"), ("absent", "No such file")])
def test_a_path_without_recordings_is_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        open_recordings(tmp_path / name, classes=CLASSES)


def test_class_lists():
    assert parse_classes("769:left,770:right") == {"769": "left", "770": "right"}
    assert parse_classes('Left, cue:r:right,"a,b:c"') == {"Left": "Left", "cue:r": "right", "a,b": "c"}
    for text in ("", "1:", ":a", "1,,2", "1:a,1:b"):
        with pytest.raises(InputError, match="--classes"):
            parse_classes(text)


@pytest.mark.parametrize(
    ("name", "classes", "counts"),
    [
        ("graz-left-right.gdf", "769:left,770:right", {"left": 20, "right": 20}),
        ("openbci-three-class_raw.fif", "1,2,3", {"1": 30, "2": 30, "3": 30}),
        ("openbci-three-class.xdf", "1,2,3", {"1": 20, "2": 20, "3": 20}),
        ("openbci-label-column.csv", "Left,Right", {"Left": 5, "Right": 5}),
    ],
)
def test_real_labelled_files(real_data, name, classes, counts):
    sfreq = 250 if name.endswith(".csv") else None
    corpus = open_recordings(real_data / "own-recordings" / name, classes=parse_classes(classes), sfreq=sfreq)
    (recording,) = corpus.read()
    assert (corpus.classes, corpus.protocol) == (tuple(counts), "kfold")
    assert Counter(event.name for event in recording.events) == counts
    assert np.isfinite(recording.signal).all()


def test_real_gdf_is_in_microvolts_although_mne_misses_its_unit(real_data):
    (recording,) = open_recordings(
        real_data / "own-recordings/graz-left-right.gdf", classes={"769": "l", "770": "r"}
    ).read()
    assert 1 < recording.signal.std() < np.abs(recording.signal).max() <= 100  # the header's physical range
    assert recording.notes == ()


def test_real_folder_agrees_with_mne(real_data):
    corpus = open_recordings(real_data / "eegmmidb", classes={"T1": "left", "T2": "right"}, subjects=["7"])
    recordings = list(corpus.read())
    assert [(r.subject, r.run) for r in recordings] == [("7", str(run)) for run in range(4, 15, 2)]
    raw = mne.io.read_raw(next((real_data / "eegmmidb").rglob("S007R04.edf")), verbose="error")
    events, _ = mne.events_from_annotations(raw, {"T1": 0, "T2": 1}, verbose="error")
    assert [event[:2] for event in recordings[0].events] == [(s, corpus.classes[c]) for s, _, c in events]
    np.testing.assert_allclose(recordings[0].signal, raw.get_data() * 1e6, atol=1e-3)
