"""The pretrained decoder, on simulated rhythms and on real ones."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import eegfuse
import eegfuse_datasets
from eegfuse import InputError
from eegfuse.analysis.audit.findings import on_leaks
from eegfuse.analysis.audit.leaks import find_leaks
from eegfuse.analysis.explain.perturbation import Perturber
from eegfuse.analysis.scores import Scored
from eegfuse.data.channels import MOTOR, mirrored, motor_places
from eegfuse.data.recording import Corpus, Event, Recording
from eegfuse.data.trials import Layout
from eegfuse.evaluation.experiment import Experiment
from eegfuse.layers._fast.lowering import traced_for
from eegfuse.methods.anycap import AnyCap, caps, recipe, weights
from eegfuse.methods.anycap.adaptation import adapted
from eegfuse.runs.folder import Run
from eegfuse.signal.epoching import cut_trials
from tests.decoding_tools import launch, private_lsl, read_rows, write_fif

SFREQ = 128
CAP = ("Fp1", "C4", "Cz", "C3", "Oz")
THREE = ("C3", "Cz", "C4")


def recording(session=1, channels=CAP, quiet=("C4", "C3"), subject="1"):
    """Mu on C3 and C4. Imagining the left hand weakens it on the first of `quiet`, the right on the other."""
    random = np.random.default_rng(session)
    labels = random.permutation(np.arange(32) % 2)
    signal = random.normal(0, 5, (len(channels), (5 * len(labels) + 3) * SFREQ))
    time, cues = np.arange(signal.shape[1]) / SFREQ, (2 + 5 * np.arange(len(labels))) * SFREQ
    for label, name in enumerate(quiet):
        size = np.full(len(time), 6.0)
        for cue in cues[labels == label]:
            size[cue : cue + 4 * SFREQ] = 2
        signal[channels.index(name)] += size * np.sin(2 * np.pi * (10.6 + 0.7 * label) * time)
    events = tuple(Event(int(cue), ("left", "right")[label]) for cue, label in zip(cues, labels, strict=True))
    return Recording(signal.astype(np.float32), SFREQ, channels, events, subject, str(session))


def corpus(classes=("left", "right"), **how):
    return Corpus("rhythms", lambda: (recording(n, **how) for n in (1, 2)), classes, simulated=True)


def trials_of(whole, seconds=4):
    trials = np.stack([whole.signal[:, cue : cue + seconds * SFREQ] for cue, *_ in whole.events])
    return trials, np.array([event.name for event in whole.events])


@pytest.mark.slow
def test_it_needs_no_label_and_says_what_it_used():
    result = eegfuse.evaluate(corpus(classes=("right", "left")), model="anycap", train_trials=0)
    assert result.accuracy > 0.9
    assert "anycap used the electrodes C3, Cz, C4, with" in str(result.notes)
    assert "Aligned: unlabelled test trials" in str(result.notes) and "LEAK" not in str(result.notes)
    past = eegfuse.evaluate(corpus(), model="anycap", train_trials=0, align="past")
    assert past.accuracy > 0.8 and "earlier trials of its session only" in str(past.notes)


@pytest.mark.slow
def test_it_adapts_to_a_person_whom_the_weights_get_wrong():
    unusual = corpus(quiet=("C3", "C4"))
    assert eegfuse.evaluate(unusual, model="anycap", train_trials=0).accuracy < 0.1
    assert eegfuse.evaluate(unusual, model="anycap").accuracy > 0.9


@pytest.mark.slow
def test_a_run_without_training_trials_is_explained_on_its_test_trials(monkeypatch, tmp_path):
    eegfuse.evaluate(corpus(), model="anycap", train_trials=0, workdir=tmp_path)
    perturbed, correlations = [], Perturber.correlations
    monkeypatch.setattr(Perturber, "correlations", lambda *x: perturbed.append(x[2]) or correlations(*x))
    eegfuse.explain(tmp_path, corpus(), perturbations=32)
    assert len(np.unique(perturbed[0], axis=0)) == 32


@pytest.mark.slow
def test_a_score_on_seen_people_is_still_of_the_same_test_trials(monkeypatch, tmp_path):
    for name, seen in (("new", []), ("seen", ["1"])):
        monkeypatch.setattr(AnyCap, "has_seen", lambda *_, seen=seen: seen)
        eegfuse.evaluate(corpus(), model="anycap", train_trials=0, workdir=tmp_path / name)
    new, seen = (Scored(Run(tmp_path / name), name) for name in ("new", "seen"))
    assert "LEAKS" in seen.protocol and seen.test_set == new.test_set


def test_a_few_trials_of_noise_cost_little():
    random = np.random.default_rng(0)
    is_right, features = np.arange(2010) % 2 == 1, random.standard_normal((2010, 60))
    features[:, 0] = 1.4 * features[:, 0] + np.where(is_right, 1, -1)
    fitted, bias = adapted(features[:10], random.permutation(is_right[:10]), 20, np.eye(1, 60)[0], 0, False)
    before, after = (np.mean((x > 0) == is_right) for x in (features[:, 0], features @ fitted + bias))
    assert after > before - 0.04


def test_balanced_classes_move_the_bias_less():
    features, is_right = np.random.default_rng(0).standard_normal((200, 5)), np.arange(200) < 180
    plain, balanced = (adapted(features, is_right, 2, np.zeros(5), 0, each)[1] for each in (False, True))
    assert plain > 0.5 and abs(balanced) < 0.2


@pytest.mark.slow
def test_swapping_the_sides_swaps_the_classes_and_slow_waves_do_nothing():
    layout, method = Layout(("FC3", "FC4", *THREE), 80.0, 320, ("left", "right")), AnyCap()
    apply, variables = jax.jit(method.model(layout).apply), method.ready_variables(layout)
    signal = np.random.default_rng(0).standard_normal((4, 5, 320), np.float32)
    logits = apply(variables, signal).logits
    assert np.abs(logits).max() > 0.05
    chex.assert_trees_all_close(
        apply(variables, signal[:, mirrored(layout.channels)]).logits, -logits, atol=1e-5
    )
    signal[:, 2] += np.sin(2 * np.pi * np.arange(320) / 80)
    chex.assert_trees_all_close(apply(variables, signal).logits, logits, atol=0.01)
    with traced_for("tpu"):
        text = jax.export.export(apply, platforms=["cuda", "tpu"])(variables, signal).mlir_module()
    assert not re.search("callback|custom_call @(?!Sharding)", text)


def test_electrodes_between_the_places_take_free_ones_alike_on_both_sides():
    dense = [f"{row}{n}{h}" for row in ("FC", "FCC", "C", "CCP", "CP") for n in (1, 3, 5) for h in ("", "h")]
    assert list(motor_places([*MOTOR, *dense, "Fp1", "T7"])) == list(MOTOR)
    random = np.random.default_rng(0)
    for _ in range(50):
        left = random.choice(dense, random.integers(1, 12), replace=False).tolist()
        right = [re.sub(r"\d", lambda digit: str(int(digit[0]) + 1), name) for name in left]
        places = motor_places(random.permutation(left + right).tolist())
        assert places and motor_places(list(places)) == places and len(set(places.values())) == len(places)
        for name, partner in zip(left, right, strict=True):
            assert (name in places) == (partner in places)
            assert name not in places or places[name] % 7 == 6 - places[partner] % 7 < 3


@pytest.mark.parametrize(
    ("channels", "classes", "missing"),
    [
        (("C3", "Cz", "P4"), ("left", "right"), "none on the right among C3, Cz, P4"),
        (("Fp1", "Fp2"), ("left", "right"), "none on the left or the right"),
        (THREE, ("left", "right", "feet"), "it cannot tell feet"),
        (THREE, ("left_foot", "right_hand"), "none is named as the left hand\\."),
        (THREE, ("769", "770"), "none is named as the left hand or the right hand"),
    ],
)
def test_it_says_what_is_missing(channels, classes, missing):
    assert re.search(missing, AnyCap().objection(channels, classes))
    with pytest.raises(InputError, match=missing):
        AnyCap().model(Layout(channels, 80.0, 320, classes))


def test_usual_names_and_choices_are_understood():
    for pair in ("left_hand right_hand", "L R", "LeftFist RightFist", "LEFT RIGHT", "lefthand righthand"):
        assert caps.right_hand(pair.split()) == 1
    assert caps.usable(["emotiv"]) == ("FC5", "FC6") and caps.usable(["c4", "Fp1", "C3"]) == ("C3", "c4")
    with pytest.raises(InputError, match="lies over a motor area"):
        eegfuse.evaluate(corpus(channels=("O1", "O2"), quiet=("O1", "O2")), model="anycap", train_trials=0)
    with pytest.raises(InputError, match="needs whitened trials"):
        Experiment("anycap", {"align": "false"}).completed_by(corpus())
    assert [each.align for each in Experiment("anycap+lda").members().values()] == [True, False]


def test_seen_people_are_known_by_number_and_by_any_of_their_files():
    method, files = AnyCap(), AnyCap().pretrained.people
    assert method.has_seen(replace(corpus(), name="physionet"), ["3", "15", "109"]) == ["3"]
    named = replace(corpus(), checksums={"S003/S003R07.edf": files["3"][6], "S090/S090R04.edf": "new"})
    assert method.has_seen(named, ["S003", "S090"]) == ["S003"]
    assert method.has_seen(replace(corpus(), checksums={"anna.edf": files["3"][3]}), ["anna"]) == ["anna"]
    assert method.has_seen(corpus(), ["3"]) == []


@pytest.mark.slow
def test_real_files_of_a_seen_person_leak_as_recordings_too(real_data, tmp_path):
    for run in ("04", "08"):
        shutil.copy(next(real_data.glob(f"eegmmidb/**/S007R{run}.edf")), tmp_path / f"me_run{run}.edf")
    data = eegfuse_datasets.load("recordings", data_dir=tmp_path, classes={"T1": "left", "T2": "right"})
    how = {"protocol": "runs", "picks": THREE, "train_trials": 0, "workdir": tmp_path / "run"}
    assert "LEAK: the weights of anycap" in str(eegfuse.evaluate(data, model="anycap", **how).notes)
    run = Run(tmp_path / "run")
    assert run.results["leaks"]
    assert "weights have seen" in str(on_leaks(Scored(run, "run"), find_leaks(run, data)))


@pytest.mark.slow
def test_the_shipped_weights_read_another_laboratorys_rhythms(real_data):
    folder = real_data / "bciiv2b-epochs"
    data = eegfuse_datasets.load(
        "recordings",
        data_dir=folder,
        classes=["left", "right"],
        sessions=["2", "3"],
        subjects=["1", "4", "5"],
    )
    assert eegfuse.evaluate(data, model="anycap", train_trials=0).accuracy > 0.74


@pytest.mark.slow
def test_a_stored_run_keeps_its_predictions_without_its_weights_file(tmp_path):
    shipped, file = AnyCap().pretrained, tmp_path / "other.npz"
    opposite = {
        name: -x[:1] if "linear" in name or name == "output" else x[:1] for name, x in shipped.arrays.items()
    }
    weights.Weights(opposite, {}).save(file)
    settings = {"weights_file": str(file)}
    eegfuse.evaluate(corpus(), model="anycap", settings=settings, train_trials=0, workdir=tmp_path / "run")
    file.unlink()
    eegfuse.load(tmp_path / "run").save(tmp_path / "decoder.npz")
    trials, labels = trials_of(recording(2))
    predicted = eegfuse.load(tmp_path / "decoder.npz").predict(trials, sfreq=SFREQ, channels=CAP)
    assert np.mean(predicted == labels) < 0.1


@pytest.mark.slow
def test_other_weights_neither_resume_a_run_nor_start_from_it(tmp_path):
    arrays, file, run = AnyCap().pretrained.arrays, tmp_path / "other.npz", tmp_path / "run"
    weights.Weights(arrays | {"linear": -arrays["linear"]}, {}).save(file)
    how = {"model": "anycap", "settings": {"weights_file": str(file)}, "train_trials": 0}
    eegfuse.evaluate(corpus(), workdir=run, **how)
    others = corpus(subject="2")
    eegfuse.evaluate(others, pretrain=run, **how)
    with pytest.raises(InputError, match="has other weights of anycap"):
        eegfuse.evaluate(others, model="anycap", pretrain=run, train_trials=0)
    eegfuse.evaluate(corpus(), workdir=run, **how)
    weights.Weights(arrays, {}).save(file)
    with pytest.raises(InputError, match="has been overwritten"):
        eegfuse.evaluate(corpus(), workdir=run, **how)


def test_the_weights_are_small_and_a_wrong_file_is_refused(tmp_path):
    assert sum(path.stat().st_size for path in Path(weights.__file__).parent.glob("*.npz")) < 2e6
    np.savez(tmp_path / "other.npz", x=np.zeros(3))
    (tmp_path / "text.npz").write_text("weights")
    weights.Weights({"linear": np.zeros((1, 2))}, {}).save(tmp_path / "part.npz")
    for name in ("other", "text", "part", "absent"):
        with pytest.raises(InputError, match="no weights"):
            weights.read_weights(str(tmp_path / f"{name}.npz"))


@pytest.mark.slow
def test_the_recipe_learns_from_its_trials():
    """Its labels are the wrong way round, so that the result cannot come from the first weights' shape."""
    method, unusual = AnyCap(), corpus(channels=MOTOR, quiet=("C3", "C4"))
    arrays = recipe.train(cut_trials(unusual, method.preprocessing(("all",), (0.0, 2.0))), 1, 40)
    decoder = eegfuse.load("anycap").for_cap(THREE)
    one = {name: np.repeat(x, len(method.pretrained.arrays[name]), axis=0) for name, x in arrays.items()}
    decoder = replace(decoder, variables={"fitted": decoder.variables["fitted"] | {"pretrained": one}})
    trials, labels = trials_of(recording(3, quiet=("C3", "C4")))
    assert np.mean(decoder.predict(trials, sfreq=SFREQ, channels=CAP) == labels) > 0.9


@pytest.mark.slow
def test_the_ready_decoder_takes_any_cap_and_length(tmp_path):
    decoder, (trials, labels) = eegfuse.load("anycap"), trials_of(recording(), 3)
    form = {"sfreq": SFREQ, "channels": CAP}
    assert isinstance(decoder, eegfuse.Decoder) and np.mean(decoder.predict(trials, **form) == labels) > 0.9
    fixed = decoder.aligned_to(trials, **form)
    assert fixed.channels == THREE and fixed.predict(trials[:1]) == labels[:1]
    with pytest.raises(InputError, match="needs both"):
        decoder.predict(trials)
    with pytest.raises(InputError, match="for_cap"):
        decoder.save(tmp_path / "any.npz")


@pytest.mark.slow
def test_the_commands_decode_a_stream_without_cues_and_a_file(tmp_path, capsys):
    private_lsl()
    whole = recording()
    file = write_fif(tmp_path / "me_raw.fif", whole)
    launch("online", "anycap", f"--replay={file}", "--speed=0", f"--out={tmp_path / 'live.csv'}")
    assert "anycap uses the electrodes C3, Cz, C4" in capsys.readouterr().out
    rows = read_rows(tmp_path / "live.csv")
    times = np.array([float(row["time"]) for row in rows])
    assert times[0] == pytest.approx(15, abs=0.5)
    right = [
        rows[np.abs(times - cue / SFREQ - 3.5).argmin()]["prediction"] == name
        for cue, name, _ in whole.events[3:]
    ]
    assert np.mean(right) > 0.9
    launch("predict", "anycap", file, f"--out={tmp_path / 'trials.csv'}")
    assert np.mean([row["label"] == row["prediction"] for row in read_rows(tmp_path / "trials.csv")]) > 0.9


@pytest.mark.slow
def test_a_calibration_goes_on_from_it(tmp_path):
    start = "--model=anycap", "--classes=left,right", "--window=0,4"
    private_lsl()
    file = write_fif(tmp_path / "me_raw.fif", recording())
    launch("online", *start, f"--replay={file}", "--speed=0", "--seconds=1", f"--workdir={tmp_path / 'me'}")
    decoder = eegfuse.load(tmp_path / "me" / "decoder.npz")
    assert decoder.aligned and decoder.channels == THREE
    assert np.count_nonzero(decoder.variables["fitted"]["own"]["weights"]) > 1
