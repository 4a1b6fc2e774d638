"""Fusions after Amin et al. 2019: branches side by side, a joining layer and a head."""

from collections.abc import Iterable, Mapping
from dataclasses import field

import flax.linen as nn
import jax.numpy as jnp
from flax.core import FrozenDict
from jaxtyping import Array, Float

from eegfuse.errors import InputError
from eegfuse.layers.dropout import Dropout
from eegfuse.models.amin import AminCNN, own_band
from eegfuse.models.base import Model, Output, Rate, Signal, Variables

# Crops are the last axis, like a signal's samples, so that the sampler can draw one of them.
CropFeatures = Float[Array, "batch features crops"]


class Joining(Model):
    """A linear layer on the branches' features, and a class layer through which they train together."""

    n_classes: int
    units: int

    @nn.compact
    def __call__(self, signal: CropFeatures, *, train: bool = False, dropout: Rate = 0.5) -> Output:
        x = nn.Dense(self.units, name="linear")(Dropout(self, dropout, train)(signal.swapaxes(1, 2)))
        return Output.of_views(nn.Dense(self.n_classes, name="classifier")(x), {"features": x})


class MLPHead(Model):
    n_classes: int
    hidden: tuple[int, ...] = (50, 50)

    @nn.compact
    def __call__(self, signal: CropFeatures, *, train: bool = False, dropout: Rate = 0.5) -> Output:
        drop = Dropout(self, dropout, train)
        x = signal.swapaxes(1, 2)
        for number, units in enumerate(self.hidden, 1):
            x = drop(nn.elu(nn.Dense(units, name=f"hidden{number}")(x)))
        return Output.of_views(nn.Dense(self.n_classes, name="classifier")(x), {"features": x})


class AutoencoderHead(Model):
    """The class layer reads the code, of which the reconstruction is a linear function."""

    n_classes: int
    hidden: int = 100

    @nn.compact
    def __call__(self, signal: CropFeatures, *, train: bool = False, dropout: Rate = 0.5) -> Output:
        code = jnp.tanh(nn.Dense(self.hidden, name="encoder")(signal.swapaxes(1, 2)))
        reconstruction = nn.Dense(signal.shape[1], name="decoder")(code).swapaxes(1, 2)
        views = nn.Dense(self.n_classes, name="classifier")(Dropout(self, dropout, train)(code))
        return Output.of_views(views, {"features": code, "reconstruction": reconstruction})


class OnFeatures(Model):
    """A user's head, which takes (batch, features)."""

    network: Model

    def __call__(self, signal: CropFeatures, *, train: bool = False, dropout: Rate = 0.0) -> Output:
        return self.network(signal[..., 0], train=train, dropout=dropout)


class _Fusion(Model):
    """Branches, a joining layer and a head.

    The output's features include each branch's, as `cnn1`, `cnn1_logits`, `cnn1_views` and so on. They also
    include the results of the methods `branch_views` and `head_inputs`, under those names. `dropout` may be a
    rate for each branch by name, with that of the later layers under "".
    """

    n_classes: int
    # Flax keeps the variables of each under `branches_NAME`.
    branches: Mapping[str, Model] = field(default_factory=FrozenDict)
    joined: int = 256

    def setup(self) -> None:
        self.joining = Joining(self.n_classes, self.joined) if self.joined else None

    def __call__(
        self, signal: Signal, *, train: bool = False, dropout: Rate | Mapping[str, Rate] = 0.5
    ) -> Output:
        rates = dropout if isinstance(dropout, Mapping) else dict.fromkeys([*self.branches, ""], dropout)
        outputs = {name: self._branch(name, signal, train, rates[name]) for name in self.branches}
        x = _side_by_side(output.features["features"] for output in outputs.values())
        if self.joining:
            logits, features = self.joining(x, train=train, dropout=rates[""])
            x = features["features"].swapaxes(1, 2)
        if self.head:
            logits, features = self.head(x, train=train, dropout=rates[""])
        views = _side_by_side(output.features["views"] for output in outputs.values())
        features |= {"branch_views": views, "head_inputs": x}
        for name, (own_logits, own) in outputs.items():
            features |= {name: own["features"], f"{name}_logits": own_logits, f"{name}_views": own["views"]}
        return Output(logits, features)

    def branch_views(self, signal: Signal) -> CropFeatures:
        """The branches' own logits for each crop."""
        return self(signal).features["branch_views"]

    def head_inputs(self, signal: Signal) -> CropFeatures:
        return self(signal).features["head_inputs"]

    @nn.nowrap
    def _branch(self, name: str, signal: Signal, train: bool, dropout: Rate) -> Output:
        """Its `features` and `views` have an axis of crops."""
        return self.branches[name](signal, train=train, dropout=dropout)


class FusedNetworks(_Fusion):
    """The model of a `FeatureFusion`. Its branches may crop differently, so a trial counts as one crop."""

    columns: Mapping[str, tuple[int, ...]] = field(default_factory=FrozenDict)  # unless a branch reads all
    head: Model | None = None

    @nn.nowrap
    def project(self, params: Variables) -> Variables:
        scopes = {f"branches_{name}": branch for name, branch in self.branches.items()}
        return params | {scope: branch.project(params[scope]) for scope, branch in scopes.items()}

    @nn.nowrap
    def _branch(self, name: str, signal: Signal, train: bool, dropout: Rate) -> Output:
        own = signal[..., slice(*self.columns[name])] if name in self.columns else signal
        output = super()._branch(name, own, train, dropout)
        features = {"features": trial_features(name, output)[:, None], "views": output.logits[:, None]}
        return Output(output.logits, features)


def trial_features(name: str, output: Output) -> Float[Array, "batch features"]:
    """A branch's `features`, or its only named array. Those of several views are averaged."""
    named = {key: value for key, value in output.features.items() if key != "views"}
    features = named.get("features", next(iter(named.values())) if len(named) == 1 else None)
    if features is None or features.shape[:1] != output.logits.shape[:1]:
        raise InputError(
            f'The branch {name} must return its logits and {{"features": features}}, a row for each trial.'
        )
    views = output.features.get("views")
    if views is not None and features.ndim > 2 and features.shape[1] == views.shape[1]:
        features = features.mean(axis=1)
    return features.reshape(len(features), -1).astype(jnp.float32)


class _AminFusion(_Fusion):
    def __post_init__(self) -> None:
        if not self.branches:
            self.branches = {f"cnn{n}": AminCNN(self.n_classes, n, band=own_band(n)) for n in range(1, 5)}
        super().__post_init__()

    def setup(self) -> None:
        super().setup()
        self.head = self.new_head()

    @nn.nowrap
    def new_head(self) -> Model | None:
        raise NotImplementedError


class MultiLayerCNN(_AminFusion):
    """The joined branches without a head, as they are trained together."""

    @nn.nowrap
    def new_head(self) -> None:
        return None


class MCNN(_AminFusion):
    """MCNN (Amin et al. 2019): four CNNs fused by an MLP, for signal of 0-40 Hz at 250 Hz.

    | Layer | Output for each 2 s crop |
    |---|---|
    | CNN-1 (7-13 Hz), CNN-2 (13-31 Hz), CNN-3 (7-31 Hz) and CNN-4, up to their class layers | 4 x 1,024 |
    | linear joining layer | 256 |
    | dense layer, ELU, dropout | 50 |
    | dense layer, ELU, dropout | 50 |
    | class layer | classes |

    A trial gets the mean of its crops' probabilities. The features hold each branch's own logits too, as
    `cnn1_logits` and so on.

    Args:
        n_classes: the number of classes.
        branches: an `AminCNN` for each name; by default the table's.
        joined: the joining layer's units, which the paper does not give; 0 leaves it out.
        hidden: the units of the MLP's layers.
    """

    hidden: tuple[int, ...] = (50, 50)

    @nn.nowrap
    def new_head(self) -> Model:
        return MLPHead(self.n_classes, self.hidden)


class CCNN(_AminFusion):
    """CCNN (Amin et al. 2019): four CNNs fused by an autoencoder, for signal of 0-40 Hz at 250 Hz.

    | Layer | Output for each 2 s crop |
    |---|---|
    | CNN-1 (7-13 Hz), CNN-2 (13-31 Hz), CNN-3 (7-31 Hz) and CNN-4, up to their class layers | 4 x 1,024 |
    | linear joining layer | 256 |
    | encoder: dense layer, tanh | 100 |
    | decoder: linear layer, as the feature `reconstruction` | 256 |
    | dropout and class layer, on the code | classes |

    The paper first trains the reconstruction to match another trial of the same class.

    Args:
        n_classes: the number of classes.
        branches: an `AminCNN` for each name; by default the table's.
        joined: the joining layer's units, which the paper does not give; 0 leaves it out.
        code: the encoder's units.
    """

    code: int = 100

    @nn.nowrap
    def new_head(self) -> Model:
        return AutoencoderHead(self.n_classes, self.code)


def _side_by_side(parts: Iterable[Float[Array, "batch crops _"]]) -> CropFeatures:
    return jnp.concatenate(list(parts), axis=-1).swapaxes(1, 2)
