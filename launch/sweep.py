"""Trains a grid of models and settings, and ranks it by validation score.

  python -m launch.sweep --model=eegnet,shallow --dataset=demo --seeds=2 --set learning_rate=1e-3,3e-3

Commas separate the choices of a --set, or slashes where a choice is itself a list: branches=1,2/1,2,3,4.
Choices of learning_rate, dropout and weight_decay share one compiled program. The same command resumes.
"""

from absl import flags

from eegfuse.errors import InputError
from eegfuse.methods.registry import METHODS
from eegfuse.runs import sweep
from eegfuse.training.runtime import processes
from launch import _command, _conclusion, _data_flags, _execution_flags, _experiment_flags, _reader_flags

_MODELS = flags.DEFINE_list("model", None, f"One or more of: {', '.join(METHODS)}.")


@processes.failing_together()
def main(arguments: list[str]) -> None:
    _command.refuse_arguments(arguments)
    if not _MODELS.value:
        raise InputError(f"Choose one --model or several: {', '.join(METHODS)}.")
    base = _experiment_flags.experiment(_MODELS.value[0])
    experiments = [
        _experiment_flags.capped_for_demo(each) for each in sweep.grid(base, _MODELS.value, base.settings)
    ]
    workspace = _execution_flags.workspace()
    corpus = _experiment_flags.corpus()
    source = _experiment_flags.pretraining_source(corpus.source)
    entries = sweep.sweep(experiments, corpus, _experiment_flags.workdir(), workspace, source)
    if processes.is_leader():
        runs = [entry.run for entry in entries]
        _conclusion.conclude(sweep.ranking(entries), runs, runs[0].path.parent)


if __name__ == "__main__":
    _command.run(main, _data_flags, _experiment_flags, _execution_flags, _reader_flags, _conclusion)
