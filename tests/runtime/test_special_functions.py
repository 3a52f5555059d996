"""Special functions over wide ranges, against mpmath. Each built-in is also tested through the compiler."""

import functools
import math
from itertools import product

import numpy as np
import pytest
from scipy import special

from stanlite_runtime import (
    bessel,
    gamma,
    incomplete_beta,
    incomplete_gamma,
    lambert,
    modified_bessel,
    normal,
    owen,
)
from stanlite_runtime.jit.native import compile_source
from tests.support.scalar_functions import REAL_CASES, exact, log_gamma_tail, log_inc_beta, log_Phi, mp, slope

INF, NAN = math.inf, math.nan
RNG = np.random.default_rng(3)


def close(truth, tolerance=1e-12, floor=1e-300):
    return pytest.approx(float(truth), rel=tolerance, abs=tolerance * floor)


@functools.cache
def loop_over(module, call):
    text = f"""
from stanlite_runtime.{module} import {call.partition("(")[0]}
from stanlite_runtime.primitives import simd

def apply(X: Reals, Y: Reals, Z: Reals, n: int) -> None:
    for i in simd(n):
        x = X[i]
        y = Y[i]
        Z[i] = {call}
"""
    return compile_source(text, ["apply"])


def in_loop(module, call, x, y=0.0):
    x, y = (np.array(values, dtype=float) for values in np.broadcast_arrays(x, y))
    result = np.empty_like(x)
    loop_over(module, call).function("apply")(x, y, result, len(x))
    return result


@pytest.mark.parametrize(
    ("module", "call", "reference", "reach"),
    [
        ("normal", "erf(x)", mp.erf, 7),
        ("normal", "erfc(x)", mp.erfc, 26),
        ("normal", "Phi(x)", mp.ncdf, 37),
        ("normal", "log_Phi(x)", log_Phi, 37),
        ("normal", "log_Phi_slope(x)", lambda z: mp.npdf(z) / mp.ncdf(z), 37),
        ("powers", "tanh(x)", mp.tanh, 30),
    ],
)
def test_hot_functions_are_within_a_few_last_places(module, call, reference, reach):
    x = np.concatenate([RNG.uniform(-1, 1, 100) * scale for scale in (1e-9, 1, reach)])
    truth = [float(reference(mp.mpf(value))) for value in x]
    np.testing.assert_allclose(in_loop(module, call, x), truth, rtol=2e-15)


def test_the_normal_cdf_has_its_limits():
    x = [-INF, -1e200, -1e100, 1e200, INF, NAN]
    np.testing.assert_allclose(in_loop("normal", "Phi(x)", x), [0, 0, 0, 1, 1, NAN])
    np.testing.assert_allclose(in_loop("normal", "log_Phi(x)", x), [-INF, -INF, -5e199, 0, 0, NAN])
    np.testing.assert_allclose(in_loop("normal", "log_Phi_slope(x)", x), [INF, 1e200, 1e100, 0, 0, NAN])


def test_quantiles_invert_the_normal_cdf():
    for z in np.concatenate([RNG.uniform(-6, 6, 100), -np.geomspace(5, 1e12, 60), RNG.uniform(5, 37, 20)]):
        assert normal.inv_log_Phi(float(log_Phi(mp.mpf(z)))) == close(z, 3e-15, floor=1)


def test_power_is_within_the_last_place():
    x = np.concatenate([10.0 ** RNG.uniform(-320, 308, 2000), RNG.uniform(0.5, 2, 2000)])
    y = RNG.uniform(-700, 700, 4000) / np.log(x)
    np.testing.assert_allclose(
        in_loop("powers", "real_power(x, y)", x, y), list(map(math.pow, x, y)), rtol=2.3e-16
    )


def test_power_is_exact_where_a_float_can_be():
    pairs = [(x, y) for x, y in product(range(2, 200), range(54)) if x**y < 2**53]
    x, y = np.transpose(pairs)
    assert in_loop("powers", "real_power(x, y)", x, y).tolist() == [x**y for x, y in pairs]


def test_power_has_the_special_cases_of_c():
    sizes = [0.0, 5e-324, 0.25, 0.5, 1.0, 2.0, 3.0, 4.0, 5.0, 1024.0, 1074.0, 2.0**53, 1e308, INF, NAN]
    x, y = np.transpose(list(product(sizes + [-size for size in sizes], repeat=2)))
    with np.errstate(all="ignore"):
        truth = np.power(x, y)
    result = in_loop("powers", "real_power(x, y)", x, y)
    np.testing.assert_allclose(result, truth, rtol=3e-16)
    assert (np.signbit(result) == np.signbit(truth))[~np.isnan(truth)].all()


def test_lbeta_and_its_slope_keep_their_digits_for_shapes_far_apart():
    a, b = np.transpose(list(product([1e-300, 1e-6, 0.5, 2.0, 9.99, 10.0, 345.6, 1e7, 1e15], repeat=2)))
    shapes = [exact(pair) for pair in zip(a, b, strict=True)]
    truth = [float(mp.loggamma(x) + mp.loggamma(y) - mp.loggamma(x + y)) for x, y in shapes]
    np.testing.assert_allclose(in_loop("gamma", "lbeta(x, y)", a, b), truth, rtol=2e-14)
    gaps = [float(mp.digamma(x + y) - mp.digamma(x)) if y > 1e-3 else NAN for x, y in shapes]
    np.testing.assert_allclose(
        np.where(b > 1e-3, in_loop("gamma", "digamma_gap(x, y)", a, b), NAN), gaps, rtol=2e-14
    )


def test_counts_are_exact():
    for n, k in product(range(35), repeat=2):
        assert gamma.real_choose(n, k) == math.comb(n, k)
    assert gamma.real_choose(2**31 - 1, 2**30) > 2**31
    assert [gamma.rising_factorial(x, 2**31 - 1) for x in (0.5, -0.5, -1000.0)] == [INF, -INF, 0]


@pytest.mark.parametrize("a", [1e-10, 0.06, 1.0, 3.0, 77.7, 1e4])
@pytest.mark.parametrize("tail", ["p", "q"])
def test_log_incomplete_gamma_and_its_slopes(a, tail):
    value, by_a, by_x = (
        getattr(incomplete_gamma, f"log_gamma_{tail}{end}") for end in ("", "_slope_a", "_slope_x")
    )
    reference = functools.partial(log_gamma_tail, upper=tail == "q")
    for x in (1e-200, 0.9, a, a + 1, a + 3 * a**0.5, 3 * a + 20, 1e9):
        assert value(a, x) == close(reference(*exact((a, x))))
        assert by_a(a, x) == close(slope(reference, (a, x), 0))
        assert by_x(a, x, value(a, x)) == close(slope(reference, (a, x), 1))
    ends = [-INF, 0.0] if tail == "p" else [0.0, -INF]
    for x, end in zip((0.0, INF), ends, strict=True):
        assert (value(a, x), by_a(a, x), by_x(a, x, end)) == (end, 0, 0)


@pytest.mark.parametrize(
    ("a", "b"), [(1e-9, 4.0), (0.5, 1e-9), (0.5, 0.5), (3.0, 1.0), (12.5, 20.0), (300.0, 0.5)]
)
def test_log_incomplete_beta_and_its_slopes(a, b):
    for x in (0.0, 1e-100, 1e-3, 0.3, 0.9, 1 - 1e-12, 1.0):
        point = (a, b, x, 1 - x)
        value = incomplete_beta.log_inc_beta(*point)
        slopes = [
            incomplete_beta.log_inc_beta_slope_a(*point),
            incomplete_beta.log_inc_beta_slope_b(*point),
            incomplete_beta.log_inc_beta_slope_x(*point, value),
        ]
        if x in (0, 1):
            assert (value, slopes) == (0 if x else -INF, [0, 0, 0])
        else:
            assert value == close(log_inc_beta(*exact(point[:3])))
            assert slopes == [close(slope(log_inc_beta, point[:3], k)) for k in range(3)]


@pytest.mark.parametrize("z", [-3, 0, 0.5, 3])
def test_incomplete_functions_with_huge_shapes(z):
    a = 1e7
    assert incomplete_gamma.gamma_q(a, a + z * a**0.5) == close(special.gammaincc(a, a + z * a**0.5), 1e-11)
    x = 0.5 + z / (8 * a) ** 0.5
    assert incomplete_beta.inc_beta(a, a, x) == close(special.betainc(a, a, x), 1e-11)
    # Student's t with 2e15 degrees of freedom is normal; here x rounds to nearly 1, and only y has digits.
    y = z * z / (2e15 + z * z)
    assert incomplete_beta.log_inc_beta(1e15, 0.5, 1 - y, y) == close(mp.log(2 * mp.ncdf(-abs(z))))


def test_inverse_incomplete_beta():
    for point in product([0.3, 3.0, 1e4], [0.01, 2.0, 1e6], [0.0, 1e-50, 0.01, 0.5, 0.9, 1 - 1e-10, 1.0]):
        assert incomplete_beta.inv_inc_beta(*point) == close(special.betaincinv(*point), 1e-11)


@pytest.mark.parametrize("n", [0, 1, -1, 2, 7, 30, -101])
def test_bessel_functions(n):
    for x in (1e-12, 2e-9, 0.02, 1.0, 9.0, 24.9, 25.0, 49.0, 100.0, 600.0, 1e9):
        envelope = (
            x**-0.5 if x > abs(n) else 1e-300
        )  # J and Y oscillate, so errors are relative to their swing.
        assert bessel.bessel_j(n, x) == close(mp.besselj(n, x), floor=envelope)
        assert bessel.bessel_y(n, x) == close(mp.bessely(n, x), floor=envelope)
        assert modified_bessel.bessel_i(n, x) == close(mp.besseli(abs(n), x))
        assert modified_bessel.bessel_k(n, x) == close(special.kv(n, x))


@pytest.mark.parametrize("v", [-1.0, -0.5, 0.0, 1.0, 20.5, 49.9, 50.0, 1e4])
def test_log_bessel_i_and_its_slopes(v):
    def reference(v, x):
        return mp.log(mp.besseli(1 if v == -1 else v, x))

    for x in (1e-6, 1.0, 30.0, 49.99, 50.0, 700.0):
        assert modified_bessel.log_bessel_i(v, x) == close(reference(*exact((v, x))))
        assert modified_bessel.log_bessel_i_slope_v(v, x) == close(slope(reference, (v, x), 0), floor=0.01)
        assert modified_bessel.log_bessel_i_slope_x(v, x) == close(slope(reference, (v, x), 1))


def test_lambert_w():
    near_branch = -1 / math.e + np.geomspace(1e-16, 0.3, 60)
    for x in [*near_branch, *-np.geomspace(5e-324, 0.3, 40)]:
        assert lambert.lambert_w0(x) == close(mp.lambertw(x), 2e-14)
        assert lambert.lambert_wm1(x) == close(mp.lambertw(x, -1), 2e-14)
    for x in np.geomspace(1e-20, 1e308, 200):
        assert lambert.lambert_w0(x) == close(mp.lambertw(x), 1e-15)


def test_owens_t():
    for h, a in product([0.0, 1e-9, -0.5, 2.0, 8.0, 30.0], [-0.3, 1.0, 1.01, 50.0, INF]):
        assert owen.owens_t(h, a) == close(special.owens_t(h, a))
    for point in ((9.0, 0.99), (8.0, 1e-9)):
        assert owen.owens_t(*point) == close(REAL_CASES["owens_t"].reference(*exact(point)), 1e-14)


def test_phi_near_one_has_the_bits_of_stans_formula():
    for z in np.linspace(4, 8.5, 200).tolist():
        assert normal.Phi(z) == 0.5 * (1 + math.erf(z / math.sqrt(2)))
