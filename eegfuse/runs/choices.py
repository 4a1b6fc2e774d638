"""What one setting of a search may be: a list of choices, or a range."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from eegfuse.errors import InputError
from eegfuse.evaluation import data_settings
from eegfuse.evaluation.experiment import Experiment
from eegfuse.methods.arguments import OwnKind
from eegfuse.methods.registry import converted
from eegfuse.training.method import Method

_MULTIPLICATIVE = ("learning_rate", "weight_decay", "ridge", "batch_size")
_WIDE = 100  # a range whose ends are this many times apart is drawn on a log scale, whatever its setting
_WINDOW_STEPS = 4


class Range(NamedTuple):
    low: float
    high: float
    log: bool
    whole: bool
    steps: tuple[float, ...] = ()  # the only values drawn, where each needs a program of its own

    def at(self, share: float) -> float:
        """The value that far along, to three digits so that a point's name is exact and short."""
        if self.steps:
            return self.steps[int(share * len(self.steps))]
        low, high = self.low, self.high + self.whole
        value = low * (high / low) ** share if self.log else low + share * (high - low)
        value = math.floor(value) if self.whole else float(f"{value:.3g}")
        return min(max(value, self.low), self.high)


Options = Range | list[Any]


def is_logarithmic(name: str, low: float, high: float) -> bool:
    return low > 0 and (name.endswith(_MULTIPLICATIVE) or high >= _WIDE * low)


def value_of(method: Method, key: str, value: Any) -> Any:
    """A choice as the method would hold it. Raises if it is of the wrong type."""
    if key in (types := method.setting_types()):
        return converted(key, value, types[key])
    return data_settings.converted(key, value) if key in data_settings.NAMES else value


def options_of(experiment: Experiment, key: str, given: Any, *, as_until_0_3: bool = False) -> Options:
    """From a sequence, or from text: `low..high`, or choices between commas.

    Slashes separate choices that are lists themselves, as in `branches=1,2/3,4`.
    """
    method = experiment.method()
    if isinstance(given, str) and ".." in given:
        return _range(experiment, key, given, as_until_0_3)
    if isinstance(given, str):
        is_list = any(isinstance(x.settings().get(key), tuple) for x in (method, *method.member_methods()))
        is_list |= key == "picks" and key not in method.setting_types()
        given = [item.strip() for item in given.split("/" if is_list else ",")]
    options = list(given) if isinstance(given, Sequence | np.ndarray) else [given]
    if not options:
        raise InputError(f"The setting {key} has no choices.")
    options = [option.item() if isinstance(option, np.generic) else option for option in options]
    for option in options:
        value_of(method, key, option)
    return options


def _range(experiment: Experiment, key: str, text: str, as_until_0_3: bool) -> Range:
    method = experiment.method()
    kind = method.setting_types().get(key)
    is_window = kind is None and key in data_settings.WINDOW_ENDS
    least = -math.inf if is_window or isinstance(kind, OwnKind) else 0
    if isinstance(kind, OwnKind):
        is_whole = re.fullmatch(r"-?\d+\.\.-?\d+", text) and (as_until_0_3 or _may_count(method, key, text))
        kind = kind.type or (int if is_whole else float)
    kind = float if is_window else kind
    if kind not in (int, float):
        raise InputError(f"{key} is not a number, so it takes a list of choices and not the range {text}.")
    try:
        low, high = map(kind, text.split(".."))
    except ValueError:
        low = high = math.nan
    if not (least <= low < high and math.isfinite(high - low)):
        raise InputError(
            f"{key}={text} is no range. Write LOW..HIGH, two rising {'whole ' * (kind is int)}numbers."
        )
    for end in (low, high):
        replace(experiment, settings={key: end}).method()  # raises if the method does not allow it
    steps: list[float] = []
    if is_window:
        steps = np.linspace(low, high, _WINDOW_STEPS + 1).round(3).tolist()
    elif key.rpartition(".")[2] == "batch_size" and kind is int and not as_until_0_3:
        steps = sorted({low, high, *(2**power for power in range(32) if low < 2**power < high)})
    return Range(low, high, is_logarithmic(key, low, high), kind is int, tuple(steps))


def _may_count(method: Any, key: str, text: str) -> bool:
    """Whether a user's argument that states no type takes whole numbers, given a range written in them."""
    if members := getattr(method, "members", ()):
        owner, _, name = key.rpartition(".")
        owners = [x.method for x in members if owner in ("", x.name) and name in x.method.setting_types()]
        return any(_may_count(member, name, text) for member in owners)
    argument = method.own_arguments()[key]
    if (estimator := getattr(method, "estimator", None)) is not None:  # scikit-learn's own tell their types
        step, _, name = argument.keyword.rpartition("__")
        owner = estimator.get_params()[step] if step else estimator
        constraints = getattr(owner, "_parameter_constraints", {}).get(name, ())
        kinds = [getattr(constraint, "type", constraint) for constraint in constraints]
        if Real in kinds:
            return False
        if Integral in kinds:
            return text != "0..1" or len(kinds) == 1
    return not isinstance(argument.default, float) and text != "0..1"
