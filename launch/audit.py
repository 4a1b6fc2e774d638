"""Says what a run's score rests on, by training the same method again on other inputs.

  eegfuse audit runs/eegnet
  eegfuse audit runs/eegnet --permutation_epochs=10 --permutation_folds=2    much cheaper

The controls are the electrodes beside the eyes, the motor electrodes at 8-30 Hz, the time before the cue,
and shuffled labels. It also looks for test trials that repeat or overlap training trials, and for classes
recorded in blocks. The findings join the run's report.html. Stop it at any time: the same command resumes.
"""

from __future__ import annotations

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

from absl import flags

from eegfuse.errors import InputError
from launch import _command, _execution_flags, _run_flags

if TYPE_CHECKING:
    from eegfuse.runs.folder import Run
    from eegfuse.runs.pretraining import Origin

_PERMUTATIONS = flags.DEFINE_integer(
    "permutations", 20, "Runs on shuffled labels; 20 can give p < 0.05, 0 skips them.", 0
)
_EPOCHS = flags.DEFINE_integer("permutation_epochs", None, "A cap on the epochs of the permutation test.", 1)
_FOLDS = flags.DEFINE_integer("permutation_folds", None, "Fewer folds for the permutation test.", 2)
_BEFORE_CUE = flags.DEFINE_float("before_cue", 2.0, "Seconds before the cue.", 0.1, 60)
_PRETRAIN_DATA_DIR = flags.DEFINE_string(
    "pretrain_data_dir",
    None,
    "The files of the other dataset, or the run folder, that the run pretrained on.",
)


def pretraining_source(run: Run, data_dir: str | None) -> Origin | None:
    from eegfuse.runs import pretraining
    from eegfuse.runs.folder import Run

    identity = run.settings["pretraining"]
    if identity is None:
        return None
    if "run" in identity:
        earlier = Run(Path(_PRETRAIN_DATA_DIR.value or run.settings["pretrain"]))
        if not earlier.path.is_dir() or pretraining.pretraining_identity(earlier) != identity:
            raise InputError(
                f"{earlier.path} is not the run that this one started from. Name it with --pretrain_data_dir."
            )
        return earlier
    own_dataset = identity["name"] == run.results["dataset"]
    folder = _PRETRAIN_DATA_DIR.value or (data_dir if own_dataset else None)
    if folder is None and data_dir is not None:  # whoever brings their own files expects no download
        raise InputError(f"The run was pretrained on {identity['name']}. Give its --pretrain_data_dir.")
    return _run_flags.same_data(identity["options"], identity, folder, "pretrain_data_dir")


def main(arguments: list[str]) -> None:
    from eegfuse.analysis.audit.controls import AuditOptions, audit
    from eegfuse.analysis.report.writing import write_report
    from eegfuse.training.runtime import processes

    run = _run_flags.finished_run(arguments, "audit")
    workspace = _execution_flags.workspace()
    corpus = _run_flags.corpus_of(run)
    options = AuditOptions(_PERMUTATIONS.value, _EPOCHS.value, _FOLDS.value, _BEFORE_CUE.value)
    result = audit(run, corpus, workspace, options, pretraining_source(run, corpus.source.get("data_dir")))
    if processes.is_leader():
        print(f"Audit of {run.results['model']}: {result.conditions}\n")
        for finding in result.findings:
            print(f"{finding.verdict}: {finding.name}")
            print(textwrap.indent(textwrap.fill(finding.text, 100), "    "))
        write_report([run], run.path / "report.html")
        print(f"\n{result.conclusion()}\nReport: {run.path / 'report.html'}")


if __name__ == "__main__":
    _command.run(main, _run_flags, _execution_flags)
