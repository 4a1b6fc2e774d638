"""Filters, resampling and running standardisation of continuous signal, in float64.

The classes are causal and keep their state, so a signal gives the same output whole or in chunks.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache

import numpy as np
import scipy.signal
from jaxtyping import Float

from eegfuse.errors import InputError
from eegfuse.signal import blockwise

Block = Float[np.ndarray, "channels samples"]
Step = Callable[[Block], Block]
Sections = Float[np.ndarray, "sections 6"]

_NOTCH_QUALITY = 30.0
_LONG = 4096  # samples; from here filtering by blocks is the quicker way


def band_sections(low: float, high: float, sfreq: float, order: int) -> Sections:
    """A Butterworth filter. An edge at 0 Hz, or an upper edge from the Nyquist rate up, is left open."""
    nyquist = sfreq / 2
    if low >= nyquist:
        raise InputError(f"A band from {low:g} Hz needs a rate above {2 * low:g} Hz, got {sfreq:g}.")
    has_low, has_high = low > 0, 0 < high < nyquist
    if has_low and has_high:
        return scipy.signal.butter(order, (low, high), "bandpass", fs=sfreq, output="sos")
    if has_low:
        return scipy.signal.butter(order, low, "highpass", fs=sfreq, output="sos")
    if has_high:
        return scipy.signal.butter(order, high, "lowpass", fs=sfreq, output="sos")
    return np.empty((0, 6))


def notch_sections(frequency: float, sfreq: float) -> Sections:
    if not 0 < frequency < sfreq / 2:
        return np.empty((0, 6))
    return scipy.signal.tf2sos(*scipy.signal.iirnotch(frequency, _NOTCH_QUALITY, fs=sfreq))


def filter_zero_phase(sections: Sections, signal: Block, offset: Block | float = 0.0) -> Block:
    """Filters `signal - offset` forwards and backwards."""
    if len(sections) and signal.shape[-1] >= _LONG and blockwise.suits(sections):
        return blockwise.filter_both_ways(sections, signal, offset)
    signal = signal - offset
    if len(sections) == 0:
        return signal
    # SciPy's `sosfiltfilt`, which on an epoch spends most of its time finding the resting state again.
    edge = 3 * (2 * len(sections) + 1 - min((sections[:, [2, 5]] == 0).sum(axis=0)))
    edge = signal.shape[-1] - 1 if signal.shape[-1] <= 3 * (2 * len(sections) + 1) else edge
    before, after = (
        2 * signal[:, :1] - signal[:, edge:0:-1],
        2 * signal[:, -1:] - signal[:, -2 : -edge - 2 : -1],
    )
    rows, resting = np.hstack([before, signal, after]), _resting_state(sections.tobytes())
    for _ in ("forwards", "backwards"):
        rows = scipy.signal.sosfilt(sections, rows, zi=resting * rows[:, :1])[0][:, ::-1]
    return rows[:, edge : edge + signal.shape[-1]]


@lru_cache(maxsize=64)
def _resting_state(sections: bytes) -> Float[np.ndarray, "sections 1 2"]:
    return scipy.signal.sosfilt_zi(np.frombuffer(sections).reshape(-1, 6))[:, None]


@lru_cache(maxsize=64)
def resampling_ratio(source_sfreq: float, target_sfreq: float) -> Fraction:
    return Fraction(target_sfreq / source_sfreq).limit_denominator(1000)


class CausalFilter:
    def __init__(self, sections: Sections, n_channels: int) -> None:
        self._sections = sections
        self._state = np.zeros((len(sections), n_channels, 2))

    def __call__(self, chunk: Block) -> Block:
        if len(self._sections) == 0:
            return chunk
        rows = chunk.any(axis=1) | self._state.any(axis=(0, 2))  # a filter of bursts mostly gets zeros
        filtered = np.zeros(chunk.shape)
        if rows.any():
            filtered[rows], self._state[:, rows] = scipy.signal.sosfilt(
                self._sections, chunk[rows], zi=self._state[:, rows]
            )
        return filtered


class CausalResampler:
    """Polyphase resampling that delays the signal by ten samples of the lower rate."""

    def __init__(self, ratio: Fraction, n_channels: int) -> None:
        self._up, self._down = ratio.numerator, ratio.denominator
        widest = max(self._up, self._down)
        self._taps = self._up * scipy.signal.firwin(20 * widest + 1, 1 / widest, window=("kaiser", 5.0))
        self._history = np.zeros((n_channels, 0))
        self._emitted = 0  # outputs already returned, counted from the start of the history

    def __call__(self, chunk: Block) -> Block:
        signal = np.concatenate([self._history, chunk], axis=1)
        ready = -(-signal.shape[1] * self._up // self._down)
        output, rows = np.zeros((len(signal), ready - self._emitted)), signal.any(axis=1)
        if rows.any():
            resampled = scipy.signal.upfirdn(self._taps, signal[rows], self._up, self._down)
            output[rows] = resampled[:, self._emitted : ready]
        # Dropping whole periods keeps the filter's phase.
        periods = max(0, signal.shape[1] - len(self._taps) // self._up - 1) // self._down
        self._history = signal[:, periods * self._down :]
        self._emitted = ready - periods * self._up
        return output


class MovingStandardiser:
    """(x - m) / sqrt(v) with exponential moving means m of x and v of (x - m)^2 (Schirrmeister 2017).

    With `steadied`, m and v are computed from `steadied(x)`, such as the signal without its bursts.
    """

    def __init__(
        self, n_channels: int, decay: float = 0.999, floor: float = 1e-4, steadied: Step | None = None
    ) -> None:
        self._decay, self._floor, self._steadied = decay, floor, steadied
        self._states = np.zeros((2, n_channels, 1))
        self._seen = 0

    def __call__(self, chunk: Block) -> Block:
        counts = self._seen + 1 + np.arange(chunk.shape[1])
        self._seen += chunk.shape[1]
        total_weight = (1 - self._decay**counts) / (1 - self._decay)
        steady = self._steadied(chunk) if self._steadied else chunk
        mean = self._decaying_sum(steady, 0) / total_weight
        deviation = np.sqrt(self._decaying_sum((steady - mean) ** 2, 1) / total_weight)
        return (chunk - mean) / np.maximum(deviation, self._floor)

    def _decaying_sum(self, values: Block, slot: int) -> Block:
        sums, self._states[slot] = scipy.signal.lfilter([1], [1, -self._decay], values, zi=self._states[slot])
        return sums
