"""Finding leaks: test signal among the training trials, and classes that were recorded in blocks."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eegfuse.data.recording import Corpus
from eegfuse.data.trials import Trials
from eegfuse.evaluation.experiment import folds_of
from eegfuse.evaluation.protocols import Fold
from eegfuse.evaluation.repeats import repeats
from eegfuse.evaluation.trial_cache import cached_trials
from eegfuse.runs.folder import Run
from eegfuse.signal.epoching import cues_of, split_into_windows

_BAND = (2.0, 45.0)  # Hz: above drifts, below mains hum
_MOST_COEFFICIENTS = 1024
_ALIKE = 0.9  # unrelated trials correlate within about 0.1
_BLOCK = 512
_STANDARD_ERRORS = 3  # so that a random order is rarely taken for blocks, even among many subjects


class Leaks(NamedTuple):
    n_test: int
    # Each maps a test trial to one training trial, both as "subject S trial N".
    copies: dict[str, str]
    overlaps: dict[str, str]  # their windows share samples, or are pieces of one trial
    blocks: dict[str, tuple[int, float]]  # see `class_blocks`


def find_leaks(run: Run, corpus: Corpus) -> Leaks:
    # Unfiltered, because a filter mixes a copy with whatever lies around it.
    raw = replace(run.preprocessing, bands=(), notch=0.0, standardise=False, robust=False, repair=False)
    trials, pieces = cached_trials(corpus, raw, None), 1
    starts, blocks = _cue_times(corpus, trials, raw.window), class_blocks(trials)
    if run.experiment.protocol == "pooled_windows":
        pieces = trials.signal.shape[2] // run.layout.n_samples
        trials, starts = split_into_windows(trials, run.layout.n_samples), np.repeat(starts, pieces)
    folds = folds_of(run.experiment, trials)
    length = raw.window[1] - raw.window[0] - 1 / trials.sfreq

    def named(pairs: dict[int, int]) -> dict[str, str]:
        def name(row: int) -> str:
            return f"subject {trials.subjects[row]} trial {trials.numbers[row]}"

        return {name(test): name(train) for test, train in sorted(pairs.items())}

    n_test = len(np.unique(np.concatenate([fold.test for fold in folds])))
    copied = copies(trials, folds)
    shifted = {
        test: train
        for test, train in repeats(trials.signal, trials.sfreq, folds).items()
        if test not in copied
    }
    return Leaks(n_test, named(copied), named(shifted | _overlaps(starts, length, folds)), blocks)


def class_blocks(trials: Trials) -> dict[str, tuple[int, float]]:
    """For each subject whose classes come in blocks: how often the class changes, and how often it should."""
    firsts = np.sort(np.unique(trials.origins, return_index=True)[1])
    found = {}
    for subject in trials.subject_names:
        labels = trials.labels[firsts[trials.subjects[firsts] == subject]]
        share = 1 - np.square(np.bincount(labels) / len(labels)).sum()  # of changes, in a random order
        changes, expected = np.count_nonzero(np.diff(labels)), len(labels) * share
        if changes < min(expected / 2, expected - _STANDARD_ERRORS * np.sqrt(expected * (1 - share))):
            found[subject] = int(changes), float(expected)
    return found


def copies(trials: Trials, folds: Sequence[Fold]) -> dict[int, int]:
    """Rows of test trials that a training trial repeats, even rescaled or with a little noise."""
    prints = _fingerprints(trials.signal, trials.sfreq)
    alike: dict[int, np.ndarray] = {}
    for first in range(0, len(prints), _BLOCK):
        close = np.abs(prints[first : first + _BLOCK] @ prints.T) > _ALIKE
        for row in np.flatnonzero(close.sum(axis=1) > 1).tolist():
            alike[first + row] = np.flatnonzero(close[row])
    found = {}
    for fold in folds:
        seen = np.zeros(len(trials), bool)
        seen[_seen(fold)] = True
        for row in alike.keys() & set(fold.test.tolist()):
            if (twins := alike[row][seen[alike[row]]]).size:
                found[row] = int(twins[0])
    return found


def _fingerprints(
    signal: Float[np.ndarray, "trials channels samples"], sfreq: float
) -> Float[np.ndarray, "trials features"]:
    """Unit vectors of Fourier phases, so that no loud rhythm, blink or electrode makes trials look alike."""
    from scipy import fft

    _, n_channels, n_samples = signal.shape
    frequencies = fft.rfftfreq(n_samples, 1 / sfreq)
    inside = np.tile((_BAND[0] <= frequencies) & (frequencies <= _BAND[1]), n_channels)
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(inside))[:_MOST_COEFFICIENTS]
    taper = np.hanning(n_samples).astype(np.float32)
    spectra = np.stack(
        [fft.rfft((trial - trial.mean(axis=1, keepdims=True)) * taper).ravel()[chosen] for trial in signal]
    )
    spectra[np.ptp(signal, axis=2).max(axis=1) == 0] = 0  # flat trials are not copies of each other
    phases = (spectra / np.maximum(np.abs(spectra), 1e-20)).astype(np.complex64).view(np.float32)
    return phases / np.maximum(np.linalg.norm(phases, axis=1, keepdims=True), 1e-20)


def _cue_times(corpus: Corpus, trials: Trials, window: tuple[float, float]) -> Float[np.ndarray, " trials"]:
    """Seconds on one clock, on which recordings lie far apart. NaN for trials that come cut already."""
    times: dict[tuple[str, int], float] = {}
    counts: Counter[str] = Counter()
    for number, recording in enumerate(corpus.read()):
        for cue in cues_of(recording, corpus.classes, window):
            times[recording.subject, counts[recording.subject]] = number * 1e6 + cue.sample / recording.sfreq
            counts[recording.subject] += 1
    return np.array(
        [
            times.get(key, np.nan)
            for key in zip(trials.subjects.tolist(), trials.numbers.tolist(), strict=True)
        ]
    )


def _overlaps(starts: Float[np.ndarray, " trials"], length: float, folds: Sequence[Fold]) -> dict[int, int]:
    found: dict[int, int] = {}
    for fold in (fold for fold in folds if len(fold.train)):  # a pretrained model may have none
        seen = _seen(fold)[np.argsort(starts[_seen(fold)], kind="stable")]
        after = np.searchsorted(starts[seen], starts[fold.test])
        for neighbours in (seen[np.maximum(after - 1, 0)], seen[np.minimum(after, len(seen) - 1)]):
            close = np.abs(starts[neighbours] - starts[fold.test]) < length
            found |= dict(zip(fold.test[close].tolist(), neighbours[close].tolist(), strict=True))
    return found


def _seen(fold: Fold) -> np.ndarray:
    return np.concatenate([fold.train, fold.selection])
