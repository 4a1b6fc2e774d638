"""A stage: a loss, the parameters it may change, a sampler, an optimiser and a stop rule."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from eegfuse.models.base import Model, Output, Rate, Variables
from eegfuse.training.sampling import Batch, Sampler
from eegfuse.training.settings import Bound, TracedSettings

Loss = Callable[[Output, Batch], Float[Array, " batch"]]


def _by_view(logits: Float[Array, "batch *views classes"]) -> Float[Array, "batch views classes"]:
    return logits.reshape(logits.shape[0], -1, logits.shape[-1]).astype(jnp.float32)


def cross_entropy(output: Output, batch: Batch) -> Float[Array, " batch"]:
    """The usual loss, for a loss of your own to add to.

    Args:
        output: the model's. If it has several views of a trial, the loss is their mean.
        batch: gives the `targets`.

    Returns:
        The loss of each trial.
    """
    logits = output.features.get("views", output.logits)
    return optax.softmax_cross_entropy(_by_view(logits), batch.targets[:, None]).mean(axis=1)


def probabilities(output: Output) -> Float[Array, "batch classes"]:
    return jax.nn.softmax(_by_view(output.logits)).mean(axis=1)


def constant(step: Array, steps: Array, learning_rate: Rate) -> Rate:
    return learning_rate


def cosine(step: Array, steps: Array, learning_rate: Rate) -> Rate:
    """Optax wants the number of steps as a constant, and here it is traced."""
    return learning_rate * optax.cosine_decay_schedule(1.0, 1)(step / steps)


def momentum_descent(
    learning_rate: Rate, momentum: float, weight_decay: Rate
) -> optax.GradientTransformation:
    """Gradient descent with momentum, and weight decay apart from it as in AdamW."""
    return optax.chain(
        optax.trace(momentum), optax.add_decayed_weights(weight_decay), optax.scale(-learning_rate)
    )


@dataclass(frozen=True)
class Optimiser:
    """An Optax transformation for each learning rate, and the rate at each step."""

    make: Bound = Bound.of(optax.adamw, {"weight_decay": "weight_decay"})  # noqa: RUF009
    schedule: Callable[[Array, Array, Rate], Rate] = constant
    rate_factor: float = 1.0
    setting: str = "learning_rate"  # the traced setting that gives the rate

    def at(self, rate: Rate, settings: TracedSettings) -> optax.GradientTransformationExtraArgs:
        return optax.with_extra_args_support(self.make.function(rate, **self.make.keywords(settings)))

    def rate(self, step: Array, steps: Array, settings: TracedSettings) -> Array:
        """At `step` of `steps`. The setting `warmup` is a share of them."""
        warmed = jnp.minimum(1.0, (step + 1) / jnp.maximum(settings.get("warmup", 0.0) * steps, 1))
        return self.rate_factor * warmed * self.schedule(step, steps, settings[self.setting])


@dataclass(frozen=True)
class StopRule:
    """Stop after `epochs`, or sooner once the training loss is at most `target_loss`.

    With `patience`, stopping has two phases (Schirrmeister 2017). Train until the validation accuracy has
    not improved for `patience` epochs, and restore the best weights and optimiser state. No epoch before
    the `patience`-th counts as the best, since an untrained model can be lucky. Then train on training and
    validation trials together until the validation loss falls to the best epoch's training loss, both
    without dropout, for at most as many epochs as the best took. The first phase leaves a quarter of
    `epochs` to the second.
    """

    epochs: int
    patience: int = 0
    target_loss: float | None = None

    @property
    def search_epochs(self) -> int:
        return self.epochs - self.epochs // 4


def _dropout_setting(settings: TracedSettings) -> Rate:
    return settings.get("dropout", 0.0)


@dataclass(frozen=True)
class Stage:
    name: str
    model: Model  # the method's whole model, or the part of it at `scope`
    sampler: Sampler
    optimiser: Optimiser
    stop: StopRule
    loss: Loss = cross_entropy
    scope: tuple[str, ...] = ()  # the path of submodule names that leads to `model`
    trainable: tuple[str, ...] | None = None  # the parts of `model` that may change: see `freezing.Patterns`
    # What frozen parts make of a batch, given all variables. It is computed once a trial, and `model` is
    # trained on the result. The name of one of the whole model's features needs no program of its own.
    frozen: Callable[[Variables, Array], Array] | str | None = None
    # The lane's trials that it trains on. What is "held_out" is what "training" leaves out.
    trials: Literal["all", "training", "held_out"] = "all"
    # For a stage that does not simply take the variables at `scope` and give them back: `enter` makes
    # `model`'s from all variables, and `leave` turns them into those of `scope`.
    enter: Callable[[Variables], Variables] | None = None
    leave: Callable[[Variables], Variables] | None = None
    dropout: Callable[[TracedSettings], Any] = _dropout_setting  # what `model` is called with
    # In a fusion, the branch or head that it trains, whose traced settings are called `MEMBER.SETTING`.
    member: str | None = None
    # A member's `random_stream` and the stage's number within it, which give the numbers that it draws alone.
    streams: tuple[int, int] | None = None

    def taken(self, variables: Variables) -> Variables:
        """The variables that `model` starts from."""
        return self.enter(variables) if self.enter else part_of(variables, self.scope)

    def returned(self, variables: Variables, trained: Variables) -> Variables:
        """All `variables`, with what `model` has learnt."""
        return merged(variables, self.leave(trained) if self.leave else trained, self.scope)

    def steps(self, n_trials: int) -> int:
        """The most that a lane of so many trials takes."""
        return self.stop.epochs * self.sampler.steps(n_trials)


class Leading(NamedTuple):
    """A method's first stages. Two methods with equal ones make the same of a lane that far."""

    stages: int  # how many
    settings: Mapping[str, Any]  # all that decides them
    scopes: tuple[str, ...] | None = None  # the model's children that they train; None for the whole model


def settings_of(member: str, settings: TracedSettings) -> TracedSettings:
    """A member's traced settings under their own names."""
    return {key.removeprefix(f"{member}."): x for key, x in settings.items() if key.startswith(f"{member}.")}


def part_of(variables: Variables, scope: tuple[str, ...]) -> Variables:
    """The variables of the submodule at `scope`, ready for its own `apply`."""
    for name in scope:
        variables = {collection: tree[name] for collection, tree in variables.items() if name in tree}
    return variables


def merged(variables: Variables, update: Variables, scope: tuple[str, ...] = ()) -> Variables:
    """`variables` with the leaves that `update` holds for the submodule at `scope` replaced."""
    for name in reversed(scope):
        update = {collection: {name: tree} for collection, tree in update.items()}
    return variables | {
        name: merged(variables.get(name, {}), new) if isinstance(new, dict) else new
        for name, new in update.items()
    }
