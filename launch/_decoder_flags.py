"""Flags that choose one model of a run folder."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

from absl import flags

from eegfuse.data.recording import Recording
from eegfuse.errors import InputError

if TYPE_CHECKING:
    from eegfuse.decoding.decoder import Decoder

_SUBJECT = flags.DEFINE_string("subject", None, "Whose model to take from a run with several subjects.")
_FOLD = flags.DEFINE_string("fold", None, "Which fold's model, by its name in the run [the first].")
_SEED = flags.DEFINE_integer("seed", None, "Which seed's model [the first].")

_RUN_FILES = ("settings.json", "results.json", "predictions.csv", "alignment.npz", "signal.npz", "sweep.json")


def decoder(path: str, model: str | None = None) -> Decoder:
    from eegfuse.decoding.loading import load

    chosen = load(path, _SUBJECT.value, fold=_FOLD.value, seed=_SEED.value, model=model)
    show_notes(chosen.notes)
    return chosen


def recording(path: Path, dataset: str | None) -> tuple[Recording, Mapping[str, str]]:
    """The file, and its cues' classes if it belongs to the benchmark `dataset`."""
    from eegfuse_datasets.originals import read_with_cues
    from launch._reader_flags import reader_options

    with redirect_stdout(sys.stderr):  # MNE logs to stdout
        return read_with_cues(dataset, path, **reader_options())


def show_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)


def output(text: str | None, flag: str, example: str, *inputs: str) -> Path:
    """The path given for `flag`, which must not replace what the command reads."""
    if not text:
        raise InputError(f"Name the file to write, as in --{flag}={example}.")
    path = Path(text).expanduser()
    if path.is_dir():
        raise InputError(f"--{flag}={text} is a folder. Name a file, as in --{flag}={example}.")
    for read in (Path(name).expanduser().resolve() for name in inputs):
        in_run = path.resolve() in (read / name for name in _RUN_FILES)
        if path.resolve() == read or in_run:
            raise InputError(
                f"--{flag}={text} would replace one of this command's inputs. Choose another name."
            )
    return path
