"""One of a benchmark's original files, read with what the benchmark knows of its cues."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from eegfuse.data.recording import Event, Recording
from eegfuse.errors import InputError
from eegfuse_datasets import _bciiv2a, _edf, _physionet

_FIRST_TASK_RUN = 3  # of PhysioNet; two baselines come first
_CODES = {name: code for code, name in _bciiv2a.CUE_CODES.items()}


def read_with_cues(dataset: str | None, path: Path, **options: Any) -> tuple[Recording, Mapping[str, str]]:
    """A recording, and the class of each of its cues if it is named like a file of the benchmark `dataset`.

    The class of a cue that the file hides is "". `options` are those of `read_recording`; with any of them,
    the file is read as a user's own.
    """
    from eegfuse.io.reading import read_recording

    if dataset == "bciiv2a" and re.match(r"A0[1-9][TE]", path.name, re.IGNORECASE):
        read = {".gdf": _2a_gdf, ".mat": _2a_mat}.get(path.suffix.lower())
        cues = _bciiv2a.CUE_CODES | {_bciiv2a._HIDDEN_CUE: ""}
        if options or not read or not path.is_file():
            return read_recording(path, **options), cues
        try:
            signal, events, notes = read(path)
        except Exception as error:  # MNE and SciPy raise whatever they meet in a damaged file
            raise InputError(f"{path} cannot be read as a file of BCI IV-2a: {error}.") from error
        return Recording(signal, _bciiv2a.SFREQ, _bciiv2a.CHANNELS, tuple(events), notes=notes), cues
    named = re.match(r"S\d{3}R(\d\d)", path.name, re.IGNORECASE)
    run = int(named[1]) if named and dataset == "physionet" else 0
    return read_recording(path, **options), _physionet._cues(run) if run >= _FIRST_TASK_RUN else {}


def _2a_gdf(path: Path) -> tuple[np.ndarray, list[Event], tuple[str, ...]]:
    """An E session's cues are named by its label file, if that lies beside it or in `true_labels`."""
    import mne

    marks = _edf.annotations(raw := mne.io.read_raw_gdf(path, verbose="error"))
    signal = _bciiv2a._gdf_signal(raw)
    beside = (folder / f"{path.stem}.mat" for folder in (path.parent / "true_labels", path.parent))
    labels = next(filter(_holds_labels, beside), None)
    if not labels:
        return signal, [Event(*mark) for mark in marks], ()
    cues = {cue.sample: _CODES[cue.name] for cue in _bciiv2a._gdf_events(marks, labels)}
    events = [Event(at, cues[at] if code == _bciiv2a._HIDDEN_CUE else code) for at, code in marks]
    return signal, events, (f"The labels are those of {labels}.",)


def _holds_labels(path: Path) -> bool:
    from scipy.io import whosmat

    return path.is_file() and [name for name, _, _ in whosmat(path)] == ["classlabel"]


def _2a_mat(path: Path) -> tuple[np.ndarray, list[Event], tuple[str, ...]]:
    pieces, events, position = [], [], 0
    for signal, cues in _bciiv2a._mat_runs(path):
        events += [cue._replace(sample=position + cue.sample, name=_CODES[cue.name]) for cue in cues]
        pieces.append(np.pad(signal, ((0, 0), (0, 1)), constant_values=np.nan))
        position += pieces[-1].shape[1]
    return np.hstack(pieces), events, ("Times count through the runs that have trials, one after another.",)
