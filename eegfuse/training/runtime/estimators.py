"""Lanes of a learner outside JAX, a lane on each of the host's cores."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from eegfuse.cores import usable_cores
from eegfuse.training.lanes import Lane, LaneResult, scored_sample, training_scores
from eegfuse.training.method import Inputs
from eegfuse.training.runtime import memory
from eegfuse.training.runtime.chunk import Store

FITTED = "estimator"  # the key of a result's variables that holds it; no store writes it to disk


def fit_into(
    store: Store,
    method: Any,
    n_classes: int,
    inputs: Inputs,
    lanes: Sequence[Lane],
    memory_gb: float | None,
    report: Callable[[Lane, float], None],
) -> None:
    """Threads do the work, unless the caller has chosen another backend of joblib."""
    from joblib import Parallel, delayed

    copies = 4 * inputs[0].nbytes * max(len(lane.train) for lane in lanes)  # in float64, and one of its own
    room = (memory_gb * memory.GIB if memory_gb else memory.host_bytes() / 2) - inputs.nbytes
    workers = int(np.clip(room // copies, 1, min(usable_cores(), len(lanes))))
    for lane in lanes:
        report(lane, 0.0)
    fits = (delayed(_fit)(method, n_classes, inputs, lane, number) for number, lane in enumerate(lanes))
    with threadpool_limits(1 if workers > 1 else None, "blas"):
        for number, result in Parallel(workers, prefer="threads", return_as="generator_unordered")(fits):
            store.save_result(lanes[number], result)
            report(lanes[number], 1.0)


def _fit(method: Any, n_classes: int, inputs: Inputs, lane: Lane, number: int) -> tuple[int, LaneResult]:
    began, at = time.monotonic(), scored_sample(lane)
    try:
        fitted = method.learn(inputs[lane.train], lane.labels, lane.seed, n_classes, lane.groups)
        trained = time.monotonic()
        probabilities = fitted(inputs[lane.test]).astype(np.float32)
        seconds = trained - began, (time.monotonic() - trained) / len(lane.test)
        scores = training_scores(lane, fitted(inputs[lane.train[at]]))
    except (ValueError, ArithmeticError, NotImplementedError) as error:  # for these trials or settings
        reason = f"the estimator raised {type(error).__name__}: {' '.join(str(error).split())[:300]}"
        return number, LaneResult({}, np.full((len(lane.test), n_classes), np.nan), {}, reason, 0.0, 0.0)
    failure = None if np.isfinite(probabilities).all() else "its predictions are NaN"
    return number, LaneResult({FITTED: fitted}, probabilities, {}, failure, *seconds, {}, *scores)
