"""A paper's study on as much of its data as the user has, with every departure from the paper marked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from eegfuse.analysis import scores
from eegfuse.analysis.page import Block, Remark, Section, write_page
from eegfuse.analysis.report.writing import report_sections
from eegfuse.analysis.scores import Scored
from eegfuse.analysis.tables import Table
from eegfuse.data.recording import Corpus
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.evaluation.protocols import WITH_FOLDS
from eegfuse.methods.registry import create
from eegfuse.provenance import digest
from eegfuse.runs import folder, pretraining, resuming
from eegfuse.runs.folder import Run
from eegfuse.runs.workspace import Workspace
from eegfuse.studies import published, running
from eegfuse.studies.file import Cell, Study, read_study
from eegfuse.studies.published import Outcome, Place
from eegfuse.studies.running import Loader, Task

PAPERS = Path(__file__).parent / "papers"

_CHANGEABLE = ("protocol", "folds", "channels", "window")


class Dataset(NamedTuple):
    name: str
    task: str | None
    subjects: tuple[str, ...]

    @property
    def title(self) -> str:
        return f"{self.name} {self.task}" if self.task else self.name


class Available(NamedTuple):
    """What the user has in place of one of the paper's datasets."""

    corpus: Corpus
    dataset: Dataset  # with the subjects that it really has
    has_sessions: bool  # two or more for every subject

    @classmethod
    def of(cls, corpus: Corpus) -> "Available":
        sessions: dict[str, set[str]] = {}
        for recording in corpus.read():
            sessions.setdefault(recording.subject, set()).add(recording.session)
        dataset = Dataset(corpus.name, corpus.source.get("task"), tuple(sessions))
        return cls(corpus, dataset, all(len(own) > 1 for own in sessions.values()))


@dataclass(frozen=True)
class Changes:
    """The user's departures from the paper."""

    settings: Mapping[str, str] = field(default_factory=dict)  # each goes to the methods that have it
    epochs: int | None = None
    seeds: int = 1
    folds: int | None = None
    channels: tuple[str, ...] | None = None
    window: tuple[float, float] | None = None


def paper(name: str, tables: Sequence[str] | None = None) -> Study:
    """The study of a paper that ships with eegfuse, with just the cells that these tables show."""
    study = read_study(PAPERS / f"{name}.toml")
    known = list(dict.fromkeys(table.name for table in study.published))
    if unknown := [each for each in tables or () if each not in known]:
        raise InputError(f"--tables takes {', '.join(known)} for this paper, not {unknown[0]!r}.")
    chosen = [table for table in study.published if table.name in (tables or known)]
    cells = (Cell(*place) for table in chosen for claim in table.claims for place in claim.places)
    return replace(study, published=chosen, jobs={cell: study.jobs[cell] for cell in cells})


def needs(study: Study, cell: Cell) -> tuple[Dataset, Dataset | None]:
    """The paper's data for a cell, and its data for pretraining."""
    own = {name: Dataset(x["name"], x.get("task"), x["subjects"]) for name, x in study.sources.items()}
    pretrain = study.jobs[cell].experiment.pretrain
    return own[cell.data], next((each for each in own.values() if each.name == pretrain), None)


def datasets_of(study: Study) -> list[Dataset]:
    return list(dict.fromkeys(each for cell in study.jobs for each in needs(study, cell) if each))


def find(
    study: Study,
    load: Loader,
    folders: Sequence[str],
    subjects: Sequence[str] | None,
    say: Callable[[str], None],
) -> dict[Dataset, Available]:
    """Each dataset from the first of `folders` that has it. Without folders, it is downloaded."""
    data = {}
    for dataset in datasets_of(study):
        if not folders:
            data[dataset] = _among(dataset, load, None, subjects or dataset.subjects)
            continue
        problems = []
        for place in folders:
            try:
                data[dataset] = _in_folder(dataset, load, place, subjects)
                break
            except InputError as error:
                problems.append(str(error))
        else:
            say(f"Left out: {dataset.title}. {' '.join(problems)}")
    return data


def _in_folder(dataset: Dataset, load: Loader, place: str, subjects: Sequence[str] | None) -> Available:
    try:
        return _among(dataset, load, place, subjects or dataset.subjects)
    except InputError:
        whole = load({"name": dataset.name, "task": dataset.task, "data_dir": place})
    present = Available.of(whole).dataset.subjects
    if not (chosen := [name for name in present if not subjects or name in subjects]):
        raise InputError(f"{place} has only subjects {', '.join(present)} of {dataset.title}.")
    return _among(dataset, load, place, chosen)


def _among(dataset: Dataset, load: Loader, place: str | None, names: Sequence[str]) -> Available:
    if not (wanted := tuple(name for name in dataset.subjects if name in names)):
        raise InputError(f"The paper uses none of the subjects {', '.join(names)} of {dataset.name}.")
    return Available.of(
        load({"name": dataset.name, "task": dataset.task, "data_dir": place, "subjects": wanted})
    )


def check_changes(study: Study, changes: Changes) -> None:
    """Refuses a wrong setting before any download."""
    experiments = [job.experiment for job in study.jobs.values()]
    for key, value in changes.settings.items():
        if not any(key in vars(each.method()) for each in experiments):
            create(experiments[0].name, {key: value})  # raises, with a hint
    for each in experiments:
        try:
            _changed(each, changes).method()
        except InputError as error:
            raise InputError(f"{each.model}: {error}") from error


def _changed(experiment: Experiment, changes: Changes) -> Experiment:
    known = {*vars(experiment.method()), "recipe"}
    return replace(
        experiment,
        settings={**experiment.settings, **{k: v for k, v in changes.settings.items() if k in known}},
        epochs=changes.epochs,
        seeds=changes.seeds,
        folds=(changes.folds or experiment.folds) if experiment.protocol in WITH_FOLDS else experiment.folds,
        channels=changes.channels or experiment.channels,
        window=changes.window,
    )


def _adapted(
    experiment: Experiment, changes: Changes, own: Available, source: Available | None
) -> Experiment:
    """With the user's changes, and as the data at hand allows."""
    if str(experiment.protocol).startswith("sessions") and not own.has_sessions:
        experiment = replace(experiment, protocol="kfold")
    experiment = _changed(experiment, changes)
    if experiment.protocol == "cross_subject" and experiment.folds:
        experiment = replace(experiment, folds=min(experiment.folds, len(own.dataset.subjects)))
    return replace(experiment, pretrain=source.dataset.name if source else None)


def reproduce(
    study: Study, data: Mapping[Dataset, Available], changes: Changes, workdir: Path, workspace: Workspace
) -> dict[Place, Outcome]:
    """Trains or resumes each cell into a run folder under `workdir`."""
    if Run(workdir).exists:
        raise InputError(f"{workdir} holds a single run. Give the reproduction a --workdir of its own.")
    outcomes, tasks, begun = {}, {}, {}
    for cell, job in study.jobs.items():
        (dataset, earlier), place = needs(study, cell), (cell.method, cell.data)
        own, source = data.get(dataset), data.get(earlier) if earlier else None
        if own is None:
            outcomes[place] = Outcome(None, {"NO DATA": f"Not run: it needs {dataset.title}."})
        elif job.experiment.protocol == "cross_subject" and len(own.dataset.subjects) < 2:
            outcomes[place] = Outcome(None, {"NO DATA": "Not run: it needs at least two subjects."})
        else:
            ours = _adapted(job.experiment, changes, own, source)
            task = Task(
                str(cell), ours.completed_by(own.corpus), own.corpus, source.corpus if source else None
            )
            path = workdir / _folder_name(task)
            tasks[path] = task._replace(experiment=resuming.as_begun(task.experiment, path))
            marks = _marks_of_data(study, cell, own, source) | _marks_of_changes(job.experiment, ours)
            begun[place] = path, marks
    plans, failures = running.planned(tasks, workspace)
    failures |= running.train(tasks, plans, workspace)
    for place, (path, marks) in begun.items():
        if path in failures:
            outcomes[place] = Outcome(None, {"NOT RUN": f"Not run: {failures[path]}"})
        else:
            outcomes[place] = Outcome(Scored(Run(path), place[0]), marks)
    return outcomes


def _folder_name(task: Task) -> str:
    experiment, origin = task.experiment, pretraining.pretraining_identity(task.source)
    code = digest(folder.naming_identity(experiment, task.corpus, origin))[:6]
    return f"{experiment.model}-{task.corpus.name}-{experiment.protocol}-{code}"


def _marks_of_data(study: Study, cell: Cell, own: Available, source: Available | None) -> dict[str, str]:
    (dataset, earlier), marks = needs(study, cell), {}
    if own.corpus.simulated:
        marks["SIMULATED"] = ""  # the run's own caveats say it in full, as they do for a cap
    if own.corpus.name != dataset.name or any(table.other_data for table in study.published):
        marks["OTHER DATA"] = "This is not the paper's data."
    elif any("unknown checksum" in note for note in own.corpus.notes):
        marks["UNVERIFIED FILES"] = "The files are not known to be the published ones."
    shortfalls = [
        f"{len(have.subjects)} of the {len(wanted.subjects)} subjects of {wanted.name}"
        for wanted, have in ((dataset, own.dataset), (earlier, source and source.dataset))
        if wanted and have and have.name == wanted.name and len(have.subjects) < len(wanted.subjects)
    ]
    if shortfalls:
        marks["SUBSET"] = f"Only {' and '.join(shortfalls)}."
    if earlier and not source:
        marks["NOT PRETRAINED"] = f"The paper pretrains on {earlier.name}."
    return marks


def _marks_of_changes(theirs: Experiment, ours: Experiment) -> dict[str, str]:
    marks = {} if ours.epochs is None else {"CAPPED": ""}
    before, after = (
        vars(create(each.name, each.settings)) | {flag: getattr(each, flag) for flag in _CHANGEABLE}
        for each in (theirs, ours)
    )
    if changed := [f"{k}={scores.setting_text(value)}" for k, value in after.items() if value != before[k]]:
        marks["CHANGED"] = f"Changed: {' '.join(changed)}."
    return marks


def side_by_side(study: Study, outcomes: Mapping[Place, Outcome]) -> list[Table]:
    return published.side_by_side(study.published, outcomes, study.protocols)


def write_reproduction(study: Study, outcomes: Mapping[Place, Outcome], out: Path) -> None:
    """The tables side by side, above the usual report on all the runs."""
    finished = {outcome.run.run.path: outcome.run.run for outcome in outcomes.values() if outcome.run}
    blocks: list[Block] = [Remark(study.note)]
    if tags := dict.fromkeys(tag for outcome in outcomes.values() for tag in outcome.marks):
        blocks.append(Remark(f"This is not a full reproduction: {', '.join(tags)}.", "warning"))
    sections = [Section("The paper's figures beside ours", [*blocks, *side_by_side(study, outcomes)])]
    write_page(study.title, [*sections, *report_sections(scores.named(list(finished.values())))], out)
