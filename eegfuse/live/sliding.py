"""Decisions on a sliding window over continuous signal, which may arrive in chunks of any size."""

import math
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from eegfuse.data.channels import select_channels
from eegfuse.data.recording import unbroken_stretches
from eegfuse.decoding.arrays import match_channels
from eegfuse.decoding.decoder import TRIALS_TO_ALIGN, BranchReader, Decoder
from eegfuse.errors import InputError
from eegfuse.evaluation.voting import REPETITIONS, majority_vote
from eegfuse.live.watching import SignalWatch, VoltsWatch
from eegfuse.models.wrappers import Scaled
from eegfuse.signal.alignment import RunningWhitener, filled, whitened
from eegfuse.signal.preprocessing import Preprocessing

Block = Float[np.ndarray, "channels samples"]

DEFAULT_STEP = 0.5
_SECONDS_FOR_UNIT = 0.5
ZERO_PHASE = (
    "This decoder was trained with zero-phase filters, which look ahead. Live filters cannot, so it would "
    "see other signal than it learnt from."
)
ZERO_PHASE_REFUSAL = f"{ZERO_PHASE} Train it with --set causal=true, or give --allow_zero_phase."


class Decision(NamedTuple):
    time: float  # the end of the window, in seconds from the first sample
    prediction: Any  # the class of this window
    vote: Any  # the majority of the latest windows since the last gap
    probabilities: Float[np.ndarray, " classes"]


class SlidingDecoder:
    """Decodes continuous signal as it arrives. Its decisions do not depend on how that is cut into chunks.

    A sample with NaN is a gap: the filters, the window and the vote start again after it.
    An electrode is mended while it is flat, railed or noisy, unless the decoder has `repair` off.

    Args:
        decoder: one trained with `causal=True`, or `eegfuse.load("anycap")`.
        channels: the names of a chunk's rows.
        sfreq: the signal's rate in Hz.
        step: seconds between decisions.
        vote: decide by the majority of the latest 1, 3 or 5 windows.
        allow_zero_phase: accept a decoder whose filters look ahead, and run it with causal ones.
        bad_channels: electrodes that are known to be bad, and are mended throughout.
        warn: called with a sentence when an electrode goes bad, or the signal has another size or spectrum
            than in training. By default that is a Python warning.

    Example:
        ```python
        sliding = eegfuse.SlidingDecoder(decoder, ["C3", "Cz", "C4"], 250, vote=3)
        for chunk in amplifier:
            for decision in sliding.push(chunk):
                print(decision.time, decision.vote)
        ```
    """

    def __init__(
        self,
        decoder: Decoder,
        channels: Sequence[str],
        sfreq: float,
        *,
        step: float = DEFAULT_STEP,
        vote: int = 1,
        allow_zero_phase: bool = False,
        bad_channels: Sequence[str] = (),
        warn: Callable[[str], None] = warnings.warn,
    ) -> None:
        decoder = decoder.for_cap(channels, causal=True)
        if not (allow_zero_phase or all(each.preprocessing.causal for each in decoder.readers)):
            raise InputError(ZERO_PHASE_REFUSAL)
        check_timing(step, vote)
        self.decoder, self._sfreq, self._n_channels = decoder, sfreq, len(channels)
        self._rows = match_channels(channels, decoder.channels)
        if bad_channels and not any(each.preprocessing.repair for each in decoder.readers):
            raise InputError("This decoder was trained with repair=false, so it takes no bad_channels.")
        marked = select_channels(channels, bad_channels) if bad_channels else []
        # A whole number of the first member's samples. The windows of all end at the same times.
        self._step = max(1, round(step * decoder.sfreq)) / decoder.sfreq
        watcher = next((each for each in decoder.readers if each.preprocessing.repair), decoder.readers[0])
        self._members = [
            _Windows(each, channels, sfreq, self._step, marked, warn if each is watcher else lambda _: None)
            for each in decoder.readers
        ]
        self._in_microvolts: Callable[[Block], Block] = np.asarray
        if decoder.profile and decoder.profile.is_for_microvolts():
            seconds = min(_SECONDS_FOR_UNIT, (decoder.window[1] - decoder.window[0]) / 2)
            self._in_microvolts = VoltsWatch(self._rows, int(seconds * sfreq), warn)
        self._recent: deque[np.ndarray] = deque(maxlen=vote)
        self._seen = 0
        self._restart(0)
        self._unbroken = False

    def push(self, chunk: Block) -> list[Decision]:
        """Takes the next samples.

        Args:
            chunk: an array of (channels, samples) in microvolts or volts, of any length.

        Returns:
            The decisions that they complete, each with `time`, `prediction`, `vote` and `probabilities`.
        """
        chunk = np.asarray(chunk)
        if chunk.ndim != 2 or len(chunk) != self._n_channels:
            raise InputError(
                f"Expected a chunk of shape ({self._n_channels} channels, samples), got {chunk.shape}."
            )
        decisions: list[Decision] = []
        chunk, stop = self._in_microvolts(chunk), 0
        for start, stop in unbroken_stretches(chunk[self._rows]):
            if start > 0 or not self._unbroken:
                self._restart(self._seen + start)
            for member in self._members:
                member.take(chunk[:, start:stop])
            decisions += self._decisions()
        if chunk.shape[1]:
            self._unbroken = stop == chunk.shape[1]
        self._seen += chunk.shape[1]
        return decisions

    def warm_up(self) -> None:
        """Compiles the model now, which would otherwise delay the first decision."""
        self.decoder.combined([member.warm_up() for member in self._members])

    def _new_filter(self, preprocessing: Preprocessing) -> Callable[[Block], Block]:
        return preprocessing.stream(self._sfreq)

    def _restart(self, sample: int) -> None:
        for member in self._members:
            member.restart(sample / self._sfreq, self._new_filter(member.decoder.preprocessing))
        self._recent.clear()

    def _decisions(self) -> Iterator[Decision]:
        """One for each window that all members have decoded."""
        while all(member.decoded for member in self._members):
            times, each = zip(*(member.decoded.popleft() for member in self._members), strict=True)
            if all(own is not None for own in each):
                probabilities, classes = self.decoder.combined(each), self.decoder.classes
                self._recent.append(probabilities)
                winner = int(majority_vote(np.array(self._recent)))
                yield Decision(times[0], classes[probabilities.argmax()], classes[winner], probabilities)


class _WholeStretches(SlidingDecoder):
    """For a recording that is pushed at once, where filters may look ahead as they did in training."""

    def _new_filter(self, preprocessing: Preprocessing) -> Callable[[Block], Block]:
        return partial(preprocessing.apply, source_sfreq=self._sfreq)


class _Windows:
    """One model's windows: filtered, repaired, whitened and decoded, one every `step` seconds."""

    def __init__(
        self,
        decoder: Decoder,
        channels: Sequence[str],
        sfreq: float,
        step: float,
        marked: Sequence[int],
        warn: Callable[[str], None],
    ) -> None:
        self.decoder, self._rows = decoder, match_channels(channels, decoder.channels)
        self._step, self._length = step * decoder.sfreq, decoder.layout.n_samples
        # Each window's time and probabilities. Those are None until alignment has seen enough.
        self.decoded: deque[tuple[float, np.ndarray | None]] = deque()
        how = decoder.for_new_signal
        self._whitener, self._n_aligned = RunningWhitener(how.robust, how.cleaning), 0
        whole_step, self._watch = max(1, round(self._step)), None
        if how.repair or decoder.profile:
            is_marked = np.isin(self._rows, marked)
            self._watch = SignalWatch(how, decoder.profile, sfreq, whole_step, is_marked, warn)
        self._decode = _window_decoder(decoder, whole_step)

    def warm_up(self) -> np.ndarray:
        if self._watch:
            self._watch.warm_up()
        return self._decode(
            np.random.default_rng(0).standard_normal((len(self._rows), self._length), np.float32)
        )

    def restart(self, time: float, new_filter: Callable[[Block], Block]) -> None:
        """After a gap."""
        self._filter, self._began = new_filter, time
        self._buffer = np.zeros((len(self._rows), 0), np.float32)
        self._n_samples, self._n_windows = 0, 0  # since the gap
        self.decoded.clear()
        if self._watch:
            self._watch.restart()

    def take(self, chunk: Block) -> None:
        """Decodes the windows that an unbroken chunk completes."""
        chunk = chunk[self._rows]
        if self._watch:
            self._watch.take(chunk)
        processed = self._filter(chunk)
        signal = np.concatenate([self._buffer, processed], axis=1)
        self._n_samples += processed.shape[1]
        while (end := self._end_of(self._n_windows)) <= self._n_samples:
            stop, time = signal.shape[1] - (self._n_samples - end), self._began + end / self.decoder.sfreq
            window = signal[:, stop - self._length : stop]
            ready = self._whitened(self._watch.cleaned(window, end, time) if self._watch else window)
            self.decoded.append((time, None if ready is None else self._decode(ready)))
            self._n_windows += 1
        self._buffer = signal[:, -self._length :]

    def _end_of(self, window: int) -> int:
        return self._length + round(window * self._step)

    def _whitened(self, window: Block) -> Block | None:
        if not self.decoder.aligned:
            return window
        how = self.decoder.preprocessing
        if self.decoder.whitener is not None:
            return whitened(window, self.decoder.whitener, how)
        new = min(max(1, round(self._step)), self._length) if self._n_windows else self._length
        matrix, gain = self._whitener(filled(window, how), new)
        self._n_aligned += new
        return (
            whitened(window, gain * matrix, how)
            if self._n_aligned >= TRIALS_TO_ALIGN * self._length
            else None
        )


def _window_decoder(decoder: Decoder, step: int) -> Callable[[Block], np.ndarray]:
    """A window's probabilities. Where they are a mean over pieces, pieces of the last window are reused."""
    model = None if isinstance(decoder, BranchReader) else decoder.method.model(decoder.layout)
    length = model.window if isinstance(model, Scaled) and decoder.method.takes_waveforms else None
    if not length or step % length or (decoder.aligned and decoder.whitener is None):
        return lambda window: decoder.decode(np.ascontiguousarray(window)[None])[0]
    short = replace(decoder, preprocessing=replace(decoder.preprocessing, window=(0, length / decoder.sfreq)))
    known: dict[bytes, np.ndarray] = {}

    def by_pieces(window: Block) -> np.ndarray:
        nonlocal known
        pieces = [window[:, end - length : end] for end in range(length, window.shape[1] + 1, length)]
        keys = [piece.tobytes() for piece in pieces]
        known = {
            key: known[key] if key in known else short.decode(np.ascontiguousarray(piece)[None])[0]
            for key, piece in zip(keys, pieces, strict=True)
        }
        return np.mean([known[key] for key in keys], axis=0)

    return by_pieces


def slide_over(
    decoder: Decoder,
    signal: Block,
    channels: Sequence[str],
    sfreq: float,
    step: float,
    vote: int,
    **options: Any,
) -> list[Decision]:
    """The decisions on a whole recording. For a causal decoder they are those that it would make live."""
    sliding = _WholeStretches(
        decoder, channels, sfreq, step=step, vote=vote, allow_zero_phase=True, **options
    )
    return sliding.push(signal)


def check_timing(step: float, vote: int) -> None:
    if not 0 < step < math.inf:
        raise InputError(f"--step is the time between decisions and must be above 0 s, got {step:g}.")
    if vote not in REPETITIONS:
        raise InputError(f"--vote must be one of {', '.join(map(str, REPETITIONS))}, got {vote}.")
