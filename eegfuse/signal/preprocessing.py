"""Filtering and resampling of continuous signal, before trials are cut. Nothing here is fitted."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import lru_cache, partial
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from eegfuse import limits
from eegfuse.data.trials import BranchedLayout, Layout
from eegfuse.errors import InputError
from eegfuse.signal.threads import on_all_cores

if TYPE_CHECKING:
    from eegfuse.signal.filters import Sections

Block = Float[np.ndarray, "channels samples"]

# Multiples of a channel's usual swing. Signal beyond the first is turned down; on PhysioNet that is one
# second in a thousand, on any of 64 electrodes. The moving standardisation ignores signal beyond the second.
_BURST_LIMIT, _STANDARDISING_LIMIT = 8.0, 3.0
_USUAL_SFREQ = 250.0
_GROUP_VALUES = 2**18  # for one thread at a time, so that a long recording is never whole in float64


@dataclass(frozen=True)
class Preprocessing:
    """Channel choice, limiting of bursts, offset removal, resampling, filters and standardisation.

    They come in that order. SciPy is imported on use, so that a run on cached trials starts without it.
    """

    channels: tuple[str, ...] = ("all",)
    sfreq: float = 0.0  # 0 keeps the rate of the first recording
    window: tuple[float, float] = (0.0, 4.0)
    bands: tuple[tuple[float, float], ...] = ()
    order: int = 4
    notch: float = 0.0
    standardise: bool = False
    causal: bool = False
    robust: bool = False  # bursts and outlying trials are scaled down, and count little in alignment
    repair: bool = False  # bad electrodes are interpolated
    highest_sfreq: float = 0.0  # if `sfreq` is 0, a higher rate than this becomes 250 Hz; 0 for no limit
    cleaning: int = 1  # the version of `robust` and `repair`, as in `Method`
    limit_trials: bool = True  # false for a method whose fit resists outlying trials by itself
    leave_out: bool = False  # bad electrodes are zeroed and not interpolated, for a model that knows that
    # What a decoder remembers of training. With None, each recording is judged by its own trials.
    loud_channels: tuple[str, ...] | None = None  # electrodes that are kept when they are loud
    usual_powers: tuple[float, ...] | None = None  # of each electrode, by which outlying trials are limited

    def __post_init__(self) -> None:
        limits.check_window(self.window)
        for low, high in self.bands:
            if not low >= 0 or not (high == 0 or high > low):
                raise InputError(f"A band needs 0 <= low < high, in Hz, got {low:g},{high:g}.")

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Preprocessing":
        tuples: dict[str, Any] = {name: tuple(fields[name]) for name in ("channels", "window")}
        tuples["bands"] = tuple(map(tuple, fields["bands"]))
        if "others" in fields:
            tuples["others"] = tuple(map(Preprocessing.from_json, fields["others"]))
            return BranchedPreprocessing(**fields | tuples)
        return cls(**fields | tuples)

    @property
    def pieces(self) -> tuple["Preprocessing", ...]:
        """Those whose results lie side by side in a trial: for most methods, just this one."""
        return (self,)

    def settled(self, source_sfreq: float) -> "Preprocessing":
        """With the rate that signal of this rate is converted to."""
        return replace(self, sfreq=self.rate_for(source_sfreq))

    def layout(self, classes: Sequence[Any]) -> Layout:
        """Of its trials, once its channels and rate are settled."""
        return Layout(self.channels, self.sfreq, self.n_samples, tuple(map(str, classes)))

    @property
    def n_samples(self) -> int:
        return round((self.window[1] - self.window[0]) * self.sfreq)

    def rate_for(self, source_sfreq: float) -> float:
        """The rate that signal of this rate is converted to."""
        return float(self.sfreq or (_USUAL_SFREQ if 0 < self.highest_sfreq < source_sfreq else source_sfreq))

    def on_keeping(self, source_sfreq: float) -> list[str]:
        """A note on how to keep this rate, if it is converted only because it is above `highest_sfreq`."""
        if self.sfreq or self.rate_for(source_sfreq) == source_sfreq:
            return []
        return [f"The model's kernels are made for that rate; --set resample={source_sfreq:g} keeps theirs."]

    def first_sample(self, cue: int, source_sfreq: float) -> int:
        """Where a trial starts in the processed signal, given its cue's sample in the source."""
        from eegfuse.signal.filters import resampling_ratio

        return round(cue * resampling_ratio(source_sfreq, self.sfreq)) + round(self.window[0] * self.sfreq)

    def unfiltered_span(self, first: int, source_sfreq: float) -> slice:
        """The samples by which the window at `first` is judged. A stream has them when the window ends."""
        from eegfuse.signal.filters import resampling_ratio

        ratio = resampling_ratio(source_sfreq, self.sfreq)
        return slice(first // ratio, first // ratio + max(1, (self.n_samples - 1) // ratio))

    def apply(self, signal: Block, source_sfreq: float) -> Block:
        """Processes one stretch without gaps, its channels already chosen."""
        from scipy.signal import resample_poly

        from eegfuse.signal import bursts, filters

        if self.causal:
            return self.stream(source_sfreq)(signal)
        ratio, sections = filters.resampling_ratio(source_sfreq, self.sfreq), self._sections()
        steadied = (
            partial(bursts.without_bursts, sfreq=self.sfreq, times=_STANDARDISING_LIMIT)
            if self.robust
            else None
        )

        result = np.empty((len(signal), math.ceil(signal.shape[1] * ratio)), np.float32)

        def filtered(rows: Block) -> Block:
            offset = rows.mean(axis=1, keepdims=True, dtype=np.float64)
            if ratio != 1:
                rows = resample_poly(
                    rows - offset, ratio.numerator, ratio.denominator, axis=1, padtype="edge"
                )
            return filters.filter_zero_phase(sections, rows, offset if ratio == 1 else 0.0)

        def process(group: slice) -> None:
            raw = signal[group]
            limited = bursts.without_bursts(raw, source_sfreq, _BURST_LIMIT) if self.robust else raw
            rows = filtered(limited)
            if self.cleaning > 1 and limited is not raw and (hit := (limited != raw).any(axis=1)).any():
                removed = raw[hit] - limited[hit]
                rows[hit] += bursts.in_their_place(removed, filtered(removed))
            if self.standardise:
                rows = filters.MovingStandardiser(len(rows), steadied=steadied)(rows)
            result[group] = rows

        size = max(1, _GROUP_VALUES // max(1, signal.shape[1]))
        groups = [slice(first, first + size) for first in range(0, len(signal), size)]
        on_all_cores(process, groups)
        return result

    def stream(self, source_sfreq: float) -> Callable[[Block], Block]:
        """The causal form of `apply`: a function to call with each next chunk."""
        from eegfuse.signal import bursts, filters

        n_channels = len(self.channels)
        ratio = filters.resampling_ratio(source_sfreq, self.sfreq)
        new_filter = partial(filters.CausalFilter, self._sections(), n_channels)

        def new_resampler() -> Callable[[Block], Block]:
            return filters.CausalResampler(ratio, n_channels) if ratio != 1 else np.asarray

        steps: list[Callable[[Block], Block]] = [new_resampler(), new_filter()]
        if self.robust:
            limiter = bursts.BurstLimiter(n_channels, source_sfreq, _BURST_LIMIT)
            in_place = self.cleaning > 1
            steps = (
                [bursts.BurstsInPlace(limiter, new_resampler, new_filter)] if in_place else [limiter, *steps]
            )
        if self.standardise:
            steadied = (
                bursts.BurstLimiter(n_channels, self.sfreq, _STANDARDISING_LIMIT) if self.robust else None
            )
            steps.append(filters.MovingStandardiser(n_channels, steadied=steadied))
        return _Stream(steps)

    def _sections(self) -> "Sections":
        return _filter_sections(tuple(map(tuple, self.bands)), self.notch, self.sfreq, self.order).copy()


@dataclass(frozen=True)
class BranchedPreprocessing(Preprocessing):
    """For branches that differ in it. It acts as the first's, whose channels and window all share."""

    others: tuple[Preprocessing, ...] = ()

    @classmethod
    def of(cls, by_branch: Sequence[Preprocessing]) -> Preprocessing:
        first, *others = by_branch
        return cls(**vars(first), others=tuple(others)) if set(others) - {first} else first

    @property
    def by_branch(self) -> tuple[Preprocessing, ...]:
        first = Preprocessing(**{each.name: getattr(self, each.name) for each in fields(Preprocessing)})
        return first, *(replace(other, channels=self.channels, window=self.window) for other in self.others)

    @property
    def pieces(self) -> tuple[Preprocessing, ...]:
        return tuple(dict.fromkeys(self.by_branch))

    def settled(self, source_sfreq: float) -> Preprocessing:
        return self.of([each.settled(source_sfreq) for each in self.by_branch])

    def layout(self, classes: Sequence[Any]) -> Layout:
        ends = dict(zip(self.pieces, accumulate(piece.n_samples for piece in self.pieces), strict=True))
        branches = tuple((each.sfreq, ends[each] - each.n_samples, ends[each]) for each in self.by_branch)
        return BranchedLayout(self.channels, self.sfreq, self.n_samples, tuple(map(str, classes)), branches)


@lru_cache(maxsize=16)
def _filter_sections(
    bands: tuple[tuple[float, float], ...], notch: float, sfreq: float, order: int
) -> "Sections":
    """Designing a filter takes longer than passing a trial through it."""
    from eegfuse.signal import filters

    passes = [filters.band_sections(low, high, sfreq, order) for low, high in bands]
    return np.concatenate([filters.notch_sections(notch, sfreq), *passes])


class _Stream:
    def __init__(self, steps: list[Callable[[Block], Block]]) -> None:
        self._steps = steps
        self._offset: Block | None = None

    def __call__(self, chunk: Block) -> Block:
        if chunk.shape[1]:
            # Starting from zero spares the filters a step of the size of the amplifier's offset.
            if self._offset is None:
                self._offset = chunk[:, :1].astype(np.float64)
            chunk = chunk - self._offset
        for step in self._steps:
            if chunk.shape[1]:
                chunk = step(chunk)
        return chunk.astype(np.float32)
