"""The cheap checks that every run gets: what its score may rest on, other than imagined movement.

They read test trials and test labels, and so only ever warn. Nothing is fitted or chosen by them.
"""

import csv
import io
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from eegfuse.data.channels import select_channels
from eegfuse.data.notes import listing
from eegfuse.data.recording import Corpus
from eegfuse.data.trials import Trials
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.evaluation.protocols import Fold
from eegfuse.evaluation.repeats import repeats
from eegfuse.io.columns import foreign_signal_warnings
from eegfuse.signal import directions
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.signal.profile import Profile, sentences

if TYPE_CHECKING:
    from eegfuse.runs.results import Finished

Labels = Int[np.ndarray, " trials"]
SlowWaves = Float[np.ndarray, "trials channels steps"]

_RECORDINGS_NAMED = 2
_LONG_RUN = 10  # trials of one class; by chance, one session of two classes in 500 starts so
_SLOW_STEP = 0.25  # seconds
_LEAST_SLOW_SHARE = 0.02  # of the variance; a band-pass from 7 Hz leaves far less
_OVERFLOWING = 1e12  # microvolts; sums of squares would leave float32
_STANDARD_ERRORS = 3.5
_SLOW_BRANCHES = ("slow", "onset")
_FLAGS = (
    "protocol",
    "folds",
    "test_subjects",
    "test_sessions",
    "epochs",
    "window",
    "pretrain",
    "train_trials",
)


@np.errstate(over="ignore", invalid="ignore")  # a lane that such trials spoil is reported as failed
def warnings_of(
    experiment: Experiment, corpus: Corpus, trials: Trials, lanes: Sequence["Finished"]
) -> list[str]:
    """Caveats for a run's table, given its trials and the lanes that finished soundly."""
    first = list({lane.fold.name: lane for lane in reversed(lanes)}.values())[::-1]  # one seed is enough
    folds = [lane.fold for lane in first]
    if experiment.train_trials == 0:  # the other checks compare with training trials
        return list(foreign_signal_warnings(trials.channels))
    return [
        *_repeated(trials, folds),
        *_untrained_classes(trials, first),
        *foreign_signal_warnings(trials.channels),
        *_cleaned_differently(trials, folds),
        *_unlike_training(experiment, trials, folds),
        *(_one_class_first(trials, folds) if experiment.align == "past" else ()),
        *_slow_waves(experiment, corpus, trials, first),
    ]


def _repeated(trials: Trials, folds: Sequence[Fold]) -> Iterator[str]:
    if found := repeats(trials.signal, trials.sfreq, folds):
        n_test = len(np.unique(np.concatenate([fold.test for fold in folds])))
        test, train = (f"trial {trials.numbers[row]} of {trials.place(row)}" for row in min(found.items()))
        yield (
            f"LEAK: at least {len(found)} of the {n_test} test trials repeat or overlap a training trial, so "
            f"the score may be far too high. For example, {test} shares its signal with {train}. Remove "
            "copies of a recording, shorten the --window, or give windows of one trial a variable `trial`."
        )


def _untrained_classes(trials: Trials, lanes: Sequence["Finished"]) -> Iterator[str]:
    for label, name in enumerate(trials.classes):
        if folds := [repr(lane.fold.name) for lane in lanes if label not in lane.labels[lane.fold.train]]:
            yield (
                f"No training trial has the class {name} in fold {listing(folds, 6)}, where it cannot be "
                "recognised. Leave it out of --classes, or choose another --protocol."
            )


def _cleaned_differently(trials: Trials, folds: Sequence[Fold]) -> Iterator[str]:
    held, found = directions.held_by_recording(trials), {}
    if all(np.array_equal(each, np.eye(len(each))) for each in held.values()):
        return
    for fold in folds:
        trained, tested = (set(map(trials.place, rows)) for rows in (fold.train, fold.test))
        if known := [each for place, each in held.items() if place in trained]:
            together = directions.union(known)
            for place in (place for place in held if place in tested - trained):
                if text := directions.difference(together, held[place]):
                    found[place] = text
    if found:
        place, text = next(iter(found.items()))
        others = f" It is one of {len(found)} test recordings that differ so." * (len(found) > 1)
        yield f"The test recording of {place} {text}{others}"


def _unlike_training(experiment: Experiment, trials: Trials, folds: Sequence[Fold]) -> Iterator[str]:
    """The check that a decoder makes of new signal, for each test recording that is not trained on too."""
    how = experiment.method().preprocessing(trials.channels, Preprocessing.window, experiment.band)
    how, places = (
        replace(how, channels=trials.channels),
        np.array(list(map(trials.place, range(len(trials))))),
    )
    found: dict[str, dict[str, str]] = {}
    for fold in folds:
        new = dict.fromkeys(places[fold.test][~np.isin(places[fold.test], places[fold.train])].tolist())
        if new and (profile := Profile.of_trials(trials, fold.train)):
            for place in new:
                traits = trials.traits[fold.test[places[fold.test] == place]]
                if differences := profile.differences(traits, how):
                    found[place] = differences
    for place, differences in islice(found.items(), _RECORDINGS_NAMED):
        yield from sentences(f"The test recording of {place}", differences)
    if others := list(found)[_RECORDINGS_NAMED:]:
        yield f"Other test recordings are unlike their training too: {listing(others, 4, '; ')}."


def _one_class_first(trials: Trials, folds: Sequence[Fold]) -> Iterator[str]:
    tested = np.concatenate([fold.test for fold in folds])
    sessions = dict.fromkeys(
        zip(trials.subjects[tested].tolist(), trials.sessions[tested].tolist(), strict=True)
    )
    found = []
    for subject, session in sessions:
        labels = trials.labels[(trials.subjects == subject) & (trials.sessions == session)]
        if len(labels) >= _LONG_RUN and np.ptp(labels[:_LONG_RUN]) == 0:
            found.append(f"subject {subject}, session {session}")
    if found:
        yield (
            f"The first {_LONG_RUN} trials are of one class in {listing(found, 3, '; ')}. Whitening by the "
            "past takes that class for the usual state until others come, which can cost accuracy. "
            "--align is not affected."
        )


def _slow_waves(
    experiment: Experiment, corpus: Corpus, trials: Trials, lanes: Sequence["Finished"]
) -> Iterator[str]:
    """The decoder has branches for them. For a network, a linear readout of its slow waves stands in."""
    branches = [name for name in _SLOW_BRANCHES if all(name in lane.result.branches for lane in lanes)]
    if not (branches or (lanes[0].result.histories and experiment.method().takes_waveforms)):
        return
    step = max(1, round(_SLOW_STEP * trials.sfreq))
    sample = trials.signal[:: 1 + len(trials) // 64]
    slow, whole = (x.var(axis=2).sum(axis=1) for x in (_steps(sample, step), sample))
    if not np.nanmedian(slow / (whole + 1e-30)) >= _LEAST_SLOW_SHARE:
        return
    truth = np.concatenate([lane.labels[lane.fold.test] for lane in lanes])
    counts = np.bincount(truth)[np.unique(truth)]

    def accuracy(scores: Sequence[np.ndarray]) -> float:
        """With each class counting alike."""
        chosen = [each[: len(x.fold.test)].argmax(axis=1) for each, x in zip(scores, lanes, strict=True)]
        return float(np.mean(np.bincount(truth, np.concatenate(chosen) == truth)[np.unique(truth)] / counts))

    if branches:
        alone = max(accuracy([lane.result.branches[name] for lane in lanes]) for name in branches)
    else:
        waves = _steps(trials.signal, step)
        alone = accuracy([_slow_scores(waves, lane.labels, lane.fold) for lane in lanes])
    chance, model = 1 / len(counts), accuracy([lane.result.probabilities for lane in lanes])
    error = np.sqrt(chance * (1 - chance) * np.sum(1 / counts)) / len(counts)
    if min(alone, model) > chance + _STANDARD_ERRORS * error and alone - chance > (model - chance) / 2:
        yield (
            f"Slow waves alone score about {alone:.0%}, where chance is {chance:.0%}. So this score may rest "
            "on gaze or on the response to the cue, and not on imagined movement. For the motor-only figure, "
            + _motor_only(experiment, corpus, trials.channels)
        )


def _steps(signal: Float[np.ndarray, "trials channels samples"], step: int) -> SlowWaves:
    """Means of `step` samples, about the trial's own mean."""
    ends = np.append(np.arange(0, max(1, signal.shape[2] - step + 1), step), signal.shape[2])
    waves = np.add.reduceat(signal, ends[:-1], axis=2) / np.diff(ends).astype(np.float32)
    waves -= waves.mean(axis=2, keepdims=True)
    return np.where(np.abs(waves) < _OVERFLOWING, waves, 0)


def _slow_scores(waves: SlowWaves, labels: Labels, fold: Fold) -> Float[np.ndarray, "test classes"]:
    """The nearest class mean, with the loudest mixtures of electrodes damped and blinks limited."""
    rows = fold.train[:: 1 + len(fold.train) // 2048]
    covariance = np.tensordot(waves[rows], waves[rows], ([0, 2], [0, 2]))
    variances, axes = np.linalg.eigh(covariance)
    damping = axes / np.sqrt(np.abs(variances) + variances.mean() / 10 + 1e-30) @ axes.T
    train, test = ((damping @ waves[side]).reshape(len(side), -1) for side in (rows, fold.test))
    gain = 1 / (2 * np.median(np.abs(train)) + 1e-30)
    train, test = np.tanh(gain * train), np.tanh(gain * test)
    members = labels[rows] == np.arange(labels.max() + 1)[:, None]
    means = members @ train / np.maximum(members.sum(axis=1, keepdims=True), 1)
    return test @ means.T - np.square(means).sum(axis=1) / 2


def _motor_only(experiment: Experiment, corpus: Corpus, channels: Sequence[str]) -> str:
    motor: list[int] = []
    with suppress(InputError):
        motor = select_channels(channels, ["motor"])
    if "name" not in corpus.source:
        return "add " + 'picks="motor", ' * (len(motor) > 1) + "band=(8, 30) to the call."
    if not isinstance(experiment.model, str):  # only the user knows where its source is
        return "repeat the command with " + "--channels=motor " * (len(motor) > 1) + "--band=8,30."
    flags = {"model": experiment.model, "dataset": corpus.source["name"]}
    flags |= {name: value for name, value in corpus.source.items() if name != "name"}
    flags |= {name: getattr(experiment, name) for name in _FLAGS}
    flags |= {"seeds": experiment.seeds > 1 and experiment.seeds}
    flags |= {"align_past" if experiment.align == "past" else "align": bool(experiment.align)}
    flags |= {"channels": "motor" if len(motor) > 1 else experiment.channels, "band": (8, 30)}
    words = [
        f"--{name}" if value is True else f"--{name}={_spelt(value)}"
        for name, value in flags.items()
        if value
    ]
    words += [f"--set={name}={_spelt(value)}" for name, value in experiment.settings.items()]
    return "run: " + shlex.join(["eegfuse", "train", *words])


def _spelt(value: Any) -> str:
    """As a flag takes it."""
    if isinstance(value, Mapping):
        value = [key if key == name and ":" not in key else f"{key}:{name}" for key, name in value.items()]
    if isinstance(value, list | tuple):
        text = io.StringIO()
        csv.writer(text, lineterminator="").writerow(map(_spelt, value))
        return text.getvalue()
    return f"{value:.10g}" if isinstance(value, float) else str(value)
