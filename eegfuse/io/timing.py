"""The sampling rate and the lost samples, as time stamps and sample counters reveal them."""

import re
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from eegfuse.errors import InputError
from eegfuse.io.columns import Column, counter_step
from eegfuse.io.options import MAX_SFREQ, MIN_SFREQ, check_size
from eegfuse.io.unchecked import UncheckedRecording

Stamps = Float[np.ndarray, " rows"]

_COMMON_RATES = (100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 600, 1000, 1024, 1200, 2000, 2048)
_TICKS = (1.0, 1e-3, 1e-6, 1e-9)
_TIME_OF_DAY = re.compile(r"(\d{1,2}):(\d\d):(\d\d)(?:[.,:](\d+))?")
_DAY = 86_400
_PAUSE = 0.5  # seconds; samples that arrive in bursts may be this late without any being lost
_LONGEST_GAP = 60.0  # seconds; a longer break is shortened, to bound memory


@dataclass(frozen=True, eq=False)
class Timeline:
    """Where each row goes once there is room for the lost samples."""

    positions: Int[np.ndarray, " rows"]
    clock: Float[np.ndarray, " samples"] | None
    restarts: list[int]  # rows at which time starts again, as in a table of epochs

    @property
    def padding(self) -> int:
        return int(self.positions[-1]) + 1 - len(self.positions)

    def draft(
        self, rows: list[np.ndarray], sfreq: float, channels: list[str], notes: list[str]
    ) -> UncheckedRecording:
        """The channels' values with NaN for the lost samples, and no events yet."""
        check_size(len(rows), int(self.positions[-1]) + 1)
        signal = np.full((len(rows), self.positions[-1] + 1), np.nan, np.float32)
        with np.errstate(over="ignore"):
            for channel, values in zip(signal, rows, strict=True):
                channel[self.positions] = values
        return UncheckedRecording(
            signal,
            sfreq,
            channels,
            [],
            notes,
            padding=self.padding,
            clock=self.clock,
            positions=self.positions,
        )


def times_of_day(texts: np.ndarray) -> Stamps:
    """Seconds since the first midnight. Dates are ignored, so the order of day and month cannot matter."""
    found = [_TIME_OF_DAY.search(text) for text in texts]
    seconds = np.array(
        [3600 * int(m[1]) + 60 * int(m[2]) + float(f"{m[3]}.{m[4] or 0}") if m else np.nan for m in found]
    )
    known = np.isfinite(seconds)
    seconds[known] = np.unwrap(seconds[known], period=_DAY)
    return seconds


def stated_tick(column: Column) -> float | None:
    """Seconds in one unit of a time column, if its name or its distance from 1970 tells."""
    if column.is_text:
        return 1.0
    typical = np.nanmedian(column.numbers)
    for tick in _TICKS:
        if 6e8 < typical * tick < 4e9 and tick < 1:
            return tick
    for tick, unit in zip(_TICKS, ("s|secs?|seconds", "ms|millis(econds)?", "us", "ns"), strict=True):
        if re.search(rf"(^|[\W_])({unit})\W*$", column.name.lower()):
            return tick
    return None


def seconds_of(column: Column, sfreq: float | None) -> Stamps | None:
    """A time column in seconds, or None if it cannot be the clock of these samples."""
    stamps = times_of_day(column.texts) if column.is_text and column.texts is not None else column.numbers
    known = np.flatnonzero(np.isfinite(stamps) & ((stamps != 0) | (np.nan_to_num(stamps).max() < 1e9)))
    if len(known) < max(2, len(stamps) / 2):
        return None
    stamps = np.interp(np.arange(len(stamps)), known, stamps[known])
    stride = max(1, min(len(stamps) // 4, 500))
    step = max(np.median(stamps[stride:] - stamps[:-stride]) / stride, 0) or np.median(np.diff(stamps))
    if _is_even(np.diff(stamps)):
        step = np.median(np.diff(stamps))
    if step <= 0:
        return None
    if sfreq:
        tick = next((tick for tick in _TICKS if 0.4 < step * tick * sfreq < 2.5), None)
    elif (tick := stated_tick(column)) is None and step != 1:  # 0, 1, 2 may count samples or milliseconds
        tick = next((tick for tick in _TICKS if 20 <= 1 / (step * tick) < 20_000), None)
    return None if tick is None else stamps * tick


def measured_rate(seconds: Stamps) -> float:
    """The mean rate over the longest stretch without a pause."""
    steps = np.diff(seconds)
    pauses = steps > 1.6 * np.median(steps) if _is_even(steps) else steps > _pause_limit(steps)
    longest = max(np.split(seconds, np.flatnonzero(pauses | (steps < -_PAUSE)) + 1), key=len)
    slope = np.polyfit(np.arange(len(longest)), longest - longest[0], 1)[0] if len(longest) > 1 else 0
    return float(1 / slope) if slope > 0 else 0.0


def infer_sfreq(seconds: Stamps | None, notes: list[str]) -> float:
    """The rate that the time stamps leave no doubt about."""
    if seconds is None:
        raise InputError("It does not state its sampling rate: give it with --sfreq, as in --sfreq=250.")
    rate = measured_rate(seconds)
    even = _is_even(np.diff(seconds))
    common = min(_COMMON_RATES, key=lambda candidate: abs(candidate - rate))
    if abs(rate / common - 1) < (0.003 if even else 0.01):
        rate = common
    elif not even or not MIN_SFREQ <= rate <= MAX_SFREQ:
        likely = next(
            (candidate for candidate in _COMMON_RATES if candidate >= rate), 250
        )  # samples get lost
        raise InputError(
            f"It does not state its sampling rate, and its time stamps {'' if even else 'are uneven and '}"
            f"average {rate:.0f} Hz. Give the device's rate with --sfreq, as in --sfreq={likely}."
        )
    rate = float(f"{rate:.5g}")
    notes.append(f"The sampling rate, {rate:g} Hz, comes from the time stamps (--sfreq changes that).")
    return rate


def lay_out(
    n_rows: int, sfreq: float, seconds: Stamps | None, counter: np.ndarray | None, notes: list[str]
) -> Timeline:
    lost = np.zeros(n_rows - 1)
    counted = counter is not None and counter_step(counter) > 0
    restarts = np.zeros(n_rows - 1, bool)
    if counter is not None and counted:
        lost = _lost_by_counter(counter)
    if seconds is not None:
        restarts = np.diff(seconds) < -_PAUSE
        lost = np.where(restarts, 1, np.maximum(lost, _lost_by_clock(seconds, sfreq, exact=not counted)))
        if abs((rate := measured_rate(seconds)) / sfreq - 1) > 0.02 and n_rows > 5 * sfreq:
            notes.append(f"The time stamps average {rate:.0f} Hz, not {sfreq:g}: samples may have been lost.")
    if gaps := np.count_nonzero(lost[~restarts]):
        notes.append(f"{lost[~restarts].sum():,.0f} samples were lost, in {gaps} gaps.")
    if restarts.any():
        notes.append(f"Time starts again {restarts.sum()} times; each stretch is kept apart.")
    lost = np.minimum(lost, _LONGEST_GAP * sfreq).astype(int)
    positions = np.arange(n_rows) + np.r_[0, np.cumsum(lost)]
    check_size(1, int(positions[-1]))
    clock = None
    if seconds is not None and not restarts.any():
        clock = np.interp(np.arange(positions[-1] + 1), positions, _without_jitter(seconds, lost))
    return Timeline(positions, clock, (np.flatnonzero(restarts) + 1).tolist())


def samples_at(times: np.ndarray, clock: Float[np.ndarray, " samples"], sfreq: float) -> list[int]:
    """The nearest samples; times beyond either end give samples beyond it."""
    inside = np.interp(times, clock, np.arange(len(clock)))
    beyond = (times - np.clip(times, clock[0], clock[-1])) * sfreq
    return np.rint(np.clip(inside + beyond, -1e15, 1e15)).astype(int).tolist()


def _is_even(steps: np.ndarray) -> bool:
    """Whether the stamps follow the device's clock, rather than the samples' arrival at a computer."""
    steps = steps[steps > -_PAUSE]
    typical = np.median(steps) if steps.size else 0
    if typical <= 0 or steps.min() < 0.45 * typical:
        return False
    return bool((steps > 1.6 * typical).sum() <= max(1, len(steps) / 100))


def _pause_limit(steps: np.ndarray) -> float:
    return max(_PAUSE, 2 * float(np.quantile(steps, 0.995, method="lower")))


def _lost_by_counter(counter: np.ndarray) -> np.ndarray:
    step = counter_step(counter)
    steps = np.diff(counter)
    # A counter that wraps does so from its greatest value to its least.
    steps = np.where(steps < 0, steps + np.ptp(counter) + step, steps)
    return np.maximum(np.rint(steps / step) - 1, 0)


def _lost_by_clock(seconds: Stamps, sfreq: float, *, exact: bool) -> np.ndarray:
    steps = np.diff(seconds)
    if exact and _is_even(steps):
        return np.where(steps > 1.6 * np.median(steps), np.rint(steps * measured_rate(seconds)) - 1, 0)
    # After a mere delay the samples catch up with the clock; after a loss they stay behind.
    lost = np.zeros(len(steps))
    lag = seconds - np.arange(len(seconds)) / sfreq
    reach = round(3 * sfreq)
    for row in np.flatnonzero(steps > _pause_limit(steps)):
        shift = lag[row + 1 : row + 1 + reach].min() - lag[max(0, row - reach) : row + 1].min()
        if shift > _PAUSE / 2:
            lost[row] = round(min(shift, steps[row] - 1 / sfreq) * sfreq)
    return lost


def _without_jitter(seconds: Stamps, lost: np.ndarray) -> Stamps:
    """A straight line through each unbroken stretch, unless its stamps stray far from any."""
    smooth = []
    for stretch in np.split(seconds, np.flatnonzero(lost) + 1):
        rows = np.arange(len(stretch))
        line = stretch
        if len(stretch) > 2:
            line = stretch[0] + np.polyval(np.polyfit(rows, stretch - stretch[0], 1), rows)
        smooth.append(line if np.quantile(np.abs(line - stretch), 0.9) < _PAUSE / 2 else stretch)
    return np.maximum.accumulate(np.concatenate(smooth))
