"""The report on one run or several."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path

from eegfuse.analysis import scores
from eegfuse.analysis.audit.findings import Audit
from eegfuse.analysis.comparison import comparison_table, paired_groups
from eegfuse.analysis.explain.maps import Maps
from eegfuse.analysis.page import Block, Remark, Section, write_page
from eegfuse.analysis.report import figures, search
from eegfuse.analysis.scores import Scored
from eegfuse.analysis.tables import Column, Row, Table
from eegfuse.errors import InputError
from eegfuse.runs import ranking, results, tuned
from eegfuse.runs.folder import Run
from eegfuse.runs.ranking import runs_in
from eegfuse.wording import counted

__all__ = ["report_sections", "runs_in", "runs_named", "write_report"]

RunOrFolder = Run | str | PathLike[str]

FORMATS = ("pdf", "png", "svg")
STUDY = "study.json"  # marks the folder of a study
_RUNS_WITH_FIGURES = 4


def write_report(
    runs: RunOrFolder | Iterable[RunOrFolder], out: str | PathLike[str], formats: Sequence[str] = ()
) -> None:
    """Writes one HTML page on finished runs, and beside it a folder of its tables and figures.

    Args:
        runs: a run's folder, or several to compare. A sweep's folder stands for its refitted winners.
        out: the page's path.
        formats: `"pdf"` or `"png"`, for figures in those formats beside SVG.

    Example:
        ```python
        write_report(["runs/eegnet", "runs/mine"], "comparison.html")
        ```
    """
    opened, page = runs_named(runs), Path(out).expanduser()
    formats = [formats] if isinstance(formats, str) else formats
    if unknown := [name for name in formats if name not in FORMATS]:
        raise InputError(f"Figures can be saved as {', '.join(FORMATS)}, not as {unknown[0]!r}.")
    if page.is_dir():
        raise InputError(f"{page} is a folder. Name the page itself, such as {page / 'report.html'}.")
    scored = scores.named(opened)
    datasets = ", ".join(dict.fromkeys(run.data for run in scored))
    subject = scored[0].label if len(opened) == 1 else counted(len(opened), "run")
    write_page(f"{subject} on {datasets}", report_sections(scored, formats), page)


def runs_named(runs: RunOrFolder | Iterable[RunOrFolder]) -> list[Run]:
    """Each of them once, in their order."""
    listed = [runs] if isinstance(runs, str | PathLike | Run) else list(runs)
    if not listed or not all(isinstance(each, str | PathLike | Run) for each in listed):
        raise InputError(
            "A report takes one run folder or more. eegfuse.evaluate writes one given a workdir."
        )
    for folder in (Path(each).expanduser() for each in listed if not isinstance(each, Run)):
        if (folder / STUDY).is_file():
            raise InputError(
                f"{folder} is a study, which writes its own report. Name runs in {folder / 'runs'}."
            )
    found = ([each] if isinstance(each, Run) else _runs_at(Path(each).expanduser()) for each in listed)
    return list({run.path.resolve(): run for own in found for run in own}.values())


def _runs_at(path: Path) -> list[Run]:
    """Release 0.1 refitted no winners, so a sweep of its own stands for its points."""
    return [tuned.opened(path)] if ranking.is_finished(path) and ranking.read(path) else runs_in(path)


def report_sections(runs: Sequence[Scored], formats: Sequence[str] = ()) -> list[Section]:
    formats = list(dict.fromkeys(["svg", *formats]))
    groups = paired_groups(runs)
    sections = [Section("Summary", _summary(runs, groups, formats))]
    if len(runs) > 1:
        sections.append(Section("Comparison", _comparison(groups, formats)))
    for number, run in enumerate(runs, 1):
        prefix, owner = (f"run{number}-", f" of {run.label}") if len(runs) > 1 else ("", "")
        drawn = number <= _RUNS_WITH_FIGURES
        parts = {
            "Search": search.blocks(run, prefix, formats if drawn else ()),
            "Audit": _audit(run, prefix, formats),
            "Details": _details(run, prefix, formats if drawn else ()),
            "Scalp maps": _maps(run, prefix),
        }
        sections += [Section(title + owner, blocks, not drawn) for title, blocks in parts.items() if blocks]
    return sections


def _summary(
    runs: Sequence[Scored], groups: Sequence[Sequence[Scored]], formats: Sequence[str]
) -> list[Block]:
    blocks: list[Block] = []
    for caveat in dict.fromkeys(caveat for run in runs for caveat in run.run.results["caveats"]):
        labels = [run.label for run in runs if caveat in run.run.results["caveats"]]
        scope = "" if len(labels) == len(runs) else f" Of: {'; '.join(labels)}."
        blocks.append(Remark(caveat + scope, "warning"))
    notes = (text for run in runs for text in results.other_code(run.run.results))
    blocks += map(Remark, dict.fromkeys(notes))
    for run in runs:
        with suppress(InputError):  # the audit's own section says what is wrong
            if (audit := Audit.of(run.run)) and audit.warnings:
                blocks.append(Remark(f"Audit of {run.label}: {audit.conclusion()}", "warning"))
    blocks.append(scores.summary_table(runs))
    blocks += [
        figures.accuracy_by_subject(group, f"accuracy{_suffix(number, groups)}", formats)
        for number, group in enumerate(groups, 1)
    ]
    return [*blocks, scores.time_table(runs), *_commands(runs)]


def _commands(runs: Sequence[Scored]) -> list[Block]:
    """Each once, since the runs of a sweep or a study share theirs. Earlier releases recorded none."""
    commands = dict.fromkeys(filter(None, (run.run.results.get("command") for run in runs)))
    introduction = [Remark("To repeat this in a new folder:", "small")] if commands else []
    return [*introduction, *(Remark(str(command), "code") for command in commands)]


def _comparison(groups: Sequence[Sequence[Scored]], formats: Sequence[str]) -> list[Block]:
    blocks: list[Block | None] = []
    if len(groups) > 1:
        listed = " ".join(f"[{'; '.join(run.label for run in group)}]" for group in groups)
        text = f"Runs with different test trials are not paired. Each bracket is one set of trials: {listed}"
        blocks.append(Remark(text, "warning"))
    for number, group in enumerate(groups, 1):
        swept = len(group) > 1 and all("folds" in run.run.results for run in group)
        if swept or len(group) > 3:
            blocks.append(figures.heat_map(group, f"heat-map{_suffix(number, groups)}", formats))
        if swept and len({tuple(run.run.results["folds"]) for run in group}) == 1:
            nested = search.nested_accuracy(group)
            text = f"Test accuracy when each fold picks its own winner by validation score: {nested:.1%}."
            blocks.append(Remark(f"{text} {scores.joint_conditions(group)}"))
    return [block for block in (*blocks, comparison_table(groups)) if block is not None]


def _details(run: Scored, prefix: str, formats: Sequence[str]) -> list[Block]:
    blocks: list[Block | None] = [Remark(text, "warning") for text in results.lane_remarks(run.run.results)]
    if branches := run.run.results.get("branches"):
        rows = [Row(pair, run.conditions) for pair in (*branches.items(), ("fused", run.accuracy))]
        columns = [Column("branch"), Column("accuracy", ".1%")]
        blocks.append(Table(f"{prefix}branches", "Each branch alone", columns, rows))
    blocks += [scores.subject_table(run, f"{prefix}subjects"), scores.class_table(run, f"{prefix}classes")]
    if formats:
        blocks.append(figures.confusion_and_roc(run, f"{prefix}confusion-and-roc", formats))
        blocks.append(figures.learning_curves(run, f"{prefix}learning-curves", formats))
    else:
        blocks.append(Remark(f"For its figures: eegfuse report {run.run.path}"))
    blocks += [
        scores.subject_and_class_table(run, f"{prefix}subjects-and-classes"),
        scores.confusion_table(run, f"{prefix}confusion"),
        scores.settings_table(run, f"{prefix}settings"),
    ]
    return [block for block in blocks if block is not None]


def _audit(run: Scored, prefix: str, formats: Sequence[str]) -> list[Block]:
    try:
        audit = Audit.of(run.run)
    except InputError as error:
        return [Remark(str(error), "warning")]
    if audit is None:
        return []
    bars = {finding.name: finding.scores for finding in audit.findings if finding.scores}
    conditions = f"{run.label}: {audit.conditions}"
    if cheaper := audit.cheaper_permutations:
        conditions += f" Shuffled labels: {cheaper}."
    return [
        Remark(audit.conclusion(), "warning" if audit.warnings else "plain"),
        figures.audit_bars(bars, audit.chance, conditions, f"{prefix}audit", formats),
        audit.table(f"{prefix}audit"),
    ]


def _maps(run: Scored, prefix: str) -> list[Block]:
    try:
        maps = Maps.of(run.run)
    except InputError as error:
        return [Remark(str(error), "warning")]
    return [*maps.pictures(run.run, prefix), maps.peaks(f"{prefix}map-peaks")] if maps else []


def _suffix(number: int, groups: Sequence[Sequence[Scored]]) -> str:
    return f"-{number}" if len(groups) > 1 else ""
