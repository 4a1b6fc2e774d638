"""The report on one run or several."""

from eegfuse.analysis.report.writing import write_report

__all__ = ["write_report"]
