"""Powers, logarithms and trigonometric functions of reals."""

from collections.abc import Iterator
from itertools import product

from stanlite.library.entries import Arg, Condition
from stanlite.library.scalars import binary, derivative, reals, scalar, unary
from stanlite.library.signatures import real_int_vectorised
from stanlite.syntax.types import INT, MATRIX, REAL, ROW_VECTOR, VECTOR, Signature
from stanlite_runtime import elementary, piecewise, powers, primitives, rewriting

# Stan lets NaN through these checks.
_FROM_MINUS_ONE = Condition("!(x < -1)", "at least -1")
_FROM_ONE = Condition("!(x < 1)", "at least 1")
_UP_TO_ONE = Condition("!(x > 1)", "at most 1")
_WITHIN_ONE = Condition("!(abs(x) > 1)", "between -1 and 1")


def _fma_signatures() -> Iterator[Signature]:
    yield Signature((REAL, REAL, REAL), REAL)
    for container in (VECTOR, ROW_VECTOR, MATRIX):
        for params in product((REAL, container), repeat=3):
            if container in params:
                yield Signature(params, container)


ENTRIES = (
    unary("exp", elementary.exp, "value"),
    unary("exp2", primitives.exp2, "value * log2()"),
    unary("expm1", elementary.expm1, "exp(x)"),
    unary("log", elementary.log, "1 / x"),
    unary("log2", primitives.log2, "1 / (x * log2())"),
    unary("log10", primitives.log10, "1 / (x * log10())"),
    unary("log1p", elementary.log1p, "1 / (1 + x)", _FROM_MINUS_ONE),
    unary("log1m", "unchecked_log1p(-x)", condition=_UP_TO_ONE),
    scalar("unchecked_log1p", reals("x"), elementary.log1p, "1 / (1 + x)", private=True),
    unary("square", "x * x"),
    unary("inv", "1 / x"),
    unary("inv_square", "square(1 / x)"),
    # At a base of zero Stan takes the slopes of `sqrt` and `pow` to be zero, unless the exponent is 1.
    unary("sqrt", primitives.sqrt, "pass_unless_zero(value, 0.5 / value)"),
    unary("inv_sqrt", powers.inv_sqrt, "-0.5 * value * value * value"),
    unary("cbrt", primitives.cbrt, "1 / (3 * value * value)"),
    binary("pow", powers.real_power, "power_slope(a, b, value)", "pass_unless_zero(a, value * log(a))"),
    binary("hypot", primitives.hypot, "a / value", "b / value"),
    scalar("fma", reals("x y z"), primitives.fma, "y", "x", "1.0", signatures=_fma_signatures),
    scalar(
        "ldexp",
        (Arg("x"), Arg("n", type=INT)),
        primitives.ldexp,
        "ldexp(1.0, n)",
        None,
        signatures=real_int_vectorised,
    ),
    unary("sin", primitives.sin, "cos(x)"),
    unary("cos", primitives.cos, "-sin(x)"),
    unary("tan", primitives.tan, "1 + value * value"),
    unary("asin", primitives.asin, "inv_sqrt((1 - x) * (1 + x))"),
    unary("acos", primitives.acos, "-inv_sqrt((1 - x) * (1 + x))"),
    unary("atan", primitives.atan, "1 / (1 + x * x)"),
    binary("atan2", primitives.atan2, "b / (a * a + b * b)", "-a / (a * a + b * b)"),
    unary("sinh", primitives.sinh, "cosh(x)"),
    unary("cosh", primitives.cosh, "sinh(x)"),
    unary("tanh", powers.tanh, "tanh_slope(x)"),
    unary("asinh", primitives.asinh, "1 / hypot(1.0, x)"),
    unary("acosh", primitives.acosh, "inv_sqrt(x - 1) * inv_sqrt(x + 1)", _FROM_ONE),
    unary("atanh", primitives.atanh, "1 / ((1 - x) * (1 + x))", _WITHIN_ONE),
    scalar("multiply_add", reals("a b c"), rewriting.multiply_add, "b", "a", "1.0", private=True),
    scalar("slope_only", reals("x slope"), rewriting.slope_only, "slope", None, private=True),
    derivative(piecewise.pass_unless_zero, reals("guard x"), None, "1.0 * (guard != 0)"),
    derivative(
        powers.power_slope,
        reals("x y power"),
        "x == 0 && y == 1 ? 0.0 : y * power_slope(x, y - 1, pow(x, y - 1))",
        "pass_unless_zero(x, pow(x, y - 1) * (1 + y * log(x)))",
        None,
    ),
    derivative(powers.tanh_slope, reals("x"), "-2 * tanh(x) * value"),
)
