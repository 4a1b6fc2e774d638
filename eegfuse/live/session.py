"""Calibration, training and live recognition, one after the other."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from eegfuse.api.fitting import method_of, train
from eegfuse.data.channels import select_channels
from eegfuse.data.trials import Layout
from eegfuse.decoding.decoder import Decoder
from eegfuse.errors import InputError
from eegfuse.live.calibration import Plan, calibrate
from eegfuse.live.lsl import Say, Stream
from eegfuse.live.sliding import Decision, SlidingDecoder
from eegfuse.training.lanes import Lane
from eegfuse.training.method import Method
from eegfuse.training.runtime.engine import programs_of


@dataclass(frozen=True)
class Recipe:
    """What to train on a calibration."""

    model: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    epochs: int | None = None
    picks: tuple[str, ...] = ("all",)
    band: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if not self.method().causal:
            raise InputError("Live decoding needs causal filters: leave out --set causal=false.")

    @property
    def causal_settings(self) -> dict[str, Any]:
        return {"causal": True, **self.settings}

    def method(self) -> Method:
        return method_of(self.model, self.causal_settings, self.epochs)


def calibrated_decoder(source: Stream, plan: Plan, recipe: Recipe, workdir: Path, say: Say) -> Decoder:
    """Calibrates into `workdir`, trains, and saves the decoder there."""
    _rehearse(source, plan, recipe)
    corpus = calibrate(source, plan, workdir / "calibration", say)
    say(f"Training {recipe.model}.")
    decoder = train(
        corpus,
        model=recipe.model,
        settings=recipe.causal_settings,
        epochs=recipe.epochs,
        picks=recipe.picks,
        band=recipe.band,
    )
    # The folded one goes live, so that the saved file repeats its decisions exactly.
    decoder = replace(decoder, events=plan.classes, notes=()).folded()
    decoder.save(workdir / "decoder.npz")
    say(f"Saved the decoder as {workdir / 'decoder.npz'}")
    return decoder


def recognise(
    source: Stream, sliding: SlidingDecoder, act: Callable[[Decision], None], seconds: float | None = None
) -> None:
    """Calls `act` for each decision, until `seconds` of signal have come or a replay ends."""
    sliding.warm_up()
    source.skip_backlog()
    remaining = np.inf if seconds is None else seconds * source.sfreq
    with suppress(EOFError):
        while remaining > 0:
            chunk = source.read()
            for decision in sliding.push(chunk):
                act(decision)
            remaining -= chunk.shape[1]


def _rehearse(source: Stream, plan: Plan, recipe: Recipe) -> None:
    """Finds out before the calibration, not after it, whether the method suits the stream and window."""
    method = recipe.method()
    channels = tuple(source.channels[row] for row in select_channels(source.channels, recipe.picks))
    wanted = method.preprocessing(channels, plan.window, recipe.band)
    settled = replace(wanted, sfreq=wanted.sfreq or source.sfreq)
    settled.stream(source.sfreq)
    layout = Layout(channels, settled.sfreq, settled.n_samples, plan.names)
    noise = np.random.default_rng(0).standard_normal((1, len(channels), layout.n_samples), np.float32)
    labels = np.arange(plan.trials * layout.n_classes) % layout.n_classes
    rows = np.zeros_like(labels)
    programs_of(
        method, layout, method.transform(noise, layout), [Lane("all", 0, rows, labels, rows, rows[:1])]
    )
