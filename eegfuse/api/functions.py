"""A method as pure functions, for one's own `jit`, `vmap` and `grad`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from eegfuse.api.preparation import whole
from eegfuse.data.channels import standard_name
from eegfuse.data.trials import Layout
from eegfuse.decoding import arrays
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.methods.own import resolve
from eegfuse.models.base import Variables
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.training.fit import LaneInputs, fit
from eegfuse.training.lanes import Lane, padded_length
from eegfuse.training.method import Inputs, Labels, Method
from eegfuse.training.settings import Switch
from eegfuse.training.stage import probabilities
from eegfuse.training.validation import traced_share

Batch = Float[Array, "trials rows columns"]
Numbers = Int[Array, " trials"]


@dataclass(frozen=True)
class Functions:
    """What `pure` returns. `prepare` and `calibrate` run on the host; `init`, `fit` and `apply` in JAX."""

    method: Method
    preprocessing: Preprocessing
    layout: Layout
    source_sfreq: float

    def prepare(self, trials: Any) -> Inputs:
        """Filters trials and computes their features. Nothing is fitted, so test trials may be among them.

        Args:
            trials: unfiltered, as an array of (trials, channels, samples) or MNE `Epochs`.

        Returns:
            The `inputs` of the other functions.
        """
        signal, form = arrays.unpack(trials, self.source_sfreq, self.layout.channels)
        return self.method.transform(arrays.preprocessed(signal, form, self.preprocessing), self.layout)

    def keys(self, fold: str = "all", seed: int = 0) -> tuple[PRNGKeyArray, PRNGKeyArray]:
        """The keys with which `init` and `fit` repeat a lane of `evaluate` or of the command.

        Args:
            fold: the fold's name, such as `"subject 1 fold 2"`. `train` calls its one fold `"all"`.
            seed: the lane's seed.

        Returns:
            The key for `init`, and the key for `fit`.
        """
        none = np.zeros(0, int)
        bits = np.array(Lane(fold, seed, none, none, none, none).identity, np.uint32)
        key = jax.random.wrap_key_data(jnp.asarray(bits), impl="threefry2x32")
        return jax.random.fold_in(key, 0), key

    def init(self, key: PRNGKeyArray, inputs: Batch) -> Variables:
        """Makes the model's first variables.

        Args:
            key: a JAX random key.
            inputs: from `prepare`; only their shape counts.

        Returns:
            Flax collections.
        """
        settings = self.method.traced_settings()
        return self.method.with_given(self.method.initial(self.layout, key, inputs.shape[1:], settings))

    def calibrate(
        self,
        variables: Variables,
        inputs: Inputs,
        labels: Labels,
        groups: Labels | None = None,
        ages: Labels | None = None,
    ) -> Variables:
        """Sets what is fitted in closed form, such as scales and CSP.

        Args:
            variables: from `init`.
            inputs: training trials only. They may be traced only for the model `eegfuse`, which then
                fits on all of them, whatever its `sampled_trials`.
            labels: each trial's position in `classes`.
            groups: as for `fit`.
            ages: for one subject's trials, how many sessions before the last each was recorded. The model
                `eegfuse` gives recent sessions more weight.

        Returns:
            The variables with their collection `fitted` filled in.
        """
        if solver := self.method.solver(self.layout):
            lane = self._lane(self.keys()[1], inputs, labels, groups, ages)
            is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((lane, inputs)))
            if not is_traced and (summariser := self.method.summariser(self.layout, len(inputs))):
                lane = lane._replace(summary=summariser.on(np.asarray(inputs))(lane))
            return jax.jit(solver)(variables, lane, jnp.asarray(inputs, jnp.float32))
        if "fitted" not in variables:
            return variables
        fitted = self.method.fitted(
            variables, np.asarray(inputs), np.asarray(labels), _numbered(groups, len(inputs)), self.layout
        )
        return jax.tree.map(
            lambda old, new: jnp.asarray(new, old.dtype).reshape(old.shape), variables, fitted
        )

    def fit(
        self,
        variables: Variables,
        key: PRNGKeyArray,
        inputs: Batch,
        labels: Numbers,
        groups: Numbers | None = None,
        *,
        history: bool = False,
        **traced: Any,
    ) -> Any:
        """Trains through all stages. Early stopping validates on a share of each class, drawn by `key`.

        Args:
            variables: from `calibrate`.
            key: a JAX random key.
            inputs: the training trials, from `prepare`.
            labels: each trial's position in `classes`.
            groups: a number for each trial's subject, or for its run if there is one subject. CCNN pairs
                trials across groups, and a loss of your own finds them in `batch.subjects`.
            history: whether to return the learning curves too.
            **traced: values for `learning_rate`, `dropout`, `weight_decay`, `warmup`, `label_smoothing`,
                `recombine`, `shift`, `channel_dropout` and `mixup`, and for settings that you have marked as
                `traced`. The four augmentations must be above 0 in the method's `settings` too, or they are
                left out of the program.

        Returns:
            The trained variables. With `history`, also a dict that has for each stage an array of
            (epochs, 3): training loss, validation loss and validation accuracy, NaN where not measured.
        """
        marks = self.method.traced_defaults()
        if unknown := set(traced) - set(marks):
            raise InputError(f"fit takes only {', '.join(marks)}; put {min(unknown)} in settings.")
        for name in traced:
            if isinstance(marks[name], Switch) and not getattr(self.method, name):
                raise InputError(f"To vary {name}, switch it on first, with settings={{'{name}': 0.1}}.")
        if not self.method.is_built_in and (
            idle := self.method.changed(dict.fromkeys(traced, 0.375)).idle_settings(self.layout, traced)
        ):
            raise InputError("The setting {} does nothing: {}.".format(*min(idle.items())))
        lane = self._lane(key, inputs, labels, groups)
        given = {name: jnp.float32(value) for name, value in traced.items()}
        variables = jax.tree.map_with_path(  # a module keeps its traced arguments among its variables
            lambda path, old: given.get(path[-1].key, old) if path[0].key == "settings" else old, variables
        )
        model, stages = self.method.model(self.layout), self.method.stages(self.layout)
        lane = lane._replace(settings={**lane.settings, **given})
        trained = fit(model, stages, variables, lane, jnp.asarray(inputs, jnp.float32))
        return trained if history else trained[0]

    def apply(self, variables: Variables, inputs: Batch) -> Float[Array, "trials classes"]:
        """Predicts.

        Args:
            variables: from `fit`.
            inputs: from `prepare`.

        Returns:
            Each trial's probability for each of `classes`.
        """
        output: Any = self.method.model(self.layout).apply(variables, inputs)
        return probabilities(output)

    def _lane(self, key: PRNGKeyArray, inputs: Any, labels: Any, groups: Any, ages: Any = None) -> LaneInputs:
        """The index arrays that `lane_inputs` makes on the host, from arguments that may be traced."""
        groups, ages = (np.zeros(len(inputs), int) if each is None else each for each in (groups, ages))
        for name, values in (("labels", labels), ("groups", groups), ("ages", ages)):
            if np.shape(values) != (len(inputs),):
                raise InputError(
                    f"Expected {name} of shape ({len(inputs)},), one for each trial, got {np.shape(values)}."
                )
        bits = jax.random.key_data(key)
        seed = bits if bits.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
        labels, count = jnp.asarray(labels, jnp.int32), len(inputs)
        groups = groups if isinstance(groups, Array) else np.asarray(groups)
        subjects = jnp.asarray(groups if groups.dtype.kind in "iu" else _numbered(groups, count), jnp.int32)
        held_out = _held_out(labels, self.layout.n_classes, self.method.validation_fraction, seed)
        rows = jnp.resize(jnp.argsort(held_out, stable=True), (padded_length(count),))
        return LaneInputs(
            rows,
            labels[rows],
            jnp.unique(subjects, return_inverse=True, size=count)[1][rows],
            (~held_out).sum(),
            jnp.int32(count),
            seed,
            {name: jnp.float32(value) for name, value in self.method.traced_settings().items()},
            jnp.asarray(ages, jnp.int32)[rows],
            subjects[rows],
        )


_held_out = jax.jit(traced_share, static_argnums=(1, 2))


def _numbered(groups: Any, count: int) -> np.ndarray:
    return np.zeros(count, int) if groups is None else np.unique(np.asarray(groups), return_inverse=True)[1]


def pure(
    model: Any = "eegnet",
    *,
    channels: Sequence[str],
    sfreq: float,
    seconds: float,
    classes: Sequence[str],
    settings: Mapping[str, Any] | None = None,
    epochs: int | None = None,
) -> Functions:
    """A method as pure functions, to go under your own `jax.jit` and `jax.vmap`.

    Args:
        model: a method's name, a Flax module's class or a `FlaxMethod`.
        channels: the electrode names of the trials.
        sfreq: their rate in Hz.
        seconds: their length, from the cue.
        classes: the class names; a label is a position in them.
        settings: the method's settings, as in `{"dropout": 0.1}`.
        epochs: a cap on every stage.

    Returns:
        The functions `prepare`, `keys`, `init`, `calibrate`, `fit` and `apply`.

    Example:
        ```python
        f = eegfuse.pure("eegnet", channels=["C3", "Cz", "C4"], sfreq=128, seconds=2, classes=["l", "r"])
        inputs, (first, second) = f.prepare(X), f.keys()
        start = f.calibrate(f.init(first, inputs), inputs, labels)
        fits = jax.vmap(lambda rate: f.fit(start, second, inputs, labels, learning_rate=rate))(rates)
        ```
    """
    experiment = Experiment(resolve(model), settings or {}, epochs=whole("epochs", epochs, 1))
    for name in experiment.data_settings():
        raise InputError(f"pure takes the trials as they are given, so it has no setting {name}.")
    method = experiment.method()
    wanted = method.for_signal(None).preprocessing(tuple(map(standard_name, channels)), (0.0, float(seconds)))
    settled = replace(wanted, sfreq=wanted.rate_for(sfreq))
    layout = Layout(settled.channels, settled.sfreq, settled.n_samples, tuple(map(str, classes)))
    method.model(layout)  # raises if it does not suit the trials
    for text in experiment.idle_settings(layout):
        warnings.warn(text, stacklevel=2)
    return Functions(method, settled, layout, sfreq)
