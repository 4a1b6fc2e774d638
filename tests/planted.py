"""Small simulated recordings with known faults, for the tests of reports, audits and maps."""

from dataclasses import replace

import numpy as np

from eegfuse.data.recording import Corpus, Event, Recording
from eegfuse.evaluation.experiment import Experiment
from eegfuse.runs.train import Workspace, train

CHANNELS = ("Fp1", "Fp2", "F7", "F8", "C3", "Cz", "C4", "P3", "P4", "Oz")
SFREQ = 128
TRIALS = 20  # in a run
TINY_EEGNET = {"filters": 4, "kernel": 32, "separable_filters": 8, "batch_size": 16, "learning_rate": 1e-2}


def planted(
    channel="C3", start=0.0, *, classes=("left", "right"), subjects=3, spacing=5.0, size=3.0, seed=0
) -> Corpus:
    """White noise, and in the first class a 10 Hz rhythm on `channel` from `start` to 2 s after the cue."""

    def recording(subject, run):
        rng = np.random.default_rng([seed, subject, run])
        signal = rng.standard_normal((len(CHANNELS), round((TRIALS * spacing + 6) * SFREQ)))
        cues = np.round((3 + spacing * np.arange(TRIALS)) * SFREQ).astype(int)
        labels = rng.permutation(np.arange(TRIALS) % len(classes))
        time = np.arange(round(start * SFREQ), 2 * SFREQ)
        for cue in cues[labels == 0]:
            rhythm = np.sin(2 * np.pi * (10 * time / SFREQ + rng.random()))
            signal[CHANNELS.index(channel), cue + time] += size * rhythm
        events = tuple(Event(int(cue), classes[label]) for cue, label in zip(cues, labels, strict=True))
        return Recording(signal.astype(np.float32), SFREQ, CHANNELS, events, str(subject), "1", str(run))

    recordings = [recording(subject, run) for subject in range(1, subjects + 1) for run in (1, 2)]
    checksums = {"planted": repr((channel, start, subjects, spacing, size, seed))}
    return Corpus("planted", lambda: iter(recordings), classes, (0.0, 2.0), "cross_subject", True, checksums)


def with_recordings(corpus, recordings):
    return replace(corpus, read=lambda: iter(recordings))


def trained(corpus, folder, model="fbcsp", **fields):
    return train(Experiment(model, **fields), corpus, folder, Workspace())
