"""`audit` and `explain`, on a run folder or on data that a model is first trained on.

The datasets are imported on use, as only a run that names its files needs them.
"""

import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from eegfuse.analysis.audit import controls
from eegfuse.analysis.audit.findings import Audit
from eegfuse.analysis.explain import maps
from eegfuse.analysis.explain.maps import Maps
from eegfuse.analysis.report import write_report
from eegfuse.api.preparation import EvaluationOptions, Options, job_of, whole
from eegfuse.data.recording import Corpus
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.evaluation.trial_cache import data_identity
from eegfuse.runs import pretraining, ranking, tuned
from eegfuse.runs.folder import Run, as_json
from eegfuse.runs.resuming import data_as_begun
from eegfuse.runs.train import Workspace, train
from eegfuse.training.runtime import processes

Loader = Callable[[Mapping[str, Any]], Corpus]

_ARRAY_KEYWORDS = ("sfreq", "channels", "tmin", "subjects", "sessions", "runs")
_RUN_KEYWORDS = ("data", "labels", "data_dir", "model", "verbose", *_ARRAY_KEYWORDS)
_PRETRAINING_KEYWORDS = ("pretrain", "pretrain_data_dir")


class _RunWithData(NamedTuple):
    run: Run
    corpus: Corpus
    workspace: Workspace
    source: pretraining.Origin | None = None  # of pretraining
    is_kept: bool = True  # False for a temporary folder


def audit(
    *run_and_data: Any,
    permutations: int = 20,
    permutation_epochs: int | None = None,
    permutation_folds: int | None = None,
    before_cue: float = 2.0,
    **options: Any,
) -> Audit:
    """Says what a score rests on, as `eegfuse audit` does, by training the same method on other inputs.

    The controls are kept in the run folder, so the same call resumes, and the findings join its report.

    Args:
        *run_and_data: a finished run's or sweep's folder; that folder, then the data and labels that it was
            trained on from Python; or only data and labels, as for `evaluate`, to be evaluated first.
        permutations: runs on shuffled labels. It takes 20 to get p < 0.05, and 0 skips them.
        permutation_epochs: a cap on the epochs of the permutation test.
        permutation_folds: fewer folds for the permutation test.
        before_cue: the seconds before the cue that one control trains on. An array must hold them (`tmin`).
        **options: without a run folder, those of `evaluate`; nothing is kept unless there is a `workdir`.
            With one, those that describe an array (`sfreq`, `channels`, `tmin`, `subjects`, `sessions` and
            `runs`), `verbose`, and the keywords below.

    Keyword Args:
        model (Any): for a run of your own model, that model again. A folder never names code to import.
        data_dir (str | Path): where the run's files are now, if they have moved.
        pretrain (Corpus): the recordings that the run was pretrained on, if they came from Python.
        pretrain_data_dir (str | Path): where the files or the run that it was pretrained on are now.

    Returns:
        The findings. Printed, they read as the command's output.

    Raises:
        InputError: for an unfinished run, or for other data than it was trained on.

    Example:
        ```python
        found = eegfuse.audit(X, y, model="fbcsp", sfreq=250, channels=names)
        print(found.conclusion(), found.warnings)
        ```
    """
    if not (isinstance(before_cue, int | float) and 0.1 <= before_cue <= 60):
        raise InputError(f"before_cue must be from 0.1 to 60 seconds, got {before_cue!r}.")
    chosen = controls.AuditOptions(
        whole("permutations", permutations, 0) or 0,
        whole("permutation_epochs", permutation_epochs, 1),
        whole("permutation_folds", permutation_folds, 2),
        float(before_cue),
    )
    with _run_with_data(run_and_data, options, chosen.check, pretrains=True) as opened:
        found = controls.audit(opened.run, opened.corpus, opened.workspace, chosen, opened.source)
        if opened.is_kept and processes.is_leader():
            write_report([opened.run], opened.run.path / "report.html")
    return found


def explain(
    *run_and_data: Any,
    perturbations: int = 2048,
    only_subjects: Sequence[str | int] | None = None,
    **options: Any,
) -> Maps:
    """Maps what a trained model responds to, by class, band and electrode, as `eegfuse explain` does.

    The maps are saved in the run folder, and join its report.

    Args:
        *run_and_data: a run's folder, that with its data and labels, or only data and labels, as for `audit`.
        perturbations: perturbed trials for each fold. Four times as many halve the noise.
        only_subjects: use only the folds that test these.
        **options: as for `audit`, without the two keywords on a run's pretraining. A run of your own network
            needs `model` only if its folder holds no program of it.

    Returns:
        The maps. Printed, they list each class's peak.

    Raises:
        InputError: as for `audit`, and for a scikit-learn estimator, whose fitted state is not stored.

    Example:
        ```python
        maps = eegfuse.explain(X, y, model="eegnet", sfreq=250, channels=names)
        maps.draw("figures")
        ```
    """
    if not 32 <= (whole("perturbations", perturbations, 32) or 0) <= 2**18:
        raise InputError(f"perturbations must be from 32 to {2**18}, got {perturbations!r}.")
    listed = [only_subjects] if isinstance(only_subjects, str | int) else only_subjects
    subjects = None if listed is None else [str(name) for name in listed]
    with _run_with_data(run_and_data, options, maps.check, pretrains=False) as opened:
        found = maps.maps_of(opened.run, opened.corpus, perturbations, subjects, opened.workspace.cache_dir)
        if opened.is_kept:
            found.save(opened.run)
            write_report([opened.run], opened.run.path / "report.html")
    return found


@contextmanager
def _run_with_data(
    arguments: Sequence[Any],
    keywords: Mapping[str, Any],
    check: Callable[[Experiment], None],
    *,
    pretrains: bool,
) -> Iterator[_RunWithData]:
    """A finished run with its data. `check` may refuse the experiment before any loading or training."""
    options = {name: value for name, value in keywords.items() if value is not None}
    workspace = options.pop("_workspace", None)  # from the commands' flags
    has_run = bool(arguments) and isinstance(arguments[0], str | os.PathLike | Run)
    given = arguments[has_run:]
    if len(given) > 2 or any(name in options for name in ("data", "labels")[: len(given)]):
        raise InputError("Give a run folder, the data and the labels once each, and the rest by keyword.")
    options |= dict(zip(("data", "labels"), given, strict=False))
    if has_run:
        allowed = _RUN_KEYWORDS + _PRETRAINING_KEYWORDS * pretrains
        if unknown := [name for name in options if name not in allowed]:
            raise InputError(f"A finished run has its own settings, so it takes no {unknown[0]}.")
        run = _finished_run(arguments[0], options.get("model"))
        if isinstance(run, tuned.Joined) and not pretrains:
            raise InputError(f"{run.path} is a sweep. Name one of its winners, in {run.path / 'refit'}.")
        for part in tuned.parts_of(run):
            check(part.experiment)
        workspace = workspace or Workspace(verbose=bool(options.get("verbose")))
        load = partial(_load, cache_dir=workspace.cache_dir)
        corpus = _data_of(run, options, load)
        yield _RunWithData(
            run, corpus, workspace, _pretraining_of(run, corpus, options, load) if pretrains else None
        )
        return
    if "data" not in options:
        raise InputError("Give a run folder, or data and labels as for eegfuse.evaluate.")
    if of_runs := [name for name in ("data_dir", "pretrain_data_dir") if name in options]:
        raise InputError(f"{of_runs[0]} finds the files of a finished run. Name that run's folder first.")
    if options.get("tensorboard") and "workdir" not in options:
        raise InputError("tensorboard=True writes into the run folder, so it needs a workdir.")
    data, labels = options.pop("data"), options.pop("labels", None)
    with tempfile.TemporaryDirectory(prefix="eegfuse-") as temporary:
        job = job_of(data, labels, {"workdir": temporary} | options, EvaluationOptions)
        check(job.experiment)
        train(job.experiment, job.corpus, job.workdir, job.workspace, job.source)
        run = _finished_run(job.workdir, options.get("model"))
        # An estimator's own corpus hands an array over untouched, whatever band or window a control asks for.
        corpus = _corpus_of(data, labels, options) if job.experiment.method().on_host else job.corpus
        yield _RunWithData(run, corpus, job.workspace, job.source, "workdir" in options)


def _corpus_of(data: Any, labels: Any, options: Mapping[str, Any]) -> Corpus:
    return job_of(
        data, labels, {name: options[name] for name in _ARRAY_KEYWORDS if name in options}, Options
    ).corpus


def _finished_run(folder: Any, model: Any) -> Run:
    run = folder if isinstance(folder, Run) else Run(Path(folder).expanduser())
    if ranking.is_finished(run.path):
        return tuned.opened(run.path, run.model if model is None else model)
    run.results  # noqa: B018  (refuses a folder that is not a finished run)
    return run if model is None else replace(run, model=model)


def _load(source: Mapping[str, Any], cache_dir: Path | None) -> Corpus:
    import eegfuse_datasets

    return eegfuse_datasets.load(**source, cache_dir=cache_dir)


def _absolute(value: Any) -> str | None:
    return None if value is None else str(Path(value).expanduser().absolute())


def _data_of(run: Run, options: Mapping[str, Any], load: Loader) -> Corpus:
    if "data" in options:
        if "data_dir" in options:
            raise InputError("Give the run's data or its data_dir, not both.")
        corpus = _corpus_of(options["data"], options.get("labels"), options)
        return _require_same_data(data_as_begun(corpus, run), run.settings["data"], "trained")
    if described := [name for name in (*_ARRAY_KEYWORDS, "labels") if name in options]:
        raise InputError(f"{described[0]} describes data, which must follow the run's folder.")
    if not run.settings["source"]:
        raise InputError(
            f"{run.path} was trained from Python, so it does not record how to load its data. In Python, "
            "give the data after the folder, as in eegfuse.audit(folder, X, y, sfreq=250)."
        )
    from eegfuse_datasets import _for_runs

    return _for_runs.corpus_of(run, _absolute(options.get("data_dir")), load)


def _require_same_data(corpus: Corpus, identity: Mapping[str, Any], done: str) -> Corpus:
    then, now = set(identity["checksums"].values()), set(corpus.checksums.values())
    if (
        list(corpus.classes) != identity["classes"]
        or not set(corpus.signal_checksums.values()) <= then <= now
    ):
        raise InputError(
            f"This is not the data that the run was {done} on. Give the same signal and labels, and for an "
            f"array the same {', '.join(_ARRAY_KEYWORDS)}."
        )
    return corpus


def _pretraining_of(
    run: Run, corpus: Corpus, options: Mapping[str, Any], load: Loader
) -> pretraining.Origin | None:
    # Under --branches_from it names the run that gave the branches. Controls train their own.
    identity, given = (
        run.settings["pretraining"] if run.results["pretrain"] else None,
        options.get("pretrain"),
    )
    moved_to = _absolute(options.get("pretrain_data_dir"))
    if given is not None and not (isinstance(given, Corpus) and identity and "run" not in identity):
        raise InputError("With a finished run, pretrain takes only the recordings that it was pretrained on.")
    if identity is None:
        if moved_to:
            warnings.warn("The run was not pretrained, so pretrain_data_dir is not used.", stacklevel=2)
        return None
    if "run" in identity:
        earlier = Run(Path(moved_to or run.settings["pretrain"]))
        if not earlier.path.is_dir() or pretraining.pretraining_identity(earlier) != identity:
            raise InputError(
                f"{earlier.path} is not the run that this one started from. Name it with --pretrain_data_dir."
            )
        return earlier
    if given is not None:
        return _require_same_data(data_as_begun(given, run), identity, "pretrained")
    if moved_to is None and as_json(data_identity(corpus)) == identity:
        return corpus
    if not identity["options"]:
        raise InputError(f"The run was pretrained on {identity['name']} from Python. Give them as pretrain=.")
    data_dir = corpus.source.get("data_dir")
    folder = moved_to or (data_dir if identity["name"] == run.results["dataset"] else None)
    if folder is None and data_dir is not None:  # whoever brings their own files expects no download
        raise InputError(f"The run was pretrained on {identity['name']}. Give its --pretrain_data_dir.")
    from eegfuse_datasets import _for_runs

    load = _for_runs.as_for(run, load)
    return _for_runs.same_data(identity["options"], identity, folder, "pretrain_data_dir", load)
