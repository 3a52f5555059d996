"""What a program adds to its target, and when it rejects. Values are derived by hand."""

import math

import numpy as np
import pytest
from scipy import stats

import stanlite
from stanlite import DataError, EvaluationError, Model, ProgramError, StanliteWarning
from stanlite.cli.main import main
from stanlite.protocols import Status, Weights

C = -0.5 * math.log(2 * math.pi)
FUNCTIONS = """functions {
  real decay_lpdf(real y, real rate) { return log(rate) - rate * y; }
  real decay_lcdf(real y, real rate) { return log1m_exp(-rate * y); }
  real decay_lccdf(real y, real rate) { return -rate * y; }
  real tries_lpmf(int n, real q) { return n * log(q) + log1m(q); }
  real tries_lcdf(int n, real q) { return log1m(q ^ (n + 1)); }
  real tries_lccdf(int n, real q) { return (n + 1) * log(q); }
  real unit_lpdf(real y) { return normal_lupdf(y | 0, 1); }
  void unit_lp(real y) { y ~ normal(0, 1); }
  real so_far_lp() { return target(); }
  void nested_lp(real y, int n) { if (n > 0) { target += y * n; nested_lp(y, n - 1); } }
  real ignored(vector v) { return 0; }
  real first(vector v) { return v[1]; }
}"""
TAIL = 1 - math.exp(-2)
# At x = 2: the value with constants, Stan's value, and the derivative.
TERMS = {
    "x ~ normal(0, 1);": (C - 2, -2, -2),
    "target += normal_lupdf(x | 0, 1);": (C - 2, -2, -2),
    "target += normal_lpdf(x | 0, 1);": (C - 2, C - 2, -2),
    "2 ~ normal(0, 1);": (C - 2, 0, 0),
    "real s = 2; x ~ normal(0, s);": (C - 0.5 - math.log(2), -0.5 - math.log(2), -0.5),
    "x ~ unit();": (C - 2, -2, -2),
    "target += unit_lpdf(x);": (C - 2, C - 2, -2),
    "unit_lp(x);": (C - 2, -2, -2),
    "{1, 3} ~ exponential(x);": (2 * math.log(2) - 8, 2 * math.log(2) - 8, -3),
    "rep_vector(x, 0) ~ normal(0, x);": (0, 0, 0),
    "target += [[x, 1], [x, x]];": (7, 7, 3),
    "[x, x] ~ normal(0, 1) T[0, ];": (2 * (C - 2 + math.log(2)), 2 * (math.log(2) - 2), -4),
    "x ~ normal(0, 1) T[, 1];": (-math.inf, -math.inf, -2),
    "1 ~ poisson(x) T[1, ];": (*[math.log(2 / TAIL) - 2] * 2, 0.5 - 1 / TAIL),
    "3 ~ decay(x) T[1, ];": (*[math.log(2) - 4] * 2, -1.5),
    "0.5 ~ decay(x) T[, 1];": (*[math.log(2 / TAIL) - 1] * 2, 1 - 1 / TAIL),
    "1.5 ~ decay(x) T[1, 2];": (*[math.log(2 / TAIL) - 1] * 2, 1 - 1 / TAIL),
    "2 ~ tries(1 / x) T[2, ];": (*[math.log(0.5)] * 2, 0.5),
    "2 ~ tries(1 / x) T[2, 3];": (*[math.log(2 / 3)] * 2, 1 / 6),
    "target += x; target += target() * so_far_lp();": (6, 6, 5),
    "nested_lp(x, 3);": (12, 12, 6),
    "target += x > 0 ? x : sqrt(-x);": (2, 2, 1),
    "for (i in 1:0) target += sqrt(-x);": (0, 0, 0),
}
REJECTIONS = {
    'if (x > 1) reject("x is ", x);': (Status.REJECTED, "x is 2"),
    'if (x > 1) fatal_error("x is ", x);': (Status.FATAL, "x is 2"),
    "for (i in 1:9) 1 ~ normal(0, x - i);": (Status.REJECTED, "sigma is 0"),
    "real unused = normal_lpdf(1 | 0, -x);": (Status.REJECTED, "sigma is -2"),
    "target += ignored(log1m([0, x]'));": (Status.REJECTED, "log1m"),
    "target += first(log1m([0, x]'));": (Status.REJECTED, "log1m"),
    "target += [1, 2][1 + 2 * (x > 1)];": (Status.FATAL, "index 3 is out of range"),
}


@pytest.fixture(scope="module")
def choose():
    cases = [*TERMS, *REJECTIONS]
    body = "\n".join(f"if (which == {i}) {{ {text} }}" for i, text in enumerate(cases))
    code = f"{FUNCTIONS} data {{ int which; }} parameters {{ real x; }} model {{ {body} }}"
    model = Model(code=code, data={"which": 0})
    return lambda text: model.with_data({"which": cases.index(text)})


@pytest.mark.parametrize("text", TERMS)
def test_term(choose, text):
    whole, stans, derivative = TERMS[text]
    for propto, expected in ((False, whole), (True, stans)):
        value, (slope,) = choose(text).log_density_gradient([2], propto=propto)
        assert (value, slope) == pytest.approx((expected, derivative), rel=1e-12)


@pytest.mark.parametrize("text", REJECTIONS)
def test_rejection(choose, text):
    status, words = REJECTIONS[text]
    model = choose(text)
    terms, _, statuses = model._density.evaluate(np.array([[2.0]]), Weights(), gradient=True)
    assert (statuses[0], terms[0, 0]) == (status, -math.inf)
    with pytest.raises(EvaluationError, match=words) as caught:
        model.log_density_gradient([2])
    assert text[-12:] in caught.value.location.text


def test_jacobians_come_from_declarations_and_jacobian_statements():
    model = Model(
        code="""
        functions { real cube_jacobian(real x) { jacobian += log(3 * x ^ 2); return x ^ 3; } }
        parameters { real<lower=0> s; ordered[2] o; real x; }
        transformed parameters { real<lower=0> c = cube_jacobian(x); jacobian += [x, 1]; }
        model { s ~ normal(0, 1); }"""
    )
    u = [0.5, 7, 0.25, 2]
    prior = C - math.e / 2  # With no normaliser for the bound.
    assert model.log_density(u, jacobian=False) == pytest.approx(prior)
    value, gradient = model.log_density_gradient(u)
    assert value == pytest.approx(prior + 0.5 + 0.25 + math.log(12) + 3)
    assert gradient == pytest.approx([1 - math.e, 0, 1, 2])


def test_coordinates_are_in_stans_order():
    model = Model(
        code="""parameters {
          array[2] matrix[2, 2] a; unit_vector[2] d; sum_to_zero_vector[2] z; simplex[2] p; vector[0] none;
        }"""
    )
    u = [*range(8), 3, 4, math.sqrt(2), math.sqrt(0.5)]
    values, share = model.constrain(u), 1 / (1 + math.exp(-1))
    assert values["a"].tolist() == [[[0, 2], [1, 3]], [[4, 6], [5, 7]]]
    assert np.hstack([values[name] for name in "dzp"]) == pytest.approx([0.6, 0.8, 1, -1, share, 1 - share])
    assert model.log_density(u) == pytest.approx(-12.5 + math.log(share * (1 - share) * math.sqrt(2)))


def test_constraints_are_checked_when_their_block_ends():
    model = Model(
        code="""
        data { int<lower=0> N; array[N] real<upper=1> y; }
        transformed data { real<lower=0> total = -1; total = sum(y); if (N == 3) reject("three"); }
        parameters { real x; }
        transformed parameters { vector<lower=0>[2] w = [-1, -1]'; w = [1, x]'; simplex[2] p = w / 2; }""",
        data={"N": 0, "y": []},
    )
    assert model.log_density([1]) == 0
    for x, words in ((-1, r"w\[2\] is -1, but must be at least 0"), (2, "`p`"), (math.nan, r"w\[2\] is nan")):
        with pytest.raises(EvaluationError, match=words):
            model.log_density([x])
    for y, error, words in (
        ([2], DataError, r"y\[1\]"),
        ([-1], EvaluationError, "total is -1"),
        ([0, 0, 0], EvaluationError, "three"),
    ):
        with pytest.raises(error, match=words):
            model.with_data({"N": len(y), "y": y})


def test_a_bound_has_no_bare_comparison():
    with pytest.raises(ProgramError):
        stanlite.check("parameters { real<lower=1 < 2> x; }")
    assert Model(code="parameters { real<lower=(1 < 2)> x; }").constrain([0]) == {"x": 2}


def test_a_model_prints_at_each_evaluation(capfd):
    model = Model(code='parameters { real x; } model { print("hello"); for (i in 1:2) print(i * x); }')
    for x in (1, 2):
        model.log_density_gradient([x])
    assert capfd.readouterr().out.split() == ["hello", "1", "2", "hello", "2", "4"]


OLD = """# A comment.
functions { real wide_log(real y, real mu) { return normal_log(y, mu, 2); } }
data { int N; real y[N]; }
parameters { real mu; }
model {
  real s;
  matrix[2, 2] K;
  s <- if_else(N > 1, 3, 4);
  K <- cov_exp_quad(y, s, 1.0);
  increment_log_prob(log(normal_cdf(mu, 0, s)) + normal_ccdf_log(1, mu, s));
  y[1] ~ wide(mu);
  increment_log_prob(K[1, 2] + multiply_log(2, s) + fabs(-1) + 0 * get_lp());
}
"""


def test_older_stan_runs_with_one_notice_and_is_rewritten(tmp_path, capsys):
    path, data = tmp_path / "old.stan", {"N": 2, "y": [1, 2]}
    path.write_text(OLD)
    expected = stats.norm(0, 3).logcdf(0.5) + stats.norm(0.5, 3).logsf(1) + stats.norm(0.5, 2).logpdf(1)
    expected += 9 * math.exp(-0.5) + 2 * math.log(3) + 1
    with pytest.warns(StanliteWarning, match="older Stan") as notices:
        assert Model(path, data).log_density([0.5]) == pytest.approx(expected)
    assert len(notices) == 1
    with pytest.raises(ProgramError, match="no longer allows"):
        stanlite.check(OLD, strict=True)
    assert main(["format", str(path)]) == 0
    current = capsys.readouterr().out
    stanlite.check(current, strict=True)
    assert Model(code=current, data=data).log_density([0.5]) == pytest.approx(expected)


def test_a_users_density_may_be_a_factor_of_a_container():
    model = Model(
        code="""
        functions { real unit_lpdf(real y) { return y + normal_lupdf(y | 0, 1); } }
        parameters { real x; }
        model { array[1] vector[1] v; v[1] = unit_lpdf(x) * [3]'; target += sin(v[1, 1]); }"""
    )
    assert model.log_density([2]) == pytest.approx(math.sin(3 * C))
