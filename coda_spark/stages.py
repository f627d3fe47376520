"""The stages of a run: each is logged, and timed for whoever asks."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

LOG = logging.getLogger("coda_spark")
_SECONDS: ContextVar[dict[str, float] | None] = ContextVar("seconds", default=None)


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
    seconds, began = _SECONDS.get(), time.monotonic()
    if seconds is not None:
        LOG.info("%s", name)
    yield
    if seconds is not None:
        seconds[name] = round(seconds.get(name, 0) + time.monotonic() - began, 3)
