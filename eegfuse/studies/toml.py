"""From a study file's bytes to its tables."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from eegfuse import limits
from eegfuse.errors import InputError

_KEY = r"""[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'"""
# tomllib takes minutes over a key with very many dots, so those are looked for first.
_ENDLESS_KEY = re.compile(rf"(?:\.[ \t]*+(?:{_KEY})[ \t]*+){{200}}")
_TOO_DEEP = f"Keys and lists may lie at most {limits.STUDY_DEPTH} deep within each other."


def text_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(limits.STUDY_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the study file: {error.strerror}.") from None
    if len(content) > limits.STUDY_BYTES:
        raise InputError(f"This is too large for a study file: over {limits.STUDY_BYTES / 2**20:g} MB.")
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as PowerShell writes text
    try:
        return re.sub(r"\r\n?", "\n", content.decode("utf-16" if is_wide else "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} is not UTF-8. Save the file as UTF-8.") from None


def content_of(text: str) -> dict[str, Any]:
    if endless := _ENDLESS_KEY.search(text):
        line = text.count("\n", 0, endless.start()) + 1
        raise InputError(f"Line {line}: {_TOO_DEEP}")
    try:
        content = tomllib.loads(text)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError as error:  # also a number with thousands of digits
        found = re.search(r"at line (\d+)", str(error))
        shown = f": {text.split(chr(10))[int(found[1]) - 1].strip()[:100]!r}" if found else ""
        raise InputError(f"This is not valid TOML. {error}{shown}.") from None
    level: list[Any] = [content]
    for _ in range(limits.STUDY_DEPTH + 1):
        level = [inner for value in level for inner in _values_within(value)]
    if level:
        raise InputError(_TOO_DEEP)
    return content


def _values_within(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return list(value.values())
    return value if isinstance(value, list) else []
