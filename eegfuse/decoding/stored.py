"""A decoder's two files: a NumPy archive without pickles, and StableHLO. docs/formats.md describes them."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from eegfuse.decoding.arrays import Form
from eegfuse.decoding.inference import one_trial
from eegfuse.errors import InputError
from eegfuse.files import atomic_path
from eegfuse.methods.registry import restore
from eegfuse.models.base import Model, Variables
from eegfuse.signal.preprocessing import Preprocessing

FORMAT_VERSION = 2

_FORMAT = "eegfuse decoder"
_LARGEST_BYTES = 2**32
_PLATFORMS = ("cpu", "cuda", "tpu")


def write(path: Path, fields: dict[str, Any]) -> None:
    """Writes the fields of a Decoder."""
    header = {"format": _FORMAT, "format_version": FORMAT_VERSION} | fields
    variables, whitener = header.pop("variables"), header.pop("whitener")
    header |= {name: asdict(fields[name]) for name in ("method", "preprocessing")}
    header |= {"form": fields["form"]._asdict(), "events": dict(fields["events"])}
    arrays = flatten_dict({"variables": variables}, sep="/")
    arrays |= {} if whitener is None else {"whitener": whitener}
    with atomic_path(path) as partial_path, partial_path.open("wb") as file:
        np.savez_compressed(file, header=json.dumps(header), **arrays)


def read(path: Path) -> dict[str, Any]:
    """The fields of a Decoder. A damaged file may also raise whatever NumPy or the JSON parser do."""
    not_one = InputError(
        f"{path} is not a decoder. Give a run folder, or a file from eegfuse export; the decoder comes "
        "before the recording."
    )
    if not zipfile.is_zipfile(path):
        raise not_one
    with np.load(path, allow_pickle=False) as archive:
        unpacked = sum(member.file_size for member in archive.zip.infolist())
        if "header" not in archive.files or unpacked > _LARGEST_BYTES:
            raise not_one
        header = json.loads(str(archive["header"]))
        if header.get("format") != _FORMAT:
            raise not_one
        if header["format_version"] not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{path} has format version {header['format_version']}; this eegfuse reads up to "
                f"{FORMAT_VERSION}. If a newer eegfuse wrote it, upgrade."
            )
        arrays = unflatten_dict({name: archive[name] for name in archive.files if name != "header"}, sep="/")
    return {
        "model": header["model"],
        "method": restore(header["model"], header["method"]),
        "preprocessing": Preprocessing.from_json(header["preprocessing"]),
        "variables": arrays["variables"],
        "whitener": arrays.get("whitener"),
        "form": Form(**header["form"] | {"channels": tuple(header["form"]["channels"])}),
        "aligned": "past" if header["aligned"] == "past" else bool(header["aligned"]),
        "dataset": header.get("dataset"),
        "events": dict(header["events"]),
        **{name: tuple(header[name]) for name in ("classes", "checksums", "notes")},
    }


def write_stablehlo(path: Path, model: Model, variables: Variables, shape: tuple[int, ...]) -> None:
    # The layers pick their algorithm by the batch size, so a symbolic one is mapped over instead.
    each = partial(one_trial, model, jax.device_put(variables))
    inputs = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("trials"), *shape), np.float32)
    exported = jax.export.export(jax.jit(lambda trials: jax.lax.map(each, trials)), platforms=_PLATFORMS)
    with atomic_path(path) as partial_path, _without_source_locations():
        partial_path.write_bytes(exported(inputs).serialize())


@contextmanager
def _without_source_locations() -> Iterator[None]:
    """Keeps this machine's paths out of a file that is meant to be handed on."""
    # The limit holds for full tracebacks only.
    options = {"jax_include_full_tracebacks_in_locations": True, "jax_traceback_in_locations_limit": 0}
    with ExitStack() as restoring:
        for name, value in options.items():
            restoring.callback(jax.config.update, name, getattr(jax.config, name))
            jax.config.update(name, value)
        yield
