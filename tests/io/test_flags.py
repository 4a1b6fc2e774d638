"""Every flag of the readers, on every format, is obeyed or refused. All files are simulated."""

from contextlib import closing
from dataclasses import fields

import h5py
import mne
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from eegfuse import InputError, read_recording
from eegfuse.io.options import ReadOptions
from eegfuse.live import lsl
from eegfuse_datasets import load
from tests.decoding_tools import private_lsl
from tests.io import public_sets as sets
from tests.io import writers
from tests.io.writers import EEG, NAMES, N, cells, cues, pulses, table

CODES = [(300, "1"), (900, "2")]
THOUSANDTHS = EEG[:3].round() + 0.125  # as 1.125, where the point may also mark thousands
EPOCHS, LABELS = THOUSANDTHS.reshape(3, 10, 200).swapaxes(0, 1), np.arange(10) % 2 + 1
TIMES = np.arange(N) / 100


def write_fif(path, epoched):
    info = mne.create_info(NAMES, 100, "eeg")
    with mne.use_log_level("error"):
        (mne.EpochsArray(EPOCHS * 1e-6, info) if epoched else mne.io.RawArray(EEG[:3] * 1e-6, info)).save(
            path
        )


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["X"], file["y"], file["sfreq"] = EPOCHS, LABELS, 100


def write_bci2000(path):
    header = "HeaderLen= 200 SourceCh= 3 StatevectorLen= 0 DataFormat= float32\n SamplingRate= 100\n"
    path.write_bytes(header.ljust(200).encode() + EEG[:3].T.astype("<f4").tobytes())


def write_trial_rows(path):
    columns = [(f"{name}_{t}", EPOCHS[:, row, t]) for row, name in enumerate(NAMES) for t in range(200)]
    table(path, columns, "# sampling rate: 100\n", label=LABELS)


def write_fieldtrip(path):
    data = {"trial": cells(list(EPOCHS)), "time": cells([TIMES[:200]] * 10), "label": cells(NAMES)}
    savemat(path, {"data": data | {"trialinfo": LABELS}})


FORMATS = {
    "a.csv": lambda path: table(
        path, [("time", TIMES), *zip(NAMES, THOUSANDTHS, strict=True)], marker=pulses(CODES)
    ),
    "trials.csv": write_trial_rows,
    "a.easy": lambda path: writers.write_easy(path, CODES),
    "a.parquet": lambda path: pd.DataFrame(EEG[:3].T, TIMES, NAMES).to_parquet(path),
    "a.edf": lambda path: writers.write_edf(path, [(3, 0, "r\u00e9ve")]),
    "a.vhdr": lambda path: writers.write_brainvision(path, CODES),
    "a.set": lambda path: writers.write_eeglab(path, type=["1", "2"], latency=[301.0, 901.0]),
    "a.cnt": lambda path: writers.write_neuroscan(path, (EEG[:4] * 10).astype("<i2"), CODES),
    "a_raw.fif": lambda path: write_fif(path, epoched=False),
    "a-epo.fif": lambda path: write_fif(path, epoched=True),
    "a.xdf": lambda path: path.write_bytes(
        b"XDF:" + writers.xdf_stream(1, "a", "EEG", 100, TIMES, EEG[:3].T)
    ),
    "a.dat": write_bci2000,
    "a.npz": lambda path: np.savez(path, data=EEG[:3], stim=pulses(CODES).astype(int), fs=100),
    "a.h5": write_hdf5,
    "cells.mat": lambda path: savemat(path, {"eeg": cells(list(EPOCHS)), "y": LABELS, "fs": 100}),
    "fieldtrip.mat": write_fieldtrip,
    "bnci.mat": lambda path: sets.write_bnci(path, 6, 250),
    "cho.mat": sets.write_cho,
    "openbmi.mat": sets.write_openbmi,
    "stieger.mat": sets.write_stieger,
    "kaya.mat": sets.write_kaya,
}
# No file fits these, so a reader can only obey them by refusing, or by reading something else.
UNFITTING = {
    "label_column": "absent",
    "encoding": "utf-32",
    "decimal": "comma",
    "stream": "absent",
    "array": "absent",
    "onsets": "samples",
    "cues": ["absent"],
    "folders": ["sessions"],
}
PERMISSIONS = {"bridge": 2, "allow_truncated": True}  # which a whole file does not need
TESTED_BY_EFFECT = ("sfreq", "units", "scale", "eeg_channels", "channel_names", "events_file", "axes")


def outcome(path, **options):
    try:
        recording = read_recording(path, **options)
    except InputError as error:
        return str(error)
    return recording.channels, recording.events, recording.signal.tobytes()


def test_every_flag_is_tested():
    assert {*UNFITTING, *PERMISSIONS, *TESTED_BY_EFFECT} == {flag.name for flag in fields(ReadOptions)}


@pytest.mark.parametrize("name", FORMATS)
def test_a_flag_is_obeyed_or_refused(tmp_path, name):
    FORMATS[name](path := tmp_path / name)
    plain, usual = read_recording(path), outcome(path)
    for flag, value in UNFITTING.items():
        if (name, flag) != ("a.easy", "decimal"):  # it has only whole numbers
            assert outcome(path, **{flag: value}) != usual, f"--{flag} was ignored"
    assert any(
        outcome(path, axes=axes) != usual for axes in (["channels", "samples"], ["samples", "channels"])
    )
    assert outcome(path, **PERMISSIONS) == usual  # no line is drawn between epochs or runs
    assert read_recording(path, sfreq=130).sfreq == 130
    np.testing.assert_array_equal(read_recording(path, scale=0.5).signal, plain.signal / 2)
    one = read_recording(
        path, eeg_channels=[str(1 + (name == "a.csv") + (name == "a.parquet"))], channel_names=["Oz"]
    )
    assert one.channels == ("Oz",)
    np.testing.assert_array_equal(one.signal[0], plain.signal[0])
    in_nanovolts = {"a.easy": 1, "a_raw.fif": None, "a-epo.fif": None}.get(name, 1e-3)
    if in_nanovolts is None:
        assert "--units=nV would make" in outcome(path, units="nV")
    else:
        np.testing.assert_allclose(
            read_recording(path, units="nV").signal, plain.signal * in_nanovolts, rtol=1e-5
        )
    (listed := tmp_path / "listed.txt").write_text("sample,label\n50,other\n")
    assert cues(read_recording(path, events_file=listed)) == [(50, "other")]


@pytest.mark.parametrize("epoched", [False, True])
def test_bridge_spans_missing_values_too(tmp_path, epoched):
    signal = EPOCHS.copy() if epoched else THOUSANDTHS.copy()
    signal[..., 1, 50:52] = signal[..., 1, 70:73] = np.nan
    np.savez(tmp_path / "a.npz", data=signal, fs=100)
    bridged = read_recording(tmp_path / "a.npz", bridge=2).signal[1]
    np.testing.assert_allclose(bridged[49:53], np.linspace(*THOUSANDTHS[1, [49, 52]], 4), atol=1e-5)
    assert np.isnan(bridged[70:73]).all()


def test_sessions_are_chosen_in_a_benchmark_too():
    corpus = load("demo", subjects=["1"], sessions=["T"])
    assert ({run.session for run in corpus.read()}, corpus.protocol) == ({"T"}, "kfold")
    with pytest.raises(InputError, match="does not take --dataset_option"):
        load("demo", dataset_options={"accept": True})


@pytest.fixture
def streamed(monkeypatch):
    """Opens a stream without labels, and returns its channels, its rate and what was said of it."""
    monkeypatch.setattr(lsl, "_RESOLVE_SECONDS", 0.3)
    library, outlets = private_lsl(), []

    def connect(n_channels, kind="EEG", **options):
        said = []
        if not outlets:
            outlets.append(
                library.StreamOutlet(library.StreamInfo("cap", kind, n_channels, 250, "float32", "1"))
            )
        with closing(lsl.Stream(None, ReadOptions(**options), said.append, 60)) as stream:
            return stream.channels, stream.sfreq, " ".join(said)

    yield connect
    outlets.clear()


@pytest.mark.slow
def test_a_stream_obeys_sfreq_and_one_without_labels_gets_a_warning(streamed):
    channels, sfreq, said = streamed(9, sfreq=125)
    assert (len(channels), sfreq) == (9, 125)
    assert "states 250 Hz, but is read at 125 Hz" in said
    assert "all its 9 channels are taken for EEG" in said
    assert streamed(9, eeg_channels=["2"]) == (("Channel 2",), 250, "")


def test_only_eight_of_the_unicorns_channels_are_eeg(streamed):
    channels, _, said = streamed(17, "Data")
    assert channels == tuple(f"Channel {number}" for number in range(1, 9))
    assert "a Unicorn" in said


def test_a_stream_refuses_the_flags_of_files():
    private_lsl()
    for flag, value in (
        UNFITTING | PERMISSIONS | {"events_file": "a", "axes": ["samples", "channels"]}
    ).items():
        with pytest.raises(InputError, match=f"--{flag} has no effect on a live stream"):
            lsl.Stream(None, ReadOptions(**{flag: value}), print, 0)
