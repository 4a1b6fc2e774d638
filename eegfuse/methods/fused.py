"""Several methods as one. Each member has its own preprocessing and is trained on its own."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from eegfuse import limits
from eegfuse.data.recording import Recording
from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.models.base import Model, Variables
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.training.method import Method
from eegfuse.training.stage import Stage

Probabilities = Float[np.ndarray, "trials classes"]
Weights = Float[np.ndarray, " members"]

# The settings of a fusion itself. All others are its members'.
OWN_SETTINGS = ("weights", "shares")

# The fixed weights count for as much as this many held-out trials, so that a few lucky ones change little.
_PRIOR_TRIALS = 4.0
_WEIGHING_STEPS = 200


class Member(NamedTuple):
    name: str  # in settings, among the branches and of its folder
    model: str | None  # its registered name; None for a user's own
    method: Method


@dataclass(frozen=True, kw_only=True)
class Fusion(Method):
    """A weighted mean of its members' probabilities. A member's settings are called `MEMBER.SETTING`."""

    members: tuple[Member, ...]
    weights: Literal["fixed", "held_out"] = "fixed"
    shares: tuple[float, ...] = ()  # the members' fixed weights, in any unit; none for equal ones
    name: str = ""  # if it is registered

    takes_waveforms: ClassVar[bool] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "causal", all(member.method.causal for member in self.members))
        are_in_range = all(0 < share <= limits.SHARE for share in self.shares)
        if self.shares and not (are_in_range and len(self.shares) == len(self.members)):
            raise InputError(
                f"shares takes a number above 0 for each of {', '.join(x.name for x in self.members)}, "
                f"up to {limits.SHARE:g}; "
                f"got {','.join(f'{share:g}' for share in self.shares)}."
            )

    @classmethod
    def restored(cls, members: Iterable[Member], stored: Mapping[str, Any], name: str) -> "Fusion":
        """Of stored members, with the fusion's `stored` settings."""
        return cls(
            members=tuple(members), weights=stored["weights"], shares=tuple(stored["shares"]), name=name
        )

    @classmethod
    def of(cls, parts: Iterable[tuple[str | None, Method]]) -> "Fusion":
        """From each part's registered name and method. A repeated one gets other random numbers.

        The parts weigh the same. One that is a fusion divides its weight among its own members.
        """
        members, shares, seen = [], list[float](), Counter[str]()
        for model, method in parts:
            shares += method.fixed_weights.tolist() if isinstance(method, Fusion) else [1.0]
            limits.check_members(len(shares))
            for _, each_model, each in (
                method.members if isinstance(method, Fusion) else [("", model, method)]
            ):
                name = each_model or "".join(letter if letter.isalnum() else "_" for letter in each.title)
                repeats, seen[name.lower()] = seen[name.lower()], seen[name.lower()] + 1
                if repeats:
                    name, each = f"{name}_{repeats + 1}", each.changed({"random_stream": repeats})
                members.append(Member(name, each_model, each))
        if len(members) < 2:
            raise InputError("A fusion needs at least two methods, as in eegfuse+eegnet.")
        return cls(members=tuple(members), shares=tuple(shares) if len(set(shares)) > 1 else ())

    @property
    def fixed_weights(self) -> Weights:
        shares = np.array(self.shares or [1.0] * len(self.members))
        return shares / shares.sum()

    @property
    def title(self) -> str:
        return self.name or "+".join(member.model or member.method.title for member in self.members)

    @property
    def is_built_in(self) -> bool:
        return all(member.model for member in self.members)

    def member_methods(self) -> tuple[Method, ...]:
        return tuple(member.method for member in self.members)

    def with_methods(self, methods: Iterable[Method]) -> Self:
        """With other methods in its members' places."""
        pairs = zip(self.members, methods, strict=True)
        return replace(self, members=tuple(member._replace(method=method) for member, method in pairs))

    def settings(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in OWN_SETTINGS}
        return own | self._of_members(lambda method: method.settings())

    def setting_types(self) -> dict[str, Any]:
        """A setting without a member's name goes to every member that has it."""
        shared = {name: kind for each in self.member_methods() for name, kind in each.setting_types().items()}
        own = {name: kind for name, kind in super().setting_types().items() if name in OWN_SETTINGS}
        return shared | self._of_members(lambda method: method.setting_types()) | own

    def default_settings(self) -> dict[str, Any]:
        own = {name: getattr(Fusion, name) for name in OWN_SETTINGS}
        return own | self._of_members(lambda method: method.default_settings())

    def paper_settings(self) -> dict[str, Any]:
        return self._of_members(lambda method: method.paper_settings())

    def legacy_settings(self) -> dict[str, Any]:
        return self._of_members(lambda method: method.legacy_settings())

    def settings_by_member(self, settings: Mapping[str, Any]) -> list[dict[str, Any]]:
        """What each member gets of `settings`. One that names the member overrules one for all."""
        return [
            {
                key: value
                for key, value in settings.items()
                if key in {*method.setting_types(), "recipe"} - set(OWN_SETTINGS)
            }
            | {key.partition(".")[2]: value for key, value in settings.items() if key.startswith(f"{name}.")}
            for name, _, method in self.members
        ]

    def changed(self, values: Mapping[str, Any]) -> Self:
        pairs = zip(self.member_methods(), self.settings_by_member(values), strict=True)
        fusion = self.with_methods(method.changed(own) for method, own in pairs)
        return replace(fusion, **{name: values[name] for name in OWN_SETTINGS if name in values})

    def traced_defaults(self) -> dict[str, Any]:
        """Its own lanes take no steps."""
        return {}

    def static(self) -> Self:
        return self.with_methods(method.static() for method in self.member_methods())

    def capped(self, epochs: int | None) -> Self:
        return self.with_methods(method.capped(epochs) for method in self.member_methods())

    def idle_settings(self, layout: Layout, names: Collection[str]) -> dict[str, str]:
        """Each member checks its own, on its own trials."""
        return {}

    def computes(self, layout: Layout, trial_shape: tuple[int, ...]) -> dict[str, str]:
        return {}

    # Its trials, folds and labels are those of the first member.

    def for_signal(self, recordings: Callable[[], Iterable[Recording]] | None) -> Self:
        return self.with_methods(method.for_signal(recordings) for method in self.member_methods())

    def preprocessing(
        self, channels: tuple[str, ...], window: tuple[float, float], band: tuple[float, float] | None = None
    ) -> Preprocessing:
        return self.members[0].method.preprocessing(channels, window, band)

    def stages(self, layout: Layout) -> tuple[Stage, ...]:
        return ()

    def model(self, layout: Layout) -> Model:
        raise InputError(
            f"{self.title} is a fusion of separate models, so this takes one member at a time: "
            f"{', '.join(member.name for member in self.members)}. A run has them in its folder members/, "
            "and a decoder in `members`."
        )

    def _of_members(self, table: Callable[[Method], Mapping[str, Any]]) -> dict[str, Any]:
        return {f"{name}.{key}": x for name, _, method in self.members for key, x in table(method).items()}


def as_variables(weights: Weights) -> Variables:
    """All that a fusion itself has fitted."""
    return {"fitted": {"weights": np.asarray(weights, np.float32)}}


def fitted_weights(
    held_out: Sequence[Probabilities], labels: Int[np.ndarray, " trials"], fixed: Weights
) -> Weights:
    """The likeliest mixture of the members on held-out trials, by expectation maximisation."""
    likelihoods = np.array([each[np.arange(len(labels)), labels] for each in held_out], float) + 1e-7
    weights = fixed
    for _ in range(_WEIGHING_STEPS):
        shares = weights[:, None] * likelihoods
        counts = (shares / shares.sum(axis=0)).sum(axis=1) + _PRIOR_TRIALS * fixed
        weights = counts / counts.sum()
    return weights


def fuse(probabilities: Sequence[np.ndarray], variables: Variables) -> np.ndarray:
    """The members' probabilities as one, given the fusion's variables."""
    first, *others = (w * each for w, each in zip(variables["fitted"]["weights"], probabilities, strict=True))
    return sum(others, first)
