"""A method as pure functions, for one's own `jit`, `vmap` and `grad`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Num, PRNGKeyArray, Shaped

from eegfuse.api.preparation import whole
from eegfuse.api.traced_lane import begun, is_traced, labelled, lane_of, nan_unless, numbered
from eegfuse.data.channels import standard_name
from eegfuse.data.trials import Layout
from eegfuse.decoding import arrays
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.methods.own import resolve
from eegfuse.models.base import Rate, Variables
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.training import fit
from eegfuse.training.fit import LaneInputs
from eegfuse.training.freezing import covered
from eegfuse.training.lanes import Lane
from eegfuse.training.method import Inputs, Labels, Method
from eegfuse.training.pool import Pool
from eegfuse.training.stage import Stage, merged, probabilities
from eegfuse.training.stopping import DONE

Batch = Float[Array, "trials rows columns"]
Numbers = Num[Array, " trials"]
Mask = Shaped[Array, " trials"]


class TrainingState(struct.PyTreeNode):
    """A fit between two steps of a stage: what `start` gives, and `step` takes and gives."""

    _whole: Variables  # as the stage found them
    _state: fit.StageState
    _place: fit.Place
    _lane: LaneInputs
    _frozen: Array | None  # what the frozen parts make of each trial
    _number: int = struct.field(pytree_node=False)
    _owner: "Functions" = struct.field(pytree_node=False)

    @property
    def variables(self) -> Variables:
        """The whole model's, for `apply` or the next stage's `start`."""
        return self._owner._stages[self._number].returned(self._whole, self._state.variables)

    @property
    def history(self) -> Float[Array, "epochs 3"]:
        """The stage's learning curves so far, as `fit` gives them."""
        return self._state.history

    @property
    def done(self) -> Array:
        """Whether the stage has ended. Further steps change nothing."""
        return self._state.progress.phase >= DONE


@dataclass(frozen=True)
class Functions:
    """What `pure` returns. `prepare` and `calibrate` run on the host, and the rest in JAX."""

    method: Method
    preprocessing: Preprocessing
    layout: Layout
    source_sfreq: float

    @property
    def stages(self) -> tuple[str, ...]:
        """The names of the stages that `fit` goes through."""
        return tuple(stage.name for stage in self._stages)

    def prepare(self, trials: Any) -> Inputs:
        """Filters trials and computes their features. Nothing is fitted, so test trials may be among them.

        Args:
            trials: unfiltered, as an array of (trials, channels, samples) or MNE `Epochs`.

        Returns:
            The `inputs` of the other functions.
        """
        signal, form = arrays.unpack(trials, self.source_sfreq, self.layout.channels)
        pieces = [arrays.preprocessed(signal, form, piece) for piece in self.preprocessing.pieces]
        return self.method.transform(np.concatenate(pieces, 2) if pieces[1:] else pieces[0], self.layout)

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
        *,
        mask: Mask | None = None,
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
            mask: as for `fit`.

        Returns:
            The variables with their collection `fitted` filled in.
        """
        kept, is_sound = labelled(len(inputs), self.layout.n_classes, labels, mask)
        if mask is not None and not is_traced(mask, inputs, labels, groups, ages):
            chosen = np.asarray(mask, bool)
            columns: Any = (x if x is None else np.asarray(x)[chosen] for x in (inputs, labels, groups, ages))
            return self.calibrate(variables, *columns)
        if solver := self.method.solver(self.layout):
            lane = lane_of(
                self.method, self.layout.n_classes, self.keys()[1], labels, kept, groups, ages=ages
            )
            if not is_traced(lane, inputs) and (
                summariser := self.method.summariser(self.layout, len(inputs))
            ):
                lane = lane._replace(summary=summariser.on(np.asarray(inputs))(lane))
            return nan_unless(is_sound, jax.jit(solver)(variables, lane, jnp.asarray(inputs, jnp.float32)))
        if "fitted" not in variables:
            return variables
        if mask is not None:
            raise InputError(
                "This method calibrates on the host, so its trials, labels and mask cannot be traced. Call "
                "calibrate for each mask, outside jit and vmap, and stack the results."
            )
        fitted = self.method.fitted(
            variables, np.asarray(inputs), np.asarray(labels), numbered(groups, len(inputs)), self.layout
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
        mask: Mask | Rate | None = None,
        unlabelled: Mask | None = None,
        **traced: Any,
    ) -> Any:
        """Trains through all stages. Early stopping validates on a share of each class, drawn by `key`.

        Args:
            variables: from `calibrate`.
            key: a JAX random key.
            inputs: the training trials, from `prepare`.
            labels: each trial's position in `classes`. Any other value is refused, or if it is traced, makes
                the variables NaN.
            groups: a number for each trial's subject, or for its run if there is one subject. CCNN pairs
                trials across groups, and a loss of your own finds them in `batch.subjects`.
            history: whether to return the learning curves too.
            mask: which trials count. The others are never read, so subjects with unequal numbers of trials
                can be padded and stacked.
            unlabelled: for a method with `unlabelled=True`, which trials are offered without their labels.
            **traced: values for `learning_rate`, `dropout`, `weight_decay`, `warmup`, `label_smoothing`,
                `recombine`, `shift`, `channel_dropout` and `mixup`, and for settings that you have marked as
                `traced`. The four augmentations must be above 0 in the method's `settings` too, or they are
                left out of the program.

        Returns:
            The trained variables. With `history`, also a dict that has for each stage an array of
            (epochs, 3): training loss, validation loss and validation accuracy, NaN where not measured.
        """
        variables, lane, is_sound = begun(
            self.method, self.layout, variables, key, inputs, labels, groups, mask, unlabelled, traced
        )
        model, signal = self.method.model(self.layout), jnp.asarray(inputs, jnp.float32)
        trained = nan_unless(is_sound, fit.fit(model, self._stages, variables, lane, signal))
        return trained if history else trained[0]

    def start(
        self,
        variables: Variables,
        key: PRNGKeyArray,
        inputs: Batch,
        labels: Numbers,
        groups: Numbers | None = None,
        *,
        stage: int | str | None = None,
        mask: Mask | Rate | None = None,
        unlabelled: Mask | None = None,
        **traced: Any,
    ) -> TrainingState:
        """The state from which `step` trains. For each of `stages` in turn, `steps` of them equal `fit`.

        Args:
            variables: from `calibrate`, or the state's at the end of the stage before.
            key: as for `fit`; the same for every stage.
            inputs: as for `fit`.
            labels: as for `fit`.
            groups: as for `fit`.
            stage: a name or position in `stages`. A method with several needs it.
            mask: as for `fit`.
            unlabelled: as for `fit`.
            **traced: as for `fit`.

        Returns:
            A pytree, with `variables`, `history` and `done`.
        """
        number = self._number_of(stage)
        variables, lane, is_sound = begun(
            self.method, self.layout, variables, key, inputs, labels, groups, mask, unlabelled, traced
        )
        variables, chosen = nan_unless(is_sound, variables), self._stages[number]
        frozen = self._source(chosen, variables, lane, inputs) if chosen.frozen else None
        state = fit.start(chosen, variables, lane)
        return TrainingState(variables, state, fit.Place.first(), lane, frozen, number, self)

    def step(self, state: TrainingState, inputs: Batch) -> tuple[TrainingState, Float[Array, ""]]:
        """Draws a batch and updates the variables. At an epoch's end it also applies the stop rule.

        Args:
            state: from `start` or the last step.
            inputs: those that `start` was given.

        Returns:
            The next state and the batch's loss, as `jax.lax.scan` wants them. Once the state is `done`, the
            loss is NaN.
        """
        source = jnp.asarray(inputs, jnp.float32) if state._frozen is None else state._frozen
        stage, number = self._stages[state._number], state._number
        stepped, place, loss = fit.single_step(stage, number, state._state, state._place, state._lane, source)
        return state.replace(_state=stepped, _place=place), loss

    def steps(self, n_trials: int, stage: int | str | None = None) -> int:
        """How many steps end a stage. Early stopping or a mask may end it sooner.

        Args:
            n_trials: the length of `inputs`.
            stage: as for `start`.

        Returns:
            The length for a scan over `step`.
        """
        return self._stages[self._number_of(stage)].steps(n_trials)

    def loss(
        self,
        variables: Variables,
        key: PRNGKeyArray,
        inputs: Batch,
        labels: Numbers,
        groups: Numbers | None = None,
        *,
        stage: int | str | None = None,
        unlabelled: Mask | None = None,
        **traced: Any,
    ) -> tuple[Float[Array, ""], Variables]:
        """The training loss of one batch, with the method's crops, augmentations and dropout.

        Args:
            variables: from `calibrate`.
            key: a JAX random key, another for each step.
            inputs: the batch's trials, from `prepare`.
            labels: as for `fit`.
            groups: as for `fit`.
            stage: as for `start`.
            unlabelled: as for `fit`.
            **traced: as for `fit`.

        Returns:
            The loss, and the variables with their new batch statistics, for `jax.grad(has_aux=True)`.
        """
        chosen, arguments = self._stages[self._number_of(stage)], (labels, groups, traced.pop("mask", None))
        variables, lane, is_sound = begun(
            self.method, self.layout, variables, key, inputs, *arguments, unlabelled, traced, False
        )
        source, lane = self._source(chosen, variables, lane, inputs), lane.as_seen_by(chosen)
        rows = jnp.arange(len(lane.rows)) if chosen.frozen else lane.rows
        pool = Pool(source, rows, lane.labels, lane.groups, lane.n_all, lane.subjects, lane.unlabelled)
        (batch_key, dropout_key), own = jax.random.split(key), chosen.taken(variables)
        batch = chosen.sampler.draw(batch_key, pool, jnp.arange(len(inputs)) % lane.n_all, lane.settings, 1.0)
        loss, changed = fit.training_loss(chosen, own, batch, dropout_key)
        statistics = {name: covered(chosen.trainable, tree) for name, tree in changed.items()}
        return nan_unless(is_sound, loss), merged(variables, statistics, chosen.scope)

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

    @cached_property
    def _stages(self) -> tuple[Stage, ...]:
        return self.method.stages(self.layout)

    def _number_of(self, stage: int | str | None) -> int:
        names = self.stages
        if not names:
            raise InputError("This method takes no steps: calibrate fits all of it.")
        if stage in names or stage in range(len(names)) or (stage is None and len(names) == 1):
            return names.index(stage) if isinstance(stage, str) else stage or 0
        raise InputError(f"stage takes one of {', '.join(names)}, or its position; got {stage!r}.")

    def _source(self, stage: Stage, variables: Variables, lane: LaneInputs, inputs: Any) -> Array:
        signal, model = jnp.asarray(inputs, jnp.float32), self.method.model(self.layout)
        return (
            fit.freeze(model, stage, jax.lax.stop_gradient(variables), lane, signal)
            if stage.frozen
            else signal
        )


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
        model: a method's name, a Flax module's class, a `FlaxMethod` or a `FeatureFusion`.
        channels: the electrode names of the trials.
        sfreq: their rate in Hz.
        seconds: their length, from the cue.
        classes: the class names; a label is a position in them.
        settings: the method's settings, as in `{"dropout": 0.1}`.
        epochs: a cap on every stage.

    Returns:
        The functions `prepare`, `keys`, `init`, `calibrate`, `fit` and `apply`; and for a loop of your
        own, `start`, `step`, `steps` and `loss`.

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
    if experiment.comes_trained:
        raise InputError(
            "pure does not whiten trials, as anycap needs. For its network and inputs, use "
            "eegfuse.load_model(eegfuse.load('anycap').for_cap(channels))."
        )
    method = experiment.method()
    wanted = method.for_signal(None).preprocessing(tuple(map(standard_name, channels)), (0.0, float(seconds)))
    settled = wanted.settled(sfreq)
    layout = settled.layout(classes)
    method.model(layout)  # raises if it does not suit the trials
    for text in experiment.idle_settings(layout):
        warnings.warn(text, stacklevel=2)
    return Functions(method, settled, layout, sfreq)
