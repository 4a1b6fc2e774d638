"""Intervals and tests. A trial counts once, however many seeds predicted it."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

LEVEL = 0.05

Values = Sequence[float] | Float[np.ndarray, " values"]


def accuracy_interval(accuracy: float, n_trials: int) -> tuple[float, float]:
    """The Clopper-Pearson 95% interval. A mean over seeds need not be a whole number of trials."""
    from scipy.stats import beta

    right, wrong = accuracy * n_trials, (1 - accuracy) * n_trials
    low = beta.ppf(LEVEL / 2, right, wrong + 1) if right > 0 else 0.0
    high = beta.ppf(1 - LEVEL / 2, right + 1, wrong) if wrong > 0 else 1.0
    return float(low), float(high)


def mean_interval(accuracies: Values, n_trials: Sequence[int]) -> tuple[float, float]:
    """The 95% t-interval of the mean over subjects, but no narrower than the trials alone allow."""
    from scipy.stats import sem, t

    mean = float(np.mean(accuracies))
    low, high = accuracy_interval(mean, effective_trials(n_trials))
    if len(accuracies) < 2:
        return low, high
    margin = float(t.ppf(1 - LEVEL / 2, len(accuracies) - 1) * sem(accuracies))
    return max(0.0, min(low, mean - margin)), min(1.0, max(high, mean + margin))


def effective_trials(n_trials: Sequence[int]) -> int:
    """How many pooled trials are as precise as a mean over subjects with these counts."""
    return round(len(n_trials) ** 2 / sum(1 / count for count in n_trials))


def chance_threshold(n_trials: int, chance: float, level: float = LEVEL) -> float:
    """The lowest accuracy that guessing reaches with a probability of at most `level`; NaN if none is."""
    from scipy.stats import binom

    needed = binom.isf(level, n_trials, chance) + 1
    return float(needed / n_trials) if needed <= n_trials else np.nan


def wilcoxon(first: Values, second: Values, alternative: str = "two-sided") -> float:
    """The exact p-value of the signed-rank test on paired scores, one pair a subject.

    Accuracies often tie. SciPy then approximates from 14 pairs on, and rejects too often.
    """
    from scipy.stats import rankdata

    differences = np.round(np.subtract(first, second), 9)  # or rounding errors would break ties
    differences = differences[differences != 0]
    ranks = np.rint(2 * rankdata(np.abs(differences))).astype(int)  # doubled, since ties make halves
    null = np.zeros(ranks.sum() + 1)  # the chance of each sum of the positive ranks, if signs are random
    null[0] = 1
    for rank in ranks:
        null = (null + np.roll(null, rank)) / 2
    observed = ranks[differences > 0].sum()
    greater, less = null[observed:].sum(), null[: observed + 1].sum()
    tails = {"greater": greater, "less": less, "two-sided": 2 * min(greater, less)}
    return min(1.0, float(tails[alternative]))


def difference_interval(differences: Values) -> tuple[float, float]:
    """The 95% t-interval of the mean of paired differences; NaN for one pair."""
    from scipy.stats import sem, t

    if len(differences) < 2:
        return np.nan, np.nan
    margin = float(t.ppf(1 - LEVEL / 2, len(differences) - 1) * sem(differences))
    return float(np.mean(differences)) - margin, float(np.mean(differences)) + margin


def effect_size(differences: Values) -> float:
    """Cohen's d_z: the mean of paired differences over their standard deviation. NaN if they do not vary."""
    rounded = np.round(differences, 9)
    if np.ptp(rounded) == 0:
        return np.nan if rounded.any() or len(rounded) < 2 else 0.0
    return float(np.mean(differences) / np.std(differences, ddof=1))


def across_datasets(differences: Sequence[Values]) -> tuple[float, float]:
    """The effect size and two-sided p-value, from each dataset's paired differences.

    As in MOABB, a dataset weighs by the root of its number of subjects, and Stouffer's method joins the
    datasets' tests. Those are always signed-rank tests, as in each dataset's own column; below 20 subjects
    MOABB permutes the signs of the differences themselves. No subject may be in two datasets.
    """
    from scipy.stats import norm

    weights, scores = np.sqrt([len(own) for own in differences]), []
    for own in differences:
        above, below = (wilcoxon(own, np.zeros(len(own)), side) for side in ("greater", "less"))
        scores.append(np.sign(below - above) * norm.isf(min(above, below, 0.5)))
    effect = np.average([effect_size(own) for own in differences], weights=weights)
    return float(effect), float(2 * norm.sf(abs(weights @ scores) / np.linalg.norm(weights)))


def mcnemar(first: Values, second: Values) -> float:
    """The two-sided p-value for equal accuracy, from each trial's share of seeds that got it right.

    A trial counts for the better run by the difference of the shares, so equal runs expect equal counts with
    any numbers of seeds. With one seed each this is McNemar's exact test; with more it is conservative.
    """
    from scipy.special import betainc

    differences = np.subtract(first, second, dtype=float)
    fewer, more = sorted([differences.clip(min=0).sum(), -differences.clip(max=0).sum()])
    # The binomial tail, in the form that takes fractional counts.
    return min(1.0, 2 * float(betainc(more, fewer + 1, 0.5))) if more else 1.0


def holm(p_values: Values) -> Float[np.ndarray, " values"]:
    """P-values adjusted so that the chance of any false finding among them stays at the level (Holm 1979)."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(np.asarray(p_values)[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)


def permutation_p(observed: float, shuffled: Values) -> float:
    """The observed score counts as one of the permutations, so the result is never zero."""
    return float((1 + np.sum(np.asarray(shuffled) >= observed - 1e-9)) / (1 + len(shuffled)))
