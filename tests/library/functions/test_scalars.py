"""Every function of scalars: its value through `evaluate`, and its value and gradient as machine code."""

import functools
import math
from importlib import import_module

import numpy as np
import pytest

import stanlite
from stanlite.errors import StanliteError
from tests.support.scalar_functions import COMPLEX_CASES, REAL_CASES, Case, exact, mp, slope

INF, NAN = math.inf, math.nan
MODULES = """
    constants elementary piecewise logistic error_functions gamma incomplete special
    hypergeometric complex_scalars
"""
TOLERANCE = 1e-11


def series(p):
    return lambda *x: mp.hyper(x[:p], x[p:-1], x[-1])


# By the call, in which `{}` stands for each argument.
CASES = {
    **{f"{name}({', '.join(['{}'] * len(case.points[0]))})": case for name, case in REAL_CASES.items()},
    **{
        f"get_{part}({name}({', '.join(['{}'] * len(case.points[0]))}))": case._replace(
            reference=lambda *x, case=case, part=part: getattr(case.reference(*x), part), floor=1e-3
        )
        for name, case in COMPLEX_CASES.items()
        for part in ("real", "imag")
    },
    "hypergeometric_3F2([{}, {}, {}], [{}, {}]', {})": Case(
        series(3), [(0.5, 1.0, 1.5, 2.5, 4.0, 0.3), (-3.0, 1.0, 2.0, 2.5, 0.7, -0.8)]
    ),
    "hypergeometric_pFq({{{}}}, {{{}, {}}}, {})": Case(
        series(1), [(0.5, 2.5, 1.2, -4.0), (0.5, 2.5, 1.2, 300.0)]
    ),
}
CALLS_PER_PROGRAM = 30
WIDTH = 6  # The most real numbers that a call takes.

EXACT_VALUES = {
    "pi()": math.pi,
    "e()": math.e,
    "sqrt2()": math.sqrt(2),
    "log2()": math.log(2),
    "log10()": math.log(10),
    "machine_precision()": 2.0**-52,
    "not_a_number()": NAN,
    "positive_infinity()": INF,
    "negative_infinity()": -INF,
    "abs(-3)": 3,
    "min(2, -5)": -5,
    "max(2, -5)": 2,
    "choose(33, 16)": 1166803110,
    "choose(2, 5)": 0,
    "rising_factorial(3, 4)": 360,
    "falling_factorial(7, 3)": 210,
    "to_int(-2.7)": -2,
    "int_step(0)": 0,
    "int_step(1e-9)": 1,
    "step(0)": 1.0,
    "is_nan(nan)": 1,
    "is_nan(inf)": 0,
    "is_inf(-inf)": 1,
    "is_inf(nan)": 0,
    "get_imag(exp(to_complex(inf, 0)))": 0.0,
    "lmgamma(-1, 2)": 0.5 * math.log(math.pi),
    "round(-2.5)": -3.0,
    "fmod(-7, 2)": -1.0,
    "fmax(nan, 2)": 2.0,
    "fmin(2, nan)": 2.0,
    "pow(2, -1)": 0.5,
    "pow(-8, 1.0 / 3)": NAN,
    "log(-1)": NAN,
    "log1p(nan)": NAN,
    "log1m(1)": -INF,
    "logit(0)": -INF,
    "logit(1)": INF,
    "logit(1.5)": NAN,
    "log1m_exp(0)": -INF,
    "log1m_exp(0.1)": NAN,
    "log_sum_exp(-inf, -inf)": -INF,
    "log_diff_exp(-inf, -inf)": -INF,
    "log_diff_exp(2, 2)": -INF,
    "log_diff_exp(inf, inf)": NAN,
    "log_mix(0, 900, -3)": -3.0,
    "log_mix(1, -3, 900)": -3.0,
    "log_mix(0.5, -inf, -inf)": -INF,
    "lmultiply(0, 0)": 0.0,
    "lbeta(0, 2)": INF,
    "lbeta(1, 1)": 0.0,
    "lchoose(5, 0)": 0.0,
    "lchoose(5, 5)": 0.0,
    "lchoose(5, 6)": -INF,
    "lchoose(-1, -0.3)": INF,
    "inv_Phi(0)": -INF,
    "inv_Phi(1)": INF,
    "gamma_p(2, 0)": 0.0,
    "gamma_q(2, inf)": 0.0,
    "inc_beta(2, 3, 1)": 1.0,
    "inv_inc_beta(2, 3, 0)": 0.0,
    "bessel_first_kind(0, 0)": 1.0,
    "lambert_w0(-exp(-1))": -1.0,
    "sqrt(to_complex(-4, 0))": 2j,
    "sqrt(conj(to_complex(-4, 0)))": -2j,
    "pow(to_complex(0, 0), to_complex(2, 0))": 0j,
    "proj(to_complex(1, -inf))": complex(INF, 0),
}
REJECTED = """
    log1p(-1.5); log1m(1.5); acosh(0.5); atanh(1.5); Phi(nan); inv_Phi(1.5); inv_erfc(2.5); std_normal_log_qf(0.1);
    log_mix(1.5, 0, 0); log_mix(0.5, nan, 0); tgamma(-2); lbeta(-1, 2);
    lchoose(-2, 0); lchoose(5, 6.5);
    choose(-1, 0); choose(34, 17); to_int(3e9); to_int(nan); rising_factorial(1.5, -1); falling_factorial(99, 50);
    log_rising_factorial(0, 1); gamma_p(0, 1); gamma_q(1, -1); inc_beta(0, 0, 0.5); inv_inc_beta(1, 1, 2);
    bessel_second_kind(0, 0); bessel_first_kind(2000000000, 2e9); modified_bessel_first_kind(0, 800);
    modified_bessel_second_kind(1, -1); log_modified_bessel_first_kind(-2, 1); lambert_w0(-0.4); lambert_wm1(0.1);
    hypergeometric_1F0(1, 1); hypergeometric_2F1(1, 2, 4, 1.5); hypergeometric_2F1(1, 2, -3, 0.5);
    hypergeometric_3F2([1], [2], 0.5); hypergeometric_pFq([1, 1, 1], [2], 0.5); hypergeometric_pFq([1], [2.5], -90)
"""


def as_stan(x):
    if isinstance(x, complex):
        return f"to_complex({x.real!r}, {x.imag!r})"
    return repr(x)


def with_parameters(call, point):
    """The call with its reals read from `x`, and for each of them its value, argument and direction."""
    arguments, reals = [], []
    for position, value in enumerate(point):
        first = len(reals) + 1
        if isinstance(value, complex):
            arguments.append(f"to_complex(x[{first}], x[{first + 1}])")
            reals += [(value.real, position, 1), (value.imag, position, 1j)]
        elif isinstance(value, float):
            arguments.append(f"x[{first}]")
            reals.append((value, position, 1))
        else:
            arguments.append(str(value))
    return call.format(*arguments), reals


@functools.cache
def program(batch):
    """A model that computes whichever of some calls its last parameter picks, and those calls."""
    calls = list(CASES)[batch * CALLS_PER_PROGRAM :][:CALLS_PER_PROGRAM]
    choices = list(
        dict.fromkeys(with_parameters(call, point)[0] for call in calls for point in CASES[call].points)
    )
    lines = "\n".join(f"if (choice == {k}) target += {choice};" for k, choice in enumerate(choices))
    return stanlite.Model(
        code=f"parameters {{ vector[{WIDTH}] x; real choice; }} model {{ {lines} }}"
    ), choices


def close(truth, floor):
    return pytest.approx(float(truth), rel=TOLERANCE, abs=TOLERANCE * floor)


@pytest.mark.parametrize("call", CASES)
def test_value_and_gradient_are_those_of_mpmath(call):
    reference, points, floor = CASES[call]
    model, choices = program(list(CASES).index(call) // CALLS_PER_PROGRAM)
    for point in points:
        truth = close(reference(*exact(point)), floor)
        assert stanlite.evaluate(call.format(*map(as_stan, point))) == truth, point
        choice, reals = with_parameters(call, point)
        x = [real[0] for real in reals] + [0.0] * (WIDTH - len(reals))
        value, gradient = model.log_density_gradient(np.array([*x, choices.index(choice)]))
        assert value == truth, point
        slopes = [
            close(slope(reference, point, position, direction), floor) for _, position, direction in reals
        ]
        assert gradient[: len(reals)].tolist() == slopes, point


@pytest.mark.parametrize("text", EXACT_VALUES)
def test_ints_and_boundaries(text):
    result = stanlite.evaluate(text, inf=INF, nan=NAN)
    assert type(result) is type(EXACT_VALUES[text])
    assert result == pytest.approx(EXACT_VALUES[text], rel=0, abs=0, nan_ok=True)


@pytest.mark.parametrize("text", [text.strip() for text in REJECTED.split(";")])
def test_an_argument_outside_the_domain_is_refused_by_name(text):
    with pytest.raises(StanliteError, match=text.partition("(")[0]):
        stanlite.evaluate(text, nan=NAN)


def test_series_on_the_unit_circle_reach_their_limits():
    assert stanlite.evaluate("hypergeometric_3F2([1, 1, 1], [2, 2], 1)") == close(mp.zeta(2), 1)
    assert stanlite.evaluate("hypergeometric_3F2([1, 1, 1], [2, 2], -1)") == close(mp.zeta(2) / 2, 1)
    for point in ((0.5, 0.5, 1.25, 1.0), (50.0, 50.0, 103.5, 1.0)):
        assert stanlite.evaluate(f"hypergeometric_2F1{point}") == close(mp.hyp2f1(*point), 1)


def test_containers_are_taken_element_by_element():
    n, x = np.array([[0, 1, 2], [3, 4, 5]]), np.array([[0.5, 1.5, 2.5], [3.5, 4.5, 5.5]])
    np.testing.assert_array_equal(stanlite.evaluate("ldexp(x, n)", x=x, n=n), np.ldexp(x, n))
    np.testing.assert_array_equal(stanlite.evaluate("pow(2, n)", n=n), 2.0**n)
    np.testing.assert_array_equal(stanlite.evaluate("choose(5, n)", n=n), [[1, 5, 10], [10, 5, 1]])
    z = x - 1j * n
    np.testing.assert_allclose(stanlite.evaluate("pow(z, 1 + 2i)", z=z), z ** (1 + 2j), rtol=1e-14)
    np.testing.assert_allclose(stanlite.evaluate("abs(z)", z=z), abs(z), rtol=1e-15)
    np.testing.assert_array_equal(stanlite.evaluate("conj(z)", z=z), z.conj())


@pytest.mark.parametrize(
    ("call", "slopes"),
    [
        ("sqrt(x[1]) + abs(x[2])", [0, 0]),
        ("pow(x[1], 2.5 + x[2])", [0, 0]),
        ("lmultiply(0, x[1]) + lchoose(5 + x[2], 0)", [0, 0]),
        ("log_sum_exp(x[1], log_sum_exp(x[2] + negative_infinity(), negative_infinity()))", [1, 0]),
        ("log_mix(0.5, x[1], x[2] + negative_infinity())", [1, 0]),
        ("log_mix(0, x[1] + 900, x[2])", [0, 1]),
        ("log_diff_exp(x[1], x[2] + negative_infinity())", [1, 0]),
    ],
)
def test_gradients_at_the_edge_of_a_domain_are_finite(call, slopes):
    model = stanlite.Model(code=f"parameters {{ vector[2] x; }} model {{ target += {call}; }}")
    assert model.log_density_gradient(np.zeros(2))[1].tolist() == slopes


def test_no_public_function_is_left_untested():
    modules = (import_module(f"stanlite.library.functions.{name}") for name in MODULES.split())
    public = {entry.name for module in modules for entry in module.ENTRIES if not entry.private}
    tested = {word for text in (*CASES, *EXACT_VALUES) for word in text.split("(")}
    assert public - tested == set()


def test_slopes_at_ties_and_infinities_are_those_of_stan():
    terms = "fmax(0, x[1]) + fmin(x[2], 0) + sum(fmax(x[3:3], x[4:4])) + inv_square(x[5])"
    model = stanlite.Model(code=f"parameters {{ vector[5] x; }} model {{ target += {terms}; }}")
    assert model.log_density_gradient([0, 0, 0, 0, INF])[1].tolist() == [1, 1, 0, 1, 0]


def test_complex_powers_reach_the_deepest_array():
    deep = "{" * 8 + "2i" + "}" * 8
    assert np.ravel(stanlite.evaluate(f"pow({deep}, {deep})")) == pytest.approx([2j**2j])
