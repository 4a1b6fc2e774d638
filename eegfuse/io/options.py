"""The options that tell a reader what a file leaves open, and the limits on what is read."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from eegfuse.data.notes import Note, Topic
from eegfuse.errors import InputError

MICROVOLTS_IN = {"V": 1e6, "mV": 1e3, "uV": 1.0, "nV": 1e-3}

MAX_CHANNELS = 2048
MAX_VALUES = 2**30  # channels x samples: 4 GiB of float32
MAX_TEXT_BYTES = 2**31
MIN_SFREQ, MAX_SFREQ = 10.0, 100_000.0
RATE_CORRECTED = "--sfreq corrects a wrong rate, and does not resample."
FOLDER_KINDS = ("subjects", "sessions", "runs")
ONSET_KINDS = ("seconds", "samples", "counter")


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read_recording` and `open_recordings`; each is also a flag of the same name."""

    sfreq: float | None = None  # the true rate, whatever the file states
    units: str | None = None  # the true unit of the stored values
    eeg_channels: Sequence[str] | None = None  # which columns or signals are EEG
    channel_names: Sequence[str] | None = None  # new names for the EEG channels, in order
    label_column: str | None = None
    events_file: Path | str | None = None
    encoding: str | None = None
    decimal: str | None = None
    stream: str | None = None  # XDF
    array: str | None = None  # .npz and .mat
    axes: Sequence[str] | None = None
    allow_truncated: bool = False
    onsets: str | None = None  # what the onsets of an events file count
    cues: Sequence[str] | None = None  # the events that take labels from another file, or from the path
    bridge: int = 0  # the longest run of lost samples to interpolate
    scale: float | None = None  # multiplies the values, to undo a gain that no unit describes
    folders: Sequence[str] | None = None  # what the folders stand for, from the top down

    def __post_init__(self) -> None:
        for name in ("eeg_channels", "channel_names", "axes", "cues", "folders"):
            if isinstance(text := getattr(self, name), str):  # as the flag spells it
                object.__setattr__(self, name, [item.strip() for item in text.split(",") if item.strip()])
        if self.folders and sorted(self.folders) != sorted({*self.folders} & {*FOLDER_KINDS}):
            raise InputError(
                f"--folders takes {', '.join(FOLDER_KINDS)}, each at most once and from the top down, as in "
                f"--folders=subjects,runs; got {','.join(self.folders)}."
            )
        if self.sfreq is not None and not MIN_SFREQ <= self.sfreq <= MAX_SFREQ:
            raise InputError(f"--sfreq={self.sfreq:g} is not between {MIN_SFREQ:g} and {MAX_SFREQ:g} Hz.")
        if self.units is not None and unit_named(self.units) is None:
            raise InputError(f"--units={self.units} is not one of {', '.join(MICROVOLTS_IN)}.")
        if self.scale is not None and not 0 < self.scale < float("inf"):
            raise InputError(f"--scale={self.scale:g} is not above 0: it multiplies the values.")
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f"--decimal={self.decimal} is neither point nor comma.")
        if self.onsets not in (None, *ONSET_KINDS):
            raise InputError(f"--onsets={self.onsets} is not one of {', '.join(ONSET_KINDS)}.")
        if self.bridge < 0:
            raise InputError(f"--bridge={self.bridge} is negative: it is a number of samples.")
        if self.axes is not None and sorted(self.axes) not in (
            ["channels", "samples"],
            ["channels", "samples", "trials"],
        ):
            raise InputError("--axes takes channels, samples and, for epochs, trials, in the array's order.")


def unit_named(text: str) -> str | None:
    """The key of `MICROVOLTS_IN` that a spelling such as "microvolts" or "[mV]" stands for."""
    word = text.strip(" ()[]\0").casefold().replace("\u03bc", "u").replace("-", "").removesuffix("s")
    for long, short in (("micro", "u"), ("milli", "m"), ("nano", "n"), ("volt", "v")):
        word = word.replace(long, short)
    return {unit.lower(): unit for unit in MICROVOLTS_IN}.get(word)


def check_size(n_channels: int, n_samples: float) -> None:
    if not 0 < n_channels <= MAX_CHANNELS:
        raise InputError(f"It claims {n_channels:,} channels; the limit is 1 to {MAX_CHANNELS:,}.")
    if n_channels * n_samples > MAX_VALUES:
        raise InputError(
            f"It claims {n_channels:,} channels of {n_samples:,.0f} samples; the limit is {MAX_VALUES:,} "
            "values a file. Unless its header is damaged, split it into runs."
        )


def truncation_note(shortfall: str, options: ReadOptions) -> str:
    """Refuses a file that ends early, unless the user asked for what is left of it."""
    if not options.allow_truncated:
        raise InputError(
            f"It is truncated: {shortfall}. Copy it again, or read what is there with --allow_truncated."
        )
    return f"The file is truncated: {shortfall}."


def choose_sfreq(stated: float | None, options: ReadOptions, notes: list[str]) -> float | None:
    """The user's rate, or else the file's own."""
    if options.sfreq and stated and abs(options.sfreq - stated) > 1e-6 * stated:
        text = f"The file states {stated:g} Hz, but was read at {options.sfreq:g} Hz. {RATE_CORRECTED}"
        notes.append(Note(text, Topic.RATE_OVERRIDDEN))
    if not options.sfreq and stated is not None and not MIN_SFREQ <= stated <= MAX_SFREQ:
        raise InputError(
            f"It claims a sampling rate of {stated:g} Hz; the limit is {MIN_SFREQ:g} to {MAX_SFREQ:g} Hz. "
            "If it holds raw EEG, give the true rate with --sfreq."
        )
    return options.sfreq or stated
