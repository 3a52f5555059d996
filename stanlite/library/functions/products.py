"""Products of matrices, and quadratic forms."""

from stanlite.library import guards
from stanlite.library.entries import Definition, Primitive
from stanlite.library.signatures import listed
from stanlite.syntax.types import INT, MATRIX, VECTOR, Signature
from stanlite_runtime.linalg import products

_QUADRATIC = listed("matrix, vector -> real", "matrix, matrix -> matrix")
_CONFORMING = guards.square("A") + guards.multipliable("A", "B")


def _quad_form(signature: Signature) -> str:
    return _CONFORMING + (
        "return B' * (A * B);" if signature.result == MATRIX else "return sum(B .* (A * B));"
    )


def _quad_form_sym(signature: Signature) -> str:
    checks = guards.symmetric("A") + guards.multipliable("A", "B")
    if signature.result != MATRIX:
        return checks + "return sum(B .* (A * B));"
    return checks + "matrix[cols(B), cols(B)] C = B' * (A * B); return 0.5 * (C + C');"


def _as_column(name: str, signature: Signature, position: int) -> str:
    return f"{name}'" if signature.params[position].kind.endswith("row_vector") else name


def _diag_pre_multiply(signature: Signature) -> str:
    return f"""
        {guards.same_size("size(v)", "the size of v", "rows(A)", "the rows of A")}
        return rep_matrix({_as_column("v", signature, 0)}, cols(A)) .* A;
    """


def _diag_post_multiply(signature: Signature) -> str:
    return f"""
        {guards.same_size("size(v)", "the size of v", "cols(A)", "the columns of A")}
        return A .* rep_matrix(({_as_column("v", signature, 1)})', rows(A));
    """


ENTRIES = (
    Primitive(
        "matrix_vector_product",
        {"A": MATRIX, "x": VECTOR},
        VECTOR,
        ("rows(A)",),
        products.matrix_vector_forward,
        products.matrix_vector_reverse,
        "cols(A)",
        private=True,
        tangents={"A": "change * x", "x": "A * change"},
    ),
    Primitive(
        "some_rows_product",
        {"A": MATRIX, "x": VECTOR, "skipped": INT, "count": INT},
        VECTOR,
        ("count",),
        products.some_rows_forward,
        products.some_rows_reverse,
        "cols(A)",
        tangents={
            "A": "some_rows_product(change, x, skipped, count)",
            "x": "some_rows_product(A, change, skipped, count)",
        },
        private=True,
    ),
    Primitive(
        "matrix_product",
        {"A": MATRIX, "B": MATRIX},
        MATRIX,
        ("rows(A)", "cols(B)"),
        products.product_forward,
        products.product_reverse,
        private=True,
        tangents={"A": "change * B", "B": "A * change"},
    ),
    Primitive(
        "tcrossprod",
        {"A": MATRIX},
        MATRIX,
        ("rows(A)", "rows(A)"),
        products.outer_square_forward,
        products.outer_square_reverse,
        tangents={"A": "change * A' + A * change'"},
    ),
    Primitive(
        "crossprod",
        {"A": MATRIX},
        MATRIX,
        ("cols(A)", "cols(A)"),
        products.inner_square_forward,
        products.inner_square_reverse,
        tangents={"A": "change' * A + A' * change"},
    ),
    Definition(
        "lower_triangle",
        ("A",),
        listed("matrix -> matrix"),
        """
        matrix[rows(A), cols(A)] L;
        for (j in 1:cols(A)) for (i in 1:rows(A)) L[i, j] = i < j ? 0.0 : A[i, j];
        return L;
        """,
        private=True,
    ),
    Definition(
        "multiply_lower_tri_self_transpose",
        ("A",),
        listed("matrix -> matrix"),
        "return tcrossprod(lower_triangle(A));",
    ),
    Definition(
        "diag_pre_multiply",
        ("v", "A"),
        listed(
            "vector|row_vector, matrix -> matrix",
            "complex_vector|complex_row_vector, complex_matrix -> complex_matrix",
        ),
        _diag_pre_multiply,
    ),
    Definition(
        "diag_post_multiply",
        ("A", "v"),
        listed(
            "matrix, vector|row_vector -> same", "complex_matrix, complex_vector|complex_row_vector -> same"
        ),
        _diag_post_multiply,
    ),
    Definition("quad_form", ("A", "B"), _QUADRATIC, _quad_form),
    Definition("quad_form_sym", ("A", "B"), _QUADRATIC, _quad_form_sym),
    Definition(
        "quad_form_diag",
        ("A", "v"),
        listed("matrix, vector|row_vector -> matrix"),
        # The two scales are multiplied first, so that a symmetric matrix stays exactly symmetric.
        f"""
        {guards.square("A")}
        {guards.same_size("size(v)", "the size of v", "rows(A)", "the rows of A")}
        return A .* (rep_matrix(to_vector(v), rows(A)) .* rep_matrix(to_row_vector(v), rows(A)));
        """,
    ),
    Definition(
        "trace",
        ("A",),
        listed("matrix -> real", "complex_matrix -> complex"),
        "return sum(diagonal(A));",
    ),
    Definition(
        "trace_dot",
        ("A", "B"),
        listed("matrix, matrix -> real"),
        guards.multipliable("A", "B") + guards.multipliable("B", "A") + "return sum(A .* B');",
    ),
    Definition(
        "trace_quad_form",
        ("A", "B"),
        listed("matrix, vector|matrix -> real"),
        _CONFORMING + "return sum(B .* (A * B));",
    ),
    Definition(
        "trace_gen_quad_form",
        ("D", "A", "B"),
        listed("matrix, matrix, matrix -> real"),
        _CONFORMING + guards.square("D") + guards.multipliable("B", "D") + "return sum((B * D') .* (A * B));",
    ),
)
