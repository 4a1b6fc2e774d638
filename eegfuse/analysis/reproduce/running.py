"""Running a paper's experiments on the data at hand, and setting its figures beside ours."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from eegfuse.analysis import scores
from eegfuse.analysis.page import Block, Remark, Section, write_page
from eegfuse.analysis.report.writing import report_sections
from eegfuse.analysis.reproduce.claims import Claim, Dataset, Job, Paper, PaperTable
from eegfuse.analysis.reproduce.data import Available
from eegfuse.analysis.scores import Scored
from eegfuse.analysis.tables import Column, Row, Table
from eegfuse.errors import InputError
from eegfuse.methods.registry import create
from eegfuse.provenance import digest
from eegfuse.runs import folder, pretraining
from eegfuse.runs.train import Workspace, train

_CHANGEABLE = ("protocol", "folds", "channels", "window")


@dataclass(frozen=True)
class Changes:
    """The user's departures from the paper."""

    settings: Mapping[str, str] = field(default_factory=dict)  # each goes to the methods that have it
    epochs: int | None = None
    seeds: int = 1
    folds: int | None = None
    channels: tuple[str, ...] | None = None
    window: tuple[float, float] | None = None


class Outcome(NamedTuple):
    run: Scored | None
    marks: dict[str, str]  # how it differs from the paper's experiment: a tag, and a sentence


def with_tables(paper: Paper, names: Sequence[str] | None) -> Paper:
    known = list(dict.fromkeys(table.name for table in paper.tables))
    if unknown := [name for name in names or () if name not in known]:
        raise InputError(f"--tables takes {', '.join(known)} for this paper, not {unknown[0]!r}.")
    return paper._replace(tables=[table for table in paper.tables if not names or table.name in names])


def check_changes(paper: Paper, changes: Changes) -> None:
    """Refuses a wrong setting before any download."""
    jobs = paper.jobs()
    for key, value in changes.settings.items():
        if not any(key in vars(job.experiment.method()) for job in jobs):
            create(jobs[0].experiment.name, {key: value})  # raises, with a hint
    for job in jobs:
        try:
            adapted(job, changes).experiment.method()
        except InputError as error:
            raise InputError(f"{job.experiment.model}: {error}") from error


def adapted(job: Job, changes: Changes, data: Mapping[Dataset, Available] | None = None) -> Job:
    """The job as it will be run: with the user's changes and, once it is known, on the data at hand."""
    experiment, dataset, source = job.experiment, job.dataset, job.pretraining
    known = {*vars(experiment.method()), "recipe"}
    settings = {**experiment.settings, **{k: v for k, v in changes.settings.items() if k in known}}
    if data and str(experiment.protocol).startswith("sessions") and not data[dataset].has_sessions:
        experiment = replace(experiment, protocol="kfold")
    folds = experiment.folds
    if experiment.protocol in ("kfold", "pooled_trials", "cross_subject"):
        folds = changes.folds or folds
    if data is not None:
        dataset, source = data[dataset].dataset, data[source].dataset if source and source in data else None
        if experiment.protocol == "cross_subject" and folds:
            folds = min(folds, len(dataset.subjects))
    experiment = replace(
        experiment, settings=settings, epochs=changes.epochs, seeds=changes.seeds, folds=folds,
        channels=changes.channels or experiment.channels, window=changes.window,
        pretrain=source.name if source else None,
    )  # fmt: skip
    return Job(dataset, experiment, source)


def reproduce(
    paper: Paper, data: Mapping[Dataset, Available], changes: Changes, workdir: Path, workspace: Workspace
) -> dict[str, Outcome]:
    """Trains or resumes each job into a run folder under `workdir`. The result is keyed by `Job.key`."""
    if (workdir / "settings.json").exists():
        raise InputError(f"{workdir} holds a single run. Give the reproduction a --workdir of its own.")
    jobs = [job for job in paper.jobs() if job.dataset in data]
    outcomes = {}
    for number, job in enumerate(jobs, 1):
        ours, corpus = adapted(job, changes, data), data[job.dataset].corpus
        experiment = ours.experiment.completed_by(corpus)
        if experiment.protocol == "cross_subject" and len(ours.dataset.subjects) < 2:
            outcomes[job.key] = Outcome(None, {"NO DATA": "Not run: it needs at least two subjects."})
            continue
        source = data[job.pretraining].corpus if job.pretraining and job.pretraining in data else None
        code = digest(folder.naming_identity(experiment, corpus, pretraining.pretraining_identity(source)))[
            :6
        ]
        name = f"{experiment.model}-{corpus.name}-{experiment.protocol}-{code}"
        workspace.say(f"Experiment {number} of {len(jobs)}: {name}")
        try:
            run = train(experiment, corpus, workdir / name, workspace, source)
        except InputError as error:  # the other experiments may still suit this data
            workspace.say(f"Not run: {error}")
            outcomes[job.key] = Outcome(None, {"NOT RUN": f"Not run: {error}"})
        else:
            outcomes[job.key] = Outcome(Scored(run, experiment.name), _marks(paper, job, ours, data))
    return outcomes


def _marks(paper: Paper, job: Job, ours: Job, data: Mapping[Dataset, Available]) -> dict[str, str]:
    marks, corpus = {}, data[job.dataset].corpus
    if corpus.simulated:
        marks["SIMULATED"] = ""  # the run's own caveats say it in full, as they do for a cap
    if corpus.name != job.dataset.name or not paper.public_data:
        marks["OTHER DATA"] = "This is not the paper's data."
    elif any("unknown checksum" in note for note in corpus.notes):
        marks["UNVERIFIED FILES"] = "The files are not known to be the published ones."
    shortfalls = [
        f"{len(have.subjects)} of the {len(wanted.subjects)} subjects of {wanted.name}"
        for wanted, have in ((job.dataset, ours.dataset), (job.pretraining, ours.pretraining))
        if wanted and have and have.name == wanted.name and len(have.subjects) < len(wanted.subjects)
    ]
    if shortfalls:
        marks["SUBSET"] = f"Only {' and '.join(shortfalls)}."
    if job.pretraining and not ours.pretraining:
        marks["NOT PRETRAINED"] = f"The paper pretrains on {job.pretraining.name}."
    if ours.experiment.epochs is not None:
        marks["CAPPED"] = ""
    before, after = (
        vars(create(e.name, e.settings)) | {flag: getattr(e, flag) for flag in _CHANGEABLE}
        for e in (job.experiment, ours.experiment)
    )
    if changed := [f"{k}={scores.setting_text(value)}" for k, value in after.items() if value != before[k]]:
        marks["CHANGED"] = f"Changed: {' '.join(changed)}."
    return marks


def side_by_side(paper: Paper, outcomes: Mapping[str, Outcome]) -> list[Table]:
    tables = []
    for table in paper.tables:
        rows = [row for claim in table.claims if (row := _row(table, claim, outcomes))]
        columns = [Column("experiment"), Column("paper", table.style), Column("ours", table.style)]
        columns += [Column("protocol"), Column("marks")]
        name = "paper-" + re.sub(r"\W+", "-", table.title.lower()).strip("-")
        if rows:
            tables.append(Table(name, table.title, columns, rows, table.note))
    return tables


def _row(table: PaperTable, claim: Claim, outcomes: Mapping[str, Outcome]) -> Row | None:
    absent = Outcome(None, {"NO DATA": f"Not run: it needs {claim.job.dataset.title}."})
    own = [outcomes.get(job.key, absent) for job in claim.jobs]
    runs = [outcome.run for outcome in own if outcome.run]
    marks = {tag: text for outcome in own for tag, text in outcome.marks.items()}
    ours = claim.measure(*runs) if len(runs) == len(own) else None
    if (len(runs) == len(own) and ours is None) or (
        table.of_subjects and (not runs or "OTHER DATA" in marks)
    ):
        return None
    protocol = runs[0].protocol if runs else claim.job.experiment.protocol
    conditions = dict.fromkeys([*(run.conditions for run in runs), *filter(None, marks.values())])
    return Row([claim.label, claim.published, ours, protocol, ", ".join(marks)], " ".join(conditions))


def write_reproduction(paper: Paper, outcomes: Mapping[str, Outcome], out: Path) -> None:
    """The tables side by side, above the usual report on all the runs."""
    finished = {outcome.run.run.path: outcome.run.run for outcome in outcomes.values() if outcome.run}
    blocks: list[Block] = [Remark(paper.note)]
    if tags := dict.fromkeys(tag for outcome in outcomes.values() for tag in outcome.marks):
        blocks.append(Remark(f"This is not a full reproduction: {', '.join(tags)}.", "warning"))
    blocks += side_by_side(paper, outcomes)
    sections = [Section("The paper's figures beside ours", blocks)]
    write_page(paper.title, [*sections, *report_sections(scores.named(list(finished.values())))], out)
