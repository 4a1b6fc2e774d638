"""How a fusion of features trains. `FeatureFusion`, MCNN and CCNN differ only in their parts."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from jaxtyping import Array, Float

from eegfuse.data.trials import Layout
from eegfuse.models.base import Model, Output, Variables
from eegfuse.training.method import Inputs, Labels, Method
from eegfuse.training.pool import Piece
from eegfuse.training.sampling import Batch
from eegfuse.training.stage import Stage, cross_entropy, merged, part_of


class Branch(NamedTuple):
    name: str
    method: Method
    layout: Layout  # of its own trials
    piece: Piece | None = None  # where those lie in the fusion's; None for all

    @property
    def scope(self) -> str:
        return f"branches_{self.name}"

    def inputs(self, trials: Inputs | Array) -> Inputs | Array:
        return self.piece.of(trials) if self.piece else trials


class StagedFusion(Method):
    """Branches that train alone, then perhaps together, and a head that trains on their frozen features."""

    def fused_branches(self, layout: Layout) -> tuple[Branch, ...]:
        raise NotImplementedError

    def joining_stages(self, layout: Layout) -> tuple[Stage, ...]:
        """Those between the branches' own and the head's."""
        raise NotImplementedError

    def head_method(self, layout: Layout) -> Method:
        raise NotImplementedError

    def stages(self, layout: Layout) -> tuple[Stage, ...]:
        return (*self.branch_stages(layout), *self.joining_stages(layout), *self.head_stages(layout))

    def branch_stages(self, layout: Layout) -> tuple[Stage, ...]:
        branches = self.fused_branches(layout)
        return tuple(x for each in branches for x in self.placed(each, each.method.stages(each.layout)))

    def placed(self, branch: Branch, stages: tuple[Stage, ...]) -> tuple[Stage, ...]:
        """The branch's own `stages`, at its place in the fusion."""
        return tuple(
            replace(
                stage,
                name=branch.name if len(stages) == 1 else f"{branch.name}.{stage.name}",
                scope=(branch.scope, *stage.scope),
                sampler=stage.sampler if stage.frozen else replace(stage.sampler, piece=branch.piece),
                frozen=stage.frozen and partial(_frozen_in, branch, stage.frozen),
                enter=stage.enter and partial(_entered_in, branch, stage.enter),
            )
            for stage in stages
        )

    def head_stages(self, layout: Layout) -> tuple[Stage, ...]:
        """A step draws one crop of each of its trials."""
        return tuple(
            replace(stage, scope=("head",), frozen="head_inputs", sampler=replace(stage.sampler, crop=1))
            for stage in self.head_method(layout).stages(layout)
        )

    def jointly(self, stage: Stage, layout: Layout, branch_weight: float, *, joining: bool = True) -> Stage:
        """`stage` as one that trains all branches, and with `joining` that layer too."""
        scopes = tuple(branch.scope for branch in self.fused_branches(layout))
        loss = partial(joint_loss, branch_weight=branch_weight)
        return replace(stage, loss=loss, trainable=scopes + ("joining",) * joining)

    def fitted(
        self, variables: Variables, inputs: Inputs, labels: Labels, groups: Labels, layout: Layout
    ) -> Variables:
        for branch in self.fused_branches(layout):
            if "fitted" in (own := part_of(variables, (branch.scope,))):
                own = branch.method.fitted(own, branch.inputs(inputs), labels, groups, branch.layout)  # type: ignore[arg-type]
                variables = merged(variables, own, (branch.scope,))
        return variables


def _frozen_in(
    branch: Branch, frozen: Callable[..., Array] | str, variables: Variables, signal: Array
) -> Array:
    own, inputs = part_of(variables, (branch.scope,)), branch.inputs(signal)
    if callable(frozen):
        return frozen(own, inputs)
    model: Model = branch.method.model(branch.layout)
    return model.apply(own, inputs).features[frozen]  # type: ignore[union-attr]


def _entered_in(branch: Branch, enter: Callable[[Variables], Variables], variables: Variables) -> Variables:
    return enter(part_of(variables, (branch.scope,)))


def joint_loss(output: Output, batch: Batch, branch_weight: float) -> Float[Array, " batch"]:
    """The joined branches' loss, and each one's own, which keeps its class layer true to its features."""
    own = (Output(output.features[f"{name}_views"], {}) for name in output.branch_logits)
    return cross_entropy(output, batch) + branch_weight * sum(cross_entropy(each, batch) for each in own)
