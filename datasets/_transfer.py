"""One HTTP request for the rest of a file."""

import queue
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from email.utils import mktime_tz, parsedate_tz
from pathlib import Path

import requests
from tqdm import tqdm

_CONNECT_SECONDS, _SILENCE_SECONDS = 4.0, 60.0
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
_CHUNK_BYTES = 1 << 16


class Failure(Exception):
    """`wait` is the pause in seconds that the server asked for."""

    def __init__(self, reason: str, *, retry: bool = True, wait: float = 0.0) -> None:
        super().__init__(reason)
        self.retry, self.wait = retry, wait


class NoAnswer(Failure):
    """The deadline passed."""


class NoConnection(Failure):
    """The host was not reached."""


def size_of(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def request(session: requests.Session, url: str, offset: int, deadline: float) -> requests.Response:
    """Asks for the bytes from `offset` on, and waits at most `deadline` seconds for the answer to begin."""
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={offset}-"} if offset else {})
    timeout = (_CONNECT_SECONDS, _SILENCE_SECONDS)
    with _as_failures():
        return _within(deadline, lambda: session.get(url, headers=headers, stream=True, timeout=timeout))


def receive(response: requests.Response, partial: Path, label: str) -> bool:
    """Completes `partial`. Returns whether it kept bytes that were fetched before."""
    with _as_failures(), response:
        offset, status = size_of(partial), response.status_code
        if status == 416 and offset:  # nothing is left to fetch: the checksum will say if that is so
            return True
        if status not in (200, 206):
            reason = f"HTTP {status} {response.reason}"
            raise Failure(reason, retry=status in _PASSING_STATUSES, wait=_retry_after(response))
        if status == 200:
            offset = 0
        elif not response.headers.get("Content-Range", "").startswith(f"bytes {offset}-"):
            partial.unlink(missing_ok=True)
            raise Failure("the server sent the wrong part of the file")
        length = response.headers.get("Content-Length", "")
        total = offset + int(length) if length.isdecimal() else None
        bar = tqdm(desc=label, initial=offset, total=total, unit="B", unit_scale=True, mininterval=0.5)
        with bar, partial.open("ab" if offset else "wb") as stream:
            for chunk in response.iter_content(_CHUNK_BYTES):
                bar.update(stream.write(chunk))
            bar.leave = False
    return offset > 0


def _retry_after(response: requests.Response) -> float:
    """The header holds seconds or a date. A date is read against the server's clock: ours may differ."""
    text = response.headers.get("Retry-After", "").strip()
    if text.isdecimal():
        return float(text)
    then, now = _timestamp(text), _timestamp(response.headers.get("Date", ""))
    return 0.0 if then is None else max(0.0, then - (now or time.time()))


def _timestamp(date: str) -> float | None:
    try:
        parsed = parsedate_tz(date)
        return mktime_tz(parsed) if parsed else None
    except (ValueError, OverflowError):
        return None


@contextmanager
def _as_failures() -> Iterator[None]:
    try:
        yield
    except requests.exceptions.SSLError as error:
        raise NoConnection(f"no secure connection ({error})") from error
    except requests.ConnectionError as error:
        raise NoConnection("no connection") from error
    except requests.Timeout as error:
        raise NoAnswer("no answer") from error
    except requests.exceptions.ChunkedEncodingError as error:
        raise Failure("the connection broke off") from error
    except requests.RequestException as error:
        raise Failure(str(error), retry=False) from error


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
        raise NoAnswer("no answer") from None
    if isinstance(result, Exception):
        raise result
    return result
