"""The keys of a study file that are flags of `train`, and what each may hold.

A reader takes a TOML value and returns what the flag would give. It takes the flag's own text too. It refuses
a value with a `ValueError` that says what the key takes.
"""

import csv
import difflib
import io
import json
import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from eegfuse import flag_values, limits
from eegfuse.data.events import parse_classes
from eegfuse.errors import InputError
from eegfuse.evaluation.protocols import PROTOCOLS
from eegfuse.io.options import ONSET_KINDS

Reader = Callable[[Any], Any]


def text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError("text in quotes")
    return value


def line(value: Any) -> str:
    if re.search(r"[\x00-\x1f]", text(value)):
        raise ValueError("text without control characters. Put text with a backslash in single quotes")
    return value


def name(value: Any) -> str:
    return str(value) if type(value) is int else line(value)


def boolean(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("true or false, without quotes")
    return value


def whole(least: int) -> Reader:
    def read(value: Any) -> int:
        if type(value) is not int or not least <= value < 2**31:
            raise ValueError(f"a whole number from {least}, without quotes")
        return value

    return read


def number(value: Any) -> float:
    if type(value) not in (int, float) or not -1e300 < value < 1e300 or math.isnan(value):
        raise ValueError("a number, without quotes")
    return float(value)


def one_of(choices: Iterable[str]) -> Reader:
    def read(value: Any) -> str:
        if value not in list(choices):
            raise ValueError(f"one of {', '.join(choices)}")
        return value

    return read


def list_of(read_item: Reader) -> Reader:
    """One value stands for a list of it."""

    def read(value: Any) -> tuple[Any, ...]:
        if value == []:
            raise ValueError("at least one value")
        return tuple(map(read_item, value if isinstance(value, list) else [value]))

    return read


def names(value: Any) -> tuple[str, ...]:
    items = next(csv.reader([line(value)])) if isinstance(value, str) else value
    return tuple(item.strip() for item in list_of(name)(items))


def ranges(value: Any) -> tuple[str, ...] | None:
    try:
        return flag_values.subjects(",".join(list_of(name)(value)))
    except ValueError:
        raise ValueError('names, numbers and rising ranges, such as "1-9,12" or [1, 2]') from None


def pair(value: Any) -> tuple[float, float] | None:
    try:
        spelt = value if isinstance(value, str) else ",".join(map(str, list_of(number)(value)))
        return flag_values.pair(spelt, "", "")
    except ValueError:
        raise ValueError("two rising numbers, such as [0.5, 4]") from None


def window(value: Any) -> tuple[float, float] | None:
    if seconds := pair(value):
        limits.check_window(seconds)
    return seconds


def _seeds(value: Any) -> int:
    if type(value) is int:
        limits.check_seeds(value)
    return whole(1)(value)


def _classes(value: Any) -> dict[str, str]:
    if isinstance(value, dict):
        value = [f"{event}:{name(label)}" for event, label in value.items()]
    if isinstance(value, str):
        return parse_classes(line(value))
    spelt = io.StringIO()
    csv.writer(spelt, lineterminator="").writerow(list_of(name)(value))
    return parse_classes(spelt.getvalue())


def _settings(value: Any) -> dict[str, Any]:
    """By name, as text, so that `epochs = true` is refused as `--set epochs=true` is."""
    if not isinstance(value, dict):
        try:
            return flag_values.assignments(list_of(line)(value), "set")
        except ValueError:
            raise ValueError("a table, such as { dropout = 0.25 }") from None
    settings: dict[str, Any] = {}
    for key, own in value.items():
        if isinstance(own, dict) and own:  # TOML reads eegnet.dropout as a table within a table
            settings |= {f"{key}.{inner}": each for inner, each in _settings(own).items()}
        else:
            settings[key] = _setting(own)
    return settings


def _setting(value: Any) -> Any:
    if isinstance(value, list):
        return [item if type(item) in (int, float) else _setting(item) for item in value]
    if not isinstance(value, str | int | float):
        raise ValueError("settings that are numbers, text, true, false or lists")
    return str(value).lower() if isinstance(value, bool) else str(value)


def table(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError("a table")
    return value


def _or_unset(read: Reader) -> Reader:
    """TOML has no null, so `false` takes back what an outer table has set."""
    return lambda value: None if value is False else read(value)


def _as_list(value: Any) -> list[str]:
    return list(names(value))


# Which recordings are read, and how. They are the keywords of `eegfuse_datasets.load`, but for two names.
OF_DATA: dict[str, Reader] = {
    **dict.fromkeys(
        ("dataset", "data_dir", "task", "download_url", "events_file", "units", "encoding"), line
    ),
    **dict.fromkeys(("label_column", "stream", "array"), name),
    **dict.fromkeys(("eeg_channels", "channel_names", "cues", "axes", "folders"), _as_list),
    "subjects": ranges,
    "sessions": ranges,
    "classes": _classes,
    "dataset_option": table,
    **dict.fromkeys(("sfreq", "scale"), number),
    "onsets": one_of(ONSET_KINDS),
    "decimal": one_of(("point", "comma")),
    "bridge": whole(0),
    "allow_truncated": boolean,
}
OF_EXPERIMENT: dict[str, Reader] = {
    "set": _settings,
    "seeds": _seeds,
    "channels": names,
    **dict.fromkeys(("align", "align_past", "repair"), boolean),
    "band": _or_unset(pair),
    "window": _or_unset(window),
    **dict.fromkeys(("test_subjects", "test_sessions"), _or_unset(ranges)),
    **dict.fromkeys(("folds", "epochs"), _or_unset(whole(1))),
    **dict.fromkeys(("pretrain", "pretrain_data_dir", "pretrain_task"), _or_unset(line)),
    "protocol": _or_unset(one_of(PROTOCOLS)),
    "train_trials": _or_unset(whole(0)),
}
# The flags that `sweep` adds to those of `train`.
OF_SEARCH: dict[str, Reader] = {
    "search": _or_unset(lambda value: value if value == "standard" else _settings(value)),
    "points": _or_unset(whole(1)),
    "halving": boolean,
    "inner_folds": _or_unset(whole(2)),
}
OF_CELL = OF_EXPERIMENT | OF_SEARCH
# They change no result, so they are left to whoever runs the study.
OF_COMMAND = (
    "workdir", "cache_dir", "lanes", "memory_gb", "compiling", "checkpoint_seconds", "tensorboard",
    "coordinator", "num_processes", "process_id", "plan",
)  # fmt: skip


def path_to(*keys: str) -> str:
    """Keys within each other, as TOML spells them."""
    return ".".join(
        key if re.fullmatch(r"[\w-]+", key, re.ASCII) else json.dumps(key, ensure_ascii=False) for key in keys
    )


def read_value(value: Any, reader: Reader, where: str) -> Any:
    try:
        return reader(value)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    except ValueError as error:
        shown = json.dumps(value, default=str, ensure_ascii=False)
        raise InputError(f"{where} takes {error}; it has {shown[:80]}.") from None


def read_table(value: Any, readers: Mapping[str, Reader], where: str) -> dict[str, Any]:
    """The table's values, each through its key's reader. `where` is the table's path, or empty at the top."""
    values = {}
    for key, own in read_value(value, table, where).items():
        place = f"{where}.{path_to(key)}" if where else path_to(key)
        if key not in readers:
            raise InputError(f"{place}: there is no such key here. {_hint(key, readers)}")
        values[key] = read_value(own, readers[key], place)
    return values


def _hint(key: str, known: Iterable[str]) -> str:
    if key in OF_COMMAND:
        return f"Give it on the command line, as --{key}."
    if key == "branches_from":
        return "A study trains the branches that its cells share once, without it."
    if key in OF_DATA:
        return "It belongs in a table [data.NAME]."
    if key == "model":
        return "It belongs in a table [methods.NAME]."
    if key in OF_CELL:
        return "For the whole study, put it above the first table."
    if close := difflib.get_close_matches(key.lower(), known, n=1, cutoff=0.7):
        return f"Did you mean {close[0]}?"
    if "set" in known:
        return f"A method's own setting goes in set = {{ {path_to(key)} = ... }}."
    return f"The keys are {', '.join(known)}."
