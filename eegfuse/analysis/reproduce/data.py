"""Finding as much of a paper's data as the user has."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from eegfuse.analysis.reproduce.claims import Dataset, Paper
from eegfuse.data.recording import Corpus
from eegfuse.errors import InputError

Load = Callable[[Mapping[str, Any]], Corpus]  # of the arguments of `eegfuse_datasets.load`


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


def find(
    paper: Paper,
    load: Load,
    folders: Sequence[str],
    subjects: Sequence[str] | None,
    say: Callable[[str], None],
) -> dict[Dataset, Available]:
    """Each dataset from the first of `folders` that has it. Without folders, it is downloaded."""
    data = {}
    for dataset in paper.datasets():
        if not folders:
            data[dataset] = _among(dataset, load, None, subjects or dataset.subjects)
            continue
        problems = []
        for folder in folders:
            try:
                data[dataset] = _in_folder(dataset, load, folder, subjects)
                break
            except InputError as error:
                problems.append(str(error))
        else:
            say(f"Left out: {dataset.title}. {' '.join(problems)}")
    return data


def _in_folder(dataset: Dataset, load: Load, folder: str, subjects: Sequence[str] | None) -> Available:
    try:
        return _among(dataset, load, folder, subjects or dataset.subjects)
    except InputError:
        whole = load({"name": dataset.name, "task": dataset.task, "data_dir": folder})
    present = Available.of(whole).dataset.subjects
    if not (chosen := [name for name in present if not subjects or name in subjects]):
        raise InputError(f"{folder} has only subjects {', '.join(present)} of {dataset.title}.")
    return _among(dataset, load, folder, chosen)


def _among(dataset: Dataset, load: Load, folder: str | None, names: Sequence[str]) -> Available:
    if not (wanted := tuple(name for name in dataset.subjects if name in names)):
        raise InputError(f"The paper uses none of the subjects {', '.join(names)} of {dataset.name}.")
    return Available.of(
        load({"name": dataset.name, "task": dataset.task, "data_dir": folder, "subjects": wanted})
    )
