"""The sliding window's reuse of pieces, on simulated signal."""

import chex
import jax
import numpy as np

import eegfuse
from eegfuse.decoding.arrays import Form
from tests.decoding_tools import CHANNELS, CLASSES


def test_reused_pieces_give_the_probabilities_of_whole_windows(monkeypatch):
    one_branch = {"filters": 2, "kernels": 8, "separable_filters": 4, "separable_kernels": 4}
    one_branch |= {"crop": 80, "causal": True}
    f = eegfuse.pure(
        "eegnet_fusion", channels=CHANNELS, sfreq=160, seconds=2.1, classes=CLASSES, settings=one_branch
    )
    variables = jax.jit(f.init)(jax.random.key(0), np.zeros((1, 4, 336), np.float32))
    form = Form(CHANNELS, 160, 0.0, 336)
    decoder = eegfuse.Decoder("eegnet_fusion", f.method, f.preprocessing, variables, CLASSES, form)
    signal = np.random.default_rng(0).normal(0, 10, (4, 800))
    filtered = f.preprocessing.apply(signal, 160)
    expected = decoder.decode(np.stack([filtered[:, end - 336 : end] for end in range(336, 801, 80)]))

    decode, calls = eegfuse.Decoder.decode, []
    monkeypatch.setattr(eegfuse.Decoder, "decode", lambda self, x: calls.append(x.shape) or decode(self, x))
    decisions = eegfuse.SlidingDecoder(decoder, CHANNELS, 160).push(signal)
    chex.assert_trees_all_close(np.array([each.probabilities for each in decisions]), expected, atol=1e-5)
    assert np.ptp(expected[:, 0]) > 1e-3
    assert calls == [(1, 4, 80)] * (4 + len(decisions) - 1)
