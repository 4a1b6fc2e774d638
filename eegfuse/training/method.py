"""What the engine needs to know of a method."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import MISSING, dataclass, fields, replace
from functools import cache
from itertools import islice
from typing import Any, ClassVar, Literal, Protocol, Self, get_args, get_origin, get_type_hints

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from eegfuse.data.recording import Recording
from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.models.base import Model, Variables
from eegfuse.signal.epoching import unbroken_stretches
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.training import augmentation, digests, fit
from eegfuse.training.fit import DeviceTrials, LaneInputs
from eegfuse.training.sampling import Sampler
from eegfuse.training.settings import Bound, Switch, Traced, TracedSettings, traced
from eegfuse.training.stage import Leading, Optimiser, Stage, StopRule, constant, cosine, merged
from eegfuse.training.transfer import transfer

Inputs = Float[np.ndarray, "trials rows columns"]
Labels = Int[np.ndarray, " trials"]
Solver = Callable[[Variables, LaneInputs, DeviceTrials], Variables]

_LONGEST_EPOCH = 15.0  # seconds
_FINE_TUNING_RATE = 0.3  # as a share of `learning_rate`
# The settings of `Method` that only training by gradients reads.
_OF_TRAINING = (
    "learning_rate", "dropout", "weight_decay", "batch_size", "epochs", "epoch_steps", "schedule", "warmup",
    "patience", "validation_fraction", "recombine", "segments", "mirror", "shift", "channel_dropout", "mixup",
    "label_smoothing", "lowering", "dtype", "fine_tuning",
)  # fmt: skip
# Those that change the values of the trials, and nothing else.
_OF_FILTERS = ("highpass", "lowpass", "notch", "filter_order", "moving_standardisation", "causal", "repair")


class Summariser(Protocol):
    """Does the part of a solver's work that lanes have in common. The result is `LaneInputs.summary`."""

    @property
    def shapes(self) -> Any: ...
    def on(self, inputs: Inputs) -> Callable[[LaneInputs], Any]: ...


@dataclass(frozen=True)
class Method:
    """Preprocessing, a model and its stages. The fields are the settings that `--set` reaches.

    A trial passes through `preprocessing` (on the continuous run), `transform` (on the host, nothing
    fitted) and `model` (on the device). What is fitted is a variable of the model, and comes from
    `calibrate` or from the stages, both of which see one lane's training trials only.
    """

    resample: float = 0.0  # Hz; 0 keeps the recordings' rate
    resample_above: float = 0.0  # Hz; without `resample`, faster recordings go to 250 Hz. 0 for never
    highpass: float = 0.5  # Hz, on the continuous run; 0 for none. `--band` applies as well
    lowpass: float = 40.0  # Hz; 0 for none
    notch: float = 0.0  # Hz; 0 for none
    filter_order: int = 4  # of the Butterworth filters, `--band` included
    moving_standardisation: bool = False  # exponential, with decay 0.999, on the continuous run
    # also standardise epochs of under 15 s, each alone, which takes away their power
    standardise_epochs: bool = False
    causal: bool = False  # filter forwards only, as live decoding must
    robust: bool = True  # spoilt stretches and trials count for little, and so does what training never held
    repair: bool = True  # find flat, railed and noisy electrodes in each recording, and interpolate them
    cleaning: int = 2  # the version of `robust` and `repair`; a stored model keeps its own

    class_weight: Literal["none", "balanced"] = "none"  # balanced gives each class an equal say
    learning_rate: float = traced(1e-3)  # of Adam
    dropout: float = traced(0.5)  # the share of units that are dropped
    weight_decay: float = traced(0.0)  # decoupled, as in AdamW
    batch_size: int = 64  # in trials; an epoch's last batch is filled up from its first trials
    epochs: int = 100  # of the main stage; the stages after it have settings of their own
    epoch_steps: int = 0  # an epoch has at least so many steps, however few the trials
    schedule: Literal["constant", "cosine"] = "constant"  # of the learning rate
    warmup: float = traced(0.0)  # the share of a stage's steps in which the rate rises
    patience: int = 0  # epochs without a better validation score before it stops; 0 uses the last weights
    validation_fraction: float = 0.2  # the share of the training trials that a stage may hold out

    recombine: float = Switch(0.0)  # the share of a batch whose segments come from random trials of the class
    segments: int = 8  # the pieces of time that `recombine` cuts a trial into
    # swaps left and right in half of a batch; auto does so if electrodes and classes come in pairs
    mirror: bool | Literal["auto"] = False
    shift: float = Switch(0.0)  # moves each trial by up to so many seconds, and fills with zeros
    channel_dropout: float = Switch(0.0)  # the probability that a channel is zeroed
    mixup: float = Switch(0.0)  # mixes pairs of trials and labels by a Beta(mixup, mixup) share
    label_smoothing: float = traced(0.0)  # the share of each label that is spread over all classes

    fine_tuning: float = 0.1  # after pooled training, the share of its epochs that each lane adds
    random_stream: int = 0  # another number gives the same seeds other random numbers

    # how convolutions are computed; all agree up to rounding
    lowering: Literal["auto", "fft", "matmul", "native", "plain"] = "auto"
    dtype: Literal["float32", "bfloat16"] = "float32"  # of the convolutional networks' activations

    follows_pooling: bool = False  # no setting: see `after_pooling`

    # The settings that count a stage's epochs, and which `--epochs` therefore caps.
    epoch_settings: ClassVar[tuple[str, ...]] = ("epochs",)
    # The sizes in which lanes of one program may differ: see `runtime.sharing`.
    padded_settings: ClassVar[tuple[str, ...]] = ()
    # False where `transform` leaves no electrodes-by-time array for augmentation to work on.
    takes_waveforms: ClassVar[bool] = True
    # True for a learner that is fitted on the host, outside JAX: see `runtime.estimators`.
    on_host: ClassVar[bool] = False
    # True where `calibrate` only iterates over its inputs, which then need not be copied for it.
    calibrates_trial_by_trial: ClassVar[bool] = False
    # True where the fit gives outlying trials little weight by itself, so that they need not be turned down.
    resists_outliers: ClassVar[bool] = False
    # True for a method fitted in closed form whose `inherit` and `fitted` make use of an earlier fit.
    pretrains_without_stages: ClassVar[bool] = False
    # For each setting added since the first release, the value that gives what the method did without it.
    # Here and in the next table, a class adds to the entries of its bases.
    legacy_defaults: ClassVar[Mapping[str, Any]] = {
        "epoch_steps": 0,
        "label_smoothing": 0.0,
        "standardise_epochs": True,
        "resample_above": 0.0,
        "robust": False,
        "repair": False,
        "cleaning": 1,
        "class_weight": "none",
        "fine_tuning": 0.1,
        "random_stream": 0,
    }
    # The settings that `recipe=paper` stands for: where the defaults depart from the paper's training.
    paper_recipe: ClassVar[Mapping[str, Any]] = {"robust": False, "repair": False}

    def __post_init__(self) -> None:
        for name, kind in self.setting_types().items():
            choices = get_args(kind) if get_origin(kind) is Literal else ()
            if choices and (value := getattr(self, name)) not in choices and not callable(value):
                raise InputError(f"The setting {name} must be one of {', '.join(choices)}, got {value!r}.")
        self.require_positive("filter_order", "learning_rate", "batch_size", "epochs", "segments")
        for name in ("dropout", "channel_dropout", "validation_fraction", "warmup", "label_smoothing"):
            if getattr(self, name) >= 1:
                raise InputError(f"{name} must be below 1, got {getattr(self, name)}.")
        if self.cleaning not in (1, 2):
            raise InputError(f"cleaning is a version, 1 or 2, got {self.cleaning}.")
        if self.recombine > 1:
            raise InputError(f"recombine is a share of the batch, from 0 to 1, got {self.recombine}.")
        if not self.takes_waveforms and (self.recombine or self.mirror is True or self.shift):
            raise InputError(
                "This method trains on features, which cannot be recombined, mirrored or shifted."
            )

    def legacy_settings(self) -> dict[str, Any]:
        """The `legacy_defaults` of its class and of all its bases."""
        # A subclass that was written for release 0.2 calls the table `before_added`.
        return self._gathered("legacy_defaults") | self._gathered("before_added")

    def completed(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """The `stored` settings, with those that their release lacked as it behaved."""
        return self.legacy_settings() | dict(stored)

    @property
    def title(self) -> str:
        """What results call it, after "own:", if it is not registered."""
        return type(self).__name__

    @property
    def is_built_in(self) -> bool:
        """Whether its settings and the package's code say all that it computes."""
        return type(self).__module__.startswith("eegfuse.methods.")

    def computes(self, layout: Layout, trial_shape: tuple[int, ...]) -> dict[str, str]:
        """Digests of what its settings do not tell: the user's own code, and the arrays that that reads."""
        return {} if self.is_built_in else digests.of_model(self.static().model(layout), trial_shape)

    def settings(self) -> dict[str, Any]:
        """Every setting by name."""
        values = {name: x for name, x in vars(self).items() if name != "follows_pooling"}
        return {name: float(x) if isinstance(x, Traced) else x for name, x in values.items()}

    def member_methods(self) -> tuple["Method", ...]:
        """The methods that are trained for it: a fusion's members, or else itself."""
        return (self,)

    def setting_types(self) -> dict[str, Any]:
        return _field_types(type(self))  # type: ignore[arg-type]

    def default_settings(self) -> dict[str, Any]:
        """As the class declares them."""
        return {each.name: each.default for each in fields(self) if each.default is not MISSING}

    def changed(self, values: Mapping[str, Any]) -> Self:
        """With other values for some settings."""
        return replace(self, **values)

    def traced_defaults(self) -> dict[str, Traced]:
        """The mark on each setting that lanes of one program may differ in."""
        declared = (item for base in reversed(type(self).__mro__) for item in vars(base).items())
        return {name: value for name, value in declared if isinstance(value, Traced)}

    def traced_settings(self) -> dict[str, float]:
        return {name: float(getattr(self, name)) for name in self.traced_defaults()}

    def idle_settings(self, layout: Layout, names: Collection[str]) -> dict[str, str]:
        """Those of `names` that change nothing as the other settings stand, each with the reason."""
        stages = self.stages(layout)
        idle = {} if stages else dict.fromkeys(_OF_TRAINING, "the method is not trained by gradients")
        if not stages and self.solver(layout):
            del idle["mirror"]
        if not stages:
            idle["random_stream"] = "the method draws no random numbers"
        if stages and not self.recombine:
            idle["segments"] = "recombine is 0"
        if stages and not any(stage.stop.patience or stage.trials != "all" for stage in stages):
            idle["validation_fraction"] = "patience is 0"
        if self.resample:
            idle["resample_above"] = "resample is set"
        if not (self.robust or self.repair):
            idle["cleaning"] = "robust and repair are off"
        if not self.moving_standardisation:
            idle["standardise_epochs"] = "moving_standardisation is off"
        idle |= self.unused_settings(layout)
        return {name: idle[name] for name in names if name in idle}

    def unused_settings(self, layout: Layout) -> dict[str, str]:
        """The settings of parts that it lacks or has switched off, each with the reason."""
        return {}

    def as_stored(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """What `settings` would give for the run that has `stored` these."""
        known = self.settings().keys() | stored.keys()
        return {name: value for name, value in self.completed(stored).items() if name in known}

    def paper_settings(self) -> dict[str, Any]:
        return self._gathered("paper_recipe")

    @classmethod
    def _gathered(cls, table: str) -> dict[str, Any]:
        return {
            key: value for base in reversed(cls.__mro__) for key, value in vars(base).get(table, {}).items()
        }

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        # The class's own table: an override may read fields, which are not set yet.
        vars(self).update(Method.legacy_settings(self) | dict(state))

    def require_positive(self, *names: str) -> None:
        for name in names:
            if np.size(getattr(self, name)) == 0 or np.min(getattr(self, name)) <= 0:
                raise InputError(f"{name} must be above 0, got {getattr(self, name)}.")

    def model(self, layout: Layout) -> Model:
        raise NotImplementedError

    def initial(
        self, layout: Layout, key: PRNGKeyArray, trial_shape: tuple[int, ...], settings: TracedSettings
    ) -> Variables:
        """A lane's random first variables."""
        return fit.initialise(self.model(layout), key, trial_shape)

    def with_given(self, variables: Variables) -> Variables:
        """`initial`'s variables, with any that the method was given to start from."""
        return variables

    def stages(self, layout: Layout) -> tuple[Stage, ...]:
        return (self.stage("train", self.model(layout), layout),)

    def leading(self, layout: Layout) -> tuple[Leading, ...]:
        """The beginnings of its `stages` that other methods may share, the shortest first."""
        return ()

    @property
    def sees_test_signal(self) -> bool:
        """Whether its batches hold test trials, without their labels."""
        return False

    def transform(self, signal: Float[np.ndarray, "trials channels samples"], layout: Layout) -> Inputs:
        """The model's input for each trial. A trial's input may depend on that trial alone."""
        return signal

    @property
    def has_features(self) -> bool:
        """Whether `transform` changes the trials."""
        return type(self).transform is not Method.transform

    def input_shape(self, layout: Layout) -> tuple[int, ...]:
        """Of one trial after `transform`."""
        noise = np.random.default_rng(0).standard_normal(
            (1, len(layout.channels), layout.n_samples), np.float32
        )
        return self.transform(noise, layout).shape[1:]

    def calibrate(self, inputs: Inputs, labels: Labels, layout: Layout) -> Variables:
        """Variables fitted in closed form, such as scales or spatial filters, in the collection `fitted`."""
        return {}

    def fitted(
        self, variables: Variables, inputs: Inputs, labels: Labels, groups: Labels, layout: Layout
    ) -> Variables:
        """A lane's variables, pretrained or fresh, after the fit in closed form.

        `groups` numbers each trial's subject if there are several, else its run.
        """
        return merged(variables, self.calibrate(inputs, labels, layout))

    def solver(self, layout: Layout) -> Solver | None:
        """In place of `fitted`, a fit in closed form on the device. It draws no random numbers."""
        return None

    def summariser(self, layout: Layout, n_trials: int) -> Summariser | None:
        """For a method with a solver and no stages, whose longest lane has `n_trials`."""
        return None

    def inherit(
        self, source: Variables, source_layout: Layout, fresh: Variables, layout: Layout
    ) -> Variables:
        """The variables that a lane starts from after pretraining."""
        return transfer(source, source_layout, fresh, layout)

    def pooled_window(self, layout: Layout) -> int:
        """The samples in each piece that `pooled_windows` cuts a trial into."""
        return layout.n_samples // 8

    def for_fine_tuning(self) -> Self:
        """The recipe that follows pretraining."""
        return self

    def after_pooling(self) -> Self:
        """The recipe of a lane whose first model was trained on all subjects, its own included."""
        return self if self.pretrains_without_stages else replace(self, follows_pooling=True)

    def fine_tuning_stages(self, layout: Layout) -> tuple[Stage, ...]:
        """The stages that can go on from a finished model, at their full length."""
        return self.stages(layout)

    def stages_to_train(self, layout: Layout) -> tuple[Stage, ...]:
        """After pooling they are short and slow, and do not stop early: every trial has been seen."""
        if not self.follows_pooling:
            return self.stages(layout)
        return tuple(
            replace(
                stage,
                optimiser=replace(
                    stage.optimiser, rate_factor=stage.optimiser.rate_factor * _FINE_TUNING_RATE
                ),
                stop=StopRule(math.ceil(self.fine_tuning * stage.stop.epochs)),
            )
            for stage in (self.fine_tuning_stages(layout) if self.fine_tuning else ())
        )

    def preprocessing(
        self, channels: tuple[str, ...], window: tuple[float, float], band: tuple[float, float] | None = None
    ) -> Preprocessing:
        bands = (*([band] if band else []), (self.highpass, self.lowpass))
        return Preprocessing(
            channels, self.resample, window, bands, self.filter_order, self.notch,
            self.moving_standardisation, self.causal, self.robust, self.repair, self.resample_above,
            self.cleaning, limit_trials=self.cleaning == 1 or not self.resists_outliers,
        )  # fmt: skip

    def for_signal(self, recordings: Callable[[], Iterable[Recording]] | None) -> Self:
        """This method, without moving standardisation if the first recording is in epochs. None is epochs.

        An epoch that is standardised alone loses its power, which is what tells most classes apart.
        """
        if self.standardise_epochs or not self.moving_standardisation:
            return self
        for first in islice(recordings(), 1) if recordings else ():
            lengths = [stop - start for start, stop in unbroken_stretches(first.signal)]
            if max(lengths, default=0) >= _LONGEST_EPOCH * first.sfreq:
                return self
        return replace(self, moving_standardisation=False)

    def stage(self, name: str, model: Model, layout: Layout) -> Stage:
        """A supervised stage with this method's recipe; `dataclasses.replace` adapts it."""

        def switched(setting: str, function: Callable[..., Any], keyword: str, **others: Any) -> Bound | None:
            return Bound.of(function, {keyword: setting}, **others) if getattr(self, setting) else None

        sampler = replace(
            self.sampler(layout),
            before_crop=switched(
                "recombine", augmentation.recombine, "recombined_share", pieces=self.segments
            ),
            augment=(
                augmentation.mirror if self._mirrors(layout) else None,
                switched("shift", augmentation.shift, "shift_seconds"),
                switched("channel_dropout", augmentation.channel_dropout, "dropped_share"),
                switched("mixup", augmentation.mixup, "mixup_alpha"),
            ),
        )
        optimiser = Optimiser(schedule=cosine if self.schedule == "cosine" else constant)
        return Stage(name, model, sampler, optimiser, StopRule(self.epochs, self.patience))

    def sampler(self, layout: Layout) -> Sampler:
        """Of whole trials, without augmentation."""
        balanced = self.class_weight == "balanced"
        return Sampler(layout, self.batch_size, least_steps=self.epoch_steps, balanced=balanced)

    def _mirrors(self, layout: Layout) -> bool:
        if not (self.mirror and self.takes_waveforms):
            return False
        find = augmentation.Mirror.if_paired if self.mirror == "auto" else augmentation.Mirror.of
        return find(layout.channels, layout.classes) is not None

    def capped(self, epochs: int | None) -> Self:
        """With every setting of `epoch_settings` at most `epochs`."""
        if epochs is None:
            return self
        capped: dict[str, Any] = {name: min(getattr(self, name), epochs) for name in self.epoch_settings}
        return replace(self, **capped)

    def static(self) -> Self:
        """Equal for methods that differ only in traced settings or filters, and so share their programs."""
        placeholders: dict[str, Any] = {
            name: 0.5 if isinstance(mark, Switch) and getattr(self, name) else float(mark)
            for name, mark in self.traced_defaults().items()
        }
        # Features may depend on the filters, and so may anything in a user's own subclass.
        if not self.has_features and type(self).__module__.startswith("eegfuse."):
            placeholders |= {name: getattr(Method, name) for name in _OF_FILTERS}
        return self.changed(placeholders | {"random_stream": 0})


@cache
def _field_types(cls: type) -> dict[str, Any]:
    hints = get_type_hints(cls)
    return {each.name: hints[each.name] for each in fields(cls) if each.name != "follows_pooling"}
