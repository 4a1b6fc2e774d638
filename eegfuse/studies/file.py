"""Reading a study file, and all the checks that need no data."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import chdir, contextmanager, suppress
from dataclasses import dataclass, fields, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from eegfuse import limits
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.io.options import ReadOptions
from eegfuse.methods.own import resolve
from eegfuse.studies import keys, published, searches, toml
from eegfuse.studies.keys import path_to, read_table, read_value
from eegfuse.studies.published import Place, PublishedTable
from eegfuse_datasets import NAMES, _for_runs

CURVES: dict[str, keys.Reader] = {
    "train_trials": keys.whole(0),
    "channels": keys.names,
    "window": keys.window,
}

_CHOICE = dict.fromkeys(("methods", "data"), keys.list_of(keys.name))
_TOP = {
    **dict.fromkeys(("title", "note"), keys.text),
    "reference": keys.name,
    **dict.fromkeys(("data", "methods", "curves", "tables"), keys.table),
    "published": keys.list_of(keys.table),
}
_OF_METHOD = {
    "model": keys.line,
    "only": keys.list_of(keys.name),
    "on": keys.table,
    "shuffle_labels": keys.boolean,
}
_OF_TABLE = {"title": keys.text, "reference": keys.name, **_CHOICE}
_LOAD_NAMES = {"dataset": "name", "dataset_option": "dataset_options"}


class Cell(NamedTuple):
    """A method on some data: an entry of a table, or with `curve` a point of a curve."""

    method: str
    data: str
    curve: str = ""
    value: Any = None  # of the flag that the curve varies

    @property
    def value_text(self) -> str:
        if not self.curve:
            return ""
        values = self.value if isinstance(self.value, tuple) else [self.value]
        return ",".join(f"{each:g}" if isinstance(each, float) else str(each) for each in values)

    def __str__(self) -> str:
        return f"{self.method} on {self.data}" + f", {self.curve}={self.value_text}" * bool(self.curve)


class Job(NamedTuple):
    """What a cell runs."""

    experiment: Experiment
    model: str  # as the file names it
    pretraining: dict[str, str | None]  # the `data_dir` and `task` of the dataset to pretrain on
    is_optional: bool = False  # the point 0 that a curve gets unasked, where the method allows it
    search: searches.Search | None = None  # if it is tuned


class Grid(NamedTuple):
    """A table of methods by data."""

    name: str  # empty for the one table of a file without [tables]
    title: str
    methods: tuple[str, ...]
    data: tuple[str, ...]
    reference: str | None  # the method that the others are tested against; None tests all pairs


@dataclass(frozen=True)
class Study:
    path: Path
    text: str
    title: str
    note: str
    sources: dict[str, dict[str, Any]]  # by the data's name, the arguments of `eegfuse_datasets.load`
    jobs: dict[Cell, Job]
    grids: list[Grid]
    published: list[PublishedTable]

    @property
    def protocols(self) -> dict[Place, str | None]:
        """As the file names them."""
        return {(cell.method, cell.data): job.experiment.protocol for cell, job in self.jobs.items()}

    def narrowed(self, methods: Sequence[str] | None, data: Sequence[str] | None) -> "Study":
        """The study of these methods on these data. None keeps all."""
        known = list(dict.fromkeys(cell.method for cell in self.jobs))
        _require_known(methods or (), known, "--methods")
        _require_known(data or (), self.sources, "--data")
        jobs = {
            cell: job
            for cell, job in self.jobs.items()
            if cell.method in (methods or known) and cell.data in (data or self.sources)
        }
        if not jobs:
            raise InputError("The study runs none of these --methods on these --data.")
        return replace(self, jobs=jobs)


class _Layer(NamedTuple):
    """The flags of one table of the file. A later layer overrides an earlier one."""

    where: str
    flags: Mapping[str, Any]


def read_study(path: Path, data_root: Path | None = None) -> Study:
    """Runs the Python files that it names as models. So give it only a caller's own argument.

    Relative paths start at the file's folder, and those of data at `data_root` if there is one.
    """
    with _errors_at(str(path)):
        text = toml.text_of(path)
        return _study_of(toml.content_of(text), path, text, (data_root or path.parent).absolute())


@contextmanager
def _errors_at(where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _study_of(content: Mapping[str, Any], path: Path, text: str, data_root: Path) -> Study:
    top = read_table(content, _TOP | keys.OF_CELL, "")
    data = _named_tables(top, "data", keys.OF_DATA | keys.OF_CELL)
    methods = _named_tables(top, "methods", _OF_METHOD | keys.OF_CELL)
    _check_size(len(methods) * len(data))
    sources = {name: _source(name, own, data_root) for name, own in data.items()}
    grids = _grids(top, methods, data)
    layers = _layers(top, methods, data, grids)
    points = _points(top.get("curves", {}), layers, methods, data)
    stated = published.read(top.get("published", ()), {cell[:2] for cell in layers})

    @cache
    def model_of(source: str) -> Any:
        with chdir(path.absolute().parent):
            return resolve(source)

    def job_of(cell: Cell, own: Sequence[_Layer]) -> Job:
        return _job(cell, own, sources[cell.data]["name"], model_of, data_root)

    jobs = {cell: job_of(cell, own) for cell, own in layers.items()}
    searches.refuse_idle_keys((own, jobs[cell].search) for cell, own in layers.items())
    for cell in points:
        entry = Cell(cell.method, cell.data)
        own = [*layers[entry], _Layer("curves", {cell.curve: cell.value})]
        if cell.value != 0:
            jobs[cell] = job_of(cell, own)
        else:
            with suppress(InputError):  # only a pretrained method has this point
                jobs[cell] = job_of(cell, own)._replace(is_optional=True)
    if "train_trials" in top.get("curves", {}) and not any(cell.curve == "train_trials" for cell in jobs):
        raise InputError(
            "curves.train_trials: only a pretrained method can be tested without training trials."
        )
    return Study(path, text, top.get("title", path.stem), top.get("note", ""), sources, jobs, grids, stated)


def _named_tables(top: Mapping[str, Any], key: str, readers: Mapping[str, keys.Reader]) -> dict[str, Any]:
    if not top.get(key):
        raise InputError(f"{key}: a study needs at least one table [{key}.NAME].")
    for name, own in top[key].items():
        read_value(name, keys.line, f"The name of {path_to(key, name)}")
        if not isinstance(own, dict):
            raise InputError(f"{path_to(key, name)}: [{key}] holds tables with names, as in [{key}.NAME].")
    return {name: read_table(own, readers, path_to(key, name)) for name, own in top[key].items()}


def _check_size(n_cells: int) -> None:
    if n_cells > limits.STUDY_CELLS:
        raise InputError(
            f"A study has at most {limits.STUDY_CELLS:,} cells and points of curves, and this has "
            f"{n_cells:,}. Split it into several files."
        )


def _require_known(names: Sequence[str], known: Collection[str], where: str) -> None:
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"{where} names {unknown[0]!r}. Choose from: {', '.join(known)}.")


def _chosen(table: Mapping[str, Any], key: str, known: Collection[str], where: str) -> tuple[str, ...]:
    _require_known(table.get(key, ()), known, f"{where}.{key}")
    return tuple(dict.fromkeys(table.get(key, known)))


def _source(name: str, flags: Mapping[str, Any], data_root: Path) -> dict[str, Any]:
    source = {_LOAD_NAMES.get(key, key): value for key, value in flags.items() if key in keys.OF_DATA}
    if not is_dataset(source.setdefault("name", name)):
        raise InputError(f"{path_to('data', name, 'dataset')} must be one of {', '.join(NAMES)}, moabb:NAME.")
    for key in source.keys() & {"data_dir", "events_file"}:
        source[key] = _under(data_root, source[key])
    with _errors_at(path_to("data", name)):
        ReadOptions(**{each.name: source[each.name] for each in fields(ReadOptions) if each.name in source})
    return source


def _under(root: Path, path: str) -> str:
    with suppress(RuntimeError):  # ~name is no user's home
        path = str(Path(path).expanduser())
    return str(root / path)


def is_dataset(name: str) -> bool:
    return name in NAMES or name.startswith("moabb:")


def _grids(top: Mapping[str, Any], methods: Collection[str], data: Collection[str]) -> list[Grid]:
    _require_known([top["reference"]] if "reference" in top else (), methods, "reference")
    if "tables" not in top:
        return [Grid("", "", tuple(methods), tuple(data), top.get("reference"))]
    grids = []
    for name, own in _named_tables(top, "tables", _OF_TABLE).items():
        where, reference = path_to("tables", name), own.get("reference", top.get("reference"))
        rows, columns = _chosen(own, "methods", methods, where), _chosen(own, "data", data, where)
        _require_known([reference] if reference else (), rows, f"{where}.reference")
        grids.append(Grid(name, own.get("title", name), rows, columns, reference))
    return grids


def _layers(
    top: Mapping[str, Any], methods: Mapping[str, Any], data: Mapping[str, Any], grids: Sequence[Grid]
) -> dict[Cell, list[_Layer]]:
    """For each cell that a table shows, its flags: the study's, the data's, the method's and its own."""
    layers = {}
    for method, own in methods.items():
        where = path_to("methods", method)
        shown = [name for name in data if any(method in x.methods and name in x.data for x in grids)]
        if not (columns := _chosen(own, "only", shown, where)):
            raise InputError(f"{where} is in none of the [tables]. Add it to one, or remove it.")
        _require_known(list(own.get("on", ())), columns, f"{where}.on")
        for name in (name for name in data if name in columns):
            place = path_to("methods", method, "on", name)
            layers[Cell(method, name)] = [
                _Layer("", top),
                _Layer(path_to("data", name), data[name]),
                _Layer(where, own),
                _Layer(place, read_table(own.get("on", {}).get(name, {}), keys.OF_CELL, place)),
            ]
    if unused := [name for name in data if all(cell.data != name for cell in layers)]:
        raise InputError(f"{path_to('data', unused[0])}: no method is run on it. Add one, or remove it.")
    return layers


def _points(
    table: Mapping[str, Any], cells: Collection[Cell], methods: Collection[str], data: Collection[str]
) -> list[Cell]:
    curves = read_table(table, {key: keys.list_of(read) for key, read in CURVES.items()} | _CHOICE, "curves")
    rows, columns = _chosen(curves, "methods", methods, "curves"), _chosen(curves, "data", data, "curves")
    if "train_trials" in curves:
        curves["train_trials"] = sorted({0, *curves["train_trials"]})
    varied = [cell for cell in cells if cell.method in rows and cell.data in columns]
    _check_size(len(cells) + len(varied) * sum(len(curves.get(curve, ())) for curve in CURVES))
    points = [
        Cell(cell.method, cell.data, curve, value)
        for curve in CURVES
        for cell in varied
        for value in dict.fromkeys(curves.get(curve, ()))
    ]
    if curves and not points:
        raise InputError(
            f"curves: this draws nothing. It needs one of {', '.join(CURVES)}, and a cell to vary."
        )
    return points


def _job(
    cell: Cell, layers: Sequence[_Layer], dataset: str, model_of: Callable[[str], Any], data_root: Path
) -> Job:
    flags: dict[str, Any] = {}
    settings: dict[str, Any] = {}
    places: dict[str, str] = {}  # of the settings
    for where, own in layers:
        prefix = f"{where}." if where else ""
        if "repair" in own and "repair" in own.get("set", ()):
            raise InputError(f"{prefix}repair is in its `set` too. Keep one.")
        if "align" in own:
            flags["align_past"] = False
        if "pretrain" in own:
            flags |= dict.fromkeys(("pretrain_data_dir", "pretrain_task"))
        flags |= {key: value for key, value in own.items() if key in (*keys.OF_EXPERIMENT, "shuffle_labels")}
        settings |= own.get("set", {}) | ({"repair": str(own["repair"]).lower()} if "repair" in own else {})
        places |= {key: prefix + path_to("set", key) for key in own.get("set", ())}
    if (pretrain := flags.get("pretrain")) and not (pretrain in ("others", "pooled") or is_dataset(pretrain)):
        flags["pretrain"] = _under(data_root, pretrain)
    folder = flags.get("pretrain_data_dir")
    pretraining = {
        "data_dir": folder and _under(data_root, folder),
        "task": flags.get("pretrain_task"),
    }
    flags["align"] = "past" if flags.get("align_past") else flags.get("align", False)
    source = next((own["model"] for _, own in layers if "model" in own), cell.method)
    with _errors_at(path_to("methods", cell.method, "model")):
        plain = Experiment(model_of(source))
        plain.method()
    with _errors_at(f"{path_to('methods', cell.method)} on {path_to('data', cell.data)}"):
        given = {each.name: flags[each.name] for each in fields(Experiment) if each.name in flags}
        experiment = replace(plain, settings=settings, **given)
    try:
        job = Job(_for_runs.capped_for_demo(experiment, dataset), source, pretraining)
    except InputError as error:
        culprit = next((key for key in places if _refusal(plain, key, settings[key]) == str(error)), "")
        raise InputError(f"{places.get(culprit, path_to('methods', cell.method, 'set'))}: {error}") from None
    with _errors_at(path_to("methods", cell.method, "search")):
        return job._replace(search=searches.search_of(layers, experiment, dataset))


def _refusal(experiment: Experiment, key: str, value: Any) -> str | None:
    """Why the method refuses this one setting, if it does."""
    try:
        replace(experiment, settings={key: value}).method()
    except InputError as error:
        return str(error)
    return None
