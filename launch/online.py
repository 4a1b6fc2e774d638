"""Decodes an EEG stream of Lab Streaming Layer: cued calibration, training, then live recognition.

  eegfuse online --classes=left,right,feet --workdir=runs/monday --vote=3
  eegfuse online --pretrain=runs/monday --trials=3            a short calibration, from an earlier model
  eegfuse online runs/monday/decoder.npz                      a trained decoder; no calibration
  eegfuse online anycap                                       left or right hand, after a rest; no cues
  eegfuse online --replay=me.gdf --classes=769:left,770:right no headset: play a recording

Decisions are printed and published as an LSL marker stream. Ctrl-C ends it; the same --workdir takes up an
unfinished calibration.
"""

from __future__ import annotations

import signal
import sys
import time
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from absl import flags

from eegfuse.data.events import parse_classes
from eegfuse.errors import InputError
from eegfuse.io.options import ReadOptions
from launch import _command, _decoder_flags, _reader_flags, _values
from launch._help import MODELS, OWN_MODEL, SOURCE_OF_RUN

if TYPE_CHECKING:
    from eegfuse.decoding.decoder import Decoder
    from eegfuse.live.calibration import Plan
    from eegfuse.live.lsl import Stream
    from eegfuse.live.recipe import Recipe

_SOURCE = flags.DEFINE_string("source", None, "The name of the LSL stream [the only one of the type EEG].")
_WAIT = flags.DEFINE_float("wait", 10.0, "Seconds to wait for the stream to appear.", 0)
_REPLAY = flags.DEFINE_string("replay", None, "A recording to play through LSL in place of a headset.")
_SPEED = flags.DEFINE_float("speed", 1.0, "Of a replay, as a multiple of real time; 0 does not wait.")

_CLASSES = flags.DEFINE_string(
    "classes", None, "What to cue, as left,right; in a replay, as 769:left,770:right."
)
_TRIALS = flags.DEFINE_integer("trials", 5, "Calibration trials of each class.")
_WINDOW = flags.DEFINE_string("window", None, "A trial's start and end in seconds from the cue [0,5].")
_REST = flags.DEFINE_float("rest", 3.0, "Seconds of rest before each cue.")
_WORKDIR = flags.DEFINE_string("workdir", None, "Folder for the calibration and the decoder [under runs/].")
_PRETRAIN = flags.DEFINE_string(
    "pretrain",
    None,
    "A model to start from: a run folder, an exported decoder or an earlier --workdir. It gives the defaults "
    "of --model, --set, --classes, --window, --channels and --band.",
)
_MODEL = flags.DEFINE_string("model", "rms_tree", f"One of: {MODELS}; {OWN_MODEL}. {SOURCE_OF_RUN}")
_SET = flags.DEFINE_multi_string("set", [], "Any setting of the method, as key=value (docs/methods.md).")
_EPOCHS = flags.DEFINE_integer("epochs", None, "A cap on the epochs of every stage.")
_CHANNELS = flags.DEFINE_list("channels", "all", "Electrodes by name, or the sets motor, eyes and emotiv.")
_BAND = flags.DEFINE_string("band", None, "A band-pass in Hz ahead of the method's own filters, as 8,30.")
_OF_CALIBRATION = (_CLASSES, _TRIALS, _WINDOW, _REST, _WORKDIR, _PRETRAIN, _SET, _EPOCHS, _CHANNELS, _BAND)

_STEP = flags.DEFINE_float("step", 0.5, "Seconds between decisions.")
_VOTE = flags.DEFINE_integer("vote", 1, "Decide by the majority of the latest 1, 3 or 5 windows.")
_MARKERS = flags.DEFINE_string("markers", "eegfuse", "The name of the marker stream that carries decisions.")
_OUT = flags.DEFINE_string(
    "out", None, "A new CSV file for the decisions, like that of eegfuse predict --step."
)
_SECONDS = flags.DEFINE_float("seconds", None, "End after recognising this much signal [at Ctrl-C].", 0)
_ALLOW_ZERO_PHASE = flags.DEFINE_bool("allow_zero_phase", False, "Accept a decoder whose filters look ahead.")


def main(arguments: list[str]) -> None:
    _command.refuse_arguments(arguments[1:])
    if arguments and (given := [flag.name for flag in _OF_CALIBRATION if flag.present]):
        raise InputError(f"--{given[0]} belongs to calibration, which a trained decoder skips: leave it out.")
    choices = [name for name in ("subject", "fold", "seed") if flags.FLAGS[name].present]
    if choices and not (arguments or _PRETRAIN.present):
        raise InputError(f"--{choices[0]} chooses a model of a run folder, and none is given: leave it out.")
    if _REPLAY.value and _SOURCE.value:
        raise InputError("--replay plays a file in place of --source: give one of them.")

    from eegfuse.live import session

    out = Path(_OUT.value).expanduser() if _OUT.value else None
    how = session.Recognition(_STEP.value, _VOTE.value, _MARKERS.value, out, _SECONDS.value)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    start = _trained(arguments[0]) if arguments else _calibration()
    with closing(_source(None if isinstance(start, tuple) else start.dataset)) as source:
        session.run(source, start, how, _say)


def _say(text: str) -> None:
    print(text, flush=True)


def _trained(path: str) -> Decoder:
    from eegfuse.decoding import ready
    from eegfuse.live import prediction, sliding

    model = _MODEL.value if _MODEL.present else None
    if path == ready.NAME:  # the stream's cap decides the rest
        return _decoder_flags.decoder(path, model)
    decoder = _decoder_flags.decoder(str(_model_path(path)), model)
    if not all(reader.preprocessing.causal for reader in decoder.readers):
        if not _ALLOW_ZERO_PHASE.value:
            raise InputError(sliding.ZERO_PHASE_REFUSAL)
        print(f"WARNING: {sliding.ZERO_PHASE} Expect worse decisions.", file=sys.stderr)
    _decoder_flags.show_notes(prediction.alignment_notes(decoder))
    return decoder


def _model_path(text: str) -> Path:
    """An earlier --workdir stands for its decoder."""
    from eegfuse.live.session import DECODER_FILE
    from eegfuse.runs.folder import Run

    path = Path(text).expanduser()
    if not (path / "calibration").is_dir() or Run(path).exists:
        return path
    if not (path / DECODER_FILE).exists():
        raise InputError(f"{path} has a calibration, but no decoder. Finish it first, with --workdir={path}.")
    return path / DECODER_FILE


def _calibration() -> tuple[Plan, Recipe, Path]:
    from eegfuse.live.calibration import Plan
    from eegfuse.live.recipe import Recipe, plan_for
    from eegfuse.methods.own import resolve

    if _CLASSES.value is None and not _PRETRAIN.present:
        raise InputError("Name the classes to calibrate, as in --classes=left,right, or a trained decoder.")
    classes = None if _CLASSES.value is None else parse_classes(_CLASSES.value)
    window = _values.pair(_WINDOW.value, "window", "0,5")
    settings, band = _values.assignments(_SET.value, "set"), _values.pair(_BAND.value, "band", "8,30")
    picks = tuple(_CHANNELS.value) if _CHANNELS.present else None
    workdir = Path(_WORKDIR.value or time.strftime("runs/online-%Y%m%d-%H%M%S")).expanduser()
    model = resolve(_MODEL.value)
    if not _PRETRAIN.present:
        plan = Plan(classes or {}, _TRIALS.value, window or Plan.window, _REST.value)
        return plan, Recipe(model, settings, _EPOCHS.value, picks, band), workdir
    pretrained = _pretrained(workdir)
    model = model if _MODEL.present else pretrained.model or model
    recipe = Recipe(model, settings, _EPOCHS.value, picks, band).starting_from(pretrained)
    return plan_for(pretrained, classes, _TRIALS.value, window, _REST.value), recipe, workdir


def _pretrained(workdir: Path) -> Decoder:
    from eegfuse.live.session import DECODER_FILE

    if not _PRETRAIN.value:
        raise InputError("--pretrain needs a run folder, an exported decoder or an earlier --workdir.")
    if _PRETRAIN.value == "anycap":
        raise InputError(
            "anycap brings its weights along. Calibrate it with --model=anycap --classes=left,right."
        )
    path = _model_path(_PRETRAIN.value)
    if path.resolve() in (workdir.resolve(), (workdir / DECODER_FILE).resolve()):
        raise InputError("--workdir would write over the model of --pretrain. Choose a new --workdir.")
    is_own = path.is_dir() and ":" in _MODEL.value
    return _decoder_flags.decoder(str(path), _MODEL.value if is_own else None)


def _source(dataset: str | None) -> Stream:
    from eegfuse.live.lsl import Stream
    from eegfuse.live.replay import Replay

    if not _REPLAY.value:
        return Stream(_SOURCE.value, ReadOptions(**_reader_flags.reader_options()), _say, _WAIT.value)
    recording, _ = _decoder_flags.recording(Path(_REPLAY.value), dataset)
    _decoder_flags.show_notes(recording.notes)
    return Replay(recording, _SPEED.value, _say)


if __name__ == "__main__":
    _command.run(main, _decoder_flags, _reader_flags)
