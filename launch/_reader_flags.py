"""Flags that settle what a user's own file leaves open."""

from dataclasses import fields
from typing import Any

from absl import flags

from eegfuse.io.options import ONSET_KINDS, ReadOptions

flags.DEFINE_float("sfreq", None, "Sampling rate in Hz, where the data states none or a wrong one.")
flags.DEFINE_string(
    "units", None, "V, mV, uV or nV: the unit of the stored values, whatever the file states."
)
flags.DEFINE_float("scale", None, "Multiply the values by this, to undo a gain that no unit describes.")
flags.DEFINE_list("eeg_channels", None, "The columns or signals that are EEG, by name or position from 1.")
flags.DEFINE_list("channel_names", None, "Electrode names for the EEG channels in order, such as C3,Cz,C4.")
flags.DEFINE_string(
    "label_column", None, "The column, signal, variable or event field that holds the events."
)
flags.DEFINE_string("events_file", None, "A file of labels, with or without onsets, that replace the events.")
flags.DEFINE_enum("onsets", None, ONSET_KINDS, "What those onsets count; `counter` is the recording's own.")
flags.DEFINE_list("cues", None, "The events that take labels without onsets, or the class in the path.")
flags.DEFINE_string(
    "encoding", None, "Encoding of text or annotations that are not Unicode, such as cp1251 or gbk."
)
flags.DEFINE_enum("decimal", None, ["point", "comma"], "Decimal mark of a text file, if it is ambiguous.")
flags.DEFINE_string("stream", None, "The EEG stream of an XDF file that has several, by name or number.")
flags.DEFINE_string("array", None, "The variable that holds the EEG in a .npz, .mat or HDF5 file.")
flags.DEFINE_list("axes", None, "The order of an array's or table's axes, such as channels,samples.")
flags.DEFINE_list("folders", None, "What folders such as 001 are, from the top: subjects, sessions or runs.")
flags.DEFINE_integer("bridge", 0, "Draw straight lines over runs of up to this many lost samples.")
flags.DEFINE_bool("allow_truncated", False, "Read what is left of a file that ends early.")


def reader_options() -> dict[str, Any]:
    """The flags given, --sfreq among them, as keywords for `read_recording` and `open_recordings`."""
    holders = {field.name: flags.FLAGS[field.name] for field in fields(ReadOptions)}
    return {name: flag.value for name, flag in holders.items() if flag.value != flag.default}
