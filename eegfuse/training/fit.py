"""Pure functions that train and apply one lane. `vmap`, `lax.map` and sharding go outside them.

Loops have traced bounds: a lane takes only the steps that its own trials need, and one compiled program
serves any number of epochs. Under `vmap` that turns into a mask a lane.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from eegfuse.models.base import Model, Variables
from eegfuse.training.sampling import Batch, Pool
from eegfuse.training.stage import Stage, merged, part_of, probabilities
from eegfuse.training.stopping import DONE, SEARCH, Progress, after_epoch

DeviceTrials = Float[Array, "rows channels samples"]  # or `Spectra`, which are indexed alike

# Index arrays are padded to a multiple of this.
EVALUATION_BATCH = 16
HISTORY_COLUMNS = ("train_loss", "validation_loss", "validation_accuracy")


class LaneInputs(NamedTuple):
    """All that training knows of a lane. Test trials and their labels are not part of it."""

    rows: Int[Array, " positions"]  # into the shared signal: training trials, validation trials, padding
    labels: Int[Array, " positions"]
    groups: Int[Array, " positions"]  # the subject if there are several, else the run
    n_train: Int[Array, ""]
    n_all: Int[Array, ""]  # training and validation trials
    seed: UInt32[Array, "2"]
    learning_rate: Float[Array, ""]
    dropout: Float[Array, ""]
    weight_decay: Float[Array, ""]

    def key(self, stream: int) -> PRNGKeyArray:
        return jax.random.fold_in(jax.random.wrap_key_data(self.seed, impl="threefry2x32"), stream)


class StageState(NamedTuple):
    variables: Variables  # of the stage's model
    optimiser: optax.OptState
    best: Variables | None  # kept only for early stopping
    progress: Progress
    history: Float[Array, "epochs 3"]  # NaN until reached


def initialise(model: Model, lane: LaneInputs, trial_shape: tuple[int, ...]) -> Variables:
    return dict(model.init(lane.key(0), jnp.zeros((1, *trial_shape))))


def fit(stages: Sequence[Stage], variables: Variables, lane: LaneInputs, signal: DeviceTrials) -> Variables:
    """Trains one lane through all stages."""
    for number, stage in enumerate(stages):
        source = freeze(stage, variables, lane, signal) if stage.frozen else signal
        state = advance(stage, number, start(stage, variables), lane, source, stage.stop.epochs)
        variables = merged(variables, state.variables, stage.scope)
    return variables


def start(stage: Stage, variables: Variables) -> StageState:
    own = part_of(variables, stage.scope)
    return StageState(
        variables=own,
        optimiser=stage.optimiser.direction().init(_trainable(stage, own)),
        best=own if stage.stop.patience else None,
        progress=Progress.initial(),
        history=jnp.full((stage.stop.epochs, len(HISTORY_COLUMNS)), jnp.nan, jnp.float32),
    )


def freeze(stage: Stage, variables: Variables, lane: LaneInputs, signal: DeviceTrials) -> DeviceTrials:
    """The output of the stage's frozen parts for each of the lane's positions."""
    frozen = stage.frozen
    assert frozen is not None
    return _in_batches(lambda at: frozen(variables, signal[lane.rows[at]]), 0, lane.n_all, len(lane.rows))


def predict(
    model: Model, variables: Variables, rows: Int[Array, " positions"], count: Array, signal: DeviceTrials
) -> Float[Array, "positions classes"]:
    apply: Any = model.apply
    return _in_batches(lambda at: probabilities(apply(variables, signal[rows[at]])), 0, count, len(rows))


def advance(
    stage: Stage, number: int, state: StageState, lane: LaneInputs, source: DeviceTrials, epochs: Array | int
) -> StageState:
    """Trains for `epochs` more epochs, or until the stop rule ends the stage."""
    last = state.progress.epoch + epochs
    rows = jnp.arange(len(lane.rows)) if stage.frozen else lane.rows

    def epoch(state: StageState) -> StageState:
        searching = (state.progress.phase == SEARCH) & (stage.stop.patience > 0)
        pool = Pool(source, rows, lane.labels, lane.groups, jnp.where(searching, lane.n_train, lane.n_all))
        key = jax.random.fold_in(lane.key(1 + number), state.progress.epoch)
        state, train_loss = _train_epoch(stage, state, lane, pool, key)
        return _close_epoch(stage, state, lane, pool, train_loss)

    return jax.lax.while_loop(lambda s: (s.progress.phase < DONE) & (s.progress.epoch < last), epoch, state)


def _trainable(stage: Stage, variables: Variables) -> Variables:
    params = variables["params"]
    return params if stage.trainable is None else {name: params[name] for name in stage.trainable}


def train_step(
    stage: Stage, variables: Variables, moments: Any, batch: Batch, lane: LaneInputs, rate: Array, key: Array
) -> tuple[Variables, Any, Array]:
    def objective(params: Variables) -> tuple[Array, Variables]:
        output, statistics = stage.model.apply(
            variables | {"params": variables["params"] | params},
            batch.inputs,
            train=True,
            dropout=lane.dropout,
            rngs={"dropout": key},
            mutable=["batch_stats"] if "batch_stats" in variables else [],
        )
        return stage.loss(output, batch).mean(), dict(statistics)

    params = _trainable(stage, variables)
    (loss, statistics), gradients = jax.value_and_grad(objective, has_aux=True)(params)
    directions, moments = stage.optimiser.direction().update(gradients, moments)
    params = jax.tree.map(lambda p, d: p - rate * (d + lane.weight_decay * p), params, directions)
    params = stage.model.project(variables["params"] | params)
    return variables | statistics | {"params": params}, moments, loss


def _train_epoch(
    stage: Stage, state: StageState, lane: LaneInputs, pool: Pool, key: PRNGKeyArray
) -> tuple[StageState, Array]:
    order_key, steps_key = jax.random.split(key)
    order = pool.shuffled(order_key)
    n_steps, size = stage.sampler.steps(pool.count), stage.sampler.batch_size

    def step(index: Array, carry: tuple[Variables, Any, Array]) -> tuple[Variables, Any, Array]:
        variables, moments, total = carry
        batch_key, dropout_key = jax.random.split(jax.random.fold_in(steps_key, index))
        batch = stage.sampler.draw(batch_key, pool, order[(index * size + jnp.arange(size)) % pool.count])
        factor = stage.optimiser.schedule(state.progress.epoch * n_steps + index, stage.stop.epochs * n_steps)
        rate = lane.learning_rate * factor
        variables, moments, loss = train_step(stage, variables, moments, batch, lane, rate, dropout_key)
        return variables, moments, total + loss

    variables, moments, total = jax.lax.fori_loop(
        0, n_steps, step, (state.variables, state.optimiser, jnp.float32(0))
    )
    return state._replace(variables=variables, optimiser=moments), total / n_steps


def _close_epoch(
    stage: Stage, state: StageState, lane: LaneInputs, pool: Pool, train_loss: Array
) -> StageState:
    loss, accuracy = _validate(stage, state.variables, lane, pool) if stage.stop.patience else (jnp.nan,) * 2
    history = state.history.at[state.progress.epoch].set(jnp.array([train_loss, loss, accuracy]))
    progress, is_best, restore = after_epoch(stage.stop, state.progress, train_loss, loss, accuracy)
    state = state._replace(progress=progress, history=history)
    if state.best is None:
        return state
    best = optax.tree.where(is_best, state.variables, state.best)
    return state._replace(best=best, variables=optax.tree.where(restore, best, state.variables))


def _validate(stage: Stage, variables: Variables, lane: LaneInputs, pool: Pool) -> tuple[Array, Array]:
    def score(at: Array) -> Array:
        batch = Batch(pool.source[pool.rows[at]], jax.nn.one_hot(pool.labels[at], stage.sampler.n_classes))
        output: Any = stage.model.apply(variables, batch.inputs)
        correct = probabilities(output).argmax(axis=1) == pool.labels[at]
        return jnp.stack([stage.loss(output, batch), correct], axis=1)

    totals = _in_batches(score, lane.n_train, lane.n_all, len(pool.rows)).sum(axis=0)
    loss, accuracy = totals / (lane.n_all - lane.n_train)
    return loss, accuracy


def _in_batches(function: Callable[[Array], Array], first: Array | int, stop: Array, size: int) -> Array:
    """`function` of the positions from `first` to `stop`, at the front of `size` rows; the rest is zero."""
    offsets = jnp.arange(EVALUATION_BATCH)
    traced = jax.jit(function)  # so that asking for its shape does not trace it a second time
    result = jax.eval_shape(traced, offsets)

    def fill(index: Array, results: Array) -> Array:
        positions = first + index * EVALUATION_BATCH + offsets
        values = traced(jnp.minimum(positions, stop - 1))
        real = (positions < stop).reshape(-1, *[1] * (values.ndim - 1))
        return jax.lax.dynamic_update_slice_in_dim(
            results, jnp.where(real, values, 0), index * len(offsets), 0
        )

    n_batches = (stop - first + EVALUATION_BATCH - 1) // EVALUATION_BATCH
    return jax.lax.fori_loop(0, n_batches, fill, jnp.zeros((size, *result.shape[1:]), result.dtype))
