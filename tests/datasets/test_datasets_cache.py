"""Finding files, the cache of built datasets, plain TFDS calls and `launch.prepare`."""

import hashlib
import json
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from eegfuse.errors import InputError
from eegfuse_datasets import _sources, _store, load
from eegfuse_datasets._bciiv2a import CHECKSUMS
from tests import standins

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("EEGFUSE_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def files(tmp_path):
    return standins.write_physionet(tmp_path / "files", [1, 2], [4, 8, 12], small=True)


def python(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def output(process, status=0):
    printed, errors = process.communicate()
    assert process.returncode == status, errors
    return errors if status else printed


def signals(folder, **options):
    return np.hstack([run.signal for run in load("physionet", data_dir=folder, **options).read()])


def snapshot(folder):
    return {path: (path.stat().st_mtime_ns, path.stat().st_size) for path in [folder, *folder.rglob("*")]}


def test_one_mne_data_folder_serves_all_three_and_is_not_written_to(tmp_path):
    home = tmp_path / "mne data [1]"
    standins.write_physionet(home / "MNE-eegbci-data/files/eegmmidb/1.0.0", [7], [4, 8, 12], small=True)
    standins.write_bciiv2a(home / "MNE-bnci-data/~bci/database/001-2014", [2], small=True)
    standins.write_hgd(
        home / "MNE-schirrmeister2017-data/robintibor/high-gamma-dataset/raw/master/data", [12], small=True
    )
    (home / "loop").symlink_to(home)
    (home / "other.zip").write_text("not a zip file")
    before = snapshot(home)
    for name, subject in (("physionet", "7"), ("bciiv2a", "2"), ("hgd", "12")):
        assert {run.subject for run in load(name, data_dir=home).read()} == {subject}
    assert snapshot(home) == before


def test_flat_linked_and_zipped_layouts_give_the_same(files, tmp_path):
    expected, flat = signals(files), tmp_path / "flat"
    flat.mkdir()
    for path in files.rglob("*.edf"):
        (flat / path.name.lower()).symlink_to(path)
    np.testing.assert_array_equal(signals(flat, cache_dir=tmp_path / "second"), expected)
    archive = shutil.make_archive(tmp_path / "all", "zip", tmp_path, "files")
    np.testing.assert_array_equal(signals(archive, cache_dir=tmp_path / "third"), expected)


def test_missing_subjects_and_runs_are_named(files):
    standins.write_physionet(files, [2], [6], small=True)
    corpus = load("physionet", data_dir=files, task="imagined_four")
    assert [(run.subject, run.run) for run in corpus.read()] == [("2", run) for run in ("4", "6", "8", "12")]
    assert "S002/S002R10.edf, S002/S002R14.edf not found" in corpus.notes[0]
    assert corpus.notes[1].endswith("lack of the runs of imagined_four: 1.")
    with pytest.raises(InputError, match=r"Subject 1 .*S001R06\.edf"):
        load("physionet", data_dir=files, task="imagined_four", subjects=["1"])
    with pytest.raises(InputError, match=r"Subject 3 .*S003R04\.edf"):
        load("physionet", data_dir=files, subjects=["2", "3"])


def test_unknown_checksums_are_named_and_known_ones_are_not(tmp_path, monkeypatch):
    folder = standins.write_bciiv2a(tmp_path / "files", [1], small=True)
    digests = {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in folder.iterdir()}
    monkeypatch.setitem(CHECKSUMS, "A01T.mat", digests["A01T.mat"])
    corpus = load("bciiv2a", data_dir=folder)
    assert corpus.checksums == digests
    assert [note.rsplit(": ")[-1] for note in corpus.notes] == ["A01E.mat."]

    standins.write_bciiv2a(folder / "0 other", [1], small=True, seed=1)
    with pytest.raises(InputError, match=r"different files that could each be A01E\.mat"):
        load("bciiv2a", data_dir=folder)
    monkeypatch.setitem(CHECKSUMS, "A01E.mat", digests["A01E.mat"])
    corpus = load("bciiv2a", data_dir=folder)
    assert (corpus.checksums, corpus.notes) == (digests, ())


def test_a_published_zip_vouches_for_its_members(tmp_path, monkeypatch):
    standins.write_2a_gdf(tmp_path / "A01T.gdf", standins.runs_2a(1, "T", small=True), hidden=False)
    archive = tmp_path / "files" / "renamed.zip"
    standins.zip_files(archive, [tmp_path / "A01T.gdf"])
    assert "A01T.gdf" in load("bciiv2a", data_dir=archive).notes[-1]
    monkeypatch.setitem(CHECKSUMS, "BCICIV_2a_gdf.zip", hashlib.sha256(archive.read_bytes()).hexdigest())
    assert "A01T.gdf" not in load("bciiv2a", data_dir=archive).notes[-1]


@pytest.mark.parametrize("name", ["A01T.mat", "A01T.gdf", "train/1.edf", "S001R04.edf"])
def test_damaged_files_are_refused_by_name(tmp_path, name):
    path = tmp_path / "files" / name
    dataset = {"A": "bciiv2a", "t": "hgd", "S": "physionet"}[name[0]]
    if dataset == "bciiv2a":
        standins.write_bciiv2a(tmp_path / "whole", [1], small=True, form=name[-3:])
    elif dataset == "hgd":
        standins.write_hgd(tmp_path / "whole", [1], small=True)
    else:
        standins.write_physionet(tmp_path / "whole", [1], [4], small=True)
    whole = next((tmp_path / "whole").rglob(name)).read_bytes()
    path.parent.mkdir(parents=True)
    cuts = [0, 100, len(whole) - 20, *np.random.default_rng(0).integers(len(whole), size=3)]
    for content in [*(whole[:cut] for cut in cuts), b"<html>Please sign in</html>" * 50]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=f"Cannot read .*{name}"):
            load(dataset, data_dir=tmp_path / "files")


def test_a_changed_file_is_rebuilt_even_with_its_size_and_time_put_back(files, monkeypatch):
    monkeypatch.setattr(_sources, "_CLOCK_TICK_NS", 0)
    before, path = signals(files), files / "S002/S002R08.edf"
    status = path.stat()
    with path.open("r+b") as file:
        file.seek(256 * 66)
        file.write(np.int16(1234).tobytes())
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    after = signals(files)
    assert after[after != before] == pytest.approx([1234])


def test_a_warm_load_hashes_nothing_and_imports_nothing_heavy(files, cache, monkeypatch):
    monkeypatch.setattr(_sources, "_CLOCK_TICK_NS", 0)
    expected, built = signals(files, subjects=["2"]), signals(files)
    assert built.size == 2 * expected.size
    before = snapshot(cache)
    script = f"""
import hashlib, sys, eegfuse_datasets
del hashlib.file_digest
corpus = eegfuse_datasets.load("physionet", data_dir={str(files)!r}, subjects=["2"])
print(sum(run.signal.size for run in corpus.read()))
print(*sorted({{"mne", "tensorflow_datasets", "scipy", "jax", "requests"}} & set(sys.modules)))
"""
    assert output(python("-c", script)).split() == [str(expected.size)]
    assert snapshot(cache) == before


def test_a_damaged_cache_is_rebuilt(files, cache):
    expected = signals(files)
    shard = min(cache.rglob("*.array_record-*"))
    content = bytearray(shard.read_bytes())
    shard.write_bytes(content[:1000])
    np.testing.assert_array_equal(signals(files), expected)
    (shard.parent / "metadata.json").write_text("{")
    (shard.parent / "dataset_info.json").write_text("{")
    next(cache.rglob("source_facts*"), cache / "datasets/source_facts_v1.json").write_text("[")
    np.testing.assert_array_equal(signals(files), expected)
    content[100_000] ^= 1
    shard.write_bytes(content)
    with pytest.raises(InputError, match="was damaged"):
        signals(files)
    np.testing.assert_array_equal(signals(files), expected)


def test_an_unusable_cache_folder_is_refused(files, cache):
    cache.write_text("a file")
    with pytest.raises(InputError, match="another --cache_dir"):
        signals(files)


@pytest.mark.slow
def test_after_a_kill_two_processes_at_once_build_one_whole_dataset(files, cache, tmp_path):
    script = f"""
import os, eegfuse_datasets
from eegfuse_datasets import _store
describe = _store.describe
_store.describe = lambda run: os.kill(os.getpid(), 9) if run.run == "12" else describe(run)
eegfuse_datasets.load("physionet", data_dir={str(files)!r})
"""
    output(python("-c", script), status=-9)
    assert list(cache.rglob("*.array_record-*"))
    assert not list(cache.glob("datasets/*/*/1.0.0"))

    command = ("-m", "launch.prepare", "--dataset=physionet", f"--data_dir={files}", "--subjects=1-2")
    first, second = map(output, [python(*command), python(*command)])
    assert first == second
    assert first.splitlines()[1].split() == ["1", "1", "64", "160", "3", "3", "3", "0"]
    assert first.endswith("physionet is ready: 12 trials.\n")
    assert len(list(cache.rglob("*.array_record-*"))) == 6
    np.testing.assert_array_equal(signals(files), signals(files, cache_dir=tmp_path / "fresh"))


def test_prepare_refuses_a_mistake_without_a_traceback():
    errors = output(python("-m", "launch.prepare", "--dataset=demo", "--subjects=3-1"), status=1)
    assert errors.startswith("Error: --subjects")


def test_plain_tfds_calls_agree_with_the_direct_reader(files, tmp_path, monkeypatch):
    import tensorflow_datasets as tfds

    from eegfuse_datasets import builders

    monkeypatch.setattr(builders, "_PIECE_VALUES", 64 * 1000)
    monkeypatch.setenv("EEGFUSE_DOWNLOAD_URL", "http://127.0.0.1:0")  # port 0 is never anyone's
    name, options = "eegfuse_physionet/imagined_left_right", {"data_dir": tmp_path / "tfds"}
    splits = tfds.data_source(name, builder_kwargs={"source_dir": files}, **options)
    assert list(splits) == ["subject1", "subject2"]
    corpus = load("physionet", data_dir=files, subjects=["2"])
    for run in corpus.read():
        pieces = [piece for piece in splits["subject2"] if piece["run"].decode() == run.run]
        assert [piece["start"] for piece in pieces] == [0, 1000, 2000]
        np.testing.assert_array_equal(np.hstack([piece["signal"] for piece in pieces]), run.signal)
        events = [
            (piece["start"] + sample, corpus.classes[label], flagged)
            for piece in pieces
            for sample, label, flagged in zip(
                *map(piece["events"].get, ("sample", "label", "flagged")), strict=True
            )
        ]
        assert events == list(run.events)
        assert (pieces[0]["sfreq"], tuple(map(bytes.decode, pieces[0]["channels"]))) == (160, run.channels)

    builder = tfds.builder(name, subjects=["1"], **options)
    builder.download_and_prepare(download_config=tfds.download.DownloadConfig(manual_dir=files))
    for copy in (pickle.loads(pickle.dumps(builder)), tfds.builder_from_directory(builder.data_dir)):
        assert len(copy.as_data_source("all")) == 9

    standins.write_physionet_run(files, 2, 4, n_trials=1)
    changed = tfds.data_source(name, split="subject2", builder_kwargs={"source_dir": files}, **options)
    assert len(changed) == 8


def test_the_field_reader_agrees_with_protobuf():
    from tensorflow_datasets.core.example_serializer import tf_example_pb2

    rng = np.random.default_rng(0)
    for size in [0, 1, 127, 128, 16_383, 16_384, *rng.integers(3_000_000, size=5)]:
        example, payload = tf_example_pb2.Example(), rng.bytes(size)
        for name in rng.permutation(["a", "signal", "signals", "z"]):
            example.features.feature[name].bytes_list.value.append(payload if name == "signal" else b"signal")
        example.features.feature["start"].int64_list.value.append(size)
        assert _store._signal_bytes(example.SerializeToString()) == payload


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_over_1000_mib_builds_and_loads_without_tensorflow_in_bounded_memory(tmp_path, cache):
    """One subject, so one split, of two files. Holding both at once would break the bound."""
    files = tmp_path / "files"
    standins.write_hgd_edf(files / "train/1.edf", standins.hgd_session(1, "train", 276))
    (files / "test").mkdir()
    (files / "test/1.edf").hardlink_to(files / "train/1.edf")
    script = f"""
import json, pathlib, sys, eegfuse_datasets
corpus = eegfuse_datasets.load("hgd", task="all128", data_dir={str(files)!r})
facts = lambda run: (run.signal.nbytes, len(run.events), bool(run.signal[:, -1].any()))
runs = list(map(facts, corpus.read()))
peak = 1024 * int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
print(json.dumps([runs, peak, "tensorflow" in sys.modules]))
"""
    runs, peak, tensorflow = json.loads(output(python("-c", script)))
    for folder in (cache, files):
        shutil.rmtree(folder)
    sizes, trials, filled = zip(*runs, strict=True)
    print(f"{sum(sizes) / 2**20:.0f} MiB built and read in {peak / 2**20:.0f} MiB")
    assert (trials, filled) == ((276, 276), (True, True))
    assert peak < 1000 * 2**20 < sum(sizes)
    assert not tensorflow
