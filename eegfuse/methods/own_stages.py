"""The stages that a user lists for a `FlaxMethod`."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

from flax.traverse_util import flatten_dict

from eegfuse.data.notes import listing
from eegfuse.errors import InputError
from eegfuse.models.base import Variables
from eegfuse.training.freezing import covered


@dataclass(frozen=True)
class Stage:
    """One stage of a `FlaxMethod`'s training. It starts with a fresh optimiser and schedule.

    What it leaves out is the method's. Its `epochs` and `learning_rate` are the settings `NAME_epochs` and
    `NAME_learning_rate`.

    Attributes:
        name: what curves and settings call it; by default `stage1`, `stage2` and so on.
        trains: the layers or parameters of your module that may change, as in `"classifier"` or
            `["block*/norm", "head"]`; by default all. The rest is frozen: its batch norms use their
            running statistics, and keep them.
        loss: as for `FlaxMethod`.
        optimiser: as for `FlaxMethod`.
        epochs: how long it lasts.
        learning_rate: its own rate.

    Example:
        ```python
        stages = [eegfuse.Stage("probe", trains="classifier", epochs=10), eegfuse.Stage(learning_rate=1e-4)]
        mine = eegfuse.FlaxMethod(module=MyNetwork, variables=pretrained, stages=stages)
        ```
    """

    name: str = ""
    trains: str | Sequence[str] | None = None
    loss: Callable[..., Any] | None = None
    optimiser: Callable[..., Any] | None = None
    epochs: int | None = None
    learning_rate: float | None = None

    def __post_init__(self) -> None:
        if self.trains is not None:
            names = tuple(self.trains) if isinstance(self.trains, list | tuple) else (self.trains,)
            if not names or not all(isinstance(name, str) and name for name in names):
                raise InputError(
                    f"trains takes the names of layers, such as 'classifier', got {self.trains!r}."
                )
            object.__setattr__(self, "trains", names)
        if not isinstance(self.name, str) or not re.fullmatch(r"([A-Za-z]\w*)?", self.name):
            raise InputError(f"A stage's name is a word of letters, digits and _, got {self.name!r}.")
        require_length_and_rate(self.epochs, self.learning_rate, "A stage's ")


def require_length_and_rate(epochs: Any, learning_rate: Any, prefix: str) -> None:
    if epochs is not None and not (isinstance(epochs, Integral) and int(epochs) > 0):
        raise InputError(f"{prefix}epochs must be a whole number above 0, got {epochs!r}.")
    if learning_rate is not None and not (
        isinstance(learning_rate, Real) and 0 < float(learning_rate) < math.inf
    ):
        raise InputError(f"{prefix}learning_rate must be above 0, got {learning_rate!r}.")


def named_stages(stages: Any) -> tuple[Stage, ...]:
    """The stages that a user gave, each with a name of its own."""
    stages = [stages] if isinstance(stages, Stage) else stages or ()
    if not isinstance(stages, list | tuple) or not all(isinstance(stage, Stage) for stage in stages):
        raise InputError("stages takes a list of eegfuse.Stage.")
    named = tuple(replace(stage, name=stage.name or f"stage{at}") for at, stage in enumerate(stages, 1))
    names = [stage.name for stage in named]
    for name in names:
        if names.count(name) > 1 or re.fullmatch(r"module|call|loss|optimiser|augment\d+", name):
            raise InputError(f"The name {name} is taken. Give the stage another.")
    return named


def require_trainable(stage: Stage, params: Variables) -> None:
    """Refuses a name that matches none of the module's parameters."""
    for pattern in stage.trains or ():
        if not covered([pattern], params):
            layers = dict.fromkeys("/".join(path[:-1] or path) for path in flatten_dict(params))
            raise InputError(
                f"The stage {stage.name} trains {pattern!r}, but no parameter has that name. The module has: "
                f"{listing(layers, 30)}."
            )
