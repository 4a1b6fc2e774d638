"""The MATLAB files of the big public sets. `layouts.py` recognises them."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eegfuse.data.events import event_name
from eegfuse.data.notes import listing
from eegfuse.io import devices
from eegfuse.io.columns import Column, Role
from eegfuse.io.earlier import reads_as_earlier
from eegfuse.io.formats.layout_reader import (
    LayoutReader,
    Structs,
    flag_events,
    names_in,
    zero_based,
)
from eegfuse.io.markers import events_at_changes
from eegfuse.io.text.parsing import NotARecording
from eegfuse.io.unchecked import (
    Mark,
    Owner,
    UncheckedRecording,
    from_epochs,
    join,
)

_CHO_ELECTRODES = (
    "Fp1 AF7 AF3 F1 F3 F5 F7 FT7 FC5 FC3 FC1 C1 C3 C5 T7 TP7 CP5 CP3 CP1 P1 P3 P5 P7 P9 PO7 PO3 O1 Iz Oz POz "
    "Pz CPz Fpz Fp2 AF8 AF4 AFz Fz F2 F4 F6 F8 FT8 FC6 FC4 FC2 FCz Cz C2 C4 C6 T8 TP8 CP6 CP4 CP2 P2 P4 P6 "
    "P8 P10 PO8 PO4 O2 EMG1 EMG2 EMG3 EMG4"
)
_IMAGERY_SECONDS = 3.0  # in Cho's trials, and MOABB's window for Stieger's


class _BnciSet(NamedTuple):
    name: str
    columns: str  # empty if the set does not name them
    cue: float  # seconds after the sample in `trial`
    has_sessions: bool = False  # a file is a person, and its cells are sessions and not runs


# By the number of columns and the rate. Names and times are those of MOABB's loaders.
_BNCI_SETS = {
    (25, 250): _BnciSet("001-2014 (IV-2a)", f"{devices.ELECTRODES_2A} EOG1 EOG2 EOG3", 2),
    (6, 250): _BnciSet("004-2014 (IV-2b)", "C3 Cz C4 EOG1 EOG2 EOG3", 3),
    (15, 512): _BnciSet("002-2014", "", 3),
    (13, 512): _BnciSet("001-2015", "FC3 FCz FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CPz CP4", 0),
    (30, 256): _BnciSet(
        "004-2015",
        "AFz F7 F3 Fz F4 F8 FC3 FCz FC4 T3 C3 Cz C4 T4 CP3 CPz CP4 P7 P5 P3 P1 Pz P2 P4 P6 P8 PO3 PO4 O1 O2",
        0,
        has_sessions=True,
    ),
}


def bnci(structs: Structs, reader: LayoutReader) -> UncheckedRecording | None:
    kinds = {(np.shape(run["X"])[-1], float(run["fs"])) for run in structs.values()}
    known = next((known for kind, known in _BNCI_SETS.items() if kinds == {kind}), None)
    if known is None or not all(name.startswith("data") for name in structs):
        reader.notes.append(
            "It is laid out as BNCI Horizon's files are, but is of no known set. Look up whether `trial` is "
            "the cue (--window allows for that), and which columns are EOG (--eeg_channels)."
        )
        return None
    runs = []
    for run in (run for run in structs.values() if np.size(run["trial"])):  # the others calibrate the EOG
        names = known.columns.split() or devices.numbered_channels(run["X"].shape[1])
        part = reader.continuous(run["X"].T, names, run["fs"])
        cues = [start + round(known.cue * part.sfreq) for start in zero_based(run["trial"])]
        part.events = list(map(Mark, cues, reader.labels(run, "y", len(cues))))
        flag_events(part, np.ravel(run.get("artifacts", [])))
        runs.append(part)
        classes = listing(f"{number} is {name}" for number, name in enumerate(names_in(run["classes"]), 1))
    if not runs:
        raise NotARecording("It holds no run with trials.")
    timing = f"The cues are {known.cue:g} s after `trial`, and windows count from them."
    if not known.cue:
        timing = "Windows count from `trial`, as in MOABB. Look up when the cue comes, and set --window."
    reader.notes.append(f"It is of BNCI Horizon's set {known.name}, in which {classes}. {timing}")
    if known.has_sessions and not reads_as_earlier():
        person = reader.path.stem if re.fullmatch("[A-Z]", reader.path.stem) else ""
        return _joined_as(runs, [Owner(0, person, str(number)) for number in range(1, len(runs) + 1)])
    session = re.fullmatch(r"[ABS]\d\d([TEABC])", reader.path.stem)
    return _as_runs(runs, session[1] if session else "")


def _as_runs(runs: list[UncheckedRecording], session: str = "") -> UncheckedRecording:
    return _joined_as(runs, [Owner(0, "", session, str(number)) for number in range(1, len(runs) + 1)])


def _joined_as(parts: list[UncheckedRecording], owners: list[Owner]) -> UncheckedRecording:
    for part, owner in zip(parts, owners, strict=True):
        part.owners, part.unit = [owner], "uV"
    return join(parts)


def cho(structs: Structs, reader: LayoutReader) -> UncheckedRecording | None:
    """An array for each hand, with its trials end to end. The order of recording is lost."""
    data, names = next(iter(structs.values())), _CHO_ELECTRODES.split()
    cues = np.flatnonzero(data["imagery_event"])
    if len(data["imagery_left"]) != len(names) or not len(cues) or len(data["imagery_event"]) % len(cues):
        return None
    sfreq, (rows, channels) = reader.rate(data["srate"]), reader.eeg(data["imagery_left"], names)
    hands = ("left", "right")
    epochs = [epoch for hand in hands for epoch in np.hsplit(data[f"imagery_{hand}"][rows], len(cues))]
    starts = np.tile(-(cues % epochs[0].shape[1]) / sfreq, 2).tolist()
    unchecked = from_epochs(epochs, sfreq, channels, np.repeat(hands, len(cues)).tolist(), starts)
    lists = data.get("bad_trial_indices", {}).values()  # each has a cell for either hand
    bad = {(hand, trial) for pair in lists for hand, own in enumerate(pair) for trial in zero_based(own)}
    flag_events(unchecked, (divmod(index, len(cues)) in bad for index in range(len(epochs))))
    reader.notes.append("It is of the set of Cho et al. 2017, whose imagined movements were read.")
    return _with_imagery_window(unchecked)


def _with_imagery_window(unchecked: UncheckedRecording) -> UncheckedRecording:
    assert unchecked.window
    return replace(unchecked, window=(0.0, min(unchecked.window[1], _IMAGERY_SECONDS)))


def openbmi(structs: Structs, reader: LayoutReader) -> UncheckedRecording:
    runs = []
    for name in sorted(structs, key=lambda name: name.endswith("test")):
        data = structs[name]
        run, cues = reader.continuous(data["x"].T, names_in(data["chan"]), data["fs"]), zero_based(data["t"])
        run.events = list(map(Mark, cues, reader.labels(data, "y_dec", len(cues))))
        runs.append(run)
    classes = listing(" is ".join(names_in(pair)) for pair in data["class"])
    reader.notes.append(f"It is of the set OpenBMI (Lee et al. 2019), in which {classes}.")
    return _as_runs(runs)


def stieger(structs: Structs, reader: LayoutReader) -> UncheckedRecording:
    data = next(iter(structs.values()))
    epochs, trials, names = data["data"], data["TrialData"], names_in(data["chaninfo"]["label"])
    if isinstance(trials, list):  # a cell for each trial, in place of an array of structs
        trials = {name: [trial[name] for trial in trials] for name in trials[0]}
    sfreq, (rows, channels) = reader.rate(data["SRATE"]), reader.eeg(epochs[0], names)
    starts = [time[0] / 1000 * data["SRATE"] / sfreq for time in data["time"]]
    runs = list(map(event_name, trials.get("runnumber", [])))
    owners = [Owner(i, "", "", run) for i, run in enumerate(runs) if not i or run != runs[i - 1]]
    labels = reader.labels(trials, "targetnumber", len(epochs))
    for index, epoch in enumerate(epochs):  # in place, as a session takes gigabytes
        epochs[index] = epoch[rows].astype(np.float32)
    unchecked = from_epochs(epochs, sfreq, channels, labels, starts, owners)
    flag_events(unchecked, trials.get("artifact", []))
    noisy = zero_based(data["chaninfo"].get("noisechan", []))
    unchecked.bads, unchecked.unit = [name for index, name in enumerate(names) if index in noisy], "uV"
    reader.notes.append(
        "It is of the set of Stieger et al. 2021, in which target 1 is the right hand, 2 the left, 3 both "
        "and 4 rest. Time zero is when the target appears, and the cursor moves from 2 s on."
    )
    feedback = np.array([seconds for seconds in trials.get("triallength", []) if np.size(seconds)], float)
    if (short := feedback[feedback < _IMAGERY_SECONDS]).size:
        reader.notes.append(
            f"{short.size} of its {len(epochs)} trials have under 3 s of feedback. MOABB drops those, and "
            f"here they are kept: they end {2 + short.min():.3g} to {2 + short.max():.3g} s after time zero, "
            "and a window that ends later holds some of the pause."
        )
    return _with_imagery_window(unchecked)


def kaya(structs: Structs, reader: LayoutReader) -> UncheckedRecording:
    data = next(iter(structs.values()))
    signal = data["data"].T
    names = [*names_in(data["chnames"]), "X"][: len(signal)]  # some files leave the last column unnamed
    # A1 and A2 are the earlobes, and X3 or X5 carries a pulse at each cue.
    unchecked = reader.continuous(signal, names, data["sampFreq"], others=r"A[12]|X\d?")
    if reader.options.label_column:
        reader.labels({"marker": data["marker"]}, "marker", signal.shape[1])
    marker = Column("marker", data["marker"].astype(float), stated_role=Role.LABEL)
    reader.notes.append("It is of the set of Kaya et al. 2018.")
    return replace(unchecked, events=events_at_changes(marker, unchecked.sfreq), unit="uV")
