"""A user's network as StableHLO, which predicts where its source is not at hand."""

import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp

from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.methods.estimator import NOT_STORED
from eegfuse.models.base import Model, Output, Rate, Signal, Variables
from eegfuse.training.method import Method
from eegfuse.training.stage import Stage, probabilities

PLATFORMS = ("cpu", "cuda", "tpu")

# Such calls would run whatever the file points at.
_CALLBACK = re.compile(r"custom_call\W+\w*(callback|python|py_func)", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class StoredNetwork(Method):
    """Stands for a user's method in a run folder or a decoder. It cannot be trained."""

    name: str
    program: bytes | None = field(repr=False)  # None if the method could not be written so
    stored: Mapping[str, Any] = field(repr=False, compare=False)  # the method's settings

    @classmethod
    def of(cls, name: str, program: bytes | None, stored: Mapping[str, Any]) -> Self:
        return cls(name=name, program=program, stored=stored, causal=bool(stored.get("causal")))

    @property
    def title(self) -> str:
        return self.name

    @property
    def is_built_in(self) -> bool:
        return False

    def settings(self) -> dict[str, Any]:
        return dict(self.stored)

    def input_shape(self, layout: Layout) -> tuple[int, ...]:
        return len(layout.channels), layout.n_columns

    def model(self, layout: Layout) -> Model:
        if "estimator" in self.stored:
            raise InputError(NOT_STORED)
        if self.program is None:
            raise self._needs_source("It is not stored as a program")
        try:
            exported = jax.export.deserialize(bytearray(self.program))
            text = exported.mlir_module()
        except Exception as error:  # FlatBuffers and MLIR raise many kinds
            raise self._needs_source(f"JAX {jax.__version__} cannot read its stored program") from error
        if _CALLBACK.search(text):
            raise self._needs_source("Its stored program calls out to Python, and is not run")
        return _Program(exported)

    def stages(self, layout: Layout) -> tuple[Stage, ...]:
        raise self._needs_source("Training it needs its source")

    def _needs_source(self, reason: str) -> InputError:
        return InputError(
            f"{self.name} is your own model. {reason}. Name it with --model=FILE.py:NAME, or with model= in "
            "Python."
        )


class _Program(Model):
    exported: Any

    def __call__(self, signal: Signal, *, train: bool = False, dropout: Rate = 0.0) -> Output:
        leaves = jax.tree.leaves(dict(self.variables))
        return Output(jnp.log(jax.lax.map(lambda trial: self.exported.call(*leaves, trial), signal)), {})


def program_of(method: Method, layout: Layout, variables: Variables) -> bytes:
    """From the variables' leaves and one trial to probabilities. `variables` may be shapes."""
    if isinstance(method, StoredNetwork) and method.program:
        return method.program
    if method.on_host:
        raise InputError(NOT_STORED)
    if method.has_features:
        raise InputError(f"{method.title} computes its features in Python, so only its source can predict.")
    model, (leaves, structure) = method.model(layout), jax.tree.flatten(variables)

    def predicted(*arguments: jax.Array) -> jax.Array:
        output: Any = model.apply(jax.tree.unflatten(structure, arguments[:-1]), arguments[-1][None])
        return probabilities(output)[0]

    trial = jax.ShapeDtypeStruct(method.input_shape(layout), jnp.float32)
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    return serialised(predicted, *shapes, trial)


def serialised(function: Any, *shapes: Any) -> bytes:
    """A function as `jax.export` writes it, for every platform."""
    try:
        with _without_source_locations():
            return bytes(jax.export.export(jax.jit(function), platforms=PLATFORMS)(*shapes).serialize())
    except (NotImplementedError, ValueError) as error:  # as for a callback
        raise InputError(f"JAX cannot write this network as StableHLO: {str(error)[:200]}") from error


@contextmanager
def _without_source_locations() -> Iterator[None]:
    """Keeps this machine's paths out of a file that is meant to be handed on."""
    # The limit holds for full tracebacks only.
    options = {"jax_include_full_tracebacks_in_locations": True, "jax_traceback_in_locations_limit": 0}
    with ExitStack() as restoring:
        for name, value in options.items():
            restoring.callback(jax.config.update, name, getattr(jax.config, name))
            jax.config.update(name, value)
        yield
