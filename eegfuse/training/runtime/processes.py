"""Several processes, on one host or many, that share a run folder. Each trains every Nth lane.

Lanes are independent, so no array passes between processes. They only leave each other notes in the
key-value store of `jax.distributed`, where, unlike in a collective operation, a wait can be called off.
"""

import itertools
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import jax

from eegfuse.errors import InputError

_POLL_SECONDS = 0.2
_FAILURES = "eegfuse/failed/"
_steps = itertools.count()


class _Elsewhere(InputError):
    """Another process has failed."""


def is_leader() -> bool:
    return jax.process_index() == 0


def own_lanes() -> slice:
    return slice(jax.process_index(), None, jax.process_count())


@contextmanager
def failing_together() -> Iterator[None]:
    """An error or Ctrl-C in the block stops the other processes too, the next time that they look."""
    try:
        yield
    except _Elsewhere:
        raise
    except BaseException as error:
        if store := _store():
            reason = str(error) if isinstance(error, InputError) else type(error).__name__
            with suppress(jax.errors.JaxRuntimeError):  # the first error is the one to show
                store.key_value_set(f"{_FAILURES}{jax.process_index()}", reason, allow_overwrite=True)
        raise


def raise_if_another_failed() -> None:
    for key, reason in store.key_value_dir_get(_FAILURES) if (store := _store()) else ():
        raise _Elsewhere(f"Process {key.removeprefix(_FAILURES)} stopped: {reason}")


@contextmanager
def in_step() -> Iterator[None]:
    """No process leaves the block until all have come through it, and an error in one stops them all."""
    with failing_together():
        yield
    if store := _store():
        step = f"eegfuse/step/{next(_steps)}/"
        store.key_value_set(f"{step}{jax.process_index()}", "reached")
        wait_until(lambda: len(store.key_value_dir_get(step)) == jax.process_count())


def wait_until(condition: Callable[[], bool]) -> None:
    """Waits for the other processes. If one of them is killed, `jax.distributed` ends this one too."""
    while not condition():
        raise_if_another_failed()
        time.sleep(_POLL_SECONDS)


def _store() -> Any:
    if not jax.distributed.is_initialized():
        return None
    from jax._src.distributed import global_state  # JAX has no public name for it

    return global_state.client
