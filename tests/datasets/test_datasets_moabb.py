"""Our trials and labels equal those that MOABB cuts from the same files."""

import socket

import numpy as np
import pytest

from eegfuse_datasets import load
from tests import standins


@pytest.fixture
def moabb_trials(monkeypatch, tmp_path):
    """MOABB's unfiltered trials, with its downloads replaced by local files and the network shut off."""

    def no_network(*arguments, **options):
        pytest.fail("MOABB tried to use the network")

    monkeypatch.setattr(socket, "getaddrinfo", no_network)
    monkeypatch.setattr(socket.socket, "connect", no_network)
    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))
    pytest.importorskip("moabb")
    from moabb import datasets, paradigms

    class Unfiltered(paradigms.MotorImagery):
        def _get_raw_pipelines(self):
            return [None]

    def trials(name, folder, depth, subjects, classes, options=None):
        def local_file(url, *arguments, **options):
            return str(folder.joinpath(*url.split("/")[-depth:]))

        monkeypatch.setattr("moabb.datasets.download.data_dl", local_file)
        monkeypatch.setattr("moabb.datasets.physionet_mi.data_dl", local_file)
        dataset = getattr(datasets, name)(**options or {})
        dataset.nemar_id = None  # its mirror
        paradigm = Unfiltered(events=list(classes), n_classes=len(classes))
        epochs, labels, _ = paradigm.get_data(dataset, subjects, return_epochs=True)
        return epochs.get_data(units="uV"), list(labels), tuple(epochs.ch_names)

    return trials


def assert_equal_trials(runs, theirs):
    signal, labels, channels = theirs
    cues = [(run, event) for run in runs for event in run.events]
    assert [event.name for _, event in cues] == labels
    assert runs[0].channels == channels
    ours = [run.signal[:, event.sample : event.sample + signal.shape[-1]] for run, event in cues]
    np.testing.assert_allclose(ours, signal, atol=1e-4, rtol=0)


@pytest.mark.slow
def test_2a(moabb_trials, tmp_path):
    folder = standins.write_bciiv2a(tmp_path / "files", [1, 4], small=True)
    corpus = load("bciiv2a", data_dir=folder)
    theirs = moabb_trials("BNCI2014_001", folder, 1, [1, 4], corpus.classes)
    assert theirs[0].shape == (96, 22, 1001)
    assert_equal_trials(list(corpus.read()), theirs)


def test_hgd(moabb_trials, tmp_path):
    folder = standins.write_hgd(tmp_path / "files", [2], small=True)
    corpus = load("hgd", data_dir=folder, task="all128")
    theirs = moabb_trials("Schirrmeister2017", folder, 2, [2], corpus.classes)
    assert theirs[0].shape == (10, 128, 2001)
    assert_equal_trials(list(corpus.read()), theirs)


@pytest.mark.slow
def test_real_physionet(moabb_trials, real_data):
    folder = real_data / "eegmmidb"
    corpus = load("physionet", data_dir=folder, task="imagined_four", subjects=["1", "2"])
    theirs = moabb_trials("PhysionetMI", folder, 2, [1, 2], corpus.classes)
    assert theirs[0].shape == (180, 64, 481)
    # MOABB puts the runs of one fist before those of both fists or feet.
    runs = sorted(corpus.read(), key=lambda run: (run.subject, run.run in ("6", "10", "14")))
    assert_equal_trials(runs, theirs)
