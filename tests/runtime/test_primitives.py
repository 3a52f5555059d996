"""Each primitive against NumPy, SciPy or exact arithmetic, as Python and as machine code."""

import functools
import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import special

from stanlite_runtime import primitives
from stanlite_runtime.jit.native import compile_source
from stanlite_runtime.subset.routines import SubsetError

INF, NAN = math.inf, math.nan
LEAST = -(2**63)
SIZES = [0.0, 5e-324, 0.3, 0.5, 1.0, 2.0, 2.5, 3.0, 711.0, 1025.0, 1e300, INF]
FLOATS = [*SIZES, *(-x for x in SIZES), NAN]
INTEGERS = [0, 1, -1, 2, 7, -7, 63, 64, 2**63 - 1, LEAST]

SAME_NAME = "sqrt floor ceil trunc sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh cbrt exp2 log2"
UNARY = {name: getattr(np, name) for name in [*SAME_NAME.split(), "log10", "isnan", "isinf", "isfinite"]} | {
    "erf": special.erf,
    "erfc": special.erfc,
    "tgamma": lambda x: NAN if x < 0 and x == np.floor(x) else special.gamma(x) if x else 1 / np.float64(x),
}
BINARY = {name: getattr(np, name) for name in ["atan2", "copysign", "fmod", "hypot"]} | {
    "power": np.float_power
}


def wrapped(n):
    return (n - LEAST) % 2**64 + LEAST


INTEGER = {
    "integer_divide": lambda a, b: wrapped(int(Fraction(a, b))) if b else 0,
    "remainder": lambda a, b: a - b * int(Fraction(a, b)) if b else 0,
    "wrapping_add": lambda a, b: wrapped(a + b),
    "wrapping_multiply": lambda a, b: wrapped(a * b),
    "wrapping_shift_left": lambda a, b: wrapped(a * 2 ** (b % 64)),
    "shift_right_unsigned": lambda a, b: wrapped(a % 2**64 // 2 ** (b % 64)),
}


@functools.cache
def native(name):
    types = {key: kind.__name__ for key, kind in getattr(primitives, name).__annotations__.items()}
    result = types.pop("return")
    text = (
        f"from stanlite_runtime.primitives import {name}\n"
        f"def f({', '.join(f'{key}: {kind}' for key, kind in types.items())}) -> {result}:\n"
        f"    return {name}({', '.join(types)})"
    )
    return compile_source(text, ["f"]).function("f")


@pytest.fixture(params=["python", "native"])
def primitive(request):
    return native if request.param == "native" else functools.partial(getattr, primitives)


@pytest.mark.parametrize("name", [*UNARY, *BINARY])
def test_float_functions(primitive, name):
    arguments = list(itertools.product(FLOATS, repeat=1 if name in UNARY else 2))
    with np.errstate(all="ignore"):
        expected = [(UNARY | BINARY)[name](*x) for x in arguments]
    np.testing.assert_allclose([primitive(name)(*x) for x in arguments], expected, rtol=1e-14, atol=1e-320)


@pytest.mark.parametrize("name", INTEGER)
def test_integer_functions(primitive, name):
    for a, b in itertools.product(INTEGERS, repeat=2):
        assert primitive(name)(a, b) == INTEGER[name](a, b), (a, b)


@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("round_away", (2.5,), 3.0),
        ("round_away", (-0.5,), -1.0),
        ("round_away", (0.49999999999999994,), 0.0),
        ("round_away", (-INF,), -INF),
        ("ceil", (-0.3,), -0.0),
        ("ldexp", (3.0, 4), 48.0),
        ("ldexp", (-1.0, 2**40), -INF),
        ("ldexp", (1.0, -(2**40)), 0.0),
        ("fma", (1 + 2.0**-30, 1 - 2.0**-30, -1.0), -(2.0**-60)),
        ("fma", (1e308, 2.0, -1e308), 1e308),
        ("fma", (1e308, 2.0, -INF), -INF),
        ("fma", (1e308, -2.0, 0.0), -INF),
        ("fma", (INF, 0.0, 1.0), NAN),
        ("hypot", (1.7e308, 1.7e308), INF),
        ("float_bits", (-0.0,), LEAST),
        ("bits_float", (1023 << 52,), 1.0),
    ],
)
def test_edges(primitive, name, arguments, expected):
    assert repr(primitive(name)(*arguments)) == repr(expected)


def test_addresses_are_refused_in_python_mode():
    with pytest.raises(SubsetError, match="only as machine code"):
        primitives.reals_at(8)
