import json
import os
import subprocess
import sys

import numpy as np
import pytest

from eegfuse.errors import InputError
from eegfuse.io.options import ReadOptions
from eegfuse.io.reading import read_contents
from tests import spoiling
from tests.decoding_tools import read_rows


def inspect(*arguments, python=(), **environment):
    command = [sys.executable, *python, "-m", "launch.inspect", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, check=False)


@pytest.fixture
def table(tmp_path):
    rows = [f"{row % 7 * 9.5},{row % 5 * 8.5},{'links' if row < 50 else 'zurück'}" for row in range(100)]
    (tmp_path / "a.csv").write_text("\n".join(["c3,c4,label", *rows]), encoding="utf-8")
    return tmp_path / "a.csv"


def test_json_is_all_that_is_printed_and_jax_is_not_imported(table):
    done = inspect(table, "--json", "--sfreq=100", python=["-X", "importtime"])
    expected = {"channels": ["C3", "C4"], "sfreq": 100, "n_samples": 100, "events": {"links": 1, "zurück": 1}}
    assert json.loads(done.stdout).items() >= expected.items()
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported
    assert "jax" not in imported


def test_the_text_for_people_survives_an_ascii_terminal(table):
    done = inspect(table, "--sfreq=100", "--channel_names=O1,O2", PYTHONIOENCODING="ascii")
    for words in ("O1, O2", "100 Hz", "links x 1", "--classes="):
        assert words in done.stdout


def test_a_mistake_ends_in_one_message(table):
    done = inspect(table, "--json")
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (1, "", 1)
    assert "--sfreq" in done.stderr


@pytest.mark.parametrize(
    ("name", "n_channels", "sfreq", "n_samples", "events"),
    [
        ("graz-left-right.gdf", 4, 256, 97_419, {"769": 20, "770": 20}),
        ("openbci-three-class_raw.fif", 13, 125, 67_937, {"1": 30, "2": 30, "3": 30}),
        ("openbci-three-class.xdf", 16, 125, 34_540, {"1": 20, "2": 20, "3": 20}),
        ("openbci-label-column.csv", 8, 250, 28_030, {"Rest": 1, "Left": 5, "Right": 5}),
        ("openbci-gui.txt", 8, 250, 2_500, {}),
        ("emotivpro.csv", 14, 128, 2_025, {"marker": 10}),
        ("emotivpro.edf", 14, 256, 5_120, {}),
    ],
)
def test_real_files(real_data, name, n_channels, sfreq, n_samples, events):
    options = ReadOptions(sfreq=250 if "label-column" in name else None)
    summary = read_contents(real_data / "own-recordings" / name, options).summary()
    assert (len(summary["channels"]), summary["sfreq"], summary["n_samples"]) == (
        n_channels,
        sfreq,
        n_samples,
    )
    assert summary["events"].items() >= events.items()
    assert bool(summary["events"]) == bool(events)


@pytest.mark.parametrize(
    ("name", "message"), [("no-samples.gdf", "no samples"), ("openbci-label-column.csv", "--sfreq=250")]
)
def test_real_files_that_are_refused(real_data, name, message):
    with pytest.raises(InputError, match=message):
        read_contents(real_data / "own-recordings" / name, ReadOptions())


def saved(path, recording):
    onsets, labels = zip(*((cue.sample, cue.name) for cue in recording.events), strict=True)
    names = list(recording.channels)
    np.savez(path, data=recording.signal, onsets=onsets, labels=labels, sfreq=recording.sfreq, ch_names=names)
    return path


@pytest.mark.slow
def test_the_report_shows_a_bad_electrode_a_spoilt_trial_and_the_rhythm_of_each_class(tmp_path):
    rng = np.random.default_rng(0)
    recording = spoiling.with_bad_electrode(spoiling.recorded(rng), rng, "noisy", "P4")
    path = saved(tmp_path / "a.npz", spoiling.with_bad_trial(recording, rng, "burst", 10))
    classes = "--classes=left:<b>left,right"
    done = inspect(path, "--report", classes, "--window=0,2", f"--out={tmp_path / 'look.html'}")
    assert "P4 is noisy" in done.stdout and "The rhythms differ between the classes" in done.stdout
    page, folder = (tmp_path / "look.html").read_text(), tmp_path / "look-files"
    assert page.count("<img") == 3 and "&lt;b&gt;left" in page and "<b>" not in page
    assert [row["Electrode"] for row in read_rows(folder / "electrodes.csv") if row["Quality"] != "good"] == [
        "P4"
    ]
    assert [row["Cue (s)"] for row in read_rows(folder / "spoilt-trials.csv")] == ["24.5"]
    mu = {row["Electrode"]: row for row in read_rows(folder / "erd.csv") if row["Rhythm"] == "mu"}
    assert float(mu["C3"]["right"]) < -0.4 < 0 < float(mu["C3"]["<b>left"])
    assert float(mu["C4"]["<b>left"]) < -0.4 < 0 < float(mu["C4"]["right"])


@pytest.mark.slow
def test_the_report_of_a_folder_says_who_did_the_task(tmp_path):
    rng = np.random.default_rng(1)
    (data := tmp_path / "study").mkdir()
    for subject, left in ((1, 0.4), (2, 1.0)):
        saved(data / f"sub-{subject}.npz", spoiling.recorded(rng, left=left))
    done = inspect(data, "--report", "--classes=left,right", f"--out={tmp_path / 'look.html'}")
    first, second, _ = done.stdout.splitlines()
    assert first.startswith("Subject 1: The rhythms differ") and "do not differ clearly" in second


@pytest.mark.slow
def test_a_report_of_too_little_says_so_and_its_flags_need_it(table):
    done = inspect(table, "--sfreq=100", "--report", f"--out={table.with_suffix('.html')}")
    assert done.returncode == 0 and "cannot be judged" in done.stdout
    assert "Add --report" in inspect(table, "--sfreq=100", "--window=0,1").stderr
