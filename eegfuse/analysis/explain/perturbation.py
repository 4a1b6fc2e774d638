"""Amplitude-perturbation correlations (Amin et al. 2019, section 4.1, after Schirrmeister et al. 2017).

Gaussian noise is added to a trial's Fourier amplitudes, one value for each channel and band, and the phases
are kept. The noise is then correlated with the change of the outputs before the softmax.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict
from jaxtyping import Array, Float, Int

from eegfuse.data.trials import BranchedLayout, Layout
from eegfuse.models.base import Model, Signal, Variables
from eegfuse.training.method import Method

WHOLE = "model"
# Each band gets noise of its own; a combined band is the sum of its parts.
_EDGES = (0, 7, 13, 31, 40)
BANDS = ((0, 7), (7, 13), (13, 31), (31, 40), (7, 31), (0, 40))
_STRENGTH = 0.25  # the noise's deviation, as a share of the mean amplitude at that channel and frequency
_BATCH = 32

Noise = Float[Array, "batch channels bands"]
Steps = Float[np.ndarray, "channels bands frequencies"]
# The last target is each trial's own class.
Correlations = Float[np.ndarray, "targets bands channels"]


def amplitude_steps(signal: Float[np.ndarray, "trials channels samples"], sfreq: float) -> Steps:
    """For each channel and band, the amplitude that one unit of noise adds at each frequency."""
    frequencies = np.fft.rfftfreq(signal.shape[2], 1 / sfreq)
    inside = np.digitize(frequencies, _EDGES) == np.arange(1, len(_EDGES))[:, None]
    return (_STRENGTH * np.abs(np.fft.rfft(signal)).mean(axis=0)[:, None] * inside).astype(np.float32)


def perturb(signal: Signal, noise: Noise, steps: Steps) -> Signal:
    spectrum = jnp.fft.rfft(signal)
    amplitude = jnp.abs(spectrum)
    changed = jnp.maximum(amplitude + jnp.einsum("tcb,cbf->tcf", noise, steps), 0)
    return jnp.fft.irfft(spectrum / jnp.where(amplitude > 0, amplitude, 1) * changed, signal.shape[2])


def logits_by_branch(
    model: Model, variables: Variables, inputs: Array
) -> dict[str, Float[Array, "batch classes"]]:
    """The logits of the whole model, and of each branch that has a class layer or a slice of one."""
    output: Any = model.apply(variables, inputs)
    features = output.features
    logits = {WHOLE: features.get("views", output.logits)}
    logits |= {name: features.get(f"{name}_views", own) for name, own in output.branch_logits.items()}
    parts = {name: features[name] for name in sorted(features) if name.startswith("branch")}
    layers = flatten_dict(variables.get("params", {}))
    kernels = [leaf for path, leaf in layers.items() if path[-2:] == ("classifier", "kernel")]
    widths = [part.shape[-1] for part in parts.values()]
    if len(parts) > 1 and [len(kernel) for kernel in kernels] == [sum(widths)]:
        slices = jnp.split(kernels[0], np.cumsum(widths)[:-1])
        logits |= {name: part @ own for (name, part), own in zip(parts.items(), slices, strict=True)}
    means = {name: own.reshape(len(own), -1, own.shape[-1]).mean(axis=1) for name, own in logits.items()}
    # The softmax ignores a shift of all classes' logits.
    return {name: own - own.mean(axis=1, keepdims=True) for name, own in means.items()}


class Perturber:
    """Compiles once for a method, and then serves the variables of any lane."""

    def __init__(self, method: Method, layout: Layout) -> None:
        model = method.model(layout)
        # Where branches have their own copies of a trial, all get the same noise.
        spans = layout.branches if isinstance(layout, BranchedLayout) else [(layout.sfreq, 0, None)]
        self._pieces = [(sfreq, slice(start, stop)) for sfreq, start, stop in dict.fromkeys(spans)]

        def perturbed(signal: Array, rows: Array, noise: Noise, steps: list[Any]) -> Signal:
            pairs = zip(self._pieces, steps, strict=True)
            return jnp.concatenate(
                [perturb(signal[rows, :, span], noise, own) for (_, span), own in pairs], 2
            )

        def outputs(variables: Variables, inputs: Array) -> dict[str, Array]:
            return logits_by_branch(model, variables, inputs)

        self._respond: Callable[..., dict[str, Array]]
        if not method.has_features:
            self._respond = jax.jit(lambda variables, *batch: outputs(variables, perturbed(*batch)))
        else:  # the method's own transform runs on the host, between two steps on the device
            before, after = jax.jit(perturbed), jax.jit(outputs)
            self._respond = lambda variables, *batch: after(
                variables, np.asarray(method.transform(np.asarray(before(*batch)), layout), np.float32)
            )

    def correlations(
        self,
        variables: Variables,
        signal: Float[np.ndarray, "trials channels samples"],
        labels: Int[np.ndarray, " trials"],
        noise: Float[np.ndarray, "perturbations channels 4"],
    ) -> dict[str, Correlations]:
        """By branch. Perturbation `i` is applied to trial `i % len(signal)`."""
        steps = [amplitude_steps(signal[..., span], sfreq) for sfreq, span in self._pieces]
        variables, on_device, steps = jax.device_put((variables, signal, steps))

        def responses(noise: np.ndarray) -> dict[str, np.ndarray]:
            batches = [
                self._respond(variables, on_device, at % len(signal), noise[at % len(noise)], steps)
                for at in (first + np.arange(_BATCH) for first in range(0, len(noise), _BATCH))
            ]
            return {name: np.concatenate([b[name] for b in batches])[: len(noise)] for name in batches[0]}

        rows = np.arange(len(noise)) % len(signal)
        unchanged = responses(np.zeros((len(signal), *noise.shape[1:]), np.float32))
        parts = np.array([[low <= edge < high for edge in _EDGES[:-1]] for low, high in BANDS])
        causes = _standardised(np.einsum("pcb,kb->pkc", noise, parts))
        result = {}
        for name, logits in responses(noise).items():
            change = logits - unchanged[name][rows]
            effects = _standardised(np.column_stack([change, change[np.arange(len(rows)), labels[rows]]]))
            result[name] = np.tensordot(effects, causes, (0, 0)) / len(noise)
        return result


def draw_noise(
    rng: np.random.Generator, count: int, n_channels: int
) -> Float[np.ndarray, "count channels 4"]:
    return rng.standard_normal((count, n_channels, len(_EDGES) - 1), np.float32)


def _standardised(values: np.ndarray) -> np.ndarray:
    """Standardised along the first axis. A constant becomes zero."""
    return (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-12)
