"""Distributions of vectors and matrices against SciPy, and their generators against marginal CDFs."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import betaln

import stanlite
from stanlite import StanliteError
from tests.support.containers import POOL, VALUES, assert_gradient, assert_value, evaluate

s, t, u, v, w, p, r = (getattr(VALUES, name) for name in "stuvwpr")
A, B, X, S, T, L, M, C, F = (getattr(VALUES, name) for name in "ABXSTLMCF")
us, rs, ps = VALUES.us, VALUES.rs, VALUES.ps


def normal(residuals, covariance):
    return np.sum(stats.multivariate_normal(cov=covariance).logpdf(residuals))


def student(residuals):
    return np.sum(stats.multivariate_t(shape=S, df=s).logpdf(residuals))


def lkj(eta):
    """Of C, normalised by equation 16 of Lewandowski, Kurowicka and Joe (2009)."""
    shapes = {k: eta + (2 - k) / 2 for k in (1, 2)}
    log_volume = sum((3 - k) * ((2 * b - 1) * np.log(2) + betaln(b, b)) for k, b in shapes.items())
    return (eta - 1) * np.linalg.slogdet(C)[1] - log_volume


def dynamic_linear(noise):
    """Of the two columns of X, from their joint normal distribution."""
    first = B @ T @ B.T + C
    states = np.block([[first, first @ B.T], [B @ first, B @ first @ B.T + C]])
    observe = np.kron(np.eye(2), A.T)
    residuals = X.ravel(order="F") - observe @ np.r_[B @ u, B @ B @ u]
    return normal(residuals, observe @ states @ observe.T + np.kron(np.eye(2), noise))


FACTOR_JACOBIAN = 3 * np.log(2) + np.log(np.diag(L)) @ [3, 2, 1]
DENSITIES = {
    "multi_normal_lpdf(u | r, S)": normal(u - r, S),
    "multi_normal_lpdf(us | v, S)": normal(us - v, S),
    "multi_normal_lpdf(r | us, S)": normal(r - us, S),
    "multi_normal_cholesky_lpdf(u | v, L)": normal(u - v, S),
    "multi_normal_cholesky_lpdf(rs | us, L)": normal(rs - us, S),
    "multi_normal_prec_lpdf(u | v, S)": normal(u - v, np.linalg.inv(S)),
    "multi_normal_prec_lpdf(rs | v, S)": normal(rs - v, np.linalg.inv(S)),
    "multi_student_t_lpdf(u | s, v, S)": student(u - v),
    "multi_student_t_cholesky_lpdf(us | s, r, L)": student(us - r),
    "multi_gp_lpdf(A | S, w)": sum(normal(row, S / weight) for row, weight in zip(A, w, strict=True)),
    "multi_gp_cholesky_lpdf(X' | L, w[1:2])": normal(X[:, 0], S / w[0]) + normal(X[:, 1], S / w[1]),
    "dirichlet_lpdf(p | w)": stats.dirichlet(w).logpdf(p),
    "dirichlet_lpdf(ps | w')": stats.dirichlet(w).logpdf(ps.T).sum(),
    "dirichlet_lpdf(p | ps)": sum(stats.dirichlet(alpha).logpdf(p) for alpha in ps),
    "wishart_lpdf(S | s + 2, T)": stats.wishart(s + 2, T).logpdf(S),
    "inv_wishart_lpdf(S | s + 2, T)": stats.invwishart(s + 2, T).logpdf(S),
    "wishart_cholesky_lpdf(L | s + 2, M)": stats.wishart(s + 2, T).logpdf(S) + FACTOR_JACOBIAN,
    "inv_wishart_cholesky_lpdf(L | s + 2, M)": stats.invwishart(s + 2, T).logpdf(S) + FACTOR_JACOBIAN,
    "lkj_corr_lpdf(C | s)": lkj(s),
    "lkj_corr_lpdf(C | 1)": -np.log(np.pi**2 / 2),
    "lkj_corr_cholesky_lpdf(F | t)": lkj(t) + np.log(F[1, 1]),
    "lkj_cov_lpdf(S | u, w, s)": lkj(s) + stats.lognorm(w, scale=np.exp(u)).logpdf(np.diag(S) ** 0.5).sum(),
    "gaussian_dlm_obs_lpdf(X | A, B, S, C, u, T)": dynamic_linear(S),
    "gaussian_dlm_obs_lpdf(X | A, B, w, C, u, T)": dynamic_linear(np.diag(w)),
}
EDGES = {
    "multi_normal_lpdf(us[1:0] | v, S)": 0,
    "multi_normal_lpdf(us[1:2] | v, S)": normal(us[:2] - v, S),
    "multi_normal_lpdf(rep_array(u, 6) | v, S)": 6 * normal(u - v, S),
    "multi_normal_lpdf({[1, 2], [2, 4], [3, 6]} | [0, 1], S[1:2, 1:2])": normal(
        [[1, 1], [2, 3], [3, 5]], S[:2, :2]
    ),
    "multi_student_t_cholesky_lpdf(u | s, rs[1:0], L)": 0,
    "dirichlet_lpdf(ps[1:0] | w)": 0,
    "lkj_corr_cholesky_lpdf([[1]] | s)": 0,
    "multi_normal_cholesky_lpdf(u | v, L + 9 * [[0, 1, 1], [0, 0, 1], [0, 0, 0]])": normal(u - v, S),
    "gaussian_dlm_obs_lpdf(X | A, B, 0 * S, C, u, T)": dynamic_linear(0 * S),
}
REFUSED = {
    "multi_normal_lpdf(u | v[1:2], S)": "must be equal",
    "multi_normal_lpdf(us | rs[1:2], S)": "must be equal",
    "multi_normal_cholesky_lpdf(us | v, L[1:2, 1:2])": "must be equal",
    "multi_normal_cholesky_lpdf(u | v, X)": "must be square",
    "multi_normal_cholesky_lpdf(us | v, S)": "not lower triangular",
    "multi_normal_lpdf(u | v, A)": "not symmetric",
    "multi_normal_prec_lpdf(u | v, -S)": "not positive definite",
    "multi_normal_lpdf(u | v / 0, S)": "must be finite",
    "multi_student_t_lpdf(u | 0, v, S)": "must be positive",
    "multi_gp_lpdf(X | S, w)": "must be equal",
    "dirichlet_lpdf(w | w)": "sum to 1",
    "dirichlet_lpdf(p | -w)": "must be positive",
    "dirichlet_lpdf(ps | w[1:2])": "must be equal",
    "wishart_lpdf(S | 2, T)": "greater than the number of rows",
    "inv_wishart_lpdf(S | 4, T[1:2, 1:2])": "must be equal",
    "lkj_corr_lpdf(S | 2)": "must be 1",
    "lkj_corr_cholesky_lpdf(F | 0)": "must be positive",
    "gaussian_dlm_obs_lpdf(X | A, B, w, -C, u, T)": "not positive semi-definite",
}


@pytest.mark.parametrize("expression", DENSITIES | EDGES)
def test_value(expression):
    assert_value(expression, (DENSITIES | EDGES)[expression])


@pytest.mark.parametrize("expression", DENSITIES)
def test_gradient(expression):
    assert_gradient(tuple(DENSITIES), expression)


@pytest.mark.parametrize("expression", REFUSED)
def test_bad_argument_is_refused(expression):
    with pytest.raises(StanliteError, match=REFUSED[expression]):
        evaluate(expression)


def declare(names):
    return " ".join(POOL[name][0].format(name) + ";" for name in names)


def values_of(names):
    return {name: POOL[name][2] for name in names}


@pytest.mark.parametrize(
    ("statement", "data", "parameter", "expected"),
    [
        ("us ~ multi_normal(v, S)", ["us", "S"], "v", normal(us - v, S) - 5 * normal(0 * v, S)),
        ("us ~ multi_normal(v, S)", ["us", "v"], "S", normal(us - v, S) + 7.5 * np.log(2 * np.pi)),
        ("p ~ dirichlet(w)", ["w"], "p", (w - 1) @ np.log(p)),
        ("F ~ lkj_corr_cholesky(s)", ["s"], "F", np.log(np.diag(F))[1:] @ [2 * s - 1, 2 * s - 2]),
    ],
)
def test_propto_drops_what_stan_drops(statement, data, parameter, expected):
    code = f"data {{ {declare(data)} }} parameters {{ {declare([parameter])} }} model {{ {statement}; }}"
    model = stanlite.Model(code=code, data=values_of(data))
    point = model.unconstrain(values_of([parameter]))
    assert model.log_density(point, jacobian=False, propto=True) == pytest.approx(expected, rel=1e-10)


def test_observed_vectors_give_the_gradient_of_their_sum():
    declarations = f"data {{ {declare(['us'])} }} parameters {{ {declare(['v', 'S'])} }}"
    found, expected = (
        stanlite.Model(
            code=f"{declarations} model {{ {statement}; }}", data=values_of(["us"])
        ).log_density_gradient(np.linspace(-1, 1, 9))[1]
        for statement in ("us ~ multi_normal(v, S)", "for (y in us) y ~ multi_normal(v, S)")
    )
    np.testing.assert_allclose(found, expected, rtol=1e-11)


# A real function of one draw, and its distribution. Each mixes all the draw's elements, or tests the last.
SPREAD, INVERSE_SPREAD = u @ S @ u, u @ np.linalg.solve(S, u)
CORRELATION = stats.beta(s + 1, s + 1, loc=-1, scale=2)
DRAWS = {
    "u' * multi_normal_rng(v, S)": stats.norm(u @ v, SPREAD**0.5),
    "u' * multi_normal_cholesky_rng(rs, L)[4]": stats.norm(u @ rs[3], SPREAD**0.5),
    "u' * multi_student_t_rng(s, us, S)[2]": stats.t(s, u @ us[1], SPREAD**0.5),
    "u' * multi_student_t_cholesky_rng(s, r, L)": stats.t(s, u @ r, SPREAD**0.5),
    "dirichlet_rng(w)[1]": stats.beta(w[0], w[1] + w[2]),
    "quad_form(wishart_rng(s + 2, S), u)": stats.chi2(s + 2, scale=SPREAD),
    "dot_self(u' * wishart_cholesky_rng(s + 2, L))": stats.chi2(s + 2, scale=SPREAD),
    "quad_form(inv_wishart_rng(s + 2, S), u)": stats.invgamma(s / 2, scale=SPREAD / 2),
    "dot_self(inv_wishart_cholesky_rng(s + 2, L) \\ u)": stats.chi2(s + 2, scale=INVERSE_SPREAD),
    "lkj_corr_rng(4, s)[4, 3]": CORRELATION,
    "lkj_corr_cholesky_rng(4, s)[2, 1]": CORRELATION,
}


@pytest.fixture(scope="module")
def draws():
    names = ["s", "u", "v", "w", "r", "us", "rs", "S", "L"]
    code = f"""
        data {{ {declare(names)} }}
        parameters {{ real x; }}
        model {{ x ~ std_normal(); }}
        generated quantities {{ row_vector[{len(DRAWS)}] drawn = [{", ".join(DRAWS)}]; }}
    """
    fit = stanlite.Model(code=code, data=values_of(names)).sample(chains=1, iter_sampling=4000, seed=1)
    return dict(zip(DRAWS, fit.stan_variable("drawn").T, strict=True))


@pytest.mark.parametrize("expression", DRAWS)
def test_generator_follows_its_distribution(expression, draws):
    assert stats.kstest(draws[expression], DRAWS[expression].cdf).pvalue > 1e-3


def test_lkj_cov_keeps_the_constant_of_its_lognormals():
    code = "parameters { vector[2] mu; } model { identity_matrix(2) ~ lkj_cov(mu, [1, 1]', 2); }"
    found = stanlite.Model(code=code).log_density([0.3, -0.4], propto=True)
    assert found == pytest.approx(stats.norm.logpdf([0.3, -0.4]).sum())
