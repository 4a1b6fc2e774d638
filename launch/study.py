"""Runs a study file: several methods on several datasets, with a paper's tables, curves and figures.

  eegfuse study thesis.toml --plan                  checks the file and lists the work
  eegfuse study thesis.toml --workdir=runs/thesis

The keys of the file are the flags of `train`:

  seeds = 2
  [data.Mine]
  dataset = "recordings"
  data_dir = "my-eeg"              # relative to the file
  classes = ["left", "right"]
  [methods.EEGNet]
  model = "eegnet"
  set = { mirror = true }
  [curves]
  train_trials = [10, 20, 40]

Stop it at any time: the same command resumes, and trains only what is new in the file.
"""

from pathlib import Path

from absl import flags

from eegfuse.errors import InputError
from eegfuse.wording import counted
from launch import _command, _execution_flags

_PLAN = flags.DEFINE_bool(
    "plan", False, "Check the file and list the work. Nothing is downloaded or trained."
)
_WORKDIR = flags.DEFINE_string("workdir", None, "The folder for all its runs and files [runs/FILE's name].")
_METHODS = flags.DEFINE_list("methods", None, "Only these methods, by their names in the file [all].")
_DATA = flags.DEFINE_list("data", None, "Only these data, by their names in the file [all].")
_DATA_ROOT = flags.DEFINE_string("data_root", None, "Where relative paths to data start [the file's folder].")
_TRAIN = flags.DEFINE_bool("train", True, "With --notrain, the tables show the cells that are finished.")


def main(arguments: list[str]) -> None:
    if len(arguments) != 1:
        raise InputError("Name one study file: eegfuse study FILE. --help shows an example.")
    workspace = _execution_flags.workspace()  # first, as a user's model may compute when it is imported

    from eegfuse.studies import work
    from eegfuse.studies.file import read_study
    from eegfuse.training.runtime import processes

    with processes.failing_together():
        root = Path(_DATA_ROOT.value).expanduser() if _DATA_ROOT.value else None
        study = read_study(Path(arguments[0]).expanduser(), root).narrowed(_METHODS.value, _DATA.value)
    workdir = Path(_WORKDIR.value).expanduser() if _WORKDIR.value else work.default_workdir(study)
    if _PLAN.value:
        text, n_failed = work.planned(study, workdir, workspace)
        print(text)
        if n_failed:
            raise InputError(f"{counted(n_failed, 'cell')} cannot run.")
        return
    found = work.run(study, workdir, workspace, train=_TRAIN.value)
    if processes.is_leader():
        print(found, flush=True)
        found.write()
        print(f"\nTables and figures: {found.report.parent}\nReport: {found.report}", flush=True)
        if found.failures:
            raise InputError(f"{counted(len(found.failures), 'cell')} failed; the others are finished.")


if __name__ == "__main__":
    _command.run(main, _execution_flags)
