"""Arrays that reach a scikit-learn estimator untouched, in training and in prediction alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eegfuse.decoding import arrays
from eegfuse.decoding.arrays import Form, Microvolts
from eegfuse.decoding.decoder import Decoder, Probabilities
from eegfuse.signal.buffers import Signals
from eegfuse.training.runtime.estimators import FITTED

AS_GIVEN = "as_given"  # among the variables: the `microvolts` in the training array's unit, and its `samples`


def window_of(
    signal: Microvolts, form: Form, channels: Sequence[str], start: float, length: int | None
) -> np.ndarray:
    """The array's own values, unit and type, from `start` seconds on; to the end without a `length`."""
    rows = [signal.rows[row] for row in arrays.match_channels(form.channels, channels)]
    first = max(0, round((start - form.tmin) * form.sfreq))
    window = signal.array[..., first : length and first + length]
    return window if rows == list(range(window.shape[1])) else window[:, rows]


@dataclass(frozen=True, eq=False)
class AsGivenDecoder(Decoder):
    """Of an estimator that was fitted on such an array. Other signal is brought to that array's unit."""

    def inputs(self, trials: Any, **form: Any) -> Any:
        windows, trained = self._windows(trials, **form), self.variables[AS_GIVEN]
        stated = {name: value for name, value in form.items() if value is not None}
        usual = self.form._replace(**stated)
        signal, given = arrays.unpack(trials, usual.sfreq, usual.channels, usual.tmin)
        window = window_of(signal, given, self.channels, self.window[0], trained["samples"])
        if given.sfreq != self.sfreq or window.shape[2] != trained["samples"]:
            return self._converted(windows)
        return (
            window
            if signal.factor == trained["microvolts"]
            else window * (signal.factor / trained["microvolts"])
        )

    def predict_proba(self, trials: Any, **form: Any) -> Probabilities:
        return self.variables[FITTED](self.inputs(trials, **form))

    def decode(self, windows: Signals) -> Probabilities:
        return np.concatenate([self.variables[FITTED](trial[None]) for trial in self._converted(windows)])

    def _converted(self, windows: Signals) -> np.ndarray:
        """MNE counts both ends of an epoch, so the training trials may have had one sample more."""
        trained = self.variables[AS_GIVEN]
        return windows.take(range(trained["samples"]), 2, mode="clip").astype(float) / trained["microvolts"]
