"""Covariances of trials, and means of them that a few spoilt trials do not move."""

import numpy as np
from jaxtyping import Float, Int

Covariance = Float[np.ndarray, "channels channels"]
Covariances = Float[np.ndarray, "trials channels channels"]
Whitener = Float[np.ndarray, "channels channels"]

OUTLYING = 4.0  # times the size of the median trial
_ROUNDS = 8
_SMALLEST_CLASS = 3  # trials, whose median an outlier cannot set
_CONVERGED = 0.02  # the relative change of the weights at which they are final
_EMPTY = 1e-6  # of the largest variance; float32 keeps little of a weaker direction
_NEARLY_EMPTY = 3e-3  # of the median direction's variance; such is the rounding in a file


def covariances(signal: Float[np.ndarray, "*batch channels samples"]) -> np.ndarray:
    """Second moments about zero, which is the mean of a band-passed signal."""
    signal = signal.astype(np.float64, copy=False)
    return signal @ signal.swapaxes(-1, -2) / signal.shape[-1]


def inverse_root(covariance: Covariance, tolerance: float = 1e-7) -> Whitener:
    """The symmetric whitener. Directions with under `tolerance` of the largest variance are zeroed."""
    variances, directions = np.linalg.eigh(covariance)
    kept = variances > tolerance * variances[-1]
    return (directions[:, kept] / np.sqrt(variances[kept])) @ directions[:, kept].T


def held_directions(covariance: Covariance) -> Float[np.ndarray, "channels rank"]:
    """An orthonormal basis of the signal's space. Re-referencing, ICA and flat electrodes lower its rank."""
    variances, directions = np.linalg.eigh(covariance)
    present = variances[variances > _EMPTY * variances[-1]]
    floor = _NEARLY_EMPTY * present[(len(present) - 1) // 2] if len(present) else np.inf
    # Beside one very loud electrode, the others would pass for empty.
    ceiling = _NEARLY_EMPTY * np.median(np.diag(covariance))
    floor = max(floor, _EMPTY * variances[-1])
    return directions[:, variances > (min(floor, ceiling) if ceiling > 0 else floor)]


def excesses(trials: Covariances, earlier: Covariance | float = 0.0) -> Float[np.ndarray, " trials"]:
    """By what factor each trial is larger than a sound one may be; 1 for those that are sound.

    A trial's size is the norm of its covariance after whitening by the mean, so a pop on one quiet electrode
    counts as much as a burst on all. The mean weighs each trial by its excess to the power -2, and the two
    are found in turn. `earlier` is the weighted sum of further trials that belong in the mean.
    """
    excess = _excess_over_median(np.einsum("tcc->t", trials))
    for _ in range(_ROUNDS):
        total = earlier + np.tensordot(excess**-2, trials, 1)
        ridge = 1e-9 * np.trace(total) + 1e-30
        whitened = np.linalg.inv(total + ridge * np.eye(len(total))) @ trials
        sizes = np.sqrt(np.abs(np.einsum("tij,tji->t", whitened, whitened)))
        excess, before = _excess_over_median(sizes), excess
        if np.abs(excess / before - 1).max() < _CONVERGED:
            break
    return excess


def robust_mean(trials: Covariances) -> Covariance:
    """The plain mean if all trials are sound."""
    return weighted_mean(trials, excesses(trials) ** -2)


def weighted_mean(trials: Covariances, weights: Float[np.ndarray, " trials"]) -> Covariance:
    return np.tensordot(weights, trials, 1) / weights.sum()


def class_medians(
    values: Float[np.ndarray, "trials *rest"], labels: Int[np.ndarray, " trials"]
) -> Float[np.ndarray, "trials *rest"]:
    """For each trial, the median of its class, by which a class that is loud throughout is no outlier."""
    medians = np.empty_like(values)
    for label in np.unique(labels):
        members = labels == label
        medians[members] = np.median(values[members if members.sum() >= _SMALLEST_CLASS else ...], axis=0)
    return medians


def _excess_over_median(sizes: Float[np.ndarray, " trials"]) -> Float[np.ndarray, " trials"]:
    """With an even number of trials the latest counts twice, so of two unlike trials it sets the median."""
    counted = sizes[sizes > 0]
    if not len(counted):
        return np.ones(len(sizes))
    counted = counted if len(counted) % 2 else np.append(counted, counted[-1])
    return np.maximum(sizes / (OUTLYING * np.sort(counted)[len(counted) // 2]), 1)
