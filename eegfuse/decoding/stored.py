"""A decoder's two files: a NumPy archive without pickles, and StableHLO. docs/formats.md describes them."""

import json
import zipfile
from collections.abc import Callable, Sequence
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
from eegfuse.methods.ensemble import restored_fusion
from eegfuse.methods.fused import Fusion, Member
from eegfuse.methods.registry import restore
from eegfuse.methods.stored_network import StoredNetwork, program_of, serialised
from eegfuse.models.base import Model, Variables
from eegfuse.runs.folder import as_json
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.signal.profile import Profile
from eegfuse.training.method import Method

FORMAT_VERSION = 4

_FORMAT = "eegfuse decoder"
_LARGEST_BYTES = 2**32


def write(path: Path, fields: dict[str, Any]) -> None:
    """Writes the fields of a Decoder."""
    header, arrays = _packed(fields)
    header = {"format": _FORMAT, "format_version": FORMAT_VERSION} | header
    with atomic_path(path) as partial_path, partial_path.open("wb") as file:
        np.savez_compressed(file, header=json.dumps(header), **flatten_dict(arrays, sep="/"))


def _packed(fields: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """What JSON holds of a decoder, and the tree of its arrays. A fusion nests those of its members."""
    header = dict(fields)
    variables, whitener = header.pop("variables"), header.pop("whitener")
    method, preprocessing = fields["method"], fields["preprocessing"]
    header |= {"method": as_json(method.settings()), "preprocessing": asdict(preprocessing)}
    header |= {"form": fields["form"]._asdict(), "events": dict(fields["events"])}
    arrays = {"variables": variables} | ({} if whitener is None else {"whitener": whitener})
    if profile := header.pop("profile"):
        arrays["profile"] = profile.arrays()
    if isinstance(method, Fusion):
        header["members"], arrays["members"] = {}, {}
        for (name, _, _), decoder in zip(method.members, header.pop("decoders"), strict=True):
            header["members"][name], arrays["members"][name] = _packed(decoder.__getstate__())
    elif fields["model"] is None:
        layout = preprocessing.layout(fields["classes"])
        header["name"] = method.title
        arrays["program"] = np.frombuffer(program_of(method, layout, variables), np.uint8)
    return header, arrays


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
    return _unpacked(header, arrays)


def _unpacked(header: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
    """A fusion's fields hold those of its members as `decoders`."""
    parts = {name: _unpacked(own, arrays["members"][name]) for name, own in header.get("members", {}).items()}
    method: Method
    if parts:
        members = (Member(name, own["model"], own["method"]) for name, own in parts.items())
        method = restored_fusion(members, header["method"], header["model"] or "")
    elif header["model"] is None:
        method = StoredNetwork.of(header["name"], arrays["program"].tobytes(), header["method"])
    else:
        method = restore(header["model"], header["method"])
    return {
        "model": header["model"],
        "method": method,
        "preprocessing": Preprocessing.from_json(header["preprocessing"]),
        "variables": arrays["variables"],
        "whitener": arrays.get("whitener"),
        "profile": Profile(**arrays["profile"]) if "profile" in arrays else None,
        "form": Form(**header["form"] | {"channels": tuple(header["form"]["channels"])}),
        "aligned": "past" if header["aligned"] == "past" else bool(header["aligned"]),
        "dataset": header.get("dataset"),
        "events": dict(header["events"]),
        **{name: tuple(header[name]) for name in ("classes", "checksums", "notes")},
        **({"decoders": tuple(parts.values())} if parts else {}),
    }


def write_stablehlo(
    path: Path, networks: Sequence[tuple[Model, Variables, tuple[int, ...]]], fused: Callable[..., Any]
) -> None:
    """Each network comes with its variables and one trial's shape, and takes one argument of the program."""

    def predicted(*inputs: jax.Array) -> jax.Array:
        # The layers pick their algorithm by the batch size, so a symbolic one is mapped over instead.
        return fused(
            [
                jax.lax.map(partial(one_trial, model, jax.device_put(variables)), trials)
                for (model, variables, _), trials in zip(networks, inputs, strict=True)
            ]
        )

    (count,) = jax.export.symbolic_shape("trials")
    program = serialised(predicted, *(jax.ShapeDtypeStruct((count, *x), np.float32) for _, _, x in networks))
    with atomic_path(path) as partial_path:
        partial_path.write_bytes(program)
