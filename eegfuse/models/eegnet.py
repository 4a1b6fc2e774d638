"""EEGNet (Lawhern et al. 2018) and EEGNet Fusion (Roots et al. 2020)."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegfuse.errors import InputError
from eegfuse.layers._fast.lowering import compute_type
from eegfuse.layers._fast.spectra import Spectra, Transform
from eegfuse.layers.blocks import norm_elu_average_pool
from eegfuse.layers.dense import mix
from eegfuse.layers.depthwise import convolve_each
from eegfuse.layers.dropout import Dropout
from eegfuse.layers.limits import max_norm, require_samples
from eegfuse.layers.normalisation import BatchNorm
from eegfuse.layers.padded import surplus_in, true_taps
from eegfuse.layers.stems import DepthwiseStem, glorot
from eegfuse.models.base import Model, Output, Rate, Signal, Variables

_EPSILON = 1e-3
_SPATIAL_NORM = 1.0
_CLASSIFIER_NORM = 0.25


class _Branch(nn.Module):
    """EEGNet up to its class layer. `symmetric` pads half a kernel on both sides, as braindecode does."""

    filters: int
    depth: int
    separable_filters: int
    kernel: int
    separable_kernel: int
    pools: tuple[int, int]
    symmetric: bool
    lowering: str
    longest_kernel: int = 0

    @nn.compact
    def __call__(
        self, signal: Signal | Spectra, train: bool, drop: Dropout
    ) -> Float[Array, "batch features"]:
        maps, taps = self.filters * self.depth, self.separable_kernel
        first, second = ((k // 2, k // 2) if self.symmetric else "same" for k in (self.kernel, taps))
        stem = DepthwiseStem(
            self.filters,
            self.depth,
            self.kernel,
            self.pools[0],
            first,
            _EPSILON,
            self.lowering,
            self.longest_kernel,
            name="stem",
        )
        x = drop(stem(signal, train))
        depthwise = self.param("depthwise", glorot(taps, taps * maps), (taps, maps))
        pointwise = self.param(
            "pointwise", glorot(maps, self.separable_filters), (maps, self.separable_filters)
        )
        x = mix(pointwise, convolve_each(x, true_taps(self, depthwise), second, self.lowering))
        norm = BatchNorm(_EPSILON, surplus_in(self, lambda: x[..., -1].T), name="separable_norm")
        x = drop(norm_elu_average_pool(norm, x, self.pools[1], 2, train, self.lowering))
        return x.transpose(1, 2, 0).reshape(len(signal), -1).astype(jnp.float32)


class EEGNet(Model):
    """EEGNet-8,2 (Lawhern et al. 2018).

    | Layer | Size |
    |---|---|
    | temporal convolution, batch norm | 8 filters of 64 taps |
    | depthwise spatial convolution, of norm 1 at most | 2 for each filter |
    | batch norm, ELU, mean pooling, dropout | by 4 |
    | separable convolution | 16 filters of 16 taps |
    | batch norm, ELU, mean pooling, dropout | by 8 |
    | class layer, of norm 0.25 at most | |

    `project` applies the two limits.

    Args:
        n_classes: the number of classes.
        filters: of the temporal convolution.
        depth: spatial filters for each of those.
        separable_filters: of the separable convolution.
        kernel: the temporal convolution's taps.
        separable_kernel: the separable convolution's taps.
        pools: what the two blocks pool by.
        lowering: how convolutions are computed.
        dtype: the type of the activations.
    """

    n_classes: int
    filters: int = 8
    depth: int = 2
    separable_filters: int = 16
    kernel: int = 64
    separable_kernel: int = 16
    pools: tuple[int, int] = (4, 8)
    lowering: str = "auto"
    dtype: str = "float32"

    @nn.compact
    def __call__(self, signal: Signal | Spectra, *, train: bool = False, dropout: Rate = 0.25) -> Output:
        require_samples("EEGNet", signal, self.pools[0] * self.pools[1])
        sizes = (self.filters, self.depth, self.separable_filters, self.kernel, self.separable_kernel)
        branch = _Branch(*sizes, self.pools, True, self.lowering, name="branch")
        features = branch(signal.astype(compute_type(self.dtype)), train, Dropout(self, dropout, train))
        return Output(_classifier(self.n_classes)(features), {"features": features})

    @nn.nowrap
    def first_transform(self, samples: int) -> Transform | None:
        return Transform.where_faster(samples, self.kernel, self.pools[0], self.lowering)

    @nn.nowrap
    def project(self, params: Variables) -> Variables:
        return max_norm(params, {"branch/stem/spatial": _SPATIAL_NORM, "classifier/kernel": _CLASSIFIER_NORM})


class EEGNetFusion(Model):
    """EEGNet Fusion (Roots et al. 2020), as its authors released it: three EEGNets under one class layer.

    | Layer | Branch 1 | Branch 2 | Branch 3 |
    |---|---|---|---|
    | temporal convolution: filters x taps | 8 x 64 | 16 x 96 | 32 x 128 |
    | depthwise spatial convolution, pooling by 4 | 16 | 32 | 64 |
    | separable convolution, pooling by 8 | 16 x 8 | 32 x 16 | 64 x 32 |
    | one class layer | | | |

    Each branch is an `EEGNet` up to its class layer. Their features are `branch1`, `branch2` and `branch3`.

    Args:
        n_classes: the number of classes.
        filters: of each branch's temporal convolution.
        kernels: their taps.
        separable_filters: of each branch's separable convolution.
        separable_kernels: their taps.
        depth: spatial filters for each temporal one.
        pools: what the two blocks pool by.
        lowering: how convolutions are computed.
        dtype: the type of the activations.
    """

    n_classes: int
    filters: tuple[int, ...] = (8, 16, 32)
    kernels: tuple[int, ...] = (64, 96, 128)
    separable_filters: tuple[int, ...] = (16, 32, 64)
    separable_kernels: tuple[int, ...] = (8, 16, 32)
    depth: int = 2
    pools: tuple[int, int] = (4, 8)
    lowering: str = "auto"
    dtype: str = "float32"

    @nn.compact
    def __call__(self, signal: Signal | Spectra, *, train: bool = False, dropout: Rate = 0.5) -> Output:
        require_samples("EEGNet Fusion", signal, self.pools[0] * self.pools[1])
        sizes = (self.filters, self.separable_filters, self.kernels, self.separable_kernels)
        if len({len(values) for values in sizes}) != 1:
            raise InputError(
                "filters, kernels, separable_filters and separable_kernels need one value a branch"
            )
        signal, drop = signal.astype(compute_type(self.dtype)), Dropout(self, dropout, train)
        branches = {}
        for number, (filters, separable, kernel, taps) in enumerate(zip(*sizes, strict=True), 1):
            name = f"branch{number}"
            branch = _Branch(
                filters,
                self.depth,
                separable,
                kernel,
                taps,
                self.pools,
                False,
                self.lowering,
                max(self.kernels),
                name=name,
            )
            branches[name] = branch(signal, train, drop)
        features = jnp.concatenate(list(branches.values()), axis=-1)
        return Output(_classifier(self.n_classes)(features), {"features": features, **branches})

    @nn.nowrap
    def first_transform(self, samples: int) -> Transform | None:
        return Transform.where_faster(samples, max(self.kernels), self.pools[0], self.lowering)

    @nn.nowrap
    def project(self, params: Variables) -> Variables:
        spatial = {f"branch{n + 1}/stem/spatial": _SPATIAL_NORM for n in range(len(self.filters))}
        return max_norm(params, {**spatial, "classifier/kernel": _CLASSIFIER_NORM})


def _classifier(n_classes: int) -> nn.Dense:
    return nn.Dense(n_classes, kernel_init=nn.initializers.glorot_uniform(), name="classifier")
