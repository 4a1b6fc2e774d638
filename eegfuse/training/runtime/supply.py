"""Handing programs to the chunks as they become ready, so that no stage waits for a later one's."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

import jax

from eegfuse.training.runtime.compiling import wait_for
from eegfuse.training.runtime.programs import Arrangement, Name, Programs


class TooLarge(Exception):
    """A program needs more memory than its chunk may take. The lanes must be placed again."""


@dataclass
class Supply:
    """Only a compiled program tells its memory. So each is checked once it is ready, and before it runs."""

    programs: Programs
    arrangement: Arrangement
    room: float  # the bytes that a chunk may take on each device
    say: Callable[[str], None]
    waits: list[float] = field(default_factory=list)  # the seconds of each wait for the compiler
    _futures: dict[Name, Future[Any]] = field(default_factory=dict)
    _checked: set[Name] = field(default_factory=lambda: {("initialise", 0)})  # it runs on the host

    def begin(self, first_stage: int | None = None) -> None:
        """As `Programs.begin_compiling`."""
        self._futures.update(self.programs.begin_compiling(self.arrangement, first_stage))

    def close(self) -> None:
        """Cancels what has not begun to compile."""
        for future in self._futures.values():
            future.cancel()

    def program(
        self, name: Name, arrangement: Arrangement, meanwhile: Callable[[], None] = lambda: None
    ) -> Any:
        """Waits for it, and calls `meanwhile` a few times a second. `arrangement` may be a narrower one."""

        def waiting() -> None:
            self.say(f"compiling {self.programs.title(name)}")
            self.require_room()
            meanwhile()

        began, future = time.monotonic(), self.programs.future(name, arrangement)
        if arrangement == self.arrangement:
            self._futures[name] = future
        try:
            wait_for([future], waiting)
        except jax.errors.JaxRuntimeError:
            self.require_room()
            raise
        finally:
            self.waits.append(time.monotonic() - began)
        self.require_room()
        return future.result()

    def require_room(self) -> None:
        """Raises `TooLarge` if any program that is ready does not fit."""
        for name, future in list(self._futures.items()):
            if name in self._checked or not future.done() or future.cancelled():
                continue
            if "RESOURCE_EXHAUSTED" in str(future.exception()):  # a TPU's compiler refuses what does not fit
                raise TooLarge
            future.result()
            if self.programs.needed_bytes(self.arrangement, name) > self.room:
                raise TooLarge
            self._checked.add(name)
