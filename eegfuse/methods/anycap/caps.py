"""Which electrodes and classes the pretrained network can take."""

import re
from collections.abc import Sequence
from contextlib import suppress

from eegfuse.data.channels import MOTOR, MOTOR_GRID, motor_places, names_in
from eegfuse.data.notes import listing
from eegfuse.errors import InputError

N_COLUMNS = 7  # of `MOTOR`, whose rows run from left to right

_HAND_WORDS = {"hand", "fist", "arm", "mi", "imagery", "imagined", "imagine", "imag", "motor", "cue"}
_SIDES = {"left": 0, "l": 0, "lh": 0, "right": 1, "r": 1, "rh": 1}


def slots_of(channels: Sequence[str]) -> dict[str, int]:
    """The usable electrodes, each with its position in `MOTOR`. Raises unless both sides have one."""
    slots = motor_places(channels)
    columns = [slot % N_COLUMNS - N_COLUMNS // 2 for slot in slots.values()]
    covered = {"left": min(columns, default=0) < 0, "right": max(columns, default=0) > 0}
    if missing := [side for side, is_covered in covered.items() if not is_covered]:
        raise InputError(
            f"anycap needs electrodes over both motor areas, such as C3 and C4, and finds none on the "
            f"{' or the '.join(missing)} among {listing(channels, 24)}. It takes {MOTOR[0]} to {MOTOR[-1]}: "
            "the rows FC, C and CP, from 5 to 6. If yours have other names, give --channel_names."
        )
    return slots


def usable(wanted: Sequence[str]) -> tuple[str, ...]:
    """What is left of a choice of electrodes, which may name sets. No other may enter the whitening."""
    words = [entry.strip().lower() for entry in wanted]
    if {"all", MOTOR_GRID} & set(words):
        return (MOTOR_GRID,)
    if "motor" in words:
        return ("motor",)
    return tuple(slots_of(names_in(wanted)))


def right_hand(classes: Sequence[str]) -> int:
    """Its position among the classes. Raises unless they are the two hands."""
    sides = [_side(name) for name in classes]
    if sides in ([0, 1], [1, 0]):
        return sides.index(1)
    missing = [f"the {name} hand" for side, name in enumerate(("left", "right")) if side not in sides]
    others = [name for at, name in enumerate(classes) if sides[at] is None or sides[at] in sides[:at]]
    fault = f"none is named as {' or '.join(missing)}" if missing else f"it cannot tell {listing(others)}"
    raise InputError(
        f"anycap tells the left hand from the right. The classes are {listing(classes)}, and {fault}. "
        "Choose and name the two with --classes, as in --classes=769:left,770:right."
    )


def _side(name: str) -> int | None:
    """0 for `left`, `left_hand`, `LeftFist` or `L`, and 1 for the right. `left_foot` is neither."""
    spaced = re.sub("(hand|fist)", r" \1 ", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
    with suppress(ValueError):
        (word,) = set(re.findall(r"[^\W_]+", spaced)) - _HAND_WORDS
        return _SIDES.get(word)
    return None
