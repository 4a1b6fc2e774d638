"""What a recording's path says about its subject, session, run and class."""

import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from eegfuse.data.notes import listing
from eegfuse.errors import InputError

_PLAIN_FOLDERS = {"data", "dataset", "raw", "eeg", "recordings", "files", "csv", "edf"}
_START, _END = r"(?<![a-z])", r"(?![a-z0-9])"
_SUBJECT = (
    rf"{_START}sub-([a-z0-9]+)",
    rf"{_START}(?:subject|subj|sub|participant|patient|user)[-_ ]?(\d+)",
    r"(?:^|[-_ ])[sp](\d{1,4})(?![\d.])",
    r"^[ab](\d\d)(?:\d\d)?[te]$",  # the Graz competitions' A01T and B0101T
)
_SESSION = (
    rf"{_START}ses-([a-z0-9]+)",
    rf"{_START}(?:session|sess|ses|day)[-_ ]?(\d{{1,3}}){_END}",
    rf"{_START}(train|training|calibration|test|testing|evaluation)(?![a-z])",
    r"^[ab]\d\d(\d\d)?[te]$",
    r"^a\d\d([te])$",
)
# In a file's name only. Kaya's are CLA-SubjectA-160108-3St-LRHand: a task, a subject and a day.
_LETTERED = (r"(?-i:[Ss]ubject[-_ ]?([A-Z])(?![A-Za-z]))", r"subject[-_ ]([a-z])(?![a-z])")
_KAYA = re.compile(r"(?P<task>\w+?)-?Subject(?P<subject>[A-Z])-?(?P<day>\d{6})-?\dSt.*")
_RUN = (rf"{_START}run[-_ ]?(\d+)", rf"(?<=[\d_-])r(\d+){_END}")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_a-zA-Z]+")
_BEFORE_A_CODE = ("class", "label", "target", "condition", "task", "cue", "marker", "event")


class Place(NamedTuple):
    """Where a recording belongs. An empty name is unknown."""

    subject: str
    session: str
    run: str


def plain_name(name: str) -> str:
    """Drops a number's leading zeros."""
    return str(int(name)) if name.isdecimal() else name


def subject_name(text: str) -> str:
    """One name for each subject: sub-01, S001 and 01 all become 1."""
    return subject_in([text]) or plain_name(text)


def subject_in(parts: Sequence[str]) -> str:
    return _search(_SUBJECT, parts)


def chosen_sessions(present: Iterable[str], wanted: Sequence[str]) -> list[str]:
    """Those that --sessions names, in any case and with or without `ses-` and leading zeros."""
    spellings = {plain_name(name).casefold(): name for name in present}
    keys = {name: plain_name(name.removeprefix("ses-")).casefold() for name in map(str, wanted)}
    if missing := [name for name, key in keys.items() if key not in spellings]:
        choices = listing(spellings.values(), 40)
        raise InputError(f"There is no session {listing(missing)}; --sessions can name {choices}.")
    return [spellings[key] for key in keys.values()]


def task_in(parts: Sequence[str]) -> str:
    """The task in a file's name, as in BIDS's sub-01_task-imagery_eeg."""
    kaya = _KAYA.fullmatch(parts[-1])
    return kaya["task"] if kaya else _search((rf"{_START}task-([a-z0-9]+)",), parts[-1:])


def subject_of_file(name: str) -> str:
    return subject_in([name]) or _search(_LETTERED, [name]).upper()


def parts_of(path: Path, root: Path) -> list[str]:
    """The folders from `root` down to a file, and then its name without the suffix."""
    return [*path.relative_to(root).parts[:-1], Path(path.name.removesuffix(".gz")).stem]


def stated_folders(parts: Sequence[str], kinds: Sequence[str]) -> dict[int, str]:
    """By position in `parts`, the folders that --folders speaks of, each with its kind.

    Where there are more folders than `kinds`, it speaks first of numbered ones that do not say what they are.
    """
    folders = [at for at, name in enumerate(parts[:-1]) if name and name.lower() not in _PLAIN_FOLDERS]
    unnamed = [at for at in folders if not _search(_SUBJECT + _SESSION[:2] + _RUN, [parts[at]])]
    numbered = [at for at in unnamed if re.search(r"\d", parts[at])]
    chosen = next((some for some in (numbered, unnamed) if len(some) >= len(kinds)), folders)
    return dict(zip(chosen, kinds, strict=False))


def place_of(
    parts: Sequence[str], *, names_differ: bool = False, kinds: Sequence[str] | None = None
) -> Place:
    """Names such as sub-01 or run2 count wherever they are; otherwise folders are subjects, then sessions.

    `names_differ` says that the files in this one's folder are named after several subjects. `kinds`,
    from --folders, overrules all that.
    """
    if stated := stated_folders(parts, kinds or ()):
        rest = place_of(
            [part for at, part in enumerate(parts) if at not in stated], names_differ=names_differ
        )
        names = {kind: plain_name(parts[at]) for at, kind in stated.items()}
        return Place(
            subject_name(names.get("subjects", "")) or rest.subject,
            _search(_SESSION[:2], [names.get("sessions", "")]) or names.get("sessions") or rest.session,
            _search(_RUN, [names.get("runs", "")]) or names.get("runs") or rest.run,
        )
    if kaya := _KAYA.fullmatch(parts[-1]):
        return Place(kaya["subject"], kaya["day"], "")
    folders = [name for name in parts[:-1] if name and name.lower() not in _PLAIN_FOLDERS]
    parts = [*folders, parts[-1]]
    unclaimed = [name for name in folders if not is_numbered(name)]
    subject = _search(_SUBJECT[:2], parts) or _search(_SUBJECT[2:], folders)
    if subject:  # what lies above a subject's own folder or file groups subjects
        depth = next(index for index, part in enumerate(parts) if subject_in([part]))
        unclaimed = [name for name in unclaimed if name in folders[depth:]]
    elif (names_differ or not unclaimed) and (
        subject := subject_of_file(parts[-1]) if names_differ else subject_in(parts[-1:])
    ):
        unclaimed = []
    elif unclaimed and not unclaimed[0].startswith("OpenBCISession"):
        subject = plain_name(unclaimed.pop(0))
    session = _search(_SESSION, parts) or (plain_name(unclaimed[0]) if unclaimed else "")
    return Place(subject, session, _search(_RUN, parts[::-1]))


def is_numbered(name: str) -> bool:
    """Whether a name says which subject, session or run it stands for."""
    return bool(_search(_SUBJECT + _SESSION + _RUN, [name]))


def class_in(part: str, names: Collection[str]) -> tuple[str, str] | None:
    """The one of `names` that a folder's or file's name spells in whole words, and the rest of that name.

    A number must be the whole name or follow a word such as "class", since trials are numbered too.
    """
    words = list(_WORD.finditer(part))
    spellings = {"".join(_WORD.findall(name)).casefold(): name for name in names}
    found = []
    for first, word in enumerate(words):
        before = words[first - 1][0].lower() if first else ""
        for last in range(first, len(words)):
            spelt = "".join(each[0] for each in words[first : last + 1]).casefold()
            if spelt in spellings and (not spelt.isdecimal() or spelt == part or before in _BEFORE_A_CODE):
                found.append((word.start(), words[last].end(), spellings[spelt]))
    if not found:
        return None
    start, end, name = max(found, key=lambda span: span[1] - span[0])  # left_hand rather than left
    if any(other != name and (begin < start or stop > end) for begin, stop, other in found):
        return None  # as in left_vs_right
    return name, (part[:start] + part[end:]).strip("-_ .")


def _search(patterns: tuple[str, ...], parts: Sequence[str]) -> str:
    for pattern in patterns:
        for part in parts:
            if (found := re.search(pattern, part, re.IGNORECASE)) and found[1]:
                return plain_name(found[1])
    return ""
