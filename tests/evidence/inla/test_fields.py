"""The marginal density of θ, against dense algebra on the compiled density and against closed forms."""

import math

import numpy as np
import pytest
from scipy import optimize, special, stats

import stanlite
from stanlite.evidence.methods.inla.joint import structured_field
from stanlite.evidence.methods.inla.opaque import OpaqueField
from stanlite.inference.nested_laplace.field.marginal import FieldMarginal
from stanlite.numerics.logs import parameter_of_each
from stanlite.numerics.normal_approximation import Normal

N = 60
EVERY = np.arange(N)
DATA = {"N": N, "y": np.cos(EVERY), "k": EVERY % 3, "x": np.sin(3 * EVERY), "g": EVERY % 6 + 1}
WALK = "u[1] ~ std_normal(); u[2:N] ~ normal(r * u[1:N - 1], s);"
ICAR = "target += -0.5 * dot_self(u[2:N] - u[1:N - 1]);"
COUNTS = "k ~ poisson_log(h);"


def marginal_of(parameters, model, opaque=False):
    """With the hyperparameters `r` and `s`, which come first."""
    code = f"""data {{ int N; vector[N] y; array[N] int k; vector[N] x; array[N] int g; }}
    parameters {{ real r; real<lower=0> s; {parameters} }} model {{ {model} }}"""
    built = stanlite.Model(code=code, data=DATA)
    names = tuple(dict.fromkeys(parameter_of_each(built._density).tolist()))[2:]
    if opaque:
        field = OpaqueField(built._density, names, np.zeros(built.dim), np.random.default_rng(0))
    else:
        field = structured_field(built._density, names)
    return built, FieldMarginal(field, np.zeros(field.subspace.size), True)


def dense_laplace(model, theta):
    """With the Hessian by differences of the gradient."""

    def slopes(x):
        return model.log_density_gradient(np.hstack([np.tile(theta, (len(x), 1)), x]))[1][:, 2:]

    def hessian(x):
        steps = 1e-5 * np.eye(len(x))
        return (slopes(x + steps) - slopes(x - steps)) / 2e-5

    x = optimize.minimize(
        lambda x: -model.log_density(np.append(theta, x), on_reject="-inf"),
        np.zeros(model.dim - 2),
        jac=lambda x: -slopes(x[None])[0],
        hess=lambda x: -hessian(x),
        method="trust-exact",
        tol=1e-9,
    ).x
    return model.log_density(np.append(theta, x)) - np.linalg.slogdet(-hessian(x) / math.tau)[1] / 2


@pytest.mark.parametrize(
    ("parameters", "model", "opaque"),
    [
        ("vector[N] u; real m;", WALK + "m ~ normal(1, 2); y ~ normal(u + m * x, s^2);", False),
        ("vector[6] u;", "u ~ std_normal(); exp(y) ~ lognormal(r + s * u[g] .* x, s);", False),
        ("vector[N] u;", WALK + "k ~ neg_binomial_2_log(u, 1 + s);", False),
        ("vector<lower=0, upper=1>[N] u;", "u ~ beta(2 + r, s); k ~ binomial(3, u);", False),
        ("vector<lower=r>[N] u;", "u - r ~ gamma(3, s); k ~ poisson(u);", False),
        ("vector<offset=r, multiplier=s>[N] u;", "u ~ normal(r, s); k ~ poisson_log(u);", False),
        (
            "vector[N] u;",
            "vector[N] h = s * u; for (t in 2:N) h[t] += r * h[t - 1] + 0.1; u ~ std_normal();" + COUNTS,
            False,
        ),
        (
            "vector[N] u;",
            "vector[N] h = r + 0.01 * s * cumulative_sum(cumulative_sum(u)); u ~ std_normal();" + COUNTS,
            False,
        ),
        ("vector[N] u;", ICAR + "sum(u) ~ normal(0, 0.1); vector[N] h = r + s * u;" + COUNTS, False),
        ("sum_to_zero_vector[N] u;", ICAR + "vector[N] h = r + s * u;" + COUNTS, False),
        ("sum_to_zero_vector[6] u;", "u ~ normal(0, s); vector[N] h = r + u[g];" + COUNTS, False),
        (
            "array[6] vector[2] u;",
            "u ~ multi_normal([r, 0]', [[s, r], [r, 2]]); for (n in 1:N) y[n] ~ normal(u[g[n], 1], exp(u[g[n], 2]));",
            False,
        ),
        (
            "vector[6] u;",
            "u ~ normal(0, s); for (n in 1:N) k[n] + 1 ~ ordered_logistic(u[g[n]], [-r, r]');",
            False,
        ),
        (
            "vector[N] u;",
            "vector[N] h = cholesky_decompose(add_diag(gp_exp_quad_cov(to_array_1d(x), s, r), 0.1)) * u;"
            "u ~ std_normal();" + COUNTS,
            False,
        ),
        ("vector[N] u;", WALK + "k ~ poisson_log(u);", True),
    ],
)
def test_laplaces_approximation_and_its_gradient(parameters, model, opaque):
    model, marginal = marginal_of(parameters, model, opaque)
    thetas, steps = np.array([[0.4, -0.3], [0.6, 0.1]]), 1e-4 * np.eye(2)
    values, gradients = marginal.laplace_and_gradients(thetas)
    assert values == pytest.approx([dense_laplace(model, theta) for theta in thetas], abs=1e-5)
    slopes = [(marginal.laplace(theta + steps) - marginal.laplace(theta - steps)) / 2e-4 for theta in thetas]
    np.testing.assert_allclose(gradients, slopes, rtol=1e-4, atol=2e-3)


def assert_unbiased(marginal, theta, truth, name, count=2500):
    random = np.random.default_rng(0)
    marginal.tune([Normal(theta, 0.1 * np.eye(2))], random)
    ratios = np.exp(marginal.estimates(np.tile(theta, (count, 1)), random).values - truth)
    error = ratios.std() / math.sqrt(count)
    assert marginal.correction.name == name and abs(ratios.mean() - 1) < 4 * error + 1e-4 < 0.06
    assert abs(marginal.laplace(theta[None])[0] - truth) > 4 * error


def test_bounded_effects_are_integrated_by_quadrature():
    marginal = marginal_of("vector<lower=0, upper=1>[N] u;", "u ~ beta(r, s); k ~ binomial(3, u);")[1]
    truth = stats.betabinom(3, 0.6, 2).logpmf(DATA["k"]).sum() + math.log(2)
    assert_unbiased(marginal, np.array([0.6, math.log(2)]), truth, "by quadrature")


def test_blocks_of_two_are_integrated_by_quadrature():
    model = "u ~ normal(0, s); v ~ normal(0, r); k ~ poisson_log(u + x .* v);"
    marginal, (z, weights) = (
        marginal_of("vector[N] u; vector[N] v;", model)[1],
        special.roots_hermitenorm(150),
    )
    masses = stats.poisson.pmf(DATA["k"][:, None], np.exp(np.hypot(1, 1.5 * DATA["x"])[:, None] * z))
    assert_unbiased(
        marginal, np.array([1.5, 0.0]), np.log(masses @ weights / weights.sum()).sum(), "by quadrature"
    )


def filtered(step, first):
    """The Poisson counts' evidence, for states on a grid with this density of a step and of the first."""
    h, width = np.linspace(-9, 6, 400, retstep=True)
    moves, mass, total = step(h[:, None], h) * width, first(h) * width, 0.0
    for count in DATA["k"]:
        mass = mass * stats.poisson.pmf(count, np.exp(h))
        total, mass = total + math.log(mass.sum()), moves @ mass / mass.sum()
    return total


@pytest.mark.parametrize(
    ("model", "opaque", "name"),
    [
        (WALK + "k ~ poisson_log(u);", False, "by sequential Monte Carlo"),
        (
            "vector[N] h = u; for (t in 2:N) h[t] += r * h[t - 1]; u ~ std_normal();" + COUNTS,
            False,
            "by sequential Monte Carlo",
        ),
        (WALK + "k ~ poisson_log(u);", True, "by importance sampling"),
    ],
)
def test_a_series_is_corrected_without_bias(model, opaque, name):
    truth = filtered(lambda new, old: stats.norm.pdf(new, 0.7 * old), stats.norm.pdf)
    marginal = marginal_of("vector[N] u;", model, opaque)[1]
    assert_unbiased(marginal, np.array([0.7, 0.0]), truth, name, 8000 if opaque else 2500)


@pytest.mark.parametrize(
    ("parameters", "model"),
    [
        ("sum_to_zero_vector[N] u;", ""),
        ("vector[N] u;", f"sum(u) ~ normal(0, 1e-3); target += 0.5 * log({N});"),
    ],
)
def test_a_constrained_field_is_corrected_without_bias(parameters, model):
    """A flat level frees the walk from its constraint: h = m + u has the volume of m times the root of N."""
    walk = ICAR + f"vector[N] h = m + u; target += 0.5 * log({N}) - 0.5 * (N - 1) * log(2 * pi());" + COUNTS
    truth = filtered(stats.norm.pdf, np.ones_like)
    assert_unbiased(
        marginal_of(parameters + "real m;", walk + model)[1], np.zeros(2), truth, "by sequential Monte Carlo"
    )
