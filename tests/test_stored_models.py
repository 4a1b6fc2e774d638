"""A model of each method, exported and pickled by a release, keeps its predictions.

`python -m tests.test_stored_models FOLDER [MODEL...]` writes such a set from simulated data, through the
public API.
"""

import gzip
import json
import pickle
import sys
from pathlib import Path

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import pytest

import eegfuse
from eegfuse.methods.registry import METHODS

STORED = Path(__file__).parent / "stored"
SETUP = {"sfreq": 128, "channels": ["C3", "Cz", "C4"]}

_BRIEF = {"epochs": 4, "batch_size": 8, "learning_rate": 0.01}
_AMIN = _BRIEF | {"filters": (2, 2, 2, 2, 2), "hidden": 4}
SETTINGS = {
    "eegfuse": {},
    "cnn5": _AMIN,
    "mcnn": _AMIN | {"branches": (2, 4), "head_epochs": 4, "head_hidden": (4, 4)},
    "ccnn": _AMIN | {"branches": (3,), "head_epochs": 4, "cross_encoding_epochs": 2, "code": 4},
    "eegnet_fusion": _BRIEF
    | {"filters": (2, 2), "kernels": (8, 16), "separable_filters": (2, 2), "separable_kernels": (4, 8)},
    "cnn_lstm_fusion": _BRIEF | {"filters": (4, 4), "lstm": 2, "hidden": (4,)},
    "dae_cnn": _BRIEF | {"autoencoder_epochs": 1, "autoencoder_hidden": 4, "code": 4, "hidden": 2},
    "shallow": _BRIEF | {"filters": 2, "kernel": 7},
    "deep": _BRIEF | {"filters": (2, 2), "kernel": 5},
    "fbcsp": {},
    "cnn1": _AMIN,
    "eegnet": _BRIEF | {"filters": 2, "separable_filters": 4, "kernel": 16},
    "atcnet": _BRIEF | {"filters": 2, "kernels": (16, 4), "windows": 2},
    "eegnet_fusion_text": _BRIEF
    | {"filters": (2, 2), "kernels": (8, 16), "separable_filters": (2, 2), "separable_kernels": (4, 8)},
    "cnn_cnn_fusion": _BRIEF | {"filters": (4, 4)},
    "rms_tree": {"epochs": 20, "hidden": 4},
    "lda": {},
    "tcnet": _BRIEF | {"filters": 2, "kernels": (16, 4), "tcn_filters": 4},
    "conformer": _BRIEF | {"filters": 4, "kernel": 7, "layers": 1, "heads": 2, "hidden": (4, 4)},
    "tcformer": _BRIEF
    | {"filters": 2, "kernels": (8, 16), "second_kernel": 4, "group_size": 4, "layers": 1}
    | {"heads": 2, "key_heads": 1},
    "fbcnet": _BRIEF | {"band_edges": (8.0, 13.0, 30.0), "filters": 2},
    "ensemble": _BRIEF
    | {"filters": 2, "eegnet.separable_filters": 4, "fbcnet.band_edges": (8.0, 13.0, 30.0)},
    "lda+fbcnet": _BRIEF | {"band_edges": (8.0, 13.0, 30.0), "filters": 2, "weights": "held_out"},
}
PICKLED = ["eegfuse", "mcnn", "shallow", "ensemble", "own"]


class BandPower(nn.Module):
    n_classes: int

    @nn.compact
    def __call__(self, signal, train):
        return nn.Dense(self.n_classes)(jnp.log(signal.var(axis=2)))


def trials(seed, count):
    rng, labels = np.random.default_rng(seed), np.tile(["left", "right"], count // 2)
    signal = rng.normal(0, 10, (count, 3, 384))
    rhythm = np.sin(2 * np.pi * (15 * np.arange(384) / 128 + rng.random((count, 1))))
    signal[np.arange(count), np.where(labels == "left", 2, 0)] += 6 * rhythm
    return signal, labels


def assert_as_stored(model, path):
    expected = json.loads((path.parent / "expected.json").read_text(encoding="utf-8"))
    probabilities = expected[path.name.split(".")[0]]
    np.testing.assert_allclose(
        model.predict_proba(trials(1, len(probabilities))[0]), probabilities, atol=1e-4
    )


def stored(pattern):
    paths = sorted(STORED.glob(f"v*/models/{pattern}"))
    return pytest.mark.parametrize("path", paths, ids=lambda path: f"{path.parts[-3]}-{path.name}")


@pytest.mark.slow
@stored("*.npz")
def test_an_exported_decoder_keeps_its_predictions(path):
    assert_as_stored(eegfuse.load(path), path)


@stored("*.pickle.gz")
def test_a_pickled_classifier_and_its_decoder_keep_their_predictions(path):
    classifier = pickle.loads(gzip.decompress(path.read_bytes()))
    assert_as_stored(classifier, path)
    assert pickle.loads(pickle.dumps(classifier.decoder_)).method == classifier.decoder_.method


@stored("*.decoder.gz")
def test_a_pickled_decoder_keeps_its_predictions(path):
    assert_as_stored(pickle.loads(gzip.decompress(path.read_bytes())), path)


@pytest.mark.parametrize("release", sorted(path.name for path in STORED.iterdir()))
def test_every_setting_since_a_release_says_what_held_before_it(release):
    released = json.loads((STORED / release / "defaults.json").read_text(encoding="utf-8"))
    for name, settings in released.items():
        assert set(METHODS[name].completed(settings)) == set(METHODS[name].settings()), name


def write(folder, only):
    from tests.test_stored_models import BandPower  # by the name that a test can unpickle

    folder.mkdir(parents=True)
    own = eegfuse.FlaxMethod(module=BandPower, **_BRIEF)
    expected = {"note": "Made from simulated data."}
    for name, settings in (SETTINGS | {"own": None}).items():
        if only and name not in (*only, "own"):
            continue
        classifier = eegfuse.EEGFuseClassifier(own if name == "own" else name, settings=settings, **SETUP)
        expected[name] = classifier.fit(*trials(0, 24)).predict_proba(trials(1, 4)[0]).tolist()
        classifier.decoder_.save(folder / f"{name}.npz")
        if name in PICKLED:
            write_pickle(classifier, folder / f"{name}.pickle.gz")
    write_pickle(classifier.decoder_, folder / "own.decoder.gz")
    if not only:
        write_aligned(folder, expected)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n", encoding="utf-8")


def write_aligned(folder, expected):
    small = {"model": "eegnet", "settings": SETTINGS["eegnet"], **SETUP}
    aligned = eegfuse.train(*trials(0, 24), align=True, **small)
    decoders = {
        "aligned": aligned,
        "aligned_by_past": eegfuse.train(*trials(0, 24), align="past", **small),
        "aligned_to": aligned.aligned_to(trials(2, 8)[0] * [[1], [2], [3]]),
    }
    for name, decoder in decoders.items():
        decoder.save(folder / f"{name}.npz")
        expected[name] = decoder.predict_proba(trials(1, 8)[0]).tolist()
    write_pickle(decoders["aligned_to"], folder / "aligned_to.decoder.gz")


def write_pickle(model, path):
    path.write_bytes(gzip.compress(pickle.dumps(model), mtime=0))


if __name__ == "__main__":
    write(Path(sys.argv[1]), sys.argv[2:])
