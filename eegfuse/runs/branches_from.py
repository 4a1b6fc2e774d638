"""`--branches_from`: starting each lane from the branches of the same fold and seed in a finished run."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from eegfuse.data.notes import listing
from eegfuse.data.recording import Corpus
from eegfuse.data.trials import Trials
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Data, Experiment
from eegfuse.evaluation.protocols import SAW_TEST_SIGNAL, Fold
from eegfuse.evaluation.trial_cache import data_identity
from eegfuse.methods.heads import HEAD_SETTINGS
from eegfuse.methods.staged_fusion import StagedFusion
from eegfuse.provenance import fingerprint
from eegfuse.runs import claiming
from eegfuse.runs.fits import Start
from eegfuse.runs.folder import FOLDS, Run, as_json
from eegfuse.runs.pretraining import Starts
from eegfuse.training import digests
from eegfuse.training.lanes import Lane
from eegfuse.training.stage import Leading

# MCNN's head reads these too, so another value still does something. A lowering changes no model.
_MAY_DIFFER = {*HEAD_SETTINGS, "lowering"} - {"epochs"}


def require_fusion(experiment: Experiment) -> None:
    if not isinstance(experiment.method(), StagedFusion):
        raise InputError(
            "--branches_from needs a fusion of features: mcnn, ccnn or a FeatureFusion, and not "
            f"{experiment.name}. --pretrain starts other methods from a run."
        )


def starts(
    run: Run, experiment: Experiment, corpus: Corpus, data: Data, lanes: Mapping[Lane, Fold]
) -> Starts:
    """Refuses a run whose branches are not these, or have seen trials that a lane must not."""
    # Without pretraining, a branch that saw the test signal says so by its own settings.
    marks = ("Pretrained", "Pooled", "LEAK", *[SAW_TEST_SIGNAL] * bool(run.settings["pretraining"]))
    inherited = [text for text in run.results["caveats"] if text.startswith(marks)]
    if "branches" not in run.settings["method"]:
        raise InputError(f"{run.path} holds {run.results['model']}, which is no fusion of features.")
    _require_same_trials(run, experiment, corpus, data)
    leading, notes = _leading(run, experiment, data)
    records, sides, by_lane = {(x.fold, x.seed): x for x in run.lanes}, run.folds, {}
    for lane, fold in lanes.items():
        if (record := records.get((lane.fold, lane.seed))) is None:
            raise InputError(
                f"{run.path} has no lane of fold {lane.fold!r} and seed {lane.seed}. Give --branches_from "
                "a run with the same protocol and at least as many seeds."
            )
        if failure := run.outcome(record).failure:
            raise InputError(f"Fold {lane.fold!r}, seed {lane.seed} of {run.path} has no model: {failure}.")
        notes += _on_trials(run, fold, sides[fold.name], data.trials)
        by_lane[lane] = Start(run.path / "checkpoints" / record.folder, data.layout, leading)
    taken = f"The branches {listing(_names(leading))} were taken from {run.path.name}, lane by lane."
    return Starts(by_lane, [taken, *dict.fromkeys(notes), *inherited])


def _of_branch(name: str, computes: Mapping[str, str]) -> dict[str, str]:
    return {key.partition(".")[2]: text for key, text in computes.items() if key.startswith(f"{name}.")}


def _names(leading: Leading) -> list[str]:
    return [scope.removeprefix("branches_") for scope in leading.scopes or () if scope != "joining"]


def _leading(run: Run, experiment: Experiment, data: Data) -> tuple[Leading, list[str]]:
    """The longest beginning that the run has trained and then left as it was, and notes on it."""
    method, stored = experiment.method(), run.settings["method"]
    then, levels = as_json(method.completed(stored)), method.leading(data.layout)
    computes = method.computes(data.layout, data.inputs.shape[1:])

    def changes(leading: Leading) -> dict[str, str]:
        now = as_json(dict(leading.settings))
        if then.get("joint_epochs") and "joint_epochs" not in now:
            now["joint_epochs"] = 0  # its branches have gone on from there
        found = {key: f"{key} was {then.get(key)}, now {x}" for key, x in now.items() if then.get(key) != x}
        for name in _names(leading):
            old, new = (_of_branch(name, each) for each in (run.settings["computes"] or {}, computes))
            if digests.compared(old, new, same_libraries=run.made_by[-1]["code"] == fingerprint()).differs:
                found[name] = f"the code of {name} has changed"
        return found

    for leading in reversed(levels):
        if (found := changes(leading)).keys() <= _MAY_DIFFER:
            return leading, [
                f"For the head only, {text}." for key, text in found.items() if key != "lowering"
            ]
    found = changes(levels[-1] if then.get("joint_epochs") else levels[0])
    texts = [text for key, text in found.items() if key not in _MAY_DIFFER]
    raise InputError(
        f"{run.path} has other branches: {listing(texts, 4, '; ')}. "
        "Give them the same settings, or leave --branches_from out."
    )


def _require_same_trials(run: Run, experiment: Experiment, corpus: Corpus, data: Data) -> None:
    """So that the positions in its folds name the same trials here."""
    if not (run.path / FOLDS).is_file():
        raise InputError(f"{run.path} is of a release that did not record its trials. Train it again.")
    settings, flags, sides = run.settings, run.settings["experiment"], run.folds
    rows = [(sides[x.fold]["train"], sides[x.fold]["test"] + sides[x.fold]["selection"]) for x in run.lanes]
    filters = ("channels", "sfreq", "window", "standardise")
    ours, theirs = asdict(data.preprocessing), asdict(run.preprocessing)
    differences = {
        "data": settings["data"] != as_json(data_identity(corpus)),
        **{name: ours[name] != theirs[name] for name in filters},
        "band": flags["band"] != as_json(experiment.band),
        "alignment": flags["align"] != experiment.align,
        "labels": flags["shuffle_labels"] != experiment.shuffle_labels,
        "trials": settings["split"] != claiming.split_digest(data.trials, rows),
    }
    for name in (name for name, differs in differences.items() if differs):
        raise InputError(
            f"{run.path} was trained with other {name}. --branches_from needs the same data, --subjects, "
            "--classes, --channels, --window, --band and --align."
        )


def _on_trials(run: Run, fold: Fold, theirs: Mapping[str, Any], trials: Trials) -> list[str]:
    """Refuses branches that were trained on other trials than the fold's training trials."""
    for side, rows in (("test", fold.test), ("validation", fold.selection)):
        if count := np.isin(rows, theirs["train"]).sum():
            remedy = " A sweep trains its points' branches once without it." * (side == "validation")
            raise InputError(
                f"The branches in {run.path} were trained on {count} of the {side} trials of fold "
                f"{fold.name!r}, so --branches_from would leak.{remedy}"
            )
    if not np.isin(theirs["train"], fold.train).all():
        raise InputError(
            f"The branches in {run.path} were trained on trials that fold {fold.name!r} leaves out."
        )
    if run.settings["pretraining"] and not np.isin(fold.test, theirs["test"]).all():
        raise InputError(f"{run.path} was pretrained, perhaps on the test trials of fold {fold.name!r}.")
    barred = trials.subjects[theirs["test"] + theirs["selection"]]  # from its pretraining
    if run.settings["pretraining"] and not np.isin(trials.subjects[fold.selection], barred).all():
        raise InputError(
            f"{run.path} was pretrained, perhaps on the validation trials of fold {fold.name!r}."
        )
    return ["They were trained on part of each fold's training trials."] * (
        len(theirs["train"]) < len(fold.train)
    )
