"""From the arguments of the Python API to an experiment and a corpus, as the command's flags give them."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypedDict

import numpy as np

from eegfuse.api.metadata import Metadata, metadata_of
from eegfuse.data.recording import KEPT_DATA, Corpus, Recording
from eegfuse.data.trials import Trials
from eegfuse.decoding import arrays, as_given
from eegfuse.decoding.arrays import Form
from eegfuse.decoding.decoder import Decoder
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import POOLED, Experiment
from eegfuse.evaluation.protocols import GIVEN, GivenFolds
from eegfuse.evaluation.trial_cache import ArrayCorpus
from eegfuse.methods.own import resolve
from eegfuse.runs import ahead
from eegfuse.runs.folder import Run
from eegfuse.runs.pretraining import Origin
from eegfuse.runs.resuming import data_as_begun
from eegfuse.runs.workspace import Workspace
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.training.method import Method

DEFAULT_MODEL = "eegfuse"

_OF_TRIALS = ("subjects", "sessions", "runs")


class Options(TypedDict, total=False):
    """The keywords of `train`, whose docstring describes them."""

    model: Any
    settings: Mapping[str, Any] | None
    epochs: int | None
    sfreq: float | None
    channels: Sequence[str] | None
    tmin: float
    picks: Sequence[str] | str
    window: tuple[float, float] | None
    band: tuple[float, float] | None
    align: bool | Literal["past"]
    subjects: Any
    sessions: Any
    runs: Any
    pretrain: str | PathLike[str] | Corpus | Decoder | None


class EvaluationOptions(Options, total=False):
    """The keywords of `evaluate` and `sweep`."""

    protocol: Any
    folds: int | None
    test_subjects: Sequence[str | int] | None
    test_sessions: Sequence[str | int] | None
    train_trials: int | None
    branches_from: str | PathLike[str] | None
    seeds: int
    workdir: str | PathLike[str] | None
    tensorboard: bool
    verbose: bool


class Job(NamedTuple):
    experiment: Experiment
    corpus: Corpus
    source: Origin | None  # of pretraining
    workdir: Path
    workspace: Workspace
    classes: tuple[Any, ...]  # as the labels were given
    form: Form | None  # of an array; None for recordings
    microvolts: float  # in the unit of an array


def job_of(data: Any, labels: Any, options: Mapping[str, Any], allowed: type) -> Job:
    """`allowed` is the class that lists the keywords."""
    if unknown := [name for name in options if name not in allowed.__annotations__]:
        raise InputError(
            f"There is no keyword {unknown[0]}. A method's own go in settings={{'{unknown[0]}': ...}}."
        )
    model, protocol = resolve(options.get("model", DEFAULT_MODEL)), options.get("protocol")
    corpus: Corpus
    if isinstance(data, Corpus):
        of_arrays = [name for name in ("sfreq", "channels", "tmin", *_OF_TRIALS) if name in options]
        if given := ["labels"] * (labels is not None) + of_arrays:
            raise InputError(
                f"Recordings state their own {given[0]}: leave it out. picks chooses electrodes."
            )
        corpus, classes, form, microvolts = data, data.classes, None, 1.0
    else:
        signal, form = arrays.unpack(
            data, options.get("sfreq"), options.get("channels"), options.get("tmin", 0), labels
        )
        names, ids = arrays.labels_of(data, labels)
        classes = tuple(names.tolist())
        corpus, microvolts = (
            _corpus_of(signal, form, ids, classes, options, metadata_of(data, ids, options)),
            signal.factor,
        )
    given_folds = None if protocol is None or isinstance(protocol, str) else GivenFolds(protocol)
    if given_folds and (others := [x for x in ("folds", "test_subjects", "test_sessions") if options.get(x)]):
        raise InputError(f"This protocol gives the folds itself: leave {others[0]} out.")
    if not given_folds and protocol == "pooled_windows":
        raise InputError("pooled_windows leaks, and only `eegfuse train` offers it. Choose another protocol.")
    pretrain, workdir = options.get("pretrain"), options.get("workdir")
    if options.get("tensorboard") and workdir is None:
        raise InputError("tensorboard=True writes into the run folder, so it needs a workdir.")
    experiment = Experiment(
        model,
        dict(options.get("settings") or {}),
        protocol=GIVEN if given_folds else protocol,
        given_folds=given_folds,
        folds=whole("folds", options.get("folds"), 1),
        test_subjects=_names(options.get("test_subjects")),
        test_sessions=_names(options.get("test_sessions")),
        train_trials=whole("train_trials", options.get("train_trials"), 0),
        seeds=whole("seeds", options.get("seeds", 1), 1) or 1,
        epochs=whole("epochs", options.get("epochs"), 1),
        channels=_names(options.get("picks")) or ("all",),
        band=_pair("band", options.get("band")),
        window=_pair("window", options.get("window")),
        align=options.get("align") or False,
        pretrain=_name_of(pretrain),
        branches_from=_name_of(options.get("branches_from")),
    )
    workspace = Workspace(
        verbose=bool(options.get("verbose")),
        tensorboard=bool(options.get("tensorboard")),
        memory={} if workdir is None else None,
    )
    path = Path(workdir or "memory").expanduser()
    corpus = data_as_begun(corpus, Run(path)) if workdir else corpus
    experiment = experiment.completed_by(corpus)
    if form:
        ahead.require_room_for(len(ids), next(corpus.read()), experiment, corpus.classes)
    is_decoder = allowed is Options and (
        isinstance(pretrain, Decoder) or Path(str(experiment.pretrain)).is_file()
    )
    source = None if is_decoder else _source(pretrain, corpus)
    source = Run(Path(experiment.branches_from).expanduser()) if experiment.branches_from else source
    return Job(experiment, corpus, source, path, workspace, classes, form, microvolts)


def method_of(model: Any, settings: Mapping[str, Any] | None, epochs: int | None) -> Method:
    return Experiment(resolve(model), settings or {}, epochs=whole("epochs", epochs, 1)).method()


def whole(name: str, value: Any, least: int) -> int | None:
    if value is not None and not (isinstance(value, int | np.integer) and least <= value < 2**32):
        raise InputError(f"{name} must be a whole number from {least}, got {value!r}.")
    return None if value is None else int(value)


def _names(values: Any) -> tuple[str, ...] | None:
    return None if values is None else tuple(map(str, np.atleast_1d(np.array(values, object))))


def _pair(name: str, values: Any) -> tuple[float, float] | None:
    if values is None:
        return None
    try:
        low, high = map(float, values)
    except (TypeError, ValueError):
        raise InputError(f"{name} takes two numbers, got {values!r}.") from None
    return low, high


def _name_of(pretrain: Any) -> str | None:
    if isinstance(pretrain, Corpus | Decoder):
        return pretrain.name if isinstance(pretrain, Corpus) else "a decoder"
    return pretrain and str(pretrain)


def _source(pretrain: Any, corpus: Corpus) -> Origin | None:
    if pretrain is None or isinstance(pretrain, Corpus):
        return pretrain
    if isinstance(pretrain, str) and pretrain in ("others", POOLED):
        return corpus
    if not isinstance(pretrain, str | PathLike) or not Path(pretrain).expanduser().is_dir():
        raise InputError(
            "pretrain takes 'others', 'pooled', a run folder, or recordings such as "
            f"eegfuse_datasets.load('hgd'); got {str(pretrain)[:60]!r}."
        )
    return Run(Path(pretrain).expanduser())


def _corpus_of(
    signal: arrays.Microvolts,
    form: Form,
    ids: np.ndarray,
    classes: Sequence[Any],
    options: Mapping[str, Any],
    metadata: Metadata,
) -> Corpus:
    """An array as a corpus, in which each trial is filtered on its own and numbered by its position."""
    count, names = len(ids), tuple(map(str, classes))
    subjects, sessions, runs = (
        arrays.one_for_each_trial(
            metadata.owners.get(key, [1] * count) if options.get(key) is None else options[key], count, key
        ).astype(str)
        for key in _OF_TRIALS
    )

    def cut(wanted: Preprocessing) -> Trials:
        trials = arrays.as_trials(signal, form, wanted, ids, names, (subjects, sessions, runs))
        trials = replace(trials, notes=(*trials.notes, *metadata.notes))
        return trials if metadata.origins is None else replace(trials, origins=metadata.origins)

    def untouched(wanted: Preprocessing) -> Trials:
        trials = cut(wanted)
        has_end = options.get("window") is not None or wanted.window[1] != form.after_cue[1]
        length = trials.signal.shape[2] if has_end else None
        return replace(
            trials, signal=as_given.window_of(signal, form, trials.channels, wanted.window[0], length)
        )

    def read() -> Iterator[Recording]:
        for trial, subject in zip(signal, subjects.tolist(), strict=True):
            yield Recording(trial, form.sfreq, form.channels, subject=subject)

    @cache
    def earlier() -> Corpus | None:
        note = KEPT_DATA.format("the metadata of the Epochs says whose trials they are")
        plain = _corpus_of(signal, form, ids, classes, options, Metadata({}, None, [note]))
        return None if plain.checksums == checksums else replace(plain, version=1)

    hashes = {subject: hashlib.sha256() for subject in dict.fromkeys(subjects.tolist())}
    for trial, subject in zip(signal, subjects.tolist(), strict=True):
        hashes[subject].update(np.ascontiguousarray(trial).data)
    checksums = {f"subject {subject}": each.hexdigest() for subject, each in hashes.items()}
    described = [form, *(column.tolist() for column in (ids, subjects, sessions, runs))]
    described += [] if metadata.origins is None else [metadata.origins.tolist()]
    has_sessions = all(len(set(sessions[subjects == subject])) > 1 for subject in hashes)
    is_by_session = has_sessions and options.get("sessions") is None
    checksums["labels"] = hashlib.sha256(repr(described).encode()).hexdigest()
    return ArrayCorpus(
        "arrays",
        read,
        names,
        form.after_cue,
        "sessions" if is_by_session else "kfold",
        checksums=checksums,
        sidecars=frozenset({"labels"}),
        earlier=earlier if metadata.owners or metadata.origins is not None else None,
        cut=cut,
        untouched=untouched,
    )
