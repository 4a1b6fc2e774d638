"""MNE's formats, XDF and arrays, all simulated."""

import struct

import mne
import numpy as np
import pytest
import scipy.io

from eegfuse.errors import InputError
from eegfuse.io.collection import open_recordings
from eegfuse.io.reading import read_recording
from tests.io.writers import chunk, cues, xdf_stream

SFREQ, N = 100, 1000
NAMES = ["C3", "Cz", "C4"]
EEG = np.random.default_rng(0).normal(0, 20, (3, N))
CUES = [(200, "1"), (500, "2"), (700, "1")]
STIM = np.zeros(N)
for sample, code in CUES:
    STIM[sample : sample + 3] = int(code)
EPOCHS = np.array([EEG[:, sample : sample + 200] for sample, _ in CUES] * 2)
EPOCH_LABELS = [1, 2, 1] * 2


def assert_is_the_simulation(recording, names=NAMES):
    assert (list(recording.channels), recording.sfreq, cues(recording)) == (names, SFREQ, CUES)
    assert recording.signal.dtype == np.float32
    np.testing.assert_allclose(recording.signal, EEG, atol=0.05)


def raw_of(extra=(), first_samp=0, scale=1e-6):
    names = ["EEG C3-REF", "CZ", "c4.", *(name for name, _, _ in extra)]
    info = mne.create_info(names, SFREQ, ["eeg"] * 3 + [kind for _, kind, _ in extra])
    data = np.array([*EEG * scale, *(values for _, _, values in extra)])
    return mne.io.RawArray(data, info, first_samp=first_samp, verbose="error")


def annotated(raw, more=()):
    marks = [(sample / SFREQ, 0, name) for sample, name in CUES] + list(more)
    return raw.set_annotations(mne.Annotations(*zip(*marks, strict=True)))


def save(raw, path):
    if path.suffix == ".fif":
        raw.save(path, verbose="error")
    else:
        pytest.importorskip({".set": "eeglabio", ".vhdr": "pybv"}.get(path.suffix, "edfio"))
        raw.export(path, verbose="error")
    return path


@pytest.mark.parametrize("suffix", [".fif", ".edf", ".bdf", ".set"])
def test_annotated_files_keep_only_their_eeg(tmp_path, suffix):
    raw = annotated(raw_of([("EOG left", "eeg", EEG[0] * 1e-6), ("COUNTER", "eeg", np.arange(N) % 128e-6)]))
    assert_is_the_simulation(read_recording(save(raw, tmp_path / f"a{suffix}")))


def test_brainvision_is_read_from_any_of_its_files(tmp_path):
    save(annotated(raw_of()), tmp_path / "a.vhdr")
    recording = read_recording(tmp_path / "a.eeg")
    assert cues(recording) == [(sample, f"Comment/{name}") for sample, name in CUES]
    np.testing.assert_allclose(recording.signal, EEG, atol=0.05)
    (tmp_path / "a.eeg").unlink()
    with pytest.raises(InputError, match=r"a\.eeg"):
        read_recording(tmp_path / "a.vhdr")


@pytest.mark.parametrize(
    "raw",
    [
        lambda: raw_of([("Codes", "stim", STIM)], first_samp=123),
        lambda: annotated(raw_of(first_samp=123)),
        lambda: annotated(raw_of([("STI 014", "stim", STIM), ("STI 001", "stim", 5.0 * (STIM == 1))])),
        lambda: raw_of([("Trigger", "stim", np.where(STIM, STIM, 255))]),
        lambda: raw_of([("MARKER", "eeg", STIM * 1e-6)]),
        lambda: annotated(raw_of(scale=1)),
    ],
    ids=["stim", "cropped", "events twice", "idles high", "marker typed as EEG", "microvolts as volts"],
)
def test_events_and_units_however_they_were_stored(tmp_path, raw):
    assert_is_the_simulation(read_recording(save(raw(), tmp_path / "a.fif")))


def test_bad_spans_flag_trials_and_joins_become_gaps(tmp_path):
    raw = annotated(raw_of(), [(4.5, 1, "BAD_blink"), (9, 0, "EDGE boundary")])
    recording = read_recording(save(raw, tmp_path / "a.fif"))
    assert [event.flagged for event in recording.events if event.name in "12"] == [False, True, False]
    assert np.flatnonzero(np.isnan(recording.signal[0])).tolist() == [899]


def test_bids_sidecars_give_types_and_events(tmp_path):
    path = save(raw_of([("Fp1", "eeg", EEG[0] * 1e-6)]), tmp_path / "sub-01_task-mi_eeg.edf")
    (tmp_path / "sub-01_task-mi_channels.tsv").write_text("name\ttype\nCZ\tEEG\nFp1\tEOG\n")
    rows = "".join(f"{sample / SFREQ}\tn/a\tn/a\t{name}\n" for sample, name in CUES)
    (tmp_path / "sub-01_task-mi_events.tsv").write_text("onset\tduration\ttrial_type\tvalue\n" + rows)
    assert_is_the_simulation(read_recording(path))


def assert_holds_the_epochs(path, window, first=0, **options):
    corpus = open_recordings(path, classes={"1": "1", "2": "2"}, **options)
    (recording,) = corpus.read()
    assert corpus.window == window
    assert [int(event.name) for event in recording.events] == EPOCH_LABELS
    for event, epoch in zip(recording.events, EPOCHS, strict=True):
        start = event.sample + first
        np.testing.assert_allclose(recording.signal[:, start : start + 200], epoch, atol=1e-3)
        assert np.isnan(recording.signal[:, start + 200 : start + 201]).all()


@pytest.mark.parametrize(
    ("name", "tmin", "window"),
    [("a.fif", -0.5, (0, 1.5)), ("a-epo.fif", 0.5, (0.5, 2.5)), ("a.set", -0.5, (0, 1.5))],
)
def test_epochs_keep_their_time_zero(tmp_path, name, tmin, window):
    events = np.c_[np.arange(6) * 200 + 50, np.zeros(6, int), EPOCH_LABELS]
    epochs = mne.EpochsArray(
        EPOCHS * 1e-6, mne.create_info(NAMES, SFREQ, "eeg"), events, tmin, verbose="error"
    )
    assert_holds_the_epochs(save(epochs, tmp_path / name), window, first=round(tmin * SFREQ))


def save_arrays(path, arrays):
    if path.suffix == ".mat":
        scipy.io.savemat(path, arrays)
    else:
        np.savez(path, **arrays)
    return path


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 2, 0), (0, 2, 1)])
def test_epoched_arrays_in_any_order_of_axes(tmp_path, suffix, order):
    path = save_arrays(
        tmp_path / f"a{suffix}", {"X": EPOCHS.transpose(order), "y": EPOCH_LABELS, "fs": SFREQ}
    )
    assert_holds_the_epochs(path, (0, 2))


@pytest.mark.parametrize(
    ("name", "arrays"),
    [
        ("a.npz", {"data": EEG, "labels": STIM, "sfreq": SFREQ, "ch_names": NAMES}),
        (
            "a.npz",
            {
                "eeg": EEG.T * 1e-6,
                "events": [[s, 0, int(c)] for s, c in CUES],
                "fs": SFREQ,
                "channels": NAMES,
            },
        ),
        ("a.npz", {"x": np.r_[EEG, [STIM]], "times": np.arange(N) / SFREQ, "channels": [*NAMES, "STI 014"]}),
        (
            "a.mat",
            {"run": {"X": EEG.T, "trial": [201, 501, 701], "y": [1, 2, 1], "fs": SFREQ, "clab": NAMES}},
        ),
        (
            "a.mat",
            {
                "EEG": {
                    "data": EEG,
                    "srate": SFREQ,
                    "chanlocs": np.array([(name,) for name in NAMES], [("labels", object)]),
                    "event": np.array([(c, s + 1) for s, c in CUES], [("type", object), ("latency", object)]),
                }
            },
        ),
    ],
)
def test_continuous_arrays(tmp_path, name, arrays):
    assert_is_the_simulation(read_recording(save_arrays(tmp_path / name, arrays)))


def test_cells_of_runs_are_joined_with_a_gap(tmp_path):
    run = {"X": EEG.T, "trial": [201, 501, 701], "y": [1, 2, 1], "fs": SFREQ}
    recording = read_recording(save_arrays(tmp_path / "a.mat", {"data": np.array([run, run], object)}))
    assert cues(recording) == CUES + [(sample + N + 1, name) for sample, name in CUES]


def test_ambiguous_arrays_name_their_flag(tmp_path):
    arrays = {"x_test": EPOCHS[::-1], "y_test": [3] * 6, "x_train": EPOCHS, "y_train": EPOCH_LABELS}
    path = save_arrays(tmp_path / "a.npz", arrays)
    with pytest.raises(InputError, match=r"--array: x_test .* x_train"):
        read_recording(path)
    with pytest.raises(InputError, match="--sfreq"):
        read_recording(path, array="x_train")
    assert_holds_the_epochs(path, (0, 2), array="x_train", sfreq=SFREQ)


def test_pickled_arrays_are_not_loaded(tmp_path):
    path = save_arrays(tmp_path / "a.npz", {"data": EEG, "fs": SFREQ, "channels": np.array(NAMES, object)})
    recording = read_recording(path)
    assert recording.channels[0] == "Channel 1"
    assert any("channels is pickled" in note for note in recording.notes)


def xdf(path, kept=slice(None), more=b""):
    stamps = 5000 + np.arange(N) / SFREQ + np.random.default_rng(0).normal(0, 0.01, N)
    desc = "".join(f"<channel><label>{name}</label><unit>millivolts</unit></channel>" for name in NAMES)
    path.write_bytes(
        b"XDF:"
        + chunk(1, b"<info><version>1.0</version></info>")
        + xdf_stream(1, "cues", "Markers", 0, [], [])
        + xdf_stream(2, "motion", "Accelerometer", 50, stamps[::2], EEG.T[::2])
        + xdf_stream(
            3, "cues", "Markers", 0, [5000 + s / SFREQ for s, _ in CUES], [f"{c}.000" for _, c in CUES]
        )
        + xdf_stream(4, "amp", "EEG", SFREQ, stamps[kept], EEG.T[kept] / 1e3, f"<channels>{desc}</channels>")
        + more
    )
    return path


def test_xdf_markers_land_on_their_samples_despite_jitter(tmp_path):
    assert_is_the_simulation(read_recording(xdf(tmp_path / "a.xdf")))


def test_xdf_dropout_becomes_a_gap(tmp_path):
    recording = read_recording(xdf(tmp_path / "a.xdf", kept=np.r_[:300, 400:N]))
    assert np.isnan(recording.signal[0]).sum() == pytest.approx(100, abs=3)
    for event, (sample, _) in zip(recording.events, CUES, strict=True):
        np.testing.assert_allclose(recording.signal[:, event.sample], EEG[:, sample], rtol=1e-5)


def test_xdf_with_two_eeg_streams_asks_which(tmp_path):
    path = xdf(tmp_path / "a.xdf", more=xdf_stream(5, "other", "EEG", SFREQ, [1, 2], EEG.T[:2]))
    with pytest.raises(InputError, match=r"--stream.*amp.*other"):
        read_recording(path)
    assert_is_the_simulation(read_recording(path, stream="amp"))


@pytest.fixture(scope="module")
def whole_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    paths = [save(annotated(raw_of()), folder / name) for name in ("a.edf", "a.fif")]
    paths += [save_arrays(folder / name, {"data": EEG, "fs": SFREQ}) for name in ("a.npz", "a.mat")]
    return {path.suffix: path.read_bytes() for path in [*paths, xdf(folder / "a.xdf")]}


@pytest.mark.parametrize("suffix", [".edf", ".fif", ".npz", ".mat", ".xdf"])
def test_a_file_cut_anywhere_is_refused(tmp_path, whole_files, suffix):
    data, path = whole_files[suffix], tmp_path / f"cut{suffix}"
    for length in [0, 3, 100, 300, *np.random.default_rng(0).integers(300, len(data) - 100, 8)]:
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match=path.name):
            read_recording(path)


def test_what_is_left_of_a_truncated_file_can_be_read(tmp_path, whole_files):
    (tmp_path / "a.edf").write_bytes(whole_files[".edf"][:-100])
    with pytest.raises(InputError, match="--allow_truncated"):
        read_recording(tmp_path / "a.edf")
    recording = read_recording(tmp_path / "a.edf", allow_truncated=True)
    np.testing.assert_allclose(recording.signal, EEG[:, :900], atol=0.05)


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        (".edf", lambda data: data[:236] + b"99999999" + data[244:]),
        (".edf", lambda data: data[:252] + b"9999" + data[256:]),
        (".gdf", lambda _: b"GDF 1.25".ljust(252) + struct.pack("<I", 2**31)),
        (".vhdr", lambda _: b"[Common Infos]\nNumberOfChannels=2000000000\n"),
        (
            ".xdf",
            lambda data: data.replace(
                b"<channel_count>3</channel_count>", b"<channel_count>9999999999999999<"
            ),
        ),
    ],
)
def test_absurd_headers_are_refused_by_a_stated_limit(tmp_path, whole_files, suffix, damage):
    (tmp_path / f"a{suffix}").write_bytes(damage(whole_files.get(suffix)))
    with pytest.raises(InputError, match="the limit is"):
        read_recording(tmp_path / f"a{suffix}")
