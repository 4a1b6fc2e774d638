"""The decoder's whole fit, as a pure function of one lane."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from eegfuse.methods.stacked import descriptors, readouts, stacking
from eegfuse.methods.stacked.absent import Absent, absent_electrodes, completion
from eegfuse.methods.stacked.descriptors import Band
from eegfuse.methods.stacked.matrices import TINY, inverse, power
from eegfuse.methods.stacked.model import Stacked, Waves, band_name
from eegfuse.models.base import Signal, Variables
from eegfuse.signal.covariance import OUTLYING
from eegfuse.training.fit import DeviceTrials, LaneInputs, in_batches

# What each readout is expected to weigh, before any trial is seen.
_RHYTHM_WEIGHTS = {"contrast": 0.08, "change": 0.02, "ridge": 0.03}
_SLOW_BAND_WEIGHTS = {"contrast": 0.02, "change": 0.08, "ridge": 0.03}
_WAVE_WEIGHT = 0.1

_WHITENING_FLOOR = 0.01  # of the median channel's variance
_OUTLIER_DISTANCE = 3.0  # times the median trial's distance from the centre
_CLASS_DISTANCE = 1.5  # times a class's own typical distance, where that allows more
_INCOMPLETE_WEIGHT = 0.02  # in the whitening, of a trial that lacks an electrode
_EMPTY_VARIANCE = 1e-4  # of the median channel's variance
_PROJECTION_ROUNDS, _ROUNDING_STEPS = 4, 16
_SLOW_HZ = (0.01, 5.0)
_FLAT = 1e-6  # of the largest
_BISECTIONS = 20
_MOST_GROUPS = 128  # further subjects or runs share a group with an earlier one

Branch = tuple[stacking.Validated, Variables]


class Summary(NamedTuple):
    """What stands for a large lane: a sample of its trials, and the contrasts of them all.

    `contrasts` and `sizes` are of the whole lane, then of the lane without each inner fold. Where `sizes`
    is zero, the sample is the whole lane, and `held_out` and `contrasts` are not used.
    """

    sample: LaneInputs
    held_out: Bool[Array, "folds positions"]
    contrasts: dict[str, Float[Array, "folds+1 classes rows columns"]]  # by branch
    sizes: Float[Array, " folds+1"]  # numbers of trials


@dataclass(frozen=True)
class Solver:
    """Call it with a lane's fresh or inherited variables, its inputs and all trials."""

    model: Stacked
    slow_band: Band | None
    n_parts: int  # of each rhythm
    kinds: tuple[str, ...]
    denoiser: readouts.Denoiser
    forget: float
    robust: bool = False
    balanced: bool = False
    spares_classes: bool = True  # a class that lies far from the others is not taken for outliers

    def __call__(self, variables: Variables, lane: LaneInputs, signal: DeviceTrials) -> Variables:
        with jax.default_matmul_precision("highest"):
            return {"fitted": _Fit(self, lane, signal).from_start(variables["fitted"])}

    def class_sums(
        self, signal: Signal, weights: Float[Array, "trials classes"], count: Int[Array, ""]
    ) -> dict[str, Float[Array, "classes rows columns"]]:
        """Of each branch's features, for the first `count` trials. They are whitened by themselves."""
        trials = _Trials(self, signal, jnp.arange(len(signal)), count, weights > 0)
        with jax.default_matmul_precision("highest"):
            summed = partial(jnp.tensordot, weights.T, axes=1)
            sums, whitener = {}, None
            if self.model.bands:

                def of_band(gains: Array) -> tuple[Array, Array]:
                    features, whitener = trials.band_features(gains)
                    return summed(features), whitener

                by_band, whiteners = jax.lax.map(of_band, self.model.gains(signal.shape[2]))
                sums, whitener = (
                    dict(zip(map(band_name, self.model.bands), by_band, strict=True)),
                    whiteners[0],
                )
            sums |= {name: summed(features) for name, (features, _) in trials.wave_features(whitener).items()}
        return sums


class _Fit:
    def __init__(self, solver: Solver, lane: LaneInputs, signal: DeviceTrials) -> None:
        summary: Summary | None = lane.summary
        lane = summary.sample if summary else lane
        # A lane's order depends on its seed. The recording's order does not, and keeps blocks consecutive.
        real = jnp.arange(len(lane.rows)) < lane.n_all
        order = jnp.argsort(jnp.where(real, lane.rows, len(signal)))
        self.solver, self.model = solver, solver.model
        members = jax.nn.one_hot(lane.groups[order] % _MOST_GROUPS, min(len(order), _MOST_GROUPS))
        self.classes = jax.nn.one_hot(lane.labels[order], self.model.n_classes)
        self.trials = _Trials(solver, signal, lane.rows[order], lane.n_all, self.classes)
        ages = 0 if lane.ages is None else lane.ages[order]
        self.weights = real * (1.0 - solver.forget) ** ages
        if solver.balanced:
            by_class = self.weights @ self.classes
            wanted = self.weights.sum() / jnp.sum(by_class > 0)
            self.weights *= self.classes @ (wanted / jnp.where(by_class > 0, by_class, jnp.inf))
        self.held_out = stacking.held_out_masks(self.classes, members, real)
        if summary:
            self.held_out = jnp.where(summary.sizes.any(), summary.held_out[:, order], self.held_out)
        by_fold = jnp.vstack([self.weights, self.weights * ~self.held_out])
        self.sets = jax.vmap(readouts.TrainingSet.of, (0, None, None))(by_fold, self.classes, members)
        self.given_contrasts = summary.contrasts if summary else {}
        if summary:
            self.sets = self.sets._replace(n_given=summary.sizes)

    def from_start(self, start: Variables) -> Variables:
        bands, kinds = self.model.bands, self.solver.kinds
        slow_share = self.trials.slow_share() if self.model.slow_step else 0.0
        # The bands have one shape, so they share their code. Each entry has a first axis over its names.
        alike: dict[tuple[str, ...], Branch] = {}
        expected = []
        if names := tuple(map(band_name, bands)):
            by_band = ((start[name], self.given_contrasts.get(name)) for name in names)
            inherited, given = jax.tree.map(lambda *each: jnp.stack(each), *by_band)
            gains = self.model.gains(self.trials.signal.shape[2])
            alike[names] = jax.lax.map(lambda own: self._band(*own), (gains, inherited, given))
            is_slow = np.array([[band == self.solver.slow_band] for band in bands])
            slow, rhythm = (
                np.array([w[kind] for kind in kinds]) for w in (_SLOW_BAND_WEIGHTS, _RHYTHM_WEIGHTS)
            )
            rhythm /= np.sqrt(self.solver.n_parts)  # or splitting would make noise look convincing
            own = jnp.where(is_slow, slow_share * slow, rhythm)
            expected.append(self._with_inherited(own, inherited["weights"], alike[names][0]).ravel())
        whitener = alike[names][1]["whitener"][0] if names else None
        for name, (features, gain) in self.trials.wave_features(whitener).items():
            fit = partial(readouts.matched_filter, features, start[name], self.solver.denoiser)
            validated, rest = self._validated(features, fit, self.given_contrasts.get(name))
            alike[name,] = jax.tree.map(lambda leaf: leaf[None], (validated, rest | {"gain": gain}))
            expected.append(jnp.full(1, _WAVE_WEIGHT * slow_share))

        scores = jnp.hstack([member for validated, _ in alike.values() for member in validated.scores])
        weights, bias = stacking.stack(scores, self.classes, self.weights, jnp.hstack(expected))
        fitted: Variables = {"bias": bias}
        if self.model.confined:
            fitted["held"] = self.trials.held_projection()
        for names, (validated, rest) in alike.items():
            own, weights = jnp.split(weights, [len(names) * validated.biases.shape[1]])
            summed = partial(jnp.einsum, "br,br...->b...", own.reshape(len(names), -1))
            rest |= {"weights": summed(validated.readouts), "bias": summed(validated.biases)}
            fitted |= {name: {key: rest[key][at] for key in rest} for at, name in enumerate(names)}
        return fitted

    def _with_inherited(
        self, expected: Float[Array, "bands kinds"], inherited: Array, validated: stacking.Validated
    ) -> Float[Array, "bands kinds+1"]:
        """A few trials cannot tell which bands matter, so pretrained readouts keep most of their weight.

        That share falls to nothing at `prior_trials`, from where a person's own readouts are better.
        """
        before, scaled = (jnp.abs(x).sum(axis=(1, 2, 3)) for x in (inherited, validated.readouts[:, -1]))
        prior = self.solver.denoiser.prior_trials
        share = (before > 0) * jnp.maximum(prior - self.trials.count, 0) / (prior + TINY)
        return jnp.column_stack([(1 - share[:, None]) * expected, share * before / (scaled + TINY)])

    def _band(self, gains: Array, inherited: Variables, given: Array | None) -> Branch:
        features, whitener = self.trials.band_features(gains)
        fit = partial(readouts.band_readouts, features, self.solver.kinds, inherited, self.solver.denoiser)
        validated, rest = self._validated(features, fit, given)
        return validated, rest | {"whitener": whitener}

    def _validated(self, features: Array, fit: Callable[..., Any], given: Array | None) -> Branch:
        sets = self.sets._replace(given_contrasts=given)
        return stacking.cross_validate(features, fit, sets, self.held_out)


class _Trials:
    """The first `count` of these rows of the signal, and their features.

    The `classes`, one-hot, serve only to tell an outlier from a class that lies far from the others.
    """

    def __init__(
        self, solver: Solver, signal: DeviceTrials, rows: Array, count: Array, classes: Array
    ) -> None:
        self.model, self.robust = solver.model, solver.robust
        self.signal, self.rows, self.count = signal, rows, count
        self.real = jnp.arange(len(rows)) < count
        self.classes = classes * self.real[:, None] * float(solver.spares_classes)

    def band_features(self, gains: Array) -> tuple[Float[Array, "trials windows pairs"], Array]:
        """With the band's whitener."""

        def of_unit_power(signal: Signal) -> Array:
            """Every trial counts alike, however large, so that artifacts do not decide the whitening."""
            passed = descriptors.band_pass(signal, gains)
            size = jnp.sum(passed**2, axis=(1, 2), keepdims=True) + TINY
            if (absent := self._absent(signal)) is not None:
                size /= jnp.where(absent.any(axis=1), _INCOMPLETE_WEIGHT, 1)[:, None, None]
            return passed @ passed.mT / size

        total = self._of_each(of_unit_power).sum(axis=0)
        total = total / _median(jnp.diag(total)) + _WHITENING_FLOOR * jnp.eye(len(total))
        whitener = power(total, -0.5)
        features = self._of_each(
            lambda signal: self.model.band_features(signal, gains, whitener, self._absent(signal))
        )
        return self._without_outliers(features) if self.robust else features, whitener

    def wave_features(self, whitener: Array | None) -> dict[str, tuple[Waves, Array]]:
        """By branch, each with its gain. The first band's `whitener` predicts absent electrodes."""

        def completed(signal: Signal) -> Signal:
            absent = self._absent(signal)
            return (
                signal
                if absent is None or whitener is None
                else completion(whitener, absent).predicted @ signal
            )

        waves = self._of_each(lambda signal: self.model.waves(completed(signal)))
        gains = {name: 1 / _median(jnp.abs(own)) for name, own in waves.items()}
        return {name: (self.model.limited(waves[name], gain), gain) for name, gain in gains.items()}

    def held_projection(self) -> Float[Array, "channels channels"]:
        """Onto the directions that have signal, as `signal.directions.held_projection` finds it."""

        def of_changes(signal: Signal) -> Array:
            changes = jnp.diff(signal)
            return changes @ changes.mT / (jnp.sum(changes**2, axis=(1, 2), keepdims=True) + TINY)

        trials = self._of_each(of_changes)
        identity = jnp.eye(trials.shape[1])

        def reweighted(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            """A trial that has signal where the others have none, as after a pop, loses its weight."""
            total = jnp.tensordot(state[1], trials, 1)
            total = total / _median(jnp.diag(total))
            empty = inverse(identity + total / _EMPTY_VARIANCE)  # 1 in a direction without signal, else 0
            whitened = empty @ trials
            sizes = jnp.sqrt(jnp.abs(jnp.einsum("tij,tji->t", whitened, whitened)))
            return empty, jnp.maximum(sizes / (OUTLYING * _median(sizes)), 1) ** -2

        empty, _ = jax.lax.fori_loop(0, _PROJECTION_ROUNDS, reweighted, (identity, jnp.ones(len(trials))))
        # Rounds each eigenvalue to 0 or 1.
        empty = jax.lax.fori_loop(0, _ROUNDING_STEPS, lambda _, x: x @ x @ (3 * identity - 2 * x), empty)
        return identity - jnp.where(jnp.trace(empty) > 0.5, empty, 0)

    def slow_share(self) -> Float[Array, ""]:
        """The share of a typical trial's variance in slow waves: next to none after --band=8,30."""
        gains = descriptors.band_gains(_SLOW_HZ, self.signal.shape[2], self.model.sfreq)

        def share(signal: Signal) -> Array:
            slow, whole = (x.var(axis=2).sum(axis=1) for x in (descriptors.band_pass(signal, gains), signal))
            return slow / (whole + TINY)

        return jnp.nanmedian(jnp.where(self.real, self._of_each(share), jnp.nan))

    def _without_outliers(self, features: Float[Array, "trials windows pairs"]) -> Array:
        """Draws a trial that lies far from the others, as a flat one does, to their centre."""

        def reweighted(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            centre = jnp.tensordot(state[1] / state[1].sum(), features, 1)
            distances = self.real * jnp.sqrt(jnp.sum((features - centre) ** 2, axis=(1, 2)))
            median = _median(distances)
            logs = jnp.log(distances + _FLAT * median) @ self.classes / (self.classes.sum(axis=0) + TINY)
            limits = jnp.maximum(_OUTLIER_DISTANCE * median, _CLASS_DISTANCE * self.classes @ jnp.exp(logs))
            return centre, self.real / jnp.maximum(distances / limits, 1) ** 3

        centre, kept = jax.lax.fori_loop(0, 2, reweighted, (features[0], self.real * 1.0))
        return features - (self.real * (1 - kept))[:, None, None] * (features - centre)

    def _absent(self, signal: Signal) -> Absent | None:
        return absent_electrodes(signal) if self.model.leaves_out else None

    def _of_each(self, function: Callable[[Signal], Any]) -> Any:
        """`function` of the trials, a few at a time; zero for the padding."""
        return in_batches(lambda at: function(self.signal[self.rows[at]]), 0, self.count, len(self.rows))


def _median(sizes: Array) -> Float[Array, ""]:
    """Without flat channels and padding. Bisection is much quicker than sorting."""
    largest = sizes.max()
    alive = jnp.sum(sizes > _FLAT * largest)

    def halved(step: Array, low: Array) -> Array:
        middle = low * _FLAT ** -(0.5 ** (step + 1))
        return jnp.where(2 * jnp.sum(sizes > middle) > alive, middle, low)

    return jnp.where(largest > 0, jax.lax.fori_loop(0, _BISECTIONS, halved, _FLAT * largest), 1)
