"""Run and sweep folders of a release open, and resume to the result that the release itself reached.

An archive holds one job's folder as it ended, `finished/`, and as a crash would have left it on the way.
`python -m tests.test_stored_runs FOLDER JOB` writes one from simulated data, on a single core.
"""

import contextlib
import csv
import json
import runpy
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import pytest

import eegfuse
from tests.test_stored_models import SETUP, STORED, trials

EARLIER_SECONDS = 1e6
_NOT_STORED = (".html", ".png", ".pdf", ".svg")  # large, and drawn again
EEGNET = ["--model=eegnet", "--set=filters=2", "--set=separable_filters=4", "--set=kernel=16"]
MCNN = [
    "--model=mcnn", "--set=branches=2,4", "--set=filters=2,2,2,2,2", "--set=hidden=4", "--set=joined=4",
    "--set=head_hidden=4,4", "--set=epoch_steps=2", "--set=learning_rate=0.01", "--epochs=4",
]  # fmt: skip
CCNN = [
    "--model=ccnn", "--set=branches=3", "--set=filters=2,2,2,2,2", "--set=hidden=4", "--set=joined=4",
    "--set=code=4", "--set=epoch_steps=2", "--set=learning_rate=0.01", "--epochs=4",
]  # fmt: skip
ENSEMBLE = [
    "--model=ensemble", "--set=filters=2", "--set=eegnet.separable_filters=4", "--set=eegnet.kernel=16",
    "--set=fbcnet.band_edges=8,13,30", "--epochs=4",
]  # fmt: skip
STUDY = """
protocol = "kfold"
folds = 2

[data.People]
dataset = "recordings"
data_dir = "people"
classes = ["left", "right"]
units = "uV"

[methods.Small]
model = "eegnet"
epochs = 4
set = { filters = 2, separable_filters = 4, kernel = 16, batch_size = 8 }

[methods.lda]

[curves]
train_trials = [4]
"""
IDENTITY = ("experiment", "data", "pretraining", "split", "lanes", "members")


class NormalisedPower(nn.Module):
    n_classes: int

    @nn.compact
    def __call__(self, signal, train):
        power = nn.BatchNorm(use_running_average=not train, momentum=0.5)(jnp.log(signal.var(axis=2)))
        return nn.Dense(self.n_classes)(nn.Dropout(0.2, deterministic=not train)(power))


def command(name, *flags):
    def run(data, workdir, launch):
        files = [f"--data_dir={data}", f"--workdir={workdir}", "--classes=left,right", "--units=uV"]
        usual = ["--folds=2", "--set=batch_size=8", "--checkpoint_seconds=0", "--noreport"]
        launch(name, "--dataset=recordings", *files, *usual, *flags)

    return run


def on_people(name, *flags, **environment):
    """Without --workdir, an unfinished folder must be found by its name.

    A finished one is named, since the command begins a new run once a default has changed.
    """

    def run(data, workdir, launch):
        files = [f"--data_dir={data.with_name('people')}", "--classes=left,right", "--units=uV"]
        ends = [*workdir.glob("runs/*/results.json"), *workdir.glob("runs/*/ranking.csv")]
        files += [f"--workdir={path.parent}" for path in ends]
        workdir.mkdir(exist_ok=True)
        with contextlib.chdir(workdir):
            usual = "--dataset=recordings", *files, "--protocol=kfold", "--folds=2", "--noreport"
            launch(name, *usual, *flags, **environment)

    return run


def study(data, workdir, _):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_text(STUDY, encoding="utf-8")
        found = eegfuse.study(Path(folder, "study.toml"), workdir, data_root=data.parent)
    assert not found.failures


def log_variance(signal):
    return np.log(signal.var(axis=2))


def own_network():
    from tests.test_stored_runs import NormalisedPower  # by the name that it has in a test

    return eegfuse.FlaxMethod(module=NormalisedPower, epochs=6, batch_size=8, learning_rate=0.03, mixup=0.2)


def own_pipeline():
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer

    from tests.test_stored_runs import log_variance

    return make_pipeline(FunctionTransformer(log_variance), LinearDiscriminantAnalysis())


def call(name, model=own_network, **options):
    def run(data, workdir, _):
        with np.load(data) as arrays:
            getattr(eegfuse, name)(
                arrays["X"], arrays["y"], model=model(), folds=2, workdir=workdir, **SETUP, **options
            )

    return run


class Job(NamedTuple):
    run: Callable
    moments: dict[str, str]  # the folder is copied when it first holds a checkpoint of this pattern


JOBS = {
    "eegnet": Job(
        command("train", *EEGNET, "--set=learning_rate=0.01", "--set=patience=3", "--set=epochs=16"),
        {
            "searching": "checkpoints/*fold-1*/stage-00-epoch-*04",
            "refitting": "checkpoints/*fold-1*/stage-00-epoch-*06",
        },
    ),
    "eegnet_to_the_end": Job(
        command("train", *EEGNET, "--epochs=8"), {"training": "checkpoints/*fold-2*/stage-00-epoch-*03"}
    ),
    "mcnn": Job(
        command("train", *MCNN),
        {
            "branch": "checkpoints/*fold-1*/stage-01-epoch-*02",
            "joint": "checkpoints/*fold-2*/stage-03-epoch-*02",
        },
    ),
    "halving": Job(
        command("sweep", *EEGNET, "--set=learning_rate=0.0003,0.003,0.01,0.03", "--epochs=8", "--halving"),
        {"second_round": "*/checkpoints/*fold-2*/stage-00-epoch-*05"},
    ),
    "own": Job(call("evaluate"), {"training": "checkpoints/*fold-2*/stage-00-epoch-*03"}),
    "own_pretrained": Job(
        call("evaluate", pretrain="others", subjects=np.repeat(["a", "b"], 16)),
        {"pretraining": "pretraining/*/stage-00-epoch-*03", "tuning": "checkpoints/*/stage-00-epoch-*03"},
    ),
    "own_sweep": Job(call("sweep", space={"weight_decay": [0.0, 3.0]}), {}),
    "own_pipeline": Job(call("evaluate", own_pipeline), {"fitting": "checkpoints/*/final"}),
    "own_weighed": Job(
        call("evaluate", lambda: ["lda", own_network()], settings={"weights": "held_out"}),
        {"weighing": "members/*-held-out/checkpoints/*/stage-00-epoch-*03"},
    ),
    "ccnn": Job(command("train", *CCNN), {"encoding": "checkpoints/*fold-1*/stage-03-epoch-*02"}),
    "ensemble": Job(
        command("train", *ENSEMBLE), {"members": "members/shallow/checkpoints/*/stage-00-epoch-*02"}
    ),
    "pooled": Job(
        on_people(
            "train", *EEGNET, "--set=batch_size=8", "--set=fine_tuning=1", "--epochs=4", "--pretrain=pooled"
        ),
        {
            "pooling": "runs/*/pretraining/*/stage-00-epoch-*02",
            "tuning": "runs/*/checkpoints/*/stage-00-epoch-*02",
        },
    ),
    "pooled_eegfuse": Job(
        # Compiled as the release was: the tests' quicker compiling rounds otherwise, and this fit shows it.
        on_people("train", "--model=eegfuse", "--pretrain=pooled", XLA_FLAGS=""),
        {"pooled": "runs/*/pretraining/*/final"},
    ),
    "halving_on_people": Job(
        on_people(
            "sweep",
            *EEGNET,
            *("--set=batch_size=8", "--set=learning_rate=0.0003,0.01,0.03", "--epochs=4", "--halving"),
            "--subjects=1",
        ),
        {"last_round": "runs/*/*/checkpoints/*/stage-00-epoch-*03"},
    ),
    "study": Job(study, {"training": "**/checkpoints/*/stage-00-epoch-*02"}),
}


def stored_folders():
    cases = [
        pytest.param(path, moment, id=f"{path.parts[-3]}-{path.stem}-{moment}")
        for path in sorted(STORED.glob("v*/runs/*.zip"))
        for moment in ("finished", *JOBS[path.stem].moments)
    ]
    return pytest.mark.parametrize(("archive", "moment"), cases)


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


def predictions(path):
    with path.open(encoding="utf-8", newline="") as file:
        return [
            {k: float(v) if k.startswith("p_") else v for k, v in row.items()} for row in csv.DictReader(file)
        ]


def mark_lanes(folder):
    """Training afresh would reach the same result, so each stored lane gets a time that gives it away."""
    lanes = set()
    for record in folder.rglob("lane.json"):
        record.write_text(json.dumps(read(record) | {"seconds": EARLIER_SECONDS}), encoding="utf-8")
        lanes.add(record.parents[1])
    return lanes


def assert_same_results(folder, released):
    tables = list(released.rglob("predictions.csv"))
    assert tables
    for table in tables:
        rows = predictions(folder / table.relative_to(released))
        for row, expected in zip(rows, predictions(table), strict=True):
            assert {key: row[key] for key in expected} == pytest.approx(expected, abs=1e-4)
    for record in released.rglob("lane.json"):
        histories = read(folder / record.relative_to(released))["histories"]
        assert list(histories) == list(read(record)["histories"])
        for stage, history in read(record)["histories"].items():
            np.testing.assert_allclose(np.array(histories[stage], float), np.array(history, float), atol=1e-4)
    for record in released.glob("sweep.json"):
        for key in ("accuracy", "winners", "rounds"):
            assert read(folder / record.name)[key] == read(record)[key]


def assert_same_names_and_identities(folder, released):
    def names(root, pattern):
        return {path.relative_to(root) for path in root.rglob(pattern)}

    assert names(folder, "final") == names(released, "final")
    assert names(folder, "settings.json") == names(released, "settings.json")
    for name in names(released, "settings.json"):
        for part in IDENTITY:
            then, now = read(released / name).get(part), read(folder / name).get(part)
            assert ({key: now[key] for key in then} if isinstance(then, dict) else now) == then, (name, part)


@pytest.mark.slow
@stored_folders()
@pytest.mark.filterwarnings("ignore:.*(MIXED CODE|other code):RuntimeWarning")
def test_the_same_command_or_call_reaches_the_releases_result(archive, moment, tmp_path):
    from tests.commands import succeed  # not at the top, as `write` runs under earlier releases

    shutil.unpack_archive(archive, tmp_path)
    workdir = Path(shutil.copytree(tmp_path / moment, tmp_path / "resumed"))
    lanes = mark_lanes(workdir)
    JOBS[archive.stem].run(archive.with_name("trials.npz"), workdir, succeed)
    assert_same_results(workdir, tmp_path / "finished")
    if int(archive.parts[-3][1:]) >= 3:  # earlier releases recorded less
        assert_same_names_and_identities(workdir, tmp_path / "finished")
    assert lanes
    for lane in lanes:
        (record,) = lane.glob("*/lane.json")
        assert read(record)["seconds"] >= EARLIER_SECONDS, f"{lane} was trained anew"


def write(folder, name):
    from eegfuse.runs import checkpoints
    from eegfuse.training.runtime import chunk

    data, job, save = folder.absolute() / "trials.npz", JOBS[name], checkpoints._replace_all
    if not data.exists():  # stored too, since a run knows its data by their checksum
        folder.mkdir(parents=True, exist_ok=True)
        signal, labels = trials(0, 32)
        np.savez_compressed(data, X=signal.round().astype(np.float32), y=labels, **SETUP)
        data.with_name("people").mkdir()
        for person in (1, 2):
            signal, labels = trials(1 + person, 16)
            path = data.with_name("people") / f"subject{person}.npz"
            np.savez_compressed(path, X=signal.round().astype(np.float32), y=labels, **SETUP)

    def launch(command, *flags, **_):
        sys.argv = [command, *flags]
        with pytest.raises(SystemExit) as ended:
            runpy.run_module(f"launch.{command}", run_name="__main__", alter_sys=True)
        assert not ended.value.code, ended.value.code

    def save_and_copy(*arguments):
        save(*arguments)
        for moment, pattern in job.moments.items():
            if any(workdir.glob(pattern)) and not (scratch / moment).exists():
                shutil.copytree(workdir, scratch / moment)

    checkpoints._replace_all, chunk._ROUND_SECONDS = save_and_copy, 0  # a round is then one epoch
    chunk.Chunk._checkpoint_if_due = chunk.Chunk._save
    with tempfile.TemporaryDirectory() as temporary:
        scratch, workdir = Path(temporary), Path(temporary, "finished")
        job.run(data, workdir, launch)
        assert all((scratch / moment).is_dir() for moment in job.moments)
        with zipfile.ZipFile(folder / f"{name}.zip", "x", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted(
                path
                for path in scratch.rglob("*")
                if path.is_file() and path.suffix not in _NOT_STORED and path.name != ".lock"
            ):
                # Orbax's marker and a run's `source` name folders of this machine.
                content = b"" if path.name == "commit_success.txt" else path.read_bytes()
                content = content.replace(bytes(data.parent) + b"/", b"")
                assert bytes(scratch.parent) not in content, path
                archive.writestr(path.relative_to(scratch).as_posix(), content)


if __name__ == "__main__":
    write(Path(sys.argv[1]), sys.argv[2])
