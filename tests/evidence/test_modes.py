"""Posteriors with several modes, spikes, symmetries, walls and steps. Each truth is a closed form or a quadrature."""

import itertools
import math
import warnings

import numpy as np
import pytest
from scipy import integrate, special, stats

import stanlite
from benchmarks.evidence import modes as generator
from stanlite.evidence.methods.mixture import by_mixture
from stanlite.evidence.plan import make_plan
from stanlite.evidence.posterior.survey import survey_without_chains


def assert_right(result, truth, key="log_evidence"):
    assert result.verdict == "reliable", result.warnings
    assert abs(getattr(result, key) - truth) < 0.002 + 4.5 * result.std_error


def spike(dim=3, shift=2.0, guard=""):
    y = np.linspace(-1, 1, dim)
    term = f"log_mix(0.5, normal_lpdf(y | b, 1), normal_lpdf(y | b - {shift}, 0.02))"
    code = f"""data {{ int N; vector[N] y; }} parameters {{ vector[N] b; }}
    model {{ {guard} b ~ normal(0, 3); target += {term}; }}"""
    parts = [stats.norm.logpdf(y, m, math.hypot(3, s)).sum() for m, s in ((0, 1), (-shift, 0.02))]
    return (
        stanlite.Model(code=code, data={"y": y}),
        special.logsumexp(parts) - math.log(2),
        special.softmax(parts)[1],
    )


@pytest.mark.parametrize("method", ["auto", "nested", "bridge", "importance", "smc", "ti"])
def test_a_narrow_mode_beside_a_broad_one(method):
    model, truth, _ = spike()
    assert_right(model.evidence(method, 0.02), truth)


@pytest.mark.parametrize("dim", [40, 250, 320])
def test_a_narrow_mode_in_many_dimensions(dim):
    model, truth, share = spike(dim, shift=math.sqrt(9 * math.log(10 / 9)))
    assert 0.05 < share < 0.95
    assert_right(model.evidence(tolerance=0.02), truth)


def test_a_failure_at_far_points_does_not_end_the_search():
    model, truth, _ = spike(guard='if (b[1] > 40 && b[2] < -40) fatal_error("far");')
    assert_right(model.evidence(tolerance=0.02), truth)


@pytest.mark.parametrize(
    ("seed", "form"), [(1, "function"), (11, "mixture"), (21, "function"), (30, "mixture")]
)
def test_random_modes(seed, form):
    posterior = generator.generate(seed)
    assert_right(posterior.model(form).evidence(tolerance=0.02), posterior.log_evidence)


@pytest.mark.parametrize("method", ["laplace", "quadrature", "ikde"])
def test_methods_for_one_mode_say_that_there_are_more(method):
    assert spike()[0].evidence(method, 0.05).verdict == "doubtful"


def test_the_result_says_what_was_searched():
    result = spike()[0].evidence(tolerance=0.05)
    assert 0 < result.searched_volume < 0.02 and any("nested sampling with" in note for note in result.notes)
    code = (
        "data { array[4] int y; } parameters { real a; } model { a ~ normal(0, 1); y ~ bernoulli_logit(a); }"
    )
    model = stanlite.Model(code=code, data={"y": [0, 1, 1, 1]})
    assert model.evidence().searched_volume == 0 and "none, as the density is log-concave" in model.explain()


MIXTURE = """
data { int N; int K; vector[N] y; }
parameters { simplex[K] w; vector[K] mu; }
model {
  w ~ dirichlet(rep_vector(1, K));
  mu ~ normal(0, 10);
  for (n in 1:N) {
    vector[K] terms = log(w);
    for (k in 1:K) terms[k] += normal_lpdf(y[n] | mu[k], 0.3);
    target += log_sum_exp(terms);
  }
}
"""


def mixture_evidence(y, count):
    """The sum over every allocation."""
    terms = []
    for labels in map(np.array, itertools.product(range(count), repeat=len(y))):
        sizes = np.bincount(labels, minlength=count)
        covariance = 0.09 * np.eye(len(y)) + 100.0 * (labels[:, None] == labels)
        chance = special.gammaln(count) + special.gammaln(sizes + 1).sum() - special.gammaln(count + len(y))
        terms.append(chance + stats.multivariate_normal(cov=covariance).logpdf(y))
    return special.logsumexp(terms)


@pytest.mark.parametrize("method", ["auto", "bridge"])
def test_exchangeable_labels_give_an_exact_factor(method):
    y = np.array([-6.1, -5.8, 0.1, 0.3, 7.0, 7.2])
    result = stanlite.Model(code=MIXTURE, data={"K": 3, "y": y}).evidence(method, 0.02)
    assert_right(result, mixture_evidence(y, 3))
    assert any("3 exchangeable labels" in note for note in result.notes)


@pytest.mark.parametrize("method", ["auto", "bridge"])
def test_a_shallow_mode_that_chains_leave_is_not_lost(method):
    y = np.array([-3.1, -2.6, -2.9, 0.2, 0.5, 0.1, -0.3, 3.2, 2.7, 3.6])
    code = """data { vector[10] y; } parameters { vector[2] mu; vector<lower=0>[2] v; real<lower=0, upper=1> p; }
    model { v ~ inv_gamma(2, 1); mu ~ normal(0, 5 * sqrt(v)); p ~ beta(2, 2);
      for (n in 1:10)
        target += log_mix(p, normal_lpdf(y[n] | mu[1], sqrt(v[1])), normal_lpdf(y[n] | mu[2], sqrt(v[2])));
    }"""

    def part(v):
        return stats.multivariate_t(shape=(np.eye(len(v)) + 25) / 2, df=4).logpdf(v) if len(v) else 0.0

    splits = map(np.array, itertools.product([False, True], repeat=10))
    terms = [
        part(y[s]) + part(y[~s]) + special.betaln(2 + s.sum(), 12 - s.sum()) - special.betaln(2, 2)
        for s in splits
    ]
    model = stanlite.Model(code=code, data={"y": y})
    for result in (model.evidence(method, 0.02, seed) for seed in range(4)):
        if method == "auto" or result.reliable:
            assert_right(result, special.logsumexp(terms))


def test_every_labelling_is_found_where_the_priors_differ_a_little():
    y, means = np.array([-9.0, -4.0, 0.0, 5.0, 9.0]), np.linspace(-1, 1, 5)
    code = """data { vector[5] y; vector[5] m; } parameters { vector[5] mu; }
    model { mu ~ normal(m, 8);
      for (n in 1:5) { vector[5] t; for (k in 1:5) t[k] = normal_lpdf(y[n] | mu[k], 0.1); target += log_sum_exp(t); }
    }"""
    # Two observations in one component would be 40 standard deviations apart.
    terms = [stats.norm.logpdf(y, each, math.hypot(8, 0.1)).sum() for each in itertools.permutations(means)]
    result = stanlite.Model(code=code, data={"y": y, "m": means}).evidence(tolerance=0.02)
    assert_right(result, special.logsumexp(terms), "log_integral")


def test_a_thousand_changes_of_sign_give_an_exact_factor():
    code = "data { vector[10] y; } parameters { vector[10] x; } model { x ~ normal(0, 2); y ~ normal(square(x), 0.3); }"
    y = np.linspace(3, 6, 10)
    each = [
        integrate.quad(lambda x, v=v: 2 * stats.norm.pdf(x, 0, 2) * stats.norm.pdf(v, x * x, 0.3), 0, 5)[0]
        for v in y
    ]
    result = stanlite.Model(code=code, data={"y": y}).evidence(tolerance=0.02)
    assert_right(result, np.log(each).sum())
    assert any("10 changes of sign" in note for note in result.notes)


@pytest.mark.parametrize("place", [-7.0, 7.0])
def test_a_spike_that_breaks_a_symmetry_is_counted_once(place):
    pair = "log_mix(0.5, normal_lpdf(y | x - 3, 0.3), normal_lpdf(y | x + 3, 0.3))"
    term = f"log_mix(0.5, {pair}, normal_lpdf(y | x - {place}, 0.001))"
    code = f"data {{ real y; }} parameters {{ real x; }} model {{ x ~ normal(0, 5); target += {term}; }}"
    truth = math.log((stats.norm.pdf(3, 0, math.hypot(5, 0.3)) + stats.norm.pdf(place, 0, 5)) / 2)
    assert_right(stanlite.Model(code=code, data={"y": 0}).evidence(tolerance=0.02), truth)


def test_every_combination_of_spikes_and_slabs_is_found():
    prior = "for (j in 1:6) target += log_mix(0.5, normal_lpdf(b[j] | 0, 0.001), normal_lpdf(b[j] | 0, 1));"
    code = f"data {{ vector[6] y; }} parameters {{ vector[6] b; }} model {{ {prior} y ~ normal(b, 0.3); }}"
    y = np.array([0.0, 0.2, -0.5, 0.6, 0.8, 2.0])
    truth = np.log(sum(stats.norm.pdf(y, 0, math.hypot(0.3, s)) for s in (0.001, 1)) / 2).sum()
    assert_right(stanlite.Model(code=code, data={"y": y}).evidence(tolerance=0.02), truth)


def test_an_unknown_frequency_is_scanned():
    random = np.random.default_rng(0)
    t = random.uniform(0, 60, 40)
    y = np.cos(4.4 * t) + random.normal(0, 0.7, 40)
    code = """data { vector[40] t; vector[40] y; } parameters { real<lower=0, upper=20> f; }
    model { y ~ normal(cos(f * t), 0.7); }"""
    grid = (np.arange(200_000) + 0.5) / 10_000
    truth = special.logsumexp(stats.norm.logpdf(y, np.cos(grid[:, None] * t), 0.7).sum(axis=1)) - math.log(
        len(grid)
    )
    assert_right(stanlite.Model(code=code, data={"t": t, "y": y}).evidence(tolerance=0.02), truth)


def test_a_change_point_is_a_step():
    y = np.array([5, 4, 6, 3, 5, 2, 1, 0, 2, 1, 0, 1])
    code = """data { array[12] int y; } parameters { real<lower=0> a; real<lower=0> b; real<lower=0, upper=12> s; }
    model { a ~ exponential(1); b ~ exponential(1); for (t in 1:12) y[t] ~ poisson(t < s ? a : b); }"""

    def segment(v):
        return (
            special.gammaln(v.sum() + 1) - (v.sum() + 1) * math.log(len(v) + 1) - special.gammaln(v + 1).sum()
        )

    truth = special.logsumexp([segment(y[:k]) + segment(y[k:]) for k in range(12)]) - math.log(12)
    assert_right(stanlite.Model(code=code, data={"y": y}).evidence(tolerance=0.02), truth)


@pytest.mark.parametrize("dim", [2, 70])
@pytest.mark.parametrize(
    "wall",
    [
        'model { if (sum(x) < 0) reject("below"); x ~ std_normal(); }',
        "transformed parameters { real<lower=0> total = sum(x); } model { x ~ std_normal(); }",
        "model { x ~ std_normal(); if (sum(x) < 0) target += negative_infinity(); }",
    ],
)
def test_a_wall_is_no_divergence(wall, dim):
    result = stanlite.Model(code=f"parameters {{ vector[{dim}] x; }} {wall}").evidence("bridge", 0.02)
    assert result.reliable and abs(result.log_integral + math.log(2)) < 4.5 * result.std_error + 0.002


def test_a_centred_horseshoe_has_its_coefficients_integrated_out():
    y = np.array([5.0, -3.0, 0.3, -0.2, 1.1, 0.0, 0.7, -0.9, 0.4, -0.5])
    code = """data { vector[10] y; } parameters { vector[10] b; vector<lower=0>[10] lambda; real<lower=0> tau; }
    model { tau ~ cauchy(0, 1); lambda ~ cauchy(0, 1); b ~ normal(0, lambda * tau); y ~ normal(b, 1); }"""
    scales = np.exp(np.arange(-14, 14, 0.05))
    weights = 0.05 * scales * stats.halfcauchy.pdf(scales)
    each = stats.norm.pdf(y[:, None, None], 0, np.hypot(1, np.outer(scales, scales))) @ weights
    assert_right(
        stanlite.Model(code=code, data={"y": y}).evidence(tolerance=0.02),
        math.log(each.prod(axis=0) @ weights),
    )


def test_inla_finds_a_spike_among_the_hyperparameters():
    prior = "target += log_mix(0.5, normal_lpdf(mu | 0, 1), normal_lpdf(mu | 0.9, 0.0005));"
    code = f"""data {{ vector[20] y; }} parameters {{ real mu; vector[20] e; }}
    model {{ {prior} e ~ normal(mu, 1); y ~ normal(e, 1); }}"""
    y = np.linspace(-1, 2, 20)
    laws = [
        stats.multivariate_normal(np.full(20, m), 2 * np.eye(20) + s**2) for m, s in ((0, 1), (0.9, 0.0005))
    ]
    truth = special.logsumexp([law.logpdf(y) for law in laws]) - math.log(2)
    assert_right(stanlite.Model(code=code, data={"y": y}).evidence("inla", 0.02, latent=["e"]), truth)


def with_effects(parameters, mean, priors):
    """A normal effect for each observation sends `auto` to `inla`. Together the noise has a scale of 0.5."""
    return f"""data {{ vector[30] t; vector[30] y; }} parameters {{ {parameters} vector[30] e; }}
    model {{ {priors} e ~ normal(0, 0.3); y ~ normal({mean} + e, 0.4); }}"""


@pytest.mark.parametrize("seed", [1, 2])
def test_inla_counts_every_turn_of_a_phase(seed):
    t, grid = np.linspace(0, 6, 30), np.arange(-80, 80, 0.01)
    y = np.sin(t + 1) + np.random.default_rng(0).normal(0, 0.5, 30)
    logs = stats.norm.logpdf(grid, 0, 12) + stats.norm.logpdf(y, np.sin(t + grid[:, None]), 0.5).sum(axis=1)
    model = stanlite.Model(
        code=with_effects("real p;", "sin(t + p)", "p ~ normal(0, 12);"), data={"t": t, "y": y}
    )
    assert_right(model.evidence(tolerance=0.02, seed=seed), special.logsumexp(logs) + math.log(0.01))


@pytest.mark.parametrize("seed", [1, 2])
def test_inla_finds_two_frequencies_in_either_order(seed):
    random = np.random.default_rng(1)
    t = random.uniform(0, 12, 30)
    y = np.sin(1.3 * t) + np.sin(3.1 * t) + random.normal(0, 0.5, 30)
    first, second = (np.sin(np.arange(0.002, top, 0.004)[:, None] * t) for top in (5, 6))
    squares = np.square(y - first).sum(1)[:, None] - 2 * (y - first) @ second.T + np.square(second).sum(1)
    truth = special.logsumexp(-2 * squares) - math.log(squares.size) + 30 * stats.norm.logpdf(0, 0, 0.5)
    code = with_effects("real<lower=0, upper=5> u; real<lower=0, upper=6> v;", "sin(u * t) + sin(v * t)", "")
    assert_right(stanlite.Model(code=code, data={"t": t, "y": y}).evidence(tolerance=0.02, seed=seed), truth)


@pytest.mark.parametrize("method", ["auto", "bridge"])
def test_far_clusters_under_a_heavy_tailed_likelihood(method):
    z, y, grid = (
        np.array([-300, -300.1, 20, 20.1, 500, 500.1]),
        np.linspace(-1, 1, 30),
        np.arange(-400, 600, 0.005),
    )
    code = with_effects("real m;", "0", "m ~ normal(0, 500); t[1:6] ~ cauchy(m, 0.1);")
    logs = stats.norm.logpdf(grid, 0, 500) + stats.cauchy.logpdf(z, grid[:, None], 0.1).sum(axis=1)
    truth = special.logsumexp(logs) + math.log(0.005) + stats.norm.logpdf(y, 0, 0.5).sum()
    assert_right(
        stanlite.Model(code=code, data={"t": np.resize(z, 30), "y": y}).evidence(method, 0.02), truth
    )


def test_a_narrow_box_of_comparisons_is_found():
    inside = "x[1] > 1.5 && x[1] < 1.51 && x[2] > -0.51 && x[2] < -0.5"
    code = f"""data {{ real y; }} parameters {{ vector[2] x; }}
    model {{ x ~ std_normal(); y ~ normal({inside} ? 5 : 0, 1); }}"""
    share = np.diff(stats.norm.cdf([[1.5, 1.51], [-0.51, -0.5]])).prod()
    truth = math.log(share * stats.norm.pdf(0) + (1 - share) * stats.norm.pdf(5))
    assert_right(stanlite.Model(code=code, data={"y": 5}).evidence(tolerance=0.02), truth)


def test_a_bound_far_from_the_usual_starts_needs_no_inits():
    code = "data { vector[3] y; } parameters { real<lower=0> b; } model { b ~ lognormal(3, 2); y ~ uniform(0, b); }"
    truth = math.log(
        integrate.quad(lambda b: stats.lognorm.pdf(b, 2, scale=math.exp(3)) / b**3, 50, np.inf, epsabs=0)[0]
    )
    result = stanlite.Model(code=code, data={"y": [10, 50, 30]}).evidence(tolerance=0.02)
    assert_right(result, truth)


def test_a_posterior_that_rises_to_overflow_is_refused():
    code = """data { vector[3] y; } parameters { real m; real<lower=0> s; }
    model { m ~ normal(0, 1);
      for (n in 1:3) target += log_mix(0.5, normal_lpdf(y[n] | m, 1), normal_lpdf(y[n] | 9, s));
    }"""
    with pytest.raises(stanlite.InferenceError, match="without end in `s`"):
        stanlite.Model(code=code, data={"y": [0.0, 0.5, 9.5]}).evidence(tolerance=0.05)


def test_the_mixture_does_not_take_a_fault_within_the_posterior_for_a_wall():
    code = 'parameters { real x; } model { if (x > 1.5) fatal_error("inside"); x ~ std_normal(); }'
    plan = make_plan(0.02, 1, None, 1, inits=0.5)
    found = survey_without_chains(stanlite.Model(code=code)._density, plan)
    with pytest.raises(stanlite.StanliteError, match="inside"):
        by_mixture(found, plan)


def test_sample_names_a_wall():
    code = 'parameters { real x; } model { if (x < 0) reject("below"); x ~ std_normal(); }'
    with pytest.warns(stanlite.StanliteWarning, match="at a wall"):
        stanlite.Model(code=code).sample(seed=1)


def test_nested_sampling_gives_draws_of_each_mode_at_its_weight():
    model, _, share = spike()
    draws = model.evidence("nested", 0.02).details.stan_variable("b")
    in_spike = (np.abs(draws - (np.linspace(-1, 1, 3) + 2)) < 0.1).all(axis=1)
    assert in_spike.mean() == pytest.approx(share, abs=0.04)


def test_nested_samplings_own_estimate_has_its_stated_error():
    code = (
        "data { vector[4] y; } parameters { vector[4] x; } model { x ~ normal(0, 10); y ~ normal(x, 0.5); }"
    )
    model, truth = (
        stanlite.Model(code=code, data={"y": np.arange(4.0)}),
        stats.norm.logpdf(range(4), 0, math.hypot(10, 0.5)).sum(),
    )
    runs = [model.evidence("nested", 0.1, seed, live_points=300).details for seed in range(12)]
    assert 0.5 < np.sqrt(np.mean([((run.log_integral - truth) / run.std_error) ** 2 for run in runs])) < 1.6
    assert np.mean([run.information for run in runs]) == pytest.approx(
        4 * (math.log(20) - 0.5) + 0.07, abs=0.5
    )


def test_nested_sampling_does_not_depend_on_its_threads():
    model = spike()[0]
    assert len({model.evidence("nested", 0.05, threads=threads).log_evidence for threads in (1, 3)}) == 1


TWO_MODES = "parameters { real x; } model { target += log_mix(0.8, normal_lpdf(x | -20, 1), normal_lpdf(x | 20, 1)); }"


@pytest.mark.parametrize(("starts", "words"), [([20] * 4, "about 80%"), ([-20, -20, 20, 20], "misweigh")])
def test_sample_warns_of_a_mode_that_is_missed_or_misweighed(starts, words, tmp_path):
    with pytest.warns(stanlite.StanliteWarning, match="several modes"):
        fit = stanlite.Model(code=TWO_MODES).sample(seed=1, inits=[{"x": x} for x in starts])
    fit.save(tmp_path / "fit.stanlite")
    assert any(words in each for each in stanlite.load(tmp_path / "fit.stanlite").warnings)


def test_sample_is_silent_when_chains_cross_between_modes():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        stanlite.Model(code=TWO_MODES.replace("20", "1.6")).sample(seed=1)
