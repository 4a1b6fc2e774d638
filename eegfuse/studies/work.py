"""A study's work: listing it, checking it and carrying it out."""

from collections.abc import Hashable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import eegfuse_datasets
from eegfuse.analysis.report.writing import STUDY
from eegfuse.analysis.tables import Column, Row, Table
from eegfuse.data.recording import Corpus
from eegfuse.errors import InputError
from eegfuse.runs import folder, ranking
from eegfuse.runs.batches import group_key
from eegfuse.runs.folder import Run
from eegfuse.runs.planning import Plan
from eegfuse.runs.workspace import Workspace
from eegfuse.studies import findings, running
from eegfuse.studies.file import Cell, Study, is_dataset
from eegfuse.studies.findings import Findings
from eegfuse.studies.keys import path_to
from eegfuse.studies.running import Work
from eegfuse.training.runtime import processes
from eegfuse.wording import counted


def default_workdir(study: Study) -> Path:
    return Path("runs") / folder.file_name(study.path.stem)


def run(study: Study, workdir: Path, workspace: Workspace, *, train: bool = True) -> Findings:
    """Trains or resumes every cell that can be. It leaves the findings to be written."""
    with processes.failing_together(), ExitStack() as lock:
        _check_workdir(workdir)
        work = running.work_of(study, workdir, partial(_load, workspace))
        failures: dict[Path, str] = {}
        if train:
            study, plans, _, failures = _checked(study, work, workspace)
            with processes.in_step():
                if workspace.writes:
                    lock.enter_context(folder.locked(workdir))
                    findings.record_files(workdir, findings.files_of(workdir))
            workspace.say(f"Study folder: {workdir}")
            failures |= running.train(work.tasks, plans, workspace)
            failures |= running.tune(
                {x: task for x, task in work.tasks.items() if x not in failures}, workspace
            )
        outcomes = running.outcomes_of(study, work, failures)
    if not train and not any(outcome.run for outcome in outcomes.values()):
        raise InputError(f"{workdir} holds no finished run of this study.")
    return Findings(study, workdir, outcomes, work.folders, running.same_people(work))


def planned(study: Study, workdir: Path, workspace: Workspace) -> tuple[str, int]:
    """The work as a table, and how many cells cannot run. It downloads nothing and makes no folder."""
    _check_workdir(workdir)
    at_hand = replace(study, jobs={x: job for x, job in study.jobs.items() if not _may_download(study, x)})
    work = running.work_of(at_hand, workdir, partial(_load, workspace))
    checked, plans, searched, failures = _checked(at_hand, work, replace(workspace, verbose=False))
    programs: dict[Hashable, int] = {}
    parts = {
        path: programs.setdefault(group_key(next(iter(plan.fits))), len(programs) + 1)
        for path, plan in plans.items()
    }
    parts |= {path: programs.setdefault(path, len(programs) + 1) for path in searched}
    lanes = {path: len(plan.fits) for path, plan in plans.items()} | searched
    done = {path: len(list(path.glob("*/" * (path in searched) + "checkpoints/*/final"))) for path in lanes}
    done |= {path: lanes[path] for path in searched if ranking.is_finished(path)}
    rows = []
    for cell, job in study.jobs.items():
        path, todo = work.folders.get(cell), ["", "", "", "not checked: its data may need a download"]
        if path and cell not in checked.jobs:
            continue
        if path in failures:
            todo[-1] = f"CANNOT RUN: {failures[path]}"
        elif path:
            todo = [*map(str, (parts[path], lanes[path], lanes[path] - done[path])), path.name]
        point = f"{cell.curve}={cell.value_text}" * bool(cell.curve)
        rows.append(Row([cell.method, cell.data, point, job.experiment.seeds, *todo], ""))
    columns = [
        *map(Column, ("method", "data", "curve")),
        *(Column(x, "d") for x in ("seeds", "part", "lanes", "to train")),
    ]
    waiting = counted(sum(lanes.values()) - sum(done.values()), "lane")
    note = (
        f"{counted(len(rows), 'cell')}, with {waiting} to train apart from pretraining and refits. The "
        f"cells of a part train together. Their folders go in {workdir / running.RUNS}."
    )
    table = Table("plan", study.title, [*columns, Column("folder")], rows, note)
    return table.as_text(), sum(work.folders[cell] in failures for cell in checked.jobs)


def _checked(
    study: Study, work: Work, workspace: Workspace
) -> tuple[Study, dict[Path, Plan], dict[Path, int], dict[Path, str]]:
    """The study without the optional points that cannot be, each run's plan, each search's lanes, and why
    some cannot run.

    Where no method can run on some data, or at some point of a curve, the file is at fault and is refused.
    """
    plans, failures = running.planned(work.tasks, workspace)
    searched, failed_searches = running.planned_searches(work.tasks, workspace)
    failures |= failed_searches
    jobs, by_key = {}, dict[str, list[Cell]]()
    for cell, job in study.jobs.items():
        if job.is_optional and work.folders[cell] in failures:
            workspace.say(f"Note: {cell} is left out. {failures[work.folders[cell]]}")
            continue
        jobs[cell] = job
        key = f"curves.{cell.curve} at {cell.value_text}" if cell.curve else path_to("data", cell.data)
        by_key.setdefault(key, []).append(cell)
    for key, cells in by_key.items():
        if all(work.folders[cell] in failures for cell in cells):
            raise InputError(
                f"{study.path}: {key}: {cells[0].method} cannot run. {failures[work.folders[cells[0]]]}"
            )
    for cell in (cell for cell in jobs if work.folders[cell] in failures):
        workspace.say(f"Warning: {cell} cannot run, and will leave a gap. {failures[work.folders[cell]]}")
    return replace(study, jobs=jobs), plans, searched, failures


def _check_workdir(workdir: Path) -> None:
    if workdir.is_file() or Run(workdir).exists or ranking.is_finished(workdir):
        raise InputError(f"{workdir} is a file, a run or a sweep. Give the study a --workdir of its own.")
    own = [*findings.files_of(workdir), STUDY]
    for name in ("report.html", "table.csv", "table.tex", "table.md", "curves.csv", "subjects.csv"):
        if name not in own and (workdir / name).exists():
            raise InputError(f"The study would overwrite {workdir / name}. Choose another --workdir.")


def _may_download(study: Study, cell: Cell) -> bool:
    source, job = study.sources[cell.data], study.jobs[cell]
    wanted = [source]
    if job.experiment.pretrain != source["name"] and is_dataset(job.experiment.pretrain or ""):
        wanted.append({"name": job.experiment.pretrain, **job.pretraining})
    return any(not each.get("data_dir") and each["name"] not in ("demo", "recordings") for each in wanted)


def _load(workspace: Workspace, source: Mapping[str, Any]) -> Corpus:
    return eegfuse_datasets.load(**source, cache_dir=workspace.cache_dir)
