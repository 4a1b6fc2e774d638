"""Streams against a simulated clock."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from eegfuse import InputError
from eegfuse.live import calibration
from eegfuse.live.clock import GapFinder, RateMeter

SFREQ = 128


def bursts(rng, every, rate=SFREQ, seconds=12):
    """The time of arrival and the numbers of the samples of each burst."""
    times = np.cumsum(every * rng.uniform(1, 1.1, round(seconds / every)))
    return list(
        zip(times, np.split(np.arange(int(times[-1] * rate)), (times[:-1] * rate).astype(int)), strict=True)
    )


def received(rng, arrivals, on_arrival):
    """What a reader gets who takes each burst in a few pieces, and then notices a pause."""
    said, given = [], []
    finder = GapFinder(1, SFREQ, said.append)
    for time, numbers in arrivals:
        stamps = time + (1e-4 * np.arange(len(numbers)) if on_arrival else (numbers - numbers[-1]) / SFREQ)
        for piece in np.split(np.arange(len(numbers)), np.unique(rng.integers(1, len(numbers), 3))):
            given.append(finder.take(numbers[None, piece].astype(np.float32), stamps[piece]))
        given.append(finder.take(np.zeros((1, 0), np.float32), np.zeros(0)))
    return np.hstack(given)[0], said


@pytest.mark.parametrize("on_arrival", [False, True])
@pytest.mark.parametrize("every", [0.05, 0.48, 0.52, 1.0, 2.5])
def test_bursts_are_no_gaps_but_a_loss_between_them_is(every, on_arrival):
    rng = np.random.default_rng(0)
    arrivals = bursts(rng, every)
    signal, said = received(rng, arrivals, on_arrival)
    assert said == [] and signal.tolist() == list(range(arrivals[-1][1][-1] + 1))

    kept = arrivals[:2] + arrivals[2 + int(np.ceil(0.9 / every)) :]
    signal, said = received(rng, kept, on_arrival)
    np.testing.assert_array_equal(signal[np.isfinite(signal)], np.concatenate([x for _, x in kept]))
    first_lost, first_back = kept[1][1][-1] + 1, kept[2][1][0]
    lost = np.flatnonzero(np.isnan(signal))
    assert len(said) == 1 and lost[0] == first_lost and abs(lost[-1] - first_back) < 0.05 * SFREQ


def warnings_on(arrivals):
    said = []
    meter = RateMeter(SFREQ, said.append)
    for time, numbers in arrivals:
        meter.note(time, numbers[0] + 1)  # a reader is woken by a burst's first sample
        meter.note(time + 1e-3, numbers[-1] + 1)
    return said


@pytest.mark.parametrize("rate", [256, 64, 160])
def test_another_rate_is_named_once_and_within_seconds(rate):
    rng = np.random.default_rng(1)
    for seconds in (5, 30):
        (warning,) = warnings_on(bursts(rng, 0.05, rate, seconds))
        assert f"about {rate} samples arrive a second" in warning and f"--sfreq={rate}." in warning
    assert "--sfreq=" in warnings_on(bursts(rng, 0.52, 2 * rate if rate > SFREQ else rate, 12))[0]


@pytest.mark.parametrize("every", [0.02, 0.2, 0.52, 1.5])
def test_bursts_a_stall_and_a_backlog_are_no_other_rate(every):
    arrivals = bursts(np.random.default_rng(2), every, 1.01 * SFREQ, 40)
    stalled = [(max(time, 14) if time > 10 else time, numbers) for time, numbers in arrivals]
    backlog = [(max(time, 6), numbers) for time, numbers in arrivals]
    assert warnings_on(arrivals) == warnings_on(stalled) == warnings_on(backlog) == []


@pytest.mark.parametrize("is_lossy", [True, False])
def test_a_calibration_that_keeps_failing_stops_and_says_why(is_lossy, tmp_path):
    chunk = np.random.default_rng(0).normal(0, 10, (2, 32)).astype(np.float32)
    chunk[:, 0] = np.nan if is_lossy else 0
    stream = SimpleNamespace(
        name="cap", channels=("C3", "C4"), sfreq=SFREQ, read=lambda: chunk, skip_backlog=lambda: None
    )
    said, plan = [], calibration.Plan({"rest": "rest", "move": "move"}, 2, (0.0, 1.0), 0.5)
    if is_lossy:
        with pytest.raises(InputError, match="broke off in 4 trials, because the stream cap keeps losing"):
            calibration.calibrate(stream, plan, tmp_path, said.append)
    else:
        (recording,) = calibration.calibrate(stream, plan, tmp_path, said.append).read()
        assert Counter(event.name for event in recording.events) == {"rest": 2, "move": 2}
    assert sum(">>>" in text for text in said) == 4
