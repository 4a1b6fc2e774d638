"""Where a run's first weights come from. A lane's test subjects are never among their sources."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eegfuse.data.recording import Corpus
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Data, Experiment, data_for
from eegfuse.evaluation.trial_cache import cached_trials, data_identity, digest
from eegfuse.runs import checkpoints
from eegfuse.runs.folder import Run, lane_folder_name
from eegfuse.training.lanes import Lane
from eegfuse.training.method import TRACED_SETTINGS

Origin = Corpus | Run


def pretraining_identity(source: Origin | None) -> Any:
    if isinstance(source, Run):
        parts = ("experiment", "method", "data", "pretraining")
        return {"run": digest({part: source.settings[part] for part in parts})}
    return source and data_identity(source)


def barred_subjects(source: Origin, corpus: Corpus, data: Data) -> Callable[[Lane], frozenset[str]]:
    """For a lane, the source's subjects that it is tested on."""
    theirs = source.settings["data"] if isinstance(source, Run) else data_identity(source)
    earlier = source.settings["pretraining"] if isinstance(source, Run) else None
    if earlier and ("run" in earlier or earlier["name"] == corpus.name or _common_files(earlier, corpus)):
        raise InputError(
            "The run to start from was pretrained itself, perhaps on this run's test subjects. Use another."
        )
    same_dataset = theirs["name"] == corpus.name
    # A file under another name may belong to a subject under another name.
    in_place = {checksum for _, checksum in theirs["checksums"].items() & corpus.checksums.items()}
    if _common_files(theirs, corpus) - (in_place if same_dataset else set()):
        raise InputError(
            f"The pretraining data ({theirs['name']}) has files in common with {corpus.name}, so it may hold "
            "the test subjects. Use --pretrain=others."
        )
    return lambda lane: frozenset(data.trials.subjects[lane.test].tolist() if same_dataset else ())


def _common_files(identity: dict[str, Any], corpus: Corpus) -> set[str]:
    return set(identity["checksums"].values()) & set(corpus.checksums.values())


def saved_lanes(
    run: Run,
    experiment: Experiment,
    data: Data,
    lanes: Sequence[Lane],
    barred: Callable[[Lane], frozenset[str]],
) -> dict[Lane, Path]:
    """For each lane, a lane of a finished run that never saw its test subjects; the same seed if possible."""
    if run.results["model"] != experiment.model or run.layout.sfreq != data.layout.sfreq:
        raise InputError(
            f"{run.path} holds {run.results['model']} at {run.layout.sfreq:g} Hz, which cannot start "
            f"{experiment.model} at {data.layout.sfreq:g} Hz. Use the same --model and --set resample."
        )
    _shared_channels(run.layout.channels, data)
    sound = [record for record in run.lanes if run.outcome(record).failure is None]
    chosen = {}
    for lane in lanes:
        allowed = [record for record in sound if not barred(lane) & set(record.train_subjects)]
        if not allowed:
            raise InputError(
                f"Every model in {run.path} was trained on a test subject of fold {lane.fold}. Pretrain on "
                "other subjects, or use --pretrain=others."
            )
        best = max(allowed, key=lambda record: (len(record.train_subjects), record.seed == lane.seed))
        chosen[lane] = run.path / "checkpoints" / best.folder
    return chosen


def pretraining_data(source: Corpus, experiment: Experiment, data: Data, cache_dir: Path | None) -> Data:
    """The source, preprocessed like the target, on the channels that they share."""
    wanted = replace(data.preprocessing, channels=_shared_channels(next(source.read()).channels, data))
    return data_for(experiment, cached_trials(source, wanted, cache_dir), wanted)


def pretraining_lanes(
    source: Data,
    experiment: Experiment,
    lanes: Sequence[Lane],
    barred: Callable[[Lane], frozenset[str]],
    folder: Path,
) -> tuple[dict[Lane, Path], dict[Lane, Path]]:
    """The lanes to pretrain with their folders, and the folder that each of `lanes` starts from."""
    method = experiment.method()
    traced = {name: getattr(method, name) for name in TRACED_SETTINGS}
    needed: dict[Path, Lane] = {}
    starts = {}
    for lane in lanes:
        rows = np.flatnonzero(~np.isin(source.trials.subjects, list(barred(lane))))
        if len(rows) == 0:
            raise InputError(f"Fold {lane.fold} tests on every subject, which leaves none to pretrain on.")
        name = "without " + " ".join(sorted(barred(lane))) if barred(lane) else "all"
        first = replace(Lane.of(source.trials, name, lane.seed, rows, rows[:1]), settings=traced)
        starts[lane] = folder / "pretraining" / lane_folder_name(first)
        needed.setdefault(starts[lane], first)
    return {lane: path for path, lane in needed.items()}, starts


def require_sound(lane_folder: Path) -> None:
    if failure := checkpoints.load_outcome(lane_folder).failure:
        raise InputError(f"Pretraining failed: {failure}. Try a lower learning_rate.")


def _shared_channels(available: Sequence[str], data: Data) -> tuple[str, ...]:
    shared = tuple(name for name in data.layout.channels if name in available)
    if not shared:
        raise InputError("The pretraining data has no channel name in common with this dataset.")
    return shared
