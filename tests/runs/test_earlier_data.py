"""Runs that release 0.3 began keep their data as it was read then."""

import json

import mne
import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyClassifier

import eegfuse
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.methods.own import resolve
from eegfuse.runs import resuming, train
from eegfuse.runs.folder import Run
from eegfuse.runs.workspace import Workspace

NOISE = np.random.default_rng(0).standard_normal


def as_unfinished_by_release_0_3(folder):
    settings = json.loads((folder / "settings.json").read_text())
    del settings["data_version"]
    (folder / "settings.json").write_text(json.dumps(settings))
    (folder / "results.json").unlink()


def test_epochs_resume_without_their_metadata(tmp_path):
    events = np.c_[np.arange(40) * 200, np.zeros(40, int), np.arange(40) % 2 + 1]
    info = mne.create_info(["C3", "C4"], 128, "eeg")
    epochs = mne.EpochsArray(1e-5 * NOISE((40, 2, 128)), info, events, verbose="error")

    def evaluated(folder):
        eegfuse.evaluate(epochs, model=DummyClassifier(), workdir=tmp_path / folder)
        results = Run(tmp_path / folder).results
        return results["protocol"], list(results["subjects"]), "earlier release" in str(results["notes"])

    evaluated("begun")
    epochs.metadata = pd.DataFrame({"subject": np.arange(40) // 20, "session": np.arange(40) // 10 % 2})
    with pytest.raises(InputError, match="other settings"):  # today's run on other data
        evaluated("begun")
    as_unfinished_by_release_0_3(tmp_path / "begun")
    assert evaluated("begun") == ("kfold", ["1"], True)
    assert evaluated("new") == ("sessions", ["0", "1"], False)


def test_a_folder_keeps_its_run_numbers_and_its_default_workdir(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (data := tmp_path / "data").mkdir()
    (data / "b.txt").write_text("Notes on the day.\n")
    for name in "ac":
        np.savez(data / f"{name}.npz", X=10 * NOISE((8, 2, 128)), y=np.arange(8) % 2, sfreq=128)
    corpus = eegfuse.open_recordings(data, classes=["0", "1"])
    assert [recording.run for recording in corpus.read()] == ["1", "2"]
    assert [recording.run for recording in corpus.earlier().read()] == ["1", "3"]

    experiment = Experiment(resolve(DummyClassifier()))
    begun = train.train(experiment, corpus.earlier(), None, Workspace())
    lanes = begun.lanes
    as_unfinished_by_release_0_3(begun.path)
    resumed = train.train(experiment, corpus, None, Workspace())
    assert (resumed.path, resumed.lanes) == (begun.path, lanes)
    assert "an earlier release began it" in str(resumed.results["notes"])
    # So do the points of a sweep and the cells of a study that have no folder yet.
    assert resuming.data_as_begun(corpus, Run(begun.path.parent)) is corpus.earlier()
    assert resuming.data_as_begun(corpus, Run(tmp_path / "new")) is corpus

    (data / "b.txt").unlink()
    assert eegfuse.open_recordings(data, classes=["0", "1"]).earlier() is None


def test_other_data_in_a_run_of_other_code_is_refused_with_the_remedy(tmp_path):
    options = {"model": DummyClassifier(), "sfreq": 128, "workdir": tmp_path}
    eegfuse.evaluate(10 * NOISE((20, 2, 128)), np.arange(20) % 2, **options)
    settings = json.loads((tmp_path / "settings.json").read_text())
    settings["made_by"][0] |= {"code": "other", "versions": {"eegfuse": "0.3.0"}}
    (tmp_path / "settings.json").write_text(json.dumps(settings))
    with pytest.raises(InputError, match=r"eegfuse 0\.3\.0 read them differently: finish the run with that"):
        eegfuse.evaluate(10 * NOISE((20, 2, 128)), np.arange(20) % 2, **options)
