"""The latency benchmark runs. Its times are not judged here."""

import subprocess
import sys
from pathlib import Path

import pytest

# In a process of its own, as it defines flags and sets PyTorch's threads.
_CODE = """
from benchmarks import latency
entries = latency.contenders(latency.our_decoder(0.5), 1)
latency.print_table("a window", latency.milliseconds(entries, 1, 0))
"""


@pytest.mark.slow
def test_every_contender_makes_its_decisions():
    pytest.importorskip("torch")
    command = [sys.executable, "-c", _CODE]
    printed = subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True, cwd=Path(__file__).parents[2]
    )
    rows = [line.strip("| ").split(" | ") for line in printed.stdout.splitlines()[3:]]
    assert [row[0].split(",")[0] for row in rows] == ["eegfuse", "PyTorch", "PyTorch"]
    assert rows[0][3:] == ["1.0", "1.0"]
