"""A file of pretrained weights, and the people whom they have seen. docs/anycap.md describes it."""

import io
import json
import re
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from hashlib import sha256
from pathlib import Path

import numpy as np

from eegfuse.data.recording import Corpus
from eegfuse.errors import InputError
from eegfuse.files import atomic_path
from eegfuse.methods.anycap.network import shapes_of

# Other weights get another name, and this file stays, so that an unfinished run goes on as it began.
SHIPPED = "physionet-1"
FORMAT_VERSION = 1

_FORMAT = "eegfuse anycap weights"
_FOLDER = Path(__file__).parent
_LARGEST_BYTES = 2**26
_SAME_PEOPLE = ("physionet", "moabb:PhysionetMI")  # datasets that number PhysioNet's people as it does


@dataclass(frozen=True, eq=False)
class Weights:
    arrays: Mapping[str, np.ndarray]
    people: Mapping[str, Sequence[str]]  # for each subject of PhysioNet, the SHA-256 of all of their files
    digest: str = ""

    @property
    def owners(self) -> dict[str, str]:
        """The person, by a file's SHA-256."""
        return {checksum: person for person, checksums in self.people.items() for checksum in checksums}

    def save(self, path: Path) -> None:
        header = {"format": _FORMAT, "format_version": FORMAT_VERSION, "people": self.people}
        with atomic_path(path) as partial_path, partial_path.open("wb") as file:
            np.savez_compressed(file, allow_pickle=False, header=json.dumps(header), **self.arrays)

    def seen_among(self, corpus: Corpus, subjects: Iterable[str]) -> list[str]:
        """Those of the corpus's `subjects` whom the weights were trained on.

        Where seen files lie under other subjects' names, any of the subjects may be meant, so all count.
        """
        if corpus.name in _SAME_PEOPLE:
            return [name for name in subjects if _number(name) in self.people]
        owners = self.owners
        seen = {name: owners[value] for name, value in corpus.checksums.items() if value in owners}
        if not seen:
            return []
        if all(re.search(rf"S0*{person}R\d\d\.edf$", name) for name, person in seen.items()):
            subjects = list(subjects)
            in_files = set(re.findall(r"S0*(\d+)R\d\d\.edf", " ".join(corpus.checksums)))
            if {_number(name) for name in subjects} <= in_files and len(in_files) > 1:
                return [name for name in subjects if _number(name) in seen.values()]
        return list(subjects)


def read_weights(name: str) -> Weights:
    """`name` is that of weights in the package, or a file's path."""
    shipped = {path.stem: path for path in _FOLDER.glob("*.npz")}
    path = shipped.get(name) or Path(name).expanduser()
    if not path.is_file():
        raise InputError(
            f"There are no weights {name!r}. The setting weights_file takes {', '.join(shipped)}, or a file "
            "that `python -m benchmarks.anycap` wrote."
        )
    try:
        status = path.stat()
        return _read(path.resolve(), (status.st_mtime_ns, status.st_size))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} holds no weights of anycap ({str(error)[:120]}).") from error


@lru_cache(maxsize=4)
def _read(path: Path, stamp: tuple[int, int]) -> Weights:
    if stamp[1] > _LARGEST_BYTES or not zipfile.is_zipfile(path):
        raise ValueError("it is no small NumPy archive")
    content = path.read_bytes()
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        if sum(member.file_size for member in archive.zip.infolist()) > _LARGEST_BYTES:
            raise ValueError("it is too large")
        header = json.loads(str(archive["header"]))
        if header["format"] != _FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        if header["format_version"] != FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {header['format_version']}; this eegfuse reads {FORMAT_VERSION}. "
                "If a newer eegfuse wrote it, upgrade."
            )
        arrays = {name: archive[name].astype(np.float32) for name in archive.files if name != "header"}
    if {name: array.shape for name, array in arrays.items()} != shapes_of(*arrays["linear"].shape[:2]):
        raise ValueError("its arrays have other names or shapes")
    return Weights(arrays, dict(header["people"]), sha256(content).hexdigest()[:12])


def _number(subject: str) -> str:
    """`S007`, `sub-07` and `7` are one person."""
    return re.sub(r"^\D*0*", "", subject)
