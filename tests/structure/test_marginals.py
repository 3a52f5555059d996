"""An embedded Laplace approximation is a likelihood, in `explain` and in inference."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import stanlite

FUNCTIONS = """
matrix level(real s, int n) { return rep_matrix(square(s), n, n); }
real gaussian(vector t, vector y, vector x) { return normal_lpdf(y | t + x, 1); }
real centred(vector t, vector y, vector x) { return normal_lpdf(t | y, 1); }
real by_hand(vector t, array[] int k, array[] int g) { return dot_product(to_vector(k), t[g]) - sum(exp(t[g])); }
real with_prior(vector t, vector y, real s) { return normal_lpdf(y | t, 1) + normal_lpdf(s | 0, 1); }
real wrapped(vector y, vector x, real s) { return laplace_marginal(gaussian, (y, x), 1, level, (s, size(y))); }
real own_lpdf(vector y, vector x, real s) { return wrapped(y, x, s); }
"""
DATA = {"N": 3, "y": [1.5, 0.4, 2.6], "x": [0.1, -0.3, 0.5], "k": [3, 0, 5], "g": [1, 2, 3]}


def model(statement, tail="", **settings):
    code = f"""functions {{ {FUNCTIONS} }}
        data {{ int N; vector[N] y; vector[N] x; array[N] int k; array[N] int g; }}
        parameters {{ real<lower=0> s; }}
        model {{ s ~ normal(0, 2); {statement} }} {tail}"""
    return stanlite.Model(code=code, data=DATA, **settings)


def marginal(likelihood):
    return f"target += laplace_marginal({likelihood}, 1, level, (s, N));"


@pytest.mark.parametrize(
    ("statement", "observed"),
    [
        (marginal("gaussian, (y, x)"), "y"),
        (marginal("centred, (y, x)"), "y"),
        (marginal("by_hand, (k, g)"), "k"),
        ("tuple(vector[N], vector[N]) both = (y, s * y);" + marginal("gaussian, both"), "y"),
        ("target += wrapped(y, x, s);", "y"),
        ("y ~ own(x, s);", "y"),
        ("k ~ laplace_marginal_poisson_log(g, x, 1, level, (s, N));", "k"),
    ],
)
def test_the_scored_data_are_observed(statement, observed):
    built = model(statement)
    words = built.explain()
    assert words.startswith(f"observed: {observed}\n")
    assert "doubt" not in words and "the likelihood is itself a Laplace approximation" in words
    assert built.log_prior({"s": 0.7}) == pytest.approx(stats.norm.logpdf(0.7, 0, 2))


def test_a_prior_inside_the_likelihood_is_a_doubt():
    assert (
        "mixes densities of parameters with those of outcomes"
        in model(marginal("with_prior, (y, s)")).explain()
    )


def test_inference_matches_the_exact_marginal():
    def joint(s):
        likelihood = stats.multivariate_normal.pdf(DATA["y"], DATA["x"], s**2 + np.eye(3))
        return likelihood * stats.halfnorm.pdf(s, scale=2)

    evidence = integrate.quad(joint, 0, 20)[0]
    draw = "generated quantities { vector[N] t = laplace_latent_rng(gaussian, (y, x), 1, level, (s, N)); }"
    built = model(marginal("gaussian, (y, x)"), draw)
    result = built.evidence()
    assert result.log_evidence == pytest.approx(np.log(evidence), abs=0.01)
    assert any("itself a Laplace approximation" in note for note in result.notes)
    plain = model("y ~ multi_normal(x, add_diag(level(s, N), 1));").evidence()
    assert result.observations == plain.observations
    assert not any("Laplace approximation" in note for note in plain.notes)

    mode = optimize.minimize_scalar(lambda s: -joint(s), bounds=(0.1, 5)).x
    assert built.optimize(seed=1).stan_variable("s") == pytest.approx(mode, abs=1e-3)

    total = np.sum(DATA["y"]) - np.sum(DATA["x"])
    mean = integrate.quad(lambda s: joint(s) * total / (3 + s**-2), 0, 20)[0] / evidence
    latent = built.sample(seed=1, chains=2, adapt_delta=0.95, show_progress=False).stan_variable("t")
    assert latent.mean() == pytest.approx(mean, abs=0.07)
    assert np.ptp(latent, axis=1).max() < 1e-5  # The covariance has rank 1.
