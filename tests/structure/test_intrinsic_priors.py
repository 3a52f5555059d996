import numpy as np
import pytest
from scipy import stats

import stanlite

DATA = {"a": [1, 2, 3, 4, 1], "b": [2, 3, 4, 5, 3], "y": [0.3, -1.0, 0.8, 2.1, 1.4]}


def model(term):
    code = f"""data {{ array[5] int a; array[5] int b; vector[5] y; }}
    parameters {{ vector[5] phi; }}
    model {{ {term} sum(phi) ~ normal(0, 0.5); y ~ normal(phi, 1); }}"""
    return stanlite.Model(code=code, data=DATA)


@pytest.mark.parametrize(
    "term",
    [
        "target += -0.5 * dot_self(phi[a] - phi[b]);",
        "for (e in 1:5) target += -(phi[a[e]] - phi[b[e]])^2 / 2;",
    ],
)
def test_an_intrinsic_autoregression_is_prior_and_is_normalised(term):
    differences = np.eye(5)[np.subtract(DATA["a"], 1)] - np.eye(5)[np.subtract(DATA["b"], 1)]
    covariance = np.linalg.inv(differences.T @ differences + 1 / 0.5**2) + np.eye(5)
    expected = stats.multivariate_normal(cov=covariance).logpdf(DATA["y"])
    assert model(term).evidence().log_evidence == pytest.approx(expected, abs=0.012)


@pytest.mark.parametrize(
    "term",
    [
        "target += log_inv_logit(phi[a] - phi[b]);",
        "target += log_inv_logit(-square(phi[a] - phi[b]));",
    ],
)
def test_contests_and_links_given_as_indexes_are_outcomes(term):
    assert model(term).explain().startswith("observed: a, b, y\n")
