"""Runs the tutorials and examples/, without a network, and checks that each learns its simulated data."""

import csv
import json
import re
import runpy
import shlex
from itertools import product
from pathlib import Path

import pytest

from eegfuse.evaluation.protocols import SAW_TEST_SIGNAL
from tests import standins, tutorials
from tests.decoding_tools import launch
from tests.toys import write_recordings

EXAMPLES = Path(__file__).parents[1] / "examples"
# What must hold of the names that each script leaves behind.
OUTCOMES = {
    "vmap_subjects": lambda names: names["accuracies"].shape == (9,) and names["accuracies"].min() > 0.4,
    "attention": lambda names: names["result"].accuracy > 0.85,
    "fusion": lambda names: names["result"].accuracy > 0.7,
    "optuna_search": lambda names: (
        names["search"].accuracy > names["search"].chance + 0.15
        and names["search"].validation_accuracies == tuple(trial.value for trial in names["study"].trials)
        and len(set(names["search"].validation_accuracies)) > 3
    ),
    "dann": lambda names: names["result"].accuracy > 0.4 and SAW_TEST_SIGNAL in names["result"].notes,
    "mne_epochs": lambda names: names["accuracy"] > 0.85,
    "moabb_evaluation": lambda names: len(names["results"]) == 2 and names["results"]["score"].min() > 0.85,
}
# For each tutorial: the changes that make it quick, and a pattern for an accuracy that it prints.
TUTORIALS = {
    "first-run": (
        {"mcnn --dataset=demo --subjects=1-3": "fbcsp --dataset=demo --subjects=1 --channels=C3,Cz,C4"},
        r"\nmean +\d+ +([\d.]+)%",
    ),
    "own-recording": (
        {"--report": "--report --eeg_channels=C3,Cz,C4", "--workdir=runs/me": "--noreport"},
        r"\nmean +\d+ +([\d.]+)%",
    ),
    "study": (
        {
            "1-14 --folds=7 --channels=motor": "6-7 --folds=2 --channels=C3,Cz,C4",
            "--points=6": "--points=2",
            '"1-14"': '"6-7"',
            "folds = 7": "folds = 2",
            '"motor"': '"C3,Cz,C4"',
            "points = 6": "points = 2",
        },
        r"\nBandPower\D+([\d.]+)",
    ),
}


@pytest.fixture(scope="module")
def physionet(tmp_path_factory):
    folder = tmp_path_factory.mktemp("physionet")
    for subject, run in product((6, tutorials.OWN_SUBJECT), (4, 8, 12)):
        standins.write_physionet_run(folder, subject, run, rest=2, rhythm=60)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("name", tutorials.PAGES)
def test_a_tutorial_runs_and_learns(name, physionet, offline):
    text, (changes, accuracy) = tutorials.PAGES[name].read_text(encoding="utf-8"), TUTORIALS[name]
    for usual, quick in changes.items():
        assert usual in text
        text = text.replace(usual, quick)
    # The stored outputs go, so that only new ones can match.
    text = tutorials.run(re.sub(r'(?s)(title="Output"\n).*?```', r"\1```", text), physionet)
    assert float(re.search(accuracy, text)[1]) > 70
    figures = tutorials.figures(text)
    assert figures and all(figure.is_file() and source.is_file() for figure, source in figures.items())


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.py")))
def test_a_script_runs_and_learns(name, offline, capsys):
    if name.startswith("moabb"):
        pytest.importorskip("moabb")
    if name.startswith("optuna"):
        pytest.importorskip("optuna")
    import mne

    with mne.use_log_level("WARNING"):  # undoes what the script sets
        names = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert OUTCOMES[name](names)
    assert "simulated" in capsys.readouterr().out.lower()


@pytest.mark.slow
def test_the_fusion_goes_through_a_sweep_of_its_head_export_and_predict(offline, capsys):
    assert len((EXAMPLES / "fusion.py").read_text().splitlines()) < 80
    data, sweep, decoder, table = (offline / name for name in ("data", "sweep", "fusion.npz", "new.csv"))
    flags = [f"--model={EXAMPLES / 'fusion.py'}:fusion", *write_recordings(data), "--subjects=1"]
    launch("sweep", *flags, "--set=head.heads=1,4", "--set=eegnet.epochs=5", f"--workdir={sweep}")
    assert len(list(sweep.glob("*/leading/*/final"))) == 1, "the two heads share their branches"
    launch("export", sweep, f"--out={decoder}")
    launch("predict", decoder, data / "subject1_day2.npz", f"--out={table}")
    with table.open(encoding="utf-8-sig") as file:
        hits = [row["label"] == row["prediction"] for row in csv.DictReader(file)]
    assert sum(hits) / len(hits) == pytest.approx(json.loads((sweep / "sweep.json").read_text())["accuracy"])
    assert sum(hits) / len(hits) > 0.7


@pytest.mark.slow
def test_the_notebook_runs_on_the_demo(offline):
    quick = {
        "MODEL": "fbcsp",
        "DATASET": "demo",
        "FLAGS": "--subjects=1 --channels=C3,Cz,C4 --classes=left_hand,right_hand",
        "WORKDIR": str(offline / "run"),
    }
    names = {}
    for cell in json.loads((EXAMPLES / "colab.ipynb").read_text(encoding="utf-8"))["cells"]:
        code, tags = "".join(cell["source"]), cell["metadata"].get("tags", [])
        if cell["cell_type"] != "code" or "colab-only" in tags:
            continue
        if code.startswith("!eegfuse "):
            launch(*shlex.split(code.format_map(names))[1:])
        else:
            exec(code, names)
        if "parameters" in tags:
            assert (names["MODEL"], names["DATASET"]) == ("mcnn", "bciiv2a")
            names |= quick
    assert names["summary"]["accuracy"].item() > 0.85
    assert (offline / "run" / "report.html").is_file()
