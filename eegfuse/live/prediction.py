"""A decoder's predictions for a recording, as a table."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegfuse.data.events import match_events, natural_order
from eegfuse.data.notes import alike, listing
from eegfuse.data.recording import Event, Recording
from eegfuse.decoding.arrays import match_channels
from eegfuse.decoding.decoder import TRIALS_TO_ALIGN, Decoder
from eegfuse.errors import InputError
from eegfuse.files import sha256_of
from eegfuse.live.sliding import Decision, slide_over
from eegfuse.methods.anycap import AnyCap
from eegfuse.signal.cleaning_notes import CleaningNotes
from eegfuse.signal.epoching import Cut, cut_recording


class Table(NamedTuple):
    header: list[str]
    rows: list[list[Any]]
    notes: list[str]


def at_events(
    decoder: Decoder,
    recording: Recording,
    classes: Mapping[str, str] | None = None,
    known: Mapping[str, str] | None = None,
) -> Table:
    """A row for each event that `classes` names.

    By default those are the cues whose class is `known` from a benchmark, or else the events trained on, or
    else every event.
    """
    decoder, notes = _for_recording(decoder, recording, causal=False)
    match_channels(recording.channels, decoder.channels)
    cues = _benchmark_cues(decoder, recording, known, notes) if known and not classes else []
    cues = cues or _cues(decoder, recording, classes, notes)
    kept, cuts = _cut_for_all(decoder, recording, cues)
    span = "from {:g} to {:g} s".format(*decoder.window)
    if not kept:
        raise InputError(f"None of the {len(cues)} events has unbroken signal {span}, as the decoder needs.")
    if len(kept) < len(cues):
        notes.append(f"{len(cues) - len(kept)} of {len(cues)} events have no row: they lack signal {span}.")
    times = {row: f"at {event.sample / recording.sfreq:.1f} s" for row, (event, _) in enumerate(kept)}
    for member, cut in zip(decoder.readers, cuts, strict=True):
        found = CleaningNotes(member.preprocessing)
        found.add("the recording", cut.verdict, member.channels, times, recording.bad_channels)
        traits = cut.verdict.traits if cut.verdict else None
        unlike = member.differences(cut.windows[~found.repaired], traits)
        notes += [note for note in (*found.on_electrodes(), *found.on_trials(), *unlike) if note not in notes]
    if decoder.aligned and decoder.whitener is None:
        if len(kept) < TRIALS_TO_ALIGN:
            raise InputError(
                f"An aligned decoder whitens a recording by its own trials, and needs {TRIALS_TO_ALIGN}; "
                f"this one has {len(kept)}. Give --step to slide a window over it."
            )
        notes.append(
            "Aligned: each trial was whitened by itself and those before it."
            if decoder.aligned == "past"
            else f"Aligned: the recording was whitened by its own {len(kept)} unlabelled trials."
        )
    pairs = zip(decoder.readers, cuts, strict=True)
    probabilities = decoder.combined([member.decode(member.whitened(cut.windows)) for member, cut in pairs])
    names = decoder.layout.classes
    rows = [
        [round(event.sample / recording.sfreq, 6), event.name, label, names[row.argmax()], *_rounded(row)]
        for (event, label), row in zip(kept, probabilities, strict=True)
    ]
    return Table(["time", "event", "label", "prediction", *(f"p_{name}" for name in names)], rows, notes)


def _cut_for_all(
    decoder: Decoder, recording: Recording, cues: list[tuple[Event, str]]
) -> tuple[list[tuple[Event, str]], list[Cut]]:
    """The cues that have a whole window at the rate of every member, and each member's windows."""
    samples = [event.sample for event, _ in cues]
    cuts = [cut_recording(recording, samples, member.for_new_signal) for member in decoder.readers]
    kept = list(compress(cues, np.all([cut.kept for cut in cuts], axis=0)))
    if kept and any(len(cut.windows) > len(kept) for cut in cuts):
        return _cut_for_all(decoder, recording, kept)
    return kept, cuts


def on_sliding_window(decoder: Decoder, recording: Recording, step: float, vote: int) -> Table:
    decoder, notes = _for_recording(decoder, recording, causal=True)
    notes += alignment_notes(decoder)
    faults: list[str] = []
    repairs = any(member.preprocessing.repair for member in decoder.readers)
    decisions = slide_over(
        decoder, recording.signal, recording.channels, recording.sfreq, step, vote,
        bad_channels=recording.bad_channels if repairs else (), warn=faults.append,
    )  # fmt: skip
    notes += [texts[0] for _, texts in alike(("", text) for text in faults)]
    if not decisions:
        seconds = decoder.window[1] - decoder.window[0]
        needed = " ".join([f"{seconds:g} s of unbroken signal.", *alignment_notes(decoder)])
        raise InputError(f"The recording is too short: a decision takes {needed}")
    return Table(decision_header(decoder), [decision_row(decision) for decision in decisions], notes)


def alignment_notes(decoder: Decoder) -> list[str]:
    if not decoder.aligned or decoder.whitener is not None:
        return []
    wait = TRIALS_TO_ALIGN * (decoder.window[1] - decoder.window[0])
    return [
        f"Aligned: each window is whitened by all signal up to its end, so decisions begin after {wait:g} s."
    ]


def decision_header(decoder: Decoder) -> list[str]:
    return ["time", "prediction", "vote", *(f"p_{name}" for name in decoder.layout.classes)]


def decision_row(decision: Decision) -> list[Any]:
    return [round(decision.time, 6), decision.prediction, decision.vote, *_rounded(decision.probabilities)]


def agreement(decoder: Decoder, table: Table, path: Path) -> str | None:
    """How many of the predictions at events are right, where the events say so."""
    pairs = [(label, prediction) for _, _, label, prediction, *_ in table.rows if label]
    if not pairs:
        return None
    right = sum(label == prediction for label, prediction in pairs)
    text = f"{right} of {len(pairs)} labelled trials are right ({right / len(pairs):.1%})."
    if decoder.checksums and path.is_file() and sha256_of(path) in decoder.checksums:
        text += " NOT A TEST SCORE: the file belongs to the run's data, and may have been trained on."
    for method in (member.method for member in decoder.members):
        with suppress(InputError):  # a decoder outlives the file of its weights
            if isinstance(method, AnyCap) and path.is_file() and sha256_of(path) in method.pretrained.owners:
                return f"{text} LEAK: the weights of anycap were trained on this person."
    return text


def _rounded(probabilities: np.ndarray) -> Sequence[float]:
    return [round(value, 6) for value in probabilities.tolist()]


def _for_recording(given: Decoder, recording: Recording, causal: bool) -> tuple[Decoder, list[str]]:
    """The decoder for its cap, and the notes on it."""
    decoder = given.for_cap(recording.channels, causal=causal)
    notes = [*recording.notes, *(note for note in decoder.notes if note not in given.notes)]
    if recording.sfreq != decoder.sfreq:
        notes.append(f"The recording was resampled from {recording.sfreq:g} to {decoder.sfreq:g} Hz.")
    return decoder, notes


def _benchmark_cues(
    decoder: Decoder, recording: Recording, known: Mapping[str, str], notes: list[str]
) -> list[tuple[Event, str]]:
    """The cues of the decoder's classes, as its run renamed them. Failing those, all cues, unlabelled."""
    cues = [event for event in recording.events if event.name in known]
    renaming = decoder.events or {name: name for name in decoder.layout.classes}
    labels = [renaming.get(cue.name) or renaming.get(known[cue.name]) for cue in cues]
    if any(labels):
        return [(cue, label) for cue, label in zip(cues, labels, strict=True) if label]
    if others := sorted({known[cue.name] for cue in cues} - {""}):
        notes.append(f"The file's cues are {listing(others)}, which the decoder was not trained on.")
    elif cues:
        notes.append("The file hides its labels. Put the competition's label file beside it for a score.")
    return [(cue, "") for cue in cues]


def _cues(
    decoder: Decoder, recording: Recording, classes: Mapping[str, str] | None, notes: list[str]
) -> list[tuple[Event, str]]:
    """The events to decode, each with its class, or with "" if that is not known."""
    names = decoder.layout.classes
    wanted = classes or {name: name for name in names} | dict(decoder.events)
    present = sorted({event.name for event in recording.events}, key=natural_order)
    entries = {name: entry for name in present if (entry := match_events(name, wanted)) is not None}
    if classes and (missing := [name for name in classes if name not in entries.values()]):
        raise InputError(
            f"--classes names {listing(missing)}, but the events are: {listing(present, 40) or 'none'}."
        )
    if unknown := [name for name in wanted.values() if name not in names]:
        notes.append(
            f"The decoder's classes are {listing(names)}, so {listing(unknown)} count as unlabelled."
        )
    if not entries:
        notes.append(
            f"No event is named like a class ({listing(names)}), so all were decoded. --classes chooses."
        )
        return [(event, "") for event in recording.events]
    labels = {name: wanted[entry] if wanted[entry] in names else "" for name, entry in entries.items()}
    return [(event, labels[event.name]) for event in recording.events if event.name in labels]
