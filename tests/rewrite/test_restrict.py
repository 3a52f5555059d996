import math
import pickle

import numpy as np
import pytest
from scipy import stats

import stanlite
from tests.support.stanc import needs_stanc, stanc_accepts

CODE = """
data { int N; vector[N] y; }
transformed data {
  int K = N - 1;
  real beta_free = 2;
  for (sigma in 1:2) beta_free += sigma;
}
parameters {
  real<lower=0> sigma;
  vector<offset=1, multiplier=sigma>[K] beta;
  real<lower=beta[1]> above;
  matrix<lower=-1, upper=beta_free>[K, N] M;
  row_vector<upper=y'>[N] r;
  array[2] vector<lower={y, -y}>[N] z;
  positive_ordered[4] c;
  array[2] ordered[K] cuts;
  array[2, 2] simplex[N] theta;
  real<upper=theta[1, 1, 1]> below;
  cholesky_factor_corr[N] L;
  cov_matrix[K] S;
  tuple(real<lower=0>, vector[K]) t;
}
model {
  beta ~ normal(0, sigma);
  sigma ~ normal(1, 2) T[0, ];
  [above, below, t.1] ~ normal([1, 2, 3], 1);
  t.2 ~ normal([1, 2], 1);
  to_vector(M) ~ normal([1, 2, 3, 4, 5, 6], 3);
  r ~ normal(y, 1);
  for (i in 1:2) {
    z[i] ~ normal(i * y, 1);
    cuts[i] ~ normal([i, 3], 1);
    for (j in 1:2) theta[i, j] ~ dirichlet([i, 2 * j, 3]');
  }
  c ~ normal([1, 2, 3, 4], 2);
  L ~ lkj_corr_cholesky(2);
  S ~ wishart(4, [[2, 1], [1, 3]]);
  y ~ normal(M' * beta, sigma);
}
"""
DATA = {"N": 3, "y": [0.5, -1.0, 2.0]}


@pytest.fixture(scope="module")
def full():
    return stanlite.Model(code=CODE, data=DATA)


def parameter_names(model):
    return [parameter.name for parameter in stanlite.parse(model.stan_code).parameters]


def simplex(*free):
    return stanlite.evaluate("simplex_constrain(v)", v=np.array(free))


CASES = [
    (
        {"sigma": 1.5, "beta[1]": 0.2, "M[2, 1]": 0.7, "M[1, 2:3]": [1, 2], "r[2]": -4, "t.2[1]": 3},
        7,
        lambda v: [v["beta"][0] - 0.2, v["M"][1, 0] - 0.7, v["M"][0, 2] - 2, v["r"][1] + 4, v["t"][1][0] - 3],
    ),
    (
        {"beta": [1, 2], "z[2]": [1, 2, 3], "z[1][3]": 5, "c[2]": 1, "c[4]": 3, "cuts[2, 2]": 0, "t.1": 2},
        10,
        lambda v: [*(v["z"][1] - [1, 2, 3]), v["z"][0, 2] - 5, *(v["c"][1::2] - [1, 3]), v["cuts"][1, 1]],
    ),
    (
        {"theta[1, 2]": [0.2, 0.3, 0.5], "unconstrained(L)[1]": 0.4, "S": [[2, 1], [1, 2]]},
        6,
        lambda v: [*(v["theta"][0, 1] - [0.2, 0.3, 0.5]), v["L"][1, 0] - math.tanh(0.4)],
    ),
    (
        {"unconstrained(theta)[2, 1]": [0.1, 0.2], "unconstrained(S)[1]": 0.5, "t": (1.0, [2.0, 3.0])},
        6,
        lambda v: [*(v["theta"][1, 0] - simplex(0.1, 0.2)), v["S"][0, 0] - math.e],
    ),
]


@pytest.mark.parametrize(("fixed", "removed", "check"), CASES)
def test_the_restricted_density_is_the_full_one(full, fixed, removed, check):
    smaller = full.restrict(fixed)
    assert smaller.dim == full.dim - removed
    assert "~" not in smaller.stan_code
    stanlite.check(smaller.stan_code, strict=True)
    u = np.random.default_rng(1).normal(size=smaller.dim) / 2
    own = smaller.constrain(u, include_derived=True)
    values = {name: {**fixed, **own}[name] for name in parameter_names(full)}
    assert check(values) == pytest.approx(np.zeros(len(check(values))), abs=1e-12)
    prior, likelihood = full.log_prior(values), full.log_likelihood(values)
    free = {name: own[name] for name in parameter_names(smaller)}
    assert (smaller.log_prior(free), smaller.log_likelihood(free)) == pytest.approx((prior, likelihood))


def test_other_values_give_the_same_program(full):
    assert full.restrict({"M[1, 1]": 1}).stan_code == full.restrict({"M[2, 3]": 0}).stan_code


CHAIN = """parameters { real<lower=0> a; real<lower=a> b; real<lower=2 * b - 1> c; }
model { [a, b, c] ~ exponential(1); }"""


def test_bounds_are_passed_on():
    smaller = stanlite.Model(code=CHAIN).restrict({"c": 5})
    assert smaller.constrain([30.0, 30.0]) == pytest.approx({"a": 3, "b": 3})
    assert smaller.constrain([0.0, 0.0]) == pytest.approx({"a": 1.5, "b": 2.25})


def test_elements_pass_on_their_extreme():
    code = "parameters { real a; vector<lower=a>[3] b; } model { b ~ normal(0, 1); }"
    smaller = stanlite.Model(code=code).restrict({"b[1]": 4, "b[3]": 2})
    assert smaller.constrain([-40.0, 0.0])["a"] == pytest.approx(2)


def test_a_restricted_model_can_be_restricted_and_pickled():
    smaller = pickle.loads(pickle.dumps(stanlite.Model(code=CHAIN).restrict({"c": 5}).restrict({"a": 1})))
    assert smaller.log_density([0.0], jacobian=False) == pytest.approx(-(1 + 2 + 5))


def test_the_restricted_evidence_is_conditional_on_the_fixed_value():
    code = """data { vector[2] y; } parameters { real<lower=0> s; vector[2] m; }
    model { s ~ normal(0, 1) T[0, ]; m ~ normal(0, s); y ~ normal(m, 1); }"""
    result = stanlite.Model(code=code, data={"y": [1, 2]}).restrict({"s": 2, "m[1]": 0.5}).evidence()
    expected = stats.norm.logpdf(1, 0.5) + stats.norm.logpdf(2, 0, math.sqrt(5))
    assert result.log_evidence == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    ("fixed", "words"),
    [
        ({"y": 1}, "not a parameter"),
        ({"beta[3]": 1}, "sizes are"),
        ({"beta[0]": 1}, "start at 1"),
        ({"sigma[1]": 1}, "1 indexes"),
        ({"beta[K]": 1}, "cannot tell"),
        ({"beta": 1}, "has sizes"),
        ({"beta": [1, 2], "beta[1]": 1}, "overlaps"),
        ({"sigma": "one"}, "not a number"),
        ({"sigma": math.nan}, "not finite"),
        ({"sigma": -1}, "sigma"),
        ({"M[1, 1]": 9}, "M_fixed"),
        ({"beta[1]": 2, "above": 1}, "above"),
        ({"c[1]": 2, "c[3]": 1}, "increasing"),
        ({"L[2, 1]": 0.3}, r"unconstrained\(L\)\[1\]"),
        ({"unconstrained(beta)[1]": 0}, "fix its value"),
        ({"above": 1}, "leave `beta` free"),
        ({"t.3": 1}, "no such member"),
        (["sigma"], "mapping"),
    ],
)
def test_refusals_name_the_cause(full, fixed, words):
    with pytest.raises(stanlite.StanliteError, match=words):
        full.restrict(fixed)


EVERY_TYPE = """
parameters {
  real a;
  array[2] row_vector<lower={[a, 0], [1, 2]}, upper=9>[2] b;
  matrix<multiplier=exp(a)>[2, 3] c;
  array[2] tuple(real<upper=a>, array[2] simplex[3]) d;
  complex_matrix[2, 2] e;
  unit_vector[2] f;
  ordered[2] g;
  positive_ordered[2] h;
  sum_to_zero_vector[3] i;
  sum_to_zero_matrix[3, 4] j;
  cholesky_factor_cov[3, 2] k;
  cholesky_factor_corr[3] l;
  corr_matrix[3] m;
  cov_matrix[2] n;
  row_stochastic_matrix[2, 3] o;
  column_stochastic_matrix[3, 2] p;
  vector[0] q;
}
model { a ~ normal(0, 1); }
"""


def leaves(value):
    return (
        [x for member in value for x in leaves(member)] if isinstance(value, tuple) else [np.asarray(value)]
    )


def test_the_ikde_sequence_has_the_full_density_for_every_type():
    model = stanlite.Model(code=EVERY_TYPE)
    u = np.random.default_rng(2).normal(size=model.dim) / 2
    steps, values = model.restricted_models(u), model.constrain(u)
    assert [step.value for step in steps] == u.tolist()
    assert [step.model.dim for step in steps] == list(range(model.dim, 0, -1))
    assert steps[0].coordinate == "a"
    stanlite.check(steps[0].model.stan_code, strict=True)
    for j in (0, 7, model.dim - 1):
        assert steps[j].model.log_density(u[j:]) == pytest.approx(model.log_density(u))
        rebuilt = steps[j].model.constrain(u[j:], include_derived=True)
        for name, value in values.items():
            for mine, theirs in zip(leaves(rebuilt[name]), leaves(value), strict=True):
                np.testing.assert_allclose(mine, theirs, atol=1e-12)


@needs_stanc
def test_stanc_accepts_the_printed_programs(full, tmp_path):
    every_type = stanlite.Model(code=EVERY_TYPE)
    models = [full.restrict(fixed) for fixed, _, _ in CASES]
    models += [stanlite.Model(code=CHAIN).restrict({"c": 5})]
    models += [every_type.restricted_models(np.ones(every_type.dim))[0].model]
    for model in models:
        (tmp_path / "restricted.stan").write_text(model.stan_code)
        assert stanc_accepts(tmp_path / "restricted.stan"), model.stan_code
