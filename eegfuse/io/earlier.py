"""Reading files as release 0.3 did, for the runs that it began. Readers ask where they have changed since."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_IS_EARLIER = ContextVar("is_earlier", default=False)


@contextmanager
def reading_as_earlier() -> Iterator[None]:
    token = _IS_EARLIER.set(True)
    try:
        yield
    finally:
        _IS_EARLIER.reset(token)


def reads_as_earlier() -> bool:
    return _IS_EARLIER.get()
