"""Flags that say how lanes are run. None changes a result."""

from __future__ import annotations

import os
import signal
from typing import TYPE_CHECKING

from absl import flags

from launch import _command

if TYPE_CHECKING:
    from eegfuse.runs.train import Workspace

_LANES = flags.DEFINE_enum(
    "lanes",
    "auto",
    ["auto", "vmap", "map"],
    "auto is map on a CPU (a lane a core) or a TPU, and vmap on a GPU.",
)
_MEMORY_GB = flags.DEFINE_float(
    "memory_gb",
    None,
    "Memory that lanes may use on each device [half the host's; 80% of an accelerator's].",
    0,
)
_COMPILING = flags.DEFINE_enum(
    "compiling",
    "auto",
    ["auto", "quick", "full"],
    "quick compiles sooner, and gives slower steps. auto is quick for a short job.",
)
_CHECKPOINT_SECONDS = flags.DEFINE_float(
    "checkpoint_seconds", 60.0, "Training time between checkpoints of unfinished lanes.", 0
)
_TENSORBOARD = flags.DEFINE_bool(
    "tensorboard",
    False,
    "Write each lane's learning curves under tensorboard/ in the run folder as it trains.",
)
_COORDINATOR = flags.DEFINE_string(
    "coordinator", None, "HOST:PORT of process 0, for several processes; `auto` under Slurm or on a TPU pod."
)
_NUM_PROCESSES = flags.DEFINE_integer("num_processes", None, "How many processes run this command.", 1)
_PROCESS_ID = flags.DEFINE_integer("process_id", None, "This process's number, from 0.", 0)

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)  # Ctrl-C, and what a scheduler sends


def workspace() -> Workspace:
    """Also sets JAX up, so call it before any computation."""
    import jax

    from eegfuse.evaluation import caches
    from eegfuse.runs import repeating
    from eegfuse.runs.train import Workspace
    from eegfuse.training.runtime import cluster, traces
    from eegfuse.training.runtime.placement import Execution

    for number in _STOP_SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _stop)
    execution = Execution(_LANES.value, _MEMORY_GB.value, _CHECKPOINT_SECONDS.value, _COMPILING.value)
    cluster.join(_COORDINATOR.value, _NUM_PROCESSES.value, _PROCESS_ID.value)
    cache_dir = _command.cache_dir()
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(cache_dir / "compiled"))
        caches.drop_damaged_programs(cache_dir)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    traces.keep_in(cache_dir / "traced")
    command = repeating.command_line(_command.started[0], _command.started[1:]) if _command.started else None
    return Workspace(execution, cache_dir, True, tensorboard=_TENSORBOARD.value, command=command)


def _stop(number: int, frame: object) -> None:
    """Lanes save at the end of an epoch, which can be a long wait. A second signal ends the process."""
    for each in _STOP_SIGNALS:
        signal.signal(each, signal.SIG_DFL)
    os.write(2, b"\nSaving; Ctrl-C again quits at once. The same command resumes.")  # print is not reentrant
    raise KeyboardInterrupt
