"""One self-contained HTML page, with its tables and figures also saved beside it."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from eegfuse import __version__
from eegfuse.analysis.tables import Bold, Table
from eegfuse.files import atomic_path, write_text
from eegfuse.wording import sentences, shared_sentences


class Picture(NamedTuple):
    name: str  # of its files
    title: str
    formats: Mapping[str, bytes]  # by suffix; the page shows "svg", or else "png"
    note: str = ""
    is_narrow: bool = False  # as wide as one column of a paper

    def address(self) -> str:
        suffix, kind = ("svg", "svg+xml") if "svg" in self.formats else ("png", "png")
        return f"data:image/{kind};base64,{base64.b64encode(self.formats[suffix]).decode()}"

    def save(self, folder: Path) -> None:
        for suffix, content in self.formats.items():
            with atomic_path(folder / f"{self.name}.{suffix}") as partial:
                partial.write_bytes(content)


class Remark(NamedTuple):
    text: str
    tone: str = "plain"  # or "warning", "small" or "code"


Block = Table | Picture | Remark


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]
    folded: bool = False


def write_page(title: str, sections: Sequence[Section], out: Path, *, with_files: bool = True) -> None:
    from jinja2 import Environment, StrictUndefined

    folder = out.with_name(f"{out.stem}-files")
    for block in (block for section in sections for block in section.blocks):
        if with_files and not isinstance(block, Remark):
            block.save(folder)
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.tests |= {"table": lambda b: isinstance(b, Table), "remark": lambda b: isinstance(b, Remark)}
    environment.tests["bold"] = lambda cell: isinstance(cell, Bold)
    template = environment.from_string(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    page = template.render(
        title=title, sections=_without_repeats(sections), folder=folder.name * with_files, version=__version__
    )
    write_text(out, page)


def _without_repeats(sections: Sequence[Section]) -> list[Section]:
    """The page states a condition once. A table's own files keep theirs, since they travel alone."""
    warned: set[str] = set()
    stated: set[str] = set()

    def shown(block: Block) -> Block:
        if isinstance(block, Remark) and block.tone == "warning":
            warned.update(sentences(block.text))
        if not isinstance(block, Table):
            return block
        # What tells a table's rows apart stays, unless a warning has named the runs that it holds for.
        shorter = block.apart_from(warned | stated.intersection(shared_sentences(block.footnotes())))
        stated.update(sentence for text in block.footnotes() for sentence in sentences(text))
        return shorter

    return [replace(section, blocks=[shown(block) for block in section.blocks]) for section in sections]
