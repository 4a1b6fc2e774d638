"""Downloads that resume, retry and fall back on mirrors. A file gets its name only once it is verified."""

import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from time import monotonic, sleep

import requests
from tqdm import tqdm

from eegfuse.errors import InputError
from eegfuse.wording import counted
from eegfuse_datasets import _transfer
from eegfuse_datasets._benchmark import Benchmark
from eegfuse_datasets._locks import exclusive
from eegfuse_datasets._sources import OriginalFile, sha256
from eegfuse_datasets._transfer import Failure, NoAnswer, NoConnection, size_of

# All in seconds.
_DEADLINES = (10.0, 30.0, 60.0)  # for an answer to begin: at the first try, and after each silence
_PAUSES = (0.25, 1.0, 2.0, 4.0, 8.0, 15.0, 30.0)  # between attempts that gain nothing
_SHORT_WAIT = 5.0  # before a longer one, the other mirrors get their turn
_LONGEST_WAIT = 600.0
_LARGE_BYTES = 50_000_000


@dataclass(eq=False)
class _Mirror:
    address: str
    answered: bool = False
    silences: int = 0
    ready_at: float = 0.0
    setbacks: int = 0  # attempts at the present file since the last one that gained

    def wait(self) -> float:
        return max(0.0, self.ready_at - monotonic())

    def postpone(self, failure: Failure, gained: bool) -> bool:
        """Sets the time of the next attempt. Returns False if there should be none."""
        self.setbacks = 1 if gained else self.setbacks + 1
        self.silences += isinstance(failure, NoAnswer)
        self.ready_at = monotonic() + max(failure.wait, _PAUSES[min(self.setbacks, len(_PAUSES)) - 1])
        # A host that was never reached gets one more try, so that being offline is found out quickly.
        unreached = isinstance(failure, NoConnection | NoAnswer) and not self.answered
        return failure.retry and self.setbacks <= (1 if unreached else len(_PAUSES))


def download(benchmark: Benchmark, names: Sequence[str], mirrors: Sequence[str], folder: Path) -> None:
    """Makes sure that `folder / name` is the published file, for each name."""
    _announce(benchmark, [name for name in names if not (folder / name).exists()], folder)
    with requests.Session() as session:
        downloader = _Downloader(benchmark, [_Mirror(address) for address in mirrors], session)
        for number, name in enumerate(names, start=1):
            with exclusive(folder / name):
                downloader.fetch(name, folder / name, f"Downloading {name} ({number}/{len(names)})")


def _announce(benchmark: Benchmark, names: list[str], folder: Path) -> None:
    size = sum(benchmark.file_bytes(name) - size_of(_partial(folder / name)) for name in names)
    if size < _LARGE_BYTES:
        return
    free = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free
    _say(
        f"To download: {counted(len(names), 'file')} of {benchmark.title}, about {_amount(size)}, into "
        f"{folder}, where {_amount(free)} is free. The built dataset needs room too."
        + (" That will not fit: choose another --cache_dir, or fewer --subjects." if free < size else "")
    )


def _amount(n_bytes: int) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"


def _partial(target: Path) -> Path:
    return target.with_name(f"{target.name}.part")


def _say(text: str) -> None:
    tqdm.write(text, file=sys.stderr)


class _Downloader:
    def __init__(self, benchmark: Benchmark, mirrors: list[_Mirror], session: requests.Session) -> None:
        self._benchmark, self._mirrors, self._session = benchmark, mirrors, session

    def fetch(self, name: str, target: Path, label: str) -> None:
        if target.exists() and self._is_published(name, target):
            return
        partial, candidates, failures = _partial(target), list(self._mirrors), {}
        furthest = size_of(partial)
        for mirror in candidates:
            mirror.setbacks = 0
        while candidates:
            mirror = min(candidates, key=lambda each: (max(each.wait(), _SHORT_WAIT), each.silences))
            if (wait := mirror.wait()) > _LONGEST_WAIT:
                failures[mirror] = f"it asks not to be tried again for {wait / 60:,.0f} minutes"
                candidates.remove(mirror)
                continue
            if wait > _SHORT_WAIT or mirror.silences:
                reason = failures.get(mirror, "it was busy")
                _say(f"{mirror.address}{name}: {reason}. Trying again in {wait:.0f} s.")
            sleep(wait)
            try:
                self._attempt(mirror, name, partial, label)
            except Failure as failure:
                failures[mirror] = str(failure)
                if not mirror.postpone(failure, gained=size_of(partial) > furthest):
                    candidates.remove(mirror)
                furthest = max(furthest, size_of(partial))
            else:
                partial.replace(target)
                self._mirrors.sort(key=lambda other: other is not mirror)  # the next file asks this one first
                return
        reasons = "".join(f"  {mirror.address}{name}: {reason}\n" for mirror, reason in failures.items())
        raise InputError(
            f"Cannot download {self._benchmark.title}:\n{reasons}"
            f"Run the same command again to resume, or get the files from {self._benchmark.homepage} "
            "and pass --data_dir=FOLDER. To try eegfuse offline, on simulated data, pass --dataset=demo."
        )

    def _attempt(self, mirror: _Mirror, name: str, partial: Path, label: str) -> None:
        deadline = _DEADLINES[min(mirror.silences + mirror.answered, len(_DEADLINES) - 1)]
        response = _transfer.request(self._session, mirror.address + name, size_of(partial), deadline)
        mirror.answered, mirror.silences = True, 0
        resumed = _transfer.receive(response, partial, label)
        if not self._is_published(name, partial):
            partial.unlink()
            # After a resumed transfer, the older bytes may have been the bad ones.
            raise Failure("it does not match its published SHA-256 checksum", retry=resumed)

    def _is_published(self, name: str, path: Path) -> bool:
        return sha256(OriginalFile(path)) == self._benchmark.checksums()[name]
