"""Hwaidi and Chen 2022: DAE-CNN. Its two autoencoders and its CNN are three stages."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, ClassVar, Literal, Self

import numpy as np
from jaxtyping import Array, Float

from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.models import hwaidi
from eegfuse.models.base import Output, Variables
from eegfuse.models.wrappers import channel_scales
from eegfuse.training.method import Inputs, Labels, Method
from eegfuse.training.sampling import Batch, Sampler
from eegfuse.training.stage import Optimiser, Stage, StopRule, cosine

PAIRS = tuple((f"{row}{left}", f"{row}{left + 1}") for row in ("FC", "C", "CP") for left in (1, 3, 5))

# A trial in an autoencoder's batch gives a patch of each of its channels.
_AUTOENCODER_BATCH = 16
_TRIALS_AT_ONCE = 64


@dataclass(frozen=True)
class DAECNN(Method):
    """With `pairs`, each left/right pair of a trial is a training sample, and a prediction is their mean."""

    resample: float = 128.0
    lowpass: float = 0.0
    learning_rate: float = 1e-3
    dropout: float = 0.5
    batch_size: int = 32
    epochs: int = 15
    epoch_steps: int = 20
    schedule: Literal["constant", "cosine"] = "cosine"
    shift: float = 0.5

    # each left/right pair of the FC, C and CP rows is a sample, or all channels make one picture
    electrodes: Literal["pairs", "all"] = "pairs"
    vae: bool = True  # whether a VAE denoises each channel
    dwt: bool = True  # whether a wavelet transform drops the slow waves
    car: bool = True  # whether the common average is subtracted
    dae: bool = True  # whether the CNN reads a deep autoencoder's code

    wavelet: str = "db4"  # by its name in PyWavelets
    dwt_from: float = 8.0  # Hz; the transform cuts at the nearest halving of the rate
    patch: int = 32  # samples that the autoencoders see at once
    code: int = 30  # for each patch, which makes 480 of 512 samples where the paper has 488
    autoencoder_hidden: int = 64  # the units of the autoencoders' hidden layers
    autoencoder_rate: float = 3e-3  # their learning rate, with cosine decay
    autoencoder_epochs: int = 8  # of each autoencoder
    vae_noise: float = 0.1  # what the VAE may leave out, as a share of a channel's size
    hidden: int = hwaidi.DAECNN.hidden

    epoch_settings: ClassVar[tuple[str, ...]] = ("epochs", "autoencoder_epochs")
    paper_recipe: ClassVar[Mapping[str, Any]] = {
        "learning_rate": 1e-5, "dropout": 0.0, "batch_size": 64, "epochs": 100, "epoch_steps": 0,
        "schedule": "constant", "dwt_from": 16.0, "shift": 0.0,
    }  # fmt: skip

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive(
            "dwt_from", "patch", "code", "autoencoder_hidden", "autoencoder_rate", "autoencoder_epochs",
            "vae_noise", "hidden",
        )  # fmt: skip

    def model(self, layout: Layout) -> hwaidi.DAECNN:
        if (self.vae or self.dae) and layout.n_samples < self.patch:
            raise InputError(
                f"dae_cnn needs at least {self.patch} samples, got {layout.n_samples}: "
                "use a longer window or a shorter patch"
            )
        if self.car and len(layout.channels) < 2:
            raise InputError("A common average needs at least 2 channels. Choose more, or --set car=false.")
        autoencoder = partial(hwaidi.PatchAutoencoder, self.patch, self.autoencoder_hidden)
        return hwaidi.DAECNN(
            layout.n_classes,
            self._groups(layout.channels),
            autoencoder(self.patch, self.vae_noise) if self.vae else None,
            self.wavelet,
            max(1, round(math.log2(layout.sfreq / 2 / self.dwt_from))) if self.dwt else 0,
            self.car,
            autoencoder(self.code) if self.dae else None,
            self.hidden,
            self.lowering,
            self.dtype,
        )

    def calibrate(self, inputs: Inputs, labels: Labels, layout: Layout) -> Variables:
        steps, firsts = self.model(layout).fixed_steps, range(0, len(inputs), _TRIALS_AT_ONCE)
        parts = (np.asarray(steps(np.asarray(inputs[first : first + _TRIALS_AT_ONCE]))) for first in firsts)
        fitted = channel_scales(chain.from_iterable(parts), self.robust)["fitted"]
        return {
            "fitted": fitted | ({"vae": channel_scales(inputs, self.robust)["fitted"]} if self.vae else {})
        }

    def stages(self, layout: Layout) -> tuple[Stage, ...]:
        model = self.model(layout)
        cleaned: Any = partial(model.apply, method="cleaned")
        views: Any = partial(model.apply, method="views")
        stages = []
        if model.vae:
            stages.append(self._autoencoder_stage("vae", model.vae, layout))
        if model.dae:
            stages.append(replace(self._autoencoder_stage("dae", model.dae, layout), frozen=cleaned))
        cnn = self.stage("cnn", model.cnn(len(layout.channels)), layout)
        if cnn.sampler.augments:  # so the autoencoders must see every batch anew
            return (*stages, replace(cnn, model=model, trainable=("cnn",)))
        sampler = replace(cnn.sampler, crop=1, draws=len(self._groups(layout.channels)))
        return (*stages, replace(cnn, scope=("cnn",), frozen=views, sampler=sampler))

    def unused_settings(self, layout: Layout) -> dict[str, str]:
        of_both = ("patch", "autoencoder_hidden", "autoencoder_rate", "autoencoder_epochs")
        parts = [
            (self.dwt, "dwt is off", ("wavelet", "dwt_from")),
            (self.vae, "vae is off", ("vae_noise",)),
            (self.dae, "dae is off", ("code",)),
            (self.vae or self.dae, "vae and dae are off", of_both),
        ]
        return {name: reason for is_on, reason, names in parts if not is_on for name in names}

    def static(self) -> Self:
        """The autoencoders' rate is compiled in as a multiple of the CNN's, so that one is not traced."""
        traced = super().static()
        return replace(traced, learning_rate=self.learning_rate) if self.vae or self.dae else traced

    def _autoencoder_stage(self, name: str, model: hwaidi.PatchAutoencoder, layout: Layout) -> Stage:
        return Stage(
            name,
            model,
            Sampler(layout, _AUTOENCODER_BATCH, crop=self.patch, draws=layout.n_samples // self.patch),
            Optimiser(schedule=cosine, rate_factor=self.autoencoder_rate / self.learning_rate),
            StopRule(self.autoencoder_epochs),
            loss=autoencoder_error,
            scope=(name,),
        )

    def _groups(self, channels: tuple[str, ...]) -> tuple[tuple[int, ...], ...]:
        if self.electrodes == "all":
            return (tuple(range(len(channels))),)
        groups = tuple(tuple(map(channels.index, pair)) for pair in PAIRS if set(pair) <= set(channels))
        if not groups:
            raise InputError(
                f"dae_cnn needs at least one of the electrode pairs {', '.join(map('/'.join, PAIRS))}, and "
                f"got {', '.join(channels)}. Use --set electrodes=all."
            )
        return groups


def autoencoder_error(output: Output, batch: Batch) -> Float[Array, " batch"]:
    return output.features["error"]
