"""Linear readouts of a trial's descriptors that need few trials.

They start from contrasts: each class's mean less the mean of all. Few trials cannot tell more, and
contrasts are easy to mirror and to pool with other people's.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from eegfuse.methods.stacked.matrices import TINY, largest_eigenvalue, packed, power, unpacked
from eegfuse.training.augmentation import Mirror

Readouts = Float[Array, "readouts classes rows columns"]

_EMPHASIS_RIDGE = 30.0  # both in units of a trial's mean squared feature norm
_FEATURE_RIDGE = 2.0
_EMPHASIS_ROUNDS = 2


class Sample(NamedTuple):
    """The trials that a readout is fitted on."""

    weights: Float[Array, " trials"]  # 0 for padding and held-out trials; the others average 1
    members: Float[Array, "trials groups"]  # one-hot
    shares: Float[Array, "groups trials"]  # each trial's part in its group's mean
    targets: Float[Array, "trials classes"]  # one-hot and centred

    @classmethod
    def of(cls, weights: Array, classes: Float[Array, "trials classes"], members: Array) -> "Sample":
        """Where a group lacks a class, groups are not told apart."""
        weights *= jnp.sum(weights > 0) / weights.sum()
        present = (members.T * weights) @ classes > 0
        members = jnp.where(jnp.all(present.all(1) == present.any(1)), members, jnp.eye(1, members.shape[1]))
        shares = members.T * weights / (weights @ members + TINY)[:, None]
        return cls(weights, members, shares, classes - members @ (shares @ classes))

    def centred(self, values: Float[Array, "trials columns"]) -> Array:
        """Less each group's mean, so that a group's own offset is no evidence."""
        return values - self.members @ (self.shares @ values)

    def contrasts(self, features: Float[Array, "trials *rest"]) -> Float[Array, "classes *rest"]:
        return jnp.tensordot(self.targets.T * (self.weights / self.weights.sum()), features, 1)


@dataclass(frozen=True)
class Shaping:
    """What is done to contrasts."""

    mirror: Mirror | None
    prior_trials: float  # how many of a sample's trials inherited contrasts are worth
    sharpen: float

    def pooled(
        self, contrasts: Array, sample: Sample, inherited: Array, channel_axes: tuple[int, ...]
    ) -> Array:
        """The contrasts' mean with their mirror image, and then with the inherited ones."""
        if self.mirror:
            image = contrasts[np.array(self.mirror.classes)]
            for axis in channel_axes:
                image = image.take(np.array(self.mirror.channels), axis)
            contrasts = (contrasts + image) / 2
        share = inherited.any() * self.prior_trials / (self.prior_trials + sample.weights.sum())
        return (1 - share) * contrasts + share * inherited

    def sharpened(self, contrasts: Float[Array, "classes rows columns"]) -> Array:
        """Shrinks small singular values most: a few sources differ between classes, and noise is spread."""
        if not self.sharpen:
            return contrasts
        squares = contrasts @ contrasts.mT
        return power(squares / (largest_eigenvalue(squares) + TINY), self.sharpen / 2) @ contrasts


def band_readouts(
    features: Float[Array, "trials windows pairs"],
    kinds: tuple[str, ...],
    inherited: dict[str, Array],
    shaping: Shaping,
    sample: Sample,
) -> tuple[Readouts, dict[str, Array]]:
    """A spatial pattern for each class times one emphasis over time, and what a later fit can inherit.

    The contrasts and the emphasis are estimated in turn, each given the other.
    """
    by_window, targets = sample.contrasts(features), sample.targets
    n_classes, n_windows, _ = by_window.shape
    is_inherited = inherited["emphasis"].any()

    def refined(emphasis: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        contrasts = shaping.pooled(unpacked(emphasis @ by_window), sample, inherited["contrasts"], (1, 2))
        pattern = packed(shaping.sharpened(contrasts))
        scores = jnp.einsum("twp,kp->tkw", features, pattern).reshape(len(features), -1)
        rows = sample.centred(scores).reshape(-1, n_windows)
        weights = sample.weights.repeat(n_classes)
        (own,) = _ridge(rows, targets.reshape(-1, 1), weights, _EMPHASIS_RIDGE * n_classes)
        better = jnp.where(is_inherited, emphasis, own / (jnp.linalg.norm(own) + TINY))
        return better, (emphasis, contrasts, pattern)

    first = jnp.where(is_inherited, inherited["emphasis"], n_windows**-0.5)
    emphasis, contrasts, pattern = (
        each[-1] for each in jax.lax.scan(refined, first, length=_EMPHASIS_ROUNDS + 1)[1]
    )

    def readout(kind: str) -> Array:
        spatial = pattern
        if kind == "ridge":  # it knows the noise, which pays once one person has given many trials
            summed = sample.centred(jnp.einsum("w,twp->tp", emphasis, features))
            spatial = _ridge(summed, targets, sample.weights, _FEATURE_RIDGE)
        # Weights that sum to zero cancel what is constant over a trial, such as a new person's offset.
        temporal = emphasis - emphasis.mean() if kind == "change" else emphasis
        return spatial[:, None] * temporal[:, None]

    return jnp.stack(list(map(readout, kinds))), {"contrasts": contrasts, "emphasis": emphasis}


def matched_filter(
    waves: Float[Array, "trials channels steps"],
    inherited: dict[str, Array],
    shaping: Shaping,
    sample: Sample,
) -> tuple[Readouts, dict[str, Array]]:
    """The readout of slow waves, for noise that is separable into space and time."""
    spatial, temporal = (_damping(jnp.tensordot(sample.weights, x @ x.mT, 1)) for x in (waves, waves.mT))
    contrasts = shaping.pooled(sample.contrasts(waves), sample, inherited["contrasts"], (1,))
    readout = spatial @ shaping.sharpened(spatial @ contrasts @ temporal) @ temporal
    return readout[None], {"contrasts": contrasts}


def _damping(covariance: Float[Array, "rows rows"]) -> Array:
    """Damps strong directions and amplifies no weak one, so what --band has removed stays removed."""
    return power(jnp.eye(len(covariance)) + covariance / (jnp.diag(covariance).mean() + TINY), -0.5)


def _ridge(
    features: Float[Array, "rows features"],
    targets: Float[Array, "rows targets"],
    weights: Float[Array, " rows"],
    penalty: float,
) -> Float[Array, "targets features"]:
    """By conjugate gradients, which the penalty brings to an end in a few dozen steps."""
    size = jnp.sqrt(weights @ jnp.sum(features**2, axis=1) / (weights.sum() + TINY))
    scaled = features / jnp.where(size > 0, size, 1)

    def normal(solution: Array) -> Array:
        return (solution @ scaled.T * weights) @ scaled + penalty * solution

    solution = cg(normal, (targets.T * weights) @ scaled, tol=1e-4, maxiter=200)[0]
    return solution / jnp.where(size > 0, size, 1)
