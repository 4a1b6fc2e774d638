"""Steady-state training steps: eegfuse's engine and the peer, taking turns."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.cases import BATCH, CLASSES, DROPOUT, SUBJECTS, TRIALS, TURN_SECONDS, Case
from benchmarks.peer_timing import Peer
from eegfuse.cores import usable_cores
from eegfuse.data.trials import Layout
from eegfuse.methods.registry import create
from eegfuse.training import fit
from eegfuse.training.lanes import Lane, lane_inputs
from eegfuse.training.method import Method
from eegfuse.training.runtime.engine import programs_of
from eegfuse.training.runtime.programs import Arrangement
from eegfuse.training.sampling import Batch

_PEAK_SIZE = 2048
_MOST_EPOCHS = 50  # in one turn


def method_of(case: Case, epochs: int) -> Method:
    """The registered method with the peer's batch, on whole inputs, and with no validation."""
    settings: dict[str, Any] = {"batch_size": BATCH, "dropout": DROPOUT, "patience": 0, "epochs": epochs}
    if case.name.startswith("cnn"):
        settings |= {"recipe": "paper", "crop": case.shape[1], "dense_crops": 1}
    return create(case.name, settings)


def layout_of(case: Case) -> Layout:
    return Layout(
        tuple(map(str, range(case.shape[0]))), 250.0, case.shape[1], tuple(map(str, range(CLASSES)))
    )


def noise(trials: int, shape: tuple[int, int]) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((trials, *shape), dtype=np.float32)


def subject_lanes(count: int, trials: int) -> list[Lane]:
    """Each lane trains on one of the subjects' trials; further rounds of subjects get further seeds."""
    own = np.arange(trials)
    rows = [own + lane % SUBJECTS * trials for lane in range(count)]
    return [
        Lane(f"subject {n % SUBJECTS}", n // SUBJECTS, rows[n], own % CLASSES, own % 2, rows[n][:16])
        for n in range(count)
    ]


class Engine:
    """The engine's own compiled training program, a lane a core, as `launch.train` runs it on a CPU."""

    def __init__(self, case: Case, turns: int, trials: int = TRIALS) -> None:
        method, lanes = method_of(case, (turns + 1) * _MOST_EPOCHS), subject_lanes(SUBJECTS, trials)
        signal = noise(SUBJECTS * trials, case.shape)
        programs = programs_of(method, layout_of(case), signal, lanes)
        arrangement = Arrangement("map", 1, tuple(jax.devices("cpu")[:1]), one_thread=True)
        began = time.perf_counter()
        self._advance = programs.compiled("advance", 0, arrangement)
        self.compile_seconds = time.perf_counter() - began
        self._signal = programs.source.put(signal, arrangement.shared)
        self._steps = programs.stages[0].sampler.steps(trials)
        self._planned = np.int32(programs.stages[0].stop.epochs)
        self._sharding = arrangement.by_lane
        inputs = [lane_inputs(lane, method, programs.sizes.train) for lane in lanes]
        self._inputs = [self._placed(own) for own in inputs]
        start = programs.compiled("start", 0, arrangement)
        self._states = [
            start(self._placed(programs.initialise(lane)), own)
            for lane, own in zip(inputs, self._inputs, strict=True)
        ]
        self.step_flops = _step_flops(programs.stages[0], programs.states[0], inputs[0], self._signal)
        self._rotation, self._width = itertools.cycle(range(SUBJECTS)), min(usable_cores(), SUBJECTS)
        self._epochs = 1
        epoch_seconds = self.step_seconds() * self._steps * self._width / SUBJECTS
        self._epochs = int(np.clip(round(TURN_SECONDS / epoch_seconds), 1, _MOST_EPOCHS))

    def step_seconds(self) -> float:
        """One step of all subjects, from the throughput of busy cores, just as the peer's is taken."""
        began = time.perf_counter()
        with ThreadPoolExecutor(self._width) as pool:
            list(pool.map(self._train, itertools.islice(self._rotation, self._width)))
        return (time.perf_counter() - began) * SUBJECTS / (self._width * self._epochs * self._steps)

    def _train(self, lane: int) -> None:
        last = np.array(self._states[lane].progress.epoch)[0] + self._epochs - 1
        own = (self._placed((np.int32(self._epochs), self._planned)), self._inputs[lane])
        self._states[lane] = self._advance(self._states[lane], own, (self._signal,))
        if not np.isfinite(np.array(self._states[lane].history)[0, last, 0]):
            raise RuntimeError("A lane did not train through every timed epoch, so its time means nothing.")

    def _placed(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jax.device_put(np.array(leaf)[None], self._sharding), tree)


def _step_flops(stage: Any, state: fit.StageState, lane: fit.LaneInputs, source: Any) -> float:
    """XLA's count of the arithmetic in one lane's step as eegfuse computes it, not as the paper writes it."""
    batch = Batch(source[jnp.zeros(BATCH, int)], jnp.zeros((BATCH, CLASSES)), settings=lane.settings)
    arguments = (state.variables, state.optimiser, batch, 1e-3, jax.random.key(0))
    costs: Any = jax.jit(partial(fit.train_step, stage)).lower(*arguments).cost_analysis()
    return float(costs["flops"])


def matmul_peak() -> float:
    """The best float32 FLOP/s of a large matrix product on all cores."""
    matrix, product, times = jnp.ones((_PEAK_SIZE, _PEAK_SIZE)), jax.jit(jnp.matmul), []
    for _ in range(5):
        began = time.perf_counter()
        product(matrix, matrix).block_until_ready()
        times.append(time.perf_counter() - began)
    return 2 * _PEAK_SIZE**3 / min(times)


def measure(
    case: Case, peer: Peer, repeats: int, try_compile: bool, trials: int = TRIALS
) -> list[dict[str, Any]]:
    """A row for each version of the peer. Every time is the least of `repeats` interleaved turns."""
    engine = Engine(case, repeats, trials)
    rivals = [peer.best(case, folded, try_compile) for folded in (False, True)[: 1 + case.can_fold]]
    turns = [
        [engine.step_seconds(), *(peer.step_seconds(case, rival) for rival in rivals)] for _ in range(repeats)
    ]
    ours, *theirs = np.min(turns, axis=0).tolist()
    common = {
        "model": case.name,
        "shape": case.shape,
        "peer": case.peer,
        "seconds": ours,
        "compile_seconds": engine.compile_seconds,
        "flops_a_second": SUBJECTS * engine.step_flops / ours,
        "peak_flops_a_second": matmul_peak(),
    }
    return [
        common
        | {
            "folded": rival.folded,
            "peer_seconds": seconds,
            "peer_variant": str(rival),
            "peer_setup_seconds": peer.setup_seconds[case, rival],
            "peer_tried": {
                str(v): s for (c, v), s in peer.tried.items() if (c, v.folded) == (case, rival.folded)
            },
            "times_faster": seconds / ours,
            "turns": [[turn[0], turn[number]] for turn in turns],
        }
        for number, (rival, seconds) in enumerate(zip(rivals, theirs, strict=True), 1)
    ]
