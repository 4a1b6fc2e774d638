"""Traced programs on disk. JAX finds a compiled program by its trace, and tracing is most of a warm start."""

import gzip
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

from eegfuse import provenance
from eegfuse.errors import InputError
from eegfuse.files import atomic_path
from eegfuse.training.fit import Predicted, StageState

jax.export.register_namedtuple_serialization(Predicted, serialized_name="eegfuse.Predicted")

_folder: Path | None = None


def keep_in(folder: Path | None) -> None:
    """For the whole process, as JAX's own cache is."""
    global _folder
    _folder = folder


def cached_trace(
    function: Callable[..., Any], arguments: tuple[Any, ...], identity: str
) -> Callable[..., Any]:
    """`function` for these shapes on one device, from its trace on disk. The first call traces and stores it.

    If the first argument is a `StageState`, the function must return one.
    `identity` must hold every value that the function depends on beyond its arguments and the package's code.
    """
    if _folder is None:
        return function
    shapes, structure = jax.tree.flatten(arguments)
    shapes = [jax.ShapeDtypeStruct(shape.shape, shape.dtype) for shape in shapes]
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    key = repr((provenance.fingerprint(), identity, shapes, settings, jax.default_backend()))
    path = _folder / f"{provenance.digest(key)[:32]}.gz"
    is_state = isinstance(arguments[0], StageState)  # it holds Optax's classes, which JAX cannot store

    def flat(*leaves: jax.Array) -> Any:
        result = function(*jax.tree.unflatten(structure, leaves))
        return jax.tree.leaves(result) if is_state else result

    try:
        trace = bytearray(gzip.decompress(path.read_bytes()))
    except (OSError, EOFError, zlib.error):  # absent or damaged
        trace = bytearray()
    if not trace:
        trace = jax.export.export(jax.jit(flat))(*shapes).serialize()
        # A full cache only costs time.
        with suppress(InputError, OSError), atomic_path(path, is_cache=True) as partial:
            partial.write_bytes(gzip.compress(trace, 1))
    exported = jax.export.deserialize(trace)

    def call(*trees: Any) -> Any:
        result = exported.call(*jax.tree.leaves(trees))
        return jax.tree.unflatten(jax.tree.structure(trees[0]), result) if is_state else result

    return call
