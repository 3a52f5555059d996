"""The QR, singular value and symmetric eigenvalue decompositions, and the pseudo-inverse.

A complex matrix is first made real, and tridiagonal or bidiagonal, by `reflections`.
"""

from collections.abc import Callable, Iterator

from stanlite.library import guards
from stanlite.library.entries import Definition, Expansion, Primitive
from stanlite.library.signatures import listed, tupled
from stanlite.syntax.types import INT, MATRIX, VECTOR
from stanlite_runtime.linalg import qr, svd, symmetric_eigen

_STUCK = "the iteration did not converge"

_EIGEN_CHANGE = """
    int n = rows(both);
    matrix[n, n] V = both[ : , : n];
    matrix[n, n] P = V' * change * V;
    matrix[n, n] turn;
    for (j in 1:n) for (i in 1:n) turn[i, j] = i == j ? 0.0 : P[i, j] / (both[j, n + 1] - both[i, n + 1]);
    return append_col(V * turn, diagonal(P));
"""
_SVD_CHANGE = """
    int m = rows(change);
    int n = cols(change);
    matrix[m, n] U = to_matrix(all[ : m * n], m, n);
    matrix[n, n] V = to_matrix(all[(m * n + 1):(n * (m + n))], n, n);
    vector[n] s = tail(all, n);
    matrix[m, n] moved = change * V;
    matrix[n, n] P = U' * moved;
    matrix[n, n] left = rep_matrix(0, n, n);
    matrix[n, n] right = rep_matrix(0, n, n);
    for (j in 1:n) for (i in 1:n) if (i != j) {
      real together = 0.5 * (P[i, j] + P[j, i]) / (s[j] - s[i]);
      real apart = 0.5 * (P[i, j] - P[j, i]) / (s[j] + s[i]);
      left[i, j] = together + apart;
      right[i, j] = together - apart;
    }
    matrix[m, n] turned = U * left;
    if (m > n) turned += diag_post_multiply(moved - U * P, inv(s));
    return append_row(append_row(to_vector(turned), to_vector(V * right)), diagonal(P));
"""
# While the rank holds (Golub and Pereyra 1973).
_PSEUDO_INVERSE_CHANGE = """
    matrix[rows(X), cols(X)] outer = tcrossprod(X) * change';
    matrix[rows(X), cols(X)] inner = (X * change)' * X;
    return outer - outer * A * X + inner - X * A * inner - X * change * X;
"""
# The steps of `stanlite_runtime.linalg.qr`, which also decide the columns of Q beyond the span of A.
_REFLECTIONS = """
    int m = rows(A);
    int n = cols(A);
    matrix[m, n] R = A;
    matrix[m, n] mirrors = rep_matrix(0, m, n);
    matrix[m, width] Q = rep_matrix(0, m, width);
    for (k in 1:min(m, n)) {
      vector[m - k + 1] w = R[k : , k];
      real length = sqrt(dot_self(w));
      real landing = w[1] >= 0 ? -length : length;
      real scale = inv_sqrt(landing * (landing - w[1]));
      w[1] -= landing;
      mirrors[k : , k] = (length > 0 ? scale : 0.0) * w;
      for (j in (k + 1):n) R[k : , j] -= dot_product(mirrors[k : , k], R[k : , j]) * mirrors[k : , k];
      R[k, k] = landing;
      for (i in (k + 1):m) R[i, k] = 0;
    }
    for (j in 1:width) {
      Q[j, j] = j <= n && R[j, j] < 0 ? -1 : 1;
      for (back in 1:min(j, n)) {
        int k = min(j, n) + 1 - back;
        Q[k : , j] -= dot_product(mirrors[k : , k], Q[k : , j]) * mirrors[k : , k];
      }
    }
    for (k in 1:min(m, n)) if (R[k, k] < 0) R[k] = -R[k];
    return append_col(Q, R);
"""

_PRIMITIVES = (
    Primitive(
        "symmetric_eigen",
        {"A": MATRIX, "vectors_wanted": INT},
        MATRIX,
        ("rows(A)", "rows(A) + 1"),
        symmetric_eigen.eigen_forward,
        symmetric_eigen.eigen_reverse,
        "2 * rows(A) * (rows(A) + 1)",
        _STUCK,
        tangents={"A": "eigen_change(value, change)"},
        private=True,
    ),
    Primitive(
        "householder_qr",
        {"A": MATRIX, "width": INT},
        MATRIX,
        ("rows(A)", "width + cols(A)"),
        qr.qr_forward,
        qr.qr_reverse,
        "rows(A) * (3 * cols(A) + width + 1)",
        expansion=Expansion(("A",), _REFLECTIONS),
        private=True,
    ),
    Primitive(
        "jacobi_svd",
        {"A": MATRIX, "turned": INT, "vectors_wanted": INT},
        VECTOR,
        ("cols(A) * (rows(A) + cols(A) + 1)",),
        svd.svd_forward,
        svd.svd_reverse,
        "cols(A) * (rows(A) + 2 * cols(A))",
        _STUCK,
        tangents={"A": "svd_change(value, change)"},
        private=True,
    ),
    Primitive(
        "pseudo_inverse",
        {"A": MATRIX},
        MATRIX,
        ("cols(A)", "rows(A)"),
        svd.pseudo_inverse_forward,
        svd.pseudo_inverse_reverse,
        "cols(A) * (2 * rows(A) + 4 * cols(A) + 1)",
        _STUCK,
        tangents={"A": "pseudo_inverse_change(A, value, change)"},
        private=True,
    ),
)


def family(
    whole: str, given: str, steps: Callable[[str], str], **parts: tuple[str, str]
) -> Iterator[Definition]:
    """A decomposition, and a function for each of its `parts`, which are a type and an expression.

    `steps` gives the statements that come first, for the name of the function.
    """
    types, values = zip(*parts.values(), strict=True)
    body = f"{steps(whole)} return ({', '.join(values)});"
    yield Definition(whole, ("A",), tupled(f"{given} -> {', '.join(types)}"), body)
    for name, (result, value) in parts.items():
        yield Definition(name, ("A",), listed(f"{given} -> {result}"), f"{steps(name)} return {value};")


def _vectors_wanted(name: str) -> str:
    """The values alone have need of the vectors only for their derivatives."""
    return "varies(A)" if "values" in name else "1"


def _real_eigen(name: str) -> str:
    return f"""{guards.symmetric("A")}
        int n = rows(A);
        matrix[n, n + 1] both = symmetric_eigen(A, {_vectors_wanted(name)});
    """


def _complex_eigen(name: str) -> str:
    """Stan asks for a symmetric matrix, and then takes its lower triangle for that of a Hermitian one."""
    return f"""{guards.square("A")}
        int n = rows(A);
        complex_matrix[n, n] H = A;
        for (j in 1:n) for (i in j:n) {{
          if (i > j && !(abs(A[i, j] - A[j, i]) <= {guards.TOLERANCE})) reject("A is not symmetric");
          H[j, i] = to_complex(get_real(A[i, j]), i > j ? -get_imag(A[i, j]) : 0.0);
        }}
        tuple(complex_matrix[n, n], complex_matrix[n, n]) reduced = hessenberg_form(H);
        matrix[n, n + 1] both = symmetric_eigen(get_real(reduced.2), {_vectors_wanted(name)});
    """


def _qr(prefix: str, width: str) -> Iterator[Definition]:
    def steps(name: str) -> str:
        return f"""
            int m = cols(A) > 0 ? rows(A) : 0;
            int n = rows(A) > 0 ? cols(A) : 0;
            int width = {0 if name.endswith("R") else width};
            matrix[m, width + n] both = householder_qr(A[ : m, : n], width);
        """

    parts = {"Q": "both[ : , : width]", "R": f"both[ : {width}, (width + 1) : ]"}
    return family(prefix, "matrix", steps, **{f"{prefix}_{part}": ("matrix", parts[part]) for part in parts})


def _upright(kind: str, transposed: str) -> str:
    return f"""
        int wide = rows(A) < cols(A);
        int n = min(rows(A), cols(A));
        int m = n > 0 ? max(rows(A), cols(A)) : 0;
        {kind}[m, n] tall;
        if (n > 0) tall = wide ? {transposed} : A;
    """


def _real_svd(name: str) -> str:
    return f"""{_upright("matrix", "A'")}
        vector[n * (m + n + 1)] all = jacobi_svd(tall, wide, {_vectors_wanted(name)});
        matrix[m, n] U = to_matrix(all[ : m * n], m, n);
        matrix[n, n] V = to_matrix(all[(m * n + 1):(n * (m + n))], n, n);
    """


def _complex_svd(name: str) -> str:
    return f"""{_upright("complex_matrix", "conj(A')")}
        tuple(complex_matrix[m, n], matrix[n, n], complex_matrix[n, n]) reduced = bidiagonal_form(tall);
        vector[n * (2 * n + 1)] all = jacobi_svd(reduced.2, 0, {_vectors_wanted(name)});
        complex_matrix[m, n] U = reduced.1 * to_matrix(all[ : n * n], n, n);
        complex_matrix[n, n] V = reduced.3 * to_matrix(all[(n * n + 1):(2 * n * n)], n, n);
    """


ENTRIES = (
    *_PRIMITIVES,
    Definition(
        "eigen_change", ("both", "change"), listed("matrix, matrix -> matrix"), _EIGEN_CHANGE, private=True
    ),
    Definition(
        "svd_change", ("all", "change"), listed("vector, matrix -> vector"), _SVD_CHANGE, private=True
    ),
    Definition(
        "pseudo_inverse_change",
        ("A", "X", "change"),
        listed("matrix, matrix, matrix -> matrix"),
        _PSEUDO_INVERSE_CHANGE,
        private=True,
    ),
    *_qr("qr", "m"),
    *_qr("qr_thin", "min(m, n)"),
    *family(
        "eigendecompose_sym",
        "matrix",
        _real_eigen,
        eigenvectors_sym=("matrix", "both[ : , : n]"),
        eigenvalues_sym=("vector", "both[ : , n + 1]"),
    ),
    *family(
        "eigendecompose_sym",
        "complex_matrix",
        _complex_eigen,
        eigenvectors_sym=("complex_matrix", "reduced.1 * both[ : , : n]"),
        eigenvalues_sym=("complex_vector", "to_complex(both[ : , n + 1], 0)"),
    ),
    *(
        entry
        for kind, steps in (("matrix", _real_svd), ("complex_matrix", _complex_svd))
        for entry in family(
            "svd",
            kind,
            steps,
            svd_U=(kind, "wide ? V : U"),
            singular_values=("vector", "tail(all, n)"),
            svd_V=(kind, "wide ? U : V"),
        )
    ),
    Definition(
        "generalized_inverse",
        ("A",),
        listed("matrix -> matrix"),
        _upright("matrix", "A'") + "matrix[n, m] X = pseudo_inverse(tall); return wide ? X' : X;",
    ),
)
