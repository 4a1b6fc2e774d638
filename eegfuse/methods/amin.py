"""Amin et al. 2019: five CNNs, and their fusion by an MLP (MCNN) or a cross-encoder (CCNN)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.models.amin import AminCNN
from eegfuse.models.banded import BandedCNN
from eegfuse.models.base import Model, Output
from eegfuse.models.fusion import AutoencoderHead, Fusion, MLPHead
from eegfuse.training.method import Method
from eegfuse.training.sampling import Batch, Sampler
from eegfuse.training.stage import Stage, StopRule

BANDS = {1: (7.0, 13.0), 2: (13.0, 31.0), 3: (7.0, 31.0), 4: (0.0, 40.0), 5: (0.0, 40.0)}  # Hz, by CNN


@dataclass(frozen=True)
class _Amin(Method):
    resample: float = 250.0
    highpass: float = 0.0
    filter_order: int = 3
    moving_standardisation: bool = True
    epochs: int = 60
    patience: int = 10

    crop: int = 500  # samples
    crops_per_epoch: int = 4  # of each trial, at random offsets
    first_kernels: tuple[int, ...] = (30, 25, 20, 10, 10)  # of CNN-1 to CNN-5
    filters: tuple[int, ...] = (50, 100, 100, 200, 200)
    hidden: int = 1024

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("crop", "crops_per_epoch", "first_kernels", "filters", "hidden")

    def network(self, blocks: int, layout: Layout) -> Callable[..., AminCNN]:
        return AminCNN

    def branch(self, blocks: int, layout: Layout) -> AminCNN:
        if not 1 <= blocks <= len(self.first_kernels):
            raise InputError(f"There is no CNN-{blocks}: choose from 1 to {len(self.first_kernels)}.")
        return self.network(blocks, layout)(
            layout.n_classes, blocks, self.first_kernels[blocks - 1], self.crop, self.hidden, self.filters,
            lowering=self.lowering, dtype=self.dtype,
        )  # fmt: skip

    def branch_stage(self, blocks: int, layout: Layout) -> Stage:
        stage = self.stage(f"cnn{blocks}", self.branch(blocks, layout), layout)
        return replace(stage, sampler=replace(stage.sampler, crop=self.crop, draws=self.crops_per_epoch))

    def pooled_window(self, layout: Layout) -> int:
        return self.crop


@dataclass(frozen=True)
class CNN(_Amin):
    """One of the paper's CNNs, trained on 2 s crops."""

    blocks: int = 1

    def model(self, layout: Layout) -> Model:
        return self.branch(self.blocks, layout)

    def stages(self, layout: Layout) -> tuple[Stage, ...]:
        return (self.branch_stage(self.blocks, layout),)


@dataclass(frozen=True)
class _Fused(_Amin):
    branches: tuple[int, ...] = (1, 2, 3, 4)
    branch_bands: bool = True  # False gives every branch all of highpass to lowpass
    head_epochs: int = 60

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("branches", "head_epochs")
        if len(set(self.branches)) < len(self.branches):
            raise InputError(f"branches names a CNN twice: {self.branches}.")

    def network(self, blocks: int, layout: Layout) -> Callable[..., AminCNN]:
        """CNN-4 and CNN-5 have the band of the preprocessing, and the others narrow it."""
        low, high = BANDS.get(blocks, (0.0, 0.0))
        if not (self.branch_bands and low):
            return AminCNN
        if layout.sfreq <= 2 * low:
            raise InputError(
                f"CNN-{blocks} needs a rate above {2 * low:g} Hz for its band, got {layout.sfreq:g}. "
                "Raise resample, or --set branch_bands=false."
            )
        return partial(BandedCNN, band=(low, high), sfreq=layout.sfreq)

    def branch_names(self) -> tuple[str, ...]:
        return tuple(f"cnn{blocks}" for blocks in self.branches)

    def head(self, layout: Layout) -> Model:
        raise NotImplementedError

    def model(self, layout: Layout) -> Model:
        return Fusion(
            {f"cnn{blocks}": self.branch(blocks, layout) for blocks in self.branches}, self.head(layout)
        )

    def stages(self, layout: Layout) -> tuple[Stage, ...]:
        """Each branch alone, then the head on the frozen branches' features."""
        branches = [replace(self.branch_stage(n, layout), scope=(f"branches_cnn{n}",)) for n in self.branches]
        frozen: Any = partial(self.model(layout).apply, method="branch_features")
        head = replace(
            self.stage("fusion", self.head(layout), layout),
            scope=("head",),
            frozen=frozen,
            sampler=Sampler(layout.n_classes, self.batch_size, crop=1, draws=self.crops_per_epoch),
            stop=StopRule(self.head_epochs, self.patience),
        )
        return (*branches, head)


@dataclass(frozen=True)
class MCNN(_Fused):
    """The CNNs' features, fused by two hidden layers."""

    head_hidden: tuple[int, ...] = (50, 50)

    def head(self, layout: Layout) -> Model:
        self.require_positive("head_hidden")
        return MLPHead(layout.n_classes, self.head_hidden)


@dataclass(frozen=True)
class CCNN(_Fused):
    """The CNNs' features, fused by an autoencoder that reconstructs another trial of the same class."""

    code: int = 100
    cross_encoding_epochs: int = 20

    def head(self, layout: Layout) -> Model:
        self.require_positive("code", "cross_encoding_epochs")
        return AutoencoderHead(layout.n_classes, self.code)

    def stages(self, layout: Layout) -> tuple[Stage, ...]:
        *branches, head = super().stages(layout)
        cross_encoding = replace(
            head,
            name="cross_encoding",
            loss=cross_encoding_error,
            trainable=("encoder", "decoder"),
            sampler=replace(head.sampler, partners=True),
            stop=StopRule(self.cross_encoding_epochs),
        )
        return (*branches, cross_encoding, replace(head, trainable=("encoder", "classifier")))


def cross_encoding_error(output: Output, batch: Batch) -> Float[Array, " batch"]:
    """The mean squared distance from a trial's reconstruction to its partner's features."""
    assert batch.partners is not None
    return jnp.square(output.features["reconstruction"] - batch.partners).mean(axis=(1, 2))
