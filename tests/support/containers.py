"""A pool of named Stan values, and checks of expressions in them against NumPy and finite differences."""

from functools import cache
from types import SimpleNamespace

import numpy as np

import stanlite

_random = np.random.default_rng(7)


def _normal(*shape):
    return _random.normal(size=shape)


def _covariance():
    root = _normal(3, 6)
    return root @ root.T / 4


_S, _T = _covariance(), _covariance()
_C = _S / np.sqrt(np.outer(np.diag(_S), np.diag(_S)))

# By name: the declaration, with a field for the name; the type as `evaluate` takes it; and the value.
POOL = {
    "s": ("real<lower=0> {}", "real", 1.3),
    "t": ("real<lower=0> {}", "real", 0.7),
    "u": ("vector[3] {}", "vector", _normal(3)),
    "v": ("vector[3] {}", "vector", _normal(3)),
    "w": ("vector<lower=0>[3] {}", "vector", np.array([0.6, 2.5, 1.4])),
    "p": ("simplex[3] {}", "vector", np.array([0.2, 0.5, 0.3])),
    "r": ("row_vector[3] {}", "row_vector", _normal(3)),
    "a": ("array[3] real {}", "array[] real", _normal(3)),
    "A": ("matrix[3, 3] {}", "matrix", _normal(3, 3)),
    "B": ("matrix[3, 3] {}", "matrix", _normal(3, 3)),
    "X": ("matrix[3, 2] {}", "matrix", _normal(3, 2)),
    "S": ("cov_matrix[3] {}", "matrix", _S),
    "T": ("cov_matrix[3] {}", "matrix", _T),
    "L": ("cholesky_factor_cov[3] {}", "matrix", np.linalg.cholesky(_S)),
    "M": ("cholesky_factor_cov[3] {}", "matrix", np.linalg.cholesky(_T)),
    "C": ("corr_matrix[3] {}", "matrix", _C),
    "F": ("cholesky_factor_corr[3] {}", "matrix", np.linalg.cholesky(_C)),
    "us": ("array[5] vector[3] {}", "array[] vector", _normal(5, 3)),
    "rs": ("array[5] row_vector[3] {}", "array[] row_vector", _normal(5, 3)),
    "ps": ("array[5] simplex[3] {}", "array[] vector", _random.dirichlet([3, 3, 3], size=5)),
}
VALUES = SimpleNamespace(**{name: value for name, (_, _, value) in POOL.items()})


def names_in(*expressions):
    words = set("".join(c if c.isalnum() or c == "_" else " " for c in " ".join(expressions)).split())
    return [name for name in POOL if name in words]


def evaluate(expression):
    names = names_in(expression)
    types = {name: POOL[name][1] for name in names}
    return stanlite.evaluate(expression, types=types, **{name: POOL[name][2] for name in names})


def assert_value(expression, expected):
    found = evaluate(expression)
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-12)


def weighted_total(expression, rank):
    """A real that depends on each element of the expression in its own way."""
    if not rank:
        return expression
    return f"weigh(to_array_1d({expression}))"


WEIGH = """functions {
  real weigh(array[] real x) {
    real total = 0;
    for (i in 1:size(x)) total += sin(i) * x[i];
    return total;
  }
}"""


@cache
def _switched_model(terms):
    """One program for many terms, to compile only once."""
    declarations = " ".join(POOL[name][0].format(name) + ";" for name in names_in(*terms))
    cases = "\n".join(f"if (which == {index}) target += {term};" for index, term in enumerate(terms))
    code = f"{WEIGH} data {{ int which; }} parameters {{ {declarations} }} model {{ {cases} }}"
    return stanlite.Model(code=code, data={"which": 0})


def assert_gradient(terms, term):
    """The gradient of one of a tuple of real expressions, along random directions."""
    model = _switched_model(terms).with_data({"which": terms.index(term)})
    point = model.unconstrain({name: POOL[name][2] for name in names_in(*terms)})
    value, gradient = model.log_density_gradient(point, jacobian=False)
    assert np.isfinite(value)
    for direction in np.random.default_rng(1).normal(size=(2, model.dim)):
        ahead, behind = (
            model.log_density_gradient(point + step * direction, jacobian=False)[0] for step in (1e-6, -1e-6)
        )
        np.testing.assert_allclose(gradient @ direction, (ahead - behind) / 2e-6, rtol=1e-6, atol=1e-7)
