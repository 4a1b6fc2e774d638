"""`audit`, `explain` and `write_report` as Python's users call them, on simulated trials."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import eegfuse
from eegfuse.analysis.audit import findings
from eegfuse.analysis.report import write_report
from eegfuse.errors import InputError
from tests.planted import CHANNELS, SFREQ, planted, trained, with_recordings
from tests.test_stored_models import BandPower

ARRAY = {"sfreq": SFREQ, "channels": CHANNELS, "tmin": -2}
QUICK = {"model": "fbcsp", "folds": 2}


def arrays(corpus):
    cues = [(run, cue) for run in corpus.read() for cue in run.events]
    signal = [run.signal[:, cue.sample - 2 * SFREQ : cue.sample + 2 * SFREQ] for run, cue in cues]
    return np.array(signal), np.array([cue.name for _, cue in cues])


X, Y = arrays(planted("F7", subjects=1))


def verdicts(audit):
    return {finding.name: finding.verdict for finding in audit.findings}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("run")
    eegfuse.evaluate(X, Y, workdir=path, **QUICK, **ARRAY)
    return path


@pytest.mark.slow
def test_arrays_are_audited_and_explained_without_leaving_a_file(offline, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(offline))
    found = eegfuse.audit(X, Y, permutations=2, **QUICK, **ARRAY)
    assert found.warnings == [findings.EYES, findings.MOTOR]
    assert "not checked" not in verdicts(found).values()
    assert f"WARNING: {findings.EYES}\n" in str(found)
    maps = eegfuse.explain(X, Y, perturbations=256, **QUICK, **ARRAY)
    assert maps.peak("model", 0)[:2] == ("7-13 Hz", "F7")
    assert list(offline.iterdir()) == []
    maps.draw("figures")
    assert (offline / "figures" / "maps-model.png").read_bytes().startswith(b"\x89PNG")


def test_an_array_shows_its_copies_and_what_it_lacks():
    signal = X[:, :, 2 * SFREQ :].copy()
    labels = Y.copy()
    signal[-1], labels[-1] = signal[0], labels[0]
    found = eegfuse.audit(data=signal, labels=labels, permutations=0, **QUICK, **ARRAY | {"tmin": 0})
    assert verdicts(found)[findings.BEFORE_CUE] == "not checked"
    assert found.shared_trials["subject 1 trial 0"] == "subject 1 trial 39"


@pytest.mark.slow
def test_a_run_from_python_takes_its_data_again_and_gets_a_report(folder):
    found = eegfuse.audit(str(folder), X, Y, permutations=0, **ARRAY)
    assert found.findings[0].scores[0] == eegfuse.evaluate(X, Y, workdir=folder, **QUICK, **ARRAY).accuracy
    assert found == eegfuse.audit(X, Y, permutations=0, workdir=folder, **QUICK, **ARRAY)
    assert "eye or face movements" in (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_pretrained_run_is_audited_with_its_source(toy_methods, tmp_path):
    corpus, other = planted(subjects=2), replace(planted(subjects=1, seed=1), name="other")
    for name, pretrain in (("others", "others"), ("other", other)):
        eegfuse.evaluate(corpus, model="tiny", pretrain=pretrain, epochs=1, workdir=tmp_path / name)
    eegfuse.audit(tmp_path / "others", corpus, permutations=0)
    assert len(list(tmp_path.glob("others/audit/motor-*/pretraining/without-*"))) == 2
    with pytest.raises(InputError, match="Give them as pretrain="):
        eegfuse.audit(tmp_path / "other", corpus)
    with pytest.raises(InputError, match="not the data that the run was pretrained on"):
        eegfuse.audit(tmp_path / "other", corpus, pretrain=corpus)
    eegfuse.audit(tmp_path / "other", corpus, pretrain=other, permutations=0)
    assert len(list(tmp_path.glob("other/audit/motor-*/pretraining/all-*"))) == 1


@pytest.mark.slow
def test_a_run_of_ones_own_network_is_explained_without_its_source_and_audited_with_it(tmp_path):
    own = eegfuse.FlaxMethod(module=BandPower, highpass=8, lowpass=13, learning_rate=0.1, epochs=20)
    array = ARRAY | {"perturbations": 256}
    maps = eegfuse.explain(X, Y, model=own, folds=2, workdir=tmp_path, **array)
    assert maps.peak("model", 0)[1] == "F7"
    from_program = eegfuse.explain(tmp_path, X, Y, **array)
    np.testing.assert_allclose(from_program.by_branch["model"], maps.by_branch["model"], atol=1e-3)
    with pytest.raises(InputError, match="model= in Python"):
        eegfuse.audit(tmp_path, X, Y, **ARRAY)
    found = eegfuse.audit(tmp_path, X, Y, model=BandPower, permutations=0, **ARRAY)
    assert found.warnings == [findings.EYES, findings.MOTOR]
    assert verdicts(found)[findings.BEFORE_CUE] == "ok"


def log_power(signal):
    return np.log(signal.var(axis=2))


POWER = make_pipeline(FunctionTransformer(log_power), LinearDiscriminantAnalysis())


@pytest.mark.slow
def test_an_estimator_on_given_folds_is_audited_with_each_controls_band_and_window(tmp_path):
    signal, labels = arrays(planted("C3", subjects=1, size=0))
    signal[labels == "left", CHANNELS.index("C3"), 2 * SFREQ :] += 3 * np.sin(
        np.arange(2 * SFREQ) * np.pi / 32
    )
    options = {"model": POWER, "permutations": 3, **ARRAY}
    found = eegfuse.audit(signal, labels, protocol=KFold(2), workdir=tmp_path, **options)
    assert found.warnings == [findings.MOTOR]  # the rhythm is at 2 Hz, and only after the cue
    assert "not checked" not in verdicts(found).values()
    assert eegfuse.audit(tmp_path, signal, labels, **options) == found
    for arguments, model in [((signal, labels), POWER), ((tmp_path, signal, labels), None)]:
        with pytest.raises(InputError, match="audited, but not explained"):
            eegfuse.explain(*arguments, model=model, **ARRAY)


def test_given_indices_are_not_used_for_a_control_that_lacks_a_trial():
    corpus = planted(subjects=1)
    first, second = corpus.read()
    early = replace(first, events=(first.events[0]._replace(sample=1), *first.events[1:]))
    folds = [(np.arange(20), np.arange(20, 30))]
    found = eegfuse.audit(
        with_recordings(corpus, [early, second]), model=POWER, protocol=folds, permutations=0
    )
    assert verdicts(found)[findings.MOTOR] != "not checked"
    assert "indices do not fit" in next(x.text for x in found.findings if x.name == findings.BEFORE_CUE)


@pytest.mark.parametrize("function", ["audit", "explain"])
@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((), {}, "trained from Python.*give the data after the folder"),
        ((), ARRAY, "sfreq describes data"),
        ((X + 1, Y), ARRAY, "not the data that the run was trained on"),
        ((X, Y[::-1]), ARRAY, "not the data that the run was trained on"),
        ((X, Y), ARRAY | {"tmin": -1}, "not the data that the run was trained on"),
        ((X, Y), ARRAY | {"folds": 3}, "takes no folds"),
        ((X, Y), ARRAY | {"data_dir": "."}, "not both"),
        ((X, Y, 128), {}, "the rest by keyword"),
    ],
)
def test_what_does_not_fit_a_run_is_refused(folder, function, data, options, message):
    with pytest.raises(InputError, match=message):
        getattr(eegfuse, function)(folder, *data, **options)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        ("audit", {"permutations": -1}, "permutations must be"),
        ("audit", {"before_cue": 0}, "before_cue must be"),
        ("audit", {"permutation_folds": 2, "protocol": "holdout"}, "applies to"),
        ("audit", {"data_dir": "."}, "Name that run's folder"),
        ("explain", {"perturbations": 4}, "perturbations must be"),
        ("explain", {"permutations": 4}, "no keyword permutations"),
    ],
)
def test_a_mistake_is_refused_before_any_training(tmp_path, function, options, message):
    with pytest.raises(InputError, match=message):
        getattr(eegfuse, function)(X, Y, model="fbcsp", workdir=tmp_path, **options, **ARRAY)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_a_report_takes_paths_and_runs(folder, tmp_path):
    other = trained(planted(subjects=2), tmp_path / "other", "lda")
    write_report(str(folder), str(tmp_path / "one.html"))
    write_report([folder, other, str(other.path)], tmp_path / "two.html")
    assert "fbcsp on arrays" in (tmp_path / "one.html").read_text(encoding="utf-8")
    assert "2 runs on arrays, planted" in (tmp_path / "two.html").read_text(encoding="utf-8")
    for runs, out, formats, message in [
        ([], "a.html", (), "one run folder or more"),
        (tmp_path / "nowhere", "a.html", (), "not a run folder"),
        (folder, "other", (), "is a folder"),
        (folder, "a.html", ["gif"], "not as 'gif'"),
    ]:
        with pytest.raises(InputError, match=message):
            write_report(runs, tmp_path / out, formats)
