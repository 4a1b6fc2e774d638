"""Options for XLA's compilers, and the threads that run them."""

import re
import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

import jax

from eegfuse.cores import usable_cores
from eegfuse.layers._fast.lowering import platform, traced_for

# What makes each compiler quick, at some cost in the program's speed. JAX 0.10.0 to 0.12.1 know them all,
# except that 0.12 cannot turn the CPU's fusion emitters off.
_QUICK: dict[str, dict[str, Any]] = {
    "cpu": {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False},
    # A product's tiles are unrolled, and the time goes with the length of that code. Smaller tiles will do.
    "tpu": {"xla_jf_convolution_performance_target": 0.6},
    # cuBLAS has its kernels ready, and no candidates are compiled and timed on the card.
    "gpu": {"xla_gpu_enable_triton_gemm": False, "xla_gpu_autotune_level": 0},
}
_ONE_THREAD = {"xla_cpu_multi_thread_eigen": False, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_MOST_THREADS = 8  # each may hold a gigabyte
_POLL_SECONDS = 0.2

_tracing = threading.Lock()
_timing_kernels = threading.Lock()  # XLA can stall if two compilations time their candidates at once
_guesses: list[tuple[object, list[Future[Any]]]] = []


def quick_jit(function: Callable[..., Any], **arguments: Any) -> Any:
    """For programs that run once a lane. It halves a CPU's compile time or better."""
    options = _where_known(**_QUICK["cpu"])
    return jax.jit(function, compiler_options=options, **arguments)


def one_thread_jit(function: Callable[..., Any]) -> Any:
    """For programs so short that waking other threads costs more than they save."""
    return jax.jit(function, compiler_options=_where_known(**_ONE_THREAD))


@contextmanager
def tracing(*, quick: bool = False) -> Iterator[None]:
    """To trace and lower in. Threads take turns, or they would share the interpreter and all end late.

    A GPU's quick programs call JAX's own kernel for their random numbers. The numbers are the same, and XLA
    takes seconds to fuse the hundred operations of each draw.
    """
    from jax._src import config  # JAX has no public way to set it for one thread

    use_kernel = getattr(config, "threefry_gpu_kernel_lowering", None)
    calls_kernel = use_kernel is not None and quick and platform() == "gpu"
    with _tracing, use_kernel(True) if calls_kernel else nullcontext():  # type: ignore[misc]
        yield


def times_kernels(*, quick: bool) -> bool:
    """Whether compiling runs candidates on the device, which training would disturb."""
    return not quick and platform() == "gpu" and not traced_for.value


def compile_lowered(
    lowered: jax.stages.Lowered, *, quick: bool = False, one_thread: bool = False
) -> jax.stages.Compiled:
    """Compiles for the platform being traced for, without the options that its compiler lacks."""
    options = dict(_QUICK.get(platform(), {})) if quick else {}
    if platform() == "cpu":  # XLA would make 32 parts of it for any host, and each part has a fixed cost
        options["xla_cpu_parallel_codegen_split_count"] = usable_cores()
        options |= _ONE_THREAD if one_thread else {}
    while True:
        try:
            with _timing_kernels if times_kernels(quick=quick) else nullcontext():
                return lowered.compile(options or None)
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in options if re.search(rf"\b{name}\b", str(error))]
            if unknown:
                del options[unknown[0]]
            elif platform() == "gpu" and "tile sizes" in str(error) and not options:
                options = {"xla_gpu_enable_triton_gemm": False}  # it cannot tile a product that it has fused
            else:
                raise


def in_background(function: Callable[[], Any]) -> Future[Any]:
    """Runs `function` on the threads that all compiling shares, in the order of these calls."""
    return _threads().submit(function)


def as_a_guess(owner: object, futures: Iterable[Future[Any]]) -> None:
    """Marks compiling that was begun for shapes which the data has yet to confirm."""
    _guesses.append((owner, list(futures)))


def drop_guesses(keep: object = None) -> None:
    """Cancels whatever of that has not begun, unless its owner is `keep`."""
    while _guesses:
        owner, futures = _guesses.pop()
        for future in futures if owner is not keep else ():
            future.cancel()


def wait_for(futures: Collection[Future[Any]], meanwhile: Callable[[], None] = lambda: None) -> None:
    """Raises the first error. It wakes often, since on Windows Ctrl-C cannot end a wait without a timeout."""
    while True:
        done, left = wait(futures, _POLL_SECONDS, FIRST_EXCEPTION)
        for future in done:
            future.result()
        if not left:
            return
        meanwhile()


@cache
def _threads() -> ThreadPoolExecutor:
    """One more than there are cores, as a thread that waits for the interpreter leaves its core idle."""
    return ThreadPoolExecutor(min(usable_cores() + 1, _MOST_THREADS), "compiling")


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
