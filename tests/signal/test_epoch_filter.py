"""Short stretches are filtered exactly as SciPy does it."""

import numpy as np
import pytest
import scipy.signal

from eegfuse.signal.filters import band_sections, filter_zero_phase


@pytest.mark.parametrize("samples", [1, 2, 15, 28, 500])
@pytest.mark.parametrize("band", [(8, 30, 4), (0, 38, 3), (2, 0, 5)])
def test_an_epoch_is_filtered_as_by_sosfiltfilt(band, samples):
    sections = band_sections(*band[:2], 250.0, band[2])
    signal = np.random.default_rng(0).standard_normal((3, samples))
    padding = samples - 1 if samples <= 3 * (2 * len(sections) + 1) else None
    expected = scipy.signal.sosfiltfilt(sections, signal, padlen=padding)
    np.testing.assert_array_equal(filter_zero_phase(sections, signal), expected)
