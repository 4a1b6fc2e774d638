"""Flags that settle what a user's own file leaves open."""

from dataclasses import fields
from typing import Any

from absl import flags

from eegfuse.io.options import ReadOptions

flags.DEFINE_float("sfreq", None, "Sampling rate in Hz of a file that does not state it.")
flags.DEFINE_string("units", None, "V, mV, uV or nV, for a file that states no unit or an implausible one.")
flags.DEFINE_list("eeg_channels", None, "The columns or signals that are EEG, by name or position from 1.")
flags.DEFINE_list("channel_names", None, "Electrode names for the EEG channels in order, such as C3,Cz,C4.")
flags.DEFINE_string("label_column", None, "The column, signal or variable that holds the events.")
flags.DEFINE_string("events_file", None, "A table of onsets and labels, used instead of the file's events.")
flags.DEFINE_string("encoding", None, "Encoding of a text file that is not Unicode, such as cp1251 or gbk.")
flags.DEFINE_enum("decimal", None, ["point", "comma"], "Decimal mark of a text file, if it is ambiguous.")
flags.DEFINE_string("stream", None, "The EEG stream of an XDF file that has several, by name or number.")
flags.DEFINE_string("array", None, "The variable that holds the EEG in a .npz or .mat file.")
flags.DEFINE_list("axes", None, "The order of that array's axes, such as trials,channels,samples.")
flags.DEFINE_bool("allow_truncated", False, "Read what is left of a file that ends early.")


def reader_options() -> dict[str, Any]:
    """The flags given, --sfreq among them, as keywords for `read_recording` and `open_recordings`."""
    holders = {field.name: flags.FLAGS[field.name] for field in fields(ReadOptions)}
    return {name: flag.value for name, flag in holders.items() if flag.value != flag.default}
