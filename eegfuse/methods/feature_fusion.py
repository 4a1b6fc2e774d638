"""Any networks as the branches of one model, under any head."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import MISSING, dataclass, fields, replace
from functools import lru_cache, partial
from typing import Any, ClassVar, Self

import jax
import optax
from jaxtyping import PRNGKeyArray

from eegfuse import limits
from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.methods.members import Composite, Member, named_members
from eegfuse.methods.own import resolve
from eegfuse.methods.own_head import OwnHead, head_of
from eegfuse.methods.registry import create, with_settings
from eegfuse.methods.staged_fusion import Branch, StagedFusion
from eegfuse.models import fusion
from eegfuse.models.base import Variables
from eegfuse.provenance import digest
from eegfuse.signal.preprocessing import BranchedPreprocessing, Preprocessing
from eegfuse.training import fit, python_code
from eegfuse.training.method import Method
from eegfuse.training.pool import Piece
from eegfuse.training.sampling import Sampler
from eegfuse.training.settings import Bound, Traced, TracedSettings, traced
from eegfuse.training.stage import Leading, Optimiser, Stage, StopRule, cosine, merged, part_of, settings_of

_HEAD_STREAM = 2**16  # beyond any branch's
_JOINED, _JOINING_DROPOUT = 256, 0.25
_OF_THE_LANE = ("validation_fraction", "fine_tuning", "random_stream")
_OF_THE_JOINT_STAGE = ("joint_epochs", "joint_learning_rate", "branch_loss")


@dataclass(frozen=True, kw_only=True, init=False)
class FeatureFusion(Composite, StagedFusion):
    """Trains each branch by its own recipe, perhaps all together, and then a head on their frozen features.

    Each branch keeps its own filters and rate. The other keywords are settings. One member's is written
    `eegnet.dropout` or `head.dropout`; without a name it goes to every member that has it.

    Attributes:
        branches (list): networks' names, your own modules or `FlaxMethod`s. A module of your own returns its
            logits and a dict that has `"features"`.
        head (Any): `"mlp"`, `"cross_encoder"`, your own module, or a `FlaxMethod` of one. The module is
            called on (batch, features), the branches' side by side. If it names them without a default, it is
            built with `n_features` and with `widths`, the number from each branch.
        joint_epochs: how long the branches train together, through a linear layer of 256 units. The head
            then reads that layer. By default they do not.
        joint_learning_rate: the rate of that stage.
        branch_loss: the weight of each branch's own cross-entropy in it.
        name: what results call it.

    Example:
        ```python
        fusion = eegfuse.FeatureFusion(branches=["eegnet", "shallow", MyNetwork], head="mlp")
        eegfuse.sweep(X, y, model=fusion, sfreq=250, space={"head.dropout": [0.1, 0.5]})
        ```
    """

    joint_epochs: int = 0
    joint_learning_rate: float = traced(6e-4)
    branch_loss: float = 1.0
    name: str = ""

    own_settings: ClassVar[tuple[str, ...]] = (*_OF_THE_JOINT_STAGE, *_OF_THE_LANE)

    def __init__(self, branches: Sequence[Any] = (), head: Any = "mlp", **keywords: Any) -> None:
        vars(self).update({each.name: each.default for each in fields(self) if each.default is not MISSING})
        if "members" not in keywords:  # `dataclasses.replace` gives those, with every other field
            name, method = keywords.pop("name", ""), head_of(head)
            members = (
                *_branch_members(branches),
                Member("head", head if method.is_built_in else None, method),
            )
            vars(self).update(members=members, name=name)
            keywords = vars(with_settings(self, keywords, self.title))
        vars(self).update(keywords)
        vars(self)["causal"] = all(member.method.causal for member in self.members[:-1])
        self.require_positive("joint_learning_rate")
        if self.validation_fraction >= 1:
            raise InputError(f"validation_fraction must be below 1, got {self.validation_fraction}.")

    def __getattr__(self, name: str) -> Any:
        owner, dot, setting = name.partition(".")
        for member in self.members if dot else ():
            if member.name == owner:
                return getattr(member.method, setting)
        raise AttributeError(f"FeatureFusion has no attribute {name!r}")

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        vars(self).update(state)

    @property
    def title(self) -> str:
        return self.name or "_".join(member.model or member.method.title for member in self.members)

    @property
    def is_built_in(self) -> bool:
        return False

    @property
    def epoch_settings(self) -> tuple[str, ...]:  # type: ignore[override]
        ours = (member for member in self.members if type(member.method).__module__.startswith("eegfuse."))
        return "joint_epochs", *(f"{name}.{key}" for name, _, method in ours for key in method.epoch_settings)

    def settings(self) -> dict[str, Any]:
        kinds = {f"{name}.method": model or type(method) for name, model, method in self.members}
        rate = {"joint_learning_rate": float(self.joint_learning_rate)}
        return {"branches": tuple(x.name for x in self.members[:-1])} | kinds | super().settings() | rate

    def traced_defaults(self) -> dict[str, Traced]:
        own: Any = {"joint_learning_rate": FeatureFusion.joint_learning_rate}
        return own | self.of_members(lambda method: method.traced_defaults())

    def static(self) -> Self:
        """A branch's `random_stream` stays, since a lane carries only the fusion's."""
        methods = (x.static().changed({"random_stream": x.random_stream}) for x in self.member_methods())
        rate = float(FeatureFusion.joint_learning_rate)
        return replace(self.with_methods(methods), joint_learning_rate=rate, random_stream=0)

    def capped(self, epochs: int | None) -> Self:
        return replace(
            super().capped(epochs), joint_epochs=min(self.joint_epochs, epochs or self.joint_epochs)
        )

    def idle_settings(self, layout: Layout, names: Collection[str]) -> dict[str, str]:
        idle = {} if self.joint_epochs else dict.fromkeys(_OF_THE_JOINT_STAGE[1:], "joint_epochs is 0")
        if not any(stage.stop.patience or stage.trials != "all" for stage in self.stages(layout)):
            idle["validation_fraction"] = "patience is 0"
        for name, method, own_layout, _ in self._parts(layout):
            own = method.idle_settings(own_layout, settings_of(name, dict.fromkeys(names, 0.0)))
            own |= {key: f"the fusion's own {key} holds for all branches" for key in _OF_THE_LANE[:2]}
            idle |= {f"{name}.{key}": reason for key, reason in own.items()}
        return {name: idle[name] for name in names if name in idle}

    def computes(self, layout: Layout, trial_shape: tuple[int, ...]) -> dict[str, str]:
        """Each member's digests are there under its name too, so that its weights can be reused."""
        found = {
            name: python_code.digests_of_methods(type(method), ("calibrate", "fitted"))
            | method.computes(own_layout, method.input_shape(own_layout))
            for name, method, own_layout, _ in self._parts(layout)
        }
        whole = {
            kind: digest([x.get(kind) for x in found.values()])[:16] for kind in ("operations", "arrays")
        }
        for kind in ("code", "python", "unread"):
            if texts := [own[kind] for own in found.values() if own.get(kind)]:
                whole[kind] = ", ".join(dict.fromkeys(texts))
        return whole | {f"{name}.{kind}": text for name, own in found.items() for kind, text in own.items()}

    def preprocessing(
        self, channels: tuple[str, ...], window: tuple[float, float], band: tuple[float, float] | None = None
    ) -> Preprocessing:
        return BranchedPreprocessing.of(
            [x.method.preprocessing(channels, window, band) for x in self.members[:-1]]
        )

    def input_shape(self, layout: Layout) -> tuple[int, ...]:
        return len(layout.channels), layout.n_columns

    def fused_branches(self, layout: Layout) -> tuple[Branch, ...]:
        branches = []
        for number, (name, _, method) in enumerate(self.members[:-1]):
            own_layout, columns = layout.of_branch(number)
            branches.append(Branch(name, method, own_layout, columns and Piece(*columns)))
        return tuple(branches)

    def head_method(self, layout: Layout) -> Method:
        head = self.members[-1].method
        return replace(head, widths=self._head_widths(layout)) if isinstance(head, OwnHead) else head

    def model(self, layout: Layout) -> fusion.FusedNetworks:
        branches = self.fused_branches(layout)
        return fusion.FusedNetworks(
            layout.n_classes,
            {branch.name: branch.method.model(branch.layout) for branch in branches},
            _JOINED if self.joint_epochs else 0,
            {branch.name: tuple(branch.piece) for branch in branches if branch.piece},
            self.head_method(layout).model(layout),
        )

    def initial(
        self, layout: Layout, key: PRNGKeyArray, trial_shape: tuple[int, ...], settings: TracedSettings
    ) -> Variables:
        """A branch starts as it would alone."""
        variables: Variables = {}
        for branch in self.fused_branches(layout):
            method, stream = branch.method, branch.method.random_stream
            own_key, shape = (
                jax.random.fold_in(key, stream) if stream else key,
                method.input_shape(branch.layout),
            )
            own = method.initial(branch.layout, own_key, shape, settings_of(branch.name, settings))
            variables = merged(variables, own, (branch.scope,))
        joining_key, head_key = jax.random.split(jax.random.fold_in(key, _HEAD_STREAM))
        if self.joint_epochs:
            joining, shape = fusion.Joining(layout.n_classes, _JOINED), (sum(self._widths(layout)), 1)
            variables = merged(variables, fit.initialise(joining, joining_key, shape), ("joining",))
        shape = (sum(self._head_widths(layout)), 1)
        head = self.head_method(layout).initial(layout, head_key, shape, settings_of("head", settings))
        return merged(variables, head, ("head",))

    def with_given(self, variables: Variables) -> Variables:
        for name, _, method in self.members:
            scope = (name if name == "head" else f"branches_{name}",)
            variables = merged(variables, method.with_given(part_of(variables, scope)), scope)
        return variables

    def placed(self, branch: Branch, stages: tuple[Stage, ...]) -> tuple[Stage, ...]:
        return _of_member(branch.name, branch.method.random_stream, super().placed(branch, stages))

    def joining_stages(self, layout: Layout) -> tuple[Stage, ...]:
        if not self.joint_epochs:
            return ()
        names, methods = [x.name for x in self.members[:-1]], self.member_methods()[:-1]
        balanced = any(method.class_weight == "balanced" for method in methods)
        stage = Stage(
            "joint",
            self.model(layout).clone(head=None),
            Sampler(layout, min(method.batch_size for method in methods), balanced=balanced),
            Optimiser(Bound(optax.adam), cosine, setting="joint_learning_rate"),
            StopRule(self.joint_epochs),
            dropout=partial(_joint_dropout, names),
        )
        return (self.jointly(stage, layout, self.branch_loss),)

    def head_stages(self, layout: Layout) -> tuple[Stage, ...]:
        stages = super().head_stages(layout)
        named = [replace(x, name="head" if len(stages) == 1 else f"head.{x.name}") for x in stages]
        return _of_member("head", _HEAD_STREAM, named)

    def fine_tuning_stages(self, layout: Layout) -> tuple[Stage, ...]:
        own = (self.placed(x, x.method.fine_tuning_stages(x.layout)) for x in self.fused_branches(layout))
        return (
            *(x for stages in own for x in stages),
            *self.joining_stages(layout),
            *self.head_stages(layout),
        )

    def leading(self, layout: Layout) -> tuple[Leading, ...]:
        settings, branches = self.settings(), self.fused_branches(layout)
        found = [Leading(0, {key: settings[key] for key in ("validation_fraction", "random_stream")}, ())]
        for branch in branches:
            count, earlier, scopes = found[-1]
            own = {key: value for key, value in settings.items() if key.startswith(f"{branch.name}.")}
            count += len(branch.method.stages(branch.layout))
            found.append(Leading(count, {**earlier, **own}, (*(scopes or ()), branch.scope)))
        if self.joint_epochs:
            count, earlier, scopes = found[-1]
            own = {key: settings[key] for key in ("branches", *_OF_THE_JOINT_STAGE)}
            found.append(Leading(count + 1, {**earlier, **own}, (*(scopes or ()), "joining")))
        return tuple(found[1:])

    def _parts(self, layout: Layout) -> tuple[Branch, ...]:
        return *self.fused_branches(layout), Branch("head", self.head_method(layout), layout)

    def _widths(self, layout: Layout) -> tuple[int, ...]:
        return tuple(_width(x.name, x.method.static(), x.layout) for x in self.fused_branches(layout))

    def _head_widths(self, layout: Layout) -> tuple[int, ...]:
        return (_JOINED,) if self.joint_epochs else self._widths(layout)


def _branch_members(branches: Any) -> tuple[Member, ...]:
    if not isinstance(branches, list | tuple) or not branches:
        raise InputError('branches takes a list of networks, as in ["eegnet", "shallow", MyNetwork].')
    limits.check_members(len(branches))
    parts = [(x, create(x)) if isinstance(x, str) else (None, x) for x in map(resolve, branches)]
    for model, method in parts:
        title = model or method.title
        if isinstance(method, Composite | StagedFusion):
            raise InputError(f"{title} is a fusion already. List its networks as branches, such as cnn1.")
        if method.on_host or method.pretrains_without_stages or method.has_features:
            raise InputError(
                f"{title} cannot be a branch, since it is no network on the signal itself. To fuse its "
                "probabilities, give a list of methods as the model."
            )
    return named_members(parts, taken=["head"])


@lru_cache(maxsize=32)  # it traces the network
def _width(name: str, method: Method, layout: Layout) -> int:
    def features(key: PRNGKeyArray, trials: jax.Array) -> jax.Array:
        return fusion.trial_features(name, method.model(layout).init_with_output(key, trials)[0])

    trials = jax.ShapeDtypeStruct((2, *method.input_shape(layout)), "float32")
    return jax.eval_shape(features, jax.eval_shape(jax.random.key, 0), trials).shape[1]


def _of_member(name: str, stream: int, stages: Sequence[Stage]) -> tuple[Stage, ...]:
    return tuple(replace(stage, member=name, streams=(stream, at)) for at, stage in enumerate(stages))


def _joint_dropout(names: Sequence[str], settings: TracedSettings) -> dict[str, Any]:
    return {name: settings.get(f"{name}.dropout", 0.0) for name in names} | {"": _JOINING_DROPOUT}
