"""A scikit-learn estimator of (trials, channels, samples) as a method."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.methods.arguments import Argument, OwnMethod, argument, is_plain
from eegfuse.models.base import Model
from eegfuse.training import python_code
from eegfuse.training.method import Inputs, Labels
from eegfuse.training.stage import Stage

NOT_STORED = (
    "A scikit-learn estimator's fitted state is not stored, as that would need a pickle. Fit it again with "
    "eegfuse.train, which gives a decoder in memory."
)

# An estimator without probabilities gets these odds for a trial as clear as its training trials.
# Ones and zeros would outvote every other member of a fusion.
_USUAL_ODDS = 4.0
_MARGIN_TRIALS = 256  # at most so many measure how clearly that is


@dataclass(frozen=True, kw_only=True, init=False)
class EstimatorMethod(OwnMethod):
    """Its parameters are settings. Nothing is filtered or cleaned unless a setting asks for it."""

    estimator: Any
    highpass: float = 0.0
    lowpass: float = 0.0
    robust: bool = False
    repair: bool = False
    # Set for an array that reaches it untouched. Other trials come in float64, which covariances need.
    as_given: bool = False

    parts: ClassVar[tuple[str, ...]] = ("estimator", "as_given")
    on_host: ClassVar[bool] = True

    def check_parts(self) -> None:
        if not all(hasattr(self.estimator, name) for name in ("get_params", "fit", "predict")):
            raise InputError(f"{self.title} is no classifier: it needs get_params, fit and predict.")

    @property
    def title(self) -> str:
        return self.name or type(self.estimator).__name__

    @property
    def leaves_signal_alone(self) -> bool:
        """Whether no setting asks for any preprocessing."""
        filters = self.resample, self.resample_above, self.highpass, self.lowpass, self.notch
        return not any((*filters, self.moving_standardisation, self.robust, self.repair))

    def own_arguments(self) -> dict[str, Argument]:
        parameters = self.estimator.get_params().items()
        return self.named(
            argument("estimator", key, value, Any) for key, value in parameters if is_plain(value)
        )

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"estimator": type(self.estimator).__name__}

    def model(self, layout: Layout) -> Model:
        raise InputError(f"{self.title} is a scikit-learn estimator, and this needs a network.")

    def stages(self, layout: Layout) -> tuple[Stage, ...]:
        return ()

    def idle_settings(self, layout: Layout, names: Collection[str]) -> dict[str, str]:
        idle, given = super().idle_settings(layout, names), self._fresh().get_params()
        if any(given[key] is None for key in self._called("random_state")):
            idle.pop("random_stream", None)
        elif "random_stream" in idle:
            idle["random_stream"] = "no part of the estimator has a random_state of None"
        if "class_weight" in names and not self._called("class_weight"):
            idle["class_weight"] = "no part of the estimator has a parameter of that name"
        return idle

    def computes(self, layout: Layout, trial_shape: tuple[int, ...]) -> dict[str, str]:
        return python_code.digests_of(self.estimator)

    def learn(
        self, inputs: Inputs, labels: Labels, seed: int, n_classes: int, groups: Labels | None = None
    ) -> "Fitted":
        """Fits a fresh copy. A `random_state` that the user left open gets the lane's seed.

        A splitter within it that needs groups, such as `GroupKFold`, divides the trials by `groups`.
        """
        if self.random_stream:
            seed = int(np.random.SeedSequence([seed, self.random_stream]).generate_state(1)[0] >> 1)
        estimator = self._fresh()
        given, dtype = estimator.get_params(), None if self.as_given else np.float64
        changes: dict[str, Any] = {key: seed for key in self._called("random_state") if given[key] is None}
        if self.class_weight == "balanced":
            changes |= dict.fromkeys(self._called("class_weight"), "balanced")
        inputs = np.asarray(inputs, dtype)
        for key in (key for key in self._called("cv") if hasattr(given[key], "set_split_request")):
            changes[key] = list(given[key].split(inputs, labels, groups))
        estimator.set_params(**changes).fit(inputs, labels)
        fitted = Fitted(estimator, np.unique(labels), n_classes, dtype)
        if hasattr(estimator, "predict_proba"):
            return fitted
        ranked = np.sort(fitted.scores(inputs[:: 1 + len(inputs) // _MARGIN_TRIALS]), axis=1)
        return replace(fitted, margin=float(np.mean(ranked[:, -1] - ranked[:, -2])) or 1.0)

    def _fresh(self) -> Any:
        from sklearn.base import clone

        own = self.own_arguments()
        return clone(self.estimator).set_params(**{own[name].keyword: x for name, x in self.arguments})

    def _called(self, name: str) -> list[str]:
        return [key for key in self.estimator.get_params() if key.rpartition("__")[2] == name]


@dataclass(frozen=True, eq=False)
class Fitted:
    estimator: Any
    seen: Labels  # the classes that it was fitted on
    n_classes: int
    dtype: Any
    margin: float = 1.0  # the mean lead of the best of `scores` on training trials

    def __call__(self, inputs: Inputs) -> Float[np.ndarray, "trials classes"]:
        """Probabilities whose largest is always the class that `predict` names."""
        inputs = np.asarray(inputs, self.dtype)
        certain = np.eye(self.n_classes)[np.asarray(self.estimator.predict(inputs), int)]
        probabilities = np.zeros_like(certain)
        if hasattr(self.estimator, "predict_proba"):
            probabilities[:, self.seen] = self.estimator.predict_proba(inputs)
        else:
            scores = self.scores(inputs)
            odds = _USUAL_ODDS ** ((scores - scores.max(axis=1, keepdims=True)) / self.margin)
            probabilities[:, self.seen] = odds / odds.sum(axis=1, keepdims=True)
        # They can differ, as in an SVM. The predicted class is then lifted just above the others.
        differs = probabilities.astype(np.float32).argmax(axis=1) != certain.argmax(axis=1)
        lifted = np.maximum(probabilities, 1.00001 * probabilities.max(axis=1, keepdims=True) * certain)
        return np.where(differs[:, None], lifted / lifted.sum(axis=1, keepdims=True), probabilities)

    def scores(self, inputs: Inputs) -> Float[np.ndarray, "trials seen"]:
        """From `decision_function` if that gives one for each class, and else 1 for the predicted class."""
        is_pairwise = len(self.seen) > 2 and "ovo" in map(str, self.estimator.get_params().values())
        if hasattr(self.estimator, "decision_function") and not is_pairwise:
            scores = np.asarray(self.estimator.decision_function(inputs), float).reshape(len(inputs), -1)
            scores = np.hstack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores
            if scores.shape[1] == len(self.seen):
                return scores
        return 1.0 * (np.asarray(self.estimator.predict(inputs), int)[:, None] == self.seen)
