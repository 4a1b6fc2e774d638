"""A wide dense layer on maps whose batch is last."""

import flax.linen as nn
import jax
from jaxtyping import Array, Float

from eegfuse.layers._fast.lowering import resolve, stored

Columns = Float[Array, "inputs batch"]
Kernel = Float[Array, "inputs features"]


class WideDense(nn.Module):
    """`nn.Dense` without a bias, on each trial's maps flattened time first."""

    features: int
    lowering: str = "auto"

    @nn.compact
    def __call__(self, x: Float[Array, "maps time batch"]) -> Float[Array, "batch features"]:
        columns = stored(x.swapaxes(0, 1)).reshape(-1, x.shape[-1])
        kernel = self.param("kernel", nn.initializers.lecun_normal(), (len(columns), self.features))
        product = _plain if resolve(self.lowering) == "plain" else _product
        return product(columns, kernel.astype(x.dtype))


def _plain(columns: Columns, kernel: Kernel) -> Float[Array, "batch features"]:
    return stored(columns.T) @ kernel


def _backward(saved: tuple[Columns, Kernel], gradient: Array) -> tuple[Columns, Kernel]:
    """Neither product transposes the kernel or its gradient."""
    columns, kernel = saved
    to_columns = kernel @ stored(gradient.T)
    # Unless the kernel's update waits for its last use, XLA copies the whole kernel at every step.
    return to_columns, columns @ (gradient + 0 * to_columns[0, 0])


_product = jax.custom_vjp(_plain)
_product.defvjp(lambda columns, kernel: (_plain(columns, kernel), (columns, kernel)), _backward)
