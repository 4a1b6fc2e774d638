"""Timing PyTorch in worker processes, so that its threads and JAX's never meet."""

import ctypes
import multiprocessing
import os
import platform
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

from benchmarks.cases import BATCH, CLASSES, DROPOUT, SUBJECTS, TURN_SECONDS, Case

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4  # from glibc's malloc.h


class Variant(NamedTuple):
    """One way to run the peer."""

    folded: bool = False
    channels_last: bool = False
    threads: int = 1  # with 1, every core has a process and a subject of its own
    compiled: bool = False

    def __str__(self) -> str:
        cores = "a process a core" if self.threads == 1 else f"{self.threads} threads"
        return ", ".join([cores] + ["channels last"] * self.channels_last + ["compiled"] * self.compiled)


class Peer:
    """A worker process for each core."""

    def __init__(self, cores: int) -> None:
        began, spawn = time.perf_counter(), multiprocessing.get_context("spawn")
        self._workers = [ProcessPoolExecutor(1, spawn) for _ in range(cores)]
        self.versions = self._ask(cores, _import)[0]
        self.import_seconds = time.perf_counter() - began
        self.setup_seconds: dict[tuple[Case, Variant], float] = {}
        self.tried: dict[tuple[Case, Variant], float] = {}
        self.failures: list[str] = []

    def close(self) -> None:
        for worker in self._workers:
            worker.shutdown(cancel_futures=True)

    def step_seconds(self, case: Case, variant: Variant) -> float:
        """One step of all subjects, from the throughput of busy cores: no core waits for an odd subject."""
        workers = len(self._workers) // variant.threads
        if (case, variant) not in self.setup_seconds:
            self.setup_seconds[case, variant] = max(self._ask(workers, _prepare, case, variant))
        return SUBJECTS / sum(self._ask(workers, _steps_a_second, case, variant))

    def best(self, case: Case, folded: bool, try_compile: bool) -> Variant:
        """Chooses the memory format, then the use of the cores, then whether to compile."""

        def faster(*variants: Variant) -> Variant:
            for variant in variants:
                if (case, variant) not in self.tried:
                    self.tried[case, variant] = self.step_seconds(case, variant)
            return min(variants, key=lambda variant: self.tried[case, variant])

        winner = faster(Variant(folded), Variant(folded, channels_last=True))
        winner = faster(winner, winner._replace(threads=len(self._workers)))
        try:
            return faster(winner, winner._replace(threads=1, compiled=True)) if try_compile else winner
        except RuntimeError as error:  # torch.compile needs a C++ compiler
            self.failures.append(f"torch.compile failed on {case.name}: {str(error).splitlines()[0]}")
            return winner

    def _ask(self, workers: int, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        futures = [worker.submit(function, *arguments) for worker in self._workers[:workers]]
        return [future.result() for future in futures]


_steps: dict[tuple[Case, Variant], Callable[[], None]] = {}  # in a worker


def _keep_freed_memory() -> None:
    """By default glibc maps every large tensor anew, and PyTorch loses up to a third to page faults."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.malloc_trim(0)  # what the last model left
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, -1)


def _import() -> dict[str, str]:
    warnings.simplefilter("ignore")
    os.environ.setdefault("TORCHINDUCTOR_COMPILE_THREADS", "1")  # the other workers are compiling too
    import braindecode.models
    import torch

    return {"torch": str(torch.__version__), "braindecode": braindecode.__version__}


def _prepare(case: Case, variant: Variant) -> float:
    """Builds the model and takes a first step, which compiles it; returns the seconds that this took."""
    import torch

    from benchmarks import peers

    began = time.perf_counter()
    if not any(other == case for other, _ in _steps):
        if any(other.compiled for _, other in _steps):
            torch.compiler.reset()
        _steps.clear()
        _keep_freed_memory()
    torch.set_num_threads(variant.threads)
    torch.set_flush_denormal(True)  # as XLA does
    model: Any = peers.build(case.name, case.shape, CLASSES, DROPOUT, variant.folded)
    if variant.channels_last:
        model = model.to(memory_format=torch.channels_last)
    optimiser = torch.optim.Adam(model.parameters(), fused=True)
    forward = torch.compile(model, dynamic=False) if variant.compiled else model
    signal, labels = torch.randn(2 * BATCH, *case.shape), torch.randint(CLASSES, (2 * BATCH,))

    def step() -> None:
        rows = torch.randperm(len(signal))[:BATCH]
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(forward(signal[rows]), labels[rows]).backward()
        optimiser.step()

    try:
        step()
    except RuntimeError as error:  # the compiler's own errors do not survive the way back from a worker
        raise RuntimeError(str(error)) from None
    _steps[case, variant] = step
    return time.perf_counter() - began


def _steps_a_second(case: Case, variant: Variant) -> float:
    import torch

    torch.set_num_threads(variant.threads)
    began, count = time.perf_counter(), 0
    while time.perf_counter() - began < TURN_SECONDS:
        _steps[case, variant]()
        count += 1
    return count / (time.perf_counter() - began)
