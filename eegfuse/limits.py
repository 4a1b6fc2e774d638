"""The largest values that are taken. Beyond them a value is a slip, which would take hours to fail."""

from eegfuse.errors import InputError

SEEDS = 10_000
POINTS = 10_000  # of a search
MEMBERS = 100  # of a fusion
SHARE = 1e12  # of one member, so that the sum of the shares stays finite
WINDOW_SECONDS = 3600  # on either side of the cue
STUDY_BYTES = 2**20
STUDY_CELLS = 10_000  # with the points of the curves
STUDY_DEPTH = 20  # of keys and lists within each other


def check_seeds(seeds: int) -> None:
    if seeds > SEEDS:
        raise InputError(f"--seeds is how often each fit is repeated, and at most {SEEDS:,}; got {seeds}.")


def check_points(count: int) -> None:
    if count > POINTS:
        raise InputError(
            f"A search has at most {POINTS:,} points, and this one has {count:,}. Draw fewer --points from "
            "ranges, or give shorter lists."
        )


def check_members(count: int) -> None:
    if count > MEMBERS:
        raise InputError(f"A fusion has at most {MEMBERS} members. For repeats of one model, use --seeds.")


def check_window(window: tuple[float, float]) -> None:
    start, end = window
    if not start < end:
        raise InputError(f"The window needs a start before its end, in seconds, got {window}.")
    if max(-start, end) > WINDOW_SECONDS:
        raise InputError(
            f"The window is in seconds, and reaches at most {WINDOW_SECONDS} s from the cue; "
            f"got {start:g},{end:g}."
        )
