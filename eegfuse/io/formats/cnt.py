"""The two unrelated formats that end in .cnt: Neuroscan's and ANT's."""

import struct
from pathlib import Path
from typing import Any, BinaryIO

import mne
import numpy as np

from eegfuse.errors import InputError
from eegfuse.io.formats.headers import NO_SAMPLES, require_package
from eegfuse.io.options import MICROVOLTS_IN, check_size, unit_named
from eegfuse.io.usage import track_file

_FIXED_BYTES, _CHANNEL_BYTES = 900, 75
_ENOUGH_BYTES = 2**22


def open_cnt(path: Path, notes: list[str]) -> Any:
    """Opens either format as MNE's Raw."""
    with track_file(path).open("rb") as file:
        fixed = file.read(_FIXED_BYTES)
        if fixed[:4] in (b"RIFF", b"RF64"):
            return _open_ant(path, fixed)
        if len(fixed) < _FIXED_BYTES:
            raise InputError("It is truncated: it ends inside its header. Copy it again.")
        (n_channels,), (n_stated,), (events_at,) = (
            struct.unpack_from(code, fixed, at) for code, at in (("<H", 370), ("<i", 864), ("<I", 886))
        )
        check_size(n_channels, 0)
        start = _FIXED_BYTES + _CHANNEL_BYTES * n_channels
        if events_at >= path.stat().st_size:
            raise InputError("It is truncated: it ends before its table of events. Copy it again.")
        if events_at <= start:
            raise InputError(NO_SAMPLES)
        room = events_at - start
        if room in (2 * n_stated * n_channels, 4 * n_stated * n_channels):
            return mne.io.read_raw_cnt(path, data_format=f"int{8 * room // (n_stated * n_channels)}")
        last_event, counts_bytes = _last_event(file, events_at)
        # Other data may follow the samples, so only what must be signal can tell their size.
        certain = [
            2 * n_stated * n_channels,
            last_event - start if counts_bytes else 2 * last_event * n_channels,
        ]
        longest = max((size for size in certain if size <= room), default=0)
        bits = _guess_sample_bits(file, start, start + (longest if longest > room / 10 else room), n_channels)
    frame = n_channels * bits // 8
    # Without events, nothing but the room shows a count that is far too low.
    needed = (
        ((last_event - start) // frame if counts_bytes else last_event) if last_event else room // frame // 10
    )
    if keeps_count := 0 < n_stated * frame <= room and needed <= n_stated + 1:
        notes.append(
            f"Its header counts {n_stated:,} samples, which by their values have {bits} bits. The "
            f"{room - n_stated * frame:,} bytes between them and the events were left out."
        )
    else:
        notes.append(f"Its header does not count its samples rightly. By their values they have {bits} bits.")
    return mne.io.read_raw_cnt(path, data_format=f"int{bits}", recompute_n_samples=not keeps_count)


def _last_event(file: BinaryIO, table_at: int) -> tuple[int, bool]:
    """The position of the latest event, 0 for none, and whether that counts the file's bytes or samples."""
    file.seek(table_at)
    kind, length = struct.unpack("<Bi4x", file.read(9))
    record = np.dtype(
        {"names": ["position"], "formats": ["<i4"], "offsets": [4], "itemsize": 8 if kind == 1 else 19}
    )
    table = file.read(max(length, 0))
    events = np.frombuffer(table, record, len(table) // record.itemsize)
    return int(events["position"].max(initial=0)), kind != 3


def _guess_sample_bits(file: BinaryIO, start: int, stop: int, n_channels: int) -> int:
    """Two 16-bit values that are read as one of 32 bits jump by 65,536 at each step of the upper one."""
    frame = 4 * n_channels
    n_frames = min(stop - start, _ENOUGH_BYTES) // frame
    file.seek(start + ((stop - start) // frame - n_frames) // 2 * frame)  # the middle, which is not blank
    values = np.frombuffer(file.read(n_frames * frame), "<i4").reshape(n_frames, n_channels)
    steps = np.abs(np.diff(values.astype(np.int64), axis=0))
    return 16 if 2 * np.count_nonzero(steps >= 2**15) > np.count_nonzero(steps) else 32


def _open_ant(path: Path, head: bytes) -> Any:
    """Calls antio directly. MNE would also ask for the date of birth, and antio crashes if there is none."""
    require_package("antio", "ANT")
    from antio import parser, read_cnt

    stated = int.from_bytes(head[4 : 8 if head[:4] == b"RIFF" else 12], "little")
    if stated > path.stat().st_size:
        raise InputError(f"It is truncated: its header counts {stated:,} bytes. Copy it again.")
    cnt = read_cnt(path)
    check_size(cnt.get_channel_count(), cnt.get_sample_count())
    (names, units, *_), sfreq = parser.read_info(cnt), cnt.get_sample_frequency()
    volts = np.array([MICROVOLTS_IN[unit_named(unit) or "uV"] * 1e-6 for unit in units])
    types = ["misc" if name.startswith("BIP") else "eeg" for name in names]  # its inputs for other sensors
    raw = mne.io.RawArray(parser.read_data(cnt) * volts[:, None], mne.create_info(names, sfreq, types))
    onsets, lengths, texts, _, unplugged = parser.read_triggers(cnt)
    raw.set_annotations(mne.Annotations(np.divide(onsets, sfreq), np.divide(lengths, sfreq), texts))
    for start, stop in zip(unplugged["start"], unplugged["stop"], strict=False):
        raw.annotations.append(start / sfreq, max(0, stop - start) / sfreq, "BAD_disconnection")
    return raw
