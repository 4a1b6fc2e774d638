"""Simulated motor imagery in the shape of BCI Competition IV-2a. It says nothing about real EEG.

Four patches of cortex, one a class, hum at a subject's own mu and beta frequencies. For four seconds after a
cue that class's patch falls quiet while the others swell a little. Each patch spreads over the electrodes
around it, on top of spatially correlated 1/f noise. Nothing is phase-locked to the cue, and nothing before
the cue depends on the class.

Subjects differ in how many of their trials hold any imagery, and trials differ in its strength. That limits
every method alike, where more noise would favour those that learn from the fewest steps.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from eegfuse.data.recording import Corpus, Event, Recording
from eegfuse.signal.threads import on_all_cores
from eegfuse_datasets._bciiv2a import CHANNELS, CLASSES, SFREQ

N_SUBJECTS = 9
_SEED = 2008
SESSIONS = ("T", "E")
_RUNS, _TRIALS = 6, 48
_FIRST_CUE, _CUE_SPACING, _IMAGERY, _RAMP = 750, 1500, 1000, 60  # in samples
_SAMPLES = 73_728  # holds 48 trials, and is a quick length for the FFT
_NOISE_MICROVOLTS, _RHYTHM_MICROVOLTS = 5.0, 18.0
_SWELL = 1.2
_ATTENTION = (0.85, 0.4, 0.86, 0.58, 0.48, 0.44, 0.74, 0.78, 0.68)  # the share of trials with imagery
_LEAST_EFFORT = 0.6  # in such a trial, as a share of the subject's full effect
_WAVERING = 0.08  # of a patch's amplitude from trial to trial, whatever the class
_SOURCES_AT_ONCE = 4  # they stay in the cache, and fill the vectors of the FFT

# In electrode spacings from Cz: x to the right, y to the nose.
_ROWS = ((2, 1), (1, 5), (0, 7), (-1, 5), (-2, 3), (-3, 1))
_ELECTRODES = np.array([(x - count // 2, y) for y, count in _ROWS for x in range(count)], dtype=float)
# A hand's patch lies over the opposite hemisphere: C4 for the left, C3 for the right.
_PATCHES = np.array([(2.0, 0.0), (-2.0, 0.0), (0.0, -1.4), (0.0, 1.2)])
_FREQUENCIES = np.fft.rfftfreq(_SAMPLES, 1 / SFREQ)


class _Head(NamedTuple):
    spectra: Float[np.ndarray, "sources 2*frequencies"]  # the patches, then a noise source an electrode
    mixing: Float[np.ndarray, "channels sources"]
    quiet: float  # what is left of a patch's amplitude during imagery


def _spread(centres: Float[np.ndarray, "sources 2"], width: float) -> Float[np.ndarray, "channels sources"]:
    return np.exp(-((_ELECTRODES[:, None] - centres) ** 2).sum(axis=-1) / (2 * width**2))


def _peak(centre: float, width: float) -> Float[np.ndarray, " frequencies"]:
    return np.exp(-(((_FREQUENCIES - centre) / width) ** 2) / 2)


def _head(subject: int, session: int) -> _Head:
    person = np.random.default_rng([_SEED, 0, subject])
    mu = person.uniform(9.0, 12.0)
    rhythm = _peak(mu, 1.2) + 0.4 * _peak(person.uniform(19.0, 24.0), 2.0)
    pink = np.where(_FREQUENCIES >= 0.5, np.maximum(_FREQUENCIES, 0.5) ** -0.5, 0.0)
    spectra = np.stack([rhythm, pink])
    # Scaled so that coefficients drawn evenly from (-1/2, 1/2) give sources of unit variance.
    spectra *= _SAMPLES * np.sqrt(3) / np.linalg.norm(spectra, axis=1, keepdims=True)
    # Each value twice, for the real and the imaginary part.
    spectra = spectra.astype(np.float32).repeat(2, axis=1).repeat([len(_PATCHES), len(CHANNELS)], axis=0)

    day = np.random.default_rng([_SEED, 1, subject, session])
    centres = _PATCHES + person.normal(0, 0.2, _PATCHES.shape) + day.normal(0, 0.05, 2)  # the cap slips
    patches = _RHYTHM_MICROVOLTS * person.uniform(0.8, 1.2) * _spread(centres, person.uniform(0.9, 1.2))
    noise = _spread(_ELECTRODES, 0.8)
    noise *= _NOISE_MICROVOLTS / np.linalg.norm(noise, axis=1, keepdims=True)
    mixing = day.uniform(0.95, 1.05, (len(CHANNELS), 1)) * np.hstack([patches, noise])
    return _Head(spectra, mixing.astype(np.float32), person.uniform(0.1, 0.3))


def _signal(
    head: _Head,
    cues: Int[np.ndarray, " trials"],
    levels: Float[np.ndarray, "trials patches"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "channels samples"]:
    from scipy import fft  # on use, so that a run whose trials are cached starts without it

    sources = np.empty((len(head.spectra), _SAMPLES), np.float32)
    draws = np.empty((_SOURCES_AT_ONCE, 2 * len(_FREQUENCIES)), np.float32)
    for first in range(0, len(sources), _SOURCES_AT_ONCE):
        spectra = head.spectra[first : first + _SOURCES_AT_ONCE]
        # Uniform draws are the cheapest, and a sum of thousands of them is Gaussian all the same.
        some = rng.random(dtype=np.float32, out=draws[: len(spectra)])
        some -= 0.5
        some *= spectra
        sources[first : first + len(some)] = fft.irfft(some.view(np.complex64), _SAMPLES)
    time = np.arange(_IMAGERY + _RAMP)
    ramp = np.minimum(np.minimum(time, time[::-1]) / _RAMP, 1.0)
    courses = (1 + (levels[..., None] - 1) * ramp).astype(np.float32)
    for cue, course in zip(cues, courses, strict=True):
        sources[: len(_PATCHES), cue : cue + len(time)] *= course
    return head.mixing @ sources


def _as_people_do(
    levels: Float[np.ndarray, "trials patches"], subject: int, rng: np.random.Generator
) -> Float[np.ndarray, "trials patches"]:
    is_imagined = rng.permutation(len(levels)) < _ATTENTION[subject - 1] * len(levels)
    effort = is_imagined * rng.uniform(_LEAST_EFFORT, 1, len(levels))
    return levels ** effort[:, None] * rng.lognormal(0, _WAVERING, levels.shape)


def _recording(subject: int, day: int, head: _Head, flawless: bool, run: int) -> Recording:
    rng = np.random.default_rng([_SEED, 2, subject, day, run])
    labels = rng.permutation(np.arange(_TRIALS) % len(CLASSES))
    cues = _FIRST_CUE + _CUE_SPACING * np.arange(_TRIALS) + rng.integers(0, 100, _TRIALS)
    events = tuple(Event(int(cue), CLASSES[label]) for cue, label in zip(cues, labels, strict=True))
    levels = np.where(np.eye(len(_PATCHES)), head.quiet, _SWELL)[labels]
    if not flawless:
        levels = _as_people_do(levels, subject, np.random.default_rng([_SEED, 3, subject, day, run]))
    signal = _signal(head, cues, levels, rng)
    return Recording(signal, SFREQ, CHANNELS, events, str(subject), SESSIONS[day], str(run))


def _recordings(subject: int, flawless: bool) -> Iterator[Recording]:
    for day in range(len(SESSIONS)):
        one = partial(_recording, subject, day, _head(subject, day), flawless)
        yield from on_all_cores(one, range(1, _RUNS + 1))


def simulate(subjects: Sequence[str], flawless: bool = False) -> Corpus:
    """`flawless` subjects give their full effect in every trial, as they did up to release 0.3."""
    notes = ["The demo data is simulated: its results say nothing about real EEG."]
    if flawless:
        notes.append("This run was begun on the earlier, easier demo, and keeps it. New folders get today's.")
    return Corpus(
        name="demo",
        read=lambda: (recording for subject in subjects for recording in _recordings(int(subject), flawless)),
        classes=CLASSES,
        simulated=True,
        notes=tuple(notes),
    )
