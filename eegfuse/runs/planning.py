"""From one experiment to its fits. Planning knows of no other experiment, and writes no run folder.

It does all that can refuse an experiment.
"""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from eegfuse.data.notes import kind_of
from eegfuse.data.recording import Corpus
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment, folds_of, lanes_of
from eegfuse.evaluation.protocols import Fold, with_selection
from eegfuse.evaluation.trial_cache import ArrayCorpus
from eegfuse.methods.anycap import AnyCap
from eegfuse.methods.ensemble import DECODER, PRETRAINED, Ensemble
from eegfuse.methods.estimator import NOT_STORED, EstimatorMethod
from eegfuse.methods.fused import Fusion
from eegfuse.runs import branches_from, claiming, folder, inheritance, lineup, members, resuming
from eegfuse.runs.curves import Curves
from eegfuse.runs.fits import Fit, Fusing, Start
from eegfuse.runs.folder import MEMBERS, Run
from eegfuse.runs.pretraining import Origin, Pretraining, nothing_to_pretrain, pretraining_identity
from eegfuse.runs.progress import device_lines
from eegfuse.runs.trial_sets import TrialSet, TrialSets
from eegfuse.runs.workspace import Workspace
from eegfuse.training.lanes import Lane
from eegfuse.training.method import Method
from eegfuse.training.runtime import sharing
from eegfuse.training.runtime.engine import programs_of
from eegfuse.wording import counted

_NOTES_SHOWN = 12


@dataclass(frozen=True, eq=False)
class Plan:
    """One run: its fits, and what is needed to claim its folder and to score it."""

    path: Path
    experiment: Experiment
    corpus: Corpus
    identity: dict[str, Any]
    trials: TrialSet  # a fusion's are its first member's
    folds: list[Fold]
    fits: dict[Fit, Fold]
    notes: Sequence[str] = ()  # on what it inherits
    members: Mapping[str, "Plan"] = field(default_factory=dict)  # by the name of their folders
    may_gain_seeds: bool = True  # not in a sweep, which has chosen its winners by the seeds that it had

    @property
    def lanes(self) -> list[Lane]:
        return [fit.lane for fit in self.fits]

    @property
    def member_names(self) -> list[str]:
        """Those whose probabilities it fuses."""
        return [name for name in self.members if not name.endswith(members.HELD_OUT)]

    def with_members(self) -> Iterator["Plan"]:
        yield self
        yield from self.members.values()


class Planner:
    """Plans experiments one by one. Between them it remembers only work that would give the same again."""

    def __init__(self, workspace: Workspace, swept: Collection[str] = ()) -> None:
        """`swept` are the settings that a sweep varies. They must do something."""
        self.workspace, self._swept = workspace, swept
        self._trial_sets = TrialSets(workspace)
        self._traced: dict[Hashable, tuple[Method, str]] = {}  # the method keeps its `id`s in use
        self._described: set[tuple[Corpus, str]] = set()
        self._checked_settings: set[Hashable] = set()
        if workspace.tensorboard:
            Curves.require_package()

    def plan(
        self,
        experiment: Experiment,
        corpus: Corpus,
        path: Path,
        source: Origin | None = None,
        *,
        decoder_seed: int | None = None,
    ) -> Plan:
        """The plan of an experiment in the folder `path`.

        Args:
            experiment: what to train.
            corpus: its data.
            path: its run folder, which may hold an earlier sitting of it.
            source: what `experiment.pretrain` or `branches_from` names.
            decoder_seed: in place of the protocol's folds, plan one fit of this seed on all trials.
        """
        if (experiment.pretrain is None and experiment.branches_from is None) != (source is None):
            raise InputError(
                "An experiment that pretrains needs its source, and only such an experiment takes one."
            )
        if experiment.branches_from:
            branches_from.require_fusion(experiment)
        if decoder_seed is not None and experiment.method().sees_test_signal:
            self.workspace.warn(
                "train has no test trials, so the unlabelled trials are the training trials. To adapt to new "
                "ones, use evaluate with a workdir, and load its model."
            )
        return self._plan(
            experiment.completed_by(corpus), corpus, path, source, decoder_seed, not experiment.selection
        )

    def _plan(
        self,
        experiment: Experiment,
        corpus: Corpus,
        path: Path,
        source: Origin | None,
        decoder_seed: int | None,
        may_gain_seeds: bool,
        whole: Experiment | None = None,
    ) -> Plan:
        """`whole` is the fusion that the experiment is a member of."""
        run = Run(path) if self.workspace.on_disk else None
        if run:
            corpus = resuming.data_as_begun(corpus, run)
            source = resuming.data_as_begun(source, run) if isinstance(source, Corpus) else source
        experiment = _settled(experiment, corpus, source, run)
        identity = folder.identity_of(experiment, corpus, pretraining_identity(source))
        if run:
            claiming.check_usable(path, identity, experiment, corpus, may_gain_seeds=may_gain_seeds)

        def plan_member(name: str, member: Experiment, origin: Origin | None) -> Plan:
            return self._plan(
                member, corpus, path / MEMBERS / name, origin, decoder_seed, may_gain_seeds, experiment
            )

        final_method, experiments = experiment.final_method(), _with_held_out(experiment)
        plans, weights, notes = dict[str, Plan](), None, list[str]()
        if isinstance(final_method, Ensemble) and final_method.weights == "auto":
            name = PRETRAINED if experiment.learns_nothing else DECODER  # it has all the folds
            plans[name] = plan_member(name, experiments[name], _origin_of(name, source))
            trials_of = partial(self._trial_sets.of, corpus=corpus)
            chosen = lineup.lineup_of(experiment, corpus, source, plans[name].fits, trials_of)
            final_method, experiments, weights, notes = chosen
            for text in lineup.idle_settings(experiment, chosen):
                self.workspace.warn(text)
        parts, not_pretrained = self._members(experiments, corpus, path, source)
        plans = {name: plans.get(name) or plan_member(name, *part) for name, part in parts.items()}
        notes += not_pretrained
        if plans:
            members.require_same_trials({name: plan.trials.outline.trials for name, plan in plans.items()})
        trials = next(iter(plans.values())).trials if plans else self._trial_sets.of(experiment, corpus)
        folds, lanes = _lanes(experiment, trials, decoder_seed)
        folders = {lane: path / "checkpoints" / folder.lane_folder_name(lane) for lane in lanes}
        fits = self._fits(experiment.name, final_method, trials, folders)
        if plans:
            fits = {lane: replace(fit, fusing=_fusing(fit, plans, weights)) for lane, fit in fits.items()}
        elif experiment.branches_from and isinstance(source, Run):
            starts, notes = branches_from.starts(source, experiment, corpus, trials.outline, lanes)
            fits = {lane: replace(fit, start=starts[lane]) for lane, fit in fits.items()}
        elif source:
            pretraining = Pretraining(
                experiment, corpus, trials, list(lanes), path, self._trial_sets, self._fits
            )
            starts, notes = pretraining.starts(source, is_tested=decoder_seed is None)
            fits = {lane: replace(fit, start=starts[lane]) for lane, fit in fits.items()}
        elif isinstance(method := experiment.method(), AnyCap) and experiment.train_trials == 0:
            start = Start(method.ready_variables(trials.layout), trials.layout)
            fits = {lane: replace(fit, start=start) for lane, fit in fits.items()}
        by_fit = {fits[lane]: fold for lane, fold in lanes.items()}
        plan = Plan(path, experiment, corpus, identity, trials, folds, by_fit, notes, plans, may_gain_seeds)
        if not plans:
            self._check_method(plan, run, whole)
            self._describe(plan)
        return plan

    def _members(
        self, experiments: Mapping[str, Experiment], corpus: Corpus, path: Path, source: Origin | None
    ) -> tuple[dict[str, tuple[Experiment, Origin | None]], list[str]]:
        """By folder, a fusion's experiments with their sources; and a note on each that is not pretrained."""
        parts, notes = {}, dict[str, None]()
        names = {folder_name: folder_name.removesuffix(members.HELD_OUT) for folder_name in experiments}
        for folder_name, member in experiments.items():
            name = names[folder_name]
            origin = _origin_of(name, source) if member.pretrain else None
            if origin and not member.method().pretrains_without_stages:
                run = Run(path / MEMBERS / name) if self.workspace.on_disk else None
                layout = self._trial_sets.of(_settled(member, corpus, origin, run), corpus).layout
                if error := nothing_to_pretrain(member, layout):
                    notes[members.NOT_PRETRAINED.format(name)] = None
                    if len(notes) == len(set(names.values())) or member.train_trials == 0:
                        raise error
                    member, origin = replace(member, pretrain=None), None
            parts[folder_name] = member, origin
        return parts, list(notes)

    def _fits(
        self, title: str, method: Method, trials: TrialSet, folders: Mapping[Lane, Path]
    ) -> dict[Lane, Fit]:
        """Raises if the method does not suit the trials."""
        layout, inputs = trials.layout, trials.outline.inputs
        trained = [lane for lane in folders if len(lane.train)]
        given = id(getattr(method, "variables", None))
        key = sharing.family(method), given, layout, inputs.shape, tuple(len(lane.train) for lane in trained)
        if key not in self._traced:
            with self.workspace.clock.phase("compiling"):
                if trained and not (method.on_host or isinstance(method, Fusion)):
                    blank = np.broadcast_to(np.float32(0), self.workspace.shape_for(inputs))
                    programs_of(method, layout, blank, trained)
                digests = method.computes(layout, inputs.shape[1:]), method.settings().get("variables")
                self._traced[key] = method, str(digests)
        computes = self._traced[key][1]
        traced = method.traced_settings()
        return {
            lane: Fit(title, method, trials, replace(lane, settings=traced), path, computes)
            for lane, path in folders.items()
        }

    def _check_method(self, plan: Plan, run: Run | None, whole: Experiment | None) -> None:
        """A new run must have no idle setting, and a begun one must have the code that it was begun with."""
        experiment, method = plan.experiment, plan.experiment.method()
        with self.workspace.clock.phase("compiling"):
            if run and run.exists:
                if claiming.is_begun(plan.path) and not isinstance(experiment.model, str):
                    run.require_same_model(method, plan.trials.layout)
                return
            if whole and not any(name.endswith("random_stream") for name in whole.settings):
                # The fusion sets it for a repeated member.
                named = {name: x for name, x in experiment.settings.items() if name != "random_stream"}
                experiment = replace(experiment, settings=named)
            # The check traces the model, and its answer is the same for any value of a traced setting.
            usual, traced = method.default_settings(), method.traced_settings()
            settings = method.settings() | {name: value != usual[name] for name, value in traced.items()}
            others = replace(experiment, model=experiment.name, settings={}, seeds=1, train_trials=None)
            key = method.static(), repr((settings, sorted(experiment.settings), others)), plan.trials.layout
            if key not in self._checked_settings:
                for text in experiment.idle_settings(plan.trials.layout, self._swept):
                    self.workspace.warn(text)
                self._checked_settings.add(key)

    def _describe(self, plan: Plan) -> None:
        workspace, experiment, corpus = self.workspace, plan.experiment, plan.corpus
        trials, layout = plan.trials.outline.trials, plan.trials.layout
        notes = list(trials.notes[:_NOTES_SHOWN])
        if len(trials.notes) > _NOTES_SHOWN:
            notes.append(f"{len(trials.notes) - _NOTES_SHOWN} more notes will be in results.json.")
        lines = [f"Note: {note}" for note in (*notes, *resuming.kept_note(experiment))]
        run = Run(plan.path)
        named_before = run.settings.get("named", ()) if workspace.on_disk and run.exists else ()
        if not workspace.verbose and experiment.kept.keys() & set(named_before):
            workspace.warn(resuming.kept_note(experiment)[0])  # the call differs from the first one
        lines.append(
            f"{corpus.name}{' (SIMULATED)' if corpus.simulated else ''}: "
            f"{counted(len(trials.subject_names), 'subject')}, "
            f"{len(trials)} trials of {len(layout.channels)} channels x {layout.n_samples} samples at "
            f"{layout.sfreq:g} Hz, classes {', '.join(layout.classes)}"
        )
        if experiment.method().on_host:
            lines += [f"Note: {NOT_STORED}"] * workspace.on_disk
        elif workspace.verbose:
            lines += device_lines()
        # Members and points mostly repeat each other, but for a figure. Each run's results keep its own.
        for line in (line for line in lines if (corpus, kind_of(line)) not in self._described):
            workspace.say(line, once=True)
        self._described |= {(corpus, kind_of(line)) for line in lines}


def _settled(experiment: Experiment, corpus: Corpus, source: Origin | None, run: Run | None) -> Experiment:
    """With what it takes from its data, from its source and from its own folder."""
    method = experiment.method()
    if isinstance(source, Run) and experiment.train_trials == 0 and not isinstance(method, Fusion):
        experiment = inheritance.with_filters_of(source, experiment, run)
    if isinstance(experiment.model, EstimatorMethod) and isinstance(method, EstimatorMethod):
        is_plain = method.leaves_signal_alone and not (experiment.band or experiment.align)
        was_plain = not (run and run.exists) or run.settings["method"].get("as_given", False)
        as_given = isinstance(corpus, ArrayCorpus) and is_plain and was_plain
        experiment = replace(experiment, model=replace(experiment.model, as_given=as_given))
    return resuming.as_begun(experiment, run.path) if run and not experiment.kept else experiment


def _lanes(
    experiment: Experiment, trial_set: TrialSet, decoder_seed: int | None
) -> tuple[list[Fold], dict[Lane, Fold]]:
    trials = trial_set.outline.trials
    if decoder_seed is None:
        # A user's splitter is shown the signal.
        folds = folds_of(experiment, trial_set.load().trials if experiment.given_folds else trials)
        return folds, lanes_of(experiment, experiment.final_method(), trials, folds)
    if absent := [name for number, name in enumerate(trials.classes) if number not in trials.labels]:
        raise InputError(f"There is no whole trial of the class {', '.join(absent)} to train on.")
    everything = np.arange(len(trials))
    fold = Fold("all", everything, everything[:0])
    fold = with_selection(fold, trials) if experiment.selection else fold
    predicted = fold.selection if experiment.selection else everything[:1]  # enough to notice NaN
    return [fold], {Lane.of(trials, fold.name, decoder_seed, fold.train, predicted): fold}


def _with_held_out(experiment: Experiment) -> dict[str, Experiment]:
    """A fusion's experiments by folder."""
    experiments = {}
    for name, member in experiment.members().items():
        experiments[name] = member
        if getattr(experiment.method(), "weights", None) == "held_out":
            experiments[name + members.HELD_OUT] = members.holding_out(member)
    return experiments


def _origin_of(member: str, source: Origin | None) -> Origin | None:
    if isinstance(source, Run | inheritance.Trained):
        by_name: Mapping[str, Origin] = source.members
        return members.member_of(by_name, member, getattr(source, "path", "The decoder"))
    return source


def _fusing(fit: Fit, plans: Mapping[str, Plan], by_lane: lineup.WeightsByLane | None) -> Fusing:
    """The members' fits of the same fold and seed."""
    assert isinstance(fit.method, Fusion)
    same = {
        name: part
        for name, plan in plans.items()
        for part in plan.fits
        if part.lane.identity == fit.lane.identity
    }
    names = [member.name for member in fit.method.members]
    weights = [by_lane[fit.lane.identity].get(x, 0) for x in names] if by_lane else fit.method.fixed_weights
    weight_of = dict(zip(names, map(float, weights), strict=True))
    held_out = {name: same[name + members.HELD_OUT] for name in names if name + members.HELD_OUT in same}
    rows = plans[names[0] + members.HELD_OUT].fits[held_out[names[0]]].selection if held_out else ()
    label_of = dict(zip(fit.lane.train.tolist(), fit.lane.labels.tolist(), strict=True))
    labels = np.array([label_of[row] for row in rows], int)
    return Fusing({name: same[name] for name in names if name in same}, weight_of, held_out, labels)
