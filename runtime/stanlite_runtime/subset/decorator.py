"""The `routine` decorator."""

from collections.abc import Callable
from typing import Any, TypeVar, cast, overload

from stanlite_runtime.subset.routines import Routine

F = TypeVar("F", bound=Callable[..., Any])


def _recompile(function: Callable[..., Any]) -> Callable[..., Any]:
    from stanlite_runtime.subset.interpreted import recompile  # Late, as cached machine code never needs it.

    return recompile(function)


@overload
def routine(function: F, /) -> F: ...
@overload
def routine(
    *, inline: bool = False, exact: bool = False, python: Callable[..., Any] | None = None
) -> Callable[[F], F]: ...
def routine(
    function: F | None = None,
    /,
    *,
    inline: bool = False,
    exact: bool = False,
    python: Callable[..., Any] | None = None,
) -> F | Callable[[F], F]:
    """Mark a function as written in the subset.

    `inline` copies it into each caller, so that loops round it can vectorise; otherwise it is compiled
    once and linked. `exact` forbids fusing a product into a sum, and reordering the sums of a `simd` loop.
    `python` is a quicker twin for Python mode.
    """

    def decorate(source: F) -> F:
        return cast(F, Routine(source, inline, exact, python, _recompile))

    return decorate if function is None else decorate(function)
