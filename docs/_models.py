"""An MkDocs hook that fills in docs/models.md: each model's size, paper, accuracy and diagram.

They come from the code, citations.md and results.md, so the page repeats nothing that could go out of date.
"""

import re
import runpy
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from eegfuse.data.channels import motor_places
from eegfuse.data.trials import Layout
from eegfuse.methods.anycap import AnyCap
from eegfuse.methods.fused import Fusion
from eegfuse.methods.registry import METHODS
from eegfuse.training.method import Method

DOCS = Path(__file__).parent
MARKER = re.compile(r"<!-- model: (\w+) -->")

_diagrams = runpy.run_path(str(DOCS / "_diagrams.py"))  # docs/ is not a package
_ELECTRODES = "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz"
_CLASSES = ("left", "right", "feet", "tongue")
_SECONDS, _RATE = 4, 250.0
_SCORES = ("2b", "halves")  # the columns of results.md that measure motor rhythms


def on_page_markdown(markdown: str, **_: Any) -> str:
    return MARKER.sub(lambda marker: section(marker[1]), markdown)


def section(name: str) -> str:
    boxes, weights = boxes_of(METHODS[name])
    scores = "; ".join(f"{score}% on `{column}`" for column, score in _scores(name).items())
    papers = [row["Paper"] for row in _rows("citations.md") if _cites(row.get("Used by", ""), name)]
    facts = {"Size": f"{weights:,} weights", "[Accuracy](results.md)": scores or "not measured"}
    facts |= {"Paper": papers[0]} if papers else {}
    listed = "\n".join(f"- **{title}:** {text}" for title, text in facts.items())
    return f"{listed}\n\n<div>{_diagrams['svg'](boxes, name)}</div>"


def boxes_of(method: Method) -> tuple[list[Any], int]:
    """A method's diagram and its number of weights, for trials in the shape of BCI IV-2a's."""
    box, channels = _diagrams["Box"], tuple(_ELECTRODES.split())
    if isinstance(method, Fusion):
        first = box("input", shape=(len(channels), round(_SECONDS * _RATE)))
        members = [box(each.name, boxes_of(each.method)[1], sources=[first]) for each in method.members]
        last = box("mean probabilities", shape=(len(_CLASSES),), sources=members)
        return [first, *members, last], sum(member.weights for member in members)
    method = method.changed({"lowering": "plain", "robust": False, "repair": False})
    rate = method.resample or _RATE
    layout = Layout(channels, rate, round(_SECONDS * rate), _CLASSES)
    if isinstance(method, AnyCap):
        layout = Layout(tuple(motor_places(channels)), rate, layout.n_samples, _CLASSES[:2])
    return _diagrams["boxes_of"](method.model(layout), method.input_shape(layout))


def _cites(used_by: str, name: str) -> bool:
    spans = re.findall(r"`(\w+)` to `(\w+)`", used_by)
    return f"`{name}`" in used_by or any(first <= name <= last for first, last in spans)


def _scores(name: str) -> dict[str, str]:
    """The first figure that results.md has for the method in each column."""
    rows = [row for row in _rows("results.md") if next(iter(row.values())).strip("`*") == name]
    cells = {column: " ".join(row.get(column, "") for row in rows) for column in _SCORES}
    return {column: found[0] for column, text in cells.items() if (found := re.search(r"\d+\.\d", text))}


def _rows(page: str) -> Iterator[dict[str, str]]:
    """The rows of all of a page's tables, by column."""
    for table in re.findall(r"(?m)(?:^\|.*\n)+", (DOCS / page).read_text(encoding="utf-8")):
        header, _, *rows = ([cell.strip() for cell in line[1:-1].split("|")] for line in table.splitlines())
        yield from (dict(zip((title.strip("`") for title in header), row, strict=False)) for row in rows)
