"""What results.json and the report give as a run's command does repeat that run."""

import html
import json
import shlex

import numpy as np
import pytest
from sklearn.model_selection import KFold

import eegfuse
import eegfuse_datasets
from eegfuse.analysis.report import write_report
from eegfuse.runs.repeating import command_line
from tests.api.test_estimators import SUBJECTS, X, Y, pipeline
from tests.commands import succeed
from tests.test_stored_models import SETUP
from tests.toys import write_recordings


def test_flags_of_one_sitting_are_left_out_in_either_spelling():
    typed = ["--workdir", "a b", "--set", "x=1 2", "-process_id=0", "--download_url=u:secret@host", "workdir"]
    assert command_line("train", typed) == "eegfuse train --set 'x=1 2' workdir"


@pytest.mark.slow
def test_a_commands_results_and_report_give_the_command_that_repeats_it(tmp_path):
    flags = [*write_recordings(tmp_path / "my <data>"), "--model=fbcsp", "--subjects=2", "--band=4,30"]
    succeed("train", *flags, "--noreport", f"--workdir={tmp_path / 'first'}")
    command = json.loads((tmp_path / "first" / "results.json").read_text())["command"]
    succeed(*shlex.split(command.removeprefix("eegfuse ")), f"--workdir={tmp_path / 'again'}")
    assert len({(tmp_path / name / "predictions.csv").read_text() for name in ("first", "again")}) == 1
    write_report(tmp_path / "first", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert command in html.unescape(page)
    assert "<data>" not in page


@pytest.mark.slow
def test_a_call_on_arrays_is_spelt_out_but_for_its_arrays_and_its_code(tmp_path):
    names = {"eegfuse": eegfuse, "KFold": KFold, "X": X, "y": Y, "model": pipeline(), "subjects": SUBJECTS}
    options = {"model": pipeline(), "subjects": SUBJECTS, "band": np.array([8, 30]), **SETUP}
    first = eegfuse.evaluate(X, Y, protocol=KFold(2), window=(0, 2), workdir=tmp_path, **options)
    call = json.loads((tmp_path / "results.json").read_text())["command"]
    assert "workdir" not in call
    # The folder holds six decimals.
    np.testing.assert_allclose(eval(call, names).probabilities, first.probabilities, atol=1e-6, rtol=0)

    space = {"logisticregression__C": "1e-3..1"}
    search = eegfuse.sweep(X, Y, space=space, points=2, folds=2, inner_folds=2, **options)
    assert eval(search.results["command"], names).results["points"] == search.results["points"]


def test_a_call_on_a_dataset_loads_it_again(tmp_path):
    write_recordings(tmp_path / "data")
    classes = {"1": "left", "2": "right"}
    corpus = eegfuse_datasets.load("recordings", data_dir=tmp_path / "data", subjects=["3"], classes=classes)
    first = eegfuse.evaluate(corpus, model=pipeline(), window=(0, 1))
    names = {"eegfuse": eegfuse, "eegfuse_datasets": eegfuse_datasets, "model": pipeline()}
    np.testing.assert_array_equal(eval(first.results["command"], names).probabilities, first.probabilities)
