"""The progress of a long call from Python. A command logs each stage as it starts, and needs none of this."""

import logging
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from coda_spark.stages import LOG, is_timed, open_stages

_QUIET_SECONDS = 3.0
_TICK_SECONDS = 0.5
_BETWEEN = "working"  # between stages, which is shown unless it is brief
_BRIEF_SECONDS = 2.0
_DISPLAYS: list["_Display"] = []  # of the calls that are running


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show this thread's stage once the block has taken a few seconds. Another thread watches, as a stage may block."""
    if is_timed():
        yield
        return
    display, ended = _Display(open_stages()), threading.Event()
    watcher = threading.Thread(target=display.follow, args=[ended], name="coda-spark progress", daemon=True)
    watcher.start()
    _DISPLAYS.append(display)
    try:
        yield
    finally:
        _DISPLAYS.remove(display)
        ended.set()
        watcher.join()


def show_detail(detail: str) -> bool:
    """Put these words after the stage and its time, and return whether there is a call whose progress takes them."""
    for display in _DISPLAYS:
        display.detail = detail
    return bool(_DISPLAYS)


class _Display:
    """A line for each stage. Where a person is watching, its time is written over until the stage ends."""

    def __init__(self, stages: Sequence[str]) -> None:
        self.detail = ""
        self._stages = stages
        self._began = time.monotonic()
        self._seconds: dict[str, float] = {}
        self._logged: set[str] = set()
        self._open_line: str | None = None  # its stage
        self._width = 0  # of its text

    def follow(self, ended: threading.Event) -> None:
        last = self._began
        with suppress(OSError, ValueError):  # a closed stream must not disturb the fit
            while not ended.wait(_TICK_SECONDS):
                now = time.monotonic()
                name = "".join(self._stages[-1:]) or _BETWEEN
                self._seconds[name] = self._seconds.get(name, 0) + now - last
                if now - self._began >= _QUIET_SECONDS and (name != _BETWEEN or self._seconds[name] >= _BRIEF_SECONDS):
                    self._show(name, f"{name} for {self._seconds[name]:.0f} s, of {now - self._began:.0f} s in all")
                last = now
            if self._open_line:
                print(file=sys.stderr, flush=True)

    def _show(self, name: str, line: str) -> None:
        line += f" ({self.detail})" if self.detail else ""
        is_new = name not in self._logged
        self._logged.add(name)
        if LOG.isEnabledFor(logging.INFO) and LOG.hasHandlers():  # the program has a log of its own
            if is_new:
                LOG.info("%s", line)
        elif LOG.level > logging.INFO or logging.root.manager.disable >= logging.INFO or not sys.stderr:
            return
        elif sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"):
            start, width = ("\r", self._width) if self._open_line in (None, name) else ("\n", 0)
            print(f"{start}coda-spark: {line:<{width}}", end="", file=sys.stderr, flush=True)
            self._open_line, self._width = name, len(line)
        elif is_new:
            print(f"coda-spark: {line}", file=sys.stderr, flush=True)
