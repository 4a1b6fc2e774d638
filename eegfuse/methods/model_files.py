"""Running a user's Python file, so that it imports its own neighbours and not those of another folder."""

import builtins
import importlib.util
import re
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from eegfuse.errors import InputError
from eegfuse.training.python_code import is_installed_file

_LOCK = threading.RLock()  # lanes may import on several threads
_by_folder: dict[Path, "_Neighbours"] = {}


def run_file(path: Path) -> ModuleType:
    """Runs the file as it is now. It can import its neighbours, as a script can."""
    if not path.is_file():
        raise InputError(f"There is no file {path} to take a model from.")
    path, name = path.resolve(), re.sub(r"\W", "_", path.stem)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    importlib.invalidate_caches()
    if path.parent not in _by_folder or _by_folder[path.parent].are_edited:
        _by_folder[path.parent] = _Neighbours(path.parent)
    if _usual_file(name) != str(path):
        name = f"eegfuse_model_{name}"  # the plain name is another module's
    module = sys.modules[name] = ModuleType(name)
    vars(module).update(__file__=str(path), __builtins__=_by_folder[path.parent].builtins)
    exec(compile(path.read_bytes(), path, "exec"), vars(module))  # cached bytecode can miss a quick edit
    return module


class _Neighbours:
    """The modules of one folder. While its code imports one, they displace any others of that name."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.builtins = vars(builtins) | {"__import__": self._import}
        self.sources: dict[Path, bytes] = {}
        self._packages: dict[str, dict[str, ModuleType]] = {}  # each with its submodules
        self._importing: set[str] = set()

    @property
    def are_edited(self) -> bool:
        return any(not path.is_file() or path.read_bytes() != text for path, text in self.sources.items())

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        """As a finder of `sys.meta_path`."""
        if name.partition(".")[0] not in self._importing:
            return None
        spec = PathFinder.find_spec(name, path or [str(self.folder)])
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(spec, self)
        elif spec and spec.submodule_search_locations:  # or it would take in every folder of sys.path
            spec.submodule_search_locations = list(spec.submodule_search_locations)
        return spec

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        package = ((globals["__package__"] or "") if level else name).partition(".")[0]
        if not self._has(package):
            return __import__(name, globals, locals, fromlist, level)
        with _LOCK, self._displacing(package):
            return __import__(name, globals, locals, fromlist, level)

    def _has(self, package: str) -> bool:
        """An installed module goes first, and so does this very file if the caller has imported it."""
        if package in self._packages or package in self._importing:
            return True
        if not package or not (spec := PathFinder.find_spec(package, [str(self.folder)])):
            return False
        usual, module = _usual_file(package), sys.modules.get(package)
        if module and usual == spec.origin and usual:
            return isinstance(module.__loader__, _Loader)
        return not usual or (bool(spec.origin) and not is_installed_file(usual))

    @contextmanager
    def _displacing(self, package: str) -> Iterator[None]:
        if package in self._importing:
            yield
            return
        others = _taken_out(package)
        sys.modules.update(self._packages.get(package, {}))
        self._importing.add(package)
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            self._importing.remove(package)
            self._packages[package] = _taken_out(package)
            loader = getattr(others.get(package), "__loader__", None)
            is_earlier_version = isinstance(loader, _Loader) and loader.neighbours.folder == self.folder
            sys.modules.update(self._packages[package] if is_earlier_version or not others else others)


class _Loader(SourceFileLoader):
    def __init__(self, spec: ModuleSpec, neighbours: _Neighbours) -> None:
        super().__init__(spec.name, str(spec.origin))
        self.neighbours = neighbours

    def get_code(self, fullname: str) -> CodeType:
        source = self.neighbours.sources[Path(self.path)] = Path(self.path).read_bytes()
        return compile(source, self.path, "exec")

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = self.neighbours.builtins
        super().exec_module(module)


def _usual_file(name: str) -> str | None:
    """The file that an ordinary import of this name would give."""
    if module := sys.modules.get(name):
        return getattr(module, "__file__", None) or getattr(module.__spec__, "origin", None)
    return getattr(importlib.util.find_spec(name), "origin", None)


def _taken_out(package: str) -> dict[str, ModuleType]:
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] == package}
