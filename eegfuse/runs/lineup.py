"""Which members of `ensemble` train in each fold, and their weights. No fold depends on another."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegfuse.data.notes import listing
from eegfuse.data.recording import Corpus
from eegfuse.data.trials import Trials
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.evaluation.protocols import Fold
from eegfuse.methods import ensemble
from eegfuse.methods.anycap import AnyCap
from eegfuse.methods.ensemble import DECODER, NETWORKS, PRETRAINED, Ensemble
from eegfuse.runs import members
from eegfuse.runs.fits import Fit
from eegfuse.runs.folder import Run
from eegfuse.runs.inheritance import Trained
from eegfuse.runs.pretraining import Origin
from eegfuse.runs.trial_sets import TrialSet

WeightsByLane = dict[tuple[int, int], dict[str, float]]  # by a lane's identity, and then by member


class Lineup(NamedTuple):
    """The members of one run."""

    fusion: Ensemble  # of those that train in any fold
    experiments: dict[str, Experiment]  # by the name of their folders, each with only the folds that need it
    weights: WeightsByLane
    notes: list[str]


def lineup_of(
    experiment: Experiment,
    corpus: Corpus,
    source: Origin | None,
    decoder_fits: Mapping[Fit, Fold],
    trials_of: Callable[[Experiment], TrialSet],
) -> Lineup:
    """`decoder_fits` are those of the member `eegfuse`, or of `anycap` if that is the only one."""
    fusion, offered = experiment.method(), experiment.members()
    assert isinstance(fusion, Ensemble)
    if experiment.learns_nothing:
        return _pretrained_alone(experiment, fusion, corpus, decoder_fits)
    decoder_trials = next(iter(decoder_fits)).trials
    trials, is_inherited = decoder_trials.outline.trials, isinstance(source, Run | Trained)
    pretrained = offered.pop(PRETRAINED, None) or experiment.of_member(fusion.pretrained_member)
    pretrained = pretrained if is_inherited else replace(pretrained, pretrain=None)
    anycap, notes = pretrained.method(), []
    assert isinstance(anycap, AnyCap)
    seen = anycap.has_seen(corpus, trials.subject_names) if experiment.align else []
    if experiment.align and (objection := _objection(pretrained, anycap, decoder_trials, trials_of)):
        notes.append(f"anycap was left out. {objection}")
    elif experiment.align:
        offered[PRETRAINED] = pretrained
        if tested := _seen_in(decoder_fits.values(), trials, seen):
            notes.append(f"anycap was left out for subject {listing(tested)}, whom its weights have seen.")

    weights, folds_by_folder = {}, dict[str, dict[str, None]]()
    for fit, fold in decoder_fits.items():
        is_seen = bool(_seen_in([fold], trials, seen))
        names = [name for name in offered if not (name == PRETRAINED and is_seen)]
        shares = _inherited_shares(source, fit) if is_inherited else ensemble.shares_for(_amount(fit))
        shares = {name: shares[name] for name in names if shares.get(name)}
        weights[fit.lane.identity] = {name: share / sum(shares.values()) for name, share in shares.items()}
        # On trials that it has seen, `anycap` would earn too much.
        has_evidence = (
            PRETRAINED in shares
            and not is_inherited
            and len(fold.train) >= ensemble.TRIALS_FOR_EVIDENCE
            and not np.isin(trials.subjects[fold.train], seen).any()
        )
        held_out = [DECODER + members.HELD_OUT, PRETRAINED + members.HELD_OUT] * has_evidence
        for folder in (*shares, *held_out):
            folds_by_folder.setdefault(folder, {})[fold.name] = None

    experiments = {}
    for folder in (name + ending for name in offered for ending in ("", members.HELD_OUT)):
        if folds := folds_by_folder.get(folder):
            member = offered[folder.removesuffix(members.HELD_OUT)]
            member = members.holding_out(member) if folder.endswith(members.HELD_OUT) else member
            is_partial = len(folds) < len(folds_by_folder[DECODER])
            experiments[folder] = replace(member, only_folds=tuple(folds)) if is_partial else member
    known = {member.name: member for member in (*fusion.members, fusion.pretrained_member)}
    trained = replace(fusion, members=tuple(known[name] for name in experiments if name in known))
    notes += _on_networks(offered, list(weights.values()), is_inherited)
    return Lineup(trained, experiments, weights, notes)


def idle_settings(experiment: Experiment, lineup: Lineup) -> Iterator[str]:
    """A warning for each setting that only the members which were left out would have taken."""
    taken = {*lineup.fusion.setting_types(), *experiment.data_settings(), "recipe"}
    taken |= {f"{member.name}.recipe" for member in lineup.fusion.members}
    advice = " With --set weights=fixed, all are."
    if experiment.learns_nothing:
        shared = (prefix + name for prefix in ("", f"{DECODER}.") for name in ensemble.SHARED_SETTINGS)
        taken, advice = {*shared, *experiment.data_settings(), "weights", "recipe"}, ""
    for name in (name for name in experiment.settings if name not in taken):
        yield f"The setting {name} does nothing in ensemble: no member that has it is trained here.{advice}"


def _pretrained_alone(
    experiment: Experiment, fusion: Ensemble, corpus: Corpus, fits: Mapping[Fit, Fold]
) -> Lineup:
    """Without a trial to learn from, `anycap` is the only member. Raises if it may not join."""
    member, trials = fusion.pretrained_member, next(iter(fits)).trials.outline.trials
    assert isinstance(member.method, AnyCap)
    only_anycap = "With --train_trials=0 the ensemble has only anycap"
    if not experiment.align:
        raise InputError(f"{only_anycap}, which joins with --align or --align_past.")
    if seen := _seen_in(fits.values(), trials, member.method.has_seen(corpus, trials.subject_names)):
        raise InputError(
            f"{only_anycap}, whose weights have seen subject {listing(seen)}. Test on other subjects, add "
            "--pretrain, or ask for more trials."
        )
    weights = {fit.lane.identity: {PRETRAINED: 1.0} for fit in fits}
    return Lineup(replace(fusion, members=(member,)), experiment.members(), weights, [f"{only_anycap}."])


def _seen_in(folds: Iterable[Fold], trials: Trials, seen: Sequence[str]) -> list[str]:
    """Those of the `seen` subjects whom the folds test, or train on where nothing is tested."""
    rows = np.concatenate([fold.test if len(fold.test) else fold.train for fold in folds])
    present = set(trials.subjects[rows].tolist())
    return [name for name in seen if name in present]


def _objection(
    experiment: Experiment,
    anycap: AnyCap,
    decoder_trials: TrialSet,
    trials_of: Callable[[Experiment], TrialSet],
) -> str | None:
    """Why `anycap` cannot join the decoder on these trials."""
    if objection := anycap.objection(decoder_trials.layout.channels, decoder_trials.layout.classes):
        return objection
    try:
        outline = trials_of(experiment).outline
        anycap.ready_variables(outline.layout)
        members.require_same_trials({DECODER: decoder_trials.outline.trials, PRETRAINED: outline.trials})
    except InputError as error:
        return str(error)
    return None


def _amount(fit: Fit) -> int:
    """The trials that a lane learns from, with those of its pretraining."""
    return len(fit.lane.train) + (len(fit.earlier.lane.train) if fit.earlier else 0)


def _inherited_shares(source: Origin | None, fit: Fit) -> dict[str, float]:
    """Those of the model that the fit starts from, if they were chosen in this way. Else the fixed ones."""
    if isinstance(source, Trained) and source.variables:
        return dict(zip(source.members, source.variables["fitted"]["weights"].tolist(), strict=True))
    if isinstance(source, Run) and source.settings["method"].get("weights") == "auto":
        assert fit.start and isinstance(fit.start.source, Path)
        lane = next(lane for lane in source.lanes if lane.folder == fit.start.source.name)
        return dict(zip(source.members, source.variables(lane)["fitted"]["weights"].tolist(), strict=True))
    return ensemble.FIXED_SHARES


def _on_networks(
    offered: Mapping[str, Experiment], weights: Sequence[Mapping[str, float]], is_inherited: bool
) -> list[str]:
    without = [lane for lane in weights if not lane.keys() & set(NETWORKS)]
    if not (without and offered.keys() & set(NETWORKS)):
        return []
    if is_inherited:
        return ["The networks were left out, as they were in the model to start from."]
    return [
        f"The networks were left out where there are under {ensemble.TRIALS_FOR_NETWORKS} training trials. "
        "--set weights=fixed trains them anyway."
    ]
