"""Matrices in compressed rows: the values `w`, their columns `v`, and where each row starts, `u`."""

from stanlite.library import guards
from stanlite.library.entries import Definition, Primitive
from stanlite.library.signatures import listed, tupled
from stanlite.syntax.types import INT, VECTOR
from stanlite_runtime.linalg import sparse

# Stan does not check that `u` rises, and reads outside `w` if it does not.
_CHECKS = f"""
    {guards.at_least("m", 1)} {guards.at_least("n", 1)} {guards.same_length("w", "v")}
    {guards.same_size("size(u)", "the size of u", "m + 1", "m + 1")}
    {guards.same_size("u[m + 1] - 1", "the last of u, less 1", "size(v)", "the size of v")}
    if (u[1] < 1) fatal_error("u[1] is ", u[1], ", but must be at least 1");
    for (i in 1:m)
      if (u[i + 1] < u[i]) fatal_error("u[", i + 1, "] is ", u[i + 1], ", but must be at least ", u[i]);
    for (i in 1:size(v))
      if (v[i] < 1 || v[i] > n) fatal_error("v[", i, "] is ", v[i], ", but must be between 1 and ", n);
"""

_STARTS = """
    array[rows(A) + 1] int u;
    u[1] = 1;
    for (i in 1:rows(A)) {
      int next = u[i];
      for (j in 1:cols(A)) next += A[i, j] != 0;
      u[i + 1] = next;
    }
"""
_ELEMENTS = f"""{_STARTS}
    vector[u[size(u)] - 1] w;
    array[size(w)] int v;
    int found = 0;
    for (i in 1:rows(A)) for (j in 1:cols(A)) if (A[i, j] != 0) {{
      found += 1;
      w[found] = A[i, j];
      v[found] = j;
    }}
"""

ENTRIES = (
    Primitive(
        "sparse_product",
        {"w": VECTOR, "v": INT.array(), "u": INT.array(), "b": VECTOR},
        VECTOR,
        ("size(u) - 1",),
        sparse.product_forward,
        sparse.product_reverse,
        private=True,
        tangents={"w": "sparse_product(change, v, u, b)", "b": "sparse_product(w, v, u, change)"},
    ),
    Definition(
        "csr_matrix_times_vector",
        ("m", "n", "w", "v", "u", "b"),
        listed("int, int, vector, int[], int[], vector -> vector"),
        f"{_CHECKS} {guards.same_size('size(b)', 'the size of b', 'n', 'n')} return sparse_product(w, v, u, b);",
    ),
    Definition(
        "csr_to_dense_matrix",
        ("m", "n", "w", "v", "u"),
        listed("int, int, vector, int[], int[] -> matrix"),
        f"""{_CHECKS}
        matrix[m, n] A = rep_matrix(0, m, n);
        for (i in 1:m) for (k in u[i]:(u[i + 1] - 1)) A[i, v[k]] = w[k];
        return A;
        """,
    ),
    Definition(
        "csr_extract", ("A",), tupled("matrix -> vector, int[], int[]"), f"{_ELEMENTS} return (w, v, u);"
    ),
    Definition("csr_extract_w", ("A",), listed("matrix -> vector"), f"{_ELEMENTS} return w;"),
    Definition("csr_extract_v", ("A",), listed("matrix -> int[]"), f"{_ELEMENTS} return v;"),
    Definition("csr_extract_u", ("A",), listed("matrix -> int[]"), f"{_STARTS} return u;"),
)
