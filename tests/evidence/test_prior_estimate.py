"""The prior's mass where it has no closed form."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import stanlite
from stanlite.numerics.propriety import unbounded_parameters
from stanlite.protocols import Weights

CUT_MASS = integrate.quad(lambda m: stats.norm.pdf(m, 1) * stats.norm.cdf(m), -10, 12)[0]


def evidence(code, **data):
    return stanlite.Model(code=code, data=data).evidence(tolerance=0.01, threads=1)


@pytest.mark.parametrize(
    ("code", "log_mass"),
    [
        (
            "parameters { real m; real<lower=0> x; } model { m ~ normal(1, 1); x ~ normal(m, 1); }",
            math.log(CUT_MASS),
        ),
        (
            "functions { real quartic_lpdf(real x) { return -x ^ 4; } }"
            "parameters { real x; unit_vector[2] v; } model { x ~ quartic(); target += 2 * v[1]; }",
            math.log(2 * math.gamma(1.25) * 2 * math.pi * special.i0(2)),
        ),
        (
            'parameters { real x; } model { x ~ normal(0, 1); if (x < 1) reject("too small"); }',
            stats.norm.logsf(1),
        ),
        (
            'functions { real f(real x) { if (x < 1) reject("too small"); return x; } }'
            "parameters { real x; } model { real unused = f(x); x ~ normal(0, 1); }",
            stats.norm.logsf(1),
        ),
    ],
    ids=["bound", "hand-written", "reject", "reject in a function"],
)
def test_is_estimated_and_divided_out(code, log_mass):
    result = stanlite.Model(code=code, observed=[]).evidence(tolerance=0.01, threads=1)
    assert abs(result.log_prior_mass - log_mass) < 4 * result.std_error <= 0.04
    assert abs(result.log_evidence) < 4 * result.std_error
    assert any("estimated" in note for note in result.notes)


def test_random_effects_and_unseen_observations_stay_out_of_the_estimate():
    code = """
    data { int N; vector[N] y; }
    parameters { real m; real<lower=0> tau; vector[N + 1] effect; real gap; real<lower=0> s; }
    model {
      m ~ normal(1, 1);
      tau ~ normal(m, 1);
      s ~ normal(0, 1);
      effect ~ normal(0, tau);
      append_row(y, gap) ~ normal(effect, s);
    }
    """
    prior = stanlite.Model(code=code, data={"N": 300, "y": [0.5] * 300})._prior()
    assert prior.remainder.coordinate_names == ("m", "tau") and prior.log_mass == pytest.approx(-math.log(2))


def test_what_the_likelihood_rejects_is_still_part_of_the_prior():
    result = evidence(
        "data { real y; } parameters { real s; } model { s ~ normal(0, 1); s ~ normal(0, 1); y ~ exponential(s); }",
        y=0.5,
    )
    assert abs(result.log_prior_mass + math.log(2 * math.sqrt(math.pi))) < 0.04


@pytest.mark.parametrize(
    "prior",
    [
        "target += -0.5 * log1p(square(x));",
        "x[1] ~ normal(x[2], 1); x[2] ~ normal(x[1], 1);",
        "target += log(1e-12 + exp(-square(x)));",
    ],
    ids=["slow tails", "differences", "floor"],
)
def test_an_improper_prior_is_found_and_named(prior):
    declarations = "data { vector[2] y; } parameters { real a; vector[2] x; }"
    code = f"{declarations} model {{ a ~ normal(0, 1); {prior} y ~ normal(x, 1); }}"
    result = evidence(code, y=[0.3, 1.0])
    assert result.log_evidence is None and math.isfinite(result.log_integral)
    assert (
        "improper" in result.warnings[0] and "`x`" in result.warnings[0] and "`a`" not in result.warnings[0]
    )


def test_inits_start_both_integrals():
    code = """parameters { real x; }
    model { if (x < 90) reject("too small"); target += -0.5 * square(x - 100); 100 ~ normal(x, 1); }"""
    model = stanlite.Model(code=code)
    with pytest.raises(stanlite.InferenceError, match="`inits`"):
        model.evidence(threads=1)
    with pytest.raises(stanlite.UsageError, match="names no parameter"):
        model.evidence(inits={"z": 99})
    result = model.evidence(tolerance=0.01, threads=1, inits={"x": 99})
    assert result.log_evidence == pytest.approx(stats.norm.logpdf(0, 0, math.sqrt(2)), abs=0.02)


@pytest.mark.parametrize(
    ("declared", "prior", "mass_given"),
    [
        ("vector<lower=0>[N] x;", "x ~ normal(m, 1);", lambda m: stats.norm.cdf(m) ** 3),
        (
            "array[N] real<upper=-1> x;",
            "for (n in 1:N) { target += cauchy_lpdf(x[n] | m, n); }",
            lambda m: stats.cauchy.cdf(-1, m, [1, 2, 3]).prod(),
        ),
        (
            "row_vector<lower=0, upper=2>[N] x;",
            "x ~ student_t(4, m * [1, 2, 3], 1);",
            lambda m: math.prod(stats.t.cdf(2, 4, m * n) - stats.t.cdf(0, 4, m * n) for n in (1, 2, 3)),
        ),
    ],
    ids=["lower", "upper, in a loop", "both"],
)
def test_bounded_effects_are_integrated_out(declared, prior, mass_given):
    code = f"data {{ int N; }} parameters {{ real m; {declared} }} model {{ m ~ normal(1, 1); {prior} }}"
    remainder = stanlite.Model(code=code, data={"N": 3})._prior().remainder
    assert remainder.coordinate_names == ("m",)
    for m in (-0.7, 1.3):
        value = remainder.terms(np.array([[m]]), Weights())[0, 0]
        assert value == pytest.approx(stats.norm.logpdf(m, 1) + math.log(mass_given(m)))


@pytest.mark.parametrize(
    "prior",
    [
        "x ~ normal(m, 1); x ~ normal(0, 1);",
        "x ~ normal(m + x[1] / 9, 1);",
        "x[1] ~ normal(0, 1); for (n in 2:3) x[n] ~ normal(m, 1);",
        "for (n in 1:3) x[n] ~ normal([m, 1], 1);",
        "x ~ normal(m, 1) T[, 2];",
    ],
)
def test_effects_with_more_than_one_plain_density_stay(prior):
    code = f"parameters {{ real m; vector<lower=0>[3] x; }} model {{ m ~ normal(1, 1); {prior} }}"
    assert stanlite.Model(code=code)._prior().remainder.dim == 4


@pytest.mark.parametrize(("term", "names"), [("-log1p(abs(x)) / 2", ["x"]), ("-log1p(x ^ 2)", [])])
@pytest.mark.parametrize("place", ["abs(x) > 1e11", "abs(x) > 50 && abs(x) < 200"])
def test_a_failure_at_one_far_point_leaves_the_others_to_tell(term, names, place):
    code = f'parameters {{ real x; }} model {{ if ({place}) fatal_error("far"); target += {term}; }}'
    assert unbounded_parameters(stanlite.Model(code=code)._density) == names
