"""Options for XLA's compilers."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

from eegfuse.layers._fast.lowering import platform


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


def compile_lowered(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """For some shapes, the CUDA compiler cannot tile a product that it has fused. Then cuBLAS takes them."""
    try:
        return lowered.compile()
    except jax.errors.JaxRuntimeError as error:
        if platform() != "gpu" or "tile sizes" not in str(error):
            raise
    return lowered.compile({"xla_gpu_enable_triton_gemm": False})


def _where_known(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if platform() == "cpu" and _is_known(name, value)}


@cache
def _is_known(name: str, value: Any) -> bool:
    """XLA's options come and go, and losing one must not lose the others."""
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
