"""The accuracy tables of docs/results.md.

  python -m benchmarks.accuracy --data_dir=DATA [--rows=eegfuse,lda] [--columns=2b,motor]
  python -m benchmarks.accuracy                 prints what is finished, and runs nothing

DATA holds eegmmidb/ and bciiv2b-epochs/. A cell is one `eegfuse train` into WORKDIR/COLUMN/ROW. Finished
cells are reused, and the same command resumes the others.
"""

import argparse
import logging
import shlex
import sys
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import redirect_stdout
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks import accuracy_peers
from eegfuse.evaluation.statistics import mcnemar, wilcoxon
from eegfuse.files import read_json, write_json
from eegfuse.runs.folder import Run

Outcomes = dict[str, dict[int, float]]  # by subject and trial number, the share of seeds that were right

_2B = "--dataset=recordings --data_dir={data}/bciiv2b-epochs --classes=left,right"
_PHYSIONET = "--dataset=physionet --data_dir={data}/eegmmidb --subjects=1-14"
_MOTOR = "--channels=motor --band=8,30"
COLUMNS = {
    "2b": _2B,
    "2b_aligned": f"{_2B} --align --pretrain=others",
    "2b_live": f"{_2B} --align_past --pretrain=others",
    "new_people": f"{_PHYSIONET} --test_subjects=11-14",
    "broadband": f"{_PHYSIONET} --folds=7",
    "four": f"{_PHYSIONET} --folds=7 --task=imagined_four",
    "motor": f"{_PHYSIONET} --folds=7 {_MOTOR} --align",
    "own_runs": f"{_PHYSIONET} --protocol=runs {_MOTOR} --pretrain=others",
}

_OURS = "eegfuse"
_MODELS = (
    *(_OURS, "eegnet", "shallow", "deep", "atcnet", "fbcsp", "cnn1", "cnn2", "cnn3", "cnn4", "cnn5", "mcnn"),
    *("ccnn", "eegnet_fusion", "cnn_lstm_fusion", "cnn_cnn_fusion", "dae_cnn", "rms_tree", "lda"),
)
METHODS = {name: f"--model={name}" for name in _MODELS} | {
    "eegnet_mirrored": "--model=eegnet --set mirror=true"
}
ABLATIONS = {
    name: f"--model={_OURS} " + " ".join(f"--set {setting}" for setting in settings.split())
    for name, settings in {
        "as_in_0.1": "split_below=0 forget=0 slow_band= onset=0",
        "no_splitting": "split_below=0",
        "no_forgetting": "forget=0",
        "no_slow_band": "slow_band=",
        "no_onset": "onset=0",
        "no_slow_waves": "slow_rate=0",
        "no_mirroring": "mirror=false",
        "no_sharpening": "sharpen=0",
        "no_change": "rhythm_readouts=contrast,ridge",
        "no_ridge": "rhythm_readouts=contrast,change",
        "one_window": "hop=4",
    }.items()
}
ROWS = [*METHODS, *accuracy_peers.PEERS, *ABLATIONS]

_PEER_FILE = "outcomes.json"
_SUBJECTS_TO_RANK = 6  # with fewer, the signed-rank test cannot reach 0.05


def run(row: str, column: str, data_dir: Path, folder: Path) -> None:
    """In this process, which spares each cell the imports. A peer gets the trials of `eegnet`."""
    from absl import flags

    from launch import _experiment_flags, train

    text = f"{(METHODS | ABLATIONS).get(row, '')} {COLUMNS[column]}".format(data=shlex.quote(str(data_dir)))
    flags.FLAGS.unparse_flags()
    flags.FLAGS(["train", *shlex.split(text), f"--workdir={folder}", "--noreport"])
    if row not in accuracy_peers.PEERS:
        with redirect_stdout(sys.stderr):
            train.main([])
    elif not (experiment := _experiment_flags.experiment("eegnet")).pretrain:  # the peers do not pretrain
        trials = accuracy_peers.outcomes(row, experiment, _experiment_flags.corpus())
        write_json(folder / _PEER_FILE, {"trials": trials})


def outcomes(folder: Path) -> Outcomes:
    """Empty for a cell that is not finished."""
    trials: Iterable[Sequence] = ()
    if (folder / _PEER_FILE).exists():
        trials = read_json(folder / _PEER_FILE)["trials"]
    elif Run(folder).has_results:
        found = Run(folder).predictions()
        trials = zip(found.subjects, found.trials, found.labels == found.predictions, strict=True)
    by_seed: dict[str, dict[int, list[bool]]] = defaultdict(lambda: defaultdict(list))
    for subject, number, right in trials:
        by_seed[str(subject)][int(number)].append(right)
    return {name: {n: float(np.mean(seeds)) for n, seeds in own.items()} for name, own in by_seed.items()}


def cell(own: Outcomes, ours: Outcomes | None) -> str:
    """The mean over subjects, and the two-sided p-value of its difference from `ours` on the same trials."""
    if not own:
        return ""
    text = f"{100 * np.mean(_by_subject(own)):.1f}"
    trials = sorted((name, number) for name in own for number in own[name])
    if not ours or trials != sorted((name, number) for name in ours for number in ours[name]):
        return text
    if len(own) >= _SUBJECTS_TO_RANK:
        p = wilcoxon(_by_subject(own), _by_subject(ours))
    else:
        p = mcnemar(*([each[name][number] for name, number in trials] for each in (own, ours)))
    return f"{text} ({p:.2f})" if p >= 0.01 else f"{text} (<0.01)"


def _by_subject(found: Outcomes) -> list[float]:
    return [float(np.mean([*found[name].values()])) for name in sorted(found)]


def table(title: str, rows: Sequence[str], columns: Sequence[str], workdir: Path) -> str:
    """In Markdown, without the rows in which nothing is finished."""
    ours = {column: outcomes(workdir / column / _OURS) for column in columns}
    cells = {(_OURS, column): cell(ours[column], None) for column in columns}
    others = [row for row in rows if row != _OURS]
    cells |= {(r, c): cell(outcomes(workdir / c / r), ours[c]) for r in others for c in columns}
    lines = [[title, *columns], ["---"] * (1 + len(columns))]
    lines += [[f"`{row}`", *(cells[row, column] for column in columns)] for row in (_OURS, *others)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines if any(line[1:]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data_dir", type=Path, help="without it, nothing is run")
    parser.add_argument("--workdir", type=Path, default=Path("runs/accuracy"))
    parser.add_argument("--rows", default=",".join(ROWS), help="some of: %(default)s")
    parser.add_argument("--columns", default=",".join(COLUMNS), help="some of: %(default)s")
    arguments = parser.parse_args()
    rows, columns, workdir = arguments.rows.split(","), arguments.columns.split(","), arguments.workdir
    if unknown := (set(rows) - set(ROWS)) | (set(columns) - set(COLUMNS)):
        parser.error(f"there is no row or column {', '.join(sorted(unknown))}")

    logging.getLogger("absl").setLevel(logging.WARNING)  # Orbax logs every save
    for row, column in product(rows, columns) if arguments.data_dir else ():
        if not outcomes(workdir / column / row):
            run(row, column, arguments.data_dir, workdir / column / row)
    print(table("Method", [row for row in rows if row not in ABLATIONS], columns, workdir), end="\n\n")
    print(table("Ablation", [row for row in rows if row in ABLATIONS], columns, workdir))


if __name__ == "__main__":
    main()
