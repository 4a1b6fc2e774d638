"""A user's linen or NNX module behind the signature that the engine calls."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array, Float

from eegfuse.errors import InputError
from eegfuse.layers._fast.spectra import Transform
from eegfuse.models.base import Model, Output, Rate, Signal, Variables

Inputs = Signal | Float[Array, "batch features"]  # a fusion's head takes the latter

SCOPE = "module"  # where the module's variables lie in each collection


@dataclass(frozen=True)
class Unbound:
    """Keeps Flax from adopting a module before its traced arguments are known."""

    module: nn.Module


class _Adapter(Model):
    n_classes: int
    traced: Mapping[
        str, tuple[str, Rate]
    ]  # for keywords of the constructor: the setting, and its first value
    dropout: Rate | str | None  # for the call: a constant, "traced", or None if it takes none

    def _traced_keywords(self) -> dict[str, Any]:
        """They are variables, so that a trained model keeps its own lane's values."""
        return {
            keyword: self.variable("settings", name, jnp.float32, value).value
            for keyword, (name, value) in self.traced.items()
        }

    def _output(self, module: Any, signal: Inputs, train: bool, dropout: Rate) -> Output:
        parameters = inspect.signature(module.__call__).parameters
        modes = {"train": train, "training": train, "deterministic": not train}
        keywords: dict[str, Any] = {name: mode for name, mode in modes.items() if name in parameters}
        takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
        if takes_any and not keywords and not type(module).__module__.startswith("flax."):
            keywords = {"train": train}
        if self.dropout is not None:
            keywords["dropout"] = dropout if isinstance(self.dropout, str) else self.dropout
        result = module(signal, **keywords)
        has_features = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)
        logits, features = result if has_features else (result, {})
        shape = getattr(logits, "shape", type(logits).__name__)
        if shape != (len(signal), self.n_classes):
            raise InputError(
                f"{type(module).__name__} must return logits of shape (batch, {self.n_classes}), or those "
                f"and a dict of features; for a batch of {len(signal)} it returned {shape}."
            )
        return Output(logits, dict(features))


class LinenAdapter(_Adapter):
    built: Unbound

    @nn.compact
    def __call__(self, signal: Inputs, *, train: bool = False, dropout: Rate = 0.0) -> Output:
        module = self.built.module.clone(parent=self, name=self.inner_scope, **self._traced_keywords())
        return self._output(module, signal, train, dropout)

    @property
    def inner_scope(self) -> str:
        return self.built.module.name or SCOPE

    @nn.nowrap
    def project(self, params: Variables) -> Variables:
        module, scope = self.built.module, self.inner_scope
        return params | {scope: module.project(params[scope])} if isinstance(module, Model) else params

    @nn.nowrap
    def first_transform(self, samples: int) -> Transform | None:
        return module.first_transform(samples) if isinstance(module := self.built.module, Model) else None


class NNXAdapter(_Adapter):
    """Builds the module at every trace, and gives it the stored values. XLA drops the unused first ones."""

    build: Callable[..., Any]

    inner_scope = SCOPE

    @nn.compact
    def __call__(self, signal: Inputs, *, train: bool = False, dropout: Rate = 0.0) -> Output:
        from flax import nnx

        stream = "params" if self.is_initializing() else "dropout"
        key = self.make_rng(stream) if self.has_rng(stream) else jax.random.key(0)
        module = self.build(rngs=nnx.Rngs(key), **self._traced_keywords())
        for collection, values in variables_of_nnx(module).items():
            stored = flatten_dict(self.variable(collection, SCOPE, dict, values).value)
            state = nnx.state(module, _kinds()[collection])
            paths = flatten_dict(nnx.to_pure_dict(state))
            nnx.replace_by_pure_dict(state, unflatten_dict({path: stored[_as_text(path)] for path in paths}))
            nnx.update(module, state)
        module.train() if train else module.eval()
        for path, layer in nnx.iter_graph(module):
            if isinstance(layer, nnx.BatchNorm) and self.is_frozen(SCOPE, *_as_text(path)):
                layer.use_running_average = True
        output, sown = nnx.capture(self._output, nnx.Intermediate)(module, signal, train, dropout)
        if (
            self.is_mutable_collection("batch_stats")
            and self.has_variable("batch_stats", SCOPE)
            and not self.is_initializing()
        ):
            self.put_variable("batch_stats", SCOPE, variables_of_nnx(module)["batch_stats"])
        sown = flatten_dict(nnx.to_pure_dict(nnx.filter_state(sown, nnx.PathContains("losses"))))
        self.sow("losses", SCOPE, list(sown.values()))
        return output

    def is_frozen(self, *path: str) -> bool:
        """A stage that freezes layers answers in its place: see `freezing.norms_at_rest`."""
        return False


def variables_of_nnx(module: Any) -> Variables:
    """An NNX module's parameters, and as `batch_stats` whatever else it keeps."""
    from flax import nnx

    collections = {
        name: flatten_dict(nnx.to_pure_dict(nnx.state(module, kind))) for name, kind in _kinds().items()
    }
    return {
        name: unflatten_dict({_as_text(path): value for path, value in flat.items()})
        for name, flat in collections.items()
        if flat
    }


def _kinds() -> dict[str, Any]:
    from flax import nnx

    others = (nnx.Param, nnx.RngState, nnx.Intermediate)
    return {"params": nnx.Param, "batch_stats": nnx.Not(others)}


def _as_text(path: tuple[Any, ...]) -> tuple[str, ...]:
    """The items of a list have numbers for names, which a checkpoint cannot hold."""
    return tuple(map(str, path))
