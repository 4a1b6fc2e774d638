"""Keeping the parts of a model that a stage may not change as they are, batch statistics included."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import flax.linen as nn
from flax.traverse_util import flatten_dict, unflatten_dict

from eegfuse.layers.normalisation import BatchNorm
from eegfuse.models.base import Variables

# Paths such as "head/classifier", in which `*` stands for any letters of a name. None is everything.
Patterns = Sequence[str] | None


def covers(patterns: Patterns, path: Sequence[str]) -> bool:
    """Whether a pattern names the module or variable at `path`, or a module that holds it."""
    return patterns is None or any(
        len(names) <= len(path) and all(map(fnmatchcase, path, names))
        for names in (pattern.split("/") for pattern in patterns)
    )


def covered(patterns: Patterns, collection: Variables) -> Variables:
    """The variables of one collection that the patterns name."""
    if patterns is None:
        return collection
    return unflatten_dict({path: x for path, x in flatten_dict(collection).items() if covers(patterns, path)})


def norms_at_rest(trainable: Patterns) -> AbstractContextManager[None]:
    """Within it, a batch norm outside `trainable` uses its running statistics, as in predicting."""
    return nullcontext() if trainable is None else nn.intercept_methods(partial(_intercepted, trainable))


def _intercepted(
    trainable: Patterns, method: Callable[..., Any], arguments: Any, keywords: Any, context: Any
) -> Any:
    module, name = context.module, context.method_name
    if name == "is_frozen":  # an adapter asks on behalf of a layer that linen does not see
        return not covers(trainable, (*module.path, *arguments))
    if isinstance(module, BatchNorm) and name == "affine" and not covers(trainable, module.path):
        return method(arguments[0], None, *arguments[2:], **keywords)
    if isinstance(module, nn.BatchNorm) and name == "__call__" and not covers(trainable, module.path):
        object.__setattr__(module, "use_running_average", None)  # Flax refuses to be told twice
        return method(*arguments[:1], **keywords | {"use_running_average": True})
    return method(*arguments, **keywords)
