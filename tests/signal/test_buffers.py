"""Trials are held once, in memory that JAX can share."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from eegfuse.decoding import arrays
from eegfuse.evaluation.trial_cache import cached_trials
from eegfuse.signal.alignment import align
from eegfuse.signal.preprocessing import Preprocessing
from tests.toys import CHANNELS, corpus_of, recordings_of

WANTED = Preprocessing(CHANNELS, 100.0, (0, 1), bands=((1, 30),))


def is_shareable(signal):
    return signal.dtype == np.float32 and signal.flags.c_contiguous and signal.ctypes.data % 64 == 0


def test_cut_and_cached_trials_are_equal_and_shareable(tmp_path):
    corpus = replace(corpus_of(recordings_of([6, 8])), source={"name": "toy"})
    cut = cached_trials(corpus, WANTED, tmp_path)
    cached = cached_trials(replace(corpus, read=None), WANTED, tmp_path)
    np.testing.assert_array_equal(cut.signal, cached.signal)
    assert is_shareable(cut.signal) and is_shareable(cached.signal)


@pytest.mark.parametrize("past_only", [False, True])
def test_alignment_overwrites_only_trials_that_nobody_keeps(past_only):
    corpus = corpus_of(recordings_of([6, 8]))
    own, kept = cached_trials(corpus, WANTED, None), cached_trials(corpus, WANTED, None)
    kept.signal.flags.writeable = False
    before = own.signal.copy()
    in_place, copied = (align(trials, past_only, overwrite=True)[0].signal for trials in (own, kept))
    assert in_place is own.signal and is_shareable(copied)
    np.testing.assert_array_equal(in_place, copied)
    np.testing.assert_array_equal(kept.signal, before)


def test_an_array_in_volts_is_processed_without_a_whole_copy_or_a_change():
    volts = np.random.default_rng(0).normal(0, 1e-5, (400, 3, 500)).astype(np.float32)
    before, whole = volts.copy(), replace(WANTED, window=(0, 5))
    expected = whole.apply(volts[7].astype(float) * 1e6, 100)
    tracemalloc.start()
    windows = arrays.preprocessed(*arrays.unpack(volts, 100, CHANNELS), whole)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * windows.nbytes and is_shareable(windows)
    np.testing.assert_array_equal(windows[7], expected)
    np.testing.assert_array_equal(volts, before)
