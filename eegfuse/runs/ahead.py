"""What can be done before the trials are cut: refusing a job that will not fit, and compiling."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import jax
import numpy as np

from eegfuse.data.channels import select_channels
from eegfuse.data.recording import Corpus, Recording
from eegfuse.data.trials import Layout, Trials
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment, folds_of, lanes_of
from eegfuse.evaluation.trial_cache import CutCorpus
from eegfuse.hardware.tuning import tuned
from eegfuse.signal.epoching import cues_of
from eegfuse.training.runtime import compiling, memory, processes
from eegfuse.training.runtime.clock import Clock
from eegfuse.training.runtime.engine import programs_of
from eegfuse.training.runtime.placement import Execution, first_arrangement


@dataclass(frozen=True)
class Outline:
    """The shape of a published dataset, which is known before any of it is downloaded."""

    channels: tuple[str, ...]
    sfreq: float
    classes: tuple[str, ...]
    subjects: tuple[str, ...]
    sessions: tuple[str, ...]
    runs: int  # of a session
    trials: int  # of a run
    is_exact: bool = True  # otherwise the number of trials is a lower bound


def anticipate(
    experiment: Experiment, outline: Outline, execution: Execution, cache_dir: Path | None
) -> None:
    """Refuses the job if it cannot fit, and begins to compile its programs."""
    experiment = experiment.completed_by(Corpus("", lambda: iter(()), outline.classes))
    try:
        layout, shape = _one_trial(experiment, outline.channels, outline.sfreq, outline.classes)
    except InputError:  # an outline may lack the electrodes' names
        return
    places = np.array(list(product(outline.subjects, outline.sessions, map(str, range(outline.runs)))))
    subjects, sessions, runs = np.repeat(places, outline.trials, axis=0).T
    count, method = len(subjects), experiment.method()
    _require_room(count, layout, shape, execution)
    is_usual = experiment.protocol != "pooled_windows" and not (
        experiment.pretrain or experiment.branches_from
    )
    if not (outline.is_exact and is_usual and method.is_built_in and method.stages(layout)):
        return
    inputs, numbers = np.broadcast_to(np.float32(0), (count, *shape)), np.arange(count)
    trials = Trials(
        inputs, numbers % layout.n_classes, subjects, sessions, runs, numbers, np.zeros(count, bool),
        layout.sfreq, layout.channels, layout.classes,
    )  # fmt: skip
    method, execution = tuned(cache_dir, method, layout, execution)
    with suppress(InputError):  # the real trials will be refused, in their own terms
        lanes = list(lanes_of(experiment, method, trials, folds_of(experiment, trials)))
        programs = programs_of(method, layout, inputs, lanes)
        if own := lanes[processes.own_lanes()]:
            arrangement = first_arrangement(programs, len(own), execution)
            futures = programs.begin_compiling(arrangement, 0).values()
            of_trials = programs.source.begin_compiling(inputs.shape, arrangement.shared)
            compiling.as_a_guess(programs, [*futures, *of_trials])


def guarded(corpus: Corpus, experiment: Experiment, execution: Execution, clock: Clock) -> Corpus:
    """The corpus, which counts its reading as loading, and stops ahead of the trials that would not fit."""
    if isinstance(corpus, CutCorpus):
        return corpus

    def read() -> Iterator[Recording]:
        recordings, count, one = corpus.read(), 0, None
        while True:
            with clock.phase("loading"):
                recording = next(recordings, None)
            if recording is None:
                return
            count += len(cues_of(recording, corpus.classes, experiment.window or corpus.window))
            with suppress(InputError):  # cutting says what is wrong, and where
                one = one or _one_trial(experiment, recording.channels, recording.sfreq, corpus.classes)
            if one:
                _require_room(count, *one, execution)
            yield recording
            del recording

    return replace(corpus, read=read)


def require_room_for(count: int, like: Recording, experiment: Experiment, classes: tuple[str, ...]) -> None:
    """For so many trials that are cut already."""
    _require_room(count, *_one_trial(experiment, like.channels, like.sfreq, classes), Execution())


def _one_trial(
    experiment: Experiment, channels: tuple[str, ...], sfreq: float, classes: tuple[str, ...]
) -> tuple[Layout, tuple[int, ...]]:
    """The layout of a trial from such a recording, and its shape as the model's input."""
    assert experiment.window
    method = experiment.method()
    wanted = method.preprocessing(experiment.channels, experiment.window, experiment.band)
    chosen = tuple(channels[row] for row in select_channels(channels, wanted.channels))
    settled = replace(wanted, sfreq=wanted.rate_for(sfreq))
    layout = Layout(chosen, settled.sfreq, settled.n_samples, classes)
    return layout, method.input_shape(layout)


def _require_room(count: int, layout: Layout, shape: tuple[int, ...], execution: Execution) -> None:
    waveform = (len(layout.channels), layout.n_samples)
    trial_bytes, input_bytes = (4 * count * math.prod(each) for each in (waveform, shape))
    memory.require_room(
        trial_bytes, input_bytes * (shape != waveform), execution.memory_gb, jax.local_devices()
    )
