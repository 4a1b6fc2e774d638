"""Writers of simulated files, shared by the tests of the readers."""

import csv
import io
import struct

import numpy as np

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
