"""`eegfuse`, our own decoder: readouts of rhythms and slow waves, weighed by cross-validation."""

from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from eegfuse.data.channels import mirrored
from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.models.base import Variables
from eegfuse.models.stacked import Stacked, band_name
from eegfuse.signal import descriptors, readouts, stacking
from eegfuse.training.augmentation import Mirror
from eegfuse.training.method import Inputs, Labels, Method
from eegfuse.training.stage import Stage

_SHORTEST_SECONDS = 0.25
_WHITENING_FLOOR = 0.01  # of the median channel's variance
_SLOW_BAND = (0.01, 5.0)
_BATCH = 64  # trials whose covariances are in memory at once


class _Branch(NamedTuple):
    variables: Variables
    judged: stacking.Judged
    expected: list[float]


@dataclass(frozen=True)
class EEGFuse(Method):
    """Fitted in closed form, on a lane's training trials, and without random numbers."""

    resample: float = 80.0
    highpass: float = 0.0
    lowpass: float = 0.0
    epochs: int = 1
    mirror: bool = True  # where electrodes and classes are named in left/right pairs

    bands: tuple[float, ...] = (7.0, 14.0, 14.0, 30.0)  # the edges of each in turn, in Hz
    hop: float = 0.5  # seconds between covariances, each twice as long
    rhythm_readouts: tuple[Literal["contrast", "change", "ridge"], ...] = ("contrast", "change", "ridge")
    slow_rate: float = 20.0  # Hz; 0 leaves the slow branch out
    sharpen: float = 1.0
    prior_trials: float = 30.0

    pretrains_without_stages: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("hop")
        if len(self.bands) % 2 or not all(0 < low < high for low, high in self._bands):
            raise InputError(
                f"bands takes rising pairs of edges in Hz, such as 8,13,13,30, got {self.bands}."
            )
        if (self.bands and not self.rhythm_readouts) or not (self.bands or self.slow_rate):
            raise InputError("eegfuse needs bands with rhythm_readouts, or no bands and a slow_rate.")
        if self.recombine or self.shift or self.channel_dropout or self.mixup:
            raise InputError("eegfuse draws no batches, so mirror is the only augmentation that it takes.")

    @property
    def _bands(self) -> tuple[tuple[float, float], ...]:
        return tuple(dict.fromkeys(zip(self.bands[::2], self.bands[1::2], strict=False)))

    def model(self, layout: Layout) -> Stacked:
        for low, _ in self._bands:
            if 2 * low >= layout.sfreq:
                raise InputError(f"A band from {low:g} Hz needs --set resample above {2 * low:g}.")
        partners = list(range(len(layout.channels)))
        with suppress(InputError):
            partners = mirrored(layout.channels)
        step = max(1, round(layout.sfreq / self.slow_rate)) if self.slow_rate else 0
        return Stacked(
            layout.n_classes,
            layout.sfreq,
            self._bands,
            descriptors.count_windows(layout.n_samples, max(2, round(self.hop * layout.sfreq))),
            step,
            tuple(partners),
            max(2 * step, round(_SHORTEST_SECONDS * layout.sfreq)),
        )

    def stages(self, layout: Layout) -> tuple[Stage, ...]:
        return ()

    def fitted(
        self, variables: Variables, inputs: Inputs, labels: Labels, groups: Labels, layout: Layout
    ) -> Variables:
        model, inherited = self.model(layout), variables["fitted"]
        supervision = readouts.Supervision(
            labels, groups, layout.n_classes, self._mirror(layout), self.prior_trials, self.sharpen
        )
        branches = {
            band_name(band): self._rhythm(model, band, inputs, supervision, inherited[band_name(band)])
            for band in model.bands
        }
        if model.slow_step:
            branches["slow"] = _slow(model, inputs, supervision, inherited["slow"])
        scores = np.concatenate([branch.judged.scores for branch in branches.values()], axis=1)
        expected = np.concatenate([branch.expected for branch in branches.values()])
        weights, bias = stacking.stack(scores, labels, expected)
        fitted: Variables = {"bias": bias}
        for name, branch in branches.items():
            own, weights = np.split(weights, [len(branch.expected)])
            summed = {
                "weights": np.tensordot(own, branch.judged.readouts, 1),
                "bias": own @ branch.judged.biases,
            }
            fitted[name] = branch.variables | summed
        return {"fitted": fitted}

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
        fitted = dict(fresh["fitted"])
        for name in fitted.keys() - {"bias"}:
            old, new = source["fitted"].get(name), dict(fitted[name])
            timed = "contrasts" if name == "slow" else "emphasis"
            if old is None or old[timed].shape[-1] != new[timed].shape[-1]:
                raise InputError(
                    f"The pretrained model's {name} branch does not fit. "
                    "Pretrain with the same settings and window."
                )
            new["contrasts"] = channels @ np.tensordot(classes, old["contrasts"], 1)
            if name != "slow":
                new |= {"contrasts": new["contrasts"] @ channels.T, "emphasis": old["emphasis"]}
            fitted[name] = new
        return {"fitted": fitted}

    def _mirror(self, layout: Layout) -> tuple[readouts.Order, readouts.Order] | None:
        with suppress(InputError):
            mirror = Mirror.of(layout.channels, layout.classes)
            return (mirror.classes, mirror.channels) if self.mirror else None
        return None

    def _rhythm(
        self,
        model: Stacked,
        band: tuple[float, float],
        inputs: Inputs,
        supervision: readouts.Supervision,
        inherited: Variables,
    ) -> _Branch:
        batches = np.split(inputs, range(_BATCH, len(inputs), _BATCH))
        batches = [descriptors.band_pass(batch, band, model.sfreq).copy() for batch in batches]
        whitener = _whitener(batches)
        features = np.concatenate(
            [descriptors.log_covariances(whitener @ batch, model.n_windows) for batch in batches]
        )
        kinds = tuple(kind for kind in self.rhythm_readouts if kind != "change" or model.n_windows > 1)
        rhythm = readouts.Rhythm(
            features, supervision, kinds or ("contrast",), inherited["contrasts"], inherited["emphasis"]
        )
        contrasts, emphasis = rhythm.summary(np.ones(len(inputs), bool))
        return _Branch(
            {"whitener": whitener, "contrasts": contrasts, "emphasis": emphasis},
            stacking.judged(
                features, rhythm, stacking.held_out_masks(supervision.labels, supervision.groups)
            ),
            [readouts.RHYTHM_WEIGHTS[kind] for kind in rhythm.kinds],
        )


def _slow(model: Stacked, inputs: Inputs, supervision: readouts.Supervision, inherited: Variables) -> _Branch:
    pairing = descriptors.sums_and_differences(model.partners)
    waves = descriptors.slow_waves(inputs, model.slow_step, pairing)
    gain = 1 / _typical(np.abs(waves))
    slow = readouts.Slow(pairing @ np.tanh(gain * waves), supervision, inherited["contrasts"])
    return _Branch(
        {"gain": gain, "contrasts": slow.contrasts(np.ones(len(inputs), bool))},
        stacking.judged(slow.features, slow, stacking.held_out_masks(supervision.labels, supervision.groups)),
        [readouts.SLOW_WEIGHT * _slow_share(inputs, model.sfreq)],
    )


def _slow_share(inputs: Inputs, sfreq: float) -> float:
    """The share of a typical trial's variance in slow waves: next to none after --band=8,30."""
    sample = inputs[:: max(1, len(inputs) // _BATCH)]
    slow = descriptors.band_pass(sample, _SLOW_BAND, sfreq).var(axis=2).sum(axis=1)
    return float(np.median(slow / np.maximum(sample.var(axis=2).sum(axis=1), 1e-30)))


def _whitener(batches: list[Inputs]) -> np.ndarray:
    """Every trial counts alike, however large, so that artifacts do not decide it."""
    total = np.zeros((batches[0].shape[1],) * 2)
    for batch in batches:
        covariances = batch @ batch.swapaxes(1, 2)
        powers = np.trace(covariances, axis1=1, axis2=2)
        total += np.tensordot(1 / np.where(powers > 0, powers, 1), covariances, 1)
    total /= _typical(np.diag(total))
    return descriptors.on_eigenvalues(total, lambda values: (values + _WHITENING_FLOOR) ** -0.5).astype(
        np.float32
    )


def _typical(sizes: np.ndarray) -> float:
    """The median, flat channels apart."""
    alive = sizes[sizes > 1e-6 * sizes.max()]
    return float(np.median(alive)) if alive.size else 1.0


def _matching(names: tuple[str, ...], source_names: tuple[str, ...]) -> np.ndarray:
    return np.equal.outer(names, source_names).astype(np.float32)
