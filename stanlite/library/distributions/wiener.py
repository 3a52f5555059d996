"""The time at which a Wiener diffusion first hits the upper of two boundaries.

Variation between trials in the drift has a closed form. Variation in the start and in the non-decision
time, and both CDFs, are integrals of that density, whose terms are all positive. They are accurate to about
1e-10, so the optional last argument, the precision asked of derivatives, changes nothing.
"""

from functools import partial

from stanlite.library import guards
from stanlite.library.conditions import FINITE, NON_NEGATIVE_FINITE, POSITIVE_FINITE, PROBABILITY
from stanlite.library.distributions.formulas import INFINITY, MINUS_INFINITY
from stanlite.library.entries import (
    Arg,
    Condition,
    Definition,
    Distribution,
    Multivariate,
    Scalar,
    Signatures,
)
from stanlite.library.functions import expansions
from stanlite.library.scalars import derivative, reals, scalar
from stanlite.library.signatures import listed
from stanlite.syntax.types import INT, REAL, Signature
from stanlite_runtime import cumulative, diffusion

_CONDITIONS = {
    "y": Condition(f"x > tau && x < {INFINITY}", "finite, and above the non-decision time"),
    "alpha": POSITIVE_FINITE,
    "tau": NON_NEGATIVE_FINITE,
    "beta": Condition("x > 0 && x < 1", "above 0 and below 1"),
    "delta": FINITE,
    "var_delta": NON_NEGATIVE_FINITE,
    "var_beta": Condition(
        "x >= 0 && 0.5 * x < beta && beta + 0.5 * x < 1", "zero or more, and keep the start between 0 and 1"
    ),
    "var_tau": NON_NEGATIVE_FINITE,
}
_NAMES = tuple(_CONDITIONS)
_SCALED = "(y - tau) / square(alpha), 1 - beta, delta * alpha"
_NODES = cumulative.GAUSS_POINTS
_PASSAGE = reals("t d u s")
_DRIFT_SLOPE = "((d - u * t) / (1 + square(s) * t))"

# Each function is the density weighted by `level + slope * (time - t)` over pieces of z = log(time / t).
# The non-decision time spreads over z from 0 to `ramp`; the fields are first z, last z, level and slope.
_PIECES = {
    "lpdf": ("0", "ramp", "inv(spread)", "0"),
    "lcdf_unnorm": (
        "piece == 1 ? 0 : ramp",
        "piece == 1 ? ramp : ramp + 80 * (spread < time)",
        "piece == 2",
        "piece == 1 ? inv(spread) : 0",
    ),
    "lccdf_unnorm": (
        "piece == 1 ? 0 : -log1p(10 / time)",
        "piece == 1 ? ramp : 0",
        "1",
        "piece == 1 ? -inv(spread) : 0",
    ),
}


def _mixture(suffix: str) -> Definition:
    """The function of scalars in units of the separation, averaged over the start."""
    first, last, level, slope = _PIECES[suffix]
    add = f"""
        for (piece in 1:{1 if suffix == "lpdf" else 2}) {{
          real first = {first};
          real last = {last};
          if (last > first) {{
            real part = log_passage_integral(time, first, last, {level}, {slope}, d, u, s);
            total = log_sum_exp(total, log_weight + part);
          }}
        }}
    """
    if suffix == "lpdf":
        add = f"if (spread == 0) total = log_sum_exp(total, log_weight + log_passage(time, d, u, s)); {add}"
    body = f"""
        real ramp = spread < time ? -log1m(spread / time) : 80;
        real total = {MINUS_INFINITY};
        for (node in 1:(width > 0 ? {_NODES} : 1)) {{
          real d = centre + (width > 0 ? width * (gauss_node(node) - 0.5) : 0);
          real log_weight = width > 0 ? log(gauss_weight(node)) : 0;
          {add}
        }}
        return total;
    """
    params = ("time", "centre", "u", "s", "width", "spread")
    return Definition(
        f"passage_{suffix}_mixture", params, listed(f"{'real, ' * 5}real -> real"), body, private=True
    )


def _signatures(count: int, precision: bool) -> Signatures:
    return listed(
        *(", ".join([kind] * count + ["real"] * precision) + " -> real" for kind in ("real", "vector"))
    )


def _body(suffix: str, names: tuple[str, ...], signature: Signature) -> str:
    if signature.params[0].rank:
        sizes = "".join(guards.same_length("y", name) for name in names[1:])
        first, *rest = (f"{name}[i]" for name in names)
        call = f"wiener_lupdf({first} | " if suffix == "lpdf" else f"wiener_{suffix}({first}, "
        return (
            f"{sizes} real total = 0; for (i in 1:size(y)) total += {call}{', '.join(rest)}); return total;"
        )
    checks = "".join(guards.holds(name, _CONDITIONS[name]) for name in (*names[1:], "y"))
    if len(names) == 6:
        value = f"log_passage({_SCALED}, var_delta * alpha)"
    else:
        spreads = "var_delta * alpha, var_beta, var_tau / square(alpha)" if len(names) == 8 else "0, 0, 0"
        value = f"passage_{suffix}_mixture({_SCALED}, {spreads})"
    if suffix == "lpdf":
        value = f"keeps({', '.join(names)}) ? {value} - 2 * log(alpha) : 0.0"
    return f"{checks} return {value};"


ENTRIES = (
    Multivariate("wiener", (REAL,) * 9, is_defective=True),
    Distribution(
        "wiener",
        Arg("y", Condition("x > tau", "above the non-decision time")),
        (
            Arg("alpha", POSITIVE_FINITE),
            Arg("tau", POSITIVE_FINITE),
            Arg("beta", PROBABILITY),
            Arg("delta", FINITE),
        ),
        (f"log_passage({_SCALED}, 0.0) - 2 * log(alpha)",),
        inside=f"beta > 0 && beta < 1 && y < {INFINITY}",
        support=("tau", None),
        is_defective=True,
        approximated=("lpdf",),
        example=(0.9, 1.4, 0.2, 0.4, 0.6),
    ),
    *(
        Definition(
            f"wiener_{suffix}",
            _NAMES[:count] + ("precision",) * precision,
            _signatures(count, precision),
            partial(_body, suffix, _NAMES[:count]),
            approximated=True,
        )
        for suffix in _PIECES
        for count in (6 if suffix == "lpdf" else 5, 8)
        for precision in (False, True)
    ),
    *map(_mixture, _PIECES),
    # The ends of the rule move with `first` and `last` only where the integrand has not died out by then.
    Definition(
        "log_passage_integral",
        ("time", "first", "last", "level", "slope", "d", "u", "s"),
        listed(f"{'real, ' * 7}real -> real"),
        f"""
        real peak = passage_peak(time, first, last, d, u, s);
        real low = peak + passage_reach(time, peak, first, d, u, s) * (first - peak);
        real high = peak + passage_reach(time, peak, last, d, u, s) * (last - peak);
        int panels = 2;
        while (panels < 20 && high - low > 4 * panels) panels += 1;
        real step = (high - low) / panels;
        real total = {MINUS_INFINITY};
        for (node in 0:(panels * {_NODES} - 1)) {{
          real z = low + step * (node %/% {_NODES} + gauss_node(node));
          real weight = gauss_weight(node) * (level - slope * time * expm1(-z));
          total = log_sum_exp(total, log(weight) - z + log_passage(time * exp(-z), d, u, s));
        }}
        return total + log(time * step);
        """,
        private=True,
    ),
    scalar(
        "log_passage",
        _PASSAGE,
        diffusion.log_passage,
        "log_passage_slope_time(t, d, u, s)",
        "log_passage_slope_distance(t, d, u, s)",
        _DRIFT_SLOPE,
        f"s * (square({_DRIFT_SLOPE}) - t / (1 + square(s) * t))",
        expansion=expansions.LOG_PASSAGE,
        private=True,
    ),
    derivative(diffusion.log_passage_slope_time, _PASSAGE),
    derivative(diffusion.log_passage_slope_distance, _PASSAGE),
    *(
        Scalar(routine.__name__, args, routine=routine, partials=(None,) * len(args), private=True)
        for routine, args in (
            (diffusion.passage_peak, reals("time first last d u s")),
            (diffusion.passage_reach, reals("time peak end d u s")),
            (cumulative.gauss_node, (Arg("index", type=INT),)),
            (cumulative.gauss_weight, (Arg("index", type=INT),)),
        )
    ),
)
