"""Methods that differ in their epochs or in their sizes, as lanes of one program.

A lane is told its own epochs. Sizes are padded to an envelope that holds them all, on the device only:
stores, pretraining and fits in closed form see each lane at its true size.
"""

import inspect
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax

from eegfuse.data.trials import Layout
from eegfuse.layers.padded import PADDING
from eegfuse.models.base import Variables
from eegfuse.models.padded_eegnet import Nested, branches_of, pooled_lengths
from eegfuse.training.fit import StageState
from eegfuse.training.lanes import Lane, LaneResult
from eegfuse.training.method import Method
from eegfuse.training.runtime.chunk import Snapshot, state_of
from eegfuse.training.runtime.programs import Programs

# One core's seconds: to compile a branch's programs, and to train one map on one sample of one trial.
_COMPILING_SECONDS = 8.0
_MAP_SECONDS = 7e-9


def for_any_epochs(method: Method) -> Method:
    """The static method whose programs serve this one, whatever its epochs."""
    method = method.static()
    foreign = [kind for kind in type(method).__mro__[:-1] if not kind.__module__.startswith("eegfuse.")]
    members = [member for kind in foreign for name, member in vars(kind).items() if not name.startswith("__")]
    if any(inspect.isfunction(member) or isinstance(member, property) for member in members):
        return method  # a user's own code may have built its epochs into a schedule
    return method.changed({name: 1 for name in method.epoch_settings if getattr(method, name)})


def epochs_of(methods: Collection[Method], layout: Layout) -> dict[Method, tuple[int, ...]]:
    """Of each stage."""
    return {
        method: tuple(stage.stop.epochs for stage in method.stages_to_train(layout)) for method in methods
    }


def family(method: Method) -> Method:
    """Equal for methods whose lanes one program can train. `worth_sharing` tells which of them it should."""
    smallest = {
        name: jax.tree.map(lambda size: min(size, 1), value) for name, value in _sizes(method).items()
    }
    # `static` keeps the filters of a method with a `transform`, but that of EEGNet Fusion reads none.
    edges = dict.fromkeys(("highpass", "lowpass", "notch"), 0.0) if smallest else {}
    return for_any_epochs(method).changed(smallest | edges)


def envelope(method: Method, others: Collection[Method]) -> Method:
    """`method` at the least sizes that hold all the `others`."""
    largest = jax.tree.map(lambda *sizes: max(sizes), *map(_sizes, others))
    for name in largest.keys() & {"kernel", "separable_kernel"}:  # an even one has one more output
        largest[name] += largest[name] % 2 * any(getattr(other, name) % 2 == 0 for other in others)
    return method.changed(largest)


def is_padded(methods: Collection[Method]) -> bool:
    return len({tuple(_sizes(method).values()) for method in methods}) > 1


def worth_sharing(trials: Mapping[Method, int], layout: Layout, platform: str) -> list[list[Method]]:
    """Divides a family among programs. A CPU pads only as far as that takes less time than compiling.

    Args:
        trials: for each method, the training trials of all its lanes.
        layout: of a trial.
        platform: where they will train.
    """
    if not is_padded(trials):
        return [list(trials)]

    def maps(method: Method) -> int:
        network = _network(method, layout)
        return network.depth * sum(branch.filters for branch in branches_of(network).values())

    def seconds(group: list[Method]) -> float:
        stages = [(method, stage) for method in group for stage in method.stages_to_train(layout)]
        seen = sum(stage.steps(trials[method]) * stage.sampler.batch_size for method, stage in stages)
        return _MAP_SECONDS * layout.n_samples * seen * maps(envelope(group[0], group))

    def lengths(method: Method) -> tuple[int, ...]:
        return pooled_lengths(_network(method, layout), layout.n_samples)

    def saves_time(group: list[Method], added: list[Method]) -> bool:
        compiling = _COMPILING_SECONDS * len(branches_of(_network(added[0], layout)))
        return platform != "cpu" or seconds(group + added) <= seconds(group) + seconds(added) + compiling

    alike: dict[Any, list[Method]] = {}
    for method in sorted(trials, key=lambda method: (lengths(method), -maps(method))):
        alike.setdefault((lengths(method), maps(method)), []).append(method)
    groups: list[list[Method]] = []
    for added in alike.values():
        if groups and lengths(groups[-1][0]) == lengths(added[0]) and saves_time(groups[-1], added):
            groups[-1] += added
        else:
            groups.append(added)
    return groups


@dataclass(frozen=True)
class PaddedStore:
    """Stands between padded programs and a `store` that keeps each lane at its true size."""

    store: Any
    programs: Programs
    layout: Layout
    methods: Mapping[Lane, Method]

    def is_finished(self, lane: Lane) -> bool:
        return self.store.is_finished(lane)

    def saved_stage(self, lane: Lane) -> int:
        return self.store.saved_stage(lane)

    def load_snapshot(self, lane: Lane) -> Snapshot | None:
        """At its true size, as a first one is. Both then go through `padded`."""
        return self.store.load_snapshot(lane)

    def save_snapshot(self, lane: Lane, snapshot: Snapshot) -> None:
        nested = self.nested(lane)
        state = _unmasked(state_of(snapshot.state or [], self.programs.states[snapshot.stage]))
        variables, leaves = nested.trimmed((_without_masks(snapshot.variables), state))
        self.store.save_snapshot(lane, replace(snapshot, variables=variables, state=jax.tree.leaves(leaves)))

    def save_pause(self, lane: Lane, result: LaneResult) -> None:
        self.store.save_pause(lane, self._trimmed(lane, result))

    def save_result(self, lane: Lane, result: LaneResult) -> None:
        self.store.save_result(lane, self._trimmed(lane, result))

    def nested(self, lane: Lane) -> Nested:
        return Nested(_network(self.methods[lane], self.layout), self.programs.model.network)

    def padded(self, lane: Lane, snapshot: Snapshot) -> Snapshot:
        nested, masks = self.nested(lane), self.nested(lane).masks()
        variables = nested.padded(snapshot.variables, _without_masks(self.programs.variables)) | masks
        if snapshot.state is None:
            return replace(snapshot, variables=variables)
        shapes = _unmasked(self.programs.states[snapshot.stage])
        state = nested.padded(state_of(snapshot.state, shapes), shapes)
        state = state._replace(variables=state.variables | masks, best=state.best and state.best | masks)
        return replace(snapshot, variables=variables, state=jax.tree.leaves(state))

    def _trimmed(self, lane: Lane, result: LaneResult) -> LaneResult:
        return result._replace(variables=self.nested(lane).trimmed(_without_masks(result.variables)))


def _sizes(method: Method) -> dict[str, Any]:
    """Those that can be padded. Without JAX's present way of drawing, the first weights would differ."""
    can_pad = method.is_built_in and jax.threefry_partitionable.value
    return {name: getattr(method, name) for name in method.padded_settings if can_pad}


def _network(method: Method, layout: Layout) -> Any:
    return method.model(layout).network


def _without_masks(variables: Variables) -> Variables:
    return {name: tree for name, tree in variables.items() if name != PADDING}


def _unmasked(state: StageState) -> StageState:
    best = state.best and _without_masks(state.best)
    return state._replace(variables=_without_masks(state.variables), best=best)
