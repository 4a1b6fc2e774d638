from dataclasses import replace

import numpy as np
import pytest

from eegfuse.errors import InputError
from eegfuse.runs.workspace import Workspace
from eegfuse.studies import reproduce
from eegfuse.studies.file import Cell, read_study
from eegfuse.studies.reproduce import Available, Changes
from tests import standins
from tests.commands import launch
from tests.planted import planted

PAPERS = {path.stem: reproduce.paper(path.stem) for path in reproduce.PAPERS.glob("*.toml")}
MADE_UP = """
[data]
here = { dataset = "demo", subjects = "1-5", protocol = "cross_subject" }
absent = { dataset = "hgd", subjects = 1, protocol = "runs" }
[methods]
plain = { model = "fbcsp" }
other = { model = "lda", pretrain = "hgd", only = "here" }
unsuitable = { model = "lda", protocol = "runs", channels = "T7", only = "here" }
"one session" = { model = "lda", protocol = "sessions", only = "here" }
[[published]]
title = "Table 1"
data = "here"
rows = [
    { method = "plain", accuracy = 90 },
    { method = "plain", subjects = { 2 = 80, 5 = 70 } },
    { method = "plain", data = "absent", accuracy = 60 },
    { method = "unsuitable", accuracy = 50 },
    { method = "one session", accuracy = 40 },
]
[[published]]
title = "Tests"
rows = [{ label = "test", method = "plain", against = "other", data = "here", mcnemar = "<0.05" }]
"""


def published(paper, table, label):
    (own,) = (each.claims for each in PAPERS[paper].published if each.name == table)
    return [claim.figure for claim in own if claim.label.startswith(label)]


def experiments(paper):
    return [job.experiment for job in PAPERS[paper].jobs.values()]


def test_each_paper_has_its_experiments_once_with_valid_settings():
    counts = {name: len(paper.jobs) for name, paper in PAPERS.items()}
    assert counts == {
        "amin2019": 48,
        "roots2020": 19,
        "echtioui2021": 24,
        "hwaidi2022": 7,
        "abdulkarim2021": 4,
    }
    assert all(paper.jobs.keys() == read_study(paper.path).jobs.keys() for paper in PAPERS.values())


def test_no_papers_experiment_gets_our_cleaning():
    methods = [each.method() for paper in PAPERS for each in experiments(paper)]
    assert {(method.robust, method.repair) for method in methods} == {(False, False)}


@pytest.mark.parametrize("model", ["deep", "mcnn", "ccnn"])
def test_amins_figures_by_subject_and_class_average_to_its_overall_ones(model):
    for detail, overall in (("5", "2"), ("6", "2"), ("10", "9")):
        (expected,) = published("amin2019", overall, f"{model} on 2a")
        if (model, detail) == ("mcnn", "10"):
            expected = 0.429  # the paper prints 42.09 below a column whose mean is 42.90
        assert np.mean(published("amin2019", detail, model)) == pytest.approx(
            expected, abs=0.001 if detail != "6" else 0.008
        )


def test_hwaidis_figures_by_subject_average_to_its_overall_one():
    assert np.mean(published("hwaidi2022", "2", "accuracy")) == pytest.approx(0.9772, abs=1e-4)


def test_roots_split_stands_beside_held_out_subjects():
    paper = PAPERS["roots2020"]
    protocols = [paper.protocols[claim.places[0]] for claim in paper.published[0].claims]
    assert protocols == ["pooled_windows", "cross_subject"] * 4
    assert [len(each.subjects) for each in reproduce.datasets_of(paper)] == [103, 103]


def test_roots_random_signs_stand_with_true_and_shuffled_labels():
    paper = PAPERS["roots2020"]
    (table,) = (table for table in paper.published if "artifact removal" in table.title)
    rows = [paper.jobs[Cell(*claim.places[0])].experiment for claim in table.claims]
    assert [(row.method().random_signs, row.shuffle_labels, row.protocol) for row in rows[:4]] == [
        (False, False, "pooled_windows"),
        (True, False, "pooled_windows"),
        (True, True, "pooled_windows"),
        (False, False, "cross_subject"),
    ]


def test_wrong_tables_and_settings_are_refused():
    with pytest.raises(InputError, match="--tables takes 1, 2, 3"):
        reproduce.paper("echtioui2021", ["4"])
    with pytest.raises(InputError, match="Did you mean dropout"):
        reproduce.check_changes(PAPERS["amin2019"], Changes({"dropuot": "0.1"}))
    with pytest.raises(InputError, match="hidden must be"):
        reproduce.check_changes(PAPERS["amin2019"], Changes({"hidden": "many"}))


def test_the_papers_are_run_with_their_own_recipes():
    amin = {each.model: each.method() for each in experiments("amin2019")}
    assert (amin["mcnn"].patience, amin["mcnn"].dropout, amin["mcnn"].weigh_branches) == (80, 0.5, False)
    assert amin["cnn4"].moving_standardisation and not amin["cnn1"].tie_dense
    assert amin["deep"].crop == 500
    hwaidi = {(each.protocol, each.method().learning_rate) for each in experiments("hwaidi2022")}
    assert hwaidi == {("pooled_trials", 1e-5)}


def test_the_command_offers_every_paper():
    offered = launch("reproduce", "--help").out
    assert all(name in offered for name in PAPERS)


@pytest.mark.slow
def test_every_departure_from_the_paper_is_marked(tmp_path):
    (tmp_path / "paper.toml").write_text(MADE_UP)
    paper = read_study(tmp_path / "paper.toml")
    data = {reproduce.datasets_of(paper)[0]: Available.of(replace(planted(), name="demo"))}
    outcomes = reproduce.reproduce(paper, data, Changes({"ridge": "0.5"}), tmp_path, Workspace())
    table, tests = reproduce.side_by_side(paper, outcomes)
    cells = {row.cells[0]: row.cells[1:] for row in (*table.rows, *tests.rows)}
    results = outcomes["plain", "here"].run.run.results
    assert cells["plain"] == [0.9, results["accuracy"], "cross_subject", "SIMULATED, SUBSET"]
    assert cells["plain, subject 2"][1] == results["subjects"]["2"]["accuracy"]
    assert "plain, subject 5" not in cells
    assert cells["test"][1] < 0.001
    assert cells["test"][3] == "SIMULATED, SUBSET, NOT PRETRAINED, CHANGED"
    assert cells["plain on absent"] == [0.6, None, "runs", "NO DATA"]
    assert cells["unsuitable"] == [0.5, None, "runs", "NOT RUN"]
    assert cells["one session"][2] == "kfold"
    assert "protocol=kfold" in table.rows[-1].conditions
    assert "3 of the 5 subjects" in table.rows[0].conditions
    assert "no channel T7" in table.rows[-2].conditions


def test_the_plan_touches_no_data(tmp_path):
    done = launch(
        "reproduce", "--paper=amin2019", "--plan", f"--data_dir={tmp_path}", f"--workdir={tmp_path / 'runs'}"
    )
    assert "Data: bciiv2a, 9 subjects; hgd, 14 subjects. Nothing is downloaded." in done.out
    assert "48 experiments" in done.out
    assert done.err.startswith("Error: None of the data")
    assert not (tmp_path / "runs").exists()


@pytest.mark.slow
def test_the_command_runs_a_paper_on_the_subjects_at_hand(tmp_path):
    standins.write_physionet(tmp_path / "data", subjects=[2, 11], runs=[4, 6])
    done = launch(
        "reproduce", "--paper=abdulkarim2021", "--tables=4", "--epochs=2", "--folds=2", "--set=hidden=4",
        f"--data_dir={tmp_path / 'data'}", f"--workdir={tmp_path / 'runs'}",
    )  # fmt: skip
    assert done.code == 0, done.err
    assert "Found: physionet imagined_four, subjects 2\n" in done.out
    (line,) = (line for line in done.out.splitlines() if line.startswith("rms_tree, vote of 3"))
    assert "89.5% / 83.3%" in line
    assert line.endswith("OTHER DATA, SUBSET, CAPPED, CHANGED")
    assert "89.5% / 83.3%" in (tmp_path / "runs" / "report.html").read_text(encoding="utf-8")
