"""The benchmarks, MOABB's datasets, a simulated demo and users' own recordings, all through `load`."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from eegfuse.data.events import Classes, as_classes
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
    data_dir: Path | str | None = None,
    cache_dir: Path | str | None = None,
    subjects: Sequence[str] | None = None,
    task: str | None = None,
    download_url: str | None = None,
    classes: Classes | None = None,
    sfreq: float | None = None,
    sessions: Sequence[str] | None = None,
    dataset_options: Mapping[str, Any] | None = None,
    **reader_options: Any,
) -> Corpus:
    """Opens a dataset, downloading and building whatever the cache lacks.

    Args:
        name: `bciiv2a`, `hgd`, `physionet`, `moabb:NAME` (any imagery dataset of MOABB, such as
            `moabb:BNCI2014_004`), `demo` (simulated) or `recordings` (your own files).
        data_dir: original files that you already have. It is only read, and nothing is downloaded. MOABB
            keeps its own folder, `MNE_DATA`.
        cache_dir: where downloads and built datasets go.
        subjects: such as `["1", "14"]`. By default, all that the dataset or `data_dir` has.
        task: the runs of `physionet`, the electrodes of `hgd`, or the BIDS task of `recordings`.
        download_url: an address to download from in place of the public ones; commas separate several.
        classes: event name to class name, to select, rename or merge classes. A list keeps the names.
        sfreq: for `recordings`, the sampling rate in Hz, where the files state none or a wrong one.
        sessions: such as `["1", "2"]`. By default, all.
        dataset_options: for `moabb:NAME`, the arguments of its class, such as `{"accept": True}`.
        **reader_options (Any): for `recordings`, the other keywords of `eegfuse.read_recording`.

    Returns:
        A `Corpus` for `eegfuse.train` and `eegfuse.evaluate`. Its `read()` yields one `Recording` at a time,
        and its `classes`, `window` and `protocol` are the dataset's usual ones.

    Raises:
        InputError: for missing or damaged files, a failed download, or an option that does not apply.

    Example:
        ```python
        corpus = eegfuse_datasets.load("physionet", subjects=["1", "2"], task="imagined_four")
        decoder = eegfuse.train(corpus)
        ```
    """
    classes = None if classes is None else as_classes(classes)
    subjects = [str(subjects)] if isinstance(subjects, str | int) else subjects
    folder = data_dir and str(Path(data_dir).expanduser().absolute())
    arguments: dict[str, Any] = {"data_dir": folder, "subjects": subjects, "task": task, "classes": classes}
    arguments |= {"download_url": download_url, "sfreq": sfreq, **reader_options}
    arguments |= {"sessions": [sessions] if isinstance(sessions, str) else sessions}
    arguments |= {"dataset_options": dataset_options and dict(dataset_options)}
    given = {key: value for key, value in arguments.items() if value is not None}
    cache = Path(cache_dir or default_cache_dir()).expanduser().absolute()
    # With these, a run folder can load its data again.
    corpus, source = _open(name, cache, **given), {"name": name, **given}

    @functools.cache
    def earlier() -> Corpus | None:
        then = corpus.earlier() if corpus.earlier else None
        return then and replace(then, source=source)

    return replace(corpus, source=source, earlier=corpus.earlier and earlier)


def _open(
    name: str,
    cache: Path,
    *,
    data_dir: str | None = None,
    subjects: Sequence[str] | None = None,
    task: str | None = None,
    download_url: str | None = None,
    classes: Mapping[str, str] | None = None,
    sessions: Sequence[str] | None = None,
    dataset_options: Mapping[str, Any] | None = None,
    **reader_options: Any,
) -> Corpus:
    if name not in NAMES and not name.startswith("moabb:"):
        raise InputError(
            f"There is no dataset {name!r}. --dataset is one of: {', '.join(NAMES)}, moabb:NAME."
        )
    if not name.startswith("moabb:"):
        _refuse_options(name, dataset_option=dataset_options)
    if name == "recordings":
        _refuse_options(name, download_url=download_url)
        if data_dir is None:
            raise InputError("--dataset=recordings needs --data_dir, the file or folder of your recordings.")
        from eegfuse.io.collection import open_recordings

        return open_recordings(
            data_dir, classes=classes, subjects=subjects, sessions=sessions, task=task, **reader_options
        )

    _refuse_options(name, **reader_options)
    if name.startswith("moabb:"):
        from eegfuse_datasets._moabb import find_dataset, open_dataset

        _refuse_options(name, data_dir=data_dir, task=task, download_url=download_url)
        dataset = find_dataset(name.removeprefix("moabb:"), dataset_options or {}, sessions)
        renaming = _renaming(name, list(dataset.event_id), {}, classes)
        return _rename(open_dataset(name, dataset, subjects, sessions), renaming)

    if name == "demo":
        from eegfuse_datasets._demo import N_SUBJECTS, SESSIONS, simulate

        _refuse_options(name, data_dir=data_dir, task=task, download_url=download_url)
        chosen = choose_subjects(name, N_SUBJECTS, subjects)
        renaming = _renaming(name, simulate(chosen).classes, CUE_CODES, classes)
        corpus, earlier = (
            _rename(_only_sessions(simulate(chosen, flawless), sessions, SESSIONS), renaming)
            for flawless in (False, True)
        )
        return replace(corpus, earlier=lambda: replace(earlier, version=1))

    if find_spec("array_record") is None:
        raise InputError(
            f"--dataset={name} needs the package array_record, which has no build for Windows. Use WSL, or "
            "read the files with --dataset=recordings."
        )
    from eegfuse_datasets._store import open_benchmark

    benchmark, root, folder = _BENCHMARKS[name], cache / "datasets", Path(data_dir) if data_dir else None
    plan = make_plan(
        benchmark, root, task=task, subjects=subjects, data_dir=folder, download_url=download_url
    )
    renaming = _renaming(name, benchmark.tasks[plan.task].classes, benchmark.event_codes, classes)
    return _rename(_only_sessions(open_benchmark(plan, root, cache / "downloads"), sessions), renaming)


def _refuse_options(dataset: str, **options: Any) -> None:
    if given := [f"--{option}" for option, value in options.items() if value is not None]:
        raise InputError(f"--dataset={dataset} does not take {' or '.join(given)}: leave it out.")


def _only_sessions(corpus: Corpus, sessions: Sequence[str] | None, known: Sequence[str] = ()) -> Corpus:
    """Without its `known` sessions, the corpus is read to find them."""
    if not sessions:
        return corpus
    from eegfuse.io.naming import chosen_sessions

    chosen = set(chosen_sessions(known or (recording.session for recording in corpus.read()), sessions))
    return replace(
        corpus,
        read=lambda: (recording for recording in corpus.read() if recording.session in chosen),
        protocol="kfold" if corpus.protocol == "sessions" and len(chosen) < 2 else corpus.protocol,
    )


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
