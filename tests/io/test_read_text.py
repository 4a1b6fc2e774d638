"""Text exports, simulated in the layouts of the programs that write them."""

import io

import numpy as np
import pytest

from eegfuse.errors import InputError
from eegfuse.io.options import ReadOptions
from eegfuse.io.reading import read_recording
from eegfuse.io.text import parsing, quick, table
from eegfuse.io.timing import times_of_day
from tests.io.writers import cues, text_of

N = 600
EEG = np.random.default_rng(0).normal(0, 20, (16, N)).round(3)
LABELS = ["rest"] * 200 + ["left"] * 200 + ["right"] * 200
CUES = [(0, "rest"), (200, "left"), (400, "right")]
UNIX = 1.7e9 + np.arange(N) / 250


def plain(time=None, labels=LABELS, signal=EEG):
    time = np.arange(N) / 250 if time is None else time
    return [("time", time), *zip(["C3", "Cz", "C4"], signal, strict=False), ("label", labels)]


def sparse(marks, fill=""):
    return np.array([marks.get(row, fill) for row in range(N)], object)


@pytest.fixture
def read(tmp_path):
    def read(content, name="recording.csv", **options):
        content = text_of(content) if isinstance(content, list) else content
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_recording(tmp_path / name, **options)

    return read


@pytest.mark.parametrize("seed", range(30))
def test_any_way_of_saving_a_table_gives_the_same_recording(read, seed):
    rng = np.random.default_rng(seed)

    def choose(*choices):
        return choices[rng.integers(len(choices))]

    separator = choose(",", ";", "\t", "|", " ")
    signal = EEG[:3] + choose(0, 4200)
    columns = plain(signal=signal)
    if separator in ";\t" and choose(True, False):
        style = str.maketrans(".,", "," + choose(".", "\u00a0"))
        columns[:4] = [(name, [f"{x:,.3f}".translate(style) for x in values]) for name, values in columns[:4]]
    columns = [(choose(str.upper, str.lower)(name), values) for name, values in columns]
    header, *rows = text_of(choose(columns, [columns[4], *columns[1:4], columns[0]]), separator).splitlines()
    rows.insert(rng.integers(N), choose("", "  ", separator * 4, "# paused", header))
    above = choose([], ["My recording 3", ""], [f"Date{separator}2024", f"Subject{separator}7"], ["sep=;"])
    below = choose([], [separator.join("-----")], [separator.join(["s", "uV", "uV", "uV", "-"])])
    footer = choose([], [""], [separator.join(["Total", "1", "2", "3", ""])])
    text = choose("\n", "\r\n", "\r").join([*above, header, *below, *rows, *footer])
    recording = read(text.encode(choose("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")))
    assert (recording.channels, recording.sfreq, cues(recording)) == (("C3", "Cz", "C4"), 250, CUES)
    np.testing.assert_allclose(recording.signal, signal, rtol=1e-6)


@pytest.mark.parametrize("seed", range(30))
def test_the_quick_path_gives_the_table_of_the_careful_one_or_declines(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    separator, decimal = [(",", "."), (";", ","), ("\t", "."), (" ", "."), ("|", ".")][seed % 5]
    columns = [*plain(time=UNIX)[:4], ("marker", sparse({450: "go"}, "0" if separator == " " else ""))]
    lines = text_of([*columns, ("label", LABELS)], separator).replace(".", decimal).splitlines()
    row = rng.integers(250, N)
    cells = lines[row].split(separator)
    changes = [
        cells,
        cells[:4],
        cells[:2],
        [*cells, "1"],
        [""],
        [""] * 6,
        ["# paused"],
        lines[0].split(separator),
    ]
    changes += [[cells[0], odd, *cells[2:]] for odd in ("", "NaN", "None", "oops", "(3)", '"4"', "1e3")]
    lines[row] = separator.join(changes[seed // 2])
    (tmp_path / "a.csv").write_text("\n".join(["My title", *lines]))
    taken, parse_body = [], quick.parse_body
    monkeypatch.setattr(quick, "parse_body", lambda *given: taken.append(parse_body(*given)) or taken[-1])

    def outcome(threshold):
        monkeypatch.setattr(table, "_QUICK_BYTES", threshold)
        try:
            found = table.read_table(tmp_path / "a.csv", ReadOptions())
        except InputError as error:
            return str(error), []
        texts = [None if column.texts is None else list(column.texts) for column in found.columns]
        return (found.lines.tolist(), found.widths.tolist(), texts), [c.numbers for c in found.columns]

    (careful, numbers), (fast, fast_numbers) = outcome(np.inf), outcome(0)
    assert fast == careful
    np.testing.assert_allclose(fast_numbers, numbers, rtol=1e-15)
    assert taken[0] is not None or seed > 1, "a clean table takes the quick path"


def test_aligned_times_of_day_agree_with_those_parsed_one_by_one():
    stamps = np.array([f"2024-03-01 23:59:{second:06.3f}" for second in np.arange(N) / 11], object)
    np.testing.assert_allclose(times_of_day(stamps), times_of_day(np.r_[stamps, ["9:00:00"]])[:-1], atol=1e-9)


@pytest.mark.parametrize("decimal", ".,")
def test_quick_number_parsing_agrees_with_the_plain_one(decimal):
    for extra in ("", "nan", "1e-3", "-inf", " 7 ", "1.234,5", "1,234.5", "x"):
        column = [str(value).replace(".", decimal) for value in EEG[0]] + [extra]
        for fast, slow in zip(
            parsing.parse_cells(column, decimal), parsing.parse_cells_plainly(column, decimal), strict=True
        ):
            np.testing.assert_array_equal(fast, slow)


def openbci_v4(decimal="."):
    head = "%OpenBCI Raw EEG Data\n%Number of channels = 8\n%Sample Rate = 250.0 Hz\n"
    columns = [np.arange(N) % 256, *EEG[:11], ["15:09:55.502"] * N, (UNIX * 1000).astype(int)]
    return head + text_of([("", values) for values in columns], ";").replace(".", decimal).replace(";", ", ")


def openbci_v5():
    head = "%OpenBCI Raw EXG Data\n%Number of channels = 8\n%Sample Rate = 250 Hz\n%Board = Cyton\n"
    columns = [("Sample Index", np.arange(N) % 256.0), *((f"EXG Channel {i}", EEG[i]) for i in range(8))]
    columns += [("Accel Channel 0", EEG[9]), ("Other", EEG[10]), ("Not Used", EEG[11]), ("Timestamp", UNIX)]
    columns += [("Marker Channel", sparse({200: 1.0, 400: 2.0}, 0.0))]
    return head + text_of(columns).replace(",", ", ")


def brainflow():
    columns = [np.arange(N) % 256.0, *EEG[:11], *np.zeros((10, N)), UNIX, sparse({200: 1.0, 400: 2.0}, 0.0)]
    return text_of([("", values) for values in columns], "\t")


def emotivpro():
    head = "title:a, start timestamp:1.7, headset type:INSIGHT, sampling rate:eeg_250;mot_64, samples:600\n"
    columns = [("Timestamp", UNIX), ("EEG.Counter", np.arange(N) % 128), ("EEG.Interpolated", [0] * N)]
    columns += [(f"EEG.{name}", EEG[i]) for i, name in enumerate(["AF3", "T7", "Pz", "T8", "AF4"])]
    columns += [("MarkerIndex", sparse({200: 1, 400: 2})), ("MarkerType", sparse({200: 1, 400: 1}))]
    columns += [("MarkerValueInt", sparse({200: 1, 400: 2})), ("CQ.AF3", [4] * N), ("POW.AF3.Theta", EEG[9])]
    return head + text_of(columns)


def emotiv_testbench():
    head = "title:a, recorded:01.02.14 10.00.00, sampling:250, subject:b, "
    head += "labels:COUNTER AF3 F7 GYROX MARKER, chan:5, units:emotiv\n"
    columns = [np.arange(N) % 129, *EEG[:3], sparse({200: 1, 400: 2}, 0)]
    return head + text_of([("", values) for values in columns])


def openvibe():
    columns = [
        ("Time:250Hz", np.arange(N) / 250),
        ("Epoch", np.arange(N) // 32),
        ("C3", EEG[0]),
        ("C4", EEG[1]),
    ]
    events = [("Event Id", sparse({192: "1:2"})), ("Event Date", sparse({192: "0.8:1.6"}))]
    return text_of([*columns, *events, ("Event Duration", sparse({192: "0:0"}))])


def muse_lsl():
    columns = [
        ("timestamps", UNIX.round(3)),
        *zip(["TP9", "AF7", "AF8", "TP10", "Right AUX"], EEG, strict=False),
    ]
    return text_of([*columns, ("Marker0", sparse({200: 1, 400: 2}, 0))])


def mind_monitor():
    start = np.datetime64("2024-03-01T23:59:59.000")
    stamps = [str(start + 48 * (row // 12) + row % 12 // 6).replace("T", " ") for row in range(N)]
    lines = [f"{stamp},0.5,{EEG[0, row]},{EEG[1, row]},1.0" for row, stamp in enumerate(stamps)]
    for row, name in ((400, "/Marker/2"), (200, "/Marker/1")):
        lines.insert(row, f"{stamps[row]},,,,,{name}")
    return "\n".join(["TimeStamp,Delta_TP9,RAW_TP9,RAW_AF7,HSI_TP9,Elements", *lines])


def numpy_savetxt():
    out = io.StringIO()
    np.savetxt(out, np.c_[UNIX, EEG[:2].T, np.repeat([0, 1, 2], 200)], header="time C3 C4 trigger")
    return out.getvalue()


def pandas_without_names():
    return text_of(
        [("", np.arange(N)), ("0", UNIX), ("1", EEG[0]), ("2", EEG[1]), ("3", sparse({200: 1, 400: 2}, 0))]
    )


CODES = [(200, "1"), (400, "2")]


@pytest.mark.parametrize(
    ("export", "n_channels", "events"),
    [
        (openbci_v4, 8, []),
        (lambda: openbci_v4(decimal=","), 8, []),
        (openbci_v5, 8, CODES),
        (brainflow, 8, CODES),
        (lambda: brainflow().replace("0.0", "NaN", 1), 8, CODES),
        (emotivpro, 5, CODES),
        (emotiv_testbench, 2, CODES),
        (openvibe, 2, CODES),
        (muse_lsl, 4, CODES),
        (mind_monitor, 2, [(200, "/Marker/1"), (400, "/Marker/2")]),
        (numpy_savetxt, 2, CODES),
        (pandas_without_names, 2, CODES),
    ],
)
def test_exports_yield_their_eeg_rate_and_events(read, export, n_channels, events):
    recording = read(export())
    assert (recording.sfreq, cues(recording)) == (250, events)
    np.testing.assert_allclose(recording.signal, EEG[:n_channels], rtol=1e-6)


def test_zero_is_a_class_in_a_label_column_but_not_between_pulses(read):
    assert cues(read(plain(labels=np.repeat([1, 0, 1], 200)))) == [(0, "1"), (200, "0"), (400, "1")]
    assert cues(read(plain(labels=sparse({200: 1, 400: 2}, 0)))) == CODES


def test_a_trial_column_separates_trials_with_the_same_label(read):
    recording = read([*plain(labels=["left"] * 400 + ["right"] * 200), ("trial", np.repeat([1, 2, 3], 200))])
    assert cues(recording) == [(0, "left"), (200, "left"), (400, "right")]


def test_two_columns_with_the_same_codes_are_kept_apart(read):
    columns = [*plain(labels=sparse({200: 1})), ("trigger", sparse({400: 1}))]
    assert cues(read(columns)) == [(200, "1"), (400, "trigger/1")]
    assert cues(read(columns, label_column="Trigger")) == [(400, "1")]


def test_a_table_of_epochs_has_its_cues_at_time_zero(read):
    recording = read(plain(time=np.tile(np.arange(-50, 150) / 250, 3)))
    assert cues(recording) == [(50, "rest"), (251, "left"), (452, "right")]
    assert np.flatnonzero(np.isnan(recording.signal[0])).tolist() == [200, 401]


@pytest.mark.parametrize("clock", [("time", UNIX), ("Sample Index", np.arange(N) % 256)])
def test_lost_rows_become_a_gap_and_later_events_keep_their_time(read, clock):
    kept = np.r_[:250, 260:N]
    recording = read([(name, np.asarray(values)[kept]) for name, values in [clock, *plain()[1:]]], sfreq=250)
    assert np.flatnonzero(np.isnan(recording.signal[0])).tolist() == list(range(250, 260))
    assert cues(recording) == CUES
    assert any("10 samples were lost" in note for note in recording.notes)


def test_a_missing_first_stamp_leaves_the_rate_known(read):
    assert read(plain(time=["", *np.arange(1, N) / 40])).sfreq == 40


def test_late_samples_are_not_taken_for_lost_ones(read):
    arrival = UNIX.copy()
    arrival[100:300] = arrival[300]
    assert read(plain(time=arrival), sfreq=250).signal.shape == (3, N)


@pytest.mark.parametrize(("scale", "unit"), [(1e-6, "V"), (1e-3, "mV"), (1, "uV")])
def test_an_unstated_unit_is_inferred_and_reported(read, scale, unit):
    recording = read(plain(signal=EEG * scale))
    np.testing.assert_allclose(recording.signal, EEG[:3], rtol=1e-5)
    assert any(f"read as {unit} " in note for note in recording.notes)


def test_stated_units_win_over_the_guess(read):
    np.testing.assert_allclose(read(plain(signal=EEG * 1e3), units="nV").signal, EEG[:3], rtol=1e-5)
    mixed = read([("C3 (mV)", EEG[0] / 1e3), ("C4 [\u00b5V]", EEG[1])], sfreq=250)
    np.testing.assert_allclose(mixed.signal, EEG[:2], rtol=1e-5)


def test_offsets_flat_channels_and_missing_values_are_reported(read):
    signal = np.array([EEG[0] + 5000, np.zeros(N), np.where(np.arange(N) == 7, np.inf, EEG[2])])
    recording = read(plain(signal=signal))
    assert np.argwhere(np.isnan(recording.signal)).tolist() == [[2, 7]]
    for words in ("DC offset", "no signal: Cz", "1 samples lack a value"):
        assert words in " ".join(recording.notes)


def test_a_last_row_that_was_cut_off_is_left_out(read):
    recording = read(text_of(plain())[:-9])
    assert recording.signal.shape == (3, N - 1)
    assert any("cut short" in note for note in recording.notes)


def test_channels_can_be_chosen_and_named(read):
    recording = read(brainflow(), eeg_channels=["3", "Channel 1"], channel_names=["c3", "c4"])
    assert recording.channels == ("C3", "C4")
    np.testing.assert_allclose(recording.signal, EEG[[1, 0]], rtol=1e-6)


def test_western_labels_need_no_flag_and_others_do(read):
    assert cues(read(text_of(plain(labels=["F\u00fc\u00dfe"] * N)).encode("cp1252"))) == [
        (0, "F\u00fc\u00dfe")
    ]
    chinese = text_of(plain(labels=["\u5de6\u624b"] * N)).encode("gbk")
    with pytest.raises(InputError, match="--encoding"):
        read(chinese)
    assert cues(read(chinese, encoding="gbk")) == [(0, "\u5de6\u624b")]


@pytest.mark.parametrize(
    "events",
    [
        "onset\tduration\ttrial_type\tvalue\n0.8\t1\t1\t7\n1.6\tn/a\t2\t8\n",
        "sample,label\n200,1\n400,2\n",
        "time (ms);event\n800;1\n1600;2\n",
        "timestamp,marker\n1700000000.8,1\n1700000001.6,2\n",
        "latency,duration,type,marker_value,key,timestamp,marker_id\n0.8,0,a,1,-1,5,1\n1.6,0,b,2,-1,6,2\n",
        "200 0 1\n400 0 2\n",
        "0,8;1\n1,6;2\n",
    ],
)
def test_an_events_file_is_found_beside_the_recording(read, tmp_path, events):
    (tmp_path / "recording_events.csv").write_text(events)
    assert cues(read(plain(time=UNIX))) == CODES
    assert cues(read([*plain(time=UNIX)[:4], ("task", LABELS)], label_column="task")) == CUES


def test_onsets_in_samples_count_the_stored_rows(read, tmp_path):
    (tmp_path / "events.csv").write_text("sample,label\n200,1\n390,2\n")
    kept = np.r_[:250, 260:N]
    assert cues(read([(name, np.asarray(values)[kept]) for name, values in plain()])) == CODES


def test_events_beyond_the_end_are_reported(read, tmp_path):
    (tmp_path / "cues.txt").write_text("onset,label\n1,a\n2,b\n9,c\n")
    recording = read(plain(), events_file=tmp_path / "cues.txt")
    assert cues(recording) == [(250, "a"), (500, "b")]
    assert any("1 of 3 events lie outside" in note for note in recording.notes)


def replacing_line(number, line):
    lines = text_of(plain()).splitlines()
    return "\n".join([*lines[: number - 1], line, *lines[number:]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,C3,C4\n", "no samples"),
        (bytes(range(256)) * 20, "not text"),
        (plain()[1:], "--sfreq"),
        (plain(time=np.arange(N)), "--sfreq"),
        (plain(time=UNIX[np.arange(N) // 10 * 10] * 1.07), "uneven.*--sfreq=250"),
        ("# sampling rate: 1000000000\n" + text_of(plain()), "limit is 10 to 100000 Hz"),
        ("C3;C4\n" + "4,201;4,198\n" * 9, "--decimal"),
        (replacing_line(300, "1.192,1,oops,3,left"), "Line 300 has 'oops' in Cz"),
        (replacing_line(300, "1.192,1,2"), "Line 300 has 3 cells"),
        (replacing_line(300, "1.192,1,2,3,4,left"), "Line 300 has 6 cells"),
        (replacing_line(300, '1.192,1,2,3,"left'), "Line 300 opens a quotation"),
        (text_of(plain()).replace(".", ","), "semicolons"),
        (("1," * 5000 + "\n") * 8, "limit is 2,048"),
        (openbci_v4().replace("= 8", "= 99999999"), "99,999,999 channels"),
        ([("time", UNIX), ("AccX", EEG[0])], "--eeg_channels"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) and len(value) < 40 else "",
)
def test_what_cannot_be_read_is_refused_with_the_cause(read, content, message):
    with pytest.raises(InputError, match=rf"recording\.csv.*{message}"):
        read(content)
