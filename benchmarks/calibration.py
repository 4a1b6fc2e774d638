"""What a short calibration gives with and without --pretrain, as live decoding would have it.

  python -m benchmarks.calibration --data_dir=DATA [--model=eegnet --set mirror=true] [--align]

DATA holds bciiv2b-epochs/. The first trials of each person's session 4 are the calibration, and are trained
on as `eegfuse online` does. The trials after the longest calibration are the test.
"""

import argparse
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import eegfuse
from eegfuse.data.recording import Corpus, Recording
from eegfuse.decoding.decoder import Decoder
from eegfuse.live.recipe import Recipe
from eegfuse.models.base import Model, Variables
from eegfuse.signal.epoching import cut_recording

TRIALS = (3, 5, 20)  # of each class

_CLASSES = ("left", "right")
_GROUPS = 3  # of people; each group starts from a model of the other two


def measured(
    recordings: Sequence[Recording], session: int, recipe: Recipe, align: bool
) -> dict[Any, list[float]]:
    """Each person's accuracy, by the starting point and the number of trials a class."""
    people = list(dict.fromkeys(each.subject for each in recordings))
    earlier = [each for each in recordings if int(each.session) < session]
    train = partial(
        eegfuse.train, model=recipe.model, settings=recipe.causal_settings, align="past" if align else False
    )
    accuracies = defaultdict(list)
    for group in np.array_split(people, _GROUPS):
        others = train(_corpus(*(each for each in earlier if each.subject not in group)))
        for person in group:
            (today,) = (each for each in recordings if (each.subject, int(each.session)) == (person, session))
            own = train(_corpus(*(each for each in earlier if each.subject == person)))
            used = _first(today, max(TRIALS)).events
            test = replace(today, events=tuple(x for x in today.events if x.sample > used[-1].sample))
            for name, source in {"nothing": None, "other people": others, "earlier sessions": own}.items():
                if source:
                    accuracies[name, 0].append(_accuracy(source, test))
                start = recipe.starting_from(source) if source else recipe
                for count in TRIALS:
                    decoder = start.trained_on(_corpus(_first(today, count)))
                    accuracies[name, count].append(_accuracy(decoder, test))
    return accuracies


def _corpus(*recordings: Recording) -> Corpus:
    return Corpus("2b epochs", lambda: iter(recordings), _CLASSES, (0.0, 4.0))


def _first(recording: Recording, count: int) -> Recording:
    by_class = ([event for event in recording.events if event.name == name][:count] for name in _CLASSES)
    return replace(recording, events=tuple(sorted(event for events in by_class for event in events)))


def _accuracy(decoder: Decoder, recording: Recording) -> float:
    cut = cut_recording(recording, [event.sample for event in recording.events], decoder.preprocessing)
    inputs = decoder.method.transform(decoder.whitened(cut.windows), decoder.layout)
    padded = np.resize(inputs, (128, *inputs.shape[1:]))  # so that all people share a program
    logits = _logits(decoder.method.model(decoder.layout), decoder.variables, padded)[: len(inputs)]
    labels = np.array([decoder.classes.index(event.name) for event in recording.events])
    return float(np.mean(np.argmax(logits, axis=1) == labels[cut.kept]))


@partial(jax.jit, static_argnums=0)
def _logits(model: Model, variables: Variables, inputs: jax.Array) -> jax.Array:
    output: Any = model.apply(variables, inputs)
    return output.logits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data_dir", type=Path, required=True)
    parser.add_argument("--model", default="eegfuse")
    parser.add_argument("--set", action="append", default=[], help="a setting, as key=value")
    parser.add_argument("--align", action="store_true", help="pretrain with --align_past")
    parser.add_argument("--session", type=int, default=4, help="3 keeps session 4 unseen, for tuning")
    given = parser.parse_args()
    corpus = eegfuse.open_recordings(given.data_dir / "bciiv2b-epochs", classes={x: x for x in _CLASSES})
    recipe = Recipe(given.model, dict(text.split("=", 1) for text in given.set))
    accuracies = measured(list(corpus.read()), given.session, recipe, given.align)
    counts = (0, *TRIALS)
    print(f"| Starts from | {' | '.join(map(str, counts))} |\n|{'---|' * (len(counts) + 1)}")
    for name in dict.fromkeys(name for name, _ in accuracies):
        cells = (f"{100 * np.mean(own):.1f}" if (own := accuracies.get((name, n))) else "" for n in counts)
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
