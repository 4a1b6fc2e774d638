"""`moabb:NAME` gives the trials that MOABB's own paradigms cut. MOABB is kept from downloading."""

import shutil
import sys
import weakref

import mne
import numpy as np
import pytest

from eegfuse.errors import InputError
from eegfuse_datasets import _moabb, load
from tests.decoding_tools import parsed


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


@pytest.mark.slow
def test_the_fake_dataset(moabb, monkeypatch):
    corpus = load("moabb:fakedataset", subjects=["3"])
    assert (corpus.name, corpus.protocol, corpus.simulated) == ("moabb:FakeDataset", "sessions", True)
    assert_equals_moabb(moabb, corpus, moabb.datasets.fake.FakeDataset(seed=0), [3])
    monkeypatch.setattr(_moabb, "_KEPT_BYTES", 0)
    again = load(**corpus.source, classes={"fake1": "a", "fake3": "b"})
    assert again.checksums == corpus.checksums != load("moabb:FakeDataset", subjects=["4"]).checksums
    assert {event.name for run in again.read() for event in run.events} == {"a", "b"}


@pytest.mark.slow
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


@pytest.mark.slow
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
        ("FakeDataset", {"subjects": ["1"], "sessions": ["7"]}, "no session 7; --sessions can name 0, 1"),
        ("Stieger2021", {"sessions": ["12"]}, "no session 12"),
        ("Ofner2017", {"dataset_options": {"imagine": True}}, "can set imagined, executed"),
        ("Shin2017A", {"dataset_options": {"accept": "no"}}, "true or false"),
        ("Liu2025", {"sessions": ["later"]}, "must be one of"),
    ],
)
def test_mistakes_name_their_cause(moabb, name, options, message):
    with pytest.raises(InputError, match=message):
        load(f"moabb:{name}", **options)


def test_without_moabb_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "moabb.datasets.fake", None)
    with pytest.raises(InputError, match=r"\.\[moabb\]"):
        load("moabb:BNCI2014_001")


def simulated_run(dataset, channels):
    """All its `channels` are typed as EEG, and it has a trial of each of the first two classes."""
    info = mne.create_info(channels, 100, "eeg")
    raw = mne.io.RawArray(
        np.random.default_rng(0).normal(0, 1e-5, (len(channels), 2500)), info, verbose="error"
    )
    return raw.set_annotations(mne.Annotations([3, 14], 0, list(dataset.event_id)[:2]))


@pytest.fixture
def mocked(moabb, monkeypatch):
    """Replaces a dataset's files by a run of the subject's channels in each session. Returns the loads."""

    def mock(name, channels=lambda subject: ["C3", "C4"], sessions=lambda dataset: ["0"]):
        def subject_data(dataset, subject):
            loads.append((subject, sessions(dataset)))
            return {key: {"0": simulated_run(dataset, channels(subject))} for key in sessions(dataset)}

        loads = []
        monkeypatch.setattr(getattr(moabb.datasets, name), "_get_single_subject_data", subject_data)
        return loads

    return mock


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Jeong2020", "Liu2025"])
def test_muscles_eyes_and_heart_are_not_eeg_and_unfamiliar_electrodes_are(mocked, name):
    others = ["hEOG_L", "EMG_1", "EMG_ref", "ECG", "HEOR", "VEOU"]
    mocked(name, lambda subject: ["C3", *others, "CFC1", "EEG12"], lambda dataset: ["0pre"])
    (run,) = load(f"moabb:{name}", subjects=["1"]).read()
    assert (run.channels, len(run.signal)) == (("C3", "CFC1", "EEG12"), 3)
    assert ", ".join(others) in run.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "sessions"),
    [
        ({}, ["1imagination"]),
        ({"imagined": False}, ["0execution"]),
        ({"executed": True}, ["0execution", "1imagination"]),
    ],
)
def test_ofner_is_imagery_unless_asked(mocked, options, sessions):
    mocked("Ofner2017", sessions=lambda own: ["0execution"] * own.executed + ["1imagination"] * own.imagined)
    corpus = load("moabb:Ofner2017", subjects=["1"], dataset_options=options or None)
    assert [run.session for run in corpus.read()] == sessions
    assert any("mix imagined and executed" in caveat for caveat in corpus.caveats) == (len(sessions) == 2)


@pytest.mark.slow
def test_a_licence_is_accepted_on_the_command_line(moabb, mocked):
    with pytest.raises(InputError, match="--dataset_option accept=true"):
        load("moabb:Shin2017A", subjects=["1"])
    mocked("Shin2017A", sessions=lambda dataset: ["0imagery", "2imagery"] * dataset.accept)
    flags = ["--dataset=moabb:Shin2017A", "--subjects=1", "--sessions=2", "--dataset_option", "accept=True"]
    with parsed("prepare", flags) as (command, _):
        corpus = load(**command._data_flags.source())
    assert [run.session for run in load(**corpus.source).read()] == ["2imagery"]


@pytest.mark.slow
def test_subjects_without_a_common_electrode_are_refused_early(mocked):
    loads = mocked("Zhou2020")
    with pytest.raises(InputError, match="--subjects=1-12 or --subjects=13-20"):
        load("moabb:Zhou2020")
    assert loads == []
    loads = mocked("Cho2017", lambda subject: ["C3", "C4"] if subject < 3 else ["P3", "P4"])
    with pytest.raises(InputError, match=r"--subjects=1-2 or --subjects=3\."):
        load("moabb:Cho2017")
    assert len(loads) == 3


@pytest.mark.slow
def test_subjects_with_other_electrodes_get_a_warning(mocked):
    mocked("BNCI2020_001", lambda subject: ["C3", "C4", "Cz"][: 3 if subject <= 15 else 2])
    corpus = load("moabb:BNCI2020_001", subjects=["14", "15", "31"])
    assert "(3 for 14-15, 2 for 31)" in corpus.caveats[0]


@pytest.mark.slow
def test_stieger_is_held_one_session_at_a_time(mocked, monkeypatch):
    monkeypatch.setattr(_moabb, "_KEPT_BYTES", 0)
    loads = mocked("Stieger2021", sessions=lambda dataset: [str(n) for n in dataset.sessions if n <= 7])
    corpus = load("moabb:Stieger2021", subjects=["1"])
    assert [sessions for _, sessions in loads] == [[name] for name in "1234567"] + [[]] * 4
    loads.clear()
    runs = corpus.read()
    first = weakref.ref(next(runs).signal)
    assert (next(runs).session, first(), len(loads)) == ("2", None, 2)
    loads.clear()
    assert load("moabb:Stieger2021", subjects=["1"], sessions=["2", "5"]).protocol == "sessions"
    assert loads == [(1, ["2"]), (1, ["5"])]
