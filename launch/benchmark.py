"""Times a model's lowerings and lane modes on this device, and remembers the fastest.

  python -m launch.benchmark --model=eegnet
  python -m launch.benchmark --model=eegnet_fusion --dataset=physionet --subjects=1-14

Give the flags that you will train with: later runs of the same model and trial shape use the result. The
default data is the simulated demo, which has the shape of BCI IV-2a.
"""

from absl import flags

from eegfuse.evaluation.experiment import folds_of, lanes_of, prepare_data
from eegfuse.methods.registry import METHODS
from eegfuse.runs import tuning
from launch import _command, _data_flags, _execution_flags, _experiment_flags, _reader_flags

_MODEL = flags.DEFINE_string("model", "eegnet", f"One of: {', '.join(METHODS)}.")
flags.set_default(_data_flags.DATASET, "demo")


def main(arguments: list[str]) -> None:
    _command.refuse_arguments(arguments)
    experiment = _experiment_flags.experiment(_MODEL.value)
    method, workspace, corpus = experiment.method(), _execution_flags.workspace(), _experiment_flags.corpus()
    experiment = experiment.completed_by(corpus)
    data = prepare_data(experiment, corpus, workspace.cache_dir)
    lanes = lanes_of(experiment, method, data.trials, folds_of(experiment, data.trials))
    timings = tuning.measure(method, data, list(lanes), workspace.execution, workspace.say)
    print(f"{experiment.model} on {corpus.name}{' (simulated)' if corpus.simulated else ''}")
    print("lowering  lanes  seconds  times the best")
    for lowering, mode, seconds in timings:
        print(f"{lowering:8}  {mode:5}  {seconds:7.3f}  {seconds / timings[0].seconds:14.2f}")
    tuning.remember(_command.cache_dir(), method, data.layout, timings[0])
    print(f"Remembered for this device: lowering={timings[0].lowering}, --lanes={timings[0].lanes}")


if __name__ == "__main__":
    _command.run(main, _data_flags, _experiment_flags, _execution_flags, _reader_flags)
