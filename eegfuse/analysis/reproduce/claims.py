"""A paper as data: its tables, and for each figure the experiment and the measure behind it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from eegfuse.analysis.scores import Scored
from eegfuse.evaluation import metrics
from eegfuse.evaluation.experiment import Experiment
from eegfuse.evaluation.voting import voted_accuracy

# None where the run lacks the subject or class that the figure is about.
Measure = Callable[..., float | None]


class Dataset(NamedTuple):
    name: str
    task: str | None
    subjects: tuple[str, ...]

    @property
    def title(self) -> str:
        return f"{self.name} {self.task}" if self.task else self.name


class Job(NamedTuple):
    dataset: Dataset
    experiment: Experiment
    pretraining: Dataset | None = None

    @property
    def key(self) -> str:
        """Equal for jobs that train the same, however their settings are spelt."""
        flags = vars(self.experiment) | {"settings": self.experiment.method()}
        return repr((self.dataset, flags, self.pretraining))


def job(
    dataset: Dataset, model: str, protocol: str, pretraining: Dataset | None = None, **fields: Any
) -> Job:
    """An experiment with the paper's own recipe, in place of our default one."""
    pretrain = pretraining.name if pretraining else None
    fields["settings"] = {"recipe": "paper", **fields.get("settings", {})}
    return Job(dataset, Experiment(model, protocol=protocol, pretrain=pretrain, **fields), pretraining)


def accuracy(run: Scored) -> float:
    return run.accuracy


class Claim(NamedTuple):
    label: str
    published: float | str | None  # a share from 0 to 1; None where the paper has no such figure
    job: Job
    measure: Measure = accuracy
    against: Job | None = None  # the measure's second run

    @property
    def jobs(self) -> list[Job]:
        return [self.job, self.against] if self.against else [self.job]


class PaperTable(NamedTuple):
    name: str  # for --tables
    title: str
    claims: Sequence[Claim]
    note: str = ""
    style: str = ".1%"
    of_subjects: bool = False  # such a table means nothing on another dataset


class Paper(NamedTuple):
    title: str
    tables: Sequence[PaperTable]
    note: str  # how our experiments differ from the paper's
    public_data: bool = True

    def jobs(self) -> list[Job]:
        every = (job for table in self.tables for claim in table.claims for job in claim.jobs)
        return list({job.key: job for job in every}.values())

    def datasets(self) -> list[Dataset]:
        return list(dict.fromkeys(d for job in self.jobs() for d in (job.dataset, job.pretraining) if d))


def numbered(first: int, last: int, without: Sequence[int] = ()) -> tuple[str, ...]:
    return tuple(str(number) for number in range(first, last + 1) if number not in without)


def of_subject(subject: str) -> Measure:
    return lambda run: run.subjects.get(subject, {}).get("accuracy")


def auc_of_subject(subject: str) -> Measure:
    return lambda run: (
        metrics.defined_mean(run.by_subject_and_class[subject].auc) if subject in run.subjects else None
    )


def of_class(score: str, name: str) -> Measure:
    """`score` is a field of `ClassScores`."""
    return lambda run: (
        float(getattr(run.by_class, score)[run.classes.index(name)]) if name in run.classes else None
    )


def voted(repetitions: int) -> Measure:
    def measure(run: Scored) -> float:
        rows = run.predictions
        groups = np.char.add(np.char.add(rows.subjects, " "), rows.seeds.astype(str))
        return voted_accuracy(rows.labels, rows.probabilities, repetitions, groups)

    return measure
