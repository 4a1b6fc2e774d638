"""Notes for the user on cleaning: bad electrodes, spoilt trials, and whether those follow a class."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
from jaxtyping import Bool, Int, Shaped

from eegfuse.data.notes import among, listing
from eegfuse.signal.cleaning import Verdict, has_position
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.signal.quality import Fault
from eegfuse.wording import counted

_TRIALS_NAMED = 6
# Spoilt trials follow a class if they are this share of it, so many times the others', and not by luck.
_LEAST_SHARE, _LEAST_RATIO, _CHANCE = 0.25, 3.0, 5e-3


@dataclass
class CleaningNotes:
    """Collects what cleaning found in each recording, and says each thing once."""

    preprocessing: Preprocessing
    _electrodes: dict[tuple[str, str], list[str]] = field(default_factory=dict)  # places, by name and fault
    _trials: list[str] = field(default_factory=list)
    _repaired: dict[int, bool] = field(default_factory=dict)
    _spoilt: list[int] = field(default_factory=list)  # rows
    _loud: dict[str, None] = field(default_factory=dict)  # electrodes that were kept for coming and going

    @property
    def repaired(self) -> Bool[np.ndarray, " trials"]:
        """Which of all the trials have an interpolated electrode."""
        return np.array([self._repaired[row] for row in range(len(self._repaired))], bool)

    def add(
        self,
        place: str,
        verdict: Verdict | None,
        channels: Sequence[str],
        trial_names: Mapping[int, str],
        marked: Collection[str] = (),
    ) -> None:
        """Takes one recording, whose trials are named by their rows among all.

        Without a verdict, only the electrodes that the recording has `marked` are named.
        """
        self._repaired |= dict.fromkeys(trial_names, False)
        if verdict and self.preprocessing.repair:
            self._repaired |= zip(trial_names, (verdict.lasting + verdict.sudden).any(axis=1), strict=True)
        if verdict:
            self._loud |= dict.fromkeys(compress(channels, verdict.traits["loud"][0]))
        found = verdict.bad_electrodes(channels) if verdict else {}
        found |= {name: (Fault.MARKED, len(trial_names)) for name in channels if name in marked}
        for name, (fault, count) in found.items():
            share = f"{count} of the {len(trial_names)} trials of " * (count < len(trial_names))
            self._electrodes.setdefault((name, fault.word), []).append(share + place)
        if verdict and self.preprocessing.robust:
            names, spoilt = list(trial_names.values()), np.flatnonzero(verdict.spoilt).tolist()
            self._trials += [f"{names[row]} ({verdict.cause(row, channels)})" for row in spoilt]
            self._spoilt += compress(trial_names, verdict.spoilt)

    def on_electrodes(self) -> Iterator[str]:
        if not self._electrodes:
            return
        found = [f"{name} is {word} in {among(places)}" for (name, word), places in self._electrodes.items()]
        text = f"Bad electrodes: {listing(found, 8, '; ')}."
        if not self.preprocessing.repair:
            yield f"{text} They were used as recorded."
            return
        if self.preprocessing.leave_out:
            yield f"{text} There the model does without them."
            return
        placed = {has_position(name) for name, _ in self._electrodes}
        ways = ["interpolated from the other electrodes"] * (True in placed)
        ways += ["replaced by the mean of the other electrodes, for want of a position"] * (False in placed)
        yield f"{text} There they were {', or '.join(ways)}."

    def on_trials(self) -> Iterator[str]:
        if self._trials:
            count = counted(len(self._trials), "spoilt trial")
            limited = " but limited in size" * self.preprocessing.limit_trials
            yield f"{count}, kept{limited}: {listing(self._trials, _TRIALS_NAMED, '; ')}."

    def for_training(
        self,
        labels: Int[np.ndarray, " trials"],
        subjects: Shaped[np.ndarray, " trials"],
        classes: Sequence[str],
    ) -> Iterator[str]:
        """All the notes. The labels are only spoken of: cleaning has not seen them."""
        remedy = "--norepair keeps them as recorded" if self.preprocessing.repair else "--repair mends them"
        yield from (f"{note} --channels can leave them out, and {remedy}." for note in self.on_electrodes())
        if self._loud:
            yield (
                f"Loud in some trials and not in others, as over a muscle, and so kept as recorded: "
                f"{listing(self._loud)}. If that is a poor contact, --channels can leave them out."
            )
        yield from self.on_trials()
        yield from self._on_classes(labels, subjects, classes)

    def _on_classes(self, labels: np.ndarray, subjects: np.ndarray, classes: Sequence[str]) -> Iterator[str]:
        spoilt, found = self.repaired, []
        spoilt[self._spoilt] = True
        for subject in dict.fromkeys(subjects[spoilt].tolist()):
            marks, own_labels = spoilt[subjects == subject], labels[subjects == subject]
            whose = f" of subject {subject}" * bool((subjects != subject).any())
            for members, name in ((own_labels == label, name) for label, name in enumerate(classes)):
                if _follows(marks, members):
                    found.append(
                        f"{marks[members].sum()} of the {members.sum()} trials of {name}{whose} are spoilt, "
                        f"and {marks[~members].sum()} of the {(~members).sum()} others"
                    )
        if found:
            kept = " If that is meant, --norepair keeps loud electrodes as recorded." * bool(
                self.repaired.any()
            )
            yield (
                f"The spoilt trials follow a class: {listing(found, 3, '; ')}. A model may tell the class by "
                f"muscle or movement, and not by the brain's rhythms.{kept}"
            )


def _follows(spoilt: Bool[np.ndarray, " trials"], members: Bool[np.ndarray, " trials"]) -> bool:
    """Whether the spoilt trials gather among the members, by Fisher's exact test."""
    n_all, n_spoilt, n_members, n_both = (
        int(np.sum(x)) for x in (len(spoilt), spoilt, members, spoilt & members)
    )
    if not 0 < n_members < n_all or n_both / n_members < max(
        _LEAST_SHARE, _LEAST_RATIO * spoilt[~members].mean()
    ):
        return False
    ways = sum(
        math.comb(n_members, count) * math.comb(n_all - n_members, n_spoilt - count)
        for count in range(n_both, min(n_members, n_spoilt) + 1)
    )
    return ways / math.comb(n_all, n_spoilt) < _CHANCE
