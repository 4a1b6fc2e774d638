"""The pretrained network, and the readout that a person's own trials add to it.

Each of its members filters the whitened electrodes in space and in frequency, once as they lie and once in
mirror image, and reads the differences of the log powers. So swapping the sides swaps the classes exactly.
Phase plays no part, and nothing outside 8 to 30 Hz does.

Stored models depend on the constants here. To change one, add a setting with a `legacy_defaults` entry.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegfuse.data.channels import MOTOR
from eegfuse.errors import InputError
from eegfuse.methods.stacked.matrices import logarithm, packed
from eegfuse.models.base import Model, Output, Rate, Signal

Member = Mapping[str, Array]  # one row of each array of `shapes_of`
Spectra = Float[Array, "batch channels 2 frames frequencies"]  # real and imaginary parts
Presence = Float[Array, "*batch slots"]  # 1 where the cap has that electrode of `MOTOR`
Powers = Float[Array, "batch 2 filters"]  # logarithms, as the electrodes lie and mirrored

FREQUENCIES = np.arange(8, 31)  # Hz
N_HUMPS = 8  # a filter's frequency response is a mixture of so many
N_MEMBERS, N_FILTERS, N_HIDDEN = 6, 16, 16

_MIRRORED = np.arange(len(MOTOR)).reshape(3, -1)[:, ::-1].ravel()
_REACTION = 0.075  # seconds after the cue at which the first frame's taper begins to rise
_FRAME_HOP = 0.5  # seconds, about; a frame lasts one
_EMPHASIS = ((0.6, 1.05, 1.55, 2.05, 2.5), (1.4, 1.5, 1.15, 0.85, 0.7))  # by a frame's middle, in seconds
_HUMP_WIDTH = 0.14  # in the logarithm of frequency
_POWER_FLOOR = 0.1  # whitened signal has a mean power of about 2
_OWN_EDGES = (8, 10, 12, 15, 19, 24, 31)  # Hz; the bands of the person's own readout
_SHRINKAGE = 0.1  # of a band's mean variance


def shapes_of(n_members: int, n_filters: int) -> dict[str, tuple[int, ...]]:
    """Of the pretrained arrays. Those called `sparse` are added in as far as the cap has few electrodes."""
    shapes = {
        "spatial": (n_filters, len(MOTOR)),
        "sparse_spatial": (n_filters, len(MOTOR)),
        "spectral": (n_filters, N_HUMPS),
        "linear": (n_filters,),
        "sparse_linear": (n_filters,),
        "hidden": (2 * n_filters, N_HIDDEN),
        "hidden_bias": (N_HIDDEN,),
        "output": (N_HIDDEN,),
    }
    return {name: (n_members, *shape) for name, shape in shapes.items()}


def spectra_of(signal: Signal, sfreq: float) -> Spectra:
    """Of tapered frames of a second. Their size does not depend on the rate."""
    length = round(sfreq)
    time = np.arange(length)
    taper = np.sin(np.pi * (time + 0.5) / length)
    angles = 2 * np.pi * np.outer(time, FREQUENCIES) / sfreq
    waves = np.stack([np.cos(angles), np.sin(angles)]) * taper[:, None] * np.sqrt(160) / length
    frames = jnp.stack([signal[..., at : at + length] for at in _frame_starts(signal.shape[2], sfreq)], 2)
    return jnp.einsum("bcts,psf->bcptf", frames, waves.astype(np.float32))


def emphasis_of(n_samples: int, sfreq: float) -> Float[np.ndarray, " frames"]:
    """Each frame's share. Rhythms differ most in the first two seconds."""
    shares = np.interp(_frame_starts(n_samples, sfreq) / sfreq + 0.5, *_EMPHASIS)
    return (shares / shares.sum()).astype(np.float32)


def spatial_filters(member: Member, present: Presence) -> Float[Array, "*batch 2 filters slots"]:
    """Of unit length on the cap's electrodes, so that their power is alike on any cap."""
    filters = member["spatial"] + _sparseness(present)[..., None] * member["sparse_spatial"]
    filters = jnp.stack([filters, filters[..., _MIRRORED]], -3) * present[..., None, None, :]
    return filters / jnp.sqrt(jnp.sum(filters**2, axis=-1, keepdims=True) + 0.01)


def log_powers(
    member: Member, filters: Float[Array, "*batch 2 filters channels"], spectra: Spectra, emphasis: np.ndarray
) -> Powers:
    centres = np.linspace(np.log(FREQUENCIES[0]), np.log(FREQUENCIES[-1]), N_HUMPS)[:, None]
    humps = np.exp(-0.5 * ((np.log(FREQUENCIES) - centres) / _HUMP_WIDTH) ** 2).astype(np.float32)
    gains = jax.nn.softmax(member["spectral"]) @ humps
    gains /= gains.sum(axis=1, keepdims=True)
    sources = filters.reshape(*filters.shape[:-3], -1, filters.shape[-1]) @ jax.lax.collapse(spectra, 2)
    sources = sources.reshape(len(spectra), 2, len(gains), *spectra.shape[2:])
    powers = jnp.sum(jnp.sum(sources**2, axis=3) * gains[:, None], axis=-1)
    return jnp.log(powers + _POWER_FLOOR) @ emphasis


def evidence(
    member: Member, powers: Powers, present: Presence, kept: Array | float = 1.0
) -> Float[Array, " batch"]:
    """The log odds of the right hand. Training drops some of the differences, by `kept`."""
    differences, levels = kept * (powers[:, 0] - powers[:, 1]), powers.mean(axis=1)

    def nonlinear(signed: Array) -> Array:
        """How far a difference can be trusted depends on how strong that rhythm is."""
        hidden = jnp.concatenate([signed, levels], axis=1) @ member["hidden"] + member["hidden_bias"]
        return jax.nn.gelu(hidden) @ member["output"]

    weights = member["linear"] + _sparseness(present) * member["sparse_linear"]
    return jnp.sum(differences * weights, axis=1) + nonlinear(differences) - nonlinear(-differences)


class Network(Model):
    """All variables are in `fitted`: the `pretrained` arrays, and the person's `own` readout.

    That reads `features`: the pretrained log odds, then the differences of the members' filters, then the
    matrix logarithm of each band's covariance.
    """

    slots: tuple[int, ...]  # each channel's position in `MOTOR`
    right_hand: int  # its position among the two classes
    sfreq: float

    @nn.compact
    def __call__(self, signal: Signal, *, train: bool = False, dropout: Rate = 0.0) -> Output:
        self.require_samples(signal.shape[-1])
        # Stored arrays may have other sizes.
        blank = {name: np.zeros(shape, np.float32) for name, shape in shapes_of(N_MEMBERS, N_FILTERS).items()}
        members: Any = self.variable("fitted", "pretrained", lambda: blank).value
        present = jnp.asarray(np.isin(np.arange(len(MOTOR)), self.slots), jnp.float32)
        emphasis = emphasis_of(signal.shape[2], self.sfreq)

        def of_member(member: Member) -> tuple[Array, Array]:
            filters = spatial_filters(member, present)[..., np.array(self.slots)]
            powers = log_powers(member, filters, spectra, emphasis)
            return evidence(member, powers, present), powers[:, 0] - powers[:, 1]

        with jax.default_matmul_precision("highest"):
            spectra = spectra_of(signal, self.sfreq)
            odds, differences = jax.vmap(of_member, out_axes=1)(members)
            parts = odds.mean(axis=1, keepdims=True), differences, _log_covariances(spectra, emphasis)
            features = jnp.concatenate([jax.lax.collapse(part, 1) for part in parts], axis=1)
            own = self.variable(
                "fitted", "own", lambda: {"weights": jnp.eye(1, features.shape[1])[0], "bias": jnp.zeros(())}
            ).value
            adapted = features @ own["weights"] + own["bias"]
        signs = np.where(np.arange(2) == self.right_hand, 0.5, -0.5).astype(np.float32)
        return Output(
            adapted[:, None] * signs, {"features": features, "pretrained_logits": features[:, :1] * signs}
        )

    @nn.nowrap
    def n_features(self, n_differences: int) -> int:
        n_channels = len(self.slots)
        return 1 + n_differences + (len(_OWN_EDGES) - 1) * n_channels * (n_channels + 1) // 2

    @nn.nowrap
    def require_samples(self, n_samples: int) -> None:
        if n_samples < round(self.sfreq):
            raise InputError(
                f"anycap needs trials of at least 1 s, got {n_samples / self.sfreq:g} s. Lengthen --window."
            )


def _frame_starts(n_samples: int, sfreq: float) -> np.ndarray:
    last = n_samples - round(sfreq)
    first = min(round(_REACTION * sfreq), last)
    return np.linspace(first, last, 1 + round((last - first) / sfreq / _FRAME_HOP)).round().astype(int)


def _sparseness(present: Presence) -> Float[Array, "*batch 1"]:
    """From -0.2 for all 21 electrodes to 0.6 for two."""
    return jnp.sqrt(3 / present.sum(axis=-1, keepdims=True)) - 0.6


def _log_covariances(spectra: Spectra, emphasis: np.ndarray) -> Float[Array, "batch bands pairs"]:
    n_channels, weighted = spectra.shape[1], spectra * np.sqrt(emphasis)[:, None]
    bands = [weighted[..., low:high] for low, high in pairwise(np.subtract(_OWN_EDGES, FREQUENCIES[0]))]
    covariances = jnp.stack([jnp.einsum("bcptf,bdptf->bcd", band, band) for band in bands], 1)
    variances = jnp.trace(covariances, axis1=2, axis2=3)[..., None, None] / n_channels
    floor = (_SHRINKAGE * variances + 1e-3) * jnp.eye(n_channels)
    return packed(logarithm(covariances + floor, spread=1 + n_channels / _SHRINKAGE))
