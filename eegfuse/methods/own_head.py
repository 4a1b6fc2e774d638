"""A user's module as the head of a `FeatureFusion`."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.methods.flax_method import FlaxMethod
from eegfuse.methods.heads import HEADS, UNREAD_SETTINGS, Head
from eegfuse.methods.own import resolve
from eegfuse.models.base import Model
from eegfuse.models.fusion import OnFeatures
from eegfuse.training.method import Method


@dataclass(frozen=True, kw_only=True, init=False)
class OwnHead(Head, FlaxMethod):
    """The module is called on (batch, features)."""

    widths: tuple[int, ...] = ()  # the features of each branch, which the fusion fills in

    parts: ClassVar[tuple[str, ...]] = (*FlaxMethod.parts, "widths")
    of_the_data: ClassVar[tuple[str, ...]] = ("n_features", "widths")

    __init__ = FlaxMethod.__init__

    def model(self, layout: Layout) -> Model:
        return OnFeatures(self.network(layout))

    def input_shape(self, layout: Layout) -> tuple[int, ...]:
        return sum(self.widths), 1

    def _data_sizes(self, layout: Layout) -> tuple[Any, ...]:
        return sum(self.widths), self.widths


def head_of(head: Any) -> Method:
    """The method for what a user gives as a head."""
    if isinstance(head, str):
        if head not in HEADS:
            raise InputError(
                f"There is no head {head!r}. Choose {' or '.join(HEADS)}, or give your own module."
            )
        return HEADS[head]
    method = resolve(head)
    if type(method) is not FlaxMethod:
        raise InputError(f"head takes {', '.join(HEADS)}, a Flax module's class or a FlaxMethod.")
    usual = FlaxMethod(module=method.module, loss=method.loss, optimiser=method.optimiser)
    unread = [x for x in (*sorted(UNREAD_SETTINGS), "unlabelled") if getattr(method, x) != getattr(usual, x)]
    if unread:
        raise InputError(f"A head sees the training trials' features, not the signal: leave {unread[0]} out.")
    if callable(head):  # a bare module trains by the recipe of our heads
        return OwnHead(module=head)
    return OwnHead(**{each.name: getattr(method, each.name) for each in fields(method)})
