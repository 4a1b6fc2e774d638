"""Flags of an experiment that can be given as settings too, so that a sweep can search them."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from eegfuse.errors import InputError

WINDOW_ENDS = ("window_start", "window_end")
NAMES = (*WINDOW_ENDS, "picks", "align")

_ALIGNMENTS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False, "past": "past"}


def converted(name: str, value: Any) -> Any:
    """The value as its flag would hold it. It may be text."""
    if name == "align":
        if str(value).lower() not in _ALIGNMENTS:
            raise InputError(f"The setting align must be true, false or past, got {value!r}.")
        return _ALIGNMENTS[str(value).lower()]
    if name == "picks":
        items = value if isinstance(value, list | tuple) else str(value).split(",")
        picks = tuple(filter(None, (str(item).strip() for item in items)))
        if not picks or ("all" in picks and len(picks) > 1):
            raise InputError(
                f"The setting picks takes electrodes or sets between commas, got {value!r}. A sweep's "
                "choices go between slashes, as in picks=all/motor/C3,C4."
            )
        return picks
    with suppress(TypeError, ValueError):
        if not isinstance(value, bool) and math.isfinite(float(value)):
            return float(value)
    raise InputError(f"The setting {name} must be a number of seconds from the cue, got {value!r}.")


def as_flags(settings: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """`window`, `channels` and `align` of an experiment's `flags`, after these converted `settings`."""
    changed = {"window": tuple(map(settings.get, WINDOW_ENDS, flags["window"]))}
    for name, flag, unset in (("picks", "channels", ("all",)), ("align", "align", False)):
        changed[flag] = settings.get(name, flags[flag])
        if flags[flag] not in (unset, changed[flag]):
            raise InputError(f"Give --{flag} or the setting {name}, but not both.")
    return changed
