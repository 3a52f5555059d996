"""`stanlite.evaluate`."""

import numpy as np
import pytest
from scipy import stats

from stanlite import StanliteError, evaluate


def test_an_expression_gives_its_value():
    X, b = np.array([[1.0, 2], [3, 4]]), np.array([1.0, -1])
    assert evaluate("(3 + 2) * X * (5 * b)", X=X, b=b).tolist() == [-25, -25]
    assert evaluate("b * X", X=X, b=b, types={"b": "row_vector"}).tolist() == [-2, -2]
    assert evaluate("b[picks]", b=b, picks=[2, 2, 1]).tolist() == [-1, -1, 1]
    assert evaluate("t.1 + sum(t.2)", t=(1, [2.0, 3.0])) == 6
    assert evaluate("t.1 + t.2", t=(1.0, 2.0)) == 3
    assert evaluate("t.1.2[2] + t.2", t=((1, [2.0, 3.0]), 4)) == 7
    assert evaluate("z * conj(z)", data={"z": 3 + 4j}) == 25


def test_a_statement_gives_its_terms_with_constants():
    y = [0.3, -1.0]
    assert evaluate("y ~ normal(mu, 2);", y=y, mu=0.5) == pytest.approx(stats.norm(0.5, 2).logpdf(y).sum())
    assert evaluate("1 ~ normal(0, 1) T[0, ]") == pytest.approx(stats.halfnorm.logpdf(1))


def test_statements_can_give_the_variables_that_they_set():
    given = np.array([1.0, 2, 3])
    text = """
        int n = size(v);
        vector[n] squares;
        for (i in 1:n) { real each = v[i]; squares[i] = each ^ 2; }
        tuple(int, complex) both = (n, 2i);
        v[1] = -offset_;
        target += squares;
    """
    found = evaluate(text, v=given, offset_=5, return_variables=True)
    assert {name: np.array(value).tolist() for name, value in found.items()} == {
        "v": [-5, 2, 3],
        "n": 3,
        "squares": [1, 4, 9],
        "both": [3, 2j],
        "target": 14,
    }
    assert given.tolist() == [1, 2, 3]


def test_types_and_options_give_way_to_the_text():
    assert evaluate("x += 0.5;", x=1, return_variables=True) == {"x": 1.5, "target": 0}
    assert evaluate("real seed = 2; target += seed;") == evaluate("seed", seed=2) == 2


def test_generators_follow_the_seed():
    first, again, other = (evaluate("normal_rng(0, 1)", seed=seed) for seed in (1, 1, 2))
    assert first == again != other


def test_a_long_loop_finishes_and_prints_once(capsys):
    assert evaluate('print("start"); for (i in 1:200000000) target += i % 2;') == 10**8
    assert capsys.readouterr().out == "start\n"


@pytest.mark.parametrize(
    ("text", "values", "words"),
    [
        ("x + 1", {}, "`x` is not declared"),
        ("1 +", {}, "<expression>:1:"),
        ("real<lower=0> s = -1;", {}, "s is -1, but must be at least 0"),
        ("x", {"x": 1, "types": {"x": "vector[3]"}}, "is not a type"),
        ("x", {"x": 1, "types": "real"}, "`types` maps names to types"),
        ("x", {"x": [[1], [2, 3]]}, "ragged"),
        ("1", {"return_variables": True}, "sets no variables"),
    ],
)
def test_errors_name_their_cause(text, values, words):
    with pytest.raises(StanliteError, match=words):
        evaluate(text, **values)
