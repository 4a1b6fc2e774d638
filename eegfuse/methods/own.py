"""Finding the method in what a user gives as a model."""

import importlib
import inspect
import re
import sys
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

from eegfuse import limits
from eegfuse.errors import InputError
from eegfuse.methods.arguments import OwnMethod
from eegfuse.methods.estimator import EstimatorMethod
from eegfuse.methods.flax_method import FlaxMethod
from eegfuse.methods.fused import Fusion
from eegfuse.methods.members import Composite
from eegfuse.methods.model_files import run_file
from eegfuse.methods.registry import create
from eegfuse.training.method import Method

OWN = "own:"  # ahead of the name of a model that is not registered


def resolve(model: Any) -> str | Method:
    """A registered name as it is, or else the user's method. `A+B` and a list are fusions.

    `FILE.py:NAME` and `package.module:NAME` run that code. So give it only a caller's own argument, and never
    text from a stored file.
    """
    if isinstance(model, str | list | tuple):
        limits.check_members(model.count("+") + 1 if isinstance(model, str) else len(model))
    if isinstance(model, list | tuple) or (isinstance(model, str) and len(_summands(model)) > 1):
        parts = [resolve(each) for each in (_summands(model) if isinstance(model, str) else model)]
        fusion = Fusion.of((each, create(each)) if isinstance(each, str) else (None, each) for each in parts)
        return "+".join(map(str, parts)) if all(isinstance(each, str) for each in parts) else fusion
    if not isinstance(model, str):
        return _as_method(model)
    source, _, name = model.rpartition(":")
    if not source:
        if model.endswith(".py"):
            raise InputError(f"Say what to take from {model}, as in {model}:MyNetwork.")
        return model
    module = run_file(Path(source).expanduser()) if source.endswith(".py") else _imported(source)
    if not hasattr(module, name):
        own = [
            key
            for key, value in vars(module).items()
            if _is_usable(value) and not _is_imported(value, module)
        ]
        raise InputError(f"{source} has no {name!r}." + f" It has: {', '.join(own)}." * bool(own))
    method = _as_method(getattr(module, name))
    takes_a_name = isinstance(method, OwnMethod | Composite) and not isinstance(method, Fusion)
    return replace(method, name=method.name or name) if takes_a_name else method  # type: ignore[attr-defined, call-arg]


def _summands(text: str) -> list[str]:
    """Splits at each + that ends a model's name, and so not at one in a file's path."""
    done: list[str] = []
    pending = ""
    for piece in text.split("+"):
        pending += piece
        if re.fullmatch(r"\s*(\w*|.+:\w+)\s*", pending):
            done, pending = [*done, pending.strip()], ""
        else:
            pending += "+"
    return [*done, pending[:-1]] if pending else done


def _as_method(model: Any) -> Method:
    if isinstance(model, type) and (issubclass(model, Method) or hasattr(model, "get_params")):
        if any(each.default is each.empty for each in inspect.signature(model).parameters.values()):
            raise InputError(f"{model.__name__} needs arguments. Give an instance of it as the model.")
        model = model()
    if isinstance(model, Method):
        return model
    if hasattr(model, "get_params"):
        return EstimatorMethod(estimator=model)
    if not callable(model):
        raise InputError(
            "model takes a name such as 'eegnet', a Flax module's class, "
            f"eegfuse.FlaxMethod(module=YourModule) or a scikit-learn estimator; not {type(model).__name__}."
        )
    return FlaxMethod(module=model)


def _is_usable(value: Any) -> bool:
    return isinstance(value, Method | type) or hasattr(value, "get_params")


def _is_imported(value: Any, module: ModuleType) -> bool:
    return isinstance(value, type) and value.__module__ != module.__name__


def _imported(name: str) -> ModuleType:
    if not all(part.isidentifier() for part in name.split(".")):
        raise InputError(f"{name} is neither a file that ends in .py nor a module's name.")
    if "" not in sys.path:
        sys.path.append("")  # as under `python -m`
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise InputError(f"There is no module {name}. For a file, write {name}.py:NAME.") from error
