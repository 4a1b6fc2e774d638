"""Roots et al. 2020: EEGNet Fusion."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from eegfuse.data.trials import Layout
from eegfuse.methods.waveform import WaveformMethod
from eegfuse.models import eegnet
from eegfuse.models.base import Model
from eegfuse.models.wrappers import Scaled
from eegfuse.training.method import Inputs
from eegfuse.training.stage import Stage


@dataclass(frozen=True)
class EEGNetFusion(WaveformMethod):
    """Three EEGNets under one class layer. With `crop`, a trial gets the mean of its windows."""

    resample: float = 160.0
    highpass: float = 2.0
    lowpass: float = 60.0
    notch: float = 60.0
    filter_order: int = 5
    learning_rate: float = 2e-3
    dropout: float = 0.25
    batch_size: int = 32
    epochs: int = 25
    epoch_steps: int = 10
    validation_fraction: float = 0.125  # 10 of the paper's 70/10/20

    crop: int = 0  # samples in a window; 0 takes whole trials
    random_signs: bool = False  # gives each channel of each trial a random sign, as the authors' code does
    filters: tuple[int, ...] = eegnet.EEGNetFusion.filters
    kernels: tuple[int, ...] = eegnet.EEGNetFusion.kernels
    separable_filters: tuple[int, ...] = eegnet.EEGNetFusion.separable_filters
    separable_kernels: tuple[int, ...] = eegnet.EEGNetFusion.separable_kernels

    padded_settings: ClassVar = ("filters", "separable_filters", "kernels", "separable_kernels")
    legacy_defaults: ClassVar[Mapping[str, Any]] = {"random_signs": False}
    paper_recipe: ClassVar[Mapping[str, Any]] = {
        "crop": 80, "learning_rate": 1e-3, "dropout": 0.5, "batch_size": 64, "epochs": 100, "epoch_steps": 0,
        "schedule": "constant", "patience": 20,
    }  # fmt: skip

    @property
    def has_features(self) -> bool:
        return self.random_signs or type(self).transform is not EEGNetFusion.transform

    def transform(self, signal: Float[np.ndarray, "trials channels samples"], layout: Layout) -> Inputs:
        """With `random_signs`, what FastICA does to one channel alone: unit variance, and either sign."""
        if not self.random_signs:
            return signal
        signed = np.empty_like(signal)
        for row, trial in enumerate(signal):
            rng = np.random.default_rng(zlib.crc32(trial.tobytes()))  # so it depends on this trial alone
            spread = np.maximum(trial.std(axis=1, keepdims=True), 1e-12)
            signed[row] = (
                (trial - trial.mean(axis=1, keepdims=True)) / spread * rng.choice([-1, 1], spread.shape)
            )
        return signed

    def network(self, layout: Layout) -> Model:
        sizes = self.network_settings("filters", "kernels", "separable_filters", "separable_kernels")
        return eegnet.EEGNetFusion(layout.n_classes, **sizes)

    def model(self, layout: Layout) -> Model:
        return Scaled(self.network(layout), self.crop or None, self.robust)

    def stages(self, layout: Layout) -> tuple[Stage, ...]:
        (stage,) = super().stages(layout)
        crop = self.crop or layout.n_samples
        sampler = replace(stage.sampler, crop=crop, crop_stride=crop, draws=max(1, layout.n_samples // crop))
        return (replace(stage, sampler=sampler),)

    def pooled_window(self, layout: Layout) -> int:
        return self.crop or super().pooled_window(layout)


@dataclass(frozen=True)
class EEGNetFusionText(EEGNetFusion):
    """With the first layers that the paper's text gives, where the authors' released model differs."""

    filters: tuple[int, ...] = (4, 8, 16)
    kernels: tuple[int, ...] = (64, 128, 256)

    paper_recipe: ClassVar[Mapping[str, Any]] = {"learning_rate": 1e-5}
