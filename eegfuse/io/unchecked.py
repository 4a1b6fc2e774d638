"""What every format's reader returns: a file's EEG and events, before units and names are settled."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from eegfuse.data.notes import Note, Topic
from eegfuse.errors import InputError
from eegfuse.io.columns import Column
from eegfuse.io.options import MICROVOLTS_IN, check_size

UNLABELLED_EPOCH = "epoch"
HIDDEN_CUE = "783"  # GDF's code for a cue whose class is withheld
NO_LABELS = Note(
    "Its epochs have no labels: name their variable with --label_column, or their file with --events_file.",
    Topic.NO_LABELS,
)
USUAL_TRIAL = 4.0  # seconds
SHORTEST_TRIAL = 0.25  # seconds; a value held for less is a pulse
_SHORTEST_DURATION = 1.0  # seconds; a shorter duration is that of a cue on the screen, not of its trial


class Mark(NamedTuple):
    """An event with its length, as the readers pass it around."""

    sample: int
    name: str
    length: int = 0  # in samples; 0 if unknown
    flagged: bool = False
    origin: str = ""  # if it is one of several windows of a trial, that trial
    alias: str = ""  # another name that --classes may know it by


class Owner(NamedTuple):
    """The subject, session and run that begin at a sample of a file. An empty name is unknown."""

    sample: int
    subject: str
    session: str
    run: str = ""


@dataclass(eq=False)
class UncheckedRecording:
    signal: Float[np.ndarray, "channels samples"]
    sfreq: float
    channels: Sequence[str]
    events: list[Mark] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unit: str | None = None  # as the file states it
    gain: float = 1.0  # turns `signal` into that unit
    padding: int = 0  # NaN samples that the reader put in for gaps and between epochs
    window: tuple[float, float] | None = None  # what the file's own epochs span, in seconds from the cue
    clock: Float[np.ndarray, " samples"] | None = None  # each sample's time stamp in seconds
    first_sample: int = 0  # where MNE's event files start counting
    positions: Int[np.ndarray, " stored"] | None = None  # where each stored sample went, if there is padding
    counter: Column | None = None  # the file's own count of its stored samples
    trial_starts: list[int] = field(default_factory=list)  # by a column of trial numbers
    owners: list[Owner] = field(default_factory=list)
    seams: list[int] = field(default_factory=list)  # NaN samples between stretches that are not one signal
    bads: Collection[str] = ()  # those of `channels` that the file marks as bad

    @property
    def n_stored(self) -> int:
        return self.signal.shape[1] - self.padding

    @property
    def duration(self) -> float:
        return self.signal.shape[1] / self.sfreq

    def sample_of(self, stored: int) -> int:
        if self.positions is None or stored < 0:
            return stored
        return int(self.positions[stored]) if stored < len(self.positions) else stored + self.padding

    def moved_past_gaps(self, marks: Iterable[Mark]) -> list[Mark]:
        """Moves marks that count stored samples to their places in the signal."""
        moved = []
        for mark in marks:
            first, last = self.sample_of(mark.sample), self.sample_of(mark.sample + mark.length - 1)
            moved.append(mark._replace(sample=first, length=mark.length and last + 1 - first))
        return moved

    def set_units(self, units: Sequence[str | None]) -> None:
        """Brings channels with different stated units to that of the first."""
        self.unit = next(filter(None, units), None)
        for channel, unit in zip(self.signal, units, strict=True):
            if unit and self.unit and unit != self.unit:
                channel *= MICROVOLTS_IN[unit] / MICROVOLTS_IN[self.unit]


def trial_length(duration: float, sfreq: float) -> int:
    """The samples in an event's stated duration, if that can be its trial's; else 0."""
    return round(duration * sfreq) if _SHORTEST_DURATION <= duration < np.inf else 0


def join(parts: Sequence[UncheckedRecording]) -> UncheckedRecording:
    """Puts separate stretches end to end, with a NaN between them so that no filter or trial spans two."""
    first = parts[0]
    if any((part.sfreq, list(part.channels)) != (first.sfreq, list(first.channels)) for part in parts):
        raise InputError("Its parts differ in channels or sampling rate: choose one with --array.")
    starts = np.cumsum([0] + [part.signal.shape[1] + 1 for part in parts]).tolist()
    check_size(len(first.channels), starts[-1])
    signal = np.full((len(first.channels), starts[-1] - 1), np.nan, np.float32)
    events, owners, seams = [], [], [start - 1 for start in starts[1:-1]]
    for part, start in zip(parts, starts, strict=False):
        signal[:, start : start + part.signal.shape[1]] = part.signal
        events += [event._replace(sample=event.sample + start) for event in part.events]
        owners += [owner._replace(sample=owner.sample + start) for owner in part.owners]
        seams += [seam + start for seam in part.seams]
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    padding = sum(part.padding for part in parts) + len(parts) - 1
    joined = replace(first, signal=signal, events=events, notes=notes, padding=padding, owners=owners)
    return replace(joined, clock=None, positions=None, counter=None, trial_starts=[], seams=seams)


def from_epochs(
    epochs: Sequence[np.ndarray] | Float[np.ndarray, "trials channels samples"],
    sfreq: float,
    channels: Sequence[str],
    labels: Sequence[str],
    start: float | Sequence[float],
    owners: Sequence[Owner] = (),
) -> UncheckedRecording:
    """One stretch with an event at each epoch's time zero. The epochs may differ in length.

    `start` is the time of their first samples, and the `owners` count epochs in place of samples.
    """
    starts, lengths = np.broadcast_to(start, len(epochs)), np.array([epoch.shape[1] for epoch in epochs])
    zeros = -np.rint(starts * sfreq)
    # An epoch that begins after its cue, or ends before it, is padded to reach it.
    pads = np.maximum(0, np.c_[-zeros, zeros + 1 - lengths])
    check_size(len(channels), lengths.sum() + pads.sum())
    parts = []
    for epoch, label, zero, pad in zip(epochs, labels, zeros, pads.astype(int).tolist(), strict=True):
        padded = (
            np.pad(epoch.astype(np.float32), ((0, 0), pad), constant_values=np.nan) if any(pad) else epoch
        )
        cue = Mark(int(zero) + pad[0], label)
        parts.append(UncheckedRecording(padded, sfreq, channels, [cue], padding=sum(pad)))
    joined = join(parts)
    joined.owners = [o._replace(sample=o.sample and joined.seams[o.sample - 1] + 1) for o in owners]
    # MNE counts both ends, so 0 to 4 s is one sample more than a round number.
    n_after_cue = lengths - zeros
    ends = (n_after_cue - (n_after_cue % max(1, round(sfreq / 2)) == 1)) / sfreq
    first, end = float(0 - zeros.min()) / sfreq, usual_shortest(ends.tolist())
    joined.window = (max(0.0, first) if end > 0 else first, end)
    until = f"{end:g}" if ends.min() == ends.max() else f"between {ends.min():g} and {ends.max():g}"
    joined.notes.append(f"The file holds {len(epochs)} epochs, from {starts.min():g} to {until} s.")
    return joined


def usual_shortest(lengths: Sequence[float]) -> float:
    """The least length, leaving aside a few trials that were cut short, which should not shorten all."""
    typical = float(np.median(lengths))
    return min(length for length in lengths if length >= typical - abs(typical) / 4)
