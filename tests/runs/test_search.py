"""Searches as people write them: any setting, bad points, inner folds, extension, and the tuned result."""

import json
import shutil
from dataclasses import dataclass, replace

import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.tree import DecisionTreeClassifier

import eegfuse
from eegfuse.analysis.scores import Scored, settings_table
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment, folds_of, prepare_data
from eegfuse.methods.own import resolve
from eegfuse.runs import halving, ranking, tuned
from eegfuse.runs.executor import Executor
from eegfuse.runs.folder import Run
from eegfuse.runs.points import Space, points
from eegfuse.runs.standard_spaces import _SPACES
from eegfuse.runs.sweep import sweep
from eegfuse.runs.sweep_plan import described, plan_sweep
from eegfuse.runs.workspace import Workspace
from eegfuse.training.runtime import sharing
from eegfuse.training.runtime.placement import Execution
from tests.commands import succeed
from tests.toys import Tiny, corpus_of, recordings_of, write_recordings

RECORDINGS = recordings_of((30, 24))
CORPUS = corpus_of(RECORDINGS)


def log_power(trials):
    return np.log(np.var(trials, axis=2))


def pipeline(classifier=None):
    lda = LinearDiscriminantAnalysis(solver="lsqr")
    return resolve(make_pipeline(FunctionTransformer(log_power), lda if classifier is None else classifier))


LDA = pipeline()
SHRINKAGE, SOLVER = "lineardiscriminantanalysis__shrinkage", "lineardiscriminantanalysis__solver"


def space_of(model=LDA, count=None, **choices):
    return Space(Experiment(model), [model], choices, count)


def swept(space, folder=None, corpus=CORPUS, **options):
    return sweep(space, corpus, folder, Workspace(memory=None if folder else {}), **options).record


def names(record):
    return {point["folder"] for point in record["points"]}


def test_the_window_electrodes_and_alignment_are_settings_unless_the_method_has_its_own():
    settings = {"window_start": "-0.2", "picks": "C4,C3", "align": "past"}
    flags = Experiment("eegnet", settings).completed_by(CORPUS)
    assert (flags.window, flags.channels, flags.align) == ((-0.2, 1.0), ("C4", "C3"), "past")
    assert flags.completed_by(CORPUS) == flags

    @dataclass(frozen=True)
    class Picky(Tiny):
        picks: int = 1

    picky = Experiment(Picky(), {"picks": "2"}).completed_by(CORPUS)
    assert (picky.method().picks, picky.channels) == (2, ("all",))
    with pytest.raises(InputError, match="but not both"):
        Experiment("eegnet", settings, channels=("Cz",)).completed_by(CORPUS)


@pytest.mark.slow
def test_points_with_other_windows_are_judged_on_the_same_trials(tmp_path):
    space = space_of(window_end="1,2.2", picks="Cz/C3,C4")  # 2.2 s runs off the end of each recording
    record = swept(space, tmp_path)
    runs = [Run(tmp_path / name) for name in names(record)]
    assert {(run.layout.n_samples, len(run.layout.channels)) for run in runs} == {
        (100, 1),
        (100, 2),
        (220, 1),
        (220, 2),
    }
    assert len({run.predictions().trials.tobytes() for run in runs}) == 1
    assert len({str([list(map(len, fold.values())) for fold in run.folds.values()]) for run in runs}) == 1
    assert [subject["n_trials"] for subject in record["subjects"].values()] == [29, 23]
    assert {tuple(winner["settings"]["picks"]) for winner in record["winners"]} == {("C3", "C4")}
    assert swept(space, tmp_path) == record


@pytest.mark.parametrize("protocol", ["sessions", "cross_subject"])
@pytest.mark.parametrize("count", [2, 3])
def test_inner_folds_validate_once_on_each_training_trial_and_on_no_other(protocol, count):
    corpus = corpus_of(recordings_of((8, 10, 12, 14)))
    plain = Experiment(LDA, protocol=protocol).completed_by(corpus)
    trials = prepare_data(plain, corpus).trials
    inner = folds_of(replace(plain, selection=True, inner_folds=count), trials)
    for fold in folds_of(plain, trials):
        parts = [part for part in inner if part.outer == fold.name]
        assert len(parts) == count
        assert sorted(row for part in parts for row in part.selection) == fold.train.tolist()
        for part in parts:
            assert sorted([*part.train, *part.selection]) == fold.train.tolist()
            shared = set(trials.subjects[part.train]) & set(trials.subjects[part.selection])
            assert bool(shared) == (protocol == "sessions")


@pytest.mark.slow
def test_a_folds_score_is_the_mean_of_its_inner_folds(tmp_path):
    record = swept(space_of(picks="Cz/C3,C4"), tmp_path, inner_folds=3)
    point = record["points"][0]
    inner = Run(tmp_path / point["folder"]).results["folds"]
    mean = np.mean([inner[f"subject 2, inner fold {number}"]["validation_accuracy"] for number in (1, 2, 3)])
    assert point["folds"]["subject 2"][0]["validation_accuracy"] == pytest.approx(mean)
    assert record["accuracy"] == eegfuse.evaluate(CORPUS, model=LDA, picks=["C3", "C4"]).accuracy
    with pytest.raises(InputError, match="more than the 15 training trials"):
        swept(space_of(picks="Cz"), inner_folds=16)


@pytest.mark.slow
def test_extending_a_search_keeps_its_points(tmp_path):
    first = names(swept(space_of(count=4, picks="Cz", **{SHRINKAGE: "0..0.5"}), tmp_path))
    wider = space_of(count=4, picks="Cz/C3", **{SHRINKAGE: "0..0.5"})
    second = names(swept(wider, tmp_path))
    assert first < second
    assert any("picks=C3" in name for name in second)
    assert names(swept(wider, tmp_path)) == second
    more = names(swept(replace(wider, count=9), tmp_path))
    assert second < more
    assert len(more) >= 9
    (tmp_path / "search.json").write_text('{"format_version": 1, "points": [3]}')
    with pytest.raises(InputError, match=r"search\.json is damaged"):
        swept(wider, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("added", [{"picks": "all/C3,C4"}, {"align": "false,true"}, {"window_end": "0.8,1"}])
def test_searching_the_data_too_keeps_the_points_that_had_its_flags(tmp_path, added):
    def planned(space):
        plan = plan_sweep(space, CORPUS, tmp_path, Workspace())
        plan.begun.write(tmp_path, plan.points)
        return set(plan.points)

    first = planned(space_of(count=4, **{SHRINKAGE: "0..0.5"}))
    wider = space_of(count=4, **{SHRINKAGE: "0..0.5"}, **added)
    second = planned(wider)
    assert first < second
    assert planned(wider) == second


def test_fewer_points_in_the_same_folder_are_the_first_ones_alone():
    nine = space_of(count=9, **{SHRINKAGE: "0..0.5"})
    three = replace(nine, count=3)
    assert three.points([(point.name, point.settings) for point in nine.points()]) == nine.points()[:3]


def test_an_estimators_count_and_share_are_two_points():
    assert (
        len(
            space_of(
                pipeline(DecisionTreeClassifier()), decisiontreeclassifier__max_features=[1, 1.0]
            ).points()
        )
        == 2
    )


def test_folds_by_position_are_refused_where_the_points_cut_other_trials():
    folds = [(np.arange(60), np.arange(60, 100))]  # without the last trials, 60 would be another one
    with pytest.raises(InputError, match="positions"):
        eegfuse.sweep(CORPUS, model=LDA, protocol=folds, space={"window_end": [1, 2.2]})


def test_halving_takes_points_that_cut_a_trial_into_other_numbers_of_windows():
    base = Experiment(LDA, protocol="pooled_windows")
    record = swept(Space(base, [LDA], {"window_end": "0.2,1"}), halving=True)  # ten pieces, and eight
    assert sorted(map(ranking.share_trained, record["points"])) == [0.25, 1]


@pytest.mark.slow
def test_a_sweeps_folder_does_not_pass_the_first_winners_conditions_off_as_all(tmp_path):
    blind = [replace(x, signal=x.signal[[1, 0, 2] if x.subject == "2" else [0, 2, 1]]) for x in RECORDINGS]
    record = swept(space_of(picks="C3,Cz/Cz,C4"), tmp_path, corpus_of(blind), inner_folds=3)
    first, second = (tmp_path / winner["folder"] / "results.json" for winner in record["winners"])
    assert first != second
    second.write_text(json.dumps(json.loads(second.read_text()) | {"leaks": True, "aligned": "past"}))
    assert swept(space_of(picks="C3,Cz/Cz,C4"), tmp_path, corpus_of(blind), inner_folds=3)["leaks"]
    run = Scored(tuned.opened(tmp_path), "")
    assert (run.protocol, run.run.results["aligned"]) == ("sessions (LEAKS)", "past")
    assert "channels tuned" in run.setup
    assert dict(row.cells for row in settings_table(run, "").rows)["electrodes"] == "tuned"


@pytest.mark.slow
def test_a_range_is_whole_only_where_the_setting_is_and_an_earlier_sweep_keeps_its_own(tmp_path):
    def values(key, text, **options):
        return {x.settings[key] for x in replace(space_of(count=9, **{key: text}), **options).points()}

    assert len(values(SHRINKAGE, "0..1")) == 9
    assert values("lineardiscriminantanalysis__n_components", "1..3") == {1, 2, 3}
    assert values(SHRINKAGE, "0..1", as_until_0_3=True) == {0, 1}
    assert {
        x.settings["batch_size"] for x in points(Experiment("eegnet"), ["eegnet"], {"batch_size": "8..48"})
    } == {8, 16, 32, 48}
    space = space_of(count=9, **{SHRINKAGE: "0..1"})
    begun = swept(replace(space, as_until_0_3=True).points(), tmp_path)
    (tmp_path / "search.json").unlink()
    shutil.rmtree(tmp_path / min(names(begun)))
    assert names(swept(space, tmp_path)) == names(begun)


@pytest.mark.slow
def test_a_bad_point_is_dropped_with_its_reason_and_if_all_are_their_error_is_raised():
    record = swept(space_of(highpass="2,40", lowpass="30", **{SOLVER: "lsqr,svd", SHRINKAGE: "0.5"}))
    reasons = [point["reason"] for point in record["dropped"]]
    assert ["low < high" in reason for reason in reasons] == [True, True, False]
    assert "shrinkage not supported" in reasons[2]
    assert record["accuracy"] > 0.7
    assert ranking.table(record).count("DROPPED") == 3
    with pytest.raises(InputError, match="shrinkage not supported") as raised:
        swept(space_of(**{SOLVER: "svd", SHRINKAGE: "0.1,0.5"}))
    assert "learning_rate" not in str(raised.value)
    with pytest.raises(InputError, match="needs at least 32 samples"):
        swept(space_of("eegnet", window_end="0.1,0.2"))


@pytest.mark.slow
def test_a_point_that_raises_as_its_training_begins_is_dropped_unless_the_disk_is_to_blame():
    @dataclass(frozen=True)
    class Fussy(Tiny):
        def calibrate(self, inputs, labels, layout):
            if isinstance(inputs, np.ndarray) and self.dropout > 0.3:
                raise (OSError if self.dropout > 0.6 else ValueError)("too much dropout")
            return super().calibrate(inputs, labels, layout)

    record = swept(space_of(Fussy(), dropout=[0.5, 0.1]), halving=True)
    assert [point["reason"] for point in record["dropped"]] == ["ValueError: too much dropout"]
    assert [point["settings"] for point in record["points"]] == [{"dropout": 0.1}]
    for dropouts, error in (([0.4, 0.5], ValueError), ([0.7, 0.1], OSError)):
        with pytest.raises(error, match="too much dropout"):
            swept(space_of(Fussy(), dropout=dropouts))


@pytest.mark.parametrize(
    ("count", "choices"),
    [(10_001, {"dropout": "0..0.5"}), (None, dict.fromkeys(("epochs", "kernel", "filters"), range(1, 1000)))],
)
def test_too_many_points_are_refused(count, choices):
    with pytest.raises(InputError, match="at most 10,000 points"):
        space_of("eegnet", count, **choices).points()


def test_an_estimators_own_search_gets_the_subjects_as_groups():
    seen = []

    class Recorded(GroupKFold):
        def split(self, trials, labels, groups=None):
            seen.append(sorted(np.unique(groups, return_counts=True)[1]))
            return super().split(trials, labels, groups)

    def inner(estimator, name):
        return GridSearchCV(estimator, {name: [0.1]}, cv=Recorded(2))

    corpus = corpus_of(recordings_of((8, 10, 12)))
    for model in (inner(LDA.estimator, SHRINKAGE), pipeline(inner(LDA.estimator[-1], "shrinkage"))):
        seen.clear()
        eegfuse.evaluate(corpus, model=model, protocol="cross_subject", test_subjects=[3])
        assert seen == [[16, 20]]


def test_listed_points_are_scored_in_their_order_and_nothing_is_tested_without_a_refit():
    listed = [{"picks": "Cz"}, {"highpass": 40, "lowpass": 30}, {"picks": ["C3", "C4"]}, {"picks": "Cz"}]
    with pytest.warns(RuntimeWarning, match="DROPPED: own:Pipeline highpass=40"):
        search = eegfuse.sweep(CORPUS, model=LDA, points=listed, refit=False)
    blind, refused, good, again = search.validation_accuracies
    assert blind == again < good
    assert np.isnan([refused, search.accuracy]).all()
    assert all(point["accuracy"] is None for point in search.results["points"])


def test_scores_that_differ_by_luck_alone_are_rarely_told_apart():
    rng = np.random.default_rng(0)
    by_luck = [halving.can_be_told_apart(1.0 * (rng.random((9, 40)) < 0.5)) for _ in range(400)]
    assert 0.02 < np.mean(by_luck) < 0.08
    assert halving.can_be_told_apart(1.0 * (rng.random((9, 40)) < np.linspace(0.5, 0.95, 9)[:, None]))


@pytest.mark.slow
def test_halving_drops_nothing_among_alike_points_unless_an_earlier_release_began_it(tmp_path):
    def survivors(record):
        return sum(len(point["folds"]["subject 1"]) == 2 for point in record["points"])

    alike = space_of(**{SHRINKAGE: "0.01,0.02,0.03"})
    assert survivors(swept(alike, halving=True)) == 3
    begun = {
        "format_version": 1,
        "rounds": [0.25, 1.0],
        "points": list(map(ranking.folder_name, alike.points())),
    }
    (tmp_path / "halving.json").write_text(json.dumps(begun))
    assert survivors(swept(alike, tmp_path, halving=True)) == 1


@pytest.mark.parametrize("model", _SPACES)
def test_a_standard_space_is_one_family_of_sound_points(model):
    methods = [point.method() for point in replace(space_of(model), standard=True).points()]
    assert len(set(methods)) == 27
    assert len(set(map(sharing.family, methods))) == 1


@pytest.mark.slow
def test_epochs_bands_alignment_and_sizes_are_planned_as_one_program(tmp_path):
    choices = {
        "epochs": "2..5",
        "highpass": "1..8",
        "align": "true,false",
        "filters": "2..4",
        "kernel": "7..16",
    }
    plan = plan_sweep(space_of("eegnet", 4, **choices), CORPUS, tmp_path / "sweep", Workspace())
    (batch,) = Executor(Workspace()).batches([fit for point in plan.plans for fit in point.fits])
    assert len(batch.trial_sets) == 4
    assert "4 points, with 8 lanes to train in 1 program" in described(plan)
    assert not (tmp_path / "sweep").exists()
    # Room for three sets of trials makes two turns of five points, which are equally wide under vmap.
    room = 4 * 3.5 * plan.plans[0].trials.outline.inputs.nbytes / 2**30
    executor = Executor(tight := Workspace(Execution("vmap", memory_gb=room)))
    plans = plan_sweep(space_of("eegnet", 5, **choices), CORPUS, tmp_path / "sweep", tight).plans
    first, second = executor.batches([fit for point in plans for fit in point.fits])
    assert (len(first.fits), len(second.fits)) == (6, 4)
    assert executor.programs(first) == executor.programs(second)


@pytest.mark.slow
def test_a_sweeps_folder_loads_and_is_audited_as_each_folds_winner(tmp_path):
    blind = [
        replace(x, signal=x.signal[[1, 0, 2] if x.subject == "2" else [0, 2, 1]] ** 3) for x in RECORDINGS
    ]
    corpus = corpus_of(blind)  # the informative pair of electrodes differs between the subjects
    record = swept(space_of("fbcsp", picks="C3,Cz/Cz,C4"), tmp_path, corpus, inner_folds=3)
    assert eegfuse.load(tmp_path, 1).layout.channels == ("C3", "Cz")
    assert eegfuse.load(tmp_path, 2).layout.channels == ("Cz", "C4")
    rows = tuned.opened(tmp_path).predictions()
    hits = rows.labels == rows.predictions
    assert np.mean([hits[rows.subjects == name].mean() for name in "12"]) == pytest.approx(record["accuracy"])
    found = eegfuse.audit(tmp_path, corpus, permutations=2, before_cue=0.4)
    assert f"{record['accuracy']:.1%}" in str(found)
    shuffled = [Run(path) for path in (tmp_path / "audit").glob("shuffled-labels-*")]
    assert {(run.lanes[0].fold, run.layout.channels) for run in shuffled} == {
        ("subject 1", ("C3", "Cz")),
        ("subject 2", ("Cz", "C4")),
    }


STUDY = """
[data.toy]
dataset = "recordings"
data_dir = "eeg"
classes = "1:left,2:right"
window = [0, 1.2]

[methods.lda]
[methods.tuned]
model = "lda"
search = { ridge = "0.01..10", picks = ["Cz", "C3,C4"] }
points = 3
halving = true
"""


@pytest.mark.slow
def test_a_tuned_cell_gives_the_sweeps_figure_and_is_paired_with_the_others(tmp_path):
    flags, path = write_recordings(tmp_path / "eeg"), tmp_path / "study.toml"
    path.write_text(STUDY)
    found = eegfuse.study(path, tmp_path / "study")
    space = ["--set=ridge=0.01..10", "--set=picks=Cz/C3,C4", "--points=3", "--halving", "--window=0,1.2"]
    succeed("sweep", "--model=lda", *flags, *space, "--noreport", f"--workdir={tmp_path / 'sweep'}")
    scores = found.table.set_index("method")
    assert scores.accuracy["tuned"] == ranking.read(tmp_path / "sweep")["accuracy"]
    assert "chose among 3 points" in scores.conditions["tuned"]
    assert found.tests.difference.abs().tolist() == pytest.approx([np.ptp(scores.accuracy)])
    path.write_text(STUDY.replace("search = ", "# "))
    with pytest.raises(InputError, match=r"methods\.tuned\.points needs a search"):
        eegfuse.study(path, tmp_path / "study")
