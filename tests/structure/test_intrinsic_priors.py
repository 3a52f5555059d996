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
def test_contests_and_links_given_as_indexes_stay_in_doubt(term):
    assert "in doubt" in str(model(term).explain())


def test_the_mass_of_a_large_lattice_is_reliable():
    areas = np.arange(2000).reshape(40, 50)
    a, b = np.append(areas[1:], areas[:, 1:]), np.append(areas[:-1], areas[:, :-1])
    code = """data { int E; array[E] int a; array[E] int b; vector[2000] y; }
    parameters { vector[2000] phi; }
    model { target += -0.5 * dot_self(phi[a] - phi[b]); sum(phi) ~ normal(0, 2); y ~ normal(phi, 1); }"""
    data = {"E": len(a), "a": a + 1, "b": b + 1, "y": np.sin(areas.ravel())}
    rows, columns = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in areas.shape)
    eigenvalues = np.append((rows[:, None] + columns).ravel()[1:], 2000 / 2**2)
    expected = 0.5 * np.log(2 * np.pi / eigenvalues).sum() + stats.norm(0, 2).logpdf(0)
    found = stanlite.Model(code=code, data=data).evidence()
    assert found.reliable and found.log_prior_mass == pytest.approx(expected, abs=1e-4)
