"""The fusion that we recommend: our decoder and three small networks, all on rhythms alone."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from eegfuse.errors import InputError
from eegfuse.methods.anycap import AnyCap
from eegfuse.methods.baselines import EEGNet, Shallow
from eegfuse.methods.fbcnet import FBCNet
from eegfuse.methods.fused import Fusion, Member, Weights
from eegfuse.methods.stacked import EEGFuse

# Eye movement and drifts lie below 4 Hz. This edge is above that, because a filter falls off gradually.
_HIGHPASS = 6.0

_OF_NETWORKS: dict[str, Any] = {
    "resample": 100.0, "highpass": _HIGHPASS, "lowpass": 38.0, "filter_order": 4,
    "moving_standardisation": False, "mirror": "auto", "recombine": 0.5, "shift": 0.2,
    "schedule": "cosine", "batch_size": 32, "epoch_steps": 0, "patience": 0,
}  # fmt: skip

_METHODS = {
    "eegfuse": EEGFuse(highpass=_HIGHPASS, slow_rate=0.0),
    "eegnet": EEGNet(**_OF_NETWORKS, kernel=32, separable_kernel=12, pools=(4, 10), learning_rate=5e-3),
    "shallow": Shallow(
        **_OF_NETWORKS, filters=16, kernel=19, pool=50, pool_stride=12, learning_rate=3e-3, epochs=40
    ),
    "fbcnet": FBCNet(**_OF_NETWORKS, band_edges=(7.0, 10.0, 13.0, 17.0, 22.0, 30.0), filters=8),
}

DECODER, NETWORKS, PRETRAINED = "eegfuse", ("eegnet", "shallow", "fbcnet"), "anycap"

# A network is too sure of itself on few trials or new people, so the decoder weighs as much as all three.
FIXED_SHARES = {DECODER: 3.0} | dict.fromkeys(NETWORKS, 1.0)

# Unfinished runs resume by these figures. Other figures need another value of `weights`.
TRIALS_FOR_NETWORKS = 64
# The shares of the decoder and the networks at so many trials. In between, they follow the logarithm.
_SHARES = {TRIALS_FOR_NETWORKS: (6, 1, 1, 1), 200: (3, 1, 1, 1), 1000: (3, 1, 1, 1), 2000: (2, 2, 1, 1)}
# From here on, held-out trials divide the weight of the decoder and `anycap`. Both are quick to fit again.
TRIALS_FOR_EVIDENCE = 100

# What `anycap` takes over from the decoder. Its weights were made for its own values of the others.
SHARED_SETTINGS = ("causal", "notch", "robust", "repair", "cleaning", "class_weight")


@dataclass(frozen=True, kw_only=True)
class Ensemble(Fusion):
    """With `weights=auto`, each fold gets its own members and weights: see `runs.lineup`."""

    # auto: members and weights follow the number of training trials; fixed: always the four, as 3:1:1:1
    weights: Literal["fixed", "held_out", "auto"] = "auto"  # type: ignore[assignment]
    name: str = "ensemble"  # as it is registered

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shares and self.weights == "auto":
            raise InputError("weights=auto chooses the shares itself. Leave one of the two out.")

    @property
    def fixed_weights(self) -> Weights:
        if self.weights == "auto":
            return self.changed({"weights": "fixed"}).fixed_weights
        return super().fixed_weights

    @property
    def pretrained_member(self) -> Member:
        """`anycap`, as it would join. Only a stored ensemble has it among its `members`."""
        by_name = {member.name: member for member in self.members}
        if PRETRAINED in by_name:
            return by_name[PRETRAINED]
        shared = {name: getattr(by_name[DECODER].method, name) for name in SHARED_SETTINGS}
        return Member(PRETRAINED, PRETRAINED, AnyCap().changed(shared))

    def changed(self, values: Mapping[str, Any]) -> Self:
        """`shares` end the automatic choice, and other `weights` start from the fixed shares."""
        if self.weights == "auto" and values.get("weights", "auto") != "auto":
            values = {"shares": tuple(FIXED_SHARES.get(x.name, 3.0) for x in self.members), **values}
        elif self.weights == "auto" and "shares" in values:
            values = {"weights": "fixed", **values}
        return super().changed(values)


ENSEMBLE = Ensemble(members=tuple(Member(name, name, method) for name, method in _METHODS.items()))


def shares_for(n_trials: int) -> dict[str, float]:
    """Each member's share in a lane that learns from so many trials. One without a share is not trained."""
    if n_trials < TRIALS_FOR_NETWORKS:
        return {DECODER: 1.0, PRETRAINED: 1.0}
    shares = {
        name: float(np.interp(np.log(n_trials), np.log(list(_SHARES)), column))
        for name, column in zip(FIXED_SHARES, np.transpose(list(_SHARES.values())), strict=True)
    }
    return shares | {PRETRAINED: shares[DECODER]}


def restored_fusion(members: Iterable[Member], stored: Mapping[str, Any], name: str) -> Fusion:
    """Any stored fusion. An ensemble has only the members that were trained."""
    return (Ensemble if name == ENSEMBLE.name else Fusion).restored(members, stored, name)
