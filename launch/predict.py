"""Decodes a recording with a trained model, at its events or on a sliding window, and writes a CSV file.

  eegfuse predict RUN FILE --out=trials.csv --subject=3 --classes=769:left,770:right
  eegfuse predict decoder.npz FILE --out=windows.csv --step=0.5 --vote=3

The first argument is a run folder, a file from eegfuse export, or anycap. Channels are matched by name, and
the recording is converted to the decoder's rate.
"""

from pathlib import Path

from absl import flags

from eegfuse.data.events import parse_classes
from eegfuse.errors import InputError
from eegfuse.files import write_csv
from launch import _command, _decoder_flags, _reader_flags
from launch._help import SOURCE_OF_RUN

_OUT = flags.DEFINE_string("out", None, "The CSV file to write.")
_CLASSES = flags.DEFINE_string(
    "classes", None, "Events to decode, and their true classes, as 769:left,770:right [those of training]."
)
_MODEL = flags.DEFINE_string("model", None, SOURCE_OF_RUN)
_STEP = flags.DEFINE_float("step", None, "Slide a window in steps of this many seconds, ignoring events.")
_VOTE = flags.DEFINE_integer("vote", 1, "With --step: the majority of the latest 1, 3 or 5 windows.")


def main(arguments: list[str]) -> None:
    if len(arguments) != 2:
        raise InputError("Name a decoder and a recording: eegfuse predict RUN FILE --out=CSV")
    out = _decoder_flags.output(_OUT.value, "out", "decisions.csv", *arguments)
    step, path = _STEP.value, Path(arguments[1]).expanduser()
    if step is not None and _CLASSES.value is not None:
        raise InputError("--classes decodes at events and --step on a sliding window: give one of them.")
    if step is None and _VOTE.value != 1:
        raise InputError("--vote is taken over a sliding window: give --step too.")
    classes = None if _CLASSES.value is None else parse_classes(_CLASSES.value)

    from eegfuse.live import prediction, sliding

    decoder = _decoder_flags.decoder(arguments[0], _MODEL.value)
    recording, cues = _decoder_flags.recording(path, decoder.dataset)
    if step is None and not (recording.events or classes):
        step = sliding.DEFAULT_STEP
        _decoder_flags.show_notes([f"The recording has no events, so a window slides by --step={step:g}."])
    if step is None:
        table = prediction.at_events(decoder, recording, classes, cues)
    else:
        table = prediction.on_sliding_window(decoder, recording, step, _VOTE.value)
    write_csv(out, table.header, table.rows)
    _decoder_flags.show_notes(table.notes)
    print(f"Wrote {len(table.rows)} predictions to {out}")
    if step is None and (agreement := prediction.agreement(decoder, table, path)):
        print(agreement)


if __name__ == "__main__":
    _command.run(main, _decoder_flags, _reader_flags)
