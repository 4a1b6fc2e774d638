"""Flags of every command.

This module also starts a command, so that a user's mistake ends in one message and not in a traceback.
"""

import logging
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from absl import app, flags

import eegfuse
from eegfuse.errors import InputError
from eegfuse.files import default_cache_dir
from launch import _help

CACHE_DIR = flags.DEFINE_string(
    "cache_dir", None, "Folder for downloads, built datasets and compiled programs [~/.cache/eegfuse]."
)

_format_of_python = warnings.formatwarning
started: list[str] = []  # the running command's name and arguments


def cache_dir() -> Path:
    return Path(CACHE_DIR.value or default_cache_dir()).expanduser().absolute()


def refuse_arguments(arguments: list[str]) -> None:
    if arguments:
        raise InputError(f"Unexpected argument {arguments[0]!r}. Flags are written --name=value; see --help.")


def run(main: Callable[[list[str]], None], *flag_modules: ModuleType) -> None:
    """Parses the flags and calls `main` with the other arguments. --help also lists the modules' flags."""

    def guarded(argv: list[str]) -> None:
        if flags.FLAGS["verbosity"].present == 0:
            logging.getLogger().setLevel(logging.WARNING)  # Orbax logs every save, and fontTools every glyph
        started[:] = Path(sys.argv[0]).stem, *sys.argv[1:]
        warnings.formatwarning = _as_a_note
        try:
            main(argv[1:])
        except InputError as error:
            sys.exit(f"Error: {error}")
        except KeyboardInterrupt:
            print("\nInterrupted.", file=sys.stderr)
            sys.exit(130)

    try:
        full = bool({"--helpfull", "-helpfull"} & set(sys.argv[1:]))
        if full or {"--help", "-help", "-h", "-?", "--helpshort"} & set(sys.argv[1:]):
            modules = [*flag_modules, sys.modules[__name__]]
            print(_help.text(sys.modules["__main__"], modules, full=full), flush=True)
        else:
            app.run(guarded, flags_parser=_parsed)
    except BrokenPipeError:  # as under `| head`
        sys.stdout = None
        sys.exit(1)


def _as_a_note(
    message: Warning | str, category: type[Warning], filename: str, lineno: int, line: Any = None
) -> str:
    """The library's own warnings speak to the user, who needs no line of its source."""
    if Path(filename).is_relative_to(Path(eegfuse.__file__).parent) and category in (
        UserWarning,
        RuntimeWarning,
    ):
        return f"Warning: {message}\n"
    return _format_of_python(message, category, filename, lineno, line)


def _parsed(argv: list[str]) -> list[str]:
    try:
        return flags.FLAGS(argv)
    except flags.Error as error:
        sys.exit(f"Error: {' '.join(str(error).split())} (see --helpfull)")
