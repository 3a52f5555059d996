"""Each program's points against SciPy's densities."""

import numpy as np
import pytest
from scipy import special, stats

import stanlite
from stanlite.errors import UnsupportedError

N = 6
RANDOM = np.random.default_rng(1)
x, y, z = RANDOM.normal(size=N), RANDOM.uniform(0.5, 3, N), RANDOM.normal(size=N)
k, cut = np.array([0, 2, 0, 1, 5, 0]), np.array([0, 1, 0, 0, 1, 0])
Y, X = RANDOM.normal(size=(N, 2)), RANDOM.normal(size=(N, 2))
order = np.array([3, 1, 2, 6, 5, 4])
DATA = {
    "N": N,
    "x": x,
    "y": y,
    "z": z,
    "k": k,
    "cut": cut,
    "Y": Y,
    "M": Y,
    "X": X,
    "order": order,
    "U": 3.5,
    "C": N,
}
POINTS = np.array([[0.3, -0.2, 0.4, 0.1], [-0.5, 0.6, -0.3, -0.7], [0.2, 0.1, 0.9, 0.5]])
a, b = POINTS[:, :1], POINTS[:, 1:2]
s, p = np.exp(POINTS[:, 2:3]), special.expit(POINTS[:, 3:])
mu = a + b * x
normal = stats.norm.logpdf


def points_of(model, functions="", derived="", more="", observed=None):
    code = f"""functions {{ {functions} }}
        data {{
          int N; vector[N] x; vector[N] y; vector[N] z; array[N] int k; array[N] int cut; array[N] vector[2] Y;
          matrix[N, 2] M; matrix[N, 2] X; array[N] int order; real U; int C;
        }}
        transformed data {{ {derived} }}
        parameters {{ real a; real b; real<lower=0> s; real<lower=0, upper=1> p; {more} }}
        model {{
          vector[N] mu = a + b * x; a ~ std_normal(); b ~ std_normal(); s ~ exponential(1); p ~ beta(2, 2);
          {model}
        }}"""
    built = stanlite.Model(code=code, data=DATA, observed=observed)
    points = np.pad(POINTS, ((0, 0), (0, built.dim - 4)))
    return built._density.likelihood.pointwise(points)


def zero_inflated():
    counts = np.log1p(-p) + stats.poisson.logpmf(k, np.exp(mu))
    return np.where(k == 0, np.logaddexp(np.log(p), counts), counts)


def hurdle():
    return np.where(k == 0, np.log(p), np.log1p(-p) + stats.poisson.logpmf(k, s) - stats.poisson.logsf(0, s))


def bivariate():
    laws = [
        stats.multivariate_normal(point[:2], [[1 + v, 0.5], [0.5, 1]])
        for point, v in zip(POINTS, s[:, 0], strict=True)
    ]
    return np.array([law.logpdf(Y) for law in laws])


PARTIAL = """real part(array[] int seq, int start, int end, vector y, vector mu, real s) {
  real ptarget = 0; ptarget += normal_lpdf(y[start:end] | mu[start:end], s); return ptarget; }"""
ZIP = """real zip_lpmf(int y, real eta, real zi) {
  if (y == 0) return log_sum_exp(bernoulli_lpmf(1 | zi), bernoulli_lpmf(0 | zi) + poisson_log_lpmf(0 | eta));
  else return bernoulli_lpmf(0 | zi) + poisson_log_lpmf(y | eta); }"""
SUMMED = """real mine_lpdf(vector y, vector mu, real s) {
  return -0.5 * dot_self(y - mu) / square(s) - rows(y) * (log(s) + 0.5 * log(2 * pi())); }"""
PLAIN, CUT = normal(y, mu, s), normal(y, mu, s) - stats.norm.logsf(0, mu, s)
MIXED = np.logaddexp(np.log(p) + normal(y, a, s), np.log1p(-p) + normal(y, b, s))
CENSORED = np.where(cut, stats.norm.logsf(3.5, mu, s), PLAIN)

SEPARABLE = {
    "vectorised": ("y ~ normal(mu, s);", {}, {"y": PLAIN}),
    "shuffled": ("y[order] ~ normal(mu[order], s);", {}, {"y": PLAIN}),
    "glm": (
        "k ~ neg_binomial_2_log_glm(X, 1, [a, b]', s);",
        {},
        {"k": stats.nbinom.logpmf(k, s, s / (s + np.exp(1 + POINTS[:, :2] @ X.T)))},
    ),
    "categories": (
        "c ~ categorical_logit_glm(X, [0, 0]', [[0, a], [0, b]]);",
        {"derived": "array[N] int c; for (n in 1:N) c[n] = cut[n] + 1;"},
        {"c": stats.bernoulli.logpmf(cut, special.expit(POINTS[:, :2] @ X.T))},
    ),
    "matrix": (
        "to_vector(M) ~ normal(a, s);",
        {},
        {"M": normal(Y, a[..., None], s[..., None])},
    ),
    "mixture": (
        "for (n in 1:N) target += log_mix(p, normal_lpdf(y[n] | a, s), normal_lpdf(y[n] | b, s));",
        {},
        {"y": MIXED},
    ),
    "stored": (
        """vector[N] lp; for (n in 1:N) { vector[2] lps = [log(p), log1m(p)]';
           lps[1] += normal_lpdf(y[n] | a, s); lps[2] += normal_lpdf(y[n] | b, s); lp[n] = log_sum_exp(lps); }
           target += sum(lp);""",
        {},
        {"y": MIXED},
    ),
    "truncated": ("y ~ normal(mu, s) T[0, ];", {}, {"y": CUT}),
    "truncated twice": (
        "y ~ normal(a, s) T[0, U];",
        {},
        {"y": stats.truncnorm.logpdf(y, -a / s, (3.5 - a) / s, a, s)},
    ),
    "truncated far from the mean": (
        "y ~ normal(mu - 200, s) T[0, U];",
        {},
        {"y": stats.truncnorm.logpdf(y, (200 - mu) / s, (203.5 - mu) / s, mu - 200, s)},
    ),
    "truncated beyond the support": (
        "y ~ exponential(s) T[-U, U];",
        {},
        {"y": stats.truncexpon.logpdf(y, 3.5 * s, scale=1 / s)},
    ),
    "censored to an interval": (
        "for (n in 1:N) target += log_diff_exp(normal_lcdf(U | mu[n], s), normal_lcdf(y[n] | mu[n], s));",
        {},
        {"y": np.log(stats.norm.sf(y, mu, s) - stats.norm.sf(3.5, mu, s))},
    ),
    "truncated by hand": (
        "target += normal_lpdf(y | mu, s) - normal_lccdf(0 | mu, s);",
        {},
        {"y": CUT},
    ),
    "weighted": (
        "for (n in 1:N) target += cut[n] * (normal_lpdf(y[n] | mu[n], s) - normal_lccdf(0 | mu[n], s));",
        {},
        {"y": cut * CUT},
    ),
    "zero-inflated": (
        """for (n in 1:N) if (k[n] == 0) target += log_sum_exp(log(p), log1m(p) - exp(mu[n]));
           else { target += bernoulli_lpmf(0 | p); k[n] ~ poisson_log(mu[n]); }""",
        {},
        {"k": zero_inflated()},
    ),
    "hurdle": (
        "for (n in 1:N) if (k[n] == 0) target += log(p); else { target += log1m(p); k[n] ~ poisson(s) T[1, ]; }",
        {},
        {"k": hurdle()},
    ),
    "user's density": ("for (n in 1:N) k[n] ~ zip(mu[n], p);", {"functions": ZIP}, {"k": zero_inflated()}),
    "user's sum": ("y ~ mine(mu, s);", {"functions": SUMMED}, {"y": PLAIN}),
    "reduce_sum": ("target += reduce_sum(part, order, 1, y, mu, s);", {"functions": PARTIAL}, {"y": PLAIN}),
    "residual": (
        "(y - X * [a, b]') / s ~ std_normal(); target += -N * log(s);",
        {},
        {"y": normal(y, POINTS[:, :2] @ X.T, s)},
    ),
    "logged": (
        "log_y ~ normal(mu, s); target += -sum(log(y));",
        {"derived": "vector[N] log_y = log(y);", "observed": ["y", "log_y"]},
        {"log_y": stats.lognorm.logpdf(y, s, scale=np.exp(mu))},
    ),
    "standardised": (
        "(y - mean(y)) / sd(y) ~ normal(mu, s);",
        {},
        {"y": normal(stats.zscore(y, ddof=1), mu, s)},
    ),
    "Box and Cox": (
        "(y ^ p - 1) / p ~ normal(mu, s); target += (p - 1) * sum(log(y));",
        {},
        {"y": normal((y**p - 1) / p, mu, s) + (p - 1) * np.log(y)},
    ),
    "Box and Cox by a mean": (
        "(y ^ p - 1) / p ~ normal(mu, s); target += N * (p - 1) * mean_log;",
        {"derived": "real mean_log = mean(log(y));"},
        {"y": normal((y**p - 1) / p, mu, s) + (p - 1) * np.log(y)},
    ),
    "truncated in another order": (
        "y[order] ~ normal(mu[order], s); target += -normal_lccdf(0 | mu, s);",
        {},
        {"y": CUT},
    ),
    "a CDF for each case": (
        "y ~ normal(mu, s); target += normal_lcdf(0 | mu, s);",
        {},
        {"y": PLAIN + stats.norm.logcdf(0, mu, s)},
    ),
    "truncated with literal sizes": ("for (n in 1:6) y[n] ~ normal(mu[n], s) T[0, ];", {}, {"y": CUT}),
    "truncated in a helper": (
        "for (n in 1:N) target += cut_off(y[n], mu[n], s);",
        {
            "functions": "real cut_off(real v, real m, real s) {"
            "return normal_lpdf(v | m, s) - normal_lccdf(0 | m, s); }"
        },
        {"y": CUT},
    ),
    "truncated in a second loop": (
        "y ~ normal(mu, s); for (n in 1:N) target += -normal_lccdf(0 | a + b * x[N + 1 - n], s);",
        {},
        {"y": CUT},
    ),
    "truncated by a count": (
        "y ~ normal(a, s); z ~ normal(b, s); target += -N * normal_lccdf(0 | a, s);",
        {},
        {"y": normal(y, a, s) - stats.norm.logsf(0, a, s), "z": normal(z, b, s)},
    ),
    "a local copy": (
        "vector[N] w = y; for (n in 1:N) { real v = w[n]; v ~ normal(mu[n], s); }",
        {},
        {"y": PLAIN},
    ),
    "while": (
        "int n = N; while (n > 0) { (y[n] - mu[n]) / s ~ std_normal(); target += -log(s); n -= 1; }",
        {},
        {"y": PLAIN},
    ),
    "scales in another order": (
        "vector[N] t = exp(mu); (y[order] - a) ./ t[order] ~ std_normal(); target += -sum(log(t));",
        {},
        {"y": normal(y, a, np.exp(mu))},
    ),
    "log scales": (
        "(y - a) ./ exp(mu) ~ std_normal(); target += -sum(mu);",
        {},
        {"y": normal(y, a, np.exp(mu))},
    ),
    "a Jacobian in a second loop": (
        "(y - mu) / s ~ std_normal(); for (n in 1:N) target += -log(s);",
        {},
        {"y": PLAIN},
    ),
    "a formula": (
        "target += -0.5 * dot_self(y - mu) / s - N / 2.0 * log(s) - 0.5 * N * log(2 * pi());",
        {},
        {"y": normal(y, mu, np.sqrt(s))},
    ),
    "sufficient statistics": (
        "target += N * s * log(p) - N * lgamma(s) + (s - 1) * logs - p * total;",
        {"derived": "real total = sum(y); real logs = sum(log(y));", "observed": ["y"]},
        {"y": stats.gamma.logpdf(y, s, scale=1 / p)},
    ),
    "a branch on the outcome": (
        "for (n in 1:N) { if (cut[n]) target += log(p); else target += log1m(p); }",
        {},
        {"cut": stats.bernoulli.logpmf(cut, p)},
    ),
    "repeated data": (
        "w ~ normal(a, s);",
        {"derived": "vector[N] w; for (n in 1:N) w[n] = y[k[n] + 1];"},
        {"w": normal(y[k], a, s)},
    ),
    "part of the data": (
        "w ~ normal(a, s);",
        {"derived": "vector[3] w = y[{5, 1, 2}];"},
        {"w": normal(y[[4, 0, 1]], a, s)},
    ),
    "made-up data": (
        "w ~ normal(a, s);",
        {"derived": "vector[3] w = [3, 1, 2]';"},
        {"w": normal(np.array([3, 1, 2]), a, s)},
    ),
    "censored at several points": (
        "y ~ normal(mu, s); target += normal_lccdf(z | a, s);",
        {},
        {"y": PLAIN, "z": stats.norm.logsf(z, a, s)},
    ),
    "an iteration on parameters": (
        "real r = 1; while (abs(r * r - s) > 1e-14) r = (r + s / r) / 2; y ~ normal(mu, r);",
        {},
        {"y": normal(y, mu, np.sqrt(s))},
    ),
    "survival": (
        "y[{2, 5}] ~ exponential(s); target += exponential_lccdf(y[{1, 3, 4, 6}] | s);",
        {},
        {"y": cut * np.log(s) - s * y},
    ),
    "as an index": (
        "vector[N] chances = log_softmax(mu); for (n in 1:N) target += chances[k[n] + 1];",
        {"observed": ["k"]},
        {"k": special.log_softmax(mu, axis=1)[:, k]},
    ),
    "two variables": (
        "for (n in 1:N) { y[n] ~ normal(mu[n], s) T[0, ]; z[n] ~ normal(b, 1); }",
        {},
        {"y": CUT, "z": normal(z, b)},
    ),
    "two Jacobians": (
        "(y - mu) / s ~ std_normal(); (z - b) / p ~ std_normal(); target += -N * log(p); target += -N * log(s);",
        {},
        {"y": PLAIN, "z": normal(z, b, p)},
    ),
    "multivariate": ("Y ~ multi_normal([a, b], [[1 + s, 0.5], [0.5, 1]]);", {}, {"Y": bivariate()}),
    "censored": (
        "for (n in 1:N) if (cut[n]) target += normal_lccdf(U | mu[n], s); else y[n] ~ normal(mu[n], s);",
        {},
        {"y": CENSORED},
    ),
    "as many censored as seen": (
        "y ~ normal(mu, s); target += C * normal_lccdf(U | a, s);",
        {},
        {"y": PLAIN, "U": np.tile(stats.norm.logsf(3.5, a, s), N)},
    ),
    "branch on a parameter": (
        "for (n in 1:N) if (x[n] < a) y[n] ~ normal(a, s); else { y[n] ~ normal(b, s) T[0, ]; }",
        {},
        {"y": np.where(x < a, normal(y, a, s), normal(y, b, s) - stats.norm.logsf(0, b, s))},
    ),
}


@pytest.mark.parametrize("case", SEPARABLE)
def test_points_are_each_observations_density(case):
    model, parts, expected = SEPARABLE[case]
    found = points_of(model, **parts)
    assert list(found.values) == list(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(found.values[name], values, rtol=1e-9, strict=True)
    assert not found.refusals and not found.warnings


@pytest.mark.parametrize(
    "model",
    [
        "y ~ multi_normal(mu, add_diag(rep_matrix(s, N, N), 1));",
        "target += log_mix(p, normal_lpdf(y | a, s), normal_lpdf(y | b, s));",
        "y ~ normal(mu, s); target += -log(s) * sd(y); // @likelihood",
        "y ~ normal(mu, s); target += log1p(square(a)); // @likelihood",
        "target += -0.5 * dot_product(y, add_diag(rep_matrix(s, N, N), 1) * y); // @likelihood",
        "mean(y) ~ normal(a, s / sqrt(N));",
    ],
)
def test_terms_that_do_not_separate_are_refused_with_their_line(model):
    with pytest.raises(UnsupportedError, match="does not separate by observation") as caught:
        raise points_of(model).refusals["y"]
    assert caught.value.location.text.strip() == model


def test_terms_that_are_matched_by_their_order_alone_have_a_warning():
    found = points_of("target += normal_lpdf(y | a, s);\n target += -log1p_exp(b * z); // @likelihood")
    np.testing.assert_allclose(found.values["y"], normal(y, a, s) - np.logaddexp(0, b * z))
    assert "line 11 are taken to be in the order" in found.warnings[0]


def test_times_and_events_that_are_scored_apart_have_a_warning():
    model = "target += to_vector(cut) .* mu; target += -y .* exp(mu);"
    assert "of the same cases" in points_of(model, observed=["y", "cut"]).warnings[0]


def test_values_that_a_latent_class_ties_are_one_point_with_a_warning():
    found = points_of(
        "for (n in 1:N) target += log_mix(p, normal_lpdf(M[n] | a, s), normal_lpdf(M[n] | b, s));"
    )
    rows = [normal(Y, centre[..., None], s[..., None]).sum(axis=2) for centre in (a, b)]
    np.testing.assert_allclose(found.values["M"], np.logaddexp(np.log(p) + rows[0], np.log1p(-p) + rows[1]))
    assert "6 points for 12 values" in found.warnings[0]


def test_a_time_series_has_its_conditional_densities_with_a_warning():
    found = points_of("y[2:N] ~ normal(a + b * y[1:N - 1], s);")
    np.testing.assert_allclose(found.values["y"], normal(y[1:], a + b * y[:-1], s))
    assert "time series" in found.warnings[0]


def test_a_moving_average_in_residual_form_has_its_conditional_densities():
    found = points_of("vector[N] e = y - a; for (n in 2:N) e[n] -= b * e[n - 1]; e ~ normal(0, s);")
    errors = y - a
    for n in range(1, N):
        errors[:, n] -= b[:, 0] * errors[:, n - 1]
    np.testing.assert_allclose(found.values["y"], normal(errors, 0, s))
    assert "time series" in found.warnings[0]


@pytest.mark.parametrize(
    "model",
    [
        "y[2:N] ~ normal(a, t);",
        "(y[2:N] - a) ./ t ~ std_normal(); target += -sum(log(t));",
        "for (n in 2:N) target += -0.5 * square((y[n] - a) / t[n - 1]) - log(t[n - 1]) - 0.5 * log(2 * pi());",
    ],
)
def test_a_scale_from_earlier_values_goes_with_the_value_that_it_scales(model):
    found = points_of(f"vector[N - 1] t = s + p * y[1:N - 1]; {model}", observed=["y"])
    np.testing.assert_allclose(found.values["y"], normal(y[1:], a, s + p * y[:-1]))


@pytest.mark.parametrize(
    "density", ["exp(normal_lpdf(y[n] | {}, 1))", "exp(-0.5 * square(y[n] - {})) / sqrt(2 * pi())"]
)
def test_a_filter_has_its_predictive_densities(density):
    model = f"""vector[2] f = [0.5, 0.5]'; for (n in 1:N) {{
        f = ([[p, 1 - p], [1 - p, p]] * f) .* [{density.format("a")}, {density.format("b")}]';
        target += log(sum(f)); f /= sum(f); }}"""
    found, chances, expected = points_of(model, observed=["y"]), np.full((3, 2), 0.5), []
    for value in y:
        joint = (p * chances + (1 - p) * chances[:, ::-1]) * stats.norm.pdf(value, POINTS[:, :2])
        expected.append(np.log(joint.sum(1)))
        chances = joint / joint.sum(1, keepdims=True)
    np.testing.assert_allclose(found.values["y"], np.transpose(expected))
    assert "time series" in found.warnings[0]


def test_a_statement_that_cannot_be_followed_is_refused_with_its_line():
    model = "real t = s; while (t > 0.5) { y ~ normal(t, 1); t /= 2; }"
    with pytest.raises(UnsupportedError, match="cannot be followed") as caught:
        points_of(model)
    assert caught.value.location.text.strip() == model


def test_a_term_for_each_row_ties_the_values_of_its_row():
    found = points_of("for (n in 1:N) { 1 ~ bernoulli(p); for (j in 1:2) M[n, j] ~ normal(a, s); }")
    rows = normal(Y, a[..., None], s[..., None]).sum(axis=2)
    np.testing.assert_allclose(found.values["M"], np.log(p) + rows)


def test_parameters_may_be_tuples_and_complex():
    found = points_of(
        "y ~ normal(mu + t.2[1] + get_imag(w), s + t.1);",
        more="tuple(real<lower=1>, vector[2]) t; complex w;",
    )
    np.testing.assert_allclose(found.values["y"], normal(y, mu, s + 2))


def test_missing_values_have_no_points():
    found = points_of("append_row(gaps, y) ~ normal(a, s);", more="vector[2] gaps;")
    assert list(found.values) == ["y"] and "`gaps`" in found.warnings[0]
    np.testing.assert_allclose(found.values["y"], normal(y, a, s))
