"""An audit's controls: the same method, trained again on inputs that should, or should not, work."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eegfuse.analysis.audit import findings
from eegfuse.analysis.audit.findings import Audit, Finding
from eegfuse.analysis.audit.leaks import find_leaks
from eegfuse.analysis.scores import Scored
from eegfuse.data.channels import select_channels
from eegfuse.data.recording import Corpus
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.evaluation.protocols import GIVEN, WITH_FOLDS
from eegfuse.methods.stored_network import StoredNetwork
from eegfuse.provenance import digest
from eegfuse.runs import folder, pretraining, tuned
from eegfuse.runs.folder import Run
from eegfuse.runs.train import Workspace, train
from eegfuse.training.runtime import processes

MOTOR_BAND = (8.0, 30.0)


@dataclass(frozen=True)
class AuditOptions:
    permutations: int = 20  # the fewest that can give p < 0.05
    # The permutation test is most of the work. These make it cheaper, for the true labels too.
    permutation_epochs: int | None = None
    permutation_folds: int | None = None
    before_cue: float = 2.0  # seconds; much more would reach the previous trial

    def check(self, experiment: Experiment) -> None:
        methods = () if isinstance(experiment.model, str) else experiment.model.member_methods()
        for stored in (method for method in methods if isinstance(method, StoredNetwork)):
            raise InputError(
                f"{stored.name} is your own model, which an audit trains again. Name it with "
                "--model=FILE.py:NAME, or with model= in Python."
            )
        if self.permutation_folds is not None and experiment.only_folds:
            raise InputError("A sweep's winners belong to its folds, so leave --permutation_folds out.")
        if self.permutation_folds is not None and experiment.protocol not in WITH_FOLDS:
            raise InputError(
                f"--permutation_folds applies to {', '.join(WITH_FOLDS)}, not to {experiment.protocol}."
            )


def audit(
    run: Run,
    corpus: Corpus,
    workspace: Workspace,
    options: AuditOptions = AuditOptions(),  # noqa: B008, RUF100
    source: pretraining.Origin | None = None,
) -> Audit:
    """Trains or resumes the controls as run folders under `audit/`, and saves the findings there."""
    own, experiment = Scored(run, run.results["model"]), run.experiment
    if experiment.shuffle_labels:
        raise InputError(f"{run.path} was trained on shuffled labels. Audit the run that it belongs to.")
    experiments = [part.experiment for part in tuned.parts_of(run)]
    options.check(experiments[0])
    recorded = next(corpus.read()).channels
    cheap = _cheaper(experiment, options)
    changed_counts = [
        name for name in ("folds", "epochs") if getattr(cheap, name) != getattr(experiment, name)
    ]
    savings = " and ".join(f"{getattr(cheap, name)} {name}" for name in changed_counts)

    def control(name: str, change: Callable[[Experiment], Experiment]) -> Scored:
        """In a sweep, each fold's control has the settings of that fold's winner."""
        changed = list(map(change, experiments))
        if changed == experiments:
            return own
        workspace.say(f"Audit: {name}")
        trained = []
        for part in changed:
            identity = folder.naming_identity(part, corpus, pretraining.pretraining_identity(source))
            path = run.path / "audit" / f"{name}-{digest(identity)[:6]}"
            trained.append(train(part, corpus, path, workspace, source))
        is_joined = isinstance(run, tuned.Joined)
        scored = Scored(
            tuned.Joined(trained[0].path, parts=tuple(trained)) if is_joined else trained[0], name
        )
        if experiment.protocol == GIVEN and _tested(scored) != _tested(own):
            raise InputError("it has other trials than the run, so the given folds' indices do not fit it.")
        return scored

    def on_channels(name: str, **changes: Any) -> Scored:
        try:
            select_channels(recorded, [name])
        except InputError:
            raise InputError(f"the recordings have no electrode of the set `{name}`.") from None

        def change(part: Experiment) -> Experiment:
            settings = dict(part.settings)
            if str(settings.get("electrodes")).isdigit():  # a paper's own list would overrule `channels`
                settings["electrodes"] = "all"
            return replace(part, channels=(name,), settings=settings, **changes)

        return control(name, change)

    def before_cue() -> Finding:
        def change(part: Experiment) -> Experiment:
            # A zero-phase filter would smear what follows the cue back into the window.
            return replace(
                part, window=(-options.before_cue, 0.0), settings={**part.settings, "causal": True}
            )

        return findings.on_time_before_cue(own, control("before-cue", change), options.before_cue)

    def shuffled() -> Finding:
        if not options.permutations:
            raise InputError("no permutations were asked for.")
        true = control("true-labels", lambda part: _cheaper(part, options))
        null = control(
            "shuffled-labels",
            lambda part: replace(_cheaper(part, options), shuffle_labels=True, seeds=options.permutations),
        )
        return findings.on_shuffled_labels(true, null, accuracy_by_seed(null), savings)

    leaks = find_leaks(run, corpus)
    checks: dict[str, Callable[[], Finding]] = {
        findings.EYES: lambda: findings.on_eyes(own, on_channels("eyes")),
        findings.MOTOR: lambda: findings.on_motor(own, on_channels("motor", band=MOTOR_BAND)),
        findings.BEFORE_CUE: before_cue,
        findings.SHUFFLED: shuffled,
    }
    found = [
        findings.on_the_run(own),
        *(_attempt(*check) for check in checks.items()),
        findings.on_leaks(own, leaks),
        findings.on_order(leaks),
    ]
    result = Audit(found, run.results["chance"], own.conditions, leaks.copies | leaks.overlaps, savings)
    if processes.is_leader():
        result.save(run)
    return result


def accuracy_by_seed(run: Scored) -> list[float]:
    """Means over subjects."""
    rows = run.predictions
    right = rows.labels == rows.predictions
    return [
        float(
            np.mean([right[own & (rows.subjects == name)].mean() for name in np.unique(rows.subjects[own])])
        )
        for own in (rows.seeds == seed for seed in np.unique(rows.seeds))
    ]


def _tested(run: Scored) -> set[tuple[str, int]]:
    return {(subject, trial) for subject, trial, _ in run.hits}


def _cheaper(experiment: Experiment, options: AuditOptions) -> Experiment:
    caps = [cap for cap in (experiment.epochs, options.permutation_epochs) if cap is not None]
    folds = experiment.folds if options.permutation_folds is None else options.permutation_folds
    return replace(experiment, epochs=min(caps, default=None), folds=folds)


def _attempt(name: str, check: Callable[[], Finding]) -> Finding:
    """If the data or the method does not allow this control, the other controls still run."""
    try:
        return check()
    except InputError as error:
        return Finding(name, "not checked", f"Not checked: {error}")
