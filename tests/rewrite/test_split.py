import numpy as np
import pytest
from scipy import stats

import stanlite
from stanlite.structure.explanation import explain
from stanlite.syntax import ast
from stanlite.syntax.walk import walk
from tests.support.priors import split_of
from tests.support.shared import EVIDENCE_CASES, evidence_case

DATA = """data { int N; int M; vector[N] y; array[N] int k; vector[N] x; array[M] int gaps;
    real limit; real m0; real s0; int prior_only; }"""


def program(model, parameters="", functions="", derived="", constants=""):
    return f"""functions {{ {functions} }} {DATA} transformed data {{ {constants} }}
    parameters {{ real mu; real<lower=0> sigma; {parameters} }} transformed parameters {{ {derived} }}
    model {{ {model} }}"""


def roles(split):
    """P or L for each statement of the model block."""
    adds = (node for node in walk(*split.program.model) if isinstance(node, ast.Tilde | ast.TargetAdd))
    return "".join(node.role.name[0] for node in adds)


PRIORS = "mu ~ normal(m0, s0); sigma ~ exponential(1);"
SEEN = "y ~ normal(mu, sigma);"


@pytest.mark.parametrize(
    ("model", "parameters", "expected", "observed"),
    [
        (f"if (!prior_only) {SEEN}", "", "L", "y"),
        ("2 ~ poisson(sigma);", "", "L", ""),
        ("vector[N] z = log(y); z[gaps] ~ normal(mu, sigma);", "", "L", "y"),
        (f"{SEEN} a[gaps] ~ normal(mean(y), sd(y));", "vector[N] a;", "LP", "y"),
        ("(y - mu) / sigma ~ std_normal(); target += -N * log(sigma);", "", "LL", "y"),
        ("log(y) ~ normal(mu, sigma); target += -sum(log(y));", "", "LL", "y"),
        ("y / 10 ~ normal(mu, sigma); target += -N * log(10);", "", "LL", "y"),
        (f"{SEEN} (a - m0) / s0 ~ std_normal();", "real a;", "LP", "y"),
        (f"{SEEN} exp(a) ~ gamma(2, 2); target += a;", "real a;", "LPP", "y"),
        (f"{SEEN} target += M * normal_lccdf(limit | mu, sigma);", "", "LL", "y limit"),
        (f"{SEEN} target += -N * normal_lccdf(0 | mu, sigma);", "", "LL", "y"),
        (f"{SEEN} target += log(2);", "", "LP", "y"),
        (
            "y ~ normal(a, 1); a ~ normal(mu, sigma); target += -normal_lccdf(limit | mu, sigma);",
            "real<lower=limit> a;",
            "LPP",
            "y",
        ),
        (
            """for (n in 1:N) if (k[n] == 0) target += log(p);
            else { target += log1m(p); k[n] ~ poisson(sigma) T[1, ]; }""",
            "real<lower=0, upper=1> p;",
            "LLL",
            "k",
        ),
        (
            "for (n in 1:N) { if (k[n] > 0) { k[n] ~ poisson(sigma); continue; } target += -sigma; }",
            "",
            "LL",
            "k",
        ),
        (
            "for (n in 1:N) target += log(p) + normal_lpdf(y[n] | mu, 1);",
            "real<lower=0, upper=1> p;",
            "L",
            "y",
        ),
        (
            f"{SEEN} target += log_mix(0.5, normal_lpdf(a | 0, 1), normal_lpdf(a | 0, s0));",
            "real a;",
            "LP",
            "y",
        ),
        ("for (n in 1:N) k[n] ~ bernoulli(normal_cdf(mu * x[n] | 0, 1));", "", "L", "k"),
        ("real t = y[1]; t ~ normal(mu, 1); t = a; t ~ normal(0, 1);", "real a;", "LP", "y"),
        (f"{SEEN} target += -0.5 * square(a);", "real a;", "LP", "y"),
    ],
)
def test_sure_splits(model, parameters, expected, observed):
    split = split_of(program(PRIORS + model, parameters))
    assert (roles(split), split.doubts, split.unseen) == ("PP" + expected, (), ())
    assert split.observed == tuple(observed.split())


@pytest.mark.parametrize(
    ("model", "parameters", "expected"),
    [
        ("vector[N] z = y; z[gaps] = a; z ~ normal(mu, sigma);", "vector[M] a;", "L"),
        ("log(append_row(y, a)) ~ normal(mu, sigma);", "vector<lower=0>[M] a;", "L"),
        (f"{SEEN} a ~ normal(mu, sigma);", "vector<upper=min(y)>[M] a;", "LL"),
        ("a ~ normal(mu, sigma);", "vector<lower=y - 0.5, upper=y + 0.5>[N] a;", "L"),
    ],
)
def test_unseen_observations(model, parameters, expected):
    split = split_of(program(PRIORS + model, parameters))
    assert (roles(split), split.doubts, split.unseen) == ("PP" + expected, (), ("a",))


@pytest.mark.parametrize(
    ("model", "parameters"),
    [
        ("target += -0.5 * dot_self(y - mu);", ""),
        ("target += sum(log(p[k]));", "simplex[3] p;"),
        ("target += 2 * log(sigma) - sigma;", ""),
        ("k ~ poisson(sigma); target += -N * log1m_exp(-sigma);", ""),
        (f"{SEEN} target += log(inv_logit(mu));", ""),
        (f"{SEEN} a * x ~ normal(0, 1);", "real a;"),
        (f"{SEEN} a ~ normal(mu, sigma);", "vector<upper=0>[M] a;"),
        ("target += log_sum_exp(normal_lpdf(a | 0, 1) + normal_lpdf(y | a, 1), -1);", "real a;"),
        ("y / a ~ std_normal(); target += -log(a);", "real<lower=0> a;"),
        ("a ~ normal(0, 1); append_row(y, a) ~ normal(mu, sigma);", "vector[M] a;"),
        ("y + a ~ normal(mu, sigma);", "vector<lower=-5, upper=5>[N] a;"),
        (f"{SEEN} target += -0.5 * target();", ""),
        (f"{SEEN} target += normal_lpdf(a | 0, 1) - 0.5 * dot_self(x - a);", "real a;"),
        (f"{SEEN} exp(a) ~ gamma(2, 2); target += sum(k) * a;", "real a;"),
        (f"{SEEN} limit + a ~ normal(mu, sigma);", "vector<lower=0>[M] a;"),
        ("target += normal_lpdf(y | mu, sigma) + log(2);", ""),
        ("real t = normal_lpdf(a | 0, 1) + normal_lpdf(y | a, 1); t *= t; target += t;", "real a;"),
    ],
)
def test_a_guess_is_a_doubt(model, parameters):
    split = split_of(program(PRIORS + "\n" + model, parameters))
    assert split.doubts
    assert {doubt.span.location.line for doubt in split.doubts} == {5}
    assert set(roles(split)) <= set("PL")


def test_naming_the_observed_settles_doubts():
    text = program(PRIORS + "target += -0.5 * dot_self((y - mu) / sigma); target += -N * log(sigma);")
    assert split_of(text).doubts
    split = split_of(text, ["y"])
    assert (roles(split), split.doubts, split.observed) == ("PPLL", (), ("y",))


def test_observed_can_leave_data_in_the_prior_and_name_a_parameter():
    text = program(f"{PRIORS} {SEEN} x ~ normal(mu, 1); a ~ normal(mu, sigma);", "real<upper=0> a;")
    split = split_of(text, ["y", "a"])
    assert (roles(split), split.doubts, split.unseen) == ("PPLPL", (), ("a",))


def test_a_cdf_that_an_observation_chooses_is_likelihood():
    term = "for (n in 1:N) target += k[n] ? normal_lcdf(mu * x[n] | 0, 1) : normal_lccdf(mu * x[n] | 0, 1);"
    assert roles(split_of(program(PRIORS + term), ["k"])) == "PPL"


def test_an_unknown_observed_name_is_refused():
    with pytest.raises(stanlite.UsageError, match="`why`"):
        split_of(program(SEEN), ["why"])


@pytest.mark.parametrize("name", EVIDENCE_CASES)
def test_ordinary_programs_only_gain_roles(name):
    text = evidence_case(name)[0].read_text()
    split = split_of(text)
    assert split.program == stanlite.check(text)
    assert "L" in roles(split)
    assert not split.doubts


A, B = "normal_lpdf(mu | 0, 2)", "normal_lpdf(y | mu, sigma)"
MIXED = {
    "sum": {"model": f"target += {A} + {B};"},
    "scaled": {"model": f"target += -(-2 * ({B} + {A})) / 2;"},
    "choice": {"model": f"target += prior_only ? {A} : {A} + {B};"},
    "accumulator": {
        "model": f"real lp = {A}; for (n in 1:N) lp += normal_lpdf(y[n] | mu, sigma); target += lp;"
    },
    "reused": {"model": f"real lp = {A}; target += lp; lp = {B}; target += lp;"},
    "elements": {"model": f"vector[2] lp; lp[1] = {A}; lp[2] = {B}; target += sum(lp);"},
    "broadcast": {
        "model": f"""vector[N] lp; for (n in 1:N) lp[n] = normal_lpdf(y[n] | mu, sigma);
        target += lp + {A} / N;"""
    },
    "output": {
        "derived": f"real s = sigma; real lp = {A}; lp += normal_lpdf(y | mu, s); s = 2 * s;",
        "model": "target += lp;",
    },
    "function": {
        "functions": f"real joint(vector y, real mu, real sigma) {{ real lp = {A}; lp += {B}; return lp; }}",
        "model": "target += joint(y, mu, sigma);",
    },
    "density": {
        "functions": """real joint_lpdf(vector y, real mu, real sigma) {
            return normal_lupdf(mu | 0, 2) + normal_lupdf(y | mu, sigma); }""",
        "model": "y ~ joint(mu, sigma);",
    },
    "lp twice": {
        "functions": """void inner_lp(vector v, real m, real s) { v ~ normal(m, s); }
            void add_lp(vector v, real m, real s) { inner_lp(v, m, s); }
            void unused_lp(real v) { v ~ normal(0, 1); }""",
        "model": "add_lp([mu]', 0, 2); add_lp(y, mu, sigma);",
    },
    "lp mixed": {
        "functions": f"real all_lp(vector y, real mu, real sigma) {{ target += {A} + {B}; return mu; }}",
        "derived": "real copy = all_lp(y, mu, sigma);",
        "model": "",
    },
}
VALUES = {"N": 3, "M": 0, "y": [0.5, 1.0, 2.5], "k": [1, 2, 3], "x": [0, 0, 0], "gaps": []}
VALUES |= {"limit": 0, "m0": 0, "s0": 1, "prior_only": 0}


@pytest.mark.parametrize("name", MIXED)
def test_mixed_sums_are_taken_apart(name):
    text = program(**MIXED[name])
    model = stanlite.Model(code=text, data=VALUES)
    point = {"mu": 0.3, "sigma": 1.7}
    assert not split_of(text).doubts
    assert model.log_prior(point) == pytest.approx(stats.norm.logpdf(0.3, 0, 2))
    assert model.log_likelihood(point) == pytest.approx(stats.norm.logpdf(VALUES["y"], 0.3, 1.7).sum())
    before, after = stanlite.check(text), stanlite.check(model.stan_code, strict=True)
    assert [s.name for s in after.transformed_parameters if isinstance(s, ast.Declare)] == [
        s.name for s in before.transformed_parameters if isinstance(s, ast.Declare)
    ]


def test_taking_apart_keeps_the_constants_that_stan_drops():
    model = stanlite.Model(code=program(**MIXED["density"]), data=VALUES)
    kernel = -0.5 * (0.3 / 2) ** 2 - 0.5 * np.sum((np.array(VALUES["y"]) - 0.3) ** 2)
    assert model.log_density([0.3, 0.0], propto=True) == pytest.approx(kernel)


def test_an_accumulator_is_not_worked_out_twice():
    assert str(split_of(program(**MIXED["accumulator"])).program).count("normal_lpdf") == 2


def test_a_partial_sum_with_both_parts_is_copied():
    functions = """real part_lpdf(array[] real a, int first, int last, vector y) {
        return std_normal_lupdf(a) + normal_lupdf(y[first:last] | a, 1); }"""
    split = split_of(program("target += reduce_sum(part_lupdf, a, 1, y);", "array[N] real a;", functions))
    assert (roles(split), split.doubts, split.observed) == ("PL", (), ("y",))
    prior = next(f for f in split.program.functions if f.name == "part_prior_lpdf")
    assert [node.name for node in walk(prior) if isinstance(node, ast.Call)] == ["std_normal_lupdf"]


def test_the_explanation_has_each_line_role_and_reason():
    lines = explain(split_of(program(f"\n{PRIORS}\n{SEEN}\ntarget += -N * log1p(sigma);"))).splitlines()
    assert lines[0] == "observed: y"
    assert lines[2].split(None, 3) == ["line", "5", "prior", "mu ~ normal(m0, s0);"]
    assert lines[6].split(None, 3) == ["line", "6", "likelihood", SEEN]
    assert "the observed `y`" in lines[7]
    assert lines[8].split()[:3] == ["line", "7", "prior?"]
    assert any("no log_evidence" in line for line in lines)
