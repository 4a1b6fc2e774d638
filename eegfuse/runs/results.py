"""The scorer: from finished lanes to predictions, results and the table by subject."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from eegfuse import provenance
from eegfuse.data.recording import Corpus
from eegfuse.data.trials import Trials
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import POOLED, Experiment
from eegfuse.evaluation.protocols import LEAK_WARNING, SAW_TEST_SIGNAL, Fold
from eegfuse.evaluation.statistics import effective_trials
from eegfuse.files import write_csv, write_json
from eegfuse.runs.folder import FORMAT_VERSION, PREDICTIONS, RESULTS, Predictions
from eegfuse.runs.resuming import DEMO_WIDTHS, on_narrowing
from eegfuse.training.lanes import TRAINING_TRIALS_SCORED, LaneResult
from eegfuse.wording import counted

HELD_OUT = "A fifth of the training trials was held out for a validation score."
INNER_FOLDS = "Parts of the training trials were held out in turn for a validation score."
SIGNS_LEAK = "LEAKS: a trial's windows share its random signs, so a network can memorise any labels."
SOME_FOLDS = "This run holds only the folds that its settings won in a sweep."

_MEANS = ("accuracy", "balanced_accuracy", "kappa", "chance")
_LANES_NAMED = 10
_ONE_SIDED_5_PERCENT = 1.645  # standard errors
_CLEAR_GAIN = 0.2  # of the way from chance to a perfect score


class Finished(NamedTuple):
    fold: Fold
    seed: int
    labels: Int[np.ndarray, " trials"]  # of all trials, as this seed has them
    result: LaneResult


class Scores(NamedTuple):
    results: dict[str, Any]  # as in results.json
    predictions: Predictions


def caveats(experiment: Experiment, corpus: Corpus, has_stages: bool = True) -> list[str]:
    """What must be said wherever a run's figures appear."""
    capped = f"Every stage was capped at {counted(experiment.epochs or 0, 'epoch')}."
    pooled = "Subjects are pooled: the model was trained on other trials of every test subject."
    past = "Aligned: each trial was whitened by itself and earlier trials of its session only."
    source = "the other subjects" if experiment.pretrain == "others" else Path(experiment.pretrain or "").name
    pretrained = f"Pretrained on {source}, never on a lane's own test subjects."
    if experiment.pretrain == POOLED:
        pretrained = (
            "Pooled: one model was first trained on all subjects' training trials, and no test trial."
        )
    first = f"Only each subject's first {experiment.train_trials} training trials were used."
    conditions = {
        "SIMULATED data: these figures say nothing about real EEG.": corpus.simulated,
        LEAK_WARNING: experiment.protocol == "pooled_windows",
        SIGNS_LEAK: experiment.protocol == "pooled_windows" and _has_random_signs(experiment),
        SAW_TEST_SIGNAL: experiment.method().sees_test_signal,
        pooled: experiment.protocol == "pooled_trials",
        "Aligned: unlabelled test trials were used to whiten their own session.": experiment.align is True,
        past: experiment.align == "past",
        capped: has_stages and experiment.epochs,
        on_narrowing(experiment): corpus.simulated and DEMO_WIDTHS.items() <= experiment.kept.items(),
        pretrained: experiment.pretrain,
        first: experiment.train_trials,
        "No training trial was used: the pretrained model was tested as it is.": experiment.train_trials == 0,
        "The labels were shuffled.": experiment.shuffle_labels,
        INNER_FOLDS if experiment.inner_folds else HELD_OUT: experiment.selection,
        "Trials that some points of the search could not cut are left out for all.": experiment.left_out,
        SOME_FOLDS: experiment.only_folds,
    }
    return [text for text, holds in conditions.items() if holds]


def score(
    experiment: Experiment,
    corpus: Corpus,
    trials: Trials,
    lanes: Sequence[Finished],
    made_by: Sequence[Mapping[str, Any]],
    remarks: Sequence[str],
) -> Scores:
    """Failed lanes are named and left out; it is an error if all are. `remarks` lead the caveats."""
    sound = [lane for lane in lanes if lane.result.failure is None]
    failed = failures(lanes)
    if not sound:
        raise all_failed("Every lane failed", lanes)
    predictions = _predictions(trials, sound)
    branches = [name for name in sound[0].result.branches if all(name in x.result.branches for x in sound)]
    results: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "model": experiment.name,
        "dataset": corpus.name,
        "protocol": experiment.protocol,
        **summary(predictions, trials.subject_names),
        "branches": {
            name: summary(_predictions(trials, sound, name), trials.subject_names)["accuracy"]
            for name in branches
        },
        "classes": list(trials.classes),
        "seeds": experiment.seeds,
        "simulated": corpus.simulated,
        "leaks": experiment.protocol == "pooled_windows",
        "aligned": experiment.align,
        "pretrain": experiment.pretrain,
        "train_trials": experiment.train_trials,
        "caveats": [
            *remarks,
            *left_out(len(failed), len(lanes)),
            *mixed_code(origin(made_by)),
        ],
        "failed_lanes": failed,
        "guessing_lanes": guessing(sound),
        "training_seconds": sum(lane.result.seconds for lane in lanes),
        "prediction_seconds": _mean(lane.result.prediction_seconds for lane in sound),
        "notes": list(trials.notes),
        **origin(made_by),
        "checksums": dict(corpus.checksums),
    }
    if experiment.selection:
        results["folds"] = fold_scores(sound)
        results["validation_accuracy"] = _mean(
            fold["validation_accuracy"] for fold in results["folds"].values()
        )
    return Scores(results, predictions)


def summary(predictions: Predictions, subject_names: Iterable[str]) -> dict[str, Any]:
    """The scores of each subject, and their means."""
    subjects = {name: _scores(predictions, name) for name in subject_names if name in predictions.subjects}
    means = {key: _mean(each[key] for each in subjects.values()) for key in _MEANS}
    unequal = any(_is_unequal(predictions, name) for name in subjects)
    return means | {"unequal_classes": unequal, "subjects": subjects}


def fold_scores(lanes: Sequence[Finished]) -> dict[str, dict[str, float]]:
    """For each fold, the means over seeds of the test accuracy and of the balanced validation scores."""
    scores: dict[str, list[tuple[float, ...]]] = {}
    for fold, _, labels, result in lanes:
        test, held = np.split(result.probabilities, [len(fold.test)])
        truth = labels[fold.selection]
        losses = -np.log(np.maximum(held[np.arange(len(truth)), truth], 1e-7), dtype=float)
        validation = (_balanced_mean(values, truth) for values in (held.argmax(axis=1) == truth, losses))
        scores.setdefault(fold.name, []).append(
            (np.mean(test.argmax(axis=1) == labels[fold.test]), *validation)
        )
    keys = ("accuracy", "validation_accuracy", "validation_loss")
    return {
        name: dict(zip(keys, np.mean(rows, axis=0).tolist(), strict=True)) for name, rows in scores.items()
    }


def failures(lanes: Sequence[Finished]) -> list[dict[str, Any]]:
    return [
        {"fold": x.fold.name, "seed": x.seed, "reason": x.result.failure} for x in lanes if x.result.failure
    ]


def all_failed(what: str, lanes: Sequence[Finished]) -> InputError:
    """With the first lane's own reason. Only one that took steps can have diverged."""
    result = lanes[0].result
    advice = " Try a lower learning_rate." * bool(result.histories)
    return InputError(f"{what}; in the first, {str(result.failure).rstrip('.')}.{advice}")


def guessing(lanes: Sequence[Finished]) -> list[dict[str, Any]]:
    return [
        {"fold": x.fold.name, "seed": x.seed, "train_accuracy": x.result.train_accuracy}
        for x in lanes
        if not x.result.failure and _guesses(x)
    ]


def left_out(n_failed: int, n_lanes: int) -> list[str]:
    return [f"{n_failed} of {n_lanes} lanes failed and are left out of the figures."] if n_failed else []


def origin(made_by: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The devices, packages and code that trained the lanes. Where they differ, all are listed."""

    def listed(values: Iterable[str | None]) -> str:
        return ", ".join(dict.fromkeys(filter(None, values)))

    packages = dict.fromkeys(name for each in made_by for name in each["versions"])
    return {
        "backend": listed(each["backend"] for each in made_by),
        "versions": {name: listed(each["versions"].get(name) for each in made_by) for name in packages},
        "code": list(dict.fromkeys(each["code"] for each in made_by)),
    }


def mixed_code(fields: Mapping[str, Any]) -> list[str]:
    """A note if several versions of the code trained the lanes. It takes results, or just their `origin`."""
    if len(fields.get("code", ())) < 2:
        return []
    changed = "; ".join(f"{name} {numbers}" for name, numbers in fields["versions"].items() if "," in numbers)
    return [
        f"MIXED CODE: this run was begun by one version of the code and finished by another "
        f"({changed or 'the source of eegfuse changed'})."
    ]


def other_code(results: Mapping[str, Any]) -> list[str]:
    """A note for stored results that the running code had no part in."""
    if provenance.fingerprint() in results.get("code", ()):
        return []
    then, now = results["versions"], provenance.versions()
    changed = "; ".join(f"{k} {then[k]}, now {now[k]}" for k in now if then.get(k, now[k]) != now[k])
    return [
        f"OTHER CODE made these stored results ({changed or 'eegfuse or its libraries have changed since'}). "
        "To train with the present code, choose another --workdir."
    ]


def write(path: Path, scores: Scores) -> None:
    """Writes what the folder lacks of predictions.csv and results.json, which marks the run as finished."""
    classes = scores.results["classes"]
    header = ["subject", "trial", "seed", "label", "prediction", *(f"p_{name}" for name in classes), "fold"]
    rows = (
        [
            subject,
            trial,
            seed,
            classes[label],
            classes[predicted],
            *(round(p, 6) for p in probabilities),
            fold,
        ]
        for subject, trial, seed, label, predicted, probabilities, fold in zip(
            *(column.tolist() for column in scores.predictions), strict=True
        )
    )
    write_csv(path / PREDICTIONS, header, rows)
    if not (path / RESULTS).exists():
        write_json(path / RESULTS, scores.results)


def table(results: Mapping[str, Any]) -> str:
    """The scores by subject, as `launch.train` prints them."""
    seeds = f", mean of {results['seeds']} seeds" if results["seeds"] > 1 else ""
    lines = [f"{results['model']} on {results['dataset']}, protocol {results['protocol']}{seeds}"]
    lines += subject_lines(results)
    if branches := results.get("branches"):
        lines.append("Each branch alone: " + ", ".join(f"{k} {value:.1%}" for k, value in branches.items()))
    return "\n".join(lines + remarks(results))


def subject_lines(results: Mapping[str, Any]) -> list[str]:
    total = sum(scores["n_trials"] for scores in results["subjects"].values())
    rows = [*results["subjects"].items(), ("mean", {**results, "n_trials": total})]
    width = max(len("subject"), *(len(name) for name, _ in rows))
    header, line = (
        "  trials  accuracy   kappa  chance",
        "  {n_trials:6}  {accuracy:8.1%}  {kappa:6.3f}  {chance:6.1%}",
    )
    if results.get("unequal_classes"):
        header, line = header + "  balanced", line + "  {balanced_accuracy:8.1%}"
    return ["subject".ljust(width) + header] + [
        name.ljust(width) + line.format_map(row) for name, row in rows
    ]


def remarks(results: Mapping[str, Any]) -> list[str]:
    """All that qualifies the figures."""
    return [*results["caveats"], *lane_remarks(results), *other_code(results)]


def lane_remarks(results: Mapping[str, Any]) -> list[str]:
    lines = ["FAILED: {fold}, seed {seed}: {reason}".format_map(lane) for lane in results["failed_lanes"]]
    if lanes := results.get("guessing_lanes"):
        named = ["{fold}, seed {seed} ({train_accuracy:.0%})".format_map(lane) for lane in lanes]
        more = f"; and {len(named) - _LANES_NAMED} more" if len(named) > _LANES_NAMED else ""
        lines.append(
            f"NOT LEARNT: no better than guessing on its own training trials: "
            f"{'; '.join(named[:_LANES_NAMED])}{more}."
        )
    return lines


def _has_random_signs(experiment: Experiment) -> bool:
    return any(getattr(method, "random_signs", False) for method in experiment.method().member_methods())


def _guesses(lane: Finished) -> bool:
    accuracy, chance = lane.result.train_accuracy, lane.result.train_chance
    if accuracy is None or chance is None:
        return False
    counts = np.unique(lane.labels[lane.fold.train], return_counts=True)[1]
    n_trials = effective_trials(counts.tolist()) * min(1, TRAINING_TRIALS_SCORED / counts.sum())
    luck = _ONE_SIDED_5_PERCENT * np.sqrt(chance * (1 - chance) / n_trials)
    # With few trials luck reaches far, and a score that it could explain is still no sign of failure.
    return accuracy < chance + min(luck, _CLEAR_GAIN * (1 - chance)) - 1e-9


def _predictions(trials: Trials, lanes: Sequence[Finished], branch: str | None = None) -> Predictions:
    def of_lane(fold: Fold, seed: int, labels: np.ndarray, result: LaneResult) -> tuple[np.ndarray, ...]:
        probabilities = result.probabilities if branch is None else result.branches[branch]
        seeds, names = (np.full(len(fold.test), each) for each in (seed, fold.name))
        return fold.test, seeds, labels[fold.test], probabilities[: len(fold.test)], names

    columns = [np.concatenate(parts) for parts in zip(*(of_lane(*lane) for lane in lanes), strict=True)]
    order = np.lexsort(columns[:2])
    rows, seeds, labels, probabilities, folds = (column[order] for column in columns)
    return Predictions(
        trials.subjects[rows],
        trials.numbers[rows],
        seeds,
        labels,
        probabilities.argmax(axis=1),
        probabilities,
        folds,
    )


def _scores(predictions: Predictions, subject: str) -> dict[str, Any]:
    """Means over seeds. Chance is what always naming the subject's commonest class would score."""
    own = predictions.subjects == subject
    by_seed = [own & (predictions.seeds == seed) for seed in np.unique(predictions.seeds[own])]
    pairs = [(predictions.labels[rows], predictions.predictions[rows]) for rows in by_seed]
    return {
        "accuracy": _mean(np.mean(labels == predicted) for labels, predicted in pairs),
        "balanced_accuracy": _mean(
            _balanced_mean(labels == predicted, labels) for labels, predicted in pairs
        ),
        "kappa": _mean(_kappa(*pair) for pair in pairs),
        "chance": float(np.bincount(predictions.labels[own]).max() / own.sum()),
        "n_trials": len(np.unique(predictions.trials[own])),
    }


def _is_unequal(predictions: Predictions, subject: str) -> bool:
    """Whether two of the subject's classes differ by more than one test trial."""
    own = predictions.subjects == subject
    counts = np.unique(
        predictions.labels[own & (predictions.seeds == predictions.seeds[own][0])], return_counts=True
    )[1]
    return bool(np.ptp(counts) > 1)


def _balanced_mean(values: np.ndarray, labels: np.ndarray) -> float:
    """The mean of the classes' means. Where they are equal in size it is the plain mean, to the last bit."""
    _, members, counts = np.unique(labels, return_inverse=True, return_counts=True)
    return float(np.mean(values * (len(labels) / (len(counts) * counts))[members]))


def _kappa(labels: np.ndarray, predicted: np.ndarray) -> float:
    """Cohen's; 0 where only one class occurs. Importing scikit-learn for it would delay every table."""
    expected = sum(np.mean(labels == label) * np.mean(predicted == label) for label in np.unique(labels))
    return (np.mean(labels == predicted) - expected) / (1 - expected) if expected < 1 else 0.0


def _mean(values: Iterable[float]) -> float:
    return float(np.mean(list(values)))
