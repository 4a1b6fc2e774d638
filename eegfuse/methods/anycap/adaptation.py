"""Adapting to a person's labelled trials: a logistic regression whose prior is the pretrained readout.

A few trials move it little, so they can do little harm. Many trials outweigh it.
"""

import numpy as np
from jaxtyping import Bool, Float

Features = Float[np.ndarray, "trials features"]

# The prior's standard deviations: of the factor on the pretrained log odds, of the bias, and of all that the
# filters' differences, and the covariances, add to the log odds of a typical trial.
_FACTOR_SPREAD, _BIAS_SPREAD, _FILTERS_SPREAD, _COVARIANCES_SPREAD = 0.3, 0.1, 0.7, 1.0
_HALF_TRUST = 40  # trials at which the last two count with half their variance, as few trials mislead
_OUTLYING = 3.0  # times the median trial's distance from the centre


def adapted(
    features: Features,
    is_right: Bool[np.ndarray, " trials"],
    n_differences: int,
    start: Float[np.ndarray, " features"],
    start_bias: float,
    balanced: bool,
) -> tuple[Float[np.ndarray, " features"], float]:
    """The most probable weights and bias. `features` are those of `Network`."""
    from scipy.optimize import minimize
    from scipy.special import expit

    features = features.astype(np.float64)
    # Whitening has centred the pretrained log odds by far more trials than these.
    centre = np.append(0, features[:, 1:].mean(axis=0))
    centred, scales, counts = features - centre, np.full(len(start), _FACTOR_SPREAD), np.ones(len(features))
    trust = np.sqrt(len(features) / (len(features) + _HALF_TRUST))
    for group, spread in (
        (slice(1, 1 + n_differences), _FILTERS_SPREAD),
        (slice(1 + n_differences, None), _COVARIANCES_SPREAD),
    ):
        distances = np.linalg.norm(centred[:, group], axis=1)
        typical = np.median(distances)
        scales[group] = trust * spread / typical if typical > 0 else 0
        counts *= distances <= _OUTLYING * typical
    if balanced:
        sizes = np.bincount(is_right, minlength=2)
        counts *= len(is_right) / (2 * sizes[is_right.astype(int)])
    design = np.column_stack([centred * scales, np.full(len(features), _BIAS_SPREAD)])
    signs, before = np.where(is_right, 1, -1), features @ start + start_bias

    def negative_log_posterior(change: np.ndarray) -> tuple[float, np.ndarray]:
        margins = signs * (before + design @ change)
        gradient = change - (counts * signs * expit(-margins)) @ design
        return counts @ np.logaddexp(0, -margins) + change @ change / 2, gradient

    change = minimize(negative_log_posterior, np.zeros(design.shape[1]), jac=True, method="L-BFGS-B").x
    added = change[:-1] * scales
    return start + added, float(start_bias + change[-1] * _BIAS_SPREAD - centre @ added)
