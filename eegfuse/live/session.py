"""Calibration, training and live recognition, one after the other."""

from collections.abc import Callable
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from eegfuse.decoding.decoder import Decoder
from eegfuse.errors import InputError
from eegfuse.live.calibration import Plan, calibrate
from eegfuse.live.journal import Journal
from eegfuse.live.lsl import Markers, Say, Stream
from eegfuse.live.prediction import alignment_notes, decision_header, decision_row
from eegfuse.live.recipe import Recipe
from eegfuse.live.sliding import Decision, SlidingDecoder, check_timing
from eegfuse.runs.folder import locked

DECODER_FILE = "decoder.npz"

_REST = "Rest until then, with open eyes. After that, imagine moving the left or the right hand."


@dataclass(frozen=True)
class Recognition:
    """How to decide, and where the decisions go."""

    step: float
    vote: int
    markers: str  # the name of the LSL stream
    out: Path | None = None  # a new CSV file
    seconds: float | None = None  # of signal; None goes on until Ctrl-C

    def __post_init__(self) -> None:
        check_timing(self.step, self.vote)
        if self.out and self.out.exists():
            raise InputError(
                f"--out={self.out} exists, and a live session cannot be repeated: choose a new name."
            )


def run(source: Stream, start: Decoder | tuple[Plan, Recipe, Path], how: Recognition, say: Say) -> None:
    """Recognises with a trained decoder, or with one that it first calibrates into a folder."""
    markers = Markers(how.markers)  # now, so that other programs can connect during the calibration
    say(f"Stream {source.name}: {source.sfreq:g} Hz, {', '.join(source.channels)}")
    if isinstance(start, Decoder):
        decoder = start.for_cap(source.channels, causal=True)
        if decoder is not start:
            for note in (*decoder.notes, *alignment_notes(decoder), _REST):
                say(f"Note: {note}")
    else:
        with locked(start[2]):
            decoder = calibrated_decoder(source, *start, say)
    sliding = SlidingDecoder(
        decoder,
        source.channels,
        source.sfreq,
        step=how.step,
        vote=how.vote,
        allow_zero_phase=True,
        warn=lambda text: say(f"Warning: {text}"),
    )
    journal = Journal(how.out, decision_header(decoder)) if how.out else None

    def act(decision: Decision) -> None:
        markers.publish(str(decision.vote))
        if journal:
            journal.add([decision_row(decision)])
        shares = zip(decoder.classes, decision.probabilities, strict=True)
        say(f"{decision.time:8.2f} s  {decision.vote}  ({', '.join(f'{k} {p:.2f}' for k, p in shares)})")

    with closing(journal) if journal else nullcontext(), suppress(KeyboardInterrupt):
        ready = f"Recognising; decisions go to the marker stream {how.markers}. Ctrl-C ends it."
        recognise(source, sliding, act, how.seconds, lambda: say(ready))


def calibrated_decoder(source: Stream, plan: Plan, recipe: Recipe, workdir: Path, say: Say) -> Decoder:
    """Calibrates into `workdir`, trains, and saves the decoder there."""
    recipe = recipe.checked(source, plan, say)
    corpus = calibrate(source, plan, workdir / "calibration", say)
    say(f"Training {recipe.experiment.name}.")
    decoder = recipe.trained_on(corpus)
    for note in (*decoder.notes, *alignment_notes(decoder)):  # a bad electrode can still be mended
        say(f"Note: {note}")
    decoder = replace(decoder, events=plan.classes, notes=())
    try:
        decoder.save(workdir / DECODER_FILE)
        say(f"Saved the decoder as {workdir / DECODER_FILE}")
    except InputError as error:  # the calibration is saved, and the person is waiting
        say(f"Warning: the decoder was not saved. {error}")
    return decoder


def recognise(
    source: Stream,
    sliding: SlidingDecoder,
    act: Callable[[Decision], None],
    seconds: float | None = None,
    on_ready: Callable[[], None] = lambda: None,
) -> None:
    """Calls `act` for each decision, until `seconds` of signal have come or a replay ends.

    No signal that is sent after the call of `on_ready` is skipped.
    """
    sliding.warm_up()
    source.skip_backlog()
    on_ready()
    remaining = np.inf if seconds is None else seconds * source.sfreq
    with suppress(EOFError):
        while remaining > 0:
            chunk = source.read()
            for decision in sliding.push(chunk):
                act(decision)
            remaining -= chunk.shape[1]
