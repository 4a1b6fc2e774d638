"""Writers of simulated files, shared by the tests of the readers."""

import csv
import io
import struct

import numpy as np
from scipy.io import savemat

from tests import standins

N, NAMES = 2000, ["C3", "Cz", "C4"]
EEG = np.random.default_rng(1).normal(0, 10, (16, N)).round(2)


def cues(recording):
    return [event[:2] for event in recording.events]


def text_of(columns, separator=","):
    """`columns` are pairs of a name and its values; without any name there is no header."""
    header = [[name for name, _ in columns]] if any(name for name, _ in columns) else []
    out = io.StringIO()
    rows = zip(*(np.asarray(values).tolist() for _, values in columns), strict=True)
    csv.writer(out, delimiter=separator, lineterminator="\n").writerows([*header, *rows])
    return out.getvalue()


def chunk(tag, content):
    return b"\x04" + struct.pack("<IH", len(content) + 2, tag) + content


def xdf_stream(number, name, kind, rate, stamps, rows, desc=""):
    text = kind == "Markers"
    header = (
        f"<info><name>{name}</name><type>{kind}</type><channel_count>{1 if text else 3}</channel_count>"
        f"<nominal_srate>{rate}</nominal_srate><channel_format>{'string' if text else 'float32'}"
        f"</channel_format><desc>{desc}</desc></info>"
    )
    values = [
        b"\x01" + bytes([len(row)]) + row.encode() if text else struct.pack("<3f", *row) for row in rows
    ]
    samples = b"".join(
        b"\x08" + struct.pack("<d", t) + value for t, value in zip(stamps, values, strict=True)
    )
    prefix = struct.pack("<I", number)
    return chunk(2, prefix + header.encode()) + chunk(
        3, prefix + b"\x04" + struct.pack("<I", len(rows)) + samples
    )


def pulses(events, idle=0):
    return np.array([dict(events).get(row, idle) for row in range(N)], object)


def table(path, columns=None, head="", **more):
    """By default the time at 100 Hz and three channels, followed by `more`."""
    columns = columns or [("time", np.arange(N) / 100), *zip(NAMES, EEG, strict=False)]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(head + text_of([*columns, *more.items()]))
    return path


def write_edf(path, marks, **options):
    standins.write_edf(path, np.rint(EEG[:3] * 10), NAMES, 100, marks, step=0.1, **options)
    return path


def write_brainvision(path, events, *, inner=None, unit="uV", encoding="utf-8"):
    """`inner` is the name by which the header knows its companions."""
    inner = inner or path.stem
    header = ["Brain Vision Data Exchange Header File Version 1.0", "[Common Infos]", f"DataFile={inner}.eeg"]
    header += [
        f"MarkerFile={inner}.vmrk",
        "DataFormat=BINARY",
        "DataOrientation=MULTIPLEXED",
        "NumberOfChannels=3",
    ]
    header += ["SamplingInterval=10000", "[Binary Infos]", "BinaryFormat=IEEE_FLOAT_32", "[Channel Infos]"]
    header += [f"Ch{number}={name},,1,{unit}" for number, name in enumerate(NAMES, 1)]
    markers = ["Brain Vision Data Exchange Marker File, Version 1.0", "[Marker Infos]"]
    markers += [
        f"Mk{number}=Stimulus,{name},{sample + 1},1,0" for number, (sample, name) in enumerate(events, 1)
    ]
    path.write_bytes("\r\n".join([*header, ""]).encode(encoding))
    path.with_suffix(".vmrk").write_bytes("\r\n".join([*markers, ""]).encode(encoding))
    path.with_suffix(".eeg").write_bytes(EEG[:3].T.astype("<f4").tobytes())
    return path


def cells(items):
    """A MATLAB cell array."""
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array


def structs(**fields):
    """A MATLAB array of structs."""
    return np.array(list(zip(*fields.values(), strict=True)), [(name, object) for name in fields])


def write_eeglab(path, **events):
    sizes = {"nbchan": 3.0, "pnts": float(N), "trials": 1.0, "srate": 100.0, "xmin": 0.0}
    savemat(
        path,
        {"EEG": sizes | {"data": EEG[:3], "chanlocs": structs(labels=NAMES), "event": structs(**events)}},
    )
    return path


def write_neuroscan(path, steps, events, *, n_stated=0, other_data=b""):
    """`steps` are channels by samples of 0.1 uV, in 16 or 32 bits. `other_data` follows them."""
    n_channels, body = len(steps), steps.T.tobytes() + other_data
    header = bytearray(900 + 75 * n_channels)
    header[:11] = b"Version 3.0"
    struct.pack_into("<H4xH", header, 370, n_channels, 100)
    struct.pack_into("<i18xi", header, 864, n_stated, len(header) + len(body))
    for index in range(n_channels):
        name = f"P{index + 1}".encode()
        struct.pack_into("<10s9x2f32xf8xf", header, 900 + 75 * index, name, index, index % 2, 20.48, 1)
    frame = n_channels * steps.itemsize
    listed = b"".join(struct.pack("<H2xi", int(name), len(header) + (at + 1) * frame) for at, name in events)
    path.write_bytes(header + body + struct.pack("<Bii", 1, len(listed), 0) + listed)
    return path


def write_easy(path, events, *, n_sensors=3, info=True):
    """Eight channels at 500 Hz."""
    clock = 1_700_000_000_000 + 2 * np.arange(N)
    columns = [*np.rint(EEG[:8] * 1000), *EEG[8 : 8 + n_sensors] + 9800, pulses(events).astype(int), clock]
    np.savetxt(path, np.transpose(columns), "%d", "\t")
    montage = [f"\tChannel {number}: P{number}" for number in range(1, 9)]
    lines = ["EEG sampling rate: 500 Samples/second", "EEG units: nV", "EEG montage: ", *montage]
    lines += ["Accelerometer sampling rate: 100 Samples/second", "Accelerometer units: mm/s^2"]
    if info:
        path.with_suffix(".info").write_bytes("\r\n".join(lines).encode())
    return path
