"""The threads of one search, which reports its progress and can be interrupted."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

from coda_spark.progress import show_detail
from coda_spark.threads import thread_count

T = TypeVar("T")

_QUIET_SECONDS = 10.0
_SECONDS_BETWEEN_LOG_LINES = 30.0


class Workers:
    def __init__(self, depth: int) -> None:
        self.count = thread_count()
        self.stop = np.zeros(1, np.int64)  # compiled code sees no signal, so it watches this
        self._pool = ThreadPoolExecutor(self.count)
        self._depth, self._done = depth, 0.0
        self._start = time.monotonic()
        self._due = self._start + _QUIET_SECONDS
        self._line_is_open = False

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *fault: object) -> None:
        self.stop[0] = 1
        self._pool.shutdown(cancel_futures=True)
        show_detail("")
        if self._line_is_open:
            print(file=sys.stderr)

    def map(self, function: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
        tasks = [self._pool.submit(function, *each) for each in zip(*arguments, strict=True)]
        while wait(tasks, timeout=0.5).not_done:
            self._report()
        self._report()
        return [task.result() for task in tasks]

    def map_here(self, function: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
        """Maps in this thread, for tasks so short that others would mostly wait for the interpreter's lock."""
        results = [function(*each) for each in zip(*arguments, strict=True)]
        self._report()
        return results

    def advance(self, depth: int, share: float) -> None:
        """Records progress at the full depth. The shallower searches on the way are too quick to count."""
        if depth == self._depth:
            self._done += share

    def _report(self) -> None:
        now = time.monotonic()
        if now >= self._due and sys.stderr:
            if show_detail(f"{min(self._done, 0.99):.0%} of depth {self._depth}"):
                return
            self._line_is_open = terminal = sys.stderr.isatty()
            line = f"Searching at depth {self._depth}: {min(self._done, 0.99):.0%} after {now - self._start:.0f} s"
            print("\r" * terminal + line, end="" if terminal else "\n", file=sys.stderr, flush=True)
            self._due = now + (1 if terminal else _SECONDS_BETWEEN_LOG_LINES)
