"""The functions of one lane, spread over lanes and devices and compiled."""

import copy
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from eegfuse.data.trials import Layout
from eegfuse.layers._fast.lowering import lacks_tensor_cores, saving_arithmetic, traced_for
from eegfuse.models.base import Variables
from eegfuse.models.padded_eegnet import Nested
from eegfuse.training import fit
from eegfuse.training.lanes import UNLABELLED_TRIALS
from eegfuse.training.method import Method
from eegfuse.training.pool import Unlabelled
from eegfuse.training.runtime import traces
from eegfuse.training.runtime.compiling import compile_lowered, in_background, tracing, wait_for
from eegfuse.training.runtime.device_trials import SharedTrials
from eegfuse.training.stage import Stage, merged

_LANES = PartitionSpec("lanes")
_SHARED = PartitionSpec()

HISTORY_ROWS = 1024  # a history has room for a multiple of so many epochs


class Arrangement(NamedTuple):
    """How a chunk of lanes is run."""

    mode: str  # "vmap" or "map"
    width: int  # lanes in a chunk; a multiple of the number of devices
    devices: tuple[Any, ...]
    quick: bool = False  # compile quickly, though the steps are then slower
    one_thread: bool = False  # on a CPU whose other cores have lanes of their own

    def holding(self, n_lanes: int) -> "Arrangement":
        """The narrowest one like it that holds so many lanes."""
        return self._replace(width=int(-(-n_lanes // len(self.devices))) * len(self.devices))

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("lanes",))

    @property
    def by_lane(self) -> NamedSharding:
        return NamedSharding(self.mesh, _LANES)

    @property
    def shared(self) -> NamedSharding:
        return NamedSharding(self.mesh, _SHARED)


class Sizes(NamedTuple):
    signal: tuple[int, ...]
    train: int  # padded lengths of the index arrays
    test: int
    history: int = HISTORY_ROWS
    padded: bool = False  # whether lanes hold smaller networks among zeros


def over_lanes(function: Callable[..., Any], arrangement: Arrangement) -> Callable[[Any, Any], Any]:
    """Turns `function(*own, *shared)` of one lane into a function of `(own with a lane axis, shared)`."""

    def on_one_device(own: Any, shared: Any) -> Any:
        def one(arguments: Any) -> Any:
            return function(*arguments, *shared)

        return jax.vmap(one)(own) if arrangement.mode == "vmap" else jax.lax.map(one, own)

    if len(arrangement.devices) == 1:
        return on_one_device
    return jax.shard_map(
        on_one_device, mesh=arrangement.mesh, in_specs=(_LANES, _SHARED), out_specs=_LANES, check_vma=False
    )


def tree_bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _shaped(*shape: int, dtype: Any = np.int32) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype)


def _lasting(stage: Stage, epochs: Any) -> Stage:
    return replace(stage, stop=replace(stage.stop, epochs=epochs))


Name = tuple[str, int]  # a kind of program, and its stage's number


class Programs:
    """A method's programs for one set of shapes. Making it checks that the method suits those shapes.

    For each stage there is `start`, which makes its state; `advance`; and where needed `freeze` and `leave`.
    `initialise`, `solve` and `predict` serve all stages.
    """

    def __init__(self, method: Method, layout: Layout, sizes: Sizes) -> None:
        self.model, self.stages, self.sizes = method.model(layout), method.stages_to_train(layout), sizes
        self.solver, self._target = method.solver(layout), traced_for.value
        self.summariser = method.summariser(layout, sizes.train)
        index, count = _shaped(sizes.train), _shaped()
        settings = dict.fromkeys(method.traced_settings(), _shaped(dtype=np.float32))
        fields: Any = (index, index, index, count, count, _shaped(2, dtype=np.uint32), settings, index, index)
        unlabelled: Any = Unlabelled(_shaped(UNLABELLED_TRIALS), count)  # type: ignore[arg-type]
        self._lane = fit.LaneInputs(*fields)._replace(
            unlabelled=unlabelled if method.sees_test_signal else None
        )
        self.source = SharedTrials.of(method, self.model, self.stages, sizes.signal)
        self._initial = jax.jit(
            lambda lane: method.initial(layout, lane.key(0), sizes.signal[1:], lane.settings)
        )
        self.variables = jax.eval_shape(self._initial, self._lane)
        if sizes.padded:
            masks = Nested(self.model.network, self.model.network).masks()
            self.variables |= jax.tree.map(lambda mask: _shaped(*mask.shape, dtype=mask.dtype), masks)
        self.states = [
            jax.eval_shape(self._start(stage), self.variables, self._lane) for stage in self.stages
        ]
        # `predict` also computes the features that stages train on, which spares each a program.
        self._features = tuple({stage.frozen: 0 for stage in self.stages if isinstance(stage.frozen, str)})
        self.predicted_length = sizes.train if self._features else sizes.test
        # Only the settings of the package's own methods are known to say everything about them.
        self._identity = repr((method, layout, sizes)) if method.is_built_in and not self._target else None
        self._futures: dict[tuple[Name, Arrangement | None], Future[Any]] = {}
        self._lock = threading.Lock()
        self._by_epochs: dict[tuple[tuple[int, ...], range], Programs] = {}
        self.trained = range(len(self.stages))  # the stages that the lanes go through

    def for_epochs(self, epochs: tuple[int, ...], trained: slice = slice(None)) -> "Programs":
        """The same programs, with stages that say how long the longest lane is. Nothing is compiled anew."""
        other = copy.copy(self)
        other.stages, other.trained = tuple(map(_lasting, self.stages, epochs)), self.trained[trained]
        return self._by_epochs.setdefault((epochs, other.trained), other)

    def _start(self, stage: Stage) -> Callable[..., fit.StageState]:
        return partial(fit.start, _lasting(stage, self.sizes.history))

    def names(self) -> list[Name]:
        """Every program that a run calls on the device, in the order in which it needs them."""
        names = [("solve", 0)] * bool(self.solver)
        for number in self.trained:
            names += self._needed_to_begin(number) + [("leave", number)] * bool(self.stages[number].leave)
        return list(dict.fromkeys([*names, ("predict", 0)]))

    def _needed_to_begin(self, number: int) -> list[Name]:
        frozen = self.stages[number].frozen
        features = [("freeze", number) if callable(frozen) else ("predict", 0)] * bool(frozen)
        return [*features, ("advance", number), ("start", number)]

    def title(self, name: Name) -> str:
        kind, number = name
        return self.stages[number].name if kind == "advance" else kind

    def begin_compiling(
        self, arrangement: Arrangement, first_stage: int | None = None
    ) -> dict[Name, Future[Any]]:
        """Sets the programs compiling in the background.

        Given the `first_stage` to train, a CPU begins only what that needs, since the same cores must prepare
        the lanes. An accelerator's run ends soon after its compiling, so the largest program goes first.
        """
        names, on_cpu = self.names(), arrangement.devices[0].platform == "cpu"
        if on_cpu and self.stages and first_stage is not None:
            names = self._needed_to_begin(max(first_stage, self.trained.start))
        elif not on_cpu and self.stages:
            largest = max(self.trained, key=lambda number: len(jax.tree.leaves(self.states[number])))
            names.insert(0, ("advance", largest))
        names.insert(1, ("initialise", 0))
        return {name: self.future(name, arrangement) for name in names}

    def compile(self, arrangement: Arrangement, say: Callable[[str], None] = lambda text: None) -> None:
        """Waits for all programs, and tells `say` which one it is waiting for."""
        futures = self.begin_compiling(arrangement)

        def report() -> None:
            if left := [name for name, future in futures.items() if not future.done()]:
                title = self.title(left[0])
                say(f"compiling program {len(futures) - len(left) + 1} of {len(futures)} ({title})")

        try:
            report()
            wait_for(futures.values(), report)
        finally:
            for future in futures.values():
                future.cancel()

    def compiled(self, name: str, number: int, arrangement: Arrangement | None) -> Any:
        """Threads share one compilation."""
        wait_for([future := self.future((name, number), arrangement)])
        return future.result()

    def initialise(self, lane: fit.LaneInputs) -> Variables:
        """On the host, where they are calibrated, and where random numbers are quickest to compile."""
        variables = jax.device_get(self.compiled("initialise", 0, None)(lane))
        if not self.trained.start:
            return variables
        return merged(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), self.variables), variables)

    def _initial_of_the_rest(self, lane: fit.LaneInputs) -> Variables:
        """Without the parts that skipped stages train, which a lane brings along."""
        skipped = {stage.scope for stage in self.stages[: self.trained.start]}
        return {
            name: {child: x for child, x in tree.items() if (child,) not in skipped}
            for name, tree in self._initial(lane).items()
        }

    def future(self, name: Name, arrangement: Arrangement | None) -> Future[Any]:
        """Of the compiled program. It begins to compile, unless it has already."""
        if arrangement and name[0] != "advance":  # it runs once a lane
            arrangement = None if name[0] == "initialise" else arrangement._replace(quick=True)
        name = ("initialise", self.trained.start) if name[0] == "initialise" else name
        with self._lock:
            known = self._futures.get((name, arrangement))
            if known is None or known.cancelled() or (known.done() and known.exception()):
                known = self._futures[name, arrangement] = in_background(
                    partial(self._compile, name, arrangement)
                )
        return known

    def _compile(self, name: Name, arrangement: Arrangement | None) -> Any:
        if arrangement is None:
            host = jax.local_devices()[0]
            with suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
                host = jax.local_devices(backend="cpu")[0]
            sharding = jax.sharding.make_single_device_sharding(host)
            lane = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), self._lane
            )
            with traced_for(self._target), tracing():
                lowered = (jax.jit(self._initial_of_the_rest) if name[1] else self._initial).lower(lane)
            with traced_for(host.platform):
                return compile_lowered(lowered, quick=True)
        # In a short job, the further kernels would take longer to compile than they save.
        saves = lacks_tensor_cores(arrangement.devices[0]) and not arrangement.quick
        with traced_for(self._target), saving_arithmetic(saves), tracing(quick=arrangement.quick):
            jit, function, arguments = self.program(*name, arrangement)
            if self._identity and len(arrangement.devices) == 1 and name[0] not in ("start", "leave"):
                function = traces.cached_trace(
                    function, arguments, repr((self._identity, name, arrangement.mode, saves))
                )
            lowered = jit(function).lower(*arguments)
        with traced_for(self._target):
            return compile_lowered(lowered, quick=arrangement.quick, one_thread=arrangement.one_thread)

    def program(self, name: str, number: int, arrangement: Arrangement) -> tuple[Any, Any, tuple[Any, ...]]:
        """The `jit` that suits a program, its function, and the shapes of its arguments."""

        def per_lane(*trees: Any) -> Any:
            return jax.tree.map(
                lambda leaf: jax.ShapeDtypeStruct(
                    (arrangement.width, *leaf.shape), leaf.dtype, sharding=arrangement.by_lane
                ),
                trees,
            )

        jit = partial(jax.jit, out_shardings=arrangement.by_lane)
        signal = (self.source.shapes_on(arrangement.shared),)
        if self.solver and name == "solve":
            lane = self._lane._replace(summary=self.summariser and self.summariser.shapes)
            return jit, over_lanes(self.solver, arrangement), (per_lane(self.variables, lane), signal)
        if name == "predict":
            own = per_lane(self.variables, _shaped(self.predicted_length), _shaped())
            predict = partial(fit.predict, self.model, features=self._features)
            return jit, over_lanes(predict, arrangement), (own, signal)
        stage, state = self.stages[number], self.states[number]
        freeze = partial(fit.freeze, self.model, stage)
        if name == "freeze":
            return jit, over_lanes(freeze, arrangement), (per_lane(self.variables, self._lane), signal)
        if name == "start":
            return jit, jax.vmap(self._start(stage)), per_lane(self.variables, self._lane)
        if stage.leave and name == "leave":
            return jit, jax.vmap(stage.leave), per_lane(state.variables)

        def advance(state: Any, epochs: Any, lane: Any, source: Any) -> Any:
            now, in_all = epochs
            return fit.advance(_lasting(stage, in_all), number, state, lane, source, now)

        def advance_all(state: Any, own: Any, shared: Any) -> Any:
            return over_lanes(advance, arrangement)((state, *own), shared)

        frozen = [self._frozen_shape(stage)] if stage.frozen else []
        epochs = _shaped(), _shaped()
        arguments = (*per_lane(state), per_lane(epochs, self._lane, *frozen), () if frozen else signal)
        return partial(jit, donate_argnums=0), advance_all, arguments

    def _frozen_shape(self, stage: Stage) -> jax.ShapeDtypeStruct:
        if callable(stage.frozen):
            freeze = partial(fit.freeze, self.model, stage)
            return jax.eval_shape(freeze, self.variables, self._lane, self.source.shapes)
        feature = self._output.features[stage.frozen]
        return _shaped(self.sizes.train, *feature.shape[1:], dtype=feature.dtype)

    @cached_property
    def _output(self) -> Any:
        trials = _shaped(fit.EVALUATION_BATCH, *self.sizes.signal[1:], dtype=np.float32)
        return jax.eval_shape(self.model.apply, self.variables, trials)

    def needed_bytes(self, arrangement: Arrangement, program: Name) -> int:
        """What one device holds beside the trials while a program runs, by the compiler's memory analysis."""
        name, number = program
        memory = self.compiled(name, number, arrangement).memory_analysis()
        if memory is None:
            return 0
        total = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
        reads_signal = name in ("solve", "predict", "freeze") or (
            name == "advance" and not self.stages[number].frozen
        )
        total -= memory.alias_size_in_bytes + reads_signal * tree_bytes(self.source.shapes)
        # The whole model's variables wait beside a stage's state. On a CPU, so does the copy that is saved.
        waiting = name in ("advance", "start", "leave") or arrangement.devices[0].platform == "cpu"
        return total + waiting * tree_bytes(self.variables) * arrangement.width // len(arrangement.devices)

    def peak_bytes(self, arrangement: Arrangement) -> int:
        """The most that any program needs."""
        return max(self.needed_bytes(arrangement, name) for name in self.names())


@lru_cache(maxsize=8)
def programs_for(
    static_method: Method, layout: Layout, sizes: Sizes, target: str | None = None, computes: str = ""
) -> Programs:
    """`target` is a platform other than this process's own. `computes` tells equal methods apart."""
    with traced_for(target):
        return Programs(static_method, layout, sizes)
