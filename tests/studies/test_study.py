"""Running a study, and its tables and figures."""

import csv
import os
import re
import shutil
import signal
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from scipy import stats

import eegfuse
from eegfuse.analysis.report import write_report
from eegfuse.errors import InputError
from eegfuse.runs.folder import Run
from eegfuse.runs.workspace import Workspace
from eegfuse.studies import running, work
from eegfuse.studies.comparing import tests_of as paired_tests
from eegfuse.studies.file import Grid, read_study
from eegfuse.studies.grids import Scoreboard
from eegfuse.studies.published import Outcome
from tests.commands import at_round, launch
from tests.toys import contents, write_recordings
from tests.training.test_scale import pair

pytestmark = pytest.mark.usefixtures("toy_methods")

NAME = "=<b>Tiny</b> & 100%"
MINE = """
import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

powers = make_pipeline(FunctionTransformer(lambda x: np.log(x.var(axis=2))), LinearDiscriminantAnalysis())
broken = make_pipeline(FunctionTransformer(lambda x: {}["oops"]), LinearDiscriminantAnalysis())
"""
DATA = """
[data."Toy EEG"]
dataset = "recordings"
data_dir = "eeg"
classes = "1:left,2:right"
window = [0, 1]
"""
POWERS = '[methods.Powers]\nmodel = "mine.py:powers"\n'
STUDY = f"""{DATA}{POWERS}
[methods."{NAME}"]
model = "tiny"
pretrain = "others"
[curves]
train_trials = [8, 16]
"""


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def write(folder, text):
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    write_recordings(folder / "eeg")
    (folder / "mine.py").write_text(MINE)
    return folder


@pytest.fixture(scope="module")
def found(toy_methods, folder):
    return eegfuse.study(write(folder, STUDY), folder / "out")


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes longer than a toy's training."""
    monkeypatch.setattr("eegfuse.studies.findings.Findings._pictures", lambda self: {})


@pytest.mark.slow
def test_the_tables_hold_the_scores_of_ordinary_runs(found, folder):
    table, curves = rows_of(folder / "out" / "table.csv"), rows_of(folder / "out" / "curves.csv")
    assert [(row["method"], row["data"]) for row in table] == [("Powers", "Toy EEG"), ("'" + NAME, "Toy EEG")]
    assert [row["x"] for row in curves] == ["8", "16", "0", "8", "16"]
    for row in (*table, *curves):
        results = Run(folder / "out" / row["run"]).results
        accuracies = [own["accuracy"] for own in results["subjects"].values()]
        assert (float(row["accuracy"]), float(row["sd"])) == (results["accuracy"], np.std(accuracies, ddof=1))
        assert str(results["train_trials"]) == row.get("x", "None")
    assert found.table["accuracy"].tolist() == [float(row["accuracy"]) for row in table]
    assert len(list((folder / "out").glob("runs/*/pretraining"))) == 1
    assert "Toy EEG: eeg, protocol sessions, 3 test subjects, 1 seed." in str(found)
    assert "too few subjects" in str(found)


@pytest.mark.slow
def test_names_stay_text_and_figures_have_no_caption(found, folder):
    assert "<b>" not in found.report.read_text(encoding="utf-8") + (folder / "out" / "table.md").read_text()
    drawing = (folder / "out" / "curve-train_trials-toy-eeg.svg").read_text(encoding="utf-8")
    words = {text for text in re.findall("<!-- (.*) -->", drawing) if not text.isdecimal()}
    escaped = NAME.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    assert words == {"Powers", escaped, "chance", "Accuracy (%)", "Training trials per subject"}
    assert not list((folder / "out").rglob("*.toml"))  # so nothing there names code to run
    with pytest.raises(InputError, match="is a study"):
        write_report(folder / "out", folder / "again.html")


@pytest.mark.slow
def test_a_caveat_stands_once_in_the_report_and_on_each_figure(folder, tmp_path):
    found = eegfuse.study(write(folder, f"align = true\n{DATA}{POWERS}"), tmp_path)
    assert found.report.read_text(encoding="utf-8").count("Aligned:") == 1
    assert "<!-- aligned -->" in (tmp_path / "subjects-toy-eeg.svg").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_new_name_seed_or_method_trains_only_what_is_new(found, folder, tmp_path, undrawn):
    out = shutil.copytree(folder / "out", tmp_path / "out")
    before = {name: content for name, content in contents(out).items() if "/final/" in name}
    renamed = STUDY.replace(NAME, "Renamed").partition("[curves]")[0]
    more = eegfuse.study(write(folder, f"seeds = 2\n{renamed}[methods.tiny]\n"), out)
    after = {name: content for name, content in contents(out).items() if "/final/" in name}
    assert before.items() < after.items()
    assert more.table["run"].tolist()[:2] == found.table["run"].tolist()
    assert more.table["seeds"].tolist() == [2, 2, 2]
    assert not list(out.glob("curve-*"))
    fewer = eegfuse.study(write(folder, renamed), out)
    assert fewer.table.drop(columns="method").equals(found.table.drop(columns="method"))
    assert more.table["accuracy"][1] != found.table["accuracy"][1]


def test_failed_cells_leave_marked_gaps_and_the_rest_finish(folder, tmp_path, undrawn):
    methods = """
        [methods]
        raises = { model = "mine.py:broken" }
        unsuited = { model = "tiny", channels = "Pz" }
        diverges = { model = "tiny", set = { learning_rate = 1e38 } }
        tiny = {}
    """
    with pytest.warns(RuntimeWarning, match="has failed"):
        found = eegfuse.study(write(folder, DATA + methods), tmp_path)
    table = rows_of(tmp_path / "table.csv")
    assert [(row["status"], bool(row["accuracy"])) for row in table] == [
        *[("failed", False)] * 3,
        ("ok", True),
    ]
    for reason, word in zip(found.failures.values(), ("KeyError", "Pz", "Every lane failed"), strict=True):
        assert word in reason
    assert (tmp_path / "table.tex").read_text().count("& failed") == 3


@pytest.mark.slow
def test_curves_of_channels_and_windows_and_tests_across_datasets(folder, tmp_path):
    shutil.copytree(folder / "eeg", tmp_path / "other")
    for path in (tmp_path / "other").iterdir():
        with np.load(path) as stored:
            arrays = dict(stored)
        np.savez(path, **arrays | {"data": arrays["data"][[0, 2, 1]]})
    text = f"""{DATA}{DATA.replace("Toy EEG", "Filtered")}band = [8, 30]
        {DATA.replace("Toy EEG", "Other").replace('"eeg"', repr(str(tmp_path / "other")))}{POWERS}
        {POWERS.replace("Powers", "Cz")}channels = "Cz"
        [curves]
        channels = ["all", ["C3", "C4"]]
        window = [[0, 0.5], [0, 1]]
        methods = "Powers"
        data = "Toy EEG"
    """
    found = eegfuse.study(write(folder, text), tmp_path / "out")
    curves, whole = found.curves, found.table["run"][0]
    assert curves["x"].tolist() == [3, 2, 0.5, 1]
    assert (curves["run"] == whole).tolist() == [True, False, False, True]
    scores = found.subjects.query("curve == ''").pivot(index="subject", columns=["method", "data"])[
        "accuracy"
    ]
    differences = scores["Cz"] - scores["Powers"]
    np.testing.assert_allclose(found.tests["effect_size"], differences.mean() / differences.std())
    (across,) = found.across.itertuples()
    assert (across.datasets, across.subjects) == (2, 6)  # two columns are the same people
    assert across.difference == pytest.approx(differences.mean() @ [0.25, 0.25, 0.5])
    assert {"across.pdf", "curve-window-toy-eeg.pdf"} <= {path.name for path in (tmp_path / "out").iterdir()}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STUDY + DATA.replace("Toy EEG", "late").replace('"eeg"', '"absent"'), "data.late: .*absent"),
        (STUDY.replace("16]", "19]"), "curves.train_trials at 19: .* 18 training trials of subject 3"),
    ],
)
def test_data_that_does_not_suit_is_refused_before_any_training(folder, tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        eegfuse.study(write(folder, text), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_no_file_of_the_users_is_overwritten(folder, tmp_path):
    (tmp_path / "table.tex").write_text("mine")
    with pytest.raises(InputError, match=r"would overwrite .*table\.tex"):
        eegfuse.study(write(folder, STUDY), tmp_path)
    assert contents(tmp_path) == {"table.tex": b"mine"}


@pytest.mark.slow
def test_a_second_study_file_shares_the_runs_and_leaves_the_tables_of_the_first(
    found, folder, tmp_path, undrawn
):
    project = shutil.copytree(folder, tmp_path / "project")
    before = contents(project / "out")
    (project / "second.toml").write_text(DATA + POWERS)
    for _ in range(2):
        second = eegfuse.study(project / "second.toml", project / "out", data_root=folder, train=False)
    assert second.report == project / "out" / "tables-second" / "report.html"
    assert before.items() < contents(project / "out").items()
    (row,) = rows_of(second.report.with_name("table.csv"))
    assert Run(second.report.parent / row["run"]).results["accuracy"] == found.table["accuracy"][0]
    first = eegfuse.study(write(project, DATA + POWERS), project / "out", data_root=folder, train=False)
    assert first.report == project / "out" / "report.html"


@pytest.mark.slow
def test_an_ascii_locale_prints_and_names_files_without_failing():
    code = (
        "import os, launch; from eegfuse.runs.folder import file_name; "
        "print('Caf\\xe9', os.fsdecode(b'\\xc3\\xa9.edf'), file_name('Caf\\xe9'))"
    )
    ascii_only = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0", "PYTHONIOENCODING": "ascii"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=os.environ | ascii_only)
    assert printed.startswith(b"Caf\\xe9 ")
    if sys.platform == "linux":  # elsewhere, file names are always Unicode
        assert printed.decode() == "Caf\\xe9 \xe9.edf Caf_\n"


def kill(chunk):
    os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.slow
def test_a_killed_study_says_what_is_left_and_two_processes_end_it_with_the_same_tables(
    found, folder, tmp_path
):
    file, workdir = write(folder, STUDY), f"--workdir={tmp_path}"
    assert launch("study", file, workdir, before=partial(at_round, 0, kill)).code == -signal.SIGKILL
    assert "7 cells, with 12 lanes to train" in work.planned(read_study(file), tmp_path, Workspace())[0]
    leader, follower = (each.wait() for each in pair([file], tmp_path, command="study"))
    assert (leader.code, follower.code) == (0, 0), leader.err + follower.err
    assert "Report:" in leader.out and "Report:" not in follower.out
    for name in ("table.csv", "curves.csv", "table.tex"):
        assert (tmp_path / name).read_text() == (folder / "out" / name).read_text()


@pytest.mark.slow
def test_sizes_and_traced_settings_are_lanes_of_one_program(found, folder, monkeypatch, tmp_path):
    sizes = []
    monkeypatch.setattr(
        running.Executor, "run", lambda self, batch, *_: sizes.append(len(batch.fits)) or sys.exit()
    )
    with pytest.raises(SystemExit):
        text = f"{DATA}[methods]\ntiny = {{}}\nslow = {{ model = 'tiny', set.dropout = 0 }}\n"
        eegfuse.study(write(folder, f"{text}[curves]\ntrain_trials = [8, 16]"), tmp_path)
    assert sizes == [6 * 3]  # runs, and their subjects


class MadeUp:
    """As much of a `Scored` as a table needs."""

    setup, test_set, saw_test_signal = "Made up.", "same", False

    def __init__(self, accuracies):
        self.subjects = {str(number): {"accuracy": each} for number, each in enumerate(accuracies)}
        self.accuracy, self.hits, self.run = np.mean(accuracies), dict(enumerate(accuracies)), self
        self.results = {"simulated": True, "leaks": False, "failed_lanes": [], "caveats": ["50% made\nup"]}


def board_of(runs, reference=None):
    methods, data = (tuple(dict.fromkeys(names)) for names in zip(*runs, strict=True))
    grid = Grid("", "", methods, data, reference)
    return Scoreboard(
        grid, {place: Outcome(run, {}) for place, run in runs.items()}, paired_tests(grid, runs)
    )


def test_marks_follow_the_corrected_tests():
    best, steps = np.linspace(0.7, 0.9, 7), np.arange(1, 8) / 100
    scores = {"A": best - steps, "B": best, "C": best - steps * [-1, 1, 1, 1, 1, 1, 1] / 2}
    runs = {(name, "x"): MadeUp(own) for name, own in scores.items()}
    board = board_of(runs)
    raw = [stats.wilcoxon(scores[test.method], scores[test.against]).pvalue for test in board.tests]
    assert [test.p for test in board.tests] == pytest.approx(raw) == [1 / 64, 1 / 64, 2 / 64]
    assert [test.p_holm for test in board.tests] == [3 / 64] * 3
    assert [(str(x), x.is_best) for x in board.entries.values()] == [
        ("76.0 \u00b1 5.0*", False), ("80.0 \u00b1 7.2", True), ("78.1 \u00b1 5.9*", False),
    ]  # fmt: skip
    runs["D", "x"] = MadeUp(best - 3 * steps)  # six tests are too many for seven subjects, and three are not
    assert not any(entry.marks for entry in board_of(runs).entries.values())
    assert [entry.marks for entry in board_of(runs, "A").entries.values()] == ["", "*", "*", "*"]


def test_a_wide_table_fits_a_column_of_latex(tmp_path):
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex with booktabs")
    rng, methods = np.random.default_rng(0), (NAME, r"[a]\b_{c}#$^~", "pyriemann_tangent_space_with_delays")
    data = ("2b", "BCI Competition IV, dataset 2a", "own_runs", "motor", "MMMM")
    board = board_of({(x, y): MadeUp(rng.uniform(0.5, 1, 9)) for x in methods for y in data})
    preamble = r"\documentclass[twocolumn]{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(f"{preamble}\n{board.as_latex()}\\end{{document}}\n")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout
    assert board.as_latex().count(r"\textbf") == len(data)
    assert board.as_latex().count("(simulated)") == len(data)
