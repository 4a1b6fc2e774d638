"""Planning a sweep: its points, the trials that they share, and the programs that will train them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import jax
import numpy as np

from eegfuse.cores import usable_cores
from eegfuse.data.recording import Corpus
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment, PointlessSetting, trial_names
from eegfuse.runs import pretraining, ranking
from eegfuse.runs.executor import Executor
from eegfuse.runs.folder import Run
from eegfuse.runs.halving import rounds
from eegfuse.runs.planning import Plan, Planner
from eegfuse.runs.points import Space
from eegfuse.runs.resuming import data_and_workdir
from eegfuse.runs.sweep_folder import Begun, default_workdir
from eegfuse.runs.workspace import Workspace
from eegfuse.training.runtime.programs import Programs, tree_bytes
from eegfuse.wording import counted

_MB = 2**20


@dataclass(frozen=True)
class SweepPlan:
    path: Path
    begun: Begun  # as it is to be recorded
    points: Mapping[Path, Experiment]  # all that a method can be made of
    plans: Sequence[Plan]  # of those that can be trained
    dropped: Mapping[str, str]  # why the others cannot, by their labels
    shares: Sequence[float]  # of the epochs, at the end of each round
    planner: Planner
    source: pretraining.Origin | None


def plan_sweep(
    space: Space | Sequence[Experiment],
    corpus: Corpus,
    workdir: Path | None,
    workspace: Workspace,
    source: pretraining.Origin | None = None,
    *,
    halving: bool = False,
    inner_folds: int | None = None,
) -> SweepPlan:
    """Does all that can refuse a sweep or drop a point before training, and makes no folder."""
    errors: dict[str, Exception] = {}

    def drawn(begun: Begun, corpus: Corpus) -> list[Experiment]:
        errors.clear()
        sound = []
        for point in _points(space, begun, corpus):
            point = replace(point.completed_by(corpus), selection=True, inner_folds=inner_folds)
            try:
                point.method()
                sound.append(point)
            except InputError as error:
                errors[ranking.label(point)] = error
        return sound

    def named_after(data: Corpus, origin: pretraining.Origin | None) -> Path:
        candidates = [drawn(Begun(), data), drawn(Begun(is_earlier=True), data)]
        return default_workdir(candidates, data, pretraining.pretraining_identity(origin), halving)

    if workspace.on_disk or workdir is None:
        corpus, source, workdir = data_and_workdir(corpus, source, workdir, named_after)
    begun = Begun.of(workdir) if workspace.on_disk else Begun()
    experiments = drawn(begun, corpus)
    points = dict(begun.by_folder(experiments, workdir))
    if len(points) < len(experiments):
        raise InputError("The experiments of a sweep must differ from each other in model or settings.")
    if halving and workspace.on_disk:
        begun.check_halving(workdir, points)
    planner = Planner(workspace, _varied(experiments))

    def planned(paths: Iterable[Path], left_out: Sequence[str]) -> list[Plan]:
        plans = []
        for path in paths:
            try:
                plans.append(
                    planner.plan(
                        replace(points[path], left_out=tuple(left_out) or None), corpus, path, source
                    )
                )
            except Exception as error:  # a user's own model can raise anything
                if isinstance(error, PointlessSetting) or (workspace.on_disk and Run(path).exists):
                    raise
                errors[ranking.label(points[path])] = error
        if not plans:
            raise next(iter(errors.values()))
        return plans

    plans = planned(points, begun.left_out)
    if not begun.is_earlier and (lacking := _not_shared(plans) - set(begun.left_out)):
        if plans[0].experiment.given_folds:
            raise InputError(
                f"Some points cannot cut {counted(len(lacking), 'trial')}, so the positions in the given "
                "folds would mean other trials to them. Search shorter windows, or name a protocol."
            )
        if workspace.on_disk and any(Run(path).exists for path in points):
            raise InputError(
                f"The new points and those in {workdir} differ by {counted(len(lacking), 'trial')}, so they "
                "cannot be judged on the same. Choose another --workdir."
            )
        workspace.say(
            f"Note: {counted(len(lacking), 'trial')} that some points lack will be left out for all."
        )
        begun = replace(begun, left_out=sorted({*lacking, *begun.left_out}))
        plans = planned([plan.path for plan in plans], begun.left_out)
    if halving:
        begun = replace(begun, rounds=begun.rounds or rounds(len(plans)))
    dropped = {label: reason_of(error) for label, error in errors.items()}
    shares = begun.rounds if halving and begun.rounds else [1.0]
    return SweepPlan(workdir, begun, points, plans, dropped, shares, planner, source)


def reason_of(error: Exception) -> str:
    reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return " ".join(reason.split())[:600]


def described(sweep: SweepPlan) -> str:
    """The points, and the programs, lanes and memory of the first round. Nothing is compiled."""
    executor = Executor(sweep.planner.workspace)
    batches = executor.batches([fit for plan in sweep.plans for fit in plan.fits], sweep.shares[0])
    turn_of = {path.parents[1]: turn for turn, batch in enumerate(batches, 1) for path in batch.folders}
    lines = ["turn  lanes  model and settings"]
    for plan in sweep.plans:
        lines.append(
            f"{turn_of.get(plan.path, '-'):>4}  {len(plan.fits):5}  {ranking.label(plan.experiment)}"
        )
    lines += ranking.dropped_lines({"dropped": ranking.dropped(sweep.dropped)})
    lines += ["", "turn  program  lanes  at once  trials, MB  lanes' state, MB  trains"]
    programs: dict[Programs, int] = {}
    for turn, batch in enumerate(batches, 1):
        number, at_once, state_bytes = "-", min(usable_cores(), len(batch.waiting)), 0
        trial_bytes = batch.n_sets * batch.fits[0].trials.outline.inputs.nbytes
        if found := executor.programs(batch):
            program, arrangement = found
            number, trial_bytes = (
                str(programs.setdefault(program, len(programs) + 1)),
                tree_bytes(program.source.shapes),
            )
            at_once = (
                arrangement.width if arrangement.width > 1 or jax.default_backend() != "cpu" else at_once
            )
            state_bytes = at_once * (
                tree_bytes(program.variables) + max(map(tree_bytes, program.states), default=0)
            )
        lines.append(
            f"{turn:4}  {number:>7}  {len(batch.waiting):5}  {at_once:7}  {trial_bytes / _MB:10,.1f}  "
            f"{state_bytes / _MB:16,.1f}  {batch.fits[0].title}"
        )
    lanes = counted(sum(len(batch.waiting) for batch in batches), "lane")
    lines.append(
        f"{counted(len(sweep.plans), 'point')}, with {lanes} to train in {counted(len(programs), 'program')}"
        f", before {'the later rounds and ' * (len(sweep.shares) > 1)}the refit.\nA step's activations are "
        "known only after compiling. If they do not fit, fewer lanes run at once.\n"
        f"The folder is {sweep.path}."
    )
    return "\n".join(lines)


def _points(space: Space | Sequence[Experiment], begun: Begun, corpus: Corpus) -> Sequence[Experiment]:
    if not isinstance(space, Space):
        return space
    base = replace(space.base, window=space.base.window or corpus.window)
    space = replace(space, base=base, as_until_0_3=begun.is_earlier)
    drawn = space.points()
    names = {ranking.folder_name(point) for point in drawn}
    if all(point["folder"] in names for point in begun.points):
        return drawn
    return space.points([(point["model"], point["settings"]) for point in begun.points])


def _varied(experiments: Sequence[Experiment]) -> set[str]:
    """The settings in which the points differ, also without the name of a fusion's member."""
    names = {name for experiment in experiments for name in experiment.settings}
    varied = {name for name in names if len({repr(x.settings.get(name)) for x in experiments}) > 1}
    return varied | {name.rpartition(".")[2] for name in varied}


def _not_shared(plans: Sequence[Plan]) -> set[str]:
    """The trials that only some points have, as when a longer window runs off a recording."""
    cuts = [trials.outline.trials for trials in dict.fromkeys(plan.trials for plan in plans)]
    places: dict[str, set[tuple[object, ...]]] = {}
    for trials in cuts:
        for name, *place in zip(
            trial_names(trials).tolist(), trials.labels, trials.sessions, trials.runs, strict=True
        ):
            places.setdefault(name, set()).add(tuple(place))
    if plans[0].experiment.protocol == "pooled_windows":  # each method cuts pieces of its own length
        return set()
    if any(len(found) > 1 for found in places.values()):
        raise InputError(
            "Each of these recordings holds one class, and is cut into as many trials as fit. Points with "
            "windows of other lengths would not be judged on the same trials, so do not search the window."
        )
    names = np.array(list(places))
    return {name for trials in cuts for name in np.setdiff1d(names, trial_names(trials)).tolist()}
