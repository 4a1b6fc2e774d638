"""Searches models and settings by validation score, and tests each fold's winner.

  eegfuse sweep --model=eegnet,shallow --dataset=demo --seeds=2 --set learning_rate=1e-3,3e-3
  eegfuse sweep --model=eegnet --dataset=demo --search=standard --plan
  eegfuse sweep --model=eegnet --dataset=demo --set learning_rate=1e-4..3e-2 --set dropout=0..0.7 --halving

A --set takes a range, LOW..HIGH, or choices between commas. Slashes separate choices that are themselves
lists: picks=motor/C3,C4. window_start, window_end, picks and align can be searched too. The same command
resumes.
"""

from absl import flags

from eegfuse.errors import InputError
from launch import _command, _conclusion, _data_flags, _execution_flags, _experiment_flags, _reader_flags
from launch._help import MODELS, OWN_MODEL

_MODELS = flags.DEFINE_list("model", None, f"One or more of: {MODELS}; {OWN_MODEL}.")
_POINTS = flags.DEFINE_integer("points", None, "How many points to draw from ranges, for each model [27].", 1)
_SEARCH = flags.DEFINE_enum("search", None, ["standard"], "A ready space, which --set adds to or overrules.")
_INNER_FOLDS = flags.DEFINE_integer(
    "inner_folds", None, "Validate on so many parts in turn [the last fifth].", 2
)
_PLAN = flags.DEFINE_bool("plan", False, "List the points, programs, lanes and memory, and train nothing.")
_HALVING = flags.DEFINE_bool("halving", False, "Stop the worse points of each fold early.")


def main(arguments: list[str]) -> None:
    _command.refuse_arguments(arguments)
    if not _MODELS.value:
        raise InputError(f"Choose one --model or several: {MODELS}.")

    from eegfuse.methods.own import resolve
    from eegfuse.runs import ranking, tuned
    from eegfuse.runs.points import Space
    from eegfuse.runs.sweep import sweep
    from eegfuse.runs.sweep_plan import described, plan_sweep
    from eegfuse.training.runtime import processes

    with processes.failing_together():
        base = _experiment_flags.experiment(_MODELS.value[0])
        space = Space(
            base,
            [base.model, *map(resolve, _MODELS.value[1:])],
            base.settings,
            _POINTS.value,
            standard=bool(_SEARCH.value),
            adjusted=_experiment_flags.capped_for_demo,
        )
        space.points()  # refuses a wrong setting before any download
        workspace = _execution_flags.workspace()
        with workspace.clock.phase("loading"):
            corpus = _experiment_flags.corpus()
            source = _experiment_flags.pretraining_source(corpus.source)
        job = space, corpus, _experiment_flags.workdir(), workspace, source
        if _PLAN.value:
            print(described(plan_sweep(*job, halving=_HALVING.value, inner_folds=_INNER_FOLDS.value)))
            return
        path, record = sweep(*job, halving=_HALVING.value, inner_folds=_INNER_FOLDS.value)
    if processes.is_leader():
        _conclusion.conclude(ranking.table(record), [tuned.opened(path)], path)


if __name__ == "__main__":
    _command.run(main, _data_flags, _experiment_flags, _execution_flags, _reader_flags, _conclusion)
