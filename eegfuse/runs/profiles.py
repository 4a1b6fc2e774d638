"""A run's file with the `Profile` of each fold's training signal."""

import zipfile
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from eegfuse.data.trials import Trials
from eegfuse.errors import InputError
from eegfuse.evaluation.protocols import Fold
from eegfuse.files import atomic_path
from eegfuse.signal.profile import Profile

FILE = "signal.npz"


def write(run_folder: Path, trials: Trials, folds: Sequence[Fold]) -> None:
    profiles = {fold.name: profile for fold in folds if (profile := Profile.of_trials(trials, fold.train))}
    arrays: dict[str, Any] = {
        f"{number}/{name}": array
        for number, profile in enumerate(profiles.values())
        for name, array in profile.arrays().items()
    }
    if profiles:
        with atomic_path(run_folder / FILE) as partial:
            np.savez(partial, folds=list(profiles), **arrays)


def read(run_folder: Path, fold: str, n_channels: int) -> Profile | None:
    """None for a run of release 0.3 or earlier, and for a fold without training trials."""
    if not (path := run_folder / FILE).is_file():
        return None
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            if fold not in (folds := stored["folds"].tolist()):
                return None
            profile = Profile(*(stored[f"{folds.index(fold)}/{field.name}"] for field in fields(Profile)))
        profile.require_channels(n_channels)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged ({error}). Remove it to predict without its checks.") from error
    return profile
