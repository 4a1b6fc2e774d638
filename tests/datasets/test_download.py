"""Downloads, against servers that these tests start on loopback."""

import hashlib
import json
import shutil
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.metadata import packages_distributions
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from eegfuse.errors import InputError
from eegfuse_datasets import _download, _imports, load
from eegfuse_datasets._bciiv2a import BCIIV2A
from eegfuse_datasets._hgd import HGD
from eegfuse_datasets._physionet import PHYSIONET
from tests import standins
from tests.test_imports import FOLDERS, imported
from tests.test_versions import REQUIRED


class Handler(BaseHTTPRequestHandler):
    """Serves `server.folder`, and spoils each request in the way that `server.faults` names next."""

    def do_GET(self):
        fault = self.server.faults.pop(0) if self.server.faults else None
        start = int(self.headers.get("Range", "bytes=0-")[6:-1])
        self.server.requests.append((self.path, start))
        path = self.server.folder / self.path[1:]
        if fault == "hang up":
            return
        if fault == "slow":
            self.server.closing.wait()
            return
        if isinstance(fault, dict):  # busy, with these headers
            self.send_response_only(503)
            for header in fault.items():
                self.send_header(*header)
            self.end_headers()
            return
        if isinstance(fault, int) or not path.exists():
            self.send_error(fault or 404)
            return
        content = path.read_bytes()
        content = {"wrong": content[::-1], "short": content[:-10]}.get(fault, content)
        if fault == "no ranges":
            start = 0
        if start >= len(content):
            self.send_error(416)
            return
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", len(content) - start)
        if start:
            self.send_header("Content-Range", f"bytes {start}-{len(content) - 1}/{len(content)}")
        self.end_headers()
        with suppress(ConnectionError):
            self.wfile.write(content[start : start + 200_000 if fault == "break" else None])

    def log_message(self, *arguments):
        pass


@contextmanager
def serving(folder):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.folder, server.faults, server.requests, server.closing = folder, [], [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()


@pytest.fixture(autouse=True)
def dead_url(tmp_path, monkeypatch):
    """A port of ours that refuses connections. It is the default address, so no test can reach further."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{held.getsockname()[1]}"
        monkeypatch.setenv("EEGFUSE_DOWNLOAD_URL", url)
        monkeypatch.setenv("EEGFUSE_CACHE_DIR", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield url


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    """The downloader's pauses, which pass on a clock of its own."""
    slept = []
    monkeypatch.setattr(_download, "sleep", lambda seconds: seconds and slept.append(seconds))
    monkeypatch.setattr(_download, "monotonic", lambda: sum(slept))
    return slept


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    folder = tmp_path_factory.mktemp("published")
    standins.write_hgd(folder, [1], small=True)
    for session in "TE":
        standins.write_2a_mat(folder / f"A01{session}.mat", standins.runs_2a(1, session, small=True)[-1:])
    return folder


@pytest.fixture
def server(published, monkeypatch):
    for benchmark, pattern in ((BCIIV2A, "*.mat"), (HGD, "*/*.edf")):
        for path in published.glob(pattern):
            name = path.relative_to(published).as_posix()
            monkeypatch.setitem(benchmark.checksums(), name, hashlib.sha256(path.read_bytes()).hexdigest())
    with serving(published) as server:
        yield server


def fetch(server, name="bciiv2a", url=None):
    """Loads subject 1 and checks that it was built from the server's files."""
    corpus = load(name, subjects=["1"], download_url=url or server.url)
    assert len(corpus.checksums) == len(list(corpus.read())) == 2
    for file, digest in corpus.checksums.items():
        assert hashlib.sha256((server.folder / file).read_bytes()).hexdigest() == digest
    return corpus


def test_a_download_shows_progress_and_happens_once(server, tmp_path, capsys):
    assert fetch(server).notes == ()
    assert "Downloading A01E.mat (2/2)" in capsys.readouterr().err
    shutil.rmtree(tmp_path / "cache/datasets")
    fetch(server)
    shutil.rmtree(tmp_path / "cache/downloads")
    fetch(server)
    assert server.requests == [("/A01T.mat", 0), ("/A01E.mat", 0)]


@pytest.mark.parametrize("name", ["bciiv2a", "hgd"])
def test_it_retries_and_resumes_for_as_long_as_it_gains(server, name):
    server.faults += ["hang up", 503, "break", "break", "break", "break"]
    fetch(server, name)
    starts = [start for _, start in server.requests[2:7]]
    assert starts[0] == 0
    assert starts == sorted(set(starts))


def test_a_server_that_ignores_ranges_sends_the_whole_file_again(server):
    server.faults += ["break", "no ranges"]
    fetch(server)
    assert len(server.requests) == 3


def test_the_next_command_resumes(server, tmp_path):
    server.faults += ["break"] + [503] * 7
    with pytest.raises(InputError, match="HTTP 503"):
        fetch(server)
    assert not list(tmp_path.glob("cache/downloads/*/*.mat"))
    size = (tmp_path / "cache/downloads/bciiv2a/A01T.mat.part").stat().st_size
    fetch(server)
    assert server.requests[8] == ("/A01T.mat", size)


@pytest.mark.parametrize(
    ("name", "size"), [("A01T.mat.part", 1000), ("A01T.mat.part", 5_000_000), ("A01T.mat", 1000)]
)
def test_bad_bytes_in_the_cache_are_fetched_again(server, tmp_path, name, size):
    (tmp_path / "cache/downloads/bciiv2a").mkdir(parents=True)
    (tmp_path / "cache/downloads/bciiv2a" / name).write_bytes(bytes(size))
    fetch(server)


@pytest.mark.parametrize(("name", "fault"), [("bciiv2a", "wrong"), ("hgd", "wrong"), ("hgd", "short")])
def test_a_wrong_file_is_refused_and_not_kept(server, tmp_path, name, fault):
    server.faults.append(fault)
    with pytest.raises(InputError, match="SHA-256"):
        fetch(server, name)
    assert not [path for path in tmp_path.glob("cache/**/[!.]*") if path.is_file()]


@pytest.mark.parametrize("fault", [404, "wrong"])
def test_the_second_mirror_takes_over(server, dead_url, fault):
    with serving(server.folder) as first:
        first.faults.append(fault)
        fetch(server, url=f"{dead_url},{first.url},{server.url}/")
    assert (len(first.requests), len(server.requests)) == (1, 2)


def download_one(tmp_path, *addresses):
    _download.download(BCIIV2A, ["A01T.mat"], [f"{address}/" for address in addresses], tmp_path)


def test_a_host_that_never_answers_is_given_up(monkeypatch, tmp_path):
    monkeypatch.setattr(_download, "_DEADLINES", (0.05,))
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(InputError, match="no answer"):
        download_one(tmp_path, f"http://127.0.0.1:{silent.getsockname()[1]}")


def test_a_slow_first_answer_is_asked_for_again(server, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(_download, "_DEADLINES", (0.5, 30))
    server.faults.append("slow")
    download_one(tmp_path, server.url)
    assert len(server.requests) == 2
    assert "no answer. Trying again" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({"Retry-After": "120"}, 120),
        ({"Retry-After": "Mon, 01 Jan 2001 00:01:30 GMT", "Date": "Mon, 01 Jan 2001 00:00:00 GMT"}, 90),
        ({"Retry-After": "Mon, 01 Jan 2001 00:01:30 GMT"}, 0.25),
        ({"Retry-After": "soon"}, 0.25),
        ({"Retry-After": "-5"}, 0.25),
    ],
)
def test_it_waits_as_long_as_a_busy_server_asks(server, pauses, tmp_path, headers, seconds):
    server.faults.append(headers)
    download_one(tmp_path, server.url)
    assert pauses == [seconds]


def test_other_mirrors_are_tried_while_one_is_busy(server, pauses, tmp_path):
    server.faults.append({"Retry-After": "120"})
    with serving(tmp_path / "empty") as lacking:
        download_one(tmp_path, server.url, lacking.url)
    assert (len(server.requests), len(lacking.requests), pauses) == (2, 1, [120])

    server.faults.append({"Retry-After": "120"})
    with serving(server.folder) as other:
        download_one(tmp_path / "again", server.url, other.url)
    assert (len(server.requests), len(other.requests), pauses) == (3, 1, [120])


def test_a_wait_of_hours_is_left_to_the_user(server, pauses, tmp_path):
    server.faults.append({"Retry-After": "7200"})
    with pytest.raises(InputError, match="120 minutes"):
        download_one(tmp_path, server.url)
    assert (len(server.requests), pauses) == (1, [])


@pytest.mark.parametrize(
    ("name", "subjects", "size"),
    [
        ("hgd", None, "13.8 GB"),
        ("hgd", ["1"], "491 MB"),
        ("physionet", None, "840 MB"),
        ("bciiv2a", None, "780 MB"),
    ],
)
def test_the_size_is_said_before_the_first_byte(capsys, name, subjects, size):
    with pytest.raises(InputError, match="no connection"):
        load(name, subjects=subjects)
    assert f"about {size}," in capsys.readouterr().err


def test_too_little_room_is_said_first(dead_url, tmp_path, capsys):
    with pytest.raises(InputError):
        _download.download(
            replace(HGD, file_bytes=lambda _: 10**18), ["test/1.edf"], [f"{dead_url}/"], tmp_path
        )
    assert "will not fit" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("dataset", "first_hosts"),
    [
        (BCIIV2A, ["lampx.tugraz.at", "data.nemar.org"]),
        (HGD, ["data.nemar.org", "web.gin.g-node.org"]),
        (PHYSIONET, ["physionet-open.s3.amazonaws.com", "physionet.org"]),
    ],
)
def test_each_benchmark_has_two_hosts_and_a_checksum_for_every_download(dataset, first_hosts):
    assert [urlsplit(address).hostname for address in dataset.mirrors[:2]] == first_hosts
    for subject in range(1, dataset.n_subjects + 1):
        for part in (part for task in dataset.tasks for part in dataset.parts(str(subject), task)):
            assert all(len(dataset.checksums()[name]) == 64 for name in part.files)


def test_hgd_as_release_0_1_built_it_from_unverified_downloads_opens_with_a_warning(server, tmp_path):
    fetch(server, "hgd")
    contents = json.dumps([["train/1.edf", None], ["test/1.edf", None]])
    name_in_0_1 = f"motor44_{hashlib.sha256(contents.encode()).hexdigest()[:16]}"
    assert (tmp_path / "cache/datasets/eegfuse_hgd" / name_in_0_1).is_dir()
    HGD.checksums()["test/1.edf"] = "0" * 64  # the fixture puts it back
    (note,) = fetch(server, "hgd").notes
    assert note.endswith("(differs from the published one), used all the same: test/1.edf.")
    assert len(server.requests) == 2


@pytest.mark.slow
def test_offline_it_says_where_to_get_the_files_and_how_to_try_the_demo(dead_url):
    command = [sys.executable, "-m", "launch.prepare"]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert result.returncode == 1
    assert "Error: Cannot download BCI Competition IV-2a" in result.stderr
    assert "Traceback" not in result.stderr
    for words in (
        f"{dead_url}/A01T.mat: no connection",
        "bnci-horizon-2020.eu",
        "--data_dir",
        "--dataset=demo",
    ):
        assert words in result.stderr


@pytest.mark.parametrize(
    ("module", "fault", "remedy"),
    [
        (
            "tensorflow_metadata",
            "from google.protobuf import runtime_version as v\n"
            "v.ValidateProtobufRuntimeVersion(v.Domain.PUBLIC, 99, 0, 0, '', 'anomalies.proto')",
            "--upgrade protobuf",
        ),
        ("array_record", "raise ImportError('undefined symbol')", "--upgrade array_record"),
        ("h5py", "raise ValueError('numpy.dtype size changed')", "--upgrade h5py"),
        ("jinja2", "import markupsafe_that_is_missing", "jinja2"),
    ],
)
def test_a_broken_package_is_named_before_any_download(server, tmp_path, monkeypatch, module, fault, remedy):
    (tmp_path / f"{module}.py").write_text(fault)
    _imports.before_download()  # so that the fault reaches no other package
    monkeypatch.syspath_prepend(tmp_path)
    for name in [name for name in sys.modules if name.split(".")[0] == module]:
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(InputError, match=f"cannot be imported.*pip install {remedy}`"):
        fetch(server, "bciiv2a")
    assert server.requests == []


@pytest.mark.slow
def test_all_that_we_import_is_tried_before_a_download():
    root = Path(__file__).parents[2]
    sources = [path for folder in FOLDERS for path in (root / folder).rglob("*.py")]
    ours = {name.split(".")[0] for path in sources for name in imported(path)}
    tried = {name.split(".")[0] for name in _imports.TO_BUILD | _imports.TO_RUN}
    needed_to_download = {"absl", "filelock", "jaxtyping", "numpy", "requests", "tqdm"}
    not_for_benchmarks = {"pyarrow", "pymatreader", "pyxdf"}
    untried = ours - tried - needed_to_download - not_for_benchmarks
    packages = packages_distributions()
    assert {name for name in untried if set(packages.get(name, ())) & set(REQUIRED)} == set()


def test_plain_tfds_downloads_too(server, tmp_path):
    import tensorflow_datasets as tfds

    import eegfuse_datasets.builders  # noqa: F401

    options = {"subjects": ["1"], "download_url": server.url}
    runs = tfds.data_source("eegfuse_bciiv2a", split="all", data_dir=tmp_path, builder_kwargs=options)
    assert [run["session"] for run in runs] == [b"T", b"E"]


def test_physionet_fetches_only_the_runs_asked_for_and_they_match_their_published_checksums(real_data):
    with serving(real_data / "eegmmidb") as server:
        load("physionet", subjects=["3"], download_url=server.url)
        load("physionet", subjects=["3"], task="imagined_four", download_url=server.url)
    assert server.requests == [(f"/S003/S003R{run:02}.edf", 0) for run in (4, 8, 12, 6, 10, 14)]
