"""A method as pure functions, for one's own `jit`, `vmap` and `grad`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from eegfuse.api.fitting import method_of
from eegfuse.data.channels import standard_name
from eegfuse.data.trials import Layout
from eegfuse.decoding import arrays
from eegfuse.errors import InputError
from eegfuse.models.base import Variables
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.training import fit
from eegfuse.training.lanes import padded_length
from eegfuse.training.method import TRACED_SETTINGS, Inputs, Labels, Method
from eegfuse.training.stage import probabilities

Batch = Float[Array, "trials rows columns"]


@dataclass(frozen=True)
class Functions:
    """`prepare` and `calibrate` run on the host; `init`, `fit` and `apply` are pure JAX."""

    method: Method
    preprocessing: Preprocessing
    layout: Layout
    source_sfreq: float

    def prepare(self, trials: Any) -> Inputs:
        """The model's inputs for unfiltered trials. Nothing is fitted, so test trials may be among them."""
        signal, form = arrays.unpack(trials, self.source_sfreq, self.layout.channels)
        return self.method.transform(arrays.preprocessed(signal, form, self.preprocessing), self.layout)

    def init(self, key: PRNGKeyArray, inputs: Batch) -> Variables:
        """Random variables for inputs of this shape."""
        return dict(self.method.model(self.layout).init(key, inputs[:1]))

    def calibrate(self, variables: Variables, inputs: Inputs, labels: Labels) -> Variables:
        """Sets what is fitted in closed form, such as scales, from training trials that are not traced."""
        if "fitted" not in variables:
            return variables
        ids = np.asarray(labels)
        fitted = self.method.fitted(variables, np.asarray(inputs), ids, np.zeros_like(ids), self.layout)
        return jax.tree.map(
            lambda old, new: jnp.asarray(new, old.dtype).reshape(old.shape), variables, fitted
        )

    def fit(
        self,
        variables: Variables,
        key: PRNGKeyArray,
        inputs: Batch,
        labels: Int[Array, " trials"],
        **traced: Any,
    ) -> Variables:
        """Trains through all stages. Labels count from 0, and early stopping validates on the last trials.

        `traced` may hold `learning_rate`, `dropout` and `weight_decay`.
        """
        if unknown := set(traced) - set(TRACED_SETTINGS):
            raise InputError(f"fit takes only {', '.join(TRACED_SETTINGS)}; put {min(unknown)} in settings.")
        count = len(inputs)
        if np.shape(labels) != (count,):
            raise InputError(
                f"Expected labels of shape ({count},), one for each trial, got {np.shape(labels)}."
            )
        rows = jnp.arange(padded_length(count), dtype=jnp.int32) % count
        n_train = count - max(1, round(self.method.validation_fraction * count))
        lane = fit.LaneInputs(
            rows, jnp.asarray(labels, jnp.int32)[rows], jnp.zeros_like(rows),
            jnp.int32(n_train), jnp.int32(count), jax.random.bits(key, (2,), jnp.uint32),
            **{name: jnp.float32(traced.get(name, getattr(self.method, name))) for name in TRACED_SETTINGS},
        )  # fmt: skip
        return fit.fit(self.method.stages(self.layout), variables, lane, jnp.asarray(inputs, jnp.float32))

    def apply(self, variables: Variables, inputs: Batch) -> Float[Array, "trials classes"]:
        output: Any = self.method.model(self.layout).apply(variables, inputs)
        return probabilities(output)


def pure(
    model: str | Method = "eegnet",
    *,
    channels: Sequence[str],
    sfreq: float,
    seconds: float,
    classes: Sequence[str],
    settings: Mapping[str, Any] | None = None,
    epochs: int | None = None,
) -> Functions:
    """A method's functions for trials of these channels, rate and length."""
    method = method_of(model, settings, epochs)
    wanted = method.preprocessing(tuple(map(standard_name, channels)), (0.0, float(seconds)))
    settled = replace(wanted, sfreq=float(wanted.sfreq or sfreq))
    layout = Layout(settled.channels, settled.sfreq, settled.n_samples, tuple(map(str, classes)))
    return Functions(method, settled, layout, sfreq)
