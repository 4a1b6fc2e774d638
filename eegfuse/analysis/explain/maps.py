"""Scalp maps of a finished run: which amplitudes, where and in which band, move its outputs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from eegfuse.analysis import stored
from eegfuse.analysis.explain.perturbation import BANDS, WHOLE, Correlations, Perturber, draw_noise
from eegfuse.analysis.explain.receptive_fields import FieldCorrelations, FieldProbe
from eegfuse.analysis.explain.topomaps import draw_maps
from eegfuse.analysis.page import Picture
from eegfuse.analysis.scores import Scored
from eegfuse.analysis.tables import Column, Row, Table
from eegfuse.data.recording import Corpus
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Data, Experiment, data_of, folds_of, prepare_data
from eegfuse.methods.stored_network import StoredNetwork
from eegfuse.runs.folder import LaneRecord, Run
from eegfuse.wording import counted

OWN_CLASS = "the trial's own class"

_FILE = "explain/maps.json"
_ARRAYS = ("by_branch", "fields")
_FORMATS = ("png", "pdf")
_TRIALS = 128  # of each fit
_READING = (
    "Red: more amplitude there raises the output for that class. Blue: it lowers it. The last row is the "
    "output for each trial's true class, which also shows waveforms that differ in sign between classes."
)
_READING_FIELDS = (
    "How much more closely each block's units follow the power in their receptive fields than they do in the "
    "same network untrained. Red: training made the block use that band and electrode."
)


@dataclass(frozen=True)
class Maps:
    """What `explain` returns.

    Attributes:
        by_branch: for `"model"` and for each branch, correlations as (targets, bands, channels).
        targets: the classes, and last each trial's own class.
        bands: their names, such as `"7-13 Hz"`.
        channels: the electrodes.
    """

    by_branch: dict[str, Correlations]
    targets: list[str]
    bands: list[str]
    channels: list[str]
    n_perturbations: int  # over all fits
    conditions: str
    fields: dict[str, FieldCorrelations] = field(default_factory=dict)  # by branch, if it reports its blocks

    def __str__(self) -> str:
        return self.peaks().as_text()

    def peak(self, branch: str, target: int) -> tuple[str, str, float]:
        """The band, channel and value of the correlation that is furthest from zero."""
        values = self.by_branch[branch][target]
        band, channel = np.unravel_index(np.abs(values).argmax(), values.shape)
        return self.bands[band], self.channels[channel], float(values[band, channel])

    def peaks(self, name: str = "map-peaks") -> Table:
        rows = [
            Row([branch, target, *self.peak(branch, number)], self.conditions)
            for branch in self.by_branch
            for number, target in enumerate(self.targets)
        ]
        columns = [*map(Column, ("branch", "class", "band", "electrode")), Column("correlation", "+.3f")]
        noise = 4 / np.sqrt(self.n_perturbations)  # four standard errors, as a peak is the best of hundreds
        note = f"With {self.n_perturbations:,} perturbations, peaks below {noise:.3f} may be noise."
        return Table(name, "Peak of each class's maps", columns, rows, note)

    def draw(self, folder: str | PathLike[str]) -> None:
        """Writes a PNG and a PDF of the maps of the model, and of each branch.

        Args:
            folder: where they go.
        """
        path = Path(folder).expanduser()
        for branch, values in self.by_branch.items():
            self._picture("maps", branch, values, self.targets).save(path)
        for branch, (trained, untrained) in self.fields.items():
            blocks = [f"block {number + 1}" for number in range(len(trained))]
            self._picture("fields", branch, trained - untrained, blocks).save(path)

    def save(self, run: Run) -> None:
        self.draw(run.path / "explain")
        listed = {
            kind: {branch: values.round(5).tolist() for branch, values in getattr(self, kind).items()}
            for kind in _ARRAYS
        }
        stored.save(run, _FILE, vars(self) | listed)

    def _picture(self, kind: str, branch: str, values: np.ndarray, rows: Sequence[str]) -> Picture:
        conditions = self.conditions if branch == WHOLE else f"Branch {branch} of {self.conditions}"
        contents = draw_maps(values, rows, self.bands, self.channels, conditions, _FORMATS)
        return Picture(f"{kind}-{branch}", "", contents)

    def pictures(self, run: Run, prefix: str) -> list[Picture]:
        """The figures that `save` drew."""
        pictures = []
        for kind, branches, subtitle, reading in (
            ("maps", self.by_branch, "", _READING),
            ("fields", self.fields, ": receptive fields", _READING_FIELDS),
        ):
            for number, branch in enumerate(branches):
                paths = {suffix: run.path / "explain" / f"{kind}-{branch}.{suffix}" for suffix in _FORMATS}
                contents = {suffix: path.read_bytes() for suffix, path in paths.items() if path.is_file()}
                title = ("Whole model" if branch == WHOLE else f"Branch {branch}") + subtitle
                if "png" in contents:
                    pictures.append(
                        Picture(f"{prefix}{kind}-{branch}", title, contents, "" if number else reading)
                    )
        return pictures

    @classmethod
    def of(cls, run: Run) -> "Maps | None":
        def parse(saved: dict[str, Any]) -> "Maps":
            by_branch, fields = (
                {name: np.array(values, float) for name, values in saved.get(kind, {}).items()}
                for kind in _ARRAYS
            )
            if not (by_branch and all(name.isidentifier() for name in by_branch | fields)):  # they name files
                raise ValueError
            names = ("targets", "bands", "channels", "n_perturbations", "conditions")
            return cls(by_branch, **{name: saved[name] for name in names}, fields=fields)

        return stored.load(run, _FILE, parse)


def check(experiment: Experiment) -> None:
    for method in experiment.method().member_methods():
        if method.on_host or (isinstance(method, StoredNetwork) and "estimator" in method.stored):
            raise InputError(
                f"{method.title} is a scikit-learn estimator, whose fitted state is not stored. It can be "
                "audited, but not explained."
            )


def _of_fusion(run: Run, by_member: dict[str, Maps], lanes: Sequence[LaneRecord]) -> Maps:
    """Each member's map is a branch. They see different signal, so the whole is their weighted mean."""
    channels = list(dict.fromkeys(name for each in by_member.values() for name in each.channels))
    # An electrode that a member does not read cannot move its outputs.
    branches = {
        name: each.by_branch[WHOLE] @ np.equal.outer(each.channels, channels)
        for name, each in by_member.items()
    }
    weights = np.mean([run.variables(lane)["fitted"]["weights"] for lane in lanes], axis=0)
    whole = sum(weight * branches[name] for name, weight in zip(run.members, weights, strict=True) if weight)
    scored = Scored(run, run.results["model"])
    conditions = f"{scored.model}: {scored.conditions} The model's map is the weighted mean of its members'."
    first, by_branch = next(iter(by_member.values())), {WHOLE: np.asarray(whole)} | branches
    return replace(first, by_branch=by_branch, channels=channels, conditions=conditions, fields={})


def _data_of(run: Run, corpus: Corpus, cache_dir: Path | None) -> Data:
    if isinstance(run.method, StoredNetwork):  # it knows nothing of the filters ahead of it
        return data_of(run.experiment, corpus, run.preprocessing, cache_dir)
    return prepare_data(run.experiment, corpus, cache_dir)


def maps_of(
    run: Run,
    corpus: Corpus,
    perturbations: int = 2048,
    subjects: Sequence[str] | None = None,
    cache_dir: Path | None = None,
) -> Maps:
    """The mean over folds, each with its first sound seed and `perturbations` of its training trials.

    `subjects` keeps only the folds that test one of them. One without training trials uses its test trials.
    """
    scored = Scored(run, run.results["model"])
    if unknown := [name for name in subjects or () if name not in scored.subjects]:
        raise InputError(f"The run tests subjects {', '.join(scored.subjects)}, and not {unknown[0]}.")
    failed = {(lane["fold"], lane["seed"]) for lane in run.results["failed_lanes"]}
    sound = [lane for lane in run.lanes if (lane.fold, lane.seed) not in failed]
    chosen = [lane for lane in sound if not subjects or set(subjects) & {*lane.test_subjects}]
    if run.members:
        by_member = {}
        for name, member in run.members.items():  # it may have only some of the folds
            if tested := [x for x in subjects or scored.subjects if x in member.results["subjects"]]:
                by_member[name] = maps_of(member, corpus, perturbations, subjects and tested, cache_dir)
        return _of_fusion(run, by_member, chosen)
    lanes = {lane.fold: lane for lane in reversed(chosen)}
    data = _data_of(run, corpus, cache_dir)
    trials, perturber = data.trials, Perturber(run.method, data.layout)
    probe, by_fold, fields = FieldProbe(run.method.model(data.layout), trials.sfreq), [], []
    is_branched = len(data.preprocessing.pieces) > 1
    for number, fold in enumerate(folds_of(run.experiment, trials)):
        if fold.name in lanes:
            rng = np.random.default_rng(number)
            rows = np.resize(rng.permutation(fold.train if len(fold.train) else fold.test), _TRIALS)
            noise = draw_noise(rng, perturbations, len(trials.channels))
            variables = run.variables(lanes[fold.name])
            signal = data.inputs[rows] if is_branched else trials.signal[rows]
            by_fold.append(perturber.correlations(variables, signal, trials.labels[rows], noise))
            fields.append({} if is_branched else probe.correlations(variables, data.inputs[rows], number))
    branches = sorted(by_fold[0], key=lambda name: name != WHOLE)
    by_branch = {name: np.mean([maps[name] for maps in by_fold], axis=0) for name in branches}
    if not all(np.isfinite(values).all() for values in by_branch.values()):
        raise InputError(
            f"The outputs of {scored.model} are not finite on perturbed trials, so it has no maps."
        )
    scope = f"Mean of {counted(len(by_fold), 'fold')}" + (
        f" that test {', '.join(subjects)}" if subjects else ""
    )
    return Maps(
        by_branch, [*trials.classes, OWN_CLASS], [f"{low}-{high} Hz" for low, high in BANDS],
        list(trials.channels), perturbations * len(by_fold), f"{scored.model}: {scored.conditions} {scope}.",
        {name: np.mean([each[name] for each in fields], axis=0) for name in fields[0]},
    )  # fmt: skip
