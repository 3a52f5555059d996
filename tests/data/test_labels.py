"""Labelled inputs are paired by position only where their labels allow it."""

import pickle

import numpy as np
import pandas
import pytest
import xarray
from scipy import stats

import stanlite
from stanlite import DataError, latent, tempering
from stanlite.cli.main import main
from stanlite.data.checks import check_values, load_data
from stanlite.mixed.kinship import read_kinship
from stanlite.syntax.parser import parse_statements

XY = "int N; vector[N] x; vector[N] y;"
NAMES, TURN = list("abcde"), [3, 0, 4, 1, 2]
FRAME = pandas.DataFrame({"id": NAMES, "x": [1.0, 2, 3, 4, 5], "y": [2.1, 3.9, 6.2, 8.0, 9.7]})
NAMED = FRAME.set_index("id")
X, Y = NAMED.x, NAMED.y
DAYS = pandas.date_range("2020-01-01", periods=5)
K = pandas.DataFrame(np.minimum.outer(np.arange(1.0, 6), np.arange(1.0, 6)), NAMES, NAMES)
SQUARE = pandas.DataFrame(np.eye(2), ["north", "south"], [2020, 2021])
TURNED_K = K.iloc[TURN, TURN]


def load(source, declarations=XY):
    return load_data(parse_statements(declarations), source)


def refused(words="different orders"):
    return pytest.raises(DataError, match=words)


def table(column, ids, **more):
    return pandas.DataFrame({"id": ids, column: FRAME[column].to_numpy(), **more})


def series(labels):
    return pandas.Series(FRAME.x.to_numpy(), labels)


@pytest.mark.parametrize(
    "source",
    [
        {"x": FRAME.x.iloc[TURN], "y": FRAME.y},
        {"x": X.iloc[TURN], "y": Y},
        {"x": series(DAYS[::-1]), "y": series(DAYS)},
        {"x": series(list("aabbc")), "y": series(list("ababc"))},
        {"x": series([1.0, 2, 3, 4, 5]), "y": series(["02", "01", "03", "04", "05"])},
        {"x": X.iloc[TURN].to_xarray(), "y": Y},
        {"x": xarray.DataArray(X.values, {"who": ("n", NAMES[::-1])}, "n"), "y": Y},
        {"x": FRAME.set_index(["id", "y"]).x.iloc[TURN], "y": FRAME.set_index(["id", "y"]).x},
        {"x": FRAME.groupby([1, 0, 1, 0, 1] * np.ones(5)).x.rolling(1).mean(), "y": FRAME.y},
        {"x": SQUARE.stack(), "y": SQUARE.unstack()},
        [FRAME[["x"]].iloc[TURN], FRAME[["y"]]],
        [FRAME[["x"]].iloc[TURN], {"y": FRAME.y}],
        [NAMED[["x"]].iloc[TURN].to_xarray(), NAMED[["y"]].to_xarray()],
        [table("x", NAMES[::-1]), table("y", NAMES)],
        [table("x", TURN), table("y", range(5))],
        [table("x", [1, 1, 2, 2, 3]), table("y", [1, 2, 3, 1, 2])],
        [table("x", NAMES[::-1]), {"y": Y}],
        [table("x", NAMES[::-1]).rename(columns={"id": "who"}), table("y", NAMES)],
        [table("x", NAMES[::-1], row=range(5)), table("y", NAMES, row=range(5))],
        [table("x", TURN).to_records(index=False), table("y", range(5))],
    ],
)
def test_the_same_labels_in_different_orders_are_refused(source):
    with refused("`x` and `y` are in different orders"):
        load(source)


@pytest.mark.parametrize(
    "source",
    [
        {"x": series(list("bcdef")), "y": Y},
        {"x": series([0, 1, 3, 4, 5]), "y": series([0, 2, 3, 5, 6])},
        {"x": series(DAYS.shift(1)), "y": series(DAYS)},
        {"x": series(range(1960, 1965)), "y": series(range(1962, 1967))},
        {"x": series(range(1, 6)), "y": series([0, 1, 3, 4, 5])},  # Each has dropped another row.
        {"x": series([4, 1, 1, 7, 0]), "y": series([0, 1, 3, 4, 7])},  # Resampled with replacement.
        [table("x", [12, 13, 14, 15, 16]), table("y", [11, 12, 13, 14, 15])],
    ],
)
def test_labels_that_overlap_at_other_positions_are_refused(source):
    with refused("`x` and `y` are labelled differently"):
        load(source)


@pytest.mark.parametrize(
    "source",
    [
        {"x": X, "y": Y},
        {"x": series(NAMES[::-1]), "y": Y.to_numpy()},
        {"x": series(list("aabbc")), "y": series(list("aabbc"))},
        {"x": series(list("vwxyz")), "y": Y},
        {"x": series([7, 0, 9, 2, 3]), "y": FRAME.y},  # A sample of rows, and one whose index was reset.
        {"x": series([1, 2, 4, 5, 8]), "y": series([2, 4, 5, 8, 9])},  # A lag.
        # Looked up by the groups of some rows.
        {"x": series([1, 2, 1, 2, 4]).rename_axis("g"), "y": series([0, 1, 3, 4, 7])},
        {"x": FRAME.groupby([0, 0, 1, 1, 1] * np.ones(5)).x.rolling(1).mean(), "y": FRAME.y},
        [FRAME[["x"]], FRAME[["y"]]],
        [table("x", [1, 1, 2, 2, 2]), table("y", [2, 1, 1, 1, 2])],
        [table("x", [30, 41, 52, 63, 74]), table("y", [41, 35, 58, 60, 30])],
        [table("x", range(1, 6)).set_axis(TURN), table("y", range(1, 6))],  # Both are sorted by `id`.
        [table("x", NAMES, rank=TURN), table("y", NAMES, rank=range(5))],
        [
            table("x", list("aabbc"), t=[1, 2, 1, 2, 1]).set_axis(TURN),
            table("y", list("aabbc"), t=[1, 2, 1, 2, 1]),
        ],
    ],
)
def test_labels_that_agree_or_say_nothing_leave_the_values_as_they_are(source):
    assert load(source)["x"].tolist() == [1, 2, 3, 4, 5]


def test_only_axes_of_one_size_are_paired():
    data = [table("x", NAMES[::-1]), table("y", NAMES)]
    assert load(data, "int N; int J; vector[N] x; vector[J] y;")["J"] == 5
    with refused():
        load(data, "vector[5] x; vector[5] y;")


@pytest.mark.parametrize(
    ("declarations", "data", "words"),
    [
        (
            "int N; int K; matrix[N, K] X; vector[K] m;",
            {"X": NAMED, "m": pandas.Series({"y": 0, "x": 1})},
            "column 1 of `X` has the label 'x', but element 1 of `m` has the label 'y'",
        ),
        ("int N; matrix[N, N] K;", {"K": K.iloc[TURN]}, "the labels of `K` are in different orders"),
        (
            "int S; int T; matrix[S, T] A; matrix[S, T] B;",
            {"A": SQUARE, "B": SQUARE.T},
            "row 1 of `B` has the label '2020', which `A` has along `T`",
        ),
        (
            "array[6] int g; vector[5] u;",
            {"g": [1, 1, 2, 3, 4, 5], "u": series([2, 1, 3, 4, 5])},
            "`g` and `u`",
        ),
        ("int N; array[2] vector[N] v;", {"v": [X, Y[::-1]]}, "the labels of `v`"),
        ("int N; tuple(vector[N], vector[N]) t;", {"t": (X, Y[::-1])}, "`t.1` and `t.2`"),
        (
            "int J; array[6] int<lower=1, upper=J> g; vector[J] u;",
            {"g": [1, 1, 2, 3, 4, 5], "u": series([2, 1, 3, 4, 5])},
            "`g` and `u`",
        ),
    ],
)
def test_each_dimension_has_its_labels(declarations, data, words):
    with refused(words):
        load(data, declarations)


def test_parameter_values_are_checked_against_the_data():
    data = pickle.loads(pickle.dumps(load({"X": NAMED}, "int N; int K; matrix[N, K] X;")))
    beta, declared = pandas.Series({"x": 1.0, "y": 2.0}), parse_statements("vector[K] beta;")
    assert check_values(declared, {"beta": beta}, data, paired=data.axes)["beta"].tolist() == [1, 2]
    with refused("`X` and `beta`"):
        check_values(declared, {"beta": beta[::-1]}, data, paired=data.axes)


SLOPES = """
data { int N; int K; matrix[N, K] X; }
parameters { vector[K] beta; real mu; }
model { beta ~ normal(mu, 1); mu ~ normal(0, 1); X[1] ~ normal(beta, 1); }
"""


@pytest.mark.parametrize(
    "call",
    [
        lambda model, beta: model.unconstrain({"beta": beta, "mu": 0}),
        lambda model, beta: model.log_likelihood({"beta": beta, "mu": 0}),
        lambda model, beta: model.optimize(inits={"beta": beta}),
        lambda model, beta: model.restrict({"beta": beta}),
        lambda model, beta: model.restrict({"mu": 0}).log_prior({"beta": beta}),
        lambda model, beta: model.temper(0.5).log_prior({"beta": beta, "mu": 0}),
    ],
)
def test_a_model_checks_the_labels_of_parameter_values(call):
    model, beta = stanlite.Model(code=SLOPES, data={"X": NAMED}), pandas.Series({"x": 1.0, "y": 2.0})
    call(model, beta)
    with refused("`X` and `beta`"):
        call(model, beta[::-1])


def test_frames_that_agree_by_a_key_are_not_refused_later():
    data = load([table("x", NAMES).set_axis(TURN), table("y", NAMES)])
    assert check_values(parse_statements("vector[N] u;"), {"u": X}, data, paired=data.axes)["u"][0] == 1


def test_files_with_a_shared_column(tmp_path, capsys):
    program, a, b = (str(tmp_path / name) for name in ("m.stan", "a.csv", "b.csv"))
    (tmp_path / "m.stan").write_text(f"data {{ {XY} }}")
    for columns, index in ((["id", "y"], False), (["y"], True)):
        FRAME[["x"] if index else ["id", "x"]].to_csv(a, index=index)
        FRAME[columns].iloc[TURN].to_csv(b, index=index)
        for command in (["check", program], ["eval", "dot_product(x, y)"]):
            assert main([*command, "--data", a, "--data", b]) == 1
            assert "b.csv has" in capsys.readouterr().err
    FRAME[["id", "y"]].to_csv(b, index=False)
    assert main(["eval", "dot_product(x, y)", "--data", a, "--data", b]) == 0
    assert float(capsys.readouterr().out) == pytest.approx(X @ Y)


DOT = "real dot(vector x, vector y) { return dot_product(x, y); }"
MEAN = "matrix graph(vector x) { return identity_matrix(5); } matrix Q(vector x) { return diag_matrix(x); }"
SCALED = "real log_likelihood(real y, real eta, real x) { return normal_lpdf(y | eta, x); }"


@pytest.mark.parametrize(
    "call",
    [
        lambda x: stanlite.Model(code=f"data {{ {XY} }}", data=FRAME).with_data({"x": x, "y": Y}),
        lambda x: stanlite.define({"x": x, "y": Y}),
        lambda x: stanlite.evaluate("x .* y", x=x, y=Y),
        lambda x: stanlite.evaluate("x .* y", NAMED[["y"]], x=x),
        lambda x: stanlite.functions(DOT).dot(x, y=Y),
        lambda x: stanlite.waic([x, Y]),
        lambda x: stanlite.laplace(lambda u: -u @ u, Y, lower=-x),
        lambda x: stanlite.MixedModel.from_frame({"x": x, "y": Y, "g": [1, 1, 2, 2, 3]}, "y", random="g"),
        lambda x: tempering.expectation(x, Y, -Y, options=tempering.Polynomial(0)),
        lambda x: tempering.stein_polynomials(K, K[x.index]),
        lambda x: tempering.smc_evidence(
            NAMED, NAMED.loc[x.index], NAMED, NAMED, [0, 1], options=tempering.Polynomial(0)
        ),
        lambda x: latent.Fixed(K, mean=x),
        lambda x: latent.Fixed(dict(K), sd=x),
        lambda x: latent.Kinship(K.loc[x.index]),
        lambda x: latent.Precision(K[x.index]),
    ],
)
def test_every_way_in_looks_at_labels(call):
    call(X)
    with refused():
        call(X.iloc[TURN])


def test_group_codes_with_no_declaration():
    take = stanlite.functions("vector take(vector u, array[] int g) { return u[g]; }").take
    for call in (take, lambda u, g: stanlite.evaluate("u[g]", u=u, g=g)):
        assert call(series(range(1, 6)), [5, 1, 1, 2, 3, 4]).tolist() == [5, 1, 1, 2, 3, 4]
        with refused("`g` and `u`"):
            call(series([2, 1, 3, 4, 5]), [5, 1, 1, 2, 3, 4])


def test_columns_that_are_labelled_with_their_temperatures():
    with refused():
        tempering.expand_temperatures([0, 0.5], NAMED.set_axis([0.5, 0], axis=1), 0.5)


def test_dimensions_of_draws_go_by_name():
    values = np.sin(np.arange(60.0)).reshape(2, 10, 3)
    draws = xarray.DataArray(values, dims=("chain", "draw", "point"))
    assert stanlite.waic(draws.stack(sample=("chain", "draw"))) == stanlite.waic(values.reshape(20, 3))
    assert stanlite.diagnostics(draws.T).equals(stanlite.diagnostics(values))


def evidence_of(term, y=Y, likelihood=None):
    return latent.fit(y, {"u": term}, likelihood or latent.Gaussian(precision=1)).evidence


def kinship(matrix):
    return latent.Kinship(matrix, precision=1)


def numbered(labels):
    return TURNED_K.set_axis(labels).set_axis(labels, axis=1)


@pytest.mark.parametrize(
    "term",
    [
        lambda: kinship(K),
        lambda: latent.Term(kinship(K), range(5)),
        lambda: latent.Term(kinship(TURNED_K), NAMES),
        lambda: latent.Term(kinship(TURNED_K), pandas.Categorical(NAMES)),
        lambda: latent.Term(kinship(numbered(np.add(TURN, 101))), range(101, 106)),
        lambda: latent.Term(kinship(numbered(TURN)), pandas.Categorical(range(5))),
        lambda: latent.Term(latent.IID(1, precision=1), group=NAMES, between=kinship(TURNED_K)),
    ],
)
def test_elements_are_found_by_label(term):
    expected = stats.multivariate_normal(cov=K + np.eye(5)).logpdf(Y)
    assert evidence_of(term()).log_evidence == pytest.approx(expected)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        (lambda: kinship(TURNED_K), "`y` and `u.matrix` are in different orders"),
        (lambda: latent.Besag(TURNED_K), "`y` and `u.adjacency`"),
        (lambda: latent.BYM2(TURNED_K), "`y` and `u.adjacency`"),
        (lambda: latent.Precision(TURNED_K), "`y` and `u.matrix`"),
        (lambda: latent.StanComponent(MEAN, {"x": X[::-1]}), "`y` and `u.x`"),
        (lambda: latent.Term(kinship(TURNED_K), range(5)), "`y` and `u.matrix`"),
        (lambda: latent.Term(kinship(TURNED_K), design=K), "`u.matrix` and `design`"),
        (lambda: latent.Term(kinship(K), constraints=(X[::-1], 0)), "`u.matrix` and `u.constraints`"),
        (lambda: latent.Term(kinship(K), list("abcdz")), "has 'z', which `u.matrix` does not"),
        (lambda: latent.Term(kinship(numbered(list("aabcd"))), list("abcdd")), "'a' more than once"),
        (lambda: latent.Term(kinship(numbered(TURN)), range(5)), "labels of `u.matrix` or positions"),
    ],
)
def test_components_whose_labels_disagree(term, words):
    with refused(words):
        evidence_of(term())


def test_a_likelihood_in_stan_has_labelled_data():
    with refused("`y` and `x`"):
        evidence_of(latent.Fixed(), likelihood=latent.StanLikelihood(SCALED, {"x": X[::-1]}))


def test_a_kinship_file_with_semicolons_and_empty_cells(tmp_path):
    (tmp_path / "k.csv").write_text("id;a;b;\n;;;\nb;0.5;2;\na;1;0.5;\n")
    found = read_kinship(tmp_path / "k.csv", None)
    assert found.labels == ("a", "b")
    np.testing.assert_allclose(found.root @ found.root.T, [[1, 0.5], [0.5, 2]])


def test_prior_odds_go_by_name():
    same = evidence_of(kinship(K))
    for odds in (pandas.Series({"b": 3, "a": 1}), pandas.Series([1, 3])):
        assert stanlite.compare({"a": same, "b": same}, odds)["b"].probability == pytest.approx(0.75)
