"""Turning down pops and railing in continuous signal, before a filter spreads them over the trials around.

Each channel has a level and a usual swing about it, both medians over 21 s. Signal within `times` that swing
stays exactly as it is. Beyond it, the larger a burst is, the less of it is left.

A burst may be a class, such as a clench. So what was taken away is filtered apart, and put back where it was.
"""

from collections import deque
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.ndimage import maximum_filter1d

Block = Float[np.ndarray, "channels samples"]
Step = Callable[[Block], Block]

_MEDIAN_SECONDS = 21  # a burst may last half as long
_FEWEST_SECONDS = 5
_HOLD = 0.1  # seconds for which the gain stays down beside a large sample


def without_bursts(signal: Block, sfreq: float, times: float) -> Block:
    """Judges each second by those before and after it. An epoch is too short for that, and is unchanged."""
    size = max(1, round(sfreq))
    starts = np.arange(0, signal.shape[1] - size + 1, size)
    if len(starts) < 2 * _FEWEST_SECONDS:
        return signal
    lengths = np.diff(starts, append=signal.shape[1])
    highest, lowest = (extreme.reduceat(signal, starts, axis=1) for extreme in (np.maximum, np.minimum))
    middles = highest / 2 + lowest / 2
    levels = _running_median(middles)
    swings = np.maximum(highest - levels, levels - lowest)
    limits = _limits(_running_median(swings), times)
    if (swings <= limits).all():
        return signal
    # A steep drift would look like a burst at either end.
    limits = np.maximum(limits, times * _running_median(np.abs(np.gradient(middles, axis=1))))
    rows = np.flatnonzero((swings > limits).any(axis=1))
    result = signal.astype(np.float64) if len(rows) else signal
    for row in rows:
        deviation = signal[row] - levels[row].repeat(lengths)
        excess = maximum_filter1d(
            np.abs(deviation) / limits[row].repeat(lengths), 2 * _hold_samples(sfreq) + 1
        )
        result[row] -= _part_to_remove(deviation, excess)
    return result


class BurstLimiter:
    """The causal form, which looks only at earlier seconds. A signal may come whole or in any chunks."""

    def __init__(self, n_channels: int, sfreq: float, times: float) -> None:
        self._size, self._times = max(1, round(sfreq)), times
        self._second = np.zeros((n_channels, 0))  # the current second so far
        self._means: deque[np.ndarray] = deque(maxlen=_MEDIAN_SECONDS)
        self._swings: deque[np.ndarray] = deque(maxlen=_MEDIAN_SECONDS)
        self._level, self._limit = np.zeros((n_channels, 1)), np.full((n_channels, 1), np.inf)
        self._excess = np.zeros((n_channels, _hold_samples(sfreq)))  # of the latest samples

    def __call__(self, chunk: Block) -> Block:
        ends = range(self._size - self._second.shape[1], chunk.shape[1], self._size)
        return np.concatenate([self._within_a_second(part) for part in np.split(chunk, ends, axis=1)], axis=1)

    def _within_a_second(self, part: Block) -> Block:
        deviation, held = part - self._level, self._excess.shape[1]
        excess = np.concatenate([self._excess, np.abs(deviation) / self._limit], axis=1)
        self._excess = excess[:, -held:]
        self._second = np.concatenate([self._second, part], axis=1)
        if self._second.shape[1] == self._size:
            self._end_the_second()
        if excess.max() <= 1:
            return part
        return part - _part_to_remove(
            deviation, maximum_filter1d(excess, held + 1, origin=held // 2)[:, held:]
        )

    def _end_the_second(self) -> None:
        second, self._second = self._second, self._second[:, :0]
        self._means.append(second.mean(axis=1, keepdims=True))
        self._level = np.median(self._means, axis=0)
        self._swings.append(np.abs(second - self._level).max(axis=1, keepdims=True))
        if len(self._swings) >= _FEWEST_SECONDS:
            self._limit = _limits(np.median(self._swings, axis=0), self._times)


def in_their_place(removed: Block, filtered: Block) -> Block:
    """The `filtered` form of what was `removed`, at any rate, without its ringing before and after."""
    places = maximum_filter1d(removed != 0, 5)  # a sample that lies on the level has lost nothing
    return filtered * places[:, np.arange(filtered.shape[1]) * removed.shape[1] // filtered.shape[1]]


class BurstsInPlace:
    """A causal filter that lets bursts through, but not their ringing.

    Args:
        limiter: takes the bursts out.
        new_resampler: makes a resampler of the channels; it is called three times.
        new_filter: the same for the filter after it.
    """

    def __init__(
        self, limiter: Step, new_resampler: Callable[[], Step], new_filter: Callable[[], Step]
    ) -> None:
        self._limiter = limiter
        self._resamplers, self._filters = (
            [new_resampler() for _ in range(3)],
            [new_filter() for _ in range(2)],
        )

    def __call__(self, chunk: Block) -> Block:
        limited = self._limiter(chunk)
        parts = (limited, chunk - limited, (chunk != limited).astype(float))
        steady, removed, places = (
            resample(part) for resample, part in zip(self._resamplers, parts, strict=True)
        )
        if not steady.shape[1]:
            return steady
        return self._filters[0](steady) + self._filters[1](removed) * (places > 0.25)


def _running_median(values: Block) -> Block:
    """Along the rows. SciPy's is slow in two dimensions, and a call for each row costs more than the work."""
    half = min(_MEDIAN_SECONDS, values.shape[1] - 1) // 2
    last = values.shape[1] - 1
    around = last - np.abs(
        last - np.abs(np.arange(last + 1)[:, None] + np.arange(-half, half + 1))
    )  # mirrored
    return np.sort(values.take(around, axis=1))[..., half]


def _limits(swings: Block, times: float) -> Block:
    """A channel that has been flat has no usual swing, and so no limit."""
    return np.where(swings > 0, times * swings, np.inf)


def _hold_samples(sfreq: float) -> int:
    return max(1, round(_HOLD * sfreq))


def _part_to_remove(deviation: Block, excess: Block) -> Block:
    return deviation * (1 - np.maximum(excess, 1) ** -2)
