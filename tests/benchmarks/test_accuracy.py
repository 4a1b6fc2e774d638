"""The accuracy table, from made-up outcomes and a stored run."""

from pathlib import Path

import pytest

from benchmarks import accuracy
from eegfuse.files import write_json
from eegfuse.runs.folder import Run


def finish(folder, rights):
    trials = [(str(subject), n, n < count) for subject, count in enumerate(rights) for n in range(10)]
    write_json(folder / "outcomes.json", {"trials": trials})


def test_the_table_pairs_subjects_or_else_trials_and_leaves_unfinished_cells_empty(tmp_path):
    finish(tmp_path / "2b" / "eegfuse", [9, 8, 7, 9, 8, 7])
    finish(tmp_path / "2b" / "lda", [8, 6, 4, 5, 3, 1])  # worse in all six: 2 / 2**6
    finish(tmp_path / "four" / "eegfuse", [9, 9])
    finish(tmp_path / "four" / "lda", [7, 7])  # four trials lost and none won: 2 / 2**4
    finish(tmp_path / "four" / "deep", [5])  # other trials, so no test
    lines = accuracy.table("Method", ["lda", "mcnn", "deep"], ["2b", "four"], tmp_path).splitlines()
    assert lines[2:] == [
        "| `eegfuse` | 80.0 | 90.0 |",
        "| `lda` | 45.0 (0.03) | 70.0 (0.12) |",
        "| `deep` |  | 50.0 |",
    ]


def test_a_cell_is_the_accuracy_of_its_run():
    folder = Path(__file__).parents[1] / "stored" / "v1" / "run"
    found = float(accuracy.cell(accuracy.outcomes(folder), None))
    assert found == pytest.approx(100 * Run(folder).results["accuracy"], abs=0.05)
