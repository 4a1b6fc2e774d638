"""The points of a sweep: every combination of lists, draws from ranges, or points given one by one."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

from eegfuse import limits
from eegfuse.errors import InputError
from eegfuse.evaluation import data_settings
from eegfuse.evaluation.experiment import Experiment
from eegfuse.runs import ranking
from eegfuse.runs.choices import Options, Range, options_of, value_of
from eegfuse.runs.standard_spaces import standard_space
from eegfuse.training.method import Method

DEFAULT_POINTS = 27

Settings = Mapping[str, Any]


@dataclass(frozen=True)
class Space:
    """What a sweep searches. Its points may include some that a method refuses: the sweep drops those."""

    base: Experiment  # gives the flags
    models: Sequence[str | Method]  # each takes those of the choices that are its settings
    choices: Settings = field(default_factory=dict)  # as `options_of` reads them
    count: int | None = None  # of draws for each model, if any setting has a range
    listed: Sequence[Settings] = ()  # in place of draws, each with the choices beneath it
    standard: bool = False  # the choices add to each model's standard space, and overrule it
    adjusted: Callable[[Experiment], Experiment] = lambda point: point  # such as the demo's cap on epochs
    as_until_0_3: bool = False  # draw as the release that began the sweep did

    def points(self, earlier: Sequence[tuple[str, Settings]] = ()) -> list[Experiment]:
        """`earlier` gives the model's name and the settings of the points that a search has had so far.

        Those that still lie in the space are kept. Draws are added to them where they reach a value that no
        kept point does, and then until there are `count`. A search that merely had more draws is cut short.
        """
        spaces = self._spaces()
        sizes = [self._size(space) for _, space in spaces]
        limits.check_points(sum(sizes))
        found: dict[Any, Experiment] = {}
        for (plain, space), size in zip(spaces, sizes, strict=True):
            if _has_range(space):
                before = [settings for name, settings in earlier if name == plain.name]
                rows = _extended(plain, space, before, size)
            else:
                rows = [dict(zip(space, values, strict=True)) for values in product(*space.values())]
            for settings in ({**row, **given} for given in self.listed or [{}] for row in rows):
                point = self._point(plain, settings)
                found.setdefault(ranking.label(point) if self.listed else _meaning(point), point)
        return list(found.values())

    def _spaces(self) -> list[tuple[Experiment, dict[str, Options]]]:
        plain = [replace(self.base, model=model, settings={}, selection=True) for model in self.models]
        known = [_keys(experiment.method()) for experiment in plain]
        for settings in (self.choices, *self.listed):
            for key in (key for key in settings if not any(key in keys for keys in known)):
                replace(plain[0], settings={key: settings[key]}).method()  # raises, with a hint
        for key, value in (item for settings in self.listed for item in settings.items()):
            value_of(plain[0].method(), key, value)
        spaces = []
        for experiment, keys in zip(plain, known, strict=True):
            choices = {**(standard_space(experiment.name) if self.standard else {}), **self.choices}
            space = {
                key: options_of(experiment, key, given, as_until_0_3=self.as_until_0_3)
                for key, given in choices.items()
                if key in keys
            }
            spaces.append((experiment, space))
        if self.count is not None and not any(_has_range(space) for _, space in spaces):
            raise InputError(
                "--points draws from ranges. Write one as learning_rate=1e-4..3e-2, or leave it out."
            )
        return spaces

    def _size(self, space: Mapping[str, Options]) -> int:
        if _has_range(space):
            return self.count or DEFAULT_POINTS
        return math.prod(map(len, space.values())) * max(1, len(self.listed))

    def _point(self, plain: Experiment, settings: Settings) -> Experiment:
        point = replace(plain, settings=settings)
        with suppress(InputError):
            return self.adjusted(point)
        return point


def points(
    base: Experiment, models: Sequence[str | Method], choices: Settings, count: int | None = None
) -> list[Experiment]:
    """Of the `Space` with these fields."""
    return Space(base, models, choices, count).points()


def _keys(method: Method) -> set[str]:
    return {*method.settings(), *method.setting_types(), *data_settings.NAMES, "recipe"}


def _meaning(point: Experiment) -> Any:
    """Equal for points that only spell their values differently."""
    try:
        method = point.method()
        spelling = method.on_host and repr(method.settings())  # to scikit-learn, 1 is not 1.0
        return point.name, method, spelling, tuple(sorted(point.data_settings().items()))
    except InputError:
        return point.name, repr(point.settings)


def _has_range(space: Mapping[str, Options]) -> bool:
    return any(isinstance(options, Range) for options in space.values())


def _extended(
    plain: Experiment, space: Mapping[str, Options], earlier: Sequence[Settings], count: int
) -> list[Settings]:
    method, draws = plain.method(), _drawn(space, count)
    flags: dict[str, Any] = dict(zip(data_settings.WINDOW_ENDS, plain.window or (), strict=False))
    flags |= {"picks": tuple(plain.channels), "align": plain.align}
    usual = {key: value for key, value in flags.items() if key not in method.setting_types()}
    usual |= method.settings()
    choices = {
        key: [value_of(method, key, option) for option in options]
        for key, options in space.items()
        if not isinstance(options, Range)
    }

    def values(settings: Settings) -> dict[str, Any]:
        given = {key: value_of(method, key, value) for key, value in settings.items()}
        return {key: usual.get(key) for key in space} | given

    def allows(key: str, value: Any) -> bool:
        if isinstance(options := space.get(key), Range):
            return isinstance(value, int | float) and options.low <= value <= options.high
        return value in choices.get(key, [usual.get(key)])

    kept = [settings for settings in earlier if all(allows(*item) for item in values(settings).items())]
    if not kept:
        return list(draws)
    tried = [values(settings) for settings in kept]
    distinct = list({repr(draw): values(draw) for draw in draws}.values())
    if tried[: len(distinct)] == distinct:
        return kept[: len(distinct)]
    seen = {key: [point[key] for point in tried] for key in space}
    spans = {key: (min(seen[key]), max(seen[key])) for key in space if key not in choices}

    def is_new(key: str, value: Any) -> bool:
        return not spans[key][0] <= value <= spans[key][1] if key in spans else value not in seen[key]

    untried = [draw for draw in draws if values(draw) not in tried]
    new = [draw for draw in untried if any(is_new(*item) for item in values(draw).items())]
    others = [draw for draw in untried if draw not in new]
    return [*kept, *new, *others[: max(0, count - len(kept) - len(new))]]


def _drawn(space: Mapping[str, Options], count: int) -> list[dict[str, Any]]:
    """From a scrambled Halton sequence, which spreads evenly and only adds points when `count` grows."""
    from scipy.stats.qmc import Halton

    varied = sorted(key for key, options in space.items() if len(options) > 1)

    def value(options: Options, share: float) -> Any:
        return options.at(share) if isinstance(options, Range) else options[int(share * len(options))]

    draws = [
        dict(zip(varied, row, strict=True)) for row in Halton(len(varied), seed=0).random(count).tolist()
    ]
    return [{key: value(options, draw.get(key, 0)) for key, options in space.items()} for draw in draws]
