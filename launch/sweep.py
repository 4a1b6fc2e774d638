"""Searches models and settings by validation score, and tests each fold's winner.

  eegfuse sweep --model=eegnet,shallow --dataset=demo --seeds=2 --set learning_rate=1e-3,3e-3
  eegfuse sweep --model=eegnet --dataset=demo --set learning_rate=1e-4..3e-2 --set dropout=0..0.7 --halving

A --set takes a range, LOW..HIGH, or choices between commas. Slashes separate choices that are themselves
lists: branches=1,2/1,2,3,4. The same command resumes.
"""

from absl import flags

from eegfuse.errors import InputError
from launch import _command, _conclusion, _data_flags, _execution_flags, _experiment_flags, _reader_flags
from launch._help import MODELS, OWN_MODEL

_MODELS = flags.DEFINE_list("model", None, f"One or more of: {MODELS}; {OWN_MODEL}.")
_POINTS = flags.DEFINE_integer("points", None, "How many points to draw from ranges, for each model [27].", 1)
_HALVING = flags.DEFINE_bool("halving", False, "Stop the worse points of each fold early.")


def main(arguments: list[str]) -> None:
    _command.refuse_arguments(arguments)
    if not _MODELS.value:
        raise InputError(f"Choose one --model or several: {MODELS}.")

    from eegfuse.methods.own import resolve
    from eegfuse.runs import ranking, tuned
    from eegfuse.runs.points import points
    from eegfuse.runs.sweep import sweep
    from eegfuse.training.runtime import processes

    with processes.failing_together():
        base = _experiment_flags.experiment(_MODELS.value[0])
        drawn = points(base, [base.model, *map(resolve, _MODELS.value[1:])], base.settings, _POINTS.value)
        experiments = [_experiment_flags.capped_for_demo(each) for each in drawn]
        workspace = _execution_flags.workspace()
        with workspace.clock.phase("loading"):
            corpus = _experiment_flags.corpus()
            source = _experiment_flags.pretraining_source(corpus.source)
        workdir = _experiment_flags.workdir()
        path, record = sweep(experiments, corpus, workdir, workspace, source, halving=_HALVING.value)
    if processes.is_leader():
        _conclusion.conclude(ranking.table(record), [tuned.opened(path)], path)


if __name__ == "__main__":
    _command.run(main, _data_flags, _experiment_flags, _execution_flags, _reader_flags, _conclusion)
