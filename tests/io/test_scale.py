"""Values of a size that no unit explains. The signal is simulated."""

from dataclasses import replace

import numpy as np
import pytest

from eegfuse import InputError, read_recording
from tests.decoding_tools import simulated, write_fif

SOUND = simulated(trials=2)


@pytest.mark.parametrize(
    ("factor", "words", "scale"),
    [(1e-6, "a million times too small", "1000000"), (1e6, "a million times too large", "1e-06")],
)
def test_values_that_were_converted_twice_get_a_remedy_that_works(factor, words, scale, tmp_path):
    np.savez(path := tmp_path / "a.npz", data=SOUND.signal * factor, sfreq=128)
    if factor < 1:
        path = write_fif(tmp_path / "a_raw.fif", replace(SOUND, signal=SOUND.signal * factor))
    (note,) = (note for note in read_recording(path).notes if "unusual" in note)
    assert words in note and f"--scale={scale} " in note
    assert not any("cannot be in V" in note for note in read_recording(path).notes)
    mended = read_recording(path, scale=float(scale))
    np.testing.assert_allclose(mended.signal, SOUND.signal, rtol=1e-5)
    assert not any("unusual" in note for note in mended.notes)


@pytest.mark.parametrize("scale", [0, -1, np.inf, np.nan])
def test_a_scale_must_be_above_zero(scale):
    with pytest.raises(InputError, match="--scale"):
        read_recording("a.fif", scale=scale)
