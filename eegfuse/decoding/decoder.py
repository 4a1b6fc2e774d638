"""A trained model with all that is needed to use it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from eegfuse.data.trials import Layout
from eegfuse.decoding import arrays, folding, inference, stored
from eegfuse.decoding.arrays import Form, Signals
from eegfuse.errors import InputError
from eegfuse.models.base import Variables
from eegfuse.signal.alignment import Whitener, whitener
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.training.method import Inputs, Method

Probabilities = Float[np.ndarray, "trials classes"]

# Whitening by fewer trials would erase the very differences between them that tell the classes apart.
TRIALS_TO_ALIGN = 5


@dataclass(frozen=True, eq=False)
class Decoder:
    """Preprocessing, a method and its trained variables. `eegfuse.train` and `eegfuse.load` make one."""

    model: str | None  # the method's name in the registry; None for one's own
    method: Method = field(repr=False)
    preprocessing: Preprocessing = field(repr=False)
    variables: Variables = field(repr=False)
    classes: tuple[Any, ...]  # as the labels were given: text or numbers
    form: Form = field(repr=False)  # what an array is taken to hold unless told otherwise
    aligned: bool = False  # trained on whitened trials, so new ones must be whitened too
    whitener: Whitener | None = field(default=None, repr=False)  # None estimates it from the new trials
    events: Mapping[str, str] = field(default_factory=dict, repr=False)  # event to class, as in training
    checksums: tuple[str, ...] = field(default=(), repr=False)  # SHA-256 of the files of its run
    notes: tuple[str, ...] = ()

    @property
    def channels(self) -> tuple[str, ...]:
        return self.preprocessing.channels

    @property
    def sfreq(self) -> float:
        return self.preprocessing.sfreq

    @property
    def window(self) -> tuple[float, float]:
        return self.preprocessing.window

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.channels, self.sfreq, self.preprocessing.n_samples, tuple(map(str, self.classes)))

    @cached_property
    def input_shape(self) -> tuple[int, ...]:
        """The shape of one trial as the model receives it."""
        shape = (1, len(self.channels), self.layout.n_samples)
        noise = np.random.default_rng(0).standard_normal(shape, np.float32)
        return self.method.transform(noise, self.layout).shape[1:]

    def predict(self, trials: Any, **form: Any) -> np.ndarray:
        """The class of each trial. The keywords are those of `inputs`."""
        return np.array(self.classes)[self.predict_proba(trials, **form).argmax(axis=1)]

    def predict_proba(self, trials: Any, **form: Any) -> Probabilities:
        """Each trial's probability for each of `classes`. The keywords are those of `inputs`."""
        return self.decode(self.whitened(self._windows(trials, **form)))

    def inputs(self, trials: Any, **form: Any) -> Inputs:
        """What the model, and so its StableHLO, receives for unfiltered trials: Epochs or an array.

        An array is taken to have the `sfreq`, `channels` and `tmin` of the one trained on, unless given.
        """
        return self.method.transform(self.whitened(self._windows(trials, **form)), self.layout)

    def aligned_to(self, trials: Any, **form: Any) -> "Decoder":
        """An aligned decoder with its whitening fixed by these unlabelled trials of the new session."""
        if not self.aligned:
            raise InputError("This decoder was trained without alignment, so it cannot be aligned.")
        return replace(self, whitener=_whitener_of(self._windows(trials, **form)))

    def whitened(self, windows: Signals) -> Signals:
        if not self.aligned:
            return windows
        return (_whitener_of(windows) if self.whitener is None else self.whitener) @ windows

    def decode(self, windows: Signals) -> Probabilities:
        """Probabilities for preprocessed and whitened windows.

        They go through the model one by one, so any number of them takes the same compiled program, and a
        window gets the very same result live and from a file.
        """
        inputs = np.asarray(self.method.transform(windows, self.layout), np.float32)
        return np.array([np.asarray(row) for row in [self._predictor(trial) for trial in inputs]])

    def folded(self) -> "Decoder":
        """The same decoder with batch norm folded into its weights."""
        model = self._quickest.model(self.layout)
        return replace(self, variables=folding.fold(model, self.variables, self.input_shape))

    def save(self, path: str | PathLike[str]) -> None:
        """Writes a file for `eegfuse.load`, with batch norm folded in."""
        if self.model is None:
            raise InputError(
                "Only a decoder of a registered model can be saved so. Use save_stablehlo, or pickle it."
            )
        stored.write(Path(path).expanduser(), self.folded().__getstate__())

    def save_stablehlo(self, path: str | PathLike[str]) -> None:
        """Writes the model for `jax.export.deserialize`: any number of `inputs` in, probabilities out."""
        model, variables = self._quickest.model(self.layout), self.folded().variables
        stored.write_stablehlo(Path(path).expanduser(), model, variables, self.input_shape)

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the compiled program, which cannot be pickled."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def _quickest(self) -> Method:
        """A lowering that was chosen for training on batches can be thirty times slower on one trial."""
        return replace(self.method, lowering="auto")

    @cached_property
    def _predictor(self) -> Callable[[np.ndarray], Any]:
        return inference.predictor(self._quickest, self.layout, self.variables, self.input_shape)

    def _windows(
        self,
        trials: Any,
        *,
        sfreq: float | None = None,
        channels: Sequence[str] | None = None,
        tmin: float | None = None,
    ) -> Signals:
        usual = self.form
        signal, form = arrays.unpack(
            trials,
            usual.sfreq if sfreq is None else sfreq,
            usual.channels if channels is None else channels,
            usual.tmin if tmin is None else tmin,
        )
        stated = arrays.is_epochs(trials) or sfreq is not None or tmin is not None
        if not stated and abs(form.n_samples - usual.n_samples) > 1:
            raise InputError(
                f"Expected trials of {usual.n_samples} samples at {usual.sfreq:g} Hz, got {form.n_samples}. "
                "For trials of another rate or span, give sfreq and tmin."
            )
        return arrays.preprocessed(signal, form, self.preprocessing)


def _whitener_of(windows: Signals) -> Whitener:
    if len(windows) < TRIALS_TO_ALIGN:
        raise InputError(
            f"An aligned decoder whitens trials by their own covariance, which takes at least "
            f"{TRIALS_TO_ALIGN} of them; got {len(windows)}. Give more at once, or call aligned_to first."
        )
    return whitener(windows)
