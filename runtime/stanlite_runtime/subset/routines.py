"""A routine, the types of its memory, and the errors of code outside the subset."""

from collections.abc import Callable
from typing import Any, Protocol


class Reals(Protocol):
    """Flat memory of 64-bit floats."""

    def __getitem__(self, offset: int, /) -> float: ...

    def __setitem__(self, offset: int, value: float, /) -> None: ...


class Ints(Protocol):
    """Flat memory of 64-bit integers."""

    def __getitem__(self, offset: int, /) -> int: ...

    def __setitem__(self, offset: int, value: int, /) -> None: ...


class SubsetError(Exception):
    """A routine or a generated module steps outside the subset of Python that can be compiled."""


class NestingError(SubsetError):
    """Loops or branches are nested more deeply than Python itself can compile."""


class Routine:
    """A function in the subset. Calling it runs it as Python, with IEEE arithmetic."""

    def __init__(
        self,
        source: Callable[..., Any],
        inline: bool,
        exact: bool,
        python: Callable[..., Any] | None,
        recompile: Callable[[Callable[..., Any]], Callable[..., Any]],
    ) -> None:
        self.__wrapped__ = source
        self.__name__ = source.__name__
        self.__qualname__ = source.__qualname__
        self.__module__ = source.__module__
        self.__doc__ = source.__doc__
        self.inline = inline
        self.exact = exact
        self.python = python
        self._recompile = recompile

    def python_function(self) -> Callable[..., Any]:
        """What runs in Python mode. It takes Python's own numbers, and memory that yields them."""
        if self.python is None:
            self.python = self._recompile(self.__wrapped__)
        return self.python

    def __call__(self, *arguments: Any) -> Any:
        return self.python_function()(*map(plain, arguments))

    def __repr__(self) -> str:
        return f"<routine {self.__module__}.{self.__name__}>"

    def __reduce__(self) -> str:
        return self.__qualname__


def plain(argument: Any) -> Any:
    """Replace NumPy's scalars and arrays, whose arithmetic is slow and warns, by Python's."""
    dimensions = getattr(argument, "ndim", None)
    if dimensions is None or isinstance(argument, memoryview):
        return argument
    return memoryview(argument) if dimensions else argument.item()
