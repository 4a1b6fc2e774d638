"""The base of methods that run a network on scaled waveforms."""

from dataclasses import dataclass
from typing import Any, Literal

from eegfuse.data.trials import Layout
from eegfuse.models.base import Model, Variables
from eegfuse.models.wrappers import Scaled, channel_scales
from eegfuse.training.method import Inputs, Labels, Method


@dataclass(frozen=True)
class WaveformMethod(Method):
    """A scale for each channel, then `network`, trained with cosine decay; the last weights are used."""

    schedule: Literal["constant", "cosine"] = "cosine"

    def network(self, layout: Layout) -> Model:
        raise NotImplementedError

    def model(self, layout: Layout) -> Model:
        return Scaled(self.network(layout))

    def calibrate(self, inputs: Inputs, labels: Labels, layout: Layout) -> Variables:
        return channel_scales(inputs)

    def network_settings(self, *sizes: str) -> dict[str, Any]:
        """The named settings, which must be positive, and the two that every network takes."""
        self.require_positive(*sizes)
        return {name: getattr(self, name) for name in (*sizes, "lowering", "dtype")}
