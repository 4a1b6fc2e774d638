"""Grids of experiments. Each point is an ordinary run folder, and validation scores alone rank them."""

import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegfuse.data.recording import Corpus
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.evaluation.trial_cache import digest
from eegfuse.files import write_csv
from eegfuse.methods.registry import create
from eegfuse.runs import folder, pretraining
from eegfuse.runs.folder import Run
from eegfuse.runs.train import Workspace, shared_part, train_together
from eegfuse.training.method import Method
from eegfuse.training.runtime import processes


class Entry(NamedTuple):
    label: str
    run: Run


def grid(base: Experiment, models: Sequence[str], choices: Mapping[str, str]) -> list[Experiment]:
    """Every model with every combination of the settings that it has.

    Commas separate a setting's choices, or slashes where one choice is itself a list: `branches=1,2/3,4`.
    """
    defaults = {model: vars(create(model)) for model in models}
    for key in choices:
        if not any(key in settings for settings in defaults.values()):
            create(models[0], {key: choices[key]})  # raises, with a hint
    experiments: dict[tuple[str, Method], Experiment] = {}
    for model, settings in defaults.items():
        options = {
            key: [item.strip() for item in text.split("/" if isinstance(settings[key], tuple) else ",")]
            for key, text in choices.items()
            if key in settings
        }
        for values in product(*options.values()):
            point = replace(
                base, model=model, settings=dict(zip(options, values, strict=True)), selection=True
            )
            experiments.setdefault((model, point.method()), point)
    return list(experiments.values())


@processes.failing_together()
def sweep(
    experiments: Sequence[Experiment],
    corpus: Corpus,
    workdir: Path | None,
    workspace: Workspace,
    source: pretraining.Origin | None = None,
) -> list[Entry]:
    """Trains or resumes the experiments, and returns them from the best validation score down.

    Those with failed lanes come last, and one in which every lane failed has no results.
    """
    experiments = [experiment.completed_by(corpus) for experiment in experiments]
    origin = pretraining.pretraining_identity(source)
    identities = [folder.identity_of(experiment, corpus, origin) for experiment in experiments]
    workdir = workdir or Path("runs") / f"sweep-{corpus.name}-{digest(identities)[:6]}"
    if Run(workdir).exists:
        raise InputError(f"{workdir} holds a single run. Give the sweep a --workdir of its own.")
    paths = [workdir / _folder_name(experiment) for experiment in experiments]
    if len(set(paths)) < len(paths):
        raise InputError("The experiments of a sweep must differ from each other in model or settings.")
    groups: dict[Any, dict[Path, Experiment]] = {}
    for path, experiment, identity in zip(paths, experiments, identities, strict=True):
        folder.check_usable(path, identity)
        groups.setdefault(shared_part(experiment), {})[path] = experiment

    with ExitStack() as lock:
        with processes.in_step():
            if processes.is_leader():
                lock.enter_context(folder.locked(workdir))
        for number, group in enumerate(groups.values(), 1):
            workspace.say(f"Program {number} of {len(groups)}, for {len(group)} of {len(paths)} grid points")
            train_together(group, corpus, workspace, source, allow_failure=True)
        entries = [
            Entry(_label(experiment), Run(path)) for experiment, path in zip(experiments, paths, strict=True)
        ]
        entries.sort(key=_merit, reverse=True)
        if not entries[0].run.has_results:
            raise InputError("Every lane of every grid point failed. Try a lower learning_rate.")
        if processes.is_leader():
            _write_ranking(workdir / "ranking.csv", entries)
    return entries


def nested_accuracy(entries: Sequence[Entry]) -> float:
    """The mean test accuracy when each fold picks its own winner by its own validation trials.

    One winner for all folds is picked with the help of trials that are other folds' test trials. This
    figure is free of that.
    """
    by_fold: dict[str, list[dict[str, float]]] = {}
    for entry in sorted(entries, key=lambda entry: entry.label):  # ties must not follow the overall rank
        for name, scores in entry.run.results["folds"].items() if entry.run.has_results else ():
            by_fold.setdefault(name, []).append(scores)
    winners = [max(scores, key=lambda score: score["validation_accuracy"]) for scores in by_fold.values()]
    return float(np.mean([winner["accuracy"] for winner in winners]))


def ranking(entries: Sequence[Entry]) -> str:
    first = entries[0].run.results
    lines = [
        f"Sweep on {first['dataset']}, protocol {first['protocol']}, ranked by validation accuracy",
        "rank  validation    test  model and settings",
    ]
    for rank, (label, run) in enumerate(entries, 1):
        if not run.has_results:
            lines.append(f"{rank:4}  {'-':>10}  {'-':>6}  {label}  (every lane FAILED)")
            continue
        failed = f"  ({len(run.results['failed_lanes'])} lanes FAILED)" if run.results["failed_lanes"] else ""
        scores = f"{run.results['validation_accuracy']:10.1%}  {run.results['accuracy']:6.1%}"
        lines.append(f"{rank:4}  {scores}  {label}{failed}")
    lines.append(f"Winner: {entries[0].label}, in {entries[0].run.path}")
    lines.append(f"Test accuracy when each fold picks its own winner: {nested_accuracy(entries):.1%}")
    caveats = [text for _, run in entries if run.has_results for text in run.results["caveats"]]
    return "\n".join([*lines, *dict.fromkeys(caveats)])


def _merit(entry: Entry) -> tuple[bool, float]:
    if not entry.run.has_results:
        return False, -1.0
    return not entry.run.results["failed_lanes"], entry.run.results["validation_accuracy"]


def _label(experiment: Experiment) -> str:
    return " ".join(
        [experiment.model, *(f"{key}={value}" for key, value in sorted(experiment.settings.items()))]
    )


def _folder_name(experiment: Experiment) -> str:
    name = re.sub(r"[^\w.=,+-]+", "-", _label(experiment))
    return name if len(name) <= 100 else f"{name[:90]}-{digest(name)[:8]}"


def _write_ranking(path: Path, entries: Sequence[Entry]) -> None:
    columns = ("validation_accuracy", "accuracy", "dataset", "protocol")
    rows = []
    for rank, (label, run) in enumerate(entries, 1):
        results = run.results if run.has_results else {"caveats": ["Every lane failed."]}
        scores = [results.get(name, "") for name in columns]
        rows.append([rank, label, run.path.name, *scores, " ".join(results["caveats"])])
    write_csv(path, ["rank", "settings", "folder", *columns, "caveats"], rows)
