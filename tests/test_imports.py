"""Imports run one way only."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# A package may import from its own line and from earlier ones.
LAYERS = [
    ["eegfuse.cores", "eegfuse.errors", "eegfuse.limits", "eegfuse.wording"],
    ["eegfuse.files", "eegfuse.flag_values", "eegfuse.locks", "eegfuse.provenance"],
    ["eegfuse.data"],
    ["eegfuse.io"],
    ["eegfuse.signal"],
    ["eegfuse.layers"],
    ["eegfuse.models"],
    ["eegfuse.training", "eegfuse.augment"],
    ["eegfuse.methods"],
    ["eegfuse.evaluation"],
    ["eegfuse.hardware"],
    ["eegfuse.runs"],
    ["eegfuse.decoding"],
    ["eegfuse.api"],
    ["eegfuse.live"],
    ["eegfuse.analysis"],
    ["eegfuse_datasets", "tensorflow_datasets"],
    ["eegfuse.examining", "eegfuse.studies"],
    ["launch", "absl.flags", "absl.app"],
    ["benchmarks", "torch", "braindecode", "pyriemann"],
    ["tests", "tensorflow"],
]
FOLDERS = {"eegfuse": "eegfuse", "datasets": "eegfuse_datasets", "launch": "launch"}


def level(module):
    for number, names in enumerate(LAYERS):
        if any(f"{module}.".startswith(f"{name}.") for name in names):
            return number
    return None


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", FOLDERS)
def test_no_module_imports_from_a_later_layer(folder):
    paths = sorted(set((ROOT / folder).rglob("*.py")) - {ROOT / "eegfuse" / "__init__.py"})
    assert paths
    upward = []
    for path in paths:
        module = ".".join([FOLDERS[folder], *path.relative_to(ROOT / folder).with_suffix("").parts])
        assert level(module) is not None, f"{module} has no place in LAYERS"
        upward += [(module, name) for name in imported(path) if (level(name) or 0) > level(module)]
    assert upward == []
