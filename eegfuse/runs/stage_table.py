"""What `eegfuse train --plan` prints: each stage with its trials, epochs, rate and what it may change."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from eegfuse.data.notes import listing
from eegfuse.data.recording import Corpus
from eegfuse.evaluation.experiment import Experiment
from eegfuse.runs import resuming
from eegfuse.runs.fits import Fit
from eegfuse.runs.planning import Plan, Planner
from eegfuse.runs.pretraining import Origin
from eegfuse.runs.workspace import Workspace
from eegfuse.training import fit as fitting
from eegfuse.training.lanes import lane_inputs
from eegfuse.training.stage import Stage, constant, cosine, settings_of
from eegfuse.wording import counted

_HEADER = ("stage", "trials", "epochs", "steps", "batch", "rate", "may change")
_TRIALS = {"all": "", "training": " without validation", "held_out": " validation"}


def planned(
    experiment: Experiment, corpus: Corpus, workdir: Path | None, workspace: Workspace, source: Origin | None
) -> str:
    """Checks all that `train` would with these arguments, and describes its work."""
    experiment, corpus, source, workdir = resuming.run_as_begun(experiment, corpus, source, workdir)
    return described(Planner(workspace).plan(experiment, corpus, workdir, source))


def described(plan: Plan) -> str:
    """A table for the run, for each member of a fusion, and for what they are pretrained with."""
    parts = []
    for name, part in (plan.members or {"": plan}).items():
        fits = list(part.fits)
        earlier = list(dict.fromkeys(fit.earlier for fit in fits if fit.earlier))
        parts += [_table(group, name) for group in (earlier, fits) if group] + list(part.notes)
    parts += [f"{plan.experiment.name} is a weighted mean of their probabilities."] * bool(plan.members)
    return "\n\n".join([*parts, f"Nothing was trained. The run folder would be {plan.path}."])


def _table(fits: Sequence[Fit], member: str) -> str:
    first = fits[0]
    title = f"{f'Member {member}: ' * bool(member)}{first.title}, {counted(len(fits), 'lane')}"
    if not len(first.lane.train):
        return f"{title}: the pretrained model is tested as it is."
    if not (stages := first.method.stages_to_train(first.trials.layout)):
        trials = _span(len(fit.lane.train) for fit in fits)
        how = (
            "the pooled model, kept as it is"
            if first.method.follows_pooling
            else f"one fit on {trials} trials"
        )
        return f"{title}: no stages, but {how}."
    lanes = [lane_inputs(fit.lane, fit.method) for fit in fits]
    rows = [_HEADER, *(_row(stage, lanes, number < first.first_stage) for number, stage in enumerate(stages))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    seen = ["Each batch also holds test trials, without their labels."] * first.method.sees_test_signal
    return "\n".join([title, *lines, *seen])


def _row(stage: Stage, lanes: Sequence[fitting.LaneInputs], is_skipped: bool) -> tuple[str, ...]:
    if is_skipped:
        return stage.name, "-", "-", "-", "-", "-", "nothing: it is taken from the run"
    counts = [int(stop - first) for first, stop in (fitting.span(stage, lane) for lane in lanes)]
    stop, optimiser = stage.stop, stage.optimiser
    settings = settings_of(stage.member, lanes[0].settings) if stage.member else lanes[0].settings
    rate = f"{optimiser.rate_factor * settings[optimiser.setting]:.3g}"
    rates: dict[object, str] = {constant: rate, cosine: f"{rate}, cosine"}
    at_most = "up to " * bool(stop.patience or stop.target_loss is not None)
    return (
        stage.name,
        _span(counts) + _TRIALS[stage.trials],
        f"{at_most}{stop.epochs}" + f", patience {stop.patience}" * bool(stop.patience),
        at_most + _span(map(stage.steps, counts)),
        str(stage.sampler.batch_size),
        rates.get(optimiser.schedule, "its own schedule"),
        _changed_by(stage),
    )


def _changed_by(stage: Stage) -> str:
    paths = [(*stage.scope, *pattern.split("/")) for pattern in stage.trainable or ()] or [stage.scope]
    names = ["/".join(path).replace("network/module/", "").removeprefix("branches_") for path in paths]
    return (listing(names, 8) or "everything") + ", on frozen features" * bool(stage.frozen)


def _span(counts: Iterable[int]) -> str:
    values = sorted(set(counts))
    return f"{values[0]}-{values[-1]}" if values[1:] else str(values[0])
