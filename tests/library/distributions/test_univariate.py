"""Every univariate distribution at ordinary arguments, against SciPy."""

import math
from functools import partial

import numpy as np
import pytest

import stanlite
from stanlite.library.table import entries, univariate_distributions
from tests.support.laws import SCIPY, scipy_value
from tests.support.univariate import call, differences, evaluate, slopes

FAMILIES = {name: family for name, family in univariate_distributions().items() if name != "wiener"}


def having(*suffixes):
    return [(name, suffix) for name in FAMILIES for suffix in suffixes if f"{name}_{suffix}" in entries()]


FUNCTIONS = having("lpdf", "lpmf", "cdf", "lcdf", "lccdf")


@pytest.fixture(scope="module")
def compiled():
    cases = [
        (call(f"{name}_{suffix}", ["{}"] * len(FAMILIES[name].example)), FAMILIES[name].example)
        for name, suffix in FUNCTIONS
    ]
    return dict(zip(FUNCTIONS, slopes(cases), strict=True))


@pytest.mark.parametrize(("name", "suffix"), FUNCTIONS)
def test_value_and_gradient(name, suffix, compiled):
    example, reference = FAMILIES[name].example, partial(scipy_value, name, suffix)
    value, gradient = compiled[name, suffix]
    assert value == pytest.approx(reference(*example), rel=1e-11)
    assert gradient == pytest.approx(differences(reference, example), rel=1e-7, abs=1e-9)


@pytest.mark.parametrize(("name", "suffix"), FUNCTIONS)
def test_a_container_of_variates(name, suffix):
    y, *params = FAMILIES[name].example
    variates = [y, y + 1 if isinstance(y, int) else 0.9 * y]
    if name.startswith(("bernoulli", "hypergeometric")):
        variates = y if name == "hypergeometric" else [0, 0]
    each = [scipy_value(name, suffix, variate, *params) for variate in np.ravel(variates)]
    expected = math.prod(each) if suffix == "cdf" else sum(each)
    assert evaluate(f"{name}_{suffix}", variates, *params) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("name", FAMILIES)
def test_support(name):
    family = FAMILIES[name]
    values = {f"{arg.name}_": value for arg, value in zip(family.params, family.example[1:], strict=True)}
    declarations = "".join(f"{arg.type} {arg.name} = {arg.name}_;" for arg in family.params)
    ends = [
        default if end is None else stanlite.evaluate(f"{declarations} target += {end};", **values)
        for end, default in zip(family.support, (-math.inf, math.inf), strict=True)
    ]
    expected = (-math.pi, math.pi) if name == "von_mises" else SCIPY[name](*family.example[1:]).support()
    assert ends == pytest.approx(list(expected))


@pytest.mark.parametrize("name", FAMILIES)
def test_every_real_argument_refuses_nan(name):
    example = FAMILIES[name].example
    function = f"{name}_{'lpmf' if FAMILIES[name].variate.type.is_int else 'lpdf'}"
    for index, value in enumerate(example):
        if isinstance(value, float):
            with pytest.raises(stanlite.StanliteError, match=name):
                evaluate(function, *example[:index], math.nan, *example[index + 1 :])
