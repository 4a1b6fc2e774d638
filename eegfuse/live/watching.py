"""Watching a live signal, by its past alone: its electrodes, its unit, and how it differs from training."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Bool, Float

from eegfuse.decoding.arrays import LARGEST_IN_VOLTS
from eegfuse.signal import cleaning, quality
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.signal.profile import Profile, sentences
from eegfuse.signal.quality import Fault
from eegfuse.signal.traits import Traits, traits_of

Block = Float[np.ndarray, "channels samples"]

_WINDOWS_REMEMBERED = 4  # a sign lasts if it holds for half of as many windows' lengths
_CHANGE = 1.7  # the factor in an electrode's roughness at which a window is judged anew
_QUIET_SECONDS = 30.0  # for which an electrode must have been sound before it is warned of again
_STRETCHES_COMPARED = 12  # the latest windows without overlap, whose median is compared with training
_FEWEST_COMPARED = 3  # so that one artifact is no change of gain


class SignalWatch:
    """Cleans each window by its unfiltered signal, and warns of what is wrong with that.

    Args:
        preprocessing: the decoder's.
        profile: of the decoder's training, if it has one.
        sfreq: the rate of the unfiltered signal.
        step: the decoder's samples between windows.
        marked: which electrodes are bad throughout.
        warn: called with a sentence when an electrode goes bad, or the signal is unlike training.
    """

    def __init__(
        self,
        preprocessing: Preprocessing,
        profile: Profile | None,
        sfreq: float,
        step: int,
        marked: Bool[np.ndarray, " channels"],
        warn: Callable[[str], None],
    ) -> None:
        from eegfuse.signal.filters import resampling_ratio

        self._preprocessing, self._channels, self._profile = preprocessing, preprocessing.channels, profile
        self._sfreq, self._marked, self._warn = sfreq, marked, warn
        self._loud = np.isin(self._channels, preprocessing.loud_channels or ())
        self._ratio = resampling_ratio(sfreq, preprocessing.sfreq)
        self._length = max(1, (preprocessing.n_samples - 1) // self._ratio)
        self._newest = max(step // self._ratio + 1, round(sfreq / 4))
        remembered = max(quality.NEIGHBOURS, _WINDOWS_REMEMBERED * preprocessing.n_samples // step)
        self._signs: deque[np.ndarray] = deque(maxlen=remembered)
        self._last_bad = np.full(len(marked), -np.inf)
        self._traits: deque[Traits] = deque(maxlen=_STRETCHES_COMPARED)
        self._differences: dict[str, str] = {}  # all that were warned of
        self.restart()

    def restart(self) -> None:
        """After a gap. What is known of the electrodes is kept."""
        self._raw, self._dropped = np.zeros((len(self._channels), 0), np.float32), 0
        self._judged: tuple[int, np.ndarray, quality.Measures] | None = None  # with its start and roughness
        self._next_compared = 0

    def take(self, chunk: Block) -> None:
        self._raw = np.concatenate([self._raw, chunk], axis=1)

    def cleaned(self, window: Block, end: int, time: float) -> Block:
        """A processed window, which ends `end` of its samples after the last gap, at `time` seconds."""
        how, is_current = self._preprocessing, self._preprocessing.cleaning > 1
        if is_current:
            start = how.unfiltered_span(end - how.n_samples, self._sfreq).start
        else:
            start = max(0, (end - 1) // self._ratio + 1 - self._length)
        self._raw, self._dropped = self._raw[:, start - self._dropped :], start
        raw, bad = self._raw[:, : self._length], np.zeros(len(self._channels), bool)
        is_compared = self._profile is not None and start >= self._next_compared
        if how.repair or is_compared:
            measures = (
                quality.measured([raw], self._sfreq) if is_current else self._measured_lazily(raw, start)
            )
        if how.repair:
            bad = self._bad_electrodes(quality.without_noise_of(measures.signs, self._loud), time)
        if self._profile and is_compared:
            self._next_compared = start + self._length
            traits = traits_of(measures, self._sfreq)
            traits["sizes"][:, bad] = np.nan
            self._compare(self._profile, traits, time)
        window = cleaning.mended(window, bad, how) if bad.any() else window
        if is_current and how.usual_powers:
            cleaning.limit_outliers((window := window.copy())[None], [0], how)
        return window

    def warm_up(self) -> None:
        """Loads MNE now, which would otherwise delay the decision at which an electrode goes bad."""
        if self._preprocessing.repair:
            first = np.arange(len(self._channels)) == 0
            cleaning.repaired(np.zeros((len(first), 1), np.float32), self._channels, first)

    def _bad_electrodes(self, signs: quality.Signs, time: float) -> Bool[np.ndarray, " channels"]:
        """Of this window. Only a fault that lasts or is strong gets a warning."""
        self._signs.append(signs[0])
        lasting = np.where(self._marked, Fault.MARKED, quality.lasting_fault(self._signs))
        faults = np.where(lasting, lasting, quality.sudden_faults(signs)[0])
        mending = "left out" if self._preprocessing.leave_out else "made from the others"
        remedy = "No electrode is sound." if faults.all() else f"It is {mending} while that lasts."
        for row in np.flatnonzero((faults > 0) & (time - self._last_bad > _QUIET_SECONDS)):
            self._warn(f"{self._channels[row]} is {Fault(faults[row]).word} at {time:.1f} s. {remedy}")
        self._last_bad[faults > 0] = time
        return (
            self._marked | (quality.faults_alone(signs)[0] > 0)
            if self._preprocessing.cleaning > 1
            else faults > 0
        )

    def _compare(self, profile: Profile, traits: Traits, time: float) -> None:
        is_settled = len(self._traits) == _STRETCHES_COMPARED
        self._traits.append(traits)
        found = profile.differences(np.concatenate(self._traits), self._preprocessing)
        if is_settled:  # a rate does not change, and in an hour some stretch would fit another by chance
            found.pop("rate", None)
        if len(self._traits) < _FEWEST_COMPARED:
            found = {kind: text for kind, text in found.items() if kind == "unit"}
        new = {kind: text for kind, text in found.items() if kind not in self._differences}
        self._differences |= new
        for sentence in sentences(f"At {time:.1f} s the signal", new):
            self._warn(sentence)

    def _measured_lazily(self, raw: Block, start: int) -> quality.Measures:
        """As the cleaning of release 0.3 did: a sound verdict stands for up to a window's length."""
        roughness = np.abs(np.diff(raw[:, -self._newest :])).sum(axis=1)
        if self._judged:
            then, before, measures = self._judged
            is_steady = ((roughness < _CHANGE * before) & (before < _CHANGE * roughness)).all()
            if is_steady and measures.signs.max() < 1 and start - then < self._length:
                return measures
        self._judged = start, roughness, quality.measured([raw], self._sfreq)
        return self._judged[2]


class VoltsWatch:
    """Converts a signal that is evidently in volts, as `Decoder.predict` does. Its first samples decide.

    Args:
        rows: the channels to judge by.
        length: the samples to judge by, which are held back until they have all come.
        warn: called with a sentence if the signal is converted.
    """

    def __init__(self, rows: Sequence[int], length: int, warn: Callable[[str], None]) -> None:
        self._rows, self._length, self._warn = list(rows), max(2, length), warn
        self._held: list[Block] = []
        self._in_volts: bool | None = None

    def __call__(self, chunk: Block) -> Block:
        if self._in_volts is not None:
            return chunk * np.float32(1e6) if self._in_volts else chunk
        signal, start = np.hstack([*self._held, chunk]), 0
        present = np.r_[np.flatnonzero(np.isfinite(signal[self._rows]).all(axis=0)), signal.shape[1]]
        while (start := present[np.searchsorted(present, start)]) + self._length <= signal.shape[1]:
            first = signal[self._rows, start : start + self._length]
            spreads = (np.nanmax(first, axis=1) - np.nanmin(first, axis=1)) / 2
            if (spreads > 0).any():
                self._in_volts = bool(np.median(spreads[spreads > 0]) < LARGEST_IN_VOLTS)
                if self._in_volts:
                    self._warn("By its size the signal is in volts, and it is read so. --units=V says that.")
                return np.hstack([signal[:, :start], self(signal[:, start:])])
            start += self._length
        self._held = [signal[:, start:]]
        return signal[:, :start]
