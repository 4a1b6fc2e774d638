"""The branches of Amin et al. 2019, Table 1: CNN-1 to CNN-4, and a padded fifth block for CNN-5."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegfuse.errors import InputError
from eegfuse.layers._fast.lowering import compute_type
from eegfuse.layers.blocks import elu, norm_elu_max_pool
from eegfuse.layers.convolution import Conv, ConvBeforePooling
from eegfuse.layers.dense import WideDense
from eegfuse.layers.dropout import Dropout
from eegfuse.layers.limits import require_samples
from eegfuse.layers.normalisation import BatchNorm
from eegfuse.layers.stems import SplitConv
from eegfuse.models.base import Model, Output, Rate, Signal

_POOL = 3
_UNPADDED_BLOCKS = 4
CROP_STRIDE = _POOL**_UNPADDED_BLOCKS  # crops this far apart share their pooling grid in every branch


class AminCNN(Model):
    """`blocks` blocks of convolution, batch norm, ELU and max pooling, then a dense layer of `hidden` units.

    Given `crop` samples it returns logits (batch, classes). Given more, it returns (batch, crops, classes)
    for the crops at offsets 0, CROP_STRIDE, 2 * CROP_STRIDE and so on, convolving each sample only once.
    """

    n_classes: int
    blocks: int
    first_kernel: int
    crop: int = 500
    hidden: int = 1024
    filters: tuple[int, ...] = (50, 100, 100, 200, 200)
    kernel: int = 10
    lowering: str = "auto"
    dtype: str = "float32"

    @nn.compact
    def __call__(self, signal: Signal, *, train: bool = False, dropout: Rate = 0.0) -> Output:
        self._check(signal)
        drop = Dropout(self, dropout, train)
        crops = (signal.shape[-1] - self.crop) // CROP_STRIDE + 1
        views = () if signal.shape[-1] == self.crop else (crops,)
        x = signal[..., : self.crop + (crops - 1) * CROP_STRIDE].astype(compute_type(self.dtype))
        stem = SplitConv(self.filters[0], self.first_kernel, lowering=self.lowering, pool=_POOL, name="stem")
        maps, _ = stem(x)
        for block, filters in enumerate(self.filters[: len(self._kernels())], 1):
            if block > 1:
                maps = ConvBeforePooling(filters, self.kernel, _POOL, self.lowering, name=f"conv{block}")(x)
            x = drop(norm_elu_max_pool(BatchNorm(name=f"norm{block}"), maps, _POOL, train, self.lowering))
        x = self._cut(x, crops)
        if self.blocks > _UNPADDED_BLOCKS:
            x = drop(self._padded_block(x, train))
        # Adam moves each of up to 8M weights by its full rate; the batch norm keeps their sum in range.
        x = WideDense(self.hidden, self.lowering, name="dense")(x)
        x = elu(BatchNorm(name="dense_norm")(x, train))
        features = x.reshape(len(signal), *views, self.hidden).astype(jnp.float32)
        return Output(nn.Dense(self.n_classes, name="classifier")(drop(features)), {"features": features})

    @nn.nowrap
    def _kernels(self) -> list[int]:
        return [self.first_kernel] + [self.kernel] * (min(self.blocks, _UNPADDED_BLOCKS) - 1)

    @nn.nowrap
    def _check(self, signal: Signal) -> None:
        most = min(len(self.filters), _UNPADDED_BLOCKS + 1)
        if not 1 <= self.blocks <= most:
            raise InputError(f"blocks must be from 1 to {most}, with filters for each; got {self.blocks}")
        minimum = 1
        for taps in reversed(self._kernels()):
            minimum = minimum * _POOL + taps - 1
        name = f"CNN-{self.blocks}"
        require_samples(name, signal[..., : self.crop], minimum)
        require_samples(name, signal, self.crop)

    @nn.nowrap
    def _cut(self, x: Float[Array, "maps time batch"], crops: int) -> Float[Array, "maps length batch*crops"]:
        """Each crop's stretch of the shared feature maps, as a trial of its own."""
        step = CROP_STRIDE // _POOL ** len(self._kernels())
        length = x.shape[1] - (crops - 1) * step
        pieces = jnp.stack([x[:, n * step : n * step + length] for n in range(crops)], axis=-1)
        return pieces.reshape(len(x), length, -1)

    @nn.nowrap
    def _padded_block(self, x: Float[Array, "maps time batch"], train: bool) -> Array:
        """Padding differs from crop to crop, so this block is not shared."""
        conv = Conv(
            self.filters[4], self.kernel, "same", lowering=self.lowering, batch_last=True, name="conv5"
        )
        return norm_elu_max_pool(
            BatchNorm(name="norm5"), conv(x), min(_POOL, x.shape[1]), train, self.lowering
        )
