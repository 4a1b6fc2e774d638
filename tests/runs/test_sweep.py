"""Sweeps: their points, halving, the refitted winners, and the choice that `launch.benchmark` remembers."""

import csv
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from eegfuse.analysis.report import write_report
from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.hardware import tuning
from eegfuse.methods.registry import METHODS
from eegfuse.runs import checkpoints, executor, ranking, scoring
from eegfuse.runs.folder import Run
from eegfuse.runs.halving import rounds
from eegfuse.runs.points import points
from eegfuse.runs.sweep import sweep
from eegfuse.runs.train import Workspace, train
from eegfuse.training.runtime.placement import Execution
from tests.toys import CHANNELS, CLASSES, contents, corpus_of, recordings_of

pytestmark = pytest.mark.usefixtures("toy_methods")

BASE = Experiment("tiny")
RECORDINGS = recordings_of((30, 24))
CORPUS = corpus_of(RECORDINGS)
# Left and right change places in the test session, so the better a model learns the worse it scores.
FLIPPED = corpus_of([replace(r, signal=r.signal[::-1]) if r.session == "2" else r for r in RECORDINGS])
RANGES = {"learning_rate": "1e-4..1e-1", "dropout": "0..0.7"}


def swept(folder, corpus=CORPUS, seeds=1, count=None, halving=False, workspace=None, **choices):
    """In memory if `folder` is None."""
    experiments = points(replace(BASE, seeds=seeds), ["tiny"], choices, count)
    workspace = workspace or Workspace(memory=None if folder else {})
    return sweep(experiments, corpus, folder, workspace, halving=halving).record


@pytest.fixture(scope="module", autouse=True)
def decisive():
    """A dozen validation trials can tell no points apart, and these tests are of what halving does then."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("eegfuse.runs.halving.can_be_told_apart", lambda hits: True)
        yield


def labels(record):
    return [point["label"] for point in record["points"]]


def scores_of(record):
    """For each point and fold, the scores of each round."""
    return {(point["label"], fold): own for point in record["points"] for fold, own in point["folds"].items()}


@pytest.fixture
def trained(monkeypatch):
    """The method, `until` and number of unfinished lanes of each call to the engine."""
    calls, train_into = [], executor.train_into

    def spy(store, method, layout, inputs, lanes, execution, *rest, **options):
        calls.append((method, options["until"], sum(not store.is_finished(lane) for lane in lanes)))
        train_into(store, method, layout, inputs, lanes, execution, *rest, **options)

    monkeypatch.setattr(executor, "train_into", spy)
    return calls


def test_a_grid_gives_each_model_the_settings_that_it_has_once():
    choices = {"dropout": "0.1, 0.10,0.2", "branches": "1,2/3"}
    grid = points(BASE, ["eegnet", "mcnn"], choices)
    assert [(p.model, p.method().dropout, getattr(p.method(), "branches", None)) for p in grid] == [
        *[("eegnet", rate, None) for rate in (0.1, 0.2)],
        *[("mcnn", rate, branches) for rate in (0.1, 0.2) for branches in ((1, 2), (3,))],
    ]


def test_ranges_are_covered_evenly_on_their_own_scales_and_mix_with_lists():
    choices = RANGES | {"filters": "2..5", "schedule": "constant,cosine", "epochs": "7"}
    drawn = points(BASE, ["tiny"], choices, 60)
    values = {key: [getattr(each.method(), key) for each in drawn] for key in choices}
    for counts in (
        np.histogram(np.log10(values["learning_rate"]), 3, (-4, -1))[0],
        np.histogram(values["dropout"], 3, (0, 0.7))[0],
        np.array([values["filters"].count(number) for number in (2, 3, 4, 5)]),
        np.unique(values["schedule"], return_counts=True)[1],
    ):
        assert counts.sum() == 60
        assert len(counts) > 1
        assert np.ptp(counts) <= 6
    assert set(values["epochs"]) == {7}
    assert points(BASE, ["tiny"], dict(reversed(choices.items()))) == drawn[:27]


@pytest.mark.parametrize(
    ("choices", "count", "message"),
    [
        ({"dropuot": "0..0.1"}, None, "Did you mean dropout"),
        ({"dropout": "0.5..0.1"}, None, "no range"),
        ({"dropout": "0..0.1..0.2"}, None, "no range"),
        ({"dropout": "0..1"}, None, "dropout must be below 1"),
        ({"learning_rate": "0..1"}, None, "must be above 0"),
        ({"filters": "1..2.5"}, None, "whole numbers"),
        ({"schedule": "a..b"}, None, "not a number"),
        ({"dropout": []}, None, "no choices"),
        ({"dropout": (0.1, 0.5)}, 9, "draws from ranges"),
    ],
)
def test_bad_choices_are_named(choices, count, message):
    with pytest.raises(InputError, match=message):
        points(BASE, ["tiny"], choices, count)


@pytest.mark.slow
def test_traced_settings_share_a_program_and_a_sweep_resumes(tmp_path, trained):
    choices = {"learning_rate": "0.03,0.01", "filters": "4,2"}
    swept(tmp_path / "sweep", **choices)
    assert [(method.filters, lanes) for method, _, lanes in trained[:2]] == [(4, 4), (2, 4)]
    runs = ranking.runs_in(tmp_path / "sweep")
    assert len({run.predictions().probabilities.tobytes() for run in runs}) == 4

    point = Run(tmp_path / "sweep" / "tiny-filters=4-learning_rate=0.01")
    alone = train(point.experiment, CORPUS, tmp_path / "alone", Workspace())
    np.testing.assert_array_equal(alone.predictions().probabilities, point.predictions().probabilities)

    before = [(tmp_path / "sweep" / name).read_bytes() for name in ("ranking.csv", "sweep.json")]
    shutil.rmtree(point.path / "checkpoints" / point.lanes[0].folder)
    trained.clear()
    swept(tmp_path / "sweep", **choices)
    assert sum(lanes for *_, lanes in trained) == 1
    assert [(tmp_path / "sweep" / name).read_bytes() for name in ("ranking.csv", "sweep.json")] == before


@pytest.mark.slow
def test_the_winner_is_picked_by_validation_and_its_refit_is_the_figure(tmp_path):
    record = swept(tmp_path, FLIPPED, seeds=3, learning_rate="1e-30,0.03")
    winner, loser = record["points"]
    assert [each["settings"] for each in record["winners"]] == [{"learning_rate": 0.03}] * 2
    assert winner["accuracy"] < loser["accuracy"] - 0.1
    rank, validation, folds_won, *label = ranking.table(record).splitlines()[2].split()
    assert (rank, validation, folds_won) == ("1", f"{winner['validation_accuracy']:.1%}", "2")
    assert label == ["tiny", "learning_rate=0.03"]
    with (tmp_path / "ranking.csv").open() as file:
        assert [row["settings"] for row in csv.DictReader(file)] == labels(record)

    plain = train(replace(BASE, seeds=3), FLIPPED, tmp_path / "plain", Workspace())
    refit = Run(tmp_path / record["winners"][0]["folder"])
    np.testing.assert_array_equal(refit.predictions().probabilities, plain.predictions().probabilities)
    stored = json.loads((tmp_path / "sweep.json").read_text())
    assert (stored["accuracy"], stored["subjects"]) == (plain.results["accuracy"], plain.results["subjects"])


@pytest.fixture(scope="module")
def halved(toy_methods):
    return swept(None, count=10, halving=True, **RANGES)


@pytest.mark.slow
def test_halving_keeps_each_folds_best_third_and_its_survivors_end_as_in_a_full_search(halved):
    assert [rounds(n) for n in (2, 9, 27)] == [[1 / 4, 1], [1 / 4, 1], [1 / 16, 1 / 4, 1]]
    scores, full = scores_of(halved), scores_of(swept(None, count=10, **RANGES))
    for winner in halved["winners"]:
        own = {label: each for (label, fold), each in scores.items() if fold == winner["fold"]}
        assert sorted(map(len, own.values())) == [1] * 6 + [2] * 2 + [3] * 2
        for number in (0, 1):
            merits = [
                (
                    each[number]["validation_accuracy"],
                    -each[number]["validation_loss"],
                    len(each) > number + 1,
                )
                for each in own.values()
                if len(each) > number
            ]
            went_on = [merit[2] for merit in sorted(merits)]
            assert went_on == sorted(went_on)
        assert len(own[winner["label"]]) == 3
    assert all(each[-1] == full[key][0] for key, each in scores.items() if len(each) == 3)
    assert all(each[0] != full[key][0] | {"share": 1 / 16} for key, each in scores.items())


@pytest.mark.slow
def test_no_test_trial_and_no_other_fold_steers_halving(halved):
    flipped = swept(None, FLIPPED, count=10, halving=True, **RANGES)
    assert scores_of(flipped) == scores_of(halved)
    assert flipped["accuracy"] < 0.4 < 0.7 < halved["accuracy"]
    noisy = [
        replace(r, signal=np.roll(r.signal, 5000, axis=1)) if r.subject == "2" else r for r in RECORDINGS
    ]
    for key, own in scores_of(swept(None, corpus_of(noisy), count=10, halving=True, **RANGES)).items():
        assert (own == scores_of(halved)[key]) == (key[1] == "subject 1")


@pytest.mark.slow
def test_halving_resumes_exactly_from_disk_and_takes_more_points(halved, tmp_path, monkeypatch, trained):
    pauses, save_pause = [], checkpoints.FolderStore.save_pause

    def dying(store, lane, result):
        pauses.append(lane)
        if len(pauses) == 23:  # in the second round, between a lane's snapshot and its scores
            raise KeyboardInterrupt
        save_pause(store, lane, result)

    monkeypatch.setattr(checkpoints.FolderStore, "save_pause", dying)
    with pytest.raises(KeyboardInterrupt):
        swept(tmp_path, count=10, halving=True, **RANGES)
    assert [(until, lanes) for _, until, lanes in trained] == [(1 / 16, 20), (1 / 4, 8)]
    record = swept(tmp_path, count=10, halving=True, **RANGES)
    assert trained[2][1] == 1 / 4 and 0 < trained[2][2] < 8
    assert (scores_of(record), record["subjects"]) == (scores_of(halved), halved["subjects"])
    write_report(tmp_path, tmp_path / "report.html")
    assert f"tested once, scores {record['accuracy']:.1%}" in (tmp_path / "report.html").read_text("utf-8")
    more = swept(tmp_path, count=12, halving=True, **RANGES)
    assert scores_of(more) == scores_of(swept(None, count=12, halving=True, **RANGES))


@pytest.mark.parametrize("halving", [False, True])
def test_a_point_that_diverges_comes_last_and_spares_the_rest(halving, tmp_path):
    record = swept(None, halving=halving, learning_rate="1e38,0.03")
    assert labels(record) == ["tiny learning_rate=0.03", "tiny learning_rate=1e38"]
    assert "learning_rate=1e38  (every lane FAILED)" in ranking.table(record)
    with pytest.raises(InputError, match="every point failed"):
        swept(None, halving=halving, learning_rate="1e38")


def test_the_ranking_gives_the_caveats_of_every_point_once(tmp_path):
    grid = [
        *points(BASE, ["tiny"], {}),
        *points(replace(BASE, epochs=12), ["tiny"], {"learning_rate": "1e-9"}),
    ]
    text = ranking.table(sweep(grid, CORPUS, None, Workspace(memory={})).record)
    assert [text.count(caveat) for caveat in ("capped at 12", "SIMULATED")] == [1, 1]


def test_a_sweep_and_a_single_run_keep_out_of_each_others_folders(tmp_path):
    (point,) = swept(tmp_path, dropout="0.1")["points"]
    before = contents(tmp_path)
    with pytest.raises(InputError, match="holds a single run"):
        swept(tmp_path / point["folder"], dropout="0.1")
    with pytest.raises(InputError, match="not a run folder"):
        train(BASE, CORPUS, tmp_path, Workspace())
    with pytest.raises(InputError, match="other settings"):
        swept(tmp_path, corpus_of(RECORDINGS, "another"), dropout="0.1,0.2")
    with pytest.raises(InputError, match="without --halving"):
        swept(tmp_path, halving=True, dropout="0.1")
    assert contents(tmp_path) == before


def test_tensorboard_reads_each_epoch_once_though_the_lane_paused(tmp_path):
    reading = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    record = swept(tmp_path, halving=True, workspace=Workspace(tensorboard=True), learning_rate="1e-30,0.03")
    lengths = []
    for run in (Run(tmp_path / point["folder"]) for point in record["points"]):
        events = reading.EventAccumulator(str(run.path / "tensorboard" / run.lanes[0].folder / "train"))
        assert events.Reload().Tags()["scalars"] == ["train/train_loss"]
        steps, losses = zip(
            *((each.step, each.value) for each in events.Scalars("train/train_loss")), strict=True
        )
        assert steps == tuple(range(1, len(steps) + 1))
        if run.has_results:
            np.testing.assert_array_equal(losses, run.outcome(run.lanes[0]).histories["train"][:, 0])
        lengths.append((len(steps), run.has_results))
    assert lengths == [(12, True), (3, False)]


def test_the_remembered_choice_replaces_auto_only_and_for_that_model_and_shape_only(tmp_path):
    method, layout = METHODS["eegnet"], Layout(CHANNELS, 100.0, 200, CLASSES)
    tuning.remember(tmp_path, method, layout, tuning.Timing("native", "vmap", 1.0))

    def choice(method, layout=layout, lanes="auto"):
        method, execution = tuning.tuned(tmp_path, method, layout, Execution(lanes))
        return method.lowering, execution.lanes

    assert choice(replace(method, learning_rate=0.5, epochs=3)) == ("native", "vmap")
    assert choice(replace(method, lowering="fft")) == ("fft", "vmap")
    assert choice(method, lanes="map") == ("native", "map")
    assert choice(replace(method, filters=4)) == ("auto", "auto")
    assert choice(method, replace(layout, n_samples=300)) == ("auto", "auto")
    (record,) = (tmp_path / "tuning").iterdir()
    record.write_text("{")
    assert choice(method) == ("auto", "auto")


@pytest.mark.parametrize("name", list(METHODS))
def test_a_models_key_holds_no_address_that_another_process_would_not_share(name):
    layout = Layout(("FC3", "FC4", "C3", "Cz", "C4", "CP3", "CP4"), 250.0, 1125, CLASSES)
    assert " at 0x" not in repr([each.model(layout) for each in METHODS[name].member_methods()])


@pytest.mark.slow
def test_halving_gives_the_place_of_a_point_that_diverges_later_to_the_next(monkeypatch):
    finished, survivors = scoring.finished, []

    def with_a_late_failure(plan, workspace, until=1.0):
        lanes, path = finished(plan, workspace, until), plan.path
        survivors.extend([path] if until == 1 and lanes else [])
        diverges = until == 1 and [path] == survivors[:1]
        return [x._replace(result=x.result._replace(failure="NaN")) if diverges else x for x in lanes]

    monkeypatch.setattr(scoring, "finished", with_a_late_failure)
    points = [Experiment("tiny", {"learning_rate": rate}) for rate in (1e-6, 0.1, 0.01)]
    record = sweep(points, corpus_of(recordings_of((60,))), None, Workspace(memory={}), halving=True).record
    rounds_of = {x["folder"]: x["folds"]["subject 1"] for x in record["points"]}
    early = {name: (-x[0]["validation_accuracy"], x[0]["validation_loss"]) for name, x in rounds_of.items()}
    first, second, third = sorted(early, key=early.get)
    assert first == survivors[0].name
    assert [len(rounds_of[name]) for name in (first, second, third)] == [2, 2, 1]
    assert record["winners"][0]["label"].replace(" ", "-") == second
