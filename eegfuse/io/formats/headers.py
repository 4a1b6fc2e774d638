"""Checks on binary headers, made before a library trusts them with memory and time."""

import re
import struct
from pathlib import Path
from typing import BinaryIO

from eegfuse.errors import InputError
from eegfuse.io.options import ReadOptions, check_size, truncation_note, unit_named

_BLOCK = 256  # bytes of the fixed header, and of each signal's
_GDF_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 8, 8: 8, 16: 4, 17: 8, 279: 3, 535: 3}  # by type code
_XDF_HEADER, _XDF_SAMPLES = 2, 3
_NO_SAMPLES = "It holds a header but no samples: the recording never started, or the copy is incomplete."


def check_edf(path: Path, options: ReadOptions) -> list[str]:
    """For EDF and BDF; returns notes."""
    with path.open("rb") as file:
        fixed = _take(file, _BLOCK)
        n_signals, n_records = _integer(fixed[252:256]), _integer(fixed[236:244])
        check_size(n_signals, 0)
        per_signal = _take(file, _BLOCK * n_signals)[216 * n_signals :]
    counts = [_integer(per_signal[8 * index : 8 * index + 8]) for index in range(n_signals)]
    record_bytes = sum(counts) * (3 if fixed[0] == 0xFF else 2)
    notes = _check_records(path, _BLOCK * (n_signals + 1), n_records, record_bytes, counts, options)
    if fixed[192:197] in (b"EDF+D", b"BDF+D"):
        notes.append("The file allows pauses between its records (EDF+D); it was read as continuous.")
    return notes


def check_gdf(path: Path, options: ReadOptions) -> list[str]:
    with path.open("rb") as file:
        fixed = _take(file, _BLOCK)
        if not fixed.startswith(b"GDF"):
            raise InputError("It does not begin as a GDF file does.")
        old = fixed[4:5] == b"1"
        (n_signals,) = struct.unpack_from("<I" if old else "<H", fixed, 252)
        check_size(n_signals, 0)
        fields = struct.unpack_from(f"<{2 * n_signals}I", _take(file, _BLOCK * n_signals), 216 * n_signals)
        counts, types = list(fields[:n_signals]), fields[n_signals:]
        start = struct.unpack_from("<q", fixed, 184)[0] if old else _BLOCK * (fixed[184] + 256 * fixed[185])
        (n_records,) = struct.unpack_from("<q", fixed, 236)
        record_bytes = sum(n * _GDF_BYTES.get(code, 1) for n, code in zip(counts, types, strict=True))
        notes = _check_records(path, start, n_records, record_bytes, counts, options)
        if n_records > 0 and not notes:
            file.seek(start + n_records * record_bytes)
            _check_gdf_events(file, path.stat().st_size, old=old)
    return notes


def _check_gdf_events(file: BinaryIO, size: int, *, old: bool) -> None:
    table = file.read(8)
    n_events = int.from_bytes(table[4:8] if old else table[1:4], "little")
    event_bytes = 12 if table[:1] == b"\x03" else 6  # mode 3 adds a channel and a duration
    if len(table) == 8 and file.tell() + event_bytes * n_events > size:
        raise InputError(f"It is truncated: it ends inside its table of {n_events:,} events. Copy it again.")


def gdf1_units(path: Path) -> list[str | None]:
    """Each signal's unit in a GDF 1 file, of which MNE converts only those spelt "uV"."""
    with path.open("rb") as file:
        fixed = _take(file, _BLOCK)
        if not fixed.startswith(b"GDF 1"):
            return []
        (n_signals,) = struct.unpack_from("<I", fixed, 252)
        text = _take(file, _BLOCK * n_signals)[96 * n_signals : 104 * n_signals].decode("latin-1")
    spellings = [text[start : start + 8].lstrip("\u00c2") for start in range(0, len(text), 8)]
    return ["V" if spelling.startswith("uV") else unit_named(spelling) for spelling in spellings]


def check_brainvision(path: Path, options: ReadOptions) -> list[str]:
    with path.open("rb") as file:
        found = re.search(rb"NumberOfChannels\s*=\s*(-?\d{1,18})", file.read(2**20), re.IGNORECASE)
    if found:
        check_size(int(found[1]), 0)
    return []


def check_xdf(path: Path, options: ReadOptions) -> list[str]:
    size = path.stat().st_size
    with path.open("rb") as file:
        if file.read(4) != b"XDF:":
            raise InputError("It does not begin as an XDF file does.")
        while file.tell() < size:
            length = _xdf_length(file)
            if length is None:  # pyxdf finds the next whole chunk, and says so
                break
            end = file.tell() + length
            if end > size:
                return [truncation_note(f"its last chunk lacks {end - size:,} bytes", options)]
            tag = int.from_bytes(file.read(6)[:2], "little")
            if tag == _XDF_HEADER:
                for count in re.findall(rb"<channel_count>\s*(-?\d{1,18})", file.read(min(length, 4096))):
                    check_size(int(count) or 1, 0)
            elif tag == _XDF_SAMPLES and (n_samples := _xdf_length(file) or 0) > length:
                raise InputError(f"It is damaged: a chunk of {length:,} bytes claims {n_samples:,} samples.")
            file.seek(end)
    return []


def _xdf_length(file: BinaryIO) -> int | None:
    n_bytes = int.from_bytes(file.read(1), "little")
    return int.from_bytes(file.read(n_bytes), "little") if n_bytes in (1, 4, 8) else None


def _check_records(
    path: Path, start: int, n_records: int, record_bytes: int, counts: list[int], options: ReadOptions
) -> list[str]:
    available = path.stat().st_size - start
    if available <= 0 or record_bytes <= 0:
        raise InputError(_NO_SAMPLES)
    present = available // record_bytes
    # MNE stretches every signal to the rate of the fastest.
    check_size(len(counts), max(counts) * max(1, present if options.allow_truncated else n_records))
    if present == 0:
        raise InputError(_NO_SAMPLES)
    if present < n_records:  # -1 stands for an unknown number
        return [truncation_note(f"it holds {present:,} of the {n_records:,} records in its header", options)]
    return []


def _take(file: BinaryIO, n_bytes: int) -> bytes:
    data = file.read(n_bytes)
    if len(data) < n_bytes:
        raise InputError("It is truncated: it ends inside its header. Copy it again.")
    return data


def _integer(field: bytes) -> int:
    try:
        return int(field.split(b"\0")[0])
    except ValueError:
        raise InputError(f"Its header is damaged or not EDF: {field!r} should be a number.") from None
