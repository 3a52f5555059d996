"""The split into prior and likelihood, and its doubts."""

import math
import re

import pytest
from scipy import stats

import stanlite
from stanlite.cli.main import main
from stanlite.structure.tape.compiled import CompiledCall
from tests.support.priors import log_mass_of, roles_of, structure_of

DATA = """data { int N; int M; vector[N] y; array[N] int k; vector[N] x; array[M] int gaps;
    real limit; real m0; real s0; int prior_only; }"""


def program(model, parameters="", functions="", derived="", constants=""):
    return f"""functions {{ {functions} }} {DATA} transformed data {{ {constants} }}
    parameters {{ real mu; real<lower=0> sigma; {parameters} }} transformed parameters {{ {derived} }}
    model {{ {model} }}"""


VALUES = {
    "N": 4,
    "M": 2,
    "y": [0.5, 1.0, 2.5, 1.7],
    "k": [1, 0, 1, 0],
    "x": [0.3, -1, 0.8, 2],
    "gaps": [2, 3],
}
VALUES |= {"limit": 0.2, "m0": 0.1, "s0": 1.5, "prior_only": 0}
PRIORS = "mu ~ normal(m0, s0); sigma ~ exponential(1);"
SEEN = "y ~ normal(mu, sigma);"


def structure(model, parameters="", observed=None):
    return structure_of(program(f"{PRIORS}\n{model}", parameters), VALUES, observed)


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
        ("target += -0.5 * dot_self(y - mu);", "", "L", "y"),
        ("target += sum(log(p[gaps]));", "simplex[3] p;", "L", "gaps"),
        ("target += sum(to_vector(k) .* (mu * x) - log1p_exp(mu * x));", "", "L", "k"),
        ("target += sum(k) * log(sigma) - N * sigma;", "", "L", "k"),
        ("gaps ~ poisson(sigma); target += -M * log1m_exp(-sigma);", "", "LL", "gaps"),
        ("y ~ normal(0, sigma); target += N * log(2);", "", "LL", "y"),
        ("y / a ~ std_normal(); target += -N * log(a); a ~ gamma(2, 2);", "real<lower=0> a;", "LLP", "y"),
        (f"{SEEN} target += log(inv_logit(mu));", "", "LP", "y"),
        (f"{SEEN} target += normal_lpdf(a | 0, 1) - 0.5 * dot_self(x - a);", "real a;", "LB", "y x"),
        (f"{SEEN} target += normal_lcdf(s0 * mu | 0, 1);", "", "LP", "y"),
        (f"{SEEN} target += -0.5 * square((a - m0) / s0);", "real a;", "LP", "y"),
        (f"{SEEN} p ~ beta(2, 2); p ~ beta(limit + 1, 1);", "real<lower=0, upper=1> p;", "LPP", "y"),
        (f"{SEEN} a ~ normal(0, 1); x' * a ~ normal(0, 0.01);", "vector[N] a;", "LPP", "y"),
        (
            f"{SEEN} a[1] ~ normal(0, 1); target += -dot_self(a[gaps] - a[{{1, 2}}]);",
            "vector[3] a;",
            "LPP",
            "y",
        ),
        (f"{SEEN} a ~ normal(0, sigma);", "real<lower=0> a;", "LP", "y"),
        ("mu ~ normal(y, 1);", "", "L", "y"),
        (f'{SEEN} if (a < 90) reject("low"); target += -square(a - 100);', "real a;", "LP", "y"),
        ("for (n in 1:M) [[1, 0], [mu, 1]] * segment(y, 2 * n - 1, 2) ~ std_normal();", "", "L", "y"),
        (
            "for (v in y) target += log(sigma * exp(normal_lpdf(v | mu, 1)) + a * exp(cauchy_lpdf(v | 0, 1)));"
            "target += -(sigma + a);",
            "real<lower=0, upper=9> a;",
            "LL",
            "y",
        ),
        (
            """for (c in gaps) { vector[21 - c] lp;
            for (j in c:20) lp[j - c + 1] = poisson_lpmf(j | sigma) + binomial_lpmf(c | j, 0.5);
            target += log_sum_exp(lp); }""",
            "",
            "L",
            "gaps",
        ),
        (f"{SEEN} k[1] ~ bernoulli(mu > 0);", "", "LP", "y"),
        ("a ~ normal(mu, 1); a ~ normal(x, 1);", "vector[N] a;", "PL", "x"),
        ("a ~ normal(x, 1); y ~ normal(a, 1);", "vector[N] a;", "PL", "y"),
        ("y[2:N] - mu * y[1:(N - 1)] ~ normal(0, sigma);", "", "L", "y"),
        ("mu * x - y ~ normal(0, sigma);", "", "L", "y"),
        ("y ~ normal(mu * x, sigma); 1 ~ bernoulli(step(mu));", "", "LP", "y"),
        (
            "for (n in 1:N) target += log_sum_exp(normal_lpdf(y[n] | mu, 1), normal_lpdf(y[n] | 0, sigma));"
            "target += -N * log(2);",
            "",
            "LL",
            "y",
        ),
    ],
)
def test_sure_splits(model, parameters, expected, observed):
    found = structure(model, parameters)
    assert (roles_of(found), found.question, found.unseen) == ("PP" + expected, None, ())
    assert found.observed == tuple(observed.split())


@pytest.mark.parametrize(
    ("model", "parameters", "expected"),
    [
        ("vector[N] z = y; z[gaps] = a; z ~ normal(mu, sigma);", "vector[M] a;", "L"),
        ("log(append_row(y, a)) ~ normal(mu, sigma);", "vector<lower=0>[M] a;", "L"),
        (f"{SEEN} a ~ normal(mu, sigma);", "vector<upper=min(y)>[M] a;", "LL"),
        ("a ~ normal(mu, sigma);", "vector<lower=y - 0.5, upper=y + 0.5>[N] a;", "L"),
        (f"{SEEN} a ~ normal(mu, sigma);", "vector<upper=0>[M] a;", "LL"),
        (f"{SEEN} limit + a ~ normal(mu, sigma);", "vector<lower=0>[M] a;", "LL"),
        ("y + a ~ normal(mu, sigma);", "vector<lower=-0.5, upper=0.5>[N] a;", "L"),
    ],
)
def test_unseen_outcomes(model, parameters, expected):
    found = structure(model, parameters)
    assert (roles_of(found), found.question, found.unseen) == ("PP" + expected, None, ("a",))
    assert log_mass_of(found) == 0


DOUBTS = [
    (f"{SEEN} target += 0.5 * normal_lpdf(x | mu, 1);", ""),
    (f"{SEEN} target += normal_lpdf(0 | mu, 0.1);", ""),
    (f"{SEEN} a ~ normal(limit, 1);", "real<lower=0, upper=1> a;"),
    (f"{SEEN} mu * x ~ normal(0, 1);", ""),
    (f"{SEEN} target += -N * square(mu);", ""),
    (f"{SEEN} target += -sum(exp(mu * x));", ""),
    ("a ~ normal(0, 1); append_row(y, a) ~ normal(mu, sigma);", "vector[M] a;"),
]


@pytest.mark.parametrize(("model", "parameters"), DOUBTS)
def test_a_doubt_has_its_line_and_each_way_out_settles_it(model, parameters):
    question = structure(model, parameters).question
    assert {span.location.line for span, _ in question.places} == {5}
    for role in ("prior", "likelihood"):
        stated = structure(f"{model} // @{role}\n", parameters)
        assert stated.question is None and roles_of(stated)[-1] == role[0].upper()
    for role, names in question.observed.items():
        named = structure(model, parameters, names)
        assert named.question is None and named.mass.known == pytest.approx(question.readings[role].known)


def test_a_doubt_gives_the_number_under_each_reading():
    code = """data { int y; int y0; } parameters { real<lower=0, upper=1> p; }
    model { target += 0.5 * binomial_lpmf(y0 | 2, p); y ~ binomial(3, p); }"""
    found = stanlite.Model(code=code, data={"y": 1, "y0": 2}).evidence(tolerance=0.001, threads=1)
    numbers = [float(x) for x in re.findall(r"it is (-\d\.\d+)", " ".join(found.warnings))]
    expected = stats.betabinom.logpmf(1, 3, 2, 1)
    assert found.log_evidence is None and numbers == pytest.approx([expected, expected - 0.6931], abs=0.005)
    assert 'observed=["y"]' in found.warnings[0] and "line 2" in found.warnings[0]


def test_a_doubt_whose_readings_agree_is_none():
    found = structure(f"{SEEN} target += normal_lpdf(0 | mu - mu, 1 / sqrt(2 * pi()));")
    assert found.roles.doubts and found.question is None


def test_a_mixture_of_a_prior_and_a_likelihood_has_no_reading():
    model = "target += log_sum_exp(normal_lpdf(a | 0, 1) + normal_lpdf(y | a, 1), -1);"
    assert structure(model, "real a;", ["y"]).question.readings == {}


def test_observed_can_leave_data_in_the_prior_and_name_a_parameter():
    found = structure(f"{SEEN} x ~ normal(mu, 1); a ~ normal(mu, sigma);", "real<upper=0> a;", ["y", "a"])
    assert (roles_of(found), found.question, found.unseen) == ("PPLPL", None, ("a",))


def test_an_observed_centre_does_not_make_a_flat_prior_proper():
    assert log_mass_of(structure("a ~ normal(y, 1);", "vector[N] a;", ["y"])) == "improper"


def test_an_unknown_observed_name_is_refused():
    with pytest.raises(stanlite.UsageError, match="`why`"):
        structure(SEEN, observed=["why"])


def test_a_role_follows_a_term_through_a_variable_or_a_loop():
    stored = structure(f"{SEEN} real lp = 0; lp += normal_lpdf(x | mu, 1); // @prior\n target += lp;")
    looped = structure(f"{SEEN} for (v in x) {{ v ~ normal(mu, 1); }} // @prior\n")
    assert roles_of(stored) == roles_of(looped) == "PPLP" and stored.observed == looped.observed == ("y",)


@pytest.mark.parametrize("missing", [0, -1])
def test_a_code_for_a_missing_index_is_no_outcome(missing):
    code = """data { array[5] int grade; real cut; } parameters { real a; }
    model { vector[2] p = softmax([a, cut]'); a ~ normal(0, 1); for (g in grade) if (g > 0) target += log(p[g]); }"""
    by_hand = structure_of(code, {"grade": [1, missing, 2, 2, 1], "cut": 0.3})
    code = "data { array[4] int grade; } parameters { simplex[2] p; } model { grade ~ categorical(p); }"
    assert by_hand.observations.scored == structure_of(code, {"grade": [1, 2, 2, 1]}).observations.scored


def test_a_point_process_keeps_its_integrated_intensity():
    code = """data { vector<lower=0, upper=1>[4] t; } parameters { real<lower=0, upper=9> a; real b; }
    model { b ~ normal(0, 2); target += sum(log(a) + b * t); target += -a * expm1(b) / b; }"""
    found = structure_of(code, {"t": [0.1, 0.4, 0.5, 0.9]})
    assert (roles_of(found), log_mass_of(found)) == ("PLL", pytest.approx(math.log(9)))


CENSORED = """functions {{ real waits_lpdf(vector t, real r) {{ return rows(t) * log(r) - r * sum(t); }} }}
data {{ vector[4] t; vector[3] z; real c; }} parameters {{ real<lower=0> r; vector<lower={}>[3] late; }}
model {{ r ~ gamma(2, 2); {} }}"""
WAITS = {"t": [1, 2, 0.5, 3], "z": [4, 6, 5], "c": 4}
COVARIATE = "z ~ normal(late, 1); t ~ exponential(r); late ~ exponential(r);"


@pytest.mark.parametrize(
    ("bound", "model"),
    [
        ("4", "log(t) ~ normal(r, 1); log(late) ~ normal(r, 1); target += -sum(log(t)) - sum(log(late));"),
        ("4", "append_row(t, late) ~ waits(r);"),
        ("c", COVARIATE),
    ],
)
def test_censored_values_have_no_part_in_the_mass(bound, model):
    found = structure_of(CENSORED.format(bound, model), WAITS)
    assert (found.unseen, log_mass_of(found)) == (("late",), 0)


@pytest.mark.parametrize(
    "model",
    [
        COVARIATE,
        "t ~ waits(r); late ~ waits(r);",
        "t ~ exponential(r); target += 3 * log(r) - r * sum(late);",
    ],
)
def test_values_that_may_be_censored_are_in_doubt(model):
    question = structure_of(CENSORED.format(4, model), WAITS).question
    assert question.readings["likelihood"].known == 0 and not question.readings["likelihood"].improper
    for found in (
        structure_of(CENSORED.format(4, model + " // @likelihood\n"), WAITS),
        structure_of(CENSORED.format(4, model), WAITS, question.observed["likelihood"]),
    ):
        assert (found.unseen, log_mass_of(found)) == (("late",), 0)


def test_elements_are_told_apart():
    code = """data { matrix[3, 2] X; } parameters { real<lower=0, upper=X[1, 2]> s; }
    model { s ~ exponential(X[2, 2]); X[, 1] ~ normal(0, s); }"""
    found = structure_of(code, {"X": [[0.1, 2.0], [0.4, 3.0], [-0.3, 9.0]]})
    assert found.observations.count == 3 and log_mass_of(found) == pytest.approx(stats.expon.logcdf(6))


def test_printed_programs_load_again_with_the_same_split():
    model = stanlite.Model(code=program(PRIORS + SEEN), data=VALUES).restrict({"mu": 0.4})
    again = stanlite.Model(code=model.stan_code, data=dict(model.data))
    assert roles_of(again._structure) == roles_of(model._structure) == "PPL"
    assert again.log_prior({"sigma": 1.0}) == pytest.approx(stats.norm.logpdf(0.4, 0.1, 1.5) - 1)


def test_the_explanation_has_each_line_role_and_rule():
    code = program(f"\n{PRIORS}\n{SEEN}\ntarget += -N * log1p(sigma);")
    lines = stanlite.Model(code=code, data=VALUES).explain().splitlines()
    assert lines[0] == "observed: y"
    assert lines[2].split(None, 3) == ["line", "5", "prior", "mu ~ normal(m0, s0);"]
    assert lines[6].split(None, 3) == ["line", "6", "likelihood", SEEN]
    assert lines[7].strip() == "rule 1: it is a density of outcomes (`y`)"
    assert lines[8].split()[2].endswith("?") and any("no log_evidence" in line for line in lines)


@pytest.mark.parametrize(
    ("statements", "words"),
    [
        (f"{SEEN} log(a) ~ normal(0, 1);", "`a`, and no Jacobian"),
        (f"{SEEN} square(a) ~ inv_gamma(1, 1);", "`a`, and no Jacobian"),
        ("a ~ gamma(2, 2); (y - mu) / a ~ std_normal();", "`y` and parameters, and no Jacobian"),
        (f"{SEEN} log(a) ~ normal(0, 1); target += -log(a);", None),
        (f"{SEEN} 2 * a / 3 ~ normal(0, 1);", None),
        (f"{SEEN} a - sigma * mu ~ normal(0, 1);", None),
        ("a ~ gamma(2, 2); y - exp(a) * x ~ normal(0, a);", None),
        ("a ~ gamma(2, 2); y[2:N] - a * (y[1:(N - 1)] - mu) ~ normal(0, sigma);", None),
        ("a ~ gamma(2, 2); (y - mu) / a ~ std_normal(); target += -N * log(a);", None),
    ],
)
def test_a_missing_jacobian_is_pointed_out_unless_it_is_constant(statements, words):
    code = program(f"{PRIORS}\n{statements}", "real<lower=0> a;")
    warnings = stanlite.Model(code=code, data=VALUES)._prior().warnings
    assert [each.startswith("line 5") and words in each for each in warnings] == [True] * bool(words)


@pytest.mark.parametrize(("variate", "is_noted"), [("logged", True), ("log(y) - a", True), ("copied", False)])
def test_a_density_of_transformed_outcomes_is_pointed_out(variate, is_noted):
    code = f"""data {{ vector[2] y; }} transformed data {{ vector[2] logged = log(y), copied = reverse(y); }}
    parameters {{ real a; }} model {{ a ~ normal(0, 1); {variate} ~ normal(a, 1); }}"""
    assert ("needs the Jacobian" in stanlite.Model(code=code, data={"y": [1.5, 2.0]}).explain()) == is_noted


@pytest.mark.parametrize(("mean", "is_noted"), [("mean(y)", True), ("max(y)", True), ("mean(x)", False)])
def test_a_summary_of_the_outcomes_in_their_own_density_is_pointed_out(mean, is_noted):
    model = stanlite.Model(code=program(f"{PRIORS} y ~ normal(mu + {mean}, sigma);"), data=VALUES)
    assert ("uses these data twice" in model.explain()) == is_noted


def test_with_no_data_a_switch_is_off(tmp_path, capsys):
    (path := tmp_path / "model.stan").write_text(program(f"{PRIORS} if (!prior_only) {SEEN}"))
    assert main(["explain", str(path)]) == 0
    assert capsys.readouterr().out.startswith("observed: y\n")


def test_a_sum_over_categories_stops_soon_after_the_last(monkeypatch):
    """Each call that fails is run alone, which is slow."""
    tried, run = [], CompiledCall._run
    monkeypatch.setattr(CompiledCall, "_run", lambda *given: tried.append(None) or run(*given))
    code = """data { array[4] int y; } parameters { ordered[3] c; }
    model { c ~ normal(0, 2); target += log(6); for (n in 1:4) y[n] ~ ordered_logistic(0.1 * n, c); }"""
    assert stanlite.Model(code=code, data={"y": [1, 2, 2, 3]}).explain().startswith("observed: y\n")
    assert 0 < len(tried) < 1000
