"""`trials`: from recordings to arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from jaxtyping import Float, Int, Shaped

from eegfuse.api.preparation import Options, job_of
from eegfuse.data.recording import Corpus
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import prepare_data
from eegfuse.methods.fused import Fusion
from eegfuse.methods.own import resolve
from eegfuse.methods.registry import create
from eegfuse.training.method import Method


@dataclass(frozen=True, eq=False)
class TrialArrays:
    """What `trials` returns.

    Attributes:
        X: the filtered trials, in microvolts unless they are aligned or standardised.
        y: each trial's position in `classes`.
        subjects: each trial's subject, as text.
        sessions: the same for its session.
        runs: the same for its run.
        channels: the electrodes.
        sfreq: the rate in Hz.
        classes: the class names.
        tmin: the time of a trial's first sample, in seconds from the cue.
        notes: what cutting found or changed, such as dropped trials and repaired electrodes.
    """

    X: Float[np.ndarray, "trials channels samples"] = field(repr=False)
    y: Int[np.ndarray, " trials"] = field(repr=False)
    subjects: Shaped[np.ndarray, " trials"] = field(repr=False)
    sessions: Shaped[np.ndarray, " trials"] = field(repr=False)
    runs: Shaped[np.ndarray, " trials"] = field(repr=False)
    channels: tuple[str, ...]
    sfreq: float
    classes: tuple[str, ...]
    tmin: float
    notes: tuple[str, ...]


def trials(
    recordings: Corpus,
    *,
    picks: Sequence[str] | str = "all",
    window: tuple[float, float] | None = None,
    band: tuple[float, float] | None = None,
    align: bool | Literal["past"] = False,
    model: Any = None,
    settings: Mapping[str, Any] | None = None,
) -> TrialArrays:
    """Filters recordings as continuous signal, and cuts a trial at each cue. No label is used in that.

    Args:
        recordings: from `eegfuse_datasets.load` or `open_recordings`.
        picks: the electrodes to use, by name or by set, such as `"motor"`.
        window: a trial's start and end in seconds from the cue; by default the dataset's.
        band: the band-pass in Hz; 0.5 to 40 by default. With a `model`, it comes ahead of that one's filters.
        align: whiten each session by its own trials. `"past"` uses only the trials so far.
        model: a method, as for `train`. `X` is then just what its network receives in `evaluate`, and so the
            `inputs` of `pure`.
        settings: such as `{"resample": 128, "notch": 50}`.

    Returns:
        The arrays `X`, `y`, `subjects`, `sessions` and `runs`, with `channels`, `sfreq` and `classes`.

    Example:
        ```python
        data = eegfuse.trials(eegfuse_datasets.load("physionet", subjects=["1"]), band=(8, 30))
        print(data.X.shape, data.y, data.channels)
        ```
    """
    if not isinstance(recordings, Corpus):
        raise InputError(
            "trials takes recordings from eegfuse_datasets.load or open_recordings, not "
            f"{type(recordings).__name__}."
        )
    method = resolve(model) if model is not None else Method(highpass=0, lowpass=0) if band else Method()
    if isinstance(create(method) if isinstance(method, str) else method, Fusion):
        raise InputError("Each member of a fusion has trials of its own. Give one of them as the model.")
    options = {"model": method, "settings": settings, "picks": picks, "window": window, "band": band}
    job = job_of(recordings, None, options | {"align": align}, Options)
    data = prepare_data(job.experiment, job.corpus)
    cut, notes = data.trials, ("These trials are SIMULATED.",) * recordings.simulated
    return TrialArrays(
        data.inputs, cut.labels, cut.subjects, cut.sessions, cut.runs,
        cut.channels, cut.sfreq, cut.classes, data.preprocessing.window[0], cut.notes + notes,
    )  # fmt: skip
