"""Protocols: how trials are divided into folds. Whole trials go to one side or the other."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Int

from eegfuse.data.trials import Trials
from eegfuse.errors import InputError

Rows = Int[np.ndarray, " trials"]

SAW_TEST_SIGNAL = "SAW TEST SIGNAL: training read the test trials, without their labels."
LEAK_WARNING = "LEAKS: windows of one trial lie on both sides of the split, and no subject is held out."
GIVEN = "given"  # the protocol of a run whose folds its caller gave
WITH_FOLDS = ("kfold", "cross_subject", "pooled_trials")

_DEFAULT_FOLDS = 5
_POOLED_FOLDS = 10
_HELD_OUT = 0.2


@dataclass(frozen=True, eq=False)
class Fold:
    name: str
    train: Rows
    test: Rows
    # Taken from the training trials to choose between settings; no stage trains or stops on them.
    selection: Rows = field(default_factory=lambda: np.zeros(0, int))
    # If it is one of several inner folds, the name of the fold that they divide.
    outer: str = field(default="", kw_only=True)

    def __post_init__(self) -> None:
        rows = np.concatenate([self.train, self.selection, self.test])
        if len(np.unique(rows)) < len(rows):
            raise InputError(f"Fold {self.name} has the same trial on two sides of its split.")


def split(
    trials: Trials,
    protocol: str,
    folds: int | None = None,
    test_subjects: Sequence[str] | None = None,
    test_sessions: Sequence[str] | None = None,
) -> list[Fold]:
    if protocol not in PROTOCOLS:
        raise InputError(f"There is no protocol {protocol!r}. Choose from: {', '.join(PROTOCOLS)}.")
    if folds is not None and protocol not in WITH_FOLDS:
        raise InputError(f"--folds applies to {', '.join(WITH_FOLDS)}, not to {protocol}.")
    if test_subjects and protocol != "cross_subject":
        raise InputError(f"--test_subjects applies to cross_subject, not to {protocol}. Use --subjects.")
    if test_sessions and protocol != "sessions":
        raise InputError(f"--test_sessions applies to --protocol=sessions, not to {protocol}.")
    files = _one_a_file(trials)
    if len(files) < len(trials) and protocol != "pooled_windows":
        if np.unique(files.labels, return_counts=True)[1].min() < 2:
            raise InputError(
                "A class has just one file, and the windows of a file must stay on one side of the split. "
                "Record several files a class."
            )
        try:
            by_file = split(files, protocol, folds, test_subjects, test_sessions)
        except InputError as error:
            raise InputError(f"{error} The windows of one file count as one trial.") from error
        return [
            Fold(fold.name, *(np.flatnonzero(np.isin(trials.origins, files.origins[rows])) for rows in sides))
            for fold in by_file
            for sides in [(fold.train, fold.test)]
        ]
    if protocol == "cross_subject":
        result = _cross_subject(trials, folds, test_subjects)
    elif protocol == "pooled_trials":
        result = _pooled_trials(trials, _POOLED_FOLDS if folds is None else folds)
    elif protocol == "pooled_windows":
        order = np.random.default_rng(0).permutation(len(trials))
        n_test = max(1, round(_HELD_OUT * len(order)))
        result = [Fold("pooled", np.sort(order[n_test:]), np.sort(order[:n_test]))]
    elif test_sessions:
        result = list(_chosen_sessions(trials, test_sessions))
    else:
        result = list(_within_subjects(trials, protocol, folds))
    return _with_two_classes(result, trials)


def _with_two_classes(folds: list[Fold], trials: Trials) -> list[Fold]:
    for fold in folds:
        if len(np.unique(trials.labels[fold.train])) < 2:
            raise InputError(
                f"Fold {fold.name} would train on fewer than two classes. Check --classes, or choose "
                "another --protocol."
            )
    return folds


class GivenFolds:
    """A scikit-learn splitter, or pairs of training and test positions among all trials."""

    def __init__(self, source: Any) -> None:
        if not (hasattr(source, "split") or isinstance(source, Iterable)):
            raise InputError(
                "protocol takes a name, a scikit-learn splitter, or pairs of (train, test) indices."
            )
        self._source = source if hasattr(source, "split") else list(source)

    def of(self, trials: Trials) -> list[Fold]:
        """A splitter is asked once, as one that shuffles may answer differently each time."""
        if not isinstance(self._source, list):
            several = len(trials.subject_names) > 1
            groups = trials.subjects if several else trials.sessions + "/" + trials.runs
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The groups parameter is ignored")
                try:
                    self._source = list(self._source.split(trials.signal, trials.labels, groups))
                except ValueError as error:
                    raise InputError(f"The splitter cannot divide these trials: {error}") from error
        if not self._source:
            raise InputError("protocol gave no folds. An iterator can be used only once.")
        folds = [_given_fold(f"fold {number}", pair, trials) for number, pair in enumerate(self._source, 1)]
        return _with_two_classes(folds, trials)


def _given_fold(name: str, pair: Any, trials: Trials) -> Fold:
    sides = [np.asarray(side) for side in pair] if isinstance(pair, Iterable) else []
    sides = [np.flatnonzero(x) if x.dtype == bool and x.shape == (len(trials),) else x for x in sides]
    if len(sides) != 2 or not all(
        x.ndim == 1 and x.size and x.dtype.kind in "iu" and 0 <= x.min() <= x.max() < len(trials)
        for x in sides
    ):
        raise InputError(
            f"In the protocol, {name} must be a pair (train, test) of indices from 0 to {len(trials) - 1}, "
            "with at least one on each side."
        )
    fold = Fold(name, *(side.astype(int) for side in sides))
    if np.intersect1d(trials.origins[fold.train], trials.origins[fold.test]).size:
        raise InputError(f"In the protocol, {name} has windows of one trial or file on both of its sides.")
    return fold


def with_selection(fold: Fold, trials: Trials) -> Fold:
    """Sets a fifth of the training trials aside: whole subjects if the test subjects are unseen too."""
    if names := _subjects_to_validate_on(fold, trials):
        chosen = np.isin(trials.subjects[fold.train], names[: round(_HELD_OUT * len(names))])
    else:
        origins, firsts = trials.origins[fold.train], _first_windows(fold, trials)
        chosen = np.isin(origins, trials.origins[firsts[_last_fifth(trials.labels[firsts])]])
    return _holding_out(fold, trials, chosen)


def inner_folds(fold: Fold, trials: Trials, count: int) -> list[Fold]:
    """As `with_selection`, but each of `count` parts of the training trials is set aside in turn."""
    if names := _subjects_to_validate_on(fold, trials):
        column, strata, unit = trials.subjects, [np.array(names)], "training subjects"
    else:  # consecutive trials, because neighbours share slow drifts
        firsts, column, unit = _first_windows(fold, trials), trials.origins, "training trials of one class"
        strata = [
            column[firsts[trials.labels[firsts] == label]] for label in np.unique(trials.labels[firsts])
        ]
    if (fewest := min(map(len, strata), default=0)) < count:
        raise InputError(f"--inner_folds={count} is more than the {fewest} {unit} in fold {fold.name!r}.")
    parts = zip(*(np.array_split(stratum, count) for stratum in strata), strict=True)
    held = (_holding_out(fold, trials, np.isin(column[fold.train], np.concatenate(part))) for part in parts)
    return [
        replace(inner, name=f"{fold.name}, inner fold {number}", outer=fold.name)
        for number, inner in enumerate(held, 1)
    ]


def _subjects_to_validate_on(fold: Fold, trials: Trials) -> list[str]:
    """The training subjects, shuffled, if the test subjects are unseen and there are enough. Else none."""
    names = list(dict.fromkeys(trials.subjects[fold.train]))
    if len(names) > 2 and len(fold.test) and not set(names) & set(trials.subjects[fold.test]):
        return np.random.default_rng(fold.test[0]).permutation(names).tolist()
    return []


def _first_windows(fold: Fold, trials: Trials) -> Rows:
    return fold.train[np.sort(np.unique(trials.origins[fold.train], return_index=True)[1])]


def _holding_out(fold: Fold, trials: Trials, chosen: np.ndarray) -> Fold:
    if not chosen.any() or len(np.unique(trials.labels[fold.train[~chosen]])) < 2:
        raise InputError(f"Fold {fold.name} has too few training trials to hold some out for validation.")
    return replace(fold, train=fold.train[~chosen], selection=fold.train[chosen])


def with_first_trials(fold: Fold, trials: Trials, count: int) -> Fold:
    """Keeps each subject's first `count` training trials, in recorded order. The test trials stay."""
    recorded, kept = np.sort(fold.train), []
    for subject in dict.fromkeys(trials.subjects[recorded].tolist()):
        own = list(dict.fromkeys(trials.origins[recorded[trials.subjects[recorded] == subject]].tolist()))
        if len(own) < count:
            raise InputError(
                f"--train_trials={count} is more than the {len(own)} training trials of subject {subject} in "
                f"fold {fold.name!r}. Ask for fewer, or leave that subject out of --subjects."
            )
        kept += own[:count]
    train = fold.train[np.isin(trials.origins[fold.train], kept)]
    if count and len(np.unique(trials.labels[train])) < 2:
        raise InputError(
            f"With --train_trials={count}, fold {fold.name!r} would train on one class only. Ask for more."
        )
    return replace(fold, train=train)


def _one_a_file(trials: Trials) -> Trials:
    """The first of the trials that share an origin, without their signal."""
    firsts = np.sort(np.unique(trials.origins, return_index=True)[1])
    return replace(trials, signal=trials.signal[:, :0, :0]).take(firsts)


def _cross_subject(trials: Trials, folds: int | None, test_subjects: Sequence[str] | None) -> list[Fold]:
    names = trials.subject_names
    if missing := [name for name in test_subjects or () if name not in names]:
        raise InputError(f"--test_subjects names {', '.join(missing)}; the data has {', '.join(names)}.")
    tested = [name for name in names if not test_subjects or name in test_subjects]
    n_folds = folds if folds is not None else 1 if test_subjects else len(tested)
    if not 1 <= n_folds <= len(tested):
        raise InputError(f"--folds must be from 2 to the {len(tested)} test subjects, got {folds}.")
    if n_folds == 1 and len(tested) == len(names):
        raise InputError("cross_subject would test on every subject at once and leave none to train on.")
    result = []
    for block in np.array_split(tested, n_folds):
        test = np.isin(trials.subjects, block)
        name = f"test {block[0]}" + (f"-{block[-1]}" if len(block) > 1 else "")
        result.append(Fold(name, np.flatnonzero(~test), np.flatnonzero(test)))
    return result


def _pooled_trials(trials: Trials, n_folds: int) -> list[Fold]:
    """Each fold tests on a consecutive share of every subject's trials of every class."""
    rarest = np.unique(trials.labels, return_counts=True)[1].min()
    if not 2 <= n_folds <= rarest:
        raise InputError(
            f"pooled_trials needs --folds from 2 to the size of the rarest class, {rarest}; got {n_folds}."
        )
    subjects = np.unique(trials.subjects, return_inverse=True)[1]
    strata = trials.labels * (subjects.max() + 1) + subjects
    order, dealt = np.argsort(strata, kind="stable"), np.arange(len(trials)) % n_folds
    numbers = np.empty(len(trials), int)
    numbers[order] = dealt[np.lexsort((dealt, strata[order]))]
    return [
        Fold(f"pooled fold {n + 1}", np.flatnonzero(numbers != n), np.flatnonzero(numbers == n))
        for n in range(n_folds)
    ]


def _chosen_sessions(trials: Trials, chosen: Sequence[str]) -> Iterator[Fold]:
    sessions, wanted = np.strings.lstrip(trials.sessions, "0"), [name.lstrip("0") for name in chosen]
    if missing := [name for name in chosen if name.lstrip("0") not in sessions]:
        known = ", ".join(dict.fromkeys(trials.sessions.tolist()))
        raise InputError(f"--test_sessions names {', '.join(missing)}; the data has {known}.")
    tested = np.isin(sessions, wanted)
    for subject in trials.subject_names:
        own = trials.subjects == subject
        if tested[own].all() or not tested[own].any():
            raise InputError(
                f"--test_sessions leaves subject {subject} no session to "
                f"{'train' if tested[own].all() else 'test'} on. Choose other sessions or --subjects."
            )
        yield Fold(f"subject {subject}", np.flatnonzero(own & ~tested), np.flatnonzero(own & tested))


Masks = Iterator[tuple[str, np.ndarray, np.ndarray]]


def _within_subjects(trials: Trials, protocol: str, folds: int | None) -> Iterator[Fold]:
    for subject in trials.subject_names:
        rows = np.flatnonzero(trials.subjects == subject)
        own = _Subject(subject, trials.labels[rows], trials.sessions[rows], trials.runs[rows], folds)
        for name, train, test in _WITHIN_SUBJECT[protocol](own):
            yield Fold(f"subject {subject} {name}".strip(), rows[train], rows[test])


@dataclass(frozen=True)
class _Subject:
    name: str
    labels: np.ndarray
    sessions: np.ndarray
    runs: np.ndarray
    folds: int | None

    def leave_one_out(self, groups: np.ndarray, kind: str, remedy: str) -> Masks:
        names = list(dict.fromkeys(groups))
        if len(names) < 2:
            raise InputError(
                f"Subject {self.name} has one {kind}, and this protocol needs two. Use {remedy}. If your "
                f"folders are one person's {kind}s, give --folders={kind}s."
            )
        return ((f"{kind} {name}", groups != name, groups == name) for name in names)

    def each_session(self) -> Masks:
        return self.leave_one_out(self.sessions, "session", "--protocol=runs or kfold")

    def last_session(self) -> Masks:
        *_, (_, train, test) = self.each_session()
        yield "", train, test

    def each_run(self) -> Masks:
        several = len(set(self.sessions)) > 1
        runs = self.sessions + " " + self.runs if several else self.runs
        return self.leave_one_out(runs, "run", "--protocol=kfold")

    def each_block(self) -> Masks:
        """Unshuffled, because neighbouring trials share slow drifts."""
        from sklearn.model_selection import StratifiedKFold

        n_folds = _DEFAULT_FOLDS if self.folds is None else self.folds
        rarest = np.unique(self.labels, return_counts=True)[1].min()
        if not 2 <= n_folds <= rarest:
            raise InputError(
                f"kfold needs --folds from 2 to the size of the rarest class, which for subject {self.name} "
                f"is {rarest}; got {n_folds}."
            )
        for number, (train, test) in enumerate(StratifiedKFold(n_folds).split(self.labels, self.labels), 1):
            yield f"fold {number}", train, test

    def end_of_first_session(self) -> Masks:
        first = np.flatnonzero(self.sessions == self.sessions[0])
        last = _last_fifth(self.labels[first])
        if not last.any():
            raise InputError(f"Subject {self.name} has one trial a class, so none can be held out.")
        yield "", first[~last], first[last]


def _last_fifth(labels: np.ndarray) -> np.ndarray:
    from eegfuse.training.validation import stratified_share  # late, because --help lists the protocols

    return stratified_share(labels, _HELD_OUT)


_WITHIN_SUBJECT: dict[str, Callable[[_Subject], Masks]] = {
    "sessions": _Subject.last_session,
    "sessions_both": _Subject.each_session,
    "runs": _Subject.each_run,
    "kfold": _Subject.each_block,
    "holdout": _Subject.end_of_first_session,
}
PROTOCOLS = (*_WITHIN_SUBJECT, "cross_subject", "pooled_trials", "pooled_windows")
