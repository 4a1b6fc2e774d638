"""Times eegfuse against braindecode and PyTorch on this machine's CPU, and prints Markdown tables.

  python -m benchmarks.run --json=speed.json
  python -m benchmarks.run --rows=eegnet,cnn4 --compile=all

It needs the `peers` extra, and an otherwise idle machine. All data is simulated.
"""

import argparse
import json
import multiprocessing
import os
import platform
import re
import shlex
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, suppress
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from benchmarks import command, tables
from benchmarks.cases import CASES
from benchmarks.peer_timing import Peer
from eegfuse.cores import usable_cores
from eegfuse.files import write_json

ROWS = (*CASES, "command", "mcnn_command", "lanes", "leave_one_out")


def _names(known: tuple[str, ...]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        names = {"all": list(known), "none": []}.get(text, text.split(","))
        if unknown := [name for name in names if name not in known]:
            raise argparse.ArgumentTypeError(
                f"{', '.join(unknown)}: choose all, none or from {', '.join(known)}"
            )
        return names

    return parse


def _options(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.run", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rows", type=_names(ROWS), default="all", help=f"all, or some of {', '.join(ROWS)}")
    parser.add_argument(
        "--compile", type=_names(tuple(CASES)), default="eegnet",
        help="where to try torch.compile, about half a minute a model: all, none or names [eegnet]",
    )  # fmt: skip
    parser.add_argument("--repeats", type=int, default=5, help="turns that each side gets [5]")
    parser.add_argument("--epochs", type=int, default=100, help="of the whole command [100]")
    parser.add_argument("--json", type=Path, help="where to write every figure [after the tables]")
    options = parser.parse_args(arguments)
    if min(options.repeats, options.epochs) < 1:
        parser.error("--repeats and --epochs must be at least 1")
    if options.json and not options.json.parent.is_dir():
        parser.error(f"there is no folder {options.json.parent}")
    if "command" in options.rows:
        options.rows.append("eegnet")  # the peer's whole run is extrapolated from this row
    if set(options.rows) & set(CASES) and not (find_spec("torch") and find_spec("braindecode")):
        parser.error("these rows need PyTorch and braindecode: pip install '.[peers]'")
    return options


def _processor() -> str:
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor() or platform.machine()


def _timings(options: argparse.Namespace, results: dict[str, Any]) -> Iterator[str]:
    """Fills `results` row by row, and yields the name of each row that is done."""
    # Imported late, because the peer's worker processes import this module too.
    from benchmarks import scaling, steps

    if models := [name for name in CASES if name in options.rows]:
        with closing(Peer(results["machine"]["cores"])) as peer:
            results["machine"]["versions"] |= peer.versions
            results["steps"], results["notes"] = [], peer.failures
            for name in models:
                rows = steps.measure(CASES[name], peer, options.repeats, name in options.compile)
                results["steps"] += rows
                yield name
                if name == "eegnet" and "command" in options.rows:  # next to the steps it is compared with
                    theirs = command.extrapolated_peer_seconds(rows[0], peer.import_seconds, options.epochs)
                    results["command"] = command.measure_eegnet(options.epochs) | {
                        "peer_seconds_extrapolated": theirs
                    }
                    yield "command"
    if "mcnn_command" in options.rows:
        results["mcnn_command"] = command.measure("mcnn", "epochs=1", "joint_epochs=1", "head_epochs=1")
        yield "mcnn_command"
    jobs: dict[str, Callable[[], Any]] = {"lanes": scaling.many_lanes, "leave_one_out": scaling.leave_one_out}
    for name in (name for name in jobs if name in options.rows):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            results[name] = fresh.submit(jobs[name]).result()
        yield name


def main(arguments: list[str]) -> None:
    options = _options(arguments)
    os.environ["JAX_PLATFORMS"] = "cpu"  # where the peer runs
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)  # or a cold start would not be one
    versions = {name: version(name) for name in ("eegfuse", "jax")}
    shown = [word for word in arguments if not word.startswith("--json") and Path(word) != options.json]
    results: dict[str, Any] = {
        "format_version": 1,
        "simulated": True,
        "invocation": shlex.join(["python", "-m", "benchmarks.run", *shown]),
        "machine": {"processor": _processor(), "cores": usable_cores(), "versions": versions},
    }
    began = time.monotonic()
    try:
        for name in _timings(options, results):
            print(f"Timed {name} ({time.monotonic() - began:.0f} s so far)", file=sys.stderr)
            if options.json:
                write_json(options.json, results)
    finally:  # an interrupted run still shows what it measured
        print(tables.markdown(results))
        if not options.json:
            print(f"\n```json\n{json.dumps(results)}\n```")


if __name__ == "__main__":
    main(sys.argv[1:])
