"""Validation by real CmdStan. Each program takes three C++ builds, which are cached."""

import dataclasses
import json

import pytest

import stanlite
from stanlite.cli.main import main
from stanlite.compiler.autodiff import reverse
from stanlite.validation.tolerances import tolerance_of
from tests.support.cmdstan import needs_cmdstan
from tests.support.compiling import uncached
from tests.support.examples import EXAMPLES

REGRESSION = (EXAMPLES / "regression.stan", EXAMPLES / "regression.json")
STRUCTURED = """
parameters {
  simplex[3] share;
  ordered[2] cuts;
  cov_matrix[2] S;
  cholesky_factor_corr[3] L;
  real<lower=cuts[1], upper=cuts[2]> between;
  sum_to_zero_vector[3] effect;
  unit_vector[2] direction;
}
transformed parameters {
  vector[3] mixed = L * (share + effect);
}
model {
  share ~ dirichlet([1, 2, 3]');
  cuts ~ normal(0, 2);
  S ~ inv_wishart(4, identity_matrix(2));
  L ~ lkj_corr_cholesky(2);
  mixed ~ student_t(4, between, 1);
  direction ~ multi_normal(cuts, S);
}
"""
STATEMENTS = """
functions {
  real decay_lpdf(vector y, real rate) {
    return exponential_lupdf(y | rate);
  }
}
data {
  vector[4] y;
}
parameters {
  real<lower=0> rate;
  real<lower=-1, upper=1> rho;
}
model {
  vector[4] path = y;
  int n = 2;
  while (n <= 4) {
    path[n] += n % 2 ? rho * path[n - 1] : square(rho);
    n += 1;
  }
  path[2:4] = path[1:3];
  rate ~ cauchy(1, 2) T[0, ];
  y ~ decay(rate);
  path ~ normal(0, rate);
}
"""


@needs_cmdstan
def test_the_regression_passes_from_the_command_line(capsys):
    assert main(["validate", *map(str, REGRESSION), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["passed"] and result["worst_difference"] < 1e-9
    assert {item["program"] for item in result["comparisons"]} == {"original", "normalised", "restricted"}


@needs_cmdstan
@pytest.mark.parametrize(
    ("code", "data"),
    [(STRUCTURED, {}), (STATEMENTS, {"y": [0.3, 1.2, 0.7, 2.0]})],
    ids=["types", "statements"],
)
def test_a_program_passes(code, data):
    result = stanlite.validate(stanlite.Model(code=code, data=data))
    assert result.passed and result.worst_difference < 1e-9, str(result)


@needs_cmdstan
def test_a_broken_derivative_fails_and_its_statement_is_named(monkeypatch, capsys):
    derivative = reverse._partial_derivative

    def broken(build, entry, *rest):
        wrong = dataclasses.replace(entry, partials=("0.5001 / value",)) if entry.name == "sqrt" else entry
        return derivative(build, wrong, *rest)

    monkeypatch.setattr(reverse, "_partial_derivative", broken)
    with uncached():
        assert main(["validate", *map(str, REGRESSION)]) == 1
    out = capsys.readouterr().out
    assert "regression.stan:15:3: the first statement that differs from Stan, in its gradient" in out
    assert not [line for line in out.splitlines() if "log density" in line and "FAILED" in line]


def test_with_no_cmdstan_it_says_how_to_get_one(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    assert main(["validate", *map(str, REGRESSION)]) == 1
    assert "conda install -c conda-forge cmdstan" in capsys.readouterr().err


def test_only_an_approximation_that_the_density_reaches_loosens_the_tolerance():
    program = (
        "parameters {{ real x; }} model {{ {} }} generated quantities {{ real p = normal_lcdf(x | 0, 1); }}"
    )
    assert tolerance_of(stanlite.check(program.format("x ~ normal(0, 1);")))[0] == 1e-9
    assert tolerance_of(stanlite.check(program.format("target += normal_lcdf(x | 0, 1);")))[0] == 1e-4
