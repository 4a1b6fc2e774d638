"""The trials on the device, which all lanes share.

They are waveforms, or spectra if the model would otherwise compute those again at every step.
"""

import math
from concurrent.futures import Future
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.layout import Format, Layout

from eegfuse.layers._fast.lowering import platform
from eegfuse.layers._fast.spectra import Spectra, Transform
from eegfuse.models.base import Model
from eegfuse.training.method import Inputs, Method
from eegfuse.training.runtime.compiling import compile_lowered, in_background
from eegfuse.training.stage import Stage, cross_entropy

_PIECE_BYTES = 2**22  # of waveforms transformed at a time
_MOST_SPECTRA_BYTES = 0.6 * 2**30  # of waveforms; for more, a second copy costs more than it saves


@dataclass(frozen=True)
class SharedTrials:
    transform: Transform | None
    shapes: Any

    @classmethod
    def of(cls, method: Method, model: Model, stages: tuple[Stage, ...], shape: tuple[int, ...]) -> Self:
        def only_feeds_the_model(stage: Stage) -> bool:
            plain = stage.model == model and stage.loss is cross_entropy and not stage.frozen
            return plain and stage.sampler.leaves_whole(shape[-1])

        small = 4 * math.prod(shape) <= _MOST_SPECTRA_BYTES or platform() != "cpu"
        suitable = small and method.dtype == "float32" and all(map(only_feeds_the_model, stages))
        transform = model.first_transform(shape[-1]) if suitable else None
        waveforms = jax.ShapeDtypeStruct(shape, np.float32)
        return cls(transform, jax.eval_shape(transform, waveforms) if transform else waveforms)

    def shapes_on(self, sharding: jax.sharding.Sharding) -> Any:
        """The shapes of what `put` returns."""
        where = sharding if self.transform else _trial_by_trial(sharding)
        return jax.tree.map(
            lambda part: jax.ShapeDtypeStruct(part.shape, part.dtype, sharding=where), self.shapes
        )

    def begin_compiling(self, shape: tuple[int, ...], sharding: jax.sharding.Sharding) -> list[Future[Any]]:
        """Sets compiling what `put` will need for trials of this shape."""
        if self.transform is None:
            return []
        return [in_background(partial(_fillers, self.transform, shape, sharding))]

    def put(self, inputs: Inputs, sharding: jax.sharding.Sharding) -> Any:
        """Spectra are filled in piece by piece, so that the device never holds the waveforms as well."""
        inputs, transform = np.asarray(inputs, np.float32), self.transform
        if transform is None:
            return jax.device_put(inputs, _trial_by_trial(sharding))
        empty, fill = _fillers(transform, inputs.shape, sharding)
        whole, size = empty(), _trials_in_a_piece(inputs.shape)
        for first in np.minimum(np.arange(0, len(inputs), size), len(inputs) - size).tolist():
            whole = jax.block_until_ready(fill(whole, inputs[first : first + size], first))
        return whole


def _trial_by_trial(sharding: jax.sharding.Sharding) -> Any:
    """A TPU orders an array's axes to pad it least. Every call would then copy all trials."""
    device: Any = next(iter(sharding.device_set))
    return Format(Layout((0, 1, 2)), sharding) if device.platform == "tpu" else sharding


def _trials_in_a_piece(shape: tuple[int, ...]) -> int:
    return int(np.clip(_PIECE_BYTES // (4 * math.prod(shape[1:])), 1, shape[0]))


@lru_cache(maxsize=8)  # so that fits of one shape compile them once
def _fillers(
    transform: Transform, shape: tuple[int, ...], sharding: jax.sharding.Sharding
) -> tuple[Any, Any]:
    def empty() -> Spectra:
        return jax.tree.map(
            jnp.zeros_like, jax.eval_shape(transform, jax.ShapeDtypeStruct(shape, np.float32))
        )

    def fill(whole: Spectra, piece: jax.Array, first: int) -> Spectra:
        return jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, first, 0), whole, transform(piece)
        )

    making = jax.jit(empty, out_shardings=sharding).lower()
    piece = jax.ShapeDtypeStruct((_trials_in_a_piece(shape), *shape[1:]), np.float32)
    whole = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), making.out_info)
    filling = jax.jit(fill, donate_argnums=0, out_shardings=sharding).lower(whole, piece, 0)
    # Otherwise a GPU would time their kernels while it times those of a stage.
    return compile_lowered(making, quick=True), compile_lowered(filling, quick=True)
