"""The decoder that `eegfuse.load("anycap")` gives: it needs no training, and fits itself to each cap."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

from eegfuse.data.channels import MOTOR
from eegfuse.decoding import arrays
from eegfuse.decoding.arrays import Form
from eegfuse.decoding.decoder import Decoder, Probabilities
from eegfuse.errors import InputError
from eegfuse.methods.anycap import AnyCap, caps
from eegfuse.training.method import Inputs

NAME = "anycap"

_CLASSES = ("left", "right")
_SECONDS, _LIVE_SECONDS = 4.0, 3.0  # of a window; a shorter one decides sooner
_ONE_CAP = (
    "A file holds a decoder for one cap. Choose it first, as in eegfuse.load('anycap').for_cap(channels)."
)


@dataclass(frozen=True, eq=False)
class ReadyDecoder(Decoder):
    """Its own `channels` and `window` are the most that it can use. Each call takes what the signal has."""

    def for_cap(self, channels: Sequence[str], *, causal: bool = False) -> Decoder:
        return _decoder(
            self.method, channels, (0.0, _LIVE_SECONDS if causal else _SECONDS), causal, self.aligned
        )

    def predict_proba(self, trials: Any, **form: Any) -> Probabilities:
        return self._for_trials(trials, **form).predict_proba(trials, **form)

    def inputs(self, trials: Any, **form: Any) -> Inputs:
        return self._for_trials(trials, **form).inputs(trials, **form)

    def aligned_to(self, trials: Any, **form: Any) -> Decoder:
        return self._for_trials(trials, **form).aligned_to(trials, **form)

    def save(self, path: str | PathLike[str]) -> None:
        raise InputError(_ONE_CAP)

    def save_stablehlo(self, path: str | PathLike[str]) -> None:
        raise InputError(_ONE_CAP)

    def _for_trials(
        self,
        trials: Any,
        *,
        sfreq: float | None = None,
        channels: Sequence[str] | None = None,
        tmin: float = 0.0,
    ) -> Decoder:
        if not arrays.is_epochs(trials) and (sfreq is None or channels is None):
            raise InputError(
                "anycap takes any cap and rate, so an array needs both, as in sfreq=250, "
                "channels=['C3', 'Cz', 'C4']."
            )
        form = arrays.unpack(trials, sfreq, channels, tmin)[1]
        start, stop = form.after_cue
        window = start, min(stop, start + _SECONDS)
        return replace(_decoder(self.method, form.channels, window, False, self.aligned), form=form)


def ready_decoder() -> ReadyDecoder:
    widest = _decoder(AnyCap(), MOTOR, (0.0, _SECONDS), False, True)
    return ReadyDecoder(**replace(widest, notes=()).__getstate__())


def _decoder(
    method: Any, channels: Sequence[str], window: tuple[float, float], causal: bool, aligned: Any
) -> Decoder:
    method, used = replace(method, causal=causal), tuple(caps.slots_of(channels))
    preprocessing = method.preprocessing(used, window)
    layout = preprocessing.layout(_CLASSES)
    return Decoder(
        NAME,
        method,
        preprocessing,
        method.ready_variables(layout),
        _CLASSES,
        Form(tuple(channels), layout.sfreq, window[0], layout.n_samples),
        aligned,
        events={f"{side}_hand": side for side in _CLASSES},
        notes=(f"anycap uses the electrodes {', '.join(used)}.",),
        dataset="physionet",
    )
