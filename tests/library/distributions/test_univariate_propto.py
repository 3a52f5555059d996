"""Which terms Stan drops as constant."""

import numpy as np
import pytest
from scipy import special

from stanlite.library.table import univariate_distributions
from tests.support.univariate import call, slopes

# Stan Math's unnormalised log density at each family's example, with each real argument in turn as the only
# parameter. A term stays if any of its arguments is a parameter, so these settle every other combination.
STAN = {
    "bernoulli": [-0.35667494394],
    "bernoulli_logit": [-0.9130152524],
    "beta": [-1.4981906594, 1.36132576, 1.2889266758],
    "beta_binomial": [-7.1648929004, -7.1648929004],
    "beta_neg_binomial": [-0.90309229491, -0.90309229491, -0.90309229491],
    "beta_proportion": [-1.7265561604, -1.7489871379, -0.20266492877],
    "binomial": [-6.4653179645],
    "binomial_logit": [-6.8431677764],
    "cauchy": [-0.53998220806, -0.53998220806, -0.80234647252],
    "chi_square": [-0.4520288117, -0.73063525666],
    "double_exponential": [-0.84615384615, -0.84615384615, -1.1085181106],
    "exp_mod_normal": [-0.50608568895, -0.50608568895, -0.50608568895, -0.72922924026],
    "exponential": [-1.75, -0.83370926813],
    "frechet": [-2.3685698574, -0.79636846436, 0.14453968248],
    "gamma": [-1.7950124159, 0.64977137587, 0.20946666226],
    "gumbel": [-1.2752158471, -1.2752158471, -1.5375801116],
    "inv_chi_square": [0.26657038155, -0.14775034913],
    "inv_gamma": [-1.3230662676, 2.4331460956, -1.1019619092],
    "logistic": [-1.5601904175, -1.5601904175, -1.8225546819],
    "loglogistic": [-0.92080728788, -0.66042721718, -0.66042721718],
    "lognormal": [-0.5628189326, -0.91949387654, -1.181858141],
    "neg_binomial": [-1.9093139073, -3.7906855352],
    "neg_binomial_2": [-3.1944639165, -4.7826884325],
    "neg_binomial_2_log": [-3.2267486144, -4.4661009348],
    "normal": [-0.35798816568, -0.35798816568, -0.62035243015],
    "pareto": [-1.8571988787, 0.65591066117, -0.28499748567],
    "pareto_type_2": [-2.426015132, -2.426015132, -2.6883793964, -1.5097244001],
    "poisson": [0.24887219562],
    "poisson_log": [0.17445907151],
    "rayleigh": [-0.50164535814, -0.66969894314],
    "scaled_inv_chi_square": [-2.6191439042, -0.91728970548, -2.9618745512],
    "skew_double_exponential": [-0.50769230769, -0.50769230769, -0.77005657216, -2.068340056],
    "skew_normal": [0.2691583792, 0.2691583792, 0.0067941147312, 0.62714654488],
    "std_normal": [-0.245],
    "student_t": [-0.41876601463, -0.83587466296, -0.41876601463, -0.6811302791],
    "uniform": [0.0, -0.53062825106, -0.53062825106],
    "von_mises": [1.7196056804, 1.7196056804, 1.031692495],
    "weibull": [-0.74777081768, -0.48739074698, -0.86866906294],
    "yule_simon": [-3.5452977256],
}


def test_terms_are_cut_as_stan_cuts_them():
    cases, expected = [], []
    for name, values in STAN.items():
        family = univariate_distributions()[name]
        density = f"{name}_{'lupmf' if family.variate.type.is_int else 'lupdf'}"
        for free, value in enumerate(family.example):
            if isinstance(value, float):
                args = ["{}" if index == free else str(arg) for index, arg in enumerate(family.example)]
                cases.append((call(density, args), [value]))
        expected += values
    for (text, _), (value, _), wanted in zip(cases, slopes(cases), expected, strict=True):
        assert value == pytest.approx(wanted, rel=1e-10), text


def test_the_negative_binomial_glm_drops_more_than_the_plain_density():
    y, eta, phi = np.array([1, 4]), 0.2 + np.array([0.5, -1.0]) * 0.3, 1.7
    shared = -(y + phi) * np.log(np.exp(eta) + phi)
    of_phi = special.gammaln(y + phi) - special.gammaln(phi) + phi * np.log(phi)
    glm = "neg_binomial_2_log_glm_lupmf({{1, 4}} | [[0.5], [-1]], "
    found = slopes([(glm + "{}, [0.3]', 1.7)", [0.2]), (glm + "0.2, [0.3]', {})", [phi])])
    assert [value for value, _ in found] == pytest.approx([sum(shared + y * eta), sum(shared + of_phi)])
