"""The benchmarks, a simulated demo and users' own recordings, behind one function: `load`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from eegfuse.data.recording import Corpus, Recording
from eegfuse.errors import InputError
from eegfuse.files import default_cache_dir
from eegfuse_datasets._bciiv2a import BCIIV2A, CUE_CODES
from eegfuse_datasets._hgd import HGD
from eegfuse_datasets._physionet import PHYSIONET
from eegfuse_datasets._plan import choose_subjects, make_plan

__all__ = ["NAMES", "load"]

_BENCHMARKS = {benchmark.name: benchmark for benchmark in (BCIIV2A, HGD, PHYSIONET)}
NAMES = (*_BENCHMARKS, "demo", "recordings")


def load(
    name: str,
    *,
    data_dir: Path | None = None,
    cache_dir: Path | None = None,
    subjects: Sequence[str] | None = None,
    task: str | None = None,
    download_url: str | None = None,
    classes: Mapping[str, str] | None = None,
    sfreq: float | None = None,
    **reader_options: Any,
) -> Corpus:
    """Opens a dataset, downloading and building whatever the cache lacks.

    Args:
        name: `bciiv2a`, `hgd`, `physionet`, `demo` (simulated) or `recordings` (your own files).
        data_dir: original files that you already have. It is only read, and nothing is downloaded.
        cache_dir: where downloads and built datasets go.
        subjects: such as `["1", "14"]`. By default, all that the dataset or `data_dir` has.
        task: the runs of `physionet`, or the electrodes of `hgd`.
        download_url: an address to download from in place of the public ones; commas separate several.
        classes: event name to class name, to select, rename or merge classes.
        sfreq: for `recordings`, the rate of files that do not state it.
        **reader_options: for `recordings`, passed on to its readers.

    Raises:
        InputError: for missing or damaged files, a failed download, or an option that does not apply.
    """
    if name not in NAMES:
        raise InputError(f"There is no dataset {name!r}. --dataset is one of: {', '.join(NAMES)}.")
    if name == "recordings":
        _refuse(name, task=task, download_url=download_url)
        if data_dir is None:
            raise InputError("--dataset=recordings needs --data_dir, the file or folder of your recordings.")
        from eegfuse.io.collection import open_recordings

        return open_recordings(
            Path(data_dir), classes=classes, sfreq=sfreq, subjects=subjects, **reader_options
        )

    _refuse(name, sfreq=sfreq, **reader_options)
    if name == "demo":
        from eegfuse_datasets._demo import N_SUBJECTS, simulate

        _refuse(name, data_dir=data_dir, task=task, download_url=download_url)
        corpus = simulate(choose_subjects(name, N_SUBJECTS, subjects))
        return _rename(corpus, _renaming(name, corpus.classes, CUE_CODES, classes))

    if find_spec("array_record") is None:
        raise InputError(
            f"--dataset={name} needs the package array_record, which has no build for Windows. Use WSL, or "
            "read the files with --dataset=recordings."
        )
    from eegfuse_datasets._cache import open_benchmark

    benchmark, cache = _BENCHMARKS[name], Path(cache_dir or default_cache_dir()).expanduser().absolute()
    root = cache / "datasets"
    plan = make_plan(
        benchmark, root, task=task, subjects=subjects, data_dir=data_dir, download_url=download_url
    )
    renaming = _renaming(name, benchmark.tasks[plan.task].classes, benchmark.event_codes, classes)
    return _rename(open_benchmark(plan, root, cache / "downloads"), renaming)


def _refuse(dataset: str, **options: Any) -> None:
    if given := [f"--{option}" for option, value in options.items() if value is not None]:
        raise InputError(f"--dataset={dataset} does not take {' or '.join(given)}: leave it out.")


def _renaming(
    dataset: str, known: Sequence[str], codes: Mapping[str, str], classes: Mapping[str, str] | None
) -> dict[str, str] | None:
    if classes is None:
        return None
    renaming = {codes.get(event, event): name for event, name in classes.items()}
    if unknown := [event for event in renaming if event not in known]:
        raise InputError(f"--classes names {', '.join(unknown)}, but {dataset} has {', '.join(known)}.")
    if len(set(renaming.values())) < 2:
        raise InputError(f"--classes must make at least two classes out of {', '.join(known)}.")
    return renaming


def _rename(corpus: Corpus, renaming: Mapping[str, str] | None) -> Corpus:
    if renaming is None:
        return corpus

    def renamed(recording: Recording) -> Recording:
        kept = (event for event in recording.events if event.name in renaming)
        return replace(recording, events=tuple(event._replace(name=renaming[event.name]) for event in kept))

    classes = tuple(dict.fromkeys(renaming.values()))
    return replace(corpus, read=lambda: map(renamed, corpus.read()), classes=classes)
