"""The base of methods that run a network on scaled waveforms."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

from eegfuse.data.trials import Layout
from eegfuse.models.base import Model, Variables
from eegfuse.models.wrappers import Scaled, channel_scales
from eegfuse.training.method import Inputs, Labels, Method
from eegfuse.training.stage import Stage
from eegfuse.wording import counted


@dataclass(frozen=True)
class WaveformMethod(Method):
    """A scale for each channel, then `network`, trained with cosine decay; the last weights are used."""

    schedule: Literal["constant", "cosine"] = "cosine"

    calibrates_trial_by_trial: ClassVar[bool] = True

    def network(self, layout: Layout) -> Model:
        raise NotImplementedError

    def model(self, layout: Layout) -> Model:
        return Scaled(self.network(layout), confined=self.robust)

    def calibrate(self, inputs: Inputs, labels: Labels, layout: Layout) -> Variables:
        return channel_scales(inputs, self.robust, confined=self.robust)

    def network_settings(self, *sizes: str) -> dict[str, Any]:
        """The named settings, which must be positive, and the two that every network takes."""
        self.require_positive(*sizes)
        return {name: getattr(self, name) for name in (*sizes, "lowering", "dtype")}


def unused_crops(stage: Stage, wanted: int, usual: int) -> dict[str, str]:
    """`dense_crops` with its reason, if a trial has no room for those wanted, nor for more than usual."""
    views = stage.sampler.views
    return (
        {"dense_crops": f"a trial has room for only {counted(views, 'crop')}"}
        if views < wanted and views <= usual
        else {}
    )


def densely_cropped(stage: Stage, layout: Layout, crop: int, stride: int, most: int) -> Stage:
    """`stage` drawing a stretch of each trial that holds up to `most` crops, `stride` samples apart.

    The stretch keeps room to start at any of `stride` offsets, so that crops fall on every sample.
    """
    views = max(1, min(most, (layout.n_samples - crop + 1) // stride))
    return replace(stage, sampler=replace(stage.sampler, crop=crop + (views - 1) * stride, views=views))
