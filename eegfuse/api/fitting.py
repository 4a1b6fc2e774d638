"""`train`, `evaluate` and `sweep`, on arrays, Epochs or recordings."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from eegfuse.api.preparation import EvaluationOptions, Job, Options, job_of, whole
from eegfuse.api.training import train_decoder
from eegfuse.decoding.decoder import Decoder, Probabilities
from eegfuse.decoding.loading import load
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import POOLED
from eegfuse.runs import ranking, results, scoring
from eegfuse.runs import sweep as sweeping
from eegfuse.runs.executor import Executor
from eegfuse.runs.planning import Planner
from eegfuse.runs.points import Space
from eegfuse.runs.repeating import python_call
from eegfuse.runs.standard_spaces import STANDARD
from eegfuse.runs.train import carry_out

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What `evaluate` returns: scores on held-out trials.

    Attributes:
        protocol: how the trials were split.
        accuracy: the mean over subjects and seeds, from 0 to 1.
        chance: the accuracy of always naming a subject's commonest class.
        subjects: the accuracy of each subject, by name.
        notes: all that qualifies the figures, failed lanes included.
        classes: the labels, in the order of the columns of `probabilities`.
        trials: the position in the data of each test trial, once for each seed.
        seeds: the seed of each of `trials`.
        labels: the true class of each of `trials`.
        predictions: the predicted class of each of `trials`.
        probabilities: a row for each of `trials`.
        folds: the name of the fold that predicted each of `trials`.
        splits: by a fold's name, the positions of its training and test trials. Its values suit `cv=`.
        results: everything that a run's results.json holds, such as `kappa` and `branches`.
    """

    protocol: str
    accuracy: float
    chance: float
    subjects: dict[str, float]
    notes: tuple[str, ...]
    classes: tuple[Any, ...] = field(repr=False)
    trials: np.ndarray = field(repr=False)
    seeds: np.ndarray = field(repr=False)
    labels: np.ndarray = field(repr=False)
    predictions: np.ndarray = field(repr=False)
    probabilities: Probabilities = field(repr=False)
    results: dict[str, Any] = field(default_factory=dict, repr=False)
    folds: np.ndarray = field(default_factory=lambda: np.zeros(0, str), repr=False)
    splits: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, repr=False)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each subject: `accuracy`, `balanced_accuracy`, `kappa`, `chance` and `n_trials`."""
        return _by_subject(self.results)


@dataclass(frozen=True, eq=False)
class Search:
    """What `sweep` returns.

    Attributes:
        accuracy: the figure to publish. It is the test accuracy of each fold's own winner, refitted on all
            of the fold's training trials, as a mean over subjects and seeds.
        chance: the accuracy of always naming a subject's commonest class.
        subjects: the accuracy of each subject, by name.
        winners: the winning settings of each fold, by the fold's name.
        notes: all that qualifies the figures.
        results: everything that sweep.json holds.
        validation_accuracies: for a list of `points`, each one's mean over folds, or NaN if it was dropped.
    """

    accuracy: float
    chance: float
    subjects: dict[str, float]
    winners: dict[str, dict[str, Any]]
    notes: tuple[str, ...]
    results: dict[str, Any] = field(repr=False)
    validation_accuracies: tuple[float, ...] = field(default=(), repr=False)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each subject, of the refitted winners, as in `Evaluation.table`."""
        return _by_subject(self.results)

    @property
    def points(self) -> pd.DataFrame:
        """A row for each point, best first: its settings, `validation_accuracy`, `trained` and `folds_won`.

        `trained` is the share of its epochs that halving gave it. With halving, the validation accuracy is
        that of the first round.
        """
        import pandas as pd

        return pd.DataFrame(
            {
                "model": point["model"],
                **point["settings"],
                "validation_accuracy": point["validation_accuracy"],
            }
            | {"trained": ranking.share_trained(point), "folds_won": point["folds_won"]}
            for point in self.results["points"]
        )


def train(data: Any, labels: Any = None, *, seed: int = 0, **options: Unpack[Options]) -> Decoder:
    """Trains one model on all the trials given. It writes no file.

    Args:
        data: an array of (trials, channels, samples) in volts or microvolts, MNE `Epochs`, or recordings
            from `open_recordings` or `eegfuse_datasets.load`.
        labels: text or a number for each trial. `Epochs` default to their events' names, and recordings
            have their own.
        seed: decides the first weights, the batches and dropout.
        **options: the keywords below.

    Keyword Args:
        model (Any): a method's name, `"eegfuse"` by default; or your own Flax module's class, `FlaxMethod`
            or scikit-learn estimator; or one of those as `"FILE.py:NAME"`. `"A+B"` or a list fuses several.
        settings (dict): the method's settings, as in `{"dropout": 0.1}`.
        epochs (int): a cap on every stage. `settings={"epochs": 200}` raises the number.
        sfreq (float): an array's rate in Hz. An array needs it.
        channels (list): an array's electrode names.
        tmin (float): the time of an array's first sample, in seconds from the cue; 0 by default.
        picks (str | list): the electrodes to use, by name or by set, such as `"motor"`.
        window (tuple): a trial's start and end in seconds from the cue; by default from the cue on.
        band (tuple): a band-pass in Hz, ahead of the method's own filters.
        align (bool | str): whiten each session by its own unlabelled trials. `"past"` uses only the
            trials so far.
        subjects (list): for an array or `Epochs`, the subject of each trial.
        sessions (list): the same for sessions.
        runs (list): the same for runs.
        pretrain (Corpus | Decoder | str | Path): recordings to train on first, or a decoder, its file or a
            finished run's folder to start from.

    Returns:
        The trained model with its preprocessing.

    Raises:
        InputError: for data or settings that cannot be used, or if training diverges.

    Example:
        ```python
        decoder = eegfuse.train(X, y, model="eegnet", sfreq=250, channels=["C3", "Cz", "C4"])
        decoder.predict(X[:2])
        ```
    """
    seed = whole("seed", seed, 0) or 0
    job, pretrain = job_of(data, labels, options, Options), options.get("pretrain")
    if job.experiment.pretrain in ("others", POOLED):
        raise InputError(
            "train fits all the subjects that it is given together, so none are the others. Give their "
            "recordings, a decoder or a run folder as pretrain."
        )
    if job.source is None and isinstance(pretrain, str | PathLike):
        pretrain = load(pretrain)
    return train_decoder(job, pretrain if isinstance(pretrain, Decoder) else None, seed)


def evaluate(data: Any, labels: Any = None, **options: Unpack[EvaluationOptions]) -> Evaluation:
    """Cross-validates as `eegfuse train` does: each fold and seed is a lane, scored on its test trials.

    Args:
        data: an array of (trials, channels, samples), MNE `Epochs` or recordings, as for `train`.
        labels: a label for each trial, as for `train`.
        **options: the keywords below, and those of `train`: `model`, `settings`, `epochs`, `sfreq`,
            `channels`, `tmin`, `picks`, `window`, `band`, `align`, `subjects`, `sessions` and `runs`.

    Keyword Args:
        protocol (Any): how trials are split. By default the recordings' own, or else `"kfold"`. It also
            takes pairs of (train, test) positions, or a scikit-learn splitter. That divides all trials at
            once, and its groups are the subjects, or one subject's runs.
        folds (int): the number of folds of `kfold`, `cross_subject` or `pooled_trials`.
        test_subjects (list): for `cross_subject`, hold out just these, together.
        test_sessions (list): for `sessions`, test on just these.
        train_trials (int): train on each subject's first so many training trials only. The test trials stay
            the same. 0 tests the model of `pretrain` as it is.
        seeds (int): how many times to repeat each fit; 1 by default.
        pretrain (str | Path | Corpus): `"others"` for the other subjects in `data`, recordings of another
            dataset, or a finished run's folder; none of these holds a lane's test subjects. `"pooled"` first
            trains one model on the training trials of all subjects.
        branches_from (str | Path): for a fusion of features, a finished run's folder. Each lane takes the
            branches of the same fold and seed from it, and trains only what follows.
        workdir (str | Path): a run folder for checkpoints and results; the same call resumes it. Without
            one, no file is written.
        tensorboard (bool): write each lane's curves under `workdir` as it trains.
        verbose (bool): show notes and a progress bar.

    Returns:
        The scores and predictions. A lane that diverges is left out of them, with a warning.

    Raises:
        InputError: for data or settings that cannot be used, or if every lane diverges.

    Example:
        ```python
        result = eegfuse.evaluate(X, y, model="eegnet", sfreq=250, folds=4, seeds=2)
        print(result.accuracy, result.table)
        ```
    """
    job = job_of(data, labels, options, EvaluationOptions)
    job = _started_by(job, python_call("evaluate", data, labels, options))
    plan = Planner(job.workspace).plan(job.experiment, job.corpus, job.workdir, job.source)
    carry_out([plan], Executor(job.workspace))
    scores, rows = scoring.scores(plan, job.workspace)
    trials, names = plan.trials.outline.trials, np.array(job.classes)
    keys = zip(trials.subjects.tolist(), trials.numbers.tolist(), strict=True)
    positions = {key: position for position, key in enumerate(keys)}
    tested = np.array(
        [positions.get(key, -1) for key in zip(rows.subjects.tolist(), rows.trials.tolist(), strict=True)]
    )
    splits = {fold.name: (fold.train, fold.test) for fold in plan.folds}
    fold_of = {row: name for name, (_, test) in splits.items() for row in test.tolist()}
    folds = np.array([name or fold_of.get(row, "") for name, row in zip(rows.folds, tested, strict=True)])
    return Evaluation(
        scores["protocol"], scores["accuracy"], scores["chance"], _accuracies(scores), _notes(scores),
        job.classes, tested, rows.seeds, names[rows.labels], names[rows.predictions], rows.probabilities,
        scores, folds, splits,
    )  # fmt: skip


def sweep(
    data: Any,
    labels: Any = None,
    *,
    space: Mapping[str, str | Sequence[Any]] | str | None = None,
    points: int | Sequence[Mapping[str, Any]] | None = None,
    halving: bool = False,
    inner_folds: int | None = None,
    refit: bool = True,
    **options: Unpack[EvaluationOptions],
) -> Search:
    """Searches settings by validation score as `eegfuse sweep` does, and tests each fold's winner once.

    Args:
        data: an array of (trials, channels, samples), MNE `Epochs` or recordings, as for `train`.
        labels: a label for each trial, as for `train`.
        space: for each setting a list of choices, or a range as text, such as `"1e-4..3e-2"`.
            `window_start`, `window_end`, `picks` and `align` count as settings. `"standard"` is a ready space
            for `eegnet`, `shallow`, `eegnet_fusion` and `mcnn`.
        points: how many points to draw if there is a range; 27 by default. Lists alone give every
            combination. In place of `space`, it takes the settings of each point, as a list.
        halving: stop the worse points of each fold early.
        inner_folds: validate on each of so many parts of the training trials, not only on their last fifth.
        refit: False stops after the validation scores, and tests nothing.
        **options: those of `evaluate`: `protocol`, `folds`, `test_subjects`, `test_sessions`,
            `train_trials`, `seeds`, `pretrain`, `branches_from`, `workdir`, `tensorboard` and `verbose`; and
            those of `train`: `model`, `settings` (which all points share), `epochs`, `sfreq`, `channels`,
            `tmin`, `picks`, `window`, `band`, `align`, `subjects`, `sessions` and `runs`.

    Returns:
        The accuracy that one may publish, the winners and the ranking.

    Raises:
        InputError: for data or settings that cannot be used, or if every point fails. A single bad
            point is dropped, with a warning.

    Example:
        ```python
        space = {"learning_rate": "1e-4..3e-2", "dropout": [0.25, 0.5]}
        search = eegfuse.sweep(X, y, model="eegnet", sfreq=250, space=space, points=9, halving=True)
        print(search.accuracy, search.winners, search.points)
        ```
    """
    listed = [] if points is None or isinstance(points, int | np.integer) else points
    if not (isinstance(listed, Sequence) and all(isinstance(point, Mapping) for point in listed)):
        raise InputError('points takes a number, or a list of settings such as [{"dropout": 0.1}].')
    if listed and space is not None:
        raise InputError("Give a space or a list of points, not both. What they all share goes in settings.")
    is_standard = isinstance(space, str) and space == STANDARD
    if not (listed or is_standard or (isinstance(space, Mapping) and space)):
        raise InputError(
            'space takes "standard", or settings with their choices, such as {"learning_rate": "1e-4..3e-2"}.'
        )
    count, inner_folds = whole("points", None if listed else points, 1), whole("inner_folds", inner_folds, 2)
    job = job_of(data, labels, options, EvaluationOptions)
    keywords: dict[str, Any] = {"space": space, "points": points, "halving": halving or None}
    keywords |= {"inner_folds": inner_folds, "refit": None if refit else False, **options}
    job = _started_by(job, python_call("sweep", data, labels, keywords))
    fixed = {key: [value] for key, value in job.experiment.settings.items()}
    choices = fixed | (dict(space) if isinstance(space, Mapping) else {})
    searched = Space(job.experiment, [job.experiment.model], choices, count, listed, is_standard)
    record = sweeping.sweep(
        searched, job.corpus, job.workdir, job.workspace, job.source,
        halving=halving, inner_folds=inner_folds, refit=refit,
    ).record  # fmt: skip
    for text in ranking.dropped_lines(record):
        warnings.warn(text, RuntimeWarning, stacklevel=2)
    winners = {winner["fold"]: winner["settings"] for winner in record["winners"]}
    by_label = {point["label"]: point["validation_accuracy"] for point in record["points"]}
    names = (
        ranking.label(replace(job.experiment, settings={**job.experiment.settings, **x})) for x in listed
    )
    scores = tuple(np.array([by_label.get(name) for name in names], float).tolist())
    if not refit:
        return Search(math.nan, math.nan, {}, winners, (), record | {"subjects": {}}, scores)
    notes = (*_notes(record), *ranking.dropped_lines(record))
    return Search(record["accuracy"], record["chance"], _accuracies(record), winners, notes, record, scores)


def _started_by(job: Job, call: str) -> Job:
    return job._replace(workspace=replace(job.workspace, command=call))


def _accuracies(scores: Mapping[str, Any]) -> dict[str, float]:
    return {name: own["accuracy"] for name, own in scores["subjects"].items()}


def _notes(scores: Mapping[str, Any]) -> tuple[str, ...]:
    """Also warns of what a caller who only prints the accuracy must not miss."""
    failed = [f"Lanes failed and are left out: {scores['failed_lanes']}"] if scores["failed_lanes"] else []
    for text in (*failed, *results.mixed_code(scores), *results.other_code(scores)):
        warnings.warn(text, RuntimeWarning, stacklevel=3)
    return (*scores["notes"], *results.remarks(scores))


def _by_subject(scores: Mapping[str, Any]) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame.from_dict(scores["subjects"], orient="index").rename_axis("subject")
