"""Cells that are tuned: what their keys ask for."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.runs.points import Space
from eegfuse.runs.standard_spaces import STANDARD
from eegfuse.studies import keys
from eegfuse_datasets import _for_runs

Layer = tuple[str, Mapping[str, Any]]  # a table's place in the file, and its keys


class Search(NamedTuple):
    space: Space
    halving: bool
    inner_folds: int | None

    @property
    def options(self) -> dict[str, Any]:
        """As keywords of `sweep`."""
        return {"halving": self.halving, "inner_folds": self.inner_folds}

    @property
    def identity(self) -> list[Any]:
        """What decides its result, beside its cell's flags. A sweep cannot gain seeds, so they count too."""
        space = self.space
        return [space.choices, space.count, space.standard, space.base.seeds, self.options]


def search_of(layers: Sequence[Layer], experiment: Experiment, dataset: str) -> Search | None:
    """The experiment's settings are shared by all points, unless they are searched."""
    given = {key: table[key] for _, table in layers for key in keys.OF_SEARCH if key in table}
    if not (search := given.get("search")):
        return None
    space = Space(
        replace(experiment, settings={}),
        [experiment.model],
        {key: [value] for key, value in experiment.settings.items()} | ({} if search == STANDARD else search),
        given.get("points"),
        standard=search == STANDARD,
        adjusted=partial(_for_runs.capped_for_demo, dataset=dataset),
    )
    space.points()  # raises for a wrong setting or range
    return Search(space, given.get("halving", False), given.get("inner_folds"))


def refuse_idle_keys(cells: Iterable[tuple[Sequence[Layer], Search | None]]) -> None:
    """Such as `points` in a table none of whose cells has a search."""
    is_used: dict[str, bool] = {}
    for layers, search in cells:
        for where, table in layers:
            for key in (key for key in ("points", "halving", "inner_folds") if table.get(key)):
                place = f"{where}.{key}" if where else key
                is_used[place] = is_used.get(place, False) or search is not None
    for place in (place for place, used in is_used.items() if not used):
        raise InputError(f'{place} needs a search, such as search = {{ learning_rate = "1e-3..3e-2" }}.')
