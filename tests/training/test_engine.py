"""A lane's result depends on that lane alone, however it is run."""

import threading
from collections import Counter
from copy import deepcopy
from dataclasses import replace
from itertools import groupby
from unittest.mock import Mock

import chex
import jax
import numpy as np
import pytest

from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment, folds_of, prepare_data
from eegfuse.runs.progress import Estimate
from eegfuse.training import fit
from eegfuse.training.lanes import Lane, lane_inputs
from eegfuse.training.runtime import chunk, engine
from eegfuse.training.runtime.placement import Execution, place
from eegfuse.training.runtime.programs import Arrangement, programs_for
from eegfuse.training.stage import Optimiser, StopRule, cosine, merged
from eegfuse.training.stopping import DONE, FAILED, REFIT, SEARCH, Progress, after_epoch
from tests.toys import Staged, corpus_of, recordings_of

METHOD = Staged()
MODES = ("map", "vmap")


@pytest.fixture(scope="module")
def data(toy_methods):
    return prepare_data(Experiment("staged"), corpus_of(recordings_of()))


@pytest.fixture(scope="module")
def lanes(data):
    folds = folds_of(Experiment("staged", protocol="sessions"), data.trials)
    return [Lane.of(data.trials, fold.name, 0, fold.train, fold.test) for fold in folds]


@pytest.fixture(scope="module")
def reference(data, lanes):
    return train(data, lanes)


def train(data, lanes, mode="map", method=METHOD, inputs=None, memory_gb=None):
    inputs = data.inputs if inputs is None else inputs
    return engine.train_lanes(method, data.layout, inputs, lanes, Execution(mode, memory_gb))


def assert_same(results, expected, tolerance=2e-4):
    assert len(results) == len(expected)
    for ours, theirs in zip(results, expected, strict=True):
        assert ours.failure is None
        chex.assert_tree_all_finite(ours[:2])
        # The curves hold NaN where nothing was validated, and must do so in the same places.
        chex.assert_trees_all_close(ours[:3], theirs[:3], atol=tolerance, rtol=tolerance)


@pytest.mark.slow
def test_lanes_learn_and_stop_at_different_epochs(data, lanes, reference):
    for lane, result in zip(lanes, reference, strict=True):
        assert np.mean(result.probabilities.argmax(axis=1) == data.trials.labels[lane.test]) > 0.8
    assert len({len(result.histories["body"]) for result in reference}) > 1


@pytest.mark.slow
def test_vmap_agrees_with_map(data, lanes, reference):
    assert_same(train(data, lanes, "vmap"), reference)


@pytest.mark.slow
def test_a_lane_alone_agrees_when_one_plain_function_trains_it(data, lanes, reference):
    lane, model = lanes[1], METHOD.model(data.layout)
    fitted = METHOD.calibrate(data.inputs[lane.train], lane.labels, data.layout)

    @jax.jit
    def alone(own, signal):
        variables = merged(fit.initialise(model, own.key(0), signal.shape[1:]), fitted)
        return fit.fit(model, METHOD.stages(data.layout), variables, own, signal)[0]

    variables = alone(lane_inputs(lane, METHOD), data.inputs)
    chex.assert_trees_all_close(variables, reference[1].variables, atol=2e-4)


@pytest.mark.slow
def test_padding_changes_nothing(data, lanes, reference, monkeypatch):
    """Padding is twice as long here, and points at a trial of NaN, as does every row of no lane."""
    lane = lanes[2]
    inputs = np.full_like(data.inputs, np.nan)
    inputs[lane.train], inputs[lane.test] = data.inputs[lane.train], data.inputs[lane.test]

    def poisoned(values, length):
        return np.pad(values, (0, length - len(values))).astype(np.int32)

    assert np.isnan(inputs[0]).all()
    monkeypatch.setattr(engine, "padded_length", lambda count: 64)
    monkeypatch.setattr("eegfuse.training.lanes.padded", poisoned)
    monkeypatch.setattr("eegfuse.training.runtime.chunk.padded", poisoned)
    assert_same(train(data, [lane], inputs=inputs), reference[2:], tolerance=1e-6)


@pytest.mark.slow
def test_seeds_and_folds_have_random_numbers_of_their_own(data, lanes, reference):
    for other in train(data, [replace(lanes[0], seed=1), replace(lanes[0], fold="another")]):
        assert np.abs(other.probabilities - reference[0].probabilities).max() > 0.03


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_the_step_is_traced_once_a_stage(data, lanes, mode, monkeypatch):
    traces, step = Counter(), fit.train_step

    def counted(stage, *arguments):
        traces[stage.name] += 1
        return step(stage, *arguments)

    monkeypatch.setattr(fit, "train_step", counted)
    programs_for.cache_clear()
    train(data, lanes, mode)
    train(data, lanes, mode, method=replace(METHOD, learning_rate=0.01, dropout=0.3, weight_decay=0.1))
    assert traces == {"body": 1, "head": 1}


@pytest.mark.parametrize("setting", ["learning_rate", "dropout", "weight_decay", "warmup", "label_smoothing"])
def test_a_traced_setting_reaches_its_own_lane_only(data, lanes, reference, setting):
    changed, *others = train(data, [replace(lanes[0], settings={setting: 0.4}), *lanes[1:]], "vmap")
    assert np.abs(changed.probabilities - reference[0].probabilities).max() > 0.03
    assert_same(others, reference[1:])


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_a_nan_lane_is_reported_and_leaves_the_others_unchanged(data, lanes, mode):
    inputs = data.inputs.copy()
    inputs[lanes[0].train], inputs[lanes[1].test[3]] = np.inf, np.nan
    with np.errstate(invalid="ignore"):
        in_training, in_testing, sound = train(data, lanes, mode, inputs=inputs)
    assert in_training.failure == "the loss turned NaN in epoch 1 of stage body"
    assert in_testing.failure == "its predictions are NaN"
    assert_same([sound], train(data, lanes, mode)[2:], tolerance=0)


@pytest.mark.slow
def test_limits_hold_after_training_and_a_frozen_part_stays_as_it_was(data, lanes, reference):
    (hasty,) = train(data, [replace(lanes[0], settings={"learning_rate": 5.0})])
    spatial = hasty.variables["params"]["body"]["spatial"]
    assert (spatial.min(), spatial.max()) == (-1, 2)

    store, seen = engine.MemoryStore(), []
    store.save_snapshot = lambda lane, snapshot: seen.append((snapshot.stage, snapshot.variables))
    engine.train_into(store, METHOD, data.layout, data.inputs, lanes[:1], Execution(checkpoint_seconds=0))
    before_head = next(variables for stage, variables in seen if stage == 1)
    for collection, tree in reference[0].variables.items():
        chex.assert_trees_all_equal(tree["body"], before_head[collection]["body"])
    assert not before_head["params"]["head"]["classifier"]["kernel"].any()


def test_a_lane_goes_on_from_its_snapshot(data, lanes, reference):
    arguments = (METHOD, data.layout, data.inputs, lanes[:1], Execution(checkpoint_seconds=0))
    first, second, snapshots, shares = engine.MemoryStore(), engine.MemoryStore(), [], []
    first.save_snapshot = lambda lane, snapshot: snapshots.append(deepcopy(snapshot))
    engine.train_into(first, *arguments)
    second.load_snapshot = lambda lane: snapshots[0]
    engine.train_into(second, *arguments, report=lambda lane, share: shares.append(share))
    assert 0 < shares[0] == pytest.approx(shares[1] / 2)  # it brings one epoch along, and trains the second
    assert shares == sorted(shares)
    assert_same(list(second.results.values()), reference[:1], tolerance=0)


class Pausing(engine.MemoryStore):
    def __init__(self):
        super().__init__()
        self.snapshots, self.pauses = {}, {}
        self.save_snapshot, self.save_pause = self.snapshots.__setitem__, self.pauses.__setitem__
        self.load_snapshot = lambda lane: deepcopy(self.snapshots.get(lane))
        self.saved_stage = lambda lane: self.snapshots[lane].stage if lane in self.snapshots else 0


def test_paused_lanes_go_on_as_if_unbroken_and_report_their_curves(data, lanes, reference):
    store, curves = Pausing(), {}
    arguments = (store, METHOD, data.layout, data.inputs, lanes, Execution("map"))
    for until, epochs in ((0.25, 6), (0.25, 6), (0.5, 12)):
        engine.train_into(*arguments, until=until, curves=lambda *said: curves.update({said[:2]: said[2]}))
        assert not store.results
        for lane, whole in zip(lanes, reference, strict=True):
            np.testing.assert_array_equal(
                store.pauses[lane].histories["head"], whole.histories["head"][:epochs]
            )
            np.testing.assert_array_equal(curves[lane, "head"], whole.histories["head"][:epochs])
            assert np.abs(store.pauses[lane].probabilities - 0.5).max() > 0.1  # the head starts at zero
    engine.train_into(*arguments)
    assert_same([store.results[lane] for lane in lanes], reference, tolerance=0)


def test_training_goes_on_while_a_checkpoint_is_written(data, lanes):
    store, shares, trained_on, waits = engine.MemoryStore(), [], threading.Event(), []
    store.save_snapshot = lambda lane, snapshot: waits.append(trained_on.wait(30))

    def report(lane, share):
        shares.append(share)
        if len(shares) == 3:  # the start, the round that is being saved, and the next
            trained_on.set()

    execution = Execution(checkpoint_seconds=0)
    engine.train_into(store, METHOD, data.layout, data.inputs, lanes[:1], execution, report=report)
    assert waits[0]
    store = engine.MemoryStore()
    store.save_snapshot = Mock(side_effect=InputError("The disk is full."))
    with pytest.raises(InputError, match="disk is full"):
        engine.train_into(store, METHOD, data.layout, data.inputs, lanes[:1], execution)


@pytest.mark.slow
def test_vmapped_lanes_go_on_without_the_finished_ones(data, lanes, reference, monkeypatch):
    widths, original = [], chunk.Chunk._checkpoint_if_due
    monkeypatch.setattr(chunk, "_COMPILING_SECONDS", 0)
    monkeypatch.setattr(chunk, "_ROUND_SECONDS", 0)
    monkeypatch.setattr(
        chunk.Chunk, "_checkpoint_if_due", lambda *own: (widths.append(len(own[1].history)), original(*own))
    )
    assert_same(train(data, lanes, "vmap"), reference)
    assert [width for width, _ in groupby(widths)] == [3, 1, 3]


def test_vmap_does_not_mask_the_state_between_epochs(data, lanes):
    programs = engine.programs_of(METHOD, data.layout, data.inputs, lanes)
    _, function, arguments = programs.program(
        "advance", 0, Arrangement("vmap", 3, tuple(jax.local_devices()))
    )
    (epochs,) = (each for each in jax.make_jaxpr(function)(*arguments).eqns if each.primitive.name == "while")
    assert epochs.params["cond_jaxpr"].out_avals[0].shape == ()


def test_a_chunk_that_the_compiler_refuses_is_halved(data, lanes, monkeypatch):
    def peak_bytes(arrangement):
        if arrangement.width > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Ran out of memory in memory space hbm.")
        return 1

    programs, most = engine.programs_of(METHOD, data.layout, data.inputs, lanes), 30
    monkeypatch.setattr(programs, "compile", Mock())
    monkeypatch.setattr(programs, "peak_bytes", peak_bytes)
    assert place(programs, 90, Execution("vmap"))[0].width == 23
    most = 0
    with pytest.raises(InputError, match="Not even one lane fits on the device"):
        place(programs, 90, Execution("vmap"))


@pytest.mark.parametrize(("statistics", "width"), [({"bytes_limit": 40 * 2**30}, 30), (None, 4)])
def test_a_gpu_is_never_given_the_hosts_memory(data, lanes, monkeypatch, statistics, width):
    programs = engine.programs_of(METHOD, data.layout, data.inputs, lanes)
    monkeypatch.setattr(programs, "compile", Mock())
    monkeypatch.setattr(programs, "peak_bytes", lambda arrangement: arrangement.width * 2**30)
    monkeypatch.setattr("psutil.virtual_memory", lambda: Mock(total=2**40))
    gpu = Mock(platform="gpu", memory_stats=lambda: statistics)
    assert place(programs, 60, Execution(), (gpu,))[0][:2] == ("vmap", width)


@pytest.mark.slow
def test_lanes_that_do_not_fit_together_run_in_chunks(data, lanes, reference):
    programs = engine.programs_of(METHOD, data.layout, data.inputs, lanes)
    three = programs.peak_bytes(Arrangement("vmap", 3, tuple(jax.local_devices())))
    memory_gb = (data.inputs.nbytes + 0.9 * three) / 2**30
    arrangement, _ = place(programs, 3, Execution("vmap", memory_gb))
    assert arrangement.width == 2
    assert data.inputs.nbytes + programs.peak_bytes(arrangement) <= memory_gb * 2**30
    assert_same(train(data, lanes, "vmap", memory_gb=memory_gb), reference)


def test_memory_also_limits_the_lanes_side_by_side(data, lanes, monkeypatch):
    monkeypatch.setattr("eegfuse.training.runtime.placement.usable_cores", lambda: 8)
    programs = engine.programs_of(METHOD, data.layout, data.inputs, lanes)
    arrangement, workers = place(programs, 24, Execution("map"))
    assert (arrangement.width, workers) == (1, 8)
    assert [place(programs, n, Execution("map"))[1] for n in (3, 9, 103)] == [3, 9, 8]
    memory_gb = (data.inputs.nbytes + 3.5 * programs.peak_bytes(arrangement)) / 2**30
    assert place(programs, 20, Execution("map", memory_gb))[1] == 3


def test_too_little_memory_for_one_lane_is_explained(data, lanes):
    with pytest.raises(InputError, match=r"Not even one lane fits.*Raise --memory_gb"):
        train(data, lanes, memory_gb=data.inputs.nbytes / 2**30)


def test_early_stopping_sets_a_share_of_each_class_aside(lanes):
    own = lane_inputs(lanes[0], METHOD)
    assert np.bincount(own.labels[own.n_train : own.n_all]).tolist() == [3, 3]
    assert sorted(zip(own.rows[: own.n_all], own.labels, strict=False)) == list(
        zip(lanes[0].train, lanes[0].labels, strict=True)
    )


def test_early_stopping_needs_a_trial_to_validate_on(data, lanes):
    rows = lanes[0].train[np.unique(lanes[0].labels, return_index=True)[1]]
    with pytest.raises(InputError, match="patience=0"):
        train(data, [Lane.of(data.trials, "few", 0, rows, lanes[0].test)])


def test_the_search_never_trains_on_validation_trials_and_the_refit_starts_from_the_best(data, lanes):
    programs = engine.programs_of(METHOD, data.layout, data.inputs, lanes)
    arrangement = place(programs, 1, Execution("map"))[0]
    advance = programs.compiled("advance", 0, arrangement)
    own = lane_inputs(lanes[0], METHOD)

    def states(signal):
        epochs, inputs, variables = jax.tree.map(
            lambda leaf: np.array(leaf)[None],
            ((np.int32(1), np.int32(METHOD.epochs)), own, programs.initialise(own)),
        )
        state = jax.tree.map(np.array, programs.compiled("start", 0, arrangement)(variables, inputs))
        while state.progress.phase[0] < DONE:
            state = jax.tree.map(np.array, advance(state, (epochs, inputs), (signal,)))
            yield state

    real = list(states(data.inputs))
    refit = next(state for state in real if state.progress.phase[0] == REFIT)
    best = int(refit.progress.best_epoch[0])
    curves = refit.history[0, : refit.progress.epoch[0]]
    assert best - 1 == max(range(1, len(curves)), key=lambda epoch: (curves[epoch, 2], -curves[epoch, 1]))
    assert best < len(curves)
    chex.assert_trees_all_equal(refit[:2], real[best - 1][:2])  # the variables and the optimiser's state

    count = own.n_all - own.n_train
    at = np.arange(count) * own.n_train // count
    output = programs.stages[0].model.apply(
        jax.tree.map(lambda x: x[0], refit.variables), data.inputs[own.rows[at]]
    )
    without_dropout = -jax.nn.log_softmax(output.logits)[np.arange(count), own.labels[at]].mean()
    assert refit.progress.best_train_loss[0] == pytest.approx(float(without_dropout), rel=1e-4)

    poisoned = data.inputs.copy()
    poisoned[own.rows[own.n_train : own.n_all]] = np.nan
    *search, last = states(poisoned)
    chex.assert_trees_all_equal(search[1].variables, real[1].variables)
    assert (search[-1].progress.phase[0], last.progress.phase[0]) == (REFIT, FAILED)


def phases(rule, epochs):
    """The phase after each epoch of (training loss, validation loss, validation accuracy), and the best."""
    progress, seen = Progress.initial(), []
    for scores in epochs:
        progress, _, _ = after_epoch(rule, progress, *scores, fitted_loss=scores[0])
        seen.append(int(progress.phase))
    return seen, int(progress.best_epoch)


S, R = SEARCH, REFIT
PEAK_AT_THREE = [(0.9, 1.0, 0.5), (0.7, 0.9, 0.6), (0.5, 0.8, 0.8), (0.4, 0.7, 0.7), (0.3, 0.9, 0.8)]


@pytest.mark.parametrize(
    ("rule", "epochs", "expected", "best"),
    [
        (StopRule(40, 2), [*PEAK_AT_THREE, (0.4, 0.6, 1), (0.4, 0.5, 1)], [S, S, S, S, R, R, DONE], 3),
        (StopRule(40, 2), [*PEAK_AT_THREE, *[(0.4, 0.6, 1)] * 3], [S, S, S, S, R, R, R, DONE], 3),
        (StopRule(40, 2), [(1, 0.9, 0.5), (1, 0.8, 0.5), (1, 0.85, 0.5)], [S, S, S], 2),
        (StopRule(40, 2), [(1, 1, 0.9), *[(1, 1, 0.5)] * 3], [S, S, S, R], 2),
        (StopRule(4, 9), PEAK_AT_THREE[:4], [S, S, R, DONE], 3),
        (StopRule(3), PEAK_AT_THREE[:3], [S, S, DONE], 0),
        (StopRule(40, target_loss=0.7), PEAK_AT_THREE[:2], [S, DONE], 0),
        (StopRule(40), [(1, 1, 1), (np.inf, 1, 1)], [S, FAILED], 0),
    ],
    ids=[
        "refit reaches loss",
        "refit runs out",
        "tie",
        "lucky start",
        "short",
        "no patience",
        "target",
        "overflow",
    ],
)
def test_stop_rules(rule, epochs, expected, best):
    assert phases(rule, epochs) == (expected, best)


def test_the_schedule_warms_up_and_decays():
    steps = np.arange(100)
    expected = np.minimum(1, (steps + 1) / 10) * (1 + np.cos(np.pi * steps / 100)) / 2
    np.testing.assert_allclose(
        Optimiser(schedule=cosine).rate(steps, 100, {"warmup": 0.1, "learning_rate": 1.0}),
        expected,
        atol=1e-6,
    )


def test_time_left_counts_neither_compiling_nor_work_from_before_a_resume(lanes):
    estimate = Estimate(2)
    estimate.record(lanes[0], 0.8, now=500)
    assert estimate.seconds_left(now=500) is None
    estimate.record(lanes[0], 0.9, now=510)
    assert estimate.seconds_left(now=510) == pytest.approx(110)
