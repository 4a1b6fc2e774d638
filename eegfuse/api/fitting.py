"""Training and evaluating in memory, from arrays, Epochs or recordings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypedDict, Unpack

import numpy as np

from eegfuse.data.channels import select_channels
from eegfuse.data.recording import Corpus
from eegfuse.data.trials import Layout, Trials
from eegfuse.decoding import arrays
from eegfuse.decoding.arrays import Form
from eegfuse.decoding.decoder import Decoder, Probabilities
from eegfuse.decoding.loading import SIMULATED
from eegfuse.errors import InputError
from eegfuse.evaluation.protocols import split
from eegfuse.methods.registry import create, with_settings
from eegfuse.signal import alignment
from eegfuse.signal.epoching import cut_trials
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.training.lanes import Lane, LaneResult, padded_length
from eegfuse.training.method import Method
from eegfuse.training.runtime.engine import train_lanes

DEFAULT_MODEL = "eegfuse"


class Options(TypedDict, total=False):
    """The keywords that `train` and `evaluate` share; docs/api.md has a table."""

    model: str | Method
    settings: Mapping[str, Any] | None
    epochs: int | None
    sfreq: float | None
    channels: Sequence[str] | None
    tmin: float
    picks: Sequence[str] | str
    window: tuple[float, float] | None
    band: tuple[float, float] | None
    align: bool
    subjects: Any
    sessions: Any
    runs: Any


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Scores on held-out trials. `accuracy` and `chance` are means over subjects, as in a run's results."""

    protocol: str
    accuracy: float
    chance: float  # of always naming a subject's commonest class
    subjects: dict[str, float]  # the accuracy of each
    notes: tuple[str, ...]
    classes: tuple[Any, ...] = field(repr=False)
    # A row for each test trial and seed:
    trials: np.ndarray = field(repr=False)  # its position in the data
    seeds: np.ndarray = field(repr=False)
    labels: np.ndarray = field(repr=False)
    predictions: np.ndarray = field(repr=False)
    probabilities: Probabilities = field(repr=False)


class _Prepared(NamedTuple):
    method: Method
    trials: Trials
    preprocessing: Preprocessing
    classes: tuple[Any, ...]
    form: Form
    notes: tuple[str, ...]


def train(data: Any, labels: Any = None, *, seed: int = 0, **options: Unpack[Options]) -> Decoder:
    """Trains one model on all of `data`: (trials, channels, samples), MNE Epochs, or opened recordings."""
    require_whole("seed", seed, 0)
    method, trials, preprocessing, classes, form, notes = _prepare(data, labels, options)
    everything = np.arange(len(trials))
    (result,) = _fit(method, trials, [Lane.of(trials, "all", seed, everything, everything[:1])])
    model = options.get("model", DEFAULT_MODEL)
    name = model if isinstance(model, str) else None
    aligned = bool(options.get("align"))
    return Decoder(name, method, preprocessing, result.variables, classes, form, aligned, notes=notes)


def evaluate(
    data: Any,
    labels: Any = None,
    *,
    protocol: str | None = None,
    folds: int | None = None,
    seeds: int = 1,
    **options: Unpack[Options],
) -> Evaluation:
    """Trains a lane for each fold and seed, and scores it on the fold's test trials.

    The protocol is by default that of the recordings, or `kfold` within each subject for trials.
    """
    require_whole("seeds", seeds, 1)
    protocol = protocol or (data.protocol if isinstance(data, Corpus) else "kfold")
    if protocol == "pooled_windows":
        raise InputError("pooled_windows leaks, and only launch.train offers it. Choose another protocol.")
    method, trials, _, classes, _, notes = _prepare(data, labels, options)
    splits = split(trials, protocol, folds)
    lanes = [Lane.of(trials, f.name, seed, f.train, f.test) for seed in range(seeds) for f in splits]
    probabilities = np.concatenate([result.probabilities for result in _fit(method, trials, lanes)])
    rows = np.concatenate([lane.test for lane in lanes])
    lane_seeds = np.concatenate([np.full(len(lane.test), lane.seed) for lane in lanes])
    order = np.lexsort((rows, lane_seeds))
    rows, probabilities = rows[order], probabilities[order]
    truth, predicted, owners = trials.labels[rows], probabilities.argmax(axis=1), trials.subjects[rows]
    scores = {name: float(np.mean((truth == predicted)[owners == name])) for name in trials.subject_names}
    chance = np.mean([np.bincount(truth[owners == name]).max() / np.sum(owners == name) for name in scores])
    if options.get("align"):
        notes += ("Aligned: unlabelled test trials were used to whiten their own session.",)
    names = np.array(classes)
    return Evaluation(
        protocol, float(np.mean(list(scores.values()))), float(chance), scores, notes, classes,
        rows, lane_seeds[order], names[truth], names[predicted], probabilities,
    )  # fmt: skip


def method_of(model: str | Method, settings: Mapping[str, Any] | None, epochs: int | None) -> Method:
    if epochs is not None:
        require_whole("epochs", epochs, 1)
        epochs = int(epochs)
    if isinstance(model, Method):
        return with_settings(model, settings or {}, type(model).__name__).capped(epochs)
    if not isinstance(model, str):
        raise InputError("model takes a name such as 'eegnet', or eegfuse.FlaxMethod(module=YourModule).")
    return create(model, settings).capped(epochs)


def require_whole(name: str, value: Any, least: int) -> None:
    if not isinstance(value, int | np.integer) or not least <= value < 2**32:
        raise InputError(f"{name} must be a whole number from {least}, got {value!r}.")


def _prepare(data: Any, labels: Any, options: Options) -> _Prepared:
    if unknown := [name for name in options if name not in Options.__annotations__]:
        raise InputError(
            f"There is no keyword {unknown[0]}. A method's own go in settings={{'{unknown[0]}': ...}}."
        )
    method = method_of(options.get("model", DEFAULT_MODEL), options.get("settings"), options.get("epochs"))
    if isinstance(data, Corpus):
        prepared = _from_corpus(method, data, labels, options)
    else:
        prepared = _from_array(method, data, labels, options)
    return prepared._replace(trials=alignment.align(prepared.trials)[0]) if options.get("align") else prepared


def _wanted(method: Method, window: tuple[float, float], options: Options) -> Preprocessing:
    picks, band = options.get("picks", "all"), options.get("band")
    return method.preprocessing(
        (picks,) if isinstance(picks, str) else tuple(picks),
        _pair("window", options.get("window") or window),
        None if band is None else _pair("band", band),
    )


def _pair(name: str, values: Any) -> tuple[float, float]:
    try:
        low, high = map(float, values)
    except (TypeError, ValueError):
        raise InputError(f"{name} takes two numbers, got {values!r}.") from None
    return low, high


def _from_corpus(method: Method, corpus: Corpus, labels: Any, options: Options) -> _Prepared:
    of_arrays = ("sfreq", "channels", "tmin", "subjects", "sessions", "runs")
    if given := ["labels"] * (labels is not None) + [name for name in of_arrays if name in options]:
        raise InputError(f"Recordings state their own {given[0]}: leave it out. picks chooses electrodes.")
    wanted = _wanted(method, corpus.window, options)
    trials = cut_trials(corpus, wanted)
    if absent := [name for number, name in enumerate(corpus.classes) if number not in trials.labels]:
        raise InputError(f"There is no whole trial of the class {', '.join(absent)} to train on.")
    settled = replace(wanted, channels=trials.channels, sfreq=trials.sfreq)
    form = Form(trials.channels, trials.sfreq, settled.window[0], settled.n_samples)
    return _Prepared(
        method, trials, settled, trials.classes, form, trials.notes + (SIMULATED,) * corpus.simulated
    )


def _from_array(method: Method, data: Any, labels: Any, options: Options) -> _Prepared:
    signal, form = arrays.unpack(
        data, options.get("sfreq"), options.get("channels"), options.get("tmin", 0.0)
    )
    classes, ids = arrays.labels_of(data, labels)
    wanted = _wanted(method, form.after_cue, options)
    channels = tuple(form.channels[row] for row in select_channels(form.channels, wanted.channels))
    settled = replace(wanted, channels=channels, sfreq=float(wanted.sfreq or form.sfreq))

    def column(name: str) -> np.ndarray:
        values = options.get(name)
        return arrays.one_for_each_trial([1] * len(ids) if values is None else values, len(ids), name).astype(
            str
        )

    windows, names = arrays.preprocessed(signal, form, settled), tuple(map(str, classes.tolist()))
    trials = Trials(
        windows, ids, column("subjects"), column("sessions"), column("runs"),
        np.arange(len(ids)), np.zeros(len(ids), bool), settled.sfreq, channels, names,
    )  # fmt: skip
    return _Prepared(method, trials, settled, tuple(classes.tolist()), form, ())


def _fit(method: Method, trials: Trials, lanes: Sequence[Lane]) -> list[LaneResult]:
    layout = Layout.of(trials)
    inputs = method.transform(trials.signal, layout)
    # Rows that no lane reads, so that folds a few trials apart in size share their compiled programs too.
    inputs = np.pad(inputs, ((0, padded_length(len(inputs)) - len(inputs)), (0, 0), (0, 0)))
    results = train_lanes(method, layout, inputs, lanes)
    for lane, result in zip(lanes, results, strict=True):
        if result.failure:
            raise InputError(
                f"Training failed in fold '{lane.fold}': {result.failure}. Try a lower learning_rate."
            )
    return results
