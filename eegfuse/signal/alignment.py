"""Whitening, and Euclidean alignment (He and Wu 2020): each session is whitened by its own covariance."""

from dataclasses import replace
from functools import reduce
from itertools import accumulate

import numpy as np
from jaxtyping import Float

from eegfuse.data.trials import Trials

Covariance = Float[np.ndarray, "channels channels"]
Whitener = Float[np.ndarray, "channels channels"]
Signals = Float[np.ndarray, "trials channels samples"]


def covariances(signal: Float[np.ndarray, "*batch channels samples"]) -> np.ndarray:
    """Second moments about zero, which is the mean of a band-passed signal."""
    signal = signal.astype(np.float64, copy=False)
    return signal @ signal.swapaxes(-1, -2) / signal.shape[-1]


def inverse_root(covariance: Covariance, tolerance: float = 1e-7) -> Whitener:
    """The symmetric whitener. Directions with under `tolerance` of the largest variance are zeroed."""
    variances, directions = np.linalg.eigh(covariance)
    kept = variances > tolerance * variances[-1]
    return (directions[:, kept] / np.sqrt(variances[kept])) @ directions[:, kept].T


def whitener(signal: Signals) -> Whitener:
    return inverse_root(reduce(np.add, map(covariances, signal)) / len(signal)).astype(np.float32)


def past_whiteners(signal: Signals) -> Float[np.ndarray, "trials channels channels"]:
    """For each trial, the whitener of that trial and those before it."""
    totals = enumerate(accumulate(map(covariances, signal)), 1)
    return np.array([inverse_root(total / count) for count, total in totals], np.float32)


def align(trials: Trials, past_only: bool = False) -> tuple[Trials, dict[tuple[str, str], Whitener]]:
    """The whitened trials, and the matrix used for the last trial of each (subject, session)."""
    signal = np.empty(trials.signal.shape, np.float32)
    last = {}
    for subject, session in dict.fromkeys(
        zip(trials.subjects.tolist(), trials.sessions.tolist(), strict=True)
    ):
        rows = (trials.subjects == subject) & (trials.sessions == session)
        own = trials.signal[rows]
        whiteners = past_whiteners(own) if past_only else whitener(own)[None]
        signal[rows], last[subject, session] = whiteners @ own, whiteners[-1]
    return replace(trials, signal=signal), last
