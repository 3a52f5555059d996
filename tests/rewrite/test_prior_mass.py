import json
from math import exp, factorial, log, pi, sqrt

import pytest
from scipy import stats
from stanlite.rewrite.prior_mass import MassStatus

import stanlite
from tests.support.priors import mass_of
from tests.support.shared import EVIDENCE_CASES, evidence_case

HALF = log(0.5)
DATA = {"N": 3, "y": [0.5, 1.5, 2.5], "flag": 0, "group": [2, 3, 1], "limits": [0.0, 1.0, 2.0]}


def mass(parameters, model, derived="", functions=""):
    return mass_of(
        f"""functions {{ {functions} }}
        data {{ int N; vector[N] y; int flag; array[N] int group; vector[N] limits; }}
        transformed data {{ int K = N - 1; real width = 2; }}
        parameters {{ {parameters} }}
        transformed parameters {{ {derived} }}
        model {{ {model} y ~ gumbel(0, 1); }}""",
        DATA,
        observed=["y"],
    )


@pytest.mark.parametrize("name", EVIDENCE_CASES)
def test_reference_programs(name):
    program, data, truth = evidence_case(name)
    result = mass_of(program.read_text(), json.loads(data.read_text()))
    if truth["log_prior_mass"] is None:
        assert (result.status, result.improper) == (MassStatus.IMPROPER, ("a", "b", "sigma"))
    elif name == "dependent_bound":
        assert result.status is MassStatus.NO_CLOSED_FORM
    else:
        assert result.log_mass == pytest.approx(truth["log_prior_mass"], abs=1e-6)


EXACT = [
    (
        "real m; vector<lower=0>[1] b; vector[N] a;",
        "m ~ normal(0, 1); b ~ normal(0, 1); a ~ normal_id_glm(to_matrix(limits), m, b, 2);",
        HALF,
    ),
    ("real m; real a;", "m ~ normal(0, 1); a ~ normal(0, 1) T[m, m + 1];", 0),
    (
        "real m; real<lower=m> top; real a;",
        "m ~ normal(0, 1); top ~ normal(m, 1); a ~ normal(0, 1) T[m, top];",
        HALF,
    ),
    ("real<lower=0> s; real<multiplier=s> a;", "s ~ exponential(1); a ~ normal(0, s);", 0),
    (
        "vector<lower=0>[N] s;",
        "target += student_t_lpdf(s | 3, 0, 2) - student_t_lccdf(0 | 3, 0, 2);",
        2 * HALF,
    ),
    ("real<lower=1> a;", "a ~ normal(0, width);", stats.norm.logsf(0.5)),
    ("real<upper=1> a;", "a ~ gamma(2, 3);", stats.gamma.logcdf(3, 2)),
    ("real<lower=9, upper=10> a;", "a ~ std_normal();", log(stats.norm.sf(9) - stats.norm.sf(10))),
    ("real<lower=-1, upper=1> a;", "a ~ exponential(1);", stats.expon.logcdf(1)),
    ("real a;", "a ~ lognormal(0, 1);", 0),
    ("real<lower=0> a;", "a ~ uniform(-1, 3);", log(0.75)),
    ("vector<lower=limits>[N] a;", "a ~ normal(1, 1);", stats.norm.logsf([-1, 0, 1]).sum()),
    ("real<lower=0> s; vector<lower=0>[K] a;", "s ~ cauchy(0, 1); a ~ normal(0, s);", 3 * HALF),
    ("real m; real<lower=m> a;", "m ~ normal(0, 1); a ~ student_t(3, m, 2);", HALF),
    ("real<lower=0> a;", "a ~ normal(1, 1) T[0, ];", 0),
    ("real a;", "a ~ normal(1, 1) T[0, 2];", 0),
    ("real<lower=0, upper=1> a;", "a ~ normal(-5, 0.05);", stats.norm.logsf(100)),
    ("real<lower=0, upper=1> a;", "a ~ normal(6, 0.05);", stats.norm.logsf(100)),
    ("real<lower=900, upper=901> a;", "a ~ exponential(2);", -1800 + log(1 - exp(-2))),
    ("real<lower=0, upper=1e-15> a;", "a ~ normal(1, 1);", log(1e-15) + stats.norm.logpdf(1)),
    ("real<lower=0, upper=1> a;", "a ~ normal(-5, 0.05) T[0, 2];", 0),
    (
        "real<lower=0, upper=1> a;",
        "a ~ normal(-5, 0.05); target += -log_diff_exp(normal_lcdf(1 | -5, 0.05), normal_lcdf(0 | -5, 0.05));",
        0,
    ),
    ("real<lower=1> a;", "a ~ normal(0, 1) T[0, ];", stats.norm.logsf(1) - HALF),
    ("real m; vector<lower=0>[N] a;", "m ~ normal(0, 1); a ~ normal(m, 1) T[0, ];", 0),
    ("real m; real<lower=0, upper=1> a;", "m ~ normal(0, 1); a ~ normal(m, 1) T[0, 1];", 0),
    (
        "real m; vector<lower=0>[K] a;",
        "m ~ normal(0, 1); a ~ normal(m, 1); target += -K * normal_lccdf(0 | m, 1);",
        0,
    ),
    (
        "real m; real<lower=0, upper=1> a;",
        "m ~ normal(0, 1); a ~ normal(m, 1);"
        "target += -log_diff_exp(normal_lcdf(1 | m, 1), normal_lcdf(0 | m, 1));",
        0,
    ),
    ("real<lower=0> s; real a;", "s ~ exponential(1); a ~ uniform(0, s);", 0),
    ("real<lower=0> s; real<lower=0, upper=s> a;", "s ~ exponential(1); a ~ uniform(0, s);", 0),
    ("real s; real a;", "s ~ cauchy(0, 1); a ~ normal(0, s);", HALF),
    ("real<lower=-1, upper=width> a;", "", log(3)),
    ("matrix<lower=0, upper=2>[K, N] a;", "", 6 * log(2)),
    ("real<lower=1, upper=5> a;", "target += -log(a);", log(log(5))),
    ("real<lower=2> a;", "target += -3 * log(a);", log(1 / 8)),
    ("simplex[4] a;", "", -log(6)),
    ("array[2] simplex[N] a;", "a[1] ~ dirichlet(y);", -log(2)),
    ("array[2] simplex[N] a;", "a ~ dirichlet(y);", 0),
    ("column_stochastic_matrix[4, 2] a;", "a[:, 1] ~ dirichlet([1, 2, 3, 4]');", -log(6)),
    ("row_stochastic_matrix[2, 4] a;", "", -2 * log(6)),
    ("corr_matrix[3] a;", "", log(pi**2 / 2)),
    ("cholesky_factor_corr[3] a;", "", log(2 * pi)),
    ("unit_vector[3] a;", "", log(4 * pi)),
    ("sum_to_zero_vector[N] a;", "a ~ normal(0, 2);", -log(2 * sqrt(2 * pi))),
    ("cov_matrix[2] a;", "a ~ wishart(3, identity_matrix(2));", 0),
    ("corr_matrix[2] R; array[N] vector[2] a;", "R ~ lkj_corr(2); a ~ multi_normal([0, 0]', R);", 0),
    ("real a; real b;", "[a, b]' ~ multi_normal([0, 0]', identity_matrix(2));", 0),
    ("real m; vector<offset=m, multiplier=2>[N] a;", "m ~ normal(0, 1); a ~ normal(m, 2);", 0),
    ("ordered[4] a;", "for (k in 1:4) a[k] ~ normal(0, 1);", -log(24)),
    ("real m; array[2] ordered[N] a;", "m ~ normal(0, 1); for (v in a) v ~ normal(m, 1);", -2 * log(6)),
    ("positive_ordered[N] a;", "a ~ normal(0, 1);", 3 * HALF - log(factorial(3))),
    ("real a;", "a ~ normal(0, 1); target += log(3);", log(3)),
    ("real<lower=0> a;", "if (flag) a ~ normal(0, 1); else a ~ exponential(1);", 0),
    ("vector[N] a;", "a[group] ~ normal(0, 1);", 0),
    ("matrix<lower=0>[K, N] a;", "to_vector(a) ~ normal(0, 1);", 6 * HALF),
    ("matrix[K, N] a;", "for (n in 1:N) col(a, n) ~ normal(0, 1);", 0),
    ("vector[N] a;", "a[1] ~ normal(0, 1); tail(a, K) ~ normal(head(a, K), 1);", 0),
    (
        "vector[N] a;",
        "vector[N] m; m[1] = 0; for (n in 2:N) m[n] = tanh(a[n - 1]); a ~ normal(m, 1);",
        0,
    ),
    ("real<lower=0> a;", "log(a) ~ normal(0, 1); target += -log(a);", 0),
    ("real<lower=1> a;", "log(a) ~ normal(0, 1); target += -log(a);", HALF),
    ("real a;", "exp(a) ~ normal(0, 1); target += a;", HALF),
    ("vector[N] a;", "exp(a) ~ exponential(1); target += sum(a);", 0),
    ("real a;", "inv_logit(a) ~ beta(2, 2); target += log_inv_logit(a) + log1m_inv_logit(a);", 0),
    ("real<lower=0> a;", "square(a) ~ inv_gamma(2, 2); target += log(a);", HALF),
    ("real<lower=0> a;", "1 / a ~ gamma(2, 2); target += -2 * log(a);", 0),
    ("real a;", "(a - 1) / 4 ~ std_normal();", log(4)),
    (
        "real<lower=0> s; vector[K] a;",
        "s ~ exponential(1); a / s ~ std_normal(); target += -K * log(s);",
        0,
    ),
    ("real<lower=-pi(), upper=pi()> a;", "a ~ von_mises(1, 2);", 0),
    ("tuple(real<lower=0>, simplex[3]) a;", "a.1 ~ normal(0, 1);", 2 * HALF),
    ("vector[0] a;", "", 0),
    ("real m; real<lower=m - 1, upper=m + width> a;", "m ~ normal(0, 1);", log(3)),
]


@pytest.mark.parametrize(("parameters", "model", "expected"), EXACT)
def test_closed_forms(parameters, model, expected):
    result = mass(parameters, model)
    assert result.log_mass == pytest.approx(expected, abs=1e-10), result


@pytest.mark.parametrize(
    ("parameters", "model"),
    [
        ("real a;", "a ~ normal(0, 1); a ~ normal(1, 1);"),
        ("real a;", "a ~ normal(limits, 1);"),
        ("real a;", "for (n in 1:N) a ~ normal(0, 1);"),
        ("real a;", "target += 0.5 * normal_lpdf(a | 0, 1);"),
        ("vector[2] a;", "a[{1, 2, 2}] ~ normal(0, 1);"),
        ("real a; real b;", "a ~ normal(b / 2, 1); b ~ normal(a / 2, 1);"),
        ("vector[N] a;", "a ~ normal(mean(a) / 2, 1);"),
        ("real m; real<lower=0> a;", "m ~ normal(1, 1); a ~ normal(m, 1);"),
        (
            "real m; vector<lower=0>[2] a;",
            "m ~ normal(1, 1); a ~ normal(m, 1); target += -normal_lccdf(0 | m, 1);",
        ),
        ("real<lower=0> s; real<lower=0, upper=s> a;", "s ~ exponential(2);"),
        ("ordered[2] a;", "a ~ normal([0, 1], 1);"),
        ("vector<lower=0>[2] a;", "a ~ multi_normal([0, 0]', [[1, 0.5], [0.5, 1]]);"),
        ("vector[2] a;", "a ~ multi_normal({[0, 0]', [1, 1]'}, identity_matrix(2));"),
        ("cov_matrix[2] a;", "a ~ lkj_cov([0, 0]', [1, 1]', 2);"),
        ("simplex[3] a;", "a ~ beta(2, 2);"),
        ("real<lower=0> a;", "log(a) ~ normal(0, 1);"),
        ("real a;", "square(a) ~ exponential(1); target += log(abs(2 * a));"),
        ("vector[N] a;", "a ~ normal(0, 1); sum(a) ~ normal(0, 0.01);"),
        ("real s; real a;", "s ~ normal(0, 1); a ~ normal(0, s + 1);"),
        ("real b; real a;", "b ~ normal(0, 1); a ~ uniform(0, b);"),
        ("real a;", 'a ~ normal(0, 1); if (a > 1) reject("too large");'),
        ("real a;", "a ~ normal(0, 1); if (a > 1) target += negative_infinity();"),
        ("real a;", "if (a > 0) a ~ normal(0, 1); else a ~ normal(0, 2);"),
        ("real<lower=0, upper=1> a;", "a ~ von_mises(1, 2);"),
    ],
)
def test_no_mass_is_given_for_what_is_not_normalised(parameters, model):
    result = mass(parameters, model)
    assert (result.status, result.log_mass) == (MassStatus.NO_CLOSED_FORM, None), result
    assert result.notes


@pytest.mark.parametrize(
    ("parameters", "model", "names"),
    [
        ("real a; real b;", "b ~ normal(a, 1);", ("a",)),
        ("real<lower=0> a;", "target += -log(a);", ("a",)),
        ("real<lower=0, upper=1> a;", "target += -log(a);", ("a",)),
        ("vector[N] a;", "a[2:N] ~ normal(a[1:K], 1);", ("a",)),
        ("vector[N] a;", "a[2:N] - a[1:K] ~ normal(0, 1);", ("a",)),
        ("real a;", "if (flag) a ~ normal(0, 1);", ("a",)),
        ("ordered[2] a;", "a[1] ~ normal(0, 1);", ("a",)),
        ("cov_matrix[2] a;", "", ("a",)),
        ("real a;", "a ~ von_mises(0, 1);", ("a",)),
        ("real a; real b;", "if (a > 0) a ~ normal(0, 1); else a ~ normal(0, 2);", ("b",)),
    ],
)
def test_an_improper_prior_is_named(parameters, model, names):
    result = mass(parameters, model)
    assert (result.status, result.log_mass, result.improper) == (MassStatus.IMPROPER, None, names)
    assert f"`{names[0]}`" in result.notes[0]


def test_a_prior_that_corrects_itself_is_not_corrected_again():
    derived = """real lprior = 0;
        lprior += student_t_lpdf(sd | 3, 1, 2.5) - 2 * student_t_lccdf(0 | 3, 1, 2.5);
        lprior += lkj_corr_cholesky_lpdf(L | 1);"""
    parameters = "vector<lower=0>[K] sd; cholesky_factor_corr[K] L; matrix[K, N] z;"
    result = mass(parameters, "target += lprior; target += std_normal_lpdf(to_vector(z));", derived)
    assert result.log_mass == pytest.approx(0, abs=1e-12)


def test_priors_inside_functions_are_followed():
    functions = """void half_lp(real x) { x ~ normal(0, 1); }
        real both_lpdf(vector x, real s) { return normal_lpdf(x[1] | 0, s) + cauchy_lpdf(x[2] | 0, 1); }
        real hand_lpdf(real x) { return -x; }"""
    result = mass("real<lower=0> s; vector<lower=0>[2] a;", "half_lp(s); a ~ both(s);", "", functions)
    assert result.log_mass == pytest.approx(3 * HALF)
    assert mass("real<lower=0> s;", "s ~ hand();", "", functions).status is MassStatus.NO_CLOSED_FORM


@pytest.mark.parametrize(
    ("derived", "expected"),
    [
        ("real s = exp(a); jacobian += a;", HALF),
        ("real s = lower_bound_jacobian(a, 1);", stats.norm.logsf(1)),
        ("real s = lower_upper_bound_jacobian(a, -1, 2);", log(stats.norm.cdf(2) - stats.norm.cdf(-1))),
    ],
)
def test_the_programs_own_jacobian_counts(derived, expected):
    assert mass("real a;", "s ~ normal(0, 1);", derived).log_mass == pytest.approx(expected)


@pytest.mark.parametrize(
    ("derived", "expected"),
    [
        ("real<lower=0> s = exp(a) + square(b[1]);", 0),
        ("vector<lower=0, upper=1>[N] p = inv_logit(a + b);", 0),
        ("real<lower=0> s = a - b[1];", None),
        ("real<lower=0> s = y' * b;", None),
    ],
)
def test_bounds_on_transformed_parameters_can_cut_the_prior(derived, expected):
    assert mass("real a; vector[N] b;", "a ~ normal(0, 1); b ~ normal(0, 1);", derived).log_mass == expected


@pytest.mark.parametrize(("top", "words"), [(0.5, "is taken to hold"), (1, "`whole` cuts its support")])
def test_a_structured_transformed_parameter_is_tried(top, words):
    code = """data { real top; } parameters { vector<lower=0, upper=top>[2] p; }
    transformed parameters { simplex[3] whole = append_row(p, 1 - sum(p)); }"""
    assert words in stanlite.Model(code=code, data={"top": top}).explain()


@pytest.mark.parametrize(("prior", "cuts"), [("0, 30", True), ("-200, 50", True), ("0, 3", False)])
def test_a_check_is_tried_as_far_as_the_prior_reaches(prior, cuts):
    code = f"""functions {{ real f(real x) {{ if (x < -40) reject("low"); return x; }} }}
    parameters {{ vector[2] a; }} model {{ a ~ normal({prior}); 0 ~ normal(f(a[2]), 1); real b = f(a[1]); }}"""
    assert ("cuts its support" in stanlite.Model(code=code).explain()) == cuts


def test_a_bound_on_the_result_of_a_function_is_tried():
    code = """functions { real f(real x) { return x; } } parameters { real a; }
    transformed parameters { real<lower=0> b = f(a); } model { a ~ normal(0, 1); }"""
    assert "`b` cuts its support" in stanlite.Model(code=code).explain()


@pytest.mark.parametrize(
    ("parameters", "model"),
    [
        ("real m; real a;", "a ~ normal(0, 1) T[m, 1];"),
        ("real m; real a;", "a ~ exponential(1) T[, m];"),
        ("real m; real<multiplier=m> a;", "a ~ normal(0, 1);"),
        ("real m; real a;", "a ~ normal_id_glm(to_matrix(limits), m, [1]', 1);"),
        ("real m; vector[N] a;", "a ~ normal_id_glm(to_matrix(a), m, [1]', 1);"),
    ],
)
def test_a_prior_that_only_looks_normalised_has_no_mass(parameters, model):
    assert mass(parameters, "m ~ normal(0, 1);" + model).status is MassStatus.NO_CLOSED_FORM


HAND_BUILT = "[[1, m, m], [m, 1, m], [m, m, 1]]"


@pytest.mark.parametrize(
    ("parameter", "model"),
    [
        ("vector[3] a;", f"a ~ multi_normal([0, 0, 0]', {HAND_BUILT});"),
        (
            "vector[3] a;",
            f"matrix[3, 3] L = cholesky_decompose({HAND_BUILT}); a ~ multi_normal_cholesky([0, 0, 0]', L);",
        ),
        ("simplex[3] a;", "target += dirichlet_lpdf(a | rep_vector(m, 3));"),
        ("real a;", "a ~ normal(0, sin(m));"),
        ("real a;", "a ~ normal(sqrt(m), 1);"),
        ("", "require_positive(m);"),
    ],
)
def test_a_check_that_cannot_be_proved_is_tried(parameter, model):
    code = f"""functions {{ void require_positive(real x) {{ if (x < 0) reject("negative"); }} }}
    data {{ real low; }} parameters {{ real<lower=low, upper=0.9> m; {parameter} }} model {{ {model} }}"""
    program = stanlite.Model(code=code, data={"low": -0.9})
    assert "cuts its support" in program.explain()
    assert f"log prior mass: {log(0.8):.6g}" in program.with_data({"low": 0.1}).explain()


def test_rounding_in_a_large_correlation_matrix_is_not_taken_for_a_cut():
    code = """parameters { cholesky_factor_corr[20] L; }
    transformed parameters { corr_matrix[20] R = L * L'; } model { L ~ lkj_corr_cholesky(2); }"""
    assert "log prior mass: 0\n" in stanlite.Model(code=code).explain()


@pytest.mark.parametrize(("variate", "is_noted"), [("logged", True), ("log(y)", True), ("copied", False)])
def test_a_density_of_transformed_observations_is_pointed_out(variate, is_noted):
    result = mass_of(
        f"""data {{ vector[2] y; }} transformed data {{ vector[2] logged = log(y), copied = reverse(y); }}
        parameters {{ real a; }} model {{ a ~ normal(0, 1); {variate} ~ normal(a, 1); }}""",
        {"y": [1.0, 2.0]},
    )
    assert any("needs the Jacobian" in note for note in result.notes) == is_noted


def test_the_evidence_leaves_out_the_radial_factor():
    result = stanlite.Model(code="parameters { unit_vector[5] a; }").evidence(tolerance=0.01)
    assert result.log_integral == pytest.approx(log(8 * pi**2 / 3), abs=0.04)
    assert result.log_evidence == pytest.approx(0, abs=0.04)


def test_unit_vectors_have_a_radial_factor():
    # The Gaussian integral over all of space is the radial factor times the sphere's area.
    result = mass("array[2] unit_vector[N] a;", "")
    assert result.log_measure_correction + result.log_mass == pytest.approx(2 * 1.5 * log(2 * pi))


def test_a_bound_from_the_observations_is_pointed_out():
    result = mass("real<lower=max(y)> a;", "a ~ exponential(1);")
    assert result.log_mass == pytest.approx(-2.5)
    assert "depend on the observed `y`" in result.warnings[0]


def test_a_doubtful_split_gives_no_mass():
    result = mass_of(
        """data { vector[2] y; } parameters { real a; }
        model { a ~ normal(0, 1); target += -0.5 * dot_self(y - a); }""",
        {"y": [1.0, 2.0]},
    )
    assert (result.status, result.log_mass) == (MassStatus.IN_DOUBT, None)
    assert "line 2" in result.notes[0]
