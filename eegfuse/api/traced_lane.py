"""The index arrays that `lane_inputs` makes on the host, from arguments that may be traced."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.models.base import Variables
from eegfuse.training.fit import LaneInputs
from eegfuse.training.lanes import padded_length
from eegfuse.training.method import Method
from eegfuse.training.pool import Unlabelled
from eegfuse.training.settings import Switch
from eegfuse.training.validation import traced_share

_held_out = jax.jit(traced_share, static_argnums=(1, 2))


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def numbered(groups: Any, count: int) -> np.ndarray:
    return np.zeros(count, int) if groups is None else np.unique(np.asarray(groups), return_inverse=True)[1]


def labelled(count: int, n_classes: int, labels: Any, mask: Any, unlabelled: Any = None) -> tuple[Any, Any]:
    """Which trials are trained on, and whether all their labels are classes. Raises if it can tell."""
    for name, values in (("labels", labels), ("mask", mask), ("unlabelled", unlabelled)):
        _require_one_each(name, values, count)
    numbers: Any = jnp if is_traced(labels, mask, unlabelled) else np
    labels = labels if is_traced(labels) else np.asarray(labels)
    if labels.dtype.kind not in "biuf":
        raise InputError(f"A label is a position in classes, from 0 to {n_classes - 1}, not {labels[0]!r}.")
    kept = numbers.ones(count, bool) if mask is None else numbers.asarray(mask, bool)
    kept = kept if unlabelled is None else kept & ~numbers.asarray(unlabelled, bool)
    wrong = kept & ~((labels >= 0) & (labels < n_classes) & (labels % 1 == 0))
    if numbers is np and wrong.any():
        raise InputError(
            f"A label is a position in classes, from 0 to {n_classes - 1}, but trial {wrong.argmax()} has "
            f"{labels[wrong.argmax()]}."
        )
    if numbers is np and not kept.any():
        raise InputError("The mask leaves no trial to train on.")
    return kept, kept.any() & ~wrong.any()


def lane_of(
    method: Method,
    n_classes: int,
    key: PRNGKeyArray,
    labels: Any,
    kept: Any,
    groups: Any = None,
    *,
    ages: Any = None,
    unlabelled: Any = None,
    validates: bool = True,
) -> LaneInputs:
    """Of the `kept` trials. It is the lane that they would make without the others."""
    count = len(kept)
    groups, ages = (np.zeros(count, int) if each is None else each for each in (groups, ages))
    for name, values in (("groups", groups), ("ages", ages)):
        _require_one_each(name, values, count)
    bits = jax.random.key_data(key)
    seed = bits if bits.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
    labels = jnp.where(kept, jnp.asarray(labels).astype(jnp.int32), -1)
    groups = groups if isinstance(groups, Array) else np.asarray(groups)
    subjects = jnp.asarray(groups if groups.dtype.kind in "iu" else numbered(groups, count), jnp.int32)
    held_out = _held_out(labels, n_classes, method.validation_fraction, seed) if validates else False
    n_all = jnp.maximum(jnp.sum(kept, dtype=jnp.int32), 1)
    order = jnp.argsort(jnp.where(kept, held_out, 2), stable=True)
    rows = order[jnp.arange(padded_length(count)) % n_all]
    return LaneInputs(
        rows,
        labels[rows],
        jnp.unique(jnp.where(kept, subjects, subjects[rows[0]]), return_inverse=True, size=count)[1][rows],
        n_all - jnp.sum(held_out, dtype=jnp.int32),
        n_all,
        seed,
        {name: jnp.float32(value) for name, value in method.traced_settings().items()},
        jnp.asarray(ages, jnp.int32)[rows],
        subjects[rows],
        unlabelled=None if unlabelled is None else _unlabelled(jnp.asarray(unlabelled, bool)),
    )


def begun(
    method: Method,
    layout: Layout,
    variables: Variables,
    key: PRNGKeyArray,
    inputs: Any,
    labels: Any,
    groups: Any,
    mask: Any,
    unlabelled: Any,
    traced: dict[str, Any],
    validates: bool = True,
) -> tuple[Variables, LaneInputs, Any]:
    """The variables and the lane with the `traced` settings, and whether the labels are sound."""
    n_classes = layout.n_classes
    if mask is not None and np.ndim(mask) == 0:  # a user's traced setting of that name
        mask, traced = None, traced | {"mask": mask}
    if (unlabelled is not None) != method.sees_test_signal:
        raise InputError("A method with unlabelled=True needs the keyword unlabelled, and no other takes it.")
    kept, is_sound = labelled(len(inputs), n_classes, labels, mask, unlabelled)
    lane = lane_of(method, n_classes, key, labels, kept, groups, unlabelled=unlabelled, validates=validates)
    given = _checked(method, layout, traced)

    def updated(path: Any, old: Array) -> Array:
        """A module keeps its traced arguments among its variables."""
        member, name = path[1].key.removeprefix("branches_"), path[-1].key
        return given.get(name, given.get(f"{member}.{name}", old)) if path[0].key == "settings" else old

    lane = lane._replace(settings={**lane.settings, **given})
    return jax.tree.map_with_path(updated, variables), lane, is_sound


def _checked(method: Method, layout: Layout, traced: Mapping[str, Any]) -> dict[str, Array]:
    marks = method.traced_defaults()
    if unknown := set(traced) - set(marks):
        raise InputError(f"fit takes only {', '.join(marks)}; put {min(unknown)} in settings.")
    for name in traced:
        if isinstance(marks[name], Switch) and not getattr(method, name):
            raise InputError(f"To vary {name}, switch it on first, with settings={{'{name}': 0.1}}.")
    if traced and not method.is_built_in:
        idle = method.changed(dict.fromkeys(traced, 0.375)).idle_settings(layout, traced)
        for name, reason in idle.items():
            warnings.warn(f"The setting {name} does nothing: {reason}.", stacklevel=4)
    return {name: jnp.float32(value) for name, value in traced.items()}


def nan_unless(is_sound: Any, tree: Any) -> Any:
    """How a fault shows where it cannot be raised."""
    if not is_traced(is_sound):
        return tree
    return jax.tree.map(
        lambda leaf: jnp.where(is_sound, leaf, jnp.nan) if jnp.result_type(leaf).kind == "f" else leaf, tree
    )


def _unlabelled(chosen: Bool[Array, " trials"]) -> Unlabelled:
    return Unlabelled(jnp.argsort(~chosen, stable=True), jnp.maximum(chosen.sum(), 1))


def _require_one_each(name: str, values: Any, count: int) -> None:
    if values is not None and np.shape(values) != (count,):
        raise InputError(f"Expected {name} of shape ({count},), one for each trial, got {np.shape(values)}.")
