"""A full disk, and files that were cut short."""

import resource
import sys
from unittest.mock import Mock

import jax
import numpy as np
import pytest

from eegfuse.errors import InputError
from eegfuse.runs import checkpoints
from eegfuse.training.lanes import Lane
from eegfuse.training.runtime.chunk import Snapshot
from tests import toys
from tests.commands import launch, succeed


@pytest.fixture(scope="module")
def flags(tmp_path_factory):
    files = toys.write_recordings(tmp_path_factory.mktemp("toy") / "files")
    return ["--model=tiny", *files, "--subjects=1", "--noreport"]


def with_a_small_disk():
    """No file may grow past what the weights need, once the programs are compiled."""
    save = checkpoints._replace_all

    def limited(*arguments):
        resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, resource.RLIM_INFINITY))
        save(*arguments)

    checkpoints._replace_all = limited


def with_the_cache_of_the_command():
    jax.config.update("jax_compilation_cache_dir", None)


@pytest.mark.slow
def test_a_full_disk_gives_one_message_and_leaves_no_half_checkpoint(flags, tmp_path):
    flags = [*flags, "--set=filters=8000", "--epochs=1", f"--workdir={tmp_path}"]
    ended = launch("train", *flags, before=with_a_small_disk)
    assert "Traceback" not in ended.err
    assert ended.err.splitlines()[-1].endswith(
        "File too large. Once that is mended, the same command resumes."
    )
    assert not list(tmp_path.rglob(".partial*"))
    succeed("train", *flags)


def test_writes_that_end_after_a_failed_save_print_nothing(tmp_path, monkeypatch):
    class Write:
        def __init__(self, complaint):
            self.complaint = complaint

        def __del__(self):
            raise RuntimeError(self.complaint)

    printed, lane = [], Lane("all", 0, *[np.arange(2)] * 4)
    monkeypatch.setattr(sys, "unraisablehook", lambda found: printed.append(str(found.exc_value)))
    monkeypatch.setattr(checkpoints, "_checkpointer", lambda: Mock(save=Mock(side_effect=ValueError("full"))))
    with pytest.raises(InputError, match="full"):
        checkpoints.FolderStore({lane: tmp_path}).save_snapshot(lane, Snapshot({"params": np.ones(2)}))
    for complaint in ("Event loop is closed", "something else"):
        Write(complaint)
    assert printed == ["something else"]


@pytest.mark.slow
def test_a_compiled_program_that_was_cut_short_is_replaced(flags, tmp_path):
    def train(name):
        places = f"--workdir={tmp_path / name}", f"--cache_dir={tmp_path / 'cache'}"
        return succeed("train", *flags, *places, before=with_the_cache_of_the_command).err

    train("first")
    train("second")  # which finds them sound
    program = max((tmp_path / "cache" / "compiled").glob("*-cache"), key=lambda path: path.stat().st_size)
    size = program.write_bytes(program.read_bytes()[:500])
    assert "Error reading" not in train("third")
    assert program.stat().st_size > size


@pytest.mark.parametrize("record", ["final/lane.json", "stage-00-epoch-0000002/lane.json", "paused-0.5.json"])
def test_a_record_that_was_cut_short_gets_a_remedy(record, tmp_path):
    lane = Lane("all", 0, *[np.arange(2)] * 4)
    store = checkpoints.FolderStore({lane: tmp_path}, until=0.5)
    store.save_snapshot(lane, Snapshot({"params": np.ones(2)}, epoch=2, state=[np.ones(2)]))
    (tmp_path / record).parent.mkdir(exist_ok=True)
    (tmp_path / record).write_text('{"histories": {"tr')
    with pytest.raises(InputError, match=f"damaged.*Remove {tmp_path} and run the training command again"):
        store.load_snapshot(lane) if record.startswith("stage") else store.outcome(lane)
