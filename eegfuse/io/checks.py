"""Turns what a reader found into a `Recording`: decides its unit and names, and notes anything odd."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from eegfuse.data.channels import standard_name
from eegfuse.data.notes import Note, Topic, listing
from eegfuse.data.recording import Event, Recording
from eegfuse.errors import InputError
from eegfuse.io.columns import foreign_signal_warnings
from eegfuse.io.options import MICROVOLTS_IN, ReadOptions, unit_named
from eegfuse.io.text.parsing import UNDECODED
from eegfuse.io.unchecked import Mark, UncheckedRecording
from eegfuse.io.usage import mark_obeyed

# Standard deviations within a second, in microvolts.
_USUAL_AMPLITUDE = (0.2, 5e3)
_POSSIBLE_AMPLITUDE = (1e-3, 1e5)
_TYPICAL_AMPLITUDE = 20.0
_LARGE_OFFSET = 1e3
_PAUSE = 0.5  # seconds; a gap of this length ends a trial


def check_recording(unchecked: UncheckedRecording, options: ReadOptions) -> tuple[Recording, list[Mark]]:
    """The recording in microvolts, and its events with their lengths. It adds to `unchecked.notes`."""
    if any(UNDECODED in name for name in {*unchecked.channels, *(mark.name for mark in unchecked.events)}):
        raise InputError(
            "Its labels or channel names are not in UTF-8: name the encoding with --encoding, "
            "such as cp1251, cp932, cp949 or gbk."
        )
    mark_obeyed("units", "scale", "channel_names", "bridge")
    notes = unchecked.notes
    channels = _channel_names(unchecked.channels, options, notes)
    marked = [name for name, own in zip(channels, unchecked.channels, strict=True) if own in unchecked.bads]
    with np.errstate(over="ignore", invalid="ignore"):
        signal = np.require(unchecked.signal, np.float32, ("C", "W"))
        unit = _stored_unit(signal, unchecked, options, notes)
        signal *= np.float32(unchecked.gain * MICROVOLTS_IN[unit] * (options.scale or 1))
    signal[np.isinf(signal)] = np.nan
    signal, channels = _without_empty_channels(signal, channels, notes)
    if bads := tuple(name for name in marked if name in channels):
        notes.append(f"Marked as bad in the file: {listing(bads)}.")
    notes += [] if options.eeg_channels else foreign_signal_warnings(channels)
    if options.bridge:
        _bridge_gaps(signal, unchecked.seams, options.bridge, notes)
    missing = np.isnan(signal).any(axis=0)
    notes += _signal_notes(signal, channels, missing)
    if (n_missing := int(missing.sum()) - unchecked.padding) > 0:
        notes.append(f"{n_missing:,} samples lack a value in some channel and count as gaps.")
    if len(subjects := dict.fromkeys(owner.subject for owner in unchecked.owners)) > 1:
        notes.append(f"It holds several subjects, whom training keeps apart: {listing(subjects)}.")
    if (n_runs := len({owner.run for owner in unchecked.owners})) > 1:
        notes.append(f"It holds {n_runs} runs, which training keeps apart.")
    marks = _ended_by_pauses(_usable_events(unchecked, notes), missing, unchecked.sfreq)
    sfreq = float(unchecked.sfreq)
    recording = Recording(signal, sfreq, tuple(channels), notes=tuple(map(str, notes)), bad_channels=bads)
    return with_marks(recording, marks), marks


def with_marks(recording: Recording, marks: Sequence[Mark]) -> Recording:
    events = tuple(Event(mark.sample, mark.name, mark.flagged) for mark in marks)
    origins = {mark.sample: mark.origin for mark in marks if mark.origin}
    return replace(recording, events=events, origins=origins)


def _runs_of(chosen: Bool[np.ndarray, " samples"]) -> Int[np.ndarray, "2 runs"]:
    """The starts and the stops of the runs of True."""
    return np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2).T


def _bridge_gaps(signal: np.ndarray, seams: Sequence[int], longest: int, notes: list[str]) -> None:
    """Draws straight lines over the short gaps within each stretch."""
    is_edge = np.zeros(signal.shape[1], bool)
    is_edge[[0, -1, *seams]] = True
    edges_before = np.r_[0, np.cumsum(is_edge)]
    gaps: set[int] = set()
    for channel in signal:
        lost = np.isnan(channel)
        starts, stops = _runs_of(lost)
        short = (stops - starts <= longest) & (edges_before[stops] == edges_before[starts])
        if short.any():
            samples, known = np.flatnonzero(lost)[np.repeat(short, stops - starts)], np.flatnonzero(~lost)
            channel[samples] = np.interp(samples, known, channel[known])
            gaps.update(starts[short].tolist())
    if gaps:
        notes.append(f"{len(gaps):,} gaps were bridged by straight lines.")


def _usable_events(unchecked: UncheckedRecording, notes: list[str]) -> list[Mark]:
    named, n_samples = [mark for mark in unchecked.events if mark.name], unchecked.signal.shape[1]
    if unlabelled := len(unchecked.events) - len(named):
        notes.append(f"{unlabelled} cues have no label and were left out.")
    inside = sorted(mark for mark in named if 0 <= mark.sample < n_samples)
    if outside := len(named) - len(inside):
        text = f"{outside} of {len(named)} events lie outside the signal and were left out."
        away = min(abs(mark.sample) for mark in named)
        if away > 2 * n_samples:
            seconds = float(f"{away / unchecked.sfreq:.4g}")
            text += (
                f" These markers are on another clock, {seconds:,.0f} s away. List them in an --events_file, "
                "with onsets in seconds from the start of the signal."
            )
        notes.append(Note(text, Topic.EVENTS_OUTSIDE))
    return inside


def _ended_by_pauses(marks: list[Mark], missing: Bool[np.ndarray, " samples"], sfreq: float) -> list[Mark]:
    starts, stops = _runs_of(missing)
    pauses = starts[stops - starts >= _PAUSE * sfreq]
    ended = []
    for mark, index in zip(marks, np.searchsorted(pauses, [mark.sample for mark in marks]), strict=True):
        room = int(pauses[index]) - mark.sample if index < len(pauses) else 0
        ended.append(mark._replace(length=min(mark.length or room, room or mark.length)))
    return ended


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
    for name in map(_standard_spelling, names):
        seen[name] += 1
        unique.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    if repeated := [name for name, count in seen.items() if count > 1]:
        notes.append(f"Repeated channel names were numbered: {listing(repeated)}.")
    return unique


def _standard_spelling(name: str) -> str:
    numbered = re.fullmatch(r"(e[ex]g )?channel (\d+)", name.strip(), re.IGNORECASE)
    return f"{(numbered[1] or '').upper()}Channel {numbered[2]}" if numbered else standard_name(name)


def _amplitude(signal: Float[np.ndarray, "channels samples"], sfreq: float) -> float | None:
    """The typical standard deviation within a second, which offsets, drift and artifacts barely move."""
    width = min(signal.shape[1], round(sfreq / 2))
    starts = np.unique(np.linspace(0, signal.shape[1] - width, 100).astype(int))
    spreads = signal[:, starts[:, None] + np.arange(width)].astype(np.float64).std(axis=2)
    spreads = spreads[spreads > 0]
    return float(np.median(spreads)) if spreads.size else None


def _stored_unit(
    signal: np.ndarray, unchecked: UncheckedRecording, options: ReadOptions, notes: list[str]
) -> str:
    """The unit is that of --units, else the file's if it is plausible, else a guess, which gets a note.

    --scale is relative to the unit that is found without it, so that an advised factor does what it says.
    """
    chosen, stated = unit_named(options.units or ""), unchecked.unit
    amplitude = (_amplitude(signal, unchecked.sfreq) or 0) * unchecked.gain
    if not amplitude:
        return chosen or stated or "uV"

    def fits(unit: str | None, bounds: tuple[float, float]) -> bool:
        return unit is not None and bounds[0] <= amplitude * MICROVOLTS_IN[unit] <= bounds[1]

    if (
        chosen
        and not options.scale
        and not fits(chosen, _POSSIBLE_AMPLITUDE)
        and fits(stated, _USUAL_AMPLITUDE)
    ):
        raise InputError(
            f"--units={chosen} would make its amplitude {amplitude * MICROVOLTS_IN[chosen]:.3g} uV, which "
            f"no EEG has. The flag names the unit of the stored values; the file's {stated} fits, so omit it."
        )
    unit = chosen or (stated if fits(stated, _POSSIBLE_AMPLITUDE) else None)
    if unit is None:
        unit = (
            "V" if amplitude < _POSSIBLE_AMPLITUDE[0] else "mV" if amplitude < _USUAL_AMPLITUDE[0] else "uV"
        )
        if unit != stated:
            reason = f"cannot be in {stated}, as the file says" if stated else "have no stated unit"
            notes.append(
                f"The values {reason}; by their size they were read as {unit} (--units changes that)."
            )
    size = amplitude * MICROVOLTS_IN[unit] * (options.scale or 1)
    if not _USUAL_AMPLITUDE[0] <= size <= _USUAL_AMPLITUDE[1]:
        likelier = [other for other in ("uV", "mV", "V") if fits(other, _USUAL_AMPLITUDE)]
        remedy = f"--units={likelier[0]} would suit it" if likelier and not options.scale else None
        notes.append(
            f"Read as {unit}, the typical amplitude is {size:.3g} uV, which is unusual for EEG: "
            f"{remedy or _rescaling(size, options.scale or 1)}."
        )
    return unit


def _rescaling(microvolts: float, scale: float) -> str:
    """For values that no unit suits: the power of a thousand that does."""
    thousands = round(np.log10(_TYPICAL_AMPLITUDE / microvolts) / 3)
    times = {1: "a thousand", 2: "a million", 3: "a billion"}.get(abs(thousands), f"1e{3 * abs(thousands)}")
    cause = ", as when a unit was converted twice" * (abs(thousands) in (1, 2))
    return (
        f"the values are about {times} times too {'small' if thousands > 0 else 'large'}{cause}, and "
        f"--scale={scale * 1e3**thousands:.10g} undoes that"
    )


def _without_empty_channels(
    signal: np.ndarray, channels: list[str], notes: list[str]
) -> tuple[np.ndarray, list[str]]:
    """Drops the channels that have no value at all, since they would turn every sample into a gap."""
    empty = np.isnan(signal).all(axis=1)
    if empty.all():
        raise InputError("It holds no samples: every EEG value is missing.")
    if not empty.any():
        return signal, channels
    names = np.array(channels)
    notes.append(f"Channels without any value were left out: {listing(names[empty].tolist())}.")
    return signal[~empty], names[~empty].tolist()


def _signal_notes(signal: np.ndarray, channels: list[str], missing: np.ndarray) -> list[str]:
    notes = []
    flat = np.fmax.reduce(signal, axis=1) == np.fmin.reduce(signal, axis=1)
    if flat.any():
        notes.append(f"Flat channels, which carry no signal: {listing(np.array(channels)[flat].tolist())}.")
    mean = np.nanmean if missing.any() else np.mean
    offsets = np.abs([mean(channel, dtype=np.float64) for channel in signal])[~flat]
    if n_offset := int((offsets > _LARGE_OFFSET).sum()):
        notes.append(f"{n_offset} channels have a DC offset, of up to {offsets.max():,.0f} uV.")
    return notes
