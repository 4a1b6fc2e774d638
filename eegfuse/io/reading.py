"""Reading one file of any supported format."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from eegfuse.data.events import natural_order
from eegfuse.data.recording import Recording
from eegfuse.errors import InputError
from eegfuse.io.formats.arrays import read_arrays
from eegfuse.io.options import ReadOptions
from eegfuse.io.sidecars import events_file_of, offers_labels, read_events
from eegfuse.io.text.exports import read_text_export
from eegfuse.io.unchecked import UncheckedRecording, finish

_RARER_SUFFIXES = (".ahdr", ".cnt", ".mff", ".cdt", ".nedf", ".nxe", ".lay", ".mefd")
MNE_SUFFIXES = (".fif", ".fif.gz", ".vhdr", ".set", ".gdf", ".bdf", ".edf", *_RARER_SUFFIXES)
ARRAY_SUFFIXES = (".npz", ".npy", ".mat")
TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
# MNE reads these too, but so many other files end likewise that a folder is not searched for them.
_VAGUE_SUFFIXES = (".eeg", ".dat", ".data", ".bin", ".ds", ".con", ".sqd", ".ns3", ".dap", ".rs3", ".cef")
_HEADER_BESIDE = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".dat": ".vhdr", ".fdt": ".set"}
_ADVICE = {
    (".xlsx", ".xls", ".ods"): "It is a spreadsheet: save it as CSV.",
    (".zip", ".gz", ".tar", ".7z", ".rar"): "It is an archive: unpack it first.",
    (".pkl", ".pickle", ".pt"): "It is a pickle, which is unsafe to load: save the arrays with numpy.savez.",
}


@dataclass(frozen=True, eq=False)
class Contents:
    """A recording, with what else its file says."""

    recording: Recording
    n_samples: int  # those stored, without the NaN put in for lost samples and between epochs
    window: tuple[float, float] | None  # of the file's own epochs
    events_file: Path | None

    def event_counts(self) -> dict[str, int]:
        counts = Counter(event.name for event in self.recording.events)
        return {name: counts[name] for name in sorted(counts, key=natural_order)}

    def summary(self) -> dict[str, Any]:
        recording = self.recording
        return {
            "format_version": 1,
            "channels": list(recording.channels),
            "sfreq": recording.sfreq,
            "n_samples": self.n_samples,
            "events": self.event_counts(),
            "notes": list(recording.notes),
        }


def read_recording(path: Path, *, sfreq: float | None = None, **options: Any) -> Recording:
    """Reads a file's EEG channels as float32 microvolts, with all its events under their own names.

    `sfreq` is for files that do not state their rate; `options` are the other fields of `ReadOptions`.
    """
    return read_contents(path, ReadOptions(sfreq=sfreq, **options)).recording


def read_contents(path: Path, options: ReadOptions) -> Contents:
    path = Path(path).expanduser()
    with _blaming(path):
        path = _main_file(path)
        events_file = Path(options.events_file).expanduser() if options.events_file else events_file_of(path)
        if events_file and not options.events_file and not offers_labels(events_file, options):
            events_file = None
        # With an events file, a label column is looked for there.
        draft = _read_draft(path, replace(options, label_column=None) if events_file else options)
    if events_file:
        with _blaming(events_file):
            _use_events_file(draft, events_file, options)
    with _blaming(path):
        recording = finish(draft, options)
    return Contents(recording, draft.signal.shape[1] - draft.padding, draft.window, events_file)


def _use_events_file(draft: UncheckedRecording, path: Path, options: ReadOptions) -> None:
    events = read_events(path, draft, options)
    if not events and options.events_file:
        raise InputError("It lists no events: it needs a row for each, with an onset and a label.")
    if not events:
        draft.notes.append(f"{path.name} lists no events.")
        return
    replaced = f", in place of the recording's own {len(draft.events)}" if draft.events else ""
    draft.notes = [note for note in draft.notes if not note.startswith("Events come from")]
    draft.notes.append(f"Events come from {path.name}{replaced}.")
    flagged = {event.sample for event in draft.events if event.flagged}
    draft.events = [event._replace(flagged=event.sample in flagged) for event in events]


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Names the file in every failure. Other people's parsers fail on damaged files in any way at all."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"Cannot read {path}. {error}") from None
    except OSError as error:
        missing = f" ({error.filename})" if error.filename and str(error.filename) != str(path) else ""
        raise InputError(f"Cannot read {path}: {error.strerror or error}{missing}.") from error
    except ImportError as error:
        raise InputError(f"Cannot read {path} without another package: {error}") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise InputError(
            f"Cannot read {path}. It is damaged, truncated or not the format that its name says: {cause}"
        ) from error


def _main_file(path: Path) -> Path:
    """The header of a format that comes as several files."""
    size = path.stat().st_size
    if path.is_dir() and path.suffix.lower() not in (".mff", ".mefd", ".ds"):
        raise InputError("It is a folder: name one recording in it.")
    if path.is_file() and not size:
        raise InputError("It is empty.")
    header = path.with_suffix(_HEADER_BESIDE.get(path.suffix.lower(), path.suffix))
    return header if header.exists() else path


def _read_draft(path: Path, options: ReadOptions) -> UncheckedRecording:
    # MNE and pyxdf are imported only for their own files, as that takes longer than reading most tables.
    name = path.name.lower()
    if name.endswith(".xdf"):
        from eegfuse.io.formats.xdf import read_xdf

        return read_xdf(path, options)
    if name.endswith(ARRAY_SUFFIXES):
        return read_arrays(path, options)
    if name.endswith(MNE_SUFFIXES) or (name.endswith(_VAGUE_SUFFIXES) and not _is_plain_table(path)):
        from eegfuse.io.formats.mne_files import read_with_mne

        return read_with_mne(path, options)
    for suffixes, advice in _ADVICE.items():
        if name.endswith(suffixes):
            raise InputError(advice)
    return read_text_export(path, options)


def _is_plain_table(path: Path) -> bool:
    if not path.is_file() or path.suffix.lower() not in (".dat", ".data"):
        return False
    with path.open("rb") as file:
        head = file.read(4096)
    return head.isascii() and b"\0" not in head and b"HeaderLen" not in head  # BCI2000 begins in text
