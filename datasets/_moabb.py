"""MOABB's imagery datasets, which MOABB itself downloads, caches and parses."""

import difflib
import hashlib
import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from eegfuse.data.channels import standard_name
from eegfuse.data.events import natural_order
from eegfuse.data.notes import listing
from eegfuse.data.recording import Corpus, Event, Recording
from eegfuse.errors import InputError
from eegfuse_datasets import _edf

_KEPT_BYTES = 2**30  # subjects stay in memory up to this total; the others are loaded again when needed


def find_dataset(name: str) -> Any:
    """An instance of the MOABB class with that name, in any case."""
    try:
        from moabb.datasets.fake import FakeDataset
        from moabb.datasets.utils import dataset_list
    except ImportError as error:
        raise InputError(f'--dataset=moabb:{name} needs MOABB: pip install ".[moabb]" ({error}).') from None
    known = {kind.__name__.lower(): kind for kind in (*dataset_list, FakeDataset)}
    if name.lower() not in known:
        close = [known[key].__name__ for key in difflib.get_close_matches(name.lower(), known)]
        remedy = f"Similar names: {listing(close)}." if close else "Name a class of moabb.datasets."
        raise InputError(f"MOABB has no dataset {name!r}. {remedy}")
    kind = known[name.lower()]
    dataset = FakeDataset(seed=0) if kind is FakeDataset else kind()
    if dataset.paradigm != "imagery":
        raise InputError(
            f"{kind.__name__} is a {dataset.paradigm} dataset, and eegfuse decodes motor imagery."
        )
    return dataset


def open_dataset(name: str, dataset: Any, subjects: Sequence[str] | None) -> Corpus:
    """Loads every subject once. MOABB does not say which files it read, so the content is checksummed."""
    chosen = _subjects(name, dataset, subjects)
    kept: dict[int, list[Recording]] = {}
    checksums: dict[str, str] = {}
    found: set[str] = set()
    room, fewest_sessions = _KEPT_BYTES, 2
    for subject in chosen:
        runs = _load_subject(name, dataset, subject)
        checksums |= {f"sub-{run.subject}/ses-{run.session}/run-{run.run}": _checksum(run) for run in runs}
        found |= {event.name for run in runs for event in run.events}
        fewest_sessions = min(fewest_sessions, len({run.session for run in runs}))
        if (room := room - sum(run.signal.nbytes for run in runs)) >= 0:
            kept[subject] = runs

    def read() -> Iterator[Recording]:
        for subject in chosen:
            yield from kept.get(subject) or _load_subject(name, dataset, subject)

    start, stop = dataset.interval
    return Corpus(
        f"moabb:{type(dataset).__name__}",
        read,
        classes=tuple(event for event in dataset.event_id if event in found),
        window=(0.0, float(stop - start)),
        protocol="sessions" if fewest_sessions > 1 else "kfold",
        simulated=type(dataset).__name__.startswith("Fake"),
        checksums=checksums,
        notes=(f"Time zero is the start of MOABB's interval, {start:g} s after its event.",) if start else (),
    )


def _subjects(name: str, dataset: Any, subjects: Sequence[str] | None) -> list[int]:
    everyone = {str(subject): subject for subject in dataset.subject_list}
    asked = [subjects] if isinstance(subjects, str | int) else subjects or everyone
    wanted = {str(subject).lstrip("0") or "0" for subject in asked}
    if unknown := sorted(wanted - everyone.keys()):
        raise InputError(
            f"{name} has no subject {listing(unknown)}; --subjects can name {listing(everyone, 20)}."
        )
    return [subject for key, subject in everyone.items() if key in wanted]


def _load_subject(name: str, dataset: Any, subject: int) -> list[Recording]:
    import mne

    try:
        with mne.use_log_level("error"):
            sessions = dataset.get_data([subject])[subject]
            return [
                _recording(dataset, sessions[session][run], str(subject), session, run)
                for session in sorted(sessions, key=natural_order)
                for run in sorted(sessions[session], key=natural_order)
            ]
    except Exception as error:  # each dataset downloads and parses in its own way, and fails in it
        raise InputError(
            f"MOABB could not load subject {subject} of {name}: {type(error).__name__}: {error}. "
            "It keeps its files in MNE_DATA. If the dataset has a licence to accept, download it with MOABB."
        ) from error


def _recording(dataset: Any, raw: Any, subject: str, session: str, run: str) -> Recording:
    """The channels and trials that MOABB's paradigms take from a run, unfiltered."""
    import mne
    from moabb.datasets.preprocessing import RawToEvents

    picks, sfreq, (start, stop) = mne.pick_types(raw.info, eeg=True), raw.info["sfreq"], dataset.interval
    signal = _edf.microvolts(raw, picks) * np.float32(dataset.unit_factor / 1e6)
    classes = {int(code): name for name, codes in dataset.event_id.items() for code in np.ravel(codes)}
    cues: dict[int, str] = {}
    for sample, _, code in RawToEvents(dataset.event_id, dataset.interval).transform(raw).tolist():
        cues.setdefault(sample - raw.first_samp + round(start * sfreq), classes[code])

    marks = raw.annotations
    onsets, texts = marks.onset - raw.first_time, [str(text).lower() for text in marks.description]
    is_bad = np.array([text.startswith("bad") for text in texts], bool)
    is_artifact = np.array(["artifact" in text for text in texts], bool)
    events = []
    for cue, name in cues.items():
        touching = (onsets < cue / sfreq + stop - start) & (onsets + marks.duration > cue / sfreq)
        if not (touching & is_bad).any():
            events.append(Event(cue, name, bool((touching & is_artifact).any())))
    rejected = len(cues) - len(events)
    notes = (f"{rejected} trials in spans marked as bad were left out, as in MOABB.",) if rejected else ()
    channels = tuple(standard_name(raw.ch_names[pick]) for pick in picks)
    return Recording(signal, float(sfreq), channels, tuple(events), subject, session, run, notes)


def _checksum(recording: Recording) -> str:
    digest = hashlib.sha256(recording.signal.data)
    digest.update(json.dumps([recording.sfreq, recording.channels, recording.events]).encode())
    return digest.hexdigest()
