"""Every method by name, and its settings from text."""

import difflib
import math
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any, Literal, get_args, get_origin

from eegfuse.errors import InputError
from eegfuse.methods import abdulkarim, amin, baselines, echtioui, ensemble, fbcsp, hwaidi, roots, stacked
from eegfuse.methods.anycap import AnyCap
from eegfuse.methods.fbcnet import FBCNet
from eegfuse.methods.fused import Fusion
from eegfuse.methods.members import Composite
from eegfuse.methods.tcnet import TCNet
from eegfuse.methods.transformers import Conformer, TCFormer
from eegfuse.models.amin import BANDS
from eegfuse.training.method import Method

METHODS: dict[str, Method] = {
    "ensemble": ensemble.ENSEMBLE,
    "eegfuse": stacked.EEGFuse(),
    "anycap": AnyCap(),
    **{f"cnn{n}": amin.CNN(blocks=n, highpass=low, lowpass=high) for n, (low, high) in BANDS.items()},
    "mcnn": amin.MCNN(),
    "ccnn": amin.CCNN(),
    "eegnet_fusion": roots.EEGNetFusion(),
    "eegnet_fusion_text": roots.EEGNetFusionText(),
    "cnn_lstm_fusion": echtioui.CNNLSTMFusion(),
    "cnn_cnn_fusion": echtioui.CNNCNNFusion(),
    "dae_cnn": hwaidi.DAECNN(),
    "rms_tree": abdulkarim.RMSTree(),
    "lda": abdulkarim.LDA(),
    "eegnet": baselines.EEGNet(),
    "shallow": baselines.Shallow(),
    "deep": baselines.Deep(),
    "atcnet": baselines.ATCNet(),
    "tcnet": TCNet(),
    "conformer": Conformer(),
    "tcformer": TCFormer(),
    "fbcnet": FBCNet(),
    "fbcsp": fbcsp.FBCSP(),
}

_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def create(name: str, settings: Mapping[str, Any] | None = None) -> Method:
    """The method called `name`, or the fusion `A+B`. A setting's value may be text, as in a flag."""
    if "+" in name:
        fusion = Fusion.of((part, create(part)) for part in map(str.strip, name.split("+")))
        return with_settings(fusion, settings or {}, name)
    if name not in METHODS:
        raise InputError(
            f"There is no model {name!r}. Choose from: {', '.join(METHODS)}; a fusion, as A+B; or "
            "yours, as FILE.py:NAME."
        )
    return with_settings(METHODS[name], settings or {}, name)


def restore(name: str, stored: Mapping[str, Any]) -> Method:
    """The method that was stored with these settings, whatever today's defaults are."""
    return create(name, create(name).completed(stored))


def with_settings(method: Method, settings: Mapping[str, Any], name: str) -> Method:
    """`recipe=paper` stands for the method's `paper_recipe`, which the other settings override."""
    types = method.setting_types()
    settings = dict(settings)
    if isinstance(method, Composite):
        return _with_members_settings(method, settings, name)
    if (recipe := settings.pop("recipe", "default")) not in ("default", "paper"):
        raise InputError(f"The setting recipe must be default or paper, got {recipe!r}.")
    if recipe == "paper":
        settings = {**method.paper_settings(), **settings}
    if str(settings.get("resample")) in ("0", "0.0"):  # it asks for the recordings' own rate
        settings = {"resample_above": 0} | settings
    if unknown := [key for key in settings if key not in types]:
        raise no_such_setting(name, unknown[0], types)
    return method.changed({key: converted(key, value, types[key]) for key, value in settings.items()})


def _with_members_settings(fusion: Composite, settings: dict[str, Any], name: str) -> Composite:
    types = fusion.setting_types()
    for key in settings:
        if key not in (*types, "recipe", *(f"{member.name}.recipe" for member in fusion.members)):
            raise no_such_setting(name, key, types)
    methods = []
    for member, own in zip(fusion.members, fusion.settings_by_member(settings), strict=True):
        try:
            method = with_settings(member.method, own, member.name)
        except InputError as error:
            raise InputError(
                f"In the member {member.name}: {error} A setting for one member is written MEMBER.SETTING."
            ) from error
        if "random_stream" in own and f"{member.name}.random_stream" not in settings:
            # One number for all would make twins of repeated members.
            method = method.changed({"random_stream": method.random_stream + member.method.random_stream})
        methods.append(method)
    own = {key: converted(key, settings[key], types[key]) for key in fusion.own_settings if key in settings}
    return fusion.with_methods(methods).changed(own)


def no_such_setting(model: str, key: str, known: Collection[str]) -> InputError:
    close = difflib.get_close_matches(key, known, n=1)
    hint = f"Did you mean {close[0]}?" if close else f"It has: {', '.join(known)}."
    return InputError(f"{model} has no setting {key!r}. {hint}")


def converted(key: str, value: Any, kind: Any) -> Any:
    """A setting's value as its `kind`: a type, or an object that is called to convert it."""
    try:
        return kind(value) if hasattr(kind, "type") else _converted(value, kind)
    except ValueError as error:
        raise InputError(f"The setting {key} must be {error}, got {value!r}.") from None


def _converted(value: Any, kind: Any) -> Any:
    """`value` as a `kind`, or a ValueError that says what was expected."""
    options = get_args(kind)
    if get_origin(kind) is Literal:
        if str(value) not in options:
            raise ValueError("one of " + ", ".join(options))
        return str(value)
    if get_origin(kind) is tuple:
        if isinstance(value, str):
            value = [item.strip() for item in value.strip("()[]").split(",") if item.strip()]
        items = value if isinstance(value, list | tuple) else [value]
        if options[-1] is not Ellipsis and len(items) != len(options):
            raise ValueError(f"{len(options)} values separated by commas")
        return tuple(_converted(item, options[0]) for item in items)
    if kind is bool or bool in options:
        words = _BOOLEANS | ({} if kind is bool else {"auto": "auto"})
        if str(value).lower() not in words:
            raise ValueError("true or false" if kind is bool else "true, false or auto")
        return words[str(value).lower()]
    return _number(value, kind) if kind in (int, float) else value


def _number(value: Any, kind: type) -> float:
    try:
        number = kind(value) if isinstance(value, str | (Integral if kind is int else Real)) else math.nan
    except ValueError:
        number = math.nan
    if not 0 <= number < math.inf:
        raise ValueError("a whole number from 0" if kind is int else "a number from 0")
    return number
