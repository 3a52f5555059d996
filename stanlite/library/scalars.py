"""Short ways to declare functions of scalars."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from stanlite.library.entries import UNKNOWN_SLOPE, Arg, Condition, Expansion, Scalar, Signatures
from stanlite.library.signatures import binary_vectorised, unary_vectorised

Routine = Callable[..., Any]


def unary(
    name: str, value: str | Routine, slope: str | None = None, condition: Condition | None = None
) -> Scalar:
    """A vectorised function of `x`: a formula, or a routine and its slope."""
    return scalar(name, (Arg("x", condition),), value, slope, signatures=unary_vectorised)


def binary(
    name: str, value: str | Routine, *partials: str | None, condition: Condition | None = None
) -> Scalar:
    """A vectorised function of `a` and `b`, both of which must meet the condition."""
    args = (Arg("a", condition), Arg("b", condition))
    return scalar(name, args, value, *partials, signatures=binary_vectorised)


def scalar(
    name: str,
    args: tuple[Arg, ...],
    value: str | Routine,
    *partials: str | None,
    signatures: Signatures | None = None,
    private: bool = False,
    expansion: Expansion | None = None,
) -> Scalar:
    if isinstance(value, str):
        return Scalar(name, args, formula=value, signatures=signatures, private=private)
    return Scalar(
        name,
        args,
        routine=value,
        partials=partials,
        signatures=signatures,
        private=private,
        expansion=expansion,
    )


def approximated(entry: Scalar) -> Scalar:
    """Mark a function whose value or derivative Stan only approximates."""
    return replace(entry, approximated=True)


def reals(names: str) -> tuple[Arg, ...]:
    return tuple(map(Arg, names.split()))


def derivative(
    routine: Routine, args: tuple[Arg, ...], *partials: str | None, expansion: Expansion | None = None
) -> Scalar:
    """A private function, named after its routine, for use in partials. Its own serve higher derivatives.

    If it has none, the function whose derivative it is needs an `Expansion`.
    """
    unknown = (None if arg.type.is_int else UNKNOWN_SLOPE for arg in args)
    return scalar(routine.__name__, args, routine, *(partials or unknown), private=True, expansion=expansion)
