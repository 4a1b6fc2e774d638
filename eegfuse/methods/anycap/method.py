"""The method's settings, and how a lane gets from the pretrained weights to a model of its own."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from eegfuse.data.recording import Corpus
from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.methods.anycap import caps
from eegfuse.methods.anycap.adaptation import adapted
from eegfuse.methods.anycap.network import FREQUENCIES, Network
from eegfuse.methods.anycap.weights import SHIPPED, Weights, read_weights
from eegfuse.models.base import Variables
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.training.fit import EVALUATION_BATCH
from eegfuse.training.lanes import padded, padded_length
from eegfuse.training.method import Inputs, Labels, Method
from eegfuse.training.settings import TracedSettings
from eegfuse.training.stage import Stage


@dataclass(frozen=True)
class AnyCap(Method):
    """Its trials are always aligned. A trained model holds all of its weights, and never reads the file."""

    resample: float = 80.0
    highpass: float = 8.0
    lowpass: float = 30.0
    epochs: int = 1

    weights_file: str = SHIPPED  # the name of weights in the package, or a file's path

    pretrains_without_stages: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.recombine or self.shift or self.channel_dropout or self.mixup:
            raise InputError("anycap draws no batches, so it takes no augmentation.")
        if self.moving_standardisation:
            raise InputError("anycap reads changes of power, which moving_standardisation would remove.")

    @property
    def pretrained(self) -> Weights:
        return read_weights(str(self.weights_file))

    def objection(self, channels: Sequence[str], classes: Sequence[str]) -> str | None:
        """Why it cannot decode these classes from these electrodes. None if it can."""
        try:
            caps.slots_of(channels)
            caps.right_hand(classes)
        except InputError as error:
            return str(error)
        return None

    def has_seen(self, corpus: Corpus, subjects: Iterable[str]) -> list[str]:
        """Those of the corpus's `subjects` whom its weights were trained on."""
        return self.pretrained.seen_among(corpus, subjects)

    def preprocessing(
        self, channels: tuple[str, ...], window: tuple[float, float], band: tuple[float, float] | None = None
    ) -> Preprocessing:
        return super().preprocessing(caps.usable(channels), window, band)

    def model(self, layout: Layout) -> Network:
        slots = caps.slots_of(layout.channels)
        if layout.sfreq <= 2 * FREQUENCIES[-1]:
            raise InputError(
                f"anycap reads up to 30 Hz, so it needs --set resample above 60: {layout.sfreq:g}."
            )
        return Network(
            tuple(slots[name] for name in layout.channels), caps.right_hand(layout.classes), layout.sfreq
        )

    def stages(self, layout: Layout) -> tuple[Stage, ...]:
        return ()

    def computes(self, layout: Layout, trial_shape: tuple[int, ...]) -> dict[str, str]:
        return super().computes(layout, trial_shape) | {"weights": self.pretrained.digest}

    def initial(
        self, layout: Layout, key: PRNGKeyArray, trial_shape: tuple[int, ...], settings: TracedSettings
    ) -> Variables:
        return jax.tree.map(jax.numpy.asarray, self.ready_variables(layout))

    def ready_variables(self, layout: Layout) -> Variables:
        """The model before any labelled trial."""
        arrays, model = dict(self.pretrained.arrays), self.model(layout)
        model.require_samples(layout.n_samples)
        weights = np.eye(1, model.n_features(arrays["linear"].size), dtype=np.float32)[0]
        return {
            "fitted": {"pretrained": arrays, "own": {"weights": weights, "bias": np.zeros((), np.float32)}}
        }

    def fitted(
        self, variables: Variables, inputs: Inputs, labels: Labels, groups: Labels, layout: Layout
    ) -> Variables:
        model, before = self.model(layout), jax.device_get(variables["fitted"])
        batches = padded(np.arange(len(inputs)), padded_length(len(inputs))).reshape(-1, EVALUATION_BATCH)
        features = np.concatenate([_features_of(model)(variables, inputs[rows]) for rows in batches])
        weights, bias = adapted(
            features[: len(inputs)],
            labels == model.right_hand,
            before["pretrained"]["linear"].size,
            before["own"]["weights"],
            float(before["own"]["bias"]),
            self.class_weight == "balanced",
        )
        return {"fitted": before | {"own": {"weights": weights, "bias": np.asarray(bias)}}}

    def inherit(
        self, source: Variables, source_layout: Layout, fresh: Variables, layout: Layout
    ) -> Variables:
        """The earlier model's readout is the new prior, unless it was made for other electrodes."""
        # Only the file says whom the weights have seen, so it must be that of these weights.
        theirs, ours = source["fitted"]["pretrained"], self.pretrained.arrays
        if not all(np.array_equal(theirs.get(name), array) for name, array in ours.items()):
            raise InputError("The pretrained model has other weights of anycap. Use its weights_file.")
        own = source if source_layout.channels == layout.channels else fresh
        return {"fitted": source["fitted"] | {"own": own["fitted"]["own"]}}


@lru_cache(maxsize=8)
def _features_of(model: Network) -> Any:
    def features(variables: Variables, trials: Inputs) -> jax.Array:
        output: Any = model.apply(variables, trials)
        return output.features["features"]

    return jax.jit(features)
