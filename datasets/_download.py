"""Downloads that resume, retry and fall back on mirrors. A file gets its name only once it is verified."""

import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import requests
from tqdm import tqdm

from eegfuse.errors import InputError
from eegfuse_datasets._benchmark import Benchmark
from eegfuse_datasets._locks import exclusive
from eegfuse_datasets._sources import OriginalFile, sha256

_CONNECT_SECONDS, _SILENCE_SECONDS = 4.0, 30.0
# A host that has never answered gets little patience, so that being offline is found out quickly.
_FIRST_ANSWER_SECONDS, _FIRST_RETRY_SECONDS = 10.0, 1.0
_PAUSES = (0.25, 1.0, 2.0, 4.0, 8.0)  # between attempts that gain nothing
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
_CHUNK_BYTES = 1 << 16


class _Failure(Exception):
    def __init__(self, reason: str, *, retry: bool) -> None:
        super().__init__(reason)
        self.retry = retry


def download(benchmark: Benchmark, names: Sequence[str], mirrors: Sequence[str], folder: Path) -> None:
    """Makes sure that `folder / name` is the published file, for each name."""
    with requests.Session() as session:
        downloader = _Downloader(benchmark, list(mirrors), session)
        for number, name in enumerate(names, start=1):
            with exclusive(folder / name):
                downloader.fetch(name, folder / name, f"Downloading {name} ({number}/{len(names)})")


class _Downloader:
    def __init__(self, benchmark: Benchmark, mirrors: list[str], session: requests.Session) -> None:
        self._benchmark, self._mirrors, self._session = benchmark, mirrors, session
        self._answered: set[str] = set()

    def fetch(self, name: str, target: Path, label: str) -> None:
        if target.exists() and not self._fault(name, target):
            return
        failures = []
        for mirror in tuple(self._mirrors):
            try:
                self._fetch_from(mirror, name, target, label)
            except _Failure as failure:
                failures.append(f"  {mirror}{name}: {failure}\n")
            else:
                self._mirrors.sort(key=lambda other: other != mirror)  # the next file asks this one first
                return
        raise InputError(
            f"Cannot download {self._benchmark.title}:\n{''.join(failures)}"
            f"Run the same command again to resume, or get the files from {self._benchmark.homepage} "
            "and pass --data_dir=FOLDER. To try eegfuse offline, on simulated data, pass --dataset=demo."
        )

    def _fault(self, name: str, path: Path) -> str | None:
        if self._benchmark.check_download:
            try:
                self._benchmark.check_download(path)
            except InputError as error:
                return str(error)
        elif sha256(OriginalFile(path)) != self._benchmark.checksums()[name]:
            return "it does not match its published SHA-256 checksum"
        return None

    def _fetch_from(self, mirror: str, name: str, target: Path, label: str) -> None:
        partial = _Partial(target)
        started, furthest, pauses = time.monotonic(), partial.size, iter(_PAUSES)
        while True:
            try:
                resumed = self._transfer(mirror, name, partial, label)
                if fault := self._fault(name, partial.path):
                    partial.discard()
                    raise _Failure(fault, retry=resumed)  # the older half may have been the bad one
                partial.finish()
                return
            except _Failure as failure:
                if partial.size > furthest:
                    furthest, pauses = partial.size, iter(_PAUSES)
                pause = next(pauses, None)
                if pause is None or not failure.retry:
                    raise
                if mirror not in self._answered and time.monotonic() + pause > started + _FIRST_RETRY_SECONDS:
                    raise
                time.sleep(pause)

    def _transfer(self, mirror: str, name: str, partial: "_Partial", label: str) -> bool:
        """Fetches the rest of the file. Returns whether it went on from bytes fetched before."""
        # Without a checksum, only the server's word that the file is unchanged makes two halves one file.
        offset = partial.size if partial.validator or not self._benchmark.check_download else 0
        headers = {"Accept-Encoding": "identity"}
        if offset:
            headers["Range"] = f"bytes={offset}-"
            headers |= {"If-Range": partial.validator} if partial.validator else {}
        with _as_failures(), self._request(mirror, name, headers) as response:
            status = response.status_code
            if status == 416 and offset:  # nothing is left to fetch: the check will say if that is so
                return True
            if status not in (200, 206):
                raise _Failure(f"HTTP {status} {response.reason}", retry=status in _PASSING_STATUSES)
            if status == 200:
                offset = 0
                partial.restart(response)
            elif not response.headers.get("Content-Range", "").startswith(f"bytes {offset}-"):
                partial.discard()
                raise _Failure("the server sent the wrong part of the file", retry=True)
            partial.append(response, label)
        return offset > 0

    def _request(self, mirror: str, name: str, headers: dict[str, str]) -> requests.Response:
        def ask() -> requests.Response:
            timeout = (_CONNECT_SECONDS, _SILENCE_SECONDS)
            return self._session.get(mirror + name, headers=headers, stream=True, timeout=timeout)

        response = ask() if mirror in self._answered else _within(_FIRST_ANSWER_SECONDS, ask)
        self._answered.add(mirror)
        return response


class _Partial:
    """The bytes fetched so far, and the server's name for the version of the file that they came from."""

    def __init__(self, target: Path) -> None:
        self._target = target
        self.path = target.with_name(f"{target.name}.part")
        self._note = target.with_name(f"{target.name}.part.validator")

    @property
    def size(self) -> int:
        return self.path.stat().st_size if self.path.exists() else 0

    @property
    def validator(self) -> str:
        return self._note.read_text("latin-1") if self._note.exists() else ""

    def restart(self, response: requests.Response) -> None:
        self.path.write_bytes(b"")
        tag = response.headers.get("ETag", "")
        strong = tag and not tag.startswith("W/")  # If-Range takes no weak tag
        self._note.write_text(tag if strong else response.headers.get("Last-Modified", ""), "latin-1")

    def append(self, response: requests.Response, label: str) -> None:
        length = response.headers.get("Content-Length", "")
        total = self.size + int(length) if length.isdigit() else None
        bar = tqdm(desc=label, initial=self.size, total=total, unit="B", unit_scale=True, mininterval=0.5)
        with bar, self.path.open("ab") as stream:
            for chunk in response.iter_content(_CHUNK_BYTES):
                bar.update(stream.write(chunk))
            bar.leave = False

    def finish(self) -> None:
        self.path.replace(self._target)
        self._note.unlink(missing_ok=True)

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)
        self._note.unlink(missing_ok=True)


@contextmanager
def _as_failures() -> Iterator[None]:
    try:
        yield
    except requests.exceptions.SSLError as error:
        raise _Failure(f"no secure connection ({error})", retry=True) from error
    except requests.Timeout as error:
        raise _Failure("no answer", retry=True) from error
    except requests.ConnectionError as error:
        raise _Failure("no connection", retry=True) from error
    except requests.exceptions.ChunkedEncodingError as error:
        raise _Failure("the connection broke off", retry=True) from error
    except requests.RequestException as error:
        raise _Failure(str(error), retry=False) from error


def _within(seconds: float, ask: Callable[[], requests.Response]) -> requests.Response:
    """Puts a deadline on a whole request: a socket's timeout does not cover looking up the host's name."""
    outcome: queue.SimpleQueue[requests.Response | Exception] = queue.SimpleQueue()

    def attempt() -> None:
        try:
            outcome.put(ask())
        except Exception as error:
            outcome.put(error)

    threading.Thread(target=attempt, daemon=True).start()
    try:
        result = outcome.get(timeout=seconds)
    except queue.Empty:
        raise _Failure("no answer", retry=False) from None
    if isinstance(result, Exception):
        raise result
    return result
