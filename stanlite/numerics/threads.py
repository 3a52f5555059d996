"""Work on threads that Ctrl-C, or a failure in any part of it, stops at once."""

import os

from stanlite_runtime.stopping import Stopped, map_on_threads, stop_flag

__all__ = ["Stopped", "available_threads", "map_on_threads", "stop_flag"]


def available_threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
