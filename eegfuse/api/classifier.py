"""Any method as a scikit-learn classifier."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from eegfuse.api.fitting import DEFAULT_MODEL, train
from eegfuse.decoding.decoder import Probabilities
from eegfuse.training.method import Method

_SETTING = "settings__"


class EEGFuseClassifier(ClassifierMixin, BaseEstimator):
    """Takes trials as (trials, channels, samples) or MNE Epochs, and labels of any kind.

    The parameters are the keywords of `eegfuse.train`. A search reaches one of the method's settings as
    `settings__NAME`. After `fit`, `decoder_` is the trained `Decoder`.
    """

    def __init__(
        self,
        model: str | Method = DEFAULT_MODEL,
        *,
        sfreq: float | None = None,
        channels: Sequence[str] | None = None,
        tmin: float = 0.0,
        picks: Sequence[str] | str = "all",
        window: tuple[float, float] | None = None,
        band: tuple[float, float] | None = None,
        align: bool = False,
        epochs: int | None = None,
        settings: Mapping[str, Any] | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.model = model
        self.sfreq = sfreq
        self.channels = channels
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
        options = self.get_params(deep=False)
        seed = options.pop("random_state")
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31 - 1)
        self.decoder_ = train(_joined(X), y, seed=int(seed), **options)
        self.classes_ = np.array(self.decoder_.classes)
        return self

    def predict_proba(self, X: Any) -> Probabilities:
        check_is_fitted(self)
        return self.decoder_.predict_proba(_joined(X))

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self.decoder_.predict(_joined(X))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags


def _joined(trials: Any) -> Any:
    """scikit-learn's splitters index Epochs one by one, and so hand over a list of them."""
    if isinstance(trials, list) and trials and hasattr(trials[0], "event_id"):
        import mne

        data = np.concatenate([epoch.get_data(verbose="error") for epoch in trials])
        return mne.EpochsArray(data, trials[0].info, tmin=trials[0].tmin, proj=False, verbose="error")
    return trials
