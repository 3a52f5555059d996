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


NORMAL = "x ~ normal(0, 1);"


@pytest.mark.parametrize(
    ("parameters", "model", "log_mass"),
    [
        (
            "real x; unit_vector[2] v;",
            "target += -x ^ 4 + 2 * v[1];",
            math.log(2 * math.gamma(1.25) * 2 * math.pi * special.i0(2)),
        ),
        ("vector[2] x;", f'{NORMAL} if (x[1] < x[2] + 1) reject("too small");', stats.norm.logsf(2**-0.5)),
        ("vector[2] x;", f"{NORMAL} real unused = at_least_one(sum(x));", stats.norm.logsf(2**-0.5)),
        ("ordered[2] x;", "x ~ normal([0, 1], 1);", stats.norm.logcdf(2**-0.5)),
        ("vector<lower=0>[2] x;", "x ~ multi_normal([0, 0]', [[1, 0.5], [0.5, 1]]);", math.log(1 / 3)),
        ("vector[2] x;", "[[2, 1], [0, 3]] * x ~ std_normal();", -math.log(6)),
        ("simplex[3] x;", "x ~ beta(2, 1);", math.log(8 / math.gamma(6))),
        ("corr_matrix[2] R;", "R ~ lkj_corr(1); target += log_determinant(R);", math.log(2 / 3)),
        (
            "real m; real s; real<lower=0> x;",
            "m ~ normal(1, 0.6); s ~ normal(0, 0.8); x ~ normal(m + s, 1);",
            math.log(CUT_MASS),
        ),
        (
            "real m; real<lower=m> x; real z;",
            "m ~ normal(0, 1); x ~ normal(z, 1); z ~ normal(1, 1) T[-40, ];",
            stats.norm.logcdf(3**-0.5),
        ),
        (
            "vector[2] x;",
            "x[2] ~ normal(0, 1); if (x[1] > x[2]) x[1] - x[2] ~ gamma(2, 1); else x[1] ~ normal(0, 1);",
            math.log(1.5),
        ),
    ],
)
def test_is_estimated_and_divided_out(parameters, model, log_mass):
    functions = 'real at_least_one(real x) { if (x < 1) reject("too small"); return x; }'
    built = stanlite.Model(
        code=f"functions {{ {functions} }} parameters {{ {parameters} }} model {{ {model} }}", observed=[]
    )
    result = built.evidence(tolerance=0.02, threads=1)
    assert abs(result.log_prior_mass - log_mass) < 4 * result.std_error + 1e-6 <= 0.081
    assert abs(result.log_evidence) < 4 * result.std_error + 1e-6


def test_random_effects_and_unseen_observations_stay_out_of_the_estimate():
    code = """
    data { int N; vector[N] y; }
    parameters { vector[2] m; real<lower=0> tau; vector[N + 1] effect; real gap; real<lower=0> s; }
    model {
      m ~ normal(1, 1);
      tau ~ normal(sum(m), 1);
      s ~ normal(0, 1);
      effect ~ normal(0, tau);
      append_row(y, gap) ~ normal(effect, s);
    }
    """
    prior = stanlite.Model(code=code, data={"N": 300, "y": [0.5] * 300})._prior()
    assert prior.remainder.coordinate_names == ("m[1]", "m[2]") and prior.log_mass == pytest.approx(
        -math.log(2)
    )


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
    code = """parameters { real x; real w; }
    model { if (x + w < 9e4) reject("too small"); target += -0.5 * square(x - 1e5) - square(w); 1e5 ~ normal(x, 1); }"""
    model = stanlite.Model(code=code)
    with pytest.raises(stanlite.InferenceError, match="`inits`"):
        model.evidence(threads=1)
    with pytest.raises(stanlite.UsageError, match="names no parameter"):
        model.evidence(inits={"z": 99})
    result = model.evidence(tolerance=0.01, threads=1, inits={"x": 99_999})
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
    code = f"""data {{ int N; }} parameters {{ vector[2] h; {declared} }}
    model {{ real m = sum(h); h ~ normal(1, 1); {prior} }}"""
    remainder = stanlite.Model(code=code, data={"N": 3}, observed=[])._prior().remainder
    assert remainder.coordinate_names == ("h[1]", "h[2]")
    for h in ([-0.7, 0.2], [1.3, 0.5]):
        value = remainder.terms(np.array([h]), Weights())[0, 0]
        assert value == pytest.approx(stats.norm.logpdf(h, 1).sum() + math.log(mass_given(sum(h))))


@pytest.mark.parametrize(("term", "names"), [("-log1p(abs(x)) / 2", ["x"]), ("-log1p(x ^ 2)", [])])
@pytest.mark.parametrize("place", ["abs(x) > 1e11", "abs(x) > 50 && abs(x) < 200"])
def test_a_failure_at_one_far_point_leaves_the_others_to_tell(term, names, place):
    code = f'parameters {{ real x; }} model {{ if ({place}) fatal_error("far"); target += {term}; }}'
    assert unbounded_parameters(stanlite.Model(code=code)._density) == names
