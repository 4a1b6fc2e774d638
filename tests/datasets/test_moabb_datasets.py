"""`moabb:NAME` gives the trials that MOABB's own paradigms cut. MOABB is kept from downloading."""

import shutil
import sys

import numpy as np
import pytest

from eegfuse.errors import InputError
from eegfuse_datasets import _moabb, load


@pytest.fixture
def moabb(monkeypatch, tmp_path):
    """MOABB with an empty cache of its own. Where it would download, it fails."""

    def cached_only(url, known_hash, fname, path, **options):
        if not (tmp_path / path / fname).is_file():
            raise OSError(f"{fname} is not in the cache")
        return f"{path}/{fname}"

    for name in ("MNE_DATA", "MNE_DATASETS_EEGBCI_PATH", "_MNE_FAKE_HOME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")  # or it asks a mirror first
    module = pytest.importorskip("moabb")
    monkeypatch.setattr("moabb.datasets.download.retrieve", cached_only)
    return module


def assert_equals_moabb(moabb, corpus, dataset, subjects):
    class Unfiltered(moabb.paradigms.MotorImagery):
        def _get_raw_pipelines(self):
            return [None]

    paradigm = Unfiltered(events=list(corpus.classes), n_classes=len(corpus.classes))
    signal, labels, metadata = paradigm.get_data(dataset, subjects)
    cues = [(run, event) for run in corpus.read() for event in run.events]
    assert [event.name for _, event in cues] == list(labels)
    assert [[run.subject, run.session, run.run] for run, _ in cues] == metadata.astype(
        str
    ).to_numpy().tolist()
    length = round(corpus.window[1] * cues[0][0].sfreq)
    assert length == signal.shape[2] - 1  # MNE counts both ends
    ours = [run.signal[:, event.sample :][:, :length] for run, event in cues]
    np.testing.assert_allclose(ours, signal[..., :length], atol=1e-4)


def test_the_fake_dataset(moabb, monkeypatch):
    corpus = load("moabb:fakedataset", subjects=["3"])
    assert (corpus.name, corpus.protocol, corpus.simulated) == ("moabb:FakeDataset", "sessions", True)
    assert_equals_moabb(moabb, corpus, moabb.datasets.fake.FakeDataset(seed=0), [3])
    monkeypatch.setattr(_moabb, "_KEPT_BYTES", 0)
    again = load(**corpus.source, classes={"fake1": "a", "fake3": "b"})
    assert again.checksums == corpus.checksums != load("moabb:FakeDataset", subjects=["4"]).checksums
    assert {event.name for run in again.read() for event in run.events} == {"a", "b"}


@pytest.mark.parametrize("stim", [True, False])
def test_time_counts_from_the_start_of_the_interval_and_bad_trials_go(moabb, stim):
    class Late(moabb.datasets.fake.FakeDataset):
        def _generate_raw(self, *arguments):
            raw = super()._generate_raw(*arguments)
            raw.annotations.append(5, 0.5, "BAD_artifact")
            return raw

    dataset = Late(n_sessions=1, n_runs=1, seed=0, n_events=12, stim=stim, annotations=not stim)
    dataset.interval = [2, 6]
    corpus = _moabb.open_dataset("late", dataset, ["1"])
    assert (corpus.window, corpus.protocol, len(next(corpus.read()).events)) == ((0, 4), "kfold", 11)
    assert_equals_moabb(moabb, corpus, dataset, [1])


def test_physionet_from_moabbs_cache(moabb, real_data, tmp_path):
    folder = tmp_path / "MNE-eegbci-data/files/eegmmidb/1.0.0/S002"
    shutil.copytree(real_data / "eegmmidb/S002", folder)
    sides = {"left_hand": "left_hand", "feet": "feet"}
    corpus = load("moabb:PhysionetMI", subjects=["2"], classes=sides)
    assert_equals_moabb(moabb, corpus, moabb.datasets.PhysionetMI(), [2])
    with pytest.raises(InputError, match=r"subject 3 .* not in the cache"):
        load("moabb:PhysionetMI", subjects=["3"])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("BNCI2014-001", {}, "Similar names: BNCI2014_001"),
        ("BNCI2014_008", {}, "p300 dataset"),
        ("FakeDataset", {"subjects": ["11"]}, "no subject 11"),
        ("FakeDataset", {"classes": {"a": "a", "b": "b"}}, "has fake1"),
        ("FakeDataset", {"data_dir": "here"}, "--data_dir"),
    ],
)
def test_mistakes_name_their_cause(moabb, name, options, message):
    with pytest.raises(InputError, match=message):
        load(f"moabb:{name}", **options)


def test_without_moabb_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "moabb.datasets.fake", None)
    with pytest.raises(InputError, match=r"\.\[moabb\]"):
        load("moabb:BNCI2014_001")
