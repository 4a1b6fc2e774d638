"""Live decoding over real LSL streams, which stay on loopback."""

import gc
import subprocess
import sys
import time
import uuid
from collections import Counter
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest

import eegfuse
from eegfuse import InputError
from eegfuse.io.options import ReadOptions
from eegfuse.live import calibration, lsl, replay, session, sliding
from tests.decoding_tools import (
    CHANNELS,
    CLASSES,
    SFREQ,
    corpus_of,
    launch,
    private_lsl,
    read_rows,
    simulated,
    write_fif,
)

PATIENCE = 60  # seconds; it ends a test that has gone wrong, and a sound one never waits it out
PLAN = calibration.Plan({name: name for name in CLASSES}, trials=3, window=(0.0, 2.0), rest=1.0)


@pytest.fixture(autouse=True)
def network(monkeypatch):
    monkeypatch.setattr(lsl, "_RESOLVE_SECONDS", 0.3)
    yield private_lsl()
    gc.collect()  # a stream that an exception's frames still hold would be seen by the next test


@pytest.fixture(scope="module")
def decoder():
    return eegfuse.train(corpus_of(simulated(0)), model="lda", settings={"causal": True, "ridge": 3.0})


class Headset:
    """A sender whose clock advances with its samples."""

    def __init__(self, name=None, labels=CHANNELS, units="microvolts", sfreq=SFREQ):
        library = private_lsl()
        self.name, self.clock, self.sfreq = name or f"ann's {uuid.uuid4().hex[:6]}", 1000.0, sfreq
        info = library.StreamInfo(self.name, "EEG", len(labels), sfreq, "float64", "serial")
        if any(labels):
            info.set_channel_names(list(labels))
            info.set_channel_units(units)
        self.outlet = library.StreamOutlet(info)

    def send(self, values):
        stamps = self.clock + np.arange(values.shape[1]) / self.sfreq
        self.outlet.push_chunk(np.ascontiguousarray(values.T, float), stamps)
        self.clock += values.shape[1] / self.sfreq


def connected(headset, say, **options):
    return closing(lsl.Stream(headset.name, ReadOptions(**options), say, PATIENCE))


def read_until(source, done):
    chunks, deadline = [], lsl.library().local_clock() + PATIENCE
    while not done(sum(chunk.shape[1] for chunk in chunks)):
        assert lsl.library().local_clock() < deadline
        chunks.append(source.read())
    return np.concatenate(chunks, axis=1)


def assert_same_decisions(live_csv, file_csv, count):
    assert len(read_rows(live_csv)) == count
    assert {row["vote"] for row in read_rows(live_csv)} == set(CLASSES)
    assert live_csv.read_bytes() == file_csv.read_bytes()


@pytest.mark.slow
def test_a_replay_with_a_gap_gives_the_decisions_of_predict(decoder, tmp_path, monkeypatch):
    recording = simulated(1, trials=8, sfreq=250)
    recording.signal[:, 2000:2100] = np.nan
    file, saved = write_fif(tmp_path / "a.fif", recording), tmp_path / "decoder.npz"
    decoder.save(saved)
    sizes, push = set(), sliding.SlidingDecoder.push
    launch("predict", saved, file, "--step=0.25", "--vote=3", f"--out={tmp_path / 'file.csv'}")
    monkeypatch.setattr(
        sliding.SlidingDecoder, "push", lambda self, c: sizes.add(c.shape[1]) or push(self, c)
    )
    launch(
        "online",
        saved,
        f"--replay={file}",
        "--speed=0",
        "--step=0.25",
        "--vote=3",
        f"--out={tmp_path / 'live.csv'}",
    )
    assert len(sizes) > 10
    assert_same_decisions(tmp_path / "live.csv", tmp_path / "file.csv", 88)


@pytest.mark.slow
def test_a_real_recording_replayed_gives_the_decisions_of_predict(real_data, tmp_path):
    first, second = (next((real_data / "eegmmidb").rglob(f"S001R{run}.edf")) for run in ("04", "08"))
    recipe = ["--classes=T1:left,T2:right", "--window=0,4", "--channels=motor", "--model=fbcsp"]
    launch("online", f"--replay={first}", "--speed=0", "--seconds=0", f"--workdir={tmp_path}", *recipe)
    saved = tmp_path / "decoder.npz"
    launch("predict", saved, second, "--step=0.5", "--vote=5", f"--out={tmp_path / 'file.csv'}")
    launch("online", saved, f"--replay={second}", "--speed=0", "--vote=5", f"--out={tmp_path / 'live.csv'}")
    assert_same_decisions(tmp_path / "live.csv", tmp_path / "file.csv", 243)


@pytest.mark.slow
def test_a_replay_calibrates_trains_and_recognises_the_rest(tmp_path):
    recording = simulated(2, trials=20, names=("769", "770"))
    file, workdir = write_fif(tmp_path / "a.fif", recording), tmp_path / "me"
    options = [
        "--classes=769:left,770:right",
        "--window=0,2",
        "--step=0.125",
        f"--out={tmp_path / 'live.csv'}",
    ]
    launch("online", f"--replay={file}", "--speed=0", f"--workdir={workdir}", *options)
    saved = eegfuse.read_recording(workdir / "calibration" / "run-1.csv")
    length, names = saved.signal.shape[1], {"769": "left", "770": "right"}
    assert (saved.sfreq, saved.channels) == (SFREQ, CHANNELS)
    np.testing.assert_array_equal(saved.signal, eegfuse.read_recording(file).signal[:, :length])
    assert saved.events == tuple(event._replace(name=names[event.name]) for event in recording.events[:10])
    rows = read_rows(tmp_path / "live.csv")
    times = np.array([float(row["time"]) for row in rows]) + length / SFREQ
    for event in recording.events[10:]:
        assert rows[np.abs(times - event.sample / SFREQ - 2).argmin()]["vote"] == names[event.name]
    trained = eegfuse.load(workdir / "decoder.npz")
    assert (trained.model, trained.preprocessing.causal, trained.events) == ("rms_tree", True, names)


def test_cued_calibration_repeats_a_broken_trial_and_survives_an_interruption(tmp_path):
    headset, cues, said, rng = Headset(), [], [], np.random.default_rng(0)

    def person(text):
        said.append(text)
        if text == "Rest":
            headset.send(rng.normal(0, 4, (4, SFREQ)))
        elif ">>>" in text:
            cues.append(text.split()[-2])
            if len(cues) == 5:
                raise KeyboardInterrupt
            values = rng.normal(0, 4, (4, PLAN.span(0, SFREQ)[1]))
            values[CLASSES.index(cues[-1])] += 60 * np.sin(np.pi * np.arange(values.shape[1]) / SFREQ)
            headset.send(values[:, :100])
            lost = SFREQ if len(cues) == 2 else 0
            headset.clock += lost / SFREQ
            headset.send(values[:, 100 + lost :])

    with connected(headset, person) as source:
        with pytest.raises(KeyboardInterrupt):
            calibration.calibrate(source, PLAN, tmp_path / "calibration", person)
        first = eegfuse.read_recording(tmp_path / "calibration" / "run-1.csv")
        assert [event.name for event in first.events] == cues[:4]
        assert sum("will come again" in text for text in said) == 1
        (tmp_path / "calibration" / "run-2.csv").touch()  # as a crash at the very start leaves it
        # Six trials in a random order leave four features' covariance all but singular.
        trained = session.calibrated_decoder(
            source, PLAN, session.Recipe("lda", {"ridge": "1"}), tmp_path, person
        )
    assert any("already holds 3 trials" in text for text in said)
    assert Counter(cues[:1] + cues[2:4] + cues[5:]) == {"left": 3, "right": 3}
    trials = rng.normal(0, 4, (2, 4, 256))
    trials[[0, 1], [0, 1]] += 60 * np.sin(np.pi * np.arange(256) / SFREQ)
    assert trained.predict(trials).tolist() == list(CLASSES)


@pytest.mark.slow
def test_a_stalled_or_lost_stream_is_reported_and_picked_up_again(monkeypatch):
    monkeypatch.setattr(lsl, "STALL_SECONDS", 0.2)
    headset, said, values = Headset(), [], simulated(trials=2).signal
    with connected(headset, said.append) as source:
        headset.send(values[:, :100])
        before = read_until(source, lambda count: count >= 100 and "stalled" in "".join(said[-1:]))
        headset.send(values[:, 100:200])  # late, but none is missing
        late = read_until(source, lambda count: count >= 100)
        np.testing.assert_array_equal(np.hstack([before, late]), values[:, :200])
        assert "is back" in said[-1]

        name, clock = headset.name, headset.clock
        del headset
        read_until(source, lambda _: "was lost" in said[-1])
        headset = Headset(name)
        read_until(source, lambda _: headset.outlet.has_consumers)
        headset.clock = clock + 1
        headset.send(values[:, 200:300])
        after = read_until(source, lambda count: count >= SFREQ + 100)
        assert np.isnan(after[:, :SFREQ]).all()
        np.testing.assert_array_equal(after[:, SFREQ:], values[:, 200:300])
        assert "is back" in said[-2]
        assert "1.0 s of signal are missing" in said[-1]

        del headset
        read_until(source, lambda _: "was lost" in said[-1])
        other = Headset(name, sfreq=250)
        with pytest.raises(InputError, match="another rate"):
            read_until(source, lambda _: not other)


def test_a_sender_that_vanishes_without_closing_its_connection_is_lost_too(monkeypatch):
    monkeypatch.setattr(lsl, "_SUSPECT_SECONDS", 0.0)
    headset, said = Headset(), []
    with connected(headset, said.append) as source:
        monkeypatch.setattr(source, "_pull", lambda: (np.zeros(0), np.zeros(0)))
        del headset
        read_until(source, lambda _: "was lost" in "".join(said))
    assert sum("was lost" in text for text in said) == 1


def test_a_backlog_is_reported_and_can_be_skipped():
    headset, said = Headset(), []
    with connected(headset, said.append) as source:

        def pile_up(value):
            headset.send(np.full((4, 5 * SFREQ), value))
            deadline = time.monotonic() + PATIENCE
            while source._inlet.samples_available < 5 * SFREQ and time.monotonic() < deadline:
                time.sleep(0.01)

        pile_up(1)
        assert source.read().shape == (4, 5 * SFREQ)
        assert said == ["Decoding is 5 s behind the stream. If that lasts, raise --step."]
        pile_up(2)
        source.skip_backlog()
        headset.send(np.full((4, 10), 3))
        assert (read_until(source, lambda count: count >= 10) == 3).all()


@pytest.mark.parametrize(
    ("labels", "units", "options", "channels", "expected"),
    [
        (("Timestamp", "Counter", "af3", "T7", "Interpolate"), "V", {}, ("AF3", "T7"), [3e6, 4e6]),
        (("C3", "C4"), "-3", {}, ("C3", "C4"), [1e3, 2e3]),
        (("",) * 3, "", {"eeg_channels": ["3", "1"], "channel_names": ["C3", "C4"]}, ("C3", "C4"), [3, 1]),
    ],
)
def test_a_stream_s_eeg_is_found_and_given_in_microvolts(labels, units, options, channels, expected):
    headset = Headset(labels=labels, units=units)
    with connected(headset, print, **options) as source:
        headset.send(np.ones((len(labels), 2)).cumsum(axis=0))
        assert source.channels == channels
        assert read_until(source, lambda count: count >= 2)[:, 0].tolist() == expected


@pytest.mark.slow
def test_the_command_publishes_its_decisions_and_ends_cleanly(decoder, network, tmp_path):
    decoder.save(tmp_path / "decoder.npz")
    headset, values = Headset(), simulated(3, trials=4).signal
    expected = [decision.vote for decision in sliding.slide_over(decoder, values, CHANNELS, SFREQ, 1.0, 3)]
    command = [sys.executable, "-m", "launch.online", tmp_path / "decoder.npz", "--step=1", "--vote=3"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, cwd=Path(__file__).parents[2]
    ) as process:
        try:
            assert any("Recognising" in line for line in process.stdout)
            (found,) = network.resolve_streams(PATIENCE, name="eegfuse")
            inlet = network.StreamInlet(found, recover=False)
            inlet.open_stream(PATIENCE)
            headset.send(values)
            published = [inlet.pull_sample(PATIENCE)[0][0] for _ in expected]
            shown = (line.split()[2] for line in process.stdout if " s  " in line)
            assert published == [next(shown) for _ in expected] == expected
            process.terminate()
            assert process.wait(PATIENCE) == 0
        finally:
            process.kill()
    assert set(expected) == set(CLASSES)


@pytest.mark.slow
def test_memory_stays_flat_over_an_hour_of_replayed_signal(decoder, monkeypatch):
    monkeypatch.setattr(replay, "_LONGEST_CHUNK_SECONDS", 2.0)
    minute = simulated(trials=20)
    hour = replace(minute, signal=np.tile(minute.signal[:, : 60 * SFREQ], 60))
    usage = {}

    def measure(decision):
        if decision.time in (300, 3600):
            gc.collect()
            usage[decision.time] = np.array([psutil.Process().memory_info().rss, sys.getallocatedblocks()])

    with closing(replay.Replay(hour, 0, print)) as source:
        session.recognise(source, eegfuse.SlidingDecoder(decoder, CHANNELS, SFREQ, step=1, vote=5), measure)
    more_bytes, more_objects = usage[3600] - usage[300]
    assert more_bytes < hour.signal.nbytes / 3
    assert more_objects < 1000  # there were 3,300 decisions


def test_a_zero_phase_decoder_is_refused_unless_allowed(decoder, tmp_path, capsys):
    replace(decoder, preprocessing=replace(decoder.preprocessing, causal=False)).save(tmp_path / "d.npz")
    arguments = [
        tmp_path / "d.npz",
        f"--replay={write_fif(tmp_path / 'a.fif', simulated(trials=2))}",
        "--speed=0",
    ]
    with pytest.raises(InputError, match=r"zero-phase.*--set causal=true"):
        launch("online", *arguments)
    launch("online", *arguments, "--allow_zero_phase")
    printed = capsys.readouterr()
    assert "WARNING: This decoder was trained with zero-phase" in printed.err
    assert printed.out.count(" s  ") == 13


def test_mistakes_are_refused_before_a_calibration_is_recorded(tmp_path):
    file = write_fif(tmp_path / "a.fif", simulated(trials=4))
    usual = ["--classes=left,right", f"--workdir={tmp_path / 'me'}", "--wait=0"]
    for arguments, message in [
        ([], "Name the classes"),
        ([file, "--trials=3"], "--trials belongs to calibration"),
        ([*usual, "--classes=left"], "two classes"),
        ([*usual, "--classes=left,=1+1"], "formula"),
        ([*usual, "--vote=4"], "one of 1, 3, 5"),
        ([*usual, "--window=-4,1"], "--rest must be"),
        ([*usual, "--set=causal=false"], "needs causal"),
        ([*usual, f"--out={file}"], "exists"),
        ([*usual, "--source=absent"], "No LSL stream called absent"),
        ([*usual, f"--replay={file}", "--model=deep", "--window=0,1"], "needs at least 441 samples"),
        ([*usual, f"--replay={file}", "--window=0,2"], "2 whole trials of left, and --trials asks for 5"),
    ]:
        with pytest.raises(InputError, match=message):
            launch("online", *arguments)
    assert not list(tmp_path.rglob("*.csv"))


def test_two_headsets_need_a_choice(network):
    headsets = [Headset("one"), Headset("two")]
    with pytest.raises(InputError, match="Several LSL streams fit: one, two"):
        lsl.Stream(None, ReadOptions(), print)
    with connected(headsets[1], print) as source:
        assert source.name == "two"


def test_a_calibration_of_a_newer_format_is_refused(tmp_path):
    (tmp_path / "run-1.csv").write_text("# eegfuse calibration, format version 2\n")
    with pytest.raises(InputError, match="format version 1"):
        calibration.calibrate(None, PLAN, tmp_path, print)


@pytest.mark.slow
def test_an_own_network_is_calibrated_live_and_its_file_predicts_without_the_source(tmp_path):
    (source := tmp_path / "mine.py").write_text(
        "import flax.linen as nn\n"
        "class Mine(nn.Module):\n"
        "    n_classes: int\n"
        "    @nn.compact\n"
        "    def __call__(self, x, train=False):\n"
        "        return nn.Dense(self.n_classes)(x.std(axis=2))\n"
    )
    file, model = write_fif(tmp_path / "a.fif", simulated(trials=16)), f"--model={source}:Mine"
    flags = ["--classes=left,right", "--window=0,2", "--epochs=2", f"--workdir={tmp_path}"]
    launch("online", f"--replay={file}", "--speed=0", model, *flags, f"--out={tmp_path / 'live.csv'}")
    assert len(read_rows(tmp_path / "live.csv")) > 10
    source.unlink()
    launch("predict", tmp_path / "decoder.npz", file, f"--out={tmp_path / 'alone.csv'}")
    assert len(read_rows(tmp_path / "alone.csv")) == 16
