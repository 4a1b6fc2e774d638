"""A short calibration that starts from an earlier model, over LSL streams that stay on loopback."""

import gc
from dataclasses import replace

import chex
import numpy as np
import pytest

import eegfuse
from eegfuse import InputError
from eegfuse.live import lsl
from tests.decoding_tools import (
    SFREQ,
    SMALL_EEGNET,
    corpus_of,
    launch,
    private_lsl,
    read_rows,
    simulated,
    trials_of,
    write_fif,
)

TODAY = simulated(5, trials=24)


@pytest.fixture(autouse=True)
def network(monkeypatch):
    monkeypatch.setattr(lsl, "_RESOLVE_SECONDS", 0.3)
    yield private_lsl()
    gc.collect()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, people = tmp_path_factory.mktemp("others"), (simulated(n, subject=str(n)) for n in (1, 2))
    recipe = {"model": "eegnet", "settings": SMALL_EEGNET, "band": (6, 30), "workdir": folder}
    eegfuse.evaluate(corpus_of(*people), protocol="cross_subject", test_subjects=[2], **recipe)
    return folder


def online(folder, *arguments, recording=TODAY):
    folder.mkdir(exist_ok=True)
    file = folder / "today_raw.fif"
    file = file if file.exists() else write_fif(file, recording)
    launch("online", f"--replay={file}", "--speed=0", f"--workdir={folder / 'me'}", *arguments)
    return eegfuse.load(folder / "me" / "decoder.npz")


@pytest.mark.slow
def test_a_network_starts_from_other_people_and_the_next_day_from_that(run, tmp_path):
    # Too small a rate to learn anything, so that whatever is right comes from the run.
    still = ["--trials=2", "--set=learning_rate=1e-9", "--step=0.125"]
    out = tmp_path / "live.csv"
    first = online(tmp_path / "monday", f"--pretrain={run}", "--classes=right,left", f"--out={out}", *still)
    source = eegfuse.load(run)
    assert (first.model, first.classes, first.preprocessing) == (
        "eegnet",
        source.classes,
        source.preprocessing,
    )
    chex.assert_trees_all_close(first.variables["params"], source.variables["params"], atol=1e-5)
    calibration = eegfuse.read_recording(tmp_path / "monday" / "me" / "calibration" / "run-1.csv")
    assert len(calibration.events) == 4
    rows = read_rows(out)
    ends = np.array([float(row["time"]) for row in rows]) + calibration.signal.shape[1] / SFREQ
    votes = [rows[np.abs(ends - event.sample / SFREQ - 2).argmin()]["vote"] for event in TODAY.events[4:]]
    assert votes == [event.name for event in TODAY.events[4:]]

    faster = simulated(6, trials=6, sfreq=2 * SFREQ)
    flags = [f"--pretrain={tmp_path / 'monday' / 'me'}", "--trials=2", "--set=learning_rate=0.01"]
    second = online(tmp_path / "tuesday", *flags, recording=faster)
    assert second.preprocessing == source.preprocessing
    with pytest.raises(AssertionError):
        chex.assert_trees_all_close(second.variables["params"], first.variables["params"], atol=1e-3)


@pytest.mark.slow
def test_in_an_aligned_fusion_eegfuse_outweighs_a_few_misleading_trials(tmp_path, capsys):
    settings = {"bands": "10,14", "split_below": 0, "slow_rate": 0, "hop": 2, "robust": False, "lda.ridge": 3}
    source = eegfuse.train(
        corpus_of(simulated(1, trials=16)), model="eegfuse+lda", settings=settings, align="past"
    )
    source.save(tmp_path / "source.npz")
    swapped = ["--classes=left:right,right:left", "--trials=3"]
    decoder = online(tmp_path, f"--pretrain={tmp_path / 'source.npz'}", *swapped).members[0]
    assert (decoder.method.bands, decoder.aligned, decoder.preprocessing.causal) == ((10, 14), "past", True)
    trials, labels = trials_of(simulated(2))
    assert np.mean(decoder.predict(trials, sfreq=SFREQ) == labels) > 0.9
    said = capsys.readouterr().out
    for text in ("zero-phase", "decisions begin after 10 s", "lda has nothing to pretrain"):
        assert text in said


@pytest.mark.slow
def test_a_model_that_does_not_fit_is_refused_before_the_first_cue(run, tmp_path, capsys):
    source, pretrain = eegfuse.load(run), f"--pretrain={run}"
    renamed = replace(source.preprocessing, channels=("F3", "Fz", "F4", "Oz"))
    replace(source, preprocessing=renamed).save(tmp_path / "frontal.npz")
    replace(source, aligned=True).save(tmp_path / "aligned.npz")
    eegfuse.train(corpus_of(TODAY), model="lda").save(tmp_path / "lda.npz")
    (tmp_path / "stopped" / "calibration").mkdir(parents=True)
    for arguments, message in [
        (["--pretrain="], "needs a run folder"),
        ([f"--pretrain={tmp_path / 'absent'}"], "no run folder or decoder"),
        ([f"--pretrain={tmp_path / 'stopped'}"], "but no decoder"),
        ([f"--pretrain={tmp_path / 'frontal.npz'}"], "none is among C3"),
        ([f"--pretrain={tmp_path / 'lda.npz'}"], "nothing to pretrain"),
        ([f"--pretrain={tmp_path / 'aligned.npz'}", "--trials=2"], "5 trials in all"),
        ([pretrain, "--model=eegfuse"], "holds eegnet, which cannot start eegfuse"),
        ([pretrain, "--window=0,3"], "from 0 to 2 s"),
        ([pretrain, "--set=filters=4"], "does not fit"),
        ([pretrain, "--set=resample=100"], "at 100 Hz"),
        ([pretrain, "--subject=9"], "no model for subject 9"),
        ([pretrain, f"--workdir={run}"], "write over"),
        ([pretrain, run], "belongs to calibration"),
        (["--classes=left,right", "--subject=1"], "none is given"),
    ]:
        with pytest.raises(InputError, match=message):
            online(tmp_path, *arguments)
    assert ">>>" not in capsys.readouterr().out
    assert not list(tmp_path.rglob("*.csv"))
