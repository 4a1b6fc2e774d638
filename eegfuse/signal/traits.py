"""A few figures of each trial before any filter, of which a decoder's `Profile` is made."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Shaped

from eegfuse.signal.quality import BIN_EDGES, Measures

Traits = Shaped[np.ndarray, " trials"]  # records, with the fields of `empty_traits`

_BY_ELECTRODE = ("sizes", "usual_powers", "loud")


def empty_traits(n_trials: int, n_channels: int) -> Traits:
    fields = [
        ("sizes", np.float32, (n_channels,)),  # as in `Measures`; NaN for an electrode that was repaired
        ("spectrum", np.float32, (len(BIN_EDGES) - 1,)),
        ("sfreq", np.float32),  # that it was read at
        ("usual_powers", np.float32, (n_channels,)),  # by which the trial was limited; 0 if it was not
        ("loud", bool, (n_channels,)),  # whether the electrode is kept when it is loud
    ]
    return np.zeros(n_trials, fields)


@np.errstate(over="ignore")
def traits_of(measures: Measures, sfreq: float) -> Traits:
    traits = empty_traits(*measures.sizes.shape)
    traits["sizes"], traits["spectrum"] = measures.sizes, measures.spectra
    traits["sfreq"] = sfreq
    return traits


def with_electrodes(traits: Traits, rows: Sequence[int]) -> Traits:
    """With only these electrodes, in this order."""
    chosen = empty_traits(len(traits), len(rows))
    for name in chosen.dtype.names or ():
        chosen[name] = traits[name][:, list(rows)] if name in _BY_ELECTRODE else traits[name]
    return chosen
