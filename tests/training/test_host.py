"""What the host holds of a device's lanes, and training while later programs compile."""

import gc
import threading
import weakref
from copy import deepcopy
from dataclasses import replace

import chex
import jax
import numpy as np
import pytest

from eegfuse.data.trials import Layout
from eegfuse.training.lanes import Lane
from eegfuse.training.runtime import chunk, engine
from eegfuse.training.runtime.placement import Execution
from eegfuse.training.runtime.programs import Arrangement, Programs, tree_bytes
from eegfuse.training.runtime.stacks import Stack
from eegfuse.training.runtime.supply import TooLarge
from tests.toys import Staged

LAYOUT = Layout(("C3", "Cz", "C4"), 100.0, 100, ("left", "right"))
INPUTS = np.random.default_rng(0).standard_normal((16, 3, 100), np.float32)
ROWS = np.arange(16)
LANES = [Lane("all", seed, ROWS, ROWS % 2, 0 * ROWS, ROWS) for seed in range(8)]
WIDE = Staged(epochs=2, patience=0, filters=4000)  # so that its weights outweigh its curves


def test_a_stack_gives_back_each_lane_as_it_was_put_in():
    rng = np.random.default_rng(0)
    lanes = [{"large": rng.random((50, 4), np.float32), "count": np.int32(n)} for n in range(4)]
    arrangement = Arrangement("vmap", 4, tuple(jax.local_devices()[:1]))
    stack = Stack(Stack.of_lanes(iter(lanes[:3]), arrangement).on_device(), arrangement)
    stack[1] = lanes[3]
    expected = [lanes[0], lanes[3], lanes[2], lanes[0]]
    chex.assert_trees_all_equal([stack[place] for place in range(4)], expected)
    chex.assert_trees_all_equal(stack.on_device(), jax.tree.map(lambda *leaves: np.stack(leaves), *expected))


class Ledger:
    """The bytes of the arrays that were fetched from the device or read from the store, while they live."""

    def __init__(self):
        self.held = self.most = self.in_all = 0

    def counted(self, tree):
        def count(leaf):
            leaf = np.array(leaf)
            self.held, self.in_all = self.held + leaf.nbytes, self.in_all + leaf.nbytes
            self.most = max(self.most, self.held)
            weakref.finalize(leaf, self.freed, leaf.nbytes)
            return leaf

        return jax.tree.map(count, tree)

    def freed(self, size):
        self.held -= size


@pytest.mark.slow
def test_the_host_holds_two_lanes_at_most_when_saving_between_stages_and_resuming(monkeypatch):
    ledger, store, disk, fetch = Ledger(), engine.MemoryStore(), {}, jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda tree: ledger.counted(fetch(tree)))

    def load(lane):
        if lane.seed == 0:  # it starts anew, beside the others that resume
            return None
        saved = disk[lane]
        return replace(saved, variables=ledger.counted(saved.variables), state=ledger.counted(saved.state))

    def train():
        results = {}
        store.save_result = lambda lane, result: results.update({lane.seed: deepcopy(result[:2])})
        engine.train_into(store, WIDE, LAYOUT, INPUTS, LANES, Execution("vmap", checkpoint_seconds=0))
        return results

    store.save_snapshot = lambda lane, snapshot: disk.setdefault(lane, deepcopy(snapshot))
    unbroken = train()
    store.load_snapshot = load
    chex.assert_trees_all_equal(train(), unbroken)
    programs = engine.programs_of(WIDE, LAYOUT, INPUTS, LANES)
    lane_bytes = tree_bytes((programs.variables, programs.states[0]))
    assert ledger.in_all > 4 * len(LANES) * lane_bytes  # the ledger has seen the checkpoints
    assert lane_bytes <= ledger.most <= 2 * lane_bytes


@pytest.mark.slow
def test_a_stage_trains_while_the_next_one_compiles_and_a_late_refusal_narrows_the_chunk(monkeypatch):
    method, trained, widths = Staged(epochs=2, patience=0), threading.Event(), []
    compile_now, checkpoint = Programs._compile, chunk.Chunk._checkpoint_if_due

    def compile_late(programs, name, arrangement):
        if name == ("advance", 1):
            assert trained.wait(120)
            if arrangement.width > 1:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Ran out of memory.")
        return compile_now(programs, name, arrangement)

    def noted(running, state):
        widths.append(running.arrangement.width)
        trained.set()
        checkpoint(running, state)

    monkeypatch.setattr(Programs, "_compile", compile_late)
    monkeypatch.setattr(chunk.Chunk, "_checkpoint_if_due", noted)
    results = engine.train_lanes(method, LAYOUT, INPUTS, LANES[:2], Execution("vmap"))
    assert (widths[0], widths[-1]) == (2, 1)
    assert [len(result.histories["head"]) for result in results] == [2, 2]


@pytest.mark.slow
def test_a_chunk_that_turns_out_too_large_leaves_the_device_before_the_next_comes(monkeypatch):
    refused, left = [], []
    checkpoint = chunk.Chunk._checkpoint_if_due

    def refusing_the_first(running, state):
        if not refused:
            refused.extend(map(weakref.ref, jax.tree.leaves((running.variables, state))))
            raise TooLarge
        left.append(sum(array() is not None for array in refused))
        checkpoint(running, state)

    monkeypatch.setattr(chunk.Chunk, "_checkpoint_if_due", refusing_the_first)
    gc.disable()  # it knows nothing of a device's memory, so it may not come in time
    try:
        engine.train_lanes(Staged(epochs=2, patience=0), LAYOUT, INPUTS, LANES[:2], Execution("vmap"))
    finally:
        gc.enable()
    assert set(left) == {0}
