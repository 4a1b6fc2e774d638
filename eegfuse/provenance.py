"""Which code and libraries are running. A version number alone misses every change between releases."""

import hashlib
import json
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from eegfuse import __version__
from eegfuse.files import sha256_of

# Those that read, filter or train.
_LIBRARIES = (
    "jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "scipy", "scikit-learn", "PyWavelets",
    "mne", "pandas", "h5py", "pymatreader", "pyxdf", "moabb",
)  # fmt: skip


def digest(value: Any) -> str:
    """The SHA-256 of a value as JSON."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()


def _source_digest() -> str:
    datasets = find_spec("eegfuse_datasets")
    files = [__file__, *([datasets.origin] if datasets and datasets.origin else [])]
    return digest(
        [
            {
                path.relative_to(root).as_posix(): sha256_of(path)
                for path in root.rglob("*.py")
                if path.is_file()
            }
            for root in (Path(file).parent for file in files)
        ]
    )


_SOURCE = _source_digest()  # now, because the files may change under a process that runs for days


@cache
def versions() -> dict[str, str]:
    """The versions of eegfuse and of the libraries that its results depend on."""
    found = {"eegfuse": __version__}
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


def fingerprint() -> str:
    """Changes with any line of the package's source, and with any of `versions`."""
    return digest([_SOURCE, versions()])[:16]
