"""A moment by which work should end."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Deadline:
    def __init__(self, seconds: float) -> None:
        self._at = time.monotonic() + seconds

    def seconds_left(self) -> float:
        return self._at - time.monotonic()

    @contextmanager
    def paused(self) -> Iterator[None]:
        left = self.seconds_left()
        yield
        self._at = time.monotonic() + left

    def __reduce__(self) -> tuple[Any, ...]:
        """Machines share only the time of day."""
        return _at_time_of_day, (time.time() + self.seconds_left(),)


def _at_time_of_day(moment: float) -> Deadline:
    return Deadline(moment - time.time())
