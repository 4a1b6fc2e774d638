"""Decoders from run folders: loading, launch.predict and launch.export, on simulated recordings."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict, unflatten_dict

import eegfuse
import eegfuse_datasets
from eegfuse import InputError
from eegfuse.data.recording import Event
from eegfuse.data.trials import Layout
from eegfuse.decoding import inference
from eegfuse.evaluation.experiment import Experiment
from eegfuse.io.collection import open_recordings
from eegfuse.live import prediction, sliding
from eegfuse.methods.registry import create
from eegfuse.runs.train import Workspace, train
from eegfuse.signal.alignment import whitener
from eegfuse.signal.epoching import cut_windows
from tests import standins
from tests.decoding_tools import (
    CHANNELS,
    CLASSES,
    SFREQ,
    SMALL_EEGNET,
    corpus_of,
    launch,
    read_rows,
    simulated,
    trials_of,
    write_fif,
)

CODES = ("769", "770")
FUSION_SIZES = ("filters", "kernels", "separable_filters", "separable_kernels")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    for subject in (1, 2):
        write_fif(folder / f"sub-{subject}_raw.fif", simulated(subject, trials=16, names=CODES))
    return folder


@pytest.fixture(scope="module")
def run(study, tmp_path_factory):
    classes = dict(zip(CODES, CLASSES, strict=True))
    corpus = replace(open_recordings(study, classes=classes), source={"classes": classes})
    experiment = Experiment("eegnet", SMALL_EEGNET | {"epochs": 40}, "kfold", 2, window=(0.0, 2.0))
    return train(experiment, corpus, tmp_path_factory.mktemp("run"), Workspace())


@pytest.fixture(scope="module")
def decoder(run):
    return eegfuse.load(run.path, 2)


@pytest.fixture(scope="module")
def exported(run, tmp_path_factory):
    path = tmp_path_factory.mktemp("exported") / "decoder.npz"
    launch("export", run.path, "--subject=2", f"--out={path}")
    return path


def probabilities_in(rows):
    return np.array([[float(row[f"p_{name}"]) for name in CLASSES] for row in rows])


@pytest.mark.slow
def test_predict_repeats_the_run_s_own_test_predictions(run, study, tmp_path, capsys):
    out = tmp_path / "out.csv"
    launch(
        "predict",
        run.path,
        study / "sub-2_raw.fif",
        "--subject=02",
        "--fold=subject 2 fold 2",
        f"--out={out}",
    )
    rows, stored = read_rows(out), run.predictions()
    np.testing.assert_allclose(
        probabilities_in(rows)[8:], stored.probabilities[stored.subjects == "2"][8:], atol=1e-5
    )
    assert [(row["time"], row["event"]) for row in rows] == [
        (str(event.sample / SFREQ), event.name) for event in simulated(2, trials=16, names=CODES).events
    ]
    assert {(row["event"], row["label"]) for row in rows} == {("769", "left"), ("770", "right")}
    assert "NOT A TEST SCORE" in capsys.readouterr().out


def test_predict_matches_channels_by_name_and_converts_the_rate(exported, tmp_path, capsys):
    new = simulated(5, trials=8, sfreq=200, names=("T1", "T2"))
    signal = np.vstack([new.signal[::-1], new.signal[:1]])
    path = write_fif(
        tmp_path / "a.fif", replace(new, signal=signal, channels=("pz", "C4..", "EEG Cz", "c3", "O1"))
    )
    launch("predict", exported, path, "--classes=T1:left,T2:right", f"--out={tmp_path / 'out.csv'}")
    printed = capsys.readouterr()
    assert "8 of 8 labelled trials are right (100.0%).\n" in printed.out
    assert "resampled from 200 to 128 Hz" in printed.err
    with pytest.raises(InputError, match="needs channel C3, Pz, but"):
        launch("predict", exported, path, "--eeg_channels=2,3", f"--out={tmp_path / 'other.csv'}")
    assert not (tmp_path / "other.csv").exists()


def test_predict_slides_over_a_recording_without_events(exported, tmp_path):
    path = write_fif(tmp_path / "a.fif", replace(simulated(trials=2), events=()))
    launch("predict", exported, path, f"--out={tmp_path / 'out.csv'}")
    assert [float(row["time"]) for row in read_rows(tmp_path / "out.csv")] == np.arange(2, 8.1, 0.5).tolist()


def test_unknown_events_are_all_decoded_and_those_without_signal_are_reported(decoder):
    recording = replace(simulated(trials=2), events=(Event(10, "a"), Event(300, "b"), Event(1000, "c")))
    table = prediction.at_events(decoder, recording)
    assert [row[1:3] for row in table.rows] == [["a", ""], ["b", ""]]
    assert any("1 of 3 events have no row" in note for note in table.notes)
    with pytest.raises(InputError, match="names d, but the events are: a, b, c"):
        prediction.at_events(decoder, recording, {"d": "left"})
    with pytest.raises(InputError, match="too short"):
        prediction.on_sliding_window(decoder, replace(recording, signal=recording.signal[:, :200]), 0.5, 1)


@pytest.mark.parametrize("causal", [True, False])
def test_a_sliding_window_sees_what_a_trial_cut_there_would(decoder, causal):
    chosen = replace(decoder, preprocessing=replace(decoder.preprocessing, causal=causal, standardise=True))
    recording = simulated(3, trials=10)
    recording.signal[1, 700:704] = np.nan
    decisions = sliding.slide_over(chosen, recording.signal, CHANNELS, SFREQ, 0.75, 3)
    starts = [*range(0, 700 - 255, 96), *range(704, recording.signal.shape[1] - 255, 96)]
    assert [decision.time for decision in decisions] == [(start + 256) / SFREQ for start in starts]
    expected = chosen.decode(np.array(cut_windows(recording, starts, chosen.preprocessing)))
    np.testing.assert_array_equal([decision.probabilities for decision in decisions], expected)
    after_gap = decisions[5:]
    names = [decision.prediction for decision in after_gap]
    assert after_gap[0].vote == names[0]
    assert [d.vote for d in after_gap[2:]] == [sorted(names[i : i + 3])[1] for i in range(len(names) - 2)]
    assert any(decision.vote != decision.prediction for decision in after_gap)


@pytest.mark.parametrize(
    ("sfreq", "step", "aligned"), [(128, 0.3, False), (250, 2.5, False), (100, 0.5, True)]
)
def test_decisions_do_not_depend_on_the_chunks(decoder, sfreq, step, aligned):
    chosen, signal = replace(decoder, aligned=aligned), simulated(4, trials=8, sfreq=sfreq).signal
    signal[0, [0, 1000, 1001, 1400]] = np.nan
    whole = sliding.slide_over(chosen, signal, CHANNELS, sfreq, step, 5)
    assert len(whole) > 4
    for seed in range(3):
        cuts = np.random.default_rng(seed).integers(0, signal.shape[1], 150)
        live = eegfuse.SlidingDecoder(chosen, CHANNELS, sfreq, step=step, vote=5)
        chunks = np.split(signal, np.sort([*cuts, 1000 + seed, 1000 + seed]), axis=1)
        decisions = [decision for chunk in chunks for decision in live.push(chunk)]
        assert [decision[:3] for decision in decisions] == [decision[:3] for decision in whole]
        np.testing.assert_allclose(
            [d.probabilities for d in decisions], [d.probabilities for d in whole], atol=1e-6
        )


def test_an_aligned_sliding_window_is_whitened_by_all_signal_so_far(decoder):
    signal = simulated(4, trials=4).signal
    decisions = sliding.slide_over(replace(decoder, aligned=True), signal, CHANNELS, SFREQ, 1.0, 1)
    assert [decision.time for decision in decisions] == [10, 11, 12, 13, 14]
    past = decoder.preprocessing.apply(signal, SFREQ)[None, :, : 11 * SFREQ]
    expected = decoder.decode(whitener(past) @ past[..., -256:])
    np.testing.assert_allclose(decisions[1].probabilities, expected[0], atol=1e-4)


def test_a_zero_phase_decoder_is_refused_for_chunks(decoder):
    zero_phase = replace(decoder, preprocessing=replace(decoder.preprocessing, causal=False))
    with pytest.raises(InputError, match="causal=true"):
        eegfuse.SlidingDecoder(zero_phase, CHANNELS, SFREQ)
    with pytest.raises(InputError, match=r"\(4 channels, samples\), got \(10, 4\)"):
        eegfuse.SlidingDecoder(decoder, CHANNELS, SFREQ).push(np.zeros((10, 4)))


def test_choosing_a_model_of_a_run(run, tmp_path):
    assert "fold 'subject 2 fold 1', seed 0" in eegfuse.load(run.path, "2").notes[0]
    for choice, message in [
        ({}, "Choose a --subject: 1, 2"),
        ({"subject": 3}, "no model for subject 3"),
        ({"subject": 1, "fold": "x"}, "'subject 1 fold 1', 'subject 1 fold 2'"),
        ({"subject": 1, "seed": 1}, "no seed 1"),
    ]:
        with pytest.raises(InputError, match=message):
            eegfuse.load(run.path, **choice)
    with pytest.raises(InputError, match="not a run folder"):
        eegfuse.load(tmp_path)


def test_an_aligned_run_across_subjects_repeats_its_predictions(tmp_path):
    recordings = [simulated(seed, trials=16, subject=str(seed)) for seed in (1, 2)]
    experiment = Experiment("lda", {"ridge": 30.0}, "cross_subject", align=True)
    run = train(experiment, corpus_of(*recordings), tmp_path, Workspace())
    decoder = eegfuse.load(tmp_path)
    assert "SIMULATED" in decoder.notes[1]
    table = prediction.at_events(decoder, recordings[0])
    np.testing.assert_allclose(
        [row[4:] for row in table.rows], run.predictions().probabilities[:16], atol=1e-5
    )
    assert "own 16 unlabelled trials" in table.notes[0]
    trials = trials_of(recordings[0])[0]
    decoder.aligned_to(trials).save(tmp_path / "fixed.npz")
    loaded = eegfuse.load(tmp_path / "fixed.npz")
    np.testing.assert_allclose(loaded.predict_proba(trials[:1]), decoder.predict_proba(trials)[:1], atol=1e-6)


def test_alignment_by_the_past_is_scored_as_it_would_run_live(tmp_path):
    recordings = [simulated(seed, trials=16, subject=str(seed)) for seed in (1, 2)]
    experiment = Experiment("lda", {"ridge": 30.0, "causal": True}, "cross_subject", align="past")
    run = train(experiment, corpus_of(*recordings), tmp_path / "run", Workspace())
    eegfuse.load(run.path).save(tmp_path / "decoder.npz")
    decoder, scored = eegfuse.load(tmp_path / "decoder.npz"), run.predictions().probabilities
    so_far = replace(recordings[0], signal=recordings[0].signal[:, : recordings[0].events[6].sample])
    np.testing.assert_allclose(
        [row[4:] for row in prediction.at_events(decoder, so_far).rows], scored[:6], atol=1e-5
    )
    with_hindsight = prediction.at_events(replace(decoder, aligned=True), so_far).rows
    assert np.abs([row[4:] for row in with_hindsight] - scored[:6]).max() > 1e-3


def exported_from(corpus, source, protocol, folder):
    experiment = Experiment("lda", {"ridge": 30.0}, protocol, channels=("C3", "Cz", "C4"))
    run = train(experiment, replace(corpus, source=source), folder / "run", Workspace())
    launch("export", run.path, f"--out={folder / 'decoder.npz'}", "--nostablehlo")
    return run


def predicted(decoder, file, *flags):
    launch("predict", decoder, file, f"--out={file.with_name('out.csv')}", *flags)
    return read_rows(file.with_name("out.csv"))


def test_a_physionet_run_knows_the_cues_by_the_file_s_run_number(tmp_path, capsys):
    cues = {run: standins.write_physionet_run(tmp_path, 1, run, n_trials=4).cues for run in (4, 6, 8)}
    corpus = eegfuse_datasets.load("physionet", data_dir=tmp_path, cache_dir=tmp_path / "cache")
    run = exported_from(corpus, {"name": "physionet"}, "runs", tmp_path)
    hands = {"T1": "left_hand", "T2": "right_hand"}
    for decoder in (run.path, tmp_path / "decoder.npz"):
        rows = predicted(decoder, tmp_path / "S001" / "S001R04.edf")
        assert [(row["event"], row["label"]) for row in rows] == [(text, hands[text]) for _, text in cues[4]]
    rows = predicted(run.path, tmp_path / "S001" / "S001R06.edf")
    assert [(row["event"], row["label"]) for row in rows] == [(text, "") for _, text in cues[6]]
    assert "cues are feet, hands" in capsys.readouterr().err
    rows = predicted(run.path, tmp_path / "S001" / "S001R04.edf", "--classes=T0:left_hand")
    assert {row["event"] for row in rows} == {"T0"}


def test_a_2a_run_knows_the_cues_in_either_form_of_its_files(tmp_path):
    gdf, mat = (
        standins.write_bciiv2a(tmp_path / form, [1], small=True, form=form) for form in ("gdf", "mat")
    )
    source = {"name": "bciiv2a", "classes": {"769": "left", "right_hand": "right"}}
    corpus = eegfuse_datasets.load(**source, data_dir=gdf, cache_dir=tmp_path / "cache")
    scored, decoder = (
        exported_from(corpus, source, "sessions", tmp_path).predictions(),
        tmp_path / "decoder.npz",
    )
    for file in (gdf / "A01E.gdf", mat / "A01E.mat"):
        rows = predicted(decoder, file)
        assert [row["label"] for row in rows] == [CLASSES[label] for label in scored.labels]
        np.testing.assert_allclose(probabilities_in(rows), scored.probabilities, atol=1e-4)
    assert {(row["event"], row["label"]) for row in predicted(decoder, gdf / "A01T.gdf")} == {
        ("769", "left"),
        ("770", "right"),
    }
    (gdf / "true_labels" / "A01E.mat").unlink()
    assert [(row["event"], row["label"]) for row in predicted(decoder, gdf / "A01E.gdf")] == [
        ("783", "")
    ] * 24
    (mat / "A01E.mat").write_bytes(b"MATLAB")
    with pytest.raises(InputError, match="cannot be read as a file of BCI IV-2a"):
        predicted(decoder, mat / "A01E.mat")


@pytest.mark.slow
def test_an_exported_decoder_gives_the_same_probabilities_in_a_new_process(decoder, exported, tmp_path):
    trials = trials_of(simulated(7, trials=6))[0]
    np.savez(tmp_path / "given.npz", trials=trials, inputs=decoder.inputs(trials))
    code = """if True:
        import json, pathlib, sys, jax, numpy
        path, given = pathlib.Path(sys.argv[1]), numpy.load(sys.argv[2])
        network = jax.export.deserialize(bytearray(path.with_suffix(".stablehlo").read_bytes()))
        alone = network.call(given["inputs"]).tolist()
        assert not {"eegfuse", "flax"} & set(sys.modules)
        import eegfuse
        print(json.dumps([alone, eegfuse.load(path).predict_proba(given["trials"]).tolist()]))
    """
    command = [sys.executable, "-c", code, exported, tmp_path / "given.npz"]
    for found in json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout):
        np.testing.assert_allclose(found, decoder.predict_proba(trials), atol=1e-5)
    assert exported.stat().st_size < 10_000
    assert set(eegfuse.load(exported).variables) == {"params", "fitted", "batch_stats"}
    module = jax.export.deserialize(bytearray(exported.with_suffix(".stablehlo").read_bytes())).mlir_module()
    assert str(Path(eegfuse.__file__).parent) not in module


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("eegnet_fusion", dict.fromkeys(FUSION_SIZES, (2, 4))),
        ("atcnet", {"filters": 2, "kernels": (8, 4), "windows": 2}),
    ],
)  # fmt: skip
def test_the_split_program_agrees_with_the_plain_model(name, settings):
    method, layout, rng = (
        create(name, settings),
        Layout(CHANNELS, SFREQ, 160, CLASSES),
        np.random.default_rng(0),
    )
    model, inputs = method.model(layout), rng.standard_normal((1, 4, 160), np.float32)
    shapes = flatten_dict(jax.eval_shape(model.init, jax.random.key(0), inputs))
    values = {path: rng.normal(0, 0.4, leaf.shape).astype(np.float32) for path, leaf in shapes.items()}
    variables = unflatten_dict({path: abs(v) + 0.3 if path[-1] == "var" else v for path, v in values.items()})
    expected = jax.jit(lambda v, x: inference.one_trial(model, v, x))(variables, inputs[0])
    assert 1e-3 < expected[0] < 1 - 1e-3
    chex.assert_trees_all_close(
        inference.predictor(method, layout, variables, (4, 160))(inputs[0]), expected, rtol=1e-4
    )


def test_files_that_are_not_sound_decoders_are_refused(exported, study, tmp_path):
    with np.load(exported) as archive:
        arrays = dict(archive)
    header, weight = json.loads(str(arrays["header"])), "variables/params/network/classifier/kernel"
    cases = {
        "format version 5; this eegfuse reads up to 4": arrays
        | {"header": json.dumps(header | {"format_version": 5})},
        "no model 'future'": arrays | {"header": json.dumps(header | {"model": "future"})},
        "damaged .*shape": arrays | {weight: arrays[weight][1:]},
        "damaged .*training signal": arrays | {"profile/sizes": arrays["profile/sizes"][:, 1:]},
        "damaged .*allow_pickle": arrays | {weight: np.array([print], object)},
        "damaged": {name: value for name, value in arrays.items() if not name.endswith("mixed_norm/bias")},
        "not a decoder": {"data": np.zeros(3)},
    }
    for message, content in cases.items():
        np.savez(tmp_path / "bad.npz", **content)
        with pytest.raises(InputError, match=message):
            eegfuse.load(tmp_path / "bad.npz")
    (tmp_path / "cut.npz").write_bytes(exported.read_bytes()[:3000])
    for path in (tmp_path / "cut.npz", study / "sub-1_raw.fif"):
        with pytest.raises(InputError, match="not a decoder"):
            eegfuse.load(path)


def test_the_commands_refuse_mistakes_before_they_write(run, exported, study):
    file = study / "sub-1_raw.fif"
    for arguments, message in [
        (["predict", exported, "--out=a.csv"], "Name a decoder and a recording"),
        (["predict", exported, file], "--out=decisions.csv"),
        (["predict", exported, file, f"--out={file}"], "would replace"),
        (["predict", run.path, file, f"--out={run.path / 'predictions.csv'}"], "would replace"),
        (["predict", exported, file, "--out=a.csv", "--vote=3"], "give --step too"),
        (["predict", exported, file, "--out=a.csv", "--step=1", "--vote=2"], "one of 1, 3, 5"),
        (["predict", exported, file, "--out=a.csv", "--step=0"], "above 0"),
        (["predict", exported, file, "--out=a.csv", "--subject=1"], "single model"),
        (["export", run.path, f"--out={study}"], "is a folder"),
        (["export", study / "none", "--out=a.npz"], "no run folder or decoder"),
    ]:
        with pytest.raises(InputError, match=message):
            launch(*arguments)
