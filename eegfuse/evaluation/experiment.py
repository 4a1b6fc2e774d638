"""An experiment, and the trials, folds and lanes that follow from it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from eegfuse import limits
from eegfuse.data.recording import Corpus
from eegfuse.data.trials import Layout, Trials
from eegfuse.errors import InputError
from eegfuse.evaluation import data_settings
from eegfuse.evaluation.protocols import (
    GIVEN,
    Fold,
    GivenFolds,
    inner_folds,
    split,
    with_first_trials,
    with_selection,
)
from eegfuse.evaluation.trial_cache import cached_trials
from eegfuse.methods.anycap import AnyCap
from eegfuse.methods.arguments import OwnMethod
from eegfuse.methods.ensemble import Ensemble
from eegfuse.methods.feature_fusion import FeatureFusion
from eegfuse.methods.fused import Fusion, Member
from eegfuse.methods.members import Composite
from eegfuse.methods.own import OWN
from eegfuse.methods.registry import METHODS, create, with_settings
from eegfuse.methods.stacked import EEGFuse
from eegfuse.signal.alignment import align
from eegfuse.signal.buffers import empty_signals
from eegfuse.signal.covariance import Whitener
from eegfuse.signal.epoching import split_into_windows
from eegfuse.signal.preprocessing import BranchedPreprocessing, Preprocessing
from eegfuse.training.augmentation import Mirror
from eegfuse.training.lanes import Lane
from eegfuse.training.method import Inputs, Method

POOLED = "pooled"

_ONLY_WARNED_OF = ("filter_order", "random_stream", "standardise_epochs")  # sweeps over them have always run


class PointlessSetting(InputError):
    """A sweep varies a setting that does nothing. That is the whole sweep's fault, and no single point's."""


@dataclass(frozen=True)
class Experiment:
    """All that decides a run's results, apart from the data. The fields are the flags of `launch.train`."""

    model: str | Method  # a registered name, or from Python a method of one's own
    settings: Mapping[str, Any] = field(default_factory=dict)
    protocol: str | None = None  # None takes the dataset's, as for `window`
    folds: int | None = None
    test_subjects: tuple[str, ...] | None = None
    seeds: int = 1
    epochs: int | None = None  # a cap on every stage
    channels: tuple[str, ...] = ("all",)
    band: tuple[float, float] | None = None
    window: tuple[float, float] | None = None
    align: bool | Literal["past"] = False
    pretrain: str | None = None  # "others", "pooled", a dataset's name or a run folder
    # Hold out training trials for a validation score, as a sweep must. With 2, hold out of the rest again.
    selection: int = False
    shuffle_labels: bool = False  # permute each subject's labels, anew for each seed
    test_sessions: tuple[str, ...] | None = None
    only_folds: tuple[str, ...] | None = None  # by name, as when a sweep refits the winners of some
    # Settings that a resumed run keeps from its folder, where today's defaults differ.
    kept: Mapping[str, Any] = field(default_factory=dict)
    given_folds: GivenFolds | None = None  # for the protocol of that name
    # Each subject's first so many training trials. With 0, the pretrained model is tested as it is.
    train_trials: int | None = None
    inner_folds: int | None = None  # `selection` holds out each of so many parts in turn, not the last fifth
    # By `trial_names`, those that are in no fold, because other points of its sweep lack them.
    left_out: tuple[str, ...] | None = None
    branches_from: str | None = None  # a run folder, whose branches a fusion of features takes

    def __post_init__(self) -> None:
        for name in ("seeds", "epochs"):
            if getattr(self, name) is not None and getattr(self, name) < 1:
                raise InputError(f"--{name} must be at least 1, got {getattr(self, name)}.")
        limits.check_seeds(self.seeds)
        if (self.train_trials or 0) < 0:
            raise InputError(f"--train_trials must be at least 0, got {self.train_trials}.")
        if self.branches_from and self.pretrain:
            raise InputError(
                "--branches_from and --pretrain both say where the branches start. Give one of them."
            )
        may_have_anycap = isinstance(self._unset_method, Ensemble) and (
            self.align or "align" in self.settings
        )
        if self.learns_nothing and not (self.comes_trained or may_have_anycap):
            raise InputError(
                "--train_trials=0 leaves nothing to learn from. Add --pretrain, ask for more, or use "
                "--model=anycap, which an ensemble with --align and weights=auto does too."
            )
        if self.train_trials == 0 and self.pretrain == POOLED:
            raise InputError("--train_trials=0 leaves nothing to pool. Use --pretrain=others.")
        if self.align not in (False, True, "past"):
            raise InputError(f"align takes True, False or 'past', got {self.align!r}.")
        if self.align != "past":
            object.__setattr__(self, "align", bool(self.align))
        if not isinstance(self.model, str | Method):
            raise InputError("model takes a name such as 'eegnet', or eegfuse.FlaxMethod(module=YourModule).")

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "Experiment":
        values: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()}
        return cls(**values)

    @property
    def name(self) -> str:
        """What results call the model."""
        if isinstance(self.model, str):
            return self.model
        is_registered = isinstance(self.model, Fusion) and self.model.is_built_in
        return self.model.title if is_registered else OWN + self.model.title

    @property
    def comes_trained(self) -> bool:
        """Whether its method brings pretrained weights along, which take aligned trials."""
        return isinstance(self._unset_method, AnyCap)

    @property
    def learns_nothing(self) -> bool:
        """Whether it has neither training trials nor pretraining."""
        return self.train_trials == 0 and not self.pretrain

    @property
    def _unset_method(self) -> Method | None:
        """Before its settings. None for a name that is not registered, such as `A+B`."""
        return METHODS.get(self.model) if isinstance(self.model, str) else self.model

    def method(self) -> Method:
        """The method with its settings, before any change for fine-tuning."""
        of_data = self.data_settings()
        settings = {key: value for key, value in {**self.kept, **self.settings}.items() if key not in of_data}
        if isinstance(self.model, str):
            return create(self.model, settings).capped(self.epochs)
        return with_settings(self.model, settings, self.name).capped(self.epochs)

    def data_settings(self) -> dict[str, Any]:
        """The settings that `completed_by` turns into flags. A method's own of such a name stays its own."""
        if not (names := [name for name in data_settings.NAMES if name in self.settings]):
            return {}
        taken = (create(self.model) if isinstance(self.model, str) else self.model).setting_types()
        return {
            name: data_settings.converted(name, self.settings[name]) for name in names if name not in taken
        }

    def idle_settings(self, layout: Layout, swept: Collection[str] = ()) -> list[str]:
        """A warning for each setting that does nothing. For one's own method, a `swept` one is refused."""
        method, usual = self.method(), create(self.model) if isinstance(self.model, str) else None
        defaults = usual.settings() if usual else method.default_settings()
        named = method.settings() if isinstance(method, OwnMethod | FeatureFusion) else self.settings
        # What was stored or pickled names every setting, and the later ones as they then behaved.
        is_restored = method.settings().keys() <= self.settings.keys()
        earlier = {k: x for k, x in method.completed({}).items() if is_restored or k not in self.settings}
        changed = [
            name
            for name, value in replace(self, epochs=None).method().settings().items()
            if name in named and value not in (defaults.get(name), earlier.get(name, defaults.get(name)))
        ]
        idle = method.idle_settings(layout, changed)
        idle |= {name: reason for name, reason in self._waiting_for_flags(method).items() if name in changed}
        if "random_stream" not in self.settings:  # a fusion sets it for its repeated members
            idle.pop("random_stream", None)
        asks_to_mirror = "mirror" in self.settings and method.mirror is True and not is_restored
        if asks_to_mirror and method.solver(layout) and not Mirror.if_paired(layout.channels, layout.classes):
            idle["mirror"] = "the electrodes or the classes are not named in left/right pairs"
        texts = {
            name: f"The setting {name} does nothing in {self.name}: {why}." for name, why in idle.items()
        }
        if not usual and (
            pointless := [name for name in texts if name in swept and name not in _ONLY_WARNED_OF]
        ):
            raise PointlessSetting(f"{texts[pointless[0]]} Leave it out of the sweep.")
        return list(texts.values())

    def _waiting_for_flags(self, method: Method) -> dict[str, str]:
        """The settings that do nothing without a flag that it lacks, each with the reason."""
        waiting = {} if self.pretrain == POOLED else {"fine_tuning": "it follows --pretrain=pooled only"}
        if isinstance(method, EEGFuse) and not self.pretrain:
            waiting |= dict.fromkeys(("prior_trials", "keep_readouts"), "it follows --pretrain only")
        if not (self.band or method.highpass or method.lowpass or isinstance(method, Composite)):
            waiting["filter_order"] = "there is no highpass, lowpass or --band"
        return waiting

    def final_method(self) -> Method:
        """The method that the lanes are trained with."""
        if self.pretrain == POOLED:
            return self.method().after_pooling()
        return self.method().for_fine_tuning() if self.pretrain else self.method()

    def members(self) -> dict[str, "Experiment"]:
        """By name, the experiment of each member of a fusion. Any other method has none."""
        if not isinstance(fusion := replace(self, epochs=None).method(), Fusion):
            return {}
        members = fusion.members
        if self.learns_nothing and isinstance(fusion, Ensemble) and fusion.weights == "auto":
            members = (fusion.pretrained_member,)
        return {member.name: self.of_member(member) for member in members}

    def of_member(self, member: Member) -> "Experiment":
        """The same experiment, with one of a fusion's members as its model."""
        _, model, method = member
        usual = create(model).settings() if model else method.settings()
        settings = {key: value for key, value in method.settings().items() if value != usual[key]}
        align = self.align or isinstance(method, AnyCap)
        return replace(self, model=model or method, settings=settings, kept={}, align=align)

    def completed_by(self, corpus: Corpus) -> "Experiment":
        usual = "sessions" if self.test_sessions else corpus.protocol
        flags = data_settings.as_flags(
            self.data_settings(), vars(self) | {"window": self.window or corpus.window}
        )
        if self.comes_trained and not flags["align"]:
            if "align" in self.settings:
                raise InputError("anycap needs whitened trials, so the setting align must be true or past.")
            flags["align"] = True
        return replace(self, protocol=self.protocol or usual, **flags)


class Data(NamedTuple):
    """A corpus, made ready for one method."""

    trials: Trials
    preprocessing: Preprocessing  # with its channels and rate settled
    layout: Layout
    inputs: Inputs
    whiteners: dict[tuple[str, str], Whitener]  # by subject and session, if aligned


def prepare_data(experiment: Experiment, corpus: Corpus, cache_dir: Path | None = None) -> Data:
    method = experiment.method().for_signal(corpus.read)
    wanted = method.preprocessing(experiment.channels, experiment.window or corpus.window, experiment.band)
    return data_of(experiment, corpus, wanted, cache_dir)


def data_of(experiment: Experiment, corpus: Corpus, wanted: Preprocessing, cache_dir: Path | None) -> Data:
    """Where branches differ in their preprocessing, `trials` are the first's and `inputs` hold all."""
    first = data_for(experiment, cached_trials(corpus, wanted.pieces[0], cache_dir), wanted.pieces[0])
    if not isinstance(wanted, BranchedPreprocessing):
        return first
    if experiment.protocol == "pooled_windows":
        raise InputError("pooled_windows needs branches with the same rate and filters.")
    by_piece = {wanted.pieces[0]: first}
    for piece in wanted.pieces[1:]:
        by_piece[piece] = data_for(experiment, cached_trials(corpus, piece, cache_dir), piece)
    settled = BranchedPreprocessing.of([by_piece[each].preprocessing for each in wanted.by_branch])
    cuts = {data.preprocessing: data.trials for data in by_piece.values()}
    # At another rate, a trial at the very edge of a recording may not fit.
    shared = reduce(np.intersect1d, map(trial_names, cuts.values()))
    rows = [np.flatnonzero(np.isin(trial_names(trials), shared)) for trials in cuts.values()]
    layout = settled.layout(first.trials.classes)
    inputs = empty_signals((len(shared), len(layout.channels), layout.n_columns))
    for row, trial in enumerate(inputs):
        np.concatenate([x.signal[own[row]] for x, own in zip(cuts.values(), rows, strict=True)], 1, out=trial)
    notes = tuple(dict.fromkeys(note for trials in cuts.values() for note in trials.notes))
    trials = first.trials if len(shared) == len(first.trials) else first.trials.take(rows[0])
    return Data(replace(trials, notes=notes), settled, layout, inputs, first.whiteners)


def data_for(experiment: Experiment, trials: Trials, preprocessing: Preprocessing) -> Data:
    method = experiment.method()
    whiteners: dict[tuple[str, str], Whitener] = {}
    if experiment.align:
        trials, whiteners = align(
            trials,
            experiment.align == "past",
            robust=preprocessing.robust,
            overwrite=True,
            cleaned_by=preprocessing,
        )
    if experiment.protocol == "pooled_windows":
        if getattr(method, "random_signs", False):  # drawn for whole trials, which is how they leak
            trials = replace(trials, signal=method.transform(trials.signal, Layout.of(trials)))
            method = method.changed({"random_signs": False})
        trials = split_into_windows(trials, method.pooled_window(Layout.of(trials)))
    layout = Layout.of(trials)
    settled = replace(preprocessing, channels=trials.channels, sfreq=trials.sfreq)
    return Data(trials, settled, layout, method.transform(trials.signal, layout), whiteners)


def folds_of(experiment: Experiment, trials: Trials) -> list[Fold]:
    """The folds of an experiment that `completed_by` has given a protocol."""
    if experiment.left_out:
        kept = np.flatnonzero(~np.isin(trial_names(trials), experiment.left_out))
        others = replace(trials, signal=trials.signal[:, :0, :0]).take(kept)
        return [
            replace(fold, train=kept[fold.train], test=kept[fold.test], selection=kept[fold.selection])
            for fold in folds_of(replace(experiment, left_out=None), others)
        ]
    if experiment.protocol == GIVEN and experiment.given_folds:
        folds = experiment.given_folds.of(trials)
    else:
        chosen = experiment.folds, experiment.test_subjects, experiment.test_sessions
        folds = split(trials, str(experiment.protocol), *chosen)
    if experiment.train_trials is not None:
        folds = [with_first_trials(fold, trials, experiment.train_trials) for fold in folds]
    if experiment.inner_folds:
        folds = [inner for fold in folds for inner in inner_folds(fold, trials, experiment.inner_folds)]
    for _ in range(experiment.selection - bool(experiment.inner_folds)):
        folds = [with_selection(fold, trials) for fold in folds]
    return folds


def trial_names(trials: Trials) -> np.ndarray:
    """Each trial's subject and number, which no choice of window or electrodes changes."""
    return trials.subjects + " " + trials.numbers.astype(str)


def lanes_of(experiment: Experiment, method: Method, trials: Trials, folds: list[Fold]) -> dict[Lane, Fold]:
    """A lane for each seed and fold. It predicts the fold's test trials, then its selection trials."""
    traced = method.traced_settings()
    lanes = {}
    for seed in range(experiment.seeds):
        labels = labels_of(experiment, trials, folds, seed)
        for fold in (fold for fold in folds if fold.name in (experiment.only_folds or [fold.name])):
            lane = Lane.of(trials, fold.name, seed, fold.train, np.concatenate([fold.test, fold.selection]))
            lanes[replace(lane, labels=labels[fold.train], settings=traced)] = fold
    return lanes


def labels_of(experiment: Experiment, trials: Trials, folds: Sequence[Fold], seed: int) -> np.ndarray:
    """The labels that a seed trains and is scored on.

    A shuffle is one permutation for all folds, as a permutation test needs. It stays within each subject
    and test set, and so keeps their class counts. The windows of one trial or file keep one label, or a leak
    between them would not show.
    """
    if not experiment.shuffle_labels:
        return trials.labels
    blocks = np.unique(trials.subjects, return_inverse=True)[1] * (len(folds) + 1)
    for number, fold in enumerate(folds, 1):
        blocks[fold.test] += number
    _, first_rows, wholes = np.unique(trials.origins, return_index=True, return_inverse=True)
    rng, labels, blocks = np.random.default_rng([seed, 1]), trials.labels[first_rows], blocks[first_rows]
    for block in np.unique(blocks):
        labels[blocks == block] = rng.permutation(labels[blocks == block])
    return labels[wholes]
