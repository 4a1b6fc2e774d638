"""The usual networks to compare with."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from eegfuse.data.trials import Layout
from eegfuse.methods.waveform import WaveformMethod, densely_cropped, unused_crops
from eegfuse.models import atcnet, convnets, eegnet
from eegfuse.models.base import Model
from eegfuse.training.stage import Stage

_FASTEST_RATE = 300.0  # Hz; kernels of 64 taps span under two cycles of the mu rhythm beyond it


@dataclass(frozen=True)
class EEGNet(WaveformMethod):
    """EEGNet-8,2 (Lawhern et al. 2018)."""

    resample_above: float = _FASTEST_RATE
    learning_rate: float = 2e-3
    dropout: float = 0.25
    batch_size: int = 32
    epochs: int = 60

    filters: int = eegnet.EEGNet.filters
    depth: int = eegnet.EEGNet.depth
    separable_filters: int = eegnet.EEGNet.separable_filters
    kernel: int = eegnet.EEGNet.kernel
    separable_kernel: int = eegnet.EEGNet.separable_kernel
    pools: tuple[int, int] = eegnet.EEGNet.pools

    padded_settings: ClassVar = ("filters", "separable_filters", "kernel", "separable_kernel")

    def network(self, layout: Layout) -> Model:
        sizes = ("filters", "depth", "separable_filters", "kernel", "separable_kernel", "pools")
        return eegnet.EEGNet(layout.n_classes, **self.network_settings(*sizes))


@dataclass(frozen=True)
class _Schirrmeister(WaveformMethod):
    resample: float = 250.0
    highpass: float = 0.0
    lowpass: float = 38.0
    filter_order: int = 3
    moving_standardisation: bool = True
    schedule: Literal["constant", "cosine"] = "constant"
    batch_size: int = 60
    epochs: int = 800
    patience: int = 80

    crop: int = 0  # the samples in a crop; 0 trains on whole trials
    dense_crops: int = 6  # the crops that a step takes from each of its trials

    legacy_defaults: ClassVar[Mapping[str, Any]] = {"crop": 0, "dense_crops": 6}
    paper_recipe: ClassVar[Mapping[str, Any]] = {"crop": 500}

    def network(self, layout: Layout) -> convnets.ShallowConvNet | convnets.DeepConvNet:
        raise NotImplementedError

    def stages(self, layout: Layout) -> tuple[Stage, ...]:
        self.require_positive("dense_crops")
        (stage,), stride = super().stages(layout), self.network(layout).crop_stride
        return (densely_cropped(stage, layout, self.crop, stride, self.dense_crops) if self.crop else stage,)

    def unused_settings(self, layout: Layout) -> dict[str, str]:
        if not self.crop:
            return {"dense_crops": "crop is 0"}
        return unused_crops(self.stages(layout)[0], self.dense_crops, type(self).dense_crops)

    def pooled_window(self, layout: Layout) -> int:
        return self.crop or super().pooled_window(layout)


@dataclass(frozen=True)
class Shallow(_Schirrmeister):
    """ShallowConvNet (Schirrmeister et al. 2017)."""

    filters: int = convnets.ShallowConvNet.filters
    kernel: int = convnets.ShallowConvNet.kernel
    pool: int = convnets.ShallowConvNet.pool
    pool_stride: int = convnets.ShallowConvNet.pool_stride

    def network(self, layout: Layout) -> convnets.ShallowConvNet:
        sizes = self.network_settings("filters", "kernel", "pool", "pool_stride")
        return convnets.ShallowConvNet(layout.n_classes, crop=self.crop or None, **sizes)


@dataclass(frozen=True)
class Deep(_Schirrmeister):
    """DeepConvNet (Schirrmeister et al. 2017)."""

    filters: tuple[int, ...] = convnets.DeepConvNet.filters
    kernel: int = convnets.DeepConvNet.kernel
    pool: int = convnets.DeepConvNet.pool

    def network(self, layout: Layout) -> convnets.DeepConvNet:
        sizes = self.network_settings("filters", "kernel", "pool")
        return convnets.DeepConvNet(layout.n_classes, crop=self.crop or None, **sizes)


@dataclass(frozen=True)
class ATCNet(WaveformMethod):
    """ATCNet (Altaheri et al. 2023)."""

    resample_above: float = _FASTEST_RATE
    highpass: float = 0.0
    lowpass: float = 0.0
    dropout: float = 0.3
    epochs: int = 500

    filters: int = atcnet.ATCNet.filters
    kernels: tuple[int, int] = atcnet.ATCNet.kernels
    pools: tuple[int, int] = atcnet.ATCNet.pools
    windows: int = atcnet.ATCNet.windows

    def network(self, layout: Layout) -> Model:
        return atcnet.ATCNet(
            layout.n_classes, **self.network_settings("filters", "kernels", "pools", "windows")
        )
