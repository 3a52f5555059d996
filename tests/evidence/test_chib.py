import json

import numpy as np
import pytest
from scipy import integrate, stats

from stanlite import Model, gibbs_linear, gibbs_probit
from stanlite.errors import StanliteError, UnsupportedError
from tests.support.shared import evidence_case


def test_the_generated_regression():
    _, data_path, truth = evidence_case("lm_generated")
    data = json.loads(data_path.read_text())
    fit = gibbs_linear(data["X"], data["y"])
    assert abs(fit.evidence.log_evidence - truth["log_evidence"]) < 4 * fit.evidence.std_error < 0.01
    assert fit.beta.mean(axis=0) == pytest.approx([3.203, 1.628, 4.487, 1.219], abs=0.04)
    assert fit.sigma_sq.mean() == pytest.approx(97.39, abs=0.6)


@pytest.mark.parametrize("rows", [2, 12])
def test_agrees_with_quadrature_under_a_correlated_prior(rows):
    random = np.random.default_rng(rows)
    X, y = random.normal(size=(rows, 3)), random.normal(size=rows)
    mean, covariance = np.array([1.0, 0.0, -1.0]), np.eye(3) + 0.5

    def joint(variance):
        marginal = stats.multivariate_normal.pdf(y, X @ mean, X @ covariance @ X.T + variance * np.eye(rows))
        return marginal * stats.invgamma.pdf(variance, 3, scale=2)

    fit = gibbs_linear(X, y, prior_mean=mean, prior_covariance=covariance, prior_shape=3, prior_scale=2)
    expected = np.log(integrate.quad(joint, 0, np.inf, epsabs=0, epsrel=1e-6)[0])
    assert abs(fit.evidence.log_evidence - expected) < 4 * fit.evidence.std_error < 0.05
    assert np.array_equal(fit.priors["prior_covariance"], covariance)


@pytest.mark.parametrize(
    "change",
    [{"y": [1.0]}, {"y": [1.0, np.nan]}, {"prior_covariance": -1}, {"prior_mean": [0, 0, 0]}],
    ids=str,
)
def test_bad_input_is_refused_by_name(change):
    with pytest.raises(StanliteError, match=f"`{next(iter(change))}`"):
        gibbs_linear(**{"X": np.eye(2), "y": [1.0, 2.0]} | change)


RANDOM = np.random.default_rng(5)
X = RANDOM.normal(size=20)
DATA = {"N": 20, "x": X, "y": 1 + X + RANDOM.normal(size=20), "z": (RANDOM.normal(size=20) < X).astype(int)}
DESIGN = np.column_stack([np.ones(20), X])


def program(parameters, model, derived=""):
    return Model(
        code=f"""functions {{
          real line_lpdf(vector y, vector mean, real v) {{ return normal_lpdf(y | mean, sqrt(v)); }}
        }}
        data {{ int N; vector[N] x; vector[N] y; array[N] int z; }}
        transformed data {{ matrix[N, 1] X = to_matrix(x); }}
        parameters {{ real a; vector[1] b; {parameters} }} transformed parameters {{ {derived} }}
        model {{ {model} }}""",
        data=DATA,
        observed=["z"] if "lcdf" in model else None,
    )


def probit_truth():
    a, step = np.linspace(-6, 6, 301, retstep=True)
    eta = a[:, None, None] + a[:, None] * X
    likelihood = stats.norm.cdf((2 * DATA["z"] - 1) * eta).prod(axis=2)
    return np.log(stats.norm(0.5, 2).pdf(a) @ likelihood @ stats.norm(0, 2).pdf(a) * step**2)


def linear_truth(is_scaled):
    def joint(variance):
        covariance = 4 * (variance if is_scaled else 1) * DESIGN @ DESIGN.T + variance * np.eye(20)
        return stats.multivariate_normal.pdf(DATA["y"], np.full(20, 0.5), covariance) * stats.invgamma.pdf(
            variance, 3, scale=2
        )

    return np.log(integrate.quad(joint, 0.01, 30, epsabs=0, epsrel=1e-6)[0])


PRIORS = "a ~ normal(0.5, 2); b ~ normal(0, 2);"
VARIANCE = "real<lower=0> v;"


def test_probit_on_arrays_agrees_with_quadrature():
    fit = gibbs_probit(DESIGN, DATA["z"], prior_mean=[0.5, 0], prior_covariance=4, iter_sampling=2000)
    assert fit.evidence.reliable and fit.beta.shape == (32_000, 2)
    assert abs(fit.evidence.log_evidence - probit_truth()) < 4 * fit.evidence.std_error < 0.08
    with pytest.raises(StanliteError, match="only 0 and 1"):
        gibbs_probit(DESIGN, DATA["z"] + 1)


@pytest.mark.parametrize(
    "model, derived",
    [
        ("z ~ binomial(1, p);", "vector[N] p; for (n in 1:N) p[n] = Phi(a + b[1] * x[n]);"),
        (
            "target += normal_lcdf((2 * to_vector(z) - 1) .* (a + X * b) | 0, 1);",
            "",
        ),
        (
            "for (n in 1:N) target += z[n] * std_normal_lcdf(e[n]) + (1 - z[n]) * std_normal_lccdf(e[n]);",
            "vector[N] e = a + X * b;",
        ),
    ],
)
def test_a_probit_program_is_recognised(model, derived):
    found = program("", PRIORS + model, derived).evidence("chib", tolerance=0.005)
    assert found.reliable and abs(found.log_evidence - probit_truth()) < 4 * found.std_error <= 0.02


@pytest.mark.parametrize(
    "model, derived",
    [
        (PRIORS + "v ~ inv_gamma(3, 2); y ~ normal_id_glm(X, a, b, s);", "real<lower=0> s = sqrt(v);"),
        (
            PRIORS + "v ~ gamma(3, 2); target += sum(each);",
            "vector[N] each; for (n in 1:N) each[n] = normal_lpdf(y[n] | a + b[1] * x[n], inv_sqrt(v));",
        ),
        (
            "v ~ inv_gamma(3, 2); a ~ normal(0.5, 2 * s); b ~ normal(0, 2 * s); y ~ normal(a + X * b, s);",
            "real s = sqrt(v);",
        ),
        (PRIORS + "v ~ inv_gamma(3, 2); y ~ line(a + X * b, v);", ""),
    ],
)
def test_a_linear_program_is_recognised(model, derived):
    found = program(VARIANCE, model, derived).evidence("chib", tolerance=0.001)
    assert (
        found.reliable
        and abs(found.log_evidence - linear_truth("2 * s" in model)) < 4 * found.std_error <= 0.004
    )


@pytest.mark.parametrize(
    "parameters, model, words",
    [
        ("", "z ~ bernoulli_logit(a + X * b);", "likelihood is `bernoulli_logit`"),
        ("", "z ~ bernoulli(Phi_approx(a + X * b));", "not that of a probit"),
        ("", "target += 0.5 * bernoulli_lpmf(z | Phi(a + X * b));", "not a count"),
        (VARIANCE, "v ~ cauchy(0, 1); y ~ normal(a + X * b, v);", "`cauchy` prior"),
        (VARIANCE, "v ~ inv_gamma(3, 2); y ~ normal(a + X * b, v);", "prior is not"),
        (VARIANCE, "v ~ inv_gamma(3, 2); y ~ normal(a + a * X * b, sqrt(v));", "not that of a linear"),
    ],
)
def test_another_program_is_refused_with_the_reason(parameters, model, words):
    with pytest.raises(UnsupportedError, match=words):
        program(parameters, PRIORS + model).evidence("chib")


@pytest.mark.parametrize("name", ["lm_generated", "nodal_probit_2", "nodal_probit_4", "nodal_probit_5"])
def test_known_evidences(name):
    path, data, truth = evidence_case(name)
    found = Model(path, data).evidence("chib", tolerance=0.005)
    assert found.reliable and found.log_evidence == pytest.approx(truth["log_evidence"], abs=0.02)
