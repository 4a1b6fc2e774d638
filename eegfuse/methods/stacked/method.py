"""The decoder's settings, and what it inherits from pretraining."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from eegfuse.data.channels import mirrored
from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.methods.stacked.descriptors import Band
from eegfuse.methods.stacked.matrices import packed, unpacked
from eegfuse.methods.stacked.model import Stacked
from eegfuse.methods.stacked.readouts import Denoiser
from eegfuse.methods.stacked.solver import Solver
from eegfuse.methods.stacked.summaries import Summariser
from eegfuse.models.base import Variables
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.training.augmentation import Mirror
from eegfuse.training.method import Method
from eegfuse.training.stage import Stage

_SHORTEST_SECONDS = 0.25
_SMALLEST_SAMPLE = 32


@dataclass(frozen=True)
class EEGFuse(Method):
    """Fitted in closed form, on a lane's training trials, and without random numbers."""

    resample: float = 80.0
    highpass: float = 0.0
    lowpass: float = 0.0
    epochs: int = 1
    mirror: bool | Literal["auto"] = True  # where electrodes and classes are named in left/right pairs

    bands: tuple[float, ...] = (7.0, 14.0, 14.0, 30.0)  # the edges of each rhythm in turn, in Hz
    split_below: int = 16  # channels; with fewer each band is split in two, with under half in three
    hop: float = 0.5  # seconds between covariances, each twice as long
    # the readouts of every band
    rhythm_readouts: tuple[Literal["contrast", "change", "ridge"], ...] = ("contrast", "change", "ridge")
    slow_rate: float = 20.0  # Hz; 0 leaves out slow waves, the slow band and the onset
    slow_band: tuple[float, ...] = (1.0, 7.0)  # its edges in Hz; empty for none
    onset: float = 0.75  # seconds at the start that get a readout of their own
    sharpen: float = 1.0  # each eigenvalue is multiplied by its share of the largest, to this power
    forget: float = 0.5  # the share of its weight that a session loses with each later one
    prior_trials: float = 30.0  # how many of the subject's own trials a pretrained model is worth
    keep_readouts: bool = True  # a pretrained model's readouts of the bands join the lane's own
    sampled_trials: int = 1024  # a larger lane fits all but its contrasts on so many; 0 for all trials

    pretrains_without_stages: ClassVar[bool] = True
    resists_outliers: ClassVar[bool] = True
    legacy_defaults: ClassVar[Mapping[str, Any]] = {
        "split_below": 0,
        "slow_band": (),
        "onset": 0.0,
        "forget": 0.0,
        "sampled_trials": 0,
        "keep_readouts": False,
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("hop")
        if len(self.bands) % 2 or not all(0 < low < high for low, high in _pairs(self.bands)):
            raise InputError(
                f"bands takes rising pairs of edges in Hz, such as 8,13,13,30, got {self.bands}."
            )
        if self.slow_band and not (len(self.slow_band) == 2 and 0 < self.slow_band[0] < self.slow_band[1]):
            raise InputError(f"slow_band takes two rising edges in Hz, or none, got {self.slow_band}.")
        if (self.bands and not self.rhythm_readouts) or not (self.bands or self.slow_rate):
            raise InputError("eegfuse needs bands with rhythm_readouts, or no bands and a slow_rate.")
        if self.forget >= 1:
            raise InputError(f"forget must be below 1, got {self.forget}.")
        if self.sampled_trials and self.sampled_trials < _SMALLEST_SAMPLE:
            raise InputError(f"sampled_trials must be at least {_SMALLEST_SAMPLE}, or 0 for all trials.")
        if self.recombine or self.shift or self.channel_dropout or self.mixup:
            raise InputError("eegfuse draws no batches, so mirror is the only augmentation that it takes.")

    def model(self, layout: Layout) -> Stacked:
        partners = list(range(len(layout.channels)))
        with suppress(InputError):
            partners = mirrored(layout.channels)
        step = max(1, round(layout.sfreq / self.slow_rate)) if self.slow_rate else 0
        return Stacked(
            layout.n_classes,
            layout.sfreq,
            self._edges(layout),
            max(1, round(layout.n_samples / max(2, round(self.hop * layout.sfreq)))),
            step,
            max(2 * step, round(self.onset * layout.sfreq)) if self.onset else 0,
            tuple(partners),
            max(2 * step, round(_SHORTEST_SECONDS * layout.sfreq)),
            self.robust,
            self._leaves_out,
        )

    def preprocessing(
        self, channels: tuple[str, ...], window: tuple[float, float], band: Band | None = None
    ) -> Preprocessing:
        return replace(super().preprocessing(channels, window, band), leave_out=self._leaves_out)

    def stages(self, layout: Layout) -> tuple[Stage, ...]:
        return ()

    def static(self) -> Self:
        """`repair` stays, since it also decides whether the model does without a zeroed electrode."""
        return replace(super().static(), repair=self.repair)

    def unused_settings(self, layout: Layout) -> dict[str, str]:
        unused = {} if self.slow_rate else dict.fromkeys(("slow_band", "onset"), "slow_rate is 0")
        if not self.bands:
            unused |= dict.fromkeys(("split_below", "rhythm_readouts"), "there are no bands")
        return unused

    def solver(self, layout: Layout) -> Solver:
        model = self.model(layout)
        mirror = Mirror.if_paired(layout.channels, layout.classes) if self.mirror else None
        kinds = tuple(kind for kind in self.rhythm_readouts if kind != "change" or model.n_windows > 1)
        denoiser = Denoiser(mirror, self.prior_trials, self.sharpen)
        return Solver(
            model,
            self._slow_band,
            self._n_parts(layout),
            kinds or ("contrast",),
            denoiser,
            self.forget,
            self.robust,
            self.class_weight == "balanced",
            spares_classes=self.cleaning > 1,
        )

    def summariser(self, layout: Layout, n_trials: int) -> Summariser | None:
        is_large = 0 < self.sampled_trials < n_trials
        return Summariser(self.solver(layout), layout, self.sampled_trials) if is_large else None

    def inherit(
        self, source: Variables, source_layout: Layout, fresh: Variables, layout: Layout
    ) -> Variables:
        """Contrasts follow the names of classes and channels, and are zero for one that the source lacks."""
        classes = _matching(layout.classes, source_layout.classes)
        channels = _matching(layout.channels, source_layout.channels)
        shared = classes.any(axis=1)
        if shared.sum() < 2:
            raise InputError(
                f"eegfuse inherits what it knows of each class, so two of {', '.join(layout.classes)} must "
                f"be among the pretraining classes, {', '.join(source_layout.classes)}. "
                "Name them with --classes."
            )
        classes[shared] -= classes[shared].mean(axis=0)
        unfit = InputError("The pretrained model does not fit. Pretrain with the same settings and window.")
        # A readout cancels noise between electrodes, so it needs all of them and no others.
        keeps = self.keep_readouts and set(layout.channels) == set(source_layout.channels)
        changed = {}
        for name in fresh["fitted"].keys() - {"bias", "held"}:
            new, olds = fresh["fitted"][name], _counterparts(name, source["fitted"])
            timed = "emphasis" if "emphasis" in new else "contrasts"
            if not olds:
                continue
            if olds[0][timed].shape[-1] != new[timed].shape[-1]:
                raise unfit
            old = {key: np.mean([each[key] for each in olds], axis=0) for key in ("contrasts", timed)}
            contrasts = channels @ np.tensordot(classes, old["contrasts"], 1)
            changed[name] = new | old | {"contrasts": contrasts @ channels.T if len(old) > 1 else contrasts}
            if keeps and "emphasis" in new and name in source["fitted"]:
                readout = np.tensordot(classes, unpacked(source["fitted"][name]["weights"]), 1)
                changed[name]["weights"] = np.asarray(packed(channels @ readout @ channels.T))
        if not changed:
            raise unfit
        return {"fitted": fresh["fitted"] | changed}

    @property
    def _leaves_out(self) -> bool:
        return self.repair and self.cleaning > 1 and bool(self.bands)

    @property
    def _slow_band(self) -> Band | None:
        return (self.slow_band[0], self.slow_band[1]) if self.slow_band and self.slow_rate else None

    def _n_parts(self, layout: Layout) -> int:
        """Few electrodes cannot tell sources apart by their place, so narrower bands do it by frequency."""
        return 1 + sum(len(layout.channels) < limit for limit in (self.split_below, self.split_below / 2))

    def _edges(self, layout: Layout) -> tuple[tuple[float, ...], ...]:
        edges: list[tuple[float, ...]] = [self._slow_band] if self._slow_band else []
        for low, high in _pairs(self.bands):
            if 2 * low >= layout.sfreq:
                raise InputError(f"A band from {low:g} Hz needs --set resample above {2 * low:g}.")
            cuts = [float(f"{cut:.3g}") for cut in np.geomspace(low, high, self._n_parts(layout) + 1)[1:-1]]
            inner = {cut for cut in cuts if low < cut < min(high, layout.sfreq / 2)}
            edges.append((low, *sorted(inner), high))
        return tuple(edges)


def _pairs(edges: tuple[float, ...]) -> list[Band]:
    return list(zip(edges[::2], edges[1::2], strict=False))


def _counterparts(name: str, branches: Variables) -> list[Variables]:
    """The branch of this name, or else the bands that overlap it: a source may be split otherwise."""
    if name in branches:
        return [branches[name]]
    edges = {key: [*map(float, key[:-2].split("-"))] for key in (name, *branches) if key.endswith("Hz")}
    low, high = edges.pop(name, (0, 0))
    return [branches[key] for key, (start, end) in edges.items() if start < high and low < end]


def _matching(names: tuple[str, ...], source_names: tuple[str, ...]) -> np.ndarray:
    return np.equal.outer(names, source_names).astype(np.float32)
