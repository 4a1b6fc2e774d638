"""What a layer does when it holds a shorter kernel among zeros, so that lanes of several sizes share it.

The collection `padding` then has the layer's `taps`, which is 1 at the true ones. Half a kernel of zeros on
both sides gives an even kernel one more output than an odd one. `surplus` is 1 for an odd true kernel.
"""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegfuse.layers.depthwise import Filters
from eegfuse.layers.normalisation import Surplus

PADDING = "padding"


def true_taps(module: nn.Module, filters: Filters) -> Filters:
    """The other taps get no gradient, and so stay at zero."""
    mask: Array | None = module.get_variable(PADDING, "taps")
    return filters if mask is None else filters * mask[:, None]


def surplus_in(module: nn.Module, last: Callable[[], Float[Array, "*rows features"]]) -> Surplus | None:
    """For the batch norm that follows. `last` gives its input at the last sample."""
    weight: Array | None = module.get_variable(PADDING, "surplus")
    if weight is None:
        return None
    return Surplus(jax.lax.collapse(last(), 0, -1).astype(jnp.float32), weight)


def last_outputs(rows: Float[Array, "*rows time"], filters: Filters) -> Float[Array, "*rows maps"]:
    """Of even filters, on rows that are followed by half as many zeros."""
    half = len(filters) // 2
    reached = min(half, rows.shape[-1])
    ends = rows[..., -reached:].astype(jnp.float32)
    return jnp.matmul(ends, filters[half - reached : half], precision="highest")
