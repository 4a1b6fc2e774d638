"""Tunes a model for this device, checks the device, or estimates a job for one that you do not have.

  eegfuse benchmark --model=eegnet                    times lowerings and lane modes; remembers the fastest
  eegfuse benchmark --model=mcnn --target=tpu-v5e     compiles for that chip: memory, lanes and time
  eegfuse benchmark --check                           tries this device out, in eight minutes at most

Give the flags that you will train with. The default data is the simulated demo, which has the shape of
BCI IV-2a.
"""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING

from absl import flags

from eegfuse.errors import InputError
from eegfuse.files import write_json
from launch import _command, _data_flags, _execution_flags, _experiment_flags, _reader_flags, _short_check
from launch._help import MODELS, OWN_MODEL

if TYPE_CHECKING:
    from eegfuse.evaluation.experiment import Data
    from eegfuse.runs.train import Workspace
    from eegfuse.training.lanes import Lane
    from eegfuse.training.method import Method

_MODEL = flags.DEFINE_string("model", None, f"One of: {MODELS}; {OWN_MODEL} [eegnet].")
_TARGET = flags.DEFINE_enum(
    "target", None, ["tpu-v5e", "tpu-v4", "a100", "t4"], "Compile for this chip, and run nothing."
)
_CHIPS = flags.DEFINE_integer("chips", 1, "How many of --target one host has.")
_JSON = flags.DEFINE_string("json", None, "A file for all of --target's estimates.")
_CHECK = flags.DEFINE_bool(
    "check", False, "Try this device out on simulated data. With --model, compare that model with the CPU."
)
_LONG = flags.DEFINE_bool(
    "long", False, "With --check: compare every model with the CPU. It can take an hour."
)
_MINUTES = flags.DEFINE_float("minutes", 8.0, "The most time that the short --check may take.", 0)
# The short check has jobs of its own, and passes these flags on to them.
_PASSED_ON = ("memory_gb", "compiling")
flags.set_default(_data_flags.DATASET, "demo")


def main(arguments: list[str]) -> None:
    _command.refuse_arguments(arguments)
    if _TARGET.value is None and (_JSON.value or _CHIPS.present):
        raise InputError("--json and --chips go with --target.")
    if _TARGET.value and _CHECK.value:
        raise InputError("--check runs on this machine's device, so it takes no --target.")
    if not _CHECK.value and (_LONG.present or _MINUTES.present):
        raise InputError("--long and --minutes go with --check.")
    is_long = bool(_LONG.value or _MODEL.value or _job_flags())
    if is_long and _MINUTES.present:
        raise InputError("--minutes is for the short check, which takes no --long, --model or data.")
    if _CHECK.value and not is_long:
        passed_on = [flags.FLAGS[name].serialize() for name in _PASSED_ON if flags.FLAGS[name].present]
        if not _short_check.run(60 * _MINUTES.value, _command.cache_dir(), passed_on):
            sys.exit(1)
    elif _CHECK.value:
        if not (_LONG.value or _MODEL.value):
            print(f"Note: with --{_job_flags()[0]}, this is the long check of every model.", file=sys.stderr)
        _check([_MODEL.value] if _MODEL.value else MODELS.split(", "))
    elif _TARGET.value:
        _estimate(_MODEL.value or "eegnet", _TARGET.value)
    else:
        _tune(_MODEL.value or "eegnet")


def _job_flags() -> list[str]:
    """Those that were given, and that the short check has no use for."""
    modules = (_data_flags, _experiment_flags, _execution_flags, _reader_flags)
    given = (flag for module in modules for flag in flags.FLAGS.get_flags_for_module(module) if flag.present)
    return [flag.name for flag in given if flag.name not in _PASSED_ON]


def _job(model: str, workspace: Workspace) -> tuple[Method, Data, list[Lane], str]:
    from eegfuse.evaluation.experiment import folds_of, lanes_of, prepare_data

    experiment = _experiment_flags.experiment(model)
    method, corpus = experiment.method(), _experiment_flags.corpus()
    method, experiment = (
        method.for_fine_tuning() if experiment.pretrain else method,
        experiment.completed_by(corpus),
    )
    data = prepare_data(experiment, corpus, workspace.cache_dir)
    method.model(data.layout)  # raises for an estimator
    lanes = list(lanes_of(experiment, method, data.trials, folds_of(experiment, data.trials)))
    return method, data, lanes, f"{model} on {corpus.name}{' (simulated)' if corpus.simulated else ''}"


def _tune(model: str) -> None:
    from eegfuse.hardware import tuning

    workspace = _execution_flags.workspace()
    method, data, lanes, title = _job(model, workspace)
    timings = tuning.measure(method, data, lanes, workspace.execution, workspace.say)
    print(f"{title}\nlowering  lanes  seconds  times the best")
    for lowering, mode, seconds in timings:
        print(f"{lowering:8}  {mode:5}  {seconds:7.3f}  {seconds / timings[0].seconds:14.2f}")
    tuning.remember(_command.cache_dir(), method, data.layout, timings[0])
    print(f"Remembered for this device: lowering={timings[0].lowering}, --lanes={timings[0].lanes}")


def _estimate(model: str, target: str) -> None:
    import jax

    from eegfuse.hardware import estimates
    from eegfuse.training.runtime.targets import TARGETS

    jax.config.update("jax_platforms", "cpu")  # an installed compiler must not look for its chip
    TARGETS[target].devices(_CHIPS.value)  # a missing compiler is reported before any download
    workspace = _execution_flags.workspace()
    jax.config.update("jax_enable_compilation_cache", False)  # it could not load these programs again
    jax.config.update("jax_include_full_tracebacks_in_locations", True)  # or the loops lose their names
    method, data, lanes, title = _job(model, workspace)
    workspace.say(f"Compiling for {target}, which can take some minutes.")
    record = estimates.estimate(
        method, data.layout, data.inputs, lanes, workspace.execution, target, _CHIPS.value
    )
    print(f"{title}\n{estimates.table(record)}")
    if _JSON.value:
        write_json(Path(_JSON.value).expanduser(), {"model": model} | record)


def _check(models: list[str]) -> None:
    from eegfuse.hardware import device_check

    workspace, failed = _execution_flags.workspace(), False
    print(device_check.heading(), flush=True)
    for model in models:
        try:
            method, data, lanes, _ = _job(model, workspace)
            found = device_check.check(method, data.layout, data.inputs, lanes, workspace.execution)
        except (InputError, RuntimeError) as error:  # one model's failure should not hide the others' rows
            if len(models) == 1:
                raise
            found = device_check.Check(failure=str(error).partition("\n")[0])
        print(device_check.row(model, found), flush=True)
        failed |= found.failure is not None
    if failed:
        sys.exit(1)


if __name__ == "__main__":
    _command.run(main, _data_flags, _experiment_flags, _execution_flags, _reader_flags)
