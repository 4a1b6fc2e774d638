"""Amin et al. 2019: five CNNs, and their fusion by an MLP (MCNN) or a cross-encoder (CCNN)."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Literal

from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.methods.heads import HEAD_SETTINGS, MLP, CrossEncoder
from eegfuse.methods.staged_fusion import Branch, StagedFusion
from eegfuse.methods.waveform import densely_cropped, unused_crops
from eegfuse.methods.weighing import Weighing, weighing_loss
from eegfuse.models import fusion
from eegfuse.models.amin import CROP_STRIDE, FIRST_KERNELS, AminCNN, band_reach, own_band
from eegfuse.models.base import Model, Variables
from eegfuse.models.wrappers import channel_scales
from eegfuse.training.method import Inputs, Labels, Method
from eegfuse.training.stage import Leading, Optimiser, Stage, StopRule, cosine, merged

_WEIGHING_STEPS, _WEIGHING_BATCH, _WEIGHING_RATE_FACTOR = 150, 256, 30.0


@dataclass(frozen=True)
class _Amin(Method):
    resample: float = 250.0
    highpass: float = 0.0
    filter_order: int = 3
    moving_standardisation: bool = True
    learning_rate: float = 2e-3
    dropout: float = 0.25
    batch_size: int = 16  # trials
    epochs: int = 16
    epoch_steps: int = 20
    schedule: Literal["constant", "cosine"] = "cosine"
    warmup: float = 0.05
    mirror: bool | Literal["auto"] = "auto"

    scale_channels: bool = True  # divides each channel by its size in the training trials
    crop: int = AminCNN.crop  # the samples in a crop
    dense_crops: int = 6  # the crops that a step takes from each of its trials, 81 samples apart
    crops_per_epoch: int = 1  # how often an epoch draws each trial, at a random offset
    tie_dense: bool = True  # a CNN alone trains with its dense layer tied over time
    later_rate: float = 0.3  # the rate of the untied or joint stage, as a share of `learning_rate`
    # the first taps of each CNN, from the paper's Table 1. Its Table 3 has 30,22,15,10,10
    first_kernels: tuple[int, ...] = FIRST_KERNELS
    filters: tuple[int, ...] = AminCNN.filters
    hidden: int = AminCNN.hidden

    calibrates_trial_by_trial: ClassVar[bool] = True
    legacy_defaults: ClassVar[Mapping[str, Any]] = {
        "scale_channels": False, "dense_crops": 1, "tie_dense": False, "later_rate": 1.0,
    }  # fmt: skip
    paper_recipe: ClassVar[Mapping[str, Any]] = {
        "scale_channels": False, "learning_rate": 1e-3, "dropout": 0.5,
        "batch_size": 64, "epochs": 800, "patience": 80, "epoch_steps": 0, "schedule": "constant",
        "warmup": 0.0, "mirror": False, "tie_dense": False, "later_rate": 1.0,
    }  # fmt: skip

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive(
            "crop", "dense_crops", "crops_per_epoch", "later_rate", "first_kernels", "filters", "hidden"
        )

    def branch(self, blocks: int, layout: Layout) -> AminCNN:
        if not 1 <= blocks <= len(self.first_kernels):
            raise InputError(f"There is no CNN-{blocks}: choose from 1 to {len(self.first_kernels)}.")
        return AminCNN(
            layout.n_classes, blocks, self.first_kernels[blocks - 1], self.crop, self.hidden, self.filters,
            sfreq=layout.sfreq, scaled=self.scale_channels, lowering=self.lowering, dtype=self.dtype,
            confined=self.robust and self.scale_channels,
        )  # fmt: skip

    def cropped_stage(self, name: str, model: Model, layout: Layout, margin: int = 0) -> Stage:
        stage = densely_cropped(
            self.stage(name, model, layout), layout, self.crop, CROP_STRIDE, self.dense_crops
        )
        return replace(stage, sampler=replace(stage.sampler, draws=self.crops_per_epoch, margin=margin))

    def later(self, stage: Stage, epochs: int) -> Stage:
        """`stage` as one that goes on from trained weights."""
        optimiser = replace(stage.optimiser, rate_factor=self.later_rate)
        return replace(stage, optimiser=optimiser, stop=replace(stage.stop, epochs=epochs))

    def calibrate(self, inputs: Inputs, labels: Labels, layout: Layout) -> Variables:
        return channel_scales(inputs, self.robust, confined=self.robust) if self.scale_channels else {}

    def pooled_window(self, layout: Layout) -> int:
        return self.crop


@dataclass(frozen=True)
class CNN(_Amin):
    """One of the paper's CNNs, trained on 2 s crops."""

    blocks: int = 1  # of convolution and pooling
    untied_epochs: int = 2  # after the dense layer is untied

    epoch_settings: ClassVar[tuple[str, ...]] = ("epochs", "untied_epochs")
    legacy_defaults: ClassVar[Mapping[str, Any]] = {"untied_epochs": 0}

    def model(self, layout: Layout) -> AminCNN:
        return self.branch(self.blocks, layout)

    def stages(self, layout: Layout) -> tuple[Stage, ...]:
        network = self.model(layout)
        margin = band_reach(layout.sfreq) if network.band else 0
        tied = self.tie_dense and network.dense_times > 1
        first = self.cropped_stage(
            f"cnn{self.blocks}", network.clone(margin=margin, tied=tied), layout, margin
        )
        if not tied:
            return (first,)
        first = replace(first, enter=network.tie, leave=network.untie)
        untied = self.later(self.cropped_stage("untied", network, layout), self.untied_epochs)
        return (first, untied) if self.untied_epochs else (first,)

    def fine_tuning_stages(self, layout: Layout) -> tuple[Stage, ...]:
        return (self.cropped_stage("untied", self.model(layout), layout),)

    def unused_settings(self, layout: Layout) -> dict[str, str]:
        tied, *untied = self.stages(layout)
        unused = {} if untied else {"later_rate": "no stage follows the first"}
        if not tied.leave:
            unused["untied_epochs"] = "the dense layer is not tied"
        return unused | unused_crops(tied, self.dense_crops, type(self).dense_crops)


@dataclass(frozen=True, kw_only=True)
class _FusedCNN(CNN):
    """The recipe of a CNN alone, for a `network` that cuts its own band out of the signal that all share."""

    network: AminCNN

    def model(self, layout: Layout) -> AminCNN:
        return self.network


@dataclass(frozen=True)
class _Fused(_Amin, StagedFusion):
    """The paper's CNNs as a fusion of features. `eegfuse train --plan` prints its stages:

    1. Each CNN alone, on its own band, without the validation trials.
    2. Their weights in the joining layer, on those trials.
    3. All CNNs together, on all trials.
    4. The head, on the frozen joining layer.
    """

    branches: tuple[int, ...] = (1, 2, 3, 4)  # which CNNs are fused; any of 1 to 5
    branch_bands: bool = True  # false gives every branch all of highpass to lowpass
    joined: int = fusion.MCNN.joined  # the joining layer's units; 0 leaves it out
    weigh_branches: bool = True  # by their scores on held-out training trials
    joint_epochs: int = 4  # of the branches together
    branch_loss: float = 1.0  # the weight of each branch's own loss while they train together
    head_epochs: int = 10  # of the head alone

    epoch_settings: ClassVar[tuple[str, ...]] = ("epochs", "joint_epochs", "head_epochs")
    legacy_defaults: ClassVar[Mapping[str, Any]] = {
        "joined": 0, "weigh_branches": False, "joint_epochs": 0, "branch_loss": 0.0,
    }  # fmt: skip
    paper_recipe: ClassVar[Mapping[str, Any]] = {
        "weigh_branches": False, "joint_epochs": 800, "branch_loss": 0.0, "head_epochs": 800,
    }  # fmt: skip

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("branches", "head_epochs")
        if len(set(self.branches)) < len(self.branches):
            raise InputError(f"branches names a CNN twice: {self.branches}.")
        if bool(self.joined) != bool(self.weigh_branches or self.joint_epochs):
            raise InputError(
                "The joining layer is fitted by weigh_branches or in joint_epochs, and both need it. Set "
                "joined=0 with weigh_branches=false and joint_epochs=0, or keep the layer and one of them."
            )

    def branch(self, blocks: int, layout: Layout) -> AminCNN:
        band = own_band(blocks) if self.branch_bands else None
        if band and layout.sfreq <= 2 * band[0]:
            raise InputError(
                f"CNN-{blocks} needs a rate above {2 * band[0]:g} Hz for its band, got {layout.sfreq:g}. "
                "Raise resample, or --set branch_bands=false."
            )
        return super().branch(blocks, layout).clone(band=band)

    def parts(self, layout: Layout, margin: int = 0) -> tuple[int, dict[str, Model], int]:
        """The arguments that the fusion models share."""
        if 0 < self.joined < layout.n_classes:
            raise InputError(f"joined must be at least the number of classes, got {self.joined}.")
        branches: dict[str, Model] = {
            f"cnn{n}": self.branch(n, layout).clone(margin=margin) for n in self.branches
        }
        return layout.n_classes, branches, self.joined

    def model(self, layout: Layout) -> fusion.MCNN | fusion.CCNN:
        raise NotImplementedError

    def fused_branches(self, layout: Layout) -> tuple[Branch, ...]:
        shared = {each.name: getattr(self, each.name) for each in fields(_Amin)}
        return tuple(
            Branch(
                f"cnn{n}",
                _FusedCNN(**shared, blocks=n, untied_epochs=0, network=self.branch(n, layout)),
                layout,
            )
            for n in self.branches
        )

    def branch_stages(self, layout: Layout) -> tuple[Stage, ...]:
        stages = super().branch_stages(layout)
        if not self.weigh_branches:
            return stages
        return tuple(replace(stage, trials="training", stop=StopRule(self.epochs)) for stage in stages)

    def joining_stages(self, layout: Layout) -> tuple[Stage, ...]:
        weighing = [self._weighing_stage(layout)] if self.weigh_branches else []
        return (*weighing, *([self._joint_stage(layout)] if self.joint_epochs else []))

    def head_stages(self, layout: Layout) -> tuple[Stage, ...]:
        draws = self.crops_per_epoch * self.dense_crops
        return tuple(replace(x, sampler=replace(x.sampler, draws=draws)) for x in super().head_stages(layout))

    def fine_tuning_stages(self, layout: Layout) -> tuple[Stage, ...]:
        """The branches go on together, and then the head. No unseen trial is left to weigh them by."""
        together = replace(self, later_rate=1.0, joint_epochs=self.epochs) if self.joined else None
        return (*([together._joint_stage(layout)] if together else []), *self.head_stages(layout))

    def unused_settings(self, layout: Layout) -> dict[str, str]:
        if self.joint_epochs:
            return {}
        reason = "joint_epochs is 0"
        return {"later_rate": reason, "branch_loss": f"{reason}, so only a lane that follows a pool reads it"}

    def leading(self, layout: Layout) -> tuple[Leading, ...]:
        of_all = {each.name for each in fields(_Fused)} - {"head_epochs"}
        joined = {key: value for key, value in self.settings().items() if key in of_all}
        apart = {k: v for k, v in joined.items() if k not in ("joint_epochs", "later_rate", "branch_loss")}
        count, scopes = len(self.branches) + self.weigh_branches, (*self._scopes, "joining")
        return Leading(count, apart, scopes), *[Leading(count + 1, joined, scopes)] * bool(self.joint_epochs)

    def fitted(
        self, variables: Variables, inputs: Inputs, labels: Labels, groups: Labels, layout: Layout
    ) -> Variables:
        """All branches read the same trials, so they are measured once."""
        return merged(variables, self.calibrate(inputs, labels, layout))

    def calibrate(self, inputs: Inputs, labels: Labels, layout: Layout) -> Variables:
        fitted = super().calibrate(inputs, labels, layout)
        return {collection: dict.fromkeys(self._scopes, tree) for collection, tree in fitted.items()}

    @property
    def _head_recipe(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in HEAD_SETTINGS} | {"epochs": self.head_epochs}

    @property
    def _scopes(self) -> tuple[str, ...]:
        return tuple(f"branches_cnn{blocks}" for blocks in self.branches)

    def _weighing_stage(self, layout: Layout) -> Stage:
        weighing = Weighing(self._scopes, self.joined)
        return Stage(
            "weighing",
            weighing,
            replace(self.sampler(layout), batch_size=_WEIGHING_BATCH, least_steps=_WEIGHING_STEPS),
            Optimiser(schedule=cosine, rate_factor=_WEIGHING_RATE_FACTOR),
            StopRule(1),
            loss=weighing_loss,
            scope=("joining",),
            frozen="branch_views",
            trials="held_out",
            enter=weighing.enter,
            leave=weighing.leave,
        )

    def _joint_stage(self, layout: Layout) -> Stage:
        margin = band_reach(layout.sfreq) if self.branch_bands else 0
        model = fusion.MultiLayerCNN(*self.parts(layout, margin))
        # Trials as recorded, from which the branches learn how the hemispheres differ.
        stage = replace(self, mirror=False).cropped_stage("joint", model, layout, margin)
        # These trials are fitted already, so they would undo the weighing.
        stage = self.jointly(stage, layout, self.branch_loss, joining=not self.weigh_branches)
        return self.later(stage, self.joint_epochs)


@dataclass(frozen=True)
class MCNN(_Fused):
    """The CNNs' features, fused by two hidden layers."""

    head_hidden: tuple[int, ...] = fusion.MCNN.hidden

    def model(self, layout: Layout) -> fusion.MCNN:
        self.require_positive("head_hidden")
        return fusion.MCNN(*self.parts(layout), self.head_hidden)

    def head_method(self, layout: Layout) -> Method:
        return MLP(**self._head_recipe, hidden=self.head_hidden)


@dataclass(frozen=True)
class CCNN(_Fused):
    """The CNNs' features, fused by an autoencoder that reconstructs another trial of the same class."""

    code: int = fusion.CCNN.code
    cross_encoding_epochs: int = 10  # of the autoencoder

    epoch_settings: ClassVar[tuple[str, ...]] = (*_Fused.epoch_settings, "cross_encoding_epochs")
    paper_recipe: ClassVar[Mapping[str, Any]] = {"cross_encoding_epochs": 80}

    def model(self, layout: Layout) -> fusion.CCNN:
        self.require_positive("code", "cross_encoding_epochs")
        return fusion.CCNN(*self.parts(layout), self.code)

    def head_method(self, layout: Layout) -> Method:
        return CrossEncoder(
            **self._head_recipe, code=self.code, cross_encoding_epochs=self.cross_encoding_epochs
        )
