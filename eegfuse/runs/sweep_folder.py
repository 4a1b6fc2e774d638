"""A sweep's folder: its name, and the points and rules that it was begun with."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from eegfuse.data.recording import Corpus
from eegfuse.errors import InputError
from eegfuse.evaluation.experiment import Experiment
from eegfuse.files import write_json
from eegfuse.provenance import digest
from eegfuse.runs import folder, ranking, resuming
from eegfuse.runs.folder import SETTINGS, Run, as_json, read_versioned

_SEARCH = "search.json"
_EARLIER_HALVING = "halving.json"
_FORMAT_VERSION = 1


@dataclass(frozen=True)
class Begun:
    """What a folder says of its sweep. An empty one says nothing."""

    points: Sequence[Mapping[str, Any]] = ()  # each with its model, its settings as given, and its folder
    rounds: Sequence[float] | None = None  # if it halves
    left_out: Sequence[str] = ()  # as in `Experiment`
    is_earlier: bool = False  # begun by a release that kept no such record, and whose rules still hold

    @classmethod
    def of(cls, workdir: Path) -> Self:
        if Run(workdir).exists:
            raise InputError(f"{workdir} holds a single run. Give the sweep a --workdir of its own.")
        if (workdir / _SEARCH).is_file():
            stored = read_versioned(workdir / _SEARCH, _FORMAT_VERSION)
            try:
                points = [
                    {"model": str(x["model"]), "settings": dict(x["settings"]), "folder": str(x["folder"])}
                    for x in stored["points"]
                ]
                return cls(points, stored["rounds"], list(stored["left_out"]))
            except (KeyError, TypeError, ValueError) as error:
                raise InputError(f"{workdir / _SEARCH} is damaged. Choose another --workdir.") from error
        runs = [Run(path.parent) for path in sorted(workdir.glob(f"*/{SETTINGS}"))]
        halves = (workdir / _EARLIER_HALVING).is_file()
        rounds = read_versioned(workdir / _EARLIER_HALVING)["rounds"] if halves else None
        # Releases 0.1 and 0.2 did not record which settings a point named.
        points = [_earlier_point(run) for run in runs if "named" in run.settings]
        return cls(points, rounds, is_earlier=halves or bool(runs))

    def by_folder(self, experiments: Iterable[Experiment], workdir: Path) -> list[tuple[Path, Experiment]]:
        """A point that is not begun keeps the settings of its begun neighbours."""
        names = {
            digest([point["model"], sorted(point["settings"].items())]): point["folder"]
            for point in self.points
        }
        points = []
        for point in experiments:
            name = names.get(digest([point.name, sorted(as_json(point.settings).items())]))
            points.append((workdir / (Path(name).name if name else ranking.folder_name(point)), point))
        on_disk = points if self.points or self.is_earlier else []
        begun = {path: resuming.as_begun(point, path) for path, point in on_disk if Run(path).exists}
        kept = {point.name: point.kept for point in begun.values()}
        return [(path, begun.get(path) or replace(x, kept=kept.get(x.name, {}))) for path, x in points]

    def check_halving(self, workdir: Path, points: Iterable[Path]) -> None:
        """Lanes that have not paused where a round ends cannot be compared there."""
        if not any(workdir.glob("*/checkpoints")):
            return
        if self.rounds is None:
            raise InputError(
                f"{workdir} holds a sweep without --halving. Repeat its command to resume it, or choose "
                "another --workdir."
            )
        names = {path.name for path in points}
        if self.is_earlier and set(read_versioned(workdir / _EARLIER_HALVING)["points"]) != names:
            raise InputError(
                f"{workdir} holds a sweep with other points, which an earlier release began with --halving. "
                "Repeat its command to resume it, or choose another --workdir."
            )

    def write(self, workdir: Path, points: Mapping[Path, Experiment]) -> None:
        if self.is_earlier:
            return
        listed = [
            {"model": point.name, "settings": as_json(point.settings), "folder": path.name}
            for path, point in points.items()
        ]
        fields = {"points": listed, "rounds": self.rounds, "left_out": list(self.left_out)}
        write_json(workdir / _SEARCH, {"format_version": _FORMAT_VERSION, **fields})


def default_workdir(
    candidates: Sequence[Sequence[Experiment]], corpus: Corpus, origin: Any, halving: bool
) -> Path:
    """The folder named after the first list of points, unless this command left another unfinished."""

    def named_after(points: Iterable[Experiment]) -> Path:
        code = digest([folder.naming_identity(point, corpus, origin) for point in points])[:6]
        return Path("runs") / folder.file_name(f"sweep-{corpus.name}-{code}{'-halving' * halving}")

    usual = named_after(candidates[0])
    for path in () if usual.exists() else sorted(usual.parent.glob("sweep-*")):
        for points in () if ranking.is_finished(path) else candidates:
            with suppress(InputError):  # a damaged folder of another sweep is no reason to stop
                if named_after(point for _, point in Begun.of(path).by_folder(points, path)) == path:
                    return path
    return usual


def _earlier_point(run: Run) -> dict[str, Any]:
    method = run.settings["method"]
    settings = {name: method[name] for name in run.settings["named"] if name in method}
    return {"model": run.settings["experiment"]["model"], "settings": settings, "folder": run.path.name}
