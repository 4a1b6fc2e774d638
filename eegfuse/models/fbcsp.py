"""The fitted half of filter-bank CSP (Ang et al. 2012). It has no trained parameters."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegfuse.models.base import Model, Output, Rate
from eegfuse.signal.csp import contrast_count

TABLE_SIZE = 256
SMALLEST_POWER = 1e-10  # CSP filters have unit power on the training trials


class FilterBankCSP(Model):
    """Log power shares of CSP filters under a naive Bayes classifier, from each band's covariance.

    A Parzen density needs every training trial, whose number differs from lane to lane. So each feature's
    log likelihood ratio is kept as a table, which is zero for a feature that was not selected.
    """

    n_classes: int
    pairs: int
    confined: bool = False  # ignores the mixtures of electrodes that had no signal in training
    hears_loudness: bool = False  # has the variable `as_shares`, which is 0 where a class differs in loudness

    @nn.compact
    def __call__(
        self,
        signal: Float[Array, "batch band_channels channels"],
        *,
        train: bool = False,
        dropout: Rate = 0.0,
    ) -> Output:
        batch, _, channels = signal.shape
        covariances = signal.reshape(batch, -1, channels, channels)
        contrasts, bands, width = contrast_count(self.n_classes), covariances.shape[1], 2 * self.pairs

        def fitted(name: str, *shape: int) -> Array:
            return self.variable("fitted", name, jnp.zeros, shape).value

        filters = fitted("filters", contrasts, bands, width, channels)
        if self.confined:
            held = self.variable("fitted", "held", jnp.eye, channels).value
            filters = jnp.matmul(filters, held, precision="highest")
        # Accelerators would round the factors to fewer bits than these small differences need.
        power = jnp.einsum("kbfc,tbcd,kbfd->tkbf", filters, covariances, filters, precision="highest")
        power = jnp.maximum(power, SMALLEST_POWER)
        totals = power.sum(axis=-1, keepdims=True)
        if self.hears_loudness:
            totals = jnp.where(self.variable("fitted", "as_shares", jnp.ones, ()).value > 0, totals, 1)
        features = jnp.log(power / totals).reshape(batch, -1)

        grids, tables = (fitted(name, features.shape[1], TABLE_SIZE) for name in ("grids", "log_ratios"))
        evidence = jax.vmap(jnp.interp, (1, 0, 0), 1)(features, grids, tables)
        log_odds = evidence.reshape(batch, contrasts, -1).sum(axis=-1) + fitted("prior_log_odds", contrasts)
        if contrasts == 1:
            log_odds = jnp.concatenate([log_odds, -log_odds], axis=1)
        return Output(jax.nn.log_sigmoid(log_odds), {"features": features})
