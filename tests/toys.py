"""A method and simulated data small enough to train in milliseconds, for tests of everything around them."""

from dataclasses import dataclass, replace
from functools import partial

import flax.linen as nn
import jax.numpy as jnp
import numpy as np

from eegfuse.data.recording import Corpus, Event, Recording
from eegfuse.layers.dropout import Dropout
from eegfuse.layers.normalisation import BatchNorm
from eegfuse.models.base import Model, Output
from eegfuse.models.wrappers import channel_scales
from eegfuse.training.method import Method

CHANNELS = ("C3", "Cz", "C4")
CLASSES = ("left", "right")
SFREQ = 100.0


class Powers(Model):
    """A class layer on the log power of a few spatial filters."""

    n_classes: int
    filters: int

    @nn.compact
    def __call__(self, signal, *, train=False, dropout=0.0):
        channels = signal.shape[1]
        gain = self.variable("fitted", "gain", jnp.ones, (channels,)).value
        spatial = self.param("spatial", nn.initializers.uniform(1.0), (channels, self.filters))
        sources = jnp.einsum("bcs,cf->bfs", signal, gain[:, None] * (spatial - 0.5))
        features = BatchNorm(name="norm")(jnp.log(jnp.square(sources).mean(axis=2) + 1e-6), train)
        dense = nn.Dense(self.n_classes, kernel_init=nn.initializers.uniform(0.1), name="classifier")
        return Output(dense(Dropout(self, dropout, train)(features)), {"features": features})

    @nn.nowrap
    def project(self, params):
        return params | {"spatial": jnp.clip(params["spatial"], -1, 2)}


class Head(Model):
    n_classes: int

    @nn.compact
    def __call__(self, signal, *, train=False, dropout=0.0):
        dense = nn.Dense(self.n_classes, kernel_init=nn.initializers.zeros, name="classifier")
        return Output(dense(signal[..., 0]), {})


class Stacked(Model):
    body: Model
    head: Model

    def __call__(self, signal, *, train=False, dropout=0.0):
        return self.head(self.features(signal))

    def features(self, signal):
        return self.body(signal).features["features"][..., None]


@dataclass(frozen=True)
class Tiny(Method):
    learning_rate: float = 0.03
    dropout: float = 0.1
    batch_size: int = 8
    epochs: int = 12
    filters: int = 4

    def model(self, layout):
        return Powers(layout.n_classes, self.filters)

    def calibrate(self, inputs, labels, layout):
        return channel_scales(inputs)


@dataclass(frozen=True)
class Staged(Tiny):
    """Has what MCNN has: crops, early stopping, and a second stage on frozen features."""

    epochs: int = 24
    patience: int = 2

    def model(self, layout):
        return Stacked(super().model(layout), Head(layout.n_classes))

    def calibrate(self, inputs, labels, layout):
        return {"fitted": {"body": channel_scales(inputs)["fitted"]}}

    def stages(self, layout):
        model = self.model(layout)
        body, head = self.stage("body", model.body, layout), self.stage("head", model.head, layout)
        return (
            replace(body, scope=("body",), sampler=replace(body.sampler, crop=80, draws=2)),
            replace(
                head,
                scope=("head",),
                frozen=partial(model.apply, method="features"),
                stop=replace(head.stop, patience=0),
            ),
        )


TOYS = {"tiny": Tiny(), "staged": Staged()}


def recording(subject, session, n_trials, *, channels=CHANNELS, classes=CLASSES, seed=0):
    """Noise, which for a second after each cue is louder on the class's own electrode."""
    rng = np.random.default_rng([seed, subject, session])
    signal = 10 * rng.standard_normal((len(channels), 150 * n_trials + 100))
    labels = rng.permutation(np.arange(n_trials) % len(classes))
    cues = 50 + 150 * np.arange(n_trials)
    for cue, label in zip(cues, labels, strict=True):
        signal[channels.index(("C4", "C3", "Cz")[label]), cue : cue + 100] *= 1.25
    events = tuple(Event(int(cue), classes[label]) for cue, label in zip(cues, labels, strict=True))
    return Recording(signal, SFREQ, channels, events, str(subject), str(session))


def corpus_of(recordings, name="toy", classes=CLASSES, **fields):
    return Corpus(name, lambda: iter(recordings), classes, (0.0, 1.0), simulated=True, **fields)


def recordings_of(trials_a_session=(30, 24, 18), **options):
    """Two sessions of each subject."""
    return [
        recording(subject, session, n_trials, **options)
        for subject, n_trials in enumerate(trials_a_session, 1)
        for session in (1, 2)
    ]


def write_recordings(folder):
    """Returns the flags that train on the files."""
    folder.mkdir()
    for each in recordings_of():
        np.savez(
            folder / f"subject{each.subject}_day{each.session}.npz",
            data=each.signal,
            sfreq=each.sfreq,
            ch_names=each.channels,
            onsets=[event.sample for event in each.events],
            labels=[1 + CLASSES.index(event.name) for event in each.events],
        )
    return ["--dataset=recordings", f"--data_dir={folder}", "--classes=1:left,2:right", "--window=0,1"]


def contents(folder):
    """The bytes of each file under a folder."""
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
