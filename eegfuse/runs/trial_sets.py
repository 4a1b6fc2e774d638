"""The prepared trials that fits refer to. Only some are in memory at a time."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from eegfuse.data.recording import Corpus
from eegfuse.data.trials import Layout, Trials
from eegfuse.evaluation.experiment import Data, Experiment, data_for, data_of
from eegfuse.evaluation.trial_cache import ArrayCorpus
from eegfuse.runs import ahead
from eegfuse.runs.workspace import Workspace
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.training.method import Method
from eegfuse.training.runtime import memory, sharing

_HELD_SHARE = 1 / 8  # of the host's memory, for the sets other than the latest


class TrialSet:
    """A corpus as some methods take it. Its `outline` has the shapes of the signal, but not its values."""

    def __init__(self, load: Callable[[], Data]) -> None:
        self.load, data = load, load()
        signal, inputs = (_blank(array) for array in (data.trials.signal, data.inputs))
        self.outline = data._replace(trials=replace(data.trials, signal=signal), inputs=inputs)

    @property
    def layout(self) -> Layout:
        return self.outline.layout


class TrialSets:
    """Gives the same `TrialSet` to all experiments that prepare a corpus alike."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._sets: dict[Hashable, TrialSet] = {}
        self._loader = _Loader(workspace)

    def of(self, experiment: Experiment, corpus: Corpus, wanted: Preprocessing | None = None) -> TrialSet:
        """`wanted` takes the place of the experiment's own preprocessing."""
        method = experiment.method()
        if wanted is None:
            with self._workspace.clock.phase("loading"):
                wanted = method.for_signal(corpus.read).preprocessing(
                    experiment.channels, experiment.window or corpus.window, experiment.band
                )
        is_windowed = experiment.protocol == "pooled_windows"
        afterwards = (experiment.align, is_windowed) if experiment.align or is_windowed else None
        reader = sharing.family(method) if method.has_features or is_windowed else None
        key = ((corpus, wanted, getattr(method, "as_given", False)), afterwards, reader)
        if key not in self._sets:
            self._sets[key] = TrialSet(partial(self._loader.load, key, experiment))
        return self._sets[key]


# How the trials are cut; what then changes their signal, if anything; and the method, if it matters.
_Cut = tuple[Corpus, Preprocessing, bool]
_Key = tuple[_Cut, Hashable, Method | None]


class _Loader:
    """Keeps the latest sets. The others are cut again, or read from the cache, when they are needed."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._held: dict[_Key, Data] = {}  # the latest comes last

    def load(self, key: _Key, experiment: Experiment) -> Data:
        if key in self._held:
            self._held[key] = self._held.pop(key)
            return self._held[key]
        with self._workspace.clock.phase("preprocessing"):
            trials = self._cut_before(key[0])
            self._make_room()
            self._held[key] = (
                data_for(experiment, trials, key[0][1]) if trials else self._cut(key[0], experiment)
            )
        return self._held[key]

    def _cut_before(self, cut: _Cut) -> Trials | None:
        for (same, afterwards, _), data in self._held.items():
            if same == cut and afterwards is None and len(cut[1].pieces) == 1:
                signal = data.trials.signal.view()
                signal.flags.writeable = False  # so that alignment leaves it as it is
                return replace(data.trials, signal=signal)
        return None

    def _cut(self, cut: _Cut, experiment: Experiment) -> Data:
        (corpus, wanted, as_given), workspace = cut, self._workspace
        if as_given and isinstance(corpus, ArrayCorpus):
            return data_for(experiment, corpus.untouched(wanted), wanted)
        watched = ahead.guarded(corpus, experiment, workspace.execution, workspace.clock)
        return data_of(experiment, watched, wanted, workspace.cache_dir)

    def _make_room(self) -> None:
        while sum(map(_bytes_of, self._held.values())) > _HELD_SHARE * memory.host_bytes():
            del self._held[next(iter(self._held))]


def _bytes_of(data: Data) -> int:
    return data.trials.signal.nbytes + data.inputs.nbytes * (data.inputs is not data.trials.signal)


def _blank(array: np.ndarray) -> np.ndarray:
    return np.broadcast_to(np.zeros((), array.dtype), array.shape)
