"""Pure functions that train and apply one lane. `vmap`, `lax.map` and sharding go outside them.

Loops have traced bounds: a lane takes only the steps that its own trials need, and one compiled program
serves any number of epochs. Under `vmap`, all lanes step together and each has its own stop mask.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax.core import DenyList
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from eegfuse.models.base import Model, Output, Variables
from eegfuse.training.freezing import covered, norms_at_rest
from eegfuse.training.pool import Pool, Unlabelled
from eegfuse.training.sampling import Batch
from eegfuse.training.settings import TracedSettings
from eegfuse.training.stage import Stage, merged, probabilities, settings_of
from eegfuse.training.stopping import DONE, SEARCH, Progress, after_epoch

DeviceTrials = Float[Array, "rows channels samples"]  # or `Spectra`, which are indexed alike

# Index arrays are padded to a multiple of this.
EVALUATION_BATCH = 16
# The collections that no step changes, unless through a gradient.
_CONSTANT = ("params", "fitted", "settings")
HISTORY_COLUMNS = ("train_loss", "validation_loss", "validation_accuracy")


class LaneInputs(NamedTuple):
    """All that training knows of a lane: no test label, and no test trial unless the method asks."""

    rows: Int[Array, " positions"]  # into the shared signal: training trials, validation trials, padding
    labels: Int[Array, " positions"]
    groups: Int[Array, " positions"]  # the subject if there are several, else the run
    n_train: Int[Array, ""]
    n_all: Int[Array, ""]  # training and validation trials
    seed: UInt32[Array, "2"]
    settings: TracedSettings
    ages: Int[Array, " positions"] | None = None  # as in `Lane`
    subjects: Int[Array, " positions"] | None = None
    summary: Any = None  # for a solver, from the method's `summariser`
    unlabelled: Unlabelled | None = None

    def as_seen_by(self, stage: Stage) -> "LaneInputs":
        """With the settings and random numbers of the member that the stage trains."""
        settings = settings_of(stage.member, self.settings) if stage.member else self.settings
        seed = (
            jnp.asarray(self.seed).at[1].set(self.seed[1] ^ stage.streams[0]) if stage.streams else self.seed
        )
        return self._replace(settings=settings, seed=seed)

    def key(self, stream: int) -> PRNGKeyArray:
        return jax.random.fold_in(jax.random.wrap_key_data(self.seed, impl="threefry2x32"), stream)


class StageState(NamedTuple):
    variables: Variables  # of the stage's model
    optimiser: optax.OptState
    best: Variables | None  # kept only for early stopping
    progress: Progress
    history: Float[Array, "epochs 3"]  # NaN until reached
    best_optimiser: optax.OptState | None


class Place(NamedTuple):
    """How far an epoch has come."""

    step: Int[Array, ""]
    loss: Float[Array, ""]  # the sum over its steps

    @classmethod
    def first(cls) -> "Place":
        return cls(jnp.int32(0), jnp.float32(0))


class Predicted(NamedTuple):
    probabilities: Float[Array, "positions classes"]
    branches: dict[str, Float[Array, "positions classes"]]  # of each branch with a class layer of its own
    features: dict[str, Float[Array, "positions ..."]]  # those that were asked for


def initialise(model: Model, key: PRNGKeyArray, trial_shape: tuple[int, ...]) -> Variables:
    return dict(model.init(key, jnp.zeros((1, *trial_shape)), mutable=DenyList(("intermediates", "losses"))))


def fit(
    model: Model, stages: Sequence[Stage], variables: Variables, lane: LaneInputs, signal: DeviceTrials
) -> tuple[Variables, dict[str, Float[Array, "epochs 3"]]]:
    """Trains one lane through all stages. Returns its variables, and each stage's history."""
    histories = {}
    for number, stage in enumerate(stages):
        source = freeze(model, stage, variables, lane, signal) if stage.frozen else signal
        state = advance(stage, number, start(stage, variables, lane), lane, source, stage.stop.epochs)
        variables, histories[stage.name] = stage.returned(variables, state.variables), state.history
    return variables, histories


def start(stage: Stage, variables: Variables, lane: LaneInputs) -> StageState:
    own, lane = stage.taken(variables), lane.as_seen_by(stage)
    rate = lane.settings[stage.optimiser.setting]
    optimiser = stage.optimiser.at(rate, lane.settings).init(_trainable(stage, own))
    return StageState(
        variables=own,
        optimiser=optimiser,
        best=own if stage.stop.patience else None,
        progress=Progress.initial(),
        history=jnp.full((stage.stop.epochs, len(HISTORY_COLUMNS)), jnp.nan, jnp.float32),
        best_optimiser=optimiser if stage.stop.patience else None,
    )


def freeze(
    model: Model, stage: Stage, variables: Variables, lane: LaneInputs, signal: DeviceTrials
) -> DeviceTrials:
    """The output of the stage's frozen parts for each of its trials."""

    def frozen(at: Array) -> Array:
        if callable(stage.frozen):
            return stage.frozen(variables, signal[lane.rows[at]])
        output: Any = model.apply(variables, signal[lane.rows[at]])
        return output.features[stage.frozen]

    return in_batches(frozen, *span(stage, lane), len(lane.rows))


def predict(
    model: Model,
    variables: Variables,
    rows: Int[Array, " positions"],
    count: Array,
    signal: DeviceTrials,
    features: Sequence[str] = (),
) -> Predicted:
    def predicted(at: Array) -> Predicted:
        output: Any = model.apply(variables, signal[rows[at]])
        branches = {name: probabilities(Output(logits, {})) for name, logits in output.branch_logits.items()}
        return Predicted(probabilities(output), branches, {name: output.features[name] for name in features})

    return in_batches(predicted, 0, count, len(rows))


def advance(
    stage: Stage, number: int, state: StageState, lane: LaneInputs, source: DeviceTrials, epochs: Array | int
) -> StageState:
    """Trains for `epochs` more epochs, or until the stop rule ends the stage."""
    last, lane = state.progress.epoch + epochs, lane.as_seen_by(stage)
    trials = _pool_of(stage, lane, source)

    def is_running(state: StageState) -> Array:
        return (state.progress.phase < DONE) & (state.progress.epoch < last)

    def epoch(state: StageState) -> StageState:
        running = is_running(state)
        pool, n_steps, step = _epoch(stage, number, state, lane, trials)
        # `vmap` goes over a loop's body several times, unless that is a `jit` whose inputs all vary by lane.
        zero = 0 * n_steps
        carry = state.variables, state.optimiser, zero.astype(jnp.float32)
        with jax.named_scope("steps"):
            variables, moments, total = jax.lax.fori_loop(zero, n_steps * running, jax.jit(step), carry)
        state = state._replace(variables=variables, optimiser=moments)
        return _close_epoch(stage, state, lane, pool, total / n_steps, running)

    with jax.named_scope("epochs"):
        return jax.lax.while_loop(lambda state: _in_any_lane(is_running(state)), epoch, state)


def single_step(
    stage: Stage, number: int, state: StageState, place: Place, lane: LaneInputs, source: DeviceTrials
) -> tuple[StageState, Place, Array]:
    """One of `advance`'s steps, and its loss. After the stage's end nothing changes, and the loss is NaN."""
    lane, running = lane.as_seen_by(stage), state.progress.phase < DONE
    pool, n_steps, step = _epoch(stage, number, state, lane, _pool_of(stage, lane, source))
    variables, moments, loss = step(place.step, (state.variables, state.optimiser, jnp.float32(0)))
    stepped = state._replace(variables=variables, optimiser=moments), Place(place.step + 1, place.loss + loss)
    state, place = optax.tree.where(running, stepped, (state, place))
    closes = running & (place.step == n_steps)
    state = jax.lax.cond(
        _in_any_lane(closes),
        lambda: _close_epoch(stage, state, lane, pool, place.loss / n_steps, closes),
        lambda: state,
    )
    return state, optax.tree.where(closes, Place.first(), place), jnp.where(running, loss, jnp.nan)


@jax.custom_batching.custom_vmap
def _in_any_lane(condition: Array) -> Array:
    """One condition for all vmapped lanes. With one for each, a loop would rewrite its whole state."""
    return condition


_in_any_lane.def_vmap(lambda size, batched, conditions: (_in_any_lane(conditions.any(axis=0)), False))


def _replaced_if(condition: Array, new: Any, old: Any) -> Any:
    """`where`, but free unless some lane's condition holds. A loop works in place; `cond` copies."""
    trips = _in_any_lane(condition).astype(jnp.int32)
    return jax.lax.fori_loop(0, trips, lambda _, kept: optax.tree.where(condition, new, kept), old)


def span(stage: Stage, lane: LaneInputs) -> tuple[Array | int, Array]:
    """The first position of the stage's trials, and the one after the last."""
    if stage.trials == "held_out":  # a lane with one trial a class holds none out
        return lane.n_train * (lane.n_train < lane.n_all), lane.n_all
    return 0, lane.n_train if stage.trials == "training" else lane.n_all


def _trainable(stage: Stage, variables: Variables) -> Variables:
    return covered(stage.trainable, variables["params"])


def training_loss(stage: Stage, variables: Variables, batch: Batch, key: Array) -> tuple[Array, Variables]:
    """The batch's mean loss plus what the model sows in `losses`, and the collections that it has changed."""

    def applied(inputs: Any) -> Any:
        with norms_at_rest(stage.trainable):
            return stage.model.apply(
                variables,
                inputs,
                train=True,
                dropout=stage.dropout(batch.settings),
                rngs={"dropout": key},
                mutable=[*(name for name in variables if name not in _CONSTANT), "losses"],
            )

    if batch.unlabelled is None:
        output, changed = applied(batch.inputs)
    else:
        both, changed = applied(jnp.concatenate([batch.inputs, batch.unlabelled]))
        output, of_unlabelled = _halves(both, jax.eval_shape(lambda: tuple(applied(batch.inputs)[0])))
        batch = batch.replace(unlabelled_output=of_unlabelled)
    changed, losses = dict(changed), jnp.asarray(stage.loss(output, batch))
    sown = sum(jnp.mean(each) for each in jax.tree.leaves(changed.pop("losses", ())))
    return (losses if batch.weights is None else losses * batch.weights).mean() + sown, changed


def _halves(both: Output, half_shapes: Any) -> tuple[Output, Output]:
    """The outputs of a batch's two halves. They share a feature that does not grow with the batch."""

    def half(number: int) -> Output:
        def part(whole: Any, like: Any) -> Any:
            return whole if jnp.shape(whole) == like.shape else jnp.split(whole, 2)[number]

        return Output(*jax.tree.map(part, tuple(both), half_shapes))

    return half(0), half(1)


def train_step(
    stage: Stage, variables: Variables, moments: Any, batch: Batch, rate: Array, key: Array
) -> tuple[Variables, Any, Array]:
    def objective(params: Variables) -> tuple[Array, Variables]:
        return training_loss(stage, merged(variables, {"params": params}), batch, key)

    params = _trainable(stage, variables)
    (loss, statistics), gradients = jax.value_and_grad(objective, has_aux=True)(params)
    if optax.tree.get_all_with_path(moments, "learning_rate"):  # `inject_hyperparams` keeps it in the state
        moments = optax.tree.set(moments, learning_rate=rate)
    updates, moments = stage.optimiser.at(rate, batch.settings).update(
        gradients, moments, params, value=loss, grad=gradients, value_fn=lambda own: objective(own)[0]
    )
    params = stage.model.project(merged(variables["params"], optax.apply_updates(params, updates)))
    learnt = {
        name: covered(stage.trainable, tree) for name, tree in (statistics | {"params": params}).items()
    }
    return merged(variables, learnt), moments, loss


def _pool_of(stage: Stage, lane: LaneInputs, source: DeviceTrials) -> Pool:
    """All the stage's trials."""
    first, stop = span(stage, lane)
    columns = lane.rows, lane.labels, lane.groups, lane.subjects
    rows, labels, groups, subjects = jax.tree.map(lambda each: jnp.roll(each, -first), columns)
    rows = jnp.arange(len(rows)) if stage.frozen else rows
    return Pool(source, rows, labels, groups, stop - first, subjects, lane.unlabelled)


def _epoch(
    stage: Stage, number: int, state: StageState, lane: LaneInputs, trials: Pool
) -> tuple[Pool, Array, Callable[..., tuple[Variables, Any, Array]]]:
    """The coming epoch's trials, its number of steps, and the body of a loop over them."""
    searching = (state.progress.phase == SEARCH) & (stage.stop.patience > 0)
    pool = trials._replace(count=jnp.where(searching, lane.n_train, trials.count))
    key = jax.random.fold_in(
        lane.key(1 + (stage.streams[1] if stage.streams else number)), state.progress.epoch
    )
    order_key, steps_key = jax.random.split(key)
    order = pool.shuffled(order_key)
    n_steps, size = stage.sampler.steps(pool.count), stage.sampler.batch_size

    def step(index: Array, carry: tuple[Variables, Any, Array]) -> tuple[Variables, Any, Array]:
        variables, moments, total = carry
        batch_key, dropout_key = jax.random.split(jax.random.fold_in(steps_key, index))
        positions = order[(index * size + jnp.arange(size)) % pool.count]
        done, planned = state.progress.epoch * n_steps + index, stage.stop.epochs * n_steps
        progress = done / jnp.maximum(planned - 1, 1)
        batch = stage.sampler.draw(batch_key, pool, positions, lane.settings, progress)
        rate = stage.optimiser.rate(done, planned, lane.settings)
        variables, moments, loss = train_step(stage, variables, moments, batch, rate, dropout_key)
        return variables, moments, total + loss

    return pool, n_steps, step


def _close_epoch(
    stage: Stage, state: StageState, lane: LaneInputs, pool: Pool, train_loss: Array, running: Array
) -> StageState:
    scores = _validate(stage, state.variables, lane, pool) if stage.stop.patience else (jnp.nan,) * 3
    history = state.history.at[state.progress.epoch].set(jnp.array([train_loss, *scores[:2]]))
    progress, is_best, restore = after_epoch(stage.stop, state.progress, train_loss, *scores)
    progress, history = optax.tree.where(running, (progress, history), (state.progress, state.history))
    state = state._replace(progress=progress, history=history)
    if state.best is None:
        return state
    now = state.variables, state.optimiser
    best = _replaced_if(is_best & running, now, (state.best, state.best_optimiser))
    with jax.named_scope("restoring"):
        variables, optimiser = _replaced_if(restore & running, best, now)
    return StageState(variables, optimiser, best[0], progress, history, best[1])


def _validate(stage: Stage, variables: Variables, lane: LaneInputs, pool: Pool) -> tuple[Array, Array, Array]:
    """The validation trials' loss and balanced accuracy, and the loss of as many training trials."""
    count = lane.n_all - lane.n_train
    weights = pool._replace(count=lane.n_all).class_weights(stage.sampler.layout.n_classes, lane.n_train)

    def score(numbers: Array) -> Array:
        number, held_out = numbers // 2, numbers % 2 == 0
        at = jnp.where(held_out, lane.n_train + number, number * lane.n_train // count)
        batch = stage.sampler.whole(pool, at, lane.settings)
        if batch.unlabelled is not None:
            batch = batch.replace(unlabelled_output=stage.model.apply(variables, batch.unlabelled))
        output: Any = stage.model.apply(variables, batch.inputs)
        loss = jnp.broadcast_to(stage.loss(output, batch), at.shape)
        correct = (probabilities(output).argmax(axis=1) == pool.labels[at]) * weights[pool.labels[at]]
        return jnp.where(jnp.stack([held_out, held_out, ~held_out]), jnp.stack([loss, correct, loss]), 0).T

    return tuple(in_batches(score, 0, 2 * count, 2 * len(pool.rows)).sum(axis=0) / count)


def in_batches(function: Callable[[Array], Any], first: Array | int, stop: Array, size: int) -> Any:
    """`function` of the positions from `first` to `stop`, at the front of `size` rows; the rest is zero."""
    offsets = jnp.arange(EVALUATION_BATCH)
    traced = jax.jit(function)  # so that asking for its shape does not trace it a second time

    def fill(index: Array, results: Any) -> Any:
        positions = first + index * EVALUATION_BATCH + offsets

        def put(result: Array, values: Array) -> Array:
            real = (positions < stop).reshape(-1, *[1] * (values.ndim - 1))
            return jax.lax.dynamic_update_slice_in_dim(
                result, jnp.where(real, values, 0), index * len(real), 0
            )

        return jax.tree.map(put, results, traced(jnp.minimum(positions, stop - 1)))

    empty = jax.tree.map(
        lambda one: jnp.zeros((size, *one.shape[1:]), one.dtype), jax.eval_shape(traced, offsets)
    )
    with jax.named_scope("batches"):
        return jax.lax.fori_loop(0, (stop - first + EVALUATION_BATCH - 1) // EVALUATION_BATCH, fill, empty)
