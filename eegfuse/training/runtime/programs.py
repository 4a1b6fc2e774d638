"""The functions of one lane, spread over lanes and devices and compiled."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from eegfuse.data.trials import Layout
from eegfuse.layers._fast.lowering import traced_for
from eegfuse.training import fit
from eegfuse.training.method import TRACED_SETTINGS, Method
from eegfuse.training.runtime import traces
from eegfuse.training.runtime.compiling import compile_lowered, quick_jit
from eegfuse.training.runtime.device_trials import SharedTrials

_LANES = PartitionSpec("lanes")
_SHARED = PartitionSpec()
_COMPILING_THREADS = 3  # one traces, which holds the interpreter, while the others compile


class Arrangement(NamedTuple):
    """How a chunk of lanes is run."""

    mode: str  # "vmap" or "map"
    width: int  # lanes in a chunk; a multiple of the number of devices
    devices: tuple[Any, ...]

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


class Programs:
    """A method's programs for one set of shapes. Making it checks that the method suits those shapes."""

    def __init__(self, method: Method, layout: Layout, sizes: Sizes) -> None:
        self.model, self.stages, self.sizes = method.model(layout), method.stages(layout), sizes
        self.solver, self._target = method.solver(layout), traced_for.value
        index, count, rate = _shaped(sizes.train), _shaped(), _shaped(dtype=np.float32)
        seed = _shaped(2, dtype=np.uint32)
        fields: Any = (index, index, index, count, count, seed, *[rate] * len(TRACED_SETTINGS), index)
        self._lane = fit.LaneInputs(*fields)
        self.source = SharedTrials.of(method, self.model, self.stages, sizes.signal)
        self.initialise = quick_jit(partial(fit.initialise, self.model, trial_shape=sizes.signal[1:]))
        self.variables = jax.eval_shape(self.initialise, self._lane)
        self.start = [quick_jit(partial(fit.start, stage)) for stage in self.stages]
        self.states = [jax.eval_shape(start, self.variables) for start in self.start]
        # Only the settings of the package's own methods are known to say everything about them.
        is_own = type(method).__module__.startswith("eegfuse.methods.")
        self._identity = repr((method, layout, sizes)) if is_own and not self._target else None
        self._compiled: dict[tuple[str, int, Arrangement], Any] = {}
        self._locks: dict[tuple[str, int, Arrangement], threading.Lock] = {}

    def compiled(self, name: str, number: int, arrangement: Arrangement) -> Any:
        """`advance` or `freeze` of stage `number`, `solve` or `predict`. Threads share one compilation."""
        key = (name, number, arrangement)
        with self._locks.setdefault(key, threading.Lock()), traced_for(self._target):
            if key not in self._compiled:
                jit, function, arguments = self.program(name, number, arrangement)
                if self._identity and len(arrangement.devices) == 1:
                    identity = repr((self._identity, name, number, arrangement.mode))
                    function = traces.recalled(function, arguments, identity)
                self._compiled[key] = compile_lowered(jit(function).lower(*arguments))
        return self._compiled[key]

    def program(self, name: str, number: int, arrangement: Arrangement) -> tuple[Any, Any, tuple[Any, ...]]:
        """The `jit` that suits a program, its function, and the shapes of its arguments."""

        def per_lane(*trees: Any) -> Any:
            return jax.tree.map(
                lambda leaf: jax.ShapeDtypeStruct(
                    (arrangement.width, *leaf.shape), leaf.dtype, sharding=arrangement.by_lane
                ),
                trees,
            )

        signal = (self.source.shapes_on(arrangement.shared),)
        if self.solver and name == "solve":
            return (
                quick_jit,
                over_lanes(self.solver, arrangement),
                (per_lane(self.variables, self._lane), signal),
            )
        if name == "predict":
            own = per_lane(self.variables, _shaped(self.sizes.test), _shaped())
            return quick_jit, over_lanes(partial(fit.predict, self.model), arrangement), (own, signal)
        stage = self.stages[number]
        freeze = partial(fit.freeze, stage)
        if name == "freeze":
            return quick_jit, over_lanes(freeze, arrangement), (per_lane(self.variables, self._lane), signal)

        def advance(state: Any, epochs: Any, lane: Any, source: Any) -> Any:
            return fit.advance(stage, number, state, lane, source, epochs)

        def advance_all(state: Any, own: Any, shared: Any) -> Any:
            return over_lanes(advance, arrangement)((state, *own), shared)

        (state,) = per_lane(self.states[number])
        if stage.frozen:
            frozen = jax.eval_shape(freeze, self.variables, self._lane, self.source.shapes)
            arguments: tuple[Any, ...] = (state, per_lane(_shaped(), self._lane, frozen), ())
        else:
            arguments = (state, per_lane(_shaped(), self._lane), signal)
        return partial(jax.jit, donate_argnums=0, out_shardings=arrangement.by_lane), advance_all, arguments

    def names(self) -> list[tuple[str, int]]:
        """The name and stage of every program that a run calls."""
        wanted = [("advance", number) for number in range(len(self.stages))]
        wanted += [("freeze", number) for number, stage in enumerate(self.stages) if stage.frozen]
        return [*wanted, *[("solve", 0)] * bool(self.solver), ("predict", 0)]

    def needed_bytes(self, arrangement: Arrangement, program: tuple[str, int]) -> int:
        """What a program needs on one device beside the shared signal, by the compiler's memory analysis."""
        name, number = program
        memory = self.compiled(name, number, arrangement).memory_analysis()
        if memory is None:
            return 0
        reads_signal = name != "advance" or not self.stages[number].frozen
        total = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
        return total - memory.alias_size_in_bytes - reads_signal * tree_bytes(self.source.shapes)

    def peak_bytes(self, arrangement: Arrangement) -> int:
        """The most that any program needs. A CPU's memory also holds the host's copy of the variables."""
        on_cpu = arrangement.devices[0].platform == "cpu"
        held = on_cpu * tree_bytes(self.variables) * arrangement.width // len(arrangement.devices)
        with ThreadPoolExecutor(_COMPILING_THREADS) as pool:
            return held + max(pool.map(partial(self.needed_bytes, arrangement), self.names()))


@lru_cache(maxsize=8)
def programs_for(static_method: Method, layout: Layout, sizes: Sizes, target: str | None = None) -> Programs:
    """`target` is a platform to compile for, other than this process's own."""
    with traced_for(target):
        return Programs(static_method, layout, sizes)
