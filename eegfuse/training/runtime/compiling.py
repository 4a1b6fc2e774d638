"""`jax.jit` with options for XLA's CPU compiler."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax


def quick_jit(function: Callable[..., Any], **arguments: Any) -> Any:
    """For programs that run once a lane. It halves a CPU's compile time or better."""
    options = _where_known(xla_backend_optimization_level=1, xla_cpu_use_fusion_emitters=False)
    return jax.jit(function, compiler_options=options, **arguments)


def one_thread_jit(function: Callable[..., Any]) -> Any:
    """For programs so short that waking other threads costs more than they save."""
    options = _where_known(
        xla_cpu_multi_thread_eigen=False, xla_disable_hlo_passes="cpu-parallel-task-assigner"
    )
    return jax.jit(function, compiler_options=options)


@cache
def _where_known(**options: Any) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:  # XLA's options come and go
        return {}
    return options
