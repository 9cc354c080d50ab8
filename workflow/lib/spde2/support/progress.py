"""Lets a command follow how far the numerics have come through a cube's frames."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[int, int], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def reached(frame: int, total: int) -> None:
    """Tell the listener, if there is one, that `frame` of `total` frames are done."""
    if (listener := _listener.get()) is not None:
        listener(frame, total)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
