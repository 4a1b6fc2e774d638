"""A Decoder from a run folder or an exported file."""

from dataclasses import replace
from functools import partial
from itertools import compress
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eegfuse.data.notes import listing
from eegfuse.decoding import ready, stored
from eegfuse.decoding.arrays import Form
from eegfuse.decoding.decoder import Decoder, FusedDecoder
from eegfuse.decoding.inference import one_trial, unfolded
from eegfuse.errors import InputError
from eegfuse.methods.fused import Fusion, as_variables
from eegfuse.models.base import Model, Variables
from eegfuse.runs import profiles, tuned
from eegfuse.runs.folder import LaneRecord, Run

SIMULATED = "It was trained on SIMULATED data, and says nothing about real EEG."


def load(
    path: str | PathLike[str],
    subject: str | int | None = None,
    *,
    fold: str | None = None,
    seed: int | None = None,
    model: Any = None,
) -> Decoder:
    """Opens an exported decoder, or one model of a run folder.

    A run holds a model for each fold and seed. Of those tested on `subject`, the first is taken unless
    `fold` or `seed` say otherwise: never the best, which would be a choice by test score.

    Args:
        path: a run folder, a sweep's folder for its refitted winners, or a file from `Decoder.save` or
            `eegfuse export`. The text `"anycap"` is the pretrained decoder; a folder of that name is
            `"./anycap"`.
        subject: whose model to take. Required if several subjects have models of their own.
        fold: the name of a fold of the run.
        seed: a seed of the run.
        model: for a run of your own model, that model as it was given for training. Without it, the network
            is the run's stored program, which predicts but cannot be trained or looked into.

    Returns:
        The decoder.

    Raises:
        InputError: if the path holds no sound decoder, or no model matches the choice.

    Example:
        ```python
        decoder = eegfuse.load("runs/mcnn", subject=3)
        decoder.predict(epochs)
        ```
    """
    is_ready, path = path == ready.NAME, Path(path).expanduser()
    if path.is_dir() and not is_ready:
        return _from_run(tuned.opened(path, model), None if subject is None else str(subject), fold, seed)
    if not (is_ready or path.exists()):
        raise InputError(f"There is no run folder or decoder {path}.")
    if any(each is not None for each in (subject, fold, seed, model)):
        raise InputError(f"{path} holds a single model: leave out --subject, --fold, --seed and --model.")
    if is_ready:
        return ready.ready_decoder()
    try:
        fields = stored.read(path)
        members = tuple(Decoder(**each) for each in fields.pop("decoders", ()))
        decoder = FusedDecoder(**fields, decoders=members) if members else Decoder(**fields)
        _check_weights(decoder)
    except InputError:
        raise
    except Exception as error:  # from the archive, its JSON, or Flax on weights that do not fit the model
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"The decoder {path} is damaged ({cause}). Export it again.") from error
    return decoder


def load_model(
    source: str | PathLike[str] | Decoder, *choice: Any, **keywords: Any
) -> tuple[Model, Variables]:
    """A trained network as a Flax module and its variables, for your own `apply`, `grad` or Optax loop.

    The module scales the channels itself. It takes what `Decoder.inputs` gives.

    Args:
        source: a `Decoder`, or a run folder or file as for `load`.
        *choice: the `subject`, as for `load`.
        **keywords: `subject`, `fold`, `seed` and `model`, as for `load`.

    Returns:
        The module and all its variables.

    Example:
        ```python
        decoder = eegfuse.load("runs/eegnet", subject=3)
        model, variables = eegfuse.load_model(decoder)
        logits = model.apply(variables, decoder.inputs(epochs)).logits
        ```
    """
    if isinstance(source, Decoder) and (choice or keywords):
        raise InputError("A decoder holds a single model: give load_model nothing else.")
    decoder = source if isinstance(source, Decoder) else load(source, *choice, **keywords)
    model = decoder.method.model(decoder.layout)
    return model, jax.device_put(unfolded(model, decoder.variables, decoder.input_shape))


def _check_weights(decoder: Decoder) -> None:
    for each in decoder.members:
        if each.profile:
            each.profile.require_channels(len(each.channels))
        trial = jax.ShapeDtypeStruct(each.input_shape, "float32")
        jax.eval_shape(partial(one_trial, each.method.model(each.layout)), each.variables, trial)
    decoder.fused([np.zeros(1)] * len(decoder.members))


def _from_run(run: Run, subject: str | None, fold: str | None, seed: int | None) -> Decoder:
    lanes = _matching(run, subject, fold, seed)
    failed = {(lane["fold"], lane["seed"]) for lane in run.results["failed_lanes"]}
    lane = next((lane for lane in lanes if (lane.fold, lane.seed) not in failed), None)
    if lane is None:
        raise InputError(f"Training failed in fold '{lanes[0].fold}' of {run.path}, so it has no model.")
    run = run.part_with(lane) if isinstance(run, tuned.Joined) else run
    model, method = None if run.is_own else run.settings["experiment"]["model"], run.method
    if isinstance(method, Fusion):
        # A fold of the ensemble may lack some of the run's members.
        trained = [any(x.fold == lane.fold for x in part.lanes) for part in run.members.values()]
        parts = compress(run.members.values(), trained)
        members = [_from_run(part, subject, lane.fold, lane.seed) for part in parts]
        fusion = replace(method, members=tuple(compress(method.members, trained)))
        weights = np.compress(trained, run.variables(lane)["fitted"]["weights"])
        return FusedDecoder.of(model, fusion, members, as_variables(weights))
    layout, preprocessing = run.layout, run.preprocessing
    start = preprocessing.window[0]
    if layout.n_samples != preprocessing.n_samples:  # pooled_windows trains on pieces of a trial
        preprocessing = replace(preprocessing, window=(start, start + layout.n_samples / layout.sfreq))
    method.model(layout)  # raises if the run holds none
    notes = [f"This is the model of fold '{lane.fold}', seed {lane.seed}."]
    return Decoder(
        model,
        method,
        preprocessing,
        run.variables(lane),
        layout.classes,
        Form(layout.channels, layout.sfreq, start, layout.n_samples),
        aligned=run.experiment.align,
        events=run.settings["source"].get("classes") or {},
        dataset=run.settings["data"]["name"],
        checksums=tuple(run.settings["data"]["checksums"].values()),
        notes=tuple(notes + [SIMULATED] * run.settings["simulated"]),
        profile=profiles.read(run.path, lane.fold, len(layout.channels)),
    )


def _matching(run: Run, subject: str | None, fold: str | None, seed: int | None) -> list[LaneRecord]:
    lanes = run.lanes
    subjects = list(dict.fromkeys(name for lane in lanes for name in lane.test_subjects))
    if subject is not None:
        name = str(int(subject)) if subject.isdecimal() and subject not in subjects else subject
        if name not in subjects:
            raise InputError(
                f"{run.path} has no model for subject {subject}, only for {listing(subjects, 40)}."
            )
        lanes = [lane for lane in lanes if name in lane.test_subjects]
    for field, wanted in (("fold", fold), ("seed", seed)):
        known = dict.fromkeys(getattr(lane, field) for lane in lanes)
        if wanted is not None and wanted not in known:
            raise InputError(
                f"There is no {field} {wanted!r}. --{field} is one of: {listing(map(repr, known))}."
            )
        lanes = [lane for lane in lanes if wanted in (None, getattr(lane, field))]
    # A model trained on other people suits anyone; one subject's own model does not.
    if len({lane.test_subjects[0] for lane in lanes if lane.train_subjects == lane.test_subjects}) > 1:
        raise InputError(
            f"{run.path} has a model for each subject. Choose a --subject: {listing(subjects, 40)}."
        )
    return lanes
