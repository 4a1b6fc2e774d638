"""Folders as people keep them while they work: with features, label files and numbered days in them."""

import shutil

import numpy as np
import pytest
from scipy.io import savemat

import eegfuse_datasets
from eegfuse import InputError, open_recordings, read_recording
from eegfuse.analysis.inspection.folder import describe_folder, folder_summary
from eegfuse.io.options import ReadOptions
from eegfuse.io.suggestion import classes_example
from tests import standins
from tests.io.writers import EEG, NAMES, cells, cues, table, write_edf

HANDS = ["left", "right"]
RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(10, 65))
ONSETS = np.array([100, 600, 1100, 1500])


def write(path, labels=HANDS * 2, **rate):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".edf":
        write_edf(path, [(onset / 100, 0, label) for onset, label in zip(ONSETS, labels, strict=False)])
    else:
        savemat(path, {"eeg": RNG.normal(0, 10, (3, 2000)), "onsets": ONSETS, "y": cells(labels), **rate})


def places(corpus):
    return [(run.subject, run.session, run.run) for run in corpus.read()]


WORKING_FILES = {
    "Features.mat": lambda path: savemat(path, {"features": FEATURES}),
    "Labelled.mat": lambda path: savemat(path, {"features": FEATURES.T, "y": cells(HANDS * 32 + ["left"])}),
    "Split.mat": lambda path: savemat(path, {"train": FEATURES, "test": FEATURES}),
    "Features.npy": lambda path: np.save(path, FEATURES),
    "Features.csv": lambda path: np.savetxt(path, FEATURES.T, delimiter=","),
}


@pytest.mark.parametrize("name", WORKING_FILES)
@pytest.mark.parametrize(("suffix", "flags"), [(".edf", {}), (".edf", {"sfreq": 100}), (".mat", {})])
def test_a_working_file_is_skipped_and_takes_no_number(tmp_path, name, suffix, flags):
    for day in ("Test1", "Test2"):
        write(tmp_path / day / f"eeg{suffix}", fs=100)
        WORKING_FILES[name](tmp_path / day / name)
    corpus = open_recordings(tmp_path, classes=HANDS, **flags)
    assert places(corpus) == [("1", "Test", "1"), ("1", "Test", "2")]
    assert f"Skipped Test1/{name}, Test2/{name}" in corpus.notes[0]


def test_a_recording_without_a_rate_still_stops_the_reading(tmp_path):
    write(tmp_path / "a.mat")
    with pytest.raises(InputError, match="does not state its sampling rate"):
        open_recordings(tmp_path, classes=["up", "down"])
    write(tmp_path / "b.edf")
    with pytest.raises(InputError, match=r"a\.mat.*does not state its sampling rate"):
        open_recordings(tmp_path, classes=HANDS)


@pytest.mark.parametrize(
    ("paths", "folders", "expected"),
    [
        ("001/a 002/a", None, "1,1,1 2,1,1"),
        ("001/a 002/a", "sessions", "1,1,1 1,2,1"),
        ("002/a 010/a", ["runs"], "1,1,2 1,1,10"),
        ("ann/1/a ann/2/a", ["runs"], "ann,1,1 ann,1,2"),
        ("lab/1/a lab/2/a", ["subjects"], "1,1,1 2,1,1"),
        ("sub-03/1/a sub-03/2/eeg/a", ["runs"], "3,1,1 3,1,2"),
        ("1/7/a 2/7/a", "sessions,subjects", "7,1,1 7,2,1"),
        ("Test1/a Test2/a", ["sessions"], "1,Test1,1 1,Test2,1"),
        ("S1/a S2/a", ["sessions"], "1,S1,1 1,S2,1"),
    ],
)
def test_a_flag_says_what_folders_are(tmp_path, paths, folders, expected):
    for path in paths.split():
        write(tmp_path / f"{path}.mat", fs=100)
    corpus = open_recordings(tmp_path, classes=HANDS, folders=folders)
    assert " ".join(map(",".join, places(corpus))) == expected
    assert ("--folders=sessions" in " ".join(corpus.notes)) == (folders is None)


@pytest.mark.parametrize(("folders", "message"), [("days", "takes subjects"), ("runs", "has no effect")])
def test_folders_that_cannot_apply_are_refused(tmp_path, folders, message):
    write(tmp_path / "a.mat", fs=100)
    with pytest.raises(InputError, match=message):
        open_recordings(tmp_path, classes=HANDS, folders=folders)


@pytest.mark.parametrize("classes", [["T1", "T2"], ("T1", "T2"), "T1,T2", np.array(["T1", "T2"])])
def test_a_list_of_classes_keeps_the_names_of_the_events(tmp_path, classes):
    for subject in (1, 12):
        write(tmp_path / f"sub-{subject}.mat", ["T1", "T2"] * 2, fs=100)
    corpus = eegfuse_datasets.load("recordings", data_dir=tmp_path, classes=classes, subjects="12")
    assert (corpus.classes, places(corpus)) == (("T1", "T2"), [("12", "1", "1")])
    assert open_recordings(tmp_path, classes=classes).classes == ("T1", "T2")


def test_inspect_lists_a_folder_as_training_reads_it(tmp_path):
    for path in ("001/a.edf", "002/a.edf", "002/b.edf"):
        write(tmp_path / path)
    write(tmp_path / "002/0.edf", ["rest"])
    WORKING_FILES["Features.mat"](tmp_path / "001/Features.mat")
    summary = folder_summary(tmp_path, ReadOptions(folders="sessions"), dict(zip(HANDS, HANDS, strict=True)))
    listed = [(run["subject"], run["session"], run["run"]) for run in summary["runs"]]
    assert listed == places(open_recordings(tmp_path, classes=HANDS, folders="sessions"))
    assert list(summary["skipped"]) == ["001/Features.mat", "002/0.edf"]
    (tmp_path / "001/broken.edf").write_bytes(b"0" * 300)
    text = describe_folder(folder_summary(tmp_path, ReadOptions(), {}), suggests_classes=True)
    for part in ("2 subjects, 2 sessions, 4 runs", "Error     001/broken.edf", "--folders=", "=left,right"):
        assert part in text


@pytest.fixture(scope="module")
def graz(tmp_path_factory):
    """The GDF files of one subject, the folder of their labels, and the labels by session."""
    folder, labels = tmp_path_factory.mktemp("graz"), {}
    for session in "TE":
        runs = standins.runs_2a(1, session, small=True)
        standins.write_2a_gdf(folder / "gdf" / f"A01{session}.gdf", runs, hidden=session == "E")
        standins.write_2a_labels(folder / "true_labels" / f"A01{session}.mat", runs)
        labels[session] = [str(label) for run in runs for label in run.labels]
    return folder, labels


@pytest.mark.parametrize(
    "label_file",
    ["gdf/true_labels/{}.mat", "true_labels/{}.mat", "gdf/{}.mat", "gdf/{}_labels.mat"],
)
@pytest.mark.parametrize("first_code", [769, 1])
def test_the_labels_of_the_graz_competitions_are_their_cues(graz, tmp_path, label_file, first_code):
    folder, labels = graz
    shutil.copytree(folder / "gdf", tmp_path / "gdf")
    for name in ("A01T", "A01E"):
        (target := tmp_path / label_file.format(name)).parent.mkdir(exist_ok=True)
        shutil.copy(folder / "true_labels" / f"{name}.mat", target)
    corpus = open_recordings(tmp_path / "gdf", classes={str(first_code + n): str(1 + n) for n in range(4)})
    assert {run.session: [event.name for event in run.events] for run in corpus.read()} == labels
    assert corpus.protocol == "sessions" and "Skipped" not in " ".join(corpus.notes)
    assert "_labels.mat" in label_file or [name[-8:] for name in corpus.sidecars] == ["A01E.mat"]


def test_labels_that_contradict_the_cues_are_not_used(graz, tmp_path):
    path = shutil.copy(graz[0] / "gdf" / "A01T.gdf", tmp_path)
    own = cues(read_recording(path))
    savemat(tmp_path / "A01T.mat", {"classlabel": np.array(graz[1]["T"], int) % 4 + 1})
    recording = read_recording(path)
    assert cues(recording) == own and "contradict" in " ".join(recording.notes)


def test_a_namesake_with_signal_is_still_a_second_format(tmp_path):
    write(tmp_path / "a.edf")
    table(tmp_path / "a.csv", dict(zip(NAMES, EEG[:3, :200], strict=True)))
    assert "another format of a.edf" in open_recordings(tmp_path, classes=HANDS).notes[0]


@pytest.mark.parametrize("flags", [{}, {"label_column": "attribute", "axes": "trials,samples,channels"}])
def test_g_bsanalyze_has_trials_first_and_a_row_for_each_attribute(tmp_path, flags):
    epochs, sides = RNG.normal(0, 10, (6, 400, 3)), np.array([0, 1, 1, 0, 1, 0])
    record = {"data": epochs, "samplingfrequency": 100, "pretrigger": 100, "numberchannels": 3}
    record |= {"attributename": cells(["ARTIFACT", "REMOVE", "LEFT", "RIGHT"]), "channelname": cells(NAMES)}
    record |= {"attribute": [np.arange(6) == 4, 0 * sides, 1 - sides, sides], "marker": np.ones((3, 3))}
    savemat(tmp_path / "a.mat", {"P_C_S": record})
    recording = read_recording(tmp_path / "a.mat", **flags)
    assert recording.channels == tuple(NAMES)
    assert recording.events == tuple((100 + 401 * n, ["LEFT", "RIGHT"][sides[n]], n == 4) for n in range(6))
    np.testing.assert_allclose(recording.signal[:, 401:801], epochs[1].T, rtol=1e-6)


def test_a_count_of_channels_and_labels_by_class_tell_the_axes(tmp_path):
    labels = np.arange(20) % 2
    variables = {
        "data": RNG.normal(0, 10, (20, 200, 3)),
        "fs": 100,
        "nchannels": 3,
        "marker": np.ones((3, 3)),
    }
    savemat(tmp_path / "a.mat", variables | {"targets": np.eye(2)[labels].T})
    recording = read_recording(tmp_path / "a.mat")
    assert (len(recording.channels), [int(name) for _, name in cues(recording)]) == (3, labels.tolist())


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ({"Correct": 2, "Cross_On_Screen": 24, "Incorrect": 2, "Right": 12, "Tongue": 12}, "Right,Tongue"),
        ({"Beep": 40, "End_Of_Trial": 40, "GDF_Foot": 19, "GDF_Left": 21, "Start": 40}, "GDF_Foot,GDF_Left"),
        ({"1": 1, "2": 1, "10": 40, "11": 40, "21": 18, "22": 22}, "21,22"),
        ({"5": 60, "6": 60, "7": 20, "8": 20, "9": 20}, "7,8"),
        ({"768": 30, "771": 15, "772": 15, "781": 30, "1023": 15}, "771,772"),
        ({"left_click": 2, "math": 30, "right_click": 2, "words": 28}, "math,words"),
    ],
)
def test_the_suggested_classes_are_the_cues(counts, expected):
    assert classes_example(counts) == f"--classes={expected}"
