"""Euclidean alignment (He and Wu 2020): each session is whitened by its own covariance.

With `robust`, a spoilt trial gets almost no weight in that covariance, and is scaled down itself.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from eegfuse.data.trials import AlignedTrials, Trials
from eegfuse.signal.buffers import Signals, empty_signals
from eegfuse.signal.cleaning import limiting_gain, repaired
from eegfuse.signal.covariance import (
    Covariance,
    Whitener,
    covariances,
    excesses,
    held_directions,
    inverse_root,
    weighted_mean,
)
from eegfuse.signal.directions import held_by_recording
from eegfuse.signal.preprocessing import Preprocessing

Window = Float[np.ndarray, "channels samples"]

_RECENT_STRETCHES = 15  # the latest stretches, whose weights may still change


class RunningWhitener:
    """The whitener of all signal so far. It forgets nothing, so a long run of one class moves it little."""

    def __init__(self, robust: bool, cleaning: int = 1) -> None:
        self._robust, self._cleaning = robust, cleaning
        # Sums of covariances, and their weights. A stretch as long as a window has a weight of 1.
        self._settled: tuple[Covariance | float, float] = (0.0, 0.0)
        self._recent: list[tuple[Covariance, float]] = []
        self._growing: tuple[Covariance | float, float] = (0.0, 0.0)

    def __call__(self, window: Window, new: int | None = None) -> tuple[Whitener, np.float32]:
        """The next window's whitener and gain. If it overlaps the last window, it has `new` samples."""
        latest = covariances(window)
        share = min(1.0, new / window.shape[1]) if new else 1.0
        added = latest if share == 1 else share * covariances(window[:, -(new or 0) :])
        growing = (self._growing[0] + added, self._growing[1] + share)
        sums, shares = map(np.array, zip(*self._recent, growing, strict=True))
        judged = np.concatenate([sums[:-1] / shares[:-1, None, None], [latest]])
        excess = excesses(judged, self._settled[0]) if self._robust else np.ones(len(judged))
        total, weight = self._settled
        mean = (total + np.tensordot(excess**-2, sums, 1)) / (weight + excess**-2 @ shares)
        self._growing = growing
        if growing[1] > 1 - 1e-9:
            self._recent.append(growing)
            self._growing = (0.0, 0.0)
        if len(self._recent) >= (_RECENT_STRETCHES if self._robust else 1):
            self._settled = (total + excess[0] ** -2 * sums[0], weight + excess[0] ** -2 * shares[0])
            del self._recent[0]
        return _whitener_of(mean, self._robust), _gain(excess[-1], self._cleaning)


def whitener(signal: Iterable[Window], robust: bool = False) -> Whitener:
    return _session_whitener(signal, robust)[0]


def whiteners(
    signal: Iterable[Window], past_only: bool, robust: bool, cleaning: int = 1
) -> Iterator[tuple[Whitener, np.float32]]:
    """For each trial of a session in turn, its whitener and a gain, which is 1 unless it is spoilt."""
    if past_only:
        yield from map(RunningWhitener(robust, cleaning), signal)
    else:
        matrix, excess = _session_whitener(signal, robust)
        yield from ((matrix, _gain(times, cleaning)) for times in excess)


def filled(window: Window, preprocessing: Preprocessing) -> Window:
    """With the electrodes that cleaning has zeroed interpolated, as whitening mixes them with the others."""
    return (
        repaired(window, preprocessing.channels, np.count_nonzero(window, axis=1) == 0)
        if preprocessing.leave_out
        else window
    )


def whitened(window: Window, matrix: Whitener, preprocessing: Preprocessing) -> Window:
    """An electrode that cleaning has zeroed stays zero, which tells the model to do without it."""
    result = matrix @ filled(window, preprocessing)
    return result * window.any(axis=1, keepdims=True) if preprocessing.leave_out else result


def align(
    trials: Trials,
    past_only: bool = False,
    *,
    robust: bool = False,
    overwrite: bool = False,
    cleaned_by: Preprocessing | None = None,
) -> tuple[Trials, dict[tuple[str, str], Whitener]]:
    """The whitened trials, and the matrix used for the last trial of each (subject, session).

    With `overwrite` the result takes the place of the signal, unless that is read-only.
    """
    source, how = trials.signal, replace(cleaned_by or Preprocessing(), channels=trials.channels)
    signal: Signals = source if overwrite and source.flags.writeable else empty_signals(source.shape)
    last, held = {}, held_by_recording(trials)
    for subject, session in dict.fromkeys(
        zip(trials.subjects.tolist(), trials.sessions.tolist(), strict=True)
    ):
        rows = np.flatnonzero((trials.subjects == subject) & (trials.sessions == session))
        windows = (filled(source[row], how) for row in rows)
        for row, (matrix, gain) in zip(
            rows, whiteners(windows, past_only, robust, how.cleaning), strict=True
        ):
            signal[row] = whitened(source[row], gain * matrix, how)
        last[subject, session] = matrix
    fields: dict[str, Any] = vars(trials) | {"signal": signal, "held": held}
    return AlignedTrials(**fields), last


def _gain(excess: float, cleaning: int) -> np.float32:
    """For a trial with `excess` times the power of a sound one."""
    return np.float32(limiting_gain(excess) if cleaning > 1 else 1 / excess)


def _session_whitener(
    signal: Iterable[Window], robust: bool
) -> tuple[Whitener, Float[np.ndarray, " trials"]]:
    each = np.array([covariances(trial) for trial in signal])
    excess = excesses(each) if robust else np.ones(len(each))
    return _whitener_of(weighted_mean(each, excess**-2), robust), excess


def _whitener_of(covariance: Covariance, robust: bool) -> Whitener:
    if not robust:
        return inverse_root(covariance).astype(np.float32)
    held = held_directions(covariance)
    return (held / np.sqrt(np.sum(held * (covariance @ held), axis=0)) @ held.T).astype(np.float32)
