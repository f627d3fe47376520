"""How many threads this process may use."""

import os
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import TypeVar

from threadpoolctl import threadpool_limits

A = TypeVar("A")
B = TypeVar("B")


def thread_count() -> int:
    """One inside a Spark task, whose neighbours have the other cores. Elsewhere NUMBA_NUM_THREADS, or every core."""
    tasks = sys.modules.get("pyspark.taskcontext")
    if tasks and tasks.TaskContext.get():
        return 1
    if (stated := os.environ.get("NUMBA_NUM_THREADS", "")).isdecimal():
        return max(1, int(stated))
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def one_native_thread() -> AbstractContextManager[object]:
    """For the BLAS and OpenMP that are loaded. On small arrays their idle threads spin, and slow all severalfold."""
    # Once a block this large has been freed, glibc keeps smaller ones for reuse rather than fault in fresh pages.
    bytes(31 << 20)
    return threadpool_limits(1)


def in_threads(function: Callable[[A], B], items: Iterable[A]) -> list[B]:
    if thread_count() == 1:
        return list(map(function, items))
    # OpenMP's limit is each thread's own.
    with ThreadPoolExecutor(thread_count(), initializer=lambda: threadpool_limits(1, "openmp")) as pool:
        return list(pool.map(function, items))


def meanwhile(work: Callable[[], B], *, worth_a_thread: bool) -> Callable[[], B]:
    """Starts the driver's `work` while this thread waits for a pass. Call what it returns for the result."""
    if not worth_a_thread or thread_count() == 1:
        done = work()
        return lambda: done
    outcome: Future[B] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as fault:
            outcome.set_exception(fault)

    threading.Thread(target=run, name="coda-spark driver", daemon=True).start()  # an interrupt need not wait for it
    return outcome.result
