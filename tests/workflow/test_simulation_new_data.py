"""A new row's prediction does not depend on the other new rows, and the parameters keep their meaning."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import stats

import stanlite

RANDOM = np.random.default_rng(0)
X, G = RANDOM.normal(5, 2, 12), np.arange(12) % 3 + 1
Y = 1 + 0.5 * X + RANDOM.normal(size=12)
NEW = np.array([10.0, 11.0, 13.0])
SD = X.std(ddof=1)
STANDARDISE = "vector standard(vector v) { return (v - mean(v)) / sd(v); }"


def model_of(derived, likelihood="y ~ normal(a + b * z, 1);", data="", parameters="", **more):
    code = f"""functions {{ {STANDARDISE} }} data {{ int N; vector[N] x; vector[N] y; {data} }}
        transformed data {{ {derived} }} parameters {{ real a; real b; {parameters} }}
        model {{ a ~ normal(0, 3); b ~ normal(0, 3); {likelihood} }}"""
    return stanlite.Model(code=code, data={"x": X, "y": Y} | more)


def fitted(*args, **more):
    fit = model_of(*args, **more).sample(seed=1, chains=1, iter_warmup=200, iter_sampling=400)
    return fit, fit.stan_variable("a")[:, None], fit.stan_variable("b")[:, None]


def assert_standard(residuals):
    assert stats.kstest(np.ravel(residuals), "norm").pvalue > 1e-4


pytestmark = pytest.mark.filterwarnings("ignore::stanlite.StanliteWarning")
PREDICTORS = {
    "mean": ("vector[N] z = x - mean(x);", NEW - X.mean()),
    "function": ("vector[N] z = standard(x);", (NEW - X.mean()) / SD),
    "first": ("vector[N] z = x - x[1];", NEW - X[0]),
    "first in a loop": ("vector[N] z; for (n in 1:N) z[n] = x[n] - x[1];", NEW - X[0]),
    "range": ("vector[N] z = 9 * (x - min(x)) / (max(x) - min(x));", 9 * (NEW - X.min()) / np.ptp(X)),
    "sum in a loop": ("real m = 0; for (n in 1:N) m += x[n] / N; vector[N] z = x - m;", NEW - X.mean()),
    "greatest in a loop": (
        "real m = x[1]; for (n in 2:N) if (x[n] > m) m = x[n]; vector[N] z = x - m;",
        NEW - X.max(),
    ),
    "count": ("int c = 0; for (n in 1:N) if (x[n] > 5) c += 1; vector[N] z = x - c;", NEW - (X > 5).sum()),
    "position": ("vector[N] z; for (n in 1:rows(x)) z[n] = 9.0 * n / rows(x);", 9 * np.arange(1, 4) / 12),
    "quantiles": (
        "array[2] real q = quantile(x, {0.25, 0.75}); vector[N] z = x - q[1] - q[2];",
        NEW - np.quantile(X, [0.25, 0.75]).sum(),
    ),
    "columns": (
        """matrix[N, 2] X = append_col(x, 3 * x); vector[N] z = rep_vector(0, N);
        for (k in 1:2) { real m = mean(X[:, k]); z += X[:, k] - m; }""",
        4 * (NEW - X.mean()),
    ),
    "threshold": ("vector[N] z; for (n in 1:N) z[n] = x[n] > mean(x) ? 9 : 0;", np.full(3, 9)),
    "lag": ("vector[N] z = x; for (n in 2:N) z[n] -= x[n - 1];", np.diff(NEW, prepend=0)),
    "running sum": ("vector[N] z = cumulative_sum(x - mean(x));", np.cumsum(NEW - X.mean())),
    "moving sum": ("vector[N] z; for (n in 1:N) z[n] = sum(x[max(1, n - 1):n]);", np.array([10, 21, 24])),
    "recursion": (
        "vector[N] w = x - mean(x); vector[N] z; z[1] = w[1]; for (n in 2:N) z[n] = z[n - 1] + w[n];",
        np.cumsum(NEW - X.mean()),
    ),
    "index": ("vector[N] z = linspaced_vector(N, 1, N);", np.arange(1, 4)),
}


@pytest.mark.parametrize(("derived", "z"), PREDICTORS.values(), ids=PREDICTORS)
def test_summaries_of_predictors_are_held_and_lags_are_not(derived, z):
    fit, a, b = fitted(derived)
    assert_standard(fit.predict({"x": NEW}, 1)["y"] - a - b * z)
    assert_standard(fit.predict({"x": NEW[:1]}, 2)["y"] - a - b * z[:1])


def test_brms_centring_on_any_executor():
    derived = """matrix[N, K - 1] Xc; vector[K - 1] means;
        for (i in 2:K) { means[i - 1] = mean(X[, i]); Xc[, i - 1] = X[, i] - means[i - 1]; }"""
    likelihood = "target += normal_id_glm_lpdf(y | Xc, a, [b, 0.1]', 1);"
    fit, a, b = fitted(derived, likelihood, "int K; matrix[N, K] X;", X=np.c_[X**0, X, X**2])
    new = {"x": NEW, "X": np.c_[NEW**0, NEW, NEW**2]}
    found = fit.predict(new, 1)
    assert_standard(found["y"] - a - b * (NEW - X.mean()) - 0.1 * (NEW**2 - (X**2).mean()))
    assert "mean(X[:, i])" in found.notes[0]
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        assert (fit.predict(new, 1, executor=executor)["y"] == found["y"]).all()


def test_group_means_and_sizes_are_held():
    derived = """int J = max(g); vector[J] m = rep_vector(0, J); vector[J] c = m;
        for (n in 1:N) { m[g[n]] += x[n]; c[g[n]] += 1; } m = m ./ c;"""
    likelihood = "u ~ normal(0, 1); y ~ normal(a + b * (x - m[g]) + u[g], 1);"
    fit, a, b = fitted(derived, likelihood, "array[N] int g;", "vector[max(g)] u;", g=G)
    found = fit.predict({"x": NEW[:2], "g": [1, 1]}, 1)["y"]
    assert_standard(found - a - b * (NEW[:2] - X[G == 1].mean()) - fit.stan_variable("u")[:, :1])


@pytest.mark.parametrize(
    ("derived", "mean", "words"),
    [
        ("vector[N] z = qr_thin_Q(to_matrix(x))[:, 1];", "b * z", "qr_thin_Q"),
        ("vector[N] z = linspaced_vector(N, 0, 1);", "b * z", "linspaced_vector"),
        ("vector[N] z; for (n in 1:N) z[n] = rank(x, n);", "b * z", "rank"),
        *(
            (
                f"array[N] int o = sort_indices_asc(x), k; for (n in 1:N) k[o[n]] = {place};",
                mean,
                "sort_indices",
            )
            for place, mean in [("n", "b * to_vector(k)"), ("1 + (n > 5)", "([0, b]')[k]")]
        ),
        (
            "vector[N] z; for (n in 1:N) { int k = 1; while (k < 3 && x[n] > quantile(x, k / 3.)) k += 1; z[n] = k; }",
            "b * z",
            "x.n. > quantile",
        ),
        ("", "b * x - mean(b * x)", "mean"),
        ("", "gp_exp_quad_cov(to_array_1d(x), 1, exp(b)) * rep_vector(a, N)", "gp_exp_quad_cov"),
    ],
)
def test_what_ties_the_rows_together_is_refused(derived, mean, words):
    fit, *_ = fitted(derived, f"y ~ normal(a + {mean}, 1);")
    with pytest.raises(stanlite.UnsupportedError, match=f"`{words}.* cannot be carried over"):
        fit.predict({"x": NEW})
    assert fit.predict({"x": X}, 1)["y"].shape == (400, 12)


def test_a_marginal_process_says_that_it_does_not_condition():
    kernel = "add_diag(gp_exp_quad_cov(to_array_1d(x), 1, exp(b)), 1)"
    fit, a, _ = fitted("", f"y ~ multi_normal(rep_vector(a, N), {kernel});")
    found = fit.predict({"x": NEW}, 1)
    assert_standard((found["y"][:, :1] - a) / 2**0.5)
    assert "do not condition on the fitted outcomes" in found.notes[0]


def test_summaries_of_outcomes_are_held_but_not_calibrated():
    fit, a, b = fitted("vector[N] w = standard(y);", "w ~ normal(a + b * x, 1);")
    prior = fit.model.simulate(400, 1)
    for found, mean in (
        (fit.predict(seed=1), a + b * X),
        (fit.predict({"x": NEW}, 1), a + b * NEW),
        (prior, prior["a"][:, None] + prior["b"][:, None] * X),
    ):
        assert_standard((found["y"] - Y.mean()) / Y.std(ddof=1) - mean)
        assert "`mean(v)`, `sd(v)`" in found.notes[0]
    with pytest.raises(stanlite.UnsupportedError, match=r"`mean\(v\)`.*would change with each replicate"):
        stanlite.calibrate(fit.model, replicates=5)


def test_a_summary_that_starts_a_recursion():
    likelihood = """vector[N] s; s[1] = sd(y); for (t in 2:N) s[t] = sqrt(1 + 0.3 * y[t - 1]^2 + 0.3 * s[t - 1]^2);
        y ~ normal(a + b * x, s);"""
    fit, a, b = fitted("", likelihood)
    y = fit.predict({"x": NEW}, 1)["y"]
    s = [np.full(400, Y.std(ddof=1))]
    for t in (0, 1):
        s.append(np.sqrt(1 + 0.3 * y[:, t] ** 2 + 0.3 * s[t] ** 2))
    assert_standard((y - a - b * NEW) / np.transpose(s))


def test_a_summary_within_a_long_recursion():
    x = np.resize(X, 600)
    likelihood = """vector[N] m; m[1] = b * x[1]; for (t in 2:N) m[t] = 0.5 * m[t - 1] + b * (x[t] - mean(x));
        y ~ normal(m, 1);"""
    fit, _, b = fitted("", likelihood, x=x, y=x)
    assert_standard(fit.predict({"x": NEW[:2]}, 1)["y"] - b * [10, 5 + 11 - X.mean()])


def test_categories_that_are_counted_from_the_outcomes():
    code = """data { int N; array[N] int y; } transformed data { int K = max(y); }
        parameters { simplex[K] p; } model { y ~ categorical(p); }"""
    fit = stanlite.Model(code=code, data={"y": [1, 1, 1, 2, 3]}).sample(seed=1, iter_sampling=500)
    found = fit.predict({"N": 1}, 1)["y"]
    assert np.bincount(found.ravel())[1:] / 2000 == pytest.approx(np.array([4, 2, 2]) / 8, abs=0.04)


def test_the_number_of_rows_in_a_normalising_constant_follows_the_new_data():
    fit, a, b = fitted("", "target += -0.5 * dot_self((y - a * x) / exp(b)) - N * b;")
    assert_standard((fit.predict({"x": NEW}, 1)["y"] - a * NEW) / np.exp(b))


def test_outcomes_that_are_supplied():
    fit, a, b = fitted("", "m ~ normal(a * x, 1); y ~ normal(b * m, 1);", "vector[N] m;", m=X / 2)
    m = np.array([0.0, 1.0, -4.0])
    found = fit.predict({"x": NEW, "m": m}, 1)
    assert_standard(found["y"] - b * m)
    assert list(found) == ["y"] and "are conditional on the new data's `m`" in found.notes[0]
    for supplied in ({"m": m, "y": m}, {"y": m}):
        found = fit.predict({"x": NEW} | supplied, 1)
        assert_standard([found["m"] - a * NEW, found["y"] - b * found["m"]])
        assert found.observed.keys() == supplied.keys() and "not conditional" in found.notes[0]


def test_inflated_counts_far_from_the_data():
    likelihood = """for (n in 1:N) {
        if (k[n] == 0) target += log_mix(0.3, 0, neg_binomial_2_log_lpmf(0 | a + b * x[n], 4));
        else target += log(0.7) + neg_binomial_2_log_lpmf(k[n] | a + b * x[n], 4); }"""
    fit, a, b = fitted("", likelihood, "array[N] int k;", k=[0, 3, 2, 0, 5, 1, 4, 0, 2, 3, 3, 2])
    k = fit.predict({"x": [11.0], "y": [0]}, 1)["k"]
    law = stats.nbinom(4, 4 / (4 + np.exp(a + 11 * b)))
    low, high = np.where(k > 0, 0.3 + 0.7 * law.cdf(k - 1), 0), 0.3 + 0.7 * law.cdf(k)
    assert_standard(stats.norm.ppf(np.random.default_rng(1).uniform(low, high)))


@pytest.mark.parametrize("code", [-99.0, np.inf])
def test_codes_for_missing_values_are_not_plotted(code, tmp_path):
    pytest.importorskip("matplotlib")
    from stanlite.plots.canvas import detached

    y = np.where(G == 1, code, Y)
    fit, *_ = fitted(
        "", "for (n in 1:N) if (seen[n]) y[n] ~ normal(a + b, 1);", "array[N] int seen;", y=y, seen=G != 1
    )
    fit.predict(seed=1).save(tmp_path / "p.stanlite")
    found = stanlite.load(tmp_path / "p.stanlite")
    with detached():
        axes = stanlite.plots.predictive(found, statistic="mean").axes
    assert axes[0].get_xlim()[0] > -20
    assert axes[1].lines[0].get_xdata()[0] == pytest.approx(Y[G != 1].mean())


def test_arviz_groups_have_the_same_names():
    pytest.importorskip("arviz")
    data = fitted("vector[N] ly = log(y);", "ly ~ normal(a + b * x / 9, 1);")[0].to_arviz()
    for group in (data.observed_data, data.posterior_predictive, data.prior_predictive):
        np.testing.assert_allclose(group["ly"], np.log(group["y"]))


@pytest.mark.parametrize(
    ("likelihood", "parameters", "words"),
    [
        (
            "for (n in 1:N) target += normal_lpdf(y[n] | a, 1) - normal_lccdf(x[n] - 9 | a, 1);",
            "",
            "if this is a truncation",
        ),
        ("y - t ~ lognormal(a, 1);", "real<lower=0, upper=min(y)> t;", "bound made from the outcomes `y`"),
    ],
)
def test_hints(likelihood, parameters, words):
    with pytest.raises(stanlite.UnsupportedError, match=words):
        model_of("", likelihood, parameters=parameters).simulate(20, 1)


def test_a_likelihood_that_is_switched_off_is_noted():
    model = model_of("", "if (!prior_only) y ~ normal(a, 1);", "int prior_only;", prior_only=1)
    assert "no outcomes are simulated" in model.simulate(20, 1).notes[0]
