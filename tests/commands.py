"""Runs the commands in `launch` as processes of their own, which know the toy methods.

They are forked from a server that has done the imports, since those take longer than a toy's training.
"""

import atexit
import multiprocessing
import os
import runpy
import signal
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from eegfuse.methods.registry import METHODS
from eegfuse.training.runtime.chunk import Chunk
from tests import compiling
from tests.toys import TOYS

_SERVER = multiprocessing.get_context("forkserver")
_SERVER.set_forkserver_preload(
    [
        *("tests.commands", "eegfuse.runs.sweep", "eegfuse.io.collection", "eegfuse_datasets"),
        *("orbax.checkpoint", "scipy.signal", "sklearn.metrics"),
    ]
)
_PATIENCE_SECONDS = 600


class Ended(NamedTuple):
    code: int
    out: str
    err: str


class Command:
    """`python -m launch.NAME`, started. `before` is called in the new process first."""

    def __init__(self, name, *flags, before=None, **environment):
        self._folder = tempfile.TemporaryDirectory()
        arguments = (name, list(map(str, flags)), before, os.environ | environment, Path(self._folder.name))
        self.process = _SERVER.Process(target=_main, args=arguments, daemon=True)
        self.process.start()

    def wait(self):
        self.process.join(_PATIENCE_SECONDS)
        if self.process.is_alive():
            self.process.kill()
            self.process.join()
        with self._folder as folder:
            return Ended(self.process.exitcode, *(Path(folder, name).read_text() for name in ("out", "err")))


def launch(name, *flags, **options):
    return Command(name, *flags, **options).wait()


def succeed(name, *flags, **options):
    ended = launch(name, *flags, **options)
    assert ended.code == 0, ended.err
    return ended


def at_round(stage, action):
    """For `before`: calls `action(chunk)` once, when a chunk has trained one round of that stage."""
    original, pending = Chunk._checkpoint_if_due, [action]

    def checkpoint(chunk, state):
        if chunk.snapshots[0].stage == stage and pending:
            pending.pop()(chunk)
        original(chunk, state)

    Chunk._checkpoint_if_due = checkpoint


def _main(name, flags, before, environment, folder):
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, stream in enumerate(("out", "err"), 1):
        os.dup2(os.open(folder / stream, os.O_WRONLY | os.O_CREAT), descriptor)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    METHODS.update(TOYS)
    if environment.get("XLA_FLAGS"):  # without them, a test asks for the compiler's usual settings
        compiling.skip_optimising()
    if before:
        before()
    sys.argv = [name, *flags]
    try:
        runpy.run_module(f"launch.{name}", run_name="__main__", alter_sys=True)
    finally:
        atexit._run_exitfuncs()  # multiprocessing would skip them, and jax.distributed needs its own
