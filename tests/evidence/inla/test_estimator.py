import contextlib
import functools
import json
import math
import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import integrate, special, stats

import stanlite
from benchmarks.evidence.cases import latent_case
from stanlite.cli.main import main
from stanlite.evidence.methods.inla import estimator
from tests.support.shared import evidence_case

Y = np.random.default_rng(0).normal(1, 2, 12)
case_of = functools.cache(latent_case)


def model_of(parameters, model, y=Y):
    code = f"data {{ int N; vector[N] y; }} parameters {{ vector[N] u; {parameters} }} model {{ {model} }}"
    return stanlite.Model(code=code, data={"N": len(y), "y": y})


@functools.cache
def groups():
    return model_of("real m; real<lower=0> s;", GROUPS)


GROUPS = "m ~ normal(0, 3); s ~ exponential(1); u ~ normal(m, s); y ~ normal(u, 1);"
NOT_CENTRED = "u ~ std_normal(); y ~ normal(m + s * u, 1);"


def evidence_of_groups():
    def density(s):
        return math.exp(30 - s + stats.multivariate_normal(0 * Y, 9 + (1 + s * s) * np.eye(12)).logpdf(Y))

    return math.log(integrate.quad(density, 0, 20)[0]) - 30


def assert_right(result, truth, tolerance=0.01):
    assert result.reliable and result.std_error <= tolerance
    assert abs(result.log_evidence - truth) < 4 * result.std_error + 1e-6


@pytest.mark.parametrize(
    "name",
    ["latent_ar1", "kinship_lmm", "eight_schools_centred", "eight_schools_noncentred", "turtles_random"],
)
def test_known_evidence(name):
    program, data, truth = evidence_case(name)
    result = stanlite.Model(program, data).evidence("inla")
    assert result.reliable and result.method == "inla"
    assert (
        abs(result.log_evidence - truth["log_evidence"]) < 4 * result.std_error + truth["uncertainty"] < 0.02
    )


@pytest.mark.parametrize(
    ("name", "how"),
    [
        ("crossed", "exactly"),
        ("random_walk", "exactly"),
        ("lattice", "exactly"),
        ("binary_groups", "by quadrature"),
        ("poisson_ar1", "by sequential Monte Carlo"),
    ],
)
def test_auto_integrates_a_field_out(name, how):
    case = case_of(name)
    result = case.model.evidence(tolerance=0.01)
    assert_right(result, case.log_evidence)
    assert result.method == "inla" and any(how in note for note in result.notes)


def test_error_bars_hold_on_a_ridge():
    case = case_of("normal_ar1", 100)
    results = [case.model.evidence("inla", 0.01, seed) for seed in range(12)]
    squares = sum((case.error(result) / result.std_error) ** 2 for result in results)
    assert stats.chi2(12).ppf(0.001) < squares < stats.chi2(12).ppf(0.999)


def test_with_no_hyperparameters_a_normal_model_is_exact():
    result = model_of("", "u ~ normal(0, 2); y ~ normal(u, 1);").evidence("inla")
    assert result.log_evidence == pytest.approx(stats.norm(0, 5**0.5).logpdf(Y).sum(), abs=1e-9)


def test_a_likelihood_with_heavy_tails_is_corrected():
    y = np.linspace(-2, 2, 12)
    result = model_of("", "u ~ std_normal(); y ~ cauchy(u, 2);", y).evidence("inla")
    assert_right(result, np.log(special.voigt_profile(y, 1, 2)).sum(), 0.003)


@pytest.mark.parametrize(("latent", "count"), [(None, 13), ("u", 12), (("m", "u"), 13)])
def test_the_choice_of_latent_parameters_does_not_change_the_value(latent, count):
    result = groups().evidence("inla", 0.02, latent=latent)
    assert_right(result, evidence_of_groups(), 0.02)
    assert f"({count} of 14 coordinates)" in result.notes[0]


def test_a_seed_gives_one_result_on_any_number_of_threads():
    model = case_of("binary_groups").model
    assert len({model.evidence("inla", 0.01, threads=threads).log_evidence for threads in (1, 3)}) == 1


def test_other_processes_give_the_same_result():
    model = case_of("binary_groups").model
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert model.evidence("inla", 0.02, executor=pool) == model.evidence("inla", 0.02)


@pytest.mark.parametrize("method", ["inla", "auto"])
def test_a_distant_narrow_mode_of_a_hyperparameter_is_weighed(method):
    prior = "target += log_mix(0.5, normal_lpdf(s | 1, 0.5), normal_lpdf(s | -7, 0.2));"
    y = 3 * Y
    result = model_of("real s;", f"{prior} u ~ std_normal(); y ~ normal(s * u, 1);", y).evidence(method, 0.01)
    s, step = np.linspace(-10, 10, 2001, retstep=True)
    terms = np.logaddexp(stats.norm(1, 0.5).logpdf(s), stats.norm(-7, 0.2).logpdf(s)) - math.log(2)
    terms += stats.norm(0, np.hypot(1, s)).logpdf(y[:, None]).sum(axis=0)
    assert_right(result, special.logsumexp(terms) + math.log(step))


def test_several_modes_of_the_field_are_reported_and_left_to_the_chains():
    model = model_of("", "u ~ std_normal(); y ~ normal(square(u), 0.5);", np.full(5, 4.0))
    result = model.evidence("inla", 0.05, inits={"u": np.ones(5)})
    assert not result.reliable and "several modes" in result.warnings[0]


def test_an_option_of_the_sampler_does_not_change_the_estimator():
    usual, with_option = (groups().evidence(tolerance=0.05, **each) for each in ({}, {"iter_sampling": 2000}))
    assert usual.method == "inla" and usual.log_evidence == with_option.log_evidence
    assert "had no effect" in with_option.notes[-1]


def test_a_spent_budget_is_reported():
    result = groups().evidence("inla", 1e-9, max_seconds=0.2)
    assert not result.reliable and any("budget" in warning for warning in result.warnings)


def test_a_program_with_no_field_is_refused():
    model = stanlite.Model(code="parameters { simplex[3] p; } model { p ~ dirichlet([1, 2, 3]); }")
    with pytest.raises(stanlite.StanliteError, match="nothing to integrate out"):
        model.evidence("inla")


@pytest.mark.parametrize(
    ("declaration", "note"),
    [("real<lower=0> first = u[1];", "quadrature|Monte"), ("positive_ordered[1] first = u[1:1];", "whole")],
)
def test_a_declaration_that_cuts_the_field_is_counted(declaration, note):
    code = f"""data {{ vector[9] y; }} parameters {{ vector[9] u; }} transformed parameters {{ {declaration} }}
    model {{ u ~ std_normal(); y ~ normal(u, 1); }}"""
    result = stanlite.Model(code=code, data={"y": np.full(9, 0.5)}).evidence("inla", 0.01)
    truth = 9 * stats.norm(0, 2**0.5).logpdf(0.5) + stats.norm.logcdf(0.25 / 0.5**0.5)
    assert result.reliable and abs(result.log_integral - truth) < 4 * result.std_error < 0.04
    assert re.search(note, " ".join(result.notes))


def test_a_field_that_passes_through_a_solve_is_integrated_out():
    result = model_of("", "u ~ std_normal(); y ~ normal((identity_matrix(N) + 0.1) \\ u, 1);").evidence(
        "inla"
    )
    root = np.linalg.inv(np.eye(12) + 0.1)
    assert result.log_evidence == pytest.approx(
        stats.multivariate_normal(cov=np.eye(12) + root @ root).logpdf(Y)
    )


def test_auto_goes_on_to_the_chains_if_inla_is_not_reliable(monkeypatch):
    monkeypatch.setattr(estimator, "_COLLAPSED", -1.0)
    model = model_of(
        "real m; real<lower=0> s;", GROUPS.replace("u ~ normal(m, s); y ~ normal(u, 1);", NOT_CENTRED)
    )
    assert not model.evidence("inla", 0.02).reliable
    result = model.evidence(tolerance=0.02, seed=2)
    assert result.method != "inla"
    assert_right(result, evidence_of_groups(), 0.02)


def test_a_field_whose_curvature_vanishes_gives_no_reliable_answer():
    """Most were never seen, and where they change between two causes Laplace's approximation is infinite."""
    seen = (
        "for (i in 1:N) target += log_mix(p, binomial_logit_lpmf(y[i] | 5, m + s * u[i]), y[i] ? -1e9 : 0);"
    )
    code = f"""data {{ int N; array[N] int y; }}
    parameters {{ real<lower=0, upper=1> p; real m; real<lower=0, upper=5> s; vector[N] u; }}
    model {{ m ~ logistic(0, 1); u ~ std_normal(); {seen} }}"""
    y = np.repeat(range(6), [300, 34, 16, 10, 4, 2])
    with contextlib.suppress(stanlite.InferenceError):
        assert (
            not stanlite.Model(code=code, data={"N": len(y), "y": y}).evidence("inla", max_seconds=3).reliable
        )


def test_a_flat_direction_is_refused():
    model = model_of("real m;", "y ~ normal(m + u, 1);")
    with pytest.raises(stanlite.StanliteError, match="no smooth mode"):
        model.evidence("inla")


@pytest.mark.parametrize(
    ("latent", "message"),
    [
        (["v"], "`v`, which the parameters block does not declare"),
        (["u[1]"], "does not declare"),
        ([], "nothing to integrate out"),
        (3, "must be a list"),
        ([1], "must be a list"),
    ],
)
def test_a_wrong_list_is_refused(latent, message):
    with pytest.raises(stanlite.StanliteError, match=message):
        groups().evidence("inla", latent=latent)


def test_the_command_line_takes_the_list(tmp_path, capsys):
    (program := tmp_path / "groups.stan").write_text(groups().stan_code)
    (data := tmp_path / "groups.json").write_text(json.dumps({"N": 12, "y": Y.tolist()}))
    assert main(["evidence", str(program), str(data), "--method", "inla", "--latent", "u", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["log_evidence"] == pytest.approx(evidence_of_groups(), abs=0.012)
    assert "(12 of 14" in printed["notes"][0]


def test_a_far_start_where_the_program_fails_does_not_end_the_search_for_modes():
    y = np.full(12, 4.0)
    body = 'if (h > 6) fatal_error("far"); h ~ normal(0, 3); u ~ normal(square(h), 0.3); y ~ normal(u, 0.4);'

    def density(h):
        return stats.norm.pdf(h, 0, 3) * stats.norm.pdf(y, h * h, 0.5).prod()

    truth = math.log(2 * integrate.quad(density, 1, 3, epsabs=0)[0])
    for seed in range(3):
        assert_right(model_of("real h;", body, y).evidence("inla", seed=seed, inits={"h": 1.9}), truth)


def test_the_error_is_honest_when_a_hyperparameter_has_two_modes():
    y = np.full(12, 4.0)
    model = model_of("real h;", "h ~ normal(0, 3); u ~ normal(square(h), 0.3); y ~ normal(u, 0.4);", y)

    def density(h):
        return stats.norm.pdf(h, 0, 3) * stats.norm.pdf(y, h * h, 0.5).prod()

    truth = math.log(2 * integrate.quad(density, 1, 3, epsabs=0)[0])
    for seed in range(24):
        assert_right(model.evidence("inla", seed=seed), truth)


def test_a_far_start_where_the_program_fails_does_not_hide_other_modes_of_the_field():
    body = 'if (min(u) < -2.5) fatal_error("far"); u ~ std_normal(); y ~ normal(square(u), 0.2);'
    result = model_of("", body, np.full(5, 4.0)).evidence("inla", 0.05, seed=1, inits={"u": np.full(5, 2.0)})
    assert not result.reliable and "several modes" in result.warnings[0]


@pytest.mark.parametrize(
    "effects", ["a ~ normal(0, s); vector[N] b = a;", "a ~ std_normal(); vector[N] b = s * a;"]
)
def test_effects_among_the_hyperparameters_make_no_funnel(effects):
    body = f"s ~ exponential(1); {effects} u ~ normal(0, 1.5); y ~ normal(u + b, 1);"
    model = model_of("real<lower=0> s; vector[N] a;", body)

    def density(s):
        return math.exp(30 - s + stats.norm(0, math.sqrt(3.25 + s * s)).logpdf(Y).sum())

    assert_right(model.evidence("inla", 0.01, latent="u"), math.log(integrate.quad(density, 0, 20)[0]) - 30)


def test_a_kinked_prior_is_integrated_on_a_grid():
    model = model_of("real m;", "m ~ normal(0, 3); u ~ double_exponential(m, 1); y ~ normal(u, 1);")

    def density(m):
        sides = [0.5 - gap + stats.norm.logcdf(gap - 1) for gap in (Y - m, m - Y)]
        return math.exp(30 + stats.norm(0, 3).logpdf(m) + (np.logaddexp(*sides) - math.log(2)).sum())

    assert_right(model.evidence("inla", 0.01), math.log(integrate.quad(density, -5, 7)[0]) - 30)


def test_rare_binary_outcomes_where_laplace_is_far_out():
    code = """data { int J; array[J] int y; } parameters { real m; real<lower=0> s; vector[J] u; }
    model { m ~ normal(0, 5); s ~ exponential(0.2); u ~ normal(m, s); y ~ binomial_logit(3, u); }"""
    counts, z = np.array([420, 70, 50, 60]), np.linspace(-8, 8, 321)
    (m, dm), (s, ds) = np.linspace(-7, -1, 61, retstep=True), np.linspace(1.5, 8, 66, retstep=True)
    p = special.expit(m[:, None, None, None] + s[:, None, None] * z[:, None])
    logs = np.log(special.softmax(-z * z / 2) @ stats.binom.pmf(range(4), 3, p)) @ counts
    truth = special.logsumexp(
        logs + stats.norm(0, 5).logpdf(m[:, None]) + stats.expon(0, 5).logpdf(s)
    ) + math.log(dm * ds)
    result = stanlite.Model(code=code, data={"J": 600, "y": np.repeat(range(4), counts)}).evidence(
        tolerance=0.02
    )
    assert result.method == "inla"
    assert_right(result, truth, 0.02)


@pytest.mark.parametrize(("spike", "must_be_reliable"), [(1e-2, True), (1e-3, True), (1e-7, False)])
def test_a_wide_slab_about_a_spike_is_counted_or_reported(spike, must_be_reliable):
    prior = (
        f"for (j in 1:N) target += log_mix(0.1, normal_lpdf(u[j] | 0, 10), normal_lpdf(u[j] | 0, {spike}));"
    )
    y = np.linspace(-1.5, 1.5, 12)
    result = model_of("", prior + "y ~ normal(u, 1);", y).evidence("inla", 0.01, max_seconds=5)
    if must_be_reliable or result.reliable:
        slab, peak = (stats.norm(0, math.hypot(1, sd)).pdf(y) for sd in (10, spike))
        assert_right(result, np.log(0.1 * slab + 0.9 * peak).sum())


def test_a_spike_at_the_centre_of_the_prior_is_reported():
    prior = "for (j in 1:N) target += log_mix(0.5, normal_lpdf(u[j] | m, 3), normal_lpdf(u[j] | m, 1e-6));"
    with contextlib.suppress(stanlite.InferenceError):
        model = model_of("real m;", f"m ~ normal(5, 0.1); {prior} y ~ normal(u, 1);", Y + 4)
        assert not model.evidence("inla", 0.02, max_seconds=3).reliable


def test_a_simplex_for_each_group():
    code = """data { array[20, 3] int y; } parameters { real<lower=0> k; array[20] simplex[3] p; }
    model { k ~ gamma(2, 0.5); for (j in 1:20) { p[j] ~ dirichlet(k * [1, 2, 3]'); y[j] ~ multinomial(p[j]); } }"""
    random, shape = np.random.default_rng(1), np.array([1.0, 2, 3])
    y = random.multinomial(15, random.dirichlet(2 * shape, 20))

    def density(k):
        likelihood = stats.dirichlet_multinomial(k * shape, 15).logpmf(y).sum()
        return math.exp(80 + stats.gamma(2, scale=2).logpdf(k) + likelihood)

    result = stanlite.Model(code=code, data={"y": y}).evidence("inla", 0.01)
    assert "`p` (40 of 41 coordinates) integrated out by quadrature" in result.notes
    assert_right(result, math.log(integrate.quad(density, 0, 80)[0]) - 80)


def test_the_sampler_is_compiled_only_for_chains_and_outside_the_budget(monkeypatch):
    loads = []

    def load_slowly():
        loads.append(now := time.monotonic)
        monkeypatch.setattr(time, "monotonic", lambda: now() + 1000)

    monkeypatch.setattr("stanlite.evidence.plan.load_sampler", load_slowly)
    assert groups().evidence(tolerance=0.02).method == "inla" and not loads
    assert_right(groups().evidence("bridge", tolerance=0.02), evidence_of_groups(), 0.02)
    assert len(loads) == 1
