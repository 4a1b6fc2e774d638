"""Single files in layouts that are easily misread. All are simulated."""

from collections import Counter

import numpy as np
import pytest
from scipy.io import savemat

from eegfuse import InputError, open_recordings, read_recording
from eegfuse.io.options import ReadOptions
from eegfuse.io.reading import read_contents
from eegfuse.signal.epoching import cut_trials
from eegfuse.signal.preprocessing import Preprocessing
from tests import standins
from tests.io.writers import (
    EEG,
    NAMES,
    N,
    chunk,
    cues,
    pulses,
    table,
    write_brainvision,
    write_edf,
    xdf_stream,
)

EPOCH = 1.7e9
ROWS = np.arange(N)
CODES = [(300, "1"), (900, "2"), (1500, "1")]
GUI_HEAD = "%OpenBCI Raw EXG Data\n%Sample Rate = 200 Hz\n"


def notes(recording):
    return " ".join(recording.notes)


def assert_signal(recording, n_channels=3):
    np.testing.assert_allclose(recording.signal, EEG[:n_channels], atol=0.06)


def unnamed(*columns):
    return [("", values) for values in columns]


def test_pauses_in_edf_become_gaps_and_cues_keep_their_samples(tmp_path):
    marks = [(3, 0, "left"), (17, 0, "right"), (24, 0, "left")]
    path = write_edf(tmp_path / "a.edf", marks, starts=[*range(10), *range(15, 25)])
    contents = read_contents(path, ReadOptions())
    recording = contents.recording
    assert np.flatnonzero(np.isnan(recording.signal[0])).tolist() == list(range(1000, 1500))
    assert (contents.n_samples, cues(recording)) == (N, [(300, "left"), (1700, "right"), (2400, "left")])
    np.testing.assert_allclose(recording.signal[:, [300, 1700, 2400]], EEG[:3, [300, 1200, 1900]], atol=0.06)


@pytest.mark.parametrize("word", ["none", "None", "null"])
def test_a_class_may_be_called_none(tmp_path, word):
    expected = [(0, "left"), (500, word), (1000, "right"), (1500, word)]
    labels = np.repeat([name for _, name in expected], 500)
    assert cues(read_recording(table(tmp_path / "a.csv", label=labels))) == expected
    (tmp_path / "a_events.csv").write_text("onset,label\n" + "".join(f"{s / 100},{n}\n" for s, n in expected))
    assert cues(read_recording(tmp_path / "a.csv")) == expected


def test_none_between_pulses_is_no_event_and_among_samples_a_lost_one(tmp_path):
    path = table(tmp_path / "a.csv", marker=pulses([(300, "go")], "None"), Pz=["None", *EEG[3, 1:]])
    recording = read_recording(path)
    assert (cues(recording), np.argwhere(np.isnan(recording.signal)).tolist()) == ([(300, "go")], [[3, 0]])


@pytest.mark.parametrize("trigger", [True, False])
def test_a_unicorn_without_header_has_eight_channels_and_its_rate(tmp_path, trigger):
    columns = unnamed(*EEG[:8], *EEG[8:14] / 100, [80.0] * N, ROWS + 1, [1] * N, *[pulses(CODES)] * trigger)
    recording = read_recording(table(tmp_path / "a.csv", columns))
    assert (recording.sfreq, cues(recording)) == (250, CODES * trigger)
    assert_signal(recording, 8)


def test_an_unnamed_column_that_repeats_its_readings_is_a_sensor(tmp_path):
    path = table(tmp_path / "a.csv", unnamed(*EEG[:3], EEG[3, ROWS // 10] / 50))
    assert_signal(read_recording(path, sfreq=100))


def ganglion(path, counter, kept):
    channels = [(f"EXG Channel {index}", EEG[index]) for index in range(4)]
    columns = [
        ("Sample Index", counter),
        *channels,
        ("Timestamp", EPOCH + ROWS // 8 / 25),
        ("Marker", pulses(CODES)),
    ]
    return table(path, [(name, np.asarray(values)[kept]) for name, values in columns], GUI_HEAD)


@pytest.mark.parametrize(
    "lost", [range(0), range(430, 490), range(431, 490), range(431, 437), range(580, 640)]
)
@pytest.mark.parametrize("offset", [0, 100])
def test_a_ganglion_counts_packets_of_two_samples(tmp_path, lost, offset):
    packets = (ROWS % 201 + 1) // 2
    path = ganglion(tmp_path / "a.txt", packets + offset * (packets > 0), np.setdiff1d(ROWS, lost))
    recording = read_recording(path)
    gap = np.flatnonzero(np.isnan(recording.signal[0]))
    slack = 600 in lost  # the packet with which a cycle begins has one sample
    assert abs(len(gap) - len(lost)) <= slack
    assert [sample for sample, _ in cues(recording)] == pytest.approx([300, 900, 1500], abs=slack)


def test_scattered_losses_are_named_and_can_be_bridged(tmp_path):
    path = ganglion(tmp_path / "a.txt", ROWS % 201, ROWS % 10 != 5)
    classes, window = {"1": "a", "2": "b"}, Preprocessing(window=(0, 2))
    with pytest.raises(InputError, match="200 gaps of 1 sample; --bridge=1"):
        cut_trials(open_recordings(path, classes=classes), window)
    assert len(cut_trials(open_recordings(path, classes=classes, bridge=1), window)) == 3
    np.testing.assert_allclose(
        read_recording(path, bridge=1).signal[:, 5], EEG[:4, [4, 6]].mean(1), atol=1e-4
    )


def xdf(path, stamps, nominal, marker_times):
    head = b"XDF:" + chunk(1, b"<info><version>1.0</version></info>")
    markers = xdf_stream(2, "cues", "Markers", 0, marker_times, [name for _, name in CODES])
    path.write_bytes(head + xdf_stream(1, "amp", "EEG", nominal, stamps, EEG[:3].T) + markers)
    return path


def test_sfreq_corrects_the_rate_that_a_stream_announces(tmp_path):
    path = xdf(tmp_path / "a.xdf", 50 + ROWS / 200, 256, [50 + sample / 200 for sample, _ in CODES])
    assert "average 200 Hz, not 256" in notes(read_recording(path))
    recording = read_recording(path, sfreq=200)
    assert (recording.sfreq, cues(recording)) == (200, CODES)
    assert_signal(recording)


def test_markers_on_another_clock_are_called_so(tmp_path):
    path = xdf(tmp_path / "a.xdf", EPOCH + ROWS / 200, 200, [50, 53, 56])
    with pytest.raises(InputError, match=r"3 of 3 .* another clock, 1,700,000,000 s away"):
        open_recordings(path, classes={"1": "a", "2": "b"})


@pytest.mark.parametrize("names", [["TP9", "AF7", "AF8", "TP10"], ["C3", "Cz", "C4", "Pz"]])
def test_one_stretch_of_fast_stamps_does_not_set_the_rate(tmp_path, names):
    stamps = np.r_[np.arange(650) / 256, 10 + np.arange(700) / 260, 20 + np.arange(650) / 256]
    recording = read_recording(
        table(tmp_path / "a.csv", [("time", EPOCH + stamps), *zip(names, EEG, strict=False)])
    )
    assert recording.sfreq == 256
    assert "in 2 gaps" in notes(recording)


def brainflow(path, n_channels, stamps, *more):
    step = n_channels // 8
    return table(
        path, unnamed(ROWS * step % 256, *EEG[:n_channels], *np.zeros((13, N)), stamps, 0 * ROWS, *more)
    )


@pytest.mark.parametrize(("n_channels", "pace", "sfreq"), [(8, 278, 250), (16, 110, 125), (8, 1000, 1000)])
def test_a_known_board_has_its_rate_unless_the_stamps_are_far_from_it(tmp_path, n_channels, pace, sfreq):
    recording = read_recording(brainflow(tmp_path / "a.csv", n_channels, EPOCH + ROWS // 25 * 25 / pace))
    assert recording.sfreq == sfreq
    assert ("that of an OpenBCI Cyton" in notes(recording)) == (sfreq != 1000)
    assert_signal(recording, n_channels)


def test_a_label_after_brainflows_marker_is_found_and_a_pause_starts_a_new_trial(tmp_path):
    stamps, labels = EPOCH + ROWS / 125 + ROWS // 500 * 4, np.repeat([0, 1, 1, 0], 500)
    recording = read_recording(brainflow(tmp_path / "a.csv", 16, stamps, labels))
    assert cues(recording) == [(0, "0"), (1000, "1"), (2000, "1"), (3000, "0")]


def test_markers_in_an_auxiliary_column_of_the_older_gui(tmp_path):
    clock = [f"09:30:{row / 200:06.3f}" for row in ROWS]
    columns = unnamed(ROWS % 256, *EEG[:4], pulses([(300, 49.0), (900, 50.0)]), 0 * ROWS, 0 * ROWS, clock)
    assert cues(read_recording(table(tmp_path / "a.txt", columns, GUI_HEAD))) == [(300, "49"), (900, "50")]


@pytest.mark.parametrize("sfreq", [None, 100, 1000])
def test_one_row_a_second_is_refused_with_the_programs_setting(tmp_path, sfreq):
    clock = [f"2024-05-05 08:{row // 60:02}:{row % 60:02}.250" for row in ROWS]
    channels = zip(["RAW_TP9", "RAW_AF7", "RAW_AF8", "RAW_TP10"], EEG, strict=False)
    with pytest.raises(InputError, match=r"one row a second.*Mind Monitor.*Constant"):
        read_recording(table(tmp_path / "a.csv", [("TimeStamp", clock), *channels]), sfreq=sfreq)


def test_openvibe_channels_may_be_named_by_number(tmp_path):
    columns = [("Time:100Hz", ROWS / 100), ("Epoch", ROWS // 32), *zip(["7", "9", "12"], EEG, strict=False)]
    columns += [("Event Id", pulses([(300, "786:769")], "")), ("Event Date", pulses([(300, "3.0:3.5")], ""))]
    recording = read_recording(table(tmp_path / "a.csv", columns))
    assert (recording.channels, cues(recording)) == (("7", "9", "12"), [(300, "786"), (350, "769")])
    assert_signal(recording)


def test_openvibes_own_format_must_be_converted(tmp_path):
    (tmp_path / "a.ov").write_bytes(EEG.tobytes())
    with pytest.raises(InputError, match="CSV, EDF or GDF in OpenViBE"):
        read_recording(tmp_path / "a.ov")


@pytest.mark.parametrize("options", [{}, {"label_column": "stims"}])
def test_openvibes_mat_has_its_codes_in_the_middle(tmp_path, options):
    stims = [[sample / 100, 768 + int(code), 0] for sample, code in CODES]
    savemat(tmp_path / "a.mat", {"samples": EEG[:3].T, "samplingFreq": 100, "stims": stims})
    assert cues(read_recording(tmp_path / "a.mat", **options)) == [(300, "769"), (900, "770"), (1500, "769")]


def test_berlins_mat_has_tenths_of_microvolts_and_unlabelled_cues(tmp_path):
    marks, info = (
        {"pos": [301, 901, 1501], "y": [-1, 1, np.nan]},
        {"fs": 100, "clab": np.array(NAMES, object)},
    )
    savemat(tmp_path / "a.mat", {"cnt": np.rint(EEG[:3].T * 10).astype(np.int16), "mrk": marks, "nfo": info})
    recording = read_recording(tmp_path / "a.mat")
    assert cues(recording) == [(300, "-1"), (900, "1")]
    assert "1 cues have no label" in notes(recording)
    assert_signal(recording)


@pytest.mark.parametrize("named", [True, False])
def test_channels_in_rows_are_refused_until_axes_says_so(tmp_path, named):
    rows = [
        [name] * named + values.astype(str).tolist()
        for name, values in zip(NAMES, EEG[:, :300], strict=False)
    ]
    (tmp_path / "a.csv").write_text("\n".join(";".join(row).replace(".", ",") for row in rows))
    with pytest.raises(InputError, match="--axes=channels,samples"):
        read_recording(tmp_path / "a.csv", sfreq=100)
    recording = read_recording(tmp_path / "a.csv", sfreq=100, axes=["channels", "samples"])
    assert recording.channels[0] == ("C3" if named else "Channel 1")
    np.testing.assert_allclose(recording.signal, EEG[:3, :300], rtol=1e-6)


@pytest.mark.parametrize(
    ("first_line", "kind", "gain"),
    [
        ("HeaderLen= 999 SourceCh= 3 StatevectorLen= 3", "<i2", "0.05"),
        (
            "BCI2000V= 1.1 HeaderLen= 999 SourceCh= 3 StatevectorLen= 3 DataFormat= float32",
            "<f4",
            "0.00005mV",
        ),
    ],
)
def test_bci2000_gives_microvolts_names_and_states(tmp_path, first_line, kind, gain):
    lines = [
        first_line,
        "[ State Vector Definition ]",
        "Running 1 0 0 0",
        "StimulusCode 12 0 0 7",
        "Hit 2 0 2 3",
    ]
    lines += ["[ Parameter Definition ]", "Source int SamplingRate= 100Hz 256 1 % // rate"]
    lines += [
        "Source list ChannelNames= 3 C3 Cz C4 // names",
        "Source floatlist SourceChOffset= 3 7 7 7 0 % %",
    ]
    lines += [f"Source floatlist SourceChGain= 3 {gain} {gain} {gain} 1 % % // gains"]
    state = 1 + (np.repeat([0, 1, 0, 300], 500) << 7) + (pulses([(40, 3)]).astype(int) << 19)
    rows = np.zeros(N, [("signal", kind, 3), ("state", "u1", 3)])
    rows["signal"], rows["state"] = np.rint(EEG[:3].T / 0.05) + 7, state[:, None] >> [0, 8, 16] & 255
    (tmp_path / "a.dat").write_bytes("\r\n".join([*lines, ""]).ljust(999).encode() + rows.tobytes())
    (recording,) = open_recordings(tmp_path, classes={"1": "1", "300": "300"}).read()
    assert (list(recording.channels), recording.sfreq, cues(recording)) == (
        NAMES,
        100,
        [(500, "1"), (1500, "300")],
    )
    assert_signal(recording)
    assert cues(read_recording(tmp_path / "a.dat", label_column="Hit")) == [(40, "3")]


def test_gdf_199_has_its_units_names_gaps_and_hidden_labels(tmp_path):
    runs = standins.runs_2a(4, "T", small=True)[:3]
    standins.write_2a_gdf(tmp_path / "a.gdf", runs, hidden=True)
    standins.write_2a_labels(tmp_path / "true.mat", runs)
    recording = read_recording(tmp_path / "a.gdf", events_file=tmp_path / "true.mat")
    assert recording.channels[:2] == ("Fz", "FC3")
    assert [int(event.name) for event in recording.events] == [*runs[1].labels, *runs[2].labels]
    assert [event.flagged for event in recording.events] == [*runs[1].artifacts, *runs[2].artifacts]
    recorded = np.isfinite(recording.signal).all(axis=0)
    assert (~recorded).sum() == 2 * standins.GDF_GAP
    digits = np.concatenate([run.digits[:, :22] for run in runs])
    np.testing.assert_allclose(recording.signal[:, recorded], digits.T * standins.GDF_STEP, atol=1e-4)


def test_an_eeglab_epoch_has_the_event_at_its_time_zero(tmp_path):
    def structs(rows, *fields):
        return np.array(rows, [(field, object) for field in fields])

    events, epochs = [], []
    for number, name in enumerate(["left", "right", "right", "left"]):
        inside = {"fixation": -400.0, name: 0.0} | ({"press": 700.0} if number % 2 else {})
        indices = len(events) + 1.0 + np.arange(len(inside))
        events += [(kind, 200 * number + 51 + ms / 10, number + 1) for kind, ms in inside.items()]
        epochs.append((indices, np.array(list(inside), object), np.array(list(inside.values()), object)))
    content = {"nbchan": 3, "trials": 4, "pnts": 200, "srate": 100.0, "xmin": -0.5, "xmax": 1.49}
    content["data"] = EEG[:3, :800].reshape(3, 4, 200).swapaxes(1, 2)
    content["chanlocs"] = structs([(name,) for name in NAMES], "labels")
    content["event"] = structs(events, "type", "latency", "epoch")
    content["epoch"] = structs(epochs, "event", "eventtype", "eventlatency")
    savemat(tmp_path / "a.set", {"EEG": content})
    assert cues(read_recording(tmp_path / "a.set")) == [
        (50, "left"),
        (251, "right"),
        (452, "right"),
        (653, "left"),
    ]


def test_renamed_brainvision_files_find_each_other(tmp_path):
    recording = read_recording(write_brainvision(tmp_path / "new.vhdr", CODES, inner="old"))
    assert cues(recording) == [(sample, f"Stimulus/{code}") for sample, code in CODES]
    assert "new.eeg was used" in notes(recording)
    assert_signal(recording)


def test_units_name_the_stored_values_whatever_the_file_says(tmp_path):
    edf = write_edf(tmp_path / "a.edf", [], unit="mV")
    assert "--units=uV" in notes(read_recording(edf))
    named = table(tmp_path / "a.csv", [(f"{name} (mV)", row) for name, row in zip(NAMES, EEG, strict=False)])
    for path in (edf, named, write_brainvision(tmp_path / "a.vhdr", [], unit="mV")):
        assert_signal(read_recording(path, units="uV", sfreq=100))
    honest = write_edf(tmp_path / "b.edf", [])
    np.testing.assert_allclose(read_recording(honest, units="nV").signal * 1e3, EEG[:3], atol=0.06)
    with pytest.raises(InputError, match="--units=V would make"):
        read_recording(honest, units="V")


def test_encoding_is_obeyed_in_annotations(tmp_path):
    word = "\u5de6\u624b"
    edf = write_edf(tmp_path / "a.edf", [(3, 0, word)], encoding="gbk")
    with pytest.raises(InputError, match="--encoding"):
        read_recording(edf)
    assert cues(read_recording(edf, encoding="gbk")) == [(300, word)]
    assert cues(read_recording(write_edf(tmp_path / "b.edf", [(3, 0, word)]))) == [(300, word)]
    vhdr = write_brainvision(tmp_path / "a.vhdr", [(300, word)], encoding="gbk")
    assert cues(read_recording(vhdr, encoding="gbk")) == [(300, f"Stimulus/{word}")]


@pytest.fixture(scope="module")
def formats(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    np.savez(folder / "continuous.npz", data=EEG[:3], fs=100)
    np.savez(folder / "epochs.npz", data=EEG[:3].reshape(3, 10, 200).swapaxes(0, 1), fs=100, y=ROWS[:10] % 2)
    write_edf(folder / "e.edf", [(3, 0, "a")])
    write_brainvision(folder / "v.vhdr", CODES)
    xdf(folder / "x.xdf", ROWS / 100, 100, [3, 9, 15])
    table(folder / "t.csv")
    return folder


@pytest.mark.parametrize("name", ["continuous.npz", "epochs.npz", "e.edf", "v.vhdr", "x.xdf", "t.csv"])
def test_every_flag_changes_the_result_or_is_refused(formats, name):
    plain = read_recording(formats / name)
    assert read_recording(formats / name, sfreq=128).sfreq == 128
    np.testing.assert_allclose(
        read_recording(formats / name, units="nV").signal * 1e3, plain.signal, rtol=1e-5
    )
    wrong = {
        "label_column": "absent",
        "stream": "absent",
        "array": "absent",
        "onsets": "samples",
        "cues": ["a"],
    }
    if not name.endswith(("edf", "vhdr", "csv")):
        wrong["encoding"] = "gbk"
    if not name.endswith("continuous.npz"):
        wrong["axes"] = ["channels", "samples"] if name == "epochs.npz" else ["trials", "channels", "samples"]
    for flag, value in wrong.items():
        with pytest.raises(InputError, match=f"--{flag}"):
            read_recording(formats / name, **{flag: value})


def test_in_a_mixed_folder_a_flag_is_for_the_files_that_need_it(tmp_path):
    write_edf(tmp_path / "a.edf", [(3, 0, "1"), (9, 0, "2")])
    table(tmp_path / "b.csv", [*zip(NAMES, EEG, strict=False), ("marker", pulses(CODES))])
    corpus = open_recordings(tmp_path, classes={"1": "a", "2": "b"}, sfreq=250, decimal="point")
    assert Counter(recording.sfreq for recording in corpus.read()) == {100: 1, 250: 1}
