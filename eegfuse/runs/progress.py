"""What a run shows while it works."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import jax
from tqdm import tqdm

from eegfuse.cores import usable_cores
from eegfuse.layers._fast.lowering import lacks_tensor_cores
from eegfuse.training.lanes import Lane
from eegfuse.training.method import Method
from eegfuse.training.runtime.processes import nvidia_cards
from eegfuse.wording import counted


class Estimate:
    """The time left, from the pace since training began.

    A lane's first report says where it starts. So neither compiling, which comes before any report, nor the
    work that a resumed lane brings along counts towards the pace.
    """

    def __init__(self, n_lanes: int) -> None:
        self._n_lanes = n_lanes
        self._shares: dict[Lane, float] = {}
        self._brought = 0.0
        self._began = 0.0

    @property
    def done(self) -> float:
        return sum(self._shares.values())

    def record(self, lane: Lane, share: float, now: float) -> None:
        if not self._shares:
            self._began = now
        if lane not in self._shares:
            self._brought += share
        self._shares[lane] = share

    def seconds_left(self, now: float) -> float | None:
        gained = self.done - self._brought
        return (now - self._began) * (self._n_lanes - self.done) / gained if gained > 1e-9 else None


@contextmanager
def progress_bar(
    title: str, lanes: Sequence[Lane], shown: bool
) -> Iterator[tuple[Callable[[Lane, float], None], Callable[[str], None]]]:
    """Yields two functions: one for the share of a lane's work that is done, and one for what comes first."""
    estimate, lock = Estimate(len(lanes)), threading.Lock()
    with tqdm(
        total=len(lanes),
        desc=title,
        postfix="starting",
        disable=not (shown and lanes),
        bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed} spent{postfix}",
        mininterval=0.5 if sys.stderr.isatty() else 10,
        miniters=0,
    ) as bar:

        def say(status: str) -> None:
            is_first = not bar.disable and bar.postfix == "starting"
            bar.set_postfix_str(status, refresh=is_first)
            bar.update(0)

        def report(lane: Lane, share: float) -> None:
            with lock:
                estimate.record(lane, share, time.monotonic())
                left = estimate.seconds_left(time.monotonic())
                bar.n = estimate.done
                say("training" if left is None else f"{tqdm.format_interval(left)} left")

        yield report, say


def slow_type_warnings(method: Method) -> list[str]:
    """For bfloat16 on a device where it only adds conversions."""
    device = jax.local_devices()[0]
    is_slower = device.platform == "cpu" or lacks_tensor_cores(device)
    if not is_slower or all(part.dtype != "bfloat16" for part in (method, *method.member_methods())):
        return []
    where = "a CPU" if device.platform == "cpu" else f"a {device.device_kind}"
    return [f"dtype=bfloat16 will not speed training up on {where}, and may slow it. Use float32 here."]


def device_lines() -> list[str]:
    """What the lanes run on, and a card that they leave unused."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return [f"Device: {len(devices)} x {devices[0].device_kind}"]
    lines = [f"Device: CPU, {counted(usable_cores(), 'core')}"]
    if nvidia_cards():
        barred = "cuda" not in (jax.config.values["jax_platforms"] or "cuda").replace("gpu", "cuda")
        remedy = (
            "JAX_PLATFORMS leaves it out."
            if barred
            else f'Install JAX\'s CUDA build: pip install "jax[cuda12]=={jax.__version__}".'
        )
        lines.append(f"Note: this machine has an NVIDIA card, but JAX is not using it. {remedy}")
    return lines
