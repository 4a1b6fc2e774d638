"""The ways of computing one layer. All use the same parameters and agree up to rounding."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

from eegfuse.errors import InputError

LOWERINGS = ("auto", "fft", "matmul", "native", "plain")
DTYPES = ("float32", "bfloat16")
TPU_LANES = 128  # a TPU holds an array in tiles of 8 by this many, and pads the rest
_KEPT = "worth keeping"

# `with traced_for("tpu"):` makes the layers choose as they would there. `jit` traces anew for each value.
traced_for = jax.make_user_context(None)
# Within `with saving_arithmetic(True):`, a GPU's convolutions take fewer products and more kernels.
saving_arithmetic = jax.make_user_context(False)


def platform() -> str:
    """What the layers are being traced for: "cpu", "gpu" or "tpu"."""
    return traced_for.value or jax.default_backend()


def lacks_tensor_cores(device: Any) -> bool:
    """Whether it is a card that multiplies float32 and bfloat16 without them: a T4 or a V100, for one."""
    capability = str(getattr(device, "compute_capability", ""))
    return device.platform == "gpu" and capability.partition(".")[0] in ("5", "6", "7")


def resolve(lowering: str, on_cpu: str = "matmul", on_tpu: str = "matmul", on_gpu: str = "matmul") -> str:
    """Checks the name and decides "auto": the layer's own choice for the platform.

    A GPU runs lanes under `vmap`, which keeps a matrix product a (batched) matrix product but turns a
    native convolution into a grouped one.
    """
    if lowering not in LOWERINGS:
        raise InputError(f"unknown lowering {lowering!r}: choose one of {', '.join(LOWERINGS)}")
    if lowering != "auto":
        return lowering
    return {"cpu": on_cpu, "tpu": on_tpu}.get(platform(), on_gpu)


def compute_type(dtype: str) -> jnp.dtype:
    """The type of activations; parameters and statistics are always float32."""
    if dtype not in DTYPES:
        raise InputError(f"unknown dtype {dtype!r}: choose {' or '.join(DTYPES)}")
    return jnp.dtype(dtype)


def worth_keeping(x: Array) -> Array:
    """Marks a small result within `map_in_cache`, so that the gradient does not compute it again."""
    return checkpoint_name(x, _KEPT)


def map_in_cache(function: Callable[[Any], Any], pieces: Any) -> Any:
    """`vmap` for a function with large intermediate arrays, which its gradient computes again.

    A CPU takes the pieces in turn, so that those arrays stay in its cache.
    """
    function = jax.checkpoint(function, policy=jax.checkpoint_policies.save_only_these_names(_KEPT))
    return jax.lax.map(function, pieces) if platform() == "cpu" else jax.vmap(function)(pieces)


@jax.custom_vjp
def fusion_barrier(x: Array) -> Array:
    """Returns `x`, and makes XLA write it to memory in this shape. The same goes for its gradient.

    XLA's CPU compiler fuses a reshape with the arithmetic on either side. The fused loop then divides to find
    each index, is not vectorised, and runs up to ten times slower. The compiler ignores
    `optimization_barrier`. But it never fuses through a scatter, and one that adds zero costs nothing.
    """
    if platform() != "cpu" or x.size == 0:
        return x
    return jnp.asarray(x).at[(np.zeros(2, np.int32),) * x.ndim].add(0, mode="promise_in_bounds")


fusion_barrier.defvjp(lambda x: (fusion_barrier(x), None), lambda _, gradient: (fusion_barrier(gradient),))
