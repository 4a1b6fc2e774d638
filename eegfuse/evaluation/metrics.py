"""Scores by class, from class ids and predicted probabilities."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Labels = Int[np.ndarray, " trials"]
Probabilities = Float[np.ndarray, "trials classes"]
ByClass = Float[np.ndarray, " classes"]


class ClassScores(NamedTuple):
    """Each class against the rest. An undefined score, such as the recall of an absent class, is NaN."""

    precision: ByClass
    recall: ByClass
    f1: ByClass
    auc: ByClass


def class_scores(labels: Labels, predictions: Labels, probabilities: Probabilities) -> ClassScores:
    from sklearn.metrics import auc, precision_recall_fscore_support

    precision, recall, f1, _ = precision_recall_fscore_support(
        labels, predictions, labels=np.arange(probabilities.shape[1]), average=None, zero_division=np.nan
    )
    areas = [np.nan if curve is None else auc(*curve) for curve in roc_curves(labels, probabilities)]
    return ClassScores(precision, recall, f1, np.array(areas))


def roc_curves(labels: Labels, probabilities: Probabilities) -> list[tuple[np.ndarray, np.ndarray] | None]:
    """False and true positive rates of each class against the rest; None where either side has no trial."""
    from sklearn.metrics import roc_curve

    return [
        roc_curve(labels == label, scores)[:2] if 0 < np.sum(labels == label) < len(labels) else None
        for label, scores in enumerate(probabilities.T)
    ]


def confusion(labels: Labels, predictions: Labels, n_classes: int) -> Float[np.ndarray, "true predicted"]:
    """The share of each true class that went to each predicted one. An absent class has a row of NaN."""
    from sklearn.metrics import confusion_matrix

    counts = confusion_matrix(labels, predictions, labels=np.arange(n_classes))
    totals = counts.sum(axis=1, keepdims=True)
    return np.divide(counts, totals, out=np.full(counts.shape, np.nan), where=totals > 0)


def defined_mean(values: Float[np.ndarray, " values"]) -> float:
    """The mean of the values that are not NaN."""
    defined = values[~np.isnan(values)]
    return float(defined.mean()) if len(defined) else np.nan
