"""Writes one HTML page on finished runs, with its tables as CSV and LaTeX and its figures as files.

  eegfuse report runs/eegnet                    runs/eegnet/report.html
  eegfuse report runs/eegnet runs/mcnn          report.html, with paired tests
  eegfuse report runs/my-sweep --figures=png    a sweep's folder stands for its refitted winners

Runs that were tested on the same trials are compared by paired tests.
"""

from pathlib import Path

from absl import flags

from eegfuse.errors import InputError
from launch import _command

_OUT = flags.DEFINE_string(
    "out", None, "The HTML file [report.html, inside the folder if there is just one]."
)
_FIGURES = flags.DEFINE_list("figures", "pdf", "Formats to save the figures in beside SVG: pdf, png.")


def main(arguments: list[str]) -> None:
    from eegfuse.analysis import comparison, scores
    from eegfuse.analysis.report import writing

    if not arguments:
        raise InputError("Name one run folder or more: eegfuse report RUN...")
    if unknown := [name for name in _FIGURES.value if name not in writing.FORMATS]:
        raise InputError(f"--figures takes {', '.join(writing.FORMATS)}, not {unknown[0]!r}.")
    paths = [Path(argument).expanduser() for argument in arguments]
    out = Path(_OUT.value or (paths[0] if len(paths) == 1 else Path()) / "report.html").expanduser()
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out names the page itself, so it must end in .html; got {out}.")
    runs = writing.runs_named(paths)
    writing.write_report(runs, out, _FIGURES.value)
    scored = scores.named(runs)
    groups = comparison.paired_groups(scored)
    for table in filter(None, [scores.summary_table(scored), comparison.comparison_table(groups)]):
        print(table.as_text(), end="\n\n")
    if len(groups) > 1:
        print(f"The runs have {len(groups)} different sets of test trials, and are paired only within a set.")
    print(f"Report: {out}")


if __name__ == "__main__":
    _command.run(main)
