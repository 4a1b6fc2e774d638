"""Electrode names: one spelling for each, named sets, and left-right pairs."""

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from math import ceil, floor

from eegfuse.errors import InputError

# The rows of the 10-05 system from nose to neck, then the ears and mastoids.
_ROW_NAMES = "N Fp AFp AF AFF F FFT FFC FT FC FTT FCC T C TTP CCP TP CP TPP CPP P PPO PO POO O OI I A M"
_ROWS = {row.lower(): row for row in _ROW_NAMES.split()}
# "az" and "mz" are axes of motion sensors.
_POSITION = re.compile(rf"(?![amt]z)({'|'.join(_ROWS)})(?:z|(10|[1-9])(h?))", re.IGNORECASE)
_DECORATED = re.compile(
    r"(?:(?:eeg|exg|raw)[\s._:-]*)?"  # "EEG Fp1", "EEG.AF3", "RAW_TP9"
    r"(?P<position>[a-z0-9]+?)"
    r"(?:[\s._:-]+(?:ref|le|avg?|car|gnd|eeg|[am][12]|a1a2|m1m2))?"  # "Fp1-REF", "C3-A2"
    r"(?:[\s_]*[(\[]?(?:[u\u00b5\u03bcm]v|(?<=[(\[])v)[)\]]?)?\.*",  # "C3 (uV)", "Af7."
    re.IGNORECASE,
)
_RENAMED_SINCE_10_20 = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}

MOTOR = tuple(row + column for row in ("FC", "C", "CP") for column in "531z246")
MOTOR_GRID = "motor_grid"  # the set of `motor_places`
_MOTOR_ROWS = {"FC": 0.0, "FCC": 0.5, "C": 1.0, "CCP": 1.5, "CP": 2.0}
_EYES = ("Fp1", "Fp2", "AF7", "AF8", "F7", "F8")
_EMOTIV = ("AF3", "F7", "F3", "FC5", "T7", "P7", "O1", "O2", "P8", "T8", "FC6", "F4", "F8", "AF4")
_SETS_OF_THOSE_PRESENT = {"motor": MOTOR, "eyes": _EYES}


@lru_cache(maxsize=4096)
def standard_name(name: str) -> str:
    """The 10-05 spelling of an electrode, whatever its case, dots, prefix or reference.

    A name outside that system, a bipolar pair included, is only trimmed.
    """
    name = name.strip()
    decorated = _DECORATED.fullmatch(name)
    position = decorated and _POSITION.fullmatch(decorated["position"])
    if not position:
        return name
    row, number, half = position.groups()
    return _ROWS[row.lower()] + (number + half.lower() if number else "z")


def is_electrode(name: str) -> bool:
    """Whether the name, in any spelling, is a position of the 10-05 system."""
    return _POSITION.fullmatch(standard_name(name)) is not None


def select_channels(available: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """The positions in `available` of the wanted channels, in the order wanted, each once.

    An entry of `wanted` is a name in any spelling or a set: `motor` or `eyes` (those members that
    exist), `motor_grid` (see `motor_places`), `emotiv` (all 14 electrodes of the EPOC+) or `all`.
    """
    positions = _positions(available)
    names = [name for entry in wanted for name in _expand(entry, available)]
    if missing := [name for name in names if _key(name) not in positions]:
        raise InputError(
            f"The recording has no channel {', '.join(missing)}. It has {', '.join(available)}; "
            "--channels also takes the sets motor, eyes, emotiv and all."
        )
    if not names:
        raise InputError("No channels were chosen: give --channels names, or motor, eyes, emotiv or all.")
    exact = {name: index for index, name in enumerate(available)}
    return list(dict.fromkeys(exact.get(name, positions[_key(name)]) for name in names))


def names_in(wanted: Sequence[str]) -> list[str]:
    """The electrodes that a choice without `all` may come to, whatever the recording."""
    sets = _SETS_OF_THOSE_PRESENT | {"emotiv": _EMOTIV}
    return [name for entry in wanted for name in sets.get(entry.strip().lower(), [entry.strip()])]


def motor_places(channels: Sequence[str]) -> dict[str, int]:
    """The channels over the motor strip, each with its position in `MOTOR`.

    One that lies between those places, as FCC3h does, takes a free one beside it on its own side.
    """
    candidates = []
    for name in channels:
        position = _POSITION.fullmatch(standard_name(name))
        if not position or position[1] not in _MOTOR_ROWS or int(position[2] or 0) > 6:
            continue
        number, row = int(position[2] or 0), _MOTOR_ROWS[position[1]]
        side, steps = (-1) ** number * bool(number), (number + 1) // 2 - 0.5 * bool(position[3])
        for near_row, near_steps in product(
            {floor(row), ceil(row)}, {floor(steps) or abs(side), ceil(steps)}
        ):
            distance = abs(near_row - row) + abs(near_steps - steps)
            # Of equal distances C3 and C4 go first, and both sides choose alike.
            rank = (distance, abs(near_row - 1) + abs(near_steps - 2), near_row, near_steps, row, steps)
            candidates.append((rank, name, 7 * near_row + 3 + side * near_steps))
    places: dict[str, int] = {}
    for _, name, place in sorted(candidates):
        if name not in places and place not in places.values():
            places[name] = place
    return dict(sorted(places.items(), key=lambda item: item[1]))


def mirrored(channels: Sequence[str]) -> list[int]:
    """The permutation that swaps each left electrode with its partner on the right."""
    if unknown := [name for name in channels if not is_electrode(name)]:
        raise InputError(f"Cannot mirror {', '.join(unknown)}: only 10-05 names such as C3 tell the side.")
    positions = _positions(channels)
    if len(positions) < len(channels):
        raise InputError(f"Cannot mirror {', '.join(channels)}: an electrode occurs twice.")
    partners = [_partner(standard_name(name)) for name in channels]
    if lacking := [name for name in partners if _key(name) not in positions]:
        raise InputError(
            f"Cannot mirror without {', '.join(lacking)}: choose left-right pairs with --channels."
        )
    return [positions[_key(name)] for name in partners]


def _key(name: str) -> str:
    name = standard_name(name)
    return _RENAMED_SINCE_10_20.get(name, name).casefold()


def _positions(channels: Sequence[str]) -> dict[str, int]:
    return {_key(name): index for index, name in reversed(list(enumerate(channels)))}


def _expand(entry: str, available: Sequence[str]) -> Sequence[str]:
    word = entry.strip().lower()
    if word == "all":
        return available
    if word == "emotiv":
        return _EMOTIV
    if word == MOTOR_GRID:
        if places := motor_places(available):
            return list(places)
        raise InputError(
            f"None of {', '.join(available)} lies over a motor area, as C3 and C4 do ({', '.join(MOTOR)}). "
            "If those are other names for such electrodes, give --channel_names."
        )
    if word not in _SETS_OF_THOSE_PRESENT:
        return [entry.strip()]
    members, positions = _SETS_OF_THOSE_PRESENT[word], _positions(available)
    if present := [name for name in members if _key(name) in positions]:
        return present
    raise InputError(
        f"The recording has no channel of the set `{word}` ({', '.join(members)}). "
        f"Give --channels some of {', '.join(available)}."
    )


def _partner(name: str) -> str:
    """Odd numbers lie on the left, and the next even number mirrors each."""
    return re.sub(r"\d+", lambda number: str(int(number[0]) + (1 if int(number[0]) % 2 else -1)), name)
