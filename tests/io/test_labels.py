"""Classes that come from paths or second files, trials that end early, and what identifies the data."""

import builtins
import io
from pathlib import Path

import mne
import numpy as np
import pytest
from scipy.io import savemat

from eegfuse import InputError, open_recordings, read_recording
from eegfuse.io import collection, survey
from eegfuse.io.naming import class_in
from eegfuse.signal.epoching import cut_trials
from eegfuse.signal.preprocessing import Preprocessing
from tests.io.writers import EEG, NAMES, N, cues, pulses, table, write_brainvision, write_edf

SIDES = {"left": "left", "right": "right"}
ROWS = np.arange(N)
EPOCHS = EEG[:3].reshape(3, 10, 200).swapaxes(0, 1)
LABELS = [0, 1, 1, 0, 1, 0, 0, 1, 1, 0]
BY_NUMBER = {"0": "0", "1": "1"}


def trials_of(path, classes=SIDES, window=None, **options):
    corpus = open_recordings(path, classes=classes, **options)
    return corpus, cut_trials(corpus, Preprocessing(window=window or corpus.window))


def assert_are_the_epochs(trials, labels=LABELS):
    assert trials.labels.tolist() == labels
    np.testing.assert_allclose(trials.signal, EPOCHS - EPOCHS.mean(2, keepdims=True), atol=3)


def save(root, names, n_samples=200):
    for number, name in enumerate(names):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        np.save(root / name, np.roll(EEG[:3], -200 * number, axis=1)[:, :n_samples])
    return root


@pytest.mark.parametrize("pattern", ["{side}/17000{n}.npy", "{Side}_{n}.npy", "trial{n}-{Side}Hand.npy"])
def test_a_file_for_each_trial_has_its_class_in_its_path(tmp_path, pattern):
    sides = [list(SIDES)[label] for label in LABELS]
    save(tmp_path, [pattern.format(side=side, Side=side.title(), n=n) for n, side in enumerate(sides)])
    corpus, trials = trials_of(tmp_path, sfreq=100)
    assert (corpus.window, corpus.protocol, trials.subject_names) == ((0, 2), "kfold", ["1"])
    assert (set(trials.runs), len(set(trials.origins))) == ({"1"}, 10)
    assert_are_the_epochs(trials)
    assert len(trials.notes) < 7
    assert sum("In all 10 recordings" in note for note in trials.notes) == 2


@pytest.mark.parametrize(
    ("names", "places", "protocol"),
    [
        ("ann/left/1 ann/right/2 bo/left/3 bo/right/4", "ann/1 ann/1 bo/1 bo/1", "kfold"),
        ("left/S1/1 right/S1/2 left/S2/3 right/S2/4", "1/1 1/1 2/1 2/1", "kfold"),
        ("ann_left/1 ann_right/2 bo_left/3 bo_right/4", "ann/1 ann/1 bo/1 bo/1", "kfold"),
        ("left_hand/1 right_hand/2 rest/3", "1/1 1/1", "kfold"),
        ("left/1 right/2 left_foot/3", "1/1 1/1", "kfold"),
        ("train/left/1 train/right/2 test/left/3 test/right/4", "1/train 1/train 1/test 1/test", "sessions"),
        ("left_run1 right_run1 left_run2 right_run2", "1/1 1/1 1/1 1/1", "runs"),
        ("left_run1 right_run2 left_run3 right_run4", "1/1 1/1 1/1 1/1", "kfold"),
    ],
)
def test_class_folders_are_not_subjects(tmp_path, names, places, protocol):
    corpus, trials = trials_of(save(tmp_path / "study", [f"{name}.npy" for name in names.split()]), sfreq=100)
    assert [f"{a}/{b}" for a, b in zip(trials.subjects, trials.sessions, strict=True)] == places.split()
    assert (trials.labels.tolist(), corpus.protocol) == ([0, 1] * (len(trials) // 2), protocol)


def test_class_folders_with_events_of_their_own_are_not_subjects_either(tmp_path):
    for number, side in enumerate(["left", "right"] * 2):
        table(tmp_path / side / f"{number}.csv", marker=pulses([(number, side)], ""))
    corpus, trials = trials_of(tmp_path)
    assert (trials.subject_names, trials.labels.tolist(), corpus.protocol) == (["1"], [0, 1, 0, 1], "kfold")


def test_windows_of_a_long_file_share_an_origin_and_clocks_order_the_files(tmp_path):
    for start, name in enumerate(["right_b", "left_b", "left_a", "right_a"]):
        table(tmp_path / f"{name}.csv", [("time", 1.7e9 + 60 * start + ROWS / 100), ("C3", EEG[start])])
    _, trials = trials_of(tmp_path)
    assert trials.labels.tolist() == np.repeat([1, 0, 0, 1], 5).tolist()
    assert np.unique(trials.origins, return_inverse=True)[1].tolist() == np.repeat(range(4), 5).tolist()
    np.testing.assert_allclose(trials.signal[5:10].ravel(), EEG[1] - EEG[1].mean(), atol=1e-4)


def test_the_class_may_be_in_the_path_and_the_subject_in_a_column(tmp_path):
    for number, side in enumerate(["left", "right"] * 2):
        table(tmp_path / f"{side}_{number}.csv", subject=["bo" if number < 2 else "al"] * N)
    _, trials = trials_of(tmp_path, window=(0, 20))
    assert (trials.subjects.tolist(), trials.labels.tolist()) == (["al", "al", "bo", "bo"], [0, 1, 0, 1])


def test_cues_and_epochs_take_the_class_of_their_file(tmp_path):
    for side in SIDES:
        table(tmp_path / "cued" / f"{side}.csv", marker=pulses([(100, "go"), (200, "x"), (900, "go")], ""))
        np.save(tmp_path / f"{side}.npy", EPOCHS)
    recordings = open_recordings(tmp_path / "cued", classes=SIDES, cues=["go"]).read()
    assert [cues(one) for one in recordings] == [[(100, side), (900, side)] for side in SIDES]
    for path in tmp_path.glob("cued/*"):
        path.unlink()
    assert trials_of(tmp_path, sfreq=100)[1].labels.tolist() == [0] * 10 + [1] * 10


@pytest.mark.parametrize(
    ("part", "found"),
    [
        ("leftover", None),
        ("left_vs_right", None),
        ("trial_1", None),
        ("1", "1"),
        ("t7_class_1", "1"),
        ("S1LeftHand02", "left_hand"),
        ("LEFT 3", "left"),
    ],
)
def test_a_class_is_spelt_in_whole_words(part, found):
    assert (class_in(part, ["left", "right", "left_hand", "1"]) or [None])[0] == found


def test_the_default_window_fits_the_trials_and_an_overlap_is_said(tmp_path):
    columns = [("epoch", ROWS // 200), ("label", np.repeat(LABELS, 200)), *zip(NAMES, EEG, strict=False)]
    path = table(tmp_path / "a.csv", columns)
    corpus, trials = trials_of(path, BY_NUMBER, sfreq=100)
    assert corpus.window == (0, 2)
    assert_are_the_epochs(trials)
    assert "next cue" not in " ".join(trials.notes)
    notes = " ".join(trials_of(path, BY_NUMBER, (0, 4), sfreq=100)[1].notes)
    assert "In 9 trials the window runs past the next cue" in notes


@pytest.mark.parametrize(
    ("marks", "end"),
    [
        ([(1, 2.5, "left"), (7, 2.5, "right"), (13, 1, "left")], 2.5),
        ([(1, 0.2, "left"), (7, 0.2, "right"), (13, 0.2, "left")], 4),
        ([(1, 0, "left"), (4, 0, "right"), (7, 0, "left")], 3),
        ([(1, 5, "left"), (7, 5, "right"), (13, 5, "left")], 4),
    ],
    ids=["durations", "flashes", "close cues", "long trials"],
)
def test_durations_and_next_cues_end_a_trial(tmp_path, marks, end):
    assert open_recordings(write_edf(tmp_path / "a.edf", marks), classes=SIDES).window == (0, end)


@pytest.mark.parametrize("kept_bytes", [0, 2**28])
@pytest.mark.parametrize("form", ["csv", "npz"])
def test_a_column_of_people_makes_subjects(tmp_path, monkeypatch, form, kept_bytes):
    monkeypatch.setattr(survey, "_KEPT_BYTES", kept_bytes)
    people = np.array(["P2", "P2", "P1", "P1", "P1", "P2", "P3", "P3", "P3", "P3"])
    if form == "npz":
        np.savez(tmp_path / "all.npz", X=EPOCHS, y=LABELS, subject=people, fs=100)
    else:
        columns = [
            ("patient", people.repeat(200)),
            ("time", ROWS % 200 / 100),
            ("label", np.repeat(LABELS, 200)),
        ]
        table(tmp_path / "all.csv", [*columns, *zip(NAMES, EEG, strict=False)])
    _, trials = trials_of(tmp_path, BY_NUMBER)
    order = np.argsort(people, kind="stable")
    assert trials.subjects.tolist() == [name[1] for name in people[order]]
    assert_are_the_epochs(trials.take(np.argsort(order)))
    assert len(trials_of(tmp_path, BY_NUMBER, subjects=["3"])[1]) == 4


@pytest.mark.parametrize(
    ("signal", "labels", "options"),
    [
        ("X.npy", "y.npy", {}),
        ("X.npy", "y.npy", {"label_column": "y"}),
        ("X.npy", "answers.npy", {"events_file": "answers.npy"}),
        ("train_data.npy", "train_labels.txt", {}),
        ("X_1.npy", "onehot.npy", {"events_file": "onehot.npy"}),
    ],
)
def test_epochs_take_their_labels_from_a_second_file(tmp_path, monkeypatch, signal, labels, options):
    monkeypatch.chdir(tmp_path)
    np.save(signal, EPOCHS)
    (np.savetxt if labels.endswith("txt") else np.save)(
        labels, np.eye(2)[LABELS] if "hot" in labels else LABELS
    )
    corpus, trials = trials_of(".", BY_NUMBER, sfreq=100, **options)
    assert (set(corpus.checksums), corpus.sidecars) == ({signal, labels}, {labels})
    assert_are_the_epochs(trials)


@pytest.mark.parametrize(
    ("shape", "labelled"), [((150, 3, 100), False), ((150, 3, 50), True), ((3, 150, 50), True)]
)
def test_there_may_be_more_trials_than_samples(tmp_path, shape, labelled):
    np.save(tmp_path / "X.npy", np.random.default_rng(0).normal(0, 10, shape))
    if labelled:
        np.save(tmp_path / "y.npy", np.arange(150) % 2)
    recording = read_recording(tmp_path / "X.npy", sfreq=100)
    assert (len(recording.events), len(recording.channels)) == (150, 3)


@pytest.mark.parametrize(
    "content",
    ["left\nright\nleft\n", "class\nleft\nright\nleft", "trial;label\n3;left\n1;left\n2;right\n"],
)
def test_labels_without_onsets_go_to_the_cues_of_which_there_are_as_many(tmp_path, content):
    (tmp_path / "list.txt").write_text(content)
    expected = [(300, "left"), (900, "right"), (1500, "left")]

    def read(cue, **options):
        marks = [
            (0, 0, "start"),
            *((s / 100 + delay, 0, n) for s, _ in expected for delay, n in ((-1, "768"), (0, cue))),
        ]
        return cues(
            read_recording(write_edf(tmp_path / "a.edf", marks), events_file=tmp_path / "list.txt", **options)
        )

    assert read("783") == read("go", cues=["go"]) == expected
    with pytest.raises(InputError, match=r"3 labels without onsets.*768 x 3, go x 3.*--cues"):
        read("go")


@pytest.mark.parametrize("first", ["", "NaN", "#DIV/0!"])
def test_a_spoilt_first_row_of_labels_is_not_taken_for_a_heading(tmp_path, first):
    (tmp_path / "list.csv").write_text(f"trial,label\n{first},left\n2,right\n3,left\n4,right\n5,left\n")
    with pytest.raises(InputError, match="left has no trial number"):
        read_recording(table(tmp_path / "a.csv"), events_file=tmp_path / "list.csv")


def test_a_mat_file_of_true_labels_is_found_beside_its_recording(tmp_path):
    savemat(tmp_path / "B01E_labels.mat", {"classlabel": np.array([[2], [1]], np.uint8)})
    path = write_edf(tmp_path / "B01E.edf", [(3, 0, "783"), (9, 0, "783")])
    assert cues(read_recording(path)) == [(300, "2"), (900, "1")]
    write_edf(path, [(3, 0, "770"), (9, 0, "769")])
    assert cues(read_recording(path)) == [(300, "2"), (300, "770"), (900, "1"), (900, "769")]
    savemat(tmp_path / "B01E_labels.mat", {"electrodes": [1, 2, 3], "positions": [4, 5, 6]})
    assert cues(read_recording(path)) == [(300, "770"), (900, "769")]


def test_one_table_labels_the_trials_of_a_whole_study(tmp_path):
    rows, expected = ["id,subject_id,task,trial_session,trial,label"], []
    for index, (subject, session) in enumerate([(1, 1), (1, 2), (2, 1), (2, 2)]):
        table(tmp_path / "MI" / f"S{subject}" / str(session) / "EEGdata.csv", Pz=EEG[4 + index])
        labels = np.roll(LABELS, index).tolist()
        rows += [f"{len(rows) + n},S{subject},MI,{session},{n + 1},{label}" for n, label in enumerate(labels)]
        expected += labels
    (tmp_path / "train.csv").write_text("\n".join(rows))
    corpus, trials = trials_of(tmp_path, BY_NUMBER, events_file=tmp_path / "train.csv")
    assert (corpus.window, corpus.protocol, trials.labels.tolist()) == ((0, 2), "sessions", expected)
    one = read_recording(tmp_path / "MI/S2/1/EEGdata.csv", events_file=tmp_path / "train.csv")
    assert cues(one) == [(200 * n, str(label)) for n, label in enumerate(expected[20:30])]


def test_one_table_labels_a_folder_of_trials_by_file_name(tmp_path):
    save(tmp_path, [f"{n}.npy" for n in range(10)])
    (tmp_path / "list.csv").write_text(
        "file,label\n" + "".join(f"{n}.npy,{y}\n" for n, y in enumerate(LABELS))
    )
    corpus, trials = trials_of(tmp_path, BY_NUMBER, sfreq=100, events_file=tmp_path / "list.csv")
    assert corpus.protocol == "kfold"
    assert_are_the_epochs(trials)


def test_onsets_may_be_values_of_the_recordings_counter(tmp_path):
    path = table(tmp_path / "a.csv", Sample=ROWS + 401)
    (tmp_path / "a_events.csv").write_text("Latency,Event\n701,1\n1301,2\n")
    assert cues(read_recording(path)) == [(300, "1"), (900, "2")]
    assert cues(read_recording(path, onsets="samples")) == [(701, "1"), (1301, "2")]


def test_retyping_a_bids_channel_changes_the_identity(tmp_path):
    write_edf(tmp_path / "sub-1_eeg.edf", [(3, 0, "left"), (9, 0, "right")])
    corpora = []
    for kind in ("EEG", "EMG"):
        (tmp_path / "sub-1_channels.tsv").write_text(f"name\ttype\nC3\t{kind}\n")
        corpora.append(open_recordings(tmp_path, classes=SIDES))
    assert corpora[0].checksums != corpora[1].checksums
    assert corpora[0].signal_checksums == corpora[1].signal_checksums


def test_every_file_that_is_opened_is_checksummed(tmp_path, monkeypatch):
    events = [(300, "left"), (900, "right")]
    raw = mne.io.read_raw(
        write_edf(tmp_path / "a_eeg.edf", [(s / 100, 0, n) for s, n in events]), verbose=False
    )
    (tmp_path / "a_channels.tsv").write_text("name\ttype\nC3\tEEG\n")
    (tmp_path / "a_events.tsv").write_text("onset\ttrial_type\n3\tleft\n9\tright\n")
    write_brainvision(tmp_path / "old.vhdr", events).rename(tmp_path / "b.vhdr")
    raw.save(tmp_path / "c_raw.fif", verbose=False)
    mne.write_events(tmp_path / "c-eve.fif", np.array([[300, 0, 1], [900, 0, 2]]))
    np.save(tmp_path / "X.npy", EPOCHS)
    np.save(tmp_path / "y.npy", np.array(LABELS) + 1)
    EEG[:3].T.astype("<f4").tofile(tmp_path / "samples.fdt")
    eeglab = {
        "nbchan": 3,
        "trials": 1,
        "pnts": N,
        "srate": 100.0,
        "xmin": 0,
        "data": "samples.fdt",
        "chanlocs": [],
    }
    eeglab["event"] = np.array([(n, s + 1) for s, n in events], [("type", object), ("latency", object)])
    savemat(tmp_path / "d.set", {"EEG": eeglab})
    opened, real_open = set(), io.open

    def spy(file, *arguments, **options):
        if isinstance(file, str | Path) and Path(file).parent == tmp_path:
            opened.add(Path(file).name)
        return real_open(file, *arguments, **options)

    monkeypatch.setattr(builtins, "open", spy)
    monkeypatch.setattr(io, "open", spy)
    monkeypatch.setattr(collection, "sha256_of", str)
    classes = {"left": "l", "right": "r", "Stimulus/left": "l", "1": "l", "2": "r"}
    corpus = open_recordings(tmp_path, classes=classes, sfreq=100)
    assert opened == set(corpus.checksums) == {path.name for path in tmp_path.iterdir()}
