"""A Griffe extension. Flax makes each module a dataclass at run time, which the source does not show."""

from typing import Any

import griffe


class FlaxFields(griffe.Extension):
    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        if cls.path.startswith("eegfuse.models.") and "NamedTuple" not in map(str, cls.bases):
            dataclass = griffe.ExprName("dataclass", griffe.ExprName("dataclasses"))
            cls.decorators.append(griffe.Decorator(dataclass, lineno=None, endlineno=None))
