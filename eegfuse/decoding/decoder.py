"""A trained model with all that is needed to use it."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import compress
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from jaxtyping import Float

from eegfuse.data.trials import Layout
from eegfuse.decoding import arrays, inference, stored
from eegfuse.decoding.arrays import Form
from eegfuse.errors import InputError
from eegfuse.methods.fused import Fusion, fuse
from eegfuse.models.base import Variables
from eegfuse.signal.alignment import filled, whitened, whitener, whiteners
from eegfuse.signal.buffers import Signals
from eegfuse.signal.directions import difference, has_enough_samples, held_projection
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.signal.profile import Profile, sentences
from eegfuse.signal.traits import Traits
from eegfuse.training.method import Inputs, Method

Probabilities = Float[np.ndarray, "trials classes"]

# Whitening by fewer trials would erase the very differences between them that tell the classes apart.
TRIALS_TO_ALIGN = 5


@dataclass(frozen=True, eq=False)
class Decoder:
    """Preprocessing, a method and its trained variables. `eegfuse.train` and `eegfuse.load` make one.

    Attributes:
        model: the method's name; None for a method of your own.
        classes: as the labels were given, text or numbers. Probabilities come in this order.
        aligned: whether it was trained on whitened trials, and so whitens new ones. With "past", each
            trial of a call is whitened by itself and those before it.
        notes: what to know of its origin.

    Example:
        ```python
        decoder = eegfuse.train(trials, labels, sfreq=250, channels=["C3", "Cz", "C4"])
        decoder.predict(new_trials)
        decoder.save("decoder.npz")
        ```
    """

    model: str | None
    method: Method = field(repr=False)
    preprocessing: Preprocessing = field(repr=False)
    variables: Variables = field(repr=False)
    classes: tuple[Any, ...]
    form: Form = field(repr=False)  # what an array is taken to hold unless told otherwise
    aligned: bool | Literal["past"] = False
    # None estimates it from the new trials. Several `readers` have one each.
    whitener: Float[np.ndarray, "*readers channels channels"] | None = field(default=None, repr=False)
    events: Mapping[str, str] = field(default_factory=dict, repr=False)  # event to class, as in training
    checksums: tuple[str, ...] = field(default=(), repr=False)  # SHA-256 of the files of its run
    notes: tuple[str, ...] = ()
    dataset: str | None = field(default=None, repr=False)  # of its run; a benchmark's files have known cues
    profile: Profile | None = field(
        default=None, repr=False
    )  # of its training signal; new signal is compared

    @property
    def channels(self) -> tuple[str, ...]:
        """The electrodes that it needs."""
        return self.preprocessing.channels

    @property
    def sfreq(self) -> float:
        """The rate in Hz that signal is converted to."""
        return self.preprocessing.sfreq

    @property
    def window(self) -> tuple[float, float]:
        """A trial's start and end in seconds from the cue."""
        return self.preprocessing.window

    @property
    def members(self) -> tuple["Decoder", ...]:
        """A fusion's decoders, each with its own preprocessing. Any other decoder is its one member."""
        return (self,)

    @property
    def named_members(self) -> dict[str, "Decoder"]:
        """A fusion's `members` by name. Any other decoder has none."""
        names = [member.name for member in self.method.members] if isinstance(self.method, Fusion) else []
        return dict(zip(names, self.members, strict=False))

    def fused(self, probabilities: Sequence[np.ndarray]) -> np.ndarray:
        """Its probabilities, given those of each of its `members`."""
        return probabilities[0]

    @cached_property
    def readers(self) -> tuple["Decoder", ...]:
        """One for each preprocessing, which `decode`s windows of its own. `combined` takes what they give."""
        pieces, state = self.preprocessing.pieces, self.__getstate__()
        if len(pieces) == 1:
            return (self,)
        matrices = [None] * len(pieces) if self.whitener is None else self.whitener
        # The usual powers are those after the first one's filters.
        unlimited = self.profile and replace(self.profile, usual_powers=0 * self.profile.usual_powers)
        profiles = [self.profile, *[unlimited] * (len(pieces) - 1)]
        return tuple(
            replace(BranchReader(**state), preprocessing=piece, whitener=matrix, profile=profile)
            for piece, matrix, profile in zip(pieces, matrices, profiles, strict=True)
        )

    @cached_property
    def for_new_signal(self) -> Preprocessing:
        """Its preprocessing, with cleaning that goes by training and not by the other new trials."""
        how = self.preprocessing
        if how.cleaning == 1:
            return how
        usual = self.profile.usual_powers.tolist() if self.profile else [0.0] * len(how.channels)
        return replace(
            how,
            loud_channels=tuple(compress(how.channels, self.profile.loud)) if self.profile else (),
            usual_powers=None if self.aligned and self.whitener is None else tuple(usual),
        )

    def combined(self, decoded: Sequence[np.ndarray]) -> np.ndarray:
        """Its probabilities, given what each of its `readers` made of one trial or of several."""
        if len(decoded) == 1:
            return decoded[0]
        windows = np.concatenate(decoded, axis=-1)
        return self.decode(windows) if windows.ndim == 3 else self.decode(windows[None])[0]

    @cached_property
    def layout(self) -> Layout:
        return self.preprocessing.layout(self.classes)

    @cached_property
    def input_shape(self) -> tuple[int, ...]:
        """The shape of one trial as the model receives it."""
        return self.method.input_shape(self.layout)

    def predict(self, trials: Any, **form: Any) -> np.ndarray:
        """Decodes trials.

        Args:
            trials: unfiltered MNE Epochs, or an array of (trials, channels, samples) in microvolts.
            **form (Any): an array's `sfreq`, `channels` and `tmin`, where they differ from those trained on.

        Returns:
            The class of each trial.
        """
        return np.array(self.classes)[self.predict_proba(trials, **form).argmax(axis=1)]

    def predict_proba(self, trials: Any, **form: Any) -> Probabilities:
        """As `predict`, but with probabilities.

        Args:
            trials: as for `predict`.
            **form (Any): as for `predict`.

        Returns:
            An array of (trials, classes), in the order of `classes`.
        """
        return self.decode(self._side_by_side(trials, **form))

    def inputs(self, trials: Any, **form: Any) -> Inputs:
        """Preprocesses trials without decoding them.

        Args:
            trials: as for `predict`.
            **form (Any): as for `predict`.

        Returns:
            What the model, and so its StableHLO, receives.
        """
        return self.method.transform(self._side_by_side(trials, **form), self.layout)

    def for_cap(self, channels: Sequence[str], *, causal: bool = False) -> "Decoder":
        """Fits `eegfuse.load("anycap")` to one cap. A decoder that was trained on a cap returns itself.

        Args:
            channels: the cap's electrodes. The result's `channels` are those that it uses.
            causal: whether it is for a stream.

        Returns:
            A decoder that can be saved.
        """
        return self

    def aligned_to(self, trials: Any, **form: Any) -> "Decoder":
        """Fixes an aligned decoder's whitening, so that it can decode single trials of a new session.

        Args:
            trials: at least five unlabelled trials of that session, as for `predict`.
            **form (Any): as for `predict`.

        Returns:
            A new decoder.
        """
        if not self.aligned:
            raise InputError("This decoder was trained without alignment, so it cannot be aligned.")
        matrices, profiles = [], []
        for reader in replace(self, whitener=None).readers:
            windows, _, traits = reader._cleaned(trials, **form)
            how = reader.preprocessing
            matrices.append(
                whitener((filled(window, how) for window in _enough_to_align(windows)), how.robust)
            )
            profiles.append(None if self.profile is None or traits is None else Profile.of(traits))
        matrix = matrices[0] if len(matrices) == 1 else np.stack(matrices)
        return replace(self, whitener=matrix, profile=profiles[0])

    def whitened(self, windows: Signals) -> Signals:
        if not self.aligned:
            return windows
        how = self.preprocessing
        if self.whitener is not None:
            return np.array([whitened(window, self.whitener, how) for window in windows])
        complete = (filled(window, how) for window in _enough_to_align(windows))
        result = np.empty_like(windows)
        for row, (matrix, gain) in enumerate(
            whiteners(complete, self.aligned == "past", how.robust, how.cleaning)
        ):
            result[row] = whitened(windows[row], gain * matrix, how)
        return result

    def differences(self, windows: Signals, traits: Traits | None = None) -> list[str]:
        """A note for each way in which new signal is unlike the training trials.

        Args:
            windows: preprocessed, to compare their rank and reference. Leave out those with a bad electrode:
                they lose a rank too, and have their own note.
            traits: of all its trials, to compare their size and spectrum.
        """
        found = {}
        if self.profile and traits is not None:
            found = self.profile.differences(traits, self.preprocessing)
        trained = _held_in_training(self.variables)
        if trained is not None and has_enough_samples(windows.shape):
            tested = held_projection(windows, len(windows))
            # Whitened drifts can make a direction of the training trials look empty.
            is_whole = self.aligned and np.array_equal(tested, np.eye(len(tested)))
            if not is_whole and (text := difference(np.asarray(trained), tested)):
                found["rank"] = text
        return list(sentences("This signal", found))

    def decode(self, windows: Signals) -> Probabilities:
        """Probabilities for preprocessed and whitened windows.

        They go through the model one by one, so any number of them takes the same compiled program, and a
        window gets the very same result live and from a file.
        """
        inputs = np.asarray(self.method.transform(windows, self.layout), np.float32)
        return np.array([np.asarray(row) for row in [self._predictor(trial) for trial in inputs]])

    def save(self, path: str | PathLike[str]) -> None:
        """Writes the whole decoder.

        Args:
            path: the file, such as `decoder.npz`, for `eegfuse.load`.
        """
        stored.write(Path(path).expanduser(), self.__getstate__())

    def save_stablehlo(self, path: str | PathLike[str]) -> None:
        """Writes the model alone, which maps any number of `inputs` to probabilities.

        A fusion's takes the inputs of each member as an argument of their own.

        Args:
            path: the file, for `jax.export.deserialize`.
        """
        networks = [(x._quickest.model(x.layout), x.variables, x.input_shape) for x in self.members]
        stored.write_stablehlo(Path(path).expanduser(), networks, self.fused)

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

    def _side_by_side(self, trials: Any, **form: Any) -> Signals:
        pieces = []
        for reader in self.readers:
            pieces.append(reader.whitened(reader._windows(trials, **form)))
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=2)

    def _windows(self, trials: Any, **form: Any) -> Signals:
        return self._cleaned(trials, **form).windows

    def _cleaned(
        self,
        trials: Any,
        *,
        sfreq: float | None = None,
        channels: Sequence[str] | None = None,
        tmin: float | None = None,
    ) -> arrays.Cleaned:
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
        windows, notes, traits = cleaned = arrays.cleaned(signal, form, self.for_new_signal)
        for note in [*notes.on_electrodes(), *self.differences(windows[~notes.repaired], traits)]:
            warnings.warn(note, stacklevel=5)
        return cleaned


class BranchReader(Decoder):
    """Prepares the windows of some of a network's branches. The network runs once it has them all."""

    def decode(self, windows: Signals) -> Any:
        return windows


@dataclass(frozen=True, eq=False, kw_only=True)
class FusedDecoder(Decoder):
    """The decoder of a fusion. Its `variables` are the weights, and its `preprocessing` is the first's."""

    decoders: tuple[Decoder, ...] = field(repr=False)

    @classmethod
    def of(cls, model: str | None, fusion: Fusion, decoders: Sequence[Decoder], weights: Variables) -> Self:
        method = fusion.with_methods(each.method for each in decoders)
        notes = tuple(dict.fromkeys(note for each in decoders for note in each.notes))
        # All take the same arrays: those of the highest rate, with every electrode that one of them needs.
        channels = tuple(dict.fromkeys(name for each in decoders for name in each.form.channels))
        form = max((each.form for each in decoders), key=lambda each: each.sfreq)._replace(channels=channels)
        decoders = [replace(each, form=form) for each in decoders]
        first = cls(**decoders[0].__getstate__(), decoders=tuple(decoders))
        return replace(first, model=model, method=method, variables=weights, notes=notes)

    @property
    def members(self) -> tuple[Decoder, ...]:
        return self.decoders

    @property
    def channels(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for each in self.decoders for name in each.channels))

    def fused(self, probabilities: Sequence[np.ndarray]) -> np.ndarray:
        return fuse(probabilities, self.variables)

    @cached_property
    def readers(self) -> tuple[Decoder, ...]:
        return tuple(reader for member in self.decoders for reader in member.readers)

    def combined(self, decoded: Sequence[np.ndarray]) -> np.ndarray:
        waiting = iter(decoded)
        return self.fused(
            [member.combined([next(waiting) for _ in member.readers]) for member in self.decoders]
        )

    def predict_proba(self, trials: Any, **form: Any) -> Probabilities:
        return self.fused([each.predict_proba(trials, **form) for each in self.decoders])

    def inputs(self, trials: Any, **form: Any) -> Any:
        """A tuple of each member's."""
        return tuple(each.inputs(trials, **form) for each in self.decoders)

    def aligned_to(self, trials: Any, **form: Any) -> "FusedDecoder":
        decoders = tuple(each.aligned_to(trials, **form) for each in self.decoders)
        return replace(self, decoders=decoders, whitener=decoders[0].whitener)


def _held_in_training(variables: Variables) -> Any:
    """The projection on what the training trials held. A fusion's branches must agree on it."""
    fitted = variables.get("fitted", {})
    parts = [fitted, *(part for name, part in fitted.items() if name.startswith("branches_"))]
    found = [np.asarray(part["held"]) for part in parts if "held" in part]
    return found[0] if found and not any(difference(found[0], other) for other in found[1:]) else None


def _enough_to_align(windows: Signals) -> Signals:
    if len(windows) < TRIALS_TO_ALIGN:
        raise InputError(
            f"An aligned decoder whitens trials by their own covariance, which takes at least "
            f"{TRIALS_TO_ALIGN} of them; got {len(windows)}. Give more at once, or call aligned_to first."
        )
    return windows
