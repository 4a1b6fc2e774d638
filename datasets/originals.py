"""One of a benchmark's original files, read with what the benchmark knows of its cues."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eegfuse.data.recording import Recording
from eegfuse.errors import InputError
from eegfuse.io.reading import read_recording
from eegfuse_datasets import _bciiv2a, _physionet

_FIRST_TASK_RUN = 3  # of PhysioNet; two baselines come first
_2A_CUES = _bciiv2a.CUE_CODES | {_bciiv2a._HIDDEN_CUE: ""}
# A .mat file's reader names a cue by its class, and a label file by a number from 1.
_2A_CODES = {
    key: code
    for number, (code, name) in enumerate(_bciiv2a.CUE_CODES.items(), 1)
    for key in (name, str(number))
}


def read_with_cues(dataset: str | None, path: Path, **options: Any) -> tuple[Recording, Mapping[str, str]]:
    """A recording, and the class of each of its cues if it is named like a file of the benchmark `dataset`.

    The class of a cue that the file hides is "". `options` are those of `read_recording`.
    """
    if dataset == "bciiv2a" and re.match(r"A0[1-9][TE]", path.name, re.IGNORECASE):
        is_bnci = path.suffix.lower() == ".mat" and not options
        options = _label_file(path) | options
        recording = _joined_runs(path) if is_bnci else read_recording(path, **options)
        events = (event._replace(name=_2A_CODES.get(event.name, event.name)) for event in recording.events)
        return replace(recording, events=tuple(events)), _2A_CUES
    named = re.match(r"S\d{3}R(\d\d)", path.name, re.IGNORECASE)
    run = int(named[1]) if named and dataset == "physionet" else 0
    return read_recording(path, **options), _physionet._cues(run) if run >= _FIRST_TASK_RUN else {}


def _label_file(path: Path) -> dict[str, Path]:
    """The option that gives an E session its labels, if they lie beside it or in `true_labels`."""
    from scipy.io import whosmat

    for folder in (path.parent / "true_labels", path.parent) if path.name[3] in "Ee" else ():
        with suppress(Exception):  # no file, or not one of labels
            if whosmat(labels := folder / f"{path.stem}.mat")[0][0] == "classlabel":
                return {"events_file": labels}
    return {}


def _joined_runs(path: Path) -> Recording:
    """With a lost sample after each run, so that filters start again there."""
    pieces, events, position = [], [], 0
    try:
        for signal, cues in _bciiv2a._mat_runs(path):
            events += [cue._replace(sample=position + cue.sample) for cue in cues]
            pieces.append(np.pad(signal, ((0, 0), (0, 1)), constant_values=np.nan))
            position += pieces[-1].shape[1]
        whole = np.hstack(pieces)
    except Exception as error:  # SciPy raises whatever it meets in a damaged file
        raise InputError(f"{path} cannot be read as a file of BCI IV-2a: {error}.") from error
    note = "Times count through the runs that have trials, one after another."
    return Recording(whole, _bciiv2a.SFREQ, _bciiv2a.CHANNELS, tuple(events), notes=(note,))
