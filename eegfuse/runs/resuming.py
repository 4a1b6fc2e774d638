"""Repeating a command after an upgrade: it takes from its folder whatever it does not name."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar, cast

from eegfuse.data.recording import Corpus
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.methods.registry import METHODS, with_settings
from eegfuse.runs import folder
from eegfuse.runs.folder import Run, as_json
from eegfuse.runs.pretraining import Origin, pretraining_identity

_Data = TypeVar("_Data")  # a corpus, or another source of pretraining

# MCNN's widths on the demo. A run holds them as `kept`, so that a folder with others overrules them.
DEMO_WIDTHS = {"filters": [24, 48, 48, 96, 96], "hidden": 128}

_ADAM = {"learning_rate": 1e-3, "dropout": 0.5, "batch_size": 64, "schedule": "constant"}
_AMIN = _ADAM | {"epochs": 60, "warmup": 0.0, "patience": 10, "mirror": False, "crops_per_epoch": 4}
_ROOTS = _ADAM | {"epochs": 100, "patience": 20, "crop": 80}
# Releases 0.1 and 0.2 did not record which settings a command named, so their defaults must tell.
_DEFAULTS_OF_FIRST_RELEASE: dict[str, dict[str, Any]] = {
    **{f"cnn{blocks}": _AMIN for blocks in range(1, 6)},
    "mcnn": _AMIN | {"head_epochs": 60},
    "ccnn": _AMIN | {"head_epochs": 60, "cross_encoding_epochs": 20},
    "eegnet_fusion": _ROOTS,
    "eegnet_fusion_text": _ROOTS | {"learning_rate": 1e-5},
    "cnn_lstm_fusion": {"epochs": 500, "schedule": "constant"},
    "cnn_cnn_fusion": {"epochs": 500, "schedule": "constant"},
    "dae_cnn": _ADAM
    | {"learning_rate": 1e-5, "dropout": 0.0, "epochs": 100, "shift": 0.0}
    | {"dwt_from": 16.0, "autoencoder_epochs": 20},
}


def as_begun(experiment: Experiment, path: Path) -> Experiment:
    """The experiment, with the settings that it does not name as the run in `path` has them."""
    run = Run(path)
    if not run.exists or run.settings["experiment"]["model"] != experiment.name:
        return experiment
    method, stored = replace(experiment, kept={}).method(), run.settings["method"]
    named = set(experiment.settings)
    if experiment.settings.get("recipe") == "paper":
        named |= method.paper_settings().keys() & stored.keys()
    if not isinstance(experiment.model, str):  # its author names every setting that it had then
        usual = method.default_settings()
        named |= stored.keys() | {k for k, value in method.settings().items() if value != usual.get(k)}
        named |= method.settings().keys() - method.setting_types().keys()
    then, now = as_json(method.as_stored(stored)), as_json(method.settings())
    named |= {key for key in now if key.partition(".")[2] in named}  # a setting for all members of a fusion
    kept = {key: then[key] for key in now if key not in named and then.get(key, now[key]) != now[key]}
    with suppress(InputError):  # they do not go with the named ones, so the folder will be refused
        (resumed := replace(experiment, kept=kept)).method()
        return resumed
    return experiment


def data_as_begun(data: _Data, *folders: Run) -> _Data:
    """A corpus as release 0.3 read it, if that began a run on it in or under these folders.

    So all of a sweep or a study has the same data, also the runs that begin only now.
    """
    if not (isinstance(data, Corpus) and data.earlier):
        return data
    recorded = [identity for identity in _earlier_data(folders) if identity.get("name") == data.name]
    if recorded and (earlier := data.earlier()):
        files = set(earlier.checksums.values())
        if any(set(identity["checksums"].values()) <= files for identity in recorded):
            return cast(_Data, earlier)
    return data


def _earlier_data(folders: Iterable[Run]) -> Iterator[Mapping[str, Any]]:
    """What each run of `data_version` 1 has recorded of its data, and of its pretraining's."""
    for parent in folders:
        below = (path for pattern in ("*/", "*/*/") for path in parent.path.glob(pattern + folder.SETTINGS))
        for run in [parent] if parent.exists else (Run(path.parent) for path in below):
            with suppress(InputError, KeyError):  # whoever uses a damaged folder says so
                if run.settings.get("data_version", 1) == 1:
                    yield from filter(None, (run.settings["data"], run.settings["pretraining"]))


def data_and_workdir(
    corpus: Corpus, source: _Data, workdir: Path | None, named_after: Callable[[Corpus, _Data], Path]
) -> tuple[Corpus, _Data, Path]:
    """A command's data and source as begun, and its folder, whose default name depends on both."""
    if workdir is None:
        runs = map(Run, Path("runs").glob("*"))
        unfinished = [run for run in runs if not (run.has_results or (run.path / "ranking.csv").is_file())]
        then = data_as_begun(corpus, *unfinished), data_as_begun(source, *unfinished)
        workdir = named_after(*then)
        if then != (corpus, source) and Run(workdir) not in unfinished:
            workdir = named_after(corpus, source)
    return data_as_begun(corpus, Run(workdir)), data_as_begun(source, Run(workdir)), workdir


def run_as_begun(
    experiment: Experiment, corpus: Corpus, source: Origin | None, workdir: Path | None
) -> tuple[Experiment, Corpus, Origin | None, Path]:
    """`data_and_workdir` for one experiment, which it completes by that data."""

    def named_after(data: Corpus, origin: Origin | None) -> Path:
        return default_workdir(experiment.completed_by(data), data, pretraining_identity(origin))

    corpus, source, workdir = data_and_workdir(corpus, source, workdir, named_after)
    return experiment.completed_by(corpus), corpus, source, workdir


def kept_note(experiment: Experiment) -> list[str]:
    """Says which settings are the folder's and not today's defaults."""
    if experiment.kept == DEMO_WIDTHS:
        return [on_narrowing(experiment)]
    kept = ", ".join(f"{key}={value}" for key, value in experiment.kept.items())
    return [f"The run keeps the settings that it was begun with: {kept}."] if kept else []


def default_workdir(experiment: Experiment, corpus: Corpus, pretraining: Any) -> Path:
    """The folder named after today's settings, unless this command left another one unfinished."""
    usual = folder.default_workdir(experiment, corpus, pretraining)
    for run in () if Run(usual).exists else map(Run, sorted(usual.parent.glob(f"{usual.name[:-6]}*"))):
        if not run.exists or run.has_results:
            continue
        with suppress(InputError):  # a damaged folder of another run is no reason to stop
            begun = as_begun(experiment, run.path)
            if folder.default_workdir(begun, corpus, pretraining) == run.path and _named_alike(begun, run):
                return run.path
    return usual


def _named_alike(begun: Experiment, run: Run) -> bool:
    """Whether the run's command named the settings that this one names, and no others."""
    if "named" in run.settings:
        return sorted(begun.settings) == run.settings["named"]
    if begun.name not in METHODS:
        return True
    stored = run.settings["method"]
    candidates: list[Mapping[str, Any]] = [{}, _DEFAULTS_OF_FIRST_RELEASE.get(begun.name, {})]
    if run.settings["data"]["name"] == "demo" and "joint_epochs" in stored:
        candidates.append({"joint_epochs": 0})  # release 0.2's demo left that stage out
    for defaults in candidates:
        model = with_settings(METHODS[begun.name], defaults, begun.name)
        if stored.items() <= as_json(replace(begun, model=model, kept={}).method().settings()).items():
            return True
    return False


def on_narrowing(experiment: Experiment) -> str:
    """Why the demo's CNNs have `DEMO_WIDTHS`."""
    if experiment.pretrain or experiment.branches_from:
        return "The CNNs are narrowed, as they were in the run that they start from."
    return "The CNNs are narrowed, to keep the demo short. --set epochs=16 trains the whole method."
