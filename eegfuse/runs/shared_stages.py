"""Training once the leading stages that several fits have in common, such as the branches under two heads."""

import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from eegfuse.data.trials import Layout
from eegfuse.models.base import Variables
from eegfuse.runs.fits import Fit, Start
from eegfuse.runs.folder import as_json
from eegfuse.runs.workspace import Workspace
from eegfuse.training.method import Method
from eegfuse.training.stage import Leading, merged, part_of

LEADING = "leading"  # the folder of these fits, in the first run that needs them

Levels = list[tuple[Any, Leading]]


def with_shared_stages(fits: Sequence[Fit], workspace: Workspace) -> dict[Fit, Fit]:
    """For each fit, one with the same result that goes on from the stages it shares, or else itself."""
    candidates = [fit for fit in fits if len(fit.lane.train) and not (fit.start or fit.fusing)]
    if len({fit.method for fit in candidates}) < 2:
        return {fit: fit for fit in fits}
    levels, sharing = _levels(candidates), dict[Hashable, list[Fit]]()
    for fit in candidates:
        for key, _ in levels[fit]:
            sharing.setdefault(key, []).append(fit)
    distinct = {key: len({fit.key for fit in group}) for key, group in sharing.items()}
    waiting = {fit for fit in candidates if levels[fit] and not workspace.is_begun(fit)}

    @cache
    def shared(key: Hashable) -> Fit:
        first = sharing[key][0]
        count = dict(levels[first])[key].stages
        folder = first.folder.parents[1] / LEADING / f"{count}-{first.folder.name}"
        title, start = f"first stages of {first.title}", start_of(first, distinct[key])
        return replace(first, title=title, folder=folder, n_stages=count, start=start)

    def start_of(fit: Fit, more_than: int) -> Start | None:
        """From the longest beginning that more fits share than that, if it saves any work."""
        for key, leading in reversed(levels[fit]):
            if distinct[key] > more_than and (
                len(waiting.intersection(sharing[key])) > 1 or workspace.is_begun(shared(key))
            ):
                return Start(shared(key), fit.trials.layout, leading)
        return None

    starts = {fit: start_of(fit, 1) for fit in waiting}
    return {fit: replace(fit, start=starts[fit]) if starts.get(fit) else fit for fit in fits}


def continued(fresh: Variables, trained: Variables, leading: Leading) -> Variables:
    """A lane's variables after the `leading` stages, given those of a model that has been through them."""
    if leading.scopes is None:
        return trained
    for scope in leading.scopes:
        fresh = merged(fresh, part_of(trained, (scope,)), (scope,))
    return fresh


def _code_of(computes: Mapping[str, str], leading: Leading) -> dict[str, str]:
    """Of a fusion's digests, those of the branches that these stages train."""
    scopes = leading.scopes or ()
    return {key: x for key, x in computes.items() if f"branches_{key.partition('.')[0]}" in scopes}


def _levels(fits: Sequence[Fit]) -> dict[Fit, Levels]:
    """Each fit's beginnings, with a key that is equal where they give the same."""

    @cache
    def computes(static: Method, layout: Layout) -> dict[str, str]:
        return static.computes(layout, static.input_shape(layout))

    @cache
    def of_method(method: Method, layout: Layout) -> Levels:
        kind, levels = type(method), Levels()
        for leading in method.leading(layout):
            code = leading.scopes and _code_of(computes(method.static(), layout), leading)
            # Digests tell that two modules are alike even where a file was run once for each.
            settings = (
                json.dumps(as_json([leading.settings, code])) if code else tuple(leading.settings.items())
            )
            levels.append(((settings, None if kind.__module__.startswith("eegfuse.") else kind), leading))
        return levels

    def of_fit(fit: Fit) -> Levels:
        lane, levels = fit.lane, of_method(fit.method, fit.trials.layout)
        rows = tuple(
            column.astype(int).tobytes() for column in (lane.train, lane.labels, lane.test) if levels
        )
        return [((key, fit.trials, lane.fold, lane.seed, rows), leading) for key, leading in levels]

    return {fit: of_fit(fit) for fit in fits}
