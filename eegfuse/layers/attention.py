"""The parts of a Transformer, on tokens that are held as (maps, time, batch)."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegfuse.layers._fast.lowering import fusion_barrier, map_in_cache, platform
from eegfuse.layers._fast.small_heads import LARGEST_HEAD, MOST_TOKENS, attend_by_terms
from eegfuse.layers.dropout import Dropout

Tokens = Float[Array, "maps time batch"]
Heads = Float[Array, "heads size time batch"]


class LayerNorm(nn.Module):
    """Normalises each token over its maps."""

    @nn.compact
    def __call__(self, x: Tokens) -> Tokens:
        scale = self.param("scale", nn.initializers.ones, (len(x),))[:, None]
        bias = self.param("bias", nn.initializers.zeros, (len(x),))[:, None]
        columns = fusion_barrier(x).reshape(len(x), -1).astype(jnp.float32)
        centred = columns - columns.mean(axis=0)
        normal = centred * jax.lax.rsqrt(jnp.square(centred).mean(axis=0) + 1e-5)
        return fusion_barrier((normal * scale + bias).astype(x.dtype)).reshape(x.shape)


def gelu(x: Array) -> Array:
    """The exact GELU. JAX's goes through `erfc`, which takes a CPU several times as long."""
    wide = x.astype(jnp.float32)
    return (wide * (0.5 + 0.5 * jax.lax.erf(wide * 0.5**0.5))).astype(x.dtype)


def attend(query: Heads, key: Heads, value: Heads, drop: Dropout, lowering: str) -> Tokens:
    """Scaled dot-product attention with dropout on its weights. The heads' results are put side by side."""
    heads, size, time, batch = query.shape
    query = query * size**-0.5
    if lowering == "auto" and platform() == "cpu" and size <= LARGEST_HEAD and time <= MOST_TOKENS:
        kept_at, keep = drop.mask_by_position()
        places = np.arange(time, dtype=np.uint32)[:, None] * np.uint32(heads * batch)

        def attend_by_one(head: tuple[Array, ...]) -> Array:
            *vectors, number = head
            trials = number * batch + np.arange(batch, dtype=np.uint32)
            kept = kept_at(trials, places, places[:, None] * np.uint32(time))
            return fusion_barrier(attend_by_terms(*map(fusion_barrier, vectors), kept))

        parts = (fusion_barrier(part.astype(jnp.float32).swapaxes(1, 2)) for part in (query, key, value))
        attended = map_in_cache(attend_by_one, (*parts, jnp.arange(heads, dtype=jnp.uint32)))
        attended = fusion_barrier(attended).swapaxes(1, 2)
    else:
        kept, keep = drop.mask((time, time, heads * batch))
        scores = jnp.einsum("hdqb,hdkb->hbqk", query, key, preferred_element_type=jnp.float32)
        weights = jnp.where(jnp.moveaxis(kept, 2, 0).reshape(scores.shape), nn.softmax(scores), 0)
        attended = jnp.einsum("hbqk,hdkb->hdqb", weights.astype(value.dtype), value)
    return fusion_barrier((attended / keep).astype(value.dtype)).reshape(-1, time, batch)


def repeated(layer: type[nn.Module], count: int, in_axes: Any = nn.broadcast) -> Any:
    """`count` layers in a loop, which compiles as one. Their weights are stacked on a first axis.

    The layer returns its output and None, and makes its own `Dropout`, so that each turn has other masks.
    """
    return nn.scan(
        layer, variable_axes={"params": 0}, split_rngs={"params": True, "dropout": True},
        in_axes=in_axes, length=count, check_constancy_invariants=False,
    )  # fmt: skip
