"""Any method as a scikit-learn classifier."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from eegfuse.api.fitting import train
from eegfuse.api.preparation import DEFAULT_MODEL
from eegfuse.decoding.arrays import is_epochs, labels_of
from eegfuse.decoding.decoder import Decoder, Probabilities
from eegfuse.errors import InputError
from eegfuse.training.augmentation import Mirror
from eegfuse.training.method import Method

_SETTING = "settings__"


class EEGFuseClassifier(ClassifierMixin, BaseEstimator):
    """Any method as a scikit-learn classifier of (trials, channels, samples) or MNE `Epochs`.

    Args:
        model: a method's name, or a model of your own as for `train`.
        sfreq: an array's rate in Hz.
        channels: an array's electrode names.
        classes: names for numbered labels, which mirroring needs: `["left", "right"]` in the order of the
            sorted labels, or `{769: "left", 770: "right"}`. Predictions are still the labels given.
        tmin: the time of the first sample in seconds from the cue, for an array or for MOABB's `Epochs`.
        picks: the electrodes to use, by name or by set.
        window: a trial's start and end in seconds from the cue.
        band: a band-pass in Hz, ahead of the method's own filters.
        align: whiten the trials of each call as one session. With `"past"` they must be in time order.
        epochs: a cap on every stage. To raise the number, or to search it, use `settings__epochs`.
        settings: the method's settings. A search reaches one as `settings__NAME`.
        random_state: the seed.

    Attributes:
        decoder_ (Decoder): the trained model, after `fit`.
        classes_ (np.ndarray): the labels, in the order of the columns of `predict_proba`.

    Example:
        ```python
        estimator = eegfuse.EEGFuseClassifier("eegnet", sfreq=250)
        sklearn.model_selection.cross_val_score(estimator, X, y)
        ```
    """

    cue_ = 0.0  # the time of the cue in the Epochs that it was fitted on
    classes: Sequence[str] | Mapping[Any, str] | None = None  # for pickles of releases without it
    _columns: Any = slice(None)  # where the decoder has each of `classes_`

    def __init__(
        self,
        model: str | Method = DEFAULT_MODEL,
        *,
        sfreq: float | None = None,
        channels: Sequence[str] | None = None,
        classes: Sequence[str] | Mapping[Any, str] | None = None,
        tmin: float = 0.0,
        picks: Sequence[str] | str = "all",
        window: tuple[float, float] | None = None,
        band: tuple[float, float] | None = None,
        align: bool | Literal["past"] = False,
        epochs: int | None = None,
        settings: Mapping[str, Any] | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.model = model
        self.sfreq = sfreq
        self.channels = channels
        self.classes = classes
        self.tmin = tmin
        self.picks = picks
        self.window = window
        self.band = band
        self.align = align
        self.epochs = epochs
        self.settings = settings
        self.random_state = random_state

    def set_params(self, **params: Any) -> Self:
        super().set_params(**{name: value for name, value in params.items() if not name.startswith(_SETTING)})
        if chosen := {
            k.removeprefix(_SETTING): value for k, value in params.items() if k.startswith(_SETTING)
        }:
            self.settings = {**(self.settings or {}), **chosen}
        return self

    def fit(self, X: Any, y: Any = None) -> Self:
        """Trains on the trials `X` and their labels `y`, which `Epochs` may leave out. Returns itself."""
        options = self.get_params(deep=False)
        seed = options.pop("random_state")
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31 - 1)
        # scikit-learn's splitters lose the metadata, so a fit must not depend on it.
        if is_epochs(X) and X.metadata is not None:
            options |= dict.fromkeys(("subjects", "sessions", "runs"), [1] * len(X.drop_bad(verbose="error")))
        self.cue_ = self._cue_of(X)
        trials, naming = self._from_cue(X), options.pop("classes")
        if naming is None:
            self.decoder_ = train(trials, y, seed=int(seed), **options)
            self.classes_, self._columns = np.array(self.decoder_.classes), slice(None)
        else:
            labels, ids = labels_of(trials, y)
            names = _names_of(labels.tolist(), naming)
            self.decoder_ = train(trials, np.array(names)[ids], seed=int(seed), **options)
            self.classes_, self._columns = labels, [self.decoder_.classes.index(name) for name in names]
        for text in _without_effect(self.decoder_, self.epochs):
            warnings.warn(text, stacklevel=2)
        return self

    def predict_proba(self, X: Any) -> Probabilities:
        """Each trial's probability for each of `classes_`."""
        check_is_fitted(self)
        return self.decoder_.predict_proba(self._from_cue(X))[:, self._columns]

    def predict(self, X: Any) -> np.ndarray:
        """The class of each trial."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def _cue_of(self, trials: Any) -> float:
        """MOABB counts from the start of a trial, which for BCI IV-2a is 2 s before the cue."""
        if not (epochs := _of_moabb(trials)) or epochs.tmin < 1:
            return 0.0
        cue, end = epochs.tmin - self.tmin, epochs.tmax + 1 / epochs.info["sfreq"]
        in_their_times = self.window and epochs.tmin <= self.window[0] and end - cue < self.window[1] <= end
        return 0.0 if in_their_times else cue

    def _from_cue(self, trials: Any) -> Any:
        joined = _joined(trials)
        return joined.copy().load_data().shift_time(-self.cue_) if self.cue_ and _of_moabb(trials) else joined


def _names_of(labels: list[Any], naming: Sequence[str] | Mapping[Any, str]) -> list[str]:
    """A list longer than the labels is looked up by them, since a fold may lack a class."""
    if not isinstance(naming, Mapping):
        listed = np.atleast_1d(np.asarray(naming)).tolist()
        naming = dict(zip(labels, listed, strict=True) if len(listed) == len(labels) else enumerate(listed))
    names = [str(naming[label]) for label in labels if label in naming]
    if len(set(names)) < len(labels):
        raise InputError(
            f"classes must give another name to each of the labels {', '.join(map(str, labels))}. "
            "A list names them in that order, which still holds where scikit-learn numbers them from 0."
        )
    return names


def _without_effect(decoder: Decoder, epochs: int | None) -> Iterator[str]:
    """Warnings of what was asked for, or is on by default, and has not happened."""
    are_numbered = all(name.lstrip("-").replace(".", "").isdigit() for name in decoder.layout.classes)
    if are_numbered and any(
        member.method.mirror and Mirror.if_paired(member.channels, ("left", "right"))
        for member in decoder.members
    ):
        yield (
            "The labels are numbers, as VotingClassifier, cross_val_predict and MOABB make them, so left and "
            "right are not mirrored, which can cost accuracy. Name them in the order of the sorted labels, "
            'as in classes=["left", "right"], or give settings={"mirror": False}.'
        )
    stages = [stage for member in decoder.members for stage in member.method.stages(member.layout)]
    if epochs and epochs > (longest := max((stage.stop.epochs for stage in stages), default=0)):
        yield f"epochs={epochs} does nothing: " + (
            f"it is a cap, and no stage has more than {longest}. To raise that, use settings__epochs."
            if stages
            else "this model is not trained in epochs."
        )


def _of_moabb(trials: Any) -> Any:
    """The Epochs, or the first of a list of them, if they have the metadata that MOABB gives."""
    epochs = trials[0] if isinstance(trials, list) and trials else trials
    columns = epochs.metadata if is_epochs(epochs) else None
    return epochs if columns is not None and {"subject", "session", "run"} <= set(columns) else None


def _joined(trials: Any) -> Any:
    """scikit-learn's splitters index Epochs one by one, and so hand over a list of them."""
    if isinstance(trials, list) and trials and is_epochs(trials[0]):
        import mne

        data = np.concatenate([epoch.get_data(verbose="error") for epoch in trials])
        return mne.EpochsArray(data, trials[0].info, tmin=trials[0].tmin, proj=False, verbose="error")
    return trials
