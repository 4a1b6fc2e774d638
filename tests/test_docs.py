"""Runs the Python examples of the README and the manual, and checks their commands.

A page's examples run in order and share their names. They run without a network, in a folder of simulated
files under the names that the pages use; a benchmark's download is replaced by stand-in files.
"""

import importlib.util
import re
import shlex
import shutil
import sys
from itertools import takewhile
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
from absl import flags

import eegfuse_datasets
from eegfuse.evaluation.experiment import Experiment
from eegfuse.methods.own import resolve
from tests import standins, tutorials
from tests.decoding_tools import CHANNELS, launch, parsed, private_lsl, simulated, write_fif

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These pages' commands are run too, except those that need a headset. The others' train for minutes.
WITH_QUICK_COMMANDS = ("live.md",)

_FENCED = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.DOTALL | re.MULTILINE)
_SHORT_FORM = re.compile(r"""(^\s*|[&|;"']\s*|srun )eegfuse (?=[a-z])""")


def blocks_of(page):
    """Each block's language and text, after as many blank lines as keep a traceback's line numbers true."""
    text = page.read_text(encoding="utf-8")
    for found in _FENCED.finditer(text):
        code = re.sub(f"(?m)^{found[1]}", "", found[3])
        yield found[2], "\n" * text.count("\n", 0, found.start(3)) + code


def commands_in(language, code):
    """The module and the arguments of each `eegfuse NAME` and `python -m` in a shell block."""
    lines = (
        code.replace("\\\n", " ").splitlines() if language in ("", "sh", "bash", "shell", "console") else []
    )
    for line in lines:
        line = _SHORT_FORM.sub(r"\1python -m launch.", line)
        if "python" in line:
            yield from commands_of_line(line)


def commands_of_line(line):
    words = shlex.shlex(line, posix=True, punctuation_chars=True)
    words.whitespace_split = True
    words = list(words)
    for at, word in enumerate(words):
        if re.fullmatch("python3?", word) and words[at + 1 : at + 2] == ["-m"]:
            module, *arguments = takewhile(lambda word: word.strip("|&;<>()"), words[at + 2 :])
            yield module, arguments
        elif nested := re.search("python3? -m .*", word):  # quoted, as the argument of ssh or the like
            yield from commands_of_line(nested[0])


COMMANDS = [
    (page.name, *command)
    for page in [*PAGES, *tutorials.PAGES.values()]
    for block in blocks_of(page)
    for command in commands_in(*block)
]
WITH_PYTHON = [page for page in PAGES if any(language == "python" for language, _ in blocks_of(page))]


@pytest.fixture(scope="module")
def example_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    (folder / "study").mkdir()
    for seed, name in enumerate(("monday.fif", "tuesday.fif", "study/run1.fif", "study/run2.fif")):
        write_fif(folder / name, simulated(seed, trials=20, names=("769", "770")))
    np.savetxt(folder / "run1.csv", simulated(trials=2).signal.T, "%.3f", ",", header=",".join(CHANNELS))
    standins.write_bciiv2a(folder / "mne_data", [1], small=True)
    standins.write_physionet(folder / "mne_data", [1, 2], small=True)
    shutil.copytree(ROOT / "tests" / "stored" / "v1" / "run", folder / "RUN")
    return folder


@pytest.fixture
def offline_folder(example_files, offline, monkeypatch):
    def load_from_files(name, **options):
        if name not in ("demo", "recordings") and options.get("data_dir") is None:
            options["data_dir"] = offline / "mne_data"
        return load(name, **options)

    load = eegfuse_datasets.load
    shutil.copytree(example_files, offline, dirs_exist_ok=True)
    monkeypatch.setattr(eegfuse_datasets, "load", load_from_files)
    return offline


def run_command(module, arguments):
    if module == "launch.online":
        if not any(argument.startswith("--replay") for argument in arguments):
            return
        private_lsl()
        arguments = [*arguments, "--speed=0"]
    if module == "launch.train":
        arguments = [*arguments, "--noreport"]
    if module.startswith("launch."):
        launch(module.removeprefix("launch."), *arguments)


def test_the_examples_are_found():
    assert {"api.md", "live.md"} <= {page.name for page in WITH_PYTHON}
    assert {"launch.train", "launch.predict", "launch.online", "launch.export"} <= {c[1] for c in COMMANDS}


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_PYTHON, ids=lambda page: page.name)
def test_a_page_s_examples_run(page, offline_folder, monkeypatch):
    names = ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", names)  # dataclasses and pickle look a class's module up
    for language, code in blocks_of(page):
        if language == "python":
            exec(compile(code, page, "exec"), vars(names))
        elif page.name in WITH_QUICK_COMMANDS:
            for command in commands_in(language, code):
                run_command(*command)
    if page.name == "live.md":
        assert (offline_folder / "live.csv").read_bytes() == (offline_folder / "windows.csv").read_bytes()


@pytest.mark.parametrize(("page", "module", "arguments"), COMMANDS, ids=[f"{c[0]}-{c[1]}" for c in COMMANDS])
def test_a_command_exists_and_takes_its_flags(page, module, arguments):
    if module.split(".")[0] in ("launch", "benchmarks", "tests"):
        assert importlib.util.find_spec(module), f"{page} names {module}"
    if module.startswith("launch."):
        with parsed(module.removeprefix("launch."), [a for a in arguments if a != "--help"]):
            if module in ("launch.train", "launch.online") and flags.FLAGS.model:
                model = flags.FLAGS.model.replace("examples/", f"{ROOT}/examples/")
                Experiment(resolve(model), dict(item.split("=", 1) for item in flags.FLAGS.set)).method()
