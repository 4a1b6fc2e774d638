"""What is trained on a calibration, and the checks that come before the first cue."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from eegfuse.api.fitting import train
from eegfuse.data.channels import select_channels
from eegfuse.data.notes import listing
from eegfuse.data.recording import Corpus, Event, Recording
from eegfuse.decoding.decoder import TRIALS_TO_ALIGN, Decoder, FusedDecoder
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.live.calibration import Plan
from eegfuse.live.lsl import Say, Stream
from eegfuse.runs.folder import as_json
from eegfuse.signal.preprocessing import BranchedPreprocessing, Preprocessing
from eegfuse.training.lanes import Lane
from eegfuse.training.method import Method
from eegfuse.training.runtime.engine import programs_of


@dataclass(frozen=True)
class Recipe:
    """What to train on a calibration."""

    model: str | Method
    settings: Mapping[str, Any] = field(default_factory=dict)
    epochs: int | None = None
    picks: tuple[str, ...] | None = None  # None takes all electrodes, or those that `pretrained` knows
    band: tuple[float, float] | None = None
    pretrained: Decoder | None = None

    def __post_init__(self) -> None:
        if not self.method().causal:
            raise InputError("Live decoding needs causal filters: leave out --set causal=false.")

    @property
    def causal_settings(self) -> dict[str, Any]:
        return {"causal": True, **self.settings}

    @property
    def experiment(self) -> Experiment:
        return Experiment(self.model, self.causal_settings, epochs=self.epochs, band=self.band)

    def method(self) -> Method:
        return self.experiment.method()

    def starting_from(self, pretrained: Decoder) -> "Recipe":
        """This recipe, with the decoder's settings and band wherever it names none."""
        if isinstance(self.model, str) and self.model != pretrained.model:
            raise InputError(
                f"--pretrain holds {pretrained.model}, which cannot start {self.model}. Leave out --model."
                if pretrained.model
                else "--pretrain holds your own model. Name its source with --model=FILE.py:NAME."
            )
        theirs = pretrained.method.settings()
        for name, preprocessing in _preprocessing_by_member(pretrained).items():
            # Its preprocessing tells what its data decided: the rate, and whether it was standardised.
            settled = {"resample": preprocessing.sfreq, "moving_standardisation": preprocessing.standardise}
            theirs |= {f"{name}.{key}".lstrip("."): x for key, x in (settled | {"causal": True}).items()}
        usual = Experiment(self.model).method()
        defaults, named = as_json(usual.settings()), set(self.settings)
        named |= usual.paper_settings().keys() if self.settings.get("recipe") == "paper" else set()
        inherited = {
            key: value
            for key, value in as_json(theirs).items()
            if key in usual.setting_types()
            and value != defaults.get(key)
            and not named & {key, key.rpartition(".")[2]}
        }
        bands = pretrained.preprocessing.bands
        band = self.band or (bands[0] if len(bands) > 1 else None)
        return replace(self, settings=inherited | dict(self.settings), band=band, pretrained=pretrained)

    def checked(self, stream: Stream, plan: Plan, say: Say) -> "Recipe":
        """With its electrodes chosen. Raises now, before the calibration, if it cannot be trained."""
        picks = self.picks or ("all",)
        channels = tuple(stream.channels[row] for row in select_channels(stream.channels, picks))
        if not self.pretrained:
            if self.experiment.comes_trained and plan.trials * len(plan.names) < TRIALS_TO_ALIGN:
                raise InputError(
                    f"anycap is aligned, which takes {TRIALS_TO_ALIGN} trials in all. Raise --trials."
                )
            for experiment in self.experiment.members().values() or [self.experiment]:
                _check_shapes(experiment, channels, stream.sfreq, plan)
            return replace(self, picks=channels)
        known = self.pretrained.channels
        if not (shared := tuple(name for name in known if name in channels)):
            raise InputError(
                f"--pretrain knows the electrodes {listing(known)}, and none is among {listing(channels)}. "
                "Name the stream's electrodes with --channel_names, or choose another model."
            )
        if self.pretrained.aligned and plan.trials * len(plan.names) < TRIALS_TO_ALIGN:
            raise InputError(
                f"--pretrain is aligned, which takes {TRIALS_TO_ALIGN} trials in all. Raise --trials."
            )
        recipe = replace(self, picks=channels if self.picks else shared)
        say("Checking that the pretrained model fits.")
        recipe.trained_on(_noise(stream, plan))  # this also compiles, so the person waits less afterwards
        for note in _differences(self.pretrained, channels, plan):
            say(f"Note: {note}")
        return recipe

    def trained_on(self, calibration: Corpus) -> Decoder:
        # All of a calibration lies in the past, so whitening by all of it does not look ahead.
        aligned = self.pretrained.aligned if self.pretrained else False
        decoder = train(
            calibration,
            model=self.model,
            settings=self.causal_settings,
            epochs=self.epochs,
            picks=self.picks or ("all",),
            band=self.band,
            align=bool(aligned),
            pretrain=self.pretrained,
        )
        return _with_alignment(decoder, aligned) if aligned else decoder


def plan_for(
    pretrained: Decoder,
    classes: Mapping[str, str] | None,
    trials: int,
    window: tuple[float, float] | None,
    rest: float,
) -> Plan:
    """A calibration with the decoder's classes and window, unless others are given."""
    names, window = pretrained.layout.classes, window or pretrained.window
    if round((window[1] - window[0]) * pretrained.sfreq) != pretrained.layout.n_samples:
        raise InputError(
            "--pretrain was trained on trials from {:g} to {:g} s. Leave out --window, or give one of that "
            "length.".format(*pretrained.window)
        )
    if classes is None:
        classes = (
            pretrained.events if set(pretrained.events.values()) == set(names) else {x: x for x in names}
        )
    # A network keeps its class layer only if the classes come in the same order.
    places = {name: place for place, name in enumerate(names)}
    ordered = sorted(classes.items(), key=lambda item: places.get(item[1], len(places)))
    return Plan(dict(ordered), trials, window, rest)


def _preprocessing_by_member(decoder: Decoder) -> dict[str, Preprocessing]:
    """Under the names that their settings begin with."""
    if decoder.named_members:
        return {name: member.preprocessing for name, member in decoder.named_members.items()}
    settings, preprocessing = decoder.method.settings(), decoder.preprocessing
    if isinstance(preprocessing, BranchedPreprocessing):
        return dict(zip(settings["branches"], preprocessing.by_branch, strict=True))
    return dict.fromkeys(settings["branches"] if "head.method" in settings else [""], preprocessing)


def _with_alignment(decoder: Decoder, aligned: bool | Literal["past"]) -> Decoder:
    if isinstance(decoder, FusedDecoder):
        decoder = replace(decoder, decoders=tuple(replace(each, aligned=aligned) for each in decoder.members))
    return replace(decoder, aligned=aligned)


def _check_shapes(experiment: Experiment, channels: tuple[str, ...], sfreq: float, plan: Plan) -> None:
    method = experiment.method()
    wanted = method.preprocessing(channels, plan.window, experiment.band)
    channels = tuple(channels[row] for row in select_channels(channels, wanted.channels))
    settled = replace(wanted, channels=channels).settled(sfreq)
    for piece in settled.pieces:
        piece.stream(sfreq)
    layout = settled.layout(plan.names)
    experiment.idle_settings(layout)
    if method.on_host:
        return
    noise = np.random.default_rng(0).standard_normal((1, len(channels), layout.n_columns), np.float32)
    labels = np.arange(plan.trials * layout.n_classes) % layout.n_classes
    rows = np.zeros_like(labels)
    lane = Lane("all", 0, rows, labels, rows, rows[:1])
    programs_of(method, layout, method.transform(noise, layout), [lane])


def _noise(stream: Stream, plan: Plan) -> Corpus:
    """Stands for the calibration to come."""
    start, stop = plan.span(0, stream.sfreq)
    names = plan.names * plan.trials
    events = tuple(Event(number * (stop - start) - start, name) for number, name in enumerate(names, 1))
    shape = (len(stream.channels), (len(names) + 2) * (stop - start))
    signal = 10 * np.random.default_rng(0).standard_normal(shape, np.float32)
    recording = Recording(signal, stream.sfreq, stream.channels, events)
    return Corpus("calibration", lambda: iter([recording]), plan.names, plan.window)


def _differences(pretrained: Decoder, channels: tuple[str, ...], plan: Plan) -> list[str]:
    """Where the calibration has more to learn than the user may expect."""
    notes = []
    if missing := [name for name in pretrained.channels if name not in channels]:
        notes.append(f"The pretrained model also had {listing(missing)}, and will do worse without them.")
    if plan.names != pretrained.layout.classes:
        lost = (
            "Only those that are cued again gain from it."
            if all(each.method.pretrains_without_stages for each in pretrained.members)
            else "A network's class layer starts afresh, which takes more trials."
        )
        notes.append(f"The pretrained model had the classes {listing(pretrained.layout.classes)}. {lost}")
    if not all(each.preprocessing.causal for each in pretrained.readers):
        notes.append(
            "The pretrained model had zero-phase filters, and the calibration has causal ones. "
            "Pretrain with --set causal=true for a closer match."
        )
    return notes
