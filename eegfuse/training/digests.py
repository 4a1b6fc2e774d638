"""Telling whether a user's code still computes what it did. Its name stays the same when it is edited."""

import hashlib
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from eegfuse.layers._fast.lowering import traced_for
from eegfuse.models.base import Model
from eegfuse.provenance import digest

_OF_PROGRAMS = ("operations", "arrays")


class Comparison(NamedTuple):
    differs: bool
    doubt: str = ""  # why a change could have gone unnoticed


def compared(then: Mapping[str, str], now: Mapping[str, str], *, same_libraries: bool) -> Comparison:
    """Of two results of `Method.computes`."""
    differs, doubts = False, []
    if "operations" in then and "operations" in now and any(then[x] != now[x] for x in _OF_PROGRAMS):
        # Other libraries give the same model other operations, but not other arrays.
        differs = same_libraries or then["arrays"] != now["arrays"]
        doubts.append("eegfuse or its libraries have changed too")
    if "code" in now and "code" not in then:
        doubts.append("the release that began the run recorded too little of it")
    elif "code" in now and then["code"] != now["code"]:
        differs = differs or then["python"] == now["python"]
        doubts.append("another version of Python began the run")
    if now.get("unread"):
        doubts.append(f"these cannot be compared: {now['unread']}")
    return Comparison(differs, "; ".join(doubts))


def of_function(function: Callable[..., Any], *arguments: Any) -> dict[str, str]:
    """Digests of its `operations`, which change with JAX's version too, and of its constant `arrays`."""
    with traced_for("cpu"):  # so that a run can move to another device
        traced = jax.make_jaxpr(function)(*arguments)
    constants = [_as_bytes(each) for each in _constants(traced)]
    return {
        "operations": _digest(_text_of(traced).encode(), *(content for _, content in constants)),
        "arrays": _digest(*sorted({content for size, content in constants if size > 1})),
    }


def of_model(model: Model, trial_shape: tuple[int, ...]) -> dict[str, str]:
    """Of initialising it and applying it."""

    def applied(key: jax.Array, inputs: jax.Array) -> Any:
        return [model.init_with_output(key, inputs, train=train) for train in (True, False)]

    return of_function(applied, *key_and_trials(trial_shape))


def as_in_release_0_2(model: Model, trial_shape: tuple[int, ...]) -> str:
    """What that release stored: a digest of the forward pass, without its constants."""
    traced = jax.make_jaxpr(lambda key, inputs: model.init_with_output(key, inputs, train=True)[0].logits)
    return digest(_text_of(traced(*key_and_trials(trial_shape))))[:16]


def key_and_trials(trial_shape: tuple[int, ...], count: int = 2) -> tuple[Any, Any]:
    """Their shapes, for tracing."""
    return jax.eval_shape(jax.random.key, 0), jax.ShapeDtypeStruct((count, *trial_shape), np.float32)


def _text_of(traced: core.ClosedJaxpr) -> str:
    """Without addresses and line numbers."""
    return re.sub(r" at (0x\w+|\S+:\d+)", "", str(traced))


def _constants(value: Any) -> Iterator[Any]:
    """Those of a program and of all programs inside it, which its text leaves out."""
    yield from getattr(value, "consts", ())
    for equation in getattr(value, "eqns", ()):
        yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple | list) else (parameter,):
                if isinstance(inner, core.Jaxpr | core.ClosedJaxpr):
                    yield from _constants(inner)


def _as_bytes(constant: Any) -> tuple[int, bytes]:
    is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(constant) if is_key else constant)
    return array.size, hashlib.sha256(array.tobytes()).digest()


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]
