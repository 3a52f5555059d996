"""The CPU time of other processes."""

import resource
import subprocess
from collections.abc import Sequence
from typing import Any


class Failure(Exception):
    """A contender could not do what was asked."""


def cpu_seconds_of(command: Sequence[object], **options: Any) -> float:
    """User and system time of a command, with all that it starts."""
    before = _children_seconds()
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False, **options)
    if done.returncode:
        raise Failure(done.stderr.strip()[-400:] or f"exit status {done.returncode}")
    return _children_seconds() - before


def _children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
