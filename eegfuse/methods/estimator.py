"""A scikit-learn estimator of (trials, channels, samples) as a method."""

import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import partial
from types import CodeType, FunctionType
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.methods.arguments import Argument, OwnMethod, argument, is_plain
from eegfuse.models.base import Model
from eegfuse.training.method import Inputs, Labels
from eegfuse.training.stage import Stage

NOT_STORED = (
    "A scikit-learn estimator's fitted state is not stored, as that would need a pickle. Fit it again with "
    "eegfuse.train, which gives a decoder in memory."
)


@dataclass(frozen=True, kw_only=True, init=False)
class EstimatorMethod(OwnMethod):
    """Its parameters are settings. Nothing is filtered or cleaned unless a setting asks for it."""

    estimator: Any
    highpass: float = 0.0
    lowpass: float = 0.0
    robust: bool = False
    repair: bool = False
    # Set for an array that reaches it untouched. Other trials come in float64, which covariances need.
    as_given: bool = False

    parts: ClassVar[tuple[str, ...]] = ("estimator", "as_given")
    on_host: ClassVar[bool] = True

    def check_parts(self) -> None:
        if not all(hasattr(self.estimator, name) for name in ("get_params", "fit", "predict")):
            raise InputError(f"{self.title} is no classifier: it needs get_params, fit and predict.")

    @property
    def title(self) -> str:
        return self.name or type(self.estimator).__name__

    @property
    def leaves_signal_alone(self) -> bool:
        """Whether no setting asks for any preprocessing."""
        filters = self.resample, self.resample_above, self.highpass, self.lowpass, self.notch
        return not any((*filters, self.moving_standardisation, self.robust, self.repair))

    def own_arguments(self) -> dict[str, Argument]:
        parameters = self.estimator.get_params().items()
        return self.named(
            argument("estimator", key, value, Any) for key, value in parameters if is_plain(value)
        )

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"estimator": type(self.estimator).__name__}

    def model(self, layout: Layout) -> Model:
        raise InputError(f"{self.title} is a scikit-learn estimator, and this needs a network.")

    def stages(self, layout: Layout) -> tuple[Stage, ...]:
        return ()

    def idle_settings(self, layout: Layout, names: Collection[str]) -> dict[str, str]:
        idle = super().idle_settings(layout, names)
        if "class_weight" in names and not self._called("class_weight"):
            idle["class_weight"] = "no part of the estimator has a parameter of that name"
        return idle

    def computes(self, layout: Layout, trial_shape: tuple[int, ...]) -> dict[str, str]:
        found = list(_contents(self.estimator, set()))
        return {
            part: hashlib.sha256(b"".join(content for kind, content in found if kind == part)).hexdigest()[
                :16
            ]
            for part in ("operations", "arrays")
        }

    def learn(self, inputs: Inputs, labels: Labels, seed: int, n_classes: int) -> "Fitted":
        """Fits a fresh copy. A `random_state` that the user left open gets the lane's seed."""
        from sklearn.base import clone

        own = self.own_arguments()
        estimator = clone(self.estimator).set_params(**{own[name].keyword: x for name, x in self.arguments})
        given, dtype = estimator.get_params(), None if self.as_given else np.float64
        changes: dict[str, Any] = {key: seed for key in self._called("random_state") if given[key] is None}
        if self.class_weight == "balanced":
            changes |= dict.fromkeys(self._called("class_weight"), "balanced")
        estimator.set_params(**changes).fit(np.asarray(inputs, dtype), labels)
        return Fitted(estimator, np.unique(labels), n_classes, dtype)

    def _called(self, name: str) -> list[str]:
        return [key for key in self.estimator.get_params() if key.rpartition("__")[2] == name]


@dataclass(frozen=True, eq=False)
class Fitted:
    estimator: Any
    seen: Labels  # the classes that it was fitted on
    n_classes: int
    dtype: Any

    def __call__(self, inputs: Inputs) -> Float[np.ndarray, "trials classes"]:
        """Probabilities whose largest is always the class that `predict` names."""
        inputs = np.asarray(inputs, self.dtype)
        certain = np.eye(self.n_classes)[np.asarray(self.estimator.predict(inputs), int)]
        if not hasattr(self.estimator, "predict_proba"):
            return certain
        probabilities = np.zeros_like(certain)
        probabilities[:, self.seen] = self.estimator.predict_proba(inputs)
        # They can differ, as in an SVM. The predicted class is then lifted just above the others.
        differs = probabilities.astype(np.float32).argmax(axis=1) != certain.argmax(axis=1)
        lifted = np.maximum(probabilities, 1.00001 * probabilities.max(axis=1, keepdims=True) * certain)
        return np.where(differs[:, None], lifted / lifted.sum(axis=1, keepdims=True), probabilities)


def _contents(value: Any, seen: set[int]) -> Iterator[tuple[str, bytes]]:
    """The arrays in an estimator, the names of its parts, and the code of those that its user wrote."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        yield "arrays", value.tobytes()
    elif isinstance(value, list | tuple | dict):
        for item in value.items() if isinstance(value, dict) else value:
            yield from _contents(item, seen)
    elif is_plain(value):
        yield "operations", repr(value).encode()
    elif isinstance(value, CodeType):
        yield "operations", value.co_code
        yield from _contents((value.co_names, value.co_consts), seen)
    elif isinstance(value, partial):
        yield from _contents((value.func, value.args, value.keywords), seen)
    elif not isinstance(value, type | FunctionType):
        yield from _contents(type(value), seen)
        if hasattr(value, "get_params"):
            yield from _contents(dict(sorted(value.get_params(deep=False).items())), seen)
    else:
        yield "operations", value.__qualname__.encode()
        if id(value) not in seen and not _is_installed(value):
            seen.add(id(value))
            yield from _contents(_inside(value), seen)


def _inside(value: Any) -> list[Any]:
    """A class's methods; or a function's code, and the values that it reads from outside."""
    if isinstance(value, type):
        return [*value.__bases__, *(each for each in vars(value).values() if isinstance(each, FunctionType))]
    outside = inspect.getclosurevars(value)
    read = [each for _, each in sorted({**outside.globals, **outside.nonlocals}.items())]
    # Lists and dicts are left out, since code may fill them as it runs.
    return [value.__code__, value.__defaults__, *(each for each in read if not isinstance(each, list | dict))]


def _is_installed(value: Any) -> bool:
    module = sys.modules.get(value.__module__)
    file = getattr(module, "__file__", None)
    if file is None:
        return value.__module__ in sys.builtin_module_names
    return "-packages" in file or file.startswith(sysconfig.get_path("stdlib"))
