"""Reading one file of any supported format."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from eegfuse.data.events import natural_order
from eegfuse.data.notes import Note, Topic, is_about
from eegfuse.data.recording import Recording, unbroken_stretches
from eegfuse.errors import InputError
from eegfuse.io.checks import check_recording
from eegfuse.io.columns import find_column
from eegfuse.io.earlier import reads_as_earlier
from eegfuse.io.events_file import GRAZ_CUES, EventsFile
from eegfuse.io.formats.arrays import read_arrays
from eegfuse.io.formats.bci2000 import is_bci2000, read_bci2000
from eegfuse.io.formats.variables import ARRAY_SUFFIXES
from eegfuse.io.markers import merge_events
from eegfuse.io.options import ReadOptions
from eegfuse.io.sidecars import is_events_file, sidecars_in
from eegfuse.io.text.exports import read_rows, read_text_export
from eegfuse.io.text.parquet import PARQUET_SUFFIXES, read_parquet
from eegfuse.io.unchecked import HIDDEN_CUE, UNLABELLED_EPOCH, Mark, Owner, UncheckedRecording
from eegfuse.io.usage import forget_file, mark_obeyed, refuse_ignored_flags, track_file, tracking_usage

_RARER_SUFFIXES = (".ahdr", ".cnt", ".mff", ".cdt", ".nedf", ".nxe", ".lay", ".mefd")
MNE_SUFFIXES = (".fif", ".fif.gz", ".vhdr", ".set", ".gdf", ".bdf", ".edf", *_RARER_SUFFIXES)
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".easy")
# MNE reads these too, but so many other files have these endings that a folder is not searched for them.
_AMBIGUOUS_SUFFIXES = (".eeg", ".dat", ".data", ".bin", ".ds", ".con", ".sqd", ".ns3", ".dap", ".rs3", ".cef")
_HEADER_BESIDE = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".dat": ".vhdr", ".fdt": ".set", ".info": ".easy"}
_ADVICE = {
    (".xlsx", ".xls", ".ods"): "It is a spreadsheet: save it as CSV.",
    (".zip", ".gz", ".tar", ".7z", ".rar"): "It is an archive: unpack it first.",
    (".pkl", ".pickle", ".pt"): "It is a pickle, which is unsafe to load: save the arrays with numpy.savez.",
    (".ov",): "It is in OpenViBE's own format: convert it to CSV, EDF or GDF in OpenViBE.",
    (".feather", ".arrow"): "It is in Arrow's format: save it as Parquet or CSV.",
    (".nwb",): "It is in NWB's format: export its EEG as EDF, or save the arrays with numpy.savez.",
}


@dataclass(frozen=True, eq=False)
class Contents:
    """A recording, and everything else that was learnt from its files."""

    recording: Recording
    n_samples: int  # those stored, without the NaN put in for lost samples and between epochs
    marks: list[Mark]  # its events, with their lengths
    window: tuple[float, float] | None  # of the file's own epochs
    owners: list[Owner]
    started: float | None  # in seconds since 1970
    files: Mapping[Path, bool]  # all that were opened, and whether each holds signal
    flags: frozenset[str]  # those that were obeyed
    options: ReadOptions  # to read it again
    unbroken: tuple[int, int]  # the start and stop of its longest stretch without a gap
    notes: list[str]  # the recording's notes, with their topics

    def summary(self) -> dict[str, Any]:
        recording = self.recording
        return {
            "format_version": 1,
            "channels": list(recording.channels),
            "sfreq": recording.sfreq,
            "n_samples": self.n_samples,
            "events": event_counts(self.marks),
            "notes": list(recording.notes),
        }


def read_recording(path: Path | str, *, sfreq: float | None = None, **options: Any) -> Recording:
    """Reads one file's EEG channels, with all its events under their own names.

    Args:
        path: a recording in any of the supported formats. A file of events or labels beside it is read too.
        sfreq: the sampling rate in Hz, where the file states none or a wrong one.
        **options (Any): the flags that settle an ambiguous file, as keywords: `units`, `eeg_channels`,
            `channel_names`, `label_column`, `events_file`, `onsets`, `cues`, `encoding`, `decimal`, `stream`,
            `array`, `axes`, `scale`, `bridge` and `allow_truncated`.

    Returns:
        A `Recording`. Its `signal` is channels by samples, in float32 microvolts, with NaN for lost samples.
        Its `notes` say what was assumed or left out.

    Raises:
        InputError: if the file is damaged or ambiguous, or an option cannot apply to it.

    Example:
        ```python
        recording = eegfuse.read_recording("run1.csv", sfreq=250)
        onsets = [event.sample / recording.sfreq for event in recording.events]
        ```
    """
    return read_contents(path, ReadOptions(sfreq=sfreq, **options)).recording


def read_contents(path: Path | str, options: ReadOptions) -> Contents:
    path = Path(path).expanduser()
    with errors_naming(path):
        path = main_file(path)
        sidecar = sidecars_in(path.parent, path).get(path.name)
    contents = read_file(path, open_events_file(options) or sidecar, options)
    refuse_ignored_flags(options, contents.flags, path)
    return contents


def open_events_file(options: ReadOptions) -> EventsFile | None:
    if not options.events_file:
        return None
    with errors_naming(path := Path(options.events_file).expanduser()):
        return EventsFile(path, options)


def read_file(path: Path, events: EventsFile | Path | None, options: ReadOptions) -> Contents:
    """`events` is the file of --events_file, or the path of one that lies beside the recording."""
    with tracking_usage() as usage:
        listed = _open_sidecar(events, options) if isinstance(events, Path) else events
        with errors_naming(path):
            own = replace(options, label_column=None) if listed else options
            unchecked = _read_any(path, own, listed.n_rows if listed else 0)
        if listed:
            with errors_naming(listed.path):
                _use_events_file(unchecked, listed, path, given=bool(options.events_file))
        elif isinstance(events, Path):
            text = f"{events.name} was not used; --events_file insists on it."
            unchecked.notes.append(Note(text, Topic.UNUSED_EVENTS_FILE))
        with errors_naming(path):
            recording, marks = check_recording(unchecked, options)
    unbroken = max(unbroken_stretches(recording.signal), key=lambda span: span[1] - span[0], default=(0, 0))
    clock = unchecked.clock
    started = float(clock[0]) if clock is not None and clock[0] > 1e9 else None
    used = frozenset({*usage.flags, *(listed.flags if listed else ())})
    return Contents(
        recording,
        unchecked.n_stored,
        marks,
        unchecked.window,
        unchecked.owners,
        started,
        usage.files,
        used,
        options,
        unbroken,
        unchecked.notes,
    )


def event_counts(marks: Iterable[Mark]) -> dict[str, int]:
    counts = Counter(mark.name for mark in marks)
    return {name: counts[name] for name in sorted(counts, key=natural_order)}


@contextmanager
def errors_naming(path: Path) -> Iterator[None]:
    """Turns any error into an `InputError` that names the file. Parsers raise all kinds on damaged files."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"Cannot read {path}. {error}") from None
    except OSError as error:
        missing = f" ({error.filename})" if error.filename and str(error.filename) != str(path) else ""
        raise InputError(f"Cannot read {path}: {error.strerror or error}{missing}.") from error
    except ImportError as error:
        raise InputError(f"Cannot read {path} without another package: {error}") from error
    except MemoryError as error:
        raise InputError(f"Cannot read {path}: there is not enough memory. Split it into runs.") from error
    except NotImplementedError as error:
        raise InputError(f"Cannot read {path}. Its reader does not support such files: {error}") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise InputError(
            f"Cannot read {path}. It is damaged, truncated or not the format that its name says: {cause}"
        ) from error


def _open_sidecar(path: Path, options: ReadOptions) -> EventsFile | None:
    """None if the file is not of labels after all, or lacks the label column that the user named."""
    try:
        with errors_naming(path):
            listed = EventsFile(path, options)
    except InputError:
        if is_events_file(path):
            raise
        return None
    return listed if not options.label_column or find_column(listed.columns, options.label_column) else None


def _use_events_file(unchecked: UncheckedRecording, listed: EventsFile, path: Path, *, given: bool) -> None:
    name, own = listed.path.name, unchecked.events
    is_guess = not (given or is_events_file(listed.path))  # only its name suggests that it has labels
    try:
        events = listed.events(unchecked, path)
    except InputError as error:
        if not is_guess:
            raise
        unchecked.notes.append(Note(f"{name} was not used. {error}", Topic.UNUSED_EVENTS_FILE))
        return
    if not events and given:
        raise InputError("It lists no events: it needs a row for each, with a label.")
    if not events:
        unchecked.notes.append(f"{name} lists no events.")
        return
    is_namesake = is_guess and listed.path.stem.lower() == path.stem.lower()
    if not reads_as_earlier() and (graz := _as_graz_cues(events, own)):
        if is_namesake:
            _label_graz_cues(unchecked, graz, listed.path)
            return
        stated = {event.sample for event in own if is_guess and event.name in GRAZ_CUES[:4]}
        events = [
            e._replace(alias=cue.name * (e.sample not in stated)) for e, cue in zip(events, graz, strict=True)
        ]
    kept = [event for event in own if is_guess and event.name not in (UNLABELLED_EPOCH, HIDDEN_CUE)]
    outdated = (Topic.NO_LABELS,) if kept else (Topic.NO_LABELS, Topic.EVENT_SOURCE)
    notes = [note for note in unchecked.notes if not is_about(note, *outdated)]
    replaced = f", in place of {len(own) - len(kept)} of the recording's own" if len(kept) < len(own) else ""
    unchecked.notes = [*notes, *listed.notes, f"Events come from {name}{replaced}."]
    flagged = {event.sample for event in own if event.flagged}
    events = [event._replace(flagged=event.sample in flagged) for event in events]
    unchecked.events = merge_events([("", kept), (listed.path.stem, events)], unchecked.notes)


def _as_graz_cues(labels: list[Mark], events: list[Mark]) -> list[Mark]:
    """The Graz competitions' labels 1 to 4 as the cues 769 to 772. Empty unless they lie on such cues."""
    codes = {str(number): code for number, code in enumerate(GRAZ_CUES[:4], 1)}
    cues = {event.sample for event in events if event.name in GRAZ_CUES}
    if not all(label.sample in cues and label.name in codes for label in labels):
        return []
    return [label._replace(name=codes[label.name], alias=label.name) for label in labels]


def _label_graz_cues(unchecked: UncheckedRecording, labelled: list[Mark], source: Path) -> None:
    stated = {event[:2] for event in unchecked.events if event.name in GRAZ_CUES[:4]}
    if len(stated) == len(labelled):  # no cue is hidden
        forget_file(source)
    if not stated <= {event[:2] for event in labelled}:
        text = f"{source.name} was not used: its labels contradict the recording's own cues."
        unchecked.notes.append(Note(text, Topic.UNUSED_EVENTS_FILE))
        return
    unchecked.events = [event for event in unchecked.events if event[:2] not in stated] + labelled
    unchecked.notes.append(f"In {source.name}, label 1 is the cue 769, 2 is 770, and so on.")


def is_plain_folder(path: Path) -> bool:
    """Some formats are folders themselves."""
    return path.is_dir() and path.suffix.lower() not in (".mff", ".mefd", ".ds")


def main_file(path: Path) -> Path:
    """The header of a format that comes as several files."""
    path.stat()
    if is_plain_folder(path):
        raise InputError("It is a folder: name one recording in it.")
    header = path.with_suffix(_HEADER_BESIDE.get(path.suffix.lower(), path.suffix))
    return header if header.exists() else path


def _read_any(path: Path, options: ReadOptions, n_labels: int) -> UncheckedRecording:
    name = path.name.lower()
    if path.is_file() and not path.stat().st_size:
        raise InputError("It is empty.")
    if name.endswith(".bdf") and is_events_file(path):
        raise InputError("It holds only events: name the recording beside it, such as data.bdf.")
    track_file(path, signal=not name.endswith((".vhdr", ".ahdr")))
    # Every reader chooses its rate by `choose_sfreq`, and --allow_truncated is harmless for a whole file.
    mark_obeyed("sfreq", "allow_truncated")
    # MNE and pyxdf are imported only for their own files, as that takes longer than reading most tables.
    if name.endswith(".xdf"):
        from eegfuse.io.formats.xdf import read_xdf

        return read_xdf(path, options)
    if name.endswith(ARRAY_SUFFIXES):
        return read_arrays(path, options, n_labels)
    if name.endswith(PARQUET_SUFFIXES):
        return read_rows(read_parquet(path), options)
    if name.endswith(".dat") and is_bci2000(path):
        return read_bci2000(path, options)
    if name.endswith(MNE_SUFFIXES) or (name.endswith(_AMBIGUOUS_SUFFIXES) and not _is_plain_table(path)):
        from eegfuse.io.formats.mne_files import read_with_mne

        return read_with_mne(path, options)
    for suffixes, advice in _ADVICE.items():
        if name.endswith(suffixes):
            raise InputError(advice)
    return read_text_export(path, options)


def _is_plain_table(path: Path) -> bool:
    if not path.is_file() or path.suffix.lower() not in (".dat", ".data"):
        return False
    with track_file(path).open("rb") as file:
        head = file.read(4096)
    return head.isascii() and b"\0" not in head
