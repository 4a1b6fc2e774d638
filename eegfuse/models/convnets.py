"""ShallowConvNet and DeepConvNet (Schirrmeister et al. 2017)."""

import math

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegfuse.layers._fast.lowering import compute_type
from eegfuse.layers._fast.tiles import joined
from eegfuse.layers.blocks import norm_elu_max_pool, normalise
from eegfuse.layers.convolution import ConvBeforePooling
from eegfuse.layers.dropout import Dropout
from eegfuse.layers.limits import require_samples
from eegfuse.layers.normalisation import BatchNorm
from eegfuse.layers.pooling import average_pool
from eegfuse.layers.stems import SplitConv
from eegfuse.models.base import Model, Output, Rate, Signal

_POWER_FLOOR = 1e-6


class ShallowConvNet(Model):
    """Learnt band-pass and spatial filters, then log power in sliding windows: FBCSP as a network."""

    n_classes: int
    filters: int = 40
    kernel: int = 25
    pool: int = 75
    pool_stride: int = 15
    lowering: str = "auto"
    dtype: str = "float32"

    @nn.compact
    def __call__(self, signal: Signal, *, train: bool = False, dropout: Rate = 0.0) -> Output:
        require_samples("ShallowConvNet", signal, self.kernel + self.pool - 1)
        x = signal.astype(compute_type(self.dtype))
        stem = SplitConv(self.filters, self.kernel, use_bias=True, lowering=self.lowering, name="stem")
        maps, bias = stem(x)
        x = normalise(BatchNorm(name="norm"), joined(maps), train, self.lowering, bias)
        power = self._pool(jnp.square(x))
        return _classify(Dropout(self, dropout, train)(jnp.log(power + _POWER_FLOOR)), self.n_classes)

    @nn.nowrap
    def _pool(self, x: Float[Array, "maps time batch"]) -> Float[Array, "maps windows batch"]:
        """Overlapping windows, as sums of the short stretches that they have in common."""
        if self.lowering == "plain":
            return nn.avg_pool(x, (self.pool,), (self.pool_stride,))
        unit = math.gcd(self.pool, self.pool_stride)
        starts = np.arange(0, x.shape[1] - self.pool + 1, self.pool_stride)[:, None]
        places = np.arange(x.shape[1] // unit) * unit
        weights = ((starts <= places) & (places < starts + self.pool)) * unit / self.pool
        return jnp.einsum("wt,mtb->mwb", weights.astype(np.float32), average_pool(x, unit, 1))


class DeepConvNet(Model):
    """One block of convolution, batch norm, ELU and max pooling for each entry of `filters`."""

    n_classes: int
    filters: tuple[int, ...] = (25, 50, 100, 200)
    kernel: int = 10
    pool: int = 3
    lowering: str = "auto"
    dtype: str = "float32"

    @nn.compact
    def __call__(self, signal: Signal, *, train: bool = False, dropout: Rate = 0.0) -> Output:
        minimum = 1
        for _ in self.filters:
            minimum = minimum * self.pool + self.kernel - 1
        require_samples("DeepConvNet", signal, minimum)
        drop = Dropout(self, dropout, train)
        x = signal.astype(compute_type(self.dtype))
        stem = SplitConv(
            self.filters[0], self.kernel, use_bias=True, lowering=self.lowering, pool=self.pool, name="stem"
        )
        maps, bias = stem(x)
        for block, filters in enumerate(self.filters, 1):
            if block > 1:
                conv = ConvBeforePooling(filters, self.kernel, self.pool, self.lowering, name=f"conv{block}")
                maps, bias = conv(drop(x)), 0.0
            x = norm_elu_max_pool(BatchNorm(name=f"norm{block}"), maps, self.pool, train, self.lowering, bias)
        return _classify(x, self.n_classes)


def _classify(x: Float[Array, "maps time batch"], n_classes: int) -> Output:
    features = x.T.reshape(x.shape[-1], -1).astype(jnp.float32)
    classifier = nn.Dense(n_classes, kernel_init=nn.initializers.glorot_uniform(), name="classifier")
    return Output(classifier(features), {"features": features})
