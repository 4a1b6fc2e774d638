"""Simulated files in the layouts of the big public sets. Each writer returns the file's path."""

import numpy as np
from scipy.io import savemat

from tests.io.writers import cells, structs

KAYA_NAMES = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 A1 A2 F7 F8 T3 T4 T5 T6 Fz Cz Pz X5"


def noise(*shape):
    return np.random.default_rng(shape).normal(0, 10, shape)


def saved(path, **variables):
    savemat(path, variables)
    return path


def write_bnci(path, n_columns, rate):
    """A run without trials, then two runs of four trials, the second of which is an artifact."""
    starts = (1 + 9 * np.arange(4)) * rate
    common = {"fs": float(rate), "classes": cells(["left hand", "right hand"]), "gender": "male", "age": 30}
    runs = [{"X": noise(rate, n_columns), "trial": [], "y": [], "artifacts": []}]
    for extra, labels in enumerate(([1, 2, 2, 1], [2, 1, 1, 2])):
        runs += [
            {
                "X": noise(37 * rate + extra, n_columns),
                "trial": starts,
                "y": labels,
                "artifacts": [0, 1, 0, 0],
            }
        ]
    return saved(path, data=cells([run | common for run in runs]))


def write_cho(path):
    """Three trials of each hand, from -2 to 5 s at 100 Hz. The second left and third right are bad."""
    left, right = noise(2, 68, 2100)
    bad = {"bad_trial_idx_voltage": cells([[2], []]), "bad_trial_idx_mi": cells([[], [3]])}
    eeg = {"imagery_left": left, "imagery_right": right, "imagery_event": np.arange(2100) % 700 == 199}
    return saved(path, eeg=eeg | {"srate": 100, "rest": noise(68, 500), "bad_trial_indices": bad})


def write_openbmi(path):
    """Two runs of four trials at 100 Hz."""
    parts = {}
    for extra, (part, labels) in enumerate((("test", [2, 2, 1, 1]), ("train", [1, 2, 2, 1]))):
        parts[f"EEG_MI_{part}"] = {
            "x": noise(2500 + extra, 3),
            "smt": noise(400, 4, 3),
            "t": 100 + 600 * np.arange(4),
            "fs": 100,
            "y_dec": labels,
            "y_class": cells([["right", "left"][label - 1] for label in labels]),
            "class": np.array([["1", "right"], ["2", "left"]], object),
            "chan": cells(["C3", "Cz", "C4"]),
            "EMG": noise(2500 + extra, 1),
            "EMG_index": cells(["EMG1"]),
        }
    return saved(path, **parts)


def write_stieger(path, noisy=(), lengths=range(820, 880, 10)):
    """Two runs of three trials of unequal length at 100 Hz, the last of which is an artifact."""
    lengths = np.array(lengths)
    trials = structs(
        runnumber=[1, 1, 1, 2, 2, 2],
        targetnumber=[1, 2, 1, 2, 1, 2],
        triallength=lengths / 100 - 5,
        result=[1, 0, np.nan, 1, 1, 0],
        artifact=[0, 0, 0, 0, 0, 1],
    )
    bci = {
        "data": cells([noise(4, length) for length in lengths]),
        "time": cells([10.0 * np.arange(length) - 2000 for length in lengths]),
        "positionx": cells([noise(length) for length in lengths]),
        "chaninfo": {"label": cells(["FPZ", "C3", "CZ", "C4"]), "noisechan": np.array(noisy, int)},
    }
    return saved(path, BCI=bci | {"SRATE": 100, "TrialData": trials})


def write_kaya(path):
    """Four trials of 1 s at 200 Hz, after a marker for the start."""
    marker = np.repeat([0, 99, 0, 1, 0, 2, 0, 2, 0, 1, 0, 0], 200)
    data = {"sampFreq": 200, "marker": marker[:, None], "data": noise(2400, 22)}
    return saved(path, o=data | {"chnames": cells(KAYA_NAMES.split())})
