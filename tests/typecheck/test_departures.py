"""Where CmdStan 2.39's built-in Laplace likelihoods give other numbers, the user is told."""

import warnings

import pytest

import stanlite
from stanlite.errors import StanliteWarning, UsageError

FUNCTIONS = """
matrix K(real s) { return s * identity_matrix(3); }
real inside(array[] int y, array[] int g) {
  return laplace_marginal_poisson_log_lpmf(y | g, zeros_vector(3), 1, K, (1,));
}
"""
REST = "zeros_vector(3), 1, K, (s,)"
POISSON = f"y ~ laplace_marginal_poisson_log(g, {REST});"
BERNOULLI = f"y ~ laplace_marginal_tol_bernoulli_logit(g, {REST}, generate_laplace_options(3));"
ONE_EACH, GROUPED = ([4, 0, 2], [2, 3, 1]), ([4, 0, 2, 1], [1, 2, 3, 1])


def data(y, g):
    return {"N": len(y), "y": y, "g": g}


def model(statement, y, g, generated=""):
    code = f"""functions {{ {FUNCTIONS} }} data {{ int N; array[N] int y, g; }} parameters {{ real<lower=0> s; }}
        model {{ s ~ exponential(1); {statement} }} generated quantities {{ {generated} }}"""
    return stanlite.Model(code=code, data=data(y, g))


@pytest.mark.parametrize(
    ("statement", "y", "g", "words"),
    [
        (POISSON, *GROUPED, "exactly one outcome"),
        (POISSON, [4, 1, 2], [1, 1, 3], "exactly one outcome"),
        (BERNOULLI, [1, 0, 1], [1, 2, 3], "numbers of trials"),
        (BERNOULLI, [0, 1, 1], [0, 1, 2], "numbers of trials"),
        ("target += inside(y, {1, 1, 2});", *ONE_EACH, "exactly one outcome"),
        ("array[N] int h = g; " + POISSON.replace("(g", "(h"), *ONE_EACH, "exactly one outcome"),
    ],
)
def test_a_possible_departure_is_a_warning(statement, y, g, words):
    with pytest.warns(StanliteWarning, match=rf"line \d+: .*{words}") as caught:
        built = model(statement, y, g)
    assert [warning.filename for warning in caught] == [__file__]
    assert words in built.explain()
    with pytest.raises(UsageError, match="may sample another density"):
        built.evidence("ikde", engine="cmdstan")


@pytest.mark.parametrize(
    ("statement", "y", "g"),
    [(POISSON, *ONE_EACH), (BERNOULLI, [1, 0, 1], [1, 1, 1]), (BERNOULLI, [2, 0, 1], [3, 1, 2])],
)
def test_data_that_both_read_alike_give_no_warning(statement, y, g):
    with warnings.catch_warnings(action="error"):
        assert "CmdStan" not in model(statement, y, g).explain()


def test_new_data_draws_and_fragments_are_warned_of_too():
    built = model(POISSON, *ONE_EACH)
    with pytest.warns(StanliteWarning, match="Poisson"):
        grouped = built.with_data(data(*GROUPED))
    assert any("CmdStan 2.39" in warning for warning in grouped.evidence("laplace").warnings)
    with pytest.warns(StanliteWarning, match="Poisson"):
        model("", *GROUPED, f"vector[3] t = laplace_latent_poisson_log_rng(y, g, {REST});")
    for text in (POISSON, f"laplace_marginal_poisson_log_lpmf(y | g, {REST})"):
        with pytest.warns(StanliteWarning, match="Poisson"):
            stanlite.evaluate(text, data(*GROUPED), functions=FUNCTIONS, s=1.0)
