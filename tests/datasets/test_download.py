"""Downloads, against servers that these tests start on loopback."""

import hashlib
import shutil
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from eegfuse.errors import InputError
from eegfuse_datasets import _download, load
from eegfuse_datasets._bciiv2a import CHECKSUMS
from tests import standins


class Handler(BaseHTTPRequestHandler):
    """Serves `server.folder`, and spoils each request in the way that `server.faults` names next."""

    def do_GET(self):
        fault = self.server.faults.pop(0) if self.server.faults else None
        start = int(self.headers.get("Range", "bytes=0-")[6:-1])
        self.server.requests.append((self.path, start))
        path = self.server.folder / self.path[1:]
        if fault == "hang up":
            return
        if isinstance(fault, int) or not path.exists():
            self.send_error(fault or 404)
            return
        content = path.read_bytes()
        tag = f'"{hashlib.sha256(content).hexdigest()}"'
        content = {"wrong": content[::-1], "short": content[:-10]}.get(fault, content)
        if fault == "no ranges" or self.headers.get("If-Range", tag) != tag:
            start = 0
        if start >= len(content):
            self.send_error(416)
            return
        self.send_response(206 if start else 200)
        self.send_header("ETag", tag)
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
        server.folder, server.faults, server.requests = folder, [], []
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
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
        monkeypatch.setattr(_download, "_PAUSES", (0, 0))
        yield url


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    folder = tmp_path_factory.mktemp("published")
    standins.write_hgd(folder, [1], small=True)
    for session in "TE":
        standins.write_2a_mat(folder / f"A01{session}.mat", standins.runs_2a(1, session, small=True)[-1:])
    return folder


@pytest.fixture
def server(published, monkeypatch):
    for path in published.glob("*.mat"):
        monkeypatch.setitem(CHECKSUMS, path.name, hashlib.sha256(path.read_bytes()).hexdigest())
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
    server.faults += ["break", 503, 503]
    with pytest.raises(InputError, match="HTTP 503"):
        fetch(server)
    assert not list(tmp_path.glob("cache/downloads/*/*.mat"))
    size = (tmp_path / "cache/downloads/bciiv2a/A01T.mat.part").stat().st_size
    fetch(server)
    assert server.requests[3] == ("/A01T.mat", size)


@pytest.mark.parametrize(
    ("name", "size"), [("A01T.mat.part", 1000), ("A01T.mat.part", 5_000_000), ("A01T.mat", 1000)]
)
def test_bad_bytes_in_the_cache_are_fetched_again(server, tmp_path, name, size):
    (tmp_path / "cache/downloads/bciiv2a").mkdir(parents=True)
    (tmp_path / "cache/downloads/bciiv2a" / name).write_bytes(bytes(size))
    fetch(server)


def test_halves_of_two_versions_of_a_file_are_not_joined(server, tmp_path):
    server.folder = standins.write_hgd(tmp_path / "own", [1], small=True)
    server.faults += ["break", 404]
    with pytest.raises(InputError, match="HTTP 404"):
        fetch(server, "hgd")
    standins.write_hgd_edf(server.folder / "train/1.edf", standins.hgd_session(2, "train", 6))
    fetch(server, "hgd")


@pytest.mark.parametrize(
    ("name", "fault", "message"),
    [("bciiv2a", "wrong", "SHA-256"), ("hgd", "wrong", "EDF header"), ("hgd", "short", "cut short")],
)
def test_a_wrong_file_is_refused_and_not_kept(server, tmp_path, name, fault, message):
    server.faults.append(fault)
    with pytest.raises(InputError, match=message):
        fetch(server, name)
    assert not [path for path in tmp_path.glob("cache/**/[!.]*") if path.is_file()]


@pytest.mark.parametrize("fault", [404, "wrong"])
def test_the_second_mirror_takes_over(server, dead_url, fault):
    with serving(server.folder) as first:
        first.faults.append(fault)
        fetch(server, url=f"{dead_url},{first.url},{server.url}/")
    assert (len(first.requests), len(server.requests)) == (1, 2)


def test_a_host_that_never_answers_is_given_up(monkeypatch):
    monkeypatch.setattr(_download, "_FIRST_ANSWER_SECONDS", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(InputError, match="no answer"):
        load("bciiv2a", download_url=f"http://127.0.0.1:{silent.getsockname()[1]}")


def test_offline_it_says_where_to_get_the_files_and_how_to_try_the_demo(dead_url):
    command = [sys.executable, "-m", "launch.prepare"]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert result.returncode == 1
    assert result.stderr.startswith("Error: Cannot download BCI Competition IV-2a")
    for words in (
        f"{dead_url}/A01T.mat: no connection",
        "bnci-horizon-2020.eu",
        "--data_dir",
        "--dataset=demo",
    ):
        assert words in result.stderr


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
