"""Says what a recording holds: its EEG channels, sampling rate, length and events.

  python -m launch.inspect FILE [--json] [--sfreq=250]

It reads the file exactly as launch.train and launch.predict do, and lists whatever it had to assume.
Where a file is ambiguous, the message names the flag that settles it.
"""

import io
import json
import sys
from contextlib import redirect_stdout
from pathlib import Path

from absl import flags

from eegfuse.errors import InputError
from eegfuse.io.collection import classes_example
from eegfuse.io.options import ReadOptions
from eegfuse.io.reading import Contents, read_contents
from launch import _command, _reader_flags

JSON = flags.DEFINE_bool("json", False, "Print one JSON object: channels, sfreq, n_samples, events, notes.")
flags.adopt_module_key_flags(_reader_flags)


def describe(contents: Contents) -> str:
    recording, counts = contents.recording, contents.event_counts()
    lines = [
        f"Channels  {len(recording.channels)} EEG: {', '.join(recording.channels)}",
        f"Rate      {recording.sfreq:g} Hz",
        f"Length    {contents.n_samples:,} samples, {contents.n_samples / recording.sfreq:.1f} s",
        f"Events    {', '.join(f'{name} x {count}' for name, count in counts.items()) or 'none'}",
        *(f"Note      {note}" for note in recording.notes),
    ]
    if len(counts) > 1:
        lines.append(f"To train, choose the events to decode, as in {classes_example(counts)}")
    return "\n".join(lines)


def main(arguments: list[str]) -> None:
    if len(arguments) != 1:
        raise InputError("Name one recording: python -m launch.inspect FILE [--json]")
    with redirect_stdout(sys.stderr):  # MNE logs to stdout
        contents = read_contents(Path(arguments[0]), ReadOptions(**_reader_flags.reader_options()))
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label may have letters that the terminal lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    print(json.dumps(contents.summary(), indent=1) if JSON.value else describe(contents))


if __name__ == "__main__":
    _command.run(main)
