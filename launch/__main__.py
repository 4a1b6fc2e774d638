"""Motor-imagery EEG decoding in JAX.

eegfuse train --model=mcnn --dataset=demo    a first run, on simulated data
eegfuse COMMAND --help                       a command's examples and flags
eegfuse --version
"""

import ast
import difflib
import runpy
import sys
from pathlib import Path

import eegfuse

_FIRST = ("train", "sweep", "inspect", "report", "audit", "predict")


def commands() -> dict[str, Path]:
    """Every public module of this package is a command. The everyday ones come first."""
    found = {path.stem: path for path in sorted(Path(__file__).parent.glob("[!_]*.py"))}
    return {name: found[name] for name in _FIRST} | found


def _overview() -> str:
    lines = [__doc__, "Commands:"]
    for name, path in commands().items():
        # Read, not imported: two commands cannot define their flags in one process.
        description = ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))) or ""
        lines.append(f"  {name:<11}{description.splitlines()[0]}")
    return "\n".join(lines)


def main() -> None:
    name, *arguments = sys.argv[1:] or ["--help"]
    if name == "help" and arguments:
        name, arguments = arguments[0], ["--help"]
    if name in ("help", "--help", "-h"):
        print(_overview())
    elif name == "--version":
        print(f"eegfuse {eegfuse.__version__}")
    elif name in commands():
        sys.argv = [name, *arguments]
        runpy.run_module(f"launch.{name}", run_name="__main__", alter_sys=True)
    else:
        close = difflib.get_close_matches(name, commands(), n=1)
        hint = f"Did you mean {close[0]}?" if close else f"Start with one of: {', '.join(commands())}."
        sys.exit(f"Error: There is no command {name!r}. {hint}")


if __name__ == "__main__":
    main()
