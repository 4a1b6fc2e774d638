"""Times a live decision of eegnet_fusion beside PyTorch: python -m benchmarks.latency

A decision is all that follows the arrival of half a second of 64 channels at 160 Hz: the causal filters, the
window, the network and the vote. Both sides run the same code but for the network. The signal is noise and
the weights are untrained, neither of which changes the time.
"""

import os
import platform
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np
import psutil
from absl import flags

from eegfuse.api.functions import pure
from eegfuse.cores import usable_cores
from eegfuse.data.recording import Recording
from eegfuse.decoding.arrays import Form
from eegfuse.decoding.decoder import Decoder
from eegfuse.live import session
from eegfuse.live.replay import Replay
from eegfuse.live.sliding import Decision, SlidingDecoder
from launch import _command

_DECISIONS = flags.DEFINE_integer("decisions", 1000, "Timed decisions of each contender.", 100)
_PAUSE = flags.DEFINE_float("pause", 0.0, "Seconds of idling before each, which cools the caches.", 0)
_THREADS = flags.DEFINE_integer("threads", None, "PyTorch is timed with one thread and this many [all].", 1)
_HOUR = flags.DEFINE_bool("hour", False, "Instead, replay an hour through LSL and print the memory in use.")

_CHANNELS = tuple(f"Channel {number}" for number in range(1, 65))
_SFREQ, _STEP, _CROP = 160.0, 0.5, 80
_WINDOWS = {"a 4 s trial": 4.0, "the paper's 0.5 s window": 0.5}
_TURN = 25  # decisions in a row before the next contender's turn
_SETTLE_SECONDS = 0.03  # for the last contender's threads to stop spinning

Contender = Callable[[], Callable[[np.ndarray], list[Decision]]]  # sets itself up for a turn


def our_decoder(seconds: float) -> Decoder:
    classes = ("left", "right")
    functions = pure(
        "eegnet_fusion",
        channels=_CHANNELS,
        sfreq=_SFREQ,
        seconds=seconds,
        classes=classes,
        settings={"causal": True, "crop": _CROP},
    )
    form = Form(_CHANNELS, _SFREQ, 0.0, functions.layout.n_samples)
    variables = jax.jit(functions.init)(jax.random.key(0), np.zeros((1, len(_CHANNELS), form.n_samples), "f"))
    return Decoder("eegnet_fusion", functions.method, functions.preprocessing, variables, classes, form)


def contenders(decoder: Decoder, most_threads: int) -> dict[str, Contender]:
    ours = _started(decoder)
    result: dict[str, Contender] = {"eegfuse": lambda: ours.push}
    if find_spec("torch"):
        for folded, name in ((False, "PyTorch, layer by layer"), (True, "PyTorch, electrodes mixed first")):
            for threads in sorted({1, most_threads}):
                result[f"{name}, {threads} thread{'s' * (threads > 1)}"] = _peer(decoder, folded, threads)
    return result


def _peer(decoder: Decoder, folded: bool, threads: int) -> Contender:
    import torch

    from benchmarks import peers

    network = peers.build("eegnet_fusion", (len(_CHANNELS), _CROP), 2, 0.0, folded).eval()

    class TorchDecoder(Decoder):
        def decode(self, windows: np.ndarray) -> np.ndarray:
            with torch.inference_mode():
                crops = torch.from_numpy(windows[0]).unflatten(1, (-1, _CROP)).transpose(0, 1).contiguous()
                return network(crops).softmax(1).mean(0, keepdim=True).numpy()

    sliding = _started(TorchDecoder(**decoder.__getstate__()))

    def begin_turn() -> Any:
        torch.set_num_threads(threads)
        return sliding.push

    return begin_turn


def _noise(seconds: float) -> np.ndarray:
    return 10 * np.random.default_rng(0).standard_normal(
        (len(_CHANNELS), round(seconds * _SFREQ)), np.float32
    )


def _started(decoder: Decoder) -> SlidingDecoder:
    sliding = SlidingDecoder(decoder, _CHANNELS, _SFREQ, step=_STEP, vote=3)
    sliding.push(_noise(decoder.window[1] + 4 * _STEP))
    return sliding


def milliseconds(entries: dict[str, Contender], decisions: int, pause: float) -> dict[str, list[float]]:
    # Chunks that repeated would be answered from the pieces that the sliding window remembers.
    chunks, times = np.split(_noise(_TURN * _STEP), _TURN, axis=1), {name: list[float]() for name in entries}
    for _ in range(-(-decisions // _TURN)):
        for name, begin_turn in entries.items():
            push = begin_turn()
            time.sleep(_SETTLE_SECONDS)
            for chunk in chunks:
                time.sleep(pause)
                began = time.perf_counter()
                (_,) = push(chunk)
                times[name].append(1000 * (time.perf_counter() - began))
    return times


def print_table(title: str, times: dict[str, list[float]]) -> None:
    print(
        f"\n| A decision on {title} | median, ms | 99th percentile, ms | median over ours | 99th over ours |"
    )
    print("|---|---|---|---|---|")
    ours = np.percentile(times["eegfuse"], [50, 99])
    for name, values in times.items():
        own = np.percentile(values, [50, 99])
        print(f"| {name} | {own[0]:.2f} | {own[1]:.2f} | {own[0] / ours[0]:.1f} | {own[1] / ours[1]:.1f} |")


def replay_an_hour() -> None:
    def measure(decision: Decision) -> None:
        if decision.time % 600 == 0 or decision.time == 60:
            print(f"minute {decision.time / 60:2.0f}: {psutil.Process().memory_info().rss / 1e6:.1f} MB")

    source = Replay(Recording(_noise(3600), _SFREQ, _CHANNELS), 0, print)
    session.recognise(
        source, SlidingDecoder(our_decoder(4.0), _CHANNELS, _SFREQ, step=_STEP, vote=3), measure
    )


def main(arguments: list[str]) -> None:
    _command.refuse_arguments(arguments)
    if _HOUR.value:
        replay_an_hour()
        return
    cores = usable_cores()
    load = f", load {os.getloadavg()[0]:.1f}" if hasattr(os, "getloadavg") else ""
    print(f"{platform.machine()}, {cores} cores{load}; JAX {jax.__version__}, {jax.default_backend()}")
    if not find_spec("torch"):
        print('PyTorch is not installed, so there is no ratio: pip install ".[peers]"')
    for title, seconds in _WINDOWS.items():
        entries = contenders(our_decoder(seconds), _THREADS.value or cores)
        print_table(title, milliseconds(entries, _DECISIONS.value, _PAUSE.value))


if __name__ == "__main__":
    _command.run(main)
