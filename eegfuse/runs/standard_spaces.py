"""Ready spaces, so that a baseline can be tuned as fairly as one's own method.

Each fits into one program. The electrodes and the window are left to the user, since a search would choose
those that see the eyes. The ranges bracket the defaults, and were not fitted to any scores.
"""

from eegfuse.errors import InputError

STANDARD = "standard"

_RECIPE = {"dropout": "0.1..0.5", "weight_decay": "1e-4..1e-1", "lowpass": "20..45"}
_WAVEFORMS = _RECIPE | {"highpass": "0.5..8", "shift": "0.02..0.25"}
_SPACES = {
    "eegnet": _WAVEFORMS
    | {"learning_rate": "1e-3..3e-2", "epochs": "30..90", "filters": "4..12", "kernel": "32..96"},
    "shallow": _WAVEFORMS | {"learning_rate": "1e-4..3e-3", "epochs": "100..800"},
    "eegnet_fusion": _WAVEFORMS
    | {"learning_rate": "1e-3..1e-2", "epochs": "15..45", "lowpass": "20..60"}
    | {"filters": "4,8,16/8,16,32", "kernels": "32,48,64/64,96,128"},
    # Its branches have bands of their own, and its crops shift the trials already.
    "mcnn": _RECIPE
    | {"learning_rate": "5e-4..8e-3", "epochs": "8..24", "joint_epochs": "2..6", "head_epochs": "5..15"}
    | {"lowpass": "32..45", "label_smoothing": "0..0.2"},
}


def standard_space(model: str) -> dict[str, str]:
    if model not in _SPACES:
        raise InputError(
            f"There is a standard search for {', '.join(_SPACES)}, but none for {model}. Give the ranges "
            "yourself, as in learning_rate=1e-4..3e-2."
        )
    return dict(_SPACES[model])
