"""Traced programs on disk.

JAX finds a compiled program in its cache by the program's trace, and tracing is most of a warm start. A trace
is kept with the files of all modules loaded when it was made, and is void once any of them changes.
"""

import gzip
import hashlib
import json
import os
import sys
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import psutil

from eegfuse.errors import InputError
from eegfuse.files import atomic_path

_FORMAT_VERSION = 1
_CLOCK_SLACK = 2.0  # seconds; a process's start is known only roughly

_folder: Path | None = None


def keep_in(folder: Path | None) -> None:
    """For the whole process, as JAX's own cache is."""
    global _folder
    _folder = folder


def recalled(
    function: Callable[..., Any], arguments: tuple[Any, ...], like: Any, identity: str
) -> Callable[..., Any]:
    """`function` of these shapes on one device, from its trace. Its result has the structure of `like`.

    `identity` must hold every value that the function depends on beyond its arguments and the code.
    """
    if _folder is None:
        return function
    shapes, structure = jax.tree.flatten(arguments)
    shapes = [jax.ShapeDtypeStruct(shape.shape, shape.dtype) for shape in shapes]
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    key = (_FORMAT_VERSION, identity, shapes, settings, jax.default_backend(), sys.prefix, __file__)
    path = _folder / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.gz"

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    trace = _load(path) or _save(path, jax.export.export(jax.jit(flat))(*shapes).serialize())
    exported = jax.export.deserialize(trace)
    return lambda *trees: jax.tree.unflatten(jax.tree.structure(like), exported.call(*jax.tree.leaves(trees)))


def _load(path: Path) -> bytearray | None:
    with suppress(OSError, EOFError, ValueError, zlib.error):  # absent or damaged: trace again
        header, trace = gzip.decompress(path.read_bytes()).split(b"\n", 1)
        files, stamps = json.loads(header)
        loaded = _module_files()
        in_place = all(loaded.get(name, file) == file for name, file in files.items())
        if in_place and _stamps(files.values()) == stamps:
            return bytearray(trace)
    return None


def _save(path: Path, trace: bytearray) -> bytearray:
    files = _module_files()
    with suppress(InputError, OSError):  # a full or read-only cache only costs time
        if stamps := _stamps(files.values()):
            with atomic_path(path) as partial:
                partial.write_bytes(gzip.compress(json.dumps([files, stamps]).encode() + b"\n" + trace, 1))
    return trace


def _module_files() -> dict[str, str]:
    """Leaves out the command, so that all commands share their traces."""
    files = {}
    for name, module in sys.modules.copy().items():
        file = getattr(module, "__dict__", {}).get("__file__")  # asking the module could wake a lazy one
        if name != "__main__" and isinstance(file, str) and Path(file).is_file():
            files[name] = file
    return files


def _stamps(files: Iterable[str]) -> list[float] | None:
    """When each file last changed, or None if this process may be running an earlier version of one."""
    stamps = [max(status.st_mtime, status.st_ctime) for status in map(os.stat, files)]
    return stamps if max(stamps) < _started() else None


def _started() -> float:
    return psutil.Process().create_time() - _CLOCK_SLACK
