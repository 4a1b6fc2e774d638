"""Matching a model that was trained elsewhere to the trials that it now meets."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from eegfuse.data.notes import listing
from eegfuse.data.trials import Layout
from eegfuse.evaluation.experiment import Data, Experiment
from eegfuse.models.base import Variables
from eegfuse.runs.folder import Run
from eegfuse.signal.preprocessing import Preprocessing

_FILTERS = ("highpass", "lowpass", "notch", "filter_order", "moving_standardisation", "causal")
_SAME_WORDS = {"foot": "feet", "hands": "hand", "fists": "hand", "fist": "hand"}
_SIDES = {"left", "right"}


class Trained(NamedTuple):
    """A decoder, as the source of pretraining."""

    model: str | None  # its registered name; None for a user's own
    layout: Layout
    preprocessing: Preprocessing
    aligned: bool | str
    variables: Variables  # of a fusion: its weights, if what starts from it is to take them over
    members: Mapping[str, "Trained"]


def renamed(source: Layout, target: Layout) -> Layout:
    """The source's layout, with the target's names for what is the same under another name."""
    by_meaning = {_meaning(name): name for name in target.classes}
    classes = tuple(x if x in target.classes else by_meaning.get(_meaning(x), x) for x in source.classes)
    is_unnamed = any(all(re.fullmatch(r"Channel \d+", name) for name in x.channels) for x in (source, target))
    by_position = is_unnamed and len(source.channels) == len(target.channels)
    return replace(
        source,
        classes=classes if len(set(classes)) == len(classes) else source.classes,
        channels=target.channels if by_position else source.channels,
    )


def on_names(source: Layout, target: Layout, *, has_class_layer: bool) -> Iterator[str]:
    """What `renamed` has assumed, and what the model cannot bring along."""
    matched = renamed(source, target)
    if pairs := [f"{x} for {y}" for x, y in zip(source.classes, matched.classes, strict=True) if x != y]:
        yield f"The pretrained model's classes have other names. It takes {', '.join(pairs)}."
    if has_class_layer and set(matched.classes) != set(target.classes):
        yield f"Pretraining had the classes {', '.join(source.classes)}, so its class layer was replaced."
    missing = [name for name in target.channels if name not in matched.channels]
    if matched.channels != source.channels:
        yield (
            "The electrodes of the pretrained model or of these trials have no names, so they were matched "
            "by position. To match them by name, give channels=."
        )
    elif len(missing) == len(target.channels):
        yield (
            f"The pretrained model has none of these electrodes, only {listing(source.channels)}. So its "
            "spatial filters were learnt anew. If the electrodes are the same, give them the same names."
        )
    elif missing:
        yield f"The pretrained model lacks {listing(missing)}, whose weights therefore began at zero."


def on_signal(source: Preprocessing, aligned: bool | str, target: Data, experiment: Experiment) -> list[str]:
    """A note if the source was trained on signal that was prepared in another way."""
    then, now = _described(source, aligned), _described(target.preprocessing, experiment.align)
    changes = [f"{name} {then[name]} there and {now[name]} here" for name in then if then[name] != now[name]]
    if not changes:
        return []
    return [f"The pretrained model learnt from other signal, which can cost accuracy: {'; '.join(changes)}."]


def with_filters_of(source: Run, experiment: Experiment, run: Run | None) -> Experiment:
    """To test `source` as it is. Filters and cleaning that it does not name are the source's.

    `run` is its folder. One that was begun with other filters keeps them.
    """
    method = experiment.method()
    now, stored, named = (
        method.settings(),
        method.as_stored(source.settings["method"]),
        set(experiment.settings),
    )
    if not isinstance(experiment.model, str):
        usual = method.default_settings()
        named |= {name for name, value in now.items() if value != usual.get(name, value)}

    def cleans(version: str) -> bool:
        return any(now.get(version.removesuffix("cleaning") + step) for step in ("robust", "repair"))

    theirs = {
        name: stored[name]
        for name, value in now.items()
        # A branch's has its name in front.
        if ((bare := name.rpartition(".")[2]) in _FILTERS or (bare == "cleaning" and cleans(name)))
        and not {name, bare} & named
        and stored.get(name, value) != value
    }
    band = experiment.band or source.settings["experiment"]["band"]
    if run and run.exists:
        begun_with = {name: method.as_stored(run.settings["method"]).get(name) for name in theirs}
        if begun_with != theirs or run.settings["experiment"]["band"] != (band and list(band)):
            return experiment
    return replace(experiment, settings=theirs | dict(experiment.settings), band=band and tuple(band))


def _meaning(name: str) -> frozenset[str]:
    """Equal for `left`, `left_hand` and `Left fist`, and for `foot` and `both_feet`."""
    words = {_SAME_WORDS.get(word, word) for word in re.findall(r"[^\W_]+", name.lower())} - {"both"}
    return frozenset(words - {"hand"} if words & _SIDES else words)


def _described(preprocessing: Preprocessing, aligned: bool | str) -> dict[str, Any]:
    low = max((low for low, _ in preprocessing.bands), default=0)
    high = min((high for _, high in preprocessing.bands if high), default=preprocessing.sfreq / 2)
    return {
        "the band is": f"{low:g}-{high:g} Hz",
        "the window is": "{:g} to {:g} s".format(*preprocessing.window),
        "moving_standardisation is": "on" if preprocessing.standardise else "off",
        "alignment is": "on" if aligned else "off",
    }
