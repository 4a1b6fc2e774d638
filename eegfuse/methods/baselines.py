"""The usual networks to compare with."""

from dataclasses import dataclass
from typing import Literal

from eegfuse.data.trials import Layout
from eegfuse.methods.waveform import WaveformMethod
from eegfuse.models import atcnet, convnets, eegnet
from eegfuse.models.base import Model


@dataclass(frozen=True)
class EEGNet(WaveformMethod):
    """EEGNet-8,2 (Lawhern et al. 2018)."""

    learning_rate: float = 2e-3
    dropout: float = 0.25
    batch_size: int = 32
    epochs: int = 60

    filters: int = 8
    depth: int = 2
    separable_filters: int = 16
    kernel: int = 64
    separable_kernel: int = 16
    pools: tuple[int, int] = (4, 8)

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


@dataclass(frozen=True)
class Shallow(_Schirrmeister):
    """ShallowConvNet (Schirrmeister et al. 2017), trained on whole trials."""

    filters: int = 40
    kernel: int = 25
    pool: int = 75
    pool_stride: int = 15

    def network(self, layout: Layout) -> Model:
        sizes = self.network_settings("filters", "kernel", "pool", "pool_stride")
        return convnets.ShallowConvNet(layout.n_classes, **sizes)


@dataclass(frozen=True)
class Deep(_Schirrmeister):
    """DeepConvNet (Schirrmeister et al. 2017), trained on whole trials."""

    filters: tuple[int, ...] = (25, 50, 100, 200)
    kernel: int = 10
    pool: int = 3

    def network(self, layout: Layout) -> Model:
        return convnets.DeepConvNet(layout.n_classes, **self.network_settings("filters", "kernel", "pool"))


@dataclass(frozen=True)
class ATCNet(WaveformMethod):
    """ATCNet (Altaheri et al. 2023)."""

    highpass: float = 0.0
    lowpass: float = 0.0
    dropout: float = 0.3
    epochs: int = 500

    filters: int = 16
    kernels: tuple[int, int] = (64, 16)
    pools: tuple[int, int] = (8, 7)
    windows: int = 5

    def network(self, layout: Layout) -> Model:
        return atcnet.ATCNet(
            layout.n_classes, **self.network_settings("filters", "kernels", "pools", "windows")
        )
