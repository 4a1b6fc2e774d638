"""From finished lanes to predictions.csv, results.json and the table by subject."""

from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from eegfuse.data.recording import Corpus
from eegfuse.data.trials import Trials
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment, labels_of
from eegfuse.evaluation.protocols import LEAK_WARNING, Fold
from eegfuse.files import write_csv, write_json
from eegfuse.runs.folder import FORMAT_VERSION, Predictions
from eegfuse.training.lanes import LaneResult
from eegfuse.wording import counted

Labels = Int[np.ndarray, "seeds trials"]

_PACKAGES = ("eegfuse", "jax", "flax", "optax", "orbax-checkpoint", "numpy", "scipy", "mne")


class Finished(NamedTuple):
    fold: Fold
    seed: int
    result: LaneResult


def caveats(experiment: Experiment, corpus: Corpus, has_stages: bool = True) -> list[str]:
    """What must be said wherever a run's figures appear."""
    conditions = {
        "SIMULATED data: these figures say nothing about real EEG.": corpus.simulated,
        LEAK_WARNING: experiment.protocol == "pooled_windows",
        "Subjects are pooled: the model was trained on other trials of every test subject.": (
            experiment.protocol == "pooled_trials"
        ),
        "Aligned: unlabelled test trials were used to whiten their own session.": experiment.align,
        f"Every stage was capped at {counted(experiment.epochs or 0, 'epoch')}.": has_stages
        and bool(experiment.epochs),
        "The labels were shuffled.": experiment.shuffle_labels,
        "A fifth of the training trials was held out for a validation score.": experiment.selection,
    }
    return [text for text, holds in conditions.items() if holds]


def write_results(
    path: Path, experiment: Experiment, corpus: Corpus, trials: Trials, lanes: Sequence[Finished]
) -> None:
    sound = [lane for lane in lanes if lane.result.failure is None]
    failed = [
        {"fold": fold.name, "seed": seed, "reason": result.failure}
        for fold, seed, result in lanes
        if result.failure
    ]
    if not sound:
        raise InputError(
            f"Every lane failed; in the first, {failed[0]['reason']}. Try a lower learning_rate."
        )
    folds = list(dict.fromkeys(lane.fold for lane in lanes))
    labels = np.stack([labels_of(experiment, trials, folds, seed) for seed in range(experiment.seeds)])
    predictions = _predictions(trials, labels, sound)
    _write_predictions(path / "predictions.csv", predictions, trials.classes)
    subjects = {
        name: _scores(predictions, name) for name in trials.subject_names if name in predictions.subjects
    }
    left_out = (
        [f"{len(failed)} of {len(lanes)} lanes failed and are left out of the figures."] if failed else []
    )
    results: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "model": experiment.model,
        "dataset": corpus.name,
        "protocol": experiment.protocol,
        **{
            key: _mean(scores[key] for scores in subjects.values()) for key in ("accuracy", "kappa", "chance")
        },
        "subjects": subjects,
        "classes": trials.classes,
        "seeds": experiment.seeds,
        "simulated": corpus.simulated,
        "leaks": experiment.protocol == "pooled_windows",
        "aligned": experiment.align,
        "caveats": caveats(experiment, corpus, bool(sound[0].result.histories)) + left_out,
        "failed_lanes": failed,
        "training_seconds": sum(lane.result.seconds for lane in lanes),
        "prediction_seconds": _mean(lane.result.prediction_seconds for lane in sound),
        "notes": trials.notes,
        "backend": jax.default_backend(),
        "versions": {package: version(package) for package in _PACKAGES},
        "checksums": dict(corpus.checksums),
    }
    if experiment.selection:
        results["folds"] = _fold_scores(labels, sound)
        results["validation_accuracy"] = _mean(
            fold["validation_accuracy"] for fold in results["folds"].values()
        )
    write_json(path / "results.json", results)


def table(results: dict[str, Any]) -> str:
    """The scores by subject, as `launch.train` prints them."""
    total = sum(scores["n_trials"] for scores in results["subjects"].values())
    rows = [*results["subjects"].items(), ("mean", results | {"n_trials": total})]
    width = max(len("subject"), *(len(name) for name, _ in rows))
    seeds = f", mean of {results['seeds']} seeds" if results["seeds"] > 1 else ""
    lines = [
        f"{results['model']} on {results['dataset']}, protocol {results['protocol']}{seeds}",
        f"{'subject':<{width}}  trials  accuracy   kappa  chance",
    ]
    lines += [
        name.ljust(width) + "  {n_trials:6}  {accuracy:8.1%}  {kappa:6.3f}  {chance:6.1%}".format_map(row)
        for name, row in rows
    ]
    lines += [
        f"FAILED: {lane['fold']}, seed {lane['seed']}: {lane['reason']}" for lane in results["failed_lanes"]
    ]
    return "\n".join(lines + results["caveats"])


def _predictions(trials: Trials, labels: Labels, lanes: Sequence[Finished]) -> Predictions:
    rows = np.concatenate([lane.fold.test for lane in lanes])
    seeds = np.concatenate([np.full(len(lane.fold.test), lane.seed) for lane in lanes])
    order = np.lexsort((rows, seeds))
    probabilities = np.concatenate([lane.result.probabilities[: len(lane.fold.test)] for lane in lanes])[
        order
    ]
    rows, seeds = rows[order], seeds[order]
    return Predictions(
        trials.subjects[rows], trials.numbers[rows], seeds, labels[seeds, rows],
        probabilities.argmax(axis=1), probabilities,
    )  # fmt: skip


def _write_predictions(path: Path, predictions: Predictions, classes: Sequence[str]) -> None:
    header = ["subject", "trial", "seed", "label", "prediction", *(f"p_{name}" for name in classes)]
    rows = (
        [subject, trial, seed, classes[label], classes[predicted], *(round(p, 6) for p in probabilities)]
        for subject, trial, seed, label, predicted, probabilities in zip(
            *(column.tolist() for column in predictions), strict=True
        )
    )
    write_csv(path, header, rows)


def _scores(predictions: Predictions, subject: str) -> dict[str, Any]:
    """Means over seeds. Chance is what always naming the subject's commonest class would score."""
    from sklearn.metrics import cohen_kappa_score

    own = predictions.subjects == subject
    by_seed = [own & (predictions.seeds == seed) for seed in np.unique(predictions.seeds[own])]
    pairs = [(predictions.labels[rows], predictions.predictions[rows]) for rows in by_seed]
    return {
        "accuracy": _mean(np.mean(labels == predicted) for labels, predicted in pairs),
        # Kappa is undefined where only one class occurs.
        "kappa": _mean(cohen_kappa_score(*pair) if np.ptp(pair) else 0.0 for pair in pairs),
        "chance": float(np.bincount(predictions.labels[own]).max() / own.sum()),
        "n_trials": len(np.unique(predictions.trials[own])),
    }


def _fold_scores(labels: Labels, lanes: Sequence[Finished]) -> dict[str, dict[str, float]]:
    scores: dict[str, list[tuple[float, float]]] = {}
    for fold, seed, result in lanes:
        correct = (
            result.probabilities.argmax(axis=1) == labels[seed, np.concatenate([fold.test, fold.selection])]
        )
        test, selection = np.split(correct, [len(fold.test)])
        scores.setdefault(fold.name, []).append((test.mean(), selection.mean()))
    return {
        name: dict(zip(("accuracy", "validation_accuracy"), np.mean(pairs, axis=0).tolist(), strict=True))
        for name, pairs in scores.items()
    }


def _mean(values: Any) -> float:
    return float(np.mean(list(values)))
