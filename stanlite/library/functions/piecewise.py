"""Functions that round, compare or choose, and those of ints."""

from collections.abc import Iterator

from stanlite.library.conditions import NON_NEGATIVE
from stanlite.library.entries import Arg, Condition, Definition, Scalar
from stanlite.library.scalars import Routine, binary, derivative, reals, scalar, unary
from stanlite.library.signatures import DEPTHS, binary_vectorised, int_int_vectorised, unary_vectorised
from stanlite.syntax.types import INT, REAL, Signature
from stanlite_runtime import gamma, piecewise, primitives

_FITS_INT = Condition("x >= -2147483648.0 && x <= 2147483647.0", "within the range of an int")
_FEW_CHOICES = Condition(
    "x >= 0 && real_choose(n, x) <= 2147483647.0", "zero or more, and give a count that an int can hold"
)
_INT = (Arg("n", type=INT),)
_INT_PAIR = (Arg("a", type=INT), Arg("b", type=INT))


def _on_ints() -> Iterator[Signature]:
    return (Signature((INT.array(depth),), INT.array(depth)) for depth in DEPTHS)


def _on_reals() -> Iterator[Signature]:
    return (signature for signature in unary_vectorised() if not signature.params[0].is_int)


def _from_reals() -> Iterator[Signature]:
    return (Signature((REAL.array(depth),), INT.array(depth)) for depth in DEPTHS)


def _flagged() -> Iterator[Signature]:
    return (Signature((*signature.params, INT), signature.result) for signature in binary_vectorised())


def _extreme(name: str, routine: Routine) -> Iterator[Definition | Scalar]:
    """At a tie Stan gives the slope to `b`, unless that is data."""
    yield Definition(name, ("a", "b"), binary_vectorised, f"return tied_{name}(a, b, varies(b));")
    first = "1.0 * (value == a) * (1 - (a == b) * to_b)"
    args = (*reals("a b"), Arg("to_b", type=INT))
    yield scalar(
        f"tied_{name}", args, routine, first, f"1 - {first}", None, signatures=_flagged, private=True
    )


ENTRIES = (
    scalar("abs", reals("x"), piecewise.absolute, "sign(x)", signatures=_on_reals),
    Scalar("abs", _INT, result=INT, formula="n < 0 ? -n : n", signatures=_on_ints),
    unary("floor", primitives.floor),
    unary("ceil", primitives.ceil),
    unary("round", primitives.round_away),
    unary("trunc", primitives.trunc),
    scalar("step", reals("x"), piecewise.step, None),
    Scalar("int_step", reals("x"), result=INT, formula="x > 0"),
    Scalar("int_step", _INT, result=INT, formula="n > 0"),
    Scalar("is_nan", reals("x"), result=INT, formula="x != x"),
    Scalar("is_inf", reals("x"), result=INT, formula="abs(x) == positive_infinity()"),
    *_extreme("fmax", piecewise.fmax),
    *_extreme("fmin", piecewise.fmin),
    binary("fdim", piecewise.fdim, "sign(value)", "-sign(value)"),
    binary("fmod", primitives.fmod, "1.0", "-round((a - value) / b)"),
    Scalar("max", _INT_PAIR, result=INT, formula="a > b ? a : b"),
    Scalar("min", _INT_PAIR, result=INT, formula="a < b ? a : b"),
    Scalar("to_int", _INT, result=INT, formula="n", signatures=_on_ints),
    Scalar("to_int", (Arg("x", _FITS_INT),), result=INT, formula="whole_part(x)", signatures=_from_reals),
    Scalar("whole_part", reals("x"), result=INT, routine=piecewise.to_int, partials=(None,), private=True),
    Scalar(
        "choose",
        (Arg("n", NON_NEGATIVE, INT), Arg("k", _FEW_CHOICES, INT)),
        result=INT,
        formula="whole_part(real_choose(n, k))",
        signatures=int_int_vectorised,
    ),
    scalar("real_choose", _INT_PAIR, gamma.real_choose, None, None, private=True),
    derivative(piecewise.sign, reals("x"), None),
)
