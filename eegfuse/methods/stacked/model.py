"""The fitted decoder: one linear map of a trial's descriptors."""

from functools import reduce
from itertools import pairwise

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegfuse.layers.limits import require_samples
from eegfuse.methods.stacked import descriptors
from eegfuse.methods.stacked.absent import Absent, absent_electrodes, completion
from eegfuse.methods.stacked.descriptors import Band, Gains
from eegfuse.models.base import Model, Output, Rate, Signal
from eegfuse.models.wrappers import confine

Waves = Float[Array, "batch channels steps"]

_NEVER_HELD = 0.01  # the share of an electrode in the space of the training trials


class Stacked(Model):
    """Variables are kept by band and branch. `NAME_logits` is a branch's share, with a band's parts summed.

    `contrasts` and `emphasis` play no part in a prediction: they are what a later fit inherits.
    """

    n_classes: int
    sfreq: float
    edges: tuple[tuple[float, ...], ...]  # of each band and of the parts that it is split into, in Hz
    n_windows: int
    slow_step: int  # samples; 0 leaves both branches of slow waves out
    onset: int  # samples; 0 leaves that branch out
    partners: tuple[int, ...]  # each electrode's mirror image, or itself
    shortest: int
    confined: bool = False  # ignores the directions that the training trials never held
    leaves_out: bool = False  # does without an electrode that is zero throughout a trial; it needs bands

    @nn.compact
    def __call__(self, signal: Signal, *, train: bool = False, dropout: Rate = 0.0) -> Output:
        require_samples("eegfuse", signal, self.shortest)
        with jax.default_matmul_precision("highest"):  # whitening does not survive an accelerator's default
            branches, absent = self._band_branches(signal.shape[1]), None
            held = self.variable("fitted", "held", jnp.eye, signal.shape[1]).value if self.confined else None
            if self.leaves_out:
                absent = absent_electrodes(signal, held is not None and jnp.diag(held) < _NEVER_HELD)
                signal = completion(branches[0]["whitener"], absent).predicted @ signal
            signal = signal if held is None else confine(signal, held)
            scores = self._band_scores(signal, branches, absent) if branches else {}
            for name, waves in self.waves(signal).items():
                shape = (self.n_classes, *waves.shape[1:])
                own = self._branch(name, gain=(), weights=shape, contrasts=shape)
                scores[name] = _read(self.limited(waves, own["gain"]), own)
        logits = sum(scores.values(), self.variable("fitted", "bias", jnp.zeros, self.n_classes).value)
        shares: dict[str, Array] = {name: scores[name] for name in ("slow", "onset") if name in scores}
        for edges in self.edges:
            shares[band_name((edges[0], edges[-1]))] = reduce(
                jnp.add, (scores[band_name(b)] for b in pairwise(edges))
            )
        return Output(logits, {f"{name}_logits": value for name, value in shares.items()})

    @property
    def bands(self) -> tuple[Band, ...]:
        """After splitting."""
        return tuple(dict.fromkeys(band for edges in self.edges for band in pairwise(edges)))

    @nn.nowrap
    def gains(self, n_samples: int) -> Float[np.ndarray, "bands frequencies"]:
        return np.stack([descriptors.band_gains(band, n_samples, self.sfreq) for band in self.bands])

    @nn.nowrap
    def band_features(
        self, signal: Signal, gains: Gains, whitener: Array, absent: Absent | None = None
    ) -> Float[Array, "batch windows pairs"]:
        passed = descriptors.band_pass(signal, gains)
        if absent is None:
            return descriptors.log_covariances(whitener @ passed, self.n_windows)
        predicted, unseen = completion(whitener, absent)
        return descriptors.log_covariances(whitener @ predicted @ passed, self.n_windows, unseen)

    @nn.nowrap
    def waves(self, signal: Signal) -> dict[str, Waves]:
        """By branch, as sums and differences of paired electrodes."""
        if not self.slow_step:
            return {}
        parts = {"slow": signal}
        if self.onset:  # against the common average, as the response to a cue is local and drifts are not
            parts["onset"] = (signal - signal.mean(axis=1, keepdims=True))[..., : self.onset]
        pairing = descriptors.sums_and_differences(self.partners)
        return {name: pairing @ descriptors.slow_waves(x, self.slow_step) for name, x in parts.items()}

    @nn.nowrap
    def limited(self, waves: Waves, gain: Array) -> Waves:
        """With large values limited, and by electrode again."""
        return descriptors.sums_and_differences(self.partners) @ jnp.tanh(gain * waves)

    @nn.nowrap
    def _band_branches(self, channels: int) -> list[dict[str, Array]]:
        shapes = {
            "whitener": (channels, channels),
            "weights": (self.n_classes, self.n_windows, channels * (channels + 1) // 2),
            "contrasts": (self.n_classes, channels, channels),
            "emphasis": (self.n_windows,),
        }
        return [self._branch(band_name(band), **shapes) for band in self.bands]

    @nn.nowrap
    def _band_scores(
        self, signal: Signal, branches: list[dict[str, Array]], absent: Absent | None
    ) -> dict[str, Array]:
        def scores(branch: dict[str, Array]) -> Array:
            return _read(self.band_features(signal, branch["gains"], branch["whitener"], absent), branch)

        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *branches)
        by_band = jax.lax.map(scores, stacked | {"gains": self.gains(signal.shape[2])})
        return dict(zip(map(band_name, self.bands), by_band, strict=True))

    @nn.nowrap
    def _branch(self, name: str, **shapes: tuple[int, ...]) -> dict[str, Array]:
        shapes["bias"] = (self.n_classes,)
        return self.variable(
            "fitted", name, lambda: {key: jnp.zeros(shape) for key, shape in shapes.items()}
        ).value


def band_name(band: Band) -> str:
    return "{:g}-{:g}Hz".format(*band)


def _read(features: Array, branch: dict[str, Array]) -> Float[Array, "batch classes"]:
    return jnp.einsum("bij,kij->bk", features, branch["weights"]) + branch["bias"]
