"""Bessel functions, Lambert's W and Owen's T."""

from collections.abc import Iterator

from stanlite.library.conditions import NON_NEGATIVE
from stanlite.library.entries import Arg, Condition, Scalar
from stanlite.library.functions import expansions
from stanlite.library.scalars import Routine, approximated, derivative, reals, scalar, unary
from stanlite.library.signatures import binary_real_vectorised, binary_vectorised, int_real_vectorised
from stanlite.syntax.types import INT
from stanlite_runtime import bessel, lambert, modified_bessel, owen

_RECURRENCE_ORDER = Condition(
    f"abs(x) <= {bessel.HIGHEST_ORDER}", f"at most {bessel.HIGHEST_ORDER:,} in size"
)
_FROM_BRANCH = "x >= -0.36787944117144233"


def _bessel(
    name: str, routine: Routine, slope: str, domain: str, order: Condition | None = None
) -> Iterator[Scalar]:
    """A function of whole order. `slope` is twice its derivative, in terms of the orders on either side."""
    raw = routine.__name__
    partial = f"0.5 * ({slope.format(below=f'{raw}(v - 1, z)', above=f'{raw}(v + 1, z)')})"
    yield scalar(raw, (Arg("v", type=INT), Arg("z")), routine, None, partial, private=True)
    # The routine gives NaN outside its domain, and Stan rejects an overflow too.
    finite = Condition(f"abs({raw}(v, x)) < positive_infinity()", domain)
    yield scalar(
        name, (Arg("v", order, INT), Arg("z", finite)), f"{raw}(v, z)", signatures=int_real_vectorised
    )


_POSITIVE = "positive, and not so small that the result overflows"

ENTRIES = (
    *_bessel("bessel_first_kind", bessel.bessel_j, "{below} - {above}", "a number", _RECURRENCE_ORDER),
    *_bessel("bessel_second_kind", bessel.bessel_y, "{below} - {above}", _POSITIVE, _RECURRENCE_ORDER),
    *_bessel(
        "modified_bessel_first_kind",
        modified_bessel.bessel_i,
        "{below} + {above}",
        "a number, and not so large that the result overflows",
    ),
    *_bessel("modified_bessel_second_kind", modified_bessel.bessel_k, "-{below} - {above}", _POSITIVE),
    approximated(
        scalar(
            "log_modified_bessel_first_kind",
            (Arg("v", Condition("x >= -1", "at least -1")), Arg("z", NON_NEGATIVE)),
            modified_bessel.log_bessel_i,
            "log_bessel_i_slope_v(v, z)",
            "log_bessel_i_slope_x(v, z)",
            expansion=expansions.LOG_BESSEL_I,
            signatures=binary_vectorised,
        )
    ),
    derivative(modified_bessel.log_bessel_i_slope_v, reals("v z")),
    derivative(
        modified_bessel.log_bessel_i_slope_x,
        reals("v z"),
        "1 / z + (value - v / z) * (log_bessel_i_slope_v(v + 1, z) - log_bessel_i_slope_v(v, z))",
        "1 + square(v / z) - value / z - square(value)",
        expansion=expansions.LOG_BESSEL_I_SLOPE,
    ),
    unary("lambert_w0", lambert.lambert_w0, "1 / (x + exp(value))", Condition(_FROM_BRANCH, "at least -1/e")),
    unary(
        "lambert_wm1",
        lambert.lambert_wm1,
        "value / (x * (1 + value))",
        Condition(f"{_FROM_BRANCH} && x <= 0", "between -1/e and 0"),
    ),
    scalar(
        "owens_t",
        reals("h a"),
        owen.owens_t,
        "-0.5 * Phi_slope(h) * erf(a * h / sqrt2())",
        "Phi_slope(h) * Phi_slope(a * h) / (1 + a * a)",
        signatures=binary_real_vectorised,
    ),
)
