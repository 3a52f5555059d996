"""Reading a graph adds to its tape and uses its work space, so threads take turns."""

import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

READING = threading.RLock()
T = TypeVar("T")


class read_once(Generic[T]):
    """As `cached_property`, with `READING` held and no lock of its own."""

    def __init__(self, read: Callable[[Any], T]) -> None:
        self._read, self.__doc__ = read, read.__doc__

    def __get__(self, instance: Any, _: type | None = None) -> T:
        with READING:
            if self._read.__name__ not in vars(instance):
                vars(instance)[self._read.__name__] = self._read(instance)
            value: T = vars(instance)[self._read.__name__]
            return value
