"""A stream against the clock: where samples were lost, and at what rate they really come."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Block = Float[np.ndarray, "channels samples"]
Stamps = Float[np.ndarray, " samples"]

_JITTER_SECONDS = 0.5  # by which the samples may fall behind their time stamps before some count as lost
_RESET_SECONDS = 5.0  # stamps that go back so far come from a sender that has started again
_LONGEST_GAP_SECONDS = 60.0
_BURST_PAUSE_SECONDS = 0.1  # a burst is over after so long without samples

_SHORTEST_SPAN_SECONDS = 2.0
_PAUSES_IN_A_SPAN = 4
_RATE_TOLERANCE = 0.05
_COMMON_RATES = (100, 125, 128, 160, 200, 250, 256, 300, 500, 512, 1000, 1024, 2000, 2048)
_ROUNDED_WITHIN = 0.02


class GapFinder:
    """Puts NaN where a stream has lost samples.

    A jump in the time stamps is no gap if the samples after it make up for it, as in a burst that was stamped
    on arrival. So those samples are held back until that is known, for a fraction of a second.
    """

    def __init__(self, n_channels: int, sfreq: float, say: Callable[[str], None]) -> None:
        self._sfreq, self._say = sfreq, say
        self._held: Block = np.zeros((n_channels, 0), np.float32)
        self._held_stamps: Stamps = np.zeros(0)
        self._last_stamp: float | None = None  # of the samples that were given out
        self._interrupted = False

    def interrupt(self) -> None:
        """The next samples follow a gap, whatever their stamps say."""
        self._held, self._held_stamps, self._interrupted = self._held[:, :0], np.zeros(0), True

    def take(self, chunk: Block, stamps: Stamps) -> Block:
        """The signal that is settled by now. An empty chunk says that the stream has paused."""
        has_paused = not len(stamps)
        chunk, stamps = np.hstack([self._held, chunk]), np.r_[self._held_stamps, stamps]
        if not len(stamps):
            return chunk
        period = 1 / self._sfreq
        previous = stamps[0] - period if self._last_stamp is None else self._last_stamp
        late = np.diff(stamps, prepend=previous) - period
        lost = dict.fromkeys(np.flatnonzero(late < -_RESET_SECONDS).tolist(), 0.0)
        if self._interrupted:
            lost[0], self._interrupted = late[0], False
        settled = len(stamps)
        for jump in sorted(set(np.flatnonzero(late > _JITTER_SECONDS).tolist()) - lost.keys()):
            since = stamps[jump:] - stamps[jump]
            # A burst lasts while its samples come at over twice the usual rate.
            after_burst = np.flatnonzero(since > _BURST_PAUSE_SECONDS + np.arange(len(since)) * period / 2)
            behind = np.cumsum(late[jump:][: after_burst[0] if len(after_burst) else None]).min()
            if behind <= _JITTER_SECONDS:
                continue
            if not (len(after_burst) or has_paused):
                settled = jump
                break
            lost[jump] = behind
        self._held, self._held_stamps = chunk[:, settled:], stamps[settled:]
        self._last_stamp = float(stamps[settled - 1]) if settled else self._last_stamp
        return self._with_gaps(chunk[:, :settled], {at: lost[at] for at in lost if at < settled})

    def _with_gaps(self, chunk: Block, seconds_lost: dict[int, float]) -> Block:
        if not seconds_lost:
            return chunk
        seconds = np.minimum(list(seconds_lost.values()), _LONGEST_GAP_SECONDS)
        lengths = np.maximum(np.rint(seconds * self._sfreq), 1).astype(int)
        self._say(
            f"About {lengths.sum() / self._sfreq:.1f} s of signal are missing; the filters start again."
        )
        return np.insert(chunk, np.repeat(list(seconds_lost), lengths), np.nan, axis=1)


class _Span(NamedTuple):
    rate: float
    lowest: float  # the rate may lie between these, as the span may have begun or ended within a burst
    highest: float


class RateMeter:
    """Counts the samples that arrive in spans of a few seconds, and warns once if the rate is another.

    Two spans in a row must agree, so that neither a stall nor a backlog counts.
    """

    def __init__(self, sfreq: float, say: Callable[[str], None]) -> None:
        self._sfreq, self._say, self._has_warned = sfreq, say, False
        self.restart()

    def restart(self) -> None:
        self._arrivals: list[tuple[float, int]] = []
        self._longest_pause = 0.0
        self._previous: _Span | None = None

    def note(self, now: float, n_arrived: int) -> None:
        """By the time `now`, in seconds, so many samples have arrived in all."""
        if self._arrivals:
            self._longest_pause = max(self._longest_pause, now - self._arrivals[-1][0])
        self._arrivals.append((now, n_arrived))
        seconds, pause = now - self._arrivals[0][0], self._longest_pause
        if seconds < max(_SHORTEST_SPAN_SECONDS, _PAUSES_IN_A_SPAN * pause):
            return
        times, counts = (np.array(self._arrivals) - self._arrivals[0]).T
        span = _Span(np.polyfit(times, counts, 1)[0], *counts[-1] / (seconds + np.array([pause, -pause])))
        if self._previous and not self._has_warned:
            self._judge(self._previous, span)
        self._arrivals, self._longest_pause, self._previous = self._arrivals[-1:], 0.0, span

    def _judge(self, *spans: _Span) -> None:
        is_fast = all(span.lowest > (1 + _RATE_TOLERANCE) * self._sfreq for span in spans)
        is_slow = all(span.highest < (1 - _RATE_TOLERANCE) * self._sfreq for span in spans)
        rates = [span.rate for span in spans]
        if not (is_fast or is_slow) or max(rates) > (1 + 2 * _RATE_TOLERANCE) * min(rates):
            return
        self._has_warned, rate = True, _likely_rate(float(np.mean(rates)), self._sfreq)
        otherwise = " Otherwise samples are being lost on the way." if is_slow else ""
        self._say(
            f"Warning: about {rate:g} samples arrive a second, but the stream is read at {self._sfreq:g} Hz. "
            f"If its rate is wrong, start again with --sfreq={rate:g}.{otherwise}"
        )


def _likely_rate(measured: float, stated: float) -> float:
    """A few seconds cannot tell 250 from 256, so a multiple of the stated rate comes first."""
    for candidates in (stated * 2.0 ** np.arange(-4, 5), np.array(_COMMON_RATES, float)):
        nearest = candidates[np.abs(candidates - measured).argmin()]
        if abs(nearest / measured - 1) < _ROUNDED_WITHIN:
            return float(nearest)
    return round(measured)
