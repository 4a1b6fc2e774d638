"""Finished runs with their names, conditions and scores, and the tables made from those."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from eegfuse.analysis.tables import Column, Row, Table
from eegfuse.evaluation import metrics, statistics
from eegfuse.evaluation.protocols import SAW_TEST_SIGNAL
from eegfuse.runs.folder import Predictions, Run
from eegfuse.runs.tuned import TUNED, parts_of
from eegfuse.wording import counted, shared_sentences, without

_ACCURACY = [Column(name, ".1%") for name in ("accuracy", "95% from", "95% to", "chance", "threshold")]
_BY_CLASS = [Column(name, ".3f") for name in ("precision", "recall", "F1", "AUC")]
_MOST_IN_A_LABEL = 3  # settings, unless it takes more to tell the runs apart
_CHANCE_NOTE = (
    "Chance is the share of the commonest class; the threshold is the lowest accuracy that beats it at "
    "p = 0.05 with this many trials."
)


@dataclass(frozen=True, eq=False)
class Scored:
    run: Run
    label: str
    varied: dict[str, str] = field(default_factory=dict)  # settings that set it apart from its neighbours

    @property
    def model(self) -> str:
        return self.run.results["model"]

    @property
    def data(self) -> str:
        return data_name(self.run.results["dataset"], self.run.settings.get("source") or {})

    @property
    def accuracy(self) -> float:
        return self.run.results["accuracy"]

    @property
    def classes(self) -> list[str]:
        return self.run.results["classes"]

    @property
    def subjects(self) -> dict[str, dict[str, Any]]:
        return self.run.results["subjects"]

    @property
    def trial_counts(self) -> list[int]:
        return [scores["n_trials"] for scores in self.subjects.values()]

    @property
    def protocol(self) -> str:
        marks = " (LEAKS)" * self.run.results["leaks"] + " (SAW TEST SIGNAL)" * self.saw_test_signal
        return self.run.results["protocol"] + marks

    @property
    def saw_test_signal(self) -> bool:
        return SAW_TEST_SIGNAL in self.run.results["caveats"]

    @property
    def conditions(self) -> str:
        """Its data, protocol and caveats, which go wherever its scores go."""
        return " ".join([self.setup, *self.run.results["caveats"]])

    @property
    def setup(self) -> str:
        """Its data and protocol, as a sentence."""
        results, options = self.run.results, self.run.settings["data"]["options"]
        dataset = " ".join([self.data, *([options["task"]] if "task" in options else [])])
        flags = self.run.settings["experiment"]
        if flags["channels"] != ["all"]:
            few = len(flags["channels"]) <= 3
            dataset += f", channels {setting_text(flags['channels']) if few else len(flags['channels'])}"
        if flags["band"]:
            dataset += ", {:g}-{:g} Hz".format(*flags["band"])
        counts = f"{counted(len(self.subjects), 'test subject')}, {counted(results['seeds'], 'seed')}"
        return f"{dataset}, protocol {results['protocol']}, {counts}."

    @property
    def interval(self) -> tuple[float, float]:
        return statistics.mean_interval([s["accuracy"] for s in self.subjects.values()], self.trial_counts)

    def threshold(self, level: float = statistics.LEVEL) -> float:
        n_trials = statistics.effective_trials(self.trial_counts)
        return statistics.chance_threshold(n_trials, self.run.results["chance"], level)

    @cached_property
    def predictions(self) -> Predictions:
        return self.run.predictions()

    @cached_property
    def by_class(self) -> metrics.ClassScores:
        return metrics.class_scores(*self.predictions[3:6])

    @cached_property
    def by_subject_and_class(self) -> dict[str, metrics.ClassScores]:
        return {
            name: metrics.class_scores(*(c[self.predictions.subjects == name] for c in self.predictions[3:6]))
            for name in self.subjects
        }

    @cached_property
    def hits(self) -> dict[tuple[str, int, int], float]:
        """For each test trial (subject, number, label), the share of seeds that got it right."""
        rows = self.predictions
        keys = list(zip(rows.subjects.tolist(), rows.trials.tolist(), rows.labels.tolist(), strict=True))
        right = Counter(key for key, hit in zip(keys, rows.labels == rows.predictions, strict=True) if hit)
        return {key: right[key] / count for key, count in sorted(Counter(keys).items())}

    @cached_property
    def test_set(self) -> Hashable:
        """Equal for runs that were tested on the very same trials."""
        results = self.run.results
        files = frozenset(results["checksums"].values())
        is_windowed = results["protocol"] == "pooled_windows"
        return results["dataset"], files, is_windowed, tuple(self.classes), frozenset(self.hits)


def data_name(dataset: str, source: Mapping[str, Any]) -> str:
    """What reports call a dataset. One's own recordings go by the name of their folder or file."""
    if dataset != "recordings":
        return dataset
    return _last_part(source.get("data_dir", "")) or dataset


def _last_part(path: str) -> str:
    return PureWindowsPath(path).name  # it knows both kinds of slash


def named(runs: Sequence[Run]) -> list[Scored]:
    """Names each run by its model, and by the data and settings that set it apart from the other runs."""
    kinds = [(each.model, each.data) for each in (Scored(run, "") for run in runs)]
    settings, several_datasets = [_settings(run) for run in runs], len({data for _, data in kinds}) > 1
    varied, labels = [], []
    for (model, data), own in zip(kinds, settings, strict=True):
        peers = [other for other, kind in zip(settings, kinds, strict=True) if kind == (model, data)]
        varied.append({k: v for k, v in own.items() if any(other.get(k, v) != v for other in peers)})
        words = [_in_a_label(key, own[key]) for key in _telling(list(varied[-1]), peers)]
        labels.append(" ".join(filter(None, [model, *words, f"on {data}" * several_datasets])))
    return [
        Scored(run, label if labels.count(label) == 1 else f"{label} #{number}", own)
        for number, (run, label, own) in enumerate(zip(runs, labels, varied, strict=True), 1)
    ]


def _telling(keys: Sequence[str], peers: Sequence[Mapping[str, str]]) -> list[str]:
    """Few of the `keys`, which still tell apart all the runs that they do together."""

    def distinct(chosen: Sequence[str]) -> int:
        return len({tuple(own.get(key) for key in chosen) for own in peers})

    kept = list(keys)
    for key in reversed(keys):
        fewer = [other for other in kept if other != key]
        if len(kept) > _MOST_IN_A_LABEL and distinct(fewer) == distinct(keys):
            kept = fewer
    return kept


def _in_a_label(key: str, value: str) -> str:
    """A flag that is not set goes without saying."""
    if value == "none" or (
        key in ("align", "channels", "selection", "shuffle_labels") and value in ("false", "all")
    ):
        return ""
    if key in ("channels", "test_subjects") and value.count(",") > 2:
        return counted(value.count(",") + 1, key.replace("_", " ").removesuffix("s"))
    return f"{key}={_last_part(value) if key == 'pretrain' else value}"


def _settings(run: Run) -> dict[str, str]:
    flags = run.settings["experiment"] | {"pretrain": run.settings["pretrain"]}
    flags = {"dataset": run.results["dataset"], "task": run.settings["data"]["options"].get("task")} | flags
    # The flag `epochs` is a cap, and shows in the method's own `epochs`.
    return {key: setting_text(value) for key, value in (flags | run.settings["method"]).items()}


def setting_text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(setting_text, value))
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value)


def joint_conditions(runs: Sequence[Scored]) -> str:
    by_text: dict[str, list[str]] = {}
    for run in runs:
        by_text.setdefault(run.conditions, []).append(run.label)
    if len(by_text) == 1:
        return runs[0].conditions
    shared = shared_sentences(by_text)
    own = {"; ".join(labels): without(text, shared) for text, labels in by_text.items()}
    return "\n".join(
        [" ".join(shared), *(f"{labels}: {text}" for labels, text in own.items() if text)]
    ).strip()


def summary_table(runs: Sequence[Scored]) -> Table:
    validated = any("validation_accuracy" in run.run.results for run in runs)
    columns = [
        Column("run"), Column("protocol"), Column("trials", ","), *[Column("validation", ".1%")] * validated,
        *_ACCURACY, Column("kappa", ".3f"), *_BY_CLASS[2:],
    ]  # fmt: skip
    rows = []
    for run in runs:
        results = run.run.results
        cells = [
            run.label, run.protocol, sum(run.trial_counts), *[results.get("validation_accuracy")] * validated,
            run.accuracy, *run.interval, results["chance"], run.threshold(), results["kappa"],
            *map(metrics.defined_mean, run.by_class[2:]),
        ]  # fmt: skip
        rows.append(Row(cells, run.conditions))
    note = (
        "Accuracy and kappa are means over subjects and seeds. The interval is over subjects, or over the "
        f"trials of a single one. F1 and AUC are means over classes. {_CHANCE_NOTE}"
    )
    return Table("summary", "Scores", columns, rows, note)


def time_table(runs: Sequence[Scored]) -> Table:
    columns = [Column("run"), Column("device"), Column("fits", ",")]
    columns += [
        Column("training (s)", ",.1f"),
        Column("a fit (s)", ",.2f"),
        Column("a prediction (ms)", ".2f"),
    ]
    rows = []
    for run in runs:
        results, n_fits = run.run.results, len(run.run.lanes)
        seconds = results["training_seconds"]
        times = [seconds, seconds / n_fits, 1000 * results["prediction_seconds"]]
        rows.append(Row([run.label, results["backend"], n_fits, *times], run.conditions))
    note = (
        "Wall time under whatever else the machine was doing, summed over fits that may have run side by "
        "side. A prediction is one trial's share of a batch, without preprocessing."
    )
    return Table("times", "Time", columns, rows, note, folded=len(runs) > 6)


def subject_table(run: Scored, name: str) -> Table:
    columns = [Column("subject"), Column("trials", ","), *_ACCURACY, Column("kappa", ".3f"), *_BY_CLASS[2:]]
    rows = []
    for subject, scores in run.subjects.items():
        accuracy, n_trials, chance = scores["accuracy"], scores["n_trials"], scores["chance"]
        cells = [
            subject, n_trials, accuracy, *statistics.accuracy_interval(accuracy, n_trials), chance,
            statistics.chance_threshold(n_trials, chance), scores["kappa"],
            *map(metrics.defined_mean, run.by_subject_and_class[subject][2:]),
        ]  # fmt: skip
        rows.append(Row(cells, run.conditions))
    return Table(name, "By subject", columns, rows, _CHANCE_NOTE, folded=len(rows) > 30)


def class_table(run: Scored, name: str) -> Table:
    counts = Counter(label for _, _, label in run.hits)
    rows = [
        Row([title, counts[label], *np.array(run.by_class)[:, label].tolist()], run.conditions)
        for label, title in enumerate(run.classes)
    ]
    note = "Each class against the rest, with all subjects and seeds pooled."
    return Table(name, "By class", [Column("class"), Column("trials", ","), *_BY_CLASS], rows, note)


def subject_and_class_table(run: Scored, name: str) -> Table:
    rows = [
        Row([subject, title, *np.array(scores)[:, label].tolist()], run.conditions)
        for subject, scores in run.by_subject_and_class.items()
        for label, title in enumerate(run.classes)
    ]
    columns = [Column("subject"), Column("class"), *_BY_CLASS]
    return Table(name, "By subject and class", columns, rows, folded=True)


def confusion_table(run: Scored, name: str) -> Table:
    shares = metrics.confusion(run.predictions.labels, run.predictions.predictions, len(run.classes))
    rows = [
        Row([title, *row], run.conditions) for title, row in zip(run.classes, shares.tolist(), strict=True)
    ]
    columns = [Column("true class"), *(Column(title, ".1%") for title in run.classes)]
    return Table(name, "Confusion matrix", columns, rows, "Columns are predicted classes.", folded=True)


def settings_table(run: Scored, name: str) -> Table:
    layouts = [part.layout for part in parts_of(run.run)]

    def agreed(texts: set[str]) -> str:
        return texts.pop() if len(texts) == 1 else TUNED

    entries = _settings(run.run) | {
        "electrodes": agreed({" ".join(layout.channels) for layout in layouts}),
        "trial": agreed({f"{layout.n_samples} samples at {layout.sfreq:g} Hz" for layout in layouts}),
        "versions": ", ".join(
            f"{package} {number}" for package, number in run.run.results["versions"].items()
        ),
    }
    rows = [Row(entry, "") for entry in entries.items()]
    is_said = run.run.results["simulated"]  # among the caveats
    notes = [note for note in run.run.results["notes"] if not (is_said and "simulated" in note)]
    rows += [Row(["note on the data", note], "") for note in notes]
    return Table(name, "Settings and notes", [Column("setting"), Column("value")], rows, folded=True)
