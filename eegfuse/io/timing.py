"""The sampling rate and the lost samples, as time stamps and sample counters reveal them."""

import re
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from eegfuse.errors import InputError
from eegfuse.io.columns import Column, counter_step
from eegfuse.io.devices import Device
from eegfuse.io.options import MAX_SFREQ, MIN_SFREQ, check_size
from eegfuse.io.text.parsing import NoRate
from eegfuse.io.unchecked import UncheckedRecording
from eegfuse.wording import counted

Stamps = Float[np.ndarray, " rows"]

_COMMON_RATES = (100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 600, 1000, 1024, 1200, 2000, 2048)
_TIME_UNITS = (1.0, 1e-3, 1e-6, 1e-9)
_TIME_OF_DAY = re.compile(r"(\d{1,2}):(\d\d):(\d\d)(?:[.,:](\d+))?")
_DAY = 86_400
_MEDIAN_SAMPLE = 20_001
_PAUSE = 0.5  # seconds; samples that arrive in bursts may be this late without any being lost
_EXACT_GAP = 0.1  # seconds; the length of a longer gap is only an estimate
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

    def pauses(self, sfreq: float) -> list[int]:
        """The rows that follow a gap too long for one trial to span it."""
        return (np.flatnonzero(np.diff(self.positions) > 2 * _PAUSE * sfreq) + 1).tolist()

    def recording(
        self, rows: list[np.ndarray], sfreq: float, channels: list[str], notes: list[str]
    ) -> UncheckedRecording:
        """The channels' values, and no events yet. Lost samples are NaN."""
        check_size(len(rows), int(self.positions[-1]) + 1)
        signal = np.empty((len(rows), self.positions[-1] + 1), np.float32)
        if self.padding:
            signal[:] = np.nan
        with np.errstate(over="ignore"):
            for channel, values in zip(signal, rows, strict=True):
                channel[self.positions if self.padding else slice(None)] = values
        return UncheckedRecording(
            signal,
            sfreq,
            channels,
            [],
            notes,
            padding=self.padding,
            clock=self.clock,
            positions=self.positions,
            seams=(self.positions[self.restarts] - 1).tolist(),
        )


def times_of_day(texts: np.ndarray) -> Stamps:
    """Seconds since the first midnight. Dates are ignored, so the order of day and month cannot matter."""
    seconds = _aligned_times_of_day(texts)
    if seconds is None:
        found = map(_TIME_OF_DAY.search, texts)
        seconds = np.array(
            [3600 * int(m[1]) + 60 * int(m[2]) + float(f"{m[3]}.{m[4] or 0}") if m else np.nan for m in found]
        )
    known = np.isfinite(seconds)
    seconds[known] = np.unwrap(seconds[known], period=_DAY)
    return seconds


def _aligned_times_of_day(texts: np.ndarray) -> Stamps | None:
    """The same, quickly, if every stamp has its digits and marks in the places of the first."""
    first = _TIME_OF_DAY.search(texts[0]) if len(texts) else None
    if first is None or set(map(len, texts)) != {len(texts[0])}:
        return None
    letters = np.frombuffer("".join(texts).encode("ascii", "replace"), np.uint8).reshape(len(texts), -1)
    digits = letters - np.uint8(ord("0"))
    if (np.where(digits < 10, 0, letters) != np.where(digits[0] < 10, 0, letters[0])).any():
        return None
    seconds = np.zeros(len(texts))
    for group, unit in enumerate((3600, 60, 1, 10.0 ** -len(first[4] or "")), 1):
        start, stop = first.span(group)
        seconds += unit * (digits[:, start:stop] @ 10.0 ** np.arange(stop - start)[::-1])
    return seconds


def stated_time_unit(column: Column) -> float | None:
    """Seconds in one unit of a time column, if its name or its distance from 1970 tells."""
    if column.is_text:
        return 1.0
    typical = np.nanmedian(column.numbers)
    for tick in _TIME_UNITS:
        if 6e8 < typical * tick < 4e9 and tick < 1:
            return tick
    for tick, unit in zip(_TIME_UNITS, ("s|secs?|seconds", "ms|millis(econds)?", "us", "ns"), strict=True):
        if re.search(rf"(^|[\W_])({unit})\W*$", column.name.lower()):
            return tick
    return None


def clock_in_seconds(column: Column, sfreq: float | None, device: Device | None) -> Stamps | None:
    """A time column in seconds, or None if it cannot be the clock of these samples."""
    stamps = times_of_day(column.texts) if column.is_text and column.texts is not None else column.numbers
    known = np.flatnonzero(np.isfinite(stamps) & ((stamps != 0) | (np.nan_to_num(stamps).max() < 1e9)))
    if len(known) < max(2, len(stamps) / 2):
        return None
    if len(known) < len(stamps):
        # Detrended, so that a missing first or last stamp continues the line.
        trend = np.arange(len(stamps)) * _quick_median(np.diff(stamps[known]) / np.diff(known))
        stamps = trend + np.interp(np.arange(len(stamps)), known, (stamps - trend)[known])
    stride, steps = max(1, min(len(stamps) // 4, 500)), np.diff(stamps)
    step = 0 if _is_even(steps) else max(_quick_median(stamps[stride:] - stamps[:-stride]) / stride, 0)
    step = step or _quick_median(steps)
    if column.is_text and step > 1 / MIN_SFREQ:  # times of day leave no doubt, whatever --sfreq says
        raise _too_slow_error(1 / step, device)
    if step <= 0:
        return None
    if sfreq:
        tick = next((tick for tick in _TIME_UNITS if 0.4 < step * tick * sfreq < 2.5), None)
    elif (
        tick := stated_time_unit(column)
    ) is None and step != 1:  # 0, 1, 2 may count samples or milliseconds
        tick = next((tick for tick in _TIME_UNITS if 20 <= 1 / (step * tick) < 20_000), None)
    return None if tick is None else stamps * tick


def measured_rate(seconds: Stamps) -> float:
    """The rate between pauses. It is a median over the longest stretches, since one may be catching up."""
    steps = np.diff(seconds)
    pauses = steps > 1.6 * _quick_median(steps) if _is_even(steps) else steps > _pause_limit(steps)
    stretches = sorted(np.split(seconds, np.flatnonzero(pauses | (steps < -_PAUSE)) + 1), key=len)[-15:]
    long = [stretch for stretch in stretches if len(stretch) > max(1, len(stretches[-1]) / 2)]
    slope = np.median([_slope(np.arange(len(stretch)), stretch) for stretch in long] or 0)
    return float(1 / slope) if slope > 0 else 0.0


def infer_sfreq(seconds: Stamps | None, device: Device | None, notes: list[str]) -> float:
    """The rate of a known device, or the one that the time stamps leave no doubt about."""
    rate = 0.0 if seconds is None else measured_rate(seconds)
    even = seconds is not None and _is_even(np.diff(seconds))
    common = min(_COMMON_RATES, key=lambda candidate: abs(candidate - rate))
    is_common = abs(rate / common - 1) < (0.003 if even else 0.01)
    if 0 < rate < MIN_SFREQ:
        raise _too_slow_error(rate, device)
    if device and (rate or len(device.rates) == 1):
        own = min(device.rates, key=lambda candidate: abs(candidate - rate))
        # Bursts and losses move the average, but neither make the stamps even nor double or halve it.
        is_near = abs(rate / own - 1) < 0.03 and not is_common if even else 0.6 < rate / own < 1.8
        if is_near or not rate:
            notes.append(f"The sampling rate, {own:g} Hz, is that of {device.name} (--sfreq changes that).")
            return own
    if not (is_common or (even and rate <= MAX_SFREQ)):
        near: list[float] = [candidate for candidate in _COMMON_RATES if abs(rate / candidate - 1) < 0.12]
        if device and not rate:
            near = list(device.rates)
        evidence = f", and its time stamps {'' if even else 'are uneven and '}average {rate:.0f} Hz"
        choices = " or ".join(f"--sfreq={candidate:g}" for candidate in near)
        raise NoRate(
            f"It does not state its sampling rate{evidence if rate else ''}. Give the rate that the device "
            f"was set to with --sfreq{f'; it may be {choices}' if near else ''}."
        )
    rate = common if is_common else float(f"{rate:.5g}")
    notes.append(f"The sampling rate, {rate:g} Hz, comes from the time stamps (--sfreq changes that).")
    return rate


def _too_slow_error(rate: float, device: Device | None) -> InputError:
    remedy = (device and device.full_rate) or "Export the raw signal, with a row for each sample."
    rows = "one row a second" if round(rate, 1) == 1 else f"{rate:.2g} rows a second"
    return NoRate(f"Its time stamps show {rows}, from which no EEG can be decoded. {remedy}")


def build_timeline(
    n_rows: int, sfreq: float, seconds: Stamps | None, counter: np.ndarray | None, notes: list[str]
) -> Timeline:
    """Finds the lost samples from the time stamps and the counter, and makes room for them."""
    lost = np.zeros(n_rows - 1)
    is_counted = counter is not None and counter_step(counter) > 0
    restarts = np.zeros(n_rows - 1, bool)
    if counter is not None and is_counted:
        lost = _lost_by_counter(counter)
    if seconds is not None:
        restarts = np.diff(seconds) < -_PAUSE
        rate = measured_rate(seconds)
        # Under a rate that is far too high, every delay would pass for a loss.
        by_clock = _lost_by_clock(seconds, rate if 0 < rate < 0.75 * sfreq else sfreq, exact=not is_counted)
        lost = np.where(restarts, 1, np.maximum(lost, by_clock))
        if abs(rate / sfreq - 1) > 0.02 and n_rows > 5 * sfreq:
            doubt = "they came in bursts" if rate > sfreq else "samples were lost"
            notes.append(
                f"The time stamps average {rate:.0f} Hz, not {sfreq:g}. Either {doubt}, "
                "or the rate is wrong (--sfreq corrects it)."
            )
    if gaps := int(np.count_nonzero(lost[~restarts])):
        notes.append(f"{lost[~restarts].sum():,.0f} samples were lost, in {counted(gaps, 'gap')}.")
    if restarts.any():
        notes.append(f"Time starts again {restarts.sum()} times; each stretch is kept apart.")
    lost = np.minimum(lost, _LONGEST_GAP * sfreq).astype(int)
    positions = np.arange(n_rows) + np.r_[0, np.cumsum(lost)]
    check_size(1, int(positions[-1]))
    clock = None
    if seconds is not None and not restarts.any():
        clock = _without_jitter(seconds, positions, np.flatnonzero(lost > _EXACT_GAP * sfreq) + 1)
        if lost.any():
            clock = np.interp(np.arange(positions[-1] + 1), positions, clock)
    return Timeline(positions, clock, (np.flatnonzero(restarts) + 1).tolist())


def samples_at(times: np.ndarray, clock: Float[np.ndarray, " samples"], sfreq: float) -> list[int]:
    """The nearest samples; times beyond either end give samples beyond it."""
    inside = np.interp(times, clock, np.arange(len(clock)))
    beyond = (times - np.clip(times, clock[0], clock[-1])) * sfreq
    return np.rint(np.clip(inside + beyond, -1e15, 1e15)).astype(int).tolist()


def _quick_median(values: np.ndarray) -> float:
    """The median of a random sample. That of a whole long table would take longer than parsing it."""
    if len(values) > _MEDIAN_SAMPLE:
        values = values[np.random.default_rng(0).integers(len(values), size=_MEDIAN_SAMPLE)]
    return float(np.median(values))


def _slope(rows: np.ndarray, seconds: Stamps) -> float:
    centred = rows - rows.mean()
    return float((centred * (seconds - seconds[0])).sum() / (centred * centred).sum())


def _is_even(steps: np.ndarray) -> bool:
    """Whether the stamps follow the device's clock, rather than the samples' arrival at a computer."""
    steps = steps[steps > -_PAUSE]
    typical = _quick_median(steps) if steps.size else 0
    if typical <= 0 or steps.min() < 0.45 * typical:
        return False
    return bool((steps > 1.6 * typical).sum() <= max(1, len(steps) / 100))


def _pause_limit(steps: np.ndarray) -> float:
    return max(_PAUSE, 2 * float(np.quantile(steps, 0.995, method="lower")))


def _lost_by_counter(counter: np.ndarray) -> np.ndarray:
    step = counter_step(counter)
    if step < 1 and (np.diff(counter) < 0).sum() > 2:  # packet numbers skip the ranges of other packet types
        counter = np.unique(counter, return_inverse=True)[1].astype(float)
    steps = np.diff(counter)
    # A counter that wraps does so from its greatest value to its least.
    steps = np.where(steps < 0, steps + np.ptp(counter) + max(step, 1), steps)
    if step >= 1:
        return np.maximum(np.rint(steps / step) - 1, 0)
    # Two samples for each skipped packet, and one for a packet on either side that has only one left.
    halves = (np.r_[0, steps[:-1]] > 0).astype(int) + (np.r_[steps[1:], 0] > 0)
    return np.where(steps > 1, 2 * (steps - 1) + halves, 0)


def _lost_by_clock(seconds: Stamps, sfreq: float, *, exact: bool) -> np.ndarray:
    steps = np.diff(seconds)
    if exact and _is_even(steps):
        return np.where(steps > 1.6 * _quick_median(steps), np.rint(steps * measured_rate(seconds)) - 1, 0)
    # After a mere delay the samples catch up with the clock; after a loss they stay behind.
    lost = np.zeros(len(steps))
    lag = seconds - np.arange(len(seconds)) / sfreq
    reach = round(3 * sfreq)
    for row in np.flatnonzero(steps > _pause_limit(steps)):
        shift = lag[row + 1 : row + 1 + reach].min() - lag[max(0, row - reach) : row + 1].min()
        if shift > _PAUSE / 2:
            lost[row] = round(min(shift, steps[row] - 1 / sfreq) * sfreq)
    return lost


def _without_jitter(seconds: Stamps, positions: np.ndarray, breaks: np.ndarray) -> Stamps:
    """A straight line through each stretch between breaks, unless its stamps stray far from any."""
    smooth = []
    for stretch, rows in zip(np.split(seconds, breaks), np.split(positions, breaks), strict=True):
        line = stretch
        if len(stretch) > 2:
            line = stretch[0] + (stretch - stretch[0]).mean() + _slope(rows, stretch) * (rows - rows.mean())
        smooth.append(line if (np.abs(line - stretch) < _PAUSE / 2).mean() >= 0.9 else stretch)
    return np.maximum.accumulate(np.concatenate(smooth))
