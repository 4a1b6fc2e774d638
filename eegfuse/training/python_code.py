"""Telling whether Python code that runs on the host, such as a user's pipeline, is still what it was.

It follows the user's own functions and classes to all that they read, through any of the user's modules.
Installed code counts by its name alone.
"""

import dis
import hashlib
import importlib.util
import os
import sys
import sysconfig
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from enum import Enum
from functools import cached_property, partial
from numbers import Number
from pathlib import PurePath
from types import (
    BuiltinFunctionType,
    CodeType,
    EllipsisType,
    FunctionType,
    MethodType,
    ModuleType,
    NoneType,
    SimpleNamespace,
)
from typing import Any

import numpy as np

_TOLD_BY_REPR = (
    NoneType, EllipsisType, Number, str, bytes, range, slice, PurePath, Enum, np.generic, np.dtype, np.ufunc,
)  # fmt: skip
_MUTATORS = {
    "append", "extend", "insert", "add", "update", "setdefault", "pop", "remove", "clear", "sort",
    "fit", "fit_transform", "partial_fit",
}  # fmt: skip
# Calls that reach beyond the code, to files or the environment.
_READERS = {
    "open", "load", "loadtxt", "genfromtxt", "loadmat", "read_csv", "read_text", "read_bytes", "environ",
    "getenv", "eval", "exec", "globals", "import_module",
}  # fmt: skip
_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_ATTR", "LOAD_METHOD")


def digests_of(value: Any) -> dict[str, str]:
    """A digest of the `code`, the `python` whose bytecode that is, and what was left `unread`."""
    scouting = _Reading(set())
    scouting.digest(value)
    reading = _Reading(scouting.written)
    return {
        "code": reading.digest(value).hex()[:16],
        "python": sys.implementation.cache_tag,
        "unread": ", ".join(sorted(reading.unread)),
    }


def digests_of_methods(owner: type, names: Iterable[str]) -> dict[str, str]:
    """The same for those of a class's methods that its user wrote. Empty if there is none."""
    written = [method for name in names if not _is_installed(method := getattr(owner, name))]
    return digests_of(written) if written else {}


class _Reading:
    """One walk. What the code itself writes to, such as a cache, is left out: running would change it."""

    def __init__(self, written: set[str]) -> None:
        self.written, self.unread = set(written), set[str]()
        self._seen: dict[int, Any] = {}  # it holds the objects, so that none leaves its id to another
        self._open: set[int] = set()

    def digest(self, value: Any, *, cloned: bool = True) -> bytes:
        """An estimator that is `cloned` before it is fitted loses what it had fitted."""
        if id(value) in self._open:
            return b"itself"
        self._open.add(id(value))
        total = hashlib.sha256(type(value).__name__.encode())
        try:
            for part in self._parts(value, cloned):
                total.update(hashlib.sha256(part).digest())
        except Exception:  # a user's object may raise anything when it is looked at
            self.unread.add(f"a {type(value).__name__}")
        finally:
            self._open.discard(id(value))
        return total.digest()

    def _parts(self, value: Any, cloned: bool) -> Iterator[bytes]:
        digest = partial(self.digest, cloned=cloned)
        if isinstance(value, _TOLD_BY_REPR):
            yield repr(value.item() if isinstance(value, np.generic) else value).encode()
        elif isinstance(value, list | tuple):
            yield from map(digest, value)
        elif isinstance(value, set | frozenset):
            yield from sorted(map(digest, value))
        elif isinstance(value, Mapping):
            yield from (digest(key) + digest(item) for key, item in value.items())
        elif isinstance(value, CodeType):
            yield value.co_code + digest((value.co_names, value.co_consts))
        elif isinstance(value, ModuleType):
            yield value.__name__.encode()
        elif isinstance(value, type | FunctionType | BuiltinFunctionType):
            yield from self._definition(value)
        elif hasattr(value, "__array__"):
            array = np.asarray(value)
            yield digest((array.shape, array.dtype, list(getattr(value, "columns", ()))))
            yield digest(array.tolist()) if array.dtype.hasobject else array.tobytes()
        elif (wrapped := _wrapped(value)) is not None:
            yield digest(wrapped)
        else:
            yield from self._instance(value, cloned)

    def _instance(self, value: Any, cloned: bool) -> Iterator[bytes]:
        yield self.digest(type(value))
        if hasattr(value, "get_params"):
            cloned = cloned and type(value).__name__ != "FrozenEstimator"
            yield self.digest(sorted(value.get_params(deep=False).items()), cloned=cloned)
            if not cloned:
                yield from self._named({k: x for k, x in vars(value).items() if k.endswith("_")})
        elif isinstance(value, np.random.RandomState) and cloned:  # only copies of it are drawn from
            yield self.digest(value.get_state())
        elif isinstance(value, SimpleNamespace | Namespace) or not _is_installed(type(value)):
            slots = [name for base in type(value).__mro__ for name in vars(base).get("__slots__", ())]
            attributes = {name: getattr(value, name, None) for name in slots if not name.startswith("__")}
            yield from self._named(attributes | getattr(value, "__dict__", {}))
        elif not type(value).__module__.startswith(("logging", "typing")):
            self.unread.add(f"a {type(value).__name__}")

    def _definition(self, value: Any) -> Iterator[bytes]:
        yield value.__qualname__.encode()
        if id(value) in self._seen:
            return
        self._seen[id(value)] = value
        if isinstance(value, FunctionType) and hasattr(value, "__wrapped__"):
            yield self.digest(value.__wrapped__)
        if _is_installed(value):
            yield str(value.__module__).partition(".")[0].encode()
        elif isinstance(value, type):
            yield self.digest(value.__bases__)
            yield from self._named({k: x for k, x in vars(value).items() if _is_authored(value, k, x)})
        else:
            yield self.digest((value.__code__, value.__defaults__, value.__kwdefaults__), cloned=False)
            yield from self._read_by(value)

    def _read_by(self, function: FunctionType) -> Iterator[bytes]:
        steps = [step for code in _with_inner(function.__code__) for step in dis.get_instructions(code)]
        names = {step.argval for step in steps if step.opname in (*_LOADS, "IMPORT_FROM")}
        self.unread |= {f"what {name} gives" for name in names & _READERS}
        if function.__name__ not in ("__init__", "__post_init__"):
            self.written |= _written_by(steps)
        outside = {
            step.argval: function.__globals__[step.argval]
            for step in steps
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__
        }
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # the cell is empty
                outside[name] = cell.cell_contents
        outside |= dict(_imported_by(function, steps))
        yield from self._named(outside)
        modules = [each for _, each in sorted(outside.items()) if isinstance(each, ModuleType)]
        for module in modules:  # the list grows by their submodules
            if not _is_installed(module):
                used = {name: vars(module)[name] for name in sorted(names & vars(module).keys())}
                modules += [x for x in used.values() if isinstance(x, ModuleType) and x not in modules]
                yield from self._named(used)

    def _named(self, values: Mapping[str, Any]) -> Iterator[bytes]:
        for name, value in sorted(values.items()):
            if name in self.written and not isinstance(value, ModuleType | type | FunctionType):
                self.unread.add(f"{name} (which the code itself changes)")
            else:
                yield name.encode() + self.digest(value, cloned=False)


def _wrapped(value: Any) -> Any:
    """What a wrapper of functions holds, or None."""
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, property | cached_property):
        return value.fget if isinstance(value, property) else value.func
    if isinstance(value, np.vectorize):
        return value.pyfunc
    return getattr(value, "__wrapped__", None)


def _is_authored(owner: type, name: str, value: Any) -> bool:
    """Not what Python, dataclasses or scikit-learn have added to a class."""
    if name.startswith("__"):
        generated = is_dataclass(owner) and name not in ("__call__", "__post_init__")
        return isinstance(value, FunctionType) and not generated
    if name.startswith(("_abc_", "_sklearn_")):
        return False
    return isinstance(value, FunctionType) or _wrapped(value) is not None or not hasattr(value, "__get__")


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner(constant)


def _written_by(steps: list[dis.Instruction]) -> set[str]:
    """The names that are assigned to, or changed in place as by `x[i] = ` or `x.append`."""
    written, last_name = set(), dict[Any, str]()  # by where its expression starts
    for step in steps:
        start = step.positions and (step.positions.lineno, step.positions.col_offset)
        is_mutator = step.opname in ("LOAD_ATTR", "LOAD_METHOD") and step.argval in _MUTATORS
        if step.opname in ("STORE_GLOBAL", "STORE_ATTR"):
            written.add(step.argval)
        elif is_mutator or step.opname in ("STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR"):
            written |= {last_name[start]} if start in last_name else set()
        elif step.opname in _LOADS:
            last_name[start] = step.argval
    return written | {step.argval for step in steps if step.opname == "STORE_DEREF"}


def _imported_by(function: FunctionType, steps: list[dis.Instruction]) -> Iterator[tuple[str, ModuleType]]:
    """The user's modules that a function imports as it runs, which it may not have done yet."""
    for number, step in enumerate(steps):
        if step.opname != "IMPORT_NAME":
            continue
        level, taken = (x.argval for x in [x for x in steps[:number] if x.opname != "EXTENDED_ARG"][-2:])
        with suppress(ImportError, ValueError):  # the function may do without it
            name = importlib.util.resolve_name(
                "." * level + step.argval, function.__globals__.get("__package__")
            )
            top = importlib.util.find_spec(name.partition(".")[0])
            if top and not is_installed_file(top.origin or str(top.submodule_search_locations)):
                yield f"import {name}", function.__builtins__["__import__"](name, None, None, taken or ())


def _is_installed(value: Any) -> bool:
    if isinstance(value, FunctionType):
        return is_installed_file(value.__code__.co_filename)
    name = value.__name__ if isinstance(value, ModuleType) else value.__module__
    if isinstance(value, BuiltinFunctionType) or name in sys.builtin_module_names:
        return True
    module = value if isinstance(value, ModuleType) else sys.modules.get(name)
    return is_installed_file(getattr(module, "__file__", None) or "")


def is_installed_file(file: str) -> bool:
    """eegfuse counts as installed even in a checkout, since a run records its code anyway."""
    roots = (sysconfig.get_path("stdlib"), str(PurePath(__file__).parents[1]) + os.sep, "<frozen ")
    return "-packages" in file or file in ("built-in", "frozen") or file.startswith(roots)
