"""Accelerators that can be compiled for without having one. Their compilers are an optional install."""

import importlib.util
import os
from dataclasses import dataclass
from typing import Any

import jax
from jax.experimental import topologies

from eegfuse.errors import InputError

_GIB = 2**30
_MOST_CHIPS = 4  # of one host


@dataclass(frozen=True)
class Target:
    """A chip, by its maker's published figures."""

    platform: str
    memory_bytes: float  # what JAX may use: all of a TPU's, and by default three quarters of a GPU's
    hertz: float
    bytes_a_second: float

    def devices(self, chips: int) -> tuple[Any, ...]:
        """Devices that programs can be compiled for, but not run on."""
        if not 1 <= chips <= _MOST_CHIPS:
            raise InputError(f"--chips must be from 1 to {_MOST_CHIPS}, got {chips}.")
        return tuple(self._topology().devices[:chips])

    def _topology(self) -> topologies.TopologyDescription:
        raise NotImplementedError


@dataclass(frozen=True)
class _Tpu(Target):
    topology: str
    accelerator_type: str
    cores: str = "default"  # "megacore" joins a chip's two cores into one device

    def _topology(self) -> topologies.TopologyDescription:
        _require("libtpu", "tpu")
        os.environ["TPU_SKIP_MDS_QUERY"] = "1"  # or libtpu asks a cloud's metadata service about its host
        os.environ["TPU_ACCELERATOR_TYPE"] = self.accelerator_type
        os.environ["TPU_WORKER_HOSTNAMES"] = "localhost"
        os.environ.setdefault("ALLOW_MULTIPLE_LIBTPU_LOAD", "1")  # its lock guards chips, and this opens none
        os.environ.setdefault("TPU_LOG_DIR", "disabled")
        return topologies.get_topology_desc(self.topology, "tpu", chip_config_name=self.cores)


@dataclass(frozen=True)
class _Gpu(Target):
    capability: tuple[int, int]
    multiprocessors: int
    threads: int  # of a multiprocessor
    shared_kib: tuple[int, int]  # of a multiprocessor, and the most for one block
    cache_mib: int

    def _topology(self) -> topologies.TopologyDescription:
        _require("jax_cuda12_plugin", "cuda")
        figures = {
            "core_count": self.multiprocessors,
            "fpus_per_core": 64,
            "clock_rate_ghz": self.hertz / 1e9,
            "device_memory_size": int(self.memory_bytes / 0.75),
            "memory_bandwidth": int(self.bytes_a_second),
            "l2_cache_size": self.cache_mib * 2**20,
            "threads_per_warp": 32,
            "threads_per_block_limit": 1024,
            "threads_per_core_limit": self.threads,
            "registers_per_block_limit": 2**16,
            "registers_per_core_limit": 2**16,
            "shared_memory_per_block": 48 * 1024,
            "shared_memory_per_core": self.shared_kib[0] * 1024,
            "shared_memory_per_block_optin": self.shared_kib[1] * 1024,
            "block_dim_limit_x": 2**31 - 1,
            "block_dim_limit_y": 2**16 - 1,
            "block_dim_limit_z": 2**16 - 1,
            "cuda_compute_capability": "{{ major: {} minor: {} }}".format(*self.capability),
        }
        card = " ".join(f"{name}: {value}" for name, value in figures.items())
        config = (
            f'gpu_device_info {{ {card} }} platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 8 }}'
        )
        return topologies.get_topology_desc(
            "gpu", "cuda", target_config=config, topology=f"1x1x{_MOST_CHIPS}"
        )


TARGETS = {
    "tpu-v5e": _Tpu("tpu", 15.75 * _GIB, 1.5e9, 819e9, "v5e:2x2", "v5litepod-4"),
    "tpu-v4": _Tpu("tpu", 30.75 * _GIB, 1.05e9, 1200e9, "v4:2x2x1", "v4-8", "megacore"),
    "a100": _Gpu("gpu", 0.75 * 40 * _GIB, 1.41e9, 1555e9, (8, 0), 108, 2048, (164, 163), 40),
    "t4": _Gpu("gpu", 0.75 * 15 * _GIB, 1.59e9, 320e9, (7, 5), 40, 1024, (64, 64), 4),
}


def _require(module: str, extra: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise InputError(
            f'This target needs its compiler, for Linux: pip install ".[{extra}-compiler]". '
            f"It must suit JAX {jax.__version__}."
        )
