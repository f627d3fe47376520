"""The stages of a run: each is logged, and timed for whoever asks."""

import logging
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

LOG = logging.getLogger("coda_spark")
_SECONDS: ContextVar[dict[str, float] | None] = ContextVar("seconds", default=None)


class _OpenStages(threading.local):
    def __init__(self) -> None:
        self.names: list[str] = []


_OPEN = _OpenStages()


def open_stages() -> Sequence[str]:
    """The stages that this thread is in, outermost first. It stays current, so that another thread can follow it."""
    return _OPEN.names


def is_timed() -> bool:
    """Whether this is within `timing`, where each stage is logged as it starts."""
    return _SECONDS.get() is not None


@contextmanager
def timing() -> Iterator[dict[str, float]]:
    """The seconds of each stage that has ended."""
    seconds: dict[str, float] = {}
    token = _SECONDS.set(seconds)
    try:
        yield seconds
    finally:
        _SECONDS.reset(token)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Silent outside `timing`, as a simulation runs thousands of fits."""
    seconds = None if name in _OPEN.names else _SECONDS.get()
    began = time.monotonic()
    if seconds is not None and name != next(reversed(seconds), None):  # it may be taken up again for each source
        LOG.info("%s", name)
    _OPEN.names.append(name)
    try:
        yield
    finally:
        _OPEN.names.pop()
    if seconds is not None:
        seconds[name] = round(seconds.get(name, 0) + time.monotonic() - began, 3)
