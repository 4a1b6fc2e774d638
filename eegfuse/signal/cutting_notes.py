"""Notes for the user on cutting trials: dropped trials, gaps, overlaps and missing electrodes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from eegfuse.data.channels import select_channels
from eegfuse.data.notes import alike, among, listing
from eegfuse.data.recording import Event, Recording, unbroken_stretches
from eegfuse.signal.cleaning_notes import CleaningNotes
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.wording import counted

_BRIDGEABLE = 0.02  # seconds; a straight line over a longer gap would erase the rhythms
_SHORTEST_ADVISED = 0.5  # seconds of a window


@dataclass
class CuttingNotes:
    """Collects what was found in each recording, and says each thing once."""

    cleaning: CleaningNotes
    lacking: dict[str, str] = field(default_factory=dict)  # by electrode, the first place that lacks it
    extra: dict[str, None] = field(default_factory=dict)  # electrodes that only later recordings have
    n_recordings: int = 0
    notes: list[tuple[str, str]] = field(default_factory=list)  # place and note
    rates: set[float] = field(default_factory=set)
    dropped: list[tuple[str, int, int]] = field(default_factory=list)  # place, trials dropped, cues
    short_gaps: list[int] = field(default_factory=list)  # their lengths, where they cost trials
    gaps: list[int] = field(default_factory=list)  # likewise, of any length
    # For each cue of a recording with such gaps, the seconds of unbroken signal from its window's start.
    reaches: list[float] = field(default_factory=list)
    overlaps: list[float] = field(default_factory=list)  # seconds to a next cue that lies inside a window

    def add(
        self,
        recording: Recording,
        place: str,
        cues: list[Event],
        kept: list[bool],
        preprocessing: Preprocessing,
    ) -> None:
        self.n_recordings += 1
        self.notes += [(place, note) for note in recording.notes]
        self.rates.add(recording.sfreq)
        samples = np.array([cue.sample for cue in cues], int)
        later = np.r_[np.unique(samples), np.inf]
        distances = (later[np.searchsorted(later, samples, "right")] - samples)[np.array(kept, bool)]
        inside = distances + 1 < preprocessing.window[1] * recording.sfreq
        self.overlaps += (distances[inside] / recording.sfreq).tolist()
        if not all(kept):
            self.dropped.append((place, kept.count(False), len(kept)))
            rows = select_channels(recording.channels, preprocessing.channels)
            edges = np.array(list(unbroken_stretches(recording.signal[rows])), int).ravel()
            gaps = edges[2::2] - edges[1:-1:2]
            if len(gaps) > len(cues):  # more than the joins between epochs
                self.short_gaps += gaps[gaps <= _BRIDGEABLE * recording.sfreq].tolist()
            if len(edges):
                starts = samples + round(preprocessing.window[0] * recording.sfreq)
                following = np.searchsorted(edges, starts, "right")
                reaches = np.where(following % 2, edges[np.minimum(following, len(edges) - 1)] - starts, 0)
                self.reaches += (reaches / recording.sfreq).tolist()
                if len(gaps) != len(cues) - 1 or np.ptp(np.r_[gaps, 1]) > 0:  # not just joins between epochs
                    self.gaps += gaps.tolist()

    def add_electrodes(
        self,
        place: str,
        so_far: Sequence[str],
        shared: Sequence[str],
        recording: Recording,
        wanted: Sequence[str],
    ) -> None:
        self.lacking |= {name: place for name in so_far if name not in shared}
        used = select_channels(recording.channels, shared)
        unused = [
            recording.channels[row] for row in select_channels(recording.channels, wanted) if row not in used
        ]
        self.extra |= dict.fromkeys(name for name in unused if name not in self.lacking)

    def on_gaps(self, start: float) -> str:
        """Why trials were lost, and what would keep them. Their windows begin at `start`."""
        if self.short_gaps:
            return self._on_short_gaps()
        causes = []
        if self.gaps:
            causes.append(f"The signal has {counted(len(self.gaps), 'gap')} where samples were lost.")
        seconds = np.floor(10 * np.quantile(self.reaches or [0], 0.1, method="lower")) / 10
        if seconds >= _SHORTEST_ADVISED and start + seconds < self.cleaning.preprocessing.window[1]:
            causes.append(f"--window={start:g},{start + seconds:g} fits nine cues in ten or more.")
        elif self.gaps:
            causes.append("Choose a --window that lies between the gaps.")
        return " ".join(causes)

    def _on_short_gaps(self) -> str:
        longest = max(self.short_gaps)
        return (
            f"The signal has {counted(len(self.short_gaps), 'gap')} of {'up to ' * (longest > 1)}"
            f"{counted(longest, 'sample')}; --bridge={longest} draws straight lines over lost samples."
        )

    def summary(self, preprocessing: Preprocessing, on_cleaning: Iterable[str]) -> Iterator[str]:
        """All the notes, starting with those about changes to the trials."""
        if self.lacking or self.extra:
            missing = [f"{name} is missing in {place}" for name, place in self.lacking.items()]
            missing += [f"{name} is missing in the first recording" for name in self.extra]
            yield (
                f"The recordings differ in their electrodes: {listing(missing, 8, '; ')}. "
                f"The trials have the {len(preprocessing.channels)} that all share: "
                f"{listing(preprocessing.channels)}."
            )
        yield from on_cleaning
        if self.overlaps:
            yield (
                f"In {counted(len(self.overlaps), 'trial')} the window runs past the next cue, which comes "
                f"after as little as {min(self.overlaps):.3g} s. A shorter --window keeps the trials apart."
            )
        if self.dropped:
            places, lost, cues = zip(*self.dropped, strict=True)
            yield (
                f"{_sentence_start(places)}: dropped {sum(lost)} of {sum(cues)} trials that touch a gap or "
                f"run off the end. {self.on_gaps(preprocessing.window[0])}"
            ).strip()
        for rate in sorted(self.rates - {preprocessing.sfreq}):
            note = f"Recordings at {rate:g} Hz were resampled to {preprocessing.sfreq:g} Hz."
            yield " ".join([note, *self.cleaning.preprocessing.on_keeping(rate)])
        for where, texts in alike(self.notes):
            everywhere = len(where) == self.n_recordings > 1 and len(set(texts)) == 1
            start = f"In all {len(where)} recordings" if everywhere else _sentence_start(where)
            yield f"{start}: {texts[0]}"


def _sentence_start(places: Sequence[str]) -> str:
    return "In " * (len(places) > 1) + among(places)
