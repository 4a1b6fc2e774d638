"""`launch.train`, `launch.sweep` and `launch.benchmark` as a user meets them."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest

from eegfuse.runs.folder import Run
from tests import standins
from tests.commands import Command, at_round, launch, succeed
from tests.toys import contents, write_recordings


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_recordings(tmp_path_factory.mktemp("toy") / "files")


@pytest.fixture(scope="module")
def staged(data):
    return [*data, "--model=staged", "--noreport"]


@pytest.fixture(scope="module")
def undisturbed(staged, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("undisturbed")
    succeed("train", *staged, f"--workdir={workdir}")
    return (workdir / "predictions.csv").read_bytes()


def send(number, chunk):
    os.kill(os.getpid(), number)
    chunk.context.stop.wait()


def kill_while_saving(count):
    """Dies when that many checkpoints have been written, and the last is not yet in its place."""
    rename, saved = Path.rename, []

    def dying(path, target):
        if (path / "lane.json").exists():
            saved.append(path)
            if len(saved) == count:
                os.kill(os.getpid(), signal.SIGKILL)
        return rename(path, target)

    Path.rename = dying


def hold(folder, chunk):
    (folder / "holding").touch()
    while not (folder / "released").exists():
        time.sleep(0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("number", "stage"), [(signal.SIGINT, 0), (signal.SIGTERM, 1)])
def test_ctrl_c_saves_and_the_same_command_ends_with_the_same_predictions(
    staged, undisturbed, tmp_path, number, stage
):
    flags = [*staged, f"--workdir={tmp_path}"]
    stopped = launch("train", *flags, before=partial(at_round, stage, partial(send, number)))
    assert (stopped.code, stopped.err.splitlines()[-1]) == (130, "Interrupted.")
    assert list(tmp_path.glob(f"checkpoints/*/stage-0{stage}-epoch-0000001"))
    resumed = succeed("train", *flags)
    assert "Resuming" in resumed.err
    assert (tmp_path / "predictions.csv").read_bytes() == undisturbed


@pytest.mark.slow
def test_after_kill_9_twice_the_same_command_ends_with_the_same_predictions(staged, undisturbed, tmp_path):
    flags = [*staged, f"--workdir={tmp_path}", "--checkpoint_seconds=0"]
    for count in (4, 7):
        assert launch("train", *flags, before=partial(kill_while_saving, count)).code == -signal.SIGKILL
        assert list(tmp_path.glob("checkpoints/*/.partial-*"))
    succeed("train", *flags)
    assert (tmp_path / "predictions.csv").read_bytes() == undisturbed
    assert not list(tmp_path.glob("checkpoints/*/.partial-*"))


@pytest.mark.slow
def test_a_second_process_in_a_folder_is_refused_and_harms_nothing(staged, undisturbed, tmp_path):
    flags = [*staged, f"--workdir={tmp_path / 'run'}"]
    first = Command("train", *flags, before=partial(at_round, 0, partial(hold, tmp_path)))
    while first.process.is_alive() and not (tmp_path / "holding").exists():
        time.sleep(0.05)
    second = launch("train", *flags)
    (tmp_path / "released").touch()
    assert second.code == 1
    assert second.err.splitlines()[-1].startswith("Error: Another process is using")
    assert first.wait().code == 0
    assert (tmp_path / "run" / "predictions.csv").read_bytes() == undisturbed


@pytest.mark.slow
def test_a_sweep_with_pretraining_prints_its_ranking_and_writes_a_report(data, tmp_path):
    grid = ["--model=tiny", "--set", "learning_rate=1e-9,0.03", "--seeds=2", "--pretrain=others"]
    lines = succeed("sweep", *data, *grid, "--subjects=1,2", f"--workdir={tmp_path}").out.splitlines()
    assert re.fullmatch(r" +1 +[\d.]+% +2  tiny learning_rate=0.03", lines[2])
    assert lines[-1] == f"Report: {tmp_path / 'report.html'}"
    assert "learning_rate=0.03" in (tmp_path / "report.html").read_text()
    assert len(list((tmp_path / "tiny-learning_rate=0.03" / "pretraining").iterdir())) == 4


@pytest.mark.slow
def test_what_the_benchmark_finds_is_remembered_and_used(data, tmp_path):
    flags = [*data, "--model=tiny", f"--cache_dir={tmp_path / 'cache'}"]
    lines = succeed("benchmark", *flags).out.splitlines()
    rows = [line.split() for line in lines[2:-1]]
    assert len({(lowering, mode) for lowering, mode, *_ in rows}) == 6
    assert [float(row[3]) for row in rows] == sorted(float(row[3]) for row in rows)
    best = f"lowering={rows[0][0]}, --lanes={rows[0][1]}"
    assert lines[-1].endswith(best)
    check = partial(at_round, 0, partial(require_mode, rows[0][1]))
    assert best in succeed("train", *flags, "--noreport", f"--workdir={tmp_path / 'run'}", before=check).err


def require_mode(mode, chunk):
    assert chunk.arrangement.mode == mode


@pytest.mark.slow
def test_on_2a_standins_the_signal_after_the_cue_is_found_and_the_time_before_it_is_at_chance(tmp_path):
    standins.write_bciiv2a(tmp_path / "2a", [1, 4, 9], small=True)
    flags = ["--model=eegnet", f"--data_dir={tmp_path / '2a'}", "--set=batch_size=12", "--set=epochs=40"]
    command = [sys.executable, "-m", "launch.train", *flags, "--window=0,2"]
    # From another folder, and with the compiler's usual settings.
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    (after,) = (tmp_path / "runs").iterdir()
    assert [line.split()[0] for line in done.stdout.splitlines()[1:6]] == ["subject", "1", "4", "9", "mean"]
    assert done.stdout.endswith(f"Report: {after.relative_to(tmp_path) / 'report.html'}\n")
    assert "compiling" in done.stderr
    assert (after / "report.html").is_file()
    assert json.loads((after / "results.json").read_text())["accuracy"] > 0.85

    succeed("train", *flags, "--window=-2,0", "--noreport", f"--workdir={tmp_path / 'before'}", XLA_FLAGS="")
    assert Run(tmp_path / "before").results["accuracy"] < 0.42  # 72 trials: three deviations above 0.25


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "flags", "message"),
    [
        ("train", "", "Choose a --model"),
        ("train", "--model=eggnet", "no model 'eggnet'"),
        ("train", "tiny", "Unexpected argument 'tiny'"),
        ("train", "--modle=tiny", "Did you mean: model"),
        ("train", "--model=tiny --seeds=many", "--seeds=many"),
        ("train", "--model=tiny --seeds=0", "--seeds must be at least 1"),
        ("train", "--model=tiny --protocol=loso", "cross_subject"),
        ("train", "--model=tiny --set dropout", "key=value"),
        ("train", "--model=tiny --set drop_out=0.1", "Did you mean dropout?"),
        ("train", "--model=tiny --set dropout=1", "below 1"),
        ("train", "--model=tiny --set highpass=45", "low < high"),
        ("train", "--model=tiny --set resample=0.001", "longer --window"),
        ("train", "--model=tiny --set mirror=true --channels=C3,Cz", "Cannot mirror without C4"),
        ("train", "--model=tiny --band=30,8", "two rising numbers"),
        ("train", "--model=tiny --band=60,70", "needs a rate above 120 Hz"),
        ("train", "--model=tiny --window=0,500", "--window=0,5 fits nine cues in ten"),
        ("train", "--model=tiny --channels=Pz", "Pz"),
        ("train", "--model=tiny --subjects=3-1", "rising ranges"),
        ("train", "--model=tiny --test_subjects=1", "applies to cross_subject"),
        ("train", "--model=tiny --pretrain=nowhere", "not `others`, `pooled`, a run folder or a dataset"),
        ("train", "--model=tiny --memory_gb=nan", "above 0"),
        ("train", "--model=tiny --process_id=1", "need --coordinator"),
        ("train", "--model=tiny --coordinator=127.0.0.1 --num_processes=2 --process_id=0", "HOST:PORT"),
        ("train", "--model=cnn4", "needs at least 441 samples"),
        ("sweep", "", "Choose one --model or several"),
        ("sweep", "--model=tiny --set dropout=0.1,lots", "got 'lots'"),
        ("benchmark", "--model=lda --window=0,1.4", "no training step"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(data, tmp_path, command, flags, message):
    ended = launch(command, *data, *flags.split(), f"--workdir={tmp_path / 'run'}")
    assert (ended.code, ended.out) == (1, "")
    (line,) = ended.err.splitlines()
    assert line.startswith("Error: ")
    assert message in line
    assert contents(tmp_path) == {}
