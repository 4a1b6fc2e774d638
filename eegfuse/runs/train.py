"""Running experiments into run folders."""

import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eegfuse.data.recording import Corpus
from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Data, Experiment, folds_of, lanes_of, prepare_data
from eegfuse.models.base import Variables
from eegfuse.runs import checkpoints, folder, pretraining
from eegfuse.runs.folder import Run
from eegfuse.runs.progress import progress_bar
from eegfuse.runs.results import Finished, write_results
from eegfuse.runs.tuning import tuned
from eegfuse.training.lanes import Lane
from eegfuse.training.method import Method
from eegfuse.training.runtime import processes
from eegfuse.training.runtime.engine import Pretrained, programs_of, train_into
from eegfuse.training.runtime.placement import Execution
from eegfuse.wording import counted

_NOTES_SHOWN = 12
_SHARED_FOLDER_SECONDS = 60  # a network file system may take this long to show a new file


@dataclass(frozen=True)
class Workspace:
    """How runs are carried out, as opposed to what they compute."""

    execution: Execution = field(default_factory=Execution)
    cache_dir: Path | None = None  # for preprocessed trials; None keeps none
    verbose: bool = False  # notes and a progress bar on standard error

    def say(self, text: str) -> None:
        if self.verbose and processes.is_leader():
            print(text, file=sys.stderr, flush=True)


def train(
    experiment: Experiment,
    corpus: Corpus,
    workdir: Path | None,
    workspace: Workspace,
    source: pretraining.Origin | None = None,
) -> Run:
    """Trains or resumes one experiment. `source` is what `experiment.pretrain` names."""
    experiment = experiment.completed_by(corpus)
    workdir = workdir or folder.default_workdir(experiment, corpus, pretraining.pretraining_identity(source))
    return train_together({workdir: experiment}, corpus, workspace, source)[0]


@processes.failing_together()
def train_together(
    experiments: Mapping[Path, Experiment],
    corpus: Corpus,
    workspace: Workspace,
    source: pretraining.Origin | None = None,
    *,
    allow_failure: bool = False,
) -> list[Run]:
    """Trains experiments that differ only in traced settings with one program, each into its folder.

    An experiment in which every lane fails is an error, or with `allow_failure` a run without results.
    """
    experiments = {path: experiment.completed_by(corpus) for path, experiment in experiments.items()}
    first = next(iter(experiments.values()))
    if any(shared_part(each) != shared_part(first) for each in experiments.values()):
        raise InputError("Experiments that train together may differ in seeds and traced settings only.")
    if (first.pretrain is None) != (source is None):
        raise InputError(
            "An experiment that pretrains needs its source, and only such an experiment takes one."
        )
    origin = pretraining.pretraining_identity(source)
    identities = {path: folder.identity_of(each, corpus, origin) for path, each in experiments.items()}
    for path, identity in identities.items():
        folder.check_usable(path, identity)

    # All that can refuse the experiment comes before its folder is touched.
    data = prepare_data(first, corpus, workspace.cache_dir)
    folds = folds_of(first, data.trials)
    lanes = {
        path: lanes_of(each, _final_method(each), data.trials, folds) for path, each in experiments.items()
    }
    folders = {
        lane: path / "checkpoints" / folder.lane_folder_name(lane) for path in lanes for lane in lanes[path]
    }
    method = _final_method(first)
    programs_of(method, data.layout, data.inputs, list(folders))
    by_run = {path: (experiments[path], list(lanes[path])) for path in lanes}
    pretrain = _pretrainer(source, corpus, data, by_run, workspace) if source else None

    with ExitStack() as locks:
        with processes.in_step():
            for path, identity in identities.items() if processes.is_leader() else ():
                locks.enter_context(folder.locked(path))
                folder.check_usable(path, identity)
                folder.write_settings(path, identity, experiments[path], corpus, data, list(lanes[path]))
        with processes.in_step():
            for path, identity in identities.items() if not processes.is_leader() else ():
                _require_shared(path, identity)
        _describe(corpus, data, list(experiments), workspace)
        _train_lanes(first.model, method, data, folders, workspace, pretrain() if pretrain else None)
        with processes.in_step():
            for path in experiments if processes.is_leader() else ():
                finished = [
                    Finished(fold, lane.seed, checkpoints.load_outcome(folders[lane]))
                    for lane, fold in lanes[path].items()
                ]
                if not (allow_failure and all(lane.result.failure for lane in finished)):
                    write_results(path, experiments[path], corpus, data.trials, finished)
    return [Run(path) for path in experiments]


def shared_part(experiment: Experiment) -> tuple[Any, ...]:
    """Equal for experiments that can train together."""
    flags = replace(experiment, settings={}, seeds=1, shuffle_labels=False)
    return repr(flags), experiment.method().static()


def _require_shared(path: Path, identity: dict[str, Any]) -> None:
    """Refuses to add lanes to a folder that process 0 cannot see, or has claimed for other settings."""
    deadline = time.monotonic() + _SHARED_FOLDER_SECONDS
    processes.wait_until(lambda: Run(path).exists or time.monotonic() > deadline)
    if not Run(path).exists:
        raise InputError(
            f"Process 0 has no run in {path}. Give all processes the same flags, with a --workdir on a file "
            "system that they share."
        )
    folder.check_usable(path, identity)


def _final_method(experiment: Experiment) -> Method:
    method = experiment.method()
    return method.for_fine_tuning() if experiment.pretrain else method


def _pretrainer(
    source: pretraining.Origin,
    corpus: Corpus,
    data: Data,
    runs: Mapping[Path, tuple[Experiment, Sequence[Lane]]],
    workspace: Workspace,
) -> Callable[[], Pretrained]:
    """Checks the pretraining now, and returns the function that carries it out."""
    first, _ = next(iter(runs.values()))
    method = _final_method(first)
    if not (method.pretrains_without_stages or first.method().stages(data.layout)):
        raise InputError(f"{first.model} is fitted in closed form, so it has nothing to pretrain.")
    barred = pretraining.barred_subjects(source, corpus, data)
    if isinstance(source, Run):
        all_lanes = [lane for _, lanes in runs.values() for lane in lanes]
        saved = pretraining.saved_lanes(source, first, data, all_lanes, barred)
        shapes = programs_of(method, data.layout, data.inputs, all_lanes).variables
        start = _starting_from(method, saved, source.layout, data.layout)
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        start(all_lanes[0], blank)  # raises if the saved weights do not fit
        return lambda: start

    source_data = pretraining.pretraining_data(source, first, data, workspace.cache_dir)
    folders: dict[Lane, Path] = {}
    starts: dict[Lane, Path] = {}
    for path, (experiment, lanes) in runs.items():
        own_folders, own_starts = pretraining.pretraining_lanes(source_data, experiment, lanes, barred, path)
        folders |= own_folders
        starts |= own_starts
    programs_of(first.method(), source_data.layout, source_data.inputs, list(folders))

    def pretrain() -> Pretrained:
        _train_lanes(f"pretraining on {source.name}", first.method(), source_data, folders, workspace)
        return _starting_from(method, starts, source_data.layout, data.layout)

    return pretrain


def _starting_from(
    method: Method, starts: Mapping[Lane, Path], source_layout: Layout, layout: Layout
) -> Pretrained:
    def start(lane: Lane, fresh: Variables) -> Variables:
        pretraining.require_sound(starts[lane])
        return method.inherit(checkpoints.load_variables(starts[lane]), source_layout, fresh, layout)

    return start


def _train_lanes(
    title: str,
    method: Method,
    data: Data,
    folders: Mapping[Lane, Path],
    workspace: Workspace,
    pretrained: Pretrained | None = None,
) -> None:
    store, lanes, own = checkpoints.FolderStore(folders), list(folders), processes.own_lanes()
    method, execution = tuned(workspace.cache_dir, method, data.layout, workspace.execution)
    if execution != workspace.execution:
        workspace.say(f"As launch.benchmark found: lowering={method.lowering}, --lanes={execution.lanes}")
    waiting = [lane for lane in lanes[own] if not store.is_finished(lane)]
    if any(path.exists() for path in folders.values()):
        workspace.say(f"Resuming: {sum(map(store.is_finished, lanes))} of {len(lanes)} lanes are finished.")
    with progress_bar(f"{title}, {counted(len(waiting), 'lane')}", waiting, workspace.verbose) as show:

        def report(lane: Lane, share: float) -> None:
            show(lane, share)
            processes.raise_if_another_failed()

        train_into(store, method, data.layout, data.inputs, lanes, execution, pretrained, report, own)
    processes.wait_until(lambda: all(map(store.is_finished, lanes)))


def _describe(corpus: Corpus, data: Data, paths: Sequence[Path], workspace: Workspace) -> None:
    trials, layout = data.trials, data.layout
    for note in trials.notes[:_NOTES_SHOWN]:
        workspace.say(f"Note: {note}")
    if len(trials.notes) > _NOTES_SHOWN:
        workspace.say(f"Note: {len(trials.notes) - _NOTES_SHOWN} more notes will be in results.json.")
    workspace.say(
        f"{corpus.name}{' (SIMULATED)' if corpus.simulated else ''}: "
        f"{counted(len(trials.subject_names), 'subject')}, "
        f"{len(trials)} trials of {len(layout.channels)} channels x {layout.n_samples} samples at "
        f"{layout.sfreq:g} Hz, classes {', '.join(layout.classes)}"
    )
    workspace.say(f"Run folder: {', '.join(map(str, paths))}")
