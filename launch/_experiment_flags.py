"""Flags that describe the experiment."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from absl import flags

from eegfuse.data.events import parse_classes
from eegfuse.errors import InputError
from eegfuse.evaluation.protocols import PROTOCOLS
from launch import _data_flags, _reader_flags, _sources, _values

if TYPE_CHECKING:
    from eegfuse.data.recording import Corpus
    from eegfuse.evaluation.experiment import Experiment
    from eegfuse.runs.folder import Run
    from eegfuse.runs.train import Workspace

_CLASSES = flags.DEFINE_string("classes", None, "Events to decode and their names, as 769:left,770:right.")
_WINDOW = flags.DEFINE_string("window", None, "A trial's start and end in seconds from the cue [0,4].")
_CHANNELS = flags.DEFINE_list("channels", "all", "Electrodes by name, or the sets motor, eyes and emotiv.")
_BAND = flags.DEFINE_string("band", None, "A band-pass in Hz ahead of the method's own filters, as 8,30.")
_ALIGN = flags.DEFINE_bool("align", False, "Whiten each session by its own unlabelled trials.")
_ALIGN_PAST = flags.DEFINE_bool(
    "align_past", False, "As --align, but by each trial and earlier ones only, as live use must."
)
_REPAIR = flags.DEFINE_bool(
    "repair", None, "Interpolate flat, railed and noisy electrodes [on, except in a paper's recipe]."
)
_PROTOCOL = flags.DEFINE_enum("protocol", None, PROTOCOLS, "How trials are split [the dataset's usual way].")
_FOLDS = flags.DEFINE_integer(
    "folds", None, "Folds of kfold [5], pooled_trials [10] or cross_subject [one a subject]."
)
_TEST_SUBJECTS = flags.DEFINE_string("test_subjects", None, "cross_subject: hold out just these, together.")
_TEST_SESSIONS = flags.DEFINE_string(
    "test_sessions", None, "sessions: test on just these, such as 4,5, and train on the others."
)
_TRAIN_TRIALS = flags.DEFINE_integer(
    "train_trials", None, "Train on each subject's first N training trials only; 0 tests a pretrained model."
)
_SEEDS = flags.DEFINE_integer("seeds", 1, "How many times to repeat each fit; results are means over them.")
_EPOCHS = flags.DEFINE_integer(
    "epochs", None, "A cap on the epochs of every stage. --set epochs=N sets them."
)
_SET = flags.DEFINE_multi_string(
    "set",
    [],
    "Any setting of the method, as key=value (docs/methods.md). "
    "recipe=paper gives a paper's own recipe, where our default differs.",
)
_PRETRAIN = flags.DEFINE_string(
    "pretrain",
    None,
    "A dataset, a run folder, `others` (the other subjects) or `pooled` (all subjects' training trials).",
)
_PRETRAIN_DATA_DIR = flags.DEFINE_string("pretrain_data_dir", None, "--data_dir of the --pretrain dataset.")
_PRETRAIN_TASK = flags.DEFINE_string("pretrain_task", None, "--task of the --pretrain dataset.")
_BRANCHES_FROM = flags.DEFINE_string(
    "branches_from",
    None,
    "For a fusion of features: take each lane's branches from this run, and train the rest.",
)
_WORKDIR = flags.DEFINE_string("workdir", None, "The run folder; the same command resumes it [under runs/].")


def experiment(model: str) -> Experiment:
    from eegfuse.evaluation.experiment import Experiment
    from eegfuse.methods.own import resolve

    settings = _values.assignments(_SET.value, "set")
    if _REPAIR.value is not None:
        if "repair" in settings:
            raise InputError("Give --repair or --norepair, or --set repair=..., but not both.")
        settings["repair"] = str(_REPAIR.value).lower()
    return Experiment(
        resolve(model),
        settings=settings,
        protocol=_PROTOCOL.value,
        folds=_FOLDS.value,
        test_subjects=_values.subjects(_TEST_SUBJECTS.value, "test_subjects"),
        test_sessions=_values.subjects(_TEST_SESSIONS.value, "test_sessions"),
        seeds=_SEEDS.value,
        epochs=_EPOCHS.value,
        channels=tuple(_CHANNELS.value),
        band=_values.pair(_BAND.value, "band", "8,30"),
        window=_values.pair(_WINDOW.value, "window", "0,4"),
        align="past" if _ALIGN_PAST.value else _ALIGN.value,
        pretrain=_PRETRAIN.value,
        branches_from=_BRANCHES_FROM.value,
        train_trials=_TRAIN_TRIALS.value,
    )


def capped_for_demo(chosen: Experiment) -> Experiment:
    from eegfuse_datasets import _for_runs

    return _for_runs.capped_for_demo(chosen, _data_flags.DATASET.value)


def shortened_for_demo(chosen: Experiment) -> Experiment:
    from eegfuse_datasets import _for_runs

    return _for_runs.shortened_for_demo(chosen, _data_flags.DATASET.value)


def workdir() -> Path | None:
    return Path(_WORKDIR.value).expanduser() if _WORKDIR.value else None


def anticipate(chosen: Experiment, workspace: Workspace) -> None:
    """Where the dataset's shape is published, checks the memory and begins to compile ahead of loading it."""
    from eegfuse.runs import ahead
    from eegfuse.runs.folder import Run
    from eegfuse_datasets import _for_runs

    path = workdir()
    if (outline := _for_runs.outline(_source())) and not (path and Run(path).exists):
        ahead.anticipate(chosen, outline, workspace.execution, workspace.cache_dir)


def corpus() -> Corpus:
    return _sources.load(_source())


def _source() -> dict[str, Any]:
    source: dict[str, Any] = _data_flags.source() | _reader_flags.reader_options()
    if _CLASSES.value is not None:
        source["classes"] = parse_classes(_CLASSES.value)
    return source


def pretraining_source(target: Mapping[str, Any]) -> Corpus | Run | None:
    """What --pretrain or --branches_from names, given the source of the corpus to train on."""
    from eegfuse.runs.folder import Run
    from eegfuse_datasets import _for_runs

    options = {"data_dir": _sources.absolute(_PRETRAIN_DATA_DIR.value), "task": _PRETRAIN_TASK.value}
    source = _for_runs.pretraining_source(_PRETRAIN.value, options, target, _sources.load)
    return Run(Path(_BRANCHES_FROM.value).expanduser()) if _BRANCHES_FROM.value else source
