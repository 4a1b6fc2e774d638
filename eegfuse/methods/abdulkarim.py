"""Abdulkarim and Al-Faiz 2021: the size of each channel's slow drift, under a tree of networks or LDA."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.layers.limits import require_samples
from eegfuse.models.abdulkarim import Discriminant, NetworkTree, tree_sides
from eegfuse.models.base import Model, Output, Variables
from eegfuse.signal.cleaning import OUTLYING_POWER
from eegfuse.signal.covariance import class_medians
from eegfuse.training.augmentation import recombine
from eegfuse.training.method import Inputs, Labels, Method
from eegfuse.training.sampling import Batch
from eegfuse.training.settings import Bound
from eegfuse.training.stage import Stage, momentum_descent

_IMPOSSIBLE = -1e9  # the logit of a class without training trials


@dataclass(frozen=True)
class _Abdulkarim(Method):
    resample: float = 128.0
    highpass: float = 0.16  # the EPOC+'s own edge; it takes the offset off
    lowpass: float = 43.0

    mean_window: int = 128  # the samples in the moving mean
    mean_step: int = 4  # the samples between means
    rms_windows: int = 2  # of 64 means each in the paper's 5 s trials
    stack: int = 1  # trials of one class in a training input; a trial to predict fills every place

    takes_waveforms: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("mean_window", "mean_step", "rms_windows", "stack")

    @property
    def fewest_samples(self) -> int:
        return self.mean_window + (self.rms_windows - 1) * self.mean_step

    def transform(self, signal: Float[np.ndarray, "trials channels samples"], layout: Layout) -> Inputs:
        """A moving mean, its RMS in `rms_windows` equal parts, and the mean of those."""
        require_samples("The moving mean", signal, self.fewest_samples)  # type: ignore[arg-type]
        windows = np.lib.stride_tricks.sliding_window_view(signal, self.mean_window, axis=2)
        means = windows[:, :, :: self.mean_step].mean(axis=3)
        kept = means.shape[2] - means.shape[2] % self.rms_windows
        parts = means[..., :kept].reshape(*signal.shape[:2], self.rms_windows, -1)
        values = np.sqrt(np.square(parts).mean(axis=3)).mean(axis=2, keepdims=True)
        return np.repeat(values, self.stack, axis=2).astype(np.float32)

    def pooled_window(self, layout: Layout) -> int:
        return max(self.fewest_samples, super().pooled_window(layout))


@dataclass(frozen=True)
class RMSTree(_Abdulkarim):
    """Each node of the tree is a stage: gradient descent with momentum on its squared error."""

    learning_rate: float = 0.3
    dropout: float = 0.0
    epochs: int = 1000

    hidden: int = NetworkTree.hidden
    momentum: float = 0.6  # of gradient descent
    error_goal: float = 0.01  # the mean squared error at which a node stops training

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("hidden")
        if self.momentum >= 1:
            raise InputError(f"momentum must be below 1, got {self.momentum}.")

    def model(self, layout: Layout) -> Model:
        return NetworkTree(layout.n_classes, self.hidden)

    def unused_settings(self, layout: Layout) -> dict[str, str]:
        return dict.fromkeys(("lowering", "dtype"), "its small dense layers have one form, in float32")

    def calibrate(self, inputs: Inputs, labels: Labels, layout: Layout) -> Variables:
        mean, gain = _standardisation(np.asarray(inputs)[:, :, 0], self.robust)
        return {"fitted": {"mean": mean, "gain": gain}}

    def stages(self, layout: Layout) -> tuple[Stage, ...]:
        stage = self.stage("", self.model(layout), layout)
        # Recombining with a segment for each place fills it from a random training trial of the class.
        stacking = Bound.of(recombine, recombined_share=1.0, pieces=self.stack) if self.stack > 1 else None
        descent = Bound.of(momentum_descent, {"weight_decay": "weight_decay"}, momentum=self.momentum)
        stage = replace(
            stage,
            sampler=replace(stage.sampler, before_crop=stacking),
            optimiser=replace(stage.optimiser, make=descent),
            stop=replace(stage.stop, target_loss=self.error_goal),
        )
        return tuple(
            replace(stage, name=f"node{node}", trainable=(f"node{node}",), loss=partial(node_error, node))
            for node in range(layout.n_classes - 1)
        )


def node_error(node: int, output: Output, batch: Batch) -> Float[Array, " batch"]:
    """Squared errors, weighted so that their mean is the mean over the trials that belong below the node."""
    sides = tree_sides(batch.targets.shape[1])[node]
    weights = batch.targets * (sides != 0)
    errors = jnp.square(output.features["nodes"][:, node, None] - (sides > 0))
    return (weights * errors).sum(axis=1) * len(weights) / jnp.maximum(weights.sum(), 1)


@dataclass(frozen=True)
class LDA(_Abdulkarim):
    """The nearest class mean in Fisher's space, which is the nearest by the within-class covariance."""

    ridge: float = 1e-3  # added to the within-class variance of each standardised feature

    resists_outliers: ClassVar[bool] = True

    def model(self, layout: Layout) -> Model:
        self.require_positive("ridge")
        return Discriminant(layout.n_classes)

    def stages(self, layout: Layout) -> tuple[Stage, ...]:
        return ()

    def calibrate(self, inputs: Inputs, labels: Labels, layout: Layout) -> Variables:
        x = _with_successors(np.asarray(inputs), labels).reshape(len(inputs), -1)
        x = _clipped(x, np.maximum(np.median(x, axis=0), class_medians(x, labels) / 2)) if self.robust else x
        mean, gain = _standardisation(x)
        x = (x - mean) * gain
        members = labels == np.arange(layout.n_classes)[:, None]
        centres = members @ x / np.maximum(members.sum(axis=1, keepdims=True), 1)
        deviations = x - centres[labels]
        # The classes have equal priors as it is, so balancing changes only whose spread counts.
        shares = 1 / members.sum(axis=1)[labels] if self.class_weight == "balanced" else np.ones(len(x))
        within = (deviations.T * shares) @ deviations / shares.sum() + self.ridge * np.eye(x.shape[1])
        weights = np.linalg.solve(within, centres.T)
        bias = np.where(members.any(axis=1), -0.5 * (centres.T * weights).sum(axis=0), _IMPOSSIBLE)
        return {"fitted": {"mean": mean, "weights": gain[:, None] * weights, "bias": bias}}


def _with_successors(inputs: Inputs, labels: Labels) -> Inputs:
    """Each trial stacked with the next ones of its class; the last are followed by the first."""
    stacked = np.empty_like(inputs)
    for label in np.unique(labels):
        for place in range(inputs.shape[2]):
            stacked[labels == label, :, place] = np.roll(inputs[labels == label, :, place], -place, axis=0)
    return stacked


def _clipped(sizes: Float[np.ndarray, "trials features"], usual: np.ndarray) -> np.ndarray:
    """No larger than a sound trial's may be."""
    return np.minimum(sizes, np.where(usual > 0, np.sqrt(OUTLYING_POWER) * usual, np.inf))


def _standardisation(
    values: Float[np.ndarray, "trials features"], robust: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Each feature's mean and gain. One that does not vary is silenced."""
    values = _clipped(values, np.median(values, axis=0)) if robust else values
    mean, spread = values.mean(axis=0, dtype=np.float64), values.std(axis=0, dtype=np.float64)
    alive = spread > 1e-6 * spread.max()
    return mean, alive / np.where(alive, spread, 1)
