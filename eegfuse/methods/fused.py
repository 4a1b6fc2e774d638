"""Several methods as one. Each member has its own preprocessing and is trained on its own."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np
from jaxtyping import Float, Int

from eegfuse import limits
from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.methods.members import Composite, Member, named_members
from eegfuse.models.base import Model, Variables
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.training.method import Method
from eegfuse.training.stage import Stage

Probabilities = Float[np.ndarray, "trials classes"]
Weights = Float[np.ndarray, " members"]

# The fixed weights count for as much as this many held-out trials, so that a few lucky ones change little.
_PRIOR_TRIALS = 4.0
_WEIGHING_STEPS = 200


@dataclass(frozen=True, kw_only=True)
class Fusion(Composite):
    """A weighted mean of its members' probabilities."""

    weights: Literal["fixed", "held_out"] = "fixed"  # held_out fits them on held-out training trials
    shares: tuple[float, ...] = ()  # the members' fixed weights, in any unit; none for equal ones
    name: str = ""  # if it is registered

    own_settings: ClassVar[tuple[str, ...]] = ("weights", "shares")
    takes_waveforms: ClassVar[bool] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "causal", all(member.method.causal for member in self.members))
        are_in_range = all(0 < share <= limits.SHARE for share in self.shares)
        if self.shares and not (are_in_range and len(self.shares) == len(self.members)):
            raise InputError(
                f"shares takes a number above 0 for each of {', '.join(x.name for x in self.members)}; "
                f"got {','.join(f'{share:g}' for share in self.shares)}."
                + (f" A share can be up to {limits.SHARE:g}." if max(self.shares) > limits.SHARE else "")
            )

    @classmethod
    def restored(cls, members: Iterable[Member], stored: Mapping[str, Any], name: str) -> "Fusion":
        """Of stored members, with the fusion's `stored` settings."""
        return cls(
            members=tuple(members), weights=stored["weights"], shares=tuple(stored["shares"]), name=name
        )

    @classmethod
    def of(cls, parts: Iterable[tuple[str | None, Method]]) -> "Fusion":
        """From each part's registered name and method.

        The parts weigh the same. One that is a fusion divides its weight among its own members.
        """
        methods, shares = list[tuple[str | None, Method]](), list[float]()
        for model, method in parts:
            shares += method.fixed_weights.tolist() if isinstance(method, Fusion) else [1.0]
            limits.check_members(len(shares))
            methods += [x[1:] for x in method.members] if isinstance(method, Fusion) else [(model, method)]
        members = named_members(methods)
        if len(members) < 2:
            raise InputError("A fusion needs at least two methods, as in eegfuse+eegnet.")
        return cls(members=members, shares=tuple(shares) if len(set(shares)) > 1 else ())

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

    def traced_defaults(self) -> dict[str, Any]:
        """Its own lanes take no steps."""
        return {}

    def static(self) -> Self:
        return self.with_methods(method.static() for method in self.member_methods())

    def idle_settings(self, layout: Layout, names: Collection[str]) -> dict[str, str]:
        """Each member checks its own, on its own trials."""
        return {}

    def computes(self, layout: Layout, trial_shape: tuple[int, ...]) -> dict[str, str]:
        return {}

    # Its trials, folds and labels are those of the first member.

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
