"""What every format's reader returns, and the checks that make a Recording of it."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float, Int

from eegfuse.data.channels import standard_name
from eegfuse.data.recording import Event, Recording
from eegfuse.errors import InputError
from eegfuse.io.options import MICROVOLTS_IN, ReadOptions, check_size, unit_named

# Standard deviations within a second, in microvolts.
_USUAL = (0.2, 5e3)
_POSSIBLE = (1e-3, 1e5)
_LARGE_OFFSET = 1e3


@dataclass(eq=False)
class UncheckedRecording:
    """A file's EEG and events, before its units and names are settled."""

    signal: Float[np.ndarray, "channels samples"]
    sfreq: float
    channels: Sequence[str]
    events: list[Event]
    notes: list[str] = field(default_factory=list)
    unit: str | None = None  # as the file states it
    padding: int = 0  # NaN samples that the reader put in for gaps and between epochs
    window: tuple[float, float] | None = None  # what the file's own epochs span, in seconds from the cue
    clock: Float[np.ndarray, " samples"] | None = None  # each sample's time stamp in seconds
    first_sample: int = 0  # where MNE's event files start counting
    positions: Int[np.ndarray, " stored"] | None = None  # where each stored sample went, if there is padding

    def sample_of(self, stored: int) -> int:
        if self.positions is None or stored < 0:
            return stored
        return int(self.positions[stored]) if stored < len(self.positions) else stored + self.padding


def listing(names: Iterable[str], most: int = 12) -> str:
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def join(parts: Sequence[UncheckedRecording], gap: int = 1) -> UncheckedRecording:
    """Puts separate stretches end to end, with NaN between them so that no filter or trial spans two."""
    first = parts[0]
    if any((part.sfreq, list(part.channels)) != (first.sfreq, list(first.channels)) for part in parts):
        raise InputError("Its parts differ in channels or sampling rate: choose one with --array.")
    starts = np.cumsum([0] + [part.signal.shape[1] + gap for part in parts]).tolist()
    check_size(len(first.channels), starts[-1])
    signal = np.full((len(first.channels), starts[-1] - gap), np.nan, np.float32)
    events = []
    for part, start in zip(parts, starts, strict=False):
        signal[:, start : start + part.signal.shape[1]] = part.signal
        events += [event._replace(sample=event.sample + start) for event in part.events]
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    padding = sum(part.padding for part in parts) + gap * (len(parts) - 1)
    return replace(
        first, signal=signal, events=events, notes=notes, padding=padding, clock=None, positions=None
    )


def from_epochs(
    epochs: Float[np.ndarray, "trials channels samples"],
    sfreq: float,
    channels: Sequence[str],
    labels: Sequence[str],
    start: float,
) -> UncheckedRecording:
    """One stretch with an event at each epoch's time zero; `start` is the time of an epoch's first sample."""
    n_trials, n_channels, n_samples = epochs.shape
    zero = -round(start * sfreq)
    # An epoch that begins after its cue, or ends before it, is padded to reach it.
    before, after = max(0, -zero), max(0, zero + 1 - n_samples)
    check_size(n_channels, n_trials * (before + n_samples + after))
    if before or after:
        epochs = np.pad(epochs.astype(np.float32), ((0, 0), (0, 0), (before, after)), constant_values=np.nan)
    cues = [[Event(zero + before, label)] if label else [] for label in labels]
    parts = zip(epochs, cues, strict=True)
    draft = join(
        [UncheckedRecording(epoch, sfreq, channels, cue, padding=before + after) for epoch, cue in parts]
    )
    # MNE counts both ends, so 0 to 4 s is one sample more than a round number.
    n_after_cue = n_samples - zero
    end = (n_after_cue - (n_after_cue % max(1, round(sfreq / 2)) == 1)) / sfreq
    draft.window = (max(0.0, -zero / sfreq) if end > 0 else -zero / sfreq, end)
    draft.notes.append(f"The file holds {n_trials} epochs, from {start:g} to {end:g} s.")
    return draft


def finish(draft: UncheckedRecording, options: ReadOptions) -> Recording:
    """Converts to microvolts, and notes whatever would surprise the user."""
    notes = list(draft.notes)
    channels = _channel_names(draft.channels, options, notes)
    with np.errstate(over="ignore", invalid="ignore"):
        signal = np.array(draft.signal, np.float32, order="C")
        signal *= np.float32(_scale(signal, draft, options, notes))
    signal[np.isinf(signal)] = np.nan
    signal, channels = _without_empty_channels(signal, channels, notes)
    notes += _signal_notes(signal, channels, draft)
    events = sorted(event for event in draft.events if 0 <= event.sample < signal.shape[1])
    if outside := len(draft.events) - len(events):
        notes.append(f"{outside} of {len(draft.events)} events lie outside the signal and were left out.")
    return Recording(signal, float(draft.sfreq), tuple(channels), tuple(events), notes=tuple(notes))


def _channel_names(names: Sequence[str], options: ReadOptions, notes: list[str]) -> list[str]:
    if options.channel_names:
        if len(options.channel_names) != len(names):
            raise InputError(
                f"--channel_names has {len(options.channel_names)} names for {len(names)} EEG channels "
                f"({listing(names)})."
            )
        names = options.channel_names
    seen: Counter[str] = Counter()
    unique = []
    for name in map(_spelling, names):
        seen[name] += 1
        unique.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    if repeated := [name for name, count in seen.items() if count > 1]:
        notes.append(f"Repeated channel names were numbered: {listing(repeated)}.")
    return unique


def _spelling(name: str) -> str:
    numbered = re.fullmatch(r"(e[ex]g )?channel (\d+)", name.strip(), re.IGNORECASE)
    return f"{(numbered[1] or '').upper()}Channel {numbered[2]}" if numbered else standard_name(name)


def _amplitude(signal: Float[np.ndarray, "channels samples"], sfreq: float) -> float | None:
    """The typical standard deviation within a second, which offsets, drift and artifacts barely move."""
    width = min(signal.shape[1], round(sfreq / 2))
    starts = np.unique(np.linspace(0, signal.shape[1] - width, 100).astype(int))
    spreads = signal[:, starts[:, None] + np.arange(width)].astype(np.float64).std(axis=2)
    spreads = spreads[spreads > 0]
    return float(np.median(spreads)) if spreads.size else None


def _scale(signal: np.ndarray, draft: UncheckedRecording, options: ReadOptions, notes: list[str]) -> float:
    """Microvolts in one stored unit: the file's word if plausible, else the user's, else a noted guess."""
    amplitude = _amplitude(signal, draft.sfreq)
    chosen = unit_named(options.units or "")
    if amplitude is None:
        return MICROVOLTS_IN[draft.unit or chosen or "uV"]

    def fits(unit: str | None, bounds: tuple[float, float]) -> bool:
        return unit is not None and bounds[0] <= amplitude * MICROVOLTS_IN[unit] <= bounds[1]

    if draft.unit and fits(draft.unit, _USUAL if chosen else _POSSIBLE):
        unit = draft.unit
    elif chosen:
        unit = chosen
    else:
        unit = "V" if amplitude < _POSSIBLE[0] else "mV" if amplitude < _USUAL[0] else "uV"
        reason = f"cannot be in {draft.unit}, as the file says" if draft.unit else "have no stated unit"
        notes.append(f"The values {reason}; by their size they were read as {unit} (--units changes that).")
    if not fits(unit, _USUAL):
        size = amplitude * MICROVOLTS_IN[unit]
        notes.append(f"The typical amplitude, {size:.3g} uV, is unusual for EEG: check --units.")
    return MICROVOLTS_IN[unit]


def _without_empty_channels(
    signal: np.ndarray, channels: list[str], notes: list[str]
) -> tuple[np.ndarray, list[str]]:
    """A channel without one value would turn the whole recording into a gap."""
    empty = np.isnan(signal).all(axis=1)
    if empty.all():
        raise InputError("It holds no samples: every EEG value is missing.")
    if not empty.any():
        return signal, channels
    names = np.array(channels)
    notes.append(f"Channels without any value were left out: {listing(names[empty].tolist())}.")
    return signal[~empty], names[~empty].tolist()


def _signal_notes(signal: np.ndarray, channels: list[str], draft: UncheckedRecording) -> list[str]:
    notes = []
    flat = np.nanmax(signal, axis=1) == np.nanmin(signal, axis=1)
    if flat.any():
        notes.append(f"Flat channels, which carry no signal: {listing(np.array(channels)[flat].tolist())}.")
    offsets = np.abs([np.nanmean(channel, dtype=np.float64) for channel in signal])[~flat]
    if n_offset := int((offsets > _LARGE_OFFSET).sum()):
        notes.append(f"{n_offset} channels have a DC offset, of up to {offsets.max():,.0f} uV.")
    if (n_missing := int(np.isnan(signal).any(axis=0).sum()) - draft.padding) > 0:
        notes.append(f"{n_missing:,} samples lack a value in some channel and count as gaps.")
    return notes
