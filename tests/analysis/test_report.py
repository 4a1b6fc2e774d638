import base64
import csv
import json
import os
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from sklearn.metrics import f1_score, roc_auc_score

from eegfuse.analysis import comparison, drawing, scores
from eegfuse.analysis.report.writing import runs_in, write_report
from eegfuse.analysis.tables import Column, Row, Table
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.runs.folder import Run
from eegfuse.runs.points import points
from eegfuse.runs.sweep import sweep
from eegfuse.runs.train import Workspace
from tests.planted import TINY_EEGNET, planted, trained

CLASSES = ("<script>document.title='run'</script>", "=1+1", "$\\bad{&_%$")


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.addresses = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def corpus():
    return planted(classes=CLASSES, size=0.5)


@pytest.fixture(scope="module")
def run(corpus, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report") / "run"
    run = trained(corpus, folder, "eegnet", settings=TINY_EEGNET, epochs=3, seeds=2)
    write_report([run], run.path / "report.html", ["pdf"])
    return run


@pytest.fixture(scope="module")
def swept(corpus, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    grid = points(Experiment("lda"), ["lda"], {"ridge": "0.01,10", "mean_window": "2,64"})
    sweep(grid, corpus, folder, Workspace())
    return folder, runs_in(folder)


@pytest.mark.slow
def test_the_tables_hold_the_runs_own_numbers(run):
    files, rows = run.path / "report-files", run.predictions()
    (summary,) = rows_of(files / "summary.csv")
    assert float(summary["accuracy"]) == run.results["accuracy"]
    assert summary["trials"] == "120"  # two seeds do not make twice the trials
    assert float(summary["F1"]) == pytest.approx(f1_score(rows.labels, rows.predictions, average="macro"))
    own = rows.subjects == "2"
    areas = [roc_auc_score(rows.labels[own] == label, rows.probabilities[own, label]) for label in range(3)]
    assert float(rows_of(files / "subjects.csv")[1]["AUC"]) == pytest.approx(np.mean(areas))
    assert [row["trials"] for row in rows_of(files / "classes.csv")] == ["42", "42", "36"]


@pytest.mark.slow
def test_every_table_and_figure_carries_the_protocol_and_the_caveats(run):
    files = run.path / "report-files"
    tables = [path for path in files.glob("*.csv") if path.stem != "settings"]
    texts = [row["conditions"] for path in tables for row in rows_of(path)]
    texts += [path.with_suffix(".tex").read_text().replace("\\_", "_") for path in tables]
    texts += [path.read_text(encoding="utf-8") for path in files.glob("*.svg")]
    for word in ("cross_subject", "SIMULATED", "capped"):
        assert all(word in text for text in texts)
    assert {path.stem for path in files.glob("*.pdf")} == {"accuracy", "confusion-and-roc", "learning-curves"}


@pytest.mark.slow
def test_class_names_stay_text_and_the_page_needs_no_other_file(run):
    page = Page((run.path / "report.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags
    assert set(CLASSES) <= set(page.texts)
    assert all(address.startswith(("data:image/", "#")) for address in page.addresses)
    for address in (address for address in page.addresses if "svg" in address[:30]):
        drawing = ElementTree.fromstring(base64.b64decode(address.split(",")[1]))
        assert not [element for element in drawing.iter() if element.tag.endswith("script")]
    files = run.path / "report-files"
    assert rows_of(files / "classes.csv")[1]["class"] == "'=1+1"
    assert "'=1+1" in rows_of(files / "confusion.csv")[0]
    latex = (files / "classes.tex").read_text()
    assert r"\textless{}script\textgreater{}" in latex
    assert r"\$\textbackslash{}bad\{\&\_\%\$ &" in latex


def in_chromium(page, folder):
    """The page's DOM once loaded, and the pixels of a screenshot."""
    from matplotlib.image import imread

    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("needs Chromium on the PATH")
    command = [
        browser, "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
        "--disable-background-networking", "--disable-component-update",
        f"--user-data-dir={folder / 'profile'}",
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
        "--window-size=1100,1400", f"--screenshot={folder / 'page.png'}", "--dump-dom", page.as_uri(),
    ]  # fmt: skip
    done = subprocess.run(command, capture_output=True, text=True, timeout=180, check=True)
    return Page(done.stdout), imread(folder / "page.png")[..., :3]


def marker_pixels(pixels):
    """Only the figures use this blue."""
    return int((np.abs(pixels - np.array([0x00, 0x72, 0xB2]) / 255).max(axis=2) < 0.01).sum())


@pytest.mark.slow
def test_chromium_draws_the_figures_and_runs_no_class_name(run, tmp_path):
    alone = shutil.copy(run.path / "report.html", tmp_path / "alone.html")
    page, pixels = in_chromium(alone, tmp_path)
    assert "script" not in page.tags
    assert page.texts.count("eegnet on planted") == 2  # the title is untouched
    assert set(CLASSES) <= set(page.texts)
    assert marker_pixels(pixels) > 50


@pytest.mark.slow
def test_chromium_shows_the_report_of_a_real_run(real_data, tmp_path):
    import eegfuse_datasets

    corpus = eegfuse_datasets.load("physionet", data_dir=real_data / "eegmmidb", subjects=["1", "2"])
    real = trained(corpus, tmp_path / "run", protocol="runs", channels=("motor",))
    write_report([real], tmp_path / "report.html")
    page, pixels = in_chromium(tmp_path / "report.html", tmp_path)
    assert {f"{real.results['accuracy']:.1%}", "runs", "left_hand"} <= set(page.texts)
    assert marker_pixels(pixels) > 30


@pytest.mark.slow
def test_runs_are_paired_only_on_the_same_test_trials(run, corpus, swept, tmp_path):
    settings = {"ridge": 0.01, "mean_window": 2}
    same = swept[1][0]
    fewer = trained(corpus, tmp_path / "fewer", "lda", settings=settings, test_subjects=("1",))
    # The same subjects, trial numbers and labels, in other files.
    others = trained(planted("C4", classes=CLASSES), tmp_path / "others", "lda", settings=settings)
    groups = comparison.paired_groups(scores.named([run, fewer, same, others]))
    assert [[each.run for each in group] for group in groups] == [[run, same], [fewer], [others]]
    ((cells, _),) = comparison.comparison_table(groups).rows
    assert cells[2] == pytest.approx(100 * (run.results["accuracy"] - same.results["accuracy"]))
    assert comparison.comparison_table(groups[1:]) is None


def test_labels_name_only_what_sets_runs_apart(swept, tmp_path):
    def variant(number, folder, **flags):
        copy = tmp_path / str(number)
        copy.mkdir()
        settings, results = swept[1][0].settings, swept[1][0].results
        changed = {"experiment": settings["experiment"] | flags, "source": {"data_dir": f"/eeg/{folder}"}}
        (copy / "settings.json").write_text(json.dumps(settings | changed))
        (copy / "results.json").write_text(json.dumps(results | {"dataset": "recordings"}))
        return Run(copy)

    many = {"protocol": "kfold", "folds": 3, "channels": list("abcde"), "align": True, "seeds": 2}
    runs = [variant(1, "pilot"), variant(2, "pilot", band=[8, 30]), variant(3, "main", **many)]
    assert [run.label for run in scores.named(runs)] == [
        "lda on pilot",
        "lda band=8,30 on pilot",
        "lda on main",
    ]
    assert (
        scores.named([runs[0], variant(4, "pilot", **many)])[1].label == "lda protocol=kfold folds=3 seeds=2"
    )
    assert scores.named(runs)[2].conditions.startswith("main, channels 5, protocol")


@pytest.mark.slow
def test_the_command_compares_a_sweep_by_its_refitted_winners(swept, tmp_path):
    folder, runs = swept
    out, files = tmp_path / "report.html", tmp_path / "report-files"
    command = [sys.executable, "-m", "launch.report", folder, runs[-1].path, "--figures=", f"--out={out}"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stderr == ""
    record = json.loads((folder / "sweep.json").read_text())
    (test,) = rows_of(files / "comparison.csv")
    assert (test["run"], test["against"]) == ("tuned lda", "lda")
    assert float(test["difference (points)"]) == pytest.approx(
        100 * (record["accuracy"] - runs[-1].results["accuracy"])
    )
    assert f"tested once, scores {record['accuracy']:.1%}" in out.read_text(encoding="utf-8")
    winners = [row["winner"] for row in rows_of(files / "run1-winners.csv")]
    assert winners == [winner["label"] for winner in record["winners"]]
    plotted = (files / "run1-score-by-setting.svg").read_text(encoding="utf-8")
    assert all(f"<!-- {name} -->" in plotted for name in ("ridge", "mean_window"))


@pytest.mark.slow
def test_points_that_are_named_one_by_one_get_a_heat_map_and_corrected_tests(swept, tmp_path):
    runs, files = swept[1], tmp_path / "report-files"
    write_report(runs, tmp_path / "report.html")
    assert "lda mean_window=64 ridge=10" in [row["run"] for row in rows_of(files / "summary.csv")]
    validation = [float(row["validation"]) for row in rows_of(files / "summary.csv")]
    assert validation == [run.results["validation_accuracy"] for run in runs]
    assert f"<!-- {100 * validation[0]:.1f} -->" in (files / "heat-map.svg").read_text(encoding="utf-8")
    tests = rows_of(files / "comparison.csv")
    assert len(tests) == 6
    lowest = min(tests, key=lambda row: float(row["McNemar p"]))
    assert float(lowest["McNemar p, Holm"]) == pytest.approx(6 * float(lowest["McNemar p"]))


@pytest.mark.parametrize("values", [(0.001, 0.1), (0.006, 0.02)])
def test_a_logarithmic_axis_is_labelled_with_numbers(values):
    with drawing.canvas(3, 2) as figure:
        axes = figure.add_subplot(xscale="log")
        axes.scatter(values, (0, 1))
        drawing.rendered(figure, "", ["svg"])
        labels = [label.get_text() for label in axes.get_xticklabels(which="both")]
    assert "0.01" in labels
    assert not any("$" in label for label in labels)


def test_rows_with_different_conditions_get_footnotes():
    rows = [Row(["a", 0.5], "holdout"), Row(["[b]", np.nan], "LEAKS")]
    table = Table("t", "Title", [Column("run"), Column("accuracy", ".1%")], rows)
    assert table.formatted() == [["a (1)", "50.0%"], ["[b] (2)", "n/a"]]
    assert r"\caption{Title. (1) holdout (2) LEAKS}" in table.as_latex()
    assert "\n{[}b] (2) & n/a" in table.as_latex()


@pytest.mark.slow
def test_a_caveat_stands_once_on_the_page_and_once_in_each_file_that_can_be_copied(run):
    text = " ".join(Page((run.path / "report.html").read_text("utf-8")).texts)
    assert [text.count(words) for words in ("SIMULATED", "capped at 3", "test subject")] == [1, 1, 1]
    for name in ("summary.tex", "subjects.tex", "accuracy.svg", "learning-curves.svg"):
        assert (run.path / "report-files" / name).read_text("utf-8").count("SIMULATED") == 1


def test_what_all_rows_share_is_said_once_ahead_of_their_footnotes():
    rows = [Row(["a"], "On x. SIMULATED."), Row(["b"], "On y. SIMULATED. Aligned.")]
    assert Table("t", "", [Column("run")], rows).small_print() == [
        "SIMULATED.",
        "(1) On x.",
        "(2) On y. Aligned.",
    ]


@pytest.mark.slow
def test_folders_that_are_not_finished_runs_are_refused(run, tmp_path):
    with pytest.raises(InputError, match="not a run folder"):
        write_report(runs_in(tmp_path), tmp_path / "report.html")
    (tmp_path / "run").mkdir()
    shutil.copy(run.path / "settings.json", tmp_path / "run")
    with pytest.raises(InputError, match="has not finished"):
        write_report([Run(tmp_path / "run")], tmp_path / "report.html")
    with pytest.raises(InputError, match="Name the runs in it"):
        runs_in(tmp_path)
    (tmp_path / "ranking.csv").write_text("rank\n1\n")
    with pytest.raises(InputError, match=r"ranking\.csv"):
        runs_in(tmp_path)
    assert not (tmp_path / "report.html").exists()


def test_a_damaged_audit_is_named_and_does_not_cost_the_report(swept, tmp_path):
    copy = Run(shutil.copytree(swept[1][0].path, tmp_path / "run"))
    (copy.path / "audit").mkdir()
    (copy.path / "audit" / "audit.json").write_text('{"format_version": 1}')
    write_report([copy], tmp_path / "report.html")
    assert "audit.json is damaged" in (tmp_path / "report.html").read_text(encoding="utf-8")
