"""Ang et al. 2012: filter-bank CSP, features chosen by mutual information, a naive Bayes classifier."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.models.base import Model, Variables
from eegfuse.models.fbcsp import SMALLEST_POWER, TABLE_SIZE, FilterBankCSP
from eegfuse.signal import csp, parzen
from eegfuse.signal.cleaning import OUTLYING_POWER
from eegfuse.signal.covariance import class_medians, excesses
from eegfuse.signal.directions import projection_of
from eegfuse.training.method import Inputs, Labels, Method
from eegfuse.training.stage import Stage

ByBand = Float[np.ndarray, "bands trials channels channels"]

_INNER_FOLDS = 4
_TRANSITION = 2.0  # Hz from a band's edge to its stop band
_FLAT = 1e-3  # of the median trial's power
_IMPOSSIBLE = -1e4  # the log odds of a class without training trials


@dataclass(frozen=True)
class FBCSP(Method):
    """Fitted in closed form. A trial's input is its covariance in each band."""

    lowpass: float = 0.0

    # of the filter bank, in Hz; bands that the rate cannot carry are dropped
    band_edges: tuple[float, ...] = (4, 8, 12, 16, 20, 24, 28, 32, 36, 40)
    pairs: int = 2  # of CSP filters, for each band and contrast
    selected: int = 4  # features for each contrast, each of which brings the other one of its pair

    takes_waveforms: ClassVar[bool] = False
    resists_outliers: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("band_edges", "pairs", "selected")
        if len(self.band_edges) < 2 or min(np.diff(self.band_edges)) <= 0:
            raise InputError(f"band_edges needs two or more rising frequencies, got {self.band_edges}.")

    def bands(self, sfreq: float) -> list[tuple[float, float]]:
        """The bands that this rate can carry."""
        bands = [(low, high) for low, high in pairwise(self.band_edges) if high + _TRANSITION < sfreq / 2]
        if not bands:
            needed = 2 * (self.band_edges[1] + _TRANSITION)
            raise InputError(f"fbcsp needs a rate above {needed:g} Hz for its first band, got {sfreq:g}.")
        return bands

    def model(self, layout: Layout) -> Model:
        if len(layout.channels) < 2:
            raise InputError("fbcsp needs at least 2 channels, got 1: choose more --channels.")
        pairs = csp.pair_count(self.pairs, len(layout.channels))
        return FilterBankCSP(layout.n_classes, pairs, self.robust, self._hears_loudness)

    @property
    def _hears_loudness(self) -> bool:
        """Shares of power cannot show that a class is far louder, as a clench is. Then power is used."""
        return self.robust and self.cleaning > 1

    def stages(self, layout: Layout) -> tuple[Stage, ...]:
        return ()

    def transform(self, signal: Float[np.ndarray, "trials channels samples"], layout: Layout) -> Inputs:
        from scipy.signal import sosfilt

        bank = [_chebyshev(low, high, layout.sfreq) for low, high in self.bands(layout.sfreq)]
        n_trials, n_channels, _ = signal.shape
        inputs = np.empty((n_trials, len(bank) * n_channels, n_channels), np.float32)
        for row, trial in zip(inputs, signal, strict=True):
            from_rest = trial - trial[:, :1].astype(np.float64)  # spares the filters a step
            row[:] = np.concatenate([csp.covariances(sosfilt(sections, from_rest)) for sections in bank])
        return inputs

    def calibrate(self, inputs: Inputs, labels: Labels, layout: Layout) -> Variables:
        n_trials, _, n_channels = inputs.shape
        by_band = np.asarray(inputs).reshape(n_trials, -1, n_channels, n_channels).swapaxes(0, 1)
        fitted = self._fitted(by_band, labels, layout)
        counts = np.unique(labels, return_counts=True)[1]
        if self.class_weight == "balanced" and np.ptp(counts) and counts.min() >= _INNER_FOLDS:
            fitted["prior_log_odds"] -= self._midpoints(by_band, labels, layout)
        return {"fitted": fitted}

    def _midpoints(self, by_band: ByBand, labels: Labels, layout: Layout) -> Float[np.ndarray, " contrasts"]:
        """For each contrast, the log odds halfway between its two sides, on held-out training trials.

        Equal priors are not enough: filters fit the few trials of a rare class so closely that its new trials
        look like the rest.
        """
        folds = np.zeros(len(labels), int)
        for label in np.unique(labels):
            folds[labels == label] = np.arange(np.count_nonzero(labels == label)) % _INNER_FOLDS
        odds = np.zeros((csp.contrast_count(layout.n_classes), len(labels)))
        for held in (folds == fold for fold in range(_INNER_FOLDS)):
            odds[:, held] = _log_odds(
                self._fitted(by_band[:, ~held], labels[~held], layout), by_band[:, held]
            )
        midpoints = np.zeros(len(odds))
        for label in np.unique(labels[labels < len(odds)]):
            midpoints[label] = (odds[label, labels == label].mean() + odds[label, labels != label].mean()) / 2
        return midpoints * (_INNER_FOLDS - 1) / _INNER_FOLDS  # the whole fit has more trials, and errs less

    def _fitted(self, by_band: ByBand, labels: Labels, layout: Layout) -> Variables:
        n_channels = by_band.shape[-1]
        pairs, balanced = csp.pair_count(self.pairs, n_channels), self.class_weight == "balanced"
        filters = [
            csp.one_against_rest(band, labels, layout.n_classes, pairs, self.robust, balanced)
            for band in by_band
        ]
        found: Variables = {"filters": np.stack(filters, axis=1)}
        if self._hears_loudness:
            usual = class_medians(np.einsum("btcc->t", by_band), labels)
            found["as_shares"] = np.float32(usual.max() <= OUTLYING_POWER * usual.min())
        features = _features(found, by_band)
        if self.robust:
            whole = by_band.sum(axis=0, dtype=np.float64)
            found["held"], sound = projection_of(whole), _sound(whole, labels)
            features, labels = features[..., sound], labels[sound]
        weights = 1 / np.bincount(labels)[labels] if balanced else np.ones(len(labels))
        grids, tables, priors = zip(
            *(self._classifier(own, labels == label, weights) for label, own in enumerate(features)),
            strict=True,
        )
        return found | {
            "grids": np.concatenate(grids),
            "log_ratios": np.concatenate(tables),
            "prior_log_odds": np.array(priors),
        }

    def _classifier(
        self, features: Float[np.ndarray, "features trials"], own: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """One contrast's grids, its tables with all but the selected ones zeroed, and its prior log odds."""
        if not own.any():
            empty = np.zeros((len(features), TABLE_SIZE))
            return empty, empty, _IMPOSSIBLE
        alike = bool(np.ptp(weights))  # balancing has changed something
        grids, tables = np.stack(
            [parzen.log_ratio_table(row, own, TABLE_SIZE, alike) for row in features], axis=1
        )
        share = np.average(own, weights=weights)
        information = [
            parzen.mutual_information(np.interp(row, grid, table), share, weights)
            for row, grid, table in zip(features, grids, tables, strict=True)
        ]
        best = np.argsort(information, kind="stable")[::-1][: self.selected]
        chosen = np.isin(np.arange(len(features)) // 2, best // 2)
        return grids, tables * chosen[:, None], np.log(share / (1 - share))


def _features(fitted: Variables, by_band: ByBand) -> Float[np.ndarray, "contrasts features trials"]:
    of_band = partial(_log_powers, as_shares=bool(fitted.get("as_shares", True)))
    return np.concatenate(list(map(of_band, fitted["filters"].swapaxes(0, 1), by_band)), axis=1)


def _log_odds(fitted: Variables, by_band: ByBand) -> Float[np.ndarray, "contrasts trials"]:
    """What `FilterBankCSP` computes, on the host."""
    features = _features(fitted, by_band)
    rows = features.reshape(-1, features.shape[2])
    evidence = np.array(list(map(np.interp, rows, fitted["grids"], fitted["log_ratios"])))
    return evidence.reshape(features.shape).sum(axis=1) + fitted["prior_log_odds"][:, None]


def _sound(covariances: Float[np.ndarray, "trials channels channels"], labels: Labels) -> np.ndarray:
    """Which trials are neither outlying nor flat for their class. A class that has none such keeps all."""
    power, excess = np.einsum("tcc->t", covariances), excesses(covariances)
    sound = (excess < 2 * class_medians(excess, labels)) & (power > _FLAT * class_medians(power, labels))
    return sound | (np.bincount(labels, sound)[labels] == 0)


def _chebyshev(low: float, high: float, sfreq: float) -> Float[np.ndarray, "sections 6"]:
    """Type II: at most 3 dB down in the band, and at least 30 dB down beyond the transitions."""
    from scipy.signal import iirdesign

    stop = (max(low - _TRANSITION, low / 2), high + _TRANSITION)
    return iirdesign((low, high), stop, 3, 30, ftype="cheby2", output="sos", fs=sfreq)


def _log_powers(
    filters: Float[np.ndarray, "contrasts filters channels"],
    covariances: Float[np.ndarray, "trials channels channels"],
    as_shares: bool,
) -> Float[np.ndarray, "contrasts filters trials"]:
    flat = filters.reshape(-1, filters.shape[-1])
    power = np.maximum(((flat @ covariances) * flat).sum(axis=-1), SMALLEST_POWER)
    power = power.T.reshape(*filters.shape[:2], -1)
    return np.log(power / power.sum(axis=1, keepdims=True) if as_shares else power)
