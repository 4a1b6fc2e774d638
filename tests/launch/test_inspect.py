import json
import os
import subprocess
import sys

import pytest

from eegfuse.errors import InputError
from eegfuse.io.options import ReadOptions
from eegfuse.io.reading import read_contents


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
