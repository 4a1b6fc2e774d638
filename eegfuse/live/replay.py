"""A recording played through LSL, for people without a headset."""

import time
import uuid

import numpy as np

from eegfuse.data.recording import Recording
from eegfuse.errors import InputError
from eegfuse.io.options import ReadOptions
from eegfuse.live.lsl import Block, Say, Stream, library, open_outlet

_LONGEST_CHUNK_SECONDS = 0.2


class Replay(Stream):
    """Sends a recording in chunks of uneven size, as a radio link would, and receives it like any stream.

    A chunk is sent only when the last has been read, so playing pauses during training and no speed
    overruns a buffer. `speed` is a multiple of real time; 0 is as fast as possible.
    """

    comes_in_real_time = False

    def __init__(self, recording: Recording, speed: float, say: Say) -> None:
        if not 0 <= speed < np.inf:
            raise InputError(f"--speed is a multiple of real time, or 0 for no waiting; got {speed:g}.")
        lsl, name = library(), f"eegfuse-replay-{uuid.uuid4().hex[:8]}"
        count = len(recording.channels)
        # Its type is not EEG, or another program that looks for a headset would take it for one.
        info = lsl.StreamInfo(name, "Replay", count, recording.sfreq, "float32", name)
        info.set_channel_names(list(recording.channels))
        info.set_channel_units("microvolts")
        self._outlet = open_outlet(info)
        self.recording, self._speed = recording, speed
        self._sizes = np.random.default_rng(0)
        self._sent = self._received = 0
        super().__init__(name, ReadOptions(eeg_channels=recording.channels), say)
        self._first_stamp = lsl.local_clock()
        self._due = time.monotonic()

    def read(self) -> Block:
        """Raises EOFError once the whole recording has been read."""
        if self._received >= self._sent:
            self._send()
        chunk = super().read()
        self._received += chunk.shape[1]
        return chunk

    def skip_backlog(self) -> None:
        """There is none, as playing has paused; it goes on from now."""
        self._due, self._heard = time.monotonic(), self._lsl.local_clock()

    def close(self) -> None:
        super().close()
        self._outlet = None

    def _send(self) -> None:
        size = self._sizes.integers(1, round(_LONGEST_CHUNK_SECONDS * self.sfreq), endpoint=True)
        samples = np.ascontiguousarray(self.recording.signal[:, self._sent : self._sent + size].T, np.float32)
        if not len(samples):
            raise EOFError
        if self._speed:
            self._due += len(samples) / self.sfreq / self._speed
            time.sleep(max(0.0, self._due - time.monotonic()))
        stamps = self._first_stamp + (self._sent + np.arange(len(samples))) / self.sfreq
        if len(samples) == 1:
            self._outlet.push_sample(samples[0], float(stamps[0]))
        else:
            self._outlet.push_chunk(samples, stamps)
        self._sent += len(samples)
