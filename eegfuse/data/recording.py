"""A continuous recording, and a collection of them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

KEPT_DATA = "This run keeps the data that an earlier release began it on. In a new folder, {}."


class Event(NamedTuple):
    sample: int  # zero-based; for a trial, the cue
    name: str
    flagged: bool = False  # marked as an artifact by whoever recorded it; such trials are kept


@dataclass(frozen=True, eq=False)
class Recording:
    """One unbroken run of EEG in microvolts. Lost samples are NaN."""

    signal: Float[np.ndarray, "channels samples"]
    sfreq: float
    channels: tuple[str, ...]
    events: tuple[Event, ...] = ()
    subject: str = "1"
    session: str = "1"
    run: str = "1"
    notes: tuple[str, ...] = ()  # what reading it found or changed, for the user
    one_class: bool = False  # all of it has its event's class, so windows are cut back to back
    title: str = ""  # its file's name, if several recordings make one run
    bad_channels: tuple[str, ...] = ()  # those of `channels` that its file marks as bad
    # Maps an event's sample to the trial that it was cut from. A trial's events stay on one side of a split.
    origins: Mapping[int, int | str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Corpus:
    """The recordings of a dataset, read one at a time, and what is needed to cut trials from them.

    `read` yields recordings by subject, then in recording order, so a subject's last session is the one
    that the `sessions` protocol tests on. Events whose name is not a class are ignored.
    """

    name: str
    read: Callable[[], Iterator[Recording]]
    classes: tuple[str, ...]  # a class's id is its position here
    window: tuple[float, float] = (0.0, 4.0)  # seconds from the cue
    protocol: str = "sessions"  # used when the user names none
    simulated: bool = False
    checksums: Mapping[str, str] = field(default_factory=dict)  # SHA-256 by source file name
    notes: tuple[str, ...] = ()
    source: Mapping[str, Any] = field(default_factory=dict)  # the arguments that would load it again
    sidecars: frozenset[str] = frozenset()  # the files among `checksums` that hold no signal
    caveats: tuple[str, ...] = ()  # warnings that stand under the table of any run on this data
    # Gives the same data as release 0.3 read it, for the runs that it began; or None if that is no different.
    earlier: Callable[[], "Corpus | None"] | None = None
    version: int = 2  # 1 for what `earlier` gives

    @property
    def signal_checksums(self) -> dict[str, str]:
        """The checksums that identify recordings. Different people's sidecars are often equal."""
        return {name: value for name, value in self.checksums.items() if name not in self.sidecars}


def unbroken_stretches(signal: Float[np.ndarray, "channels samples"]) -> Iterator[tuple[int, int]]:
    """Start and stop of each stretch in which every channel has a value."""
    present = np.isfinite(signal).all(axis=0)
    edges = np.flatnonzero(np.diff(present, prepend=False, append=False)).tolist()
    return zip(edges[::2], edges[1::2], strict=True)
