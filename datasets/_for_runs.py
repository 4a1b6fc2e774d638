"""What a run needs of the datasets beyond its own corpus: data to pretrain on, and the same data again later.

A source is the arguments of `load`, as a run folder stores them.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from eegfuse.data.recording import Corpus
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import POOLED, Experiment
from eegfuse.runs.ahead import Outline
from eegfuse.runs.folder import Run
from eegfuse.runs.resuming import DEMO_WIDTHS, data_as_begun
from eegfuse_datasets import NAMES, _bciiv2a, _hgd

Source = Mapping[str, Any]
Loader = Callable[[Source], Corpus]

# The demo must end in minutes on two cores, and an epoch of the cropped CNNs costs many of the others.
_DEMO_EPOCHS, _DEMO_CROPPED_EPOCHS = 30, 1


def capped_for_demo(chosen: Experiment, dataset: str) -> Experiment:
    """Caps the epochs on the demo. It also refuses a wrong model or setting, so call it before a download."""
    cropped = any(hasattr(each, "crops_per_epoch") for each in chosen.method().member_methods())
    if dataset == "demo" and chosen.epochs is None and "epochs" not in chosen.settings:
        capped = replace(chosen, epochs=_DEMO_CROPPED_EPOCHS if cropped else _DEMO_EPOCHS)
        return chosen if capped.method() == chosen.method() else capped
    return chosen


def shortened_for_demo(chosen: Experiment, dataset: str) -> Experiment:
    """`capped_for_demo`, which also narrows the fused CNNs unless the command says how they are to be."""
    capped = capped_for_demo(chosen, dataset)
    is_named = chosen.settings.keys() & {*DEMO_WIDTHS, "recipe"}
    if dataset != "demo" or chosen.model not in ("mcnn", "ccnn") or is_named:
        return capped
    origin = chosen.pretrain or chosen.branches_from  # the weights of a run must fit
    is_narrowed = _is_narrowed(Run(Path(origin).expanduser())) if origin else capped is not chosen
    return replace(capped, kept=DEMO_WIDTHS) if is_narrowed else capped


def _is_narrowed(run: Run) -> bool:
    return run.exists and DEMO_WIDTHS.items() <= run.settings["method"].items()


def outline(source: Source) -> Outline | None:
    """What `load(**source)` will give, where that is known beforehand."""
    name, task = source["name"], source.get("task")
    everyone = {"demo": 9, "bciiv2a": 9, "hgd": 14}.get(name)
    if not everyone or (source.get("data_dir") and not source.get("subjects")):
        return None
    subjects = tuple(source.get("subjects") or map(str, range(1, everyone + 1)))
    usual = _hgd.CLASSES if name == "hgd" else _bciiv2a.CLASSES
    events = source.get("classes") or dict(zip(usual, usual, strict=True))
    classes = tuple(dict.fromkeys(events.values()))
    if name != "hgd":
        return Outline(_bciiv2a.CHANNELS, _bciiv2a.SFREQ, classes, subjects, ("T", "E"), 6, 12 * len(events))
    channels = tuple(f"E{n}" for n in range(128)) if task == "all128" else _hgd.MOTOR_CHANNELS
    # Most subjects have about 260 trials a class, and one has 120.
    trials = (240 if len(subjects) == everyone else 120) * len(events)
    return Outline(channels, _hgd.HGD.sfreq, classes, subjects, ("all",), 1, trials, is_exact=False)


def pretraining_source(
    name: str | None, options: Source, target: Source, load: Loader
) -> Corpus | Run | None:
    """What --pretrain names. `options` are its `data_dir` and `task`; `target` is the run's source."""
    chosen = {key: value for key, value in options.items() if value is not None}
    if name == POOLED and not chosen:
        return load(target)
    if name in ("others", target["name"]):
        dropped = ("subjects", "classes") if "task" in chosen else ("subjects",)
        return load({key: value for key, value in target.items() if key not in dropped} | chosen)
    if name in NAMES or (name or "").startswith("moabb:"):
        return load({"name": name} | chosen)
    if chosen:
        raise InputError("--pretrain_data_dir and --pretrain_task need --pretrain to name a dataset.")
    if name is not None and not Path(name).is_dir():
        raise InputError(
            f"--pretrain={name} is not `others`, `pooled`, a run folder or a dataset ({', '.join(NAMES)})."
        )
    return None if name is None else Run(Path(name))


def corpus_of(run: Run, moved_to: str | None, load: Loader) -> Corpus:
    if not run.settings["source"]:
        raise InputError(f"{run.path} was trained from Python, so it does not record how to load its data.")
    knew_sidecars = run.made_by[0]["code"] is not None  # release 0.1 did not record them all
    source, identity = run.settings["source"], run.settings["data"]
    return same_data(source, identity, moved_to, "data_dir", as_for(run, load), knew_sidecars)


def as_for(run: Run, load: Loader) -> Loader:
    """Loads data as the run read it."""
    return lambda source: data_as_begun(load(source), run)


def same_data(
    source: Source,
    identity: Mapping[str, Any],
    moved_to: str | None,
    flag: str,
    load: Loader,
    knew_sidecars: bool = False,
) -> Corpus:
    """Loads `source`, and refuses it unless its files are those that `identity` recorded."""
    if moved_to is not None:
        source = {**source, "data_dir": moved_to, "download_url": None}
    elif "data_dir" in source and not Path(source["data_dir"]).exists():
        raise InputError(
            f"The run's data is no longer in {source['data_dir']}. Say where it is with --{flag}."
        )
    corpus = load(source)
    then, now = identity["checksums"], corpus.checksums if knew_sidecars else corpus.signal_checksums
    changed = [name for name in then if then[name] not in corpus.checksums.values()]
    changed += [name for name in now if now[name] not in then.values()]
    if changed:
        raise InputError(
            f"This is not the data that the run was trained on: {changed[0]} is missing, new or changed. "
            f"Point --{flag} at the original files."
        )
    return corpus
