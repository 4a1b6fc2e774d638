"""The pages of flags and settings, which the site writes from the code."""

import runpy
from pathlib import Path

import pytest

from eegfuse.methods.registry import METHODS

pytest.importorskip("mkdocs")
REFERENCE = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "_reference.py"))


def test_every_setting_has_a_meaning():
    unexplained = {
        f"{name}: {setting}"
        for name, method in METHODS.items()
        for setting in method.settings()
        if "." not in setting and not REFERENCE["meaning"](method, setting)
    }
    assert not unexplained, "give each of these fields a comment"


def test_a_method_lists_its_own_settings_and_the_common_ones_that_it_changes():
    section = REFERENCE["settings_page"]().split("### shallow\n")[1].split("###")[0]
    assert "| `crop` | 0 | 500 | the samples in a crop" in section
    assert "| `pool` | 75 |  | the samples in a pooling window |" in section
    assert "| `lowpass` | 38 |" in section and "`notch`" not in section


def test_flags_that_commands_share_are_listed_once():
    page = REFERENCE["commands_page"](["train", "sweep"])
    assert page.count(">--lanes</code> |") == page.count(">--halving</code> |") == 1
    assert "One of `auto`, `vmap`, `map`." in page and "as for [`train`](#train)" in page
