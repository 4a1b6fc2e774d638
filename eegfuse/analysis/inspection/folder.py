"""What `eegfuse inspect FOLDER` prints: the subjects, sessions and runs that training would find."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from eegfuse.data.events import natural_order
from eegfuse.data.notes import alike, among, listing
from eegfuse.io.classes import Entry, assign_classes
from eegfuse.io.copies import processed_copies
from eegfuse.io.options import ReadOptions
from eegfuse.io.reading import event_counts
from eegfuse.io.suggestion import classes_example
from eegfuse.io.survey import folder_advice, placed, relative_name, survey
from eegfuse.wording import counted


def folder_summary(root: Path, options: ReadOptions, classes: Mapping[str, str]) -> dict[str, Any]:
    """The object of --json. Without `classes`, it lists every recording with all its events."""
    found = survey(root, options, classes, is_tolerant=True)
    entries, skipped = found.entries, dict(found.skipped)
    notes = [note for note in found.notes if not note.startswith("Skipped")]
    if entries and classes:
        entries, classes = assign_classes(entries, classes, options, root, notes)
    entries = placed(entries, options, root) if entries else []
    if classes:
        used = [entry for entry in entries if entry.cues(classes)]
        copies = processed_copies(used, classes, found.signal_of)
        with_cues = {entry.file.path for entry in used}
        skipped |= {
            e.file.path: "It has none of the chosen events." for e in entries if e.file.path not in with_cues
        }
        skipped |= {copy.file.path: f"It repeats {e.file.path.name}." for copy, e in copies.items()}
        entries = [entry for entry in used if entry not in copies]
    by_file = {relative_name(entry.file.path, root): entry.contents.recording.notes for entry in entries}
    of_files = alike((name, note) for name, texts in by_file.items() for note in texts)
    return {
        "format_version": 1,
        "runs": [_run_summary(entry, root, classes) for entry in entries],
        "skipped": {relative_name(path, root): reason for path, reason in sorted(skipped.items())},
        "unreadable": {relative_name(path, root): str(error) for path, error in found.unreadable.items()},
        "notes": [
            *notes,
            *folder_advice(entries),
            *(f"{among(names)}: {texts[0]}" for names, texts in of_files),
        ],
    }


def describe_folder(summary: Mapping[str, Any], *, suggests_classes: bool) -> str:
    runs = summary["runs"]
    rows = [["Subject", "Session", "Run", "File", "Channels", "Rate", "Length", "Events"]]
    rows += [
        [
            *(run[key] for key in ("subject", "session", "run", "file")),
            str(len(run["channels"])),
            f"{run['sfreq']:g} Hz",
            f"{run['seconds']:.1f} s",
            listing((f"{name} x {count}" for name, count in run["events"].items()), 8) or "none",
        ]
        for run in runs
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows if runs]
    places = [(run["subject"], run["session"], run["run"]) for run in runs]
    kinds = enumerate(("subject", "session", "run"), 1)
    lines.append(
        "Found     " + ", ".join(counted(len({place[:n] for place in places}), kind) for n, kind in kinds)
    )
    for label, key in (("Skipped", "skipped"), ("Error", "unreadable")):
        lines += [
            f"{label:<10}{listing(names, 6)}: {texts[0]}" for names, texts in alike(summary[key].items())
        ]
    lines += [f"Note      {note}" for note in summary["notes"]]
    counts = sum((Counter(run["events"]) for run in runs), Counter[str]())
    if suggests_classes and len(counts) > 1:
        ordered = {name: counts[name] for name in sorted(counts, key=natural_order)}
        lines.append(f"To train, choose the events to decode, as in {classes_example(ordered)}")
    elif suggests_classes and len(runs) > 1:
        lines.append("If each file is of one class, give --classes the words for them in the files' paths.")
    return "\n".join(lines)


def _run_summary(entry: Entry, root: Path, classes: Mapping[str, str]) -> dict[str, Any]:
    recording = entry.contents.recording
    return {
        **entry.place._asdict(),
        "file": relative_name(entry.file.path, root),
        "channels": list(recording.channels),
        "sfreq": recording.sfreq,
        "seconds": sum(stop - start for start, stop in entry.spans) / recording.sfreq,
        "events": event_counts(entry.cues(classes) if classes else entry.contents.marks),
    }
