"""What --help prints: a command's docstring and its everyday flags. --helpfull adds the others, by topic."""

import re
import shutil
import sys
import textwrap
from collections.abc import Sequence
from types import ModuleType

from absl import flags

# Whichever of these a command has come first, in this order.
_EVERYDAY = (
    *("model", "paper", "dataset", "data_dir", "subjects", "subject", "classes", "replay"),
    *("protocol", "channels", "band", "pretrain", "seeds", "set", "plan", "workdir", "out"),
)
# The registry's names, repeated here because importing it loads JAX. A test keeps the two equal.
MODELS = (
    "ensemble, eegfuse, anycap, cnn1, cnn2, cnn3, cnn4, cnn5, mcnn, ccnn, eegnet_fusion, eegnet_fusion_text, "
    "cnn_lstm_fusion, cnn_cnn_fusion, dae_cnn, rms_tree, lda, eegnet, shallow, deep, atcnet, tcnet, "
    "conformer, tcformer, fbcnet, fbcsp"
)
_WIDEST = 110
_FEW_FLAGS = 12  # a command with no more shows them all
_OWN = "Flags of this command"
OWN_MODEL = "your own, as FILE.py:NAME or package.module:NAME; or a fusion of any, as A+B"
SOURCE_OF_RUN = "For a run of your own model: its source, as FILE.py:NAME or package.module:NAME."


def text(command: ModuleType, flag_modules: Sequence[ModuleType], *, full: bool = True) -> str:
    """The first line of a flag module's docstring is the heading of its flags."""
    groups = {_OWN: _flags_of(sys.argv[0])}  # absl's name for __main__
    for module in flag_modules:
        heading = (module.__doc__ or module.__name__).splitlines()[0].rstrip(".")
        groups[heading] = _flags_of(module.__name__)
    listed = {flag.name: flag for group in groups.values() for flag in group}
    sections = {"Everyday flags": [listed[name] for name in _EVERYDAY if name in listed]}
    sections |= {heading: [f for f in group if f.name not in _EVERYDAY] for heading, group in groups.items()}
    ending = []
    if not full and len(listed) > _FEW_FLAGS:
        sections = {title: sections[title] for title in ("Everyday flags", _OWN)}
        hidden = len(listed) - sum(map(len, sections.values()))
        ending = [f"--helpfull lists {hidden} more, by topic."] * bool(hidden)
    parts = ["\n".join([f"{title}:", *map(_entry, group)]) for title, group in sections.items() if group]
    return "\n\n".join([(command.__doc__ or "").strip(), *parts, *ending])


def _flags_of(module_name: str) -> list[flags.Flag]:
    return list(dict.fromkeys(flags.FLAGS.flags_by_module_dict().get(module_name, [])))


def _entry(flag: flags.Flag) -> str:
    # absl adds this sentence to the help of every repeatable flag.
    description, repeatable, _ = (flag.help or "").partition(";\n    repeat this option")
    if choices := re.fullmatch(r"<(\S+)>: (.*)", description):  # absl gives them as one long word
        description = f"{choices[2]} One of: {choices[1].replace('|', ', ')}."
    name = f"--[no]{flag.name}" if flag.boolean and flag.default else f"--{flag.name}"
    if repeatable:
        description += " It may be repeated."
    elif flag.default is not None and flag.default is not False:
        description += " [{}]".format(str(flag.default_as_str).strip("'"))
    width = max(40, min(_WIDEST, shutil.get_terminal_size().columns))
    line = f"{name}: {description}"
    return textwrap.fill(line, width, initial_indent="  ", subsequent_indent=" " * 6, break_on_hyphens=False)
