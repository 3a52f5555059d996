"""Powers and exponentials of a square matrix."""

from stanlite.library import guards
from stanlite.library.conditions import FINITE
from stanlite.library.entries import Definition, Primitive
from stanlite.library.signatures import listed
from stanlite.syntax.types import MATRIX
from stanlite_runtime.linalg import exponential

_CONFORMING = guards.square("A") + guards.multipliable("A", "B")

ENTRIES = (
    Primitive(
        "pade_exponential",
        {"A": MATRIX},
        MATRIX,
        ("rows(A)", "rows(A)"),
        exponential.exponential_forward,
        exponential.exponential_reverse,
        "rows(A) * (14 * rows(A) + 1)",
        private=True,
        tangents={
            "A": """pade_exponential(append_row(append_col(A, change), append_col(0 * A, A)))
                    [ : rows(A), (rows(A) + 1) : ]"""
        },
    ),
    Definition(
        "matrix_exp", ("A",), listed("matrix -> matrix"), guards.square("A") + "return pade_exponential(A);"
    ),
    Definition(
        "matrix_exp_multiply",
        ("A", "B"),
        listed("matrix, matrix -> matrix"),
        _CONFORMING + "return pade_exponential(A) * B;",
    ),
    Definition(
        "scale_matrix_exp_multiply",
        ("t", "A", "B"),
        listed("real, matrix, matrix -> matrix"),
        _CONFORMING + "return pade_exponential(t * A) * B;",
    ),
    Definition(
        "matrix_power",
        ("A", "n"),
        listed("matrix, int -> matrix"),
        f"""
        {guards.square("A")} {guards.at_least("n", 0)} {guards.each("A", MATRIX, FINITE)}
        matrix[rows(A), rows(A)] result = n % 2 == 1 ? A : identity_matrix(rows(A));
        matrix[rows(A), rows(A)] doubled = A;
        int left = n %/% 2;
        while (left > 0) {{
          doubled = doubled * doubled;
          if (left % 2 == 1) result = result * doubled;
          left = left %/% 2;
        }}
        return result;
        """,
    ),
)
