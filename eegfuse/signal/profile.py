"""What a decoder remembers of its training signal, and how new signal differs from that.

All figures are of the unfiltered trials. On PhysioNet's runs and 2b's sessions, a person's size changes by up
to 1.8 times (2.2 in a single trial), and one electrode's among the others by up to 4 times.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from eegfuse.data.notes import listing
from eegfuse.data.trials import Trials
from eegfuse.signal.preprocessing import Preprocessing
from eegfuse.signal.quality import BIN_EDGES
from eegfuse.signal.traits import Traits

_MOST_GROUPS, _MOST_TRIALS = 32, 256  # that are looked at

_ENOUGH_TRIALS = 5
# Factors beyond the range of the groups that are no ordinary change: with fewer trials, and with enough.
_OTHER_GAIN, _OTHER_ELECTRODE = (4.0, 3.0), (8.0, 5.0)
_OTHER_UNIT = 250.0
_FLAT = 1e-20  # times the size in training

_OCTAVES = np.log2(BIN_EDGES[1:] * BIN_EDGES[:-1]) / 2
_STRETCHES = (1 / 4, 1 / 2, 160 / 250, 250 / 160, 2, 4)  # the rate that is stated, over the true one
_FEWEST_BINS = 8
_DEPTH = np.log(30)  # further below its peak a spectrum holds a filter's leakage, which varies widely
_RHYTHMS = (4.0, 35.0)  # Hz
# A distance between spectra is the spread of their logarithmic ratio. Ordinary ones reach 0.5.
_TRIALS_FOR_RATE = 10
_OTHER_RATE, _OTHER_SPECTRUM = (0.7, 0.2), 0.7
_NEW_PERSON = 2.5  # times the typical distance of a group, at which a person that training lacked may lie
_BETTER_FIT = 0.5  # the share of the distance that another rate may leave


@dataclass(frozen=True, eq=False)
class Profile:
    """Medians of all training trials, and then of each group: one class in one session. NaN is unknown."""

    sizes: Float[np.ndarray, "groups channels"]
    spectra: Float[np.ndarray, "groups bins"]
    usual_powers: Float[np.ndarray, " channels"]  # the highest that trials were limited by; 0 for none
    loud: Bool[np.ndarray, " channels"]  # the electrodes that training kept when they were loud

    @classmethod
    def of(cls, traits: Traits, groups: Iterable[Int[np.ndarray, " members"]] = ()) -> "Profile":
        chosen = [_evenly(traits, _MOST_TRIALS), *(_evenly(traits[rows], _MOST_TRIALS) for rows in groups)]
        sizes, spectra = (np.array([_median(part[key]) for part in chosen]) for key in ("sizes", "spectrum"))
        return cls(sizes, spectra, traits["usual_powers"].max(axis=0), traits["loud"].mean(axis=0) > 0.5)

    @classmethod
    def of_trials(cls, trials: Trials, rows: Int[np.ndarray, " chosen"]) -> "Profile | None":
        """None if there are no such trials, or they were not measured."""
        if not (len(rows) and trials.traits.dtype.names):
            return None
        groups = np.zeros(len(rows), int)
        for column in (trials.labels, trials.subjects, trials.sessions):
            names, numbers = np.unique(column[rows], return_inverse=True)
            groups = groups * len(names) + numbers
        members = (np.flatnonzero(groups == group) for group in _evenly(np.unique(groups), _MOST_GROUPS))
        return cls.of(trials.traits[rows], members)

    def differences(self, traits: Traits, preprocessing: Preprocessing) -> dict[str, str]:
        """By its kind, each way in which these trials are unlike training, with its cause and remedy.

        The caller puts the signal's name in front of each.
        """
        has_enough = len(traits) >= _ENOUGH_TRIALS
        ratios = _log(_median(traits["sizes"]) / self._centre)
        level, found = _level(ratios), {}
        unusual = _beyond(level, self._levels)
        spectrum = _log(_median(traits["spectrum"])) / 2
        if stretch := self._stretch(spectrum, _OTHER_RATE[len(traits) >= _TRIALS_FOR_RATE]):
            sfreq = float(traits["sfreq"][0])
            rate = f"{sfreq / stretch:.4g}"
            found["rate"] = (
                f"has its rhythms at {stretch:.2g} times the frequencies of training. It was read at "
                f"{sfreq:g} Hz, but its rate may be about {rate} Hz: if so, give --sfreq={rate}."
            )
        elif (
            has_enough
            and _distance(spectrum, self._stretched[1], _passed_bins(preprocessing)) > _OTHER_SPECTRUM
        ):
            found["spectrum"] = (
                "has another spectrum than the training signal. Check its rate (--sfreq), and that both were "
                "filtered alike; a --band in training leaves out what differs."
            )
        # Another rate or filter changes the size too, but not by as much as another unit does.
        if abs(unusual) > np.log(_OTHER_UNIT if found else _OTHER_GAIN[has_enough]):
            found["unit" if abs(unusual) > np.log(_OTHER_UNIT) else "gain"] = _on_size(float(np.exp(level)))
        apart = _beyond(ratios - level, _log(self.sizes / self._centre) - self._levels[:, None])
        for row in np.flatnonzero(np.abs(apart) > np.log(_OTHER_ELECTRODE[has_enough])):
            name, factor = preprocessing.channels[row], float(np.exp(ratios[row] - level))
            size = "flat" if factor < _FLAT else f"{_times(factor)} as in training, beside the others"
            found[f"electrode {name}"] = (
                f"has an electrode that is {size}: {name}. Check its contact and the order of the electrodes "
                "(--channel_names), or train without it (--channels)."
            )
        return found

    def is_for_microvolts(self) -> bool:
        """Whether training had the size of EEG in microvolts, and not that of volts."""
        return bool(np.any(self._centre > 1e-2))

    def require_channels(self, count: int) -> None:
        """Raises ValueError unless its arrays fit together and are of so many electrodes."""
        shapes = [array.shape for array in self.arrays().values()]
        groups = max(1, len(self.sizes))
        if shapes != [(groups, count), (groups, len(_OCTAVES)), (count,), (count,)]:
            raise ValueError(f"the figures of its training signal have the shapes {shapes}")

    def arrays(self) -> dict[str, np.ndarray]:
        """To store, and to make it from again."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _centre(self) -> Float[np.ndarray, " channels"]:
        return np.where(self.sizes[0] > 0, self.sizes[0], np.nan)

    @cached_property
    def _levels(self) -> Float[np.ndarray, " groups"]:
        return np.array([_level(ratios) for ratios in _log(self.sizes / self._centre)])

    @cached_property
    def _stretched(self) -> dict[float, Float[np.ndarray, "groups bins"]]:
        """The logarithmic amplitudes of all groups, and those of all trials as each wrong rate shows them.

        Among many people's groups and several rates, one would fit a new person by chance.
        """
        spectra = np.array(
            [row for row in _log(self.spectra) / 2 if np.isfinite(row).any()] or [_OCTAVES * np.nan]
        )
        return {1: spectra} | {
            stretch: np.interp(_OCTAVES - np.log2(stretch), _OCTAVES, spectra[0], np.nan, np.nan)[None]
            for stretch in _STRETCHES
        }

    @cached_property
    def _variety(self) -> float:
        """How far a typical group's spectrum lies from that of all trials. It is large among many people."""
        whole, *groups = self._stretched[1]
        distances = sorted(_distance(group, whole[None]) for group in groups)
        return distances[(len(distances) - 1) // 2] if distances else 0.0

    def _stretch(self, spectrum: Float[np.ndarray, " bins"], least_distance: float) -> float | None:
        """The wrong rate that explains most of the distance from the training spectra, if any does."""
        distance = _distance(spectrum, self._stretched[1])
        if not distance > max(least_distance, _NEW_PERSON * self._variety):
            return None
        distances = np.array([_distance(spectrum, self._stretched[stretch]) for stretch in _STRETCHES])
        best = int(np.nan_to_num(distances, nan=np.inf).argmin())
        return _STRETCHES[best] if distances[best] < _BETTER_FIT * distance else None


def _distance(
    spectrum: Float[np.ndarray, " bins"],
    known: Float[np.ndarray, "groups bins"],
    bins: np.ndarray | bool = True,
) -> float:
    """In shape, from the nearest of the `known`. NaN if they have too few frequencies in common."""
    shared = bins & np.isfinite(spectrum) & np.isfinite(known).all(axis=0)
    if shared.sum() < _FEWEST_BINS:
        return np.nan
    new, old = (
        np.maximum(side - side.max(axis=-1, keepdims=True), -_DEPTH)
        for side in (spectrum[shared], known[:, shared])
    )
    return float((new - old).std(axis=1).min())


def sentences(name: str, differences: dict[str, str]) -> Iterator[str]:
    """The differences of the signal of this name. Those of several electrodes make one sentence."""
    electrodes = [kind for kind in differences if kind.startswith("electrode ")]
    others = [kind.removeprefix("electrode ") for kind in electrodes[1:]]
    for kind, text in differences.items():
        if kind not in electrodes:
            yield f"{name} {text}"
        elif kind == electrodes[0]:
            yield f"{name} {text}" + f" Also unlike training: {listing(others)}." * bool(others)


def _on_size(factor: float) -> str:
    if factor < _FLAT:
        return "is flat. Check the amplifier, and which of its channels are read (--eeg_channels)."
    thousands = round(np.log10(factor) / 3)
    if thousands and abs(np.log10(factor) - 3 * thousands) < np.log10(_OTHER_GAIN[0]):
        return (
            f"is about {_times(1e3**thousands)} as in training, so it may have another unit. Name that with "
            f"--units, or multiply the values by {1e3**-thousands:g} (--scale)."
        )
    return (
        f"is about {_times(factor)} as in training, as after a change of the amplifier's gain or of the unit "
        f"(--units). If so, multiply the values by {1 / factor:.2g} (--scale={1 / factor:.2g})."
    )


def _times(factor: float) -> str:
    rounded = float(f"{max(factor, 1 / factor):.2g}")
    return f"{rounded:,.10g} times as {'large' if factor > 1 else 'small'}"


def _passed_bins(preprocessing: Preprocessing) -> Bool[np.ndarray, " bins"]:
    """The rhythms that reach the model."""
    bands = [_RHYTHMS, *((low, high or np.inf) for low, high in preprocessing.bands)]
    return np.all([(low <= 2**_OCTAVES) & (high >= 2**_OCTAVES) for low, high in bands], axis=0)


def _level(ratios: Float[np.ndarray, " channels"]) -> float:
    """The median. Of two middle values it is the one nearer to no change, as the other may be the fault."""
    known = np.sort(ratios[np.isfinite(ratios)])
    return float(np.clip(0, known[(len(known) - 1) // 2], known[len(known) // 2])) if len(known) else np.nan


def _beyond(values: np.ndarray | float, usual: np.ndarray) -> np.ndarray:
    """How far the values lie outside the range of `usual` along its first axis."""
    return values - np.clip(values, np.fmin.reduce(usual), np.fmax.reduce(usual))


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(values, 1e-30, dtype=np.float64))


def _median(values: np.ndarray) -> np.ndarray:
    """Along the first axis, without NaN. It is several times as quick as NumPy's."""
    counts = np.isfinite(values).sum(axis=0, keepdims=True)
    ordered = np.sort(values, axis=0)
    lower, upper = (np.take_along_axis(ordered, at, 0)[0] for at in ((counts - 1) // 2, counts // 2))
    return lower / 2 + upper / 2


def _evenly(values: np.ndarray, most: int) -> np.ndarray:
    return values[np.arange(most) * len(values) // most] if len(values) > most else values
