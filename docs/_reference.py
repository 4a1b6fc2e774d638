"""An MkDocs hook that writes the reference of commands and settings.

A flag is described by its command's --helpfull. A setting is described by the comment on its field, or, if
its default is a network's, by that network's docstring.
"""

import ast
import inspect
import re
import subprocess
import sys
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from mkdocs.structure.files import File, Files

from eegfuse.errors import InputError
from eegfuse.methods.members import Composite
from eegfuse.methods.registry import METHODS, create
from eegfuse.training.method import Method
from launch.__main__ import commands

_ROOT = Path(__file__).parents[1]
_TOPIC = re.compile(r"\n\n(\S.*):\n(?=  --)")
_FLAG = re.compile(r"^  (--\S+): (.*(?:\n {6}.*)*)", re.MULTILINE)
_CHOICES = re.compile(r"One of: (\w+(?:, \w+)+)\.")
_PAGES = {"Commands and flags": "commands.md", "Settings": "settings.md"}


def on_files(files: Files, config: Any) -> None:
    files.append(File.generated(config, "commands.md", content=commands_page(commands())))
    files.append(File.generated(config, "settings.md", content=settings_page()))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """The repository lacks these pages, so the manual names them in italics. Here those become links."""
    up = "../" * page.file.src_uri.count("/")
    for title, name in _PAGES.items():
        markdown = markdown.replace(f" *{title}*", f" [{title}]({up}{name})")
    return markdown


def commands_page(names: Iterable[str]) -> str:
    """A group of flags that several commands share stands under the first of them."""
    parts = [
        "# Commands and flags",
        "This is what `eegfuse COMMAND --helpfull` prints. Defaults stand in square brackets.",
    ]
    first_with: dict[tuple[tuple[str, str], ...], str] = {}
    for name in names:
        command = [sys.executable, "-m", "launch", name, "--helpfull"]
        printed = subprocess.run(command, cwd=_ROOT, capture_output=True, text=True, check=True).stdout
        description, *topics = _TOPIC.split(printed)
        parts += [f"## {name}", *map(_paragraph, description.split("\n\n"))]
        for topic, listing in zip(topics[::2], topics[1::2], strict=True):
            flags = tuple((_unbroken(flag), _flag_meaning(text)) for flag, text in _FLAG.findall(listing))
            if (owner := first_with.setdefault(flags, name)) == name:
                parts += [f"**{topic}**", _table(("Flag", "Meaning"), flags)]
            else:
                parts.append(f"**{topic}:** as for [`{owner}`](#{owner}).")
    return "\n\n".join(parts)


def _paragraph(text: str) -> str:
    is_example = text.startswith(("  ", "eegfuse "))
    return f"```text\n{textwrap.dedent(text)}\n```" if is_example else _escaped(text)


def _unbroken(code: str) -> str:
    return f'<code style="white-space: nowrap">{code}</code>'


def _flag_meaning(text: str) -> str:
    return _CHOICES.sub(lambda found: _one_of(found[1].split(", ")), _escaped(" ".join(text.split())))


def settings_page() -> str:
    common = Method()
    rows = (
        (f"`{name}`", _shown(value), "yes" * (name in common.traced_defaults()), meaning(common, name))
        for name, value in common.settings().items()
    )
    parts = [
        "# Settings",
        "`--set NAME=VALUE` changes a setting, as does `settings={NAME: VALUE}` in Python. "
        "[Methods](methods.md) explains the recipes.",
        "## Common settings",
        "Values of a [traced](scaling.md#lanes) setting share a compiled program. A method that is fitted in "
        "closed form reads only the rows down to `class_weight`.",
        _table(("Setting", "Default", "Traced", "Meaning"), rows),
        "## Each method",
        "A table has the method's own settings, and the common ones that it changes. "
        "`recipe=paper` always turns `robust` and `repair` off.",
    ]
    for name, method in METHODS.items():
        parts += [f"### {name}", _method_table(name, method)]
    return "\n\n".join(parts)


def _method_table(name: str, method: Method) -> str:
    defaults = method.settings()
    if isinstance(method, Composite):  # a member's setting is listed if it differs from that method's alone
        usual = {
            f"{member.name}.{key}": value
            for member in method.members
            for key, value in METHODS[member.model or member.name].settings().items()
        }
        listed = [key for key in defaults if key not in usual or usual[key] != defaults[key]]
        rows = ((f"`{key}`", _shown(defaults[key]), meaning(method, key)) for key in listed)
        return _table(("Setting", "Default", "Meaning"), rows)
    usual = Method().settings()
    try:
        of_paper = create(name, {"recipe": "paper"}).settings() | {"robust": True, "repair": True}
    except InputError:  # it has no such recipe
        of_paper = defaults
    in_paper = {key: _shown(value) for key, value in of_paper.items() if value != defaults[key]}
    listed = [key for key in defaults if key not in usual or usual[key] != defaults[key] or key in in_paper]
    cells = (
        (f"`{key}`", _shown(defaults[key]), in_paper.get(key, ""), meaning(method, key) * (key not in usual))
        for key in listed
    )
    return _table(("Setting", "Default", "`recipe=paper`", "Meaning"), cells)


def meaning(method: Method, setting: str) -> str:
    """Empty if the source does not say."""
    texts = (_field_meanings(base).get(setting) for base in type(method).__mro__ if is_dataclass(base))
    text = _escaped(next(filter(None, texts), "")).rstrip(".")
    kind = method.setting_types().get(setting)
    return f"{text}. {_one_of(get_args(kind))}" if text and get_origin(kind) is Literal else text


@cache
def _field_meanings(method_class: type) -> dict[str, str]:
    """From the comment at the end of a field's line, or on the line above it."""
    source = inspect.getsource(method_class)
    lines, meanings = source.splitlines(), {}
    for field in ast.parse(source).body[0].body:
        if not isinstance(field, ast.AnnAssign):
            continue
        above, comment = lines[field.lineno - 2].strip(), lines[field.end_lineno - 1].partition("  # ")[2]
        if not comment or comment.startswith(("type:", "noqa")):
            comment = above.removeprefix("# ") if above.startswith("# ") else ""
        if not comment and isinstance(field.value, ast.Attribute):
            network = sys.modules[method_class.__module__]
            for name in ast.unparse(field.value.value).split("."):
                network = getattr(network, name)
            comment = _argument_meaning(network, field.value.attr)
        meanings[ast.unparse(field.target)] = comment
    return meanings


def _argument_meaning(network: type, argument: str) -> str:
    entry = re.search(rf"^ {{4}}{argument}: (.*(?:\n {{8}}.*)*)", inspect.getdoc(network) or "", re.MULTILINE)
    return " ".join(entry[1].split()) if entry else ""


def _shown(value: Any) -> str:
    """As `--set` takes it."""
    if isinstance(value, tuple):
        return ",".join(map(_shown, value)) or "none"
    return f"{value:g}" if isinstance(value, float) else str(value).lower()


def _one_of(choices: Iterable[str]) -> str:
    return "One of " + ", ".join(f"`{choice}`" for choice in choices) + "."


def _escaped(text: str) -> str:
    """Leaves what stands in backticks as it is."""
    pieces = text.split("`")
    pieces[::2] = [re.sub(r"([*|\[\]])", r"\\\1", piece).replace("<", "&lt;") for piece in pieces[::2]]
    return "`".join(pieces)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
