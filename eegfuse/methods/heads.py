"""The heads that fuse frozen features, each with its recipe. Their input is (batch, features, crops)."""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
from jaxtyping import Array, Float

from eegfuse.data.trials import Layout
from eegfuse.models import fusion
from eegfuse.models.base import Model, Output
from eegfuse.training.method import Method
from eegfuse.training.sampling import Batch
from eegfuse.training.settings import Traced
from eegfuse.training.stage import Stage, StopRule

# The common settings that a head reads. The others concern the signal, which it never sees.
HEAD_SETTINGS = (
    "class_weight", "learning_rate", "dropout", "weight_decay", "batch_size", "epochs", "epoch_steps",
    "schedule", "warmup", "patience", "label_smoothing",
)  # fmt: skip
UNREAD_SETTINGS = frozenset(each.name for each in fields(Method)) - set(HEAD_SETTINGS)


@dataclass(frozen=True)
class Head(Method):
    learning_rate: float = 2e-3
    dropout: float = 0.25
    batch_size: int = 16
    epochs: int = 10
    epoch_steps: int = 20
    schedule: Literal["constant", "cosine"] = "cosine"
    warmup: float = 0.05

    def settings(self) -> dict[str, Any]:
        return _read(super().settings())

    def setting_types(self) -> dict[str, Any]:
        return _read(super().setting_types())

    def traced_defaults(self) -> dict[str, Traced]:
        return _read(super().traced_defaults())

    def paper_settings(self) -> dict[str, Any]:
        return {}


def _read(table: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in table.items() if name not in UNREAD_SETTINGS}


@dataclass(frozen=True)
class MLP(Head):
    """MCNN's head: hidden layers with ELU and dropout."""

    hidden: tuple[int, ...] = fusion.MLPHead.hidden

    def model(self, layout: Layout) -> Model:
        self.require_positive("hidden")
        return fusion.MLPHead(layout.n_classes, self.hidden)

    def stages(self, layout: Layout) -> tuple[Stage, ...]:
        return (self.stage("fusion", self.model(layout), layout),)


@dataclass(frozen=True)
class CrossEncoder(Head):
    """CCNN's head. It learns to reconstruct another trial of the same class, then to classify its code."""

    code: int = fusion.AutoencoderHead.hidden
    cross_encoding_epochs: int = 10

    epoch_settings: ClassVar[tuple[str, ...]] = ("epochs", "cross_encoding_epochs")

    def model(self, layout: Layout) -> Model:
        self.require_positive("code", "cross_encoding_epochs")
        return fusion.AutoencoderHead(layout.n_classes, self.code)

    def stages(self, layout: Layout) -> tuple[Stage, ...]:
        classifying = self.stage("fusion", self.model(layout), layout)
        cross_encoding = replace(
            classifying,
            name="cross_encoding",
            loss=cross_encoding_error,
            trainable=("encoder", "decoder"),
            sampler=replace(classifying.sampler, partners=True),
            stop=StopRule(self.cross_encoding_epochs),
        )
        return cross_encoding, replace(classifying, trainable=("encoder", "classifier"))


def cross_encoding_error(output: Output, batch: Batch) -> Float[Array, " batch"]:
    """The mean squared distance from a trial's reconstruction to its partner's features."""
    assert batch.partners is not None
    return jnp.square(output.features["reconstruction"] - batch.partners).mean(axis=(1, 2))


HEADS: dict[str, Head] = {"mlp": MLP(), "cross_encoder": CrossEncoder()}
