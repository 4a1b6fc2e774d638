"""Claiming a run folder, so that it holds the work of one experiment and names the code that did it."""

import json
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, asdict, fields
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eegfuse import provenance
from eegfuse.data.recording import Corpus
from eegfuse.data.trials import Trials
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Data, Experiment
from eegfuse.evaluation.protocols import GIVEN, Fold
from eegfuse.files import atomic_path, write_json, write_text
from eegfuse.methods.anycap import AnyCap
from eegfuse.methods.stored_network import program_of
from eegfuse.runs.folder import (
    FOLDS,
    FORMAT_VERSION,
    NETWORK,
    RESULTS,
    SETTINGS,
    LaneRecord,
    Run,
    as_json,
    lane_folder_name,
    own_code,
)
from eegfuse.training.lanes import Lane
from eegfuse.training.method import Method

_CHANGES_SHOWN = 4
_READ_OTHERWISE = (
    " If the command and the data are the same, eegfuse {} read them differently: finish the run with that."
)
_USUAL_FLAGS = {field.name: field.default for field in fields(Experiment) if field.default is not MISSING}


def this_code() -> dict[str, Any]:
    """An entry of a run's `made_by`."""
    return {
        "code": provenance.fingerprint(),
        "versions": provenance.versions(),
        "backend": jax.default_backend(),
    }


def is_begun(path: Path) -> bool:
    """Whether the run has trained anything that is kept."""
    return Run(path).exists and any(path.glob("*/*/*/lane.json"))


def check_usable(
    path: Path, identity: Mapping[str, Any], experiment: Experiment, corpus: Corpus, *, may_gain_seeds: bool
) -> None:
    """Refuses a folder that holds anything but this same experiment, perhaps with fewer seeds."""
    try:  # one listing, as another process may be writing the settings now
        names = [item.name for item in path.iterdir()] if path.is_dir() else []
    except OSError as error:
        raise InputError(f"Cannot use {path}: {error.strerror}. Choose another --workdir.") from error
    if SETTINGS not in names:
        if path.is_file() or any(not name.startswith(".") for name in names):
            raise InputError(f"{path} exists and is not a run folder. Choose a new or empty --workdir.")
        return
    run = Run(path)
    then = {part: run.settings[part] for part in identity}
    then["experiment"] = (
        as_json({k: _USUAL_FLAGS.get(k) for k in identity["experiment"]}) | then["experiment"]
    )
    if may_gain_seeds:
        then["experiment"]["seeds"] = max(then["experiment"]["seeds"], experiment.seeds)
    if then["experiment"]["model"] == experiment.name:
        then["method"] = as_json(experiment.method().as_stored(then["method"]))
    if "made_by" not in run.settings:  # release 0.1 took no checksums of sidecars
        unrecorded = {name: corpus.checksums[name] for name in corpus.sidecars}
        for part in (part for part in ("data", "pretraining") if "checksums" in (then[part] or {})):
            wanted = (identity[part] or {}).get("checksums", {})
            known = {name: value for name, value in unrecorded.items() if name in wanted}
            then[part] = then[part] | {"checksums": known | then[part]["checksums"]}
    changes = _changes("run", then, identity)
    if not changes:
        _require_same_weights(run, experiment.method())
        return
    may_read_otherwise = run.made_by_other_code and then["data"] != identity["data"]
    raise InputError(
        f"{path} holds a run with other settings ({'; '.join(changes[:_CHANGES_SHOWN])}). "
        "Repeat its command to resume it, or choose another --workdir."
        + _READ_OTHERWISE.format(run.made_by[0]["versions"].get("eegfuse"))
        * may_read_otherwise
    )


def _require_same_weights(run: Run, method: Method) -> None:
    """The setting names only their file."""
    if not (isinstance(method, AnyCap) and is_begun(run.path)):
        return
    if run.settings.get("weights_digest") not in (None, method.pretrained.digest):
        raise InputError(
            f"{method.weights_file} has been overwritten since {run.path} used it. Put the earlier weights "
            "back, or choose another --workdir."
        )


def description(
    experiment: Experiment, corpus: Corpus, data: Data, members: Sequence[str], lanes: Sequence[Lane]
) -> dict[str, Any]:
    """The part of settings.json that follows from the identity, by way of the code."""
    trials, method = data.trials, experiment.method()
    records = [
        LaneRecord(
            lane_folder_name(lane), lane.fold, lane.seed,
            *(list(dict.fromkeys(trials.subjects[rows].tolist())) for rows in (lane.train, lane.test)),
        )._asdict()
        for lane in lanes
    ]  # fmt: skip
    return as_json(
        {
            "named": sorted(experiment.settings),
            **({"members": list(members)} if members else {}),
            **({"weights_digest": method.pretrained.digest} if isinstance(method, AnyCap) else {}),
            "pretrain": experiment.pretrain,
            "source": dict(corpus.source),
            "simulated": corpus.simulated,
            "data_version": corpus.version,
            "preprocessing": asdict(data.preprocessing),
            "layout": asdict(data.layout),
            "lanes": records,
            "split": split_digest(trials, [(lane.train, lane.test) for lane in lanes]),
            "computes": None
            if isinstance(experiment.model, str)
            else own_code(method, data.layout, data.inputs.shape[1:]),
        }
    )


def split_digest(trials: Trials, lanes: Sequence[tuple[Any, Any]]) -> str:
    """Of the trials' order and labels, and of the rows that each lane trains on and predicts."""
    columns = [trials.numbers, trials.labels, *(rows for lane in lanes for rows in lane)]
    return provenance.digest([zlib.crc32(np.asarray(column, "<i8").tobytes()) for column in columns])[:16]


def claim(
    path: Path,
    settings: Mapping[str, Any],
    method: Method,
    data: Data,
    folds: Sequence[Fold],
    *,
    trains: bool,
    of_stored_seeds: Mapping[str, Any],
) -> None:
    """Records `settings` in a locked folder that `check_usable` has passed, if any lane is to be trained.

    Lanes of other code are kept only if they had the same trials and folds. `of_stored_seeds` is the
    `description` to compare: that of the seeds which the folder has so far.
    """
    run = Run(path)
    begun = is_begun(path)
    if begun and settings["computes"]:
        run.require_same_model(method, data.layout)
    is_given = settings["experiment"]["protocol"] == GIVEN
    if begun and is_given and run.settings["split"] != of_stored_seeds["split"]:
        raise InputError(
            f"{path} holds a run with other folds. A splitter that shuffles needs a random_state to resume; "
            "or choose another workdir."
        )
    if begun and (trains or not run.is_complete):
        for part in ("layout", "lanes", "split"):
            if run.settings.get(part, of_stored_seeds[part]) != of_stored_seeds[part]:
                raise InputError(
                    f"{path} was begun by other code, which cut or split the trials differently. Finish it "
                    "with that code, or choose another --workdir."
                )
    if not trains:
        return
    made_by = run.made_by if begun else []
    made_by = made_by if this_code() in made_by else [*made_by, this_code()]
    named = sorted({*settings["named"], *(run.settings.get("named", ()) if begun else ())})
    if run.exists:  # it holds for the data of its pretraining too
        settings = {**settings, "data_version": run.settings.get("data_version", 1)}
    (path / RESULTS).unlink(missing_ok=True)
    write_json(
        path / SETTINGS, {"format_version": FORMAT_VERSION, **settings, "named": named, "made_by": made_by}
    )
    sides = {
        fold.name: {x: getattr(fold, x).tolist() for x in ("train", "selection", "test")} for fold in folds
    }
    write_text(path / FOLDS, json.dumps({"format_version": FORMAT_VERSION, "folds": sides}) + "\n")
    if settings["computes"]:
        _store_network(path / NETWORK, method, data)
    if data.whiteners:
        with atomic_path(path / "alignment.npz") as partial:
            np.savez(partial, owners=list(data.whiteners), matrices=list(data.whiteners.values()))


def _store_network(path: Path, method: Method, data: Data) -> None:
    """So that the run predicts without the user's source. Where that cannot be, loading asks for it."""
    path.unlink(missing_ok=True)
    try:
        key, shape = jax.random.key(0), data.inputs.shape[1:]
        variables = jax.eval_shape(lambda: method.initial(data.layout, key, shape, method.traced_settings()))
        program = program_of(method, data.layout, variables)
    except InputError:
        return
    with atomic_path(path) as partial:
        partial.write_bytes(program)


def _changes(name: str, old: Any, new: Any) -> list[str]:
    if old == new:
        return []
    if name == "checksums" and old and new:
        files = [file for file in old | new if old.get(file) != new.get(file)]
        return [f"{len(files)} data files differ, {files[0]} among them"]
    if isinstance(old, dict) and isinstance(new, dict):
        return [change for key in old | new for change in _changes(key, old.get(key), new.get(key))]
    return [f"{name} was {str(old)[:60]}, now {str(new)[:60]}"]
