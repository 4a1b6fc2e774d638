"""The formats of laboratories' programs and amplifiers, and what a refusal says. All files are simulated."""

import importlib.util

import edfio
import h5py
import mne
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from eegfuse import InputError, open_recordings, read_recording
from eegfuse.io import reading
from eegfuse.io.formats import headers
from eegfuse.signal.epoching import cut_trials
from eegfuse.signal.preprocessing import Preprocessing
from tests.io import writers
from tests.io.writers import EEG, NAMES, N, cells, cues, pulses, structs, table

CODES = [(300, "1"), (900, "2"), (1500, "1")]
CLASSES = {"1": "left", "2": "right"}
EPOCHS = EEG[:3].reshape(3, 10, 200).swapaxes(0, 1)
LABELS = ["1", "2"] * 5


def assert_epochs(recording, epochs, labels, before=0):
    """`before` is the number of each epoch's samples that precede its cue."""
    assert [event.name for event in recording.events] == list(labels)
    firsts = np.array([event.sample for event in recording.events]) - before
    for first, epoch in zip(firsts, epochs, strict=True):
        np.testing.assert_allclose(recording.signal[:, first : first + epoch.shape[1]], epoch, atol=1e-4)


def fieldtrip(epochs, before, **more):
    times = [(np.arange(epoch.shape[1]) - n) / 100 for epoch, n in zip(epochs, before, strict=True)]
    return {"trial": cells(epochs), "time": cells(times), "label": cells([*NAMES, "EOGv"]), **more}


@pytest.mark.parametrize("seed", range(3))
def test_fieldtrips_epochs_of_any_length_keep_their_cues(tmp_path, seed):
    rng = np.random.default_rng(seed)
    before, after, info = rng.integers(0, 60, 6), rng.integers(210, 240, 6), rng.integers(1, 4, (6, 2))
    epochs = [rng.normal(0, 10, (4, length)) for length in before + after]
    savemat(path := tmp_path / "a.mat", {"clean": fieldtrip(epochs, before, trialinfo=info)})
    for column, options in enumerate(({}, {"label_column": "trialinfo(:,2)"})):
        recording = read_recording(path, **options)
        assert (recording.channels, recording.sfreq) == (tuple(NAMES), 100)
        assert_epochs(recording, [epoch[:3] for epoch in epochs], info[:, column].astype(str), before)
    corpus = open_recordings(path, classes={name: name for name in np.unique(info[:, 0]).astype(str)})
    assert corpus.window == (0, after.min() / 100)
    with pytest.raises(InputError, match="can name trialinfo, trialinfo1, trialinfo2"):
        read_recording(path, label_column="hand")


def test_fieldtrips_structs_are_chosen_by_array_and_labelled_by_the_path(tmp_path):
    epochs = list(EEG[:4].reshape(4, 10, 200).swapaxes(0, 1))
    for side in ("left", "right"):
        data = fieldtrip(epochs, [0] * 10, fsample=100.0)
        savemat(tmp_path / f"{side}.mat", {"raw": data, "clean": data})
    with pytest.raises(InputError, match="--array: raw, clean"):
        read_recording(tmp_path / "left.mat")
    corpus = open_recordings(tmp_path, classes={"left": "left", "right": "right"}, array="clean")
    assert [len(recording.events) for recording in corpus.read()] == [10, 10]


def test_a_cell_for_each_trial_takes_a_label_for_each(tmp_path):
    savemat(tmp_path / "a.mat", {"eeg": cells(list(EPOCHS)), "hand": np.array(LABELS, int), "fs": 100})
    assert_epochs(read_recording(tmp_path / "a.mat", label_column="hand"), EPOCHS, LABELS)
    with pytest.raises(InputError, match=r"names fs \(\), which has no label for each"):
        read_recording(tmp_path / "a.mat", label_column="fs")


def test_eeglabs_event_fields_label_a_continuous_recording(tmp_path):
    hands, types = ["left", np.zeros(0), "right"], ["cue", "boundary", "cue"]
    path = writers.write_eeglab(tmp_path / "a.set", type=types, latency=[301.0, 600.5, 901.0], hand=hands)
    recording = read_recording(path, label_column="Hand")
    assert cues(recording) == [(300, "left"), (900, "right")]
    assert np.isnan(recording.signal[0]).sum() == 1  # the boundary still cuts the signal
    assert "also have the fields hand," in " ".join(read_recording(path).notes)
    with pytest.raises(InputError, match="Its events have type, latency, hand"):
        read_recording(path, label_column="foot")


def test_eeglabs_event_fields_label_epochs(tmp_path):
    sizes = {"nbchan": 3.0, "pnts": 200.0, "trials": 10.0, "srate": 100.0, "xmin": 0.0, "xmax": 1.99}
    events = structs(
        type=["cue", "press"] * 10, latency=np.arange(20) * 100 + 1.0, epoch=np.arange(20) // 2 + 1
    )
    epochs = np.zeros(10, [(name, object) for name in ("event", "eventtype", "eventlatency", "eventhand")])
    for index, label in enumerate(LABELS):
        own = [cells(pair) for pair in (["cue", "press"], [0.0, 1000.0], [float(label), np.zeros(0)])]
        epochs[index] = (2 * index + np.array([1, 2]), *own)
    rest = {
        "data": EPOCHS.transpose(1, 2, 0),
        "chanlocs": structs(labels=NAMES),
        "event": events,
        "epoch": epochs,
    }
    savemat(tmp_path / "a.set", {"EEG": sizes | rest})
    assert_epochs(read_recording(tmp_path / "a.set", label_column="hand"), EPOCHS, LABELS)


@pytest.mark.parametrize("bits", [16, 32])
@pytest.mark.parametrize("n_bytes", [7, 4096, 100_001])
@pytest.mark.parametrize("events", [CODES, []])
def test_neuroscan_keeps_a_count_that_fits_and_covers_the_events(tmp_path, bits, n_bytes, events):
    steps, other = np.rint(EEG[:5] * 10).astype(f"<i{bits // 8}"), np.random.default_rng(0).bytes(n_bytes)
    path = writers.write_neuroscan(tmp_path / "a.cnt", steps, events, n_stated=N, other_data=other)
    recording = read_recording(path)
    np.testing.assert_allclose(recording.signal, steps / 10, rtol=1e-6)
    assert cues(recording) == events
    assert f"The {n_bytes:,} bytes between" in " ".join(recording.notes)


@pytest.mark.parametrize("bits", [16, 32])
@pytest.mark.parametrize("seed", range(6))
def test_neuroscan_is_read_whatever_its_header_counts(tmp_path, bits, seed):
    rng = np.random.default_rng(seed)
    offsets = rng.integers(-1, 2, (4 + seed, 1)) * 2 ** (bits - 9)
    steps = (np.rint(EEG[: 4 + seed] * rng.choice([0.5, 10, 300])) + offsets).astype(f"<i{bits // 8}")
    path = writers.write_neuroscan(tmp_path / "a.cnt", steps, CODES, n_stated=[0, N, 77][seed % 3])
    recording = read_recording(path)
    np.testing.assert_allclose(recording.signal, steps / 10, rtol=1e-6)
    assert cues(recording) == CODES
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="It is truncated"):
        read_recording(path)


def test_ant_is_read(tmp_path):
    eep = pytest.importorskip("antio.libeep").pyeep
    channels = eep.create_channel_info()
    for name in NAMES:
        eep.add_channel(channels, name, "CPz", "uV")
    handle = eep.write_cnt(str(tmp_path / "a.cnt"), 100, channels, 1)
    eep.add_samples(handle, EEG[:3].T.ravel().tolist(), 3)
    eep.close(handle)
    recording = read_recording(tmp_path / "a.cnt")
    assert (recording.channels, recording.sfreq) == (tuple(NAMES), 100)
    np.testing.assert_allclose(recording.signal, EEG[:3], atol=0.01)


@pytest.mark.parametrize(
    ("name", "package"), [("a.cnt", "antio"), ("a.cdt", "curryreader"), ("a.nedf", "defusedxml")]
)
def test_a_missing_package_is_named(tmp_path, monkeypatch, name, package):
    monkeypatch.setattr(
        headers, "find_spec", lambda own: None if own == package else importlib.util.find_spec(own)
    )
    (tmp_path / name).write_bytes(b"RIFF" + bytes(4) + b"CNT " + bytes(2000))
    with pytest.raises(InputError, match=f"needs the package {package}: pip install {package}$"):
        read_recording(tmp_path / name)


@pytest.mark.parametrize("n_sensors", [0, 3, 4])
@pytest.mark.parametrize("info", [True, False])
def test_enobio(tmp_path, n_sensors, info):
    writers.write_easy(tmp_path / "a.easy", CODES, n_sensors=n_sensors, info=info)
    corpus = open_recordings(tmp_path, classes={"1": "1", "2": "2"})
    (recording,) = corpus.read()
    assert recording.channels == tuple(f"{'P' if info else 'Channel '}{number}" for number in range(1, 9))
    assert (recording.sfreq, cues(recording), len(corpus.checksums)) == (500, CODES, 1 + info)
    np.testing.assert_allclose(recording.signal, EEG[:8], atol=1e-3)


def test_enobio_with_old_line_ends_and_a_last_tab(tmp_path):
    path = writers.write_easy(tmp_path / "a.easy", CODES)
    path.write_text(path.read_text().replace("\n", "\t\n"))
    (info := path.with_suffix(".info")).write_bytes(info.read_bytes().replace(b"\n", b""))
    recording = read_recording(path)
    assert (recording.channels[-1], cues(recording)) == ("P8", CODES)


def test_neuracles_events_are_in_a_second_bdf(tmp_path):
    signals = [edfio.BdfSignal(row, 100, label=name) for row, name in zip(EEG, NAMES, strict=False)]
    edfio.Bdf(signals).write(tmp_path / "data.bdf")
    marks = [edfio.EdfAnnotation(sample / 100, None, name) for sample, name in CODES]
    empty = edfio.BdfSignal(np.zeros(20), 1, label="Empty Event Data", physical_range=(-1, 1))
    edfio.Bdf([empty], annotations=marks).write(tmp_path / "evt.bdf")
    corpus = open_recordings(tmp_path, classes={"1": "1", "2": "2"})
    assert ([cues(recording) for recording in corpus.read()], corpus.sidecars) == ([CODES], {"evt.bdf"})
    with pytest.raises(InputError, match="only events"):
        read_recording(tmp_path / "evt.bdf")
    other = (tmp_path / "evt.bdf").rename(tmp_path / "other.bdf")
    assert cues(read_recording(tmp_path / "data.bdf", events_file=other)) == CODES


def test_gtecs_trigger_needs_no_flag(tmp_path):
    trig = np.repeat([0, 1, 0, -1, 0], 400)
    savemat(tmp_path / "P1_pre_test.mat", {"y": EEG.T, "trig": trig[:, None], "fs": 256})
    recording = read_recording(tmp_path / "P1_pre_test.mat")
    assert (len(recording.channels), cues(recording)) == (16, [(400, "1"), (1200, "-1")])
    assert "--window=2,8" in " ".join(recording.notes)


def test_gtecs_recorder(tmp_path):
    names = "".join(f"<ChannelName>{name}</ChannelName>" for name in NAMES)
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file["RawData/Samples"] = EEG[:3].T
        file["RawData/AcquisitionTaskDescription"] = [f"<SamplingFrequency>256</SamplingFrequency>{names}"]
        for name, values in (("Time", [300, 310, 900]), ("TypeID", [7, 7, 8]), ("Value", [1, 0, 1])):
            file[f"AsynchronData/{name}"] = np.c_[values]
    recording = read_recording(tmp_path / "a.hdf5")
    assert (recording.channels, recording.sfreq, cues(recording)) == (
        tuple(NAMES),
        256,
        [(300, "7"), (900, "8")],
    )


def test_hdf5_has_groups_attributes_and_text(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["study/X"], file["study/y"] = EPOCHS, ["left", "r\u00e9ve"] * 5
        file["study/X"].attrs["ch_names"], file.attrs["sfreq"] = NAMES, 100
    recording = read_recording(tmp_path / "a.h5")
    assert (recording.channels, recording.sfreq) == (tuple(NAMES), 100)
    assert_epochs(recording, EPOCHS, ["left", "r\u00e9ve"] * 5)


@pytest.mark.parametrize("clock", ["column", "index", "dates", "attribute"])
def test_parquet(tmp_path, clock):
    frame = pd.DataFrame(EEG[:3].T, columns=NAMES).assign(marker=pd.Categorical(pulses(CODES, None)))
    seconds = np.arange(N) / 100
    if clock == "column":
        frame["time"] = seconds
    elif clock == "attribute":
        frame.attrs["sfreq"] = 100
    else:
        frame.index = seconds if clock == "index" else pd.date_range("2024-01-01", periods=N, freq="10ms")
    frame.to_parquet(tmp_path / "a.parquet")
    recording = read_recording(tmp_path / "a.parquet")
    assert (recording.channels, recording.sfreq, cues(recording)) == (tuple(NAMES), 100, CODES)
    np.testing.assert_allclose(recording.signal, EEG[:3], atol=1e-4)


def test_hdf5_and_parquet_beside_other_recordings_are_left_alone(tmp_path):
    with h5py.File(tmp_path / "weights.h5", "w") as file:
        file["X"], file["y"], file["sfreq"] = EPOCHS, np.array(LABELS, int), 100
    (tmp_path / "notes.txt").write_text("Recorded on Monday.")
    assert list(open_recordings(tmp_path, classes=CLASSES).checksums) == ["weights.h5"]
    table(tmp_path / "a.csv", marker=pulses(CODES))
    corpus = open_recordings(tmp_path, classes=CLASSES)
    assert list(corpus.checksums) == ["a.csv"]
    assert "Skipped weights.h5. HDF5 and Parquet" in " ".join(corpus.notes)


@pytest.mark.parametrize(("seed", "n_samples", "separator"), [(0, 50, ","), (1, 200, ";"), (2, 1500, "\t")])
def test_a_row_for_each_trial_in_any_order_of_columns(tmp_path, seed, n_samples, separator):
    rng = np.random.default_rng(seed)
    epochs = rng.normal(0, 10, (10, 3, n_samples)).round(2)
    columns = [(f"{name}_{t}", epochs[:, row, t]) for row, name in enumerate(NAMES) for t in range(n_samples)]
    columns += [("label", LABELS), ("hand", ["left"] * 10)]
    shuffled = [columns[index] for index in rng.permutation(len(columns))]
    (path := tmp_path / "a.csv").write_text(writers.text_of(shuffled, separator))
    assert_epochs(read_recording(path, sfreq=100, eeg_channels=NAMES), epochs, LABELS)
    assert {event.name for event in read_recording(path, sfreq=100, label_column="hand").events} == {"left"}


def test_numbered_channels_are_not_a_trials_samples(tmp_path):
    columns = [(f"{bank}_{number}", EEG[number % 16]) for bank in "AB" for number in range(1, 33)]
    assert read_recording(table(tmp_path / "a.csv", columns), sfreq=100).signal.shape == (64, N)


def test_a_file_of_one_trial_gives_its_longest_unbroken_stretch(tmp_path):
    counter = np.arange(550) + 30 * (np.arange(550) >= 100)
    for side in ("left", "right"):
        table(tmp_path / side / "1.csv", [("counter", counter), *zip(NAMES, EEG[:, :550], strict=False)])
    corpus = open_recordings(tmp_path, classes={"left": "left", "right": "right"}, sfreq=100)
    trials = cut_trials(corpus, Preprocessing(window=corpus.window))
    assert ([cues(recording)[0][0] for recording in corpus.read()], trials.signal.shape) == (
        [130, 130],
        (2, 3, 400),
    )
    assert "longest unbroken stretch, 1.30 to 5.80 s" in " ".join(trials.notes)


def write_pandas_store(path):
    with h5py.File(path, "w") as file:
        file.create_group("frame").attrs["pandas_type"] = "frame"


def write_average(path):
    mne.EvokedArray(EEG[:3], mne.create_info(NAMES, 100, "eeg"), verbose="error").save(path, verbose="error")


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("a.npy", lambda path: np.save(path, cells([EEG, EEG[:3]])), "is pickled"),
        ("a.h5", write_pandas_store, "pandas' own HDF5 layout"),
        ("a-ave.fif", write_average, "MNE's evoked data"),
        ("a.eeg", lambda path: path.write_bytes(EEG.tobytes()), "a.vhdr"),
        ("a.set", lambda path: savemat(path, {"ALLEEG": 1}), "does not support"),
        ("a.mat", lambda path: path.write_text("# Created by Octave 8.4.0\n"), "save -v7"),
        ("a.parquet", lambda path: pd.DataFrame({"eeg": list(EEG)}).to_parquet(path), "holds a list"),
        ("a.csv", lambda path: np.savetxt(path, EEG, delimiter=","), "If each is a trial"),
    ],
)
def test_a_sound_file_is_not_called_damaged(tmp_path, name, write, cause):
    write(tmp_path / name)
    with pytest.raises(InputError, match=cause) as refusal:
        read_recording(tmp_path / name)
    assert "damaged" not in str(refusal.value).replace(str(tmp_path), "")


def test_a_lack_of_memory_is_named(tmp_path):
    with pytest.raises(InputError, match="not enough memory"), reading.errors_naming(tmp_path):
        raise MemoryError
