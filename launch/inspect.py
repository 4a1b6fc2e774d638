"""Says what a recording holds: its EEG channels, sampling rate, length and events.

  eegfuse inspect FILE [--json] [--sfreq=250]
  eegfuse inspect FOLDER [--json] [--classes=left,right] [--folders=sessions]
  eegfuse inspect FILE_OR_FOLDER --report [--classes=769:left,770:right]

It reads the file exactly as `eegfuse train` and `eegfuse predict` do, and lists whatever it had to assume.
Where a file is ambiguous, the message names the flag that settles it. For a folder, it lists the subjects,
sessions and runs, and the files that are skipped.

--report writes a page to look at before training: each electrode's spectrum and quality, outlying trials, and
the motor rhythms of each class over time. It says whether the person seems to have done the task.
"""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

from absl import flags

from eegfuse.errors import InputError
from eegfuse.io.options import ReadOptions
from eegfuse.wording import counted
from launch import _command, _reader_flags, _values

if TYPE_CHECKING:
    from eegfuse.io.reading import Contents

JSON = flags.DEFINE_bool("json", False, "Print the same as one JSON object.")
_REPORT = flags.DEFINE_bool("report", False, "Write a page of spectra, outlying trials and motor rhythms.")
_OUT = flags.DEFINE_string("out", None, "--report: the HTML file [NAME-inspection.html, in this folder].")
_CLASSES = flags.DEFINE_string(
    "classes", None, "For a folder or --report: the events, as 769:left,770:right [a file's commonest]."
)
_WINDOW = flags.DEFINE_string(
    "window", None, "--report: a trial's start and end in seconds from the cue [0,4]."
)

_MOST_CLASSES = 6


def describe(summary: dict[str, Any]) -> str:
    from eegfuse.io.suggestion import classes_example

    channels, sfreq, n_samples, counts = (
        summary[key] for key in ("channels", "sfreq", "n_samples", "events")
    )
    lines = [
        f"Channels  {len(channels)} EEG: {', '.join(channels)}",
        f"Rate      {sfreq:g} Hz",
        f"Length    {n_samples:,} samples, {n_samples / sfreq:.1f} s",
        f"Events    {', '.join(f'{name} x {count}' for name, count in counts.items()) or 'none'}",
        *(f"Note      {note}" for note in summary["notes"]),
    ]
    if len(counts) > 1:
        lines.append(f"To train, choose the events to decode, as in {classes_example(counts)}")
    return "\n".join(lines)


def main(arguments: list[str]) -> None:
    from eegfuse.analysis.inspection.measures import quality_notes
    from eegfuse.io.reading import is_plain_folder, read_contents

    if len(arguments) != 1:
        raise InputError("Name one recording or folder: eegfuse inspect FILE_OR_FOLDER [--json] [--report]")
    path = Path(arguments[0]).expanduser()
    of_report = (_OUT, _WINDOW) if is_plain_folder(path) else (_OUT, _CLASSES, _WINDOW)
    if not _REPORT.value and (given := [flag.name for flag in of_report if flag.value is not None]):
        raise InputError(f"--{given[0]} is for the page that --report writes. Add --report, or leave it out.")
    out = Path(_OUT.value or f"{path.resolve().stem}-inspection.html").expanduser()
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out names the page itself, so it must end in .html; got {out}.")
    contents, options = None, ReadOptions(**_reader_flags.reader_options())
    if not is_plain_folder(path):
        with redirect_stdout(sys.stderr):  # MNE logs to stdout
            contents = read_contents(arguments[0], options)
        summary = contents.summary()
        summary["notes"] += quality_notes(contents.recording)
        print(json.dumps(summary, indent=1) if JSON.value else describe(summary))
    elif JSON.value or not _REPORT.value:
        _list_folder(path, options)
    if _REPORT.value:
        with redirect_stdout(sys.stderr):
            answers = _write_report(path, contents, out)
        print(*answers, f"Report: {out}", sep="\n", file=sys.stderr if JSON.value else sys.stdout)


def _list_folder(path: Path, options: ReadOptions) -> None:
    from eegfuse.analysis.inspection.folder import describe_folder, folder_summary
    from eegfuse.data.events import parse_classes

    classes = {} if _CLASSES.value is None else parse_classes(_CLASSES.value)
    with redirect_stdout(sys.stderr):
        summary = folder_summary(path, options, classes)
    print(
        json.dumps(summary, indent=1)
        if JSON.value
        else describe_folder(summary, suggests_classes=not classes)
    )
    if summary["unreadable"]:
        raise InputError(
            f"{counted(len(summary['unreadable']), 'file')} cannot be read, which stops training."
        )


def _write_report(path: Path, contents: "Contents | None", out: Path) -> list[str]:
    """With --classes, or for a folder, the trials are those that `eegfuse train` would cut."""
    from dataclasses import replace

    from eegfuse.analysis.inspection.writing import write_inspection
    from eegfuse.data.events import natural_order, parse_classes
    from eegfuse.io.collection import open_recordings

    name, window = path.resolve().name, _values.pair(_WINDOW.value, "window", "0,4")
    if contents and _CLASSES.value is None:
        counts = contents.summary()["events"]
        commonest = sorted(counts, key=lambda event: -counts[event])[:_MOST_CLASSES]
        recordings, classes = [replace(contents.recording, title=name)], sorted(commonest, key=natural_order)
        return write_inspection(name, recordings, classes, window or contents.window or (0.0, 4.0), out)
    wanted = None if _CLASSES.value is None else parse_classes(_CLASSES.value)
    corpus = open_recordings(path, classes=wanted, **_reader_flags.reader_options())
    return write_inspection(name, corpus.read(), corpus.classes, window or corpus.window, out)


if __name__ == "__main__":
    _command.run(main, _reader_flags)
