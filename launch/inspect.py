"""Says what a recording holds: its EEG channels, sampling rate, length and events.

  eegfuse inspect FILE [--json] [--sfreq=250]

It reads the file exactly as `eegfuse train` and `eegfuse predict` do, and lists whatever it had to assume.
Where a file is ambiguous, the message names the flag that settles it.
"""

import io
import json
import sys
from contextlib import redirect_stdout
from typing import Any

from absl import flags

from eegfuse.errors import InputError
from eegfuse.io.options import ReadOptions
from launch import _command, _reader_flags

JSON = flags.DEFINE_bool("json", False, "Print one JSON object: channels, sfreq, n_samples, events, notes.")


def describe(summary: dict[str, Any]) -> str:
    from eegfuse.io.classes import classes_example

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
    from eegfuse.io.reading import read_contents

    if len(arguments) != 1:
        raise InputError("Name one recording: eegfuse inspect FILE [--json]")
    with redirect_stdout(sys.stderr):  # MNE logs to stdout
        summary = read_contents(arguments[0], ReadOptions(**_reader_flags.reader_options())).summary()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label may have letters that the terminal lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    print(json.dumps(summary, indent=1) if JSON.value else describe(summary))


if __name__ == "__main__":
    _command.run(main, _reader_flags)
