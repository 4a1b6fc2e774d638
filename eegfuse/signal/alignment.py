"""Euclidean alignment (He and Wu 2020): whiten each session by its own mean covariance, without labels."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from eegfuse.data.trials import Trials

Whitener = Float[np.ndarray, "channels channels"]

_RANK_TOLERANCE = 1e-7


def whitener(signal: Float[np.ndarray, "trials channels samples"]) -> Whitener:
    """The inverse square root of the mean covariance. Directions without signal are zeroed."""
    covariance = np.mean(signal @ signal.swapaxes(1, 2), axis=0, dtype=np.float64) / signal.shape[2]
    variances, directions = np.linalg.eigh(covariance)
    kept = variances > _RANK_TOLERANCE * variances[-1]
    return ((directions[:, kept] / np.sqrt(variances[kept])) @ directions[:, kept].T).astype(np.float32)


def align(trials: Trials) -> tuple[Trials, dict[tuple[str, str], Whitener]]:
    """The whitened trials, and the matrix used for each (subject, session)."""
    signal = np.empty(trials.signal.shape, np.float32)
    whiteners = {}
    for subject, session in dict.fromkeys(
        zip(trials.subjects.tolist(), trials.sessions.tolist(), strict=True)
    ):
        own = (trials.subjects == subject) & (trials.sessions == session)
        whiteners[subject, session] = whitener(trials.signal[own])
        signal[own] = whiteners[subject, session] @ trials.signal[own]
    return replace(trials, signal=signal), whiteners
