"""`stanlite.evaluate`."""

import numpy as np
import pytest
from scipy import stats

from stanlite import StanliteError, evaluate
from stanlite.cli.main import main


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


OVERLOADS = "real f(int x) { return 1; } real f(real x) { return 2; }"


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("y[1] / 2", {"y": [1, 2, 3]}),
        ("y[1, 1] / 2", {"y": np.array([[1, 2], [3, 4]])}),
        ("y[1, 1, 1] / 2", {"y": [[[1]]]}),
        ("y.1 / y.2[1]", {"y": (1, [2, 3])}),
        ("(v' * v) * (y[i[1]] / n[1])", {"y": [1, 2], "n": [2], "i": [1], "v": [1, 2]}),
        ("sum(append_array(y, z)) / 2", {"y": [1], "z": [2]}),
        ("real m = sum(y) / size(y); target += m;", {"y": [1, 2]}),
        ("y[1] /= 2;", {"y": [1], "return_variables": True}),
        ("print(y[1] / 2);", {"y": [1]}),
        ("y[1] / 0", {"y": [1]}),
        ("to_array_1d(y)", {"y": [[1, 2], [3, 4]]}),
        ("f(y[1])", {"y": [1], "functions": OVERLOADS}),
    ],
)
def test_whole_numbers_need_a_type_where_it_matters(text, values):
    with pytest.raises(StanliteError, match=r"`y`.* may be int or real(?s:.*)types="):
        evaluate(text, **values)


def test_whole_numbers_need_no_type_where_it_is_given_or_does_not_matter(capsys):
    assert evaluate("y[1] / 2", y=[1, 2, 3], types={"y": "array[] int"}) == 0
    assert evaluate("y[1] / 2", y=[1, 2, 3], types={"y": "vector"}) == 0.5
    assert evaluate("y[1] / 2", y=[1.0, 2.0, 3.0]) == evaluate("y[1] / 2.0", y=[1, 2, 3]) == 0.5
    assert evaluate("n / 2", n=3) == 1
    assert evaluate("y[2] / 2", y=[1, 2, 3]) == evaluate("y[1] / 2 + y[1] % 2", y=[1]) == 1
    assert evaluate("normal_rng(y, 1) - normal_rng(y, 1)", y=1) != 0
    assert evaluate('print("y is ", y); target += y;', y=2) == 2
    assert capsys.readouterr().out == "y is 2\n"


@pytest.mark.parametrize(
    ("name", "text"), [("d.csv", "y\n1\n5"), ("d.R", "y <- c(1, 5)"), ("d.json", '{"y": [1, 5]}')]
)
def test_the_command_asks_for_types_and_takes_them(tmp_path, capsys, name, text):
    (tmp_path / name).write_text(text)
    command = ["eval", "y[1] / 2", "--data", str(tmp_path / name)]
    assert main(command) == 2
    assert "--types 'y=vector'" in capsys.readouterr().err
    assert main([*command, "--types", "y=array[] int"]) == main([*command, "--types", "y=vector"]) == 0
    assert capsys.readouterr().out.split() == ["0", "0.5"]
