"""Times this checkout against another, in turn and from an empty cache, and prints a Markdown table.

  git worktree add ../before COMMIT
  python -m benchmarks.releases ../before
  python -m benchmarks.releases ../before --jobs=a100,v5e --compilers=FOLDER

The first takes about five minutes on two idle cores, and the second as long again. All data is simulated.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

_HERE = Path(__file__).parents[1]
# It runs in either checkout, so it uses only what both have.
_COMMAND = """
import atexit, json, os, runpy, sys, time
import launch
from eegfuse.training.runtime.chunk import Chunk

def note(event):
    os.write(1, ("\\nTIMED " + json.dumps([event, time.time(), sum(os.times()[:4])]) + "\\n").encode())

def first_step(chunk, *arguments, timed=Chunk._timed):
    Chunk._timed = timed
    note("first step")
    return os._exit(0) if only_start else timed(chunk, *arguments)

only_start, Chunk._timed = sys.argv.pop(1) == "True", first_step
atexit.register(note, "end")
runpy.run_module("launch." + sys.argv.pop(1), run_name="__main__", alter_sys=True)
"""
_ESTIMATE = ("benchmark", "--model=mcnn", "--set=epochs=16")
JOBS = {
    "eegnet": ("train", "--model=eegnet"),  # up to its first step
    "mcnn": ("train", "--model=mcnn", "--epochs=1"),  # likewise, at full width
    "demo": ("train", "--model=mcnn"),  # the README's command, with its report
    "a100": (*_ESTIMATE, "--target=a100"),
    "v5e": (*_ESTIMATE, "--target=tpu-v5e"),
}


class Taken(NamedTuple):
    seconds: float | None  # by the clock
    cpu_seconds: float


def measure(checkout: Path, job: str, compilers: str | None = None) -> dict[str, Taken]:
    """The time up to each event of one job."""
    command, *flags = JOBS[job]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "eegfuse_datasets").symlink_to(checkout / "datasets")
        paths = [str(checkout), scratch, *([compilers] if compilers and command == "benchmark" else [])]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "JAX_PLATFORMS": "cpu"}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        flags += ["--dataset=demo", f"--cache_dir={folder / 'cache'}"]
        flags += [f"--json={folder / 'estimate.json'}"] if command == "benchmark" else []
        began = time.time()
        ended = subprocess.run(
            [sys.executable, "-c", _COMMAND, str(job in ("eegnet", "mcnn")), command, *flags],
            cwd=folder, env=environment, capture_output=True, text=True, check=False,
        )  # fmt: skip
        if ended.returncode:
            raise RuntimeError(f"{job} failed in {checkout}:\n{ended.stderr}")
        if command == "benchmark":
            estimate = json.loads((folder / "estimate.json").read_text())
            event = "tracing and compiling" + (", and the estimated training" if estimate["seconds"] else "")
            return {event: Taken(None, estimate["compile_seconds"] + (estimate["seconds"] or 0))}
    notes = [json.loads(line[6:]) for line in ended.stdout.splitlines() if line.startswith("TIMED ")]
    return {event: Taken(clock - began, cpu) for event, clock, cpu in reversed(notes)}


def _cells(before: float | None, now: float | None) -> str:
    return f"{before:.1f} | {now:.1f} | {now / before:.0%}" if before and now else " | | "


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.releases", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("before", type=Path, help="a checkout of the earlier release")
    parser.add_argument("--jobs", default="eegnet,demo", help=f"some of {', '.join(JOBS)} [eegnet,demo]")
    parser.add_argument("--compilers", help="a folder with the CUDA and TPU compilers, unless installed")
    options = parser.parse_args(arguments)
    if unknown := set(options.jobs.split(",")) - JOBS.keys():
        parser.error(f"there is no job {unknown.pop()}")
    print("| Job | Up to | Before, s | Now, s | Share | CPU time before, s | Now, s | Share |")
    print("|---" * 8 + "|")
    for job in options.jobs.split(","):
        before, now = (measure(path.resolve(), job, options.compilers) for path in (options.before, _HERE))
        for event in sorted(now, reverse=True):
            cells = (_cells(*pair) for pair in zip(before[event], now[event], strict=True))
            print(f"| `{job}` | {event} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
