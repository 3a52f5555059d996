"""Containers made from their sizes."""

from collections.abc import Iterator

from stanlite.library import guards
from stanlite.library.conditions import FINITE
from stanlite.library.entries import Condition, Definition
from stanlite.library.signatures import listed
from stanlite.syntax.types import INT, REAL, ROW_VECTOR, VECTOR, Type

_RISING = guards.holds("high", Condition("x >= low", "at least low"))

# Stan steps from the end of larger magnitude, and reaches both ends exactly.
_REAL_GRID = f"""
    {guards.holds("low", FINITE)} {guards.holds("high", FINITE)} {_RISING}
    real gap = n > 1 ? (high - low) / (n - 1) : 0.0;
    for (i in 1:n)
      result[i] = abs(high) < abs(low) ? high - (n - i) * gap : low + (i - 1) * gap;
    if (n > 0) {{
      result[1] = low;
      result[n] = high;
    }}
"""

# Whole steps, which may stop short of `high`; or, with fewer values than places, equal runs of each value.
_INT_GRID = f"""{_RISING}
    int values = high - low + 1;
    for (i in 1:n)
      result[i] = n == 1 ? high
        : values < n ? low + (i - 1) %/% ((n + values - 1) %/% values)
        : low + (i - 1) * ((high - low) %/% (n - 1));
"""


def _family(suffix: str, result: Type, repeat: str) -> Iterator[Definition]:
    written = result.kind + "[]" * result.dims
    scalar, zero, one = ("int", "0", "1") if result.is_int else ("real", "0.0", "1.0")
    declared = guards.declaration("result", result, ["n"])
    for prefix, value in (("zeros", zero), ("ones", one)):
        body = f"{guards.at_least('n', 0)} return {repeat}({value}, n);"
        yield Definition(f"{prefix}_{suffix}", ("n",), listed(f"int -> {written}"), body)
    yield Definition(
        f"one_hot_{suffix}",
        ("n", "k"),
        listed(f"int, int -> {written}"),
        f"""
        if (k < 1 || k > n) reject("k is ", k, ", but must be between 1 and the size, ", n);
        {declared}
        for (i in 1:n) result[i] = i == k;
        return result;
        """,
    )
    yield Definition(
        f"linspaced_{suffix}",
        ("n", "low", "high"),
        listed(f"int, {scalar}, {scalar} -> {written}"),
        f"{guards.at_least('n', 0)} {declared} {_INT_GRID if result.is_int else _REAL_GRID} return result;",
    )


ENTRIES = (
    *_family("array", REAL.array(), "rep_array"),
    *_family("int_array", INT.array(), "rep_array"),
    *_family("vector", VECTOR, "rep_vector"),
    *_family("row_vector", ROW_VECTOR, "rep_row_vector"),
    Definition("identity_matrix", ("n",), listed("int -> matrix"), "return diag_matrix(ones_vector(n));"),
    Definition(
        "uniform_simplex",
        ("n",),
        listed("int -> vector"),
        guards.at_least("n", 1) + "return rep_vector(1.0 / n, n);",
    ),
)
