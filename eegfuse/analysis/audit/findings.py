"""An audit's findings: the rules that judge each control, their words, and their file."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from eegfuse.analysis import stored
from eegfuse.analysis.audit.leaks import Leaks
from eegfuse.analysis.scores import Scored
from eegfuse.analysis.tables import Column, Row, Table
from eegfuse.evaluation import statistics
from eegfuse.runs.folder import Run
from eegfuse.wording import counted

RUN, EYES, MOTOR = "the run itself", "electrodes beside the eyes", "motor electrodes, 8-30 Hz"
BEFORE_CUE, SHUFFLED, SHARED = "before the cue", "shuffled labels", "signal on both sides of the split"
ORDER = "order of the classes"

# Stricter than usual: there are several controls, and cross-validated scores vary more than coin tosses.
_LEVEL = 0.01
_MOST = 0.5  # a control explains most of a score if it has this share of the run's margin over chance
_FILE = "audit/audit.json"


class Finding(NamedTuple):
    name: str
    verdict: Literal["ok", "note", "WARNING", "not checked"]
    text: str
    scores: Sequence[float] | None = None  # the accuracy and the ends of its range
    conditions: str | None = None  # of the control; None for the run's own


@dataclass(frozen=True)
class Audit:
    """What `audit` returns.

    Attributes:
        findings: for each check its `name`, its `verdict` (ok, note, WARNING or not checked), its `text`, and
            as `scores` the control's accuracy with the ends of its range.
        chance: the accuracy of always naming a subject's commonest class.
        conditions: the dataset, protocol and caveats of the run.
    """

    findings: list[Finding]
    chance: float
    conditions: str
    shared_trials: dict[str, str]  # a training trial for each test trial that has signal in common with one
    cheaper_permutations: str = ""  # how the permutation test's training differs from the run's

    def __str__(self) -> str:
        lines = [
            f"{each.verdict}: {each.name}\n{textwrap.indent(textwrap.fill(each.text, 100), '    ')}"
            for each in self.findings
        ]
        return "\n".join([self.conditions, "", *lines, "", self.conclusion()])

    @property
    def warnings(self) -> list[str]:
        """The names of the checks that the score did not pass."""
        return [finding.name for finding in self.findings if finding.verdict == "WARNING"]

    def conclusion(self) -> str:
        """The gravest finding in a sentence, and what could not be checked."""
        verdicts = {finding.name: finding.verdict for finding in self.findings}
        chance = "The score cannot be told from chance."
        by_gravity = {
            SHARED: "The score cannot be trusted: test signal was also trained on.",
            RUN: chance,
            EYES: "Most of the score can be had from eye or face movements, without motor imagery.",
            ORDER: "The score may come from slow drifts: the classes were recorded in blocks.",
            BEFORE_CUE: "Part of the score may not come from the task: the class shows before the cue.",
            SHUFFLED: "The score did not pass the test against shuffled labels.",
            MOTOR: "Most of the score rests on something other than motor rhythms.",
        }
        quiet = "The audit found nothing wrong."
        if verdicts[MOTOR] == "ok":
            quiet += " Motor rhythms are enough for most of the score."
        text = next((text for name, text in by_gravity.items() if name in self.warnings), quiet)
        unchecked = [name for name, verdict in verdicts.items() if verdict == "not checked"]
        return f"{text} Not checked: {'; '.join(unchecked)}." if unchecked else text

    def table(self, name: str = "audit") -> Table:
        rows = [
            Row(
                [f.name, f.scores[0] if f.scores else None, f.verdict, f.text],
                f.conditions or self.conditions,
            )
            for f in self.findings
        ]
        columns = [Column("check"), Column("accuracy", ".1%"), Column("verdict"), Column("finding")]
        return Table(name, "Checks", columns, rows)

    def save(self, run: Run) -> None:
        findings = [finding._asdict() for finding in self.findings]
        stored.save(run, _FILE, vars(self) | {"findings": findings, "conclusion": self.conclusion()})

    @classmethod
    def of(cls, run: Run) -> "Audit | None":
        def parse(fields: dict) -> "Audit":
            findings = [Finding(**finding) for finding in fields["findings"]]
            names = ("chance", "conditions", "shared_trials", "cheaper_permutations")
            return cls(findings, *(fields[name] for name in names))

        return stored.load(run, _FILE, parse)


def on_the_run(run: Scored) -> Finding:
    chance = f"chance ({run.run.results['chance']:.1%}) for {counted(sum(run.trial_counts), 'test trial')}"
    if _learnt(run):
        return _scored(RUN, "ok", f"Its {run.accuracy:.1%} is above {chance}.", run)
    return _scored(RUN, "WARNING", f"Its {run.accuracy:.1%} is not clearly above {chance}.", run)


def on_eyes(run: Scored, control: Scored) -> Finding:
    channels = control.run.layout.channels
    text = f"Trained on {', '.join(channels)} alone, the method scores {control.accuracy:.1%}"
    if not _learnt(control):
        return _scored(EYES, "ok", f"{text}, which is not clearly above chance.", control)
    text += _beside(run, control)
    if not set(channels) & set(run.run.layout.channels):
        text += " The run leaves these electrodes out, but eye potentials reach the whole scalp."
    if _learnt(run) and _share(run, control) < _MOST:
        return _scored(EYES, "note", f"{text} Eye or face movements may play a small part.", control)
    text += " They lie far from the motor cortex and mostly record gaze and blinks."
    return _scored(EYES, "WARNING", text, control)


def on_motor(run: Scored, control: Scored) -> Finding:
    electrodes = counted(len(control.run.layout.channels), "motor electrode")
    text = f"Trained on {electrodes} at 8-30 Hz, the method scores {control.accuracy:.1%}"
    text += _beside(run, control) if _learnt(control) else ", which is not clearly above chance."
    if _learnt(control) and (not _learnt(run) or _share(run, control) >= _MOST):
        return _scored(MOTOR, "ok", text, control)
    if not _learnt(run):
        return _scored(MOTOR, "note", text, control)
    return _scored(MOTOR, "WARNING", f"{text} Quote this figure for motor imagery.", control)


def on_time_before_cue(run: Scored, control: Scored, seconds: float) -> Finding:
    text = f"Trained on the {seconds:g} s before the cue, the method scores {control.accuracy:.1%}"
    if not _learnt(control):
        return _scored(BEFORE_CUE, "ok", f"{text}, which is not clearly above chance.", control)
    text += _beside(run, control)
    text += " Look for classes recorded in blocks or in a predictable order, or for cue marks that are late."
    return _scored(BEFORE_CUE, "WARNING", text, control)


def on_shuffled_labels(true: Scored, null: Scored, accuracies: Sequence[float], cheaper: str) -> Finding:
    p, mean = statistics.permutation_p(true.accuracy, accuracies), float(np.mean(accuracies))
    setup = f" (both with {cheaper})" if cheaper else ""
    text = (
        f"With {counted(len(accuracies), 'permutation')} of the labels it scores {min(accuracies):.1%} "
        f"to {max(accuracies):.1%}, and with the true ones {true.accuracy:.1%}{setup}: p = {p:.3f}."
    )
    verdict: Literal["ok", "note", "WARNING"] = "ok"
    if len(accuracies) > 1 and min(accuracies) >= null.threshold(_LEVEL):
        verdict, text = "WARNING", f"{text} Meaningless labels should not beat chance: something leaks."
    elif p > statistics.LEVEL and true.accuracy > max(accuracies):
        verdict, text = "note", f"{text} It takes 20 permutations to get below 0.05."
    elif p > statistics.LEVEL:
        verdict, text = "WARNING", f"{text} Meaningless labels can do as well."
    return Finding(SHUFFLED, verdict, text, (mean, min(accuracies), max(accuracies)), null.conditions)


def on_leaks(run: Scored, leaks: Leaks) -> Finding:
    unit = "window" if run.run.results["protocol"] == "pooled_windows" else "trial"
    overlap = "come from a trial that was also trained on" if unit == "window" else "overlap a training trial"
    kinds = {f"are copies of training {unit}s": leaks.copies, overlap: leaks.overlaps}
    faults = [
        f"{len(pairs):,} of {leaks.n_test:,} test {unit}s {what}, such as "
        + " and ".join(next(iter(pairs.items()))) + "."
        for what, pairs in kinds.items()
        if pairs
    ]  # fmt: skip
    if unit == "trial" and run.run.results["leaks"]:
        faults.append("The pretrained weights have seen some of the test subjects.")
    if faults:
        return Finding(SHARED, "WARNING", " ".join(faults))
    return Finding(
        SHARED, "ok", f"None of the {leaks.n_test:,} test {unit}s repeats or overlaps a training one."
    )


def on_order(leaks: Leaks) -> Finding:
    if not leaks.blocks:
        return Finding(ORDER, "ok", "Every subject's classes are mixed in time.")
    subject, (changes, expected) = next(iter(leaks.blocks.items()))
    text = (
        f"The classes of {counted(len(leaks.blocks), 'subject')} come in blocks: for subject {subject} the "
        f"class changes {counted(changes, 'time')}, and in a random order about {expected:.0f}. A model can "
        "then tell them apart by slow drifts. If files are just listed class by class, make sure that they "
        "were not recorded so."
    )
    return Finding(ORDER, "WARNING", text)


def _learnt(run: Scored) -> bool:
    return run.accuracy >= run.threshold(_LEVEL) - 1e-9


def _margin(run: Scored) -> float:
    return run.accuracy - run.run.results["chance"]


def _share(run: Scored, control: Scored) -> float:
    return _margin(control) / _margin(run)


def _beside(run: Scored, control: Scored) -> str:
    if not _learnt(run):
        return ", which is above chance."
    return f" against the run's {run.accuracy:.1%}: {_share(run, control):.0%} of its margin over chance."


def _scored(name: str, verdict: Literal["ok", "note", "WARNING"], text: str, run: Scored) -> Finding:
    return Finding(name, verdict, text, (run.accuracy, *run.interval), run.conditions)
