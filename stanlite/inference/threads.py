"""Work on threads that Ctrl-C, or a failure in any part of it, stops at once."""

import os
import threading
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")

_POLL_SECONDS = 0.1  # Not every platform lets a signal interrupt an endless wait.
_local = threading.local()


class Stopped(Exception):
    """Ends a worker whose result is no longer wanted."""


def available_threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def stop_flag() -> np.ndarray | None:
    """The cell that this worker's native loops must watch, or None outside `map_on_threads`."""
    return getattr(_local, "stop", None)


def map_on_threads(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> list[Result]:
    """The results in order. The caller only waits, so it hears signals; a nested call runs in place."""
    tasks = list(items)
    if stop_flag() is not None:
        return [work(item) for item in tasks]
    stop = np.zeros(1, np.int64)
    pending = iter(enumerate(tasks))
    lock = threading.Lock()
    results: dict[int, Result] = {}
    failures: dict[int, BaseException] = {}

    def serve() -> None:
        _local.stop = stop
        while not stop[0]:
            with lock:
                task = next(pending, None)
            if task is None:
                return
            try:
                results[task[0]] = work(task[1])
            except Stopped:
                return
            except BaseException as failure:
                failures[task[0]] = failure
                stop[0] = 1

    workers = [threading.Thread(target=serve, daemon=True) for _ in range(min(threads, len(tasks)))]
    try:
        for worker in workers:
            worker.start()
        for worker in workers:
            while worker.is_alive():
                worker.join(_POLL_SECONDS)
    finally:
        stop[0] = 1
    if failures:
        raise failures[min(failures)]
    return [results[index] for index in range(len(tasks))]
