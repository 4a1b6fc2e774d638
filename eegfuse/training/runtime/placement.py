"""Choosing how many lanes run at once, and where."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import psutil

from eegfuse.cores import usable_cores
from eegfuse.errors import InputError
from eegfuse.training.fit import DeviceTrials
from eegfuse.training.method import Inputs
from eegfuse.training.runtime.programs import Arrangement, Programs, tree_bytes

DEVICE_SHARE = 0.8  # of an accelerator's memory, for the trials and the lanes
_GIB = 2**30
_SMALLER = "fewer --subjects or --channels, a shorter --window or a smaller batch_size."
_SMALL_CARD = 6 * _GIB  # what JAX takes of 8 GB; assumed of a device that does not tell its memory


@dataclass(frozen=True)
class Execution:
    """How lanes are run. None of it changes a result beyond rounding."""

    lanes: str = "auto"  # "auto", "vmap" or "map"
    memory_gb: float | None = None  # for each device; by default half of the host's, or 80% of a device's
    checkpoint_seconds: float = 60.0

    def __post_init__(self) -> None:
        if self.lanes not in ("auto", "vmap", "map"):
            raise InputError(f"lanes must be auto, vmap or map, got {self.lanes!r}.")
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


def place(
    programs: Programs, n_lanes: int, execution: Execution, devices: tuple[Any, ...] = ()
) -> tuple[Arrangement, int]:
    """The widest chunk that fits in memory, and how many chunks run side by side.

    A lane's operations are too small for XLA to spread over a CPU's cores, so there each core gets a lane.
    A GPU needs all lanes at once to be busy. One lane fills a TPU's core, and stays in its fast memory.
    """
    devices = devices or tuple(jax.local_devices())
    on_cpu = devices[0].platform == "cpu"
    usual = "map" if devices[0].platform in ("cpu", "tpu") else "vmap"
    mode = usual if execution.lanes == "auto" else execution.lanes
    signal_bytes = tree_bytes(programs.source.shapes)
    budget = _budget(execution, devices)
    room = budget - signal_bytes

    lane_a_core = on_cpu and mode == "map" and len(devices) == 1
    most = 1 if lane_a_core else -(-n_lanes // len(devices))
    # A bound from the states alone keeps the first trial compilation from being hopelessly wide.
    state_bytes = tree_bytes(programs.variables) + max(map(tree_bytes, programs.states), default=0)
    fitting = int(room // max(1, 2 * state_bytes))
    while True:
        n_chunks = -(-most // max(1, min(most, fitting)))
        per_device = -(-most // n_chunks)
        arrangement = Arrangement(mode, per_device * len(devices), devices)
        try:
            needed = max(1, programs.peak_bytes(arrangement))
        except jax.errors.JaxRuntimeError as error:  # a TPU's compiler refuses what does not fit
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            if per_device == 1:
                raise InputError(f"Not even one lane fits on the device. Use {_SMALLER}") from error
            fitting = (per_device + 1) // 2
            continue
        if needed <= room:
            return arrangement, min(side_by_side(n_lanes), int(room // needed)) if lane_a_core else 1
        if per_device == 1:
            raise InputError(
                f"Not even one lane fits in {budget / _GIB:.3g} GB of memory: the trials take "
                f"{signal_bytes / _GIB:.3g} GB and a lane {needed / _GIB:.3g} GB. Raise --memory_gb, or use "
                + _SMALLER
            )
        fitting = min(per_device - 1, int(per_device * room // needed))


def place_with_trials(
    programs: Programs, inputs: Inputs, n_lanes: int, execution: Execution
) -> tuple[Arrangement, int, DeviceTrials]:
    """`place`, and the trials on the devices. They go there while it traces, which leaves cores idle."""
    devices = tuple(jax.local_devices())
    shared = Arrangement("map", len(devices), devices).shared
    with ThreadPoolExecutor(1) as loader:
        if tree_bytes(programs.source.shapes) < _budget(execution, devices):  # otherwise `place` raises
            trials = loader.submit(programs.source.put, inputs, shared)
        return *place(programs, n_lanes, execution), trials.result()


def _budget(execution: Execution, devices: tuple[Any, ...]) -> float:
    if execution.memory_gb is not None:
        return execution.memory_gb * _GIB
    if devices[0].platform != "cpu":
        return DEVICE_SHARE * ((devices[0].memory_stats() or {}).get("bytes_limit") or _SMALL_CARD)
    # Total rather than free memory, so that a resumed run is chunked like the first.
    total = psutil.virtual_memory().total
    with suppress(OSError, ValueError):  # a container may be allowed less than the host has
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total / 2 / len(devices)
