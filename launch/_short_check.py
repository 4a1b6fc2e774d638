"""Runs the parts of `eegfuse benchmark --check` within a budget, and prints Markdown as it goes.

Each part is a process of its own. So one that hangs in a compiler can be ended, one that crashes does not
hide the others, and each starts as a user's command does. This process leaves the device to them.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from eegfuse.errors import InputError

# The functions of `_check_parts`, most important first.
PARTS = {
    "agreement": "Agreement with the CPU",
    "mcnn": "`mcnn` from start to table",
    "lane_modes": "`vmap` against `map`",
    "lowerings": "The lowerings",
    "sweep": "A sweep of 450 lanes",
}
_PASSED, _CUT_SHORT, _NOT_BEGUN = "passed", "cut short", "not begun"
_MOST_SHARE = 2 / 3  # of the time that is left, for any part but the last
_LEAST_SECONDS = 0.5


def run(seconds: float, cache_dir: Path, flags: Sequence[str]) -> bool:
    """Whether no part failed. They share an empty folder under `cache_dir`, which is removed afterwards."""
    try:
        cache_dir.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(prefix="check-", dir=cache_dir, ignore_cleanup_errors=True)
    except OSError as error:
        raise InputError(
            f"Cannot write in {cache_dir}: {error.strerror}. Give another --cache_dir."
        ) from error
    print("# A check of this device, on simulated data", flush=True)
    with scratch as folder:
        start = [sys.executable, "-m", "launch._check_parts"]
        return run_parts({title: [*start, name, folder, *flags] for name, title in PARTS.items()}, seconds)


def run_parts(commands: Mapping[str, Sequence[str]], seconds: float) -> bool:
    """Runs each title's command, which prints its own results. A summary follows, also after Ctrl-C."""
    deadline, outcomes = time.monotonic() + seconds, dict.fromkeys(commands, (_NOT_BEGUN, 0.0))
    try:
        for number, (title, command) in enumerate(commands.items(), 1):
            began = time.monotonic()
            allowed = (deadline - began) * (1 if number == len(commands) else _MOST_SHARE)
            if allowed < _LEAST_SECONDS:
                break
            print(f"\n## {title}\n", flush=True)
            outcome = _CUT_SHORT
            try:
                code = subprocess.run(command, timeout=allowed, check=False).returncode
                outcome = f"FAILED (exit code {code})" if code else _PASSED
            except subprocess.TimeoutExpired:
                pass
            finally:
                outcomes[title] = outcome, time.monotonic() - began
            print(f"\nThis part: {outcome}, after {outcomes[title][1]:.0f} s.", flush=True)
    finally:
        print("\n## Summary\n\n| Part | Result | Seconds |\n|---|---|---|")
        for title, (outcome, taken) in outcomes.items():
            print(f"| {title} | {outcome} | {taken:.0f} |", flush=True)
    return all(outcome in (_PASSED, _CUT_SHORT, _NOT_BEGUN) for outcome, _ in outcomes.values())
