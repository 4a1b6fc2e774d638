"""Echtioui et al. 2021: wavelet packets and CSP, then a CNN fused with a CNN-LSTM or with a second CNN."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from jaxtyping import Float

from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.layers.limits import require_samples
from eegfuse.models import echtioui
from eegfuse.models.base import Variables
from eegfuse.signal import csp, wavelets
from eegfuse.signal.directions import projection_of
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.training.method import Inputs, Labels, Method

ELECTRODE_SETS = {
    "3": ("C3", "Cz", "C4"),
    "15": tuple(row + column for row in ("FC", "C", "CP") for column in "31z24"),
    "22": (
        "Fz", "FC3", "FC1", "FCz", "FC2", "FC4", "C5", "C3", "C1", "Cz", "C2", "C4", "C6",
        "CP3", "CP1", "CPz", "CP2", "CP4", "P1", "Pz", "P2", "POz",
    ),
}  # fmt: skip

_DEEPEST_LEVEL = 10
_TRIALS_AT_ONCE = 64


@dataclass(frozen=True)
class CNNCNNFusion(Method):
    """The paper's model 2: CNNs of five and of four blocks, joined by the class layer."""

    resample: float = 250.0
    highpass: float = 7.0
    lowpass: float = 30.0
    batch_size: int = 32
    epochs: int = 20
    epoch_steps: int = 10
    schedule: Literal["constant", "cosine"] = "cosine"

    electrodes: Literal["all", "3", "15", "22"] = "all"  # the paper's sets, in place of `--channels`
    activation: Literal["relu", "elu", "selu", "tanh"] = "relu"  # of the CNNs
    wavelet: str = "db4"  # by its name in PyWavelets
    level: int = 4  # packets are 7.8 Hz wide at 250 Hz; those with their centre in the band are kept
    pairs: int = 2  # of CSP filters, for each packet and contrast
    filters: tuple[int, ...] = echtioui.CNNCNNFusion.filters
    kernel: int = echtioui.CNNCNNFusion.kernel

    takes_waveforms: ClassVar[bool] = False
    paper_recipe: ClassVar[Mapping[str, Any]] = {"epochs": 500, "epoch_steps": 0, "schedule": "constant"}

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("level", "pairs", "filters", "kernel")
        if self.level > _DEEPEST_LEVEL:
            raise InputError(f"level must be at most {_DEEPEST_LEVEL}, got {self.level}.")

    def preprocessing(
        self, channels: tuple[str, ...], window: tuple[float, float], band: tuple[float, float] | None = None
    ) -> Preprocessing:
        if self.electrodes != "all" and tuple(channels) != ("all",):
            raise InputError(
                "--channels and the setting electrodes both choose electrodes. Give one of them."
            )
        return super().preprocessing(ELECTRODE_SETS.get(self.electrodes, channels), window, band)

    def packets(self, layout: Layout) -> list[int]:
        return wavelets.packets_in_band(layout.sfreq, self.level, self.highpass, self.lowpass)

    def model(self, layout: Layout) -> echtioui.CNNCNNFusion:
        components = (
            csp.contrast_count(layout.n_classes) * 2 * csp.pair_count(self.pairs, len(layout.channels))
        )
        return echtioui.CNNCNNFusion(
            layout.n_classes, len(self.packets(layout)), components, self.filters, self.kernel,
            self.activation, lowering=self.lowering, dtype=self.dtype,
        )  # fmt: skip

    def transform(self, signal: Float[np.ndarray, "trials channels samples"], layout: Layout) -> Inputs:
        """Each channel's packets in the band, end to end."""
        require_samples(f"A wavelet packet of level {self.level}", signal, 2**self.level)  # type: ignore[arg-type]
        packets = np.concatenate(
            [
                wavelets.wavelet_packets(some, self.wavelet, self.level, self.packets(layout))
                for some in np.split(signal, range(_TRIALS_AT_ONCE, len(signal), _TRIALS_AT_ONCE))
            ]
        )
        return packets.reshape(*signal.shape[:2], -1)

    def calibrate(self, inputs: Inputs, labels: Labels, layout: Layout) -> Variables:
        pairs = csp.pair_count(self.pairs, len(layout.channels))
        balanced, count = self.class_weight == "balanced", len(self.packets(layout))
        by_packet = np.array([csp.covariances(np.stack(np.split(trial, count, axis=1))) for trial in inputs])
        filters = np.stack(
            [
                np.concatenate(
                    csp.one_against_rest(own, labels, layout.n_classes, pairs, self.robust, balanced)
                )
                for own in by_packet.swapaxes(0, 1)
            ]
        )
        filters = filters @ projection_of(by_packet.sum(axis=1)) if self.robust else filters
        return {"fitted": {"filters": filters}}


@dataclass(frozen=True)
class CNNLSTMFusion(CNNCNNFusion):
    """The paper's model 1: the second CNN ends in an LSTM, and an MLP joins the two."""

    lstm: int = echtioui.CNNLSTMFusion.lstm  # the LSTM's units
    hidden: tuple[int, ...] = echtioui.CNNLSTMFusion.hidden  # the units of the MLP's layers

    def model(self, layout: Layout) -> echtioui.CNNCNNFusion:
        self.require_positive("lstm", "hidden")
        return super().model(layout).clone(lstm=self.lstm, hidden=self.hidden)
