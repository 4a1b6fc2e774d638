"""The state machine behind a stage's stop rule."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eegfuse.training.stage import StopRule

SEARCH, REFIT, DONE, FAILED = range(4)

Scalar = Float[Array, ""] | float


class Progress(NamedTuple):
    epoch: Int[Array, ""]  # epochs finished
    phase: Int[Array, ""]
    best_epoch: Int[Array, ""]
    best_accuracy: Float[Array, ""]
    best_loss: Float[Array, ""]  # on the validation trials; it settles ties in accuracy
    best_train_loss: Float[Array, ""]  # without dropout
    refit_deadline: Int[Array, ""]

    @classmethod
    def initial(cls) -> "Progress":
        zero, worst = jnp.int32(0), jnp.float32(jnp.inf)
        return cls(zero, jnp.int32(SEARCH), zero, -worst, worst, worst, zero)


def after_epoch(
    rule: StopRule,
    progress: Progress,
    train_loss: Scalar,
    loss: Scalar,
    accuracy: Scalar,
    fitted_loss: Scalar,
) -> tuple[Progress, Bool[Array, ""], Bool[Array, ""]]:
    """The next progress, whether this epoch is the best so far, and whether to restore the best now.

    `loss` and `accuracy` are the validation trials'; `fitted_loss` is the same loss on training trials.
    """
    epoch = progress.epoch + 1
    searching = (progress.phase == SEARCH) & (rule.patience > 0)
    tied = (accuracy == progress.best_accuracy) & (loss < progress.best_loss)
    too_early = epoch <= jnp.minimum(rule.patience, rule.search_epochs)
    is_best = searching & ((accuracy > progress.best_accuracy) | tied | too_early)
    best_epoch = jnp.where(is_best, epoch, progress.best_epoch)
    restore = searching & ((epoch - best_epoch >= rule.patience) | (epoch >= rule.search_epochs))

    refitted = (loss <= progress.best_train_loss) | (epoch >= progress.refit_deadline)
    done = (epoch >= rule.epochs) | ((progress.phase == REFIT) & refitted)
    if rule.target_loss is not None:
        done |= train_loss <= rule.target_loss
    phase = jnp.select([~jnp.isfinite(train_loss), done, restore], [FAILED, DONE, REFIT], progress.phase)
    progress = Progress(
        epoch=epoch,
        phase=phase,
        best_epoch=best_epoch,
        best_accuracy=jnp.where(is_best, accuracy, progress.best_accuracy),
        best_loss=jnp.where(is_best, loss, progress.best_loss),
        best_train_loss=jnp.where(is_best, fitted_loss, progress.best_train_loss),
        refit_deadline=jnp.where(restore, epoch + best_epoch, progress.refit_deadline),
    )
    return progress, is_best, restore
