"""The generators, run as Python, against their reference stream and SciPy's laws."""

import math

import numpy as np
import pytest
from scipy import stats

from stanlite_runtime import random
from tests.support.univariate import fit_p_value


def draws(generator, args, count):
    state = np.random.default_rng(7).integers(-(2**63), 2**63, size=6)
    return np.array([generator(state, 2, *args) for _ in range(count)])


def test_bits_are_those_of_the_reference_implementation():
    state = np.array([1, 2, 3, 4])
    assert [random.bits(state, 0) % 2**64 for _ in range(6)] == [
        41943041,
        58720359,
        3588806011781223,
        3591011842654386,
        9228616714210784205,
        9973669472204895162,
    ]


@pytest.mark.parametrize(
    ("generator", "args", "law"),
    [
        (random.uniform, (), stats.uniform()),
        (random.normal, (), stats.norm()),
        (random._normal_tail, (), stats.truncnorm(random._TAIL, math.inf)),
        (random.integer, (-3, 5), stats.randint(-3, 6)),
        (random.gamma, (0.3,), stats.gamma(0.3)),
        (random.gamma, (1.0,), stats.gamma(1.0)),
        (random.gamma, (1e12,), stats.norm(1e12, 1e6)),
        (random.log_gamma, (1e-3,), stats.loggamma(1e-3)),
        (random.poisson, (9.9,), stats.poisson(9.9)),
        (random.poisson, (10.0,), stats.poisson(10.0)),
        (random.poisson, (1e9,), stats.poisson(1e9)),
        (random.binomial, (19, 0.5), stats.binom(19, 0.5)),
        (random.binomial, (20, 0.5), stats.binom(20, 0.5)),
        (random.binomial, (10**9, 0.9), stats.binom(10**9, 0.9)),
        (random.binomial, (10**9, 1 - 2e-9), stats.binom(10**9, 1 - 2e-9)),
        (random.hypergeometric, (700, 300, 900), stats.hypergeom(1200, 300, 700)),
        (random.von_mises, (0.0,), stats.uniform(-math.pi, 2 * math.pi)),
        (random.von_mises, (1.5,), stats.vonmises(1.5)),
        (random.von_mises, (1e20,), stats.norm(0, 1e-10)),
    ],
    ids=lambda value: getattr(value, "__name__", str(value) if isinstance(value, tuple) else ""),
)
def test_draws_follow_their_law(generator, args, law):
    assert fit_p_value(draws(generator, args, 2000), law.cdf) > 1e-4


def test_ziggurat_layers_have_equal_areas_up_to_the_peak():
    widths = np.array(random._WIDTHS[1:])
    areas = widths[:-1] * np.diff(np.exp(-0.5 * widths**2))
    assert areas == pytest.approx(areas[0], rel=1e-9)


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf, -1.0])
def test_a_bad_argument_does_not_loop(bad):
    assert draws(random.poisson, (bad,), 1) == 0
    assert draws(random.binomial, (50, bad), 1) in (0, 50)
    assert np.isnan(draws(random.gamma, (bad,), 1))
    assert np.isnan(draws(random.von_mises, (bad,), 1))
