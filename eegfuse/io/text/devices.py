"""What particular programs' text exports say in their own ways: rates, units and unnamed columns."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from eegfuse.data.events import event_name
from eegfuse.data.recording import Event
from eegfuse.errors import InputError
from eegfuse.io.columns import Column, Role
from eegfuse.io.options import unit_named
from eegfuse.io.timing import Timeline, samples_at

_RATE = re.compile(
    r"\b(?:sampl(?:e|ing)[ _]?(?:rate|freq\w*)|sampling|sfreq|srate|fs)(?:\W*hz)?[^\w\n]*(?:eeg_)?"
    r"(\d+(?:[.,]\d+)?)\s*(khz)?",
    re.IGNORECASE,
)
_RATE_COLUMNS = ("samplingrate", "samplerate", "samplingfrequency", "sfreq", "srate", "fs")
# BrainFlow's rows for OpenBCI's Ganglion, Cyton and Daisy: EEG channels by position of the time stamp.
_BRAINFLOW_BOARDS = {13: 4, 22: 8, 30: 16}


def stated_sfreq(preamble: str, columns: Sequence[Column]) -> float | None:
    if found := _RATE.search(preamble):
        number = re.sub(r",(?=000$)", "", found[1]) if len(found[1]) < 7 else found[1]
        return float(number.replace(",", ".")) * (1000 if found[2] else 1)
    for column in columns:
        if found := re.fullmatch(r"time:\s*(\d+(?:\.\d+)?)\s*hz", column.name, re.IGNORECASE):  # OpenViBE
            return float(found[1])
        if column.key in _RATE_COLUMNS and np.isfinite(column.numbers[0]):
            return float(column.numbers[0])
    return None


def stated_units(preamble: str, eeg: Sequence[Column]) -> list[str | None]:
    """Each channel's unit, from its name or from the lines above the table."""
    found = re.search(r"(micro|milli|nano)-?volt|\bunits?\W+([u\u00b5\u03bcmn]?v)\b", preamble, re.IGNORECASE)
    general = unit_named(found[2] or found[0]) if found else None
    if general is None and re.search("openbci raw|headset type", preamble, re.IGNORECASE):
        general = "uV"
    endings = (re.search(r"[\s_(\[](\w+)[)\]]?$", column.name) for column in eeg)
    return [(unit_named(ending[1]) if ending else None) or general for ending in endings]


def name_columns(preamble: str, columns: list[Column], notes: list[str]) -> list[Column]:
    """Names the columns of an export without a header row, if its layout is a known one."""
    if any(column.name and not column.key.isdigit() for column in columns):
        return columns
    names = _testbench(preamble) or _openbci_gui(preamble, columns) or _brainflow(columns, notes)
    if not names:
        return columns
    names += [""] * (len(columns) - len(names))
    return [replace(column, name=name) for column, name in zip(columns, names, strict=False)]


def _testbench(preamble: str) -> list[str]:
    """Emotiv's older programs list the columns inside their line of metadata."""
    found = re.search(r"\blabels:\s*([^:\n]*?)\s*(\w+:|$)", preamble, re.MULTILINE)
    return found[1].split() if found else []


def _openbci_gui(preamble: str, columns: Sequence[Column]) -> list[str]:
    """Up to version 4: a counter, the channels, three or more auxiliary values, and clocks."""
    if "openbci" not in preamble.lower():
        return []
    if found := re.search(r"number of channels\W*(\d{1,9})", preamble, re.IGNORECASE):
        n_channels = int(found[1])
    else:
        n_channels = 4 if stated_sfreq(preamble, ()) == 200 else 16 if len(columns) > 16 else 8
    if not 0 < n_channels < len(columns) or not _is_sample_index(columns[0]):
        raise InputError(
            f"Its OpenBCI header promises a sample index and then {n_channels:,} channels, "
            f"which its {len(columns)} columns do not match. Add a row of column names."
        )
    rest = columns[n_channels + 1 :]
    clocks = [column.role is Role.TIME or ":" in _first_text(column) for column in rest]
    # A column of words, or one past the clock, was added by the user.
    added = [column.is_text or any(clocks[:index]) for index, column in enumerate(rest)]
    kinds = zip(clocks, added, strict=True)
    others = ["Timestamp" if clock else "" if own else "Aux" for clock, own in kinds]
    return ["Sample Index", *_numbered(n_channels), *others]


def _is_sample_index(column: Column) -> bool:
    values = column.numbers
    return bool(((values == values.round()) & (values >= 0) & (values < 1e8)).mean() > 0.9)


def _first_text(column: Column) -> str:
    return "" if column.texts is None else str(column.texts[0])


def _brainflow(columns: Sequence[Column], notes: list[str]) -> list[str]:
    if not _is_sample_index(columns[0]):
        return []
    for stamp, n_channels in _BRAINFLOW_BOARDS.items():
        if len(columns) - stamp in (1, 2, 3) and 1e9 < np.median(np.nan_to_num(columns[stamp].numbers)) < 4e9:
            notes.append(
                f"The columns have no names and match BrainFlow's for {n_channels} OpenBCI channels."
            )
            others = ["Other"] * (stamp - n_channels - 1)
            last = "Timestamp (Formatted)" if columns[-1].is_text else "Marker"
            return ["Sample Index", *_numbered(n_channels), *others, "Timestamp", last]
    return []


def _numbered(n_channels: int) -> list[str]:
    return [f"Channel {number}" for number in range(1, n_channels + 1)]


def openvibe_events(
    ids: Sequence[str], dates: Sequence[str], timeline: Timeline, sfreq: float
) -> list[Event]:
    """OpenViBE joins a row's events with colons, and dates them more exactly than their row does."""
    events = []
    for row in np.flatnonzero(np.asarray(ids) != "").tolist():
        names = [event_name(name) for name in ids[row].split(":")]
        samples = [int(timeline.positions[row])] * len(names)
        times = dates[row].replace(",", ".").split(":")
        if timeline.clock is not None and len(times) == len(names) and all(map(_is_decimal, times)):
            samples = samples_at(np.array(times, float), timeline.clock, sfreq)
        events += [Event(sample, name) for sample, name in zip(samples, names, strict=True) if name]
    return events


def _is_decimal(text: str) -> bool:
    return re.fullmatch(r"\d+\.?\d*", text) is not None
