"""Learning curves for TensorBoard, written as the lanes train. TensorFlow is not needed."""

import time
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from jaxtyping import Float

from eegfuse.errors import InputError
from eegfuse.training.fit import HISTORY_COLUMNS
from eegfuse.training.lanes import Lane

_PREFIX = "events.out.tfevents"


class Curves:
    """Keeps `tensorboard/LANE/STAGE/` of a run folder up with each lane's history."""

    def __init__(self, folders: Mapping[Lane, Path]) -> None:
        self._folders = folders
        self._written: dict[tuple[Lane, str], tuple[Path, int]] = {}  # the file, and its epochs

    @staticmethod
    def require_package() -> None:
        if find_spec("tensorboard") is None:
            raise InputError("--tensorboard needs the package of that name: pip install tensorboard")

    def __call__(self, lane: Lane, stage: str, history: Float[np.ndarray, "epochs 3"]) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.compat.proto.summary_pb2 import Summary
        from tensorboard.summary.writer.record_writer import RecordWriter

        own = self._folders[lane]
        name = own.name if own.parent.name == "checkpoints" else f"{own.parent.name}-{own.name}"
        folder = own.parents[1] / "tensorboard" / name / stage
        path, first = self._written.get((lane, stage), (folder / f"{_PREFIX}.{time.time_ns()}", 0))
        events = [] if first else [Event(wall_time=time.time(), file_version="brain.Event:2")]
        for epoch, row in enumerate(history[first:].tolist(), first + 1):
            values = [
                Summary.Value(tag=f"{stage}/{column}", simple_value=value)
                for column, value in zip(HISTORY_COLUMNS, row, strict=False)
                if np.isfinite(value)
            ]
            events.append(Event(wall_time=time.time(), step=epoch, summary=Summary(value=values)))
        try:
            # A resumed lane brings its whole history, which replaces what it wrote before.
            for earlier in () if first else folder.glob(f"{_PREFIX}.*"):
                earlier.unlink()
            folder.mkdir(parents=True, exist_ok=True)
            with path.open("ab") as file:
                for event in events:
                    RecordWriter(file).write(event.SerializeToString())
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
        self._written[lane, stage] = path, len(history)
