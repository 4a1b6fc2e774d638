"""Which fits run together, and in what order. No result depends on it."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import jax

from eegfuse.runs.fits import Fit
from eegfuse.runs.shared_stages import with_shared_stages
from eegfuse.runs.trial_sets import TrialSet
from eegfuse.runs.workspace import Workspace
from eegfuse.training.method import Method
from eegfuse.training.runtime import memory, sharing

_TRIALS_SHARE = 1 / 4  # of a device's budget, for the sets of trials in one batch
_MOST_ON_A_CPU = 2**29  # bytes. Its cores are soon busy, and it keeps no spectra of more


@dataclass(frozen=True, eq=False)
class Batch:
    """Fits that run as lanes of the same programs. Their sets of trials lie one after another."""

    # Finished fits are among them, so that a resumed batch has the shapes that it had before.
    fits: Sequence[Fit]
    # For each unfinished fit, the equal ones that it is trained for, itself first.
    waiting: Mapping[Fit, Sequence[Fit]]
    until: float  # the share of their epochs at which they pause
    n_sets: int  # the sets of trials that its array has room for
    # For a fit that others start from, the equal one whose folder holds it.
    stand_ins: Mapping[Hashable, Fit]
    # Those that its programs have room for: its own, and those of the other batches that share them.
    methods: Sequence[Method]
    n_lanes: int  # of the fullest of those batches, since another width would be another program

    @property
    def trial_sets(self) -> list[TrialSet]:
        return list(dict.fromkeys(fit.trials for fit in self.fits))

    @property
    def folders(self) -> set[Path]:
        """Those that it writes."""
        return {fit.folder for equal in self.waiting.values() for fit in equal}


class Scheduler:
    """Turns any fits into batches. Later calls get the shapes of earlier ones, and so their programs."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._n_sets: dict[Hashable, int] = {}

    def batches(self, fits: Iterable[Fit], until: float = 1.0) -> list[Batch]:
        """Those that have work to do, each after all that it waits for. Equal fits are trained once."""
        workspace = self._workspace
        needed = list(dict.fromkeys(needed for fit in fits for needed in (*fit.parts, fit)))
        in_place_of = with_shared_stages(needed, workspace)
        asked = list(in_place_of.values())
        unfinished = {fit for fit in asked if not workspace.is_finished(fit, until)}
        stand_ins = self._starts([fit for fit in asked if fit in unfinished])
        unfinished |= {fit for fit in stand_ins.values() if not workspace.is_finished(fit)}

        def group_of(fit: Fit, until: float) -> Hashable:
            return group_key(fit), until

        groups: dict[Hashable, list[Fit]] = {}
        shares: dict[Hashable, float] = {}
        for members, share in ((asked, until), (stand_ins.values(), 1.0)):
            for fit in members:
                groups.setdefault(key := group_of(fit, share), []).append(fit)
                shares[key] = share
        ordered: dict[Hashable, list[Batch]] = {}

        def add(key: Hashable) -> None:
            if key in ordered:
                return
            for fit in (fit for fit in groups[key] if fit in unfinished):
                if fit.earlier:
                    add(group_of(stand_ins[fit.earlier.key], 1.0))
                for part in fit.parts:
                    add(group_of(in_place_of[part], until))
            ordered[key] = self._divided(groups[key], unfinished, shares[key], stand_ins)

        for fit in asked:
            add(group_of(fit, until))
        return [batch for batches in ordered.values() for batch in batches if batch.waiting]

    def _starts(self, fits: Sequence[Fit]) -> dict[Hashable, Fit]:
        """The fits that these start from. Of equal ones, that which has come furthest serves for all."""
        candidates: dict[Hashable, dict[Fit, None]] = {}
        for fit in fits:
            if fit.earlier:
                candidates.setdefault(fit.earlier.key, {})[fit.earlier] = None
        chosen = {key: max(equal, key=self._progress) for key, equal in candidates.items()}
        unfinished = [fit for fit in chosen.values() if not self._workspace.is_finished(fit)]
        return (self._starts(unfinished) if unfinished else {}) | chosen

    def _progress(self, fit: Fit) -> tuple[bool, bool]:
        return self._workspace.is_finished(fit), self._workspace.is_begun(fit)

    def _divided(
        self, fits: Sequence[Fit], unfinished: set[Fit], until: float, stand_ins: Mapping[Hashable, Fit]
    ) -> list[Batch]:
        """Into as few batches as memory allows."""
        equal: dict[Hashable, list[Fit]] = {}
        for fit in fits:
            equal.setdefault(fit.key, []).append(fit)
        waiting, distinct = dict[Fit, list[Fit]](), []
        for same in equal.values():
            left = sorted((fit for fit in same if fit in unfinished), key=self._progress, reverse=True)
            distinct.append((left or same)[0])
            waiting |= {left[0]: left} if left else {}
        batches = []
        for alike in _padded_alike(distinct):
            sets = list(dict.fromkeys(fit.trials for fit in alike))
            n_sets = self._sets_at_once(alike, len(sets))
            turns = [
                [fit for fit in alike if fit.trials in sets[first : first + n_sets]]
                for first in range(0, len(sets), n_sets)
            ]
            methods, n_lanes = list(dict.fromkeys(fit.method for fit in alike)), max(map(len, turns))
            for chosen in turns:
                trained = {fit: waiting[fit] for fit in chosen if fit in waiting}
                batches.append(Batch(chosen, trained, until, n_sets, stand_ins, methods, n_lanes))
        return batches

    def _sets_at_once(self, fits: Sequence[Fit], count: int) -> int:
        method, outline = fits[0].method, fits[0].trials.outline
        if not (len(fits[0].lane.train) and method.stages(outline.layout)):
            return 1
        devices = tuple(jax.local_devices())
        room = _TRIALS_SHARE * min(
            memory.budget(self._workspace.execution.memory_gb, devices), memory.host_bytes() / 2
        )
        room = min(room, _MOST_ON_A_CPU) if devices[0].platform == "cpu" else room
        n_batches = -(-count // max(1, int(room // outline.inputs.nbytes)))
        key = group_key(fits[0]), max(len(fit.lane.train) for fit in fits)
        self._n_sets[key] = max(self._n_sets.get(key, 1), -(-count // n_batches))
        return self._n_sets[key]


def _padded_alike(fits: Sequence[Fit]) -> list[Sequence[Fit]]:
    """The fits of one group, by the programs that their sizes fall into."""
    if not len(fits[0].lane.train):  # they are tested as they are, each at its own size
        by_size: dict[Method, list[Fit]] = {}
        for fit in fits:
            by_size.setdefault(fit.method.static(), []).append(fit)
        return list(by_size.values())
    trials = Counter[Method]()
    for fit in fits:
        trials[fit.method] += len(fit.lane.train)
    groups = sharing.worth_sharing(trials, fits[0].trials.layout, jax.default_backend())
    return [[fit for fit in fits if fit.method in group] for group in map(set, groups)]


def group_key(fit: Fit) -> Hashable:
    """Equal for fits that can be lanes of one call to the engine, if `_padded_alike` finds that worth it."""
    outline = fit.trials.outline
    program = (
        sharing.family(fit.method),
        fit.method.random_stream,
        fit.computes,
        fit.method.on_host and repr(fit.method.static().settings()),  # to scikit-learn, 1 is not 1.0
        outline.layout,
        outline.inputs.shape,
    )
    return fit.title, fit.depth, fit.first_stage, fit.n_stages, len(fit.lane.train) > 0, program
