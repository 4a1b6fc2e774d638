"""The variables that a user gives a `FlaxMethod` to start from."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import flax.linen as nn
import numpy as np
from flax.core import unfreeze
from flax.traverse_util import flatten_dict, unflatten_dict

from eegfuse.errors import InputError
from eegfuse.methods.adapters import SCOPE, variables_of_nnx
from eegfuse.models.base import Variables

Path = tuple[str, ...]


@dataclass(frozen=True)
class Given:
    """They compare by their content."""

    digest: str
    arrays: dict[Path, np.ndarray] = field(compare=False, repr=False)

    def __repr__(self) -> str:
        return f"_Given(digest={self.digest!r})"  # run folders hold this text

    @classmethod
    def of(cls, variables: Any) -> Self:
        if isinstance(variables, tuple) and len(variables) == 2 and isinstance(variables[0], nn.Module):
            variables = variables[1]
        if hasattr(variables, "eval"):
            variables = variables_of_nnx(variables)
        if not isinstance(variables, Mapping) or "params" not in variables:
            raise InputError(
                "variables takes what load_model or a linen module's init gives, or an NNX module."
            )
        flat = flatten_dict(unfreeze(dict(variables)))
        arrays = {
            path: np.array(flat[path]) for path in sorted(flat) if path[0] not in ("losses", "settings")
        }
        content = repr(list(arrays)).encode() + b"".join(each.tobytes() for each in arrays.values())
        return cls(hashlib.sha256(content).hexdigest()[:16], arrays)

    @property
    def scales_channels(self) -> bool:
        """Whether they bring their own channel scales, as those of a trained model do."""
        return any(path[0] == "fitted" and path[-1] == "gain" for path in self.arrays)

    def put_into(self, variables: Variables, title: str) -> Variables:
        """`variables` are those of the method's whole model: the channel scales, and the module within."""
        flat = flatten_dict(variables)
        places = {(path[0], *path[3:]): path for path in flat if path[1] == "network"}
        if not any(path in places for path in self.arrays if path[0] == "params"):
            # `load_model` gives a whole model, in which the network is one of ours or a user's.
            places |= {(path[0], "network", *path[1:]): place for path, place in places.items()}
            places |= {(path[0], "network", SCOPE, *path[3:]): path for path in flat if path[1] == "network"}
            places |= {path: path for path in flat}
        for path, array in self.arrays.items():
            if path not in places or flat[places[path]].shape != array.shape:
                found = f"has the shape {flat[places[path]].shape}" if path in places else "is no variable"
                raise InputError(
                    f"The given variables do not fit {title}: there {'/'.join(path)} {found}, and they "
                    f"hold an array of {array.shape} for it."
                )
            flat[places[path]] = array.astype(flat[places[path]].dtype)
        return unflatten_dict(flat)
