"""Choosing how many lanes run at once, and where."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax

from eegfuse.cores import usable_cores
from eegfuse.errors import InputError
from eegfuse.training.runtime import memory
from eegfuse.training.runtime.compiling import times_kernels
from eegfuse.training.runtime.memory import GIB
from eegfuse.training.runtime.programs import Arrangement, Programs, tree_bytes
from eegfuse.training.runtime.supply import Supply

_SMALLER = "fewer --subjects or --channels, a shorter --window or a smaller batch_size."
# With fewer steps of a stage in all lanes, compiling well takes longer than it saves.
_SHORT_JOB_STEPS = {"cpu": 500, "gpu": 50_000, "tpu": 10_000}
# With fewer in all trials, XLA's threads cost too little to be worth a second program without them.
_LEAST_VALUES_FOR_THREADS = 2**22


@dataclass(frozen=True)
class Execution:
    """How lanes are run. None of it changes a result beyond rounding."""

    lanes: str = "auto"  # "auto", "vmap" or "map"
    memory_gb: float | None = None  # for each device; by default half of the host's, or 80% of a device's
    checkpoint_seconds: float = 60.0
    compiling: str = "auto"  # "quick", "full", or "auto": quick for a short job

    def __post_init__(self) -> None:
        if self.lanes not in ("auto", "vmap", "map"):
            raise InputError(f"lanes must be auto, vmap or map, got {self.lanes!r}.")
        if self.compiling not in ("auto", "quick", "full"):
            raise InputError(f"compiling must be auto, quick or full, got {self.compiling!r}.")
        if self.memory_gb is not None and not 0 < self.memory_gb < float("inf"):
            raise InputError(f"memory_gb must be a number above 0, got {self.memory_gb}.")


def side_by_side(n_lanes: int) -> int:
    """A lane a core, or a few more where that keeps cores from idling: nine lanes on eight run at once."""
    cores = usable_cores()

    def duration(width: int) -> int:
        left_over = n_lanes % width
        return n_lanes - left_over + (max(left_over, cores) if left_over else 0)

    best = min(range(cores, 2 * cores), key=duration)
    return min(n_lanes, best if duration(best) < 0.95 * duration(cores) else cores)


def first_arrangement(
    programs: Programs, n_lanes: int, execution: Execution, devices: tuple[Any, ...] = ()
) -> Arrangement:
    """The one that `place` tries first, and keeps if it fits.

    A lane's operations are too small for XLA to spread over a CPU's cores, so there each core gets a lane.
    A GPU needs all lanes at once to be busy. One lane fills a TPU's core, and stays in its fast memory.
    """
    devices = devices or tuple(jax.local_devices())
    platform = devices[0].platform
    mode = ("map" if platform in ("cpu", "tpu") else "vmap") if execution.lanes == "auto" else execution.lanes
    steps = max(
        (stage.steps(programs.sizes.train) for stage in programs.stages if not stage.frozen), default=0
    )
    is_short = n_lanes * steps < _SHORT_JOB_STEPS.get(platform, 0)
    quick = is_short if execution.compiling == "auto" else execution.compiling == "quick"
    arrangement = Arrangement(mode, len(devices), devices, quick)
    if _is_lane_a_core(arrangement):
        is_large = math.prod(programs.sizes.signal) >= _LEAST_VALUES_FOR_THREADS
        return arrangement._replace(one_thread=is_large and n_lanes >= usable_cores())
    # A bound from the states alone keeps the first trial compilation from being hopelessly wide.
    state_bytes = tree_bytes(programs.variables) + max(map(tree_bytes, programs.states), default=0)
    return _even(arrangement, n_lanes, int(_room(programs, execution, devices) // max(1, 2 * state_bytes)))


def place(
    programs: Programs,
    n_lanes: int,
    execution: Execution,
    devices: tuple[Any, ...] = (),
    say: Callable[[str], None] = lambda text: None,
) -> tuple[Arrangement, int]:
    """The widest chunk that fits in memory, and how many chunks run side by side. It compiles them."""
    arrangement = first_arrangement(programs, n_lanes, execution, devices)
    devices = arrangement.devices
    room = _room(programs, execution, devices)
    while True:
        per_device = arrangement.width // len(devices)
        try:
            programs.compile(arrangement, say)
            needed = max(1, programs.peak_bytes(arrangement))
        except jax.errors.JaxRuntimeError as error:  # a TPU's compiler refuses what does not fit
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            if per_device == 1:
                raise InputError(f"Not even one lane fits on the device. Use {_SMALLER}") from error
            arrangement = _even(arrangement, n_lanes, (per_device + 1) // 2)
            continue
        if needed <= room:
            at_once = min(side_by_side(n_lanes), int(room // needed)) if _is_lane_a_core(arrangement) else 1
            return arrangement, at_once
        if per_device == 1:
            budget = memory.budget(execution.memory_gb, devices)
            raise InputError(
                f"Not even one lane fits in {budget / GIB:.3g} GB of memory: the trials take "
                f"{(budget - room) / GIB:.3g} GB and a lane {needed / GIB:.3g} GB. Raise --memory_gb, or use "
                + _SMALLER
            )
        arrangement = _even(arrangement, n_lanes, min(per_device - 1, int(per_device * room // needed)))


def placements(
    programs: Programs, n_lanes: int, execution: Execution, say: Callable[[str], None]
) -> Iterator[tuple[Supply, int]]:
    """Programs to train with, and how many chunks run side by side.

    The first is a guess, so that training need not wait for all programs. Should one of those turn out too
    large, the second is what `place` finds.
    """
    guess = first_arrangement(programs, n_lanes, execution)
    if (room := _room(programs, execution, guess.devices)) > 0 and not times_kernels(quick=guess.quick):
        at_once = side_by_side(n_lanes) if _is_lane_a_core(guess) else 1
        yield Supply(programs, guess, room / at_once, say), at_once
    arrangement, at_once = place(programs, n_lanes, execution, say=say)
    yield Supply(programs, arrangement, math.inf, say), at_once


def _is_lane_a_core(arrangement: Arrangement) -> bool:
    return (arrangement.mode, [device.platform for device in arrangement.devices]) == ("map", ["cpu"])


def _even(arrangement: Arrangement, n_lanes: int, most: int) -> Arrangement:
    """For the fewest chunks of equal width with at most so many lanes on each device."""
    a_device = -(-n_lanes // len(arrangement.devices))
    n_chunks = -(-a_device // max(1, min(a_device, most)))
    return arrangement._replace(width=-(-a_device // n_chunks) * len(arrangement.devices))


def _room(programs: Programs, execution: Execution, devices: tuple[Any, ...]) -> float:
    """What the trials leave of a device's budget. A CPU holds the waveforms beside their spectra."""
    source = programs.source
    beside = 4 * math.prod(programs.sizes.signal) if source.transform and devices[0].platform == "cpu" else 0
    return memory.budget(execution.memory_gb, devices) - tree_bytes(source.shapes) - beside
