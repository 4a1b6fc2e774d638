"""Checking that an accelerator computes what the CPU does, and timing it."""

import platform
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import eegfuse
from eegfuse.cores import usable_cores
from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.hardware.tuning import timed_training
from eegfuse.layers._fast.lowering import traced_for
from eegfuse.models.base import Model, Variables
from eegfuse.training.lanes import Lane, lane_inputs
from eegfuse.training.method import Inputs, Method
from eegfuse.training.runtime.compiling import compile_lowered
from eegfuse.training.runtime.engine import programs_of
from eegfuse.training.runtime.placement import Execution
from eegfuse.training.sampling import Batch
from eegfuse.training.stage import cross_entropy
from eegfuse.wording import counted

TOLERANCE = 5e-3  # rounding alone can change which sample wins a max pooling, and so move a gradient
_LOSS_TOLERANCE = 0.03  # at the device's usual precision, and Adam amplifies rounding
_EPOCHS = 2
_TRIALS = 8


class Check(NamedTuple):
    """Errors are relative to the CPU's result, in the Euclidean norm."""

    logits: float = np.nan  # with matrix products in full float32
    gradients: float = np.nan
    usual_logits: float = np.nan  # at the precision that training uses
    usual_gradients: float = np.nan
    seconds: float = np.nan  # for two epochs of every stage, in all lanes
    failure: str | None = None


class Variant(NamedTuple):
    """One way to run the same training."""

    seconds: float  # without compiling
    difference: float  # of the first epoch's loss from the first variant's, in the lane where it is largest

    @property
    def agrees(self) -> bool:
        return self.difference <= _LOSS_TOLERANCE


def variants(
    ways: Iterable[tuple[Method, Execution]], layout: Layout, inputs: Inputs, lanes: Sequence[Lane]
) -> Iterator[Variant]:
    """Trains the lanes in each way, twice, since a device's first call also loads its libraries."""
    expected = None
    for method, execution in ways:
        runs = [timed_training(method, layout, inputs, lanes, execution) for _ in range(2)]
        losses = np.array([next(iter(result.histories.values()))[0, 0] for result in runs[0][0]])
        expected = losses if expected is None else expected
        yield Variant(min(seconds for _, seconds in runs), float(np.abs(losses / expected - 1).max()))


def check(
    method: Method, layout: Layout, inputs: Inputs, lanes: Sequence[Lane], execution: Execution
) -> Check:
    """Trains briefly on the default device, then compares the first lane's model there and on the CPU."""
    results, seconds = timed_training(method.capped(_EPOCHS), layout, inputs, lanes, execution)
    if failure := next((result.failure for result in results if result.failure), None):
        return Check(seconds=seconds, failure=failure)
    batch = _batch(inputs, lanes[0], layout)
    errors = _differences(method.model(layout), results[0].variables, batch, ("highest", None))
    return Check(*errors, seconds, None if agrees(errors[:2]) else "it differs from the CPU")  # type: ignore[call-arg, arg-type]


def untrained_differences(method: Method, layout: Layout, inputs: Inputs, lane: Lane) -> list[float]:
    """As `check` in full float32, for a lane's first weights. It compiles no training loop."""
    programs = programs_of(method, layout, inputs, [lane])
    variables = programs.initialise(lane_inputs(lane, method))
    variables = method.fitted(variables, inputs[lane.train], lane.labels, lane.groups, layout)
    return _differences(programs.model, variables, _batch(inputs, lane, layout), ("highest",))


def _batch(inputs: Inputs, lane: Lane, layout: Layout) -> Batch:
    targets = np.eye(layout.n_classes, dtype=np.float32)[lane.labels[:_TRIALS]]
    return Batch(inputs[lane.train[:_TRIALS]], targets)  # type: ignore[arg-type]


def _differences(
    model: Model, variables: Variables, batch: Batch, precisions: Sequence[str | None]
) -> list[float]:
    """From the CPU's logits and gradients, at each precision of matrix products."""
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        raise InputError("The check needs the CPU too. Add it to JAX_PLATFORMS, as in cuda,cpu.") from error
    with traced_for("cpu"):
        expected = _computed(model, variables, batch, cpu)
    errors: list[float] = []
    for precision in precisions:
        with jax.default_matmul_precision(precision):
            errors += map(_error, _computed(model, variables, batch, jax.local_devices()[0]), expected)
    return errors


def agrees(errors: Sequence[float]) -> bool:
    return all(error <= TOLERANCE for error in errors)


def _computed(model: Model, variables: Variables, batch: Batch, device: Any) -> tuple[Any, Any]:
    """The logits of a prediction, and the gradients of a training step."""

    def loss(params: Variables, variables: Variables, batch: Batch) -> jax.Array:
        output, _ = model.apply(
            variables | {"params": params}, batch.inputs, train=True, dropout=0.0,
            rngs={"dropout": jax.random.key(0)}, mutable=["batch_stats"],
        )  # fmt: skip
        return cross_entropy(output, batch).mean()

    def both(variables: Variables, batch: Batch) -> tuple[Any, Any]:
        output: Any = model.apply(variables, batch.inputs)
        return output.logits, jax.grad(loss)(variables.get("params", {}), variables, batch)

    arguments = jax.device_put((variables, batch), device)
    return jax.device_get(compile_lowered(jax.jit(both).lower(*arguments), quick=True)(*arguments))


def _error(actual: Any, expected: Any) -> float:
    def norm(tree: Any) -> float:
        return float(np.linalg.norm([np.linalg.norm(leaf.ravel()) for leaf in jax.tree.leaves(tree)]))

    return norm(jax.tree.map(np.subtract, actual, expected)) / (norm(expected) or 1.0)


def machine() -> str:
    devices = jax.local_devices()
    return (
        f"{len(devices)} x {devices[0].device_kind}, {counted(usable_cores(), 'core')}, {platform.system()}; "
        f"eegfuse {eegfuse.__version__}, jax {jax.__version__}"
    )


def heading() -> str:
    """The machine, and the head of a Markdown table."""
    return (
        f"{machine()}\n\n"
        "| Model | Logits | Gradients | Logits as trained | Gradients as trained | Two epochs, s | Result |\n"
        + "|---" * 7
        + "|"
    )


def row(name: str, found: Check) -> str:
    errors = " | ".join(f"{error:.1e}" for error in found[:4])
    return f"| {name} | {errors} | {found.seconds:.3g} | {found.failure or 'agrees'} |"
