import numpy as np
import pytest

from stanlite import DataError, Model


def load(declarations, **data):
    return Model(code=f"data {{ {declarations} }}", data=data).data


@pytest.mark.parametrize(
    ("declarations", "data", "sizes"),
    [
        ("vector[N] y;", {"y": [1, 2, 3]}, {"N": 3}),
        ("matrix[N, K] X;", {"X": np.zeros((3, 2))}, {"N": 3, "K": 2}),
        ("array[K] matrix[N, 2] X;", {"X": np.zeros((4, 3, 2)).tolist()}, {"N": 3, "K": 4}),
        ("cov_matrix[K] S;", {"S": np.eye(2)}, {"K": 2}),
        ("vector[K - 1] cuts;", {"cuts": [1, 2]}, {"K": 3}),
        ("vector[2 * (N + 1)] y;", {"y": [0] * 6}, {"N": 2}),
        ("vector[N * K] y; vector[N] x;", {"y": [0] * 6, "x": [0, 0]}, {"N": 2, "K": 3}),
        ("vector[N + K] y;", {"y": [0] * 6, "N": 2.0}, {"N": 2, "K": 4}),
        ("complex_vector[N] z;", {"z": [[1, 2], [3, 4], [5, 6]]}, {"N": 3}),
        ("array[N] tuple(int, vector[K]) t;", {"t": [{"1": 1, "2": [1, 2, 3]}] * 2}, {"N": 2, "K": 3}),
        ("vector[N] y;", {"y": 2.5}, {"N": 1}),
        ("array[N] int y;", {"y": np.zeros(0)}, {"N": 0}),
        ("matrix[N, K] X; vector[N] y;", {"X": [], "y": [1, 2]}, {"N": 2, "K": 0}),
        ("matrix[N, 3] X; vector[N] y;", {"X": []}, {"N": 0}),
    ],
)
def test_shapes_give_sizes(declarations, data, sizes):
    values = load("".join(f"int {name}; " for name in sizes) + declarations, **data)
    assert {name: values[name] for name in sizes} == sizes


@pytest.mark.parametrize(
    ("declarations", "data"),
    [
        ("array[2] int<upper=K> g;", {"g": [1, 2]}),
        ("vector[K %/% 2] y;", {"y": [1, 2]}),
        ("vector[K * K] y;", {"y": [1, 2, 3, 4]}),
        ("vector[2 * K] y;", {"y": [1, 2, 3]}),
        ("int N; vector[N + K] y;", {"y": [1, 2, 3]}),
        ("int N; matrix[N, K] X;", {"X": []}),
        ("int N; matrix[N, K] X;", {"X": [], "N": 0}),
        ("vector[K] y;", {}),
    ],
)
def test_a_size_is_never_guessed(declarations, data):
    with pytest.raises(DataError, match=r"(?s)`K` is missing.*never from their values"):
        load(f"int K; {declarations}", **data)


def test_a_given_size_is_not_replaced():
    with pytest.raises(DataError, match=r"`y` has shape \[2\], but is declared with shape \[3\]\n"):
        load("int N; vector[N] y;", N=3, y=[1, 2])


def test_a_fault_says_where_a_size_came_from():
    with pytest.raises(DataError, match=r"`y` has shape \[2\].*`N` is 3, going by `x`"):
        load("int N; vector[N] x; vector[N] y;", x=[1, 2, 3], y=[1, 2])
    with pytest.raises(DataError, match=r"must be at least 2 \(`N` is 1, going by `y`\)"):
        load("int<lower=2> N; vector[N] y;", y=[1])


def test_a_bad_value_is_not_taken_for_a_missing_size():
    with pytest.raises(DataError, match=r"in the data, `y\[2\]` is missing \(NA"):
        load("int N; vector[N] y;", y=[1, None])


@pytest.mark.parametrize("value", [{1, 2}, {"0": 1, "1": 2}, "1, 2"])
def test_what_is_no_number_has_no_size(value):
    with pytest.raises(DataError, match=r"(?s)^2 variables.*or put `y` right") as caught:
        load("int N; vector[N] y; vector[N * N] z;", y=value, z=[1, 2])
    assert "`z`" not in str(caught.value)


def test_faults_show_even_where_a_size_is_unknown():
    with pytest.raises(DataError, match=r"(?s)`N` is missing.*`y` has shape \[2, 1\].*`k\[1\]` is 0.5"):
        load("int N; vector[N] y; array[N * N] int k;", y=[[1], [2]], k=[0.5])
