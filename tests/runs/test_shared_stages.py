"""Leading stages are trained once, or taken from a run, and no result shows it. All data is simulated."""

from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import eegfuse
from eegfuse import FeatureFusion, FlaxMethod, InputError, Stage
from eegfuse.analysis.scores import Scored, named, summary_table
from eegfuse.data.trials import Layout
from eegfuse.evaluation.experiment import Experiment
from eegfuse.evaluation.protocols import SAW_TEST_SIGNAL
from eegfuse.files import write_json
from eegfuse.methods.registry import create
from eegfuse.runs import results, stage_table
from eegfuse.runs.batches import Scheduler
from eegfuse.runs.folder import Run
from eegfuse.runs.planning import Planner
from eegfuse.runs.workspace import Workspace
from eegfuse.studies import work
from eegfuse.studies.file import read_study
from eegfuse.training.runtime.chunk import Chunk
from tests.api.test_stages import Normed
from tests.toys import Tiny, corpus_of, recordings_of, write_recordings

CORPUS = corpus_of(recordings_of((24,)))
FUSION = FeatureFusion([Tiny(epochs=4)], **{"head.epochs": 2, "head.hidden": 4, "head.learning_rate": 0.02})
evaluate = partial(eegfuse.evaluate, CORPUS, model=FUSION)
MINE = """
import eegfuse
import flax.linen as nn

class Normed(nn.Module):
    n_classes: int

    @nn.compact
    def __call__(self, signal):
        features = nn.LayerNorm()(signal.var(2))
        return nn.Dense(self.n_classes)(features), {"features": features}

fusion = eegfuse.FeatureFusion([eegfuse.FlaxMethod(module=Normed, unlabelled=True)], epochs=1)
"""
STUDY = """
[data.toy]
dataset = "recordings"
data_dir = "data"
classes = "1:left,2:right"
window = [0, 1]
subjects = "1"

[methods.slow]
model = "mine.py:fusion"

[methods.fast]
model = "mine.py:fusion"
set = { "head.learning_rate" = 0.1 }
"""


@pytest.fixture
def trained(monkeypatch):
    """Counts the lanes that end each stage."""
    counts, close = Counter(), Chunk._close_stage

    def counting(chunk, number, state):
        counts[chunk.context.programs.stages[number].name] += len(chunk.lanes)
        return close(chunk, number, state)

    monkeypatch.setattr(Chunk, "_close_stage", counting)
    return counts


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    evaluate(workdir=(path := tmp_path_factory.mktemp("source")))
    return path


@pytest.mark.slow
def test_branches_from_trains_only_the_head_and_gives_what_it_gives_alone(source, trained, tmp_path):
    settings = {"head.learning_rate": 0.05}
    taken = evaluate(settings=settings, branches_from=source, workdir=tmp_path)
    assert trained == {"head": 1}
    np.testing.assert_allclose(taken.probabilities, evaluate(settings=settings).probabilities, atol=2e-6)
    assert np.abs(taken.probabilities - evaluate(workdir=source).probabilities).max() > 1e-3
    assert any(note.startswith("The branches Tiny were taken from") for note in taken.notes)
    assert Run(tmp_path).experiment.branches_from is None, "an audit's controls train their own"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seeds": 2}, "no lane of fold 'subject 1' and seed 1"),
        ({"settings": {"Tiny.dropout": 0.3}}, "Tiny.dropout was 0.1, now 0.3"),
        ({"test_sessions": ["1"]}, "trained on 24 of the test trials"),
        ({"train_trials": 10}, "trials that fold 'subject 1' leaves out"),
        ({"window": (0.1, 1)}, "other window"),
        ({"align": True}, "other alignment"),
        ({"pretrain": "pooled"}, "one of them"),
        ({"model": "eegnet"}, "needs a fusion of features"),
    ],
)
def test_branches_that_are_others_or_would_leak_are_refused(source, options, message):
    with pytest.raises(InputError, match=message):
        evaluate(branches_from=source, **options)


@pytest.mark.slow
def test_a_sweep_refuses_branches_that_saw_its_validation_trials(source):
    with pytest.raises(InputError, match="of the validation trials"):
        eegfuse.sweep(CORPUS, model=FUSION, space={"head.dropout": [0, 0.5]}, branches_from=source)


@pytest.mark.slow
def test_a_sweep_over_the_head_trains_the_branches_once_and_no_score_changes(trained, tmp_path):
    def losses(rates, **options):
        search = eegfuse.sweep(CORPUS, model=FUSION, space={"head.learning_rate": rates}, **options)
        points = search.results["points"]
        return {
            x["settings"].get("head.learning_rate"): x["folds"]["subject 1"][-1]["validation_loss"]
            for x in points
        }

    together = losses([0.01, 0.03, 0.1], workdir=tmp_path)
    assert trained == {"Tiny": 1 + 1, "head": 3 + 1}, "for the points, and for the refit"
    assert len(set(together.values())) == 3
    (alone,) = losses([0.03]).values()
    assert together[0.03] == pytest.approx(alone, abs=1e-6)


@pytest.mark.slow
def test_a_study_trains_the_branches_of_two_heads_once_and_marks_test_signal(trained, tmp_path):
    write_recordings(tmp_path / "data")
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "study.toml").write_text(STUDY)
    found = work.run(read_study(tmp_path / "study.toml"), tmp_path / "out", Workspace())
    assert trained == {"Normed": 1, "head": 2}
    assert "+ marks a method that saw the test signal" in str(found)
    assert all("SAW TEST SIGNAL" in text for text in found.table["protocol"])
    assert all("saw test signal" in text for text in found.subjects["warning"])


def stages_of(*experiments):
    """For each batch, the stages that it trains and for how many fits."""
    workspace = Workspace(memory={})
    planner = Planner(workspace)
    plans = [planner.plan(each, CORPUS, Path(str(at))) for at, each in enumerate(experiments)]
    batches = Scheduler(workspace).batches([fit for plan in plans for fit in plan.fits])
    counts = Counter()
    for fit in (fit for batch in batches for fit in batch.waiting):
        stages = fit.method.stages(fit.trials.layout)[fit.first_stage : fit.n_stages]
        counts.update(stage.name for stage in stages)
    return counts


@pytest.mark.slow
def test_each_beginning_that_several_fits_have_is_trained_once():
    listed = [Stage("a", epochs=1), Stage("b", learning_rate=0.1), Stage("c", learning_rate=0.1)]
    method = FlaxMethod(module=Normed, stages=listed)
    points = [{}, {"c_learning_rate": 0.2}, {"epochs": 7}, {"lowpass": 30}]
    assert stages_of(*(Experiment(method, x) for x in points)) == {"a": 2, "b": 3, "c": 4}


def test_mcnn_and_ccnn_share_all_but_their_heads():
    layout = Layout(("C3", "C4"), 250.0, 1000, ("left", "right"))
    mcnn, ccnn = (create(name).leading(layout) for name in ("mcnn", "ccnn"))
    assert mcnn == ccnn == create("mcnn", {"head_epochs": 3, "head_hidden": 5}).leading(layout)
    assert [stage.name for stage in create("ccnn").stages(layout)[ccnn[-1].stages :]] == [
        "cross_encoding",
        "fusion",
    ]
    shorter = create("mcnn", {"joint_epochs": 1}).leading(layout)
    assert shorter[0] == mcnn[0] and shorter[1] != mcnn[1]


def test_the_plan_lists_each_stage_with_its_trials_epochs_rate_and_parameters():
    stages = [Stage("probe", trains="classifier", epochs=3, learning_rate=0.02), Stage("all")]
    method = FlaxMethod(module=Normed, stages=stages, batch_size=10, epochs=5, schedule="constant")
    plan = Planner(Workspace(memory={})).plan(Experiment(method), CORPUS, Path("run"))
    rows = [line.split() for line in stage_table.described(plan).splitlines()[2:4]]
    assert rows == [
        ["probe", "24", "3", "9", "10", "0.02", "classifier"],
        ["all", "24", "5", "15", "10", "0.001", "everything"],
    ]


@pytest.mark.slow
def test_a_method_that_saw_the_test_signal_is_marked_and_so_is_one_that_starts_from_it(tmp_path):
    plain = FlaxMethod(module=Normed, epochs=1)
    options = {"protocol": "cross_subject", "test_subjects": ["2"]}
    corpus, seeing = corpus_of(recordings_of((8, 8))), replace(plain, unlabelled=True)
    result = eegfuse.evaluate(corpus, model=seeing, workdir=tmp_path, **options)
    assert SAW_TEST_SIGNAL in result.notes
    assert SAW_TEST_SIGNAL in results.table(result.results)
    assert "SAW TEST SIGNAL" in summary_table(named([Run(tmp_path)])).as_latex()
    assert Scored(Run(tmp_path), "").protocol == "cross_subject (SAW TEST SIGNAL)"
    inheriting = eegfuse.evaluate(corpus, model=plain, pretrain=tmp_path, train_trials=0, **options)
    assert SAW_TEST_SIGNAL in inheriting.notes
    assert SAW_TEST_SIGNAL not in results.caveats(Experiment(plain), corpus)
    with pytest.warns(UserWarning, match="no test trials"):
        Planner(Workspace(memory={})).plan(Experiment(seeing), corpus, Path("run"), decoder_seed=0)


@pytest.mark.slow
def test_branches_come_from_a_run_that_trained_other_stages_and_bring_its_marks(tmp_path):
    corpus, first, second = corpus_of(recordings_of((8, 8, 8))), tmp_path / "first", tmp_path / "second"
    options = {"model": FUSION, "protocol": "cross_subject", "test_subjects": ["1"]}
    eegfuse.evaluate(corpus, workdir=first, **options)
    stored = Run(first).results
    write_json(first / "results.json", stored | {"caveats": [*stored["caveats"], SAW_TEST_SIGNAL]})
    eegfuse.evaluate(corpus, pretrain=first, train_trials=0, workdir=second, **options)
    assert SAW_TEST_SIGNAL in eegfuse.evaluate(corpus, branches_from=second, **options).notes
    with pytest.raises(InputError, match="pretrained, perhaps on the validation trials"):
        eegfuse.sweep(corpus, space={"head.dropout": [0, 0.5]}, branches_from=second, **options)


@pytest.mark.slow
def test_a_fusions_decoder_notices_another_reference(source):
    trials = np.random.default_rng(0).normal(0, 10, (8, 3, 100))
    decoder = eegfuse.load(source, model=FUSION)
    fitted = {"branches_Tiny": decoder.variables["fitted"]["branches_Tiny"] | {"held": np.eye(3)}}
    decoder = replace(decoder, variables=decoder.variables | {"fitted": fitted})
    assert not decoder.differences(trials)
    assert "average reference" in str(decoder.differences(trials - trials.mean(axis=1, keepdims=True)))
