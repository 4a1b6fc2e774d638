"""Starting a model from another's weights."""

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.models.base import Variables


def transfer(source: Variables, source_layout: Layout, fresh: Variables, layout: Layout) -> Variables:
    """`fresh` with the source's weights and batch statistics.

    Spatial weights follow their channel's name. They start from zero for a channel that the source lacks, and
    stay fresh if it lacks them all. Class layers stay fresh unless the classes are the same, in any order.
    Fitted variables stay fresh, and so does a fusion's head unless the source has the same joining layer.
    """
    old, new = flatten_dict(source), flatten_dict(fresh)
    rejoined = ("joining" in source.get("params", ())) != ("joining" in fresh.get("params", ()))
    for path, initial in new.items():
        if path[0] in ("fitted", "settings") or (rejoined and path[1] in ("joining", "head")):
            continue
        value = old.get(path)
        if value is not None and path[-1].startswith("spatial"):
            if not set(source_layout.channels) & set(layout.channels):
                continue
            value = _by_channel(value, source_layout.channels, layout.channels)
        fits = value is not None and value.shape == initial.shape
        if value is not None and _differs_by_classes(value.shape, initial.shape, source_layout, layout):
            continue
        if "classifier" in path and not (fits and set(source_layout.classes) == set(layout.classes)):
            continue
        if "classifier" in path and source_layout.classes != layout.classes:
            if value.shape[-1:] != (layout.n_classes,):
                continue
            value = value[..., [source_layout.classes.index(name) for name in layout.classes]]
        if not fits:
            found = "none" if value is None else value.shape
            raise InputError(
                f"The pretrained model does not fit: {'/'.join(path[1:])} needs {initial.shape} and "
                f"it has {found}. Pretrain with the same settings, channels and window."
            )
        new[path] = value
    return unflatten_dict(new)


def _differs_by_classes(old: tuple[int, ...], new: tuple[int, ...], source: Layout, layout: Layout) -> bool:
    """This finds the class layer of a module that does not call it `classifier`."""
    changes = {sizes for sizes in zip(old, new, strict=False) if sizes[0] != sizes[1]}
    return len(old) == len(new) and changes == {(source.n_classes, layout.n_classes)}


def _by_channel(weights: np.ndarray, source: tuple[str, ...], target: tuple[str, ...]) -> np.ndarray:
    if len(weights) != len(source):
        return weights
    rows = dict(zip(source, weights, strict=True))
    return np.stack([rows.get(name, np.zeros_like(weights[0])) for name in target])
