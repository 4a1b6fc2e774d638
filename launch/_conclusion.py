"""Flags for the report."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from absl import flags

if TYPE_CHECKING:
    from eegfuse.runs.folder import Run

_REPORT = flags.DEFINE_bool("report", True, "Write report.html into the folder at the end.")


def conclude(table: str, runs: Sequence[Run], folder: Path) -> None:
    """Prints the table at once, then writes the page, which takes some seconds to draw."""
    print(table, flush=True)
    if _REPORT.value:
        from eegfuse.analysis.report.writing import write_report

        write_report([run for run in runs if run.has_results], folder / "report.html")
        print(f"Report: {folder / 'report.html'}", flush=True)
