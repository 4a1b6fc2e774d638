"""The contract that every registered method keeps, checked on simulated recordings."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest

from eegfuse.data.recording import Corpus, Event, Recording
from eegfuse.evaluation.experiment import Experiment, folds_of, lanes_of, prepare_data
from eegfuse.layers._fast.lowering import traced_for
from eegfuse.methods.registry import METHODS
from eegfuse.runs import checkpoints
from eegfuse.training.runtime.engine import programs_of, train_into, train_lanes
from eegfuse.training.runtime.placement import Execution
from eegfuse.training.runtime.programs import Arrangement
from eegfuse.training.stage import probabilities

SFREQ = 128
CHANNELS = ("C3", "C4", "FC3", "FC4", "Cz", "Pz", "Oz")
ACTIVE = {"left": [1, 3], "right": [0, 2], "feet": [4]}
TRIALS = 45  # in each of two sessions
SHUFFLES = 3
# A fit in closed form may give each whole class one label at random, so its scores scatter more.
SHUFFLES_IN_CLOSED_FORM = 12

_BRIEF = {"epochs": 12, "batch_size": 16, "learning_rate": 0.01, "dropout": 0.1, "patience": 0}
_BRIEF |= {"epoch_steps": 0}
_AMIN = _BRIEF | {"filters": (4, 4, 4, 4, 4), "hidden": 8}
_FUSED = _AMIN | {"resample": 0, "crop": 160, "branches": (1, 2), "joined": 8}
_ROOTS = _BRIEF | {"crop": 160, "filters": (2, 2), "kernels": (8, 16)}
_ROOTS |= {"separable_filters": (4, 4), "separable_kernels": (4, 8)}
_ECHTIOUI = _BRIEF | {"filters": (8, 8, 8), "pairs": 1}
# A method that is missing here runs with its defaults.
SHRUNKEN = {
    **{f"cnn{blocks}": _AMIN | {"untied_epochs": 2 * (blocks == 1)} for blocks in range(1, 6)},
    "mcnn": _FUSED,
    "ccnn": _FUSED | {"branches": (1,), "joint_epochs": 0, "code": 8, "cross_encoding_epochs": 5},
    "eegnet_fusion": _ROOTS,
    "eegnet_fusion_text": _ROOTS,
    "cnn_lstm_fusion": _ECHTIOUI | {"lstm": 4, "hidden": (16,)},
    "cnn_cnn_fusion": _ECHTIOUI,
    "dae_cnn": _BRIEF | {"learning_rate": 1e-3, "autoencoder_epochs": 5, "shift": 0, "hidden": 16},
    "rms_tree": {"hidden": 8, "stack": 2},
    "eegnet": _BRIEF | {"filters": 2, "separable_filters": 4, "kernel": 16},
    "shallow": _BRIEF | {"resample": 0, "filters": 4, "kernel": 7},
    "deep": _BRIEF | {"resample": 0, "filters": (4, 4), "kernel": 5},
    "atcnet": _BRIEF | {"filters": 4, "kernels": (16, 4), "windows": 2},
    "tcnet": _BRIEF | {"filters": 2, "kernels": (16, 4), "tcn_filters": 4, "tcn_kernel": 2, "tcn_blocks": 1},
    "conformer": _BRIEF | {"filters": 4, "kernel": 7, "pool": 80, "pool_stride": 80, "layers": 1, "heads": 1},
    "tcformer": _BRIEF
    | {"filters": 2, "kernels": (8, 16), "second_kernel": 2, "pools": (8, 16), "group_size": 4, "layers": 1}
    | {"heads": 2, "key_heads": 1, "tcn_blocks": 1, "tcn_kernel": 2},
    "fbcnet": _BRIEF | {"band_edges": (8, 12, 24), "filters": 4},
}
# The others take a TPU's path. These share their layers with one of them.
ON_A_GPU = {"cnn2", "ccnn", "eegnet_fusion_text", "cnn_cnn_fusion"}
# Fitted to shuffled labels, its predictions move by 0.2 when the last bit of its input changes.
CHAOTIC_ON_NOISE = {"dae_cnn"}
# Classes this easy saturate its tanh, and Adam scales up the rounding that is left of the gradients.
SATURATED = {"ccnn"}


def planted_session(session):
    """Mu and beta of any phase and a slow wave, on the class's channels. Pz repeats Cz and Oz is flat."""
    random = np.random.default_rng(session)
    names = random.permutation(np.repeat(list(ACTIVE), TRIALS // len(ACTIVE))).tolist()
    signal = random.normal(0, 4, (len(CHANNELS), (3 * TRIALS + 2) * SFREQ))
    time = np.arange(2 * SFREQ) / SFREQ
    events = tuple(Event((3 * number + 2) * SFREQ, name) for number, name in enumerate(names))
    for cue, name, _ in events:
        rhythms = sum(np.sin(2 * np.pi * (hertz * time + random.random())) for hertz in (10, 20))
        signal[ACTIVE[name], cue : cue + len(time)] += 12 * (rhythms + np.sin(np.pi * time))
    signal[5], signal[6] = signal[4], 0
    return Recording(signal + 4200, SFREQ, CHANNELS, events, session=str(session))


PLANTED = Corpus("planted", lambda: map(planted_session, (1, 2)), tuple(ACTIVE), (0.0, 2.0), simulated=True)


def with_shuffled_labels(lane, seed):
    """Each true class gets every label equally often, so no luck of the shuffle can be learnt."""
    random, labels = np.random.default_rng(seed), lane.labels.copy()
    for label in range(len(ACTIVE)):
        members = lane.labels == label
        labels[members] = random.permutation(members.sum()) % len(ACTIVE)
    return replace(lane, seed=seed, labels=labels)


def accelerator_programs(programs, platform):
    """Each stage's vmapped step and the prediction, lowered along the path that `platform` takes."""
    arrangement = Arrangement("vmap", 2, tuple(jax.local_devices()[:1]))
    for name, number in [*(("advance", n) for n in range(len(programs.stages))), ("predict", 0)]:
        with traced_for(platform):
            jit, function, arguments = programs.program(name, number, arrangement)
            exported = jax.export.export(jit(function), platforms=["cuda", "tpu"])(*arguments)
        yield exported.mlir_module()


# anycap takes no third class, so test_anycap.py holds its contract.
@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name, each in METHODS.items() if len(each.member_methods()) == 1 and name != "anycap"]
)
def test_contract(name, tmp_path, monkeypatch):
    experiment = Experiment(name, SHRUNKEN.get(name, {})).completed_by(PLANTED)
    method, data = experiment.method(), prepare_data(experiment, PLANTED)
    (fold,) = folds_of(experiment, data.trials)
    (lane,) = lanes_of(experiment, method, data.trials, [fold])
    shuffles = SHUFFLES if method.stages(data.layout) else SHUFFLES_IN_CLOSED_FORM
    lanes = [lane, *(with_shuffled_labels(lane, seed) for seed in range(shuffles))]
    folders = {each: tmp_path / str(number) for number, each in enumerate(lanes)}
    store = checkpoints.FolderStore(folders)
    monkeypatch.setattr(
        "eegfuse.training.runtime.traces._folder", tmp_path / "traced"
    )  # as the commands train
    train_into(store, method, data.layout, data.inputs, lanes, Execution("map"))
    monkeypatch.setattr("eegfuse.training.runtime.traces._folder", None)
    results = [checkpoints.load_outcome(folder) for folder in folders.values()]

    assert [result.failure for result in results] == [None] * len(lanes)
    learnt, *shuffled = [np.mean(r.probabilities.argmax(1) == data.trials.labels[fold.test]) for r in results]
    assert learnt >= 0.85, "does not learn the planted signal"
    assert np.mean(shuffled) < 0.55, "beats chance, which is a third, on shuffled labels"

    inputs = method.transform(data.trials.signal[fold.test[:5]], data.layout)
    output = jax.jit(method.model(data.layout).apply)(checkpoints.load_variables(folders[lane]), inputs)
    np.testing.assert_allclose(
        probabilities(output), results[0].probabilities[:5], atol=1e-4, err_msg="after saving and loading"
    )

    together = train_lanes(method, data.layout, data.inputs, lanes[:2], Execution("vmap"))
    for each, vmapped, mapped in zip(lanes, together, results, strict=False):
        for stage, history in mapped.histories.items():
            assert vmapped.histories[stage][0, 0] == pytest.approx(history[0, 0], rel=0.01), "vmap's loss"
        if each is lane or name not in CHAOTIC_ON_NOISE:
            atol = 2e-3 if each is lane and name not in SATURATED else 2e-2  # noise amplifies rounding too
            np.testing.assert_allclose(vmapped.probabilities, mapped.probabilities, atol=atol, err_msg="vmap")

    platform = "gpu" if name in ON_A_GPU else "tpu"
    for text in accelerator_programs(
        programs_of(method, data.layout, data.inputs, lanes, platform), platform
    ):
        assert not re.search("callback|custom_call @(?!Sharding)", text)
