import gc
import math
import weakref
from decimal import Decimal

import numpy as np
import pytest

from stanlite.data.checks import check_values
from stanlite.errors import DataError
from stanlite.model import Model
from stanlite.syntax.parser import parse_program, parse_statements
from stanlite.typecheck.checker import check_program

NAN, INF = math.nan, math.inf


def check(declarations, **raw):
    return check_values(parse_statements(declarations), raw)


def fault(declarations, **raw):
    with pytest.raises(DataError) as caught:
        check(declarations, **raw)
    return str(caught.value)


def test_gives_only_declared_variables_in_their_python_types():
    values = check(
        "int N; real x; complex z; array[N] int k; vector[N] y;",
        N=2.0,
        x=1,
        z=[1, 2],
        k=[1e6, 3],
        y=[1, 2],
        other="?",
    )
    assert [(name, type(value)) for name, value in values.items()][:3] == [
        ("N", int),
        ("x", float),
        ("z", complex),
    ]
    assert list(values) == ["N", "x", "z", "k", "y"]
    assert (values["z"], values["k"].tolist()) == (1 + 2j, [1_000_000, 3])
    assert (values["k"].dtype, values["y"].dtype) == (np.int64, np.float64)


def test_arrays_are_fresh_read_only_and_in_row_order():
    given = np.asfortranarray([[1.0, 2.0], [3.0, 4.0]])
    value = check("matrix[2, 2] m;", m=given)["m"]
    given[0, 0] = 9
    assert value.tolist() == [[1, 2], [3, 4]]
    assert value.flags.c_contiguous and not value.flags.writeable


@pytest.mark.parametrize(
    ("declared", "raw", "expected"),
    [
        ("int", [3], 3),
        ("int", np.uint8(3), 3),
        ("int", -(2**31), -(2**31)),
        ("vector[1]", 2.5, [2.5]),
        ("array[2] int", [True, False], [1, 0]),
        ("array[2] int", np.array([True, False]), [1, 0]),
        ("array[2] int", np.array([1, 2], np.int8), [1, 2]),
        ("array[3] int", range(3), [0, 1, 2]),
        ("vector[3]", ["NaN", "-inf", 1], [NAN, -INF, 1]),
        ("vector[2]", [Decimal("0.5"), 10**30], [0.5, 1e30]),
        ("vector[2]", np.ma.array([1, 2]), [1, 2]),
        ("matrix[0, 3]", [], np.zeros((0, 3))),
        ("array[2, 0] int", [[], []], np.zeros((2, 0))),
        ("array[2] vector[0]", [], np.zeros((2, 0))),
        ("complex_vector[2]", [[1, 2], [3, INF]], [1 + 2j, complex(3, INF)]),
        ("complex_vector[2]", [1, 2], [1 + 0j, 2 + 0j]),
        ("real<lower=-1, upper=1>", -1, -1),
        ("real<offset=1, multiplier=2>", -7, -7),
        ("simplex[2]", [0, 1 + 9e-9], [0, 1 + 9e-9]),
        ("positive_ordered[2]", [0, 1], [0, 1]),
        ("unit_vector[2]", [0.6, -0.8], [0.6, -0.8]),
        ("sum_to_zero_vector[2]", [2, -2], [2, -2]),
        ("sum_to_zero_matrix[2, 2]", [[1, -1], [-1, 1]], [[1, -1], [-1, 1]]),
        ("row_stochastic_matrix[1, 2]", [[0.25, 0.75]], [[0.25, 0.75]]),
        ("column_stochastic_matrix[2, 1]", [[0.25], [0.75]], [[0.25], [0.75]]),
        ("cholesky_factor_cov[2, 1]", [[1], [-3]], [[1], [-3]]),
        ("cholesky_factor_corr[2]", [[1, 0], [-0.6, 0.8]], [[1, 0], [-0.6, 0.8]]),
        ("corr_matrix[2]", [[1, 0.9], [0.9, 1]], [[1, 0.9], [0.9, 1]]),
        ("array[0] simplex[0]", [], np.zeros((0, 0))),
    ],
)
def test_accepts(declared, raw, expected):
    value = check(f"{declared} x;", x=raw)["x"]
    assert np.shape(value) == np.shape(expected)
    np.testing.assert_array_equal(value, expected)


@pytest.mark.parametrize(
    ("declared", "raw", "message"),
    [
        ("int", 1.5, "`x` is 1.5, but is declared int"),
        ("int", 2**31, "beyond an int's range"),
        ("int", 10**30, "beyond an int's range"),
        ("int", INF, "beyond an int's range"),
        ("real", 10**400, "beyond the range of a real"),
        ("real", 1j, "is complex"),
        ("real", [1, 2], "is an array of shape [2], but is declared as a single value"),
        ("array[2] int", [1, NAN], "`x[2]` is NaN or missing"),
        ("vector[2]", [1, None], "`x[2]` is missing (NA or null)"),
        ("vector[2]", [1, "NA"], "`x[2]` is missing (NA or null)"),
        ("vector[2]", np.ma.array([1, 2], mask=[0, 1]), "`x[2]` is missing"),
        ("matrix[1, 2]", [np.ma.array([1, 2], mask=[0, 1])], "`x[1, 2]` is missing"),
        ("vector[2]", [1, "2"], "`x[2]` is the text '2'"),
        ("vector[2]", {1, 2}, "is of type set"),
        ("vector[1]", np.array(["2020-01-01"], "datetime64[ns]"), "dates or times"),
        ("vector[3]", [1, 2], "has shape [2], but is declared with shape [3]"),
        ("vector[3]", [], "has shape [0]"),
        ("vector[2000000000]", [1], "declared with shape [2000000000]"),
        ("array[0, 2000000000, 2000000000, 2000000000] real", [], "too large"),
        ("vector[-1]", [], "is -1, which is negative"),
        ("matrix[1, 2]", [[1], [2]], "transposing"),
        ("matrix[2, 2]", [[1, 2], [3]], "`x[2]` has 1 elements, but the first at its level has 2"),
        ("matrix<lower=0>[2, 2]", [[1, -2], [-3, 4]], "`x[1, 2]` is -2.0, but must be at least 0"),
        ("real<upper=1>", NAN, "is nan, but must be at most 1"),
        ("simplex[2]", [0, 1 + 2e-8], "sums to 1.00000002, not 1"),
        ("array[2] simplex[2]", [[0, 1], [-1, 2]], "`x[2, 1]` is -1.0"),
        ("simplex[0]", [], "is empty"),
        ("ordered[3]", [1, 2, 2], "`x[3]` is 2.0, but must be greater"),
        ("positive_ordered[2]", [-1, 2], "`x[1]` is -1.0"),
        ("unit_vector[2]", [1, 1], "squares that sum to 2.0"),
        ("sum_to_zero_vector[2]", [1, 1], "sums to 2.0, not 0"),
        ("sum_to_zero_matrix[2, 2]", [[1, -1], [1, -1]], "column, number 1, that sums to 2.0"),
        ("row_stochastic_matrix[2, 1]", [[1], [0]], "`x[2]` sums to 0.0"),
        ("column_stochastic_matrix[1, 2]", [[1, 0]], "column, number 2"),
        ("cholesky_factor_cov[2]", [[1, 1], [0, 1]], "`x[1, 2]` is 1.0, but must be 0"),
        ("cholesky_factor_cov[2]", [[1, 0], [0, 0]], "`x[2, 2]` is 0.0, but must be positive"),
        ("cholesky_factor_cov[1, 2]", [[1, 0]], "more columns than rows"),
        ("cholesky_factor_corr[2]", [[1, 0], [1, 1]], "`x[2]` has squares"),
        ("corr_matrix[2]", [[1, 0], [0, 2]], "must be 1 on the diagonal"),
        ("cov_matrix[2]", [[1, 0], [0.1, 1]], "symmetric"),
        ("cov_matrix[2]", [[1, 2], [2, 1]], "not positive definite"),
        ("cov_matrix[1]", [[1e-9]], "not positive definite"),
        ("tuple(int, real)", {"1": 1}, "needs ['1', '2']"),
        ("tuple(int, real)", 3, "is not a tuple"),
        ("tuple(int, real<lower=0>)", (1, -1), "`x.2` is -1.0"),
        ("array[2] tuple(int, real)", [(1, 2)], "declared with shape [2]"),
    ],
)
def test_refuses(declared, raw, message):
    assert message in fault(f"{declared} x;", x=raw)


def test_variables_with_no_elements_may_be_absent():
    values = check("int N; matrix[N, 2] X; array[N] tuple(int, vector[3]) t;", N=0)
    assert [np.shape(part) for part in (values["X"], *values["t"])] == [(0, 2), (0,), (0, 3)]


def test_an_array_of_tuples_is_a_tuple_of_arrays_and_can_be_checked_again():
    declared = "array[2] tuple(int, array[1] tuple(real, complex)) t;"
    raw = [{"1": 1, "2": [{"1": 0.5, "2": [0, 1]}]}, (2, [(1.5, [2, 0])])]
    for _ in range(2):
        raw = ints, (reals, complexes) = check(declared, t=raw)["t"]
        assert (ints.tolist(), reals.tolist(), complexes.tolist()) == ([1, 2], [[0.5], [1.5]], [[1j], [2]])


def test_bounds_may_be_containers():
    declared = "vector[2] low; array[2] vector<lower=low>[2] x;"
    assert "`x[2, 2]` is 4.0, but must be at least 5.0" in fault(declared, low=[0, 5], x=[[0, 5], [1, 4]])
    assert "its lower bound has shape [1]" in fault("vector[1] a; vector<lower=a>[2] x;", a=[0], x=[1, 2])


def test_all_faults_come_at_once_with_none_that_follow_from_another():
    message = fault("int N; vector[N] y; real sigma; int<lower=1> K;", N=2.5, y=[1], Sigma=1, K=0)
    assert message.startswith("3 variables are wrong in the data")
    assert "`Sigma` is given but not declared" in message
    assert "`K` is 0, but must be at least 1" in message


def test_parameter_values_use_known_data():
    declarations = parse_statements("vector<upper=top>[K] beta;")
    known = {"K": 2, "top": 1.0}
    assert list(check_values(declarations, {"beta": [0, 1]}, known)) == ["beta"]
    with pytest.raises(DataError, match=r"in the parameter values, `beta\[2\]` is 2.0"):
        check_values(declarations, {"beta": [0, 2]}, known, what="parameter values")


def test_pandas_and_xarray_values():
    pandas, xarray = pytest.importorskip("pandas"), pytest.importorskip("xarray")
    frame = pandas.DataFrame({"a": pandas.array([1, 2], "Int64"), "b": [True, False]}, index=[7, 3])
    values = check(
        "matrix[2, 2] X; array[2] int k; vector[2] v;", X=frame, k=frame["a"], v=xarray.DataArray([1, 2])
    )
    assert [value.tolist() for value in values.values()] == [[[1, 1], [2, 0]], [1, 2], [1, 2]]
    for kind in ("Int64", "Float64", "boolean", object):
        assert "`y[2]` is missing" in fault("vector[2] y;", y=pandas.Series([1, pandas.NA], dtype=kind))
    assert "is the text 'a'" in fault("array[1] int g;", g=pandas.Categorical(["a"]))


def test_sizes_and_bounds_may_be_any_expression():
    program = check_program(
        parse_program("""
            functions { int twice(int n) { return 2 * n; } }
            data { array[2] int n; vector<upper=max(n) / 2.0>[twice(sum(n)) %/% 3] y;
                   array[n[n[2]]] int k; }""")
    )
    assert (
        check_values(program.data, {"n": [1, 2], "y": [0, 1], "k": [5, 6]}, {}, program.functions)["k"][1]
        == 6
    )
    with pytest.raises(
        DataError, match=r"(?s)`y\[2\]` is 2.0, but must be at most 1.5.*cannot work out `n\[n\[2\]\]`"
    ):
        check_values(program.data, {"n": [1, 3], "y": [0, 2], "k": [5]}, {}, program.functions)


def test_with_data_keeps_nothing_of_a_model_that_is_dropped():
    code = "data { int N; vector[N] y; } parameters { real m; } model { y ~ normal(m, 1); }"
    first = Model(code=code, data={"y": [1]})
    model = first.with_data({"y": [1, 2]})
    model.log_density_gradient([0.0])
    parts = [weakref.ref(part) for part in (model.data["y"], model._density.loaded(gradient=True))]
    del model
    gc.collect()
    assert [part() for part in parts] == [None, None]
