"""The elementary functions against mpmath, as Python, as scalar machine code and as vectors."""

import functools
import math
import re
from collections.abc import Callable

import mpmath
import numpy as np
import pytest

from stanlite_runtime import elementary
from stanlite_runtime.jit.native import NativeModule, compile_routine, compile_source

INF, NAN = math.inf, math.nan
RNG = np.random.default_rng(1)
MAGNITUDES = np.concatenate([10.0 ** RNG.uniform(-323, 308, 150), [5e-324, 2.0**-1022, 1.79e308]])
MODERATE = np.concatenate([RNG.uniform(0, 1, 150), RNG.uniform(0, 12, 200), RNG.uniform(0, 750, 100)])
GAPS = np.concatenate([sign * 10.0 ** RNG.uniform(-15, -1, 25) for sign in (-1, 1)])
POSITIVE = np.concatenate([MAGNITUDES, MODERATE, 1 + GAPS, 2 + GAPS, 8 + GAPS, 1.4616321449683622 + GAPS])
EXPONENTS = np.concatenate([MODERATE, GAPS, MAGNITUDES[MAGNITUDES < 1], [709.78, 709.79, 745.1, 745.2]])
SIGNED = np.concatenate([EXPONENTS, -EXPONENTS])

# The reference, the arguments, and the most error in units of the last place.
CASES = {
    "exp": (mpmath.exp, SIGNED, 2),
    "expm1": (mpmath.expm1, SIGNED, 3),
    "log": (mpmath.log, POSITIVE, 2),
    "log1p": (mpmath.log1p, np.concatenate([POSITIVE, -POSITIVE[POSITIVE < 1]]), 3),
    "inv_logit": (lambda x: 1 / (1 + mpmath.exp(-x)), SIGNED, 3),
    "log1p_exp": (lambda x: mpmath.log1p(mpmath.exp(x)), SIGNED, 3),
    "lgamma": (mpmath.loggamma, POSITIVE, 8),
    "lgamma_positive": (mpmath.loggamma, POSITIVE, 8),
    "digamma": (mpmath.digamma, POSITIVE, 8),
    "digamma_positive": (mpmath.digamma, POSITIVE, 8),
}
LIMITS = {
    "exp": {INF: INF, -INF: 0.0, 0.0: 1.0, 1e300: INF, -1e300: 0.0},
    "expm1": {INF: INF, -INF: -1.0, -0.0: -0.0, 1e300: INF, -1e300: -1.0},
    "log": {INF: INF, -INF: NAN, 0.0: -INF, 1.0: 0.0, -5e-324: NAN, -2.0: NAN},
    "log1p": {INF: INF, -INF: NAN, -1.0: -INF, -0.0: -0.0, -1.5: NAN},
    "inv_logit": {INF: 1.0, -INF: 0.0, 0.0: 0.5},
    "log1p_exp": {INF: INF, -INF: 0.0, 1e300: 1e300},
    "lgamma": {
        INF: INF,
        -INF: INF,
        0.0: INF,
        1.0: 0.0,
        2.0: 0.0,
        -3.0: INF,
        -1e308: INF,
        -(2.0**52) - 1: INF,
    },
    "lgamma_positive": {INF: INF, 0.0: INF, -0.5: NAN, -20.0: NAN},
    "digamma": {INF: INF, -INF: NAN, 0.0: NAN, -3.0: NAN, -1e300: NAN},
    "digamma_positive": {INF: INF, 0.0: NAN, -0.5: NAN},
}
MODES = ["python", "scalar", "vector"]


@functools.cache
def loop_over(expression: str) -> NativeModule:
    text = f"""
from stanlite_runtime.elementary import {", ".join(CASES)}, log_sum_exp
from stanlite_runtime.primitives import simd

def apply(X: Reals, Y: Reals, n: int) -> None:
    for i in simd(n):
        x = X[i]
        Y[i] = {expression}
"""
    return compile_source(text, ["apply"])


def evaluate(name: str, mode: str, arguments: np.ndarray) -> np.ndarray:
    function = getattr(elementary, name)
    if mode != "vector":
        scalar = function if mode == "python" else compile_routine(function)
        return np.array([scalar(x) for x in arguments])
    padded = np.concatenate([arguments, np.ones(64)])  # Keeps every argument out of a scalar remainder.
    results = np.empty_like(padded)
    loop_over(f"{name}(x)").function("apply")(padded, results, padded.size)
    return results[: arguments.size]


def exactly(reference: Callable, arguments: np.ndarray) -> np.ndarray:
    with mpmath.workdps(40):
        return np.array([float(mpmath.re(reference(mpmath.mpf(float(x))))) for x in arguments])


@functools.cache
def expected_of(name: str) -> np.ndarray:
    return exactly(*CASES[name][:2])


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", CASES)
def test_error_is_a_few_units_in_the_last_place(name, mode):
    _, arguments, units = CASES[name]
    found, expected = evaluate(name, mode, arguments), expected_of(name)
    finite = np.isfinite(expected)
    assert np.array_equal(found[~finite], expected[~finite])
    errors = np.abs(found[finite] - expected[finite]) / np.spacing(np.abs(expected[finite]))
    assert errors.max() <= units, arguments[finite][errors.argmax()]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", LIMITS)
def test_limits_and_poles(name, mode):
    limits = LIMITS[name] | {NAN: NAN}
    found = evaluate(name, mode, np.array(list(limits)))
    assert [repr(float(x)) for x in found] == [repr(x) for x in limits.values()]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", ["lgamma", "digamma"])
def test_negative_arguments_reflect(name, mode):
    arguments = -np.concatenate([MODERATE[::4], 3 + GAPS, [5e-324, 1e-200, 1e-19, 1e9 + 0.25]])
    expected = exactly(CASES[name][0], arguments)
    np.testing.assert_allclose(evaluate(name, mode, arguments), expected, rtol=2e-15, atol=1e-14)


@pytest.mark.parametrize("native", [False, True])
def test_log_sum_exp(native):
    function = compile_routine(elementary.log_sum_exp) if native else elementary.log_sum_exp
    for a, b in zip(SIGNED[::9], SIGNED[::-9], strict=True):
        with mpmath.workdps(40):
            expected = float(mpmath.log(mpmath.exp(a) + mpmath.exp(b)))
        assert function(a, b) == pytest.approx(expected, rel=5e-16, abs=3e-16)
    pairs = [(INF, INF), (-INF, -INF), (INF, -INF), (-INF, 2.0), (NAN, 1.0), (1.0, NAN), (INF, NAN)]
    np.testing.assert_equal([function(*pair) for pair in pairs], [INF, -INF, INF, 2.0, NAN, NAN, NAN])


@pytest.mark.parametrize("expression", [*(f"{name}(x)" for name in CASES), "log_sum_exp(x, 1.0)"])
def test_loops_vectorise(expression):
    assert re.search(r"fmul contract <.*x double>", loop_over(expression).optimised_ir())


def test_value_and_derivative_share_one_exponential():
    def exponentials(expression: str) -> int:
        return len(
            re.findall(r"fmuladd.*splat \(double 0x3FF71547652B82FE", loop_over(expression).optimised_ir())
        )

    assert exponentials("log1p_exp(-x) + inv_logit(x)") == exponentials("inv_logit(x)") > 0
