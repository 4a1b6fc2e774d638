"""The `eegfuse` command, --help and mistyped flags, none of which may wait for JAX."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import eegfuse
from eegfuse.methods.registry import METHODS
from launch import __main__ as dispatcher
from launch._help import MODELS
from tests.decoding_tools import parsed

_WITHOUT_THE_LIBRARIES = """
import sys
sys.modules.update(dict.fromkeys(["jax", "scipy", "mne", "sklearn", "pandas", "matplotlib"]))
from launch.__main__ import main
main()
"""


def eegfuse_command(*arguments):
    """Runs it where an import of JAX, or of another slow library, fails."""
    command = [sys.executable, "-c", _WITHOUT_THE_LIBRARIES, *arguments]
    return subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)


@pytest.mark.parametrize("name", dispatcher.commands())
def test_helpfull_lists_every_flag_of_a_command(name):
    from absl import flags

    done = eegfuse_command(name, "--helpfull")
    assert done.returncode == 0, done.stderr
    with parsed(name, []):
        by_module = flags.FLAGS.flags_by_module_dict().items()
        defined = {flag.name for module, own in by_module if module.startswith("launch.") for flag in own}
    assert set(re.findall(r"(?m)^  --(?:\[no\])?(\w+):", done.stdout)) == defined


def test_help_shows_the_everyday_flags_and_helpfull_begins_with_them():
    texts = eegfuse_command("help", "train").stdout, eegfuse_command("train", "--helpfull").stdout
    short, listed = (re.findall(r"(?m)^  --(?:\[no\])?(\w+):", text) for text in texts)
    assert short[:3] == ["model", "dataset", "data_dir"] and len(short) <= 13
    assert f"--helpfull lists {len(listed) - len(short)} more" in texts[0]
    assert listed[: len(short)] == short
    assert listed.index("workdir") < listed.index("folds") < listed.index("coordinator")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train --modle=mcnn", "Did you mean: model"),
        ("trian --model=mcnn", "Did you mean train?"),
        ("--model=mcnn", "Start with one of: train, sweep"),
        ("train", "Choose a --model"),
    ],
)
def test_a_slip_gets_one_line(arguments, message):
    done = eegfuse_command(*arguments.split())
    (line,) = done.stderr.splitlines()
    assert (done.returncode, done.stdout) == (1, "")
    assert message in line


def test_the_overview_names_every_command_and_the_manual_does_too():
    manual = (Path(__file__).parents[2] / "docs" / "getting-started.md").read_text(encoding="utf-8")
    overview = eegfuse_command().stdout
    for name in dispatcher.commands():
        assert f"\n  {name} " in overview
        assert f"`{name}`" in manual


def test_the_version_is_the_same_everywhere():
    assert eegfuse_command("--version").stdout == f"eegfuse {eegfuse.__version__}\n"
    assert f"\nversion: {eegfuse.__version__}\n" in (Path(__file__).parents[2] / "CITATION.cff").read_text()


def test_help_names_the_registry_s_models():
    assert set(MODELS.split(", ")) == set(METHODS), "update MODELS in launch/_help.py"
