"""A call that does not fit a public function is a `UsageError`, like any other wrong argument."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar, cast

from stanlite.errors import UsageError

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Made = TypeVar("_Made")


def refuse_unknown(given: Collection[str], known: Collection[str], owner: str) -> None:
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"did you mean `{close[0]}`?" if close else f"its options are {', '.join(known) or 'none'}"
            raise UsageError(f"{owner} has no option `{name}`", hint=hint) from None


def checked_call(function: _Function) -> _Function:
    """The signature is looked at only once a call has failed."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except TypeError:
            _refuse_misfit(function, arguments, keywords)
            raise

    return cast(_Function, call)


def checked_init(kind: type[_Made]) -> type[_Made]:
    """For a data class, whose `__init__` is written for it."""
    kind.__init__ = checked_call(kind.__init__)  # type: ignore[method-assign]
    return kind


def _refuse_misfit(
    function: Callable[..., Any], arguments: tuple[Any, ...], keywords: Mapping[str, Any]
) -> None:
    signature = inspect.signature(function)
    try:
        signature.bind(*arguments, **keywords)
    except TypeError as misfit:
        owner = f"`{function.__qualname__.removesuffix('.__init__').rpartition('.')[2]}`"
        own = [each for each in signature.parameters.values() if each.name not in ("self", "cls")]
        if all(each.kind is not each.VAR_KEYWORD for each in own):
            refuse_unknown(keywords, [each.name for each in own], owner)
        placed = ", ".join(f"`{each.name}`" for each in own if each.kind is each.POSITIONAL_OR_KEYWORD)
        hint = f"by position it takes {placed or 'nothing'}"
        raise UsageError(f"a wrong call of {owner}: {misfit}", hint=hint) from None
