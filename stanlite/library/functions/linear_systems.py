"""Factors, solutions, inverses and determinants."""

from collections.abc import Callable, Iterator
from typing import Any

from stanlite.library import guards
from stanlite.library.entries import Definition, Expansion, Primitive
from stanlite.library.signatures import listed
from stanlite.syntax.types import MATRIX, REAL, VECTOR, Signature
from stanlite_runtime.linalg import cholesky, lu, triangular

_INDEFINITE = "the matrix is not positive definite"
_SQUARE = ("rows(A)", "rows(A)")
_LU_SIZE = "rows(A) * (2 * rows(A) + 1)"


def _solver(
    name: str,
    forward: Callable[..., int],
    reverse: Callable[..., None],
    scratch: str = "0",
    failure: str = "",
    used: str = "change",
) -> Primitive:
    """`used` is the matrix of the system, if A were `change`."""
    params, shape = {"A": MATRIX, "B": MATRIX}, ("rows(B)", "cols(B)")
    tangents = {"A": f"-{name}(A, {used} * value)", "B": f"{name}(A, change)"}
    return Primitive(name, params, MATRIX, shape, forward, reverse, scratch, failure, tangents, private=True)


def _factor(name: str, reverse: Callable[..., None]) -> Primitive:
    forward = cholesky.cholesky_forward
    tangents = {"A": "cholesky_change(value, change)"}
    return Primitive(
        name, {"A": MATRIX}, MATRIX, _SQUARE, forward, reverse, "0", _INDEFINITE, tangents, private=True
    )


def _determinant(
    name: str, forward: Callable[..., int], reverse: Callable[..., None], **rule: Any
) -> Primitive:
    scratch = f"{_LU_SIZE} + rows(A) * rows(A)"
    return Primitive(name, {"A": MATRIX}, REAL, (), forward, reverse, scratch, private=True, **rule)


def _divisions(suffix: str, check: str, left: str, right: str) -> Iterator[Definition]:
    """`left` solves A X = B and `right` solves A' X = B; each has a field for B."""

    def divide_left(signature: Signature) -> str:
        solution = left.format("to_matrix(B)")
        result = solution if signature.result == MATRIX else f"to_vector({solution})"
        return f"{check} {guards.multipliable('A', 'B')} return {result};"

    def divide_right(signature: Signature) -> str:
        solution = right.format("to_matrix(B')")
        result = f"{solution}'" if signature.result == MATRIX else f"to_row_vector({solution})"
        return f"{check} {guards.multipliable('B', 'A')} return {result};"

    on_left = listed("matrix, vector -> vector", "matrix, matrix -> matrix")
    yield Definition(f"mdivide_left{suffix}", ("A", "B"), on_left, divide_left)
    yield Definition(
        f"mdivide_right{suffix}", ("B", "A"), listed("row_vector|matrix, matrix -> same"), divide_right
    )


def _of_matrix(name: str, result: str, body: str) -> Definition:
    return Definition(name, ("A",), listed(f"matrix -> {result}"), body)


# A determinant is smooth at a singular matrix too. Complete pivoting leaves the small pivots to the last three
# rows, which take no division. With a lower rank than that allows, three derivatives are zero.
_ELIMINATION = """
    int n = max(rows(A), 3);
    matrix[n, n] B = identity_matrix(n);
    B[ : rows(A), : rows(A)] = A;
    real scale = 1;
    for (back in 4:n) {
      int k = n + 4 - back;
      int p = k;
      int q = k;
      for (j in 1:k) for (i in 1:k) if (abs(B[i, j]) > abs(B[p, q])) {
        p = i;
        q = j;
      }
      row_vector[n] held = B[p];
      B[p] = B[k];
      B[k] = held;
      vector[n] pivots = B[ : , q];
      B[ : , q] = B[ : , k];
      B[ : , k] = pivots;
      scale *= (p == k) == (q == k) ? pivots[k] : -pivots[k];
      for (j in 1:(k - 1)) {
        real factor = pivots[k] == 0 ? 0.0 : B[k, j] / pivots[k];
        for (i in 1:(k - 1)) B[i, j] -= factor * pivots[i];
      }
    }
    return scale * (B[1, 1] * (B[2, 2] * B[3, 3] - B[2, 3] * B[3, 2])
                    - B[1, 2] * (B[2, 1] * B[3, 3] - B[2, 3] * B[3, 1])
                    + B[1, 3] * (B[2, 1] * B[3, 2] - B[2, 2] * B[3, 1]));
"""

_PRIMITIVES = (
    _solver("lu_solve", lu.solve_forward, lu.solve_reverse, _LU_SIZE),
    _solver(
        "lower_solve",
        triangular.lower_solve_forward,
        triangular.lower_solve_reverse,
        used="lower_triangle(change)",
    ),
    _solver(
        "lower_transposed_solve",
        triangular.upper_solve_forward,
        triangular.upper_solve_reverse,
        used="lower_triangle(change)'",
    ),
    _solver(
        "spd_solve", cholesky.spd_solve_forward, cholesky.spd_solve_reverse, "rows(A) * rows(A)", _INDEFINITE
    ),
    _factor("lower_cholesky", cholesky.cholesky_reverse),
    _factor("symmetric_cholesky", cholesky.symmetric_cholesky_reverse),
    _determinant(
        "lu_determinant",
        lu.determinant_forward,
        lu.determinant_reverse,
        expansion=Expansion(("A",), _ELIMINATION),
    ),
    _determinant(
        "lu_log_determinant",
        lu.log_determinant_forward,
        lu.log_determinant_reverse,
        tangents={"A": "trace(lu_solve(A, change))"},
    ),
    Primitive(
        "is_positive_definite",
        {"A": MATRIX},
        REAL,
        (),
        cholesky.is_positive_definite_forward,
        scratch="rows(A) * rows(A)",
        private=True,
    ),
    Primitive(
        "asymmetric_pairs",
        {"A": MATRIX, "tolerance": REAL},
        REAL,
        (),
        cholesky.asymmetric_pairs_forward,
        private=True,
    ),
    Primitive(
        "mahalanobis",
        {"L": MATRIX, "d": VECTOR},
        REAL,
        (),
        triangular.mahalanobis_forward,
        triangular.mahalanobis_reverse,
        "2 * rows(d)",
        private=True,
        tangents={
            "L": "-sum(mahalanobis_changes(L, to_matrix(d), lower_triangle(change) * lower_solve(L, to_matrix(d))))",
            "d": "sum(mahalanobis_changes(L, to_matrix(d), to_matrix(change)))",
        },
    ),
    Primitive(
        "rows_mahalanobis",
        {"L": MATRIX, "D": MATRIX},
        VECTOR,
        ("rows(D)",),
        triangular.rows_mahalanobis_forward,
        triangular.rows_mahalanobis_reverse,
        "2 * rows(D) * cols(D)",
        private=True,
        tangents={
            "L": "-mahalanobis_changes(L, D', lower_triangle(change) * lower_solve(L, D'))",
            "D": "mahalanobis_changes(L, D', change')",
        },
    ),
)

_INVERSE_FROM_FACTOR = "return crossprod(lower_solve({}, identity_matrix(rows(A))));"

ENTRIES = (
    *_PRIMITIVES,
    Definition(
        "mahalanobis_changes",
        ("L", "D", "change"),
        listed("matrix, matrix, matrix -> vector"),
        "return 2 * columns_dot_product(lower_solve(L, D), lower_solve(L, change))';",
        private=True,
    ),
    Definition(
        "cholesky_change",
        ("L", "change"),
        listed("matrix, matrix -> matrix"),
        """
        matrix[rows(L), rows(L)] inner = lower_solve(L, lower_solve(L, change)');
        return L * add_diag(lower_triangle(inner), -0.5 * diagonal(inner));
        """,
        private=True,
    ),
    *_divisions("", guards.square("A"), "lu_solve(A, {})", "lu_solve(A', {})"),
    *_divisions("_tri_low", guards.square("A"), "lower_solve(A, {})", "lower_transposed_solve(A, {})"),
    *_divisions("_spd", guards.symmetric("A"), "spd_solve(A, {})", "spd_solve(A, {})"),
    Definition(
        "mdivide_right",
        ("B", "A"),
        listed("complex_row_vector|complex_matrix, complex_matrix -> same"),
        # A complex system is a real one of twice the size.
        lambda signature: (
            f"""
        {guards.square("A")} {guards.multipliable("B", "A")}
        int n = rows(A);
        matrix[n, 2 * n] top = append_col(get_real(A), get_imag(A));
        matrix[2 * n, 2 * n] whole = append_row(top, append_col(-get_imag(A), get_real(A)));
        matrix[rows(B), 2 * n] X = mdivide_right(to_matrix(append_col(get_real(B), get_imag(B))), whole);
        {guards.declaration("result", signature.result, guards.extents("B", signature.result))}
        for (j in 1:n) for (i in 1:rows(B))
          result[{"i, j" if signature.result.rank == 2 else "j"}] = to_complex(X[i, j], X[i, n + j]);
        return result;
        """
        ),
    ),
    _of_matrix("cholesky_decompose", "matrix", guards.symmetric("A") + "return lower_cholesky(A);"),
    _of_matrix("inverse", "matrix", guards.square("A") + "return lu_solve(A, identity_matrix(rows(A)));"),
    _of_matrix(
        "inverse_spd", "matrix", guards.symmetric("A") + _INVERSE_FROM_FACTOR.format("symmetric_cholesky(A)")
    ),
    _of_matrix(
        "chol2inv",
        "matrix",
        f"""
        {guards.square("A")}
        for (j in 2:cols(A)) for (i in 1:(j - 1))
          if (A[i, j] != 0) reject("A is not lower triangular: [", i, ", ", j, "] is ", A[i, j]);
        {_INVERSE_FROM_FACTOR.format("A")}
        """,
    ),
    Definition(
        "sum_log_diagonal",
        ("L",),
        listed("matrix -> real"),
        "real total = 0; for (k in 1:rows(L)) total += log(L[k, k]); return total;",
        private=True,
    ),
    _of_matrix("determinant", "real", guards.square("A") + "return lu_determinant(A);"),
    _of_matrix("log_determinant", "real", guards.square("A") + "return lu_log_determinant(A);"),
    _of_matrix(
        "log_determinant_spd",
        "real",
        guards.symmetric("A") + "return 2 * sum_log_diagonal(symmetric_cholesky(A));",
    ),
)
