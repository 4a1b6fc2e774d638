"""Trains and evaluates one method on all subjects at once.

  eegfuse train --model=mcnn                   downloads BCI IV-2a; nine subjects, T to E
  eegfuse train --model=mcnn --dataset=demo    simulated data; needs no network
  eegfuse train --model=eegnet --dataset=physionet --subjects=1-14 --folds=7
  eegfuse train --model=eegnet --dataset=recordings --data_dir=me.gdf --classes=769:left,770:right

Stop it at any time: the same command resumes.
"""

from contextlib import ExitStack

from absl import flags

from eegfuse.errors import InputError
from launch import _command, _conclusion, _data_flags, _execution_flags, _experiment_flags, _reader_flags
from launch._help import MODELS, OWN_MODEL

_MODEL = flags.DEFINE_string("model", None, f"One of: {MODELS}; {OWN_MODEL}.")
_PLAN = flags.DEFINE_bool(
    "plan", False, "List the stages with their trials, epochs and rates, and train nothing."
)


def main(arguments: list[str]) -> None:
    _command.refuse_arguments(arguments)
    if _MODEL.value is None:
        raise InputError(f"Choose a --model: {MODELS}.")

    from eegfuse.runs import results, stage_table
    from eegfuse.runs.train import train
    from eegfuse.training.runtime import compiling, processes

    with processes.failing_together(), ExitStack() as ending:
        ending.callback(compiling.drop_guesses)
        experiment = _experiment_flags.shortened_for_demo(_experiment_flags.experiment(_MODEL.value))
        workspace = _execution_flags.workspace()
        if not _PLAN.value:
            _experiment_flags.anticipate(experiment, workspace)
        with workspace.clock.phase("loading"):
            corpus = _experiment_flags.corpus()
            source = _experiment_flags.pretraining_source(corpus.source)
        job = experiment, corpus, _experiment_flags.workdir(), workspace, source
        if _PLAN.value:
            print(stage_table.planned(*job))
            return
        run = train(*job)
    if processes.is_leader():
        _conclusion.conclude(results.table(run.results), [run], run.path)


if __name__ == "__main__":
    _command.run(main, _data_flags, _experiment_flags, _execution_flags, _reader_flags, _conclusion)
