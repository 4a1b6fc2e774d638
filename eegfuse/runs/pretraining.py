"""Where a run's first weights come from. A lane's test trials are never among their sources."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from eegfuse.data.recording import Corpus
from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import POOLED, Data, Experiment, folds_of, lanes_of
from eegfuse.evaluation.protocols import SAW_TEST_SIGNAL
from eegfuse.evaluation.trial_cache import ArrayCorpus, data_identity
from eegfuse.models.base import Variables
from eegfuse.provenance import digest
from eegfuse.runs import inheritance
from eegfuse.runs.checkpoints import load_variables
from eegfuse.runs.fits import Fit, Start
from eegfuse.runs.folder import LaneRecord, Run, as_json, lane_folder_name
from eegfuse.runs.inheritance import Trained
from eegfuse.runs.pooling import pooled_lane, pools
from eegfuse.runs.trial_sets import TrialSet, TrialSets
from eegfuse.training.lanes import Lane
from eegfuse.training.method import Method

Origin = Corpus | Run | Trained
Barred = Callable[[Lane], frozenset[str]]  # the source's subjects that a lane is tested on
MakeFits = Callable[[str, Method, TrialSet, Mapping[Lane, Path]], dict[Lane, Fit]]

NOT_COMPARED = (
    "A saved run holds no trials, so it could not be checked whether the pretraining had copies of these "
    "test trials under other names."
)


class Starts(NamedTuple):
    by_lane: dict[Lane, Start]
    notes: list[str]  # to stand beside the scores


def pretraining_identity(source: Origin | None) -> Any:
    if isinstance(source, Run):
        parts = ("experiment", "method", "data", "pretraining")
        return {"run": digest({part: source.settings[part] for part in parts})}
    return data_identity(source) if isinstance(source, Corpus) else None


def nothing_to_pretrain(experiment: Experiment, layout: Layout) -> InputError | None:
    """The error for a method that cannot use an earlier fit."""
    method = experiment.method()
    if method.pretrains_without_stages or method.stages(layout):
        return None
    how = "is a scikit-learn estimator" if method.on_host else "is fitted in closed form"
    return InputError(f"{experiment.name} {how}, so it has nothing to pretrain.")


@dataclass(frozen=True)
class Pretraining:
    """Finds what each lane of one experiment starts from, and refuses a source that does not fit."""

    experiment: Experiment
    corpus: Corpus
    trials: TrialSet
    lanes: Sequence[Lane]
    path: Path
    trial_sets: TrialSets
    make_fits: MakeFits  # of a title, a method, its trials and its lanes' folders

    def starts(self, source: Origin, *, is_tested: bool = True) -> Starts:
        """Where nothing is tested, no subject is barred."""
        if error := nothing_to_pretrain(self.experiment, self.trials.layout):
            raise error
        if isinstance(source, Trained):
            return self._from_decoder(source)
        if self.experiment.pretrain == POOLED:
            return self._trained_first("all subjects", self.trials, self._pools())
        barred = (
            _barred_subjects(source, self.corpus, self._data) if is_tested else lambda _: frozenset[str]()
        )
        if isinstance(source, Run):
            return self._from_run(source, barred, is_tested=is_tested)
        return self._from_corpus(source, barred)

    @property
    def _data(self) -> Data:
        return self.trials.outline

    @property
    def _is_tested_as_it_is(self) -> bool:
        return self.experiment.train_trials == 0

    def _from_decoder(self, source: Trained) -> Starts:
        experiment, layout = self.experiment, self.trials.layout
        name = experiment.model if isinstance(experiment.model, str) else None
        if source.model != name or source.layout.sfreq != layout.sfreq:
            raise InputError(
                f"The decoder holds {source.model or 'your own model'} at {source.layout.sfreq:g} Hz, which "
                f"cannot start {experiment.name} at {layout.sfreq:g} Hz."
            )
        notes = inheritance.on_signal(source.preprocessing, source.aligned, self._data, experiment)
        return self._matched("the decoder", source.layout, dict.fromkeys(self.lanes, source.variables), notes)

    def _from_run(self, run: Run, barred: Barred, *, is_tested: bool) -> Starts:
        experiment, layout = self.experiment, self.trials.layout
        is_own = run.is_own and not isinstance(experiment.model, str)
        if not (run.results["model"] == experiment.name or is_own) or run.layout.sfreq != layout.sfreq:
            raise InputError(
                f"{run.path} holds {run.results['model']} at {run.layout.sfreq:g} Hz, which cannot start "
                f"{experiment.name} at {layout.sfreq:g} Hz. Use the same --model and --set resample."
            )
        _shared_channels(inheritance.renamed(run.layout, layout).channels, layout)
        records = self._saved_lanes(run, barred)
        folders = {lane: run.path / "checkpoints" / record.folder for lane, record in records.items()}
        notes = inheritance.on_signal(
            run.preprocessing, run.settings["experiment"]["align"], self._data, experiment
        )
        notes += [SAW_TEST_SIGNAL] * (SAW_TEST_SIGNAL in run.results["caveats"])
        starts = self._matched(run.path.name, run.layout, folders, notes)
        method, saved = experiment.final_method(), load_variables(folders[self.lanes[0]])
        initial = partial(method.initial, layout, trial_shape=self._data.inputs.shape[1:])
        shapes = jax.eval_shape(initial, jax.random.key(0), settings=method.traced_settings())
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        method.inherit(
            saved, starts.by_lane[self.lanes[0]].layout, blank, layout
        )  # raises if they do not fit
        if self._is_tested_as_it_is and jax.tree.map(np.shape, saved) != jax.tree.map(np.shape, blank):
            raise InputError(f"--train_trials=0 needs the same settings as {run.path}.")
        if self.corpus.checksums and run.settings["data"] == as_json(data_identity(self.corpus)):
            for lane, start in starts.by_lane.items():
                starts.by_lane[lane] = start._replace(seen_subjects=tuple(records[lane].train_subjects))
        elif is_tested:
            starts.notes.append(NOT_COMPARED)
        return starts

    def _saved_lanes(self, run: Run, barred: Barred) -> dict[Lane, LaneRecord]:
        """For each lane, one of the run's that never saw its test subjects; of the same seed if possible."""
        sound = [record for record in run.lanes if run.outcome(record).failure is None]
        chosen = {}
        for lane in self.lanes:
            allowed = [record for record in sound if not barred(lane) & set(record.train_subjects)]
            if not allowed:
                raise InputError(
                    f"Every model in {run.path} was trained on a test subject of fold {lane.fold}. Pretrain "
                    f"on other subjects, or use --pretrain=others.{self._on_unnamed_subjects}"
                )
            chosen[lane] = max(
                allowed, key=lambda record: (len(record.train_subjects), record.seed == lane.seed)
            )
        return chosen

    def _from_corpus(self, source: Corpus, barred: Barred) -> Starts:
        trials = self.trials
        if not (
            source is self.corpus
            or (source.checksums and data_identity(source) == data_identity(self.corpus))
        ):
            channels = _shared_channels(next(source.read()).channels, trials.layout)
            wanted = replace(self._data.preprocessing, channels=channels)
            trials = self.trial_sets.of(self.experiment, source, wanted)
        theirs, needed, by_lane = trials.outline.trials, dict[tuple[str, int], Lane](), {}
        for lane in self.lanes:
            rows = np.flatnonzero(~np.isin(theirs.subjects, list(barred(lane))))
            if len(rows) == 0:
                raise InputError(
                    f"Fold {lane.fold} tests on every subject, which leaves none to pretrain on."
                    + self._on_unnamed_subjects
                )
            name = "without " + " ".join(sorted(barred(lane))) if barred(lane) else "all"
            if (name, lane.seed) not in needed:
                needed[name, lane.seed] = Lane.of(theirs, name, lane.seed, rows, rows[:1])
            by_lane[lane] = needed[name, lane.seed]
        return self._trained_first(source.name, trials, by_lane)

    def _pools(self) -> dict[Lane, Lane]:
        """The pools are those of all folds, so that a lane's result does not depend on which are trained."""
        whole, trials = replace(self.experiment, only_folds=None), self._data.trials
        method = whole.final_method()
        every = lanes_of(whole, method, trials, folds_of(whole, trials))
        wanted, by_lane = {(lane.fold, lane.seed): lane for lane in self.lanes}, {}
        for seed in range(whole.seeds):
            known: dict[str, Lane | None] = {}
            for number, group in enumerate(pools((lane for lane in every if lane.seed == seed), trials), 1):
                for lane in filter(None, (wanted.get((member.fold, seed)) for member in group)):
                    # A fit in closed form adds its own trials to what it inherits: not twice.
                    left_out = sorted(set(trials.subjects[lane.test])) * method.pretrains_without_stages
                    name = " ".join([f"pool {number}", *(["without", *left_out] if left_out else [])])
                    known[name] = known.get(name) or pooled_lane(name, group, trials, left_out)
                    if (pool := known[name]) is None:
                        raise InputError(
                            f"For {whole.name}, --pretrain=pooled needs other subjects than those that "
                            f"fold {lane.fold!r} tests.{self._on_unnamed_subjects}"
                        )
                    by_lane[lane] = pool
        return by_lane

    def _trained_first(self, name: str, trials: TrialSet, by_lane: Mapping[Lane, Lane]) -> Starts:
        """`by_lane` gives each lane the one that it waits for."""
        # `fine_tuning` acts only afterwards, so points that differ in it share their pools.
        method = self.experiment.method().changed({"fine_tuning": Method.fine_tuning})
        folders = {first: self.path / "pretraining" / lane_folder_name(first) for first in by_lane.values()}
        fits = self.make_fits(f"pretraining on {name}", method, trials, folders)
        return self._matched(name, trials.layout, {lane: fits[first] for lane, first in by_lane.items()}, [])

    def _matched(
        self, name: str, layout: Layout, sources: Mapping[Lane, Fit | Path | Variables], notes: list[str]
    ) -> Starts:
        target, method = self.trials.layout, self.experiment.method()
        renamed = inheritance.renamed(layout, target)
        for part, ours in vars(target).items() if self._is_tested_as_it_is else ():
            if getattr(renamed, part) != ours:
                raise InputError(
                    f"--train_trials=0 tests the pretrained model as it is, so both need the same {part}: "
                    f"{name} has {getattr(layout, part)}, and this data has {ours}."
                )
        on_names = inheritance.on_names(layout, target, has_class_layer=not method.pretrains_without_stages)
        return Starts({lane: Start(source, renamed) for lane, source in sources.items()}, [*on_names, *notes])

    @property
    def _on_unnamed_subjects(self) -> str:
        if isinstance(self.corpus, ArrayCorpus) and self._data.trials.subject_names == ["1"]:
            return " An array without subjects= counts as subject 1, so name each trial's person with that."
        return ""


def _barred_subjects(source: Corpus | Run, corpus: Corpus, data: Data) -> Barred:
    theirs = source.settings["data"] if isinstance(source, Run) else data_identity(source)
    earlier = source.settings["pretraining"] if isinstance(source, Run) else None
    if earlier and ("run" in earlier or earlier["name"] == corpus.name or _common_files(earlier, corpus)):
        raise InputError(
            "The run to start from was pretrained itself, perhaps on this run's test subjects. Use another."
        )
    same_dataset = theirs["name"] == corpus.name
    # A file under another name may belong to a subject under another name.
    in_place = {checksum for _, checksum in theirs["checksums"].items() & corpus.checksums.items()}
    if _common_files(theirs, corpus) - (in_place if same_dataset else set()):
        raise InputError(
            f"The pretraining data ({theirs['name']}) has files in common with {corpus.name}, so it may hold "
            "the test subjects. Use --pretrain=others."
        )
    return lambda lane: frozenset(data.trials.subjects[lane.test].tolist() if same_dataset else ())


def _common_files(identity: dict[str, Any], corpus: Corpus) -> set[str]:
    return set(identity["checksums"].values()) & set(corpus.signal_checksums.values())


def _shared_channels(available: Sequence[str], layout: Layout) -> tuple[str, ...]:
    shared = tuple(name for name in layout.channels if name in available)
    if not shared:
        raise InputError("The pretraining data has no channel name in common with this dataset.")
    return shared
