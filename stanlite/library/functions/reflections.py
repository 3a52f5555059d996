"""Householder reductions that the compiler differentiates step by step, as Stan does.

They serve the decompositions whose complex phases have no derivative but that of the algorithm itself.
"""

from stanlite.library.entries import Definition
from stanlite.library.signatures import tupled
from stanlite.syntax.types import Signature, Type


def _conjugate(of: Type) -> str:
    return "conj" if of.is_complex else ""


def _reflection(signature: Signature) -> str:
    """v and tau such that I - tau v v* takes x to a real multiple of the first axis."""
    given = signature.params[0]
    scalar, length = ("complex", "norm") if given.is_complex else ("real", "square")
    lead, rest = ("get_real(x[1])", "square(get_imag(x[1]))") if given.is_complex else ("x[1]", "0")
    return f"""
        {given.kind}[size(x)] v = x;
        {scalar} tau = 0;
        real rest = {rest};
        for (i in 2:size(x)) rest += {length}(x[i]);
        if (!(rest <= 2.3e-308)) {{
          real landing = ({lead} >= 0 ? -1 : 1) * sqrt(square({lead}) + rest);
          v = x / (x[1] - landing);
          tau = {_conjugate(given)}((landing - x[1]) / landing);
        }}
        v[1] = 1;
        return (v, tau);
    """


def from_left(matrix: str, first: str, columns: str, scalar: str) -> str:
    """Statements that apply the reflection `h` to the rows that start at `first`."""
    conj = "conj" if scalar == "complex" else ""
    return f"""for (j in {columns}) {{
        {scalar} along = 0;
        for (i in 1:size(h.1)) along += {conj}(h.1[i]) * {matrix}[{first} + i - 1, j];
        along *= h.2;
        for (i in 1:size(h.1)) {matrix}[{first} + i - 1, j] -= along * h.1[i];
    }}"""


def from_right(matrix: str, first: str, rows: str, scalar: str) -> str:
    """Statements that apply the adjoint of the reflection `h` to the columns that start at `first`."""
    conj = "conj" if scalar == "complex" else ""
    return f"""for (i in {rows}) {{
        {scalar} along = 0;
        for (j in 1:size(h.1)) along += {matrix}[i, {first} + j - 1] * h.1[j];
        along *= {conj}(h.2);
        for (j in 1:size(h.1)) {matrix}[i, {first} + j - 1] -= along * {conj}(h.1[j]);
    }}"""


def _hessenberg(signature: Signature) -> str:
    """Q and H such that A = Q H Q*."""
    prefix, scalar = ("complex_", "complex") if signature.params[0].is_complex else ("", "real")
    return f"""
        int n = rows(A);
        {prefix}matrix[2 * n, n] both = append_row(A, identity_matrix(n));
        for (k in 2:n) {{
          tuple({prefix}vector[n - k + 1], {scalar}) h = reflection_of(both[k:n, k - 1]);
          {from_left("both", "k", "(k - 1):n", scalar)}
          {from_right("both", "k", "1:(2 * n)", scalar)}
          for (i in (k + 1):n) both[i, k - 1] = 0;
        }}
        return (both[(n + 1) : ], both[ : n]);
    """


# U, a real B and V such that A = U B V*, for an A with no more columns than rows.
_BIDIAGONAL = f"""
    int m = rows(A);
    int n = cols(A);
    complex_matrix[m + n, n] both = append_row(A, identity_matrix(n));
    complex_matrix[m, n] mirrors;
    complex_vector[n] taus;
    for (k in 1:n) {{
      {{
        tuple(complex_vector[m - k + 1], complex) h = reflection_of(both[k:m, k]);
        {from_left("both", "k", "k:n", "complex")}
        mirrors[k : , k] = h.1;
        taus[k] = h.2;
      }}
      if (k < n) {{
        tuple(complex_vector[n - k], complex) h = reflection_of(conj(both[k, (k + 1) : ]'));
        {from_right("both", "k + 1", "k:(m + n)", "complex")}
      }}
    }}
    complex_matrix[m, n] U = append_row(identity_matrix(n), rep_matrix(0, m - n, n));
    for (back in 1:n) {{
      int k = n + 1 - back;
      tuple(complex_vector[m - k + 1], complex) h = (mirrors[k : , k], conj(taus[k]));
      {from_left("U", "k", "k:n", "complex")}
    }}
    return (U, get_real(both[ : n]), both[(m + 1) : ]);
"""

ENTRIES = (
    Definition(
        "reflection_of",
        ("x",),
        tupled("vector -> vector, real", "complex_vector -> complex_vector, complex"),
        _reflection,
        private=True,
    ),
    Definition(
        "hessenberg_form",
        ("A",),
        tupled("matrix -> matrix, matrix", "complex_matrix -> complex_matrix, complex_matrix"),
        _hessenberg,
        private=True,
    ),
    Definition(
        "bidiagonal_form",
        ("A",),
        tupled("complex_matrix -> complex_matrix, matrix, complex_matrix"),
        _BIDIAGONAL,
        private=True,
    ),
)
