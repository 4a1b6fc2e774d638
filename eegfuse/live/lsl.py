"""Lab Streaming Layer: EEG in, decisions out."""

import re
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Float

from eegfuse.data.channels import standard_name
from eegfuse.data.notes import listing
from eegfuse.errors import InputError
from eegfuse.io import devices
from eegfuse.io.columns import Column, Role, require_column, role_of
from eegfuse.io.options import MAX_SFREQ, MICROVOLTS_IN, MIN_SFREQ, RATE_CORRECTED, ReadOptions, unit_named
from eegfuse.io.usage import refuse_ignored_flags
from eegfuse.live.clock import GapFinder, RateMeter

Block = Float[np.ndarray, "channels samples"]
Say = Callable[[str], None]

STALL_SECONDS = 2.0

_POLL_SECONDS = 0.1  # the longest that liblsl may keep Ctrl-C waiting
_RESOLVE_SECONDS = 1.0
_OPEN_SECONDS = 10.0
_LATE_SECONDS = 3.0
_SUSPECT_SECONDS = 5.0  # after this much silence, the stream must answer a search to count as present
_MOST_SAMPLES = 1024
_OBEYED_FLAGS = ("sfreq", "units", "scale", "eeg_channels", "channel_names")


def library() -> ModuleType:
    try:
        from mne_lsl import lsl
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f'Live decoding needs mne-lsl ({error}). Install it: pip install ".[live]"'
        ) from error
    return lsl


def open_outlet(info: Any) -> Any:
    try:
        return library().StreamOutlet(info)
    except RuntimeError as error:
        raise InputError(
            f"LSL cannot open the stream {info.name}. Check that the ports in its lsl_api.cfg are free."
        ) from error


class Stream:
    """An EEG stream in microvolts. Where samples were lost it gives NaN, and it outlives its sender."""

    comes_in_real_time = True

    def __init__(
        self, name: str | None, options: ReadOptions, say: Say, wait_seconds: float = _OPEN_SECONDS
    ) -> None:
        refuse_ignored_flags(options, _OBEYED_FLAGS, "a live stream")
        self._lsl, self._options, self._say = library(), options, say
        self._inlet: Any = None
        self._uid = ""
        self._heard: float = self._lsl.local_clock()
        for note in self._connect(self._first_found(name, wait_seconds)):
            say(note)
        self._gaps, self._rate = GapFinder(len(self.channels), self.sfreq, say), RateMeter(self.sfreq, say)
        self._n_read, self._stalled, self._behind = 0, False, False

    def read(self) -> Block:
        """The next samples, or none if a short wait brings none."""
        nothing = np.zeros((len(self.channels), 0), np.float32)
        if self._inlet is None and not self._reconnect():
            return nothing
        try:
            samples, stamps = self._pull()
        except RuntimeError:  # mne-lsl does not export its LostError
            self._lose()
            return nothing
        now = self._lsl.local_clock()
        if not len(stamps):
            held = self._gaps.take(nothing, stamps)
            self._note_silence(now - self._heard)
            return held
        if self._stalled:
            self._say(f"The stream {self.name} is back.")
        self._heard, self._stalled = now, False
        n_waiting = self._inlet.samples_available
        self._n_read += len(stamps)
        self._note_backlog((len(stamps) + n_waiting) / self.sfreq)
        if self.comes_in_real_time:
            self._rate.note(now, self._n_read + n_waiting)
        return self._gaps.take((samples[:, self._rows] * self._scales).astype(np.float32).T, stamps)

    def skip_backlog(self) -> None:
        """Drops what piled up while nobody was reading, which is too old to act on."""
        if self._inlet is not None:
            self._inlet.flush()
        self._gaps, self._heard = (
            GapFinder(len(self.channels), self.sfreq, self._say),
            self._lsl.local_clock(),
        )
        self._rate.restart()

    def close(self) -> None:
        self._inlet = None

    def _pull(self) -> tuple[np.ndarray, np.ndarray]:
        """Waits for one sample only, as `pull_chunk` would sit out its whole timeout."""
        first, stamp = self._inlet.pull_sample(timeout=_POLL_SECONDS)
        if stamp is None:
            return first, np.zeros(0)
        rest, stamps = self._inlet.pull_chunk(timeout=0.0, max_samples=_MOST_SAMPLES)
        return np.vstack([first, rest]), np.r_[stamp, stamps]

    def _note_silence(self, seconds: float) -> None:
        if seconds > STALL_SECONDS and not self._stalled:
            self._say(f"The stream {self.name} has stalled: no samples for {STALL_SECONDS:g} s. Waiting.")
            self._stalled = True
        # A sender that loses power, and now and then one that quits, leaves its connection open.
        if seconds > _SUSPECT_SECONDS and all(
            stream.uid != self._uid for stream in self._matching(self.name)
        ):
            self._lose()

    def _lose(self) -> None:
        self._say(f"The stream {self.name} was lost. Waiting for it to return.")
        self._inlet, self._stalled = None, True
        self._gaps.interrupt()
        self._rate.restart()

    def _note_backlog(self, seconds: float) -> None:
        if seconds > _LATE_SECONDS and not self._behind:
            self._say(f"Decoding is {seconds:.0f} s behind the stream. If that lasts, raise --step.")
        self._behind = seconds > _LATE_SECONDS

    def _matching(self, name: str | None) -> list[Any]:
        # All streams are listed, because liblsl would put a name into its query without quoting it.
        streams = self._lsl.resolve_streams(_RESOLVE_SECONDS)
        self._others = sorted(f"{stream.name} ({stream.stype})" for stream in streams)
        if name is not None:
            return [stream for stream in streams if stream.name == name]
        known = [stream for stream in streams if devices.by_stream(stream.n_channels, stream.sfreq)]
        # The Unicorn's program gives its stream the type Data.
        return [s for s in streams if s.stype.lower() == "eeg"] or [s for s in known if s.stype == "Data"]

    def _first_found(self, name: str | None, wait_seconds: float) -> Any:
        deadline = self._lsl.local_clock() + wait_seconds
        while not (found := self._matching(name)):
            if self._lsl.local_clock() >= deadline:
                wanted = "of the type EEG" if name is None else f"called {name}"
                raise InputError(
                    f"No LSL stream {wanted} appeared in {wait_seconds:g} s; found: "
                    f"{listing(self._others) or 'none'}. Start the headset's LSL output, name the stream "
                    "with --source, or try --replay=FILE."
                )
        if len(found) > 1:
            names = listing(sorted(stream.name for stream in found))
            raise InputError(
                f"Several LSL streams fit: {names}. Choose one with --source, or stop the others."
            )
        return found[0]

    def _connect(self, found: Any) -> list[str]:
        """Returns notes on how the stream is read."""
        notes: list[str] = []
        sfreq = float(self._options.sfreq or found.sfreq)
        if found.sfreq and sfreq != found.sfreq:
            notes.append(
                f"The stream states {found.sfreq:g} Hz, but is read at {sfreq:g} Hz. {RATE_CORRECTED}"
            )
        if isinstance(found.dtype, str) or not MIN_SFREQ <= sfreq <= MAX_SFREQ:
            raise InputError(
                f"The stream {found.name} is not EEG: that has numbers at a regular rate of {MIN_SFREQ:g} Hz "
                "or more. Choose another --source, or give its true rate with --sfreq."
            )
        # liblsl's own recovery is silent, and would join the signal across the gap.
        inlet = self._lsl.StreamInlet(found, recover=False)
        try:
            inlet.open_stream(_OPEN_SECONDS)
            info = inlet.get_sinfo(_OPEN_SECONDS)
        except (TimeoutError, RuntimeError) as error:
            raise _Unreachable(
                f"The stream {found.name} does not answer ({error}). Check the firewall."
            ) from error
        self._rows, self.channels, self._scales = _eeg_channels(info, self._options, notes)
        self.name, self.sfreq, self._source_id = found.name, sfreq, found.source_id
        self._inlet, self._uid, self._heard = inlet, found.uid, self._lsl.local_clock()
        return notes

    def _reconnect(self) -> bool:
        found, before = self._matching(self.name), (self.channels, self.sfreq)
        # Of several with this name, only the one with the same source id is surely the same headset.
        found = [stream for stream in found if len(found) == 1 or stream.source_id == self._source_id]
        if not found:
            return False
        try:
            self._connect(found[0])
        except _Unreachable:
            return False
        if (self.channels, self.sfreq) != before:
            raise InputError(
                f"The stream {self.name} came back with other channels or another rate. Start again."
            )
        return True


class Markers:
    """A stream of text, with one marker for each decision."""

    def __init__(self, name: str) -> None:
        if not name:
            raise InputError("The marker stream needs a name, as in --markers=eegfuse.")
        self._outlet = open_outlet(library().StreamInfo(name, "Markers", 1, 0.0, "string", f"eegfuse-{name}"))

    def publish(self, text: str) -> None:
        self._outlet.push_sample([text])


class _Unreachable(InputError):
    """A stream that was announced but cannot be opened."""


def _eeg_channels(
    info: Any, options: ReadOptions, notes: list[str]
) -> tuple[list[int], tuple[str, ...], np.ndarray]:
    """The positions, names and microvolts a unit of the channels that are EEG."""
    labels, kinds, units = (
        [(text or "").strip() for text in [*(texts or []), *[""] * info.n_channels][: info.n_channels]]
        for texts in (info.get_channel_names(), info.get_channel_types(), info.get_channel_units())
    )
    if not (any(labels) or options.eeg_channels or len(options.channel_names or ()) == len(labels)):
        labels = _labels_by_device(info, kinds, notes)
    labels = [label or f"Channel {number}" for number, label in enumerate(labels, 1)]
    if options.eeg_channels:
        columns = [Column(label, np.zeros(0)) for label in labels]
        rows = [
            columns.index(require_column(columns, name, "--eeg_channels")) for name in options.eeg_channels
        ]
    else:
        rows = [
            row
            for row, (label, kind) in enumerate(zip(labels, kinds, strict=True))
            if kind.lower() in ("", "eeg", "exg") and role_of(label) in (Role.EEG, Role.UNKNOWN)
        ]
    if not rows:
        raise InputError(
            f"None of {listing(labels)} looks like EEG: name those that are with --eeg_channels."
        )
    names = tuple(map(standard_name, options.channel_names or [labels[row] for row in rows]))
    if len(names) != len(rows) or len(set(names)) < len(names):
        raise InputError(
            f"The stream's {len(rows)} EEG channels need as many different names, not {listing(names)}. "
            "Give --channel_names."
        )
    scales = np.array([_microvolts(options.units or units[row]) for row in rows])
    return rows, names, scales * (options.scale or 1)


def _labels_by_device(info: Any, kinds: list[str], notes: list[str]) -> list[str]:
    """For a stream without labels: those of the device that sends such streams, or else a warning."""
    if device := devices.by_stream(info.n_channels, info.sfreq):
        notes.append(
            f"The stream has no channel names, and as many channels as {device.name} sends. Only the first "
            f"{device.n_eeg} are EEG (--eeg_channels changes that)."
        )
        return list(device.layout)
    if len({kind.lower() for kind in kinds}) == 1:  # types that differ do tell the EEG from the rest
        notes.append(
            f"WARNING: the stream has no channel names, so all its {info.n_channels} channels are taken for "
            "EEG. If some are counters, triggers or motion sensors, give the others' positions with "
            "--eeg_channels."
        )
    return [""] * info.n_channels


def _microvolts(unit: str) -> float:
    """LSL's convention is microvolts; mne-lsl states a power of ten of the volt instead."""
    if re.fullmatch(r"0|-[369]", unit):
        return 10.0 ** (int(unit) + 6)
    return MICROVOLTS_IN[unit_named(unit) or "uV"]
