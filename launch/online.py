"""Decodes an EEG stream of Lab Streaming Layer: cued calibration, training, then live recognition.

  python -m launch.online --classes=left,right,feet --workdir=runs/monday --vote=3
  python -m launch.online runs/monday/decoder.npz                      a trained decoder; no calibration
  python -m launch.online --replay=me.gdf --classes=769:left,770:right no headset: play a recording

Decisions are printed and published as an LSL marker stream. Ctrl-C ends it; the same --workdir takes up an
unfinished calibration.
"""

import logging
import signal
import sys
import time
from contextlib import ExitStack, closing, redirect_stdout, suppress
from pathlib import Path

from absl import flags

from eegfuse.data.events import parse_classes
from eegfuse.decoding.decoder import Decoder
from eegfuse.errors import InputError
from eegfuse.io.options import ReadOptions
from eegfuse.io.reading import read_recording
from eegfuse.live import lsl, prediction, session, sliding
from eegfuse.live.calibration import Plan
from eegfuse.live.journal import Journal
from eegfuse.live.replay import Replay
from eegfuse.methods.registry import METHODS
from eegfuse.runs.folder import locked
from launch import _command, _decoder_flags, _reader_flags, _values

_SOURCE = flags.DEFINE_string("source", None, "The name of the LSL stream [the only one of the type EEG].")
_WAIT = flags.DEFINE_float("wait", 10.0, "Seconds to wait for the stream to appear.", 0)
_REPLAY = flags.DEFINE_string("replay", None, "A recording to play through LSL in place of a headset.")
_SPEED = flags.DEFINE_float("speed", 1.0, "Of a replay, as a multiple of real time; 0 does not wait.")

_CLASSES = flags.DEFINE_string(
    "classes", None, "What to cue, as left,right; in a replay, as 769:left,770:right."
)
_TRIALS = flags.DEFINE_integer("trials", Plan.trials, "Calibration trials of each class.")
_WINDOW = flags.DEFINE_string("window", None, "A trial's start and end in seconds from the cue [0,5].")
_REST = flags.DEFINE_float("rest", Plan.rest, "Seconds of rest before each cue.")
_WORKDIR = flags.DEFINE_string("workdir", None, "Folder for the calibration and the decoder [under runs/].")
_MODEL = flags.DEFINE_string("model", "rms_tree", f"One of: {', '.join(METHODS)}.")
_SET = flags.DEFINE_multi_string("set", [], "Any setting of the method, as key=value (docs/methods.md).")
_EPOCHS = flags.DEFINE_integer("epochs", None, "A cap on the epochs of every stage.")
_CHANNELS = flags.DEFINE_list("channels", "all", "Electrodes by name, or the sets motor, eyes and emotiv.")
_BAND = flags.DEFINE_string("band", None, "A band-pass in Hz ahead of the method's own filters, as 8,30.")
_OF_CALIBRATION = (_CLASSES, _TRIALS, _WINDOW, _REST, _WORKDIR, _MODEL, _SET, _EPOCHS, _CHANNELS, _BAND)

_STEP = flags.DEFINE_float("step", sliding.DEFAULT_STEP, "Seconds between decisions.")
_VOTE = flags.DEFINE_integer("vote", 1, "Decide by the majority of the latest 1, 3 or 5 windows.")
_MARKERS = flags.DEFINE_string("markers", "eegfuse", "The name of the marker stream that carries decisions.")
_OUT = flags.DEFINE_string(
    "out", None, "A new CSV file for the decisions, like that of launch.predict --step."
)
_SECONDS = flags.DEFINE_float("seconds", None, "End after recognising this much signal [at Ctrl-C].", 0)
_ALLOW_ZERO_PHASE = flags.DEFINE_bool("allow_zero_phase", False, "Accept a decoder whose filters look ahead.")


def main(arguments: list[str]) -> None:
    _check(arguments)
    logging.getLogger().setLevel(logging.WARNING)  # JAX lists the backends that it lacks
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    decoder = _trained(arguments[0]) if arguments else None
    calibration = None if arguments else _calibration()
    with ExitStack() as stack:
        source = stack.enter_context(closing(_source()))
        markers = lsl.Markers(_MARKERS.value)
        _say(f"Stream {source.name}: {source.sfreq:g} Hz, {', '.join(source.channels)}")
        if calibration:
            workdir = Path(_WORKDIR.value or time.strftime("runs/online-%Y%m%d-%H%M%S")).expanduser()
            with locked(workdir):
                decoder = session.calibrated_decoder(source, *calibration, workdir, _say)
        assert decoder is not None
        recogniser = sliding.SlidingDecoder(
            decoder, source.channels, source.sfreq, step=_STEP.value, vote=_VOTE.value, allow_zero_phase=True
        )
        journal = None
        if _OUT.value:
            journal = Journal(Path(_OUT.value).expanduser(), prediction.decision_header(decoder))
            stack.callback(journal.close)

        def act(decision: sliding.Decision) -> None:
            markers.publish(str(decision.vote))
            if journal:
                journal.add([prediction.decision_row(decision)])
            shares = zip(decoder.classes, decision.probabilities, strict=True)
            _say(f"{decision.time:8.2f} s  {decision.vote}  ({', '.join(f'{k} {p:.2f}' for k, p in shares)})")

        _say(f"Recognising; decisions go to the marker stream {_MARKERS.value}. Ctrl-C ends it.")
        with suppress(KeyboardInterrupt):
            session.recognise(source, recogniser, act, _SECONDS.value)


def _say(text: str) -> None:
    print(text, flush=True)


def _check(arguments: list[str]) -> None:
    """Refuses what it can now, rather than after a calibration."""
    _command.refuse_arguments(arguments[1:])
    sliding.check_timing(_STEP.value, _VOTE.value)
    if arguments and (given := [flag.name for flag in _OF_CALIBRATION if flag.present]):
        raise InputError(f"--{given[0]} belongs to calibration, which a trained decoder skips: leave it out.")
    if _REPLAY.value and _SOURCE.value:
        raise InputError("--replay plays a file in place of --source: give one of them.")
    if _OUT.value and Path(_OUT.value).expanduser().exists():
        raise InputError(
            f"--out={_OUT.value} exists, and a live session cannot be repeated: choose a new name."
        )


def _trained(path: str) -> Decoder:
    decoder = _decoder_flags.decoder(path)
    if not decoder.preprocessing.causal:
        if not _ALLOW_ZERO_PHASE.value:
            raise InputError(sliding.ZERO_PHASE_REFUSAL)
        print(f"WARNING: {sliding.ZERO_PHASE} Expect worse decisions.", file=sys.stderr)
    _decoder_flags.show_notes(prediction.alignment_notes(decoder))
    return decoder


def _calibration() -> tuple[Plan, session.Recipe]:
    if _CLASSES.value is None:
        raise InputError("Name the classes to calibrate, as in --classes=left,right, or a trained decoder.")
    window = _values.pair(_WINDOW.value, "window", "0,5") or Plan.window
    settings, band = _values.assignments(_SET.value, "set"), _values.pair(_BAND.value, "band", "8,30")
    return (
        Plan(parse_classes(_CLASSES.value), _TRIALS.value, window, _REST.value),
        session.Recipe(_MODEL.value, settings, _EPOCHS.value, tuple(_CHANNELS.value), band),
    )


def _source() -> lsl.Stream:
    options = _reader_flags.reader_options()
    if not _REPLAY.value:
        return lsl.Stream(_SOURCE.value, ReadOptions(**options), _say, _WAIT.value)
    with redirect_stdout(sys.stderr):  # MNE logs to stdout
        recording = read_recording(Path(_REPLAY.value), **options)
    _decoder_flags.show_notes(recording.notes)
    return Replay(recording, _SPEED.value, _say)


if __name__ == "__main__":
    _command.run(main, _decoder_flags, _reader_flags)
