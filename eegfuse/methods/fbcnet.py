"""Mane et al. 2021: FBCNet."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from eegfuse.data.trials import Layout
from eegfuse.methods.waveform import WaveformMethod
from eegfuse.models import fbcnet
from eegfuse.models.base import Model


@dataclass(frozen=True)
class FBCNet(WaveformMethod):
    """The filter bank is part of the network, so the device holds each trial once and not once a band."""

    resample: float = 125.0  # which carries every band, for half the work
    lowpass: float = 0.0
    learning_rate: float = 2e-3
    dropout: float = 0.0
    batch_size: int = 16
    epochs: int = 30
    epoch_steps: int = 10
    mirror: bool | Literal["auto"] = "auto"

    band_edges: tuple[float, ...] = fbcnet.FBCNet.band_edges  # of the filter bank, in Hz
    filters: int = fbcnet.FBCNet.filters
    windows: int = fbcnet.FBCNet.windows

    paper_recipe: ClassVar[Mapping[str, Any]] = {
        "resample": 250.0, "learning_rate": 1e-3, "schedule": "constant", "epochs": 1500, "epoch_steps": 0,
        "patience": 200, "mirror": False,
    }  # fmt: skip

    def network(self, layout: Layout) -> Model:
        sizes = self.network_settings("band_edges", "filters", "windows")
        return fbcnet.FBCNet(layout.n_classes, layout.sfreq, **sizes)
