"""The accuracy tables of docs/results.md, on PhysioNet's imagined left and right fist.

  python -m benchmarks.accuracy --data_dir=DATA/eegmmidb [--rows=eegfuse,lda]

Each of our figures is one run of `launch.train`, kept under --workdir, so the same command resumes.
"""

import argparse
import shlex
import subprocess
import sys
from pathlib import Path

import eegfuse_datasets
from benchmarks import accuracy_peers
from eegfuse.evaluation.experiment import Experiment
from eegfuse.files import read_json, write_json

SUBJECTS = tuple(map(str, range(1, 15)))
_HELD_OUT = "--protocol=cross_subject --folds=7"
_MOTOR = "--channels=motor --band=8,30"
SETTINGS = {
    "broad": _HELD_OUT,
    "motor": f"{_HELD_OUT} {_MOTOR} --align",
    "own": f"--protocol=runs {_MOTOR} --pretrain=others",
}
_PEER_SETTINGS = {
    "broad": Experiment("eegnet", protocol="cross_subject", folds=7),
    "motor": Experiment(
        "eegnet", protocol="cross_subject", folds=7, channels=("motor",), band=(8, 30), align=True
    ),
}

# The caps on epochs are what two cores allow.
METHODS = {
    "eegfuse": "--model=eegfuse --seeds=3",
    "eegnet": "--model=eegnet",
    "eegnet_short": f"--model=eegnet --epochs={accuracy_peers.EEGNET_EPOCHS}",
    "eegnet_fusion": "--model=eegnet_fusion --epochs=4",
    "mcnn": "--model=mcnn --epochs=3 --set crops_per_epoch=1",
    "ccnn": "--model=ccnn --epochs=3 --set crops_per_epoch=1",
    "cnn_lstm_fusion": "--model=cnn_lstm_fusion --epochs=50",
    "cnn_cnn_fusion": "--model=cnn_cnn_fusion --epochs=50",
    "dae_cnn": "--model=dae_cnn --epochs=2",
    "rms_tree": "--model=rms_tree",
    "lda": "--model=lda",
    "fbcsp": "--model=fbcsp",
}
ABLATIONS = {
    "no_slow": "--set slow_rate=0",
    "no_rhythms": "--set bands=",
    "one_band": "--set bands=8,30",
    "one_window": "--set hop=4",
    "no_mirror": "--set mirror=false",
    "no_sharpening": "--set sharpen=0",
    "no_change": "--set rhythm_readouts=contrast,ridge",
    "no_ridge": "--set rhythm_readouts=contrast,change",
    "late_window": "--window=0.5,4",
}


def trained(name: str, flags: str, setting: str, arguments: argparse.Namespace) -> float:
    folder = arguments.workdir / f"{name}-{setting}"
    data = ["--dataset=physionet", f"--data_dir={arguments.data_dir}", f"--subjects={','.join(SUBJECTS)}"]
    command = ["-m", "launch.train", *shlex.split(f"{flags} {SETTINGS[setting]}"), *data]
    subprocess.run(
        [sys.executable, *command, f"--workdir={folder}", "--noreport"], stdout=sys.stderr, check=True
    )
    return read_json(folder / "results.json")["accuracy"]


def peer(name: str, setting: str, arguments: argparse.Namespace) -> float:
    path = arguments.workdir / f"{name}-{setting}.json"
    if not path.exists():
        corpus = eegfuse_datasets.load("physionet", data_dir=arguments.data_dir, subjects=SUBJECTS)
        write_json(path, {"accuracy": accuracy_peers.accuracy(name, _PEER_SETTINGS[setting], corpus)})
    return read_json(path)["accuracy"]


def cell(name: str, setting: str, arguments: argparse.Namespace) -> str:
    flags = f"--model=eegfuse {ABLATIONS[name]}" if name in ABLATIONS else METHODS.get(name, "")
    if setting not in _PEER_SETTINGS and "--model=eegfuse" not in flags:
        return ""
    return (
        f"{100 * (trained(name, flags, setting, arguments) if flags else peer(name, setting, arguments)):.1f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    rows = [*METHODS, *accuracy_peers.PEERS, *ABLATIONS]
    parser.add_argument("--data_dir", type=Path, required=True, help="PhysioNet's subjects 1 to 14")
    parser.add_argument("--workdir", type=Path, default=Path("runs/accuracy"))
    parser.add_argument("--rows", default=",".join(rows), help="some of: %(default)s")
    parser.add_argument("--columns", default=",".join(SETTINGS), help="some of: %(default)s")
    arguments = parser.parse_args()
    names, columns = arguments.rows.split(","), arguments.columns.split(",")
    if unknown := (set(names) - set(rows)) | (set(columns) - set(SETTINGS)):
        parser.error(f"there is no row or column {', '.join(sorted(unknown))}")

    lines = [f"| row | {' | '.join(columns)} |", "|---" * (1 + len(columns)) + "|"]
    for name in names:
        lines.append(f"| {name} | {' | '.join(cell(name, setting, arguments) for setting in columns)} |")
        print(lines[-1], file=sys.stderr, flush=True)
    print("\n".join(lines))


if __name__ == "__main__":
    main()
