"""Fusions, from their names to their decoders."""

import pickle
from dataclasses import replace

import flax.linen as nn
import jax
import numpy as np
import pytest
from sklearn.dummy import DummyClassifier

import eegfuse
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.live import prediction, sliding
from eegfuse.methods import fused
from eegfuse.methods.own import resolve
from eegfuse.methods.registry import METHODS, create
from eegfuse.runs.folder import Run
from eegfuse.runs.train import Workspace, train
from tests.toys import CHANNELS, SFREQ, Tiny, contents, corpus_of, recording, recordings_of

pytestmark = pytest.mark.usefixtures("toy_methods")

CORPUS = corpus_of(recordings_of((16, 16, 16)))
# 0.5 s is no whole number of samples at the second member's rate.
SLOWER = {"resample": 75, "lowpass": 30}
SETTINGS = {"causal": True} | {f"tiny_2.{key}": value for key, value in SLOWER.items()}
PAIR = Experiment("tiny+tiny", SETTINGS)
NEW = recording(1, 3, 10)
TRIALS = np.array([NEW.signal[:, event.sample : event.sample + 100] for event in NEW.events])
LABELS = [event.name for event in NEW.events]


class Power(nn.Module):
    n_classes: int

    @nn.compact
    def __call__(self, signal):
        return nn.Dense(self.n_classes)(jax.numpy.log(signal.var(axis=2)))


@pytest.fixture(scope="module")
def pair(toy_methods, tmp_path_factory):
    return train(PAIR, CORPUS, tmp_path_factory.mktemp("pair"), Workspace())


@pytest.fixture(scope="module")
def decoder(pair):
    return eegfuse.load(pair.path, subject=1)


@pytest.mark.slow
def test_each_member_is_a_branch_that_predicts_as_it_would_alone(pair):
    alone = [
        eegfuse.evaluate(CORPUS, model="tiny", settings={"causal": True} | own)
        for own in ({}, SLOWER | {"random_stream": 1})
    ]
    assert pair.results["branches"] == {"tiny": alone[0].accuracy, "tiny_2": alone[1].accuracy}
    mean = (alone[0].probabilities + alone[1].probabilities) / 2
    np.testing.assert_allclose(pair.predictions().probabilities, mean, atol=1e-6)
    assert [run.layout.sfreq for run in pair.members.values()] == [100, 75]


@pytest.mark.slow
def test_a_repeated_member_has_other_random_numbers():
    first, second = eegfuse.train(TRIALS, LABELS, sfreq=SFREQ, model="tiny+tiny").members
    assert not np.allclose(*(each.variables["params"]["spatial"] for each in (first, second)))


def test_the_same_command_changes_nothing_and_another_is_refused(pair):
    before = contents(pair.path)
    train(PAIR, CORPUS, pair.path, Workspace())
    with pytest.raises(InputError, match=r"tiny\.dropout was 0.1, now 0.3"):
        train(replace(PAIR, settings=SETTINGS | {"dropout": 0.3}), CORPUS, pair.path, Workspace())
    assert contents(pair.path) == before


@pytest.mark.slow
def test_a_run_that_stopped_between_its_members_resumes(pair, tmp_path, monkeypatch):
    original = Tiny.calibrate

    def calibrate(self, inputs, labels, layout):
        if layout.sfreq == 75:
            raise KeyboardInterrupt
        return original(self, inputs, labels, layout)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Tiny, "calibrate", calibrate)
        train(PAIR, CORPUS, tmp_path, Workspace())
    first = contents(tmp_path / "members/tiny")
    resumed = train(PAIR, CORPUS, tmp_path, Workspace())
    assert contents(tmp_path / "members/tiny") == first
    np.testing.assert_array_equal(resumed.predictions().probabilities, pair.predictions().probabilities)


def test_the_decoder_repeats_the_run_and_survives_a_file_a_pickle_and_stablehlo(pair, decoder, tmp_path):
    rows = pair.predictions()
    table = prediction.at_events(decoder, recordings_of((16, 16, 16))[1])
    np.testing.assert_allclose(
        [row[4:] for row in table.rows], rows.probabilities[rows.subjects == "1"], atol=1e-5
    )
    expected = decoder.predict_proba(TRIALS)
    decoder.save(tmp_path / "decoder.npz")
    for again in (eegfuse.load(tmp_path / "decoder.npz"), pickle.loads(pickle.dumps(decoder))):
        np.testing.assert_array_equal(again.predict_proba(TRIALS), expected)
        assert (again.model, list(again.named_members)) == ("tiny+tiny", ["tiny", "tiny_2"])
    decoder.save_stablehlo(tmp_path / "decoder.stablehlo")
    program = jax.export.deserialize(bytearray((tmp_path / "decoder.stablehlo").read_bytes()))
    np.testing.assert_allclose(program.call(*decoder.inputs(TRIALS)), expected, atol=1e-6)


@pytest.mark.parametrize("size", [7, 333])
def test_live_the_members_windows_end_together_whatever_the_chunks(decoder, size):
    signal = NEW.signal.copy()
    signal[0, 700] = np.nan
    live = eegfuse.SlidingDecoder(decoder, CHANNELS, SFREQ, step=0.5)
    found = [x for at in range(0, signal.shape[1], size) for x in live.push(signal[:, at : at + size])]
    # Alone, the slower member steps by whole samples only at 2 s.
    alone = [
        {round(x.time, 6): x.probabilities for x in sliding.slide_over(each, signal, CHANNELS, SFREQ, 2.0, 1)}
        for each in decoder.members
    ]
    by_time = {round(x.time, 6): x.probabilities for x in found}
    times = alone[0].keys() & alone[1].keys()
    assert len(times) > 5
    np.testing.assert_allclose(np.diff([time for time in by_time if time > 8]), 0.5)
    for time in times:
        np.testing.assert_allclose(by_time[time], (alone[0][time] + alone[1][time]) / 2, atol=1e-6)


def test_a_note_that_members_share_stands_once():
    copied = recordings_of((16,))[0]
    corpus = corpus_of([copied, replace(copied, session="2")])
    useless = DummyClassifier(strategy="constant", constant=0)
    notes = eegfuse.evaluate(corpus, model=[useless, useless, useless]).notes
    assert [sum(word in note for note in notes) for word in ("LEAK", "NOT LEARNT", "SIMULATED")] == [1, 1, 1]


@pytest.mark.slow
def test_held_out_trials_take_the_weight_from_a_member_that_is_always_sure_of_one_class():
    useless = DummyClassifier(strategy="constant", constant=0)
    corpus = corpus_of(recordings_of((80,)))
    equal, weighed = (
        eegfuse.evaluate(corpus, model=["tiny", useless], settings={"weights": weights})
        for weights in ("fixed", "held_out")
    )
    assert equal.accuracy == 0.5
    assert weighed.accuracy > 0.85
    assert weighed.results["branches"]["DummyClassifier"] == 0.5
    assert any("DummyClassifier: NOT LEARNT" in note for note in weighed.notes)
    one = eegfuse.train(corpus, model=["tiny", useless], settings={"weights": "held_out"})
    assert one.variables["fitted"]["weights"][0] > 0.7


def test_weights_stay_fixed_between_equal_members_and_near_that_on_few_trials():
    labels = np.array([0, 1])
    right, wrong = np.eye(2) * 0.8 + 0.1, 0.9 - np.eye(2) * 0.8
    equal, unequal = np.array([0.5, 0.5]), np.array([0.75, 0.25])
    for fixed in (equal, unequal):
        np.testing.assert_allclose(fused.fitted_weights([right, right], labels, fixed), fixed)
    few = fused.fitted_weights([right, wrong], labels, equal)[0]
    many = fused.fitted_weights(np.tile([right, wrong], (50, 1)), np.tile(labels, 50), equal)[0]
    assert 0.5 < few < 0.7 < 0.95 < many


@pytest.mark.slow
def test_shares_weigh_the_members_in_a_run_and_in_its_stored_decoder(tmp_path):
    corpus, recipe = corpus_of(recordings_of((20,))), {"model": "tiny+fbcsp", "settings": {"shares": "3,1"}}
    result = eegfuse.evaluate(corpus, workdir=tmp_path / "run", **recipe)
    first, second = (run.predictions().probabilities for run in Run(tmp_path / "run").members.values())
    assert np.abs(first - second).max() > 0.1
    np.testing.assert_allclose(result.probabilities, 0.75 * first + 0.25 * second, atol=1e-5)
    eegfuse.train(corpus, **recipe).save(tmp_path / "decoder.npz")
    for stored in ("run", "decoder.npz"):
        decoder = eegfuse.load(tmp_path / stored)
        assert decoder.method.shares == (3, 1)
        np.testing.assert_allclose(decoder.variables["fitted"]["weights"], [0.75, 0.25])
    np.testing.assert_allclose(create("ensemble+lda").fixed_weights * 12, [3, 1, 1, 1, 6])


@pytest.mark.slow
def test_ones_own_network_is_a_member_and_predicts_without_its_source(tmp_path):
    model = f"tiny+{__file__}:Power"
    result = eegfuse.evaluate(CORPUS, model=model, settings={"Power.epochs": 2}, workdir=tmp_path / "run")
    assert (result.results["model"], list(result.results["branches"])) == (
        "own:tiny+Power",
        ["tiny", "Power"],
    )
    expected = eegfuse.load(tmp_path / "run", 1, model=model).predict_proba(TRIALS)
    eegfuse.load(tmp_path / "run", 1).save(tmp_path / "decoder.npz")
    np.testing.assert_allclose(
        eegfuse.load(tmp_path / "decoder.npz").predict_proba(TRIALS), expected, atol=1e-6
    )
    with pytest.raises(InputError, match="Name all of it"):
        eegfuse.load(tmp_path / "run", 1, model=Power)


@pytest.mark.slow
def test_members_are_pretrained_by_name_and_one_that_cannot_be_says_so(pair, decoder, tmp_path):
    pooled = eegfuse.evaluate(CORPUS, model=["tiny", DummyClassifier()], pretrain="pooled", workdir=tmp_path)
    assert any("DummyClassifier has nothing to pretrain" in note for note in pooled.notes)
    assert [run.results["pretrain"] for run in Run(tmp_path).members.values()] == ["pooled", None]
    options = {"sfreq": SFREQ, "channels": CHANNELS, "model": "tiny+tiny"}
    still = SETTINGS | {"learning_rate": 1e-30}
    for source in (decoder, pair.path):
        started = eegfuse.train(TRIALS, LABELS, settings=still, pretrain=source, **options)
        for new, old in zip(started.members, decoder.members, strict=True):
            np.testing.assert_array_equal(*(x.variables["params"]["spatial"] for x in (new, old)))
    with pytest.raises(InputError, match="no fusion with the member tiny"):
        eegfuse.train(TRIALS, LABELS, pretrain=decoder.members[0], **options)


@pytest.mark.slow
def test_a_sweep_reaches_one_member_and_halves():
    space = {"tiny.learning_rate": [1e-30, 0.03], "tiny_2.learning_rate": [1e-30]}
    search = eegfuse.sweep(CORPUS, model="tiny+tiny", space=space, halving=True)
    assert search.points["tiny.learning_rate"][0] == 0.03
    assert search.accuracy > 0.7


def test_a_setting_goes_to_the_member_that_it_names_or_to_all_that_have_it():
    settings = create(
        "eegnet+eegfuse+shallow", {"shallow.kernel": "9", "kernel": "20", "causal": "true"}
    ).settings()
    assert (settings["eegnet.kernel"], settings["shallow.kernel"], settings["eegfuse.causal"]) == (
        20,
        9,
        True,
    )
    assert create("ensemble+lda").member_methods() == (*METHODS["ensemble"].member_methods(), METHODS["lda"])
    assert create("cnn1+cnn2", {"cnn1.recipe": "paper"}).member_methods() == (
        create("cnn1", {"recipe": "paper"}),
        create("cnn2"),
    )


@pytest.mark.parametrize(
    ("model", "settings", "cause"),
    [
        ("eegnet+", {}, "no model ''"),
        ("eegnet+eegnot", {}, "no model 'eegnot'"),
        (["eegnet"], {}, "at least two"),
        ("ensemble", {"eegnet.dropuot": 0.1}, r"Did you mean eegnet\.dropout"),
        ("ensemble", {"deep.dropout": 0.1}, "no setting 'deep.dropout'"),
        ("ensemble", {"shares": "1,1"}, "for each of eegfuse, eegnet, shallow, fbcnet; got 1,1"),
        ("lda+fbcsp", {"shares": "1,0"}, "above 0"),
        ("ensemble", {"mixup": 0.2}, "In the member eegfuse"),
        ("ensemble", {"weights": "best"}, "one of fixed, held_out"),
    ],
)
def test_a_wrong_name_or_setting_is_refused(model, settings, cause):
    with pytest.raises(InputError, match=cause):
        Experiment(resolve(model), settings).method()


def test_a_plus_in_a_path_fuses_nothing(tmp_path):
    (source := tmp_path / "c++" / "mine.py").parent.mkdir()
    source.write_text("from sklearn.dummy import DummyClassifier\nguess = DummyClassifier()\n")
    assert resolve(f"{source}:guess").title == "guess"
    assert resolve(f"lda+{source}:guess + fbcsp").title == "lda+guess+fbcsp"


def test_what_takes_one_model_names_the_members(decoder):
    with pytest.raises(InputError, match="one member at a time: tiny, tiny_2"):
        eegfuse.load_model(decoder)


@pytest.mark.slow
def test_a_fusion_is_trained_again_from_its_folder_as_an_audit_does_and_is_explained(pair, tmp_path):
    again = train(replace(pair.experiment, settings={"causal": False}), CORPUS, tmp_path, Workspace())
    assert again.results["model"] == "tiny+tiny"
    assert again.method == pair.method.changed({"causal": False})
    maps = eegfuse.explain(pair.path, CORPUS, perturbations=32).by_branch
    np.testing.assert_allclose(maps["model"], (maps["tiny"] + maps["tiny_2"]) / 2)
    assert "tiny_2" in (pair.path / "report.html").read_text(encoding="utf-8")


def test_the_ensemble_is_blind_to_slow_waves():
    time = np.arange(20 * 250) / 250
    for method in METHODS["ensemble"].member_methods():
        for causal in (False, True):
            wanted = replace(method, causal=causal, robust=False).preprocessing(("C3",), (0.0, 4.0))
            settled = replace(wanted, sfreq=wanted.rate_for(250))
            slow, mu = (
                settled.apply(np.sin(2 * np.pi * hertz * time)[None], 250)[0, 400:-400].std()
                for hertz in (2, 11)
            )
            assert slow < 0.02 * mu
    assert METHODS["ensemble"].settings()["eegfuse.slow_rate"] == 0
