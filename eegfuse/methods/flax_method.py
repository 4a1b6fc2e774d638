"""One's own Flax module, with its recipe, as a method."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Literal, Self

import flax.linen as nn
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.methods.adapters import LinenAdapter, NNXAdapter, Unbound
from eegfuse.methods.arguments import REQUIRED, Argument, OwnMethod, argument, arguments_of, parameters_of
from eegfuse.methods.given_variables import Given
from eegfuse.methods.own_stages import Stage, named_stages, require_length_and_rate, require_trainable
from eegfuse.methods.waveform import WaveformMethod
from eegfuse.models.base import Model, Output, Rate, Variables
from eegfuse.training import digests, fit
from eegfuse.training.freezing import covered
from eegfuse.training.method import Inputs, Labels
from eegfuse.training.pool import Pool, Unlabelled
from eegfuse.training.sampling import Batch
from eegfuse.training.settings import Bound, Traced, TracedSettings
from eegfuse.training.stage import Leading, Optimiser
from eegfuse.training.stage import Stage as EngineStage

_OF_A_STAGE = ("epochs", "learning_rate", "loss", "optimiser")  # where it has none, it takes the method's
_SHARED = (("module", "dropout"), ("call", "dropout"), ("optimiser", "weight_decay"))
_SHARED_BY_OUR_MODELS = (("module", "lowering"), ("module", "dtype"))
_Given = Given  # pickled decoders name it


@dataclass(frozen=True, kw_only=True, init=False)
class FlaxMethod(OwnMethod, WaveformMethod):
    """Your own Flax module, loss, optimiser and augmentations, inside the usual filters and channel scaling.

    The other keywords are settings: those that all methods share, such as `learning_rate`, `epochs` and
    `lowpass`, and the arguments of your module and functions. A setting that does nothing gives a warning.

    Attributes:
        module: a linen or NNX module's class, one of `eegfuse.models`, or a function that builds a module.
            Its first argument is the number of classes. The module is called on (batch, channels, samples),
            and returns logits, or logits and a dict of features. What it sows in `"losses"` is added to
            the loss.
        loss: a function of an `Output` and a `Batch` to each trial's loss; by default `cross_entropy`.
        optimiser: a function from a learning rate to an Optax transformation; by default AdamW.
        schedule: `"cosine"`, `"constant"`, or an Optax schedule, which then replaces `learning_rate`.
        augment: functions from a key and a `Batch` to a `Batch`, applied in this order.
        variables: what to start from: the module's variables, an NNX module, or what `load_model` returns,
            channel scales included. Those left out start at random.
        stages (list): the `Stage`s to train in turn; by default one that trains everything.
        unlabelled: whether each batch also holds test trials without their labels, as domain adaptation
            needs. Results are then marked as having seen the test signal.
        name (str): what results call it; by default the module's name.

    Example:
        ```python
        mine = eegfuse.FlaxMethod(module=MyNetwork, optimiser=optax.lion, learning_rate=3e-4, epochs=50)
        eegfuse.evaluate(X, y, model=mine, sfreq=250).accuracy
        ```
    """

    module: Callable[..., Any]
    loss: Callable[..., Array] | None = None
    optimiser: Callable[..., Any] | None = None
    schedule: Literal["constant", "cosine"] = "cosine"  # or an Optax schedule
    augment: Sequence[Callable[..., Batch]] = ()
    variables: Any = None
    stage_list: tuple[Stage, ...] = ()  # the keyword `stages`
    unlabelled: bool = False

    parts: ClassVar[tuple[str, ...]] = (
        "module", "loss", "optimiser", "augment", "variables", "stage_list", "unlabelled",
    )  # fmt: skip
    # Keywords that the engine fills in, where a module has no default for them.
    of_the_data: ClassVar[tuple[str, ...]] = ("n_channels", "n_samples", "sfreq")
    legacy_defaults: ClassVar[Mapping[str, Any]] = {
        "loss": None,
        "optimiser": None,
        "augment": (),
        "variables": None,
    }

    def __init__(self, *, stages: Sequence[Stage] = (), **keywords: Any) -> None:
        super().__init__(**{"stage_list": stages} | keywords)

    def __post_init__(self) -> None:
        super().__post_init__()
        for stage in self.stage_list:
            epochs, rate = (self._of_stage(stage, name) for name in ("epochs", "learning_rate"))
            require_length_and_rate(epochs, rate, f"{stage.name}_")
            if stage.learning_rate and callable(self.schedule):
                raise InputError(
                    f"The schedule gives the rate, so the stage {stage.name} cannot have its own."
                )

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        super().__setstate__(state)
        if "arguments" not in state:  # until release 0.2 a module kept its own values for these
            own = self.own_arguments()
            vars(self).update({name: own[name].default for name in own.keys() & vars(self).keys()})

    def check_parts(self) -> None:
        if isinstance(self.module, nn.Module) or not callable(self.module) or _is_nnx_instance(self.module):
            raise InputError("module takes a module's class, or another function of the number of classes.")
        vars(self)["stage_list"] = named_stages(self.stage_list)
        if not isinstance(self.unlabelled, bool):
            raise InputError("unlabelled takes True or False. The trials are each fold's own test trials.")
        if any(
            isinstance(x, tuple) for x in (self.optimiser, *(stage.optimiser for stage in self.stage_list))
        ):
            raise InputError(
                "optimiser takes a function of the learning rate: optax.lion, not optax.lion(1e-3)."
            )
        vars(self)["augment"] = (self.augment,) if callable(self.augment) else tuple(self.augment or ())
        for name, part in [
            *((x, getattr(owner, x)) for owner in (self, *self.stage_list) for x in ("loss", "optimiser")),
            *(("augment", x) for x in self.augment),
        ]:
            if not (callable(part) or (part is None and name != "augment")):
                raise InputError(f"{name} takes a function, got {str(part)[:60]!r}.")
        if self.variables is not None and not isinstance(self.variables, Given):
            vars(self)["variables"] = Given.of(self.variables)

    @property
    def sees_test_signal(self) -> bool:
        return self.unlabelled

    def settings(self) -> dict[str, Any]:
        """The later parts are named only where they are used, so that other runs keep their identity."""
        values = {k: v for k, v in super().settings().items() if k not in ("stage_list", "unlabelled")}
        stages = tuple((stage.name, stage.trains, stage.loss, stage.optimiser) for stage in self.stage_list)
        return values | {k: v for k, v in (("stages", stages), ("unlabelled", self.unlabelled)) if v}

    @property
    def epoch_settings(self) -> tuple[str, ...]:  # type: ignore[override]
        return "epochs", *(f"{stage.name}_epochs" for stage in self.stage_list if stage.epochs)

    def capped(self, epochs: int | None) -> Self:
        return (
            self.changed({name: min(getattr(self, name), epochs) for name in self.epoch_settings})
            if epochs
            else self
        )

    @property
    def title(self) -> str:
        return self.name or getattr(_unwrapped(self.module), "__name__", type(self).__name__)

    def own_arguments(self) -> dict[str, Argument]:
        kind = _unwrapped(self.module)
        found = [
            each
            for each in arguments_of("module", self.module, skip=1)
            if each.keyword not in ("name", "parent", "rngs")
            and not (each.keyword in self.of_the_data and each.default is REQUIRED)
        ]
        if isinstance(kind, type) and all(each.keyword != "dropout" for each in found):
            found += [
                each for each in arguments_of("call", kind.__call__, skip=2) if each.keyword == "dropout"
            ]
        for stage in self.stage_list:
            found += [argument(stage.name, "epochs", stage.epochs, int)] if stage.epochs else []
            if stage.learning_rate:
                found.append(argument(stage.name, "learning_rate", Traced(stage.learning_rate), float))
        for part, function, skip in self._functions():
            found += [each for each in arguments_of(part, function, skip) if each.default is not None]
        return self.named(found, _SHARED + _SHARED_BY_OUR_MODELS * self._is_our_model)

    def traced_defaults(self) -> dict[str, Traced]:
        marks, own = super().traced_defaults(), self.own_arguments().get("dropout")
        if own and not (isinstance(own.default, Traced) or (own.part == "call" and self._is_our_model)):
            del marks["dropout"]  # Flax's own dropout needs a constant
        return marks

    def as_stored(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        if "loss" in stored:
            return super().as_stored(stored)
        # Until release 0.2 no setting reached the module.
        return super().as_stored(stored) | {name: each.default for name, each in self.own_arguments().items()}

    def static(self) -> Self:
        return replace(super().static(), variables=None)

    def network(self, layout: Layout, settings: TracedSettings | None = None) -> Model:
        bound, call = self._bound("module", self.module), self.own_arguments().get("dropout")
        parameters = parameters_of(self.module)
        sizes = dict(zip(self.of_the_data, self._data_sizes(layout), strict=True))
        needed = {k: v for k, v in sizes.items() if k in parameters and parameters[k].default is REQUIRED}
        build = partial(self.module, layout.n_classes, **needed, **dict(bound.constants))
        traced = {
            keyword: (name, (settings or self.traced_settings())[name]) for keyword, name in bound.traced
        }
        dropout = None
        if call and call.part == "call":
            dropout = "traced" if "dropout" in self.traced_defaults() else self.dropout
        if "rngs" in parameters:
            return NNXAdapter(layout.n_classes, traced, dropout, build)
        module = build(**bound.keywords(self.traced_settings()))
        if not isinstance(module, nn.Module):
            raise InputError(
                f"{self.title} must build a linen module, or take the keyword rngs and build an NNX module."
            )
        if loose := [keyword for keyword in traced if not hasattr(module, keyword)]:
            raise InputError(f"{loose[0]} can be traced only as a field of {type(module).__name__}.")
        return LinenAdapter(layout.n_classes, traced, dropout, Unbound(module))

    def initial(
        self, layout: Layout, key: PRNGKeyArray, trial_shape: tuple[int, ...], settings: TracedSettings
    ) -> Variables:
        model = self.model(layout).clone(network=self.network(layout, settings))
        return fit.initialise(model, key, trial_shape)

    def with_given(self, variables: Variables) -> Variables:
        return self.variables.put_into(variables, self.title) if self.variables else variables

    def fitted(
        self, variables: Variables, inputs: Inputs, labels: Labels, groups: Labels, layout: Layout
    ) -> Variables:
        if self.variables and self.variables.scales_channels:
            return variables  # the weights were trained behind those scales
        return super().fitted(variables, inputs, labels, groups, layout)

    def stages(self, layout: Layout) -> tuple[EngineStage, ...]:
        (usual,) = super().stages(layout)
        bound = {part: self._bound(part, function) for part, function, _ in self._functions()}
        own = [partial(_augmented, each) for part, each in bound.items() if re.fullmatch(r"augment\d+", part)]
        sampler = replace(usual.sampler, augment=(*usual.sampler.augment, *own), unlabelled=self.unlabelled)
        schedule = partial(_scheduled, self.schedule) if callable(self.schedule) else usual.optimiser.schedule

        def built(stage: Stage) -> EngineStage:
            loss, make = (
                bound.get(f"{stage.name}_{part}", bound.get(part)) for part in ("loss", "optimiser")
            )
            rate = f"{stage.name}_learning_rate" if stage.learning_rate else "learning_rate"
            scope = f"network/{usual.model.network.inner_scope}"
            return replace(
                usual,
                name=stage.name,
                sampler=sampler,
                optimiser=Optimiser(make or usual.optimiser.make, schedule, setting=rate),
                stop=replace(usual.stop, epochs=self._of_stage(stage, "epochs")),
                loss=partial(_checked_loss, loss) if loss else usual.loss,
                trainable=stage.trains and tuple(f"{scope}/{pattern}" for pattern in stage.trains),  # type: ignore[arg-type]
            )

        return tuple(map(built, self._stages))

    def leading(self, layout: Layout) -> tuple[Leading, ...]:
        found = []
        for count in range(1, len(self.stage_list)):
            early, later = self.stage_list[:count], self.stage_list[count:]
            parts = {f"{stage.name}{suffix}" for stage in later for suffix in ("", "_loss", "_optimiser")}
            unread = {x for x in _OF_A_STAGE if all(getattr(stage, x) for stage in early)}
            unread |= {name for name, each in self.own_arguments().items() if each.part in parts | unread}
            settings = {name: value for name, value in self.settings().items() if name not in unread}
            found.append(Leading(count, settings | {"stages": settings["stages"][:count]}))
        return tuple(found)

    def computes(self, layout: Layout, trial_shape: tuple[int, ...]) -> dict[str, str]:
        static = self.static()
        settings = {name: np.float32(value) for name, value in static.traced_settings().items()}
        try:
            return digests.of_function(partial(static._one_step, layout), settings, *self._probe(trial_shape))
        except jax.errors.ConcretizationTypeError as error:
            if marked := [name for name in self.own_arguments() if name in settings]:
                raise InputError(
                    f"{self.title} may need a constant where it gets a traced setting ({', '.join(marked)}), "
                    f"as in an `if` or a shape. JAX says: {error}"
                ) from error
            raise

    def idle_settings(self, layout: Layout, names: Collection[str]) -> dict[str, str]:
        idle, own, usual = super().idle_settings(layout, names), self.own_arguments(), self.default_settings()
        reasons = {
            "dropout": f"{self.title} has no argument called dropout",
            "weight_decay": all(stage.optimiser or self.optimiser for stage in self._stages)
            and "the optimiser has no argument called weight_decay",
            "learning_rate": callable(self.schedule) and "the schedule gives the rate",
            **{
                x: "every stage has its own"
                for x in _OF_A_STAGE[:2]
                if all(getattr(s, x) for s in self._stages)
            },
            **dict.fromkeys(("lowering", "dtype"), "only the modules of eegfuse.models take it"),
        }
        idle |= {name: str(reasons[name]) for name in names if reasons.get(name) and name not in own}
        program = None
        for name in (name for name in names if name in own and usual[name] is not REQUIRED):
            is_length = own[name][:2] in ((stage.name, "epochs") for stage in self.stage_list)
            if own[name][:2] not in _SHARED_BY_OUR_MODELS and not is_length:
                program = program or self._program(layout)
                with suppress(Exception):  # the default may not go with the other arguments
                    if self.changed({name: usual[name]})._program(layout) == program:
                        idle[name] = f"the program is the same at its default, {usual[name]}"
        return idle

    @property
    def _is_our_model(self) -> bool:
        return isinstance(kind := _unwrapped(self.module), type) and issubclass(kind, Model)

    @property
    def _stages(self) -> tuple[Stage, ...]:
        return self.stage_list or (Stage("train"),)

    def _of_stage(self, stage: Stage, setting: str) -> Any:
        return getattr(self, f"{stage.name}_{setting}" if getattr(stage, setting) else setting)

    def _data_sizes(self, layout: Layout) -> tuple[Any, ...]:
        return len(layout.channels), layout.n_samples, layout.sfreq

    def _functions(self) -> list[tuple[str, Callable[..., Any], int]]:
        """Each with its name, and the number of arguments that the engine gives it."""
        named = [("loss", self.loss, 2), ("optimiser", self.optimiser, 1)]
        named += [(f"augment{number}", each, 2) for number, each in enumerate(self.augment, 1)]
        for stage in self.stage_list:
            named += [(f"{stage.name}_loss", stage.loss, 2), (f"{stage.name}_optimiser", stage.optimiser, 1)]
        return [(part, function, skip) for part, function, skip in named if function]

    def _bound(self, part: str, function: Callable[..., Any]) -> Bound:
        own = {name: each.keyword for name, each in self.own_arguments().items() if each.part == part}
        marks, values = self.traced_defaults(), self.settings()
        constants = tuple((keyword, values[name]) for name, keyword in own.items() if name not in marks)
        return Bound(
            function, constants, tuple((keyword, name) for name, keyword in own.items() if name in marks)
        )

    def _probe(self, trial_shape: tuple[int, ...]) -> tuple[Any, ...]:
        numbers = jax.ShapeDtypeStruct((self.batch_size,), np.int32)
        return *digests.key_and_trials(trial_shape, self.batch_size), numbers

    def _program(self, layout: Layout) -> str:
        """Without what is unused, and with every setting as a constant."""
        step = jax.jit(partial(self._one_step, layout, self.traced_settings()))
        return step.lower(*self._probe(self.input_shape(layout))).as_text()

    def _one_step(
        self, layout: Layout, settings: TracedSettings, key: Any, trials: Array, numbers: Array
    ) -> Any:
        """All that the user's code adds to training and predicting, for tracing."""
        variables, results = self.initial(layout, key, trials.shape[1:], settings), []
        if "params" not in variables:
            raise InputError(f"{self.title} has no parameters to train.")
        (params,) = variables["params"]["network"].values()
        pool = Pool(trials, numbers, numbers, numbers, numbers[0], numbers, Unlabelled(numbers, numbers[0]))
        for listed, stage in zip(self._stages, self.stages(layout), strict=True):
            require_trainable(listed, params)
            batch = stage.sampler.draw(key, pool, numbers, settings, numbers[0] / numbers[-1])
            rate = stage.optimiser.rate(numbers[0], numbers[-1], settings)
            moments = stage.optimiser.at(rate, settings).init(covered(stage.trainable, variables["params"]))
            variables, moments, loss = fit.train_step(stage, variables, moments, batch, rate, key)
            results += [moments, loss]
        output: Any = stage.model.apply(variables, trials)
        return {name: tree for name, tree in variables.items() if name != "settings"}, *results, output.logits


def _unwrapped(function: Any) -> Any:
    return _unwrapped(function.func) if isinstance(function, partial) else function


def _is_nnx_instance(module: Any) -> bool:
    return not isinstance(module, type) and hasattr(module, "eval")


def _scheduled(schedule: Callable[[Array], Rate], step: Array, steps: Array, learning_rate: Rate) -> Rate:
    return schedule(step)


def _augmented(augment: Bound, key: PRNGKeyArray, batch: Batch) -> Batch:
    result = augment(key, batch)
    if not isinstance(result, Batch) or result.inputs.shape != batch.inputs.shape:
        raise InputError(
            "An augmentation must return a batch of the same shape, as batch.replace(inputs=...)."
        )
    return result


def _checked_loss(loss: Bound, output: Output, batch: Batch) -> Array:
    losses = loss(output, batch)
    shape = getattr(losses, "shape", type(losses).__name__)
    if shape != (len(batch.targets),) and (shape != () or batch.weights is not None):
        mean = "" if batch.weights is None else ", which class_weight needs"
        raise InputError(f"A loss must return one number for each trial{mean}; this one returned {shape}.")
    return losses
