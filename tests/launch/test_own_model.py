"""A model from a user's file goes through every command. The data is simulated."""

import csv
import json
import shutil
from pathlib import Path

import pytest

from tests import toys
from tests.commands import launch, succeed

EXAMPLE = Path(__file__).parents[2] / "examples" / "attention.py"
SMALL = ["--set=sources=4", "--set=stretches=2", "--set=batch_size=8", "--set=highpass=1", "--set=lowpass=0"]
PIPELINE = """
import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

power = make_pipeline(FunctionTransformer(lambda x: np.log(x.var(axis=2))), LinearDiscriminantAnalysis())
"""


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return toys.write_recordings(tmp_path_factory.mktemp("toy") / "files")


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_the_example_is_swept_pretrained_exported_used_without_its_source_and_audited(files, tmp_path):
    source, run = Path(shutil.copy(EXAMPLE, tmp_path / "mine.py")), tmp_path / "run"
    flags = [f"--model={source}:method", *files, *SMALL, "--noreport"]
    space = ["--set=centre_weight=0,0.1", "--set=gain_spread=0,3"]
    succeed("sweep", *flags, *space, f"--workdir={tmp_path / 'sweep'}")
    points = read(tmp_path / "sweep" / "sweep.json")["points"]
    assert points[0]["settings"]["gain_spread"] == 0
    assert len({point["folds"]["subject 1"][0]["validation_loss"] for point in points}) == 4

    table = succeed("train", *flags, "--pretrain=others", f"--workdir={run}").out
    assert "own:attention" in table and "Pretrained on the other subjects" in table
    assert read(run / "results.json")["accuracy"] > 0.8

    moved = source.rename(tmp_path / "elsewhere.txt")
    succeed("export", run, "--subject=1", f"--out={tmp_path / 'mine.npz'}")
    recording = Path(files[1].partition("=")[2]) / "subject1_day2.npz"
    succeed("predict", tmp_path / "mine.npz", recording, f"--out={tmp_path / 'new.csv'}")
    expected = [float(row["p_left"]) for row in rows(run / "predictions.csv") if row["subject"] == "1"]
    assert [float(row["p_left"]) for row in rows(tmp_path / "new.csv")] == pytest.approx(expected, abs=1e-4)

    refused = launch("audit", run, "--permutations=0")
    assert "--model=FILE.py:NAME" in refused.err and "Traceback" not in refused.err
    moved.rename(source)
    succeed("audit", run, f"--model={source}:method", "--permutations=0")
    assert read(run / "audit" / "audit.json")["findings"]


@pytest.mark.slow
def test_an_estimator_from_a_module_is_reported_beside_our_methods(files, tmp_path):
    (tmp_path / "lab_pipelines.py").write_text(PIPELINE)
    model, sweep = f"--model={tmp_path / 'lab_pipelines.py'}:power,fbcsp", tmp_path / "sweep"
    assert "fitted state is not stored" in succeed("sweep", model, *files, f"--workdir={sweep}").err
    assert read(sweep / "own-power" / "results.json")["accuracy"] > 0.8
    assert "own:power" in (sweep / "report.html").read_text(encoding="utf-8")
    refused = launch("export", sweep / "own-power", "--subject=1", f"--out={tmp_path / 'x.npz'}")
    assert "would need a pickle" in refused.err


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("absent.py:Net", "no file absent.py"),
        ("no_such_package.models:Net", "no module no_such_package.models"),
        (f"{EXAMPLE}:Net", "It has: Attention, method"),
        (f"{EXAMPLE}", "Say what to take"),
        ("eegfuse.models:__all__", "model takes a name"),
    ],
)
def test_a_wrong_name_gets_a_message(model, message):
    ended = launch("train", f"--model={model}", "--dataset=demo")
    assert message in ended.err and "Traceback" not in ended.err
